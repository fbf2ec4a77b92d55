/*
 * conditions.c
 *		Index conditions that the planner allows and the executor would refuse.
 *
 * The planner matches conditions as for a B-tree (indexes.c), but the executor
 * makes scan keys by the index's own method and families.  It also does so in
 * the middle of a query, when it rechecks a row, where no hook runs.  So the
 * finished plan is rewritten.  A scan has no use for an operator's function,
 * which leaves that field of a condition free to say something else.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "mvpbt/catalog.h"
#include "mvpbt/detour.h"
#include "mvpbt/query.h"
#include "utils/lsyscache.h"

uint64 mvpbt_conditions_to_rewrite;

/*
 * An operator that compares a column with another type may have been added to
 * B-tree's family alone.  Returns the condition with the column type's own
 * operator and B-tree's comparison function, or NULL if there is none.
 */
static OpExpr *
borrow_operator(const OpExpr *condition, Oid family, Oid type)
{
	Oid less = get_opfamily_member(family, type, type, BTLessStrategyNumber);
	Oid equal = get_opfamily_member(family, type, type, BTEqualStrategyNumber);
	Oid left;
	Oid right;
	ListCell *cell;

	/* The executor will detoast the value as if it had the column's type. */
	op_input_types(condition->opno, &left, &right);
	if (left != type || (TypeIsToastable(type) && get_typlen(right) != -1))
		return NULL;
	foreach(cell, get_mergejoin_opfamilies(equal))
	{
		Oid btree = lfirst_oid(cell);
		int strategy = get_op_opfamily_strategy(condition->opno, btree);
		OpExpr *borrowed = makeNode(OpExpr);

		*borrowed = *condition;
		borrowed->opno =
			get_opfamily_member(family, type, type, (int16) strategy);
		borrowed->opfuncid =
			get_opfamily_proc(btree, left, right, BTORDER_PROC);
		if (OidIsValid(borrowed->opno) &&
			mvpbt_is_borrowed_function(borrowed->opfuncid) &&
			get_op_opfamily_strategy(less, btree) == BTLessStrategyNumber)
			return borrowed;
	}
	return NULL;
}

static bool
can_run_row(const MvpbtPlannedIndex *index, const IndexClause *clause,
			const RowCompareExpr *row)
{
	for (int i = 0; i < list_length(row->opnos); i++)
		if (!op_in_opfamily(
				list_nth_oid(row->opnos, i),
				index->families[list_nth_int(clause->indexcols, i)]))
			return false;
	mvpbt_conditions_to_rewrite++;
	return true;
}

static bool
can_run(const MvpbtPlannedIndex *index, const IndexClause *clause, Expr *qual)
{
	Oid family = index->families[clause->indexcol];

	if (IsA(qual, RowCompareExpr))
		return can_run_row(index, clause, (RowCompareExpr *) qual);
	if (IsA(qual, ScalarArrayOpExpr))
		return op_in_opfamily(((ScalarArrayOpExpr *) qual)->opno, family);
	if (!IsA(qual, OpExpr) || op_in_opfamily(((OpExpr *) qual)->opno, family))
		return true;
	mvpbt_conditions_to_rewrite++;
	return index->is_rewritten &&
		   borrow_operator((OpExpr *) qual, family,
						   index->info.opcintype[clause->indexcol]) != NULL;
}

/* Takes out the clauses that no rewriting would help.  They become filters. */
void
mvpbt_keep_runnable_clauses(const MvpbtPlannedIndex *index, IndexPath *path)
{
	const List *matched = path->indexclauses; /* shared with other paths */
	ListCell *cell;
	ListCell *qual;

	foreach(cell, matched)
	{
		IndexClause *clause = lfirst(cell);

		foreach(qual, clause->indexquals)
			if (!can_run(index, clause,
						 lfirst_node(RestrictInfo, qual)->clause))
				path->indexclauses =
					list_delete_ptr(list_copy(path->indexclauses), clause);
	}
}

