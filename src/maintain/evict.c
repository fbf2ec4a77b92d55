/*
 * evict.c
 *		Turning PN into a partition, and the writer's share in that.
 */
#include "postgres.h"

#include "access/table.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"

static void
evict_sealed(const MvpbtMaintenance *work)
{
	Relation index = work->index;
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtListChange change = {.job = MVPBT_JOB_EVICT};
	MvpbtPnState pns[MVPBT_LOGS];
	const MvpbtPnState *sealed = &pns[MVPBT_SEALED];

	if (mvpbt_current_view(handle, index, pns)->count >=
		MVPBT_PARTITIONS_OVERDUE)
		mvpbt_run_due_merges(work);
	mvpbt_current_view(handle, index, pns);

	/*
	 * A standby's own tree still has what writers cleaned out of ours.  If it
	 * is too early to take that away, the partition is made from the log.
	 */
	if (sealed->cleaned != 0 && sealed->cleaned >= mvpbt_removal_horizon(work))
		handle->whole_log = sealed->id;
	else
		change.conflict = sealed->cleaned;
	mvpbt_rewrite(work, &sealed->id, 1, sealed->pages + 2, false, &change);
	MVPBT_STOP_POINT("evict_written");
	mvpbt_publish(handle, index, &change);
	mvpbt_count(handle, MVPBT_EVICTIONS, 1);
	MVPBT_STOP_POINT("evict_published");
	if (handle->whole_log == sealed->id)
	{
		mvpbt_current_view(handle, index, pns);
		mvpbt_private_trim(handle);
	}
}

/*
 * Finishes an eviction that was cut short, and then evicts PN if its log has at
 * least so many pages.  Writers go on meanwhile, in the next PN.
 */
void
mvpbt_evict_pn(const MvpbtMaintenance *work, uint32 least_pages)
{
	Relation index = work->index;
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtPnState pns[MVPBT_LOGS];

	mvpbt_job_lock(index, MVPBT_JOB_EVICT);
	mvpbt_current_view(handle, index, pns);
	if (pns[MVPBT_SEALED].id != 0)
		evict_sealed(work);
	if (pns[MVPBT_ACTIVE].pages >= Max(least_pages, 1))
	{
		mvpbt_seal(handle, index);
		MVPBT_STOP_POINT("evict_sealed");
		evict_sealed(work);
		if (!handle->temporary)
			mvpbt_slot_request(handle->slot, MVPBT_WANT_TIDY);
	}
	mvpbt_job_unlock(index, MVPBT_JOB_EVICT);
}

/*
 * Scans count the ended versions and extra partitions that they step over.  If
 * that waste has reached "times" times the cost of rewriting the newest so many
 * entries, this evicts PN and merges those entries.  Takes both job locks.
 */
void
mvpbt_repay_scan_waste(const MvpbtMaintenance *work, int times)
{
	Relation index = work->index;
	uint64 entries =
		mvpbt_waste_paid_for(mvpbt_index(index)->slot, times, true);

	if (entries == 0 || !mvpbt_gc || !mvpbt_options(index)->automerge)
		return;
	mvpbt_evict_pn(work, 1);
	mvpbt_merge_newest(work, entries);
}

/*
 * Called after an append, with no lightweight lock held.  Asks the worker for
 * what is due, and does what is overdue or what no worker can see.
 */
void
mvpbt_apply_backpressure(Relation index)
{
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtSlot *slot = handle->slot;
	uint32 pages = slot->pns[MVPBT_ACTIVE].tail.pages;
	MvpbtPnState pns[MVPBT_LOGS];
	uint32 limit;
	bool alone;
	bool is_wasteful;
	MvpbtMaintenance work = {.index = index};

	if (pages == handle->pages_seen)
		return;
	handle->pages_seen = pages;
	limit = mvpbt_log_limit(index, mvpbt_current_view(handle, index, pns));
	pages = pns[MVPBT_ACTIVE].pages;
	slot = handle->slot;
	alone =
		handle->temporary || mvpbt_file_is_new(index) || mvpbt_max_workers == 0;
	if (!alone && pages >= limit)
		mvpbt_slot_request(slot, MVPBT_WANT_EVICT);
	else if (!alone && slot->next_visit == 0)
		mvpbt_slot_request(slot, MVPBT_WANT_TIDY);

	if (!alone)
		limit *= MVPBT_LOG_OVERDUE;
	is_wasteful =
		mvpbt_waste_paid_for(slot, alone ? 1 : MVPBT_WASTE_OVERDUE, false) > 0;
	if (pages < limit && !is_wasteful)
		return;

	pg_atomic_fetch_add_u64(&mvpbt_shared->stalls, 1);
	work.table = table_open(index->rd_index->indrelid, AccessShareLock);
	if (pages >= limit)
		mvpbt_evict_pn(&work, limit);
	if (is_wasteful)
		mvpbt_repay_scan_waste(&work, alone ? 1 : MVPBT_WASTE_OVERDUE);
	if (alone && mvpbt_options(index)->automerge)
		mvpbt_run_due_merges(&work);
	table_close(work.table, AccessShareLock);
}
