/*
 * parallel.c
 *		Sharing out a scan among parallel workers.
 *
 * Shares are cut at (key, TID) positions, in scan order, so it does not matter
 * if the workers hold different lists of partitions.
 */
#include "postgres.h"

#include "access/relscan.h"
#include "mvpbt/index_am.h"

#define LEAVES_PER_SHARE 8

/* A sweep reads a leaf much faster, but takes as long to start. */
#define LEAVES_PER_SWEPT_SHARE 64

typedef struct Progress
{
	LWLock lock;
	bool started;
	bool finished;
	int elements[INDEX_MAX_KEYS]; /* the range: an element of each array */
	MvpbtPosition reached;		  /* keylen 0: the range is untouched */
} Progress;

Size
mvpbt_parallel_size(MVPBT_PARALLEL_SIZE_PARAMETERS)
{
	return sizeof(Progress);
}

void
mvpbt_parallel_init(void *memory)
{
	Progress *progress = memset(memory, 0, sizeof(Progress));

	LWLockInitialize(&progress->lock, mvpbt_shared->tranche);
}

static Progress *
progress_of(IndexScanDesc scan)
{
	return mvpbt_parallel_area(scan->parallel_scan);
}

void
mvpbt_parallel_rescan(IndexScanDesc scan)
{
	mvpbt_parallel_init(progress_of(scan));
}

/*
 * Sets share->to about "leaves" leaves after share->from, or to the range's end
 * if that comes first.
 */
static void
cut(const MvpbtKeys *keys, const MvpbtView *view, int direction, int leaves,
	MvpbtShare *share)
{
	const MvpbtRange *range = &keys->range;
	MvpbtProbe from = direction > 0 ? range->lower : range->upper;
	MvpbtPosition *to = &share->to;

	if (share->from.keylen > 0)
		mvpbt_probe_at(keys->desc, share->from.key, share->from.keylen,
					   share->from.tid, -direction, &from);
	if (!mvpbt_view_ahead(view, keys->index, keys->desc, &from, direction,
						  leaves, to) ||
		(mvpbt_compare_probe(keys->desc, to->key, to->keylen, to->tid,
							 direction > 0 ? &range->upper : &range->lower) >
		 0) == (direction > 0))
		to->keylen = 0;
}

/*
 * Takes the next share of a parallel scan for this process, and sets
 * keys->range to the range that it is part of.  Returns false if none is left.
 */
bool
mvpbt_take_share(IndexScanDesc scan, MvpbtKeys *keys, int direction,
				 bool is_sweep, MvpbtShare *share)
{
	Progress *progress = progress_of(scan);
	MvpbtPnState pns[MVPBT_LOGS];
	const MvpbtView *view = mvpbt_current_view(mvpbt_index(scan->indexRelation),
											   scan->indexRelation, pns);
	bool taken;

	LWLockAcquire(&progress->lock, LW_EXCLUSIVE);
	for (int i = 0; i < keys->nequal; i++)
		keys->equal[i]->current = progress->elements[i];
	if (!progress->started)
		mvpbt_keys_first_range(keys, direction);
	else if (progress->reached.keylen > 0)
		mvpbt_keys_make_range(keys);
	else if (!progress->finished)
		progress->finished = !mvpbt_keys_next_range(keys, direction);
	progress->started = true;

	taken = !progress->finished;
	if (taken)
	{
		for (int i = 0; i < keys->nequal; i++)
			progress->elements[i] = keys->equal[i]->current;
		share->from = progress->reached;
		cut(keys, view, direction,
			is_sweep ? LEAVES_PER_SWEPT_SHARE : LEAVES_PER_SHARE, share);
		progress->reached = share->to;
	}
	LWLockRelease(&progress->lock);
	return taken;
}
