/*
 * target.c
 *		Opening the index that an SQL function is given, with all its checks.
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/xlog.h"
#include "catalog/index.h"
#include "miscadmin.h"
#include "mvpbt/inspect.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"

static void
check_rights(Oid table, Oid index, bool to_change)
{
	if (to_change && !mvpbt_owns(table))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_INDEX, get_rel_name(index));
	if (to_change)
		return;
	if (pg_class_aclcheck(table, GetUserId(), ACL_SELECT) != ACLCHECK_OK)
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_TABLE, get_rel_name(table));
	if (check_enable_rls(table, InvalidOid, true) == RLS_ENABLED)
		ereport(
			ERROR,
			(errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
			 errmsg(
				 "row-level security of table \"%s\" hides the contents of its indexes",
				 get_rel_name(table)),
			 errhint("Use a role that bypasses row-level security.")));
}

/* Until the target is closed, code runs as the table's owner, restricted. */
MvpbtTarget
mvpbt_open_target(Oid index, bool to_change)
{
	Oid table = IndexGetRelation(index, true);
	MvpbtTarget target = {0};

	if (to_change)
		PreventCommandDuringRecovery("maintenance of an mvpbt index");
	if (OidIsValid(table))
	{
		check_rights(table, index, to_change);
		target.table = relation_open(table, AccessShareLock);
	}
	target.index = relation_open(index, AccessShareLock);
	if (target.table == NULL ||
		target.index->rd_rel->relkind != RELKIND_INDEX ||
		target.index->rd_index->indrelid != table ||
		!mvpbt_is_index(target.index))
		ereport(
			ERROR,
			(errcode(ERRCODE_WRONG_OBJECT_TYPE),
			 errmsg("\"%s\" is not an mvpbt index",
					RelationGetRelationName(target.index)),
			 errhint(
				 "Name an index made with USING mvpbt, and of a partitioned table, that of one partition.")));
	if (RELATION_IS_OTHER_TEMP(target.index) ||
		!target.index->rd_index->indisready ||
		(RecoveryInProgress() && !RelationIsPermanent(target.index)))
		ereport(
			ERROR,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("index \"%s\" cannot be read here",
					RelationGetRelationName(target.index)),
			 errhint(
				 "It is unfinished, another session's, or unlogged on a standby.")));

	mvpbt_pending_flush_all();
	GetUserIdAndSecContext(&target.caller, &target.caller_flags);
	SetUserIdAndSecContext(target.table->rd_rel->relowner,
						   target.caller_flags | SECURITY_RESTRICTED_OPERATION);
	target.settings_level = NewGUCNestLevel();
	target.handle = mvpbt_index(target.index);
	if (to_change)
		return target;
	for (int job = 0; job < MVPBT_JOBS && !RecoveryInProgress(); job++)
		mvpbt_job_lock(target.index, job);
	target.locked = !RecoveryInProgress();
	target.view = mvpbt_current_view(target.handle, target.index, target.pns);
	target.view->users++;
	return target;
}

void
mvpbt_close_target(MvpbtTarget *target)
{
	if (target->view != NULL)
		target->view->users--;
	for (int job = 0; job < MVPBT_JOBS && target->locked; job++)
		mvpbt_job_unlock(target->index, job);
	AtEOXact_GUC(false, target->settings_level);
	SetUserIdAndSecContext(target->caller, target->caller_flags);
	relation_close(target->index, AccessShareLock);
	relation_close(target->table, AccessShareLock);
}

/* The columns from to to - 1, as a text datum such as (7,abc). */
Datum
mvpbt_columns_text(const MvpbtTarget *target, int from, int to,
				   const uint8 *bytes, int length)
{
	PGAlignedBlock space;
	char *scratch = space.data;
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];
	StringInfoData text;

	mvpbt_decode_columns(target->handle->desc, from, to, bytes, length, values,
						 isnull, &scratch);
	initStringInfo(&text);
	for (int i = 0; i < to - from; i++)
	{
		Oid output;
		bool varlena;

		getTypeOutputInfo(
			TupleDescAttr(target->index->rd_att, from + i)->atttypid, &output,
			&varlena);
		appendStringInfo(&text, "%c%s", i == 0 ? '(' : ',',
						 isnull[i] ? ""
								   : OidOutputFunctionCall(output, values[i]));
	}
	appendStringInfoChar(&text, ')');
	return CStringGetTextDatum(text.data);
}

const char *
mvpbt_pn_kind(int which)
{
	return which == MVPBT_SEALED ? "sealed" : "active";
}
