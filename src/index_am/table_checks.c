/*
 * table_checks.c
 *		What a scan must still ask of the table, or tell it.
 *
 * The row in question is the one at scan->xs_heaptid.
 */
#include "postgres.h"

#include "access/relscan.h"
#include "access/visibilitymap.h"
#include "mvpbt/index_am.h"
#include "storage/predicate.h"
#include "utils/memutils.h"

/*
 * Does what an index-only scan needs because it fetches no rows.  Whoever ends
 * one of them meets the scan's predicate lock on the index, but TRUNCATE and
 * DROP look only for locks on the table.  So a page that cannot exist is locked
 * there, which gets in no writer's way.  Ends that this transaction made past
 * mvpbt_heap are marked too.
 */
void
mvpbt_begin_index_only(IndexScanDesc scan)
{
	if (IsolationIsSerializable())
		PredicateLockPage(scan->heapRelation, MaxBlockNumber,
						  scan->xs_snapshot);
	if (mvpbt_index(scan->indexRelation)->version_aware)
		mvpbt_catch_bypass(scan->heapRelation);
}

/*
 * Does the row's page still exist, or has VACUUM truncated it away?  The scan's
 * lock on the table prevents a truncation from now on.
 */
bool
mvpbt_table_has_page(MvpbtTableChecks *checks, IndexScanDesc scan)
{
	BlockNumber block = ItemPointerGetBlockNumber(&scan->xs_heaptid);

	if (block >= checks->pages)
		checks->pages = RelationGetNumberOfBlocks(scan->heapRelation);
	return block < checks->pages;
}

/* Pins the row's page against VACUUM, and returns whether the row is there. */
bool
mvpbt_pin_candidate(MvpbtTableChecks *checks, IndexScanDesc scan)
{
	OffsetNumber offset = ItemPointerGetOffsetNumber(&scan->xs_heaptid);
	bool present;
	Page page;

	checks->pin =
		ReleaseAndReadBuffer(checks->pin, scan->heapRelation,
							 ItemPointerGetBlockNumber(&scan->xs_heaptid));
	page = BufferGetPage(checks->pin);
	LockBuffer(checks->pin, BUFFER_LOCK_SHARE);
	present = offset <= PageGetMaxOffsetNumber(page) &&
			  ItemIdIsUsed(PageGetItemId(page, offset)) &&
			  !ItemIdIsDead(PageGetItemId(page, offset));
	LockBuffer(checks->pin, BUFFER_LOCK_UNLOCK);
	return present;
}

/*
 * Does the visibility map prove the row visible?  B-tree keeps VACUUM back with
 * a pin.  A cursor has none, so VACUUM may have freed the TID and marked its
 * page since the entry was read; but then it has first raised
 * mvpbt_shared->reclaims.
 */
bool
mvpbt_map_shows_row(MvpbtTableChecks *checks, IndexScanDesc scan,
					const MvpbtCursor *cursor)
{
	if (cursor->trust != MVPBT_TRUST_VACUUM || cursor->viewer.serializable ||
		!VM_ALL_VISIBLE(scan->heapRelation,
						ItemPointerGetBlockNumber(&scan->xs_heaptid),
						&checks->map))
		return false;
	pg_read_barrier();
	return cursor->reclaims == pg_atomic_read_u64(&mvpbt_shared->reclaims);
}

/* Does the scan's MVCC snapshot see the row? */
bool
mvpbt_table_shows_row(MvpbtTableChecks *checks, IndexScanDesc scan)
{
	ItemPointerData tid = scan->xs_heaptid;
	bool again = false;
	bool visible;

	if (!mvpbt_table_has_page(checks, scan))
		return false;
	if (checks->row == NULL)
	{
		MemoryContext caller =
			MemoryContextSwitchTo(GetMemoryChunkContext(scan));

		checks->row = table_slot_create(scan->heapRelation, NULL);
		MemoryContextSwitchTo(caller);
	}
	visible = table_index_fetch_tuple(
		scan->xs_heapfetch, &tid, scan->xs_snapshot, checks->row, &again, NULL);
	ExecClearTuple(checks->row);
	return visible;
}

void
mvpbt_end_table_checks(MvpbtTableChecks *checks)
{
	if (BufferIsValid(checks->pin))
		ReleaseBuffer(checks->pin);
	if (BufferIsValid(checks->map))
		ReleaseBuffer(checks->map);
	if (checks->row != NULL)
		ExecDropSingleTupleTableSlot(checks->row);
}
