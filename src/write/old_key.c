/*
 * old_key.c
 *		Finding the key under which an index holds a row that has just ended.
 *
 * B-tree runs nothing on such a row, so nothing that runs here may fail the
 * statement or leave a trace.  Built-in functions are simply evaluated again,
 * and other code in a subtransaction, the "trial".  Even built-in functions can
 * depend on a setting, so a computed key counts only if the index has the row.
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
	MvpbtOldRow *old;
	MvpbtPosition *key;
} OldRow;

/* Only for built-in code, which cannot come back here while it runs. */
static MemoryContext kept_context;
static List *kept_evaluators;

/* Is a trial running? */
static bool in_trial;

/*
 * Prepares the index's expressions and predicate.  EXECUTE on their functions
 * is checked here, for the role "checked".  They run only later, as the current
 * user.
 */
static Evaluator *
make_evaluator(const OldRow *row, Oid checked)
{
	Evaluator *evaluator = palloc(sizeof(Evaluator));
	IndexInfo *info = BuildIndexInfo(row->index);
	Oid user;
	int flags;

	evaluator->handle = row->handle;
	evaluator->info = info;
	evaluator->estate = CreateExecutorState();
	GetUserIdAndSecContext(&user, &flags);
	SetUserIdAndSecContext(checked, flags | SECURITY_LOCAL_USERID_CHANGE);
	evaluator->predicate = ExecInitQual(info->ii_Predicate, NULL);
	info->ii_ExpressionsState = ExecInitExprList(info->ii_Expressions, NULL);
	SetUserIdAndSecContext(user, flags);
	return evaluator;
}

static void
forget_evaluators(void *arg)
{
	kept_context = NULL;
	kept_evaluators = NIL;
}

/* It lasts one subtransaction at most, since an error may leave it broken. */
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
	kept_evaluators =
		lappend(kept_evaluators, make_evaluator(row, GetUserId()));
	MemoryContextSwitchTo(caller);
	return llast(kept_evaluators);
}

static bool
meets_predicate(const OldRow *row, Evaluator *evaluator)
{
	ExprContext *context = GetPerTupleExprContext(evaluator->estate);

	ResetExprContext(context);
	context->ecxt_scantuple = row->old->slot;
	return ExecQual(evaluator->predicate, context);
}

/* These three return false if the key is too wide for any index to hold. */

static inline bool
encode_key(const MvpbtKeyDesc *desc, const Datum *values, const bool *isnull,
		   MvpbtPosition *key)
{
	uint16 paylen;

	return mvpbt_try_encode_row(desc, values, isnull, false, key->key,
								&key->keylen, &paylen) <= MVPBT_MAX_KEY_SIZE;
}

static inline bool
read_key(const MvpbtIndex *handle, const MvpbtOldRow *old, MvpbtPosition *key)
{
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];

	for (int i = 0; i < handle->desc->nkeys; i++)
		values[i] = heap_getattr((HeapTuple) &old->tuple, handle->columns[i],
								 RelationGetDescr(old->table), &isnull[i]);
	return encode_key(handle->desc, values, isnull, key);
}

/* The evaluator must have been through meets_predicate. */
static bool
compute_key(const OldRow *row, Evaluator *evaluator)
{
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];

	FormIndexDatum(evaluator->info, row->old->slot, evaluator->estate, values,
				   isnull);
	return encode_key(row->handle->desc, values, isnull, row->key);
}

/*
 * Does the index have an entry for row->key that may be alive?  Sets *flags to
 * the metapage's flags as of the lookup.  If comparisons may raise an error,
 * the key is compared with its neighbours in every source, as a new one is.
 */
static bool
lookup_finds_row(const OldRow *row, uint32 *flags)
{
	bool everywhere = row->handle->user_code.in_order;
	const MvpbtEntry *entry;
	MvpbtCursor cursor;
	MvpbtRange range;
	bool found;

	mvpbt_cursor_init(&cursor, row->index,
					  everywhere ? MVPBT_SEE_ALL : MVPBT_SEE_CANDIDATES, NULL);
	mvpbt_range_of_key(row->handle->desc, row->key->key, row->key->keylen,
					   &range);
	range.lower.tid = range.upper.tid = row->key->tid;
	range.exact_columns = 0;
	if (everywhere)
		range.nhashes = 0;
	mvpbt_cursor_start(&cursor, &range, 1);
	entry = mvpbt_cursor_next(&cursor);
	found = entry != NULL && mvpbt_may_be_alive(entry);
	*flags = cursor.view->flags;
	mvpbt_cursor_free(&cursor);
	return found;
}

/*
 * The row's matter may be among our own pending records.  With if_incomplete,
 * a concurrent build that has yet to add its rows is taken to hold them all.
 */
static bool
index_holds_row(const OldRow *row, bool if_incomplete)
{
	uint32 flags;

	if (lookup_finds_row(row, &flags) ||
		(if_incomplete && (flags & MVPBT_META_INCOMPLETE)))
		return true;
	mvpbt_pending_flush(row->index);
	return lookup_finds_row(row, &flags);
}

static MvpbtOldKey
verify_key(const OldRow *row)
{
	return index_holds_row(row, true) ? MVPBT_KEY_FOUND : MVPBT_KEY_UNKNOWN;
}

