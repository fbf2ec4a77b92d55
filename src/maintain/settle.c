/*
 * settle.c
 *		Recording the outcome of ids before the commit log forgets them.
 */
#include "postgres.h"

#include "access/generic_xlog.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"

/* Marks the ids that have ended.  Returns the oldest that has not, or 0. */
static uint64
settle_ids(Relation index, const MvpbtDescriptor *d)
{
	uint64 oldest = 0;

	for (BlockNumber block = d->open_ids; block != InvalidBlockNumber;)
	{
		Buffer buffer = mvpbt_page_read(index, block, MVPBT_PAGE_OPEN_IDS,
										d->id, BUFFER_LOCK_EXCLUSIVE, NULL);
		GenericXLogState *wal;
		Page page;
		bool lost = false;

		if (!BufferIsValid(buffer))
			mvpbt_corrupt(RelationGetRelationName(index),
						  "a partition with a missing page");
		wal = GenericXLogStart(index);
		page = GenericXLogRegisterBuffer(wal, buffer, 0);
		for (MvpbtOpenId *id = (MvpbtOpenId *) (page + MVPBT_PAGE_START);
			 (char *) (id + 1) <= page + mvpbt_lower(page); id++)
		{
			uint64 xid = mvpbt_open_xid(*id);

			if (mvpbt_open_status(*id) == MVPBT_OPEN)
				*id = mvpbt_open_id(xid, mvpbt_xid_status(xid, &lost));
			if (mvpbt_open_status(*id) == MVPBT_OPEN && oldest == 0)
				oldest = xid;
		}
		if (lost)
			mvpbt_status_lost(index);
		block = mvpbt_page(page)->next;
		GenericXLogFinish(wal);
		UnlockReleaseBuffer(buffer);
	}
	return oldest;
}

static bool
is_not_below(const MvpbtRecord *record, void *below)
{
	return record->xid == MVPBT_FROZEN || record->xid >= *(uint64 *) below;
}

/*
 * Records, in PN and in each partition, the outcome of every id under "below"
 * that has ended.  Takes each job lock in turn.
 */
void
mvpbt_settle(const MvpbtMaintenance *work, uint64 below)
{
	Relation index = work->index;
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtLogPosition position = MVPBT_LOG_START;
	MvpbtPnState pns[MVPBT_LOGS];
	MvpbtLogRef log;
	MvpbtView *view;

	/* A log has no place for outcomes, so PN is settled by evicting it. */
	mvpbt_job_lock(index, MVPBT_JOB_EVICT);
	log = mvpbt_pn_log(handle, index, MVPBT_ACTIVE);
	mvpbt_evict_pn(work, mvpbt_log_read(index, &log, &position, is_not_below,
										&below) == MVPBT_STEP_END
							 ? PG_UINT32_MAX
							 : 1);
	mvpbt_job_unlock(index, MVPBT_JOB_EVICT);

	mvpbt_job_lock(index, MVPBT_JOB_MERGE);
	view = mvpbt_current_view(handle, index, pns);
	view->users++;
	for (int i = 0; i < view->count; i++)
	{
		const MvpbtDescriptor *d = &view->partitions[i]->d;
		MvpbtListChange change = {
			.job = MVPBT_JOB_MERGE, .nremoved = 1, .nadded = 1};

		if (d->oldest_open == 0 || d->oldest_open >= below)
			continue;
		change.removed[0] = d->id;
		change.added[0] = *d;
		change.added[0].oldest_open = settle_ids(index, d);
		MVPBT_STOP_POINT("settle_marked");
		if (change.added[0].oldest_open != d->oldest_open)
			mvpbt_publish(handle, index, &change);
		MVPBT_STOP_POINT("settle_published");
	}
	view->users--;
	mvpbt_job_unlock(index, MVPBT_JOB_MERGE);
}
