/*
 * cursor.c
 *		Merging PN and the partitions into one stream in (key, TID) order.
 *
 * A cursor pins nothing.  When a source turns out to be gone, it opens them
 * all anew from the current list and goes on behind its last (key, TID).
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "mvpbt/scan.h"
#include "mvpbt/settings.h"

/* Seeking in one more partition costs about as many steps as this. */
#define STEPS_PER_SEEK 12

/* A guess, for a PN's share in the cost of cleaning. */
#define ENTRIES_PER_LOG_PAGE 256

#define SHORT_QUEUE 8

const MvpbtRange mvpbt_whole_range = {.lower.tie = 1, .upper.tie = -1};

void
mvpbt_cursor_init(MvpbtCursor *cursor, Relation index, MvpbtSight sight,
				  Snapshot snapshot)
{
	memset(cursor, 0, offsetof(MvpbtCursor, sources));
	cursor->handle = mvpbt_index(index);
	cursor->index = index;
	cursor->context = CurrentMemoryContext;
	mvpbt_viewer_init(&cursor->viewer, index, sight, snapshot);
}

/* Tells the buffer what scans would gain from cleaning. */
static void
report_waste(MvpbtCursor *cursor, MvpbtSource *source)
{
	if (source->waste == 0 || cursor->viewer.sight == MVPBT_SEE_ALL)
		return;
	mvpbt_count(cursor->handle, MVPBT_STEPPED_OVER, source->waste);
	if (source->cost > 0 && source->waste > 1)
		mvpbt_charge_waste(cursor->handle, source->cost, source->waste);
	source->waste = 0;
}

void
mvpbt_cursor_close(MvpbtCursor *cursor)
{
	for (int i = 0; i < cursor->nsources; i++)
		report_waste(cursor, cursor->sources[i]);
	if (cursor->view != NULL)
		cursor->view->users--;
	cursor->view = NULL;
	cursor->open = false;
	cursor->last = NULL;
	cursor->nsources = cursor->nqueued = cursor->taken = 0;
}

void
mvpbt_cursor_free(MvpbtCursor *cursor)
{
	mvpbt_cursor_close(cursor);
	while (cursor->nallocated > 0)
	{
		MvpbtSource *source = cursor->sources[--cursor->nallocated];

		if (source->batch.entries != NULL)
			pfree(source->batch.entries);
		if (source->batch.space != NULL)
			pfree(source->batch.space);
		pfree(source);
	}
}

/* The range must stay as it is until the next start. */
void
mvpbt_cursor_start(MvpbtCursor *cursor, const MvpbtRange *range, int direction)
{
	mvpbt_cursor_close(cursor);
	cursor->range = range;
	cursor->direction = direction;
	cursor->placed = false;
}

/* After a start: begin at or behind a position within the range. */
void
mvpbt_cursor_place(MvpbtCursor *cursor, const MvpbtPosition *position,
				   bool inclusive)
{
	memmove(&cursor->position, position,
			offsetof(MvpbtPosition, key) + position->keylen);
	cursor->placed = true;
	cursor->inclusive = inclusive;
}

static void
probe_at_position(MvpbtCursor *cursor, MvpbtProbe *probe)
{
	mvpbt_probe_at(cursor->handle->desc, cursor->position.key,
				   cursor->position.keylen, cursor->position.tid,
				   cursor->inclusive ? cursor->direction : -cursor->direction,
				   probe);
}

/*
 * Sources that interleave make each comparison a coin toss, so a short queue is
 * sorted without branches.  Returns false if abbreviations do not decide.
 */
static pg_noinline bool
sift_by_count(MvpbtCursor *cursor, int place)
{
	MvpbtSource **queue = cursor->queue;
	MvpbtSource *source = queue[place];
	uint64 flip = cursor->direction > 0 ? 0 : PG_UINT64_MAX;
	uint64 own = source->head->abbrev ^ flip;
	int count = cursor->nqueued;
	int target = place;
	bool tied = false;

	for (int i = place + 1; i < count; i++)
	{
		uint64 other = queue[i]->head->abbrev ^ flip;

		target += other < own;
		tied |= other == own;
	}
	if (tied)
		return false;
	for (int i = place; i + 1 < count; i++)
		queue[i] = queue[i + (i < target)];
	queue[target] = source;
	return true;
}

/* Moves the source at this place in the queue back to where it belongs. */
static pg_attribute_always_inline void
sift(MvpbtCursor *cursor, int place)
{
	MvpbtSource **queue = cursor->queue;
	MvpbtSource *source = queue[place];

	if (cursor->interleaved && cursor->nqueued <= SHORT_QUEUE &&
		sift_by_count(cursor, place))
		return;
	for (; place + 1 < cursor->nqueued; place++)
	{
		MvpbtSource *other = queue[place + 1];
		int order = mvpbt_entry_compare(cursor->handle->desc, source->head,
										other->head);

		if (order == 0 ? source->rank < other->rank
					   : (order < 0) == (cursor->direction > 0))
			break;
		queue[place] = other;
	}
	queue[place] = source;
}

