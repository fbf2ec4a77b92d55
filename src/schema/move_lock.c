/*
 * move_lock.c
 *		Taking exclusive locks so briefly that traffic does not queue.
 *
 * Whoever comes after a request for an exclusive lock waits behind it.  So the
 * request is made only once the present holders have gone, and is withdrawn if
 * it is not granted soon.
 */
#include "postgres.h"

#include "access/xact.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "mvpbt/move.h"
#include "mvpbt/settings.h"
#include "storage/lmgr.h"
#include "storage/proc.h"

/* How long an attempt may wait in all: the first, and at most a later one. */
#define FIRST_TIMEOUT_MS 50
#define MAX_TIMEOUT_MS 200

/* Between attempts, traffic gets this many times as long to itself. */
#define PAUSE_FACTOR 4

/* Commits, and begins a transaction that has no snapshot yet. */
void
mvpbt_next_transaction(void)
{
	CHECK_FOR_INTERRUPTS();
	SPI_commit();
}

static void
limit_lock_waits(TimestampTz deadline)
{
	long left =
		TimestampDifferenceMilliseconds(GetCurrentTimestamp(), deadline);

	(void) set_config_option("lock_timeout", psprintf("%ld", Max(left, 1)),
							 PGC_USERSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true,
							 0, false);
}

/*
 * Locks the tables within timeout_ms in all.  lock_timeout stays set, and so
 * also limits the step's own waits, for indexes and catalogs.
 */
static void
lock_tables(List *tables, int timeout_ms)
{
	TimestampTz deadline =
		TimestampTzPlusMilliseconds(GetCurrentTimestamp(), timeout_ms);
	ListCell *cell;

	foreach(cell, tables)
	{
		limit_lock_waits(deadline);
		LockRelationOid(lfirst_oid(cell), AccessExclusiveLock);
	}
	limit_lock_waits(deadline);
}

/* Returns false, with nothing changed and no lock kept, if a wait ran out. */
static bool
attempt(List *tables, int timeout_ms, MvpbtLockedStep step,
		const MvpbtMove *move, List *items)
{
	MemoryContext context = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	volatile bool done = false;

	BeginInternalSubTransaction(NULL);
	PG_TRY();
	{
		lock_tables(tables, timeout_ms);
		PushActiveSnapshot(GetTransactionSnapshot());
		step(move, items);
		PopActiveSnapshot();
		CHECK_FOR_INTERRUPTS();
		ReleaseCurrentSubTransaction();
		done = true;
	}
	PG_CATCH();
	{
		ErrorData *error;

		MemoryContextSwitchTo(context);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
		if (error->sqlerrcode != ERRCODE_LOCK_NOT_AVAILABLE &&
			error->sqlerrcode != ERRCODE_T_R_DEADLOCK_DETECTED)
			ReThrowError(error);
		FreeErrorData(error);
	}
	PG_END_TRY();
	MemoryContextSwitchTo(context);
	CurrentResourceOwner = owner;
	return done;
}

/*
 * Runs a step with the tables locked exclusively, and commits.  It tries until
 * it succeeds or is cancelled, so the step must change nothing but catalogs.
 * An attempt ends before the deadlock check of anyone who waits for it.
 */
void
mvpbt_run_locked(List *tables, MvpbtLockedStep step, const MvpbtMove *move,
				 List *items)
{
	int timeout_ms = FIRST_TIMEOUT_MS;

	for (int tries = 1;; tries++)
	{
		bool done;

		mvpbt_next_transaction();
		mvpbt_wait_for_lockers(tables, AccessExclusiveLock);
		MVPBT_STOP_POINT("move_locking");
		done = attempt(tables, Min(timeout_ms, DeadlockTimeout / 2), step, move,
					   items);
		mvpbt_next_transaction();
		if (done)
			return;
		if (tries % 10 == 1)
			ereport(NOTICE,
					(errmsg("could not get a lock in time, and will try again"),
					 errdetail("This was attempt %d.", tries)));
		MVPBT_STOP_POINT("move_lock_missed");
		mvpbt_pause((long) PAUSE_FACTOR * timeout_ms);
		timeout_ms = Min(2 * timeout_ms, MAX_TIMEOUT_MS);
	}
}
