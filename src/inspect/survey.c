/*
 * survey.c
 *		Reading all of an index as of one generation, while it goes on changing.
 *
 * A survey that loses a page to an eviction or a merge starts again.  Only if
 * that keeps happening does it hold off their ends, so it can look at a stuck
 * job.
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
	survey.extents = mvpbt_extents_in_use(index, &survey.nextents);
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
