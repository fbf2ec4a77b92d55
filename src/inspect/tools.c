/*
 * tools.c
 *		Letting the server's own checking tools read what mvpbt stores.
 *
 * Several functions of contrib refuse a table unless its method is heap.  The
 * pages of mvpbt_heap are heap's, so for the length of such a call this
 * backend's cached description of the table says "heap".  That is safe only
 * for a function that writes nothing and runs no user's code, since a write
 * would pass the indexes by.  So pg_surgery is not among them.
 *
 * The executor has checked the right to call the function before any of this
 * runs, and the function makes its own checks as the same user.
 */
#include "postgres.h"

#include "access/relation.h"
#include "catalog/namespace.h"
#include "catalog/pg_am.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "mvpbt/catalog.h"
#include "mvpbt/inspect.h"
#include "utils/builtins.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/varlena.h"

/* A C function of contrib, and ours that is called in its place. */
typedef struct Tool
{
	const char *library;
	const char *symbol;
	Datum (*wrapper)(PGFunction original, FunctionCallInfo fcinfo);
	PGFunction original; /* known from the first call on */
} Tool;

static needs_fmgr_hook_type next_needs_hook;
static fmgr_hook_type next_call_hook;

/* The table that passes for a heap now.  Tools do not call each other. */
static Relation shown_as_heap;

/* Also called after an invalidation has rebuilt the table's description. */
static void
show_as_heap(Datum arg, Oid changed)
{
	if (shown_as_heap == NULL)
		return;
	shown_as_heap->rd_rel->relam = HEAP_TABLE_AM_OID;
	shown_as_heap->rd_tableam = GetHeapamTableAmRoutine();
}

/* Takes the lock that each tool takes, and like them gives it back. */
static Datum
call_on_table(Oid relid, PGFunction original, FunctionCallInfo fcinfo)
{
	Oid method = mvpbt_table_method();
	Relation table =
		OidIsValid(method) ? try_relation_open(relid, AccessShareLock) : NULL;
	const TableAmRoutine *routine;
	volatile Datum result = 0;

	if (table == NULL)
		return original(fcinfo);
	routine = table->rd_tableam;
	if (routine != NULL && table->rd_rel->relam == method)
		shown_as_heap = table;
	PG_TRY();
	{
		show_as_heap(0, relid);
		result = original(fcinfo);
	}
	PG_FINALLY();
	{
		if (shown_as_heap != NULL)
		{
			table->rd_rel->relam = method;
			table->rd_tableam = routine;
		}
		shown_as_heap = NULL;
	}
	PG_END_TRY();
	relation_close(table, AccessShareLock);
	return result;
}

static Datum
table_by_oid(PGFunction original, FunctionCallInfo fcinfo)
{
	if (PG_ARGISNULL(0))
		return original(fcinfo);
	return call_on_table(PG_GETARG_OID(0), original, fcinfo);
}

/* These functions are strict. */
static Datum
table_by_name(PGFunction original, FunctionCallInfo fcinfo)
{
	RangeVar *name =
		makeRangeVarFromNameList(textToQualifiedNameList(PG_GETARG_TEXT_PP(0)));

	return call_on_table(RangeVarGetRelid(name, NoLock, false), original,
						 fcinfo);
}

static Tool tools[] = {
	{"amcheck", "verify_heapam", table_by_oid},
	{"amcheck", "bt_index_check", mvpbt_amcheck_index},
	{"amcheck", "bt_index_parent_check", mvpbt_amcheck_parents},
	{"pageinspect", "tuple_data_split", table_by_oid},
	{"pgrowlocks", "pgrowlocks", table_by_name},
	{"pgstattuple", "pgstattuple_v1_5", table_by_name},
	{"pgstattuple", "pgstattuplebyid_v1_5", table_by_oid},
	{"pgstattuple", "pgstattuple_approx_v1_5", table_by_oid},
};

/* Whether a text column of pg_proc holds the name, with or without a folder. */
static bool
has_name(HeapTuple function, AttrNumber column, const char *name)
{
	bool isnull;
	Datum value = SysCacheGetAttr(PROCOID, function, column, &isnull);
	char *path = isnull ? pstrdup("") : TextDatumGetCString(value);
	const char *separator = last_dir_separator(path);
	bool equal = strcmp(separator != NULL ? separator + 1 : path, name) == 0;

	pfree(path);
	return equal;
}

/* Goes by library and symbol, which only a superuser can declare. */
static Tool *
find_tool(Oid function)
{
	HeapTuple row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	Tool *found = NULL;

	if (row == NULL)
		return NULL;
	if (((Form_pg_proc) GETSTRUCT(row))->prolang == ClanguageId)
		for (int i = 0; i < (int) lengthof(tools); i++)
			if (has_name(row, Anum_pg_proc_prosrc, tools[i].symbol) &&
				has_name(row, Anum_pg_proc_probin, tools[i].library))
				found = &tools[i];
	ReleaseSysCache(row);
	return found;
}

static Datum
call_tool(PG_FUNCTION_ARGS)
{
	const Tool *tool = find_tool(fcinfo->flinfo->fn_oid);

	if (tool == NULL || tool->original == NULL)
		ereport(ERROR, (errcode(ERRCODE_UNDEFINED_FUNCTION),
						errmsg("function %u was changed while it was in use",
							   fcinfo->flinfo->fn_oid)));
	return tool->wrapper(tool->original, fcinfo);
}

static bool
needs_hook(Oid function)
{
	return (next_needs_hook && next_needs_hook(function)) ||
		   find_tool(function) != NULL;
}

/* The server calls whatever address the hook leaves in the call's info. */
static void
at_call(FmgrHookEventType event, FmgrInfo *info, Datum *arg)
{
	Tool *tool;

	if (next_call_hook)
		next_call_hook(event, info, arg);
	if (event != FHET_START || info->fn_addr == call_tool ||
		(tool = find_tool(info->fn_oid)) == NULL)
		return;
	tool->original = info->fn_addr;
	info->fn_addr = call_tool;
}

/* Installs the hooks.  Called once, when the library is preloaded. */
void
mvpbt_tools_install(void)
{
	next_needs_hook = needs_fmgr_hook;
	needs_fmgr_hook = needs_hook;
	next_call_hook = fmgr_hook;
	fmgr_hook = at_call;
	CacheRegisterRelcacheCallback(show_as_heap, 0);
	mvpbt_amcheck_install();
}
