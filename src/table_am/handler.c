/*
 * handler.c
 *		mvpbt_heap: heap's routine, with the callbacks that matter wrapped.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "catalog/pg_am.h"
#include "mvpbt/table_am.h"
#include "utils/memutils.h"

#define heap GetHeapamTableAmRoutine()

PG_FUNCTION_INFO_V1(mvpbt_heap_handler);

static void
insert_row(Relation table, TupleTableSlot *slot, CommandId cid, int options,
		   BulkInsertState bulk)
{
	Size size = options & TABLE_INSERT_SKIP_FSM ? 0 : mvpbt_row_size(slot);

	if (size > 0)
		mvpbt_place(table, size, bulk);
	heap->tuple_insert(table, slot, cid, options | TABLE_INSERT_SKIP_FSM, bulk);
	mvpbt_note_placed(table, &slot->tts_tid, size);
	mvpbt_note_new_rows(table, &slot, options & TABLE_INSERT_FROZEN ? 0 : 1,
						cid, MVPBT_REGULAR);
}

static void
insert_speculative(Relation table, TupleTableSlot *slot, CommandId cid,
				   int options, BulkInsertState bulk, uint32 token)
{
	Size size = mvpbt_row_size(slot);

	mvpbt_place(table, size, bulk);
	heap->tuple_insert_speculative(
		table, slot, cid, options | TABLE_INSERT_SKIP_FSM, bulk, token);
	mvpbt_note_placed(table, &slot->tts_tid, size);
	mvpbt_note_new_rows(table, &slot, 1, cid, MVPBT_REGULAR);
}

/* Inserts the rows a page at a time, so that heap never chooses a page. */
static void
fill_pages(Relation table, TupleTableSlot **slots, int count, CommandId cid,
		   int options, BulkInsertState bulk)
{
	while (count > 0)
	{
		int fitting = count;
		Size taken = 0;

		if (!(options & TABLE_INSERT_SKIP_FSM))
		{
			Size room;

			taken = mvpbt_row_size(slots[0]);
			room = mvpbt_place(table, taken, bulk);
			for (fitting = 1; fitting < count; fitting++)
			{
				Size size = mvpbt_row_size(slots[fitting]);

				if (taken + size > room)
					break;
				taken += size;
			}
		}
		heap->multi_insert(table, slots, fitting, cid,
						   options | TABLE_INSERT_SKIP_FSM, bulk);
		mvpbt_note_placed(table, &slots[0]->tts_tid, taken);
		slots += fitting;
		count -= fitting;
	}
}

static void
insert_rows(Relation table, TupleTableSlot **slots, int count, CommandId cid,
			int options, BulkInsertState bulk)
{
	fill_pages(table, slots, count, cid, options, bulk);
	mvpbt_note_new_rows(table, slots, options & TABLE_INSERT_FROZEN ? 0 : count,
						cid, MVPBT_REGULAR);
}

/*
 * Heap can reuse the TID of a failed speculative row at once, so the row's
 * anti-matter must reach the indexes first.
 */
static void
complete_speculative(Relation table, TupleTableSlot *slot, uint32 token,
					 bool succeeded)
{
	if (!succeeded)
	{
		mvpbt_end_version(table, &slot->tts_tid, MVPBT_FROZEN, 0, NULL);
		mvpbt_pending_flush_all();
	}
	heap->tuple_complete_speculative(table, slot, token, succeeded);
	if (!succeeded)
		mvpbt_count_end(table);
}

static TM_Result
delete_row(Relation table, ItemPointer tid, CommandId cid, Snapshot snapshot,
		   Snapshot crosscheck, bool wait, TM_FailureData *failure, bool moving)
{
	TM_Result result = heap->tuple_delete(table, tid, cid, snapshot, crosscheck,
										  wait, failure, moving);

	if (result != TM_Ok)
		return result;
	mvpbt_count_end(table);
	mvpbt_end_version(table, tid, GetCurrentFullTransactionId().value, cid,
					  NULL);
	return result;
}

