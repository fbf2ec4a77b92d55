/*
 * check.c
 *		mvpbt_check(): extents, partitions and logs, and then the rows.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "mvpbt/inspect.h"
#include "mvpbt/settings.h"
#include "utils/builtins.h"

PG_FUNCTION_INFO_V1(mvpbt_check);

typedef struct Check
{
	MvpbtTarget target;
	MvpbtProblems problems;
	const MvpbtSurvey *survey;
	int number; /* of the partition or log in hand */
	MvpbtLogPosition position;
	BlockNumber checked_block;
	bool lost_page;
} Check;

static void
check_extents(Check *check)
{
	const MvpbtOwnedExtent *extents = check->survey->extents;

	for (int i = 1; i < check->survey->nextents; i++)
		if (extents[i].start - extents[i - 1].start < extents[i - 1].length)
			mvpbt_problem(&check->problems, "two extents overlap at block %u",
						  extents[i].start);
}

static void
check_partition(void *arg)
{
	Check *check = arg;

	if (!mvpbt_check_partition(check->survey,
							   check->survey->view->partitions[check->number],
							   &check->problems))
		check->lost_page = true;
}

/* Stops at pages that are newer than the survey's list of extents. */
static bool
check_record(const MvpbtRecord *record, void *arg)
{
	Check *check = arg;
	const MvpbtPnState *pn = &check->survey->pns[check->number];
	BlockNumber block = check->position.block;

	if (check->position.pages > pn->pages)
		return false;
	if (block != check->checked_block &&
		!mvpbt_survey_owns(check->survey, pn->id, block))
		mvpbt_problem(&check->problems,
					  "log " UINT64_FORMAT
					  ", block %u: the page lies outside the log's extents",
					  pn->id, block);
	check->checked_block = block;
	return true;
}

static void
check_log(void *arg)
{
	Check *check = arg;
	const MvpbtLogRef *log = &check->survey->logs[check->number];

	check->position = MVPBT_LOG_START;
	check->checked_block = InvalidBlockNumber;
	if (mvpbt_log_read(check->survey->index, log, &check->position,
					   check_record, check) != MVPBT_STEP_STALE)
		return;
	mvpbt_problem(&check->problems,
				  "log " UINT64_FORMAT
				  ", block %u: the page is missing or has a wrong header",
				  log->id, check->position.block);
	check->lost_page = true;
}

static bool
check_survey(const MvpbtSurvey *survey, void *arg)
{
	Check *check = arg;

	check->survey = survey;
	check->problems.count = 0;
	check->lost_page = false;
	check_extents(check);
	for (check->number = 0; check->number < survey->view->count;
		 check->number++)
		mvpbt_catch_damage(
			&check->problems,
			psprintf("partition " UINT64_FORMAT,
					 survey->view->partitions[check->number]->d.id),
			check_partition, check);
	for (check->number = 0; check->number < MVPBT_LOGS; check->number++)
		if (survey->logs[check->number].id != 0)
			mvpbt_catch_damage(
				&check->problems,
				psprintf("log " UINT64_FORMAT, survey->logs[check->number].id),
				check_log, check);
	return !check->lost_page || mvpbt_survey_is_current(survey);
}

/* Does the file suit the index and the table that it now belongs to? */
static void
check_definition(Check *check)
{
	Relation index = check->target.index;
	const MvpbtIndex *handle = mvpbt_index(index);

	if (mvpbt_is_stale(index))
		mvpbt_problem(
			&check->problems,
			"the index is version-aware, but its table does not use mvpbt_heap");
	if (!handle->version_aware && mvpbt_options(index)->version_aware &&
		mvpbt_is_table(index->rd_index->indrelid))
		mvpbt_problem(
			&check->problems,
			"the index should be version-aware, but was built as a plain PBT");
	if (handle->lost_filters)
		mvpbt_problem(
			&check->problems,
			"the filters are not used: their hash function is gone, or does not suit the collation");
}

static void
check_structure(void *arg)
{
	Check *check = arg;

	mvpbt_survey(check->target.index, check_survey, check);
	check_definition(check);
}

/* Makes the comparisons that rebuilding PN and merging it all would. */
static void
compare_keys(void *arg)
{
	Check *check = arg;
	MvpbtCursor cursor;

	if (!mvpbt_index(check->target.index)->user_code.in_order)
		return;
	mvpbt_cursor_init(&cursor, check->target.index, MVPBT_SEE_ALL, NULL);
	mvpbt_cursor_start(&cursor, &mvpbt_whole_range, 1);
	while (mvpbt_cursor_next(&cursor) != NULL)
		continue;
	mvpbt_cursor_free(&cursor);
}

/* With READ COMMITTED, the snapshot is newer than whatever we waited for. */
static void
check_rows(void *arg)
{
	Check *check = arg;
	Relation index = check->target.index;
	Snapshot snapshot = RegisterSnapshot(GetTransactionSnapshot());

	if (IsolationUsesXactSnapshot() && index->rd_index->indcheckxmin &&
		!TransactionIdPrecedes(
			HeapTupleHeaderGetXmin(index->rd_indextuple->t_data),
			snapshot->xmin))
		ereport(ERROR, (errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
						errmsg("index \"%s\" is too new for this snapshot",
							   RelationGetRelationName(index)),
						errhint("Check it in a new transaction.")));
	mvpbt_check_rows(check->target.table, index, snapshot, &check->problems);
	UnregisterSnapshot(snapshot);
}

static void
put_message(ReturnSetInfo *result, const char *message)
{
	Datum value = CStringGetTextDatum(message);
	bool isnull = false;

	tuplestore_putvalues(result->setResult, result->setDesc, &value, &isnull);
}

/* Checks an open target's structure, and its rows if asked, and closes it. */
MvpbtProblems *
mvpbt_check_target(MvpbtTarget target, bool with_rows)
{
	Check *check = palloc0(sizeof(Check));
	MvpbtProblems *problems = &check->problems;

	check->target = target;
	problems->context = CurrentMemoryContext;
	mvpbt_catch_damage(problems, "the index", check_structure, check);
	problems->comparing = true;
	if (problems->count == 0)
		mvpbt_catch_damage(problems, "the keys", compare_keys, check);
	problems->comparing = false;

	/* Scans of a damaged index, or of an unfinished one, prove nothing. */
	if (with_rows && problems->count == 0 && target.index->rd_index->indisvalid)
		mvpbt_catch_damage(problems, "the index or its table", check_rows,
						   check);
	mvpbt_close_target(&check->target);
	return problems;
}

Datum
mvpbt_check(PG_FUNCTION_ARGS)
{
	MvpbtProblems *problems =
		mvpbt_check_target(mvpbt_open_target(PG_GETARG_OID(0), false), true);
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;

	InitMaterializedSRF(fcinfo, MAT_SRF_USE_EXPECTED_DESC);
	for (int i = 0; i < Min(problems->count, MVPBT_MOST_PROBLEMS); i++)
		put_message(result, problems->messages[i]);
	if (problems->count > MVPBT_MOST_PROBLEMS)
		put_message(result, psprintf("and " INT64_FORMAT " more problems",
									 problems->count - MVPBT_MOST_PROBLEMS));
	return (Datum) 0;
}
