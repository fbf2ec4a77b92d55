/*
 * matter.c
 *		Telling an index that a row version has begun.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "mvpbt/write.h"

/* The row that this backend has put in a table last. */
static struct
{
	Oid table; /* InvalidOid: none */
	ItemPointerData tid;
	MvpbtHalf half;
} newest_row;

/*
 * The table tells of each row that it adds, which spares its indexes a look at
 * the row's page.  If it cannot tell, it passes no TID.
 */
void
mvpbt_note_new_row(Relation table, ItemPointer tid, CommandId cid,
				   MvpbtKind kind)
{
	newest_row.table = tid != NULL ? RelationGetRelid(table) : InvalidOid;
	if (tid == NULL)
		return;
	newest_row.tid = *tid;
	newest_row.half = (MvpbtHalf){
		.xid = GetCurrentFullTransactionId().value, .cid = cid, .kind = kind};
}

static void
stamp_from_page(Relation table, ItemPointer tid, MvpbtRecord *record)
{
	Buffer buffer = ReadBuffer(table, ItemPointerGetBlockNumber(tid));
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
 * The current command id may have moved on, so it is the row's that counts.  A
 * row that we noted under another xid may have lost its TID to another backend.
 */
static void
stamp(Relation table, ItemPointer tid, MvpbtRecord *record)
{
	if (newest_row.table != RelationGetRelid(table) ||
		!ItemPointerEquals(&newest_row.tid, tid) ||
		newest_row.half.xid != GetCurrentFullTransactionIdIfAny().value)
	{
		stamp_from_page(table, tid, record);
		return;
	}
	record->xid = newest_row.half.xid;
	record->cid = newest_row.half.cid;
	record->kind = newest_row.half.kind;
}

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
		mvpbt_pending_pair(index, &record);
	}

	if (check != UNIQUE_CHECK_NO &&
		mvpbt_key_is_exclusive(index, record.key, record.keylen))
		unique = mvpbt_insert_unique(table, index, &record,
									 check == UNIQUE_CHECK_YES);
	else if (handle->user_code.in_order)
		mvpbt_insert_comparable(table, index, &record);
	else
	{
		mvpbt_pending_add(table, index, &record);
		/* Others must find it before we commit, or VACUUM if we never do. */
		if (index->rd_index->indisexclusion || !handle->version_aware)
			mvpbt_pending_flush(index);
	}
	mvpbt_check_conflicts(index, &record);
	mvpbt_apply_backpressure(index);
	return unique;
}
