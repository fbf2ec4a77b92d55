/*
 * cursor.c
 *		Merging PN and the partitions into one stream in (key, TID) order.
 *
 * A cursor pins nothing.  When a source turns out to be gone, it opens them
 * all anew from the current list and goes on behind its last (key, TID).
 */
#include "postgres.h"

#include "mvpbt/queue.h"
#include "mvpbt/settings.h"

/* Saves the last entry's place, before a batch that holds it is overwritten. */
static void
leave_last(MvpbtCursor *cursor)
{
	if (cursor->last == NULL)
		return;
	mvpbt_position_set(&cursor->position, cursor->last);
	cursor->placed = true;
	cursor->inclusive = false;
	cursor->last = NULL;
}

/*
 * Reads the next batch of a source whose batch ended with the entry that was
 * returned last.  Returns false if the source is gone.
 */
static bool
refill(MvpbtCursor *cursor, MvpbtSource *source)
{
	MvpbtProbe behind;

	leave_last(cursor);
	/* A source that leads the others refills twice in a row. */
	cursor->interleaved = cursor->refilled != source;
	cursor->refilled = source;
	MVPBT_STOP_POINT("scan_refill");
	mvpbt_source_report_waste(cursor, source);
	if (source->log_id == 0)
		return mvpbt_source_fill(cursor, source, NULL);
	mvpbt_cursor_resume_probe(cursor, &behind);
	return mvpbt_source_fill(cursor, source, &behind);
}

/* After a source has moved on: sorts it into the queue again, or out of it. */
static pg_attribute_always_inline void
requeue(MvpbtCursor *cursor, int place)
{
	if (likely(cursor->queue[place]->left > 0))
		mvpbt_sift(cursor, place);
	else
		memmove(cursor->queue + place, cursor->queue + place + 1,
				(--cursor->nqueued - place) * sizeof(MvpbtSource *));
}

/* Steps the sources that stand on the last entry.  False if one is gone. */
static inline bool
advance(MvpbtCursor *cursor)
{
	while (cursor->taken > 0)
	{
		int place = --cursor->taken;
		MvpbtSource *source = cursor->queue[place];

		if (likely(--source->left > 0))
			source->head += source->stride;
		else if (!source->ended && !refill(cursor, source))
			return false;
		requeue(cursor, place);
	}
	return true;
}

/*
 * For MVPBT_SEE_ALL: combines the sources' entries for the current (key, TID)
 * into one, without aborted halves.  Returns NULL if nothing is left.
 */
static const MvpbtEntry *
combine(MvpbtCursor *cursor)
{
	bool any = false;

	for (int i = 0; i < cursor->taken; i++)
	{
		MvpbtEntry entry = *cursor->queue[i]->head;

		if (entry.begin.status == MVPBT_ABORTED ||
			entry.end.status == MVPBT_ABORTED)
			cursor->aborted++;
		if (!mvpbt_entry_drop_aborted(&entry))
			continue;
		/*
		 * History partitions are not listed by age.  If a TID was reused, the
		 * version with the later end is the newer one.
		 */
		if (any && !(cursor->queue[i]->rank < 0 &&
					 entry.end.xid > cursor->combined.end.xid))
			mvpbt_entry_absorb(&cursor->combined, &entry);
		else
			cursor->combined = entry;
		any = true;
	}
	if (any || cursor->only_merge == 0)
		return any ? &cursor->combined : NULL;

	/* A merge gets an entry without halves, so that its step can end here. */
	cursor->combined = *cursor->queue[0]->head;
	cursor->combined.begin.kind = cursor->combined.end.kind = MVPBT_NONE;
	return &cursor->combined;
}

/*
 * The general case of mvpbt_cursor_next.  Opens the sources if need be, and
 * reopens them if one is gone.
 */
