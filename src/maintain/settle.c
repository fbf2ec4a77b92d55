/*
 * settle.c
 *		Recording the outcome of ids before the commit log forgets them.
 */
#include "postgres.h"

#include "access/generic_xlog.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"

/*
 * Marks a piece's ids that have ended, and returns the oldest that has not, or
 * 0.  Sets *lost if the commit log has forgotten one.  The caller holds the
 * lock of the list.
 */
uint64
mvpbt_settle_piece(Relation index, const MvpbtDescriptor *d, bool *lost)
{
	uint64 oldest = 0;

	for (BlockNumber block = d->open_ids; block != InvalidBlockNumber;)
	{
		Buffer buffer = mvpbt_page_read(index, block, MVPBT_PAGE_OPEN_IDS,
										d->id, BUFFER_LOCK_EXCLUSIVE, NULL);
		GenericXLogState *wal;
		Page page;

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
				*id = mvpbt_open_id(xid, mvpbt_xid_status(xid, lost));
			if (mvpbt_open_status(*id) == MVPBT_OPEN && oldest == 0)
				oldest = xid;
		}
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

/* Brings the references up to date, and returns the oldest open id, or 0. */
static uint64
settle_pieces(Relation index, MvpbtPartition *partition, uint64 below,
			  MvpbtPieceRef *refs)
{
	const MvpbtKeyDesc *desc = mvpbt_index(index)->desc;
	uint64 oldest = 0;

	for (int i = 0; i < partition->npieces; i++)
	{
		const MvpbtPiece *piece;
		bool lost = false;
		uint64 open;

		if (!TransactionIdIsValid(refs[i].oldest_open))
			continue;
		if ((piece = mvpbt_piece_at(partition, index, desc, i)) == NULL)
			mvpbt_corrupt(desc->name, "a partition with a missing page");
		open = piece->d.oldest_open;
		if (open < below)
			open = mvpbt_settle_piece(index, &piece->d, &lost);
		if (lost)
			mvpbt_status_lost(index);
		refs[i].oldest_open = (TransactionId) open;
		if (open != 0 && (oldest == 0 || open < oldest))
			oldest = open;
	}
	return oldest;
}

/* A list that changes is written under the ids of an eviction. */
static void
settle_partition(Relation index, MvpbtPartition *partition, uint64 below)
{
	MvpbtListChange change = {.job = MVPBT_JOB_EVICT,
							  .nremoved = 1,
							  .removed = {partition->d.id},
							  .nadded = 1,
							  .added = {partition->d}};
	MvpbtDescriptor *d = &change.added[0];
	Size size = partition->npieces * sizeof(MvpbtPieceRef);
	MvpbtList list = {partition->npieces,
					  memcpy(palloc(size), partition->refs, size)};

	d->oldest_open = settle_pieces(index, partition, below, list.refs);
	MVPBT_STOP_POINT("settle_marked");
	if (d->flags & MVPBT_IS_OUTPUT)
		list.border = partition->border;
	if ((d->flags & MVPBT_IS_LIST) &&
		memcmp(list.refs, partition->refs, size) != 0)
		mvpbt_list_write(index, &mvpbt_allocator, &list,
						 mvpbt_meta_begin_job(index, change.job, 0), d);
	if (memcmp(d, &partition->d, sizeof(*d)) != 0)
		mvpbt_publish(mvpbt_index(index), index, &change);
	MVPBT_STOP_POINT("settle_published");
	pfree(list.refs);
}

/*
 * Records, in PN and in each partition, the outcome of every id under "below"
 * that has ended.  It waits for an eviction, but for no merge: a step settles
 * what it has written before it publishes that.
 */
void
mvpbt_settle(const MvpbtMaintenance *work, uint64 below)
{
	Relation index = work->index;
	MvpbtLogPosition position = MVPBT_LOG_START;
	MvpbtLogRef log = mvpbt_pn_log(mvpbt_index(index), index, MVPBT_ACTIVE);
	MvpbtView *view;

	/* A log has no place for outcomes, so PN is settled by evicting it. */
	mvpbt_evict_pn(work, mvpbt_log_read(index, &log, &position, is_not_below,
										&below) == MVPBT_STEP_END
							 ? PG_UINT32_MAX
							 : 1);

	mvpbt_job_lock(index, MVPBT_JOB_EVICT);
	mvpbt_job_lock(index, MVPBT_JOB_LIST);
	view = mvpbt_view_now(index);
	view->users++;
	for (int i = 0; i < view->count; i++)
		if (view->partitions[i]->d.oldest_open != 0 &&
			view->partitions[i]->d.oldest_open < below)
			settle_partition(index, view->partitions[i], below);
	view->users--;
	mvpbt_job_unlock(index, MVPBT_JOB_LIST);
	mvpbt_job_unlock(index, MVPBT_JOB_EVICT);
}
