/*
 * vector_scan.c
 *		The path and the plan node that hand up an index's rows in no order.
 *
 * Conditions are applied to vectors, and only the columns that the plan needs
 * are decoded, for the rows that have passed.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"
#include "mvpbt/vector_plan.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/tlist.h"

#define NAME "mvpbt Vector Scan"

/* A row costs this share of cpu_tuple_cost, since it need not be deformed. */
#define SHARE_OF_TUPLE_COST 0.6

/*
 * A factor on the scan's cost.  Where hardly a row is expected, it makes the
 * planner prefer the vector aggregate, which suffers far less if the estimate
 * is wrong.
 */
#define HANDICAP 1.03

typedef struct VectorScan
{
	MvpbtVectorNode base;
	int ncolumns;
	int *columns;
	const int64 **datums; /* by column: values usable as Datums, or NULL */
	int next;			  /* among the rows */
	int nrows;
	uint16 rows[MVPBT_RUN_ROWS];
} VectorScan;

static void
begin(CustomScanState *node, EState *state, int flags)
{
	VectorScan *scan = (VectorScan *) node;
	List *scanned = mvpbt_vector_node_begin(node, state, flags);
	ListCell *cell;

	/* WHERE CURRENT OF looks for a scan of its table, and reads its slot. */
	node->ss.ss_currentRelation = scan->base.child->ss.ss_currentRelation;
	node->ss.ss_ScanTupleSlot->tts_tableOid =
		RelationGetRelid(node->ss.ss_currentRelation);
	scan->columns = palloc(list_length(scanned) * sizeof(int));
	scan->datums = palloc(list_length(scanned) * sizeof(int64 *));
	foreach(cell, scanned)
		scan->columns[scan->ncolumns++] =
			castNode(Var, lfirst_node(TargetEntry, cell)->expr)->varattno - 1;
}

static pg_noinline bool
next_run(VectorScan *scan)
{
	if (!mvpbt_vector_node_next(&scan->base))
		return false;
	scan->next = 0;
	scan->nrows = mvpbt_mask_list(&scan->base.rows, scan->rows);
	for (int i = 0; i < scan->ncolumns; i++)
	{
		const MvpbtVector *vector =
			mvpbt_vector(&scan->base.input.vectors, scan->columns[i]);

		scan->datums[i] =
			vector->form == MVPBT_FORM_INTEGERS && !vector->has_nulls
				? vector->values
				: NULL;
	}
	return true;
}

static inline void
fill_slot(VectorScan *scan, int row, Datum *values, bool *isnull)
{
	MvpbtInput *input = &scan->base.input;
	const int64 **datums = scan->datums;
	int count = scan->ncolumns;
	MemoryContext caller = MemoryContextSwitchTo(
		scan->base.node.ss.ps.ps_ExprContext->ecxt_per_tuple_memory);

	input->scratch.used = 0;
	for (int i = 0; i < count; i++)
	{
		isnull[i] = false;
		values[i] = datums[i] != NULL
						? (Datum) datums[i][row]
						: mvpbt_vector_datum(&input->vectors, scan->columns[i],
											 row, &input->scratch, &isnull[i]);
	}
	MemoryContextSwitchTo(caller);
}

static TupleTableSlot *
execute(CustomScanState *node)
{
	VectorScan *scan = (VectorScan *) node;
	TupleTableSlot *slot = node->ss.ss_ScanTupleSlot;
	ExprContext *context = node->ss.ps.ps_ExprContext;
	int row;

	CHECK_FOR_INTERRUPTS();

	/* A slot that owns no memory is just overwritten. */
	if (TTS_SHOULDFREE(slot))
		ExecClearTuple(slot);
	if (scan->next == scan->nrows && !next_run(scan))
		return ExecClearTuple(slot);
	if (node->ss.ps.ps_ProjInfo != NULL ||
		scan->base.input.vectors.desc->inflates)
		ResetExprContext(context);
	row = scan->rows[scan->next++];
	fill_slot(scan, row, slot->tts_values, slot->tts_isnull);
	mvpbt_tid_unpack(mvpbt_run_tid(scan->base.input.vectors.run, row),
					 &slot->tts_tid);
	if (TTS_EMPTY(slot))
		ExecStoreVirtualTuple(slot);
	if (node->ss.ps.ps_ProjInfo == NULL)
		return slot;
	context->ecxt_scantuple = slot;
	return ExecProject(node->ss.ps.ps_ProjInfo);
}

static void
rescan(CustomScanState *node)
{
	VectorScan *scan = (VectorScan *) node;

	mvpbt_vector_node_rescan(node);
	ExecClearTuple(node->ss.ss_ScanTupleSlot);
	scan->next = scan->nrows = 0;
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
	CustomScanState *node = palloc0(sizeof(VectorScan));

	NodeSetTag(node, T_CustomScanState);
	node->methods = &methods;
	return (Node *) node;
}

const CustomScanMethods mvpbt_vector_scan_methods = {
	.CustomName = NAME, .CreateCustomScanState = create_state};

static Plan *
plan_path(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets,
		  List *clauses, List *children)
{
	Plan *plan = mvpbt_make_vector_plan(
		root, &mvpbt_vector_scan_methods, targets,
		add_to_flat_tlist(NIL, path->custom_private), children);

	((CustomScan *) plan)->flags = path->flags;
	return plan;
}

static Path *
path_above(Path *input)
{
	static const CustomPathMethods methods = {.CustomName = NAME,
											  .PlanCustomPath = plan_path};
	CustomPath *path = makeNode(CustomPath);

	path->path = *input;
	path->path.type = T_CustomPath;
	path->path.pathtype = T_CustomScan;
	path->path.parallel_aware = false;
	path->path.total_cost = HANDICAP * input->total_cost +
							input->rows * SHARE_OF_TUPLE_COST * cpu_tuple_cost;
	path->flags = CUSTOMPATH_SUPPORT_PROJECTION;
	path->custom_paths = list_make1(input);
	path->custom_private = list_copy(input->pathtarget->exprs);
	path->methods = &methods;
	return &path->path;
}

/*
 * A cursor on one table can go backward unless it says NO SCROLL, and name its
 * row for WHERE CURRENT OF.  This scan cannot do the first, and a node that
 * stores or sorts its rows would prevent the second.
 */
static bool
would_weaken_cursor(const PlannerInfo *root, int options)
{
	const Query *query = root->parse;

	return (options & CURSOR_OPT_FAST_PLAN) &&
		   (!(options & CURSOR_OPT_NO_SCROLL) || root->sort_pathkeys != NIL) &&
		   query->groupClause == NIL && !query->hasAggs &&
		   bms_membership(root->all_baserels) == BMS_SINGLETON;
}

/*
 * Called once the server has made the table's index paths.  options are the
 * cursor options that the planner was given.
 */
void
mvpbt_add_vector_scan_paths(PlannerInfo *root, RelOptInfo *rel, int options)
{
	List *inputs =
		mvpbt_has_short_scan(rel) ? NIL : mvpbt_vector_inputs(root, rel, false);
	ListCell *cell;

	if (inputs == NIL || would_weaken_cursor(root, options))
		return;
	foreach(cell, rel->reltarget->exprs)
		if (!IsA(lfirst(cell), Var))
			return;
	foreach(cell, inputs)
		add_path(rel, path_above(lfirst(cell)));
	foreach(cell, mvpbt_vector_inputs(root, rel, true))
		add_partial_path(rel, path_above(lfirst(cell)));
}