static TM_Result
update_row(Relation table, ItemPointer tid, TupleTableSlot *slot, CommandId cid,
		   Snapshot snapshot, Snapshot crosscheck, bool wait,
		   TM_FailureData *failure, LockTupleMode *lockmode,
		   MvpbtUpdateIndexes *update_indexes)
{
	ItemPointerData old = *tid; /* tid may point into the slot */
	Size size = mvpbt_row_size(slot);
	TM_Result result;

	mvpbt_place_update(table, ItemPointerGetBlockNumber(tid), size);
	result = heap->tuple_update(table, tid, slot, cid, snapshot, crosscheck,
								wait, failure, lockmode, update_indexes);
	if (result != TM_Ok)
		return result;
	mvpbt_count_end(table);
	mvpbt_note_placed(table, &slot->tts_tid, size);
	mvpbt_note_new_rows(table, &slot, 1, cid, MVPBT_REPLACEMENT);
	mvpbt_note_update(table, &old, &slot->tts_tid,
					  mvpbt_update_was_hot(*update_indexes));
	if (!mvpbt_update_was_hot(*update_indexes))
		mvpbt_end_version(table, &old, GetCurrentFullTransactionId().value, cid,
						  &slot->tts_tid);
	else if (mvpbt_table_cache(table)->has_mvpbt_index)
		mvpbt_note_hot_update(table, &old, cid);
	return result;
}

static void
set_new_file(Relation table, const MvpbtFile *file, char persistence,
			 TransactionId *frozen_xid, MultiXactId *min_multi)
{
	heap->mvpbt_set_new_file(table, file, persistence, frozen_xid, min_multi);
	mvpbt_count_truncation(table);
}

static void
truncate_in_place(Relation table)
{
	heap->relation_nontransactional_truncate(table);
	mvpbt_count_truncation(table);
}

/*
 * Heap's build scans refuse a relation with any other routine, so they get a
 * copy.  It opens the file for itself, and must close it after an error too.
 * It stays allocated, since an abort releases references to it later still.
 */
static Relation
as_heap(Relation table)
{
	Relation copy = MemoryContextAlloc(TopTransactionContext, sizeof(*copy));

	*copy = *table;
	copy->rd_tableam = heap;
	copy->rd_smgr = NULL;
	copy->rd_options = NULL; /* an invalidation may free them */
	copy->pgstat_enabled = false;
	copy->pgstat_info = NULL;
	return copy;
}

static double
build_scan(Relation table, Relation index, IndexInfo *info, bool allow_sync,
		   bool anyvisible, bool progress, BlockNumber start, BlockNumber count,
		   IndexBuildCallback callback, void *state, TableScanDesc scan)
{
	Relation copy = as_heap(table);
	volatile double rows = 0;

	if (scan != NULL)
	{
		RelationIncrementReferenceCount(copy);
		RelationDecrementReferenceCount(scan->rs_rd);
		scan->rs_rd = copy;
	}
	PG_TRY();
	{
		rows = heap->index_build_range_scan(copy, index, info, allow_sync,
											anyvisible, progress, start, count,
											callback, state, scan);
	}
	PG_FINALLY();
	{
		RelationCloseSmgr(copy);
	}
	PG_END_TRY();
	return rows;
}

static void
validate_scan(Relation table, Relation index, IndexInfo *info,
			  Snapshot snapshot, ValidateIndexState *state)
{
	Relation copy;

	if (mvpbt_is_index(index) && mvpbt_index(index)->version_aware)
	{
		mvpbt_complete_build(table, index, info, snapshot, state->tuplesort);
		return;
	}
	copy = as_heap(table);
	PG_TRY();
	{
		heap->index_validate_scan(copy, index, info, snapshot, state);
	}
	PG_FINALLY();
	{
		RelationCloseSmgr(copy);
	}
	PG_END_TRY();
}

static Oid
toast_method(Relation table)
{
	return HEAP_TABLE_AM_OID;
}

Datum
mvpbt_heap_handler(PG_FUNCTION_ARGS)
{
	static TableAmRoutine routine;

	routine = *heap;
	mvpbt_wrap_reads(&routine);
	routine.tuple_insert = insert_row;
	routine.tuple_insert_speculative = insert_speculative;
	routine.tuple_complete_speculative = complete_speculative;
	routine.multi_insert = insert_rows;
	routine.tuple_delete = delete_row;
	routine.tuple_update = update_row;
	routine.mvpbt_set_new_file = set_new_file;
	routine.relation_nontransactional_truncate = truncate_in_place;
	routine.relation_size = mvpbt_table_size;
	routine.relation_copy_for_cluster = mvpbt_copy_for_cluster;
	routine.relation_vacuum = mvpbt_vacuum_table;
	routine.index_build_range_scan = build_scan;
	routine.index_validate_scan = validate_scan;
	routine.relation_toast_am = toast_method;
	PG_RETURN_POINTER(&routine);
}
