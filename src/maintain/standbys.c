/*
 * standbys.c
 *		Keeping ended versions until removing them cancels no further query.
 *
 * Removing a version cancels the standby queries that may see it.  The table
 * does the same when it prunes that version, whatever its indexes are.  So an
 * index lets the table go first, while a standby may lack feedback.
 *
 * No query's result depends on this: a removal logs its conflict in any case.
 */
#include "postgres.h"

#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "replication/slot.h"
#include "replication/walsender.h"
#include "replication/walsender_private.h"
#include "storage/proc.h"
#include "storage/procarray.h"

/* Does that process's replication slot hold back the horizon? */
static bool
slot_has_xmin(pid_t pid)
{
	for (int i = 0; i < max_replication_slots; i++)
	{
		volatile ReplicationSlot *slot =
			&ReplicationSlotCtl->replication_slots[i];

		if (slot->in_use && slot->active_pid == pid)
			return TransactionIdIsValid(slot->effective_xmin);
	}
	return false;
}

/* Backups and pg_receivewal apply nothing; logical senders have a database. */
static bool
standby_streams_without_feedback(void)
{
	for (int i = 0; i < max_wal_senders; i++)
	{
		volatile WalSnd *sender = &WalSndCtl->walsnds[i];
		pid_t pid = sender->pid;
		volatile PGPROC *proc;

		if (pid == 0 || sender->apply == InvalidXLogRecPtr)
			continue;
		proc = BackendPidGetProc(pid);
		if (proc != NULL && !OidIsValid(proc->databaseId) &&
			!TransactionIdIsValid(proc->xmin) && !slot_has_xmin(pid))
			return true;
	}
	return false;
}

/* A slot tells of a standby that is away, and keeps its feedback if any. */
static bool
standby_left_without_feedback(void)
{
	for (int i = 0; i < max_replication_slots; i++)
	{
		volatile ReplicationSlot *slot =
			&ReplicationSlotCtl->replication_slots[i];

		if (slot->in_use && slot->active_pid == 0 && SlotIsPhysical(slot) &&
			slot->data.restart_lsn != InvalidXLogRecPtr &&
			!mvpbt_replication_slot_is_lost(slot) &&
			!TransactionIdIsValid(slot->effective_xmin))
			return true;
	}
	return false;
}

static bool
some_standby_lacks_feedback(void)
{
	return mvpbt_assume_standby || standby_streams_without_feedback() ||
		   standby_left_without_feedback();
}

/* Has the table removed the row at this TID, with its whole HOT chain? */
static bool
is_pruned(Relation table, uint64 tid)
{
	OffsetNumber offset = (OffsetNumber) tid;
	Buffer buffer;
	Page page;
	bool pruned;

	if (tid >> 16 >= RelationGetNumberOfBlocks(table))
		return true;
	buffer = ReadBuffer(table, (BlockNumber) (tid >> 16));
	page = BufferGetPage(buffer);
	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	pruned = offset > PageGetMaxOffsetNumber(page) ||
			 !ItemIdIsUsed(PageGetItemId(page, offset)) ||
			 ItemIdIsDead(PageGetItemId(page, offset));
	UnlockReleaseBuffer(buffer);
	return pruned;
}

/* Notes that the table has removed, or is removing, ends up to this id. */
void
mvpbt_note_pruned(Relation index, uint64 xid)
{
	mvpbt_atomic_raise(&mvpbt_index(index)->slot->pruned, xid);
}

/* Looks in the table for the ended rows that the slot has sampled. */
static uint64
highest_pruned(const MvpbtMaintenance *work, uint64 horizon)
{
	MvpbtSlot *slot = mvpbt_index(work->index)->slot;
	TransactionId frozen = work->table->rd_rel->relfrozenxid;
	MvpbtEndSample samples[MVPBT_END_SAMPLES];

	LWLockAcquire(&slot->append, LW_SHARED);
	memcpy(samples, slot->end_samples, sizeof(samples));
	LWLockRelease(&slot->append);

	if (TransactionIdIsNormal(frozen))
		mvpbt_atomic_raise(&slot->pruned, mvpbt_widen(frozen) - 1);
	for (int i = 0; i < MVPBT_END_SAMPLES; i++)
	{
		uint64 xid = samples[i].xid;
		bool lost = false;

		if (xid > pg_atomic_read_u64(&slot->pruned) && xid < horizon &&
			mvpbt_xid_status(xid, &lost) == MVPBT_COMMITTED &&
			is_pruned(work->table, samples[i].tid))
			mvpbt_atomic_raise(&slot->pruned, xid);
	}
	return pg_atomic_read_u64(&slot->pruned);
}

/*
 * Versions that ended below this id may be removed.  It is the work's horizon,
 * or lower for a standby's sake.  The caller holds no lightweight lock.
 */
uint64
mvpbt_removal_horizon(const MvpbtMaintenance *work)
{
	uint64 horizon = mvpbt_work_horizon(work);
	uint64 pruned;

	if (!RelationNeedsWAL(work->index) || !some_standby_lacks_feedback())
		return horizon;
	pruned = highest_pruned(work, horizon);
	return Min(horizon, pruned + 1);
}
