/*
 * backpressure.c
 *		The writer's share in maintenance.
 *
 * A writer waits for no job.  When the worker falls behind, the writer pauses a
 * little at each page of the log, and takes on short jobs that no other process
 * is doing.
 */
#include "postgres.h"

#include "access/table.h"
#include "miscadmin.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"

/* Without a worker, a large merge gets one round for each page of the log. */
static void
work_alone(const MvpbtMaintenance *work, uint32 limit, bool evict)
{
	if (evict)
		mvpbt_evict_pn(work, limit);
	mvpbt_repay_scan_waste(work, 1);
	while (mvpbt_options(work->index)->automerge &&
		   mvpbt_run_due_merges(work) &&
		   !mvpbt_is_merging(mvpbt_view_now(work->index)))
		continue;
}

static void
help_worker(const MvpbtMaintenance *work, uint32 limit, bool evict)
{
	if (evict)
		mvpbt_evict_pn(work, limit);
	if (mvpbt_repay_scan_waste(work, MVPBT_WASTE_OVERDUE) ||
		mvpbt_view_now(work->index)->count >= MVPBT_PARTITIONS_OVERDUE)
		mvpbt_run_due_merges(work);
}

static void
slow_down(Relation index, uint32 limit)
{
	MvpbtPnState pns[MVPBT_LOGS];
	int count = mvpbt_current_view(mvpbt_index(index), index, pns)->count;
	long delay = mvpbt_writer_delay(pns[MVPBT_ACTIVE].pages, limit, count);

	if (delay == 0)
		return;
	MVPBT_STOP_POINT("writer_slowed");
	pgstat_report_wait_start(mvpbt_wait_event("MvpbtBackpressure"));
	pg_usleep(delay);
	pgstat_report_wait_end();
	CHECK_FOR_INTERRUPTS();
}

/*
 * Called after an append, with no lightweight lock held; it acts only if the
 * log has a new page.  Asks the worker for what is due, evicts or merges here
 * if that is overdue or the index has no worker, and may sleep.
 */
void
mvpbt_apply_backpressure(Relation index)
{
	MvpbtIndex *handle = mvpbt_index(index);
	uint32 pages = handle->slot->pns[MVPBT_ACTIVE].tail.pages;
	MvpbtMaintenance work = {.index = index, .by_writer = true};
	MvpbtPnState pns[MVPBT_LOGS];
	const MvpbtView *view;
	uint32 limit;
	uint32 overdue;
	bool alone;

	if (pages == handle->pages_seen)
		return;
	handle->pages_seen = pages;
	view = mvpbt_current_view(handle, index, pns);
	limit = mvpbt_log_limit(index, view);
	pages = pns[MVPBT_ACTIVE].pages;
	alone = !mvpbt_has_worker(index);
	if (!alone && pages >= limit)
		mvpbt_slot_request(handle->slot, MVPBT_WANT_EVICT);
	else if (!alone && handle->slot->next_visit == 0)
		mvpbt_slot_request(handle->slot, MVPBT_WANT_MERGES);

	overdue = alone ? limit : limit * MVPBT_LOG_OVERDUE;
	if (pages >= overdue ||
		(alone ? mvpbt_is_merging(view) && mvpbt_options(index)->automerge
			   : view->count >= MVPBT_PARTITIONS_OVERDUE) ||
		mvpbt_waste_paid_for(handle->slot, alone ? 1 : MVPBT_WASTE_OVERDUE,
							 false) > 0)
	{
		pg_atomic_fetch_add_u64(&mvpbt_shared->stalls, 1);
		work.table = table_open(index->rd_index->indrelid, AccessShareLock);
		(alone ? work_alone : help_worker)(&work, overdue, pages >= overdue);
		table_close(work.table, AccessShareLock);
	}
	else if (pages <= limit)
		return;
	slow_down(index, limit);
}
