/*
 * amcheck.c
 *		Keeping moved tables and indexes within the reach of pg_amcheck.
 *
 * That program lists the relations whose method is heap or B-tree, passes over
 * the rest in silence, and reports success.  So in its listing query, and in no
 * other, our two methods read as those.  It then calls amcheck's functions, and
 * for an mvpbt index they run our checker.
 */
#include "postgres.h"

#include "access/xlog.h"
#include "catalog/index.h"
#include "catalog/namespace.h"
#include "catalog/pg_am.h"
#include "catalog/pg_class.h"
#include "catalog/pg_type.h"
#include "mvpbt/catalog.h"
#include "mvpbt/inspect.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "parser/analyze.h"
#include "parser/parser.h"
#include "parser/parsetree.h"
#include "utils/syscache.h"

static post_parse_analyze_hook_type next_analyze;

/* Copies the relation's row of pg_class.  False if it is no mvpbt index. */
static bool
find_index(Oid index, FormData_pg_class *form)
{
	Oid method = mvpbt_index_method();
	HeapTuple row = SearchSysCache1(RELOID, ObjectIdGetDatum(index));

	if (row == NULL)
		return false;
	memcpy(form, GETSTRUCT(row), CLASS_TUPLE_SIZE);
	ReleaseSysCache(row);
	return form->relkind == RELKIND_INDEX && form->relam == method;
}

static bool
is_set(FunctionCallInfo fcinfo, int argument)
{
	return argument < PG_NARGS() && PG_GETARG_BOOL(argument);
}

/*
 * As amcheck does, this asks for no right on the table, skips an unlogged index
 * on a standby, and reports damage as an error that shows no key.
 */
static Datum
check_index(PGFunction original, FunctionCallInfo fcinfo, bool check_unique)
{
	Oid index = PG_GETARG_OID(0);
	FormData_pg_class form;
	MvpbtTarget target;
	const MvpbtProblems *problems;

	if (!find_index(index, &form))
		return original(fcinfo);
	if (form.relpersistence == RELPERSISTENCE_UNLOGGED && RecoveryInProgress())
		PG_RETURN_VOID();
	target = mvpbt_open_permitted_target(IndexGetRelation(index, true), index);
	if (check_unique && target.index->rd_index->indisunique)
		ereport(WARNING,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("mvpbt index \"%s\" is not checked for duplicates",
						NameStr(form.relname)),
				 errhint("Group the table by the key, in a table scan.")));
	problems = mvpbt_check_target(target, is_set(fcinfo, 1));
	if (problems->count > 0)
		ereport(ERROR,
				(errcode(ERRCODE_INDEX_CORRUPTED),
				 errmsg("index \"%s\" is corrupt", NameStr(form.relname)),
				 errdetail_internal("%s", problems->messages[0]),
				 errhint("mvpbt_check() lists every problem.")));
	PG_RETURN_VOID();
}

/* Stands in for bt_index_check(index, heapallindexed, checkunique). */
Datum
mvpbt_amcheck_index(PGFunction original, FunctionCallInfo fcinfo)
{
	return check_index(original, fcinfo, is_set(fcinfo, 2));
}

/* The same for bt_index_parent_check, whose third argument is rootdescend. */
Datum
mvpbt_amcheck_parents(PGFunction original, FunctionCallInfo fcinfo)
{
	return check_index(original, fcinfo, is_set(fcinfo, 3));
}

/* The listing query is known by the name and columns of one WITH clause. */
static bool
is_listing(const Query *query)
{
	ListCell *cell;

	foreach(cell, query->cteList)
	{
		const CommonTableExpr *clause = lfirst(cell);
		const List *columns = clause->aliascolnames;

		if (strcmp(clause->ctename, "relation") == 0 &&
			list_length(columns) == 8 &&
			strcmp(strVal(linitial(columns)), "pattern_id") == 0 &&
			strcmp(strVal(list_nth(columns, 6)), "is_heap") == 0 &&
			strcmp(strVal(list_nth(columns, 7)), "is_btree") == 0)
			return true;
	}
	return false;
}

static Expr *
oid_constant(Oid value)
{
	return (Expr *) makeConst(OIDOID, -1, InvalidOid, sizeof(Oid),
							  ObjectIdGetDatum(value), false, true);
}

/* CASE WHEN method = ours THEN theirs ELSE method END, if ours exists. */
static Expr *
read_as(Expr *method, Oid ours, Oid theirs)
{
	OpExpr *test = (OpExpr *) make_opclause(
		OpernameGetOprid(SystemFuncName("="), OIDOID, OIDOID), BOOLOID, false,
		copyObject(method), oid_constant(ours), InvalidOid, InvalidOid);
	CaseWhen *when = makeNode(CaseWhen);
	CaseExpr *choice = makeNode(CaseExpr);

	when->expr = (Expr *) test;
	when->result = oid_constant(theirs);
	choice->casetype = OIDOID;
	choice->args = list_make1(when);
	choice->defresult = method;
	return OidIsValid(ours) ? (Expr *) choice : method;
}

/* Replaces each use of pg_class.relam.  "tables" is the query's range table. */
static Node *
translate_methods(Node *node, void *tables)
{
	const Var *column = (Var *) node;

	if (node == NULL || !IsA(node, Var) || column->varlevelsup != 0 ||
		column->varattno != Anum_pg_class_relam ||
		rt_fetch(column->varno, tables)->relid != RelationRelationId)
		return expression_tree_mutator(node, translate_methods, tables);
	return (Node *) read_as(
		read_as((Expr *) node, mvpbt_table_method(), HEAP_TABLE_AM_OID),
		mvpbt_index_method(), BTREE_AM_OID);
}

static void
at_analyze(ParseState *state, Query *query, JumbleState *jumble)
{
	ListCell *cell;

	if (next_analyze)
		next_analyze(state, query, jumble);
	if (!is_listing(query))
		return;
	foreach(cell, query->cteList)
	{
		Query *part = (Query *) lfirst_node(CommonTableExpr, cell)->ctequery;

		part->jointree = (FromExpr *) translate_methods((Node *) part->jointree,
														part->rtable);
		part->targetList =
			(List *) translate_methods((Node *) part->targetList, part->rtable);
	}
}

/* Installs the hook.  Called once, when the library is preloaded. */
void
mvpbt_amcheck_install(void)
{
	next_analyze = post_parse_analyze_hook;
	post_parse_analyze_hook = at_analyze;
}
