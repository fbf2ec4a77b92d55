/*
 * alter.c
 *		Preparing ALTER TABLE and ALTER INDEX.
 */
#include "postgres.h"

#include "catalog/index.h"
#include "catalog/pg_am.h"
#include "commands/defrem.h"
#include "commands/tablecmds.h"
#include "mvpbt/detour.h"
#include "mvpbt/keys.h"
#include "parser/parse_utilcmd.h"
#include "storage/lmgr.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

/* The server's own first step, with its check of ownership. */
static Oid
lock_target(AlterTableStmt *statement)
{
	return AlterTableLookupRelation(statement,
									AlterTableGetLockLevel(statement->cmds));
}

static bool
adds_foreign_key(const AlterTableCmd *change)
{
	List *constraints = NIL;
	ListCell *cell;

	if (change->subtype == AT_AddColumn)
		constraints = castNode(ColumnDef, change->def)->constraints;
	else if (change->subtype == AT_AddConstraint)
		constraints = list_make1(change->def);
	foreach(cell, constraints)
		if (lfirst_node(Constraint, cell)->contype == CONSTR_FOREIGN)
			return true;
	return false;
}

/* The mvpbt index that ADD CONSTRAINT ... USING INDEX names, if any. */
static Oid
index_to_use(AlterTableStmt *statement, const AlterTableCmd *change)
{
	const char *name;
	Oid table;
	Oid index;

	if (change->subtype != AT_AddConstraint)
		return InvalidOid;
	name = castNode(Constraint, change->def)->indexname;
	if (name == NULL)
		return InvalidOid;
	table = lock_target(statement);
	if (get_rel_relkind(table) != RELKIND_RELATION &&
		get_rel_relkind(table) != RELKIND_PARTITIONED_TABLE)
		return InvalidOid;
	index = get_relname_relid(name, get_rel_namespace(table));
	return mvpbt_method_of(index) == mvpbt_index_method() ? index : InvalidOid;
}

/*
 * Has the server analyze USING INDEX now, while the name of the one method that
 * it accepts stands for mvpbt.  Returns the changes that it comes to.
 */
static List *
analyze_using_index(AlterTableStmt *statement, AlterTableCmd *change,
					const char *text)
{
	Oid table = lock_target(statement);
	Oid method = mvpbt_index_method();
	AlterTableStmt alone = *statement;
	MvpbtMaskScope outer = mvpbt_enter_mask_scope();

	alone.cmds = list_make1(change);
	PG_TRY();
	{
		HeapTuple row =
			SearchSysCache1(AMNAME, CStringGetDatum(DEFAULT_INDEX_TYPE));
		List *before;
		List *after;

		if (!HeapTupleIsValid(row))
			elog(ERROR, "cache lookup failed for an access method");
		mvpbt_mask_row(row, &((Form_pg_am) GETSTRUCT(row))->oid, &method,
					   sizeof(Oid));
		ReleaseSysCache(row);
		transformAlterTableStmt(table, &alone, text, &before, &after);
	}
	PG_FINALLY();
	{
		mvpbt_leave_mask_scope(outer);
	}
	PG_END_TRY();
	return alone.cmds;
}

static List *
changes_of_type(const AlterTableStmt *statement)
{
	List *retypes = NIL;
	ListCell *cell;

	foreach(cell, statement->cmds)
		if (mvpbt_remakes_indexes(lfirst_node(AlterTableCmd, cell)->subtype))
			retypes = lappend(retypes, lfirst(cell));
	return retypes;
}

static void
postpone(MvpbtCommand *command, AlterTableStmt *statement, Node *change)
{
	if (command->sequel == NULL)
	{
		command->sequel = copyObject(statement);
		command->sequel->cmds = NIL;
	}
	command->sequel->cmds = lappend(command->sequel->cmds, change);
}

static bool
may_drop_indexes(const AlterTableStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->cmds)
		if (lfirst_node(AlterTableCmd, cell)->subtype == AT_DropColumn)
			return true;
	return changes_of_type(statement) != NIL;
}

/* Whether the server makes the change after USING INDEX, and may need that. */
static bool
follows_keys(const AlterTableCmd *change)
{
	return change->subtype == AT_ClusterOn ||
		   change->subtype == AT_DropCluster ||
		   change->subtype == AT_ReplicaIdentity ||
		   change->subtype == AT_AlterConstraint ||
		   change->subtype == AT_ValidateConstraint ||
		   (change->subtype == AT_AddConstraint && adds_foreign_key(change));
}

/* If the statement may drop or replace the index, USING INDEX waits. */
static void
use_indexes(MvpbtCommand *command, AlterTableStmt *statement, const char *text)
{
	bool waits = may_drop_indexes(statement);
	List *changes = NIL;
	ListCell *cell;

	foreach(cell, statement->cmds)
	{
		Oid index = index_to_use(statement, lfirst(cell));

		if (!OidIsValid(index))
			changes = lappend(changes, lfirst(cell));
		else if (waits)
			postpone(command, statement, lfirst(cell));
		else
		{
			changes = list_concat(
				changes, analyze_using_index(statement, lfirst(cell), text));
			LockRelationOid(index, AccessExclusiveLock);
			mvpbt_mark_index(index);
		}
	}
	foreach(cell, changes)
		if (command->sequel != NULL && follows_keys(lfirst(cell)))
		{
			postpone(command, statement, lfirst(cell));
			changes = foreach_delete_current(changes, cell);
		}
	statement->cmds = changes;
}

static void
prepare_attach(AlterTableStmt *statement, PartitionCmd *attach)
{
	Oid parent = lock_target(statement);

	if (get_rel_relkind(parent) == RELKIND_PARTITIONED_TABLE)
		mvpbt_prepare_attach(parent, attach->name, !statement->relation->inh);
	else if (get_rel_relkind(parent) == RELKIND_PARTITIONED_INDEX)
		mvpbt_prepare_index_attach(parent, attach->name);
}

/*
 * Adapts an ALTER TABLE or ALTER INDEX, in place, before the server runs it.
 * It may lock the relation, and move changes to command->sequel.
 */
void
mvpbt_prepare_alter(MvpbtCommand *command, AlterTableStmt *statement,
					const char *text)
{
	List *retypes = changes_of_type(statement);
	bool foreign_keys = false;
	ListCell *cell;

	command->recurses = statement->relation->inh;
	use_indexes(command, statement, text);
	foreach(cell, statement->cmds)
	{
		AlterTableCmd *change = lfirst_node(AlterTableCmd, cell);

		foreign_keys |= adds_foreign_key(change);
		if (change->subtype == AT_AttachPartition)
			prepare_attach(statement, castNode(PartitionCmd, change->def));
		else if (change->subtype == AT_SetRelOptions ||
				 change->subtype == AT_ResetRelOptions)
			command->reoptioned = lock_target(statement);
	}
	if (retypes != NIL)
		mvpbt_prepare_retype(command, lock_target(statement), retypes);
	else if (foreign_keys)
		mvpbt_allow_foreign_keys();
}
