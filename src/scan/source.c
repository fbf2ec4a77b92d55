/*
 * source.c
 *		Whether a partition need be read, and reading a source's next batch.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "mvpbt/scan.h"

/* Batches start small, for lookups, and double up to this many groups. */
#define MAX_BATCH_GROUPS 8
#define PN_ENTRIES_PER_GROUP 16

/* After so many hits in a row, a filter is not asked until the next miss. */
#define SURE_STREAK 32

static bool
any_within(const TransactionId *xids, int count, uint64 low, uint64 high,
		   const MvpbtDescriptor *except)
{
	for (int i = 0; i < count; i++)
	{
		uint64 xid = mvpbt_widen(xids[i]);
		bool within = xid >= low && xid <= high;

		for (int j = 0; within && except && j < MVPBT_RUNNING_IDS; j++)
			within = except->running[j] != xids[i];
		if (within)
			return true;
	}
	return false;
}

/*
 * Does the snapshot see every end in this history partition?  One long writer
 * holds back every snapshot's xmin, so the running ids are examined too.  A
 * subtransaction's id is above its parent's, which no snapshot leaves out.
 */
static bool
sees_every_end(const MvpbtViewer *viewer, const MvpbtDescriptor *d)
{
	Snapshot s = viewer->snapshot;

	if (d->max_end < viewer->xmin)
		return true;
	if (d->max_end >= viewer->xmax)
		return false;
	if (!any_within(s->xip, (int) s->xcnt, 0, d->max_end, d) &&
		!(s->takenDuringRecovery &&
		  any_within(s->subxip, s->subxcnt, 0, d->max_end, d)))
		return true;
	return !s->suboverflowed &&
		   !any_within(s->xip, (int) s->xcnt, d->min_end, d->max_end, NULL) &&
		   !any_within(s->subxip, s->subxcnt, d->min_end, d->max_end, NULL);
}

/*
 * Can the viewer skip a source whose ids are all min_xid or later? may_be_own
 * says that the source may hold this transaction's records.
 */
bool
mvpbt_sees_nothing_from(const MvpbtViewer *viewer, uint64 min_xid,
						bool may_be_own)
{
	return min_xid >= viewer->xmax && viewer->mode == MVPBT_SEE_SNAPSHOT &&
		   !viewer->serializable && !viewer->lenient &&
		   !(may_be_own && TransactionIdIsValid(GetTopTransactionIdIfAny()));
}

static bool
is_out_of_time(const MvpbtViewer *viewer, const MvpbtDescriptor *d)
{
	if (d->history && viewer->mode != MVPBT_SEE_ALL &&
		sees_every_end(viewer, d))
		return true;
	return mvpbt_sees_nothing_from(viewer, d->min_xid, d->oldest_open != 0);
}

