/*
 * adopt.c
 *		mvpbt_adopt and mvpbt_revert: a move beside reads and writes.
 *
 * The copies are built as by CREATE INDEX CONCURRENTLY.  A session lock keeps
 * DDL and autovacuum away throughout, so the plan stays true, and autovacuum is
 * never in the way of the exclusive locks.  An abort releases it.
 */
#include "postgres.h"

#include "access/xact.h"
#include "access/xlog.h"
#include "catalog/index.h"
#include "catalog/pg_am.h"
#include "commands/progress.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "mvpbt/move.h"
#include "mvpbt/settings.h"
#include "pgstat.h"
#include "storage/lmgr.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"

/* One exclusive lock serves about so many indexes, which keeps it brief. */
#define SWAPS_PER_LOCK 32

PG_FUNCTION_INFO_V1(mvpbt_adopt);
PG_FUNCTION_INFO_V1(mvpbt_revert);

/* Reads and writes neither hold this lock up nor queue behind the request. */
static void
lock_for_session(Oid relation)
{
	LockRelId id = {relation, MyDatabaseId};

	InvalidateCatalogSnapshot();
	LockRelationIdForSession(&id, ShareUpdateExclusiveLock);
	AcceptInvalidationMessages();
}

static void
unlock_for_session(Oid relation)
{
	LockRelId id = {relation, MyDatabaseId};

	UnlockRelationIdForSession(&id, ShareUpdateExclusiveLock);
}

/* Shows the move in pg_stat_progress_create_index. */
static void
show_phase(const MvpbtMove *move, const MvpbtReplacement *replacement,
		   int phase)
{
	static const int fields[] = {
		PROGRESS_CREATEIDX_COMMAND, PROGRESS_CREATEIDX_PHASE,
		PROGRESS_CREATEIDX_INDEX_OID, PROGRESS_CREATEIDX_ACCESS_METHOD_OID};
	const int64 values[] = {
		PROGRESS_CREATEIDX_COMMAND_REINDEX_CONCURRENTLY, phase,
		replacement != NULL ? replacement->old : InvalidOid,
		move->to_mvpbt ? mvpbt_index_method() : BTREE_AM_OID};

	pgstat_progress_start_command(
		PROGRESS_COMMAND_CREATE_INDEX,
		replacement != NULL ? replacement->table : linitial_oid(move->tables));
	pgstat_progress_update_multi_param(lengthof(fields), fields, values);
}

static void
drop_leftover(const MvpbtMove *move, List *indexes)
{
	mvpbt_drop_index(linitial_oid(indexes));
	MVPBT_STOP_POINT("move_leftover_dropped");
}

static void
set_method(const MvpbtMove *move, List *tables)
{
	mvpbt_set_table_method(linitial_oid(tables), move->to_mvpbt);
	MVPBT_STOP_POINT("move_method_set");
}

static void
swap_families(const MvpbtMove *move, List *families)
{
	ListCell *cell;

	foreach(cell, families)
		mvpbt_swap_family(lfirst(cell), move->to_mvpbt);
	MVPBT_STOP_POINT("move_swapped");
}

static void
drop_leftovers(const MvpbtMove *move)
{
	ListCell *cell;

	foreach(cell, move->leftovers)
	{
		Oid index = lfirst_oid(cell);

		show_phase(move, NULL, PROGRESS_CREATEIDX_PHASE_WAIT_5);
		mvpbt_run_locked(list_make1_oid(IndexGetRelation(index, false)),
						 drop_leftover, move, list_make1_oid(index));
	}
}

static void
set_methods(const MvpbtMove *move)
{
	ListCell *cell;

	foreach(cell, move->changing)
	{
		List *table = list_make1_oid(lfirst_oid(cell));

		show_phase(move, NULL, PROGRESS_CREATEIDX_PHASE_WAIT_4);
		mvpbt_run_locked(table, set_method, move, table);
	}
}

/*
 * Takes a copy through the three steps of a concurrent build.  Returns the
 * bounds of the snapshot whose rows it has: an older one may miss rows in it.
 */
