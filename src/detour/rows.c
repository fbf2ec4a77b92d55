/*
 * rows.c
 *		Row comparisons as index conditions.
 *
 * The executor makes scan keys of a row comparison only for B-tree, also in the
 * middle of a query when it rechecks a row, where no hook runs.  So the plan
 * itself spells a row out as one ordinary condition for each member.  All but
 * the last carry a mark in place of their function, which mvpbt never calls.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "mvpbt/catalog.h"
#include "mvpbt/detour.h"
#include "nodes/makefuncs.h"
#include "utils/lsyscache.h"

#if !MVPBT_SERVER_TRANSLATES_STRATEGIES

static List *
add_members(List *conditions, const RowCompareExpr *row)
{
	int count = list_length(row->opnos);

	for (int i = 0; i < count; i++)
	{
		OpExpr *member = (OpExpr *) make_opclause(
			list_nth_oid(row->opnos, i), BOOLOID, false,
			list_nth(row->largs, i), list_nth(row->rargs, i), InvalidOid,
			list_nth_oid(row->inputcollids, i));

		member->opfuncid =
			i + 1 < count ? MVPBT_ROW_MARK : get_opcode(member->opno);
		conditions = lappend(conditions, member);
	}
	return conditions;
}

static void
spell_out(List **conditions, Oid index)
{
	List *result = NIL;
	ListCell *cell;

	if (mvpbt_method_of(index) != mvpbt_index_method())
		return;
	foreach(cell, *conditions)
		result = IsA(lfirst(cell), RowCompareExpr)
					 ? add_members(result, lfirst(cell))
					 : lappend(result, lfirst(cell));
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

void
mvpbt_spell_out_rows(PlannedStmt *statement)
{
	List *left = lappend(list_copy(statement->subplans), statement->planTree);

	while (left != NIL)
	{
		Plan *plan = llast(left);

		left = list_delete_last(left);
		if (plan == NULL)
			continue;
		if (IsA(plan, IndexScan))
			spell_out(&((IndexScan *) plan)->indexqual,
					  ((IndexScan *) plan)->indexid);
		else if (IsA(plan, IndexOnlyScan))
			spell_out(&((IndexOnlyScan *) plan)->indexqual,
					  ((IndexOnlyScan *) plan)->indexid);
		else if (IsA(plan, BitmapIndexScan))
			spell_out(&((BitmapIndexScan *) plan)->indexqual,
					  ((BitmapIndexScan *) plan)->indexid);
		left = list_concat(left, other_inputs(plan));
		left = lappend(lappend(left, plan->lefttree), plan->righttree);
	}
}

/* The other kinds of scan keep their conditions twice, and show the original.
 */
void
mvpbt_show_rows(IndexOnlyScanState *node)
{
	const IndexOnlyScan *plan = (IndexOnlyScan *) node->ss.ps.plan;
	ListCell *cell;

	foreach(cell, plan->indexqual)
	{
		if (IsA(lfirst(cell), OpExpr) &&
			((OpExpr *) lfirst(cell))->opfuncid == MVPBT_ROW_MARK)
		{
			IndexOnlyScan *shown = makeNode(IndexOnlyScan);

			*shown = *plan;
			shown->indexqual = plan->recheckqual;
			node->ss.ps.plan = &shown->scan.plan;
			return;
		}
	}
}

#endif
