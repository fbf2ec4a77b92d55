/*
 * scan.c
 *		The scan callbacks: a cursor, moved from range to range.
 */
#include "postgres.h"

#include "access/relscan.h"
#include "miscadmin.h"
#include "mvpbt/index_am.h"
#include "mvpbt/vector.h"
#include "nodes/tidbitmap.h"
#include "pgstat.h"
#include "storage/predicate.h"
#include "utils/memutils.h"

#define BITMAP_BATCH 256

typedef enum Stage
{
	UNSTARTED,
	ON_ENTRY,
	PAST_END /* in the cursor's direction */
} Stage;

typedef struct Mark
{
	Stage stage;
	int direction;
	int elements[INDEX_MAX_KEYS];
	MvpbtPosition position;
} Mark;

typedef struct ScanData
{
	MvpbtKeys keys;
	Stage stage;
	bool has_cursor;
	bool is_sweep;
	MvpbtTableChecks checks;
	MvpbtColumns wanted; /* by an index-only scan */
	MvpbtScratch *scratch;
	MemoryContext inflated; /* the last row's datums that need more room */
	Mark *mark;
	MvpbtShare *share; /* in a parallel scan */
	MvpbtPrefetch prefetch;
	MvpbtCursor cursor;
} ScanData;

IndexScanDesc
mvpbt_begin_scan(Relation index, int nkeys, int norderbys)
{
	const MvpbtIndex *handle = mvpbt_index(index);
	IndexScanDesc scan = RelationGetIndexScan(index, nkeys, norderbys);
	ScanData *s = palloc(sizeof(ScanData));

	if (mvpbt_is_stale(index))
		mvpbt_report_stale(index, ERROR);
	mvpbt_keys_init(&s->keys, index, handle->desc);
	s->stage = UNSTARTED;
	s->has_cursor = s->is_sweep = false;
	s->checks = (MvpbtTableChecks){0};
	s->wanted = ((MvpbtColumns) 1 << handle->desc->natts) - 1;
	s->scratch = NULL;
	s->inflated = NULL;
	s->mark = NULL;
	s->share = NULL;
	memset(&s->prefetch, 0, sizeof(s->prefetch));
	scan->opaque = s;
	scan->xs_hitupdesc = RelationGetDescr(index);
	return scan;
}

void
mvpbt_rescan(IndexScanDesc scan, ScanKey keys, int nkeys, ScanKey orderbys,
			 int norderbys)
{
	ScanData *s = scan->opaque;

	if (keys != NULL && scan->numberOfKeys > 0)
		memmove(scan->keyData, keys, scan->numberOfKeys * sizeof(ScanKeyData));
	s->prefetch.distance = 0;
	s->stage = UNSTARTED;
}

static void
make_cursor(IndexScanDesc scan, ScanData *s)
{
	Relation index = scan->indexRelation;
	Snapshot snapshot = scan->xs_snapshot;
	bool mvcc = snapshot->snapshot_type == SNAPSHOT_MVCC;
	bool endpoint = mvpbt_asks_for_endpoint(scan);
	MemoryContext caller;

	/* These would need versions that have ended, history included. */
	if (!mvcc && !endpoint && snapshot->snapshot_type != SNAPSHOT_DIRTY &&
		snapshot->snapshot_type != SNAPSHOT_SELF &&
		(snapshot->snapshot_type != SNAPSHOT_ANY ||
		 mvpbt_index(index)->version_aware))
		ereport(
			ERROR,
			(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			 errmsg("index \"%s\" cannot be scanned with this kind of snapshot",
					RelationGetRelationName(index)),
			 errhint("Use a B-tree or a table scan.")));
	caller = MemoryContextSwitchTo(s->keys.parent);
	mvpbt_cursor_init(&s->cursor, index,
					  mvcc ? MVPBT_SEE_SNAPSHOT : MVPBT_SEE_CANDIDATES,
					  snapshot);
	MemoryContextSwitchTo(caller);
	s->cursor.viewer.lenient = mvpbt_sees_update_of_unseen(snapshot);
	s->cursor.viewer.dead_limit = endpoint ? MVPBT_ENDPOINT_DEAD_LIMIT : 0;
	if (scan->xs_want_itup && mvcc)
		mvpbt_begin_index_only(scan);
	s->cursor.unique = index->rd_index->indisunique &&
					   index->rd_index->indimmediate &&
					   index->rd_index->indisvalid;
	s->cursor.unpacks = true;
	s->cursor.wanted = scan->xs_want_itup ? s->wanted : 0;
	s->has_cursor = true;
}

