/*
 * aggregate_node.c
 *		The plan node that makes partial aggregates of an index's vectors.
 *
 * It returns no row for an empty input, and may return a group several times.
 * The server's node above it finalizes them either way.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"
#include "mvpbt/vector_plan.h"

#define NAME "mvpbt Vector Aggregate"

typedef struct AggregateNode
{
	MvpbtVectorNode base;
	MvpbtGrouping *grouping;
} AggregateNode;

static void
begin(CustomScanState *node, EState *state, int flags)
{
	AggregateNode *own = (AggregateNode *) node;
	List *targets = mvpbt_vector_node_begin(node, state, flags);

	if (!(flags & EXEC_FLAG_EXPLAIN_ONLY))
		own->grouping = mvpbt_grouping(targets, &own->base.input);
}

/* Fills the grouping as far as it goes.  Returns false if there was no row. */
static bool
collect(AggregateNode *node)
{
	bool any = false;

	while (mvpbt_vector_node_next(&node->base))
	{
		any = true;
		if (!mvpbt_grouping_add(node->grouping, &node->base.rows))
			break;
	}
	return any;
}

static TupleTableSlot *
execute(CustomScanState *node)
{
	AggregateNode *own = (AggregateNode *) node;
	TupleTableSlot *slot = ExecClearTuple(node->ss.ss_ScanTupleSlot);
	ExprContext *context = node->ss.ps.ps_ExprContext;

	CHECK_FOR_INTERRUPTS();
	ResetExprContext(context);
	while (!mvpbt_grouping_next(own->grouping, context, slot->tts_values,
								slot->tts_isnull))
		if (!collect(own))
		{
			mvpbt_grouping_reset(own->grouping);
			return NULL;
		}
	context->ecxt_scantuple = ExecStoreVirtualTuple(slot);
	return node->ss.ps.ps_ProjInfo ? ExecProject(node->ss.ps.ps_ProjInfo)
								   : slot;
}

static void
rescan(CustomScanState *node)
{
	mvpbt_vector_node_rescan(node);
	mvpbt_grouping_reset(((AggregateNode *) node)->grouping);
}

static Node *
create_state(CustomScan *plan)
{
	static const CustomExecMethods methods = {
		.CustomName = NAME,
		.BeginCustomScan = begin,
		.ExecCustomScan = execute,
		.EndCustomScan = mvpbt_vector_node_end,
		.ReScanCustomScan = rescan,
		.ExplainCustomScan = mvpbt_vector_node_explain};
	CustomScanState *node = palloc0(sizeof(AggregateNode));

	NodeSetTag(node, T_CustomScanState);
	node->methods = &methods;
	return (Node *) node;
}

const CustomScanMethods mvpbt_aggregate_methods = {
	.CustomName = NAME, .CreateCustomScanState = create_state};
