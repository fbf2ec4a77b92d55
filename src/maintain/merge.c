/*
 * merge.c
 *		Choosing partitions to merge, and dropping history that has expired.
 */
#include "postgres.h"

#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"

/* A partition is merged with those after it once they are this much larger. */
#define TIER_RATIO 3

/* Or once they end one in this many of its versions. */
#define GARBAGE_RATIO 2

/* Smaller partitions count as this many entries, so tiny ones form one tier. */
#define SMALLEST_TIER 2048

/* Main partitions, oldest first; or history of one class, largest first. */
typedef struct Group
{
	int count;
	MvpbtDescriptor members[MVPBT_MAX_PARTITIONS];
} Group;

#define MAIN_GROUP (-1)

static int
larger_first(const void *a, const void *b)
{
	uint64 x = ((const MvpbtDescriptor *) a)->entries;
	uint64 y = ((const MvpbtDescriptor *) b)->entries;

	return (x < y) - (x > y);
}

static MvpbtView *
view_now(Relation index)
{
	MvpbtPnState pns[MVPBT_LOGS];

	return mvpbt_current_view(mvpbt_index(index), index, pns);
}

static void
find_group(Relation index, const MvpbtBoundaries *boundaries, int class,
		   Group *group)
{
	const MvpbtView *view = view_now(index);

	group->count = 0;
	for (int i = 0; i < view->count; i++)
	{
		const MvpbtDescriptor *d = &view->partitions[i]->d;

		if (class == MAIN_GROUP
				? !d->history
				: d->history &&
					  class == mvpbt_history_class(boundaries, d->min_xid,
												   d->max_end))
			group->members[group->count++] = *d;
	}
	if (class != MAIN_GROUP)
		qsort(group->members, group->count, sizeof(MvpbtDescriptor),
			  larger_first);
}

/* Merges the group's members from first on, under the merge lock. */
static void
merge_from(const MvpbtMaintenance *work, const Group *group, int first)
{
	Relation index = work->index;
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtListChange change = {.job = MVPBT_JOB_MERGE};
	uint64 inputs[MVPBT_MAX_PARTITIONS];
	uint32 pages = 0;
	bool bottom = first == 0 && !group->members[0].history &&
				  !(view_now(index)->flags & MVPBT_META_INCOMPLETE);

	for (int i = first; i < group->count; i++)
	{
		inputs[i - first] = group->members[i].id;
		pages += group->members[i].pages;
	}
	MVPBT_STOP_POINT("merge_started");
	mvpbt_rewrite(work, inputs, group->count - first, pages, bottom, &change);
	MVPBT_STOP_POINT("merge_written");
	mvpbt_publish(handle, index, &change);
	mvpbt_count(handle, MVPBT_MERGES, 1);
	MVPBT_STOP_POINT("merge_published");
}

/* Merges the newest main partitions, as many as have so many entries. */
void
mvpbt_merge_newest(const MvpbtMaintenance *work, uint64 entries)
{
	Relation index = work->index;
	int fewest = entries == PG_UINT64_MAX ? 1 : 2;
	Group group;
	int first;

	mvpbt_job_lock(index, MVPBT_JOB_MERGE);
	find_group(index, NULL, MAIN_GROUP, &group);
	for (first = group.count;
		 first > 0 && group.members[first - 1].entries <= entries; first--)
		entries -= group.members[first - 1].entries;
	/* Open ids may have been rolled back. */
	if (first < group.count &&
		(group.members[first].anti_matter > 0 ||
		 group.members[first].open_ids != InvalidBlockNumber))
		fewest = 1;
	if (group.count - first >= fewest)
		merge_from(work, &group, first);
	mvpbt_job_unlock(index, MVPBT_JOB_MERGE);
}

/* The oldest member that is due to be merged with all after it, or -1. */
static int
first_due(const Group *group)
{
	uint64 newer = 0;
	uint64 ends = 0;
	int first = -1;

	for (int i = group->count - 1; i >= 0; i--)
	{
		const MvpbtDescriptor *d = &group->members[i];
		uint64 size = Max(d->entries, SMALLEST_TIER);

		if (newer >= TIER_RATIO * size ||
			(i == 0 && mvpbt_gc && ends * GARBAGE_RATIO >= size))
			first = i;
		newer += size;
		ends += d->entries - d->matter;
	}
	return first;
}

/* History whose every end is below the horizon goes unread. */
static void
drop_history(const MvpbtMaintenance *work)
{
	Relation index = work->index;
	MvpbtListChange change = {.job = MVPBT_JOB_MERGE};
	uint64 horizon = mvpbt_removal_horizon(work);
	const MvpbtView *view = view_now(index);
	uint64 entries = 0;

	for (int i = 0; i < view->count; i++)
	{
		const MvpbtDescriptor *d = &view->partitions[i]->d;

		if (d->history && d->max_end < horizon)
		{
			change.removed[change.nremoved++] = d->id;
			change.conflict = Max(change.conflict, d->max_end);
			entries += d->entries;
		}
	}
	if (change.nremoved == 0)
		return;
	mvpbt_publish(mvpbt_index(index), index, &change);
	mvpbt_count(mvpbt_index(index), MVPBT_COLLECTED, entries);
}

/* Drops the history that no snapshot needs.  Takes the merge lock. */
void
mvpbt_drop_expired_history(const MvpbtMaintenance *work)
{
	mvpbt_job_lock(work->index, MVPBT_JOB_MERGE);
	if (mvpbt_gc)
		drop_history(work);
	mvpbt_job_unlock(work->index, MVPBT_JOB_MERGE);
}

/* Likewise, and then makes the merges that the partitions' sizes call for. */
void
mvpbt_run_due_merges(const MvpbtMaintenance *work)
{
	Relation index = work->index;
	MvpbtBoundaries boundaries = mvpbt_find_boundaries();

	mvpbt_job_lock(index, MVPBT_JOB_MERGE);
	mvpbt_drop_expired_history(work);
	for (int class = MAIN_GROUP; class < MVPBT_HISTORY_CLASSES; class ++)
	{
		Group group;
		int first;

		find_group(index, &boundaries, class, &group);
		first = first_due(&group);
		if (first < 0 && group.count > 1 &&
			view_now(index)->count >= MVPBT_PARTITIONS_OVERDUE)
			first = group.count / 2 - 1;
		if (first >= 0)
			merge_from(work, &group, first);
	}
	mvpbt_job_unlock(index, MVPBT_JOB_MERGE);
}
