/*
 * upsert.c
 *		ON CONFLICT (column opclass), whose class the parser takes from B-tree.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "mvpbt/query.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"

/* Whether the index has the column, or any expression, with that class. */
static bool
has_column(Relation index, const InferenceElem *element)
{
	int number =
		IsA(element->expr, Var) ? ((Var *) element->expr)->varattno : 0;
	Oid family = InvalidOid;

	if (OidIsValid(element->inferopclass))
	{
		Oid opclass =
			mvpbt_twin_opclass(element->inferopclass, index->rd_rel->relam);

		if (!OidIsValid(opclass))
			return false;
		family = get_opclass_family(opclass);
	}
	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
		if (index->rd_index->indkey.values[i] == number &&
			(!OidIsValid(family) || index->rd_opfamily[i] == family))
			return true;
	return false;
}

/* A first sifting: the planner makes the full test. */
static bool
may_arbitrate(Relation index, const OnConflictExpr *clause)
{

	ListCell *cell;

	if (!index->rd_index->indisunique || !index->rd_index->indisvalid ||
		IndexRelationGetNumberOfKeyAttributes(index) >
			list_length(clause->arbiterElems) ||
		(RelationGetIndexPredicate(index) != NIL &&
		 clause->arbiterWhere == NULL))
		return false;
	foreach(cell, clause->arbiterElems)
		if (!has_column(index, lfirst_node(InferenceElem, cell)))
			return false;
	return true;
}

/* Whether an mvpbt index may be the arbiter, and no B-tree may. */
static bool
needs_mvpbt(const RangeTblEntry *target, const OnConflictExpr *clause)
{
	Relation table = table_open(target->relid, NoLock);
	bool ours = false;
	bool others = false;
	ListCell *cell;

	foreach(cell, RelationGetIndexList(table))
	{
		Relation index = index_open(lfirst_oid(cell), target->rellockmode);

		if (may_arbitrate(index, clause))
			*(mvpbt_is_index(index) ? &ours : &others) = true;
		index_close(index, NoLock);
	}
	table_close(table, NoLock);
	return ours && !others;
}

static void
name_classes(Query *query)
{
	List *classed = NIL;
	ListCell *cell;

	foreach(cell, query->onConflict->arbiterElems)
		if (OidIsValid(lfirst_node(InferenceElem, cell)->inferopclass))
			classed = lappend(classed, lfirst(cell));
	if (classed == NIL ||
		!needs_mvpbt(rt_fetch(query->resultRelation, query->rtable),
					 query->onConflict))
		return;
	foreach(cell, classed)
	{
		InferenceElem *element = lfirst(cell);

		element->inferopclass =
			mvpbt_twin_opclass(element->inferopclass, mvpbt_index_method());
	}
}

/* Before planning, puts mvpbt's classes where only they can find an arbiter. */
void
mvpbt_name_arbiter_classes(Query *query)
{
	ListCell *cell;

	if (query->onConflict != NULL)
		name_classes(query);
	foreach(cell, query->cteList)
		mvpbt_name_arbiter_classes(
			castNode(Query, lfirst_node(CommonTableExpr, cell)->ctequery));
}
