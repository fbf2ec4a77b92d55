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
typedef struct IndexList
{
	Oid table;
	uint64 xid; /* of the subtransaction that has locked them */
	CommandId cid;
	uint64 invalidations;
	List *indexes; /* their handles */
} IndexList;

static IndexList last;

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

/* find_handles, once for a command.  The list lasts until the next call. */
static const List *
indexes_to_tell(Relation table, CommandId cid)
{
	uint64 xid = GetCurrentFullTransactionId().value;
	uint64 invalidations = mvpbt_invalidations;
	MemoryContext caller;
	List *found;
	List *kept;

	if (last.table == RelationGetRelid(table) && last.xid == xid &&
		last.cid == cid && last.invalidations == invalidations)
		return last.indexes;

	found = find_handles(table);
	caller = MemoryContextSwitchTo(TopMemoryContext);
	kept = list_copy(found);
	MemoryContextSwitchTo(caller);
	list_free(found);
	list_free(last.indexes);
	last = (IndexList){RelationGetRelid(table), xid, cid, invalidations, kept};
	return kept;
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
 * Tells the indexes from "first" on.  It copies the list, since a user's
 * expression may end other rows meanwhile.
 */
static void
end_in_indexes(const List *handles, int first, MvpbtOldRow *row,
			   MvpbtRecord record, ItemPointer successor)
{
	List *rest = list_copy_tail(handles, first);
	ListCell *cell;

	foreach(cell, rest)
	{
		const MvpbtIndex *handle = lfirst(cell);
		Relation index;

		if (successor == NULL && join_pending(handle, row, record))
			continue;
		index = index_open(handle->oid, NoLock);
		end_in_index(row->table, index, row, record, successor);
		index_close(index, NoLock);
	}
	if (row->slot != NULL)
		ExecDropSingleTupleTableSlot(row->slot);
	list_free(rest);
}

/*
 * Tells each version-aware index of the table that the version at tid has
 * ended.  successor is the new version of an update, and NULL for a delete.
 */
void
mvpbt_end_version(Relation table, ItemPointer tid, uint64 xid, CommandId cid,
				  ItemPointer successor)
{
	const List *indexes = indexes_to_tell(table, cid);
	MvpbtRecord record = {.kind = successor ? MVPBT_ANTI : MVPBT_TOMBSTONE,
						  .xid = xid,
						  .cid = cid,
						  .tid = mvpbt_tid_pack(tid)};
	MvpbtOldRow row;
	int told = 0;

	if (indexes == NIL)
		return;
	mvpbt_pin_old_row(table, tid, &row);
	if (HeapTupleIsHeapOnly(&row.tuple))
	{
		mvpbt_note_chain_change(row.tuple.t_data, cid);
		record.tid = find_root(&row);
	}
	while (successor == NULL && told < list_length(indexes) &&
		   join_pending(list_nth(indexes, told), &row, record))
		told++;
	if (told < list_length(indexes))
		end_in_indexes(indexes, told, &row, record, successor);
	ReleaseBuffer(row.buffer);
}
