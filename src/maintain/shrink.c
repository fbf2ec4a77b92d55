/*
 * shrink.c
 *		Shrinking the file when its contents have shrunk.
 *
 * Space is always taken from the lowest gap, so the end of the file tends to
 * fall free, and is then cut off.  If data stays there while much is free
 * below, the file is compacted: each partition with pages near the end is
 * merged by itself, which rewrites just the pieces that are in the way.
 */
#include "postgres.h"

#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "utils/timestamp.h"

/*
 * The least free space that is worth giving back: at VACUUM or when idle, and
 * at other times.  A tiny mvpbt.merge_step_size lowers both, so that tests can
 * shrink tiny files.
 */
#define SLACK_AT_REST Min(256 * 1024 / BLCKSZ, mvpbt_merge_step_blocks)
#define SLACK_AT_WORK Min(2 * 1024 * 1024 / BLCKSZ, mvpbt_merge_step_blocks)

/* The share of the file that a free end must have to be cut off. */
#define TRUNCATED_SHARE 32

/* A file is compacted from this many times its contents, down to that many. */
#define LOOSE_RATIO 1.25
#define COMPACT_RATIO 1.1

/* After so many passes, it waits until the contents change by this share. */
#define MOST_PASSES 2
#define RETRY_SHARE 0.1

static BlockNumber
blocks_in(const MvpbtOwnedExtent *extents, int count)
{
	BlockNumber used = 0;

	for (int i = 0; i < count; i++)
		used += extents[i].length;
	return used;
}

/* The size that compaction aims at, for a file with these extents. */
BlockNumber
mvpbt_compact_size(const MvpbtOwnedExtent *extents, int count)
{
	return (BlockNumber) Min(blocks_in(extents, count) * COMPACT_RATIO +
								 SLACK_AT_REST,
							 MaxBlockNumber);
}

/* A busy index would soon need room for its logs again. */
static uint32
slack_of(Relation index, const MvpbtView *view, bool thorough)
{
	return thorough ? SLACK_AT_REST
					: Max(SLACK_AT_WORK, mvpbt_log_limit(index, view));
}

/* A guess that needs no look at the extent table, and errs toward yes. */
static bool
may_have_free(Relation index, const MvpbtView *view, uint32 pages)
{
	uint64 used = 0;

	for (int i = 0; i < view->count; i++)
		used += view->partitions[i]->d.pages;
	return used + pages <= mvpbt_file_size(index);
}

/*
 * Cuts off the file's free end, if it is worth it.  thorough: the index is not
 * expected to grow soon.  The caller must not be in the middle of a job.
 */
void
mvpbt_truncate_index(Relation index, bool thorough)
{
	const MvpbtView *view = mvpbt_view_now(index);
	uint32 least = Max(slack_of(index, view, thorough),
					   mvpbt_file_size(index) / TRUNCATED_SHARE);

	if (!may_have_free(index, view, least))
		return;
	mvpbt_abandon_dead_jobs(index);
	mvpbt_truncate_free_tail(index, least);
}

static bool
begin_compaction(Relation index, MvpbtMergeHints *hints, BlockNumber used,
				 uint32 slack)
{
	bool loose = mvpbt_file_size(index) >= used * LOOSE_RATIO + slack;
	PGAlignedBlock page;

	if (!loose || used < hints->shrink_used * (1 - RETRY_SHARE) ||
		used > hints->shrink_used * (1 + RETRY_SHARE))
		hints->shrink_passes = 0;
	if (!loose || hints->shrink_passes >= MOST_PASSES)
		return false;
	mvpbt_meta_copy(index, &page);
	hints->shrink_below_id = mvpbt_meta(page.data)->next_id;
	hints->shrink_used = used;
	hints->shrink_passes++;
	return true;
}

/* The id of the partition that this owner of extents is part of, or 0. */
static uint64
partition_of(const MvpbtView *view, uint64 owner)
{
	for (int i = 0; i < view->count; i++)
	{
		const MvpbtPartition *partition = view->partitions[i];

		if ((partition->d.id | MVPBT_LIST_OWNER) == owner)
			return partition->d.id;
		for (int j = 0; j < partition->npieces; j++)
			if (partition->refs[j].id == owner)
				return partition->d.id;
	}
	return 0;
}

/*
 * Evicts the log, or starts to rewrite the partition, that reaches highest
 * among those that are in the way and older than that id.  False if there is
 * none.
 */
static bool
move_highest(const MvpbtMaintenance *work, const MvpbtOwnedExtent *extents,
			 int count, uint64 below_id)
{
	const MvpbtView *view = mvpbt_view_now(work->index);
	BlockNumber limit = mvpbt_compact_size(extents, count);

	for (int i = count - 1;
		 i >= 0 && extents[i].start + extents[i].length > limit; i--)
	{
		uint64 owner = extents[i].owner;
		uint64 id = partition_of(view, owner);

		if (id != 0 && id < below_id)
			return mvpbt_start_rewrite(work, id);
		if (owner == view->log_ids[MVPBT_ACTIVE] && owner < below_id)
		{
			mvpbt_evict_pn(work, 1);
			return mvpbt_view_now(work->index)->log_ids[MVPBT_ACTIVE] != owner;
		}
	}
	return false;
}

/*
 * Calls mvpbt_truncate_index.  If the file is still much larger than its
 * contents, evicts or starts to rewrite what lies nearest its end.  Returns
 * true if the caller should run the due merges and call again.
 */
bool
mvpbt_shrink_index(const MvpbtMaintenance *work, bool thorough)
{
	Relation index = work->index;
	MvpbtMergeHints *hints = &mvpbt_index(index)->slot->merging;
	const MvpbtView *view;
	MvpbtOwnedExtent *extents;
	uint32 slack;
	bool more;
	int count;

	hints->shrink_thoroughly |= thorough;
	mvpbt_truncate_index(index, hints->shrink_thoroughly &&
									!mvpbt_is_merging(mvpbt_view_now(index)));
	view = mvpbt_view_now(index);
	if (mvpbt_is_merging(view) || hints->retry_at > GetCurrentTimestamp())
		return false;
	slack = slack_of(index, view, hints->shrink_thoroughly);
	if (hints->shrink_below_id == 0 && !may_have_free(index, view, slack))
	{
		hints->shrink_thoroughly = false;
		hints->shrink_passes = 0;
		return false;
	}
	extents = mvpbt_extents_in_use(index, &count);
	more = hints->shrink_below_id != 0 ||
		   begin_compaction(index, hints, blocks_in(extents, count), slack);
	if (!more)
		hints->shrink_thoroughly = false;
	else if (!move_highest(work, extents, count, hints->shrink_below_id))
		hints->shrink_below_id = 0;
	pfree(extents);
	return more;
}
