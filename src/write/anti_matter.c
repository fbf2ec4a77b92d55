/*
 * anti_matter.c
 *		Telling the version-aware indexes that a row version has ended.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "mvpbt/write.h"

/* Fetches the row, and returns the TID that indexes know: its HOT root. */
static uint64
fetch_row(Relation table, ItemPointer tid, CommandId cid, TupleTableSlot *slot)
{
	BufferHeapTupleTableSlot *held = (BufferHeapTupleTableSlot *) slot;
	ItemPointerData root = *tid;

	if (!table_tuple_fetch_row_version(table, tid, SnapshotAny, slot))
		elog(ERROR, "could not fetch the row that was just changed");
	if (HeapTupleIsHeapOnly(held->base.tuple))
	{
		OffsetNumber roots[MaxHeapTuplesPerPage];

		mvpbt_note_chain_change(held->base.tuple->t_data, cid);
		LockBuffer(held->buffer, BUFFER_LOCK_SHARE);
		heap_get_root_tuples(BufferGetPage(held->buffer), roots);
		LockBuffer(held->buffer, BUFFER_LOCK_UNLOCK);
		root.ip_posid = roots[ItemPointerGetOffsetNumber(tid) - 1];
		if (!ItemPointerIsValid(&root))
			ereport(ERROR, (errcode(ERRCODE_DATA_CORRUPTED),
							errmsg("a HOT chain of table \"%s\" has no root",
								   RelationGetRelationName(table))));
	}
	return mvpbt_tid_pack(&root);
}

static void
add_end(Relation table, Relation index, const MvpbtRecord *record,
		ItemPointer successor)
{
	/* Conflicts can be checked only once the record is in the index. */
	if (successor != NULL && !IsolationIsSerializable())
		mvpbt_pending_hold(table, index, record, mvpbt_tid_pack(successor));
	else
	{
		mvpbt_pending_add(table, index, record);
		mvpbt_check_conflicts(index, record);
	}
	mvpbt_apply_backpressure(index);
}

/* record has all but the key. */
static void
end_in_index(Relation table, Relation index, TupleTableSlot *row,
			 MvpbtRecord record, ItemPointer successor)
{
	MvpbtPosition key;

	switch (mvpbt_find_old_key(table, index, row, record.tid, &key))
	{
		case MVPBT_KEY_FOUND:
			record.key = key.key;
			record.keylen = key.keylen;
			add_end(table, index, &record, successor);
			break;
		case MVPBT_KEY_ABSENT:
			break;
		case MVPBT_KEY_UNKNOWN:
			mvpbt_miss_end(
				table, index, GetCurrentFullTransactionId().value,
				"Its expressions or predicate failed on an updated or deleted row, or gave another result than before.");
			break;
	}
}

/*
 * Tells each version-aware index of the table that the version at tid has
 * ended.  successor is the new version of an update, and NULL for a delete.
 */
void
mvpbt_end_version(Relation table, ItemPointer tid, uint64 xid, CommandId cid,
				  ItemPointer successor)
{
	List *indexes = mvpbt_indexes_of(table);
	TupleTableSlot *row = NULL;
	MvpbtRecord record = {.kind = successor ? MVPBT_ANTI : MVPBT_TOMBSTONE,
						  .xid = xid,
						  .cid = cid};
	ListCell *cell;

	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), RowExclusiveLock);

		if (index->rd_index->indisready && mvpbt_index(index)->version_aware)
		{
			if (row == NULL)
			{
				row = table_slot_create(table, NULL);
				record.tid = fetch_row(table, tid, cid, row);
			}
			end_in_index(table, index, row, record, successor);
		}
		index_close(index, NoLock);
	}
	if (row != NULL)
		ExecDropSingleTupleTableSlot(row);
	list_free(indexes);
}
