/*
 * launcher.c
 *		Starts a worker for each database that has work.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "postmaster/bgworker.h"
#include "postmaster/interrupt.h"
#include "storage/ipc.h"
#include "tcop/tcopprot.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#define NAP_MS 1000

/* A worker that leaves its work undone is not replaced sooner than this. */
#define RETRY_MS 2000

/* Visits that nobody asked for start a worker only when this late. */
#define VISIT_TIMEOUT_MS 5000

static BackgroundWorkerHandle *workers[MVPBT_WORKER_LIMIT];

PGDLLEXPORT void mvpbt_launcher_main(Datum arg);

static BackgroundWorker
describe(const char *name, const char *function, int flags)
{
	BackgroundWorker worker = {.bgw_flags = BGWORKER_SHMEM_ACCESS | flags,
							   .bgw_start_time =
								   BgWorkerStart_RecoveryFinished};

	strlcpy(worker.bgw_library_name, "mvpbt", sizeof(worker.bgw_library_name));
	strlcpy(worker.bgw_function_name, function, BGW_MAXLEN);
	strlcpy(worker.bgw_name, name, BGW_MAXLEN);
	strlcpy(worker.bgw_type, name, BGW_MAXLEN);
	return worker;
}

/* Registers the launcher as a background worker.  For _PG_init. */
void
mvpbt_register_launcher(void)
{
	BackgroundWorker launcher =
		describe("mvpbt launcher", "mvpbt_launcher_main",
				 BGWORKER_BACKEND_DATABASE_CONNECTION);

	launcher.bgw_restart_time = 5;
	RegisterBackgroundWorker(&launcher);
}

/* Does the slot ask for work, or was a visit due by that time? */
bool
mvpbt_slot_is_due(MvpbtSlot *slot, TimestampTz now, TimestampTz visits_by)
{
	return slot->tag.identity != 0 && slot->retry_at <= now &&
		   (pg_atomic_read_u32(&slot->wants) != 0 ||
			(slot->next_visit != 0 && slot->next_visit <= visits_by));
}

/*
 * Drops the requests of a database whose worker could not connect, since the
 * database may be gone.
 */
static void
give_up_on(Oid database)
{
	for (int i = 0; i < mvpbt_shared->slots_in_use; i++)
	{
		MvpbtSlot *slot = &mvpbt_shared->slots[i];

		if (mvpbt_file_database(slot->tag.file) != database)
			continue;
		slot->next_visit = 0;
		slot->retry_at =
			TimestampTzPlusMilliseconds(GetCurrentTimestamp(), RETRY_MS);
		pg_atomic_write_u32(&slot->wants, 0);
	}
}

static void
free_worker_slots(void)
{
	for (int i = 0; i < MVPBT_WORKER_LIMIT; i++)
	{
		MvpbtWorkerSlot *worker = &mvpbt_shared->workers[i];
		pid_t pid;

		if (workers[i] != NULL)
		{
			if (GetBackgroundWorkerPid(workers[i], &pid) != BGWH_STOPPED)
				continue;
			pfree(workers[i]);
			workers[i] = NULL;
			if (!worker->connected)
				give_up_on(worker->database);
		}
		/* A worker of an earlier launcher keeps its slot until it leaves. */
		if (worker->latch == NULL)
			worker->database = InvalidOid;
	}
}

/* Returns false if the database has no worker and cannot get one now. */
static bool
ensure_worker(Oid database)
{
	BackgroundWorker worker = describe("mvpbt worker", "mvpbt_worker_main",
									   BGWORKER_BACKEND_DATABASE_CONNECTION);
	int vacant = -1;

	for (int i = MVPBT_WORKER_LIMIT - 1; i >= 0; i--)
	{
		if (mvpbt_shared->workers[i].database == database)
			return true;
		if (!OidIsValid(mvpbt_shared->workers[i].database) &&
			i < mvpbt_max_workers)
			vacant = i;
	}
	if (vacant < 0)
		return false;
	mvpbt_shared->workers[vacant] = (MvpbtWorkerSlot){.database = database};
	worker.bgw_restart_time = BGW_NEVER_RESTART;
	worker.bgw_notify_pid = MyProcPid;
	worker.bgw_main_arg = Int32GetDatum(vacant);
	return RegisterDynamicBackgroundWorker(&worker, &workers[vacant]);
}

void
mvpbt_launcher_main(Datum arg)
{
	uint32 start = 0;

	pqsignal(SIGHUP, SignalHandlerForConfigReload);
	pqsignal(SIGTERM, die);
	BackgroundWorkerUnblockSignals();
	BackgroundWorkerInitializeConnection(NULL, NULL, 0);
	MemoryContextSwitchTo(TopMemoryContext);
	mvpbt_shared->launcher = MyLatch;

	for (;;)
	{
		TimestampTz now = GetCurrentTimestamp();
		int count = mvpbt_shared->slots_in_use;
		bool crowded = false;

		CHECK_FOR_INTERRUPTS();
		if (ConfigReloadPending)
		{
			ConfigReloadPending = false;
			ProcessConfigFile(PGC_SIGHUP);
		}
		free_worker_slots();
		/* The first database that got no worker is first in the next round. */
		for (int i = 0; i < count && !crowded; i++, start += !crowded)
		{
			MvpbtSlot *slot = &mvpbt_shared->slots[start % count];
			Oid database = mvpbt_file_database(slot->tag.file);

			crowded = mvpbt_slot_is_due(
						  slot, now, now - (int64) VISIT_TIMEOUT_MS * 1000) &&
					  OidIsValid(database) && !ensure_worker(database);
		}
		mvpbt_shared->crowded = crowded;
		(void) WaitLatch(MyLatch,
						 WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH,
						 NAP_MS, mvpbt_wait_event("MvpbtLauncherMain"));
		ResetLatch(MyLatch);
	}
}