const MvpbtEntry *
mvpbt_cursor_merge_next(MvpbtCursor *cursor)
{
	for (;;)
	{
		MvpbtSource **queue = cursor->queue;
		const MvpbtEntry *entry;
		int taken = 1;

		if (unlikely(!cursor->open) && !mvpbt_cursor_open(cursor))
			continue;
		if (!advance(cursor))
		{
			mvpbt_cursor_recover(cursor);
			continue;
		}
		if (cursor->nqueued == 0)
			return NULL;

		entry = cursor->last = queue[0]->head;
		while (taken < cursor->nqueued &&
			   queue[taken]->head->tid == entry->tid &&
			   mvpbt_entry_compare_keys(cursor->handle->desc,
										queue[taken]->head, entry) == 0)
			taken++;
		cursor->taken = taken;

		if (unlikely(cursor->viewer.mode == MVPBT_SEE_ALL))
			entry = combine(cursor);
		else if (!entry->live)
		{
			queue[taken - 1]->waste += taken > 1;
			entry = NULL;
		}
		if (entry != NULL)
			return entry;
	}
}

/*
 * Does source->head's entry, or the one that many steps ahead of it, come
 * before "to" in the scan's direction?
 */
static inline bool
lies_before(const MvpbtCursor *cursor, const MvpbtSource *source, int ahead,
			const MvpbtProbe *to)
{
	return (mvpbt_entry_probe(cursor->handle->desc,
							  source->head + (ptrdiff_t) ahead * source->stride,
							  to) < 0) == (cursor->direction > 0);
}

/*
 * Drops the head, and the batch's other entries that lie before "to".  Returns
 * how many it dropped.
 */
static int
skip_in_batch(const MvpbtCursor *cursor, MvpbtSource *source,
			  const MvpbtProbe *to)
{
	int low = 1;
	int high = source->left;

	if (lies_before(cursor, source, high - 1, to))
		low = high;
	while (low < high)
	{
		int middle = (low + high) / 2;

		if (lies_before(cursor, source, middle, to))
			low = middle + 1;
		else
			high = middle;
	}
	source->left -= low;
	if (source->left > 0)
		source->head += (ptrdiff_t) low * source->stride;
	return low;
}

/*
 * After an entry was returned: passes over all that lies before a later place,
 * or with NULL over the rest of the range.  Returns about how many entries that
 * spared.  If a source is gone, reading resumes behind that entry instead.
 */
int
mvpbt_cursor_skip(MvpbtCursor *cursor, const MvpbtProbe *to)
{
	int place = cursor->taken;
	int spared = -1;

	leave_last(cursor);
	cursor->taken = 0;
	if (to == NULL)
	{
		cursor->nqueued = 0;
		return PG_INT32_MAX;
	}
	while (place < cursor->nqueued &&
		   lies_before(cursor, cursor->queue[place], 0, to))
		place++;
	while (--place >= 0)
	{
		MvpbtSource *source = cursor->queue[place];

		spared += skip_in_batch(cursor, source, to);
		if (source->left == 0 && !source->ended)
		{
			MVPBT_STOP_POINT("scan_leap");
			spared += MVPBT_STEPS_PER_SEEK;
			source->batch_groups = Max(source->batch_groups / 4, 1);
			if (!mvpbt_source_fill(cursor, source, to))
			{
				mvpbt_cursor_recover(cursor);
				break;
			}
		}
		requeue(cursor, place);
	}
	return spared;
}

/*
 * For prefetching: each call returns one more of the entries that follow the
 * last returned one in its source's batch, or NULL past "distance" entries or
 * the batch's end.  The cursor does not move, and a newer source may yet hide
 * them.
 */
const MvpbtEntry *
mvpbt_cursor_peek(MvpbtCursor *cursor, int distance)
{
	MvpbtSource *source = cursor->queue[0];
	int ahead = Max(source->left - source->unpeeked, 1);

	if (ahead >= source->left || ahead > distance)
		return NULL;
	source->unpeeked = source->left - ahead - 1;
	return source->head + (ptrdiff_t) ahead * source->stride;
}

/* The next peek shows the entry right after the last returned one again. */
void
mvpbt_cursor_restart_peeking(MvpbtCursor *cursor)
{
	cursor->queue[0]->unpeeked = cursor->queue[0]->left;
}
