/*
 * row_bounds.c
 *		Starting a scan for (a, b) > (x, y) at its place.
 *
 * The server makes a row comparison an index condition only for B-tree, so it
 * stays a filter.  The planner is offered a >= x, which follows from it, and
 * the executor hands the whole row to the scan as a hint.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "executor/nodeIndexscan.h"
#include "mvpbt/query.h"
#include "nodes/makefuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"

static Node *
without_relabeling(Node *node)
{
	while (IsA(node, RelabelType))
		node = (Node *) ((RelabelType *) node)->arg;
	return node;
}

/* A row comparison with its columns on the left, or NULL if it is none. */
static RowCompareExpr *
as_row(void *clause)
{
	RowCompareExpr *row = clause;
	RowCompareExpr *turned;
	ListCell *cell;

	if (!IsA(row, RowCompareExpr))
		return NULL;
	if (contain_var_clause(linitial(row->largs)))
		return row;
	turned = copyObjectImpl(row);
	turned->largs = row->rargs;
	turned->rargs = row->largs;
	mvpbt_row_strategy(turned) =
		BTMaxStrategyNumber + 1 - mvpbt_row_strategy(row);
	foreach(cell, turned->opnos)
		lfirst_oid(cell) = get_commutator(lfirst_oid(cell));
	return turned;
}

/* One member as "left >= right" or "left <= right"; NULL if it is neither. */
static Expr *
member_bound(const RowCompareExpr *row, int member, Oid family, Expr *left)
{
	Expr *right = list_nth(row->rargs, member);
	Oid operator= list_nth_oid(row->opnos, member);
	int strategy = get_op_opfamily_strategy(operator, family);
	Oid types[2];

	if (strategy != (int) mvpbt_row_strategy(row) ||
		contain_var_clause((Node *) right) ||
		contain_volatile_functions((Node *) right) ||
		contain_subplans((Node *) right))
		return NULL;
	op_input_types(operator, & types[0], &types[1]);
	operator= get_opfamily_member(family, types[0], types[1],
								  strategy < BTEqualStrategyNumber
									  ? BTLessEqualStrategyNumber
									  : BTGreaterEqualStrategyNumber);
	if (!OidIsValid(operator))
		return NULL;
	left = make_opclause(operator, BOOLOID, false, left, right, InvalidOid,
						 list_nth_oid(row->inputcollids, member));
	((OpExpr *) left)->opfuncid = get_opcode(operator);
	return left;
}

/* Offers the planner each mvpbt index again, with the bounds rows imply. */
void
mvpbt_add_row_paths(PlannerInfo *root, RelOptInfo *rel)
{
	List *all = rel->indexlist;
	List *improved = NIL;
	ListCell *index_cell;
	ListCell *cell;

	foreach(index_cell, all)
	{
		IndexOptInfo *index = lfirst(index_cell);
		List *bounds = NIL;

		foreach(cell, mvpbt_is_planned(index) ? index->indrestrictinfo : NIL)
		{
			RestrictInfo *info = lfirst(cell);
			RowCompareExpr *row = as_row(info->clause);

			for (int i = 0; row != NULL && i < index->nkeycolumns; i++)
			{
				Expr *bound =
					match_index_to_operand(linitial(row->largs), i, index)
						? member_bound(row, 0, index->opfamily[i],
									   linitial(row->largs))
						: NULL;

				if (bound != NULL &&
					restriction_is_securely_promotable(info, rel))
					bounds =
						lappend(bounds, make_simple_restrictinfo(root, bound));
			}
		}
		if (bounds == NIL)
			continue;
		index->indrestrictinfo =
			list_concat_copy(index->indrestrictinfo, bounds);
		improved = lappend(improved, index);
	}
	rel->indexlist = improved;
	create_index_paths(root, rel);
	rel->indexlist = all;
}

/* The key column that a filter's expression is, or -1. */
static int
column_of(Relation index, Node *node, bool index_only)
{
	Var *var = (Var *) without_relabeling(node);

	for (int i = 0;
		 IsA(var, Var) && i < IndexRelationGetNumberOfKeyAttributes(index); i++)
		if (var->varattno > 0 &&
			var->varattno ==
				(index_only ? i + 1 : index->rd_index->indkey.values[i]))
			return i;
	return -1;
}

