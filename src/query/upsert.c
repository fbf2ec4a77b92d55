/*
 * upsert.c
 *		ON CONFLICT (column opclass), whose class the parser takes from B-tree.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "mvpbt/query.h"
#include "nodes/makefuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"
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

/*
 * A rough test of whether the index could be the arbiter.  The planner makes
 * the full one.
 */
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

/* Part of the clause in the form that an index's cache entry has. */
static Node *
as_in_index(Node *expression, const Query *query)
{
	expression = copyObject(expression);
	ChangeVarNodes(expression, query->resultRelation, 1, 0);
	return eval_const_expressions(NULL, expression);
}

/* The planner may prove more, from the values of parameters. */
static bool
has_expressions(Relation index, const Query *query)
{
	Expr *condition =
		(Expr *) as_in_index(query->onConflict->arbiterWhere, query);
	ListCell *cell;

	foreach(cell, query->onConflict->arbiterElems)
	{
		Node *element = lfirst_node(InferenceElem, cell)->expr;

		if (!IsA(element, Var) &&
			!list_member(RelationGetIndexExpressions(index),
						 as_in_index(element, query)))
			return false;
	}
	return predicate_implied_by(RelationGetIndexPredicate(index),
								make_ands_implicit(condition), false);
}

/* Whether an mvpbt index is a likelier arbiter than any B-tree. */
static bool
needs_mvpbt(const Query *query)
{
	RangeTblEntry *target = rt_fetch(query->resultRelation, query->rtable);
	Relation table = table_open(target->relid, NoLock);
	int ours = 0;
	int others = 0;
	ListCell *cell;

	foreach(cell, RelationGetIndexList(table))
	{
		Relation index = index_open(lfirst_oid(cell), target->rellockmode);
		int *best = mvpbt_is_index(index) ? &ours : &others;

		if (*best < 2 && may_arbitrate(index, query->onConflict))
			*best = has_expressions(index, query) ? 2 : 1;
		index_close(index, NoLock);
	}
	table_close(table, NoLock);
	return ours > others;
}

static void
name_classes(Query *query)
{
	List *classed = NIL;
	ListCell *cell;

	foreach(cell, query->onConflict->arbiterElems)
		if (OidIsValid(lfirst_node(InferenceElem, cell)->inferopclass))
			classed = lappend(classed, lfirst(cell));
	if (classed == NIL || !needs_mvpbt(query))
		return;
	foreach(cell, classed)
	{
		InferenceElem *element = lfirst(cell);

		element->inferopclass =
			mvpbt_twin_opclass(element->inferopclass, mvpbt_index_method());
	}
}

/*
 * Before planning: replaces the B-tree operator classes in ON CONFLICT clauses
 * with their mvpbt twins, where an mvpbt index is the likelier arbiter.
 */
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