static void
enter_range(IndexScanDesc scan, ScanData *s, int direction)
{
	const MvpbtRange *range = &s->keys.range;

	if (s->cursor.viewer.serializable && range->nhashes > 0)
		PredicateLockPage(
			scan->indexRelation,
			mvpbt_predicate_block(range->hashes[range->nhashes - 1]),
			scan->xs_snapshot);
	else if (s->cursor.viewer.serializable)
		PredicateLockRelation(scan->indexRelation, scan->xs_snapshot);
	mvpbt_count_searches(scan, 1);
	mvpbt_cursor_start(&s->cursor, range, direction);
}

/* Moves to the first or the next range, or share of one.  False at the end. */
static bool
enter_next(IndexScanDesc scan, ScanData *s, int direction, bool first)
{
	MvpbtShare *share = s->share;
	MvpbtRange *range = &s->keys.range;

	CHECK_FOR_INTERRUPTS();
	if (scan->parallel_scan == NULL)
	{
		if (first)
			mvpbt_keys_first_range(&s->keys, direction);
		else if (!mvpbt_keys_next_range(&s->keys, direction))
			return false;
		enter_range(scan, s, direction);
		return true;
	}

	if (share == NULL)
		share = s->share =
			MemoryContextAlloc(s->keys.parent, sizeof(MvpbtShare));
	if (!mvpbt_take_share(scan, &s->keys, direction, s->is_sweep, share))
		return false;
	if (share->to.keylen > 0)
		mvpbt_probe_at(s->keys.desc, share->to.key, share->to.keylen,
					   share->to.tid, -direction,
					   direction > 0 ? &range->upper : &range->lower);
	enter_range(scan, s, direction);
	if (share->from.keylen > 0)
		mvpbt_cursor_place(&s->cursor, &share->from, false);
	return true;
}

/* The (key, TID) last returned, which the cursor may not have saved yet. */
static void
save_position(const MvpbtCursor *cursor, MvpbtPosition *position)
{
	if (cursor->last != NULL)
		mvpbt_position_set(position, cursor->last);
	else
		*position = cursor->position;
}

static void
resume_from_last(ScanData *s, int direction, bool inclusive)
{
	MvpbtPosition position;

	save_position(&s->cursor, &position);
	mvpbt_cursor_start(&s->cursor, &s->keys.range, direction);
	mvpbt_cursor_place(&s->cursor, &position, inclusive);
}

/* Starts the scan, or turns it round.  Returns false if it can find nothing. */
static pg_noinline bool
set_out(IndexScanDesc scan, ScanData *s, int direction)
{
	if (s->stage == ON_ENTRY)
	{
		resume_from_last(s, direction, false);
		return true;
	}
	if (s->stage == UNSTARTED)
	{
		if (!s->has_cursor)
			make_cursor(scan, s);
		mvpbt_pending_flush(scan->indexRelation);
		/* An upsert looks for rows that others are still inserting. */
		if (scan->xs_snapshot->snapshot_type == SNAPSHOT_DIRTY)
			mvpbt_gap_revoke(scan->indexRelation, NULL);
		mvpbt_keys_load(&s->keys, scan->keyData, scan->numberOfKeys);
		pgstat_count_index_scan(scan->indexRelation);
	}
	else if (direction == s->cursor.direction || scan->parallel_scan != NULL)
		return false;
	s->stage = PAST_END;
	if (s->keys.impossible || !enter_next(scan, s, direction, true))
		return false;
	s->stage = ON_ENTRY;
	return true;
}

