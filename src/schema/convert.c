/*
 * convert.c
 *		mvpbt_convert: a move under exclusive locks, in one transaction.
 *
 * No DDL can say "the same index under another method": the text of a
 * definition may mean something else when it is parsed again.  So the SQL that
 * is returned consists of calls of mvpbt_convert_one.
 */
#include "postgres.h"

#include "catalog/index.h"
#include "catalog/pg_proc.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "mvpbt/move.h"
#include "mvpbt/settings.h"
#include "storage/lmgr.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/ruleutils.h"
#include "utils/syscache.h"

PG_FUNCTION_INFO_V1(mvpbt_convert);
PG_FUNCTION_INFO_V1(mvpbt_convert_keys);
PG_FUNCTION_INFO_V1(mvpbt_convert_one);

static void
lock_to_change(Oid table)
{
	LockRelationOid(table, AccessExclusiveLock);
}

static void
lock_to_look(Oid table)
{
	LockRelationOid(table, AccessShareLock);
}

static void
replace_family(List *family, bool to_mvpbt)
{
	ListCell *cell;

	foreach(cell, family)
	{
		MvpbtReplacement *replacement = lfirst(cell);

		if (get_rel_relkind(replacement->old) != RELKIND_INDEX)
			continue;
		mvpbt_create_copy(replacement, to_mvpbt, false);
		mvpbt_build_copy(replacement, false);
	}
	mvpbt_swap_family(family, to_mvpbt);
}

static void
set_methods(const MvpbtMove *move)
{
	ListCell *cell;

	foreach(cell, move->changing)
		mvpbt_set_table_method(lfirst_oid(cell), move->to_mvpbt);
}

/* Carries out a plan in this transaction, and keeps the tables locked. */
void
mvpbt_move_now(const MvpbtMove *move)
{
	ListCell *cell;

	foreach(cell, move->tables)
		lock_to_change(lfirst_oid(cell));
	mvpbt_pending_flush_all();
	PushActiveSnapshot(GetTransactionSnapshot());
	foreach(cell, move->leftovers)
		mvpbt_drop_index(lfirst_oid(cell));
	if (move->to_mvpbt)
		set_methods(move);
	foreach(cell, move->families)
		replace_family(lfirst(cell), move->to_mvpbt);
	if (!move->to_mvpbt)
		set_methods(move);
	PopActiveSnapshot();
}

/* Whoever is denied mvpbt_convert(regclass, boolean) is denied every form. */
static void
check_privilege(FunctionCallInfo fcinfo)
{
	static const Oid types[] = {REGCLASSOID, BOOLOID};
	Oid first_form = GetSysCacheOid3(
		PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum("mvpbt_convert"),
		PointerGetDatum(buildoidvector(types, lengthof(types))),
		ObjectIdGetDatum(get_func_namespace(fcinfo->flinfo->fn_oid)));

	if (OidIsValid(first_form) &&
		!DatumGetBool(DirectFunctionCall2(has_function_privilege_id,
										  ObjectIdGetDatum(first_form),
										  CStringGetTextDatum("EXECUTE"))))
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_FUNCTION, "mvpbt_convert");
}

static MvpbtMove
plan_conversion(Oid table, bool dry_run, bool keys)
{
	MvpbtMove move = {.to_mvpbt = true, .keys = keys};

	mvpbt_require_preload();
	if (!dry_run)
	{
		PreventCommandIfReadOnly("mvpbt_convert");
		PreventCommandIfParallelMode("mvpbt_convert");
	}
	move.tables = mvpbt_lock_tree(table, !dry_run,
								  dry_run ? lock_to_look : lock_to_change);
	mvpbt_plan_move(&move);
	return move;
}

static char *
name_of(Oid relation)
{
	return quote_qualified_identifier(
		get_namespace_name_or_temp(get_rel_namespace(relation)),
		get_rel_name(relation));
}

static void
return_line(FunctionCallInfo fcinfo, const char *line)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	Datum value = CStringGetTextDatum(line);
	bool isnull = false;

	tuplestore_putvalues(result->setResult, result->setDesc, &value, &isnull);
}

