/*
 * worker.c
 *		The process that evicts and merges for one database.
 *
 * It visits the indexes in turn, and takes at most one step of each merge at a
 * visit.  It leaves when idle, and gives way to whoever waits for its
 * database, its table or its index.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "access/relation.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "catalog/pg_database.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "pgstat.h"
#include "postmaster/bgworker.h"
#include "postmaster/interrupt.h"
#include "storage/ipc.h"
#include "storage/lmgr.h"
#include "storage/proc.h"
#include "tcop/tcopprot.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#define NAP_MS 200
#define IDLE_MS 5000
#define LOCKED_RETRY_MS 500
#define FAILED_RETRY_MS 3000

/* How often to look at an index that has history, or else only a PN. */
#define HISTORY_VISIT_MS 2000
#define IDLE_VISIT_MS 60000

/* One for all the indexes, as an autovacuum worker has. */
static MvpbtPace pace = {.automatic = true};

/* When an unfinished merge wants its next step, or 0. */
static TimestampTz next_step_at;

PGDLLEXPORT void mvpbt_worker_main(Datum arg);

static TimestampTz
from_now(int milliseconds)
{
	return TimestampTzPlusMilliseconds(GetCurrentTimestamp(), milliseconds);
}

/* DROP DATABASE and its kin lock the database, then wait for us to go. */
static void
leave_if_database_wanted(void)
{
	LOCKTAG tag;

	SET_LOCKTAG_OBJECT(tag, InvalidOid, DatabaseRelationId, MyDatabaseId, 0);
	if (LockAcquire(&tag, RowExclusiveLock, true, true) ==
		LOCKACQUIRE_NOT_AVAIL)
		proc_exit(0);
	LockRelease(&tag, RowExclusiveLock, true);
}

/*
 * Is DDL waiting for the relation?  LockHasWaiters cannot be asked about a weak
 * lock, so this peeks at what others wait for; a wrong answer costs only time.
 */
static bool
is_wanted(Relation relation)
{
	for (int i = 0; i < MaxBackends; i++)
	{
		volatile PGPROC *proc = &ProcGlobal->allProcs[i];
		const LOCK *lock = proc->waitLock;

		if (lock != NULL && proc->waitLockMode == AccessExclusiveLock &&
			lock->tag.locktag_type == LOCKTAG_RELATION &&
			lock->tag.locktag_field1 == MyDatabaseId &&
			lock->tag.locktag_field2 == RelationGetRelid(relation))
			return true;
	}
	return false;
}

static void
give_way(const MvpbtMaintenance *work)
{
	leave_if_database_wanted();
	if (is_wanted(work->table) || is_wanted(work->index))
		ereport(ERROR, (errcode(ERRCODE_LOCK_NOT_AVAILABLE),
						errmsg("maintenance of index \"%s\" gives way to DDL",
							   RelationGetRelationName(work->index))));
}

static void
report(Relation index, const char *activity)
{
	pgstat_report_activity(
		STATE_RUNNING,
		psprintf("%s %s", activity, RelationGetRelationName(index)));
}

/* Has PN stood still since the last visit, a long one ago? */
static bool
is_idle(MvpbtSlot *slot, uint32 wants)
{
	MvpbtLogPosition tail = slot->pns[MVPBT_ACTIVE].tail;
	uint32 offset = tail.pages * BLCKSZ + tail.offset;

	if (offset != slot->visited_offset || wants != 0)
	{
		slot->visited_offset = offset;
		slot->still_since = GetCurrentTimestamp();
	}
	return slot->still_since <= from_now(-IDLE_VISIT_MS);
}

/* Schedules the next visit for when the index's merges may go on. */
static void
plan_next_step(MvpbtSlot *slot, bool stepped)
{
	TimestampTz at = Max(pace.rest_until, slot->merging.retry_at);

	/* With no step taken and no reason to wait, another process has the job. */
	if (stepped)
		at = GetCurrentTimestamp();
	else if (at <= GetCurrentTimestamp())
		at = from_now(NAP_MS);
	if (slot->next_visit == 0 || at < slot->next_visit)
		slot->next_visit = at;
	if (at < from_now(IDLE_MS) && (next_step_at == 0 || at < next_step_at))
		next_step_at = at;
}

