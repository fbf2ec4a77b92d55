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

/*
 * Opens an mvpbt index and its table with AccessShareLock.  Raises unless the
 * user owns the table, or without to_change may read all of it.  Until the
 * target is closed, code runs as the table's owner, restricted.
 */
MvpbtTarget
mvpbt_open_target(Oid index, bool to_change)
{
	Oid table = IndexGetRelation(index, true);

	if (to_change)
		PreventCommandDuringRecovery("maintenance of an mvpbt index");
	if (OidIsValid(table))
		check_rights(table, index, to_change);
	return mvpbt_open_permitted_target(table, index);
}

/* The same, for a caller that has checked the user's rights itself. */
MvpbtTarget
mvpbt_open_permitted_target(Oid table, Oid index)
{
	MvpbtTarget target = {0};

	if (OidIsValid(table))
		target.table = relation_open(table, AccessShareLock);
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
	/* A mere reader must not choose what the owner's functions call. */
	if (!has_privs_of_role(target.caller, target.table->rd_rel->relowner))
		mvpbt_use_safe_search_path();
	return target;
}

void
mvpbt_close_target(MvpbtTarget *target)
{
	AtEOXact_GUC(false, target->settings_level);
	SetUserIdAndSecContext(target->caller, target->caller_flags);
	relation_close(target->index, AccessShareLock);
	relation_close(target->table, AccessShareLock);
}
