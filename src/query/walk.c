/*
 * walk.c
 *		How often a scan will seek, and how many entries it will read.
 *
 * A scan decides for itself where to leap (scan/leaps.c).  This predicts it: it
 * takes in the conditions column by column, and keeps the cheapest walk.
 */
#include "postgres.h"

#include <math.h>

#include "access/stratnum.h"
#include "mvpbt/query.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"

/* These are in operator evaluations.  The first is the server's figure. */
#define OPERATORS_PER_LEVEL 50
#define OPERATORS_PER_STEP 6

/* The cost of going to a new place in the index, apart from reading pages. */
Cost
mvpbt_seek_cost(const MvpbtPlannedIndex *index)
{
	return cpu_operator_cost *
		   (ceil(log2(Max(index->info.tuples, 1))) +
			(index->info.tree_height + 1) * OPERATORS_PER_LEVEL);
}

/* How many values a condition lets its column have; 0 if it is a range. */
static double
values_allowed(PlannerInfo *root, Expr *qual, Oid family)
{
	ScalarArrayOpExpr *list = (ScalarArrayOpExpr *) qual;

	if (IsA(qual, NullTest))
		return ((NullTest *) qual)->nulltesttype == IS_NULL;
	if (IsA(qual, OpExpr))
		return get_op_opfamily_strategy(((OpExpr *) qual)->opno, family) ==
			   BTEqualStrategyNumber;
	if (IsA(qual, ScalarArrayOpExpr) &&
		get_op_opfamily_strategy(list->opno, family) == BTEqualStrategyNumber)
		return Max(mvpbt_array_length(root, lsecond(list->args)), 1);
	return 0;
}

/* A column's conditions, and the fewest values that they allow or else 0. */
static List *
conditions_on(PlannerInfo *root, const IndexPath *path, int column,
			  double *values)
{
	List *quals = NIL;
	ListCell *cell;

	foreach(cell, path->indexclauses)
		if (lfirst_node(IndexClause, cell)->indexcol == column)
			quals =
				list_concat(quals, ((IndexClause *) lfirst(cell))->indexquals);
	*values = 0;
	foreach(cell, quals)
	{
		double allowed =
			values_allowed(root, lfirst_node(RestrictInfo, cell)->clause,
						   path->indexinfo->opfamily[column]);

		if (allowed > 0 && (*values == 0 || allowed < *values))
			*values = allowed;
	}
	return quals;
}

/* How many values the column has under its conditions; 0 without statistics. */
static double
values_present(PlannerInfo *root, const IndexOptInfo *info, int column,
			   List *quals)
{
	VariableStatData statistics;
	bool is_default;
	double values;

	examine_variable(
		root,
		(Node *) list_nth_node(TargetEntry, info->indextlist, column)->expr,
		(int) info->rel->relid, &statistics);
	values = get_variable_numdistinct(&statistics, &is_default);
	ReleaseVariableStats(statistics);
	if (is_default)
		return 0;
	return clamp_row_est(values * clauselist_selectivity(root, quals,
														 (int) info->rel->relid,
														 JOIN_INNER, NULL));
}

static double
entries_of(const IndexOptInfo *info, Selectivity selectivity)
{
	return Max(Min(selectivity * info->rel->tuples, info->tuples), 1);
}

static double
entries_under(PlannerInfo *root, IndexOptInfo *info, List *quals)
{
	return entries_of(info, clauselist_selectivity(
								root, add_predicate_to_index_quals(info, quals),
								(int) info->rel->relid, JOIN_INNER, NULL));
}

static Cost
cost_of(const MvpbtPlannedIndex *index, MvpbtWalk walk)
{
	return walk.seeks * mvpbt_seek_cost(index) +
		   walk.entries * OPERATORS_PER_STEP * cpu_operator_cost;
}

/*
 * Estimates the seeks and the entries read in one scan of the path.
 * selectivity is that of all the path's conditions together.
 */
MvpbtWalk
mvpbt_estimate_walk(PlannerInfo *root, const IndexPath *path,
					Selectivity selectivity)
{
	IndexOptInfo *info = path->indexinfo;
	const MvpbtPlannedIndex *index = (MvpbtPlannedIndex *) info;
	int last = path->indexclauses == NIL
				   ? -1
				   : llast_node(IndexClause, path->indexclauses)->indexcol;
	MvpbtWalk walk = {.seeks = 1, .entries = Max(info->tuples, 1)};
	MvpbtWalk best = walk;
	bool leaps = false;
	List *so_far = NIL;

	for (int column = 0; column <= last; column++)
	{
		double values;
		List *quals = conditions_on(root, path, column, &values);

		/*
		 * The first list seeks each of its values.  Later ones seek only the
		 * prefixes that exist, which are no more than the entries.
		 */
		if (values > 0 && walk.seeks == 1)
			walk.seeks = values;
		else if (values > 0)
			walk.seeks =
				Max(Min(walk.seeks * values, walk.entries), walk.seeks);
		so_far = list_concat(so_far, quals);
		if (quals != NIL)
		{
			walk.entries = column == last ? entries_of(info, selectivity)
										  : entries_under(root, info, so_far);
			if (!leaps || cost_of(index, walk) < cost_of(index, best))
				best = walk;
		}
		leaps |= values == 0 || walk.seeks > MVPBT_MOST_COMBINATIONS;
		if (values > 0 || column == last)
			continue;
		if ((values = values_present(root, info, column, quals)) == 0)
			break;
		walk.seeks = Max(Min(walk.seeks * values, walk.entries), walk.seeks);
	}
	return best;
}
