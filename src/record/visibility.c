/*
 * visibility.c
 *		The status of transaction ids, and the visibility rule.
 */
#include "postgres.h"

#include "access/subtrans.h"
#include "access/xact.h"
#include "mvpbt/visibility.h"
#include "storage/predicate.h"
#include "storage/procarray.h"

#define OUTCOMES 1024

/* Final statuses that this backend has looked up: xid << 2 | status. */
static uint64 outcomes[OUTCOMES];

/*
 * The 64-bit form of an id, which must be within 2^31 of the next one to be
 * assigned.  MVPBT_FROZEN for an id that is not normal.
 */
uint64
mvpbt_widen(TransactionId xid)
{
	uint64 next;

	if (!TransactionIdIsNormal(xid))
		return MVPBT_FROZEN;
#ifdef PG_HAVE_8BYTE_SINGLE_COPY_ATOMICITY
	next = *(volatile uint64 *) &mvpbt_xid_state->nextXid.value;
#else
	next = ReadNextFullTransactionId().value;
#endif
	return next + (int32) (xid - (TransactionId) next);
}

static MvpbtStatus
look_up(uint64 xid, bool may_be_running, bool *lost)
{
	uint64 *known = &outcomes[xid % OUTCOMES];
	MvpbtStatus status = MVPBT_OPEN;

	if (*known >> 2 == xid)
		return (MvpbtStatus) (*known % 4);
	if (mvpbt_widen((TransactionId) xid) != xid)
	{
		*lost = true;
		return MVPBT_OPEN;
	}
	if (may_be_running && TransactionIdIsInProgress((TransactionId) xid))
		return MVPBT_OPEN;

	LWLockAcquire(XactTruncationLock, LW_SHARED);
	if (xid < mvpbt_widen(mvpbt_xid_state->oldestClogXid))
		*lost = true;
	else
	{
		status = TransactionIdDidCommit((TransactionId) xid) ? MVPBT_COMMITTED
															 : MVPBT_ABORTED;
		*known = xid << 2 | status;
	}
	LWLockRelease(XactTruncationLock);
	return status;
}

/*
 * Returns whether a transaction is running (MVPBT_OPEN), committed or aborted.
 * If the commit log has forgotten it, sets *lost and returns MVPBT_OPEN.
 */
MvpbtStatus
mvpbt_xid_status(uint64 xid, bool *lost)
{
	return look_up(xid, true, lost);
}

/* Raises the error for an open id that the commit log has forgotten. */
void
mvpbt_status_lost(Relation index)
{
	ereport(ERROR,
			(errcode(ERRCODE_INDEX_CORRUPTED),
			 errmsg("index \"%s\" refers to a transaction whose status is lost",
					RelationGetRelationName(index)),
			 errhint("Please REINDEX it.")));
}

/*
 * A snapshot that lists the other transactions that are running now.  It is
 * valid until the next call.
 */
Snapshot
mvpbt_running_now(void)
{
	static SnapshotData running = {SNAPSHOT_MVCC};

	return GetSnapshotData(&running);
}

/* Sets up a viewer.  Only MVPBT_SEE_SNAPSHOT needs the snapshot. */
void
mvpbt_viewer_init(MvpbtViewer *viewer, Relation index, MvpbtVisibilityMode mode,
				  Snapshot snapshot)
{
	*viewer = (MvpbtViewer){.mode = mode,
							.index = index,
							.snapshot = snapshot,
							.xmin = PG_UINT64_MAX,
							.xmax = PG_UINT64_MAX};
	if (mode == MVPBT_SEE_SNAPSHOT)
	{
		viewer->xmin = mvpbt_widen(snapshot->xmin);
		viewer->xmax = mvpbt_widen(snapshot->xmax);
		viewer->serializable =
			IsolationIsSerializable() &&
			CheckForSerializableConflictOutNeeded(index, snapshot);
	}
}

/* Had that top-level transaction ended when the MVCC snapshot was taken? */
bool
mvpbt_snapshot_follows(Snapshot snapshot, uint64 xid)
{
	return xid < mvpbt_widen(snapshot->xmin) ||
		   (xid < mvpbt_widen(snapshot->xmax) &&
			!XidInMVCCSnapshot((TransactionId) xid, snapshot));
}

static void
refresh(MvpbtViewer *viewer, MvpbtHalf *half)
{
	if (half->status == MVPBT_OPEN)
		half->status = look_up(half->xid, true, &viewer->saw_lost);
}

/* Reading past a concurrent change is a read-write conflict. */
static void
conflict_with(MvpbtViewer *viewer, MvpbtHalf *half)
{
	refresh(viewer, half);
	if (half->status != MVPBT_ABORTED)
		CheckForSerializableConflictOut(
			viewer->index,
			SubTransGetTopmostTransaction((TransactionId) half->xid),
			viewer->snapshot);
}

/*
 * The slow path of mvpbt_sees.  Under SERIALIZABLE, a half of a concurrent
 * transaction is a read-write conflict, which may raise.
 */
bool
mvpbt_sees_recent(MvpbtViewer *viewer, MvpbtHalf *half)
{
	TransactionId xid = (TransactionId) half->xid;

	if (half->status == MVPBT_ABORTED)
		return false;
	if (half->xid >= viewer->xmin)
	{
		if (half->status == MVPBT_OPEN &&
			TransactionIdIsCurrentTransactionId(xid))
			return half->cid < viewer->snapshot->curcid;
		if (half->xid >= viewer->xmax ||
			XidInMVCCSnapshot(xid, viewer->snapshot))
		{
			if (viewer->serializable)
				conflict_with(viewer, half);
			return false;
		}
	}
	if (half->status == MVPBT_OPEN)
		half->status = look_up(half->xid, false, &viewer->saw_lost);
	return half->status == MVPBT_COMMITTED;
}

/* The slow path of mvpbt_judge. */
bool
mvpbt_judge_slowly(MvpbtViewer *viewer, MvpbtEntry *entry)
{
	bool has_begin = entry->begin.kind != MVPBT_NONE;
	bool has_end = entry->end.kind != MVPBT_NONE;
	bool ended;

	if (unlikely(viewer->lenient) && viewer->mode == MVPBT_SEE_SNAPSHOT)
	{
		refresh(viewer, &entry->begin);
		ended = has_end && mvpbt_sees(viewer, &entry->end) &&
				entry->end.status == MVPBT_COMMITTED;
		entry->live = has_begin && !ended &&
					  (entry->begin.status == MVPBT_COMMITTED ||
					   mvpbt_sees(viewer, &entry->begin));
	}
	else if (viewer->mode == MVPBT_SEE_SNAPSHOT)
	{
		ended = has_end && mvpbt_sees(viewer, &entry->end);
		entry->live = has_begin && !ended && mvpbt_sees(viewer, &entry->begin);
	}
	else
	{
		refresh(viewer, &entry->begin);
		refresh(viewer, &entry->end);
		if (viewer->mode == MVPBT_SEE_ALL)
		{
			entry->live = true;
			return true;
		}
		ended = has_end && entry->end.status == MVPBT_COMMITTED;
		entry->live = mvpbt_may_be_alive(entry) || viewer->dead_limit == 1;
		if (!entry->live && viewer->dead_limit > 1)
			viewer->dead_limit--;
	}
	if (entry->live)
		return true;
	if (has_begin ? entry->covers : ended)
		return true;
	if (has_begin && (has_end || entry->begin.status == MVPBT_ABORTED))
		viewer->passed++;
	return false;
}
