/*
 * anti_matter.c
 *		Telling the version-aware indexes that a row version has ended.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "mvpbt/write.h"
#include "utils/memutils.h"

/* The indexes that got the last end, and for how long that list holds. */
static struct
{
	Oid table;
	uint64 xid; /* of the subtransaction that has locked them */
	CommandId cid;
	uint64 invalidations;
	List *indexes; /* their handles */
} last;

/* Locks the table's version-aware indexes that writers feed. */
static List *
find_handles(Relation table)
{
	List *indexes = mvpbt_indexes_of(table);
	List *handles = NIL;
	ListCell *cell;

	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), RowExclusiveLock);

		if (index->rd_index->indisready && mvpbt_index(index)->version_aware)
			handles = lappend(handles, mvpbt_index(index));
		index_close(index, NoLock);
	}
	list_free(indexes);
	return handles;
}

/*
 * find_handles, once for a command.  The list is a copy, since a user's
 * expression may end other rows while the caller goes through it.
 */
static List *
indexes_to_tell(Relation table, CommandId cid)
{
	uint64 xid = GetCurrentFullTransactionId().value;
	uint64 invalidations = mvpbt_invalidations;
	MemoryContext caller;
	List *indexes;

	if (last.table == RelationGetRelid(table) && last.xid == xid &&
		last.cid == cid && last.invalidations == invalidations)
		return list_copy(last.indexes);

	indexes = find_handles(table);
	last.table = InvalidOid;
	caller = MemoryContextSwitchTo(TopMemoryContext);
	list_free(last.indexes);
	last.indexes = NIL; /* if the copy fails */
	last.indexes = list_copy(indexes);
	MemoryContextSwitchTo(caller);
	last.table = RelationGetRelid(table);
	last.xid = xid;
	last.cid = cid;
	last.invalidations = invalidations;
	return indexes;
}

/* The TID that indexes know a heap-only version by. */
static uint64
find_root(const MvpbtOldRow *row)
{
	OffsetNumber roots[MaxHeapTuplesPerPage];
	ItemPointerData root = row->tuple.t_self;

	LockBuffer(row->buffer, BUFFER_LOCK_SHARE);
	heap_get_root_tuples(BufferGetPage(row->buffer), roots);
	LockBuffer(row->buffer, BUFFER_LOCK_UNLOCK);
	root.ip_posid = roots[ItemPointerGetOffsetNumber(&root) - 1];
	if (!ItemPointerIsValid(&root))
		ereport(ERROR, (errcode(ERRCODE_DATA_CORRUPTED),
						errmsg("a HOT chain of table \"%s\" has no root",
							   RelationGetRelationName(row->table))));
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
end_in_index(Relation table, Relation index, MvpbtOldRow *row,
			 MvpbtRecord record, ItemPointer successor)
{
	MvpbtPosition key;

	switch (mvpbt_find_old_key(index, row, record.tid, &key))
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

/* Most rows of a large DELETE need no open index.  Returns false for others. */
static inline bool
join_pending(const MvpbtIndex *handle, const MvpbtOldRow *row,
			 MvpbtRecord record)
{
	MvpbtPosition key;

	if (IsolationIsSerializable() || !mvpbt_read_old_key(handle, row, &key))
		return false;
	record.key = key.key;
	record.keylen = key.keylen;
	return mvpbt_pending_try_add(handle, &record);
}

/*
 * Tells each version-aware index of the table that the version at tid has
 * ended.  successor is the new version of an update, and NULL for a delete.
 */
void
mvpbt_end_version(Relation table, ItemPointer tid, uint64 xid, CommandId cid,
				  ItemPointer successor)
{
	List *indexes = indexes_to_tell(table, cid);
	MvpbtRecord record = {.kind = successor ? MVPBT_ANTI : MVPBT_TOMBSTONE,
						  .xid = xid,
						  .cid = cid,
						  .tid = mvpbt_tid_pack(tid)};
	MvpbtOldRow row;
	ListCell *cell;

	if (indexes == NIL)
		return;
	mvpbt_pin_old_row(table, tid, &row);
	if (HeapTupleIsHeapOnly(&row.tuple))
	{
		mvpbt_note_chain_change(row.tuple.t_data, cid);
		record.tid = find_root(&row);
	}
	foreach(cell, indexes)
	{
		const MvpbtIndex *handle = lfirst(cell);
		Relation index;

		if (successor == NULL && join_pending(handle, &row, record))
			continue;
		index = index_open(handle->oid, NoLock);
		end_in_index(table, index, &row, record, successor);
		index_close(index, NoLock);
	}
	if (row.slot != NULL)
		ExecDropSingleTupleTableSlot(row.slot);
	ReleaseBuffer(row.buffer);
	list_free(indexes);
}
