/*
 * matter.c
 *		Telling an index that a row version has begun.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "mvpbt/write.h"

/* COPY adds so many rows to a table before it turns to the indexes. */
#define MOST_NEW_ROWS 1000

/* The rows that this backend has put in a table last. */
static struct
{
	Oid table;
	MvpbtHalf half;
	int count;
	int current; /* the one that an index has asked about last */
	uint64 tids[MOST_NEW_ROWS];
} new_rows;

/*
 * Remembers the rows that mvpbt_heap has just added, so that mvpbt_insert need
 * not read their timestamps from the table's pages.  A count of 0, as for
 * frozen rows, only forgets the previous ones.
 */
void
mvpbt_note_new_rows(Relation table, TupleTableSlot **slots, int count,
					CommandId cid, MvpbtKind kind)
{
	new_rows.table = RelationGetRelid(table);
	new_rows.half = (MvpbtHalf){.xid = GetCurrentFullTransactionIdIfAny().value,
								.cid = cid,
								.kind = kind};
	new_rows.count = Min(count, MOST_NEW_ROWS);
	new_rows.current = 0;
	for (int i = 0; i < new_rows.count; i++)
		new_rows.tids[i] = mvpbt_tid_pack(&slots[i]->tts_tid);
}

/*
 * Is the row among those noted last?  Only under the same xid: after a
 * rollback, another row may have taken the TID.
 */
static bool
is_new_row(Relation table, uint64 tid)
{
	if (new_rows.table != RelationGetRelid(table) ||
		new_rows.half.xid != GetCurrentFullTransactionIdIfAny().value)
		return false;
	/* Indexes get the rows in order, but a partial one skips some. */
	while (new_rows.current < new_rows.count &&
		   new_rows.tids[new_rows.current] != tid)
		new_rows.current++;
	return new_rows.current < new_rows.count;
}

static void
stamp_from_page(Relation table, ItemPointer tid, MvpbtRecord *record)
{
	Buffer buffer = mvpbt_pin_table_page(table, ItemPointerGetBlockNumber(tid),
										 MVPBT_RETURN_VISIT);
	Page page = BufferGetPage(buffer);
	HeapTupleHeader tuple;

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	tuple = (HeapTupleHeader) PageGetItem(
		page, PageGetItemId(page, ItemPointerGetOffsetNumber(tid)));
	record->xid = mvpbt_widen(HeapTupleHeaderGetXmin(tuple));
	if (record->xid != MVPBT_FROZEN)
		record->cid = HeapTupleHeaderGetCmin(tuple);
	if (tuple->t_infomask & HEAP_UPDATED)
		record->kind = MVPBT_REPLACEMENT;
	UnlockReleaseBuffer(buffer);
}

/*
 * Gives the record the row's own timestamp, since the current command id may
 * have moved on.
 */
static void
stamp(Relation table, ItemPointer tid, MvpbtRecord *record)
{
	if (!is_new_row(table, record->tid))
	{
		stamp_from_page(table, tid, record);
		return;
	}
	record->xid = new_rows.half.xid;
	record->cid = new_rows.half.cid;
	record->kind = new_rows.half.kind;
}

/* Returns whether no other row can have the key. */
static bool
add_unique(const MvpbtIndex *handle, Relation table, Relation index,
		   const MvpbtRecord *record, IndexUniqueCheck check, IndexInfo *info)
{
	if (mvpbt_insert_ascending(handle, index, record, info))
		return true;
	if (!mvpbt_insert_unique(table, index, record, check == UNIQUE_CHECK_YES))
		return false;
	mvpbt_note_unique_key(table, index, record, info);
	return true;
}

/*
 * The aminsert callback: adds the row's matter, which may stay pending.  With
 * UNIQUE_CHECK_YES it waits for rivals and raises on a duplicate.  With
 * UNIQUE_CHECK_PARTIAL it returns false if there may be one.
 */
bool
mvpbt_insert(Relation index, Datum *values, bool *isnull, ItemPointer tid,
			 Relation table, IndexUniqueCheck check, bool unchanged,
			 IndexInfo *info)
{
	MvpbtIndex *handle = mvpbt_index(index);
	uint8 bytes[MVPBT_MAX_KEY_SIZE];
	MvpbtRecord record = {
		.kind = MVPBT_REGULAR, .tid = mvpbt_tid_pack(tid), .key = bytes};
	bool unique = true;

	/* Nothing reads a stale index, so only a constraint must stop the row. */
	if (unlikely(mvpbt_is_stale(index)))
	{
		if (check != UNIQUE_CHECK_NO)
			mvpbt_report_stale(index, ERROR);
		return true;
	}
	mvpbt_encode_row(handle->desc, values, isnull, bytes, &record.keylen,
					 &record.paylen);
	record.payload = bytes + record.keylen;
	if (check == UNIQUE_CHECK_EXISTING)
	{
		mvpbt_recheck_unique(table, index, &record);
		return true;
	}
	if (handle->version_aware)
	{
		stamp(table, tid, &record);
		if (record.kind == MVPBT_REPLACEMENT)
			mvpbt_pending_pair(index, &record);
	}

	if (check != UNIQUE_CHECK_NO &&
		mvpbt_key_is_exclusive(index, record.key, record.keylen))
		unique = add_unique(handle, table, index, &record, check, info);
	else if (handle->user_code.in_order)
		mvpbt_insert_comparable(table, index, &record);
	else
	{
		mvpbt_pending_add(table, index, &record);
		/*
		 * An exclusion check by another transaction must find the entry before
		 * we commit.  In a plain PBT, VACUUM must find it even if we abort.
		 */
		if (index->rd_index->indisexclusion || !handle->version_aware)
			mvpbt_pending_flush(index);
	}
	mvpbt_check_conflicts(index, &record);
	mvpbt_apply_backpressure(index);
	return unique;
}
