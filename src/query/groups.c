/*
 * groups.c
 *		Whether a query needs only a row or two from each group of an index.
 *
 * That holds for DISTINCT, DISTINCT ON, and grouping whose aggregates are all
 * min, max or DISTINCT, on one table.  A group here is the rows that share the
 * index's first columns.  It may be finer than the query's own groups, which
 * are still formed above the scan.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "catalog/pg_aggregate.h"
#include "mvpbt/query.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/appendinfo.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

static bool
is_grouped(const Query *query)
{
	return query->hasAggs || query->groupClause != NIL ||
		   query->havingQual != NULL;
}

/* Might the query, by its form, give the same result from fewer rows? */
bool
mvpbt_ignores_duplicates(PlannerInfo *root)
{
	Query *query = root->parse;

	return (is_grouped(query) || query->distinctClause != NIL) &&
		   query->commandType == CMD_SELECT && root->rowMarks == NIL &&
		   query->groupingSets == NIL && !query->hasWindowFuncs &&
		   !query->hasTargetSRFs &&
		   bms_membership(root->all_baserels) == BMS_SINGLETON &&
		   !contain_volatile_functions((Node *) root->processed_tlist) &&
		   !contain_volatile_functions(query->havingQual) &&
		   !contain_volatile_functions((Node *) query->jointree);
}

/* The key column that is the expression under that operator, or -1. */
static int
column_of(PlannerInfo *root, IndexOptInfo *index, Node *expression, Oid opno)
{
	Oid collation = exprCollation(expression);

	if (IS_OTHER_REL(index->rel))
		expression = mvpbt_as_child_sees(root, expression, index->rel);
	for (int i = 0; i < index->nkeycolumns; i++)
		if (match_index_to_operand(expression, i, index) &&
			op_in_opfamily(opno, index->sortopfamily[i]) &&
			collation == index->indexcollations[i])
			return i;
	return -1;
}

/* Does the operator's first value come last in the column? */
static bool
runs_backward(const IndexOptInfo *index, int column, Oid sortop)
{
	return (get_op_opfamily_strategy(sortop, index->sortopfamily[column]) ==
			BTGreaterStrategyNumber) != index->reverse_sort[column];
}

/* Widens the groups' prefix to hold these expressions, if it can. */
static bool
group_by(PlannerInfo *root, IndexOptInfo *index, const List *clauses,
		 List *targets, MvpbtGroupNeeds *needs)
{
	ListCell *cell;

	foreach(cell, clauses)
	{
		SortGroupClause *clause = lfirst(cell);
		Node *expression = get_sortgroupclause_expr(clause, targets);
		int column = column_of(root, index, expression, clause->eqop);

		if (column < 0 && !IsA(expression, Const))
			return false;
		needs->columns = Max(needs->columns, column + 1);
	}
	return true;
}

/* The sort operator of an aggregate such as min or max, or InvalidOid. */
static Oid
sort_operator_of(const Aggref *aggregate)
{
	if (list_length(aggregate->args) != 1 || aggregate->aggorder != NIL)
		return InvalidOid;
	return GetSysCacheOid1(AGGFNOID, Anum_pg_aggregate_aggsortop,
						   ObjectIdGetDatum(aggregate->aggfnoid));
}

/*
 * Can the aggregate be computed from a row or two of each group?  Of the
 * columns under a min or max, only the last can stay outside the groups'
 * prefix; "extremes" keeps track of it.
 */
static bool
serve_aggregate(PlannerInfo *root, IndexOptInfo *index, Aggref *aggregate,
				MvpbtGroupNeeds *needs, MvpbtGroupNeeds *extremes)
{
	Oid sortop = sort_operator_of(aggregate);
	Node *argument;
	int column;

	if (aggregate->aggfilter != NULL || aggregate->aggkind != AGGKIND_NORMAL)
		return false;
	if (!OidIsValid(sortop))
		return aggregate->aggdistinct != NIL &&
			   group_by(root, index, aggregate->aggdistinct, aggregate->args,
						needs);
	argument = (Node *) linitial_node(TargetEntry, aggregate->args)->expr;
	column = column_of(root, index, argument, sortop);
	if (column < 0 || aggregate->inputcollid != index->indexcollations[column])
		return false;
	if (column > extremes->columns)
		*extremes = (MvpbtGroupNeeds){.columns = column, .nulls_apart = true};
	if (column == extremes->columns && runs_backward(index, column, sortop))
		extremes->backward = true;
	else if (column == extremes->columns)
		extremes->forward = true;
	return true;
}

static bool
serve_grouping(PlannerInfo *root, IndexOptInfo *index, MvpbtGroupNeeds *needs)
{
	Query *query = root->parse;
	MvpbtGroupNeeds extremes = {.columns = -1};
	ListCell *cell;

	if (!group_by(root, index, query->groupClause, root->processed_tlist,
				  needs))
		return false;
	foreach(cell,
			pull_var_clause(
				(Node *) list_make2(root->processed_tlist, query->havingQual),
				PVC_INCLUDE_AGGREGATES | PVC_INCLUDE_PLACEHOLDERS))
		if (IsA(lfirst(cell), Aggref) &&
			!serve_aggregate(root, index, lfirst(cell), needs, &extremes))
			return false;
	if (extremes.columns >= needs->columns)
		*needs = extremes;
	return true;
}

/*
 * DISTINCT ON keeps the first row in the rest of the ORDER BY.  Is that a
 * group's first or last row?  Columns of the prefix do not change within it.
 */
static bool
order_within_group(PlannerInfo *root, IndexOptInfo *index,
				   MvpbtGroupNeeds *needs)
{
	int next = needs->columns;
	ListCell *cell;

	needs->forward = needs->backward = false;
	foreach(cell, root->parse->sortClause)
	{
		SortGroupClause *clause = lfirst(cell);
		Node *expression =
			get_sortgroupclause_expr(clause, root->processed_tlist);
		int column = column_of(root, index, expression, clause->sortop);
		bool backward;

		if (IsA(expression, Const) || (column >= 0 && column < next))
			continue;
		if (column != next++)
			return false;
		backward = runs_backward(index, column, clause->sortop);
		if (clause->nulls_first != (index->nulls_first[column] != backward))
			return false;
		needs->backward |= backward;
		needs->forward |= !backward;
	}
	return !(needs->forward && needs->backward);
}

static bool
serve_distinct(PlannerInfo *root, IndexOptInfo *index, MvpbtGroupNeeds *needs)
{
	if (!group_by(root, index, root->parse->distinctClause,
				  root->processed_tlist, needs))
		return false;
	for (; needs->columns <= index->nkeycolumns; needs->columns++)
		if (order_within_group(root, index, needs))
			return true;
	return false;
}

/*
 * For a query that mvpbt_ignores_duplicates has passed: fills in what it needs
 * of an ordered index's groups, or returns false if it needs every row.
 */
bool
mvpbt_find_group_needs(PlannerInfo *root, IndexOptInfo *index,
					   MvpbtGroupNeeds *needs)
{
	*needs = (MvpbtGroupNeeds){0};
	return (is_grouped(root->parse) ? serve_grouping(root, index, needs)
									: serve_distinct(root, index, needs)) &&
		   needs->columns > 0;
}