/* History comes first on a tie: it may have left a tombstone behind. */
static MvpbtSource *
add_source(MvpbtCursor *cursor, uint64 log_id, MvpbtPartition *partition,
		   uint64 cost)
{
	bool history = partition != NULL && partition->d.history;
	MvpbtSource *source;

	if (cursor->nsources == cursor->nallocated)
	{
		source = MemoryContextAlloc(cursor->context, sizeof(MvpbtSource));
		source->batch = (MvpbtBatch){.context = cursor->context};
		cursor->sources[cursor->nallocated++] = source;
	}
	source = cursor->sources[cursor->nsources++];
	source->rank = cursor->nsources - (history ? MVPBT_MAX_SOURCES + 1 : 0);
	source->ended = source->met_any = false;
	source->appetite = 1;
	source->log_id = log_id;
	source->reader.partition = partition;
	source->cost = history ? 0 : cost;
	source->waste = 0;
	return source;
}

static bool
open_source(MvpbtCursor *cursor, MvpbtSource *source, const MvpbtProbe *from)
{
	if (unlikely(cursor->opener != NULL))
		return cursor->opener(cursor, source, from);
	if (!mvpbt_source_fill(cursor, source, from))
		return false;
	if (source->left > 0)
	{
		memmove(cursor->queue + 1, cursor->queue,
				cursor->nqueued++ * sizeof(MvpbtSource *));
		cursor->queue[0] = source;
		sift(cursor, 0);
	}
	return true;
}

/* Has the one visible version of a unique key been found in the last source? */
static bool
found_only_version(const MvpbtCursor *cursor)
{
	const MvpbtSource *source;

	if (!cursor->one_version || !cursor->range->one_key ||
		cursor->nqueued == 0 || cursor->viewer.serializable ||
		TransactionIdIsValid(GetTopTransactionIdIfAny()))
		return false;
	source = cursor->sources[cursor->nsources - 1];
	if (source->left == 0)
		return false;
	for (int i = 0; i < cursor->nqueued; i++)
	{
		const MvpbtSource *newer = cursor->queue[i];

		if (newer == source)
			continue;
		if (!newer->ended)
			return false;
		for (int j = 0; j < newer->left; j++)
			for (int k = 0; k < source->left; k++)
				if (newer->head[(ptrdiff_t) j * newer->stride].tid ==
					source->head[(ptrdiff_t) k * source->stride].tid)
					return false;
	}
	for (int k = 0; k < source->left; k++)
		if (source->head[(ptrdiff_t) k * source->stride].live)
			return true;
	return false;
}

/* Asks about a log, or with log_id 0 about a partition. */
static inline bool
is_chosen(const MvpbtCursor *cursor, uint64 log_id, const MvpbtDescriptor *d)
{
	if (likely(cursor->only_log == 0 && cursor->only_merge == 0))
		return true;
	if (d == NULL)
		return log_id == cursor->only_log;
	return d->merge == cursor->only_merge && mvpbt_is_merge_input(d);
}

/* Opens the sources, newest first.  Returns false if one of them is gone. */
static bool
open_sources(MvpbtCursor *cursor)
{
	MvpbtPnState pns[MVPBT_LOGS];
	MvpbtProbe at_position;
	const MvpbtProbe *from =
		cursor->direction > 0 ? &cursor->range->lower : &cursor->range->upper;
	uint64 cost = 1;
	int sought = 0;

	if (cursor->placed)
	{
		probe_at_position(cursor, &at_position);
		from = &at_position;
	}
	cursor->reclaims = pg_atomic_read_u64(&mvpbt_shared->reclaims);
	cursor->view = mvpbt_current_view(cursor->handle, cursor->index, pns);
	cursor->view->users++;
	mvpbt_decide_trust(cursor);
	mvpbt_check_snapshot_age(cursor);
	mvpbt_foresee_filters(cursor);

	for (int i = MVPBT_LOGS - 1; i >= 0; i--)
	{
		cost += (uint64) pns[i].pages * ENTRIES_PER_LOG_PAGE;
		if (!is_chosen(cursor, pns[i].id, NULL) || pns[i].pages == 0 ||
			mvpbt_sees_nothing_from(&cursor->viewer, pns[i].min_xid, true))
			continue;
		if (!open_source(cursor, add_source(cursor, pns[i].id, NULL, cost),
						 from))
			return false;
		if (found_only_version(cursor))
			return true;
	}
	for (int i = cursor->view->count - 1; i >= 0; i--)
	{
		MvpbtPartition *partition = cursor->view->partitions[i];
		MvpbtCounter if_empty;
		MvpbtSource *source;
		MvpbtStep step;

		cost += partition->d.history ? 0 : partition->d.entries;
		if (!is_chosen(cursor, 0, &partition->d))
			continue;
		step = mvpbt_source_admit(cursor, partition, &if_empty);
		if (step == MVPBT_STEP_END)
			continue;
		source = add_source(cursor, 0, partition, cost);
		if (step == MVPBT_STEP_STALE || !open_source(cursor, source, from))
			return false;
		if (!cursor->placed)
			mvpbt_source_note_outcome(cursor, partition, if_empty,
									  source->met_any);
		if (!partition->d.history && sought++ > 0 &&
			cursor->viewer.sight != MVPBT_SEE_ALL)
			mvpbt_charge_waste(cursor->handle, cost, STEPS_PER_SEEK);
		if (found_only_version(cursor))
			return true;
	}
	return true;
}