/* The next entry that matches and may be visible, or NULL. */
static inline const MvpbtEntry *
next_entry(IndexScanDesc scan, int direction)
{
	ScanData *s = scan->opaque;

	if (unlikely(s->stage != ON_ENTRY || direction != s->cursor.direction) &&
		!set_out(scan, s, direction))
		return NULL;
	for (;;)
	{
		const MvpbtEntry *entry = mvpbt_cursor_next(&s->cursor);

		if (likely(entry != NULL))
		{
			const MvpbtCondition *missed =
				s->keys.filtered ? mvpbt_keys_miss(&s->keys, entry) : NULL;

			if (missed == NULL)
				return entry;
			if (--s->keys.misses_to_wait < 0)
				mvpbt_leap_from_miss(&s->keys, &s->cursor, missed);
		}
		else if (!enter_next(scan, s, direction, false))
		{
			s->stage = PAST_END;
			return NULL;
		}
	}
}

/*
 * The next entry whose row the scan's MVCC snapshot sees, or NULL.  direction
 * is 1 or -1.  Sets scan->xs_heaptid, and counts in fetches each visit to the
 * table, of which there is none while the index can be trusted.
 */
static inline const MvpbtEntry *
next_visible(IndexScanDesc scan, int direction, int64 *fetches)
{
	ScanData *s = scan->opaque;
	const MvpbtEntry *entry;

	while ((entry = next_entry(scan, direction)) != NULL)
	{
		mvpbt_tid_unpack(entry->tid, &scan->xs_heaptid);
		if (likely(s->cursor.trust == MVPBT_TRUST_INDEX) ||
			mvpbt_map_shows_row(&s->checks, scan, &s->cursor))
			break;
		++*fetches;
		if (mvpbt_table_shows_row(&s->checks, scan))
			break;
	}
	return entry;
}

/* Takes from the run's live rows those that the table does not show. */
static void
check_run(IndexScanDesc scan, ScanData *s, MvpbtRun *run, int64 *fetches)
{
	mvpbt_foreach_row(row, &run->live)
	{
		mvpbt_tid_unpack(mvpbt_run_tid(run, row), &scan->xs_heaptid);
		if (mvpbt_map_shows_row(&s->checks, scan, &s->cursor))
			continue;
		CHECK_FOR_INTERRUPTS();
		++*fetches;
		if (!mvpbt_table_shows_row(&s->checks, scan))
			mvpbt_mask_remove(&run->live, row);
	}
}

/*
 * mvpbt_scan_next_row for many rows at a time, in no order.  A scan uses
 * only one of the two, and always the same sweep.  The rows lie in the scan's
 * ranges, but see mvpbt_scan_has_filters.
 */
MvpbtRun *
mvpbt_scan_next_run(IndexScanDesc scan, MvpbtSweep *sweep, int64 *fetches)
{
	ScanData *s = scan->opaque;
	MvpbtRun *run;

	s->is_sweep = true;
	if (s->stage != ON_ENTRY && !set_out(scan, s, 1))
		return NULL;
	while ((run = mvpbt_sweep_next(sweep, &s->cursor)) == NULL)
		if (!enter_next(scan, s, 1, false))
		{
			mvpbt_cursor_free(&s->cursor);
			s->stage = PAST_END;
			return NULL;
		}
	if (s->cursor.trust != MVPBT_TRUST_INDEX)
		check_run(scan, s, run, fetches);
	return run;
}

/* Has a started scan keys that its ranges do not enforce? */
bool
mvpbt_scan_has_filters(IndexScanDesc scan)
{
	return ((ScanData *) scan->opaque)->keys.filtered;
}

/*
 * After a row was returned: passes over the others that share so many leading
 * columns with it.  With nulls_apart, if the row has a NULL in the next column,
 * only over those that have one too.  Some of them may still be returned.
 */
void
mvpbt_scan_skip_group(IndexScanDesc scan, int columns, bool nulls_apart)
{
	ScanData *s = scan->opaque;

	if (s->stage == ON_ENTRY && s->cursor.last != NULL)
		mvpbt_leap_past_group(&s->keys, &s->cursor, columns, nulls_apart);
}

static pg_noinline void
enter_fresh_context(ScanData *s)
{
	if (s->inflated == NULL)
		s->inflated = AllocSetContextCreate(s->keys.parent, "mvpbt row",
											ALLOCSET_DEFAULT_SIZES);
	MemoryContextReset(s->inflated);
	MemoryContextSwitchTo(s->inflated);
}