static SnapshotData
build_concurrently(const MvpbtMove *move, MvpbtReplacement *replacement)
{
	List *table = list_make1_oid(replacement->table);
	SnapshotData bounds = {SNAPSHOT_MVCC};
	Snapshot snapshot;

	PushActiveSnapshot(GetTransactionSnapshot());
	mvpbt_create_copy(replacement, move->to_mvpbt, true);
	PopActiveSnapshot();
	mvpbt_next_transaction();
	MVPBT_STOP_POINT("move_created");

	show_phase(move, replacement, PROGRESS_CREATEIDX_PHASE_WAIT_1);
	mvpbt_wait_for_lockers(table, ShareLock);
	show_phase(move, replacement, PROGRESS_CREATEIDX_PHASE_BUILD);
	PushActiveSnapshot(GetTransactionSnapshot());
	mvpbt_build_copy(replacement, true);
	PopActiveSnapshot();
	mvpbt_next_transaction();
	MVPBT_STOP_POINT("move_built");

	show_phase(move, replacement, PROGRESS_CREATEIDX_PHASE_WAIT_2);
	mvpbt_wait_for_lockers(table, ShareLock);
	snapshot = RegisterSnapshot(GetTransactionSnapshot());
	PushActiveSnapshot(snapshot);
	mvpbt_validate_copy(replacement, snapshot);
	bounds.xmin = snapshot->xmin;
	bounds.xmax = snapshot->xmax;
	PopActiveSnapshot();
	UnregisterSnapshot(snapshot);
	mvpbt_next_transaction();
	MVPBT_STOP_POINT("move_validated");
	return bounds;
}

/*
 * A standby may have older snapshots that it has not reported.  An mvpbt index
 * knows which it cannot serve.  A B-tree does not, so they are cancelled.
 */
static void
outlast_standbys(const MvpbtMove *move, Oid logged_copy, TransactionId xmax)
{
	Relation copy;

	mvpbt_wait_for_standbys(xmax);
	if (move->to_mvpbt)
		return;
	copy = index_open(logged_copy, AccessShareLock);
	mvpbt_log_conflict(copy, mvpbt_widen(xmax) - 1);
	index_close(copy, AccessShareLock);
}

/*
 * Builds the copies concurrently, and waits out the snapshots that could miss
 * rows in them.
 */
static void
build_copies(const MvpbtMove *move, List *replacements)
{
	MvpbtReplacement *last = NULL;
	SnapshotData bounds;
	Oid logged_copy = InvalidOid;
	List *stored = NIL;
	ListCell *cell;

	foreach(cell, replacements)
		if (get_rel_relkind(((MvpbtReplacement *) lfirst(cell))->old) ==
			RELKIND_INDEX)
			stored = lappend(stored, lfirst(cell));
	foreach(cell, stored)
	{
		last = lfirst(cell);
		ereport(NOTICE,
				(errmsg("building index \"%s\" as %s (%d of %d)",
						get_rel_name(last->old),
						move->to_mvpbt ? "mvpbt" : "a B-tree",
						foreach_current_index(cell) + 1, list_length(stored))));
		bounds = build_concurrently(move, last);
		if (get_rel_persistence(last->table) == RELPERSISTENCE_PERMANENT)
			logged_copy = last->copy;
	}
	if (last == NULL)
		return;
	show_phase(move, last, PROGRESS_CREATEIDX_PHASE_WAIT_3);
	mvpbt_wait_for_snapshots(bounds.xmin);
	if (OidIsValid(logged_copy) && XLogStandbyInfoActive())
		outlast_standbys(move, logged_copy, bounds.xmax);
}

/* The tables of some replacements, in the order in which queries lock them. */
static List *
tables_of(const MvpbtMove *move, List *replacements)
{
	List *wanted = NIL;
	List *tables = NIL;
	ListCell *cell;

	foreach(cell, replacements)
		wanted =
			lappend_oid(wanted, ((MvpbtReplacement *) lfirst(cell))->table);
	foreach(cell, move->tables)
		if (list_member_oid(wanted, lfirst_oid(cell)))
			tables = lappend_oid(tables, lfirst_oid(cell));
	return tables;
}

