/*
 * merge.c
 *		When to merge, which merge goes on next, and dropping expired history.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "utils/timestamp.h"

/* A partition is merged with those after it once they are this much larger. */
#define TIER_RATIO 3

/* Or once they end one in this many of its versions. */
#define GARBAGE_RATIO 2

/*
 * A file shrinks mostly after a merge, so until then its garbage makes it
 * larger than its contents.  A large index is therefore merged once one in n of
 * its entries is an end.  n is its size in units of PAGES_PER_STRICTNESS, and
 * at most STRICTEST_RATIO.
 */
#define PAGES_PER_STRICTNESS (8 * 1024 * 1024 / BLCKSZ)
#define STRICTEST_RATIO 14

/* Smaller partitions count as this many entries, so tiny ones form one tier. */
#define SMALLEST_TIER 2048

/* A merge of no more steps than this does not wait for the worker's rest. */
#define STEPS_WITHOUT_REST 2

/* Chooses the newest partitions that together have at most so many entries. */
static int
choose_newest(const MvpbtCandidates *group, uint64 entries)
{
	uint64 pages = 0;
	int fewest = 2;
	int first = group->count;

	for (; first > 0 && group->members[first - 1].entries <= entries; first--)
	{
		if ((pages += group->members[first - 1].pages) > group->most_pages)
			break;
		entries -= group->members[first - 1].entries;
	}
	/*
	 * One partition alone is worth a rewrite if it has an old layout, ends, or
	 * open ids, which may have aborted.  A list's descriptor does not show
	 * whether its pieces have open ids.
	 */
	if (first < group->count &&
		(group->members[first].anti_matter > 0 ||
		 group->members[first].layout < group->layout ||
		 group->members[first].open_ids != InvalidBlockNumber ||
		 (group->members[first].flags & MVPBT_IS_LIST)))
		fewest = 1;
	return group->count - first >= fewest ? first : -1;
}

/*
 * Starts a merge of the newest main partitions that are in no merge and
 * together have at most so many entries.  Returns whether it has started one.
 */
bool
mvpbt_merge_newest(const MvpbtMaintenance *work, uint64 entries)
{
	return mvpbt_start_merge(work, MVPBT_MAIN_GROUP, choose_newest, entries);
}

/*
 * Versions that were written with their ends, while those were still open. Once
 * they are settled, any merge takes them out of a main partition.
 */
static uint64
settled_ends(const MvpbtDescriptor *d)
{
	if (d->history || d->oldest_open != 0 ||
		d->matter + d->anti_matter < d->entries)
		return 0;
	return d->matter + d->anti_matter - d->entries;
}

/* oldest and newer count entries; ends and pages are those of them all. */
static bool
is_garbage_due(uint64 oldest, uint64 newer, uint64 ends, uint64 pages)
{
	uint64 strictness = Min(pages / PAGES_PER_STRICTNESS, STRICTEST_RATIO);

	return mvpbt_gc && (ends * GARBAGE_RATIO >= oldest ||
						ends * strictness >= oldest + newer);
}

/* The oldest member that is due to be merged with all after it. */
static int
choose_due(const MvpbtCandidates *group, uint64 unused)
{
	uint64 newer = 0;
	uint64 ends = 0;
	uint64 pages = 0;
	int forced = -1;
	int first = -1;

	for (int i = group->count - 1; i >= 0; i--)
	{
		const MvpbtDescriptor *d = &group->members[i];
		uint64 size = Max(d->entries, SMALLEST_TIER);

		/* A crowded list must shrink, so its newest two may be of any size. */
		if ((pages += d->pages) > group->most_pages &&
			!(group->crowded && i >= group->count - 2))
			break;
		ends += group->crowded ? 0 : settled_ends(d);
		if (newer >= TIER_RATIO * size ||
			(i == 0 && group->from_oldest &&
			 is_garbage_due(size, newer, ends, pages)))
			first = i;
		if (group->crowded && newer > 0 && i >= group->count / 2 - 1)
			forced = i;
		newer += size;
		ends += d->entries - d->matter;
	}
	return first >= 0 ? first : forced;
}

