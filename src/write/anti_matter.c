/*
 * anti_matter.c
 *		Telling the version-aware indexes that a row version has ended.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "executor/executor.h"
#include "mvpbt/write.h"
#include "utils/memutils.h"

/* What it takes to evaluate an index's expressions and predicate. */
typedef struct Evaluator
{
	const MvpbtIndex *handle;
	IndexInfo *info;
	EState *estate;
	ExprState *predicate;
} Evaluator;

/* They last for one subtransaction at most. */
static MemoryContext evaluator_home;
static List *evaluators;

static void
forget_evaluators(void *arg)
{
	evaluator_home = NULL;
	evaluators = NIL;
}

static Evaluator *
evaluator_of(Relation index)
{
	static SubTransactionId subtransaction;
	const MvpbtIndex *handle = mvpbt_index(index);
	MemoryContext caller;
	Evaluator *evaluator;
	ListCell *cell;

	if (evaluator_home != NULL &&
		subtransaction != GetCurrentSubTransactionId())
		MemoryContextDelete(evaluator_home);
	if (evaluator_home == NULL)
	{
		static MemoryContextCallback callback = {forget_evaluators};

		evaluator_home = AllocSetContextCreate(
			TopTransactionContext, "mvpbt expressions", ALLOCSET_DEFAULT_SIZES);
		MemoryContextRegisterResetCallback(evaluator_home, &callback);
		subtransaction = GetCurrentSubTransactionId();
	}
	foreach(cell, evaluators)
		if (((Evaluator *) lfirst(cell))->handle == handle)
			return lfirst(cell);

	caller = MemoryContextSwitchTo(evaluator_home);
	evaluator = palloc(sizeof(Evaluator));
	evaluator->handle = handle;
	evaluator->info = BuildIndexInfo(index);
	evaluator->estate = CreateExecutorState();
	evaluator->predicate =
		ExecPrepareQual(evaluator->info->ii_Predicate, evaluator->estate);
	evaluators = lappend(evaluators, evaluator);
	MemoryContextSwitchTo(caller);
	return evaluator;
}

/* Returns false if the index does not hold the row. */
static bool
key_of(Relation index, TupleTableSlot *slot, Datum *values, bool *isnull)
{
	bool plain =
		heap_attisnull(index->rd_indextuple, Anum_pg_index_indpred, NULL);
	Evaluator *evaluator;
	ExprContext *context;

	for (int i = 0; plain && i < IndexRelationGetNumberOfKeyAttributes(index);
		 i++)
	{
		AttrNumber column = index->rd_index->indkey.values[i];

		plain = column > 0;
		if (plain)
			values[i] = slot_getattr(slot, column, &isnull[i]);
	}
	if (plain)
		return true;

	evaluator = evaluator_of(index);
	context = GetPerTupleExprContext(evaluator->estate);
	ResetExprContext(context);
	context->ecxt_scantuple = slot;
	if (!ExecQual(evaluator->predicate, context))
		return false;
	FormIndexDatum(evaluator->info, slot, evaluator->estate, values, isnull);
	return true;
}

/* Fetches the row, and returns the TID that indexes know: its HOT root. */
static uint64
fetch_row(Relation table, ItemPointer tid, TupleTableSlot *slot)
{
	BufferHeapTupleTableSlot *held = (BufferHeapTupleTableSlot *) slot;
	ItemPointerData root = *tid;

	if (!table_tuple_fetch_row_version(table, tid, SnapshotAny, slot))
		elog(ERROR, "could not fetch the row that was just changed");
	if (HeapTupleIsHeapOnly(held->base.tuple))
	{
		OffsetNumber roots[MaxHeapTuplesPerPage];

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

/* successor is the new version of an update, and NULL for a delete. */
void
mvpbt_end_version(Relation table, ItemPointer tid, uint64 xid, CommandId cid,
				  ItemPointer successor)
{
	List *indexes = mvpbt_indexes_of(table);
	TupleTableSlot *slot = NULL;
	uint8 key[MVPBT_MAX_KEY_SIZE];
	MvpbtRecord record = {.kind = successor ? MVPBT_ANTI : MVPBT_TOMBSTONE,
						  .xid = xid,
						  .cid = cid,
						  .key = key};
	ListCell *cell;

	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), RowExclusiveLock);
		Datum values[INDEX_MAX_KEYS];
		bool isnull[INDEX_MAX_KEYS];
		bool wanted =
			index->rd_index->indisready && mvpbt_index(index)->version_aware;

		if (wanted && slot == NULL)
		{
			slot = table_slot_create(table, NULL);
			record.tid = fetch_row(table, tid, slot);
		}
		if (wanted && key_of(index, slot, values, isnull))
		{
			mvpbt_try_encode_row(mvpbt_index(index)->desc, values, isnull,
								 false, key, &record.keylen, &record.paylen);
			add_end(table, index, &record, successor);
		}
		index_close(index, NoLock);
	}
	if (slot != NULL)
		ExecDropSingleTupleTableSlot(slot);
	list_free(indexes);
}
