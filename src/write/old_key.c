/*
 * old_key.c
 *		Finding the key under which an index holds a row that has just ended.
 *
 * B-tree runs nothing on such a row, so nothing that runs here may fail the
 * statement or leave a trace.  Built-in functions are simply evaluated again.
 * Other code runs in a subtransaction that is always rolled back, and its
 * result counts only if the index has the row under that key.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/index.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "mvpbt/write.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/resowner.h"

/* What it takes to evaluate an index's expressions and predicate. */
typedef struct Evaluator
{
	const MvpbtIndex *handle;
	IndexInfo *info;
	EState *estate;
	ExprState *predicate;
} Evaluator;

typedef struct OldRow
{
	Relation index;
	MvpbtIndex *handle;
	TupleTableSlot *slot;
	MvpbtPosition *key;
} OldRow;

/* Evaluators of built-in code only, which cannot come back here while it runs.
 */
static MemoryContext kept_context;
static List *kept_evaluators;

/* Is a subtransaction of try_user_code running? */
static bool in_trial;

static Evaluator *
make_evaluator(const OldRow *row)
{
	Evaluator *evaluator = palloc(sizeof(Evaluator));

	evaluator->handle = row->handle;
	evaluator->info = BuildIndexInfo(row->index);
	evaluator->estate = CreateExecutorState();
	evaluator->predicate =
		ExecPrepareQual(evaluator->info->ii_Predicate, evaluator->estate);
	return evaluator;
}

static void
forget_evaluators(void *arg)
{
	kept_context = NULL;
	kept_evaluators = NIL;
}

/* It lasts for one subtransaction at most, since an error may leave it broken.
 */
static Evaluator *
kept_evaluator(const OldRow *row)
{
	static SubTransactionId subtransaction;
	MemoryContext caller;
	ListCell *cell;

	if (kept_context != NULL && subtransaction != GetCurrentSubTransactionId())
		MemoryContextDelete(kept_context);
	if (kept_context == NULL)
	{
		static MemoryContextCallback callback = {forget_evaluators};

		kept_context = AllocSetContextCreate(
			TopTransactionContext, "mvpbt expressions", ALLOCSET_DEFAULT_SIZES);
		MemoryContextRegisterResetCallback(kept_context, &callback);
		subtransaction = GetCurrentSubTransactionId();
	}
	foreach(cell, kept_evaluators)
		if (((Evaluator *) lfirst(cell))->handle == row->handle)
			return lfirst(cell);

	caller = MemoryContextSwitchTo(kept_context);
	kept_evaluators = lappend(kept_evaluators, make_evaluator(row));
	MemoryContextSwitchTo(caller);
	return llast(kept_evaluators);
}

static bool
meets_predicate(const OldRow *row, Evaluator *evaluator)
{
	ExprContext *context = GetPerTupleExprContext(evaluator->estate);

	ResetExprContext(context);
	context->ecxt_scantuple = row->slot;
	return ExecQual(evaluator->predicate, context);
}

/*
 * Returns false if the key is too wide for any index to hold.  An evaluator is
 * needed only for expressions, and must have been through meets_predicate.
 */
static bool
compute_key(const OldRow *row, Evaluator *evaluator)
{
	const MvpbtKeyDesc *desc = row->handle->desc;
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];
	uint16 paylen;

	if (evaluator != NULL)
		FormIndexDatum(evaluator->info, row->slot, evaluator->estate, values,
					   isnull);
	else
		for (int i = 0; i < desc->nkeys; i++)
			values[i] = slot_getattr(
				row->slot, row->index->rd_index->indkey.values[i], &isnull[i]);
	return mvpbt_try_encode_row(desc, values, isnull, false, row->key->key,
								&row->key->keylen,
								&paylen) <= MVPBT_MAX_KEY_SIZE;
}

static bool
lookup_finds_row(const OldRow *row)
{
	MvpbtCursor cursor;
	MvpbtRange range;
	bool found;

	mvpbt_cursor_init(&cursor, row->index, MVPBT_SEE_CANDIDATES, NULL);
	mvpbt_range_of_key(row->handle->desc, row->key->key, row->key->keylen,
					   &range);
	range.lower.tid = range.upper.tid = row->key->tid;
	range.exact_columns = 0;
	mvpbt_cursor_start(&cursor, &range, 1);
	found = mvpbt_cursor_next(&cursor) != NULL;
	mvpbt_cursor_free(&cursor);
	return found;
}

