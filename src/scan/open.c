/*
 * open.c
 *		Starting and closing a cursor, and choosing the sources that it reads.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "mvpbt/queue.h"

/* A guess, for a PN's share in the cost of cleaning. */
#define ENTRIES_PER_LOG_PAGE 256

const MvpbtRange mvpbt_whole_range = {.lower.tie = 1, .upper.tie = -1};

/*
 * Sets up a cursor, which reads nothing until it is started.  snapshot is for
 * MVPBT_SEE_SNAPSHOT.  The caller keeps the index open, and the current memory
 * context alive, until mvpbt_cursor_free.
 */
void
mvpbt_cursor_init(MvpbtCursor *cursor, Relation index, MvpbtVisibilityMode mode,
				  Snapshot snapshot)
{
	memset(cursor, 0, offsetof(MvpbtCursor, sources));
	cursor->handle = mvpbt_index(index);
	cursor->index = index;
	cursor->context = CurrentMemoryContext;
	mvpbt_viewer_init(&cursor->viewer, index, mode, snapshot);
}

/*
 * Adds the ended versions that the source has stepped over to the index's
 * waste, which can bring an eviction or a merge forward.
 */
void
mvpbt_source_report_waste(MvpbtCursor *cursor, MvpbtSource *source)
{
	if (source->waste == 0 || cursor->viewer.mode == MVPBT_SEE_ALL)
		return;
	mvpbt_count(cursor->handle, MVPBT_STEPPED_OVER, source->waste);
	if (source->cost > 0 && source->waste > 1)
		mvpbt_charge_waste(cursor->handle, source->cost, source->waste);
	source->waste = 0;
}

/*
 * Reports the sources' waste and releases the list of partitions.  The cursor
 * keeps its memory, and can be started again.
 */
void
mvpbt_cursor_close(MvpbtCursor *cursor)
{
	for (int i = 0; i < cursor->nsources; i++)
		mvpbt_source_report_waste(cursor, cursor->sources[i]);
	if (cursor->view != NULL)
		cursor->view->users--;
	cursor->view = NULL;
	cursor->open = false;
	cursor->last = NULL;
	cursor->nsources = cursor->nqueued = cursor->taken = 0;
}

/* Closes the cursor and frees its sources, but not the struct itself. */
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

/*
 * Aims the cursor at a range, forward with direction 1 and backward with -1.
 * The first read opens the sources.  The range is not copied, and must stay as
 * it is until the next start.
 */
void
mvpbt_cursor_start(MvpbtCursor *cursor, const MvpbtRange *range, int direction)
{
	mvpbt_cursor_close(cursor);
	cursor->range = range;
	cursor->direction = direction;
	cursor->placed = false;
}

/*
 * Makes the cursor resume after a position within its range, or with inclusive
 * at it.  This takes effect when the sources are next opened.
 */
void
mvpbt_cursor_place(MvpbtCursor *cursor, const MvpbtPosition *position,
				   bool inclusive)
{
	memmove(&cursor->position, position,
			offsetof(MvpbtPosition, key) + position->keylen);
	cursor->placed = true;
	cursor->inclusive = inclusive;
}

/* The place at or behind which a cursor that has been placed resumes. */
void
mvpbt_cursor_resume_probe(MvpbtCursor *cursor, MvpbtProbe *probe)
{
	mvpbt_probe_at(cursor->handle->desc, cursor->position.key,
				   cursor->position.keylen, cursor->position.tid,
				   cursor->inclusive ? cursor->direction : -cursor->direction,
				   probe);
}

/*
 * Adds a source that is older than those added before.  History, though, wins a
 * tie with any other source, since a version that moved there may have left a
 * tombstone in a main partition.
 */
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
		source->batch.unpacking.is_asked = cursor->unpacks;
		source->batch.unpacking.wanted = cursor->wanted;
		cursor->sources[cursor->nallocated++] = source;
	}
	source = cursor->sources[cursor->nsources++];
	source->rank = cursor->nsources - (history ? MVPBT_MAX_SOURCES + 1 : 0);
	source->ended = source->met_any = false;
	source->batch_groups = 1;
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
		mvpbt_enqueue(cursor, source);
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

/* Is the cursor to read this partition, or with a NULL d this log? */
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
		mvpbt_cursor_resume_probe(cursor, &at_position);
		from = &at_position;
	}
	cursor->reclaims = pg_atomic_read_u64(&mvpbt_shared->reclaims);
	cursor->view = mvpbt_current_view(cursor->handle, cursor->index, pns);
	cursor->view->users++;
	mvpbt_decide_trust(cursor);
	mvpbt_check_snapshot_age(cursor);
	mvpbt_prefetch_filters(cursor);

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
			cursor->viewer.mode != MVPBT_SEE_ALL)
			mvpbt_charge_waste(cursor->handle, cost, MVPBT_STEPS_PER_SEEK);
		if (found_only_version(cursor))
			return true;
	}
	return true;
}

/*
 * Closes the cursor after a source was found gone, so that the next read
 * reopens it.  Raises an error if the list of partitions has not changed, since
 * then no eviction or merge explains the loss.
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

/* Opens the sources of a started cursor.  False if it must be repeated. */
bool
mvpbt_cursor_open(MvpbtCursor *cursor)
{
	cursor->open = open_sources(cursor);
	if (!cursor->open)
		mvpbt_cursor_recover(cursor);
	return cursor->open;
}
