/*
 * move_wait.c
 *		Waiting for other transactions, and saying for which.
 *
 * Nobody queues behind these waits.  The caller must hold no snapshot, or
 * another concurrent build could be waiting for it in turn.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/move.h"
#include "commands/defrem.h"
#include "commands/progress.h"
#include "pgstat.h"
#include "replication/slot.h"
#include "replication/walsender.h"
#include "replication/walsender_private.h"
#include "storage/lmgr.h"
#include "storage/proc.h"
#include "storage/procarray.h"
#include "storage/sinvaladt.h"
#include "utils/lsyscache.h"

/* Shorter waits are the ordinary course of things, and go unreported. */
#define QUIET_MS 500
#define POLL_MS 2
#define STANDBY_POLL_MS 50

/* Sleeps, and can be cancelled. */
void
mvpbt_pause(long milliseconds)
{
	(void) WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH,
					 milliseconds, mvpbt_wait_event("MvpbtMove"));
	ResetLatch(MyLatch);
	CHECK_FOR_INTERRUPTS();
}

/* The process that runs a transaction; 0 if it has ended, or is prepared. */
static int
pid_of(VirtualTransactionId transaction)
{
	const PGPROC *process = mvpbt_process_of(transaction);
	VirtualTransactionId current;

	if (process == NULL)
		return 0;
	GET_VXID_FROM_PGPROC(current, *process);
	return VirtualTransactionIdEquals(current, transaction) ? process->pid : 0;
}

/* Gives transactions a moment to end, and names those that do not. */
static void
announce(const VirtualTransactionId *others, int count, const char *why)
{
	TimestampTz until =
		TimestampTzPlusMilliseconds(GetCurrentTimestamp(), QUIET_MS);

	for (int i = 0; i < count; i++)
	{
		int pid = pid_of(others[i]);

		while (!VirtualXactLock(others[i], false) &&
			   GetCurrentTimestamp() < until)
			mvpbt_pause(POLL_MS);
		if (VirtualXactLock(others[i], false))
			continue;
		if (pid != 0)
			ereport(NOTICE,
					(errmsg("waiting for process %d, which %s", pid, why)));
		else
			ereport(
				NOTICE,
				(errmsg("waiting for a prepared transaction, which %s", why),
				 errhint("See pg_prepared_xacts.")));
	}
}

/* Waits for the transactions whose locks on the tables conflict with mode. */
void
mvpbt_wait_for_lockers(List *tables, LOCKMODE mode)
{
	ListCell *cell;

	foreach(cell, tables)
	{
		char *why = psprintf("has a lock on table \"%s\"",
							 get_rel_name(lfirst_oid(cell)));
		VirtualTransactionId *lockers;
		LOCKTAG tag;
		int count;

		InvalidateCatalogSnapshot();
		SET_LOCKTAG_RELATION(tag, MyDatabaseId, lfirst_oid(cell));
		lockers = GetLockConflicts(&tag, mode, &count);
		announce(lockers, count, why);
		for (int i = 0; i < count; i++)
		{
			pgstat_progress_update_param(PROGRESS_WAITFOR_TOTAL, count);
			pgstat_progress_update_param(PROGRESS_WAITFOR_CURRENT_PID,
										 pid_of(lockers[i]));
			VirtualXactLock(lockers[i], true);
			pgstat_progress_update_param(PROGRESS_WAITFOR_DONE, i + 1);
		}
		pfree(lockers);
		pfree(why);
	}
}

/*
 * Waits for the transactions that now hold a snapshot whose xmin is no later
 * than the given.  Returns false if there was none.
 */
static bool
wait_for_holders(TransactionId xmin)
{
	int count;
	VirtualTransactionId *holders;

	InvalidateCatalogSnapshot();
	holders = GetCurrentVirtualXIDs(
		xmin, true, false,
		PROC_IS_AUTOVACUUM | PROC_IN_VACUUM | PROC_IN_SAFE_IC, &count);
	announce(holders, count, "has an older snapshot");
	WaitForOlderSnapshots(xmin, true);
	pfree(holders);
	return count > 0;
}

/*
 * Waits out this database's snapshots whose xmin is no later than the given.  A
 * holder can export its snapshot to a transaction that begins during the wait,
 * so the wait is repeated.  While transaction xmin runs, every new snapshot has
 * that xmin, and only earlier ones can be told apart.
 */
void
mvpbt_wait_for_snapshots(TransactionId xmin)
{
	TransactionId earlier = xmin;
	TransactionId limit = xmin;

	TransactionIdRetreat(earlier);
	while (wait_for_holders(limit))
		limit = TransactionIdIsInProgress(xmin) ? earlier : xmin;
}

static bool
is_before(TransactionId xmin, TransactionId limit)
{
	return TransactionIdIsValid(xmin) && TransactionIdPrecedes(xmin, limit);
}

/*
 * The WAL sender of a standby that reports a snapshot from before xmax, or 0.
 * The report is in the sender's slot if it has one, and else in its PGPROC.
 */
static int
sender_with_older_snapshot(TransactionId xmax)
{
	for (int i = 0; i < max_replication_slots; i++)
	{
		ReplicationSlot *slot = &ReplicationSlotCtl->replication_slots[i];
		int pid = 0;

		SpinLockAcquire(&slot->mutex);
		if (slot->in_use && SlotIsPhysical(slot) &&
			is_before(slot->data.xmin, xmax))
			pid = slot->active_pid;
		SpinLockRelease(&slot->mutex);
		if (pid != 0)
			return pid;
	}
	for (int i = 0; i < max_wal_senders; i++)
	{
		int pid = WalSndCtl->walsnds[i].pid;
		const PGPROC *sender = BackendPidGetProc(pid);

		if (sender != NULL && !OidIsValid(sender->databaseId) &&
			is_before(sender->xmin, xmax))
			return pid;
	}
	return 0;
}

/* Waits until no standby's feedback reports a snapshot from before xmax. */
void
mvpbt_wait_for_standbys(TransactionId xmax)
{
	int announced = 0;
	int pid;

	InvalidateCatalogSnapshot();
	while ((pid = sender_with_older_snapshot(xmax)) != 0)
	{
		if (pid != announced)
			ereport(
				NOTICE,
				(errmsg(
					"waiting for the standby of process %d, which has reported an older snapshot",
					pid)));
		announced = pid;
		pgstat_progress_update_param(PROGRESS_WAITFOR_CURRENT_PID, pid);
		mvpbt_pause(STANDBY_POLL_MS);
	}
}