static Node *
in_own_family(OpExpr *condition, Relation index)
{
	Node *left = linitial(condition->args);
	int column;

	if (IsA(left, RelabelType))
		left = (Node *) ((RelabelType *) left)->arg;
	column = castNode(Var, left)->varattno - 1;
	if (op_in_opfamily(condition->opno, index->rd_opfamily[column]))
		return (Node *) condition;
	condition = borrow_operator(condition, index->rd_opfamily[column],
								index->rd_opcintype[column]);
	if (condition == NULL)
		elog(ERROR, "an operator family changed during planning");
	return (Node *) condition;
}

static void
rewrite(List **conditions, Oid oid)
{
	Relation index;
	List *result = NIL;
	ListCell *cell;

	if (mvpbt_method_of(oid) != mvpbt_index_method())
		return;
	index = index_open(oid, NoLock);
	foreach(cell, *conditions)
	{
		Node *condition = lfirst(cell);

		if (IsA(condition, RowCompareExpr))
			result = mvpbt_append_row(result, (RowCompareExpr *) condition);
		else if (IsA(condition, OpExpr))
			result =
				lappend(result, in_own_family((OpExpr *) condition, index));
		else
			result = lappend(result, condition);
	}
	index_close(index, NoLock);
	*conditions = result;
}

/* The node's inputs other than its left and right one. */
static List *
other_inputs(Plan *plan)
{
	switch (nodeTag(plan))
	{
		case T_Append:
			return ((Append *) plan)->appendplans;
		case T_MergeAppend:
			return ((MergeAppend *) plan)->mergeplans;
		case T_BitmapAnd:
			return ((BitmapAnd *) plan)->bitmapplans;
		case T_BitmapOr:
			return ((BitmapOr *) plan)->bitmapplans;
		case T_SubqueryScan:
			return list_make1(((SubqueryScan *) plan)->subplan);
		case T_CustomScan:
			return ((CustomScan *) plan)->custom_plans;
		default:
			return NIL;
	}
}

/* Rewrites the conditions of a finished plan's mvpbt scans, in place. */
void
mvpbt_rewrite_conditions(PlannedStmt *statement)
{
	List *left = lappend(list_copy(statement->subplans), statement->planTree);

	while (left != NIL)
	{
		Plan *plan = llast(left);

		left = list_delete_last(left);
		if (plan == NULL)
			continue;
		if (IsA(plan, IndexScan))
			rewrite(&((IndexScan *) plan)->indexqual,
					((IndexScan *) plan)->indexid);
		else if (IsA(plan, IndexOnlyScan))
			rewrite(&((IndexOnlyScan *) plan)->indexqual,
					((IndexOnlyScan *) plan)->indexid);
		else if (IsA(plan, BitmapIndexScan))
			rewrite(&((BitmapIndexScan *) plan)->indexqual,
					((BitmapIndexScan *) plan)->indexid);
		left = list_concat(left, other_inputs(plan));
		left = lappend(lappend(left, plan->lefttree), plan->righttree);
	}
}

/*
 * Makes EXPLAIN show a scan's conditions as they were; the other kinds of scan
 * node show a second copy anyway.  Only for a query that will not run on, since
 * parallel workers get their plan from the node.
 */
void
mvpbt_show_conditions(IndexOnlyScanState *node)
{
	const IndexOnlyScan *plan = (IndexOnlyScan *) node->ss.ps.plan;
	ListCell *cell;

	foreach(cell, plan->indexqual)
	{
		const OpExpr *condition = lfirst(cell);

		if (IsA(condition, OpExpr) &&
			(mvpbt_is_row_mark(condition->opfuncid) ||
			 mvpbt_is_borrowed_function(condition->opfuncid)))
		{
			IndexOnlyScan *shown = makeNode(IndexOnlyScan);

			*shown = *plan;
			shown->indexqual = plan->recheckqual;
			node->ss.ps.plan = &shown->scan.plan;
			return;
		}
	}
}