static void
swap_in_batches(const MvpbtMove *move)
{
	List *batch = NIL;
	List *members = NIL;
	ListCell *cell;

	foreach(cell, move->families)
	{
		ListCell *next = lnext(move->families, cell);

		batch = lappend(batch, lfirst(cell));
		members = list_concat(members, lfirst(cell));
		if (next != NULL &&
			list_length(members) + list_length(lfirst(next)) <= SWAPS_PER_LOCK)
			continue;
		show_phase(move, linitial(members), PROGRESS_CREATEIDX_PHASE_WAIT_4);
		mvpbt_run_locked(tables_of(move, members), swap_families, move, batch);
		MVPBT_STOP_POINT("move_swap_committed");
		batch = members = NIL;
	}
}

/*
 * Carries out a plan in many transactions.  A table becomes mvpbt_heap before a
 * version-aware index is built on it, and stays so until the last one is gone.
 */
static void
carry_out(const MvpbtMove *move)
{
	List *replacements = NIL;
	ListCell *cell;

	foreach(cell, move->families)
		replacements = list_concat(replacements, lfirst(cell));
	/* ALTER INDEX takes no lock on the table.  The plan's locks still hold. */
	foreach(cell, replacements)
		lock_for_session(((MvpbtReplacement *) lfirst(cell))->old);
	mvpbt_next_transaction();
	MVPBT_STOP_POINT("move_planned");

	drop_leftovers(move);
	if (move->to_mvpbt)
		set_methods(move);
	build_copies(move, replacements);
	swap_in_batches(move);
	if (!move->to_mvpbt)
		set_methods(move);

	CHECK_FOR_INTERRUPTS();
	pgstat_progress_end_command();
	foreach(cell, replacements)
		unlock_for_session(((MvpbtReplacement *) lfirst(cell))->old);
}

static void
check_call(FunctionCallInfo fcinfo, const char *name)
{
	mvpbt_require_preload();
	PreventCommandDuringRecovery(name);
	PreventCommandIfReadOnly(name);
	if (PG_ARGISNULL(0))
		ereport(ERROR, (errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
						errmsg("%s needs a table", name),
						errhint("Its argument must not be null.")));
	if (fcinfo->context == NULL || !IsA(fcinfo->context, CallContext) ||
		castNode(CallContext, fcinfo->context)->atomic || IsSubTransaction())
		ereport(
			ERROR,
			(errcode(ERRCODE_ACTIVE_SQL_TRANSACTION),
			 errmsg("%s cannot run inside a transaction block or a function",
					name),
			 errhint(
				 "It commits as it goes. Send the CALL by itself, or use mvpbt_convert.")));
}

static void
move_online(FunctionCallInfo fcinfo, const char *name, bool to_mvpbt)
{
	MvpbtMove move = {.to_mvpbt = to_mvpbt, .keys = true};
	ListCell *cell;

	check_call(fcinfo, name);
	mvpbt_check_movable(PG_GETARG_OID(0), true);
	/* From here on, what is allocated survives the commits. */
	SPI_connect_ext(SPI_OPT_NONATOMIC);
	mvpbt_next_transaction();
	move.tables = mvpbt_lock_tree(PG_GETARG_OID(0), true, lock_for_session);
	PushActiveSnapshot(GetTransactionSnapshot());
	mvpbt_plan_move(&move);
	mvpbt_report_stays(&move);
	PopActiveSnapshot();

	/* Nobody else uses a temporary table, and a commit may empty it. */
	if (get_rel_persistence(PG_GETARG_OID(0)) == RELPERSISTENCE_TEMP)
		mvpbt_move_now(&move);
	else
		carry_out(&move);
	foreach(cell, move.tables)
		unlock_for_session(lfirst_oid(cell));
	SPI_finish();
}

Datum
mvpbt_adopt(PG_FUNCTION_ARGS)
{
	move_online(fcinfo, "mvpbt_adopt", true);
	PG_RETURN_VOID();
}

Datum
mvpbt_revert(PG_FUNCTION_ARGS)
{
	move_online(fcinfo, "mvpbt_revert", false);
	PG_RETURN_VOID();
}