/* A line break in a name would end the comment. */
static void
return_comment(FunctionCallInfo fcinfo, Oid subject, const char *remark)
{
	char *line = psprintf("-- %s %s", name_of(subject), remark);

	for (char *c = line; *c != '\0'; c++)
		if (*c == '\n' || *c == '\r')
			*c = ' ';
	return_line(fcinfo, line);
}

static void
return_step(FunctionCallInfo fcinfo, Oid subject, const char *remark)
{
	char *home = get_namespace_name(get_func_namespace(fcinfo->flinfo->fn_oid));

	return_comment(fcinfo, subject, remark);
	return_line(fcinfo, psprintf("SELECT %s.mvpbt_convert_one(%s);",
								 quote_identifier(home),
								 quote_literal_cstr(name_of(subject))));
}

static void
return_script(FunctionCallInfo fcinfo, const MvpbtMove *move)
{
	ListCell *cell;

	InitMaterializedSRF(fcinfo, MAT_SRF_USE_EXPECTED_DESC);
	foreach(cell, move->stays)
	{
		const MvpbtStay *stay = lfirst(cell);

		return_comment(fcinfo, stay->index,
					   psprintf("stays a B-tree: %s", stay->reason));
	}
	foreach(cell, move->leftovers)
		return_line(fcinfo,
					psprintf("DROP INDEX %s;", name_of(lfirst_oid(cell))));
	foreach(cell, move->changing)
		return_step(fcinfo, lfirst_oid(cell),
					"becomes a table USING mvpbt_heap");
	foreach(cell, move->families)
	{
		Oid index = ((MvpbtReplacement *) linitial(lfirst(cell)))->old;

		return_step(fcinfo, index,
					psprintf("becomes an index USING mvpbt (%s)",
							 pg_get_indexdef_columns(index, true)));
	}
}

static Datum
convert(FunctionCallInfo fcinfo, bool dry_run, bool keys)
{
	MvpbtMove move;

	check_privilege(fcinfo);
	move = plan_conversion(PG_GETARG_OID(0), dry_run, keys);
	return_script(fcinfo, &move);
	if (!dry_run)
	{
		mvpbt_report_stays(&move);
		mvpbt_move_now(&move);
	}
	return (Datum) 0;
}

/* The forms (table, dry_run) and (table, dry_run, keys). */
Datum
mvpbt_convert(PG_FUNCTION_ARGS)
{
	return convert(fcinfo, PG_GETARG_BOOL(1),
				   PG_NARGS() > 2 && PG_GETARG_BOOL(2));
}

/* The form (table, keys). */
Datum
mvpbt_convert_keys(PG_FUNCTION_ARGS)
{
	return convert(fcinfo, false, PG_GETARG_BOOL(1));
}

/* Removes from a plan the other indexes' families and stays. */
static void
narrow_to_index(MvpbtMove *move, Oid index)
{
	ListCell *cell;

	foreach(cell, move->stays)
		if (((MvpbtStay *) lfirst(cell))->index != index)
			move->stays = foreach_delete_current(move->stays, cell);
	foreach(cell, move->families)
		if (((MvpbtReplacement *) linitial(lfirst(cell)))->old != index)
			move->families = foreach_delete_current(move->families, cell);
	if (move->families == NIL)
		move->changing = NIL;
}

/* Moves a table without its indexes, or an index and if need be its table. */
Datum
mvpbt_convert_one(PG_FUNCTION_ARGS)
{
	Oid relation = PG_GETARG_OID(0);
	Oid table = IndexGetRelation(relation, true);
	MvpbtMove move;

	check_privilege(fcinfo);
	move = plan_conversion(OidIsValid(table) ? table : relation, false, true);
	if (OidIsValid(table))
		narrow_to_index(&move, relation);
	else
		move.stays = move.families = NIL;
	mvpbt_report_stays(&move);
	mvpbt_move_now(&move);
	PG_RETURN_VOID();
}