static void
maintain(const MvpbtMaintenance *work, MvpbtSlot *slot, uint32 wants)
{
	Relation index = work->index;
	MvpbtPnState pns[MVPBT_LOGS];
	bool automerge = mvpbt_options(index)->automerge;
	bool idle = is_idle(slot, wants) && automerge;
	bool evict = (wants & (MVPBT_WANT_EVICT | MVPBT_WANT_NO_LOG)) || idle;
	const MvpbtView *view;
	int interval = 0;
	bool stepped;

	if (evict)
	{
		report(index, "evicting");
		/* A request may be older than an eviction that has answered it. */
		mvpbt_evict_pn(work, wants & MVPBT_WANT_EVICT ? 2 : 1);
	}
	if (!automerge)
	{
		slot->next_visit = DT_NOEND;
		mvpbt_waste_paid_for(slot, 1, true);
		return;
	}
	report(index, "merging");
	mvpbt_repay_scan_waste(work, 1);
	stepped = mvpbt_run_due_merges(work);
	stepped |= mvpbt_shrink_index(work, idle || (wants & MVPBT_WANT_SHRINK));

	view = mvpbt_current_view(mvpbt_index(index), index, pns);
	if (pns[MVPBT_SEALED].pages + pns[MVPBT_ACTIVE].pages > 0)
		interval = IDLE_VISIT_MS;
	for (int i = 0; i < view->count; i++)
		if (view->partitions[i]->d.history)
			interval = HISTORY_VISIT_MS;
	slot->next_visit = interval ? from_now(interval) : 0;
	if (stepped || mvpbt_is_merging(view))
		plan_next_step(slot, stepped);
}

/*
 * Are the key's comparison and hash functions all built in, and its types base
 * types?  Otherwise they may run a user's function, which may read tables.
 */
static bool
runs_only_server_code(Relation index)
{
	const MvpbtKeyDesc *desc = mvpbt_index(index)->desc;

	for (int i = 0; i < desc->nkeys; i++)
		if (get_typtype(index->rd_opcintype[i]) != TYPTYPE_BASE ||
			index_getprocid(index, i + 1, BTORDER_PROC) >=
				FirstNormalObjectId ||
			index_getprocid(index, i + 1, BTSORTSUPPORT_PROC) >=
				FirstNormalObjectId ||
			desc->columns[i].hash.fn_oid >= FirstNormalObjectId)
			return false;
	return true;
}

/*
 * Makes other processes ignore our snapshot, as they do VACUUM's, until the
 * transaction ends.  Otherwise it would stop all pruning during a merge.
 */
static void
hold_back_no_horizon(void)
{
	LWLockAcquire(ProcArrayLock, LW_EXCLUSIVE);
	MyProc->statusFlags |= PROC_IN_VACUUM;
	ProcGlobal->statusFlags[MyProc->pgxactoff] = MyProc->statusFlags;
	LWLockRelease(ProcArrayLock);
}

/* Operator class code runs as the table's owner, restricted as in VACUUM. */
static void
maintain_as_owner(Relation table, Relation index, MvpbtSlot *slot, uint32 wants)
{
	MvpbtMaintenance work = {table, index, .give_way = give_way, .pace = &pace};
	int level = NewGUCNestLevel();
	Oid user;
	int flags;

	GetUserIdAndSecContext(&user, &flags);
	SetUserIdAndSecContext(table->rd_rel->relowner,
						   flags | SECURITY_RESTRICTED_OPERATION);
	mvpbt_use_safe_search_path();
	if (runs_only_server_code(index))
		hold_back_no_horizon();
	PushActiveSnapshot(GetTransactionSnapshot());
	maintain(&work, slot, wants);
	PopActiveSnapshot();
	AtEOXact_GUC(false, level);
	SetUserIdAndSecContext(user, flags);
}

/* Returns false if a lock stood in the way. */
static bool
visit(MvpbtSlot *slot, uint32 wants)
{
	MvpbtSlotTag tag = slot->tag;
	Oid index_oid = slot->index_oid;
	Oid table_oid = IndexGetRelation(index_oid, true);
	Relation table = NULL;
	Relation index;

	/* An index that is not committed yet is locked by its maker. */
	if ((OidIsValid(table_oid) &&
		 !ConditionalLockRelationOid(table_oid, AccessShareLock)) ||
		!ConditionalLockRelationOid(index_oid, AccessShareLock))
		return false;
	index = try_relation_open(index_oid, NoLock);
	if (index != NULL && index->rd_index != NULL &&
		index->rd_index->indrelid == table_oid &&
		memcmp(&mvpbt_file_of(index), &tag.file, sizeof(MvpbtFile)) == 0 &&
		mvpbt_slot_is(slot, &mvpbt_index(index)->tag))
	{
		table = relation_open(table_oid, NoLock);
		maintain_as_owner(table, index, slot, wants);
		relation_close(table, NoLock);
	}
	else
	{
		slot->next_visit = 0;
		mvpbt_slot_forget(slot, &tag);
	}
	if (index != NULL)
		relation_close(index, NoLock);
	return true;
}