/*
 * Evaluates the predicate and the key, and looks the key up.  *result is set
 * before each step to the answer that holds if that step raises an error.
 */
static void
run_user_code(const OldRow *row, Oid checked, volatile MvpbtOldKey *result)
{
	Evaluator *evaluator = make_evaluator(row, checked);

	if (!meets_predicate(row, evaluator))
	{
		/* A user's predicate may have changed its mind, so look anyway. */
		*result = MVPBT_KEY_ABSENT;
		if (row->handle->user_code.in_predicate &&
			compute_key(row, evaluator) && index_holds_row(row, false))
			*result = MVPBT_KEY_FOUND;
	}
	else if (compute_key(row, evaluator))
		*result = verify_key(row);
	FreeExecutorState(evaluator->estate);
}

/*
 * The code always runs as the current user, who may have chosen what this
 * backend has cached for it.  If "checked" is another role, it lends its right
 * to call the index's own functions, and search_path is made safe.
 */
static void
run_quietly(const OldRow *row, Oid checked, volatile MvpbtOldKey *result)
{
	int settings = NewGUCNestLevel();

	(void) set_config_option("client_min_messages", "error", PGC_USERSET,
							 PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
	if (checked != GetUserId())
		mvpbt_use_safe_search_path();
	run_user_code(row, checked, result);
	AtEOXact_GUC(false, settings);
}

/*
 * Runs the user's code in a subtransaction, and swallows any error but a
 * cancel.  The subtransaction is rolled back only if it raised or wrote, since
 * a rollback walks all deferred triggers.
 */
static MvpbtOldKey
run_trial(const OldRow *row, Oid checked)
{
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext scratch =
		AllocSetContextCreate(caller, "mvpbt trial", ALLOCSET_DEFAULT_SIZES);
	ResourceOwner owner = CurrentResourceOwner;
	volatile MvpbtOldKey result = MVPBT_KEY_UNKNOWN;
	volatile bool harmless = false;
	ErrorData *volatile cancel = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(scratch);
	in_trial = true;
	PG_TRY();
	{
		run_quietly(row, checked, &result);
		harmless = !TransactionIdIsValid(GetCurrentTransactionIdIfAny());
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
	if (harmless)
		ReleaseCurrentSubTransaction();
	else
		RollbackAndReleaseCurrentSubTransaction();
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(scratch);
	CurrentResourceOwner = owner;
	if (cancel != NULL)
		ReThrowError(cancel);
	return result;
}

static MvpbtOldKey
find_by_trial(const OldRow *row, Oid owner)
{
	MvpbtOldKey result;

	/*
	 * A row that a trial ends needs no anti-matter, since that trial will be
	 * rolled back.  This also keeps trials from nesting.
	 */
	if (in_trial)
		return MVPBT_KEY_ABSENT;
	result = run_trial(row, GetUserId());
	if (result == MVPBT_KEY_UNKNOWN && owner != GetUserId() &&
		!row->handle->user_code.needs_own_right)
		result = run_trial(row, owner);
	return result;
}

/* Expressions run on a slot.  It is made outside any trial, and outlasts it. */
static void
make_slot(MvpbtOldRow *old)
{
	if (old->slot != NULL)
		return;
	old->slot = table_slot_create(old->table, NULL);
	ExecStoreBufferHeapTuple(&old->tuple, old->slot, old->buffer);
}

/*
 * Does the index hold every row, under a key of plain columns whose comparison
 * cannot fail?
 */
static inline bool
is_plain(const MvpbtIndex *handle)
{
	return !handle->has_expressions && !handle->has_predicate &&
		   !handle->user_code.in_order;
}

/*
 * Sets the key, without its TID, if it can simply be read from the row.  If
 * this returns false, mvpbt_find_old_key must decide.
 */
bool
mvpbt_read_old_key(const MvpbtIndex *handle, const MvpbtOldRow *old,
				   MvpbtPosition *key)
{
	return is_plain(handle) && read_key(handle, old, key);
}

/*
 * Sets key to the place of a row in a version-aware index, if it has one.  tid
 * is the root of the row's HOT chain.  No lightweight lock may be held.
 */
MvpbtOldKey
mvpbt_find_old_key(Relation index, MvpbtOldRow *old, uint64 tid,
				   MvpbtPosition *key)
{
	OldRow row = {index, mvpbt_index(index), old, key};
	MvpbtUserCode code = row.handle->user_code;
	bool has_expressions = row.handle->has_expressions;
	Evaluator *evaluator;

	key->tid = tid;
	if (is_plain(row.handle))
		return read_key(row.handle, old, key) ? MVPBT_KEY_FOUND
											  : MVPBT_KEY_ABSENT;
	make_slot(old);

	/* A failed build may have failed on this very row, whatever the code. */
	if (code.in_key || code.in_predicate || code.in_order ||
		!index->rd_index->indisvalid)
		return find_by_trial(&row, old->table->rd_rel->relowner);
	evaluator = kept_evaluator(&row);
	if (!meets_predicate(&row, evaluator))
		return MVPBT_KEY_ABSENT;
	if (!compute_key(&row, evaluator))
		return has_expressions ? MVPBT_KEY_UNKNOWN : MVPBT_KEY_ABSENT;
	return has_expressions ? verify_key(&row) : MVPBT_KEY_FOUND;
}
