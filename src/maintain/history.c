/*
 * history.c
 *		Where to split history, so that an old reader can skip most of it.
 *
 * All of this is a hint: a wrong boundary costs time, never a row.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "mvpbt/maintain.h"
#include "storage/proc.h"
#include "utils/timestamp.h"

/* A second snapshot gets a boundary once it is this many microseconds old. */
#define OLD_SNAPSHOT 1000000

/*
 * Shows other processes the xmax of this backend's oldest snapshot, where
 * history is best split; the server shows only its xmin.  Does nothing for a
 * snapshot that is not MVCC or is not the oldest.
 */
void
mvpbt_advertise_snapshot(Snapshot snapshot)
{
	ptrdiff_t number = MyProc - ProcGlobal->allProcs;

	if (snapshot != NULL && IsMVCCSnapshot(snapshot) &&
		snapshot->xmin == MyProc->xmin && number < MaxBackends)
	{
		MvpbtSnapshotHint *hint = &mvpbt_shared->hints[number];

		hint->xmin = snapshot->xmin;
		hint->xmax = snapshot->xmax;
		hint->since = GetCurrentTransactionStartTimestamp();
	}
}

/* The lowest boundary above floor of a snapshot from before that time. */
static uint64
lowest_boundary(uint64 floor, TimestampTz before)
{
	uint64 lowest = PG_UINT64_MAX;

	for (int i = 0; i < MaxBackends; i++)
	{
		volatile PGPROC *proc = &ProcGlobal->allProcs[i];
		MvpbtSnapshotHint hint = mvpbt_shared->hints[i];
		TransactionId xmin = proc->xmin;
		uint64 boundary;

		if (!TransactionIdIsNormal(xmin) || proc->databaseId != MyDatabaseId ||
			(proc->statusFlags & PROC_IN_VACUUM) ||
			(proc == MyProc && hint.xmin != xmin))
			continue;
		if (hint.xmin != xmin)
			hint = (MvpbtSnapshotHint){.xmax = xmin, .since = DT_NOEND};
		boundary = mvpbt_widen(hint.xmax);
		if (boundary > floor && hint.since <= before)
			lowest = Min(lowest, boundary);
	}
	return lowest;
}

/* Chooses where to split history, from this database's snapshots. */
MvpbtBoundaries
mvpbt_find_boundaries(void)
{
	MvpbtBoundaries boundaries;

	boundaries.xids[0] = lowest_boundary(0, DT_NOEND);
	boundaries.xids[1] = lowest_boundary(boundaries.xids[0],
										 GetCurrentTimestamp() - OLD_SNAPSHOT);
	return boundaries;
}

/*
 * The class of a version that began and ended at these ids, below
 * MVPBT_HISTORY_CLASSES.  The same old snapshots need all versions of a class.
 */
int
mvpbt_history_class(const MvpbtBoundaries *boundaries, uint64 begin, uint64 end)
{
	int last = (end >= boundaries->xids[0]) + (end >= boundaries->xids[1]);
	int first = (begin >= boundaries->xids[0]) + (begin >= boundaries->xids[1]);

	return last * (last + 1) / 2 + Min(first, last);
}