/* An index that fails is set aside for a while, and starves no other. */
static void
try_visit(MvpbtSlot *slot)
{
	uint32 wants = pg_atomic_exchange_u32(&slot->wants, 0);
	volatile int retry_ms = FAILED_RETRY_MS;

	/* If we are terminated, the next worker comes back to this index. */
	slot->next_visit = GetCurrentTimestamp();
	PG_TRY();
	{
		SetCurrentStatementStartTimestamp();
		StartTransactionCommand();
		retry_ms = visit(slot, wants) ? 0 : LOCKED_RETRY_MS;
		CommitTransactionCommand();
	}
	PG_CATCH();
	{
		HOLD_INTERRUPTS();
		MemoryContextSwitchTo(TopMemoryContext);
		EmitErrorReport();
		AbortOutOfAnyTransaction();
		FlushErrorState();
		RESUME_INTERRUPTS();
	}
	PG_END_TRY();
	slot->retry_at = retry_ms ? from_now(retry_ms) : 0;
	if (retry_ms != 0)
		pg_atomic_fetch_or_u32(&slot->wants, wants);
	mvpbt_publish_counts();
	pgstat_report_activity(STATE_IDLE, NULL);
	pgstat_report_stat(false);
}

/* Visits each due index of this database once, largest PN first. */
static bool
do_round(void)
{
	TimestampTz now = GetCurrentTimestamp();
	int count = mvpbt_shared->slots_in_use;
	bool *visited = MemoryContextAllocZero(TopMemoryContext, count);
	bool asked = false;

	for (;;)
	{
		MvpbtSlot *slots = mvpbt_shared->slots;
		int best = -1;

		for (int i = 0; i < count; i++)
			if (!visited[i] &&
				mvpbt_file_database(slots[i].tag.file) == MyDatabaseId &&
				mvpbt_slot_is_due(&slots[i], now, now) &&
				(best < 0 || slots[i].pns[MVPBT_ACTIVE].nodes >
								 slots[best].pns[MVPBT_ACTIVE].nodes))
				best = i;
		if (best < 0)
			break;
		CHECK_FOR_INTERRUPTS();
		leave_if_database_wanted();
		visited[best] = true;
		asked |= pg_atomic_read_u32(&slots[best].wants) != 0;
		try_visit(&slots[best]);
	}
	pfree(visited);
	return asked;
}

/* Overrides settings for users' statements that would disturb maintenance. */
static void
override_settings(void)
{
	static const char *const settings[][2] = {
		{"default_transaction_isolation", "read committed"},
		{"lock_timeout", "0"},
		{"statement_timeout", "0"},
		{"transaction_timeout", "0"},
		{"zero_damaged_pages", "off"},
	};

	for (Size i = 0; i < lengthof(settings); i++)
		if (GetConfigOption(settings[i][0], true, false) != NULL)
			SetConfigOption(settings[i][0], settings[i][1], PGC_SUSET,
							PGC_S_OVERRIDE);
}

static void
release_worker_slot(int code, Datum number)
{
	mvpbt_shared->workers[DatumGetInt32(number)].latch = NULL;
}

void
mvpbt_worker_main(Datum arg)
{
	int number = DatumGetInt32(arg);
	MvpbtWorkerSlot *worker = &mvpbt_shared->workers[number];
	TimestampTz leave_at = from_now(IDLE_MS);

	pqsignal(SIGHUP, SignalHandlerForConfigReload);
	pqsignal(SIGTERM, die);
	BackgroundWorkerUnblockSignals();
	BackgroundWorkerInitializeConnectionByOid(worker->database, InvalidOid,
											  BGWORKER_BYPASS_ALLOWCONN);
	override_settings();
	before_shmem_exit(release_worker_slot, arg);
	worker->connected = true;
	worker->latch = MyLatch;

	while (number < mvpbt_max_workers && GetCurrentTimestamp() < leave_at)
	{
		long nap = NAP_MS;

		next_step_at = 0;
		pace.hurried = false;
		if (do_round() || next_step_at != 0)
			leave_at = from_now(IDLE_MS);
		if (mvpbt_shared->crowded)
			break;
		if (next_step_at != 0)
			nap = Min(nap, TimestampDifferenceMilliseconds(
							   GetCurrentTimestamp(), next_step_at));

		/* A request that cut a pause short has reset the latch: do not nap. */
		(void) WaitLatch(
			MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH,
			pace.hurried ? 0 : nap, mvpbt_wait_event("MvpbtWorkerMain"));
		ResetLatch(MyLatch);
		CHECK_FOR_INTERRUPTS();
		leave_if_database_wanted();
		if (ConfigReloadPending)
		{
			ConfigReloadPending = false;
			ProcessConfigFile(PGC_SIGHUP);
		}
	}
}
