/*
 * aggregate_paths.c
 *		Offering the planner aggregates that are computed inside the scan.
 *
 * The table, or each of its partitions, gets a node that makes partial
 * aggregates.  The server's own nodes append, gather and finalize them, and
 * apply HAVING.
 */
#include "postgres.h"

#include "catalog/pg_statistic.h"
#include "miscadmin.h"
#include "mvpbt/vector_plan.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/appendinfo.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/planner.h"
#include "optimizer/prep.h"
#include "optimizer/tlist.h"
#include "utils/selfuncs.h"

/* These are in operator evaluations. */
#define OPERATORS_PER_NUMBER 0.1
#define OPERATORS_PER_KEY 0.3
#define OPERATORS_PER_GROUP 20

static Plan *
plan_path(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets,
		  List *clauses, List *children)
{
	return mvpbt_make_vector_plan(
		root, &mvpbt_aggregate_methods, targets,
		make_tlist_from_pathtarget(path->path.pathtarget), children);
}

static const CustomPathMethods methods = {
	.CustomName = "mvpbt Vector Aggregate", .PlanCustomPath = plan_path};

/* Adds the aggregates and columns that an expression needs, beyond the keys. */
static bool
add_inputs(Node *node, void *target)
{
	if (node == NULL || list_member(((PathTarget *) target)->exprs, node))
		return false;
	if (!IsA(node, Var) && !IsA(node, Aggref) && !IsA(node, GroupingFunc))
		return expression_tree_walker(node, add_inputs, target);
	add_column_to_pathtarget(target, (Expr *) node, 0);
	return false;
}

/*
 * What the finalizing node needs: the keys, the partial aggregates, and columns
 * that the keys determine.  NULL if one of them cannot be had from vectors.
 */
static PathTarget *
partial_target(PlannerInfo *root, PathTarget *final, Node *having)
{
	PathTarget *target = create_empty_pathtarget();
	List *others = list_make1(having);
	ListCell *cell;

	foreach(cell, final->exprs)
	{
		Index ref =
			get_pathtarget_sortgroupref(final, foreach_current_index(cell));

		if (ref != 0 &&
			get_sortgroupref_clause_noerr(ref, mvpbt_group_clause(root)))
			add_column_to_pathtarget(target, lfirst(cell), ref);
		else
			others = lappend(others, lfirst(cell));
	}
	add_inputs((Node *) others, target);
	foreach(cell, target->exprs)
	{
		Node *column = lfirst(cell);

		if (!mvpbt_runs_on_vectors(column) ||
			!(IsA(column, Aggref) ? mvpbt_can_aggregate((Aggref *) column)
								  : mvpbt_can_group_by((Expr *) column)))
			return NULL;
		if (IsA(column, Aggref))
			mark_partial_aggref(lfirst(cell) = copyObjectImpl(column),
								AGGSPLIT_INITIAL_SERIAL);
	}
	return set_pathtarget_cost_width(root, target);
}

/* What the node spends on one row for one of its columns. */
static Cost
column_cost(PlannerInfo *root, Expr *column)
{
	const Aggref *call = (Aggref *) column;
	QualCost cost;

	if (IsA(column, Aggref))
		return OPERATORS_PER_NUMBER * cpu_operator_cost +
			   (call->aggfilter ? mvpbt_condition_cost(root, call->aggfilter)
								: 0);
	cost_qual_eval_node(&cost, (Node *) column, root);
	return OPERATORS_PER_KEY * cpu_operator_cost +
		   (mvpbt_truncation_unit(column) > 0 ? 0 : cost.per_tuple);
}

/*
 * The server takes a truncated time to have as many values as the column.  This
 * is how many units its histogram spans, or 0 if the key is no such thing.
 */
static double
count_units(PlannerInfo *root, Expr *key)
{
	double unit = (double) mvpbt_truncation_unit(key);
	double units = 0;
	VariableStatData column;
	AttStatsSlot bounds;

	if (unit == 0)
		return 0;
	examine_variable(root, llast(((FuncExpr *) key)->args), 0, &column);
	if (HeapTupleIsValid(column.statsTuple) &&
		get_attstatsslot(&bounds, column.statsTuple, STATISTIC_KIND_HISTOGRAM,
						 InvalidOid, ATTSTATSSLOT_VALUES))
	{
		units = 2 + ((double) DatumGetInt64(bounds.values[bounds.nvalues - 1]) -
					 (double) DatumGetInt64(bounds.values[0])) /
						unit;
		free_attstatsslot(&bounds);
	}
	ReleaseVariableStats(column);
	return units;
}

static double
count_groups(PlannerInfo *root, const PathTarget *target, double rows)
{
	List *keys = NIL;
	List *others = NIL; /* than truncated times */
	double times = 1;
	ListCell *cell;

	foreach(cell, target->exprs)
	{
		Expr *key = lfirst(cell);
		double units;

		/* An aggregate, or a column that the keys determine. */
		if (get_pathtarget_sortgroupref(target, foreach_current_index(cell)) ==
			0)
			continue;
		keys = lappend(keys, key);
		if ((units = count_units(root, key)) > 0)
			times *= units;
		else
			others = lappend(others, key);
	}
	return clamp_row_est(
		Min(estimate_num_groups(root, keys, rows, NULL, NULL),
			times * estimate_num_groups(root, others, rows, NULL, NULL)));
}

/*
 * The node for one table, or NULL.  It poses as a scan of that table, so that
 * the server puts one-time conditions above it and can prune it as a partition.
 */
