/*
 * insert.c
 *		Writing matter and anti-matter.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "mvpbt/index_am.h"
#include "storage/predicate.h"

/* A predicate lock on a key prefix is a page lock, on the block of its hash. */
BlockNumber
mvpbt_predicate_block(uint64 hash)
{
	return (BlockNumber) (hash >> 33);
}

/*
 * A reader locks and then reads, and a writer writes and then looks for locks,
 * so one of them always notices the other.
 */
void
mvpbt_after_write(Relation index, const MvpbtRecord *record)
{
	if (IsolationIsSerializable())
	{
		const MvpbtKeyDesc *desc = mvpbt_index(index)->desc;
		uint64 hashes[INDEX_MAX_KEYS];

		mvpbt_pending_flush(index);
		mvpbt_hash_key(desc, record->key, record->keylen, hashes);
		for (int i = 0; i < Max(desc->nhashed, 1); i++)
			CheckForSerializableConflictIn(
				index, NULL,
				desc->nhashed > 0 ? mvpbt_predicate_block(hashes[i])
								  : InvalidBlockNumber);
	}
	mvpbt_keep_up(index);
}

void
mvpbt_write(Relation table, Relation index, const MvpbtRecord *record)
{
	mvpbt_pending_add(table, index, record);
	mvpbt_after_write(index, record);
}

/* The current command id may have moved on, so ask the row itself. */
static void
stamp(Relation table, ItemPointer tid, MvpbtRecord *record)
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

	if (check == UNIQUE_CHECK_EXISTING)
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("mvpbt does not support deferrable unique constraints"),
				 errhint("Use a B-tree for the constraint.")));
	mvpbt_encode_row(handle->desc, values, isnull, true, bytes, &record.keylen,
					 &record.paylen);
	record.payload = bytes + record.keylen;
	if (handle->version_aware)
	{
		stamp(table, tid, &record);
		mvpbt_pending_pair(index, &record);
	}

	if (check != UNIQUE_CHECK_NO &&
		mvpbt_key_is_exclusive(index, record.key, record.keylen))
		unique = mvpbt_insert_unique(table, index, &record,
									 check == UNIQUE_CHECK_YES);
	else
	{
		mvpbt_pending_add(table, index, &record);
		/* Others must find it before we commit, or VACUUM if we never do. */
		if (index->rd_index->indisexclusion || !handle->version_aware)
			mvpbt_pending_flush(index);
	}
	mvpbt_after_write(index, &record);
	return unique;
}
