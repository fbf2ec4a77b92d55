/*
 * executor.c
 *		The executor's hooks.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "mvpbt/detour.h"
#include "mvpbt/masks.h"
#include "mvpbt/query.h"
#include "nodes/nodeFuncs.h"

static ExecutorStart_hook_type next_start;
static ExecutorRun_hook_type next_run;
static ExecutorFinish_hook_type next_finish;

static bool
scans_table(const PlanState *node)
{
	return IsA(node, SeqScanState) || IsA(node, IndexScanState) ||
		   IsA(node, IndexOnlyScanState) || IsA(node, BitmapHeapScanState);
}

static bool
show_node(PlanState *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, IndexOnlyScanState))
		mvpbt_show_conditions((IndexOnlyScanState *) node);
	return planstate_tree_walker(node, show_node, context);
}

static bool
adapt_node(PlanState *node, void *context)
{
	if (node == NULL)
		return false;
	if (scans_table(node))
		mvpbt_replan_if_grown(((ScanState *) node)->ss_currentRelation);
	if (IsA(node, IndexOnlyScanState))
		mvpbt_take_over_scan((IndexOnlyScanState *) node);
	planstate_tree_walker(node, adapt_node, context);
	/* After its input, whose function it may wrap. */
	if (IsA(node, ModifyTableState))
		mvpbt_prepare_upsert((ModifyTableState *) node);
	return false;
}

/*
 * Flushes pending records and marks missed ends.  A scan does that itself, but
 * a parallel worker cannot do it for its leader.
 */
static void
prepare_for_workers(QueryDesc *query)
{
	mvpbt_pending_flush_all();
	mvpbt_catch_all_bypasses();
	if (mvpbt_sees_update_of_unseen(query->snapshot))
	{
		/* The leader then runs the whole plan. */
		query->plannedstmt = memcpy(palloc(sizeof(PlannedStmt)),
									query->plannedstmt, sizeof(PlannedStmt));
		query->plannedstmt->parallelModeNeeded = false;
	}
}

static void
visit_nodes(QueryDesc *query, bool (*visit)(PlanState *, void *))
{
	MemoryContext caller = MemoryContextSwitchTo(query->estate->es_query_cxt);
	ListCell *cell;

	visit(query->planstate, NULL);
	foreach(cell, query->estate->es_subplanstates)
		visit(lfirst(cell), NULL);
	MemoryContextSwitchTo(caller);
}

static void
at_start(QueryDesc *query, int flags)
{
	if (query->plannedstmt->parallelModeNeeded)
		prepare_for_workers(query);
	mvpbt_advertise_snapshot(query->snapshot);
	(next_start ? next_start : standard_ExecutorStart)(query, flags);
	visit_nodes(query, flags & EXEC_FLAG_EXPLAIN_ONLY ? show_node : adapt_node);
}

/*
 * A query that runs during DDL, as in an event trigger, must see the true
 * catalog entries.  So the statement's masks (masks.h) are lifted.
 */
static void
at_run(MVPBT_RUN_PARAMETERS)
{
	ExecutorRun_hook_type run = next_run ? next_run : standard_ExecutorRun;
	MvpbtMaskScope outer;

	if (!mvpbt_masks_in_force())
	{
		run(MVPBT_RUN_ARGUMENTS);
		return;
	}
	outer = mvpbt_enter_mask_scope();
	PG_TRY();
	{
		run(MVPBT_RUN_ARGUMENTS);
	}
	PG_FINALLY();
	{
		mvpbt_leave_mask_scope(outer);
	}
	PG_END_TRY();
}

/*
 * Flushes the pending records after a query that writes.  One that only reads
 * must not: a comparison function may be running it in the middle of an append.
 */
static void
at_finish(QueryDesc *query)
{
	(next_finish ? next_finish : standard_ExecutorFinish)(query);
	mvpbt_finish_upserts(query->estate);

	/* EXPLAIN ANALYZE and auto_explain measure the query that they show. */
	if (query->instrument_options != 0 || query->totaltime != NULL)
		visit_nodes(query, show_node);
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