/*
 * May expired history be dropped now?  A merge's input may, if we get that
 * job's lock, which is noted in locked[].  Its output may not, since that
 * stores the inputs' border.
 */
static bool
may_drop(Relation index, const MvpbtDescriptor *d, bool *locked)
{
	if (d->merge == 0)
		return true;
	if (!locked[d->merge])
		locked[d->merge] = mvpbt_job_try_lock(index, d->merge);
	return locked[d->merge] && mvpbt_is_merge_input(d);
}

/* Drops, without reading it, history whose every end is below the horizon. */
static void
drop_history(Relation index, uint64 horizon)
{
	MvpbtListChange change = {.job = MVPBT_JOB_LIST};
	const MvpbtView *view = mvpbt_view_now(index);
	bool locked[MVPBT_JOB_LIST] = {false};
	uint64 entries = 0;

	for (int i = 0; i < view->count; i++)
	{
		const MvpbtDescriptor *d = &view->partitions[i]->d;

		if (d->history && d->max_end < horizon && may_drop(index, d, locked))
		{
			change.removed[change.nremoved++] = d->id;
			change.conflict = Max(change.conflict, d->max_end);
			entries += d->entries;
		}
	}
	if (change.nremoved > 0)
	{
		mvpbt_publish(mvpbt_index(index), index, &change);
		mvpbt_count(mvpbt_index(index), MVPBT_COLLECTED, entries);
	}
	for (MvpbtJob job = MVPBT_JOB_MERGE; job <= MVPBT_JOB_LAST_MERGE; job++)
		if (locked[job])
			mvpbt_job_unlock(index, job);
}

/*
 * Drops the history partitions that no snapshot needs.  Takes the list's lock;
 * with work->by_writer, it does nothing if that is busy.
 */
void
mvpbt_drop_expired_history(const MvpbtMaintenance *work)
{
	const MvpbtView *view = mvpbt_view_now(work->index);
	bool any = false;

	for (int i = 0; i < view->count; i++)
		any |= view->partitions[i]->d.history;
	if (!any || !mvpbt_gc || !mvpbt_lock_list(work))
		return;
	drop_history(work->index, mvpbt_removal_horizon(work));
	mvpbt_job_unlock(work->index, MVPBT_JOB_LIST);
}

/* The unfinished merge with the least left to do, of those not passed; or 0. */
static MvpbtJob
smallest_merge(const MvpbtView *view, const bool *passed)
{
	MvpbtJob smallest = 0;
	uint64 least = PG_UINT64_MAX;

	for (MvpbtJob job = MVPBT_JOB_MERGE; job <= MVPBT_JOB_LAST_MERGE; job++)
	{
		uint64 pages = mvpbt_pages_to_merge(view, job);

		if (!passed[job] && pages > 0 && pages < least)
		{
			smallest = job;
			least = pages;
		}
	}
	return smallest;
}

static bool
must_rest(const MvpbtMaintenance *work, const MvpbtView *view, MvpbtJob job)
{
	return work->pace != NULL && view->count < MVPBT_PARTITIONS_BEHIND &&
		   mvpbt_pages_to_merge(view, job) >
			   (uint64) STEPS_WITHOUT_REST * mvpbt_step_pages(view) &&
		   work->pace->rest_until > GetCurrentTimestamp();
}

/*
 * Takes a step of each merge whose lock is free, the smallest first.  A writer
 * that helps a worker takes only one, as does anyone if the list is crowded.
 */
static bool
step_each_merge(const MvpbtMaintenance *work)
{
	Relation index = work->index;
	bool passed[MVPBT_JOB_LIST] = {false};
	bool stepped = false;

	for (;;)
	{
		const MvpbtView *view = mvpbt_view_now(index);
		MvpbtJob job = smallest_merge(view, passed);

		if (job == 0 || must_rest(work, view, job) ||
			(stepped && (view->count >= MVPBT_PARTITIONS_OVERDUE ||
						 (work->by_writer && mvpbt_has_worker(index)))))
			return stepped;

		/* A writer starts no step that it would wait to publish. */
		if (!mvpbt_lock_list(work))
			return stepped;
		mvpbt_job_unlock(index, MVPBT_JOB_LIST);
		passed[job] = true;
		if (mvpbt_merge_backs_off(index, mvpbt_view_now(index), job) ||
			!mvpbt_job_try_lock(index, job))
			continue;
		if (mvpbt_pages_to_merge(mvpbt_view_now(index), job) > 0)
			mvpbt_merge_step(work, job);
		mvpbt_job_unlock(index, job);
		stepped = true;
	}
}