static inline void
decode_entry(const MvpbtKeyDesc *desc, const MvpbtEntry *entry, Datum *values,
			 bool *isnull, char *scratch)
{
	mvpbt_decode_columns(desc, 0, desc->nkeys, entry->key, entry->keylen,
						 values, isnull, &scratch);
	if (desc->natts > desc->nkeys)
		mvpbt_decode_columns(desc, desc->nkeys, desc->natts, entry->payload,
							 entry->paylen, values + desc->nkeys,
							 isnull + desc->nkeys, &scratch);
}

/* Decodes the cursor's last entry.  The datums last until the next call. */
static inline void
deform(ScanData *s, const MvpbtEntry *entry, Datum *values, bool *isnull)
{
	const MvpbtKeyDesc *desc = s->keys.desc;
	const MvpbtBatch *batch = &s->cursor.queue[0]->batch;
	MemoryContext caller = CurrentMemoryContext;

	if (unlikely(desc->inflates))
		enter_fresh_context(s);
	if (unlikely(s->scratch == NULL))
		s->scratch = MemoryContextAlloc(s->keys.parent, sizeof(MvpbtScratch));
	if (batch->unpacking.is_done)
		mvpbt_unpacked_datums(desc, batch, entry, values, isnull, s->scratch);
	else
		decode_entry(desc, entry, values, isnull, s->scratch->space);
	MemoryContextSwitchTo(caller);
}

/* Is the scan under way, with nothing to test in what its cursor returns? */
static inline bool
takes_every_entry(const ScanData *s, int direction)
{
	return s->stage == ON_ENTRY && direction == s->cursor.direction &&
		   !s->keys.filtered && s->cursor.trust == MVPBT_TRUST_INDEX;
}

static pg_noinline void
leave_out_unused(ScanData *s, const List *columns)
{
	ListCell *cell;

	foreach(cell, columns)
		if (lfirst_node(TargetEntry, cell)->resorigcol == MVPBT_UNUSED_COLUMN)
			s->wanted &= ~((MvpbtColumns) 1 << foreach_current_index(cell));
}

/*
 * Puts into the slot's arrays the next row that the scan's MVCC snapshot sees,
 * or returns false.  direction is 1 or -1.  columns is the plan's list of the
 * index's columns; those marked as unused may come back as NULL.  Counts in
 * fetches each visit to the table.  The datums last until the next call.
 */
bool
mvpbt_scan_next_row(IndexScanDesc scan, int direction, const List *columns,
					TupleTableSlot *slot, int64 *fetches)
{
	ScanData *s = scan->opaque;
	const MvpbtEntry *entry;

	if (unlikely(!s->has_cursor))
		leave_out_unused(s, columns);
	if (takes_every_entry(s, direction) &&
		(entry = mvpbt_cursor_next_in_batch(&s->cursor)) != NULL)
		mvpbt_tid_unpack(entry->tid, &scan->xs_heaptid);
	else if ((entry = next_visible(scan, direction, fetches)) == NULL)
		return false;
	deform(s, entry, slot->tts_values, slot->tts_isnull);
	return true;
}

/*
 * No snapshot protects a candidate's TID from reuse.  A pin does, if the row is
 * still there and no VACUUM has reclaimed TIDs since the index was read.
 */
static bool
secure_candidate(IndexScanDesc scan, ScanData *s)
{
	bool present =
		s->cursor.reclaims == pg_atomic_read_u64(&mvpbt_shared->reclaims) &&
		mvpbt_pin_candidate(&s->checks, scan);

	if (s->cursor.reclaims == pg_atomic_read_u64(&mvpbt_shared->reclaims))
		return present;
	resume_from_last(s, s->cursor.direction, true);
	return false;
}

/* The server's index-only scan takes the visibility map at its word. */
static const MvpbtEntry *
next_for_server(IndexScanDesc scan, ScanData *s, int direction)
{
	const MvpbtEntry *entry;
	int64 fetches = 0;

	if (scan->xs_want_itup && scan->xs_snapshot->snapshot_type == SNAPSHOT_MVCC)
		return next_visible(scan, direction, &fetches);
	while ((entry = next_entry(scan, direction)) != NULL)
	{
		mvpbt_tid_unpack(entry->tid, &scan->xs_heaptid);
		if (likely(s->cursor.trust != MVPBT_TRUST_TABLE))
			break;
		if (s->cursor.viewer.mode == MVPBT_SEE_CANDIDATES
				? secure_candidate(scan, s)
				: mvpbt_table_has_page(&s->checks, scan))
			break;
	}
	return entry;
}

