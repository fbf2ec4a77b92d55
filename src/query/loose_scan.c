/*
 * loose_scan.c
 *		The plan node that takes one row from each group of an index scan.
 *
 * Its children are ordinary index scans, read one after another.  When one has
 * returned a row, which has thus passed every filter, the node moves that scan
 * past the rest of the row's group.
 */
#include "postgres.h"

#include "commands/explain.h"
#include "executor/executor.h"
#include "mvpbt/query.h"
#include "nodes/extensible.h"
#if PG_VERSION_NUM >= 180000
#include "commands/explain_format.h"
#endif

#define NAME "mvpbt Loose Scan"

typedef struct LooseScan
{
	CustomScanState node;
	int columns;
	bool nulls_apart;
	int current;   /* which child */
	bool in_group; /* it stands on a row that it has returned */
} LooseScan;

static void
begin(CustomScanState *node, EState *state, int flags)
{
	ListCell *cell;

	foreach(cell, castNode(CustomScan, node->ss.ps.plan)->custom_plans)
		node->custom_ps =
			lappend(node->custom_ps, ExecInitNode(lfirst(cell), state, flags));
}

/* A one-time filter puts a Result above the scan. */
static IndexScanDesc
scan_of(PlanState *child)
{
	while (IsA(child, ResultState))
		child = outerPlanState(child);
	if (IsA(child, IndexOnlyScanState))
		return ((IndexOnlyScanState *) child)->ioss_ScanDesc;
	return castNode(IndexScanState, child)->iss_ScanDesc;
}

static TupleTableSlot *
next_row(LooseScan *loose)
{
	for (; loose->current < list_length(loose->node.custom_ps);
		 loose->current++)
	{
		PlanState *child = list_nth(loose->node.custom_ps, loose->current);
		TupleTableSlot *row;

		if (loose->in_group)
			mvpbt_scan_skip_group(scan_of(child), loose->columns,
								  loose->nulls_apart);
		row = ExecProcNode(child);
		loose->in_group = !TupIsNull(row);
		if (loose->in_group)
			return row;
	}
	return NULL;
}

/* Not through ExecScan, which under EvalPlanQual would take us for a join. */
static TupleTableSlot *
execute(CustomScanState *node)
{
	TupleTableSlot *row = next_row((LooseScan *) node);
	ExprContext *context = node->ss.ps.ps_ExprContext;

	if (row == NULL)
		return NULL;
	row = ExecCopySlot(node->ss.ss_ScanTupleSlot, row);
	if (node->ss.ps.ps_ProjInfo == NULL)
		return row;
	ResetExprContext(context);
	context->ecxt_scantuple = row;
	return ExecProject(node->ss.ps.ps_ProjInfo);
}

static void
rescan(CustomScanState *node)
{
	LooseScan *loose = (LooseScan *) node;
	ListCell *cell;

	loose->current = 0;
	loose->in_group = false;
	foreach(cell, node->custom_ps)
	{
		PlanState *child = lfirst(cell);

		if (node->ss.ps.chgParam != NULL)
			UpdateChangedParamSet(child, node->ss.ps.chgParam);
		if (child->chgParam == NULL)
			ExecReScan(child);
	}
}

static void
end(CustomScanState *node)
{
	ListCell *cell;

	foreach(cell, node->custom_ps)
		ExecEndNode(lfirst(cell));
}

static void
explain(CustomScanState *node, List *ancestors, ExplainState *output)
{
	ExplainPropertyInteger("Grouped Columns", NULL,
						   ((LooseScan *) node)->columns, output);
}

static Node *
create_state(CustomScan *plan)
{
	static const CustomExecMethods methods = {.CustomName = NAME,
											  .BeginCustomScan = begin,
											  .ExecCustomScan = execute,
											  .EndCustomScan = end,
											  .ReScanCustomScan = rescan,
											  .ExplainCustomScan = explain};
	LooseScan *loose = palloc0(sizeof(LooseScan));

	NodeSetTag(loose, T_CustomScanState);
	loose->node.methods = &methods;
	loose->columns = linitial_int(plan->custom_private);
	loose->nulls_apart = lsecond_int(plan->custom_private);
	return (Node *) loose;
}

static const CustomScanMethods plan_methods = {
	.CustomName = NAME, .CreateCustomScanState = create_state};

/* The scans return the same columns.  For the rest, see MvpbtGroupNeeds. */
Plan *
mvpbt_make_loose_scan(List *targets, List *scans, int columns, bool nulls_apart)
{
	CustomScan *plan = makeNode(CustomScan);

	plan->scan.plan.targetlist = targets;
	plan->flags = CUSTOMPATH_SUPPORT_PROJECTION;
	plan->custom_plans = scans;
	plan->custom_scan_tlist =
		copyObjectImpl(((Plan *) linitial(scans))->targetlist);
	plan->custom_private = list_make2_int(columns, nulls_apart);
	plan->methods = &plan_methods;
	return &plan->scan.plan;
}

/* Lets parallel workers read a plan that has the node. */
void
mvpbt_loose_scan_install(void)
{
	RegisterCustomScanMethods(&plan_methods);
}
