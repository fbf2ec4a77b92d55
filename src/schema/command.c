/*
 * command.c
 *		What must happen before and after a utility statement that makes keys.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "catalog/namespace.h"
#include "catalog/pg_am.h"
#include "commands/defrem.h"
#include "mvpbt/detour.h"
#include "mvpbt/keys.h"
#include "tcop/utility.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

MvpbtCommand *mvpbt_command;

void
mvpbt_enter_command(MvpbtCommand *command)
{
	*command = (MvpbtCommand){.outer = mvpbt_command,
							  .outer_masks = mvpbt_enter_mask_scope()};
	mvpbt_command = command;
}

void
mvpbt_leave_command(MvpbtCommand *command)
{
	mvpbt_leave_mask_scope(command->outer_masks);
	mvpbt_command = command->outer;
}

/*
 * B-tree would refuse the marker before keys.c sees it.  The server checks a
 * new index's options through the handler that it finds by the method's name,
 * and builds and reads an index through the one that it finds by OID.
 */
static void
accept_mvpbt_options(void)
{
	HeapTuple row =
		SearchSysCache1(AMNAME, CStringGetDatum(DEFAULT_INDEX_TYPE));
	HeapTuple ours = SearchSysCache1(AMNAME, CStringGetDatum("mvpbt"));

	if (!HeapTupleIsValid(row) || !HeapTupleIsValid(ours))
		elog(ERROR, "cache lookup failed for an access method");
	mvpbt_mask_row(row, &((Form_pg_am) GETSTRUCT(row))->amhandler,
				   &((Form_pg_am) GETSTRUCT(ours))->amhandler, sizeof(Oid));
	ReleaseSysCache(ours);
	ReleaseSysCache(row);
}

static void
prepare_index(MvpbtCommand *command, IndexStmt *statement)
{
	command->recurses = statement->relation->inh;
	command->wants_mvpbt = mvpbt_define_index_as_btree(statement);
}

/* The server refuses these statements in such a transaction, and says why. */
static bool
may_write(void)
{
	return !XactReadOnly && !IsInParallelMode();
}

PlannedStmt *
mvpbt_prepare_command(MvpbtCommand *command, PlannedStmt *statement,
					  const char *text)
{
	Node *tree = statement->utilityStmt;

	if (!(IsA(tree, CreateStmt) || IsA(tree, IndexStmt) ||
		  IsA(tree, AlterTableStmt) || IsA(tree, RefreshMatViewStmt)) ||
		!may_write() || !OidIsValid(mvpbt_index_method()))
		return statement;
	if (IsA(tree, RefreshMatViewStmt))
	{
		if (((RefreshMatViewStmt *) tree)->concurrent)
			mvpbt_allow_concurrent_refresh((RefreshMatViewStmt *) tree);
		return statement;
	}

	statement = copyObject(statement);
	tree = statement->utilityStmt;
	command->makes_indexes = true;
	if (IsA(tree, CreateStmt))
		mvpbt_prepare_create_table((CreateStmt *) tree);
	else if (IsA(tree, IndexStmt))
		prepare_index(command, (IndexStmt *) tree);
	else
		mvpbt_prepare_alter(command, (AlterTableStmt *) tree, text);
	accept_mvpbt_options();
	return statement;
}

static void
check_marker(Oid relation)
{
	Relation index;
	DefElem *marker;

	if (mvpbt_method_of(relation) != mvpbt_index_method())
		return;
	CommandCounterIncrement();
	index = index_open(relation, NoLock);
	marker = mvpbt_find_marker(relation);
	if (mvpbt_is_key(index) && (marker == NULL || !defGetBoolean(marker)))
		ereport(
			ERROR,
			(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			 errmsg("cannot remove option \"%s\" from key \"%s\"", MVPBT_MARKER,
					RelationGetRelationName(index)),
			 errdetail(
				 "Without it, a dump would describe the key as a B-tree."),
			 errhint("Use mvpbt_revert(), or drop the key and add it again.")));
	index_close(index, NoLock);
}

void
mvpbt_finish_command(MvpbtCommand *command, PlannedStmt *statement,
					 const char *text)
{
	if (OidIsValid(command->reoptioned))
		check_marker(command->reoptioned);
	if (command->sequel != NULL)
	{
		PlannedStmt sequel = *statement;

		sequel.utilityStmt = (Node *) command->sequel;
		CommandCounterIncrement();
		ProcessUtility(&sequel, text, false, PROCESS_UTILITY_QUERY, NULL, NULL,
					   None_Receiver, NULL);
	}
}