bool
mvpbt_get_tuple(IndexScanDesc scan, ScanDirection direction)
{
	ScanData *s = scan->opaque;
	bool is_first = s->stage != ON_ENTRY;
	int step = ScanDirectionIsBackward(direction) ? -1 : 1;
	const MvpbtEntry *entry;

	if (unlikely(mvpbt_asks_for_endpoint(scan)))
		return mvpbt_return_endpoint(scan, next_entry(scan, step));
	entry = next_for_server(scan, s, step);
	if (entry == NULL)
		return false;
	if (!is_first)
		mvpbt_prefetch_rows(&s->prefetch, scan->heapRelation, &s->keys,
							&s->cursor);
	scan->xs_recheck = false;
	if (scan->xs_want_itup)
	{
		MemoryContext caller = MemoryContextSwitchTo(s->keys.parent);
		Datum values[INDEX_MAX_KEYS];
		bool isnull[INDEX_MAX_KEYS];

		if (scan->xs_hitup != NULL)
			pfree(scan->xs_hitup);
		deform(s, entry, values, isnull);
		scan->xs_hitup = heap_form_tuple(scan->xs_hitupdesc, values, isnull);
		MemoryContextSwitchTo(caller);
	}
	return true;
}

/* Without a recheck, some releases count TIDs of all-visible pages unread. */
int64
mvpbt_get_bitmap(IndexScanDesc scan, TIDBitmap *bitmap)
{
	const ScanData *s = scan->opaque;
	ItemPointerData tids[BITMAP_BATCH];
	const MvpbtEntry *entry;
	bool recheck = false;
	int64 count = 0;

	while ((entry = next_entry(scan, 1)) != NULL)
	{
		recheck |= s->cursor.trust != MVPBT_TRUST_INDEX;
		mvpbt_tid_unpack(entry->tid, &tids[count++ % BITMAP_BATCH]);
		if (count % BITMAP_BATCH == 0)
			tbm_add_tuples(bitmap, tids, BITMAP_BATCH, recheck);
	}
	tbm_add_tuples(bitmap, tids, (int) (count % BITMAP_BATCH), recheck);
	return count;
}

void
mvpbt_mark_position(IndexScanDesc scan)
{
	ScanData *s = scan->opaque;

	if (s->mark == NULL)
		s->mark = MemoryContextAlloc(s->keys.parent, sizeof(Mark));
	s->mark->stage = s->stage;
	if (s->stage != ON_ENTRY)
		return;
	s->mark->direction = s->cursor.direction;
	for (int i = 0; i < s->keys.nequal; i++)
		s->mark->elements[i] = s->keys.equal[i]->current;
	save_position(&s->cursor, &s->mark->position);
}

void
mvpbt_restore_position(IndexScanDesc scan)
{
	ScanData *s = scan->opaque;

	s->stage = s->mark ? s->mark->stage : UNSTARTED;
	if (s->stage != ON_ENTRY)
		return;
	for (int i = 0; i < s->keys.nequal; i++)
		s->keys.equal[i]->current = s->mark->elements[i];
	mvpbt_keys_make_range(&s->keys);
	mvpbt_cursor_start(&s->cursor, &s->keys.range, s->mark->direction);
	mvpbt_cursor_place(&s->cursor, &s->mark->position, false);
}

void
mvpbt_end_scan(IndexScanDesc scan)
{
	ScanData *s = scan->opaque;

	if (s->has_cursor)
		mvpbt_cursor_free(&s->cursor);
	mvpbt_end_table_checks(&s->checks);
	if (s->scratch != NULL)
		pfree(s->scratch);
	if (s->inflated != NULL)
		MemoryContextDelete(s->inflated);
	if (s->mark != NULL)
		pfree(s->mark);
	if (s->share != NULL)
		pfree(s->share);
	mvpbt_keys_free(&s->keys);
	pfree(s);
}