static Path *
table_path(PlannerInfo *root, RelOptInfo *rel, PathTarget *target,
		   bool parallel)
{
	CustomPath *path;
	Path *scan = NULL;
	ListCell *cell;

	foreach(cell, mvpbt_vector_inputs(root, rel, parallel))
		if (scan == NULL ||
			((Path *) lfirst(cell))->total_cost < scan->total_cost)
			scan = lfirst(cell);
	if (scan == NULL)
		return NULL;
	path = makeNode(CustomPath);
	path->path = *scan;
	path->path.type = T_CustomPath;
	path->path.pathtype = T_CustomScan;
	path->path.pathtarget = target;
	path->path.parallel_aware = false;
	path->path.rows = count_groups(root, target, scan->rows);
	foreach(cell, target->exprs)
		mvpbt_add_cpu_cost(&path->path,
						   rel->rows * column_cost(root, lfirst(cell)));
	path->path.startup_cost = path->path.total_cost;
	path->path.total_cost +=
		path->path.rows * OPERATORS_PER_GROUP * cpu_operator_cost;
	path->custom_paths = list_make1(scan);
	path->methods = &methods;
	return &path->path;
}

/* Appends a node for each table at or below rel.  False if one has none. */
static bool
add_table_paths(PlannerInfo *root, RelOptInfo *rel, PathTarget *target,
				bool parallel, List **paths)
{
	int number = -1;

	check_stack_depth();
	if (!root->simple_rte_array[rel->relid]->inh)
	{
		*paths = lappend(*paths, table_path(root, rel, target, parallel));
		return llast(*paths) != NULL;
	}
	if (!IS_PARTITIONED_REL(rel))
		return false;
	while ((number = bms_next_member(rel->live_parts, number)) >= 0)
	{
		RelOptInfo *child = rel->part_rels[number];
		PathTarget *own;

		if (IS_DUMMY_REL(child))
			continue;
		own = copy_pathtarget(target);
		own->exprs = (List *) adjust_appendrel_attrs(
			root, (Node *) own->exprs, 1,
			&root->append_rel_array[child->relid]);
		if (!add_table_paths(root, child, own, parallel, paths))
			return false;
	}
	return true;
}

/* The input's partial aggregates, or one process's of them; or NULL. */
static Path *
partial_path(PlannerInfo *root, RelOptInfo *input, PathTarget *target,
			 bool parallel)
{
	List *paths = NIL;
	int workers = 0;
	Path *append;
	ListCell *cell;

	if (!add_table_paths(root, input, target, parallel, &paths) || paths == NIL)
		return NULL;
	if (((Path *) linitial(paths))->parent == input)
		return linitial(paths);
	foreach(cell, paths)
		workers = Max(workers, ((Path *) lfirst(cell))->parallel_workers);
	append = (Path *) create_append_path(
		root, input, parallel ? NIL : paths, parallel ? paths : NIL, NIL, NULL,
		workers, parallel && enable_parallel_append, -1);
	append->pathtarget = target;
	return append;
}

static void
add_final_paths(PlannerInfo *root, RelOptInfo *grouped, Path *partial,
				const GroupPathExtraData *extra, double groups)
{
	List *clause = mvpbt_group_clause(root);
	AggClauseCosts costs = {0};

	get_agg_clause_costs(root, AGGSPLIT_FINAL_DESERIAL, &costs);
	if (clause != NIL && (extra->flags & GROUPING_CAN_USE_HASH))
		add_path(grouped, (Path *) create_agg_path(
							  root, grouped, partial, grouped->reltarget,
							  AGG_HASHED, AGGSPLIT_FINAL_DESERIAL, clause,
							  (List *) extra->havingQual, &costs, groups));
	if (!(extra->flags & GROUPING_CAN_USE_SORT))
		return;
	if (root->group_pathkeys != NIL)
		partial = (Path *) create_sort_path(root, grouped, partial,
											root->group_pathkeys, -1);
	add_path(grouped, (Path *) create_agg_path(
						  root, grouped, partial, grouped->reltarget,
						  root->parse->groupClause ? AGG_SORTED : AGG_PLAIN,
						  AGGSPLIT_FINAL_DESERIAL, clause,
						  (List *) extra->havingQual, &costs, groups));
}

static bool
may_have_covering_index(const RelOptInfo *rel)
{
	ListCell *cell;

	foreach(cell, rel->indexlist)
		if (mvpbt_covers_with_included(lfirst(cell)))
			return true;
	return rel->part_scheme != NULL;
}

/* Called once the server has made its own paths for the grouping. */
void
mvpbt_add_aggregate_paths(PlannerInfo *root, RelOptInfo *input,
						  RelOptInfo *grouped, GroupPathExtraData *extra)
{
	PathTarget *target;
	Path *path;
	double groups;
	double rows;

	if (!IS_SIMPLE_REL(input) || IS_DUMMY_REL(input) ||
		!may_have_covering_index(input) || mvpbt_has_short_scan(input) ||
		!(extra->flags & GROUPING_CAN_PARTIAL_AGG) ||
		root->parse->hasTargetSRFs || !bms_is_empty(input->lateral_relids) ||
		root->placeholder_list != NIL ||
		(target = partial_target(root, grouped->reltarget,
								 extra->havingQual)) == NULL ||
		(path = partial_path(root, input, target, false)) == NULL)
		return;
	groups = count_groups(root, target, input->rows);
	add_final_paths(root, grouped, path, extra, groups);
	if (!grouped->consider_parallel ||
		(path = partial_path(root, input, target, true)) == NULL)
		return;
	rows = path->rows * path->parallel_workers;
	add_final_paths(
		root, grouped,
		(Path *) create_gather_path(root, grouped, path, target, NULL, &rows),
		extra, groups);
}
