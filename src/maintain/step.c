/*
 * step.c
 *		One step of a merge: how far it goes, and what it need not rewrite.
 *
 * A step starts at the merge's border.  It first keeps, as they are, pieces
 * among whose entries no other input has any.  Then it writes one piece, which
 * ends when it is large enough or when another piece can be kept.
 */
#include "postgres.h"

#include "access/xlog.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

/* From this many pages on, a merge goes through rings of buffers. */
#define LARGE_INPUT 256

/* A writer that helps the worker writes no more than this at a time. */
#define WRITER_STEP (1024 * 1024 / BLCKSZ)

/* However little it writes, a step reads at most this many times its size. */
#define READ_RATIO 2

/* A piece is worth keeping from this share of a step, or of its index, on. */
#define KEPT_SHARE_OF_STEP 4
#define KEPT_SHARE_OF_INDEX 256
#define SMALLEST_KEPT (256 * 1024 / BLCKSZ)

/* After a failure, a merge waits this long, and twice as long each time. */
#define FIRST_RETRY_MS 5000
#define LONGEST_RETRY_MS (10 * 60 * 1000)

typedef struct Step
{
	const MvpbtMaintenance *work;
	MvpbtRewriteInput input;
	uint32 most_pages;
	uint64 most_entries;
	uint64 entries;	   /* that were handed on to be rewritten */
	uint32 least_kept; /* pages */
	uint64 horizon;
	int output; /* among the job's ids, the one that continues the output */
	/* While the file is compacted: no piece that reaches past limit is kept. */
	BlockNumber limit;
	int nextents;
	MvpbtOwnedExtent *extents;
	MvpbtStepResult result;
} Step;

static bool
has_aborted_ids(const MvpbtPiece *piece)
{
	for (int i = 0; i < piece->nopen; i++)
	{
		MvpbtStatus status = mvpbt_open_status(piece->open_ids[i]);
		bool lost = false;

		if (status == MVPBT_OPEN)
			status =
				mvpbt_xid_status(mvpbt_open_xid(piece->open_ids[i]), &lost);
		if (status == MVPBT_ABORTED || lost)
			return true;
	}
	return false;
}

/* Might a rewrite of the piece alone remove anything? */
static bool
has_garbage(const Step *step, const MvpbtPiece *piece)
{
	const MvpbtDescriptor *d = &piece->d;

	if (d->history)
		return d->min_end < step->horizon;
	if (step->input.bottom ? d->anti_matter > 0
						   : d->matter + d->anti_matter > d->entries)
		return true;
	return has_aborted_ids(piece);
}

static bool
is_in_the_way(const Step *step, const MvpbtPiece *piece)
{
	for (int i = step->nextents - 1; i >= 0; i--)
	{
		const MvpbtOwnedExtent *extent = &step->extents[i];

		if (extent->start + extent->length <= step->limit)
			break;
		if (extent->owner == piece->d.id)
			return true;
	}
	return false;
}

/* The piece that starts with the cursor's entry, if it can be kept; or NULL. */
static inline const MvpbtPiece *
piece_to_keep(const Step *step, const MvpbtCursor *cursor,
			  const MvpbtEntry *entry)
{
	const MvpbtKeyDesc *desc = cursor->handle->desc;
	const MvpbtPiece *piece = cursor->queue[0]->reader.piece;

	if (likely(entry->tid != piece->first.tid) ||
		piece->d.pages < step->least_kept ||
		piece->d.layout < mvpbt_layout_for(desc) ||
		mvpbt_entry_compare_keys(desc, entry, &piece->first) != 0)
		return NULL;
	if (cursor->nqueued > 1 &&
		mvpbt_entry_compare(desc, cursor->queue[1]->head, &piece->last) <= 0)
		return NULL;
	return has_garbage(step, piece) || is_in_the_way(step, piece) ? NULL
																  : piece;
}

/* The next entry to rewrite, or NULL where the step ends. */
static const MvpbtEntry *
next_entry(MvpbtCursor *cursor, uint32 written, void *arg)
{
	Step *step = arg;
	MvpbtStepResult *result = &step->result;
	const MvpbtEntry *entry;

	while ((entry = mvpbt_cursor_next(cursor)) != NULL)
	{
		const MvpbtPiece *piece = piece_to_keep(step, cursor, entry);

		if (piece == NULL && written < step->most_pages &&
			step->entries < step->most_entries)
		{
			step->entries++;
			return entry;
		}
		if (step->entries > 0 || piece == NULL ||
			result->nkept == MVPBT_MOST_KEPT)
		{
			mvpbt_position_set(&result->border, entry);
			return NULL;
		}
		result->kept[result->nkept++] = piece->d.id;
		mvpbt_position_set(&result->border, &piece->last);
		mvpbt_cursor_start(cursor, &mvpbt_whole_range, 1);
		mvpbt_cursor_place(cursor, &result->border, false);
	}
	result->finished = true;
	return NULL;
}

/* Sums up the inputs, and finds whether any main partition is older. */
static MvpbtDescriptor
survey_inputs(Step *step, const MvpbtView *view, MvpbtJob job)
{
	MvpbtDescriptor sum = {0};
	bool older = (view->flags & MVPBT_META_INCOMPLETE) != 0;
	int count = 0;

	for (int i = 0; i < view->count; i++)
	{
		const MvpbtDescriptor *d = &view->partitions[i]->d;

		if (d->merge != job)
			older |= count == 0 && !d->history;
		else
			step->result.history = d->history;
		if (d->merge == job && mvpbt_is_merge_input(d))
			mvpbt_list_count(&sum, d, count++ == 0);
	}
	step->input.history = step->result.history;
	step->input.bottom = !older && !step->result.history;
	return sum;
}