/*
 * Closes the cursor after a source was found gone.  Raises unless the list has
 * changed too, since only then can a page have changed hands.
 */
void
mvpbt_cursor_recover(MvpbtCursor *cursor)
{
	uint64 generation = cursor->view->generation;

	mvpbt_cursor_close(cursor);
	if (mvpbt_view_at(cursor->handle, cursor->index, 0)->generation ==
		generation)
	{
		if (cursor->viewer.saw_lost)
			mvpbt_status_lost(cursor->index);
		mvpbt_corrupt(cursor->handle->desc->name,
					  "a partition or log with a missing page");
	}
	cursor->viewer.saw_lost = false;
	CHECK_FOR_INTERRUPTS();
}

/* Opens the sources through the opener.  False if it must be repeated. */
bool
mvpbt_cursor_open(MvpbtCursor *cursor)
{
	cursor->open = open_sources(cursor);
	if (!cursor->open)
		mvpbt_cursor_recover(cursor);
	return cursor->open;
}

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

/* The source's batch ended with the last entry. */
static bool
refill(MvpbtCursor *cursor, MvpbtSource *source)
{
	MvpbtProbe behind;

	leave_last(cursor);
	/* A source that leads the others refills twice in a row. */
	cursor->interleaved = cursor->refilled != source;
	cursor->refilled = source;
	MVPBT_STOP_POINT("scan_refill");
	report_waste(cursor, source);
	if (source->log_id == 0)
		return mvpbt_source_fill(cursor, source, NULL);
	probe_at_position(cursor, &behind);
	return mvpbt_source_fill(cursor, source, &behind);
}

/* After a source has moved on: sorts it into the queue again, or out of it. */
static pg_attribute_always_inline void
requeue(MvpbtCursor *cursor, int place)
{
	if (likely(cursor->queue[place]->left > 0))
		sift(cursor, place);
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

/* For maintenance: all that the sources say of one (key, TID), or NULL. */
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
		/* History has no order in the list, but a reused TID ends later. */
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

/* mvpbt_cursor_next, in all cases. */
const MvpbtEntry *
mvpbt_cursor_merge_next(MvpbtCursor *cursor)
{
	for (;;)
	{
		MvpbtSource **queue = cursor->queue;
		const MvpbtEntry *entry;
		int taken = 1;

		if (likely(cursor->open) ? !advance(cursor) : !open_sources(cursor))
		{
			mvpbt_cursor_recover(cursor);
			continue;
		}
		cursor->open = true;
		if (cursor->nqueued == 0)
			return NULL;

		entry = cursor->last = queue[0]->head;
		while (taken < cursor->nqueued &&
			   queue[taken]->head->tid == entry->tid &&
			   mvpbt_entry_compare_keys(cursor->handle->desc,
										queue[taken]->head, entry) == 0)
			taken++;
		cursor->taken = taken;

		if (unlikely(cursor->viewer.sight == MVPBT_SEE_ALL))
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

/* Has a scan yet to pass the source's entry, so many after its head? */
static inline bool
lies_before(const MvpbtCursor *cursor, const MvpbtSource *source, int ahead,
			const MvpbtProbe *to)
{
	return (mvpbt_entry_probe(cursor->handle->desc,
							  source->head + (ptrdiff_t) ahead * source->stride,
							  to) < 0) == (cursor->direction > 0);
}

/* Drops the head and what else of the batch lies before to; says how many. */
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
			spared += STEPS_PER_SEEK;
			source->appetite = Max(source->appetite / 4, 1);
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
 * Shows, once each, the entries that follow the last in its source's batch, up
 * to so far ahead.  Then returns NULL.  A newer source may yet hide them.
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
