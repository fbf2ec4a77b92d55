/*
 * vector_node.c
 *		Feeding a plan node with runs that have passed its child's conditions.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "mvpbt/vector_plan.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "pgstat.h"
#if PG_VERSION_NUM >= 180000
#include "commands/explain_format.h"
#endif

/*
 * The server adds up these counters over parallel workers, and shows none of
 * them for a node without conditions of its own.
 */
#define blocks_read(counts) ((counts)->ntuples2)
#define blocks_skipped(counts) ((counts)->nfiltered1)
#define entries_in_rows(counts) ((counts)->nfiltered2)

/*
 * Makes a CustomScan that produces the "scanned" columns from its one child.
 * For one-time conditions the server puts a Result above both the node and the
 * child, so the child's is left out.
 */
Plan *
mvpbt_make_vector_plan(const PlannerInfo *root,
					   const CustomScanMethods *methods, List *targets,
					   List *scanned, List *children)
{
	CustomScan *plan = makeNode(CustomScan);
	Plan *child = linitial(children);

	if (IsA(child, Result))
		child = outerPlan(child);
	if (!IsA(child, IndexOnlyScan))
		elog(ERROR, "a vector node needs an index-only scan");
	plan->scan.plan.targetlist = targets;
	plan->custom_scan_tlist = copyObjectImpl(scanned);
	plan->custom_plans = list_make1(child);
	plan->custom_private = list_make1_int(root->qual_security_level > 0);
	plan->methods = methods;
	return &plan->scan.plan;
}

/* Gives the table's columns their numbers in the index. */
static Node *
in_index_terms(Node *node, void *index)
{
	const FormData_pg_index *form = ((Relation) index)->rd_index;
	Var *column;

	if (node == NULL || !IsA(node, Var))
		return expression_tree_mutator(node, in_index_terms, index);
	column = copyObjectImpl(node);
	column->varno = INDEX_VAR;
	for (int i = 0; i < form->indnatts; i++)
		if (form->indkey.values[i] == column->varattno)
		{
			column->varattno = (AttrNumber) (i + 1);
			return (Node *) column;
		}
	elog(ERROR, "a vector node needs a column that its index lacks");
	return NULL;
}

static bool
may_match(void *arg, const MvpbtBlock *block)
{
	const MvpbtVectorNode *node = arg;

	return mvpbt_predicate_may_match(node->filter, block) &&
		   (!mvpbt_scan_has_filters(node->child->ioss_ScanDesc) ||
			mvpbt_predicate_may_match(node->recheck, block));
}

static void
begin_input(MvpbtInput *input, IndexOnlyScanState *child)
{
	EState *state = child->ss.ps.state;

	input->vectors.desc = mvpbt_index(child->ioss_RelationDesc)->desc;
	input->vectors.context = CurrentMemoryContext;
	input->parent = &child->ss.ps;
	input->context = CreateExprContext(state);
	input->context->ecxt_scantuple =
		ExecStoreAllNullTuple(ExecInitExtraTupleSlot(
			state, child->ss.ss_ScanTupleSlot->tts_tupleDescriptor,
			&TTSOpsVirtual));
}

/*
 * Starts an MvpbtVectorNode.  Returns the scanned columns in terms of the
 * index's, or NIL if the plan is only explained.
 */
List *
mvpbt_vector_node_begin(CustomScanState *node, EState *state, int flags)
{
	MvpbtVectorNode *own = (MvpbtVectorNode *) node;
	const CustomScan *plan = castNode(CustomScan, node->ss.ps.plan);
	IndexOnlyScan *scan = linitial_node(IndexOnlyScan, plan->custom_plans);

	own->child =
		(IndexOnlyScanState *) ExecInitNode(&scan->scan.plan, state, flags);
	node->custom_ps = list_make1(own->child);
	if (flags & EXEC_FLAG_EXPLAIN_ONLY)
		return NIL;
	begin_input(&own->input, own->child);
	own->input.has_hidden_rows = linitial_int(plan->custom_private);
	own->filter =
		mvpbt_predicate(make_andclause(scan->scan.plan.qual), &own->input);
	own->recheck =
		mvpbt_predicate(make_andclause(scan->recheckqual), &own->input);
	own->sweep.may_match = may_match;
	own->sweep.arg = own;
	return (List *) in_index_terms((Node *) plan->custom_scan_tlist,
								   own->child->ioss_RelationDesc);
}