static void
set_size(Step *step, const MvpbtView *view, const MvpbtDescriptor *inputs)
{
	const MvpbtMaintenance *work = step->work;
	uint32 pages = mvpbt_step_pages(view);

	step->least_kept = (uint32) Min(
		pages / KEPT_SHARE_OF_STEP,
		Max(view->main_pages / KEPT_SHARE_OF_INDEX, SMALLEST_KEPT));
	if (work->rewrite_all)
		step->least_kept = PG_UINT32_MAX;
	if (work->by_writer && mvpbt_has_worker(work->index))
		pages = Min(pages, WRITER_STEP);

	/* A little more than a step is not worth two. */
	step->most_pages = inputs->pages <= pages + pages / 4 ? 2 * pages : pages;
	step->most_entries = (uint64) READ_RATIO * step->most_pages *
						 (inputs->entries / Max(inputs->pages, 1) + 1);
	step->input.pages = Min(inputs->pages, step->most_pages + pages / 16 + 2);
	step->input.bulk = inputs->pages >= LARGE_INPUT;
}

static void
plan_step(Step *step, MvpbtJob job)
{
	Relation index = step->work->index;
	const MvpbtView *view = mvpbt_view_now(index);
	MvpbtDescriptor inputs = survey_inputs(step, view, job);

	set_size(step, view, &inputs);
	if (step->work->pace != NULL)
		mvpbt_pace_begin_step(step->work->pace,
							  view->count >= MVPBT_PARTITIONS_BEHIND);
	step->input.next = next_entry;
	step->input.arg = step;
	step->result.change.job = job;
	if (step->result.history)
	{
		MvpbtBoundaries boundaries = mvpbt_find_boundaries();

		step->horizon = mvpbt_removal_horizon(step->work);
		step->output = 1 + mvpbt_history_class(&boundaries, inputs.min_xid,
											   inputs.max_end);
	}
	if (mvpbt_index(index)->slot->merging.shrink_below_id != 0)
	{
		step->extents = mvpbt_extents_in_use(index, &step->nextents);
		step->limit = mvpbt_compact_size(step->extents, step->nextents);
	}
}

static void
take_step(const MvpbtMaintenance *work, MvpbtJob job)
{
	Step *step = palloc0(sizeof(Step));
	MvpbtStepResult *result = &step->result;

	step->work = work;
	plan_step(step, job);
	MVPBT_STOP_POINT("merge_started");
	result->first_id = mvpbt_rewrite(work, &step->input, &result->change);
	result->piece_id = result->first_id + step->output;
	if (result->history && result->change.nadded == 1)
		result->piece_id = result->change.added[0].id;
	MVPBT_STOP_POINT("merge_written");
	mvpbt_publish_step(work->index, result);

	/* No commit flushes this step, and a crash should undo only the next. */
	if (!result->finished)
		XLogFlush(XactLastRecEnd);
	if (work->pace != NULL)
		mvpbt_pace_end_step(work->pace);
}

/*
 * Makes the merge back off, unless the error was a cancel or a conflict of
 * locks, which the next attempt need not meet.
 */
static void
note_failure(MvpbtMergeHints *hints, MvpbtJob job, int error)
{
	if (error == ERRCODE_QUERY_CANCELED ||
		error == ERRCODE_LOCK_NOT_AVAILABLE ||
		error == ERRCODE_T_R_DEADLOCK_DETECTED)
		return;
	hints->failed |= 1 << job;
	hints->error = error;
	hints->failed_at = GetCurrentTimestamp();
	hints->retry_at = TimestampTzPlusMilliseconds(
		hints->failed_at,
		Min((int64) FIRST_RETRY_MS << Min(hints->failures, 16),
			LONGEST_RETRY_MS));
	hints->failures++;
}

static void
note_success(MvpbtMergeHints *hints, MvpbtJob job)
{
	hints->failed &= ~(1 << job);
	if (hints->failed != 0)
		return;
	hints->failures = 0;
	hints->retry_at = 0;
}

/*
 * Must the merge wait after a failure?  Others go on beside it.  Once the list
 * is crowded, evictions depend on merges, so the wait does not grow.
 */
bool
mvpbt_merge_backs_off(Relation index, const MvpbtView *view, MvpbtJob job)
{
	const MvpbtMergeHints *hints = &mvpbt_index(index)->slot->merging;

	return (hints->failed & 1 << job) &&
		   GetCurrentTimestamp() < (view->count >= MVPBT_PARTITIONS_OVERDUE
										? TimestampTzPlusMilliseconds(
											  hints->failed_at, FIRST_RETRY_MS)
										: hints->retry_at);
}

/*
 * Takes the next step of an unfinished merge, and publishes it.  The caller
 * holds the job's lock.  After an error, the merge backs off.
 */
void
mvpbt_merge_step(const MvpbtMaintenance *work, MvpbtJob job)
{
	MvpbtIndex *handle = mvpbt_index(work->index);
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt merge step", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);

	PG_TRY();
	{
		take_step(work, job);
	}
	PG_CATCH();
	{
		if (mvpbt_slot_is(handle->slot, &handle->tag))
			note_failure(&handle->slot->merging, job, geterrcode());
		PG_RE_THROW();
	}
	PG_END_TRY();
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	note_success(&handle->slot->merging, job);
	MVPBT_STOP_POINT("merge_published");
}