static int
main_partitions(const MvpbtView *view)
{
	int count = 0;

	for (int i = 0; i < view->count; i++)
		count += !view->partitions[i]->d.history;
	return count;
}

/* Only one job may be free, so the kind with more partitions asks first. */
static void
start_due_merges(const MvpbtMaintenance *work)
{
	const MvpbtView *view = mvpbt_view_now(work->index);
	int mains = main_partitions(view);
	int history = view->count - mains;

	if (mains >= history)
		mvpbt_start_merge(work, MVPBT_MAIN_GROUP, choose_due, 0);
	for (int class = 0; history > 0 && class < MVPBT_HISTORY_CLASSES; class ++)
		mvpbt_start_merge(work, class, choose_due, 0);
	if (mains < history)
		mvpbt_start_merge(work, MVPBT_MAIN_GROUP, choose_due, 0);
}

/*
 * One round of merging: drops expired history, starts the merges that the
 * partitions' sizes call for, and takes steps of those that are unfinished.  It
 * waits for no other process's step.  Returns whether it has taken one.
 */
bool
mvpbt_run_due_merges(const MvpbtMaintenance *work)
{
	CHECK_FOR_INTERRUPTS();
	mvpbt_drop_expired_history(work);
	start_due_merges(work);
	return step_each_merge(work);
}

/* Merges until only so many partitions are left, or nothing can be done. */
void
mvpbt_merge_down_to(const MvpbtMaintenance *work, int partitions)
{
	while (mvpbt_view_now(work->index)->count > partitions &&
		   mvpbt_run_due_merges(work))
		continue;
}

/* Takes every unfinished merge to its end. */
static void
finish_merges(const MvpbtMaintenance *work)
{
	Relation index = work->index;

	for (MvpbtJob job = MVPBT_JOB_MERGE; job <= MVPBT_JOB_LAST_MERGE; job++)
	{
		if (mvpbt_pages_to_merge(mvpbt_view_now(index), job) == 0)
			continue;
		mvpbt_job_lock(index, job);
		while (mvpbt_pages_to_merge(mvpbt_view_now(index), job) > 0)
		{
			mvpbt_merge_step(work, job);

			/* Each step may add history. */
			mvpbt_merge_down_to(work, MVPBT_PARTITIONS_OVERDUE - 1);
		}
		mvpbt_job_unlock(index, job);
	}
}

static int
choose_all(const MvpbtCandidates *group, uint64 unused)
{
	return group->from_oldest && group->count > 0 ? 0 : -1;
}

/* Has a merge of main partitions published a step, and not its last? */
static bool
is_halfway(const MvpbtView *view)
{
	for (int i = 0; i < view->count; i++)
		if (!view->partitions[i]->d.history &&
			(view->partitions[i]->d.flags & MVPBT_IS_OUTPUT))
			return true;
	return false;
}

/*
 * Merges all main partitions into one, waiting for other processes' steps as
 * needed.  If finishing an interrupted merge leaves only one, that is not
 * written again.
 */
void
mvpbt_merge_all(const MvpbtMaintenance *work)
{
	int enough = is_halfway(mvpbt_view_now(work->index)) ? 1 : 0;

	for (;;)
	{
		CHECK_FOR_INTERRUPTS();
		finish_merges(work);
		if (main_partitions(mvpbt_view_now(work->index)) <= enough)
			return;
		if (mvpbt_start_merge(work, MVPBT_MAIN_GROUP, choose_all, 0))
			break;
		pg_usleep(1000);
	}
	finish_merges(work);
}
