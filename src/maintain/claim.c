/*
 * claim.c
 *		Starting a merge: marking its inputs in the metapage with a free job.
 *
 * From then on any process can take the merge's next step, also after a crash.
 * Main partitions can join a new merge only if they are newer than all that are
 * in one, so merges never overlap.
 */
#include "postgres.h"

#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"

/* The last free job is kept for merges of at most so many steps. */
#define STEPS_OF_SMALL_MERGE 8

static int
larger_first(const void *a, const void *b)
{
	uint64 x = ((const MvpbtDescriptor *) a)->entries;
	uint64 y = ((const MvpbtDescriptor *) b)->entries;

	return (x < y) - (x > y);
}

static uint64
largest_new_merge(const MvpbtView *view)
{
	int free_jobs = 0;

	for (MvpbtJob job = MVPBT_JOB_MERGE; job <= MVPBT_JOB_LAST_MERGE; job++)
		free_jobs += mvpbt_pages_to_merge(view, job) == 0;
	if (free_jobs > 1)
		return PG_UINT64_MAX;
	return (uint64) free_jobs * STEPS_OF_SMALL_MERGE * mvpbt_merge_step_blocks;
}

static void
find_candidates(Relation index, int group, MvpbtCandidates *candidates)
{
	const MvpbtView *view = mvpbt_view_now(index);
	bool history = group != MVPBT_MAIN_GROUP;
	MvpbtBoundaries boundaries =
		history ? mvpbt_find_boundaries() : (MvpbtBoundaries){{0}};

	candidates->from_oldest = true;
	candidates->crowded = view->count >= MVPBT_PARTITIONS_OVERDUE;
	candidates->most_pages = largest_new_merge(view);
	candidates->layout = mvpbt_layout_for(mvpbt_index(index)->desc);
	candidates->count = 0;
	for (int i = 0; i < view->count; i++)
	{
		const MvpbtDescriptor *d = &view->partitions[i]->d;

		if (d->history != history)
			continue;
		if (d->merge != 0)
		{
			candidates->from_oldest = false;
			candidates->count = history ? candidates->count : 0;
		}
		else if (!history || group == mvpbt_history_class(
										  &boundaries, d->min_xid, d->max_end))
			candidates->members[candidates->count++] = *d;
	}
	if (history)
		qsort(candidates->members, candidates->count, sizeof(MvpbtDescriptor),
			  larger_first);
}

/* Returns false if no job is free.  The caller holds the list's lock. */
static bool
mark_inputs(Relation index, const MvpbtDescriptor *inputs, int count)
{
	MvpbtListChange change = {
		.job = MVPBT_JOB_LIST, .nremoved = count, .nadded = count};
	const MvpbtView *view = mvpbt_view_now(index);
	MvpbtJob job = MVPBT_JOB_LAST_MERGE;

	/* From the last, since a build needs the first. */
	while (mvpbt_pages_to_merge(view, job) > 0 ||
		   !mvpbt_job_try_lock(index, job))
		if (--job < MVPBT_JOB_MERGE)
			return false;
	for (int i = 0; i < count; i++)
	{
		change.removed[i] = inputs[i].id;
		change.added[i] = inputs[i];
		change.added[i].merge = job;
	}
	mvpbt_publish(mvpbt_index(index), index, &change);
	mvpbt_job_unlock(index, job);
	return true;
}

/*
 * Starts the merge that the chooser picks, if any, from the main partitions or
 * from a class of history.  It takes no step.  Returns whether it has started.
 */
bool
mvpbt_start_merge(const MvpbtMaintenance *work, int group,
				  MvpbtMergeChooser choose, uint64 arg)
{
	Relation index = work->index;
	MvpbtCandidates candidates;
	bool started;
	int first;

	find_candidates(index, group, &candidates);
	if (choose(&candidates, arg) < 0 || !mvpbt_lock_list(work))
		return false;
	find_candidates(index, group, &candidates);
	first = choose(&candidates, arg);
	started = first >= 0 && mark_inputs(index, candidates.members + first,
										candidates.count - first);
	mvpbt_job_unlock(index, MVPBT_JOB_LIST);
	if (started)
		MVPBT_STOP_POINT("merge_claimed");
	return started;
}

/*
 * Starts a merge of that one partition with no other.  Returns false if it is
 * gone, if any merge is unfinished, or if a lock is busy.
 */
bool
mvpbt_start_rewrite(const MvpbtMaintenance *work, uint64 id)
{
	const MvpbtView *view;
	MvpbtDescriptor input = {0};
	bool started;

	if (!mvpbt_lock_list(work))
		return false;
	view = mvpbt_view_now(work->index);
	for (int i = 0; i < view->count; i++)
		if (view->partitions[i]->d.id == id)
			input = view->partitions[i]->d;
	started = input.id != 0 && !mvpbt_is_merging(view) &&
			  mark_inputs(work->index, &input, 1);
	mvpbt_job_unlock(work->index, MVPBT_JOB_LIST);
	return started;
}