/* The leading members that are on consecutive columns, as index conditions. */
static List *
row_conditions(Relation index, const RowCompareExpr *row, bool index_only)
{
	int first = column_of(index, linitial(row->largs), index_only);
	List *conditions = NIL;

	for (int i = 0; first >= 0 && i < list_length(row->largs); i++)
	{
		int column = first + i;
		Expr *bound;

		if (column_of(index, list_nth(row->largs, i), index_only) != column ||
			list_nth_oid(row->inputcollids, i) !=
				index->rd_indcollation[column])
			break;
		bound = member_bound(
			row, i, index->rd_opfamily[column],
			(Expr *) makeVar(INDEX_VAR, (AttrNumber) (column + 1),
							 index->rd_opcintype[column], -1, InvalidOid, 0));
		if (bound == NULL)
			break;
		conditions = lappend(conditions, bound);
	}
	return conditions;
}

/* Can the statement have conditions that hide rows from its user? */
static bool
may_hide_rows(const EState *estate)
{
	const PlannedStmt *statement = estate->es_plannedstmt;
	bool writes =
		statement->commandType != CMD_SELECT || statement->hasModifyingCTE;
	ListCell *cell;

	foreach(cell, estate->es_range_table)
	{
		const RangeTblEntry *entry = lfirst(cell);

		/* A security barrier stays a subquery, unless it is written to. */
		if (entry->rtekind == RTE_RELATION &&
			((writes && entry->relkind == RELKIND_VIEW) ||
			 check_enable_rls(entry->relid, InvalidOid, true) != RLS_NONE))
			return true;
	}
	return false;
}

/*
 * A scan key meets rows before row-level security does, and the plan no longer
 * says which conditions had to come first.
 */
static bool
may_leak(const EState *estate, const List *conditions)
{
	ListCell *cell;

	foreach(cell, conditions)
		if (!get_func_leakproof(lfirst_node(OpExpr, cell)->opfuncid))
			return may_hide_rows(estate);
	return false;
}

/* The fields that the two kinds of index scan node have under other names. */
typedef struct NodeKeys
{
	Relation index;
	List *conditions;
	ScanKey *keys;
	int *nkeys;
	IndexRuntimeKeyInfo **runtime;
	int *nruntime;
	ExprContext **context;
} NodeKeys;

#define NODE_KEYS(state, plan_type, prefix)                                    \
	((NodeKeys){(state)->prefix##_RelationDesc,                                \
				((plan_type *) (state)->ss.ps.plan)->indexqual,                \
				&(state)->prefix##_ScanKeys, &(state)->prefix##_NumScanKeys,   \
				&(state)->prefix##_RuntimeKeys,                                \
				&(state)->prefix##_NumRuntimeKeys,                             \
				&(state)->prefix##_RuntimeContext})

/* Adds the first usable row comparison of a scan's filter to its keys. */
void
mvpbt_add_row_keys(PlanState *node)
{
	bool index_only = IsA(node, IndexOnlyScanState);
	NodeKeys n =
		index_only ? NODE_KEYS((IndexOnlyScanState *) node, IndexOnlyScan, ioss)
				   : NODE_KEYS((IndexScanState *) node, IndexScan, iss);
	List *members = NIL;
	ListCell *cell;

	foreach(cell, n.index && mvpbt_is_index(n.index) ? node->plan->qual : NIL)
		if (IsA(lfirst(cell), RowCompareExpr) && list_length(members) < 2)
			members = row_conditions(n.index, as_row(lfirst(cell)), index_only);
	if (list_length(members) < 2 || may_leak(node->state, members))
		return;

	*n.runtime = NULL;
	*n.nruntime = 0;
	ExecIndexBuildScanKeys(node, n.index,
						   list_concat_copy(n.conditions, members), false,
						   n.keys, n.nkeys, n.runtime, n.nruntime, NULL, NULL);
	for (int i = *n.nkeys - list_length(members); i < *n.nkeys; i++)
		(*n.keys)[i].sk_flags |= MVPBT_SK_ROW;
	if (*n.nruntime > 0 && *n.context == NULL)
		*n.context = CreateExprContext(node->state);
}