static void
count_blocks(MvpbtVectorNode *node)
{
	Instrumentation *counts = node->node.ss.ps.instrument;
	MvpbtSweep *sweep = &node->sweep;

	if (counts == NULL)
		return;
	blocks_read(counts) += (double) (sweep->blocks - sweep->skipped_blocks);
	blocks_skipped(counts) += (double) sweep->skipped_blocks;
	entries_in_rows(counts) += (double) sweep->row_entries;
	sweep->blocks = sweep->skipped_blocks = sweep->row_entries = 0;
}

/* Reads runs until one has rows that pass, and returns how many; or 0. */
static int
read_run(MvpbtVectorNode *node)
{
	IndexScanDesc scan = mvpbt_index_only_scan(node->child);
	int64 fetches = 0;
	int passed = 0;
	const MvpbtRun *run;

	while (passed == 0 &&
		   (run = mvpbt_scan_next_run(scan, &node->sweep, &fetches)) != NULL)
	{
		int matched;

		mvpbt_vectors_start(&node->input.vectors, run);
		node->rows = run->live;
		if (mvpbt_scan_has_filters(scan))
			mvpbt_predicate_apply(node->recheck, &node->rows);
		matched = mvpbt_mask_count(&node->rows);
		pgstat_count_index_tuples(scan->indexRelation, matched);
		mvpbt_predicate_apply(node->filter, &node->rows);
		passed = mvpbt_mask_count(&node->rows);
		InstrCountFiltered1(node->child, matched - passed);
	}
	InstrCountTuples2(node->child, fetches);
	return passed;
}

/* Sets node->input and node->rows to the next run.  False at the end. */
bool
mvpbt_vector_node_next(MvpbtVectorNode *node)
{
	IndexOnlyScanState *child = node->child;
	Instrumentation *counts = child->ss.ps.instrument;
	int rows;

	if (node->is_done)
		return false;
	if (node->must_rescan ||
		(child->ioss_NumRuntimeKeys != 0 && !child->ioss_RuntimeKeysReady))
		ExecReScan(&child->ss.ps);
	node->must_rescan = false;
	if (counts != NULL)
		InstrStartNode(counts);
	rows = read_run(node);
	if (counts != NULL)
		InstrStopNode(counts, rows);
	count_blocks(node);
	if (rows > 0)
		return true;

	/* A plan may have a node for each of a thousand partitions. */
	mvpbt_sweep_free(&node->sweep);
	mvpbt_vectors_free(&node->input.vectors);
	node->is_done = true;
	return false;
}

void
mvpbt_vector_node_rescan(CustomScanState *node)
{
	MvpbtVectorNode *own = (MvpbtVectorNode *) node;

	if (node->ss.ps.chgParam != NULL)
		UpdateChangedParamSet(&own->child->ss.ps, node->ss.ps.chgParam);
	ResetExprContext(own->input.context);
	own->must_rescan = true;
	own->is_done = false;
	mvpbt_predicate_reset(own->filter);
	mvpbt_predicate_reset(own->recheck);
}

void
mvpbt_vector_node_end(CustomScanState *node)
{
	ExecEndNode(linitial(node->custom_ps));
}

/* The figures are sums over all loops and workers. */
void
mvpbt_vector_node_explain(CustomScanState *node, List *ancestors,
						  ExplainState *output)
{
	const Instrumentation *counts = node->ss.ps.instrument;

	if (!output->analyze || counts == NULL)
		return;
	ExplainPropertyFloat("Blocks Read", NULL, blocks_read(counts), 0, output);
	ExplainPropertyFloat("Blocks Skipped", NULL, blocks_skipped(counts), 0,
						 output);
	ExplainPropertyFloat("Entries Outside Blocks", NULL,
						 entries_in_rows(counts), 0, output);
}
