/*
 * reads.c
 *		What mvpbt_heap adds to heap's ways of finding a row.
 */
#include "postgres.h"

#include "mvpbt/table_am.h"

#define heap GetHeapamTableAmRoutine()

/*
 * WHERE CURRENT OF starts from the TID that an index-only scan gave, which is
 * the root of a HOT chain.  Heap stops short at a root that has been pruned.
 */
static void
latest_tid(TableScanDesc scan, ItemPointer tid)
{
	Buffer buffer = ReadBuffer(scan->rs_rd, ItemPointerGetBlockNumber(tid));
	Page page = BufferGetPage(buffer);
	OffsetNumber offset = ItemPointerGetOffsetNumber(tid);

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	if (offset >= FirstOffsetNumber && offset <= PageGetMaxOffsetNumber(page) &&
		ItemIdIsRedirected(PageGetItemId(page, offset)))
		ItemPointerSetOffsetNumber(
			tid, ItemIdGetRedirect(PageGetItemId(page, offset)));
	LockBuffer(buffer, BUFFER_LOCK_UNLOCK);

	/* The pin keeps the page from being pruned again. */
	heap->tuple_get_latest_tid(scan, tid);
	ReleaseBuffer(buffer);
}

/*
 * Code that bypasses mvpbt_heap to change a row has first found it through one
 * of the next three callbacks.  So they make heap count the table's changes,
 * for write/bypass.c.
 */

static TableScanDesc
begin_scan(Relation table, Snapshot snapshot, int nkeys, ScanKey keys,
		   ParallelTableScanDesc parallel, uint32 flags)
{
	mvpbt_watch_table(table);
	return heap->scan_begin(table, snapshot, nkeys, keys, parallel, flags);
}

static IndexFetchTableData *
begin_fetch(Relation table)
{
	mvpbt_watch_table(table);
	return heap->index_fetch_begin(table);
}

static TM_Result
lock_row(Relation table, ItemPointer tid, Snapshot snapshot,
		 TupleTableSlot *slot, CommandId cid, LockTupleMode mode,
		 LockWaitPolicy policy, uint8 flags, TM_FailureData *failure)
{
	mvpbt_watch_table(table);
	return heap->tuple_lock(table, tid, snapshot, slot, cid, mode, policy,
							flags, failure);
}

#ifdef MVPBT_HAS_OLD_SNAPSHOT_THRESHOLD

/*
 * With old_snapshot_threshold, heap prunes rows that an old snapshot sees.  It
 * leaves it to the index to notice, which it can only once VACUUM has come.  So
 * the table's page is tested too.
 */
static void
test_page(Relation table, Snapshot snapshot, Buffer buffer)
{
	if (!BufferIsValid(buffer))
		return;
	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	TestForOldSnapshot(snapshot, table, BufferGetPage(buffer));
	LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
}

static bool
fetch_row(IndexFetchTableData *fetch, ItemPointer tid, Snapshot snapshot,
		  TupleTableSlot *slot, bool *again, bool *all_dead)
{
	bool found =
		mvpbt_fetch_for_index(fetch, tid, snapshot, slot, again, all_dead);

	test_page(fetch->rel, snapshot, ((IndexFetchHeapData *) fetch)->xs_cbuf);
	return found;
}

static bool
fetch_block(TableScanDesc scan, struct TBMIterateResult *block)
{
	bool found = heap->scan_bitmap_next_block(scan, block);

	test_page(scan->rs_rd, scan->rs_snapshot, ((HeapScanDesc) scan)->rs_cbuf);
	return found;
}

#endif

/* Puts this file's callbacks into a copy of heap's routine. */
void
mvpbt_wrap_reads(TableAmRoutine *routine)
{
	routine->tuple_get_latest_tid = latest_tid;
	routine->scan_begin = begin_scan;
	routine->index_fetch_begin = begin_fetch;
	routine->index_fetch_tuple = mvpbt_fetch_for_index;
	routine->tuple_lock = lock_row;
#ifdef MVPBT_HAS_OLD_SNAPSHOT_THRESHOLD
	if (OldSnapshotThresholdActive())
	{
		routine->index_fetch_tuple = fetch_row;
		routine->scan_bitmap_next_block = fetch_block;
	}
#endif
}
