/*
 * evict.c
 *		Turning PN into a partition.
 */
#include "postgres.h"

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
	MvpbtRewriteInput input = {0};

	mvpbt_current_view(handle, index, pns);

	/*
	 * A standby's own tree still has what writers cleaned out of ours.  If it
	 * is too early to take that away, the partition is made from the log.
	 */
	input.whole_log =
		sealed->cleaned != 0 && sealed->cleaned >= mvpbt_removal_horizon(work);
	change.conflict = input.whole_log ? 0 : sealed->cleaned;
	change.removed[change.nremoved++] = input.log_id = sealed->id;
	input.pages = sealed->pages + 2;
	mvpbt_rewrite(work, &input, &change);
	MVPBT_STOP_POINT("evict_written");
	mvpbt_publish(handle, index, &change);
	mvpbt_count(handle, MVPBT_EVICTIONS, 1);
	MVPBT_STOP_POINT("evict_published");
	if (input.whole_log)
	{
		mvpbt_current_view(handle, index, pns);
		mvpbt_private_trim(handle);
	}
}

/*
 * Takes the eviction lock, after any merges that the list needs for room.  A
 * writer leaves the eviction if it would have to wait, or if there is no room.
 */
static bool
begin_eviction(const MvpbtMaintenance *work)
{
	Relation index = work->index;

	if (!mvpbt_has_worker(index) || !mvpbt_options(index)->automerge)
		mvpbt_merge_down_to(work, MVPBT_PARTITIONS_OVERDUE - 1);
	else if (!work->by_writer)
		mvpbt_merge_down_to(work, MVPBT_PARTITIONS_FULL - 1);
	if (work->by_writer)
		return mvpbt_view_now(index)->count < MVPBT_PARTITIONS_FULL &&
			   mvpbt_job_try_lock(index, MVPBT_JOB_EVICT);
	mvpbt_job_lock(index, MVPBT_JOB_EVICT);
	return true;
}

/*
 * Finishes an eviction that was cut short, and then evicts PN if its log has at
 * least so many pages.  Writers go on meanwhile, in the next PN.  Takes the
 * eviction job's lock; with work->by_writer, it evicts nothing if that is busy
 * or the list of partitions is full.
 */
void
mvpbt_evict_pn(const MvpbtMaintenance *work, uint32 least_pages)
{
	Relation index = work->index;
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtPnState pns[MVPBT_LOGS];

	if (!begin_eviction(work))
		return;
	mvpbt_current_view(handle, index, pns);
	if (pns[MVPBT_SEALED].id != 0)
		evict_sealed(work);
	if (pns[MVPBT_ACTIVE].pages >= Max(least_pages, 1))
	{
		mvpbt_seal(handle, index);
		MVPBT_STOP_POINT("evict_sealed");
		evict_sealed(work);
		if (!handle->temporary)
			mvpbt_slot_request(handle->slot, MVPBT_WANT_MERGES);
	}
	mvpbt_job_unlock(index, MVPBT_JOB_EVICT);
}

/*
 * Scans count the ended versions and extra partitions that they step over.  If
 * that waste has reached "times" times the cost of rewriting the newest so many
 * entries, this evicts PN and starts a merge of those entries.  Returns whether
 * it has started one.
 */
bool
mvpbt_repay_scan_waste(const MvpbtMaintenance *work, int times)
{
	Relation index = work->index;
	uint64 entries =
		mvpbt_waste_paid_for(mvpbt_index(index)->slot, times, true);

	if (entries == 0 || !mvpbt_gc || !mvpbt_options(index)->automerge)
		return false;
	mvpbt_evict_pn(work, 1);
	return mvpbt_merge_newest(work, entries);
}
