/*
 * executor.c
 *		The executor's hooks.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "mvpbt/query.h"
#include "nodes/nodeFuncs.h"

static ExecutorStart_hook_type next_start;
static ExecutorRun_hook_type next_run;
static ExecutorFinish_hook_type next_finish;

static bool
adapt_node(PlanState *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, IndexScanState) || IsA(node, IndexOnlyScanState))
		mvpbt_add_row_keys(node);
	if (IsA(node, IndexOnlyScanState))
		mvpbt_take_over_scan((IndexOnlyScanState *) node);
	else if (IsA(node, ModifyTableState))
		mvpbt_prepare_upsert((ModifyTableState *) node);
	return planstate_tree_walker(node, adapt_node, context);
}

static void
at_start(QueryDesc *query, int flags)
{
	MemoryContext caller;
	ListCell *cell;

	/* A scan flushes for itself, but a parallel worker cannot. */
	if (query->plannedstmt->parallelModeNeeded)
		mvpbt_pending_flush_all();
	mvpbt_advertise_snapshot(query->snapshot);
	(next_start ? next_start : standard_ExecutorStart)(query, flags);
	if (flags & EXEC_FLAG_EXPLAIN_ONLY)
		return;
	caller = MemoryContextSwitchTo(query->estate->es_query_cxt);
	adapt_node(query->planstate, NULL);
	foreach(cell, query->estate->es_subplanstates)
		adapt_node(lfirst(cell), NULL);
	MemoryContextSwitchTo(caller);
}

static void
at_run(QueryDesc *query, ScanDirection direction, uint64 count, bool once)
{
	ExecutorRun_hook_type run = next_run ? next_run : standard_ExecutorRun;

	if (query->operation != CMD_INSERT && !query->plannedstmt->hasModifyingCTE)
	{
		run(query, direction, count, once);
		return;
	}
	PG_TRY();
	{
		run(query, direction, count, once);
	}
	PG_CATCH();
	{
		mvpbt_explain_routed_upsert(query->estate->es_query_cxt);
		PG_RE_THROW();
	}
	PG_END_TRY();
}

/* A query that only reads may be a comparison function's, amid an append. */
static void
at_finish(QueryDesc *query)
{
	(next_finish ? next_finish : standard_ExecutorFinish)(query);
	if (query->operation != CMD_SELECT || query->plannedstmt->hasModifyingCTE)
		mvpbt_pending_flush_all();
}

void
mvpbt_executor_install(void)
{
	next_start = ExecutorStart_hook;
	ExecutorStart_hook = at_start;
	next_run = ExecutorRun_hook;
	ExecutorRun_hook = at_run;
	next_finish = ExecutorFinish_hook;
	ExecutorFinish_hook = at_finish;
}
