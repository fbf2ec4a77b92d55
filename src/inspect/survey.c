/*
 * survey.c
 *		Reading all of an index as of one generation, while it goes on changing.
 *
 * A survey that loses a page to an eviction or a merge starts again.  Only if
 * that keeps happening does it take the locks that keep them from publishing.
 * It tries without them first, so that it can look at a job that is stuck.
 */
#include "postgres.h"

#include "access/xlog.h"
#include "miscadmin.h"
#include "mvpbt/inspect.h"
#include "utils/memutils.h"

#define ATTEMPTS_WITHOUT_LOCKS 2

bool
mvpbt_survey_is_current(const MvpbtSurvey *survey)
{
	PGAlignedBlock page;

	mvpbt_meta_copy(survey->index, &page);
	return mvpbt_meta(page.data)->generation == survey->view->generation;
}

/* Finds the owner's extents, which are in block order, and sets *count. */
const MvpbtOwnedExtent *
mvpbt_survey_extents(const MvpbtSurvey *survey, uint64 owner, int *count)
{
	int low = 0;
	int high = survey->nextents;

	while (low < high)
	{
		int middle = (low + high) / 2;

		if (survey->by_owner[middle].owner < owner)
			low = middle + 1;
		else
			high = middle;
	}
	while (high < survey->nextents && survey->by_owner[high].owner == owner)
		high++;
	*count = high - low;
	return survey->by_owner + low;
}

/* How many blocks the owner's extents have. */
uint64
mvpbt_survey_blocks(const MvpbtSurvey *survey, uint64 owner)
{
	int count;
	const MvpbtOwnedExtent *extents =
		mvpbt_survey_extents(survey, owner, &count);
	uint64 blocks = 0;

	for (int i = 0; i < count; i++)
		blocks += extents[i].length;
	return blocks;
}

/* Does the block lie in one of the owner's extents? */
bool
mvpbt_survey_owns(const MvpbtSurvey *survey, uint64 owner, BlockNumber block)
{
	int count;
	const MvpbtOwnedExtent *extents =
		mvpbt_survey_extents(survey, owner, &count);

	for (int i = 0; i < count; i++)
		if (block - extents[i].start < extents[i].length)
			return true;
	return false;
}

static int
by_owner_and_block(const void *a, const void *b)
{
	const MvpbtOwnedExtent *x = a;
	const MvpbtOwnedExtent *y = b;

	if (x->owner != y->owner)
		return mvpbt_compare_owners(&x->owner, &y->owner);
	return (x->start > y->start) - (x->start < y->start);
}

static void
read_extents(MvpbtSurvey *survey)
{
	Size size;

	survey->extents = mvpbt_extents_in_use(survey->index, &survey->nextents);
	size = survey->nextents * sizeof(MvpbtOwnedExtent);
	survey->by_owner = memcpy(palloc(size), survey->extents, size);
	qsort(survey->by_owner, survey->nextents, sizeof(MvpbtOwnedExtent),
		  by_owner_and_block);
}

static bool
attempt(Relation index, MvpbtSurveyor surveyor, void *arg)
{
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtSurvey survey = {.index = index,
						  .desc = handle->desc,
						  .strategy = GetAccessStrategy(BAS_BULKREAD)};
	bool done = false;

	survey.view = mvpbt_current_view(handle, index, survey.pns);
	survey.view->users++;
	for (int i = 0; i < MVPBT_LOGS; i++)
		survey.logs[i] = mvpbt_pn_log(handle, index, i);
	read_extents(&survey);
	if (mvpbt_survey_is_current(&survey))
	{
		done = surveyor(&survey, arg);
		if (!done && mvpbt_survey_is_current(&survey))
			mvpbt_corrupt(survey.desc->name,
						  "a partition or log with a missing page");
	}
	survey.view->users--;
	return done;
}

/* Calls the surveyor until it succeeds.  What it allocates is freed. */
void
mvpbt_survey(Relation index, MvpbtSurveyor surveyor, void *arg)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt survey", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	bool locked = false;

	for (int failures = 1; !attempt(index, surveyor, arg); failures++)
	{
		CHECK_FOR_INTERRUPTS();
		MemoryContextReset(context);
		if (failures == ATTEMPTS_WITHOUT_LOCKS && !RecoveryInProgress())
		{
			mvpbt_job_lock(index, MVPBT_JOB_EVICT);
			mvpbt_job_lock(index, MVPBT_JOB_LIST);
			locked = true;
		}
	}
	if (locked)
	{
		mvpbt_job_unlock(index, MVPBT_JOB_LIST);
		mvpbt_job_unlock(index, MVPBT_JOB_EVICT);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
}
