/*
 * vector_paths.c
 *		Which indexes a vector node can read, and what that costs.
 */
#include "postgres.h"

#include <math.h>

#include "access/stratnum.h"
#include "mvpbt/vector_plan.h"
#include "optimizer/clauses.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "utils/selfuncs.h"
#include "utils/spccache.h"

/* In operator evaluations.  The first keeps short scans as they are. */
#define OPERATORS_TO_START 4000
#define OPERATORS_TO_OPEN_SOURCE 100
#define OPERATORS_PER_PACKED_ENTRY 0.2
#define OPERATORS_PER_ROW_ENTRY 2.5
#define OPERATORS_PER_FAST_TEST 0.05
#define OPERATORS_TO_SHOW_ROW 1

/*
 * Can the expression be evaluated for a whole run ahead of need, and only once
 * for equal inputs?  Not with a volatile function or a subplan.
 */
bool
mvpbt_runs_on_vectors(Node *expression)
{
	return !contain_volatile_functions(expression) &&
		   !contain_subplans(expression);
}

/* What it costs to apply a condition to one row of a run. */
Cost
mvpbt_condition_cost(PlannerInfo *root, Expr *condition)
{
	QualCost cost;

	cost_qual_eval_node(&cost, (Node *) condition, root);
	return mvpbt_predicate_is_fast(condition)
			   ? cost.per_tuple * OPERATORS_PER_FAST_TEST
			   : cost.per_tuple + OPERATORS_TO_SHOW_ROW * cpu_operator_cost;
}

/* How many processes share a path's rows.  The leader has other work too. */
static double
processes_of(const Path *path)
{
	int workers = path->parallel_workers;

	if (workers == 0 || !parallel_leader_participation)
		return Max(workers, 1);
	return workers + Max(1 - 0.3 * workers, 0);
}

/* Adds to a path its share of what all processes together will spend. */
void
mvpbt_add_cpu_cost(Path *path, Cost cost)
{
	path->total_cost += cost / processes_of(path);
}

/*
 * The conditions that bound a range.  A sweep does not leap, so the others are
 * better left as filters.  Sets *ranges to how many ranges they make.
 */
static List *
bounding_clauses(PlannerInfo *root, const MvpbtPlannedIndex *index,
				 double *ranges)
{
	List *clauses = NIL;
	int fixed = 0; /* leading columns that have one value */
	ListCell *cell;

	*ranges = 1;
	foreach(cell, index->restrictions)
	{
		IndexClause *clause = lfirst(cell);
		Expr *qual = linitial_node(RestrictInfo, clause->indexquals)->clause;

		if (clause->indexcol > fixed)
			break;
		clauses = lappend(clauses, clause);
		if (IsA(qual, ScalarArrayOpExpr))
			*ranges *=
				Max(mvpbt_array_length(
						root, lsecond(((ScalarArrayOpExpr *) qual)->args)),
					1);
		else if (IsA(qual, OpExpr) &&
				 get_op_opfamily_strategy(
					 ((OpExpr *) qual)->opno,
					 index->info.opfamily[clause->indexcol]) ==
					 BTEqualStrategyNumber)
			fixed = clause->indexcol + 1;
	}
	return clauses;
}

static Cost
entry_cost(PlannerInfo *root, const IndexPath *path)
{
	const MvpbtPlannedIndex *index = (MvpbtPlannedIndex *) path->indexinfo;
	double in_rows =
		Min(index->census.row_entries / Max(index->info.tuples, 1), 1);
	Cost cost = cpu_operator_cost * (OPERATORS_PER_PACKED_ENTRY +
									 in_rows * OPERATORS_PER_ROW_ENTRY);
	ListCell *cell;

	foreach(cell, index->info.indrestrictinfo)
	{
		RestrictInfo *condition = lfirst(cell);

		if (!condition->pseudoconstant &&
			!is_redundant_with_indexclauses(condition, path->indexclauses))
			cost += mvpbt_condition_cost(root, condition->clause);
	}
	return cost;
}

/* A scan of the index with the costs of a sweep; NULL if it gets no workers. */
static Path *
input_path(PlannerInfo *root, MvpbtPlannedIndex *index, bool parallel)
{
	IndexOptInfo *info = &index->info;
	double ranges;
	IndexPath *scan = create_index_path(
		root, info, bounding_clauses(root, index, &ranges), NIL, NIL, NIL,
		ForwardScanDirection, true, NULL, 1.0, false);
	Path *path = &scan->path;
	double entries =
		Min(scan->indexselectivity * info->rel->tuples, info->tuples);
	double share = entries / Max(info->tuples, 1);
	double random_cost;
	double page_cost;

	if (parallel)
	{
		path->parallel_aware = true;
		path->parallel_workers =
			compute_parallel_worker(info->rel, -1, share * info->pages,
									max_parallel_workers_per_gather);
		if (path->parallel_workers == 0)
			return NULL;
	}
	get_tablespace_page_costs(info->reltablespace, &random_cost, &page_cost);
	path->rows = clamp_row_est(info->rel->rows / processes_of(path));
	path->startup_cost = OPERATORS_TO_START * cpu_operator_cost +
						 info->rel->baserestrictcost.startup;
	path->total_cost = path->startup_cost +
					   share * index->census.leaves * page_cost +
					   Min(ranges, info->pages) * random_cost;
	mvpbt_add_cpu_cost(path,
					   entries * entry_cost(root, scan) +
						   ranges * Max(index->census.sources, 1) *
							   (mvpbt_seek_cost(index) +
								OPERATORS_TO_OPEN_SOURCE * cpu_operator_cost));
	return path;
}

/* Has the table a scan that is done before a sweep would have started? */
bool
mvpbt_has_short_scan(const RelOptInfo *rel)
{
	const Path *best = rel->pathlist != NIL ? linitial(rel->pathlist) : NULL;

	return best != NULL && best->param_info == NULL &&
		   best->total_cost < OPERATORS_TO_START * cpu_operator_cost;
}

static bool
can_sweep(const MvpbtPlannedIndex *index)
{
	const IndexOptInfo *info = &index->info;
	ListCell *cell;

	if (!index->answers_alone || !info->amhasgettuple ||
		(info->indpred != NIL && !info->predOK))
		return false;
	foreach(cell, info->rel->baserestrictinfo)
		if (!mvpbt_runs_on_vectors(
				(Node *) lfirst_node(RestrictInfo, cell)->clause))
			return false;
	return true;
}

/*
 * The index-only paths that a vector node could have as its child, costed as
 * the node will read them.  The server must have made the table's index paths.
 */
List *
mvpbt_vector_inputs(PlannerInfo *root, RelOptInfo *rel, bool parallel)
{
	List *paths = NIL;
	ListCell *cell;

	if (!enable_indexscan || !enable_indexonlyscan ||
		!bms_is_empty(rel->lateral_relids) ||
		(parallel && !rel->consider_parallel))
		return NIL;
	foreach(cell, rel->indexlist)
	{
		MvpbtPlannedIndex *index = mvpbt_planned(lfirst(cell));
		Path *path =
			mvpbt_covers_with_included(lfirst(cell)) && can_sweep(index)
				? input_path(root, index, parallel)
				: NULL;

		if (path != NULL)
			paths = lappend(paths, path);
	}
	return paths;
}
