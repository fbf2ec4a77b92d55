/*
 * problems.c
 *		Collecting the checker's findings, also those that come as errors.
 */
#include "postgres.h"

#include "access/xact.h"
#include "mvpbt/inspect.h"
#include "utils/resowner.h"

#define LONGEST_MESSAGE 256

void
mvpbt_problem(MvpbtProblems *problems, const char *format, ...)
{
	char message[LONGEST_MESSAGE];
	va_list args;

	if (problems->count++ >= MVPBT_MOST_PROBLEMS)
		return;
	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	problems->messages[problems->count - 1] =
		MemoryContextStrdup(problems->context, message);
}

static bool
is_damage(const ErrorData *error, bool comparing)
{
	int category = ERRCODE_TO_CATEGORY(error->sqlerrcode);

	if (comparing && (category == ERRCODE_DATA_EXCEPTION ||
					  category == ERRCODE_PLPGSQL_ERROR ||
					  error->sqlerrcode == ERRCODE_UNDEFINED_FUNCTION))
		return true;
	return error->sqlerrcode == ERRCODE_INDEX_CORRUPTED ||
		   error->sqlerrcode == ERRCODE_DATA_CORRUPTED;
}

/*
 * Runs a step in a subtransaction.  An error of corruption becomes a problem.
 * With problems->comparing, so does an error from comparing two stored keys.
 * Any other error is raised again.
 */
void
mvpbt_catch_damage(MvpbtProblems *problems, const char *place,
				   void (*step)(void *), void *arg)
{
	MemoryContext caller = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	PG_TRY();
	{
		step(arg);
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(caller);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
	}
	PG_END_TRY();
	MemoryContextSwitchTo(caller);
	CurrentResourceOwner = owner;

	if (error == NULL)
		return;
	if (!is_damage(error, problems->comparing))
		ReThrowError(error);
	mvpbt_problem(problems, "%s cannot be read. %s", place,
				  error->detail ? error->detail : error->message);
}
