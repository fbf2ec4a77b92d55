/*
 * rows.c
 *		Row comparisons as index conditions.
 *
 * The executor makes scan keys of a row comparison only for B-tree.  So a plan
 * spells a row out as one ordinary condition for each member, all but the last
 * with a mark in place of their function.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "mvpbt/detour.h"
#include "nodes/makefuncs.h"
#include "utils/lsyscache.h"

#if !MVPBT_SERVER_TRANSLATES_STRATEGIES

List *
mvpbt_append_row(List *conditions, const RowCompareExpr *row)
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

#endif
