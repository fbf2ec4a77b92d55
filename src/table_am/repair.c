/*
 * repair.c
 *		Making an index that has missed ends answer by itself again.
 *
 * VACUUM has ended the entries of the rows that it removed.  But it may skip a
 * page, or the indexes altogether, so each entry that is still alive is checked
 * against the table.  Just after VACUUM, the visibility map answers for most.
 */
#include "postgres.h"

#include "access/visibilitymap.h"
#include "mvpbt/settings.h"
#include "mvpbt/table_am.h"

typedef struct Repair
{
	Relation table;
	Relation index;
	TransactionId horizon;
	uint64 conflict; /* to be logged before the first entry is ended, or 0 */
	Buffer map;
} Repair;

/* A HOT chain is dead if its last member that was not rolled back is. */
static bool
chain_is_dead(const Repair *repair, ItemPointerData tid)
{
	Buffer buffer = ReadBuffer(repair->table, ItemPointerGetBlockNumber(&tid));
	HeapTupleData member;
	bool dead = true;

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	for (bool first = true; heap_hot_search_buffer(
			 &tid, repair->table, buffer, SnapshotAny, &member, NULL, first);
		 first = false)
	{
		HTSV_Result state =
			HeapTupleSatisfiesVacuum(&member, repair->horizon, buffer);

		if (HeapTupleHeaderXminInvalid(member.t_data))
			break;
		dead = state == HEAPTUPLE_DEAD;
	}
	UnlockReleaseBuffer(buffer);
	return dead;
}

static bool
is_dead(ItemPointer tid, void *arg)
{
	Repair *repair = arg;

	if (VM_ALL_VISIBLE(repair->table, ItemPointerGetBlockNumber(tid),
					   &repair->map) ||
		!chain_is_dead(repair, *tid))
		return false;
	if (repair->conflict != 0)
		mvpbt_log_conflict(repair->index, repair->conflict);
	repair->conflict = 0;
	return true;
}

/*
 * Clears MVPBT_META_RECHECK if every snapshot sees the ends that were missed.
 * The caller holds VACUUM's lock on the table, so no TID is reused meanwhile.
 */
void
mvpbt_repair_missed_ends(Relation table, Relation index)
{
	Repair repair = {table, index};
	IndexBulkDeleteResult stats = {0};
	PGAlignedBlock page;
	const MvpbtMeta *meta = mvpbt_meta(page.data);
	uint64 horizon;

	mvpbt_meta_copy(index, &page);
	if (!(meta->flags & MVPBT_META_RECHECK) ||
		meta->missed_xid >= (horizon = mvpbt_horizon(table)))
		return;
	repair.horizon = (TransactionId) horizon;
	repair.conflict = meta->missed_xid;
	mvpbt_end_dead_entries(table, index, MVPBT_SEE_CANDIDATES, NULL, &stats,
						   is_dead, &repair);
	if (BufferIsValid(repair.map))
		ReleaseBuffer(repair.map);
	MVPBT_STOP_POINT("repair_checked");
	mvpbt_set_recheck(mvpbt_index(index), index, false, meta->missed_xid);
}