/* The row's matter may be among our own pending records. */
static bool
index_holds_row(const OldRow *row)
{
	if (lookup_finds_row(row))
		return true;
	mvpbt_pending_flush(row->index);
	return lookup_finds_row(row);
}

/* A concurrent build that has yet to add its rows needs every end unchecked. */
static MvpbtOldKey
find_and_verify(const OldRow *row)
{
	MvpbtPnState pns[MVPBT_LOGS];
	bool incomplete = mvpbt_current_view(row->handle, row->index, pns)->flags &
					  MVPBT_META_INCOMPLETE;
	Evaluator *evaluator = make_evaluator(row);

	if (meets_predicate(row, evaluator))
		return compute_key(row, evaluator) &&
					   (index_holds_row(row) || incomplete)
				   ? MVPBT_KEY_FOUND
				   : MVPBT_KEY_UNKNOWN;

	/* The predicate may have changed its mind, which plain columns can show. */
	if (row->handle->user_code.in_predicate &&
		evaluator->info->ii_Expressions == NIL && compute_key(row, NULL) &&
		index_holds_row(row))
		return MVPBT_KEY_FOUND;
	return MVPBT_KEY_ABSENT;
}

/* The rollback undoes this. */
static void
become_owner(Relation table)
{
	Oid user;
	int flags;

	GetUserIdAndSecContext(&user, &flags);
	SetUserIdAndSecContext(table->rd_rel->relowner,
						   flags | SECURITY_RESTRICTED_OPERATION);
	(void) NewGUCNestLevel();
	mvpbt_use_safe_search_path();
}

/* Runs find_and_verify as the table's owner, or with NULL as the current user.
 */
static MvpbtOldKey
try_user_code(const OldRow *row, Relation owned)
{
	MemoryContext caller = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	volatile MvpbtOldKey result = MVPBT_KEY_UNKNOWN;
	ErrorData *volatile cancel = NULL;

	BeginInternalSubTransaction(NULL);
	in_trial = true;
	PG_TRY();
	{
		if (owned != NULL)
			become_owner(owned);
		result = find_and_verify(row);
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(caller);
		if (geterrcode() == ERRCODE_QUERY_CANCELED)
			cancel = CopyErrorData();
		FlushErrorState();
	}
	PG_END_TRY();
	in_trial = false;
	RollbackAndReleaseCurrentSubTransaction();
	MemoryContextSwitchTo(caller);
	CurrentResourceOwner = owner;
	if (cancel != NULL)
		ReThrowError(cancel);
	return result;
}

static bool
is_computed(Relation index)
{
	return !heap_attisnull(index->rd_indextuple, Anum_pg_index_indexprs,
						   NULL) ||
		   !heap_attisnull(index->rd_indextuple, Anum_pg_index_indpred, NULL);
}

/*
 * Sets key to the place of a row in a version-aware index, if it has one.  tid
 * is the root of the row's HOT chain.  No lightweight lock may be held.
 */
MvpbtOldKey
mvpbt_find_old_key(Relation table, Relation index, TupleTableSlot *slot,
				   uint64 tid, MvpbtPosition *key)
{
	OldRow row = {index, mvpbt_index(index), slot, key};
	MvpbtUserCode code = row.handle->user_code;
	bool computed = is_computed(index);
	Evaluator *evaluator;
	MvpbtOldKey result;

	key->tid = tid;

	/* A failed build may have failed on this very row, whatever the code. */
	if (code.in_key || code.in_predicate ||
		(!index->rd_index->indisvalid && (computed || code.in_order)))
	{
		/* What a trial deletes comes back, and trials must not multiply. */
		if (in_trial)
			return MVPBT_KEY_ABSENT;
		result = try_user_code(&row, NULL);
		return result != MVPBT_KEY_UNKNOWN ? result
										   : try_user_code(&row, table);
	}
	evaluator = computed ? kept_evaluator(&row) : NULL;
	if (evaluator != NULL && !meets_predicate(&row, evaluator))
		return MVPBT_KEY_ABSENT;
	return compute_key(&row, evaluator) ? MVPBT_KEY_FOUND : MVPBT_KEY_ABSENT;
}
