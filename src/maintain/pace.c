/*
 * pace.c
 *		Pausing a merge as VACUUM pauses, and letting queries run first.
 *
 * The server's own delay would not do: it counts no page that bypasses shared
 * buffers, and sleeps through the requests that the worker must answer.
 */
#include "postgres.h"

#include <sched.h>

#include "executor/instrument.h"
#include "miscadmin.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "postmaster/autovacuum.h"
#include "utils/timestamp.h"

/* A longer pause is split, so that the worker notices DDL that waits. */
#define LONGEST_PAUSE_MS 200

/* The worker stops yielding while yields_repaid_at is this far ahead. */
#define YIELD_ALLOWANCE_MS 100

static double
milliseconds_per_cost(const MvpbtPace *pace)
{
	double delay = pace->automatic && autovacuum_vac_cost_delay >= 0
					   ? autovacuum_vac_cost_delay
					   : VacuumCostDelay;
	int limit = pace->automatic && autovacuum_vac_cost_limit > 0
					? autovacuum_vac_cost_limit
					: VacuumCostLimit;

	return delay / Max(limit, 1);
}

/*
 * Starts counting a step's cost.  With behind, the worker neither pauses in
 * this step nor rests after it.
 */
void
mvpbt_pace_begin_step(MvpbtPace *pace, bool behind)
{
	pace->suspended = behind && pace->automatic;
	pace->hits = pgBufferUsage.shared_blks_hit;
	pace->reads = pgBufferUsage.shared_blks_read;
}

/* Charges the pages written and read since the last call, and may pause. */
void
mvpbt_pace_step(MvpbtPace *pace, uint32 new_pages)
{
	int64 cost =
		(int64) new_pages * VacuumCostPageDirty +
		(pgBufferUsage.shared_blks_hit - pace->hits) * VacuumCostPageHit +
		(pgBufferUsage.shared_blks_read - pace->reads) * VacuumCostPageMiss;
	long pause;

	pace->hits = pgBufferUsage.shared_blks_hit;
	pace->reads = pgBufferUsage.shared_blks_read;
	if (pace->suspended)
		return;
	pace->owed += (double) cost * milliseconds_per_cost(pace);
	pause = (long) Min(pace->owed, LONGEST_PAUSE_MS);
	if (pause == 0 || pace->hurried)
		return;
	MVPBT_STOP_POINT("merge_paused");
	if (WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH,
				  pause, WAIT_EVENT_VACUUM_DELAY) &
		WL_LATCH_SET)
	{
		ResetLatch(MyLatch);
		pace->hurried = pace->automatic;
	}
	else
		pace->owed -= (double) pause;
	CHECK_FOR_INTERRUPTS();
}

/*
 * Turns the pauses that the worker has put off into a rest: large merges wait
 * that long for their next step, while it does other work.
 */
void
mvpbt_pace_end_step(MvpbtPace *pace)
{
	TimestampTz now = GetCurrentTimestamp();

	if (!pace->automatic)
		return;
	pace->rest_until = pace->suspended ? 0
									   : Max(pace->rest_until, now) +
											 (TimestampTz) (pace->owed * 1000);
	pace->owed = 0;
}

/*
 * A worker that wakes up can take the processor from a query, and would keep it
 * for the scheduler's whole slice.  So it offers it back after each page.  On a
 * saturated machine, it gives away half of its time at most.  The caller holds
 * no lightweight lock.
 */
void
mvpbt_pace_yield(MvpbtPace *pace)
{
	TimestampTz now;

	if (!pace->automatic)
		return;
	now = GetCurrentTimestamp();
	if (pace->yields_repaid_at >
		TimestampTzPlusMilliseconds(now, YIELD_ALLOWANCE_MS))
		return;
	sched_yield();
	pace->yields_repaid_at =
		Max(pace->yields_repaid_at, now) + 2 * (GetCurrentTimestamp() - now);
}
