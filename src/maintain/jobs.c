/*
 * jobs.c
 *		The locks of evictions and merges, and what is under way.
 *
 * Nobody waits for a merge's lock but mvpbt_merge() and a build.  The list's
 * lock comes after all others, and is held only to change what is listed.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "miscadmin.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "storage/lock.h"

static LOCKTAG
job_tag(Relation index, MvpbtJob job)
{
	LOCKTAG tag;

	SET_LOCKTAG_OBJECT(tag, MyDatabaseId, RelationRelationId,
					   RelationGetRelid(index), job + 1);
	return tag;
}

/*
 * Waits for a job's lock, which is a heavyweight one.  It is held until
 * mvpbt_job_unlock or the end of the transaction.
 */
void
mvpbt_job_lock(Relation index, MvpbtJob job)
{
	LOCKTAG tag = job_tag(index, job);

	(void) LockAcquire(&tag, ExclusiveLock, false, false);
}

/* Returns false if another process has the lock. */
bool
mvpbt_job_try_lock(Relation index, MvpbtJob job)
{
	LOCKTAG tag = job_tag(index, job);

	return LockAcquire(&tag, ExclusiveLock, false, true) !=
		   LOCKACQUIRE_NOT_AVAIL;
}

void
mvpbt_job_unlock(Relation index, MvpbtJob job)
{
	LOCKTAG tag = job_tag(index, job);

	LockRelease(&tag, ExclusiveLock, false);
}

/* Takes the list's lock.  Returns false if a writer would have to wait. */
bool
mvpbt_lock_list(const MvpbtMaintenance *work)
{
	if (work->by_writer)
		return mvpbt_job_try_lock(work->index, MVPBT_JOB_LIST);
	mvpbt_job_lock(work->index, MVPBT_JOB_LIST);
	return true;
}

/*
 * Frees what jobs had written before an error or a crash ended them.  The
 * caller must not be in the middle of a job itself.
 */
void
mvpbt_abandon_dead_jobs(Relation index)
{
	for (MvpbtJob job = MVPBT_JOB_EVICT; job <= MVPBT_JOB_LAST_MERGE; job++)
	{
		Buffer meta;

		if (!mvpbt_job_try_lock(index, job))
			continue;
		meta = mvpbt_meta_lock(index, BUFFER_LOCK_EXCLUSIVE);
		mvpbt_meta_abandon_job(index, meta, job);
		UnlockReleaseBuffer(meta);
		mvpbt_job_unlock(index, job);
	}
}

/* Can a worker see the index, and may one run? */
bool
mvpbt_has_worker(Relation index)
{
	return !RelationUsesLocalBuffers(index) && !mvpbt_file_is_new(index) &&
		   mvpbt_max_workers > 0;
}

/* About how many pages that merge has yet to read.  0 only if there is none. */
uint64
mvpbt_pages_to_merge(const MvpbtView *view, MvpbtJob job)
{
	uint64 pages = 0;

	for (int i = 0; i < view->count; i++)
	{
		const MvpbtDescriptor *d = &view->partitions[i]->d;

		if (d->merge == job)
			pages += mvpbt_is_merge_input(d) ? Max(d->pages, 1) : 1;
	}
	return pages;
}
