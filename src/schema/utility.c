/*
 * utility.c
 *		The hook around utility statements.
 */
#include "postgres.h"

#include "access/xact.h"
#include "commands/dbcommands.h"
#include "mvpbt/keys.h"
#include "mvpbt/schema.h"
#include "tcop/utility.h"

static ProcessUtility_hook_type next_utility;

/* The database whose files a statement will move or remove, if any. */
static Oid
database_at_stake(Node *statement)
{
	ListCell *cell;

	if (IsA(statement, DropdbStmt))
		return get_database_oid(((DropdbStmt *) statement)->dbname, true);
	if (!IsA(statement, AlterDatabaseStmt))
		return InvalidOid;
	foreach(cell, ((AlterDatabaseStmt *) statement)->options)
		if (strcmp(lfirst_node(DefElem, cell)->defname, "tablespace") == 0)
			return get_database_oid(((AlterDatabaseStmt *) statement)->dbname,
									true);
	return InvalidOid;
}

static void
at_utility(PlannedStmt *statement, const char *text, bool read_only,
		   ProcessUtilityContext context, ParamListInfo params,
		   QueryEnvironment *environment, DestReceiver *destination,
		   QueryCompletion *completion)
{
	Oid database = database_at_stake(statement->utilityStmt);
	MvpbtCommand command;

	statement = mvpbt_adapt_repack(statement);
	if (IsTransactionState())
		mvpbt_pending_flush_all();
	mvpbt_enter_command(&command);
	PG_TRY();
	{
		(next_utility ? next_utility : standard_ProcessUtility)(
			mvpbt_prepare_command(&command, statement, text), text, read_only,
			context, params, environment, destination, completion);
		mvpbt_finish_command(&command, statement, text);
	}
	PG_FINALLY();
	{
		mvpbt_leave_command(&command);
	}
	PG_END_TRY();
	if (IsTransactionState())
		mvpbt_pending_flush_all();
	mvpbt_forget_database(database);
}

void
mvpbt_utility_install(void)
{
	next_utility = ProcessUtility_hook;
	ProcessUtility_hook = at_utility;
	mvpbt_event_triggers_install();
}