/* If any key is in the range, one is in the first segment not wholly below. */
static const MvpbtSegment *
segment_for(const MvpbtKeyDesc *desc, const MvpbtPiece *piece,
			const MvpbtProbe *lower)
{
	int low = 0;
	int high = piece->nsegments - 1;

	while (low < high)
	{
		int middle = (low + high) / 2;

		if (mvpbt_entry_probe(desc, &piece->segments[middle].last, lower) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return &piece->segments[low];
}

static inline bool
is_prefix(const MvpbtRange *range, const MvpbtDescriptor *d)
{
	return range->nhashes < d->key_columns;
}

/* How many columns the Bloom filter to be asked has; 0 if none is. */
static inline int
filtered_columns(const MvpbtRange *range, const MvpbtPartition *partition,
				 const MvpbtPiece *piece)
{
	int columns = is_prefix(range, &piece->d) ? piece->d.prefix_columns
											  : piece->d.key_columns;

	return range->nhashes >= columns &&
				   partition->streaks[is_prefix(range, &partition->d)] <
					   SURE_STREAK
			   ? columns
			   : 0;
}

/*
 * Prefetches the Bloom filter lines that the range will probe into the CPU's
 * cache, so that the cache misses of all partitions overlap.
 */
void
mvpbt_prefetch_filters(const MvpbtCursor *cursor)
{
	const MvpbtKeyDesc *desc = cursor->handle->desc;
	const MvpbtRange *range = cursor->range;

	for (int i = 0; range->nhashes > 0 && i < cursor->view->count; i++)
	{
		MvpbtPartition *partition = cursor->view->partitions[i];
		const MvpbtPiece *piece;
		int number;
		int columns;

		if (partition->d.history || partition->npieces == 0)
			continue;
		piece = mvpbt_piece_for(partition, cursor->index, desc, &range->lower,
								&number);
		/* A new ascending key lies past every piece, and asks no filter. */
		if (piece != NULL &&
			(columns = filtered_columns(range, partition, piece)) > 0 &&
			mvpbt_entry_probe(desc, &piece->last, &range->lower) >= 0)
			mvpbt_filter_prefetch(
				piece, segment_for(desc, piece, &range->lower),
				is_prefix(range, &piece->d), range->hashes[columns - 1]);
	}
}

/* Asks the filter of the piece in which the range starts, if it has one. */
static MvpbtStep
ask_filter(const MvpbtCursor *cursor, MvpbtPartition *partition,
		   const MvpbtPiece *piece, MvpbtCounter *if_empty)
{
	const MvpbtKeyDesc *desc = cursor->handle->desc;
	const MvpbtRange *range = cursor->range;
	bool prefix = is_prefix(range, &piece->d);
	int columns = filtered_columns(range, partition, piece);
	const MvpbtSegment *segment;

	if (columns == 0)
		return MVPBT_STEP_MORE;
	segment = segment_for(desc, piece, &range->lower);

	/* Up to the segment with a merge's border, filters may have been freed. */
	if (mvpbt_piece_is_cut(partition, desc, piece) &&
		segment <= segment_for(desc, piece, partition->floor))
		return MVPBT_STEP_MORE;
	if (range->exact_columns == columns)
		*if_empty = prefix ? MVPBT_FALSE_PREFIX : MVPBT_FALSE_BLOOM;
	return mvpbt_filter_test(cursor->index, piece, segment, prefix,
							 range->hashes[columns - 1]);
}

/*
 * Decides whether to search the partition.  Returns the statistics counter for
 * that outcome, or MVPBT_COUNTERS if the partition is gone.
 */
static inline MvpbtCounter
judge_partition(const MvpbtCursor *cursor, MvpbtPartition *partition,
				MvpbtCounter *if_empty)
{
	const MvpbtKeyDesc *desc = cursor->handle->desc;
	const MvpbtRange *range = cursor->range;
	const MvpbtPiece *piece;
	MvpbtStep step;
	int number;

	if (partition->npieces == 0 ||
		(partition->floor != NULL &&
		 mvpbt_entry_probe(desc, &partition->border, &range->upper) > 0))
		return MVPBT_SKIPPED_RANGE;
	if (is_out_of_time(&cursor->viewer, &partition->d))
		return MVPBT_SKIPPED_TIME;
	piece =
		mvpbt_piece_for(partition, cursor->index, desc, &range->lower, &number);
	if (piece == NULL)
		return MVPBT_COUNTERS;
	if (mvpbt_entry_probe(desc, &piece->last, &range->lower) < 0 ||
		mvpbt_entry_probe(desc, &piece->first, &range->upper) > 0)
		return MVPBT_SKIPPED_RANGE;
	step = ask_filter(cursor, partition, piece, if_empty);
	if (step != MVPBT_STEP_END)
		return step == MVPBT_STEP_MORE ? MVPBT_SEARCHED : MVPBT_COUNTERS;
	partition->streaks[is_prefix(range, &partition->d)] = 0;
	return is_prefix(range, &piece->d) ? MVPBT_SKIPPED_PREFIX
									   : MVPBT_SKIPPED_BLOOM;
}

/*
 * Tests a partition's timestamps, key range and Bloom filters.  Returns
 * MVPBT_STEP_END to skip it, MVPBT_STEP_STALE if it is gone, or MVPBT_STEP_MORE
 * to read it; *if_empty is then for mvpbt_source_note_outcome.
 */
MvpbtStep
mvpbt_source_admit(MvpbtCursor *cursor, MvpbtPartition *partition,
				   MvpbtCounter *if_empty)
{
	MvpbtCounter verdict;

	*if_empty = MVPBT_COUNTERS;
	verdict = judge_partition(cursor, partition, if_empty);
	if (verdict == MVPBT_COUNTERS)
		return MVPBT_STEP_STALE;
	if (cursor->viewer.mode != MVPBT_SEE_ALL)
		mvpbt_count(cursor->handle, verdict, 1);
	return verdict == MVPBT_SEARCHED ? MVPBT_STEP_MORE : MVPBT_STEP_END;
}

/*
 * Records whether a searched partition had an entry in the range.  That counts
 * false positives, and the hits in a row after which its filter is not asked.
 */
void
mvpbt_source_note_outcome(MvpbtCursor *cursor, MvpbtPartition *partition,
						  MvpbtCounter if_empty, bool found)
{
	uint8 *streak =
		&partition->streaks[is_prefix(cursor->range, &partition->d)];

	if (cursor->range->nhashes > 0)
		*streak = found ? Min(*streak + 1, SURE_STREAK) : 0;
	if (!found && if_empty != MVPBT_COUNTERS)
		mvpbt_count(cursor->handle, if_empty, 1);
}

/* The first of the entries low to high - 1 that is above probe, or high. */
static int
first_above(const MvpbtKeyDesc *desc, const MvpbtEntry *entries, int low,
			int high, const MvpbtProbe *probe)
{
	while (low < high)
	{
		int middle = (low + high) / 2;

		if (mvpbt_entry_probe(desc, &entries[middle], probe) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* Keeps those of the entries low to high - 1 that matter; returns their end. */
static int
judge_entries(MvpbtViewer *viewer, const MvpbtPiece *piece, MvpbtEntry *entries,
			  int low, int high)
{
	int kept = low;

	for (int i = low; i < high; i++)
	{
		MvpbtEntry *entry = &entries[i];

		if (unlikely(entry->begin.status == MVPBT_OPEN))
			mvpbt_piece_settle(piece, &entry->begin);
		if (unlikely(entry->end.status == MVPBT_OPEN))
			mvpbt_piece_settle(piece, &entry->end);
		if (mvpbt_judge(viewer, entry) && kept++ != i)
			entries[kept - 1] = *entry;
	}
	return kept;
}

static MvpbtStep
fill_from_partition(MvpbtCursor *cursor, MvpbtSource *source,
					const MvpbtProbe *from, const MvpbtProbe *stop)
{
	const MvpbtKeyDesc *desc = cursor->handle->desc;
	MvpbtBatch *batch = &source->batch;
	bool forward = cursor->direction > 0;
	const MvpbtProbe *lower = forward ? from : stop;
	const MvpbtProbe *upper = forward ? stop : from;
	MvpbtStep step = mvpbt_reader_fill(
		&source->reader, cursor->index, desc, from, upper, cursor->direction,
		source->batch_groups, cursor->strategy, batch);
	int low = 0;
	int high = batch->count;

	if (step == MVPBT_STEP_STALE)
		return step;
	if (lower && high > 0 &&
		mvpbt_entry_probe(desc, &batch->entries[0], lower) < 0)
		low = first_above(desc, batch->entries, 1, high, lower);
	if (upper && high > 0 &&
		mvpbt_entry_probe(desc, &batch->entries[high - 1], upper) > 0)
		high = first_above(desc, batch->entries, low, high - 1, upper);
	if (forward ? high < batch->count : low > 0)
		step = MVPBT_STEP_END;
	high = Max(low, high);
	source->met_any |= low < high;

	high = judge_entries(&cursor->viewer, source->reader.piece, batch->entries,
						 low, high);
	source->left = high - low;
	source->head = batch->entries + (forward || low == high ? low : high - 1);
	source->stride = cursor->direction;
	return step;
}

static MvpbtStep
fill_from_pn(MvpbtCursor *cursor, MvpbtSource *source, const MvpbtProbe *from,
			 const MvpbtProbe *stop)
{
	MvpbtStep step = mvpbt_pn_fill(
		cursor->handle, cursor->index, source->log_id, from, stop,
		cursor->direction, source->batch_groups * PN_ENTRIES_PER_GROUP,
		&cursor->viewer, &source->batch);

	source->left = source->batch.count;
	source->head = source->batch.entries;
	source->stride = 1;
	return step;
}

/*
 * Reads on until source->left is above 0, the batch has a leaf, or the range
 * ends.  "from" is where to start: a PN needs it at each call, and a partition
 * only to seek.  Returns false if the source is gone, or an id's status is
 * lost; the caller then calls mvpbt_cursor_recover.
 */
bool
mvpbt_source_fill(MvpbtCursor *cursor, MvpbtSource *source,
				  const MvpbtProbe *from)
{
	const MvpbtRange *range = cursor->range;
	const MvpbtProbe *stop =
		cursor->direction > 0 ? &range->upper : &range->lower;

	source->batch.has_leaf = false;
	for (source->left = 0;
		 source->left == 0 && !source->ended && !source->batch.has_leaf;
		 from = NULL)
	{
		uint64 passed = cursor->viewer.passed;
		MvpbtStep step;

		CHECK_FOR_INTERRUPTS();
		source->batch.count = source->batch.used = 0;
		source->batch.unpacking.is_done = false;
		step = source->log_id != 0
				   ? fill_from_pn(cursor, source, from, stop)
				   : fill_from_partition(cursor, source, from, stop);
		if (step == MVPBT_STEP_STALE || cursor->viewer.saw_lost)
			return false;
		source->ended = step == MVPBT_STEP_END;
		source->unpeeked = source->left;
		source->waste += cursor->viewer.passed - passed;
		if (!range->one_key || source->met_any)
			source->batch_groups =
				Min(2 * source->batch_groups, MAX_BATCH_GROUPS);
	}
	mvpbt_check_snapshot_age(cursor);
	return true;
}
