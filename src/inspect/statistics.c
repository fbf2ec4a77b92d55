/*
 * statistics.c
 *		The functions behind mvpbt_stat_indexes, mvpbt_stat_merges and
 *		mvpbt_stat_buffer.
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/xlog.h"
#include "mvpbt/inspect.h"
#include "mvpbt/settings.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

PG_FUNCTION_INFO_V1(mvpbt_index_statistics);
PG_FUNCTION_INFO_V1(mvpbt_merge_statistics);
PG_FUNCTION_INFO_V1(mvpbt_buffer_statistics);

enum
{
	COLUMN_MODE,
	COLUMN_PARTITIONS,
	COLUMN_HISTORY_PARTITIONS,
	COLUMN_LIVE_BYTES,
	COLUMN_HISTORY_BYTES,
	COLUMN_PN_BYTES,
	COLUMN_LOG_BYTES,
	COLUMN_COUNTERS,
	COLUMNS = COLUMN_COUNTERS + MVPBT_COUNTERS
};

static const char *
mode_of(Relation index, const MvpbtView *view)
{
	if (!mvpbt_index(index)->version_aware)
		return "pbt";
	if (mvpbt_is_stale(index))
		return "stale";
	return view->flags & MVPBT_META_RECHECK ? "rechecking" : "mvpbt";
}

static void
put_index_row(ReturnSetInfo *result, Relation index)
{
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtPnState pns[MVPBT_LOGS];
	const MvpbtView *view = mvpbt_current_view(handle, index, pns);
	uint64 numbers[COLUMNS] = {0};
	Datum values[COLUMNS];
	bool isnull[COLUMNS] = {false};

	for (int i = 0; i < view->count; i++)
	{
		const MvpbtDescriptor *d = &view->partitions[i]->d;

		numbers[COLUMN_PARTITIONS + d->history]++;
		numbers[COLUMN_LIVE_BYTES + d->history] += (uint64) d->pages * BLCKSZ;
	}
	for (int i = 0; i < MVPBT_LOGS; i++)
	{
		numbers[COLUMN_PN_BYTES] += (uint64) pns[i].nodes * BLCKSZ;
		numbers[COLUMN_LOG_BYTES] += (uint64) pns[i].pages * BLCKSZ;
	}
	for (int i = 0; i < MVPBT_COUNTERS; i++)
		numbers[COLUMN_COUNTERS + i] =
			pg_atomic_read_u64(&handle->slot->counters[i]);
	for (int i = 0; i < COLUMNS; i++)
		values[i] = UInt64GetDatum(numbers[i]);
	values[COLUMN_MODE] = CStringGetTextDatum(mode_of(index, view));
	tuplestore_putvalues(result->setResult, result->setDesc, values, isnull);
}

enum
{
	MERGE_KIND,
	MERGE_INPUTS,
	MERGE_PIECES_DONE,
	MERGE_BYTES_DONE,
	MERGE_BYTES_LEFT,
	MERGE_FAILURES,
	MERGE_LAST_ERROR,
	MERGE_RETRY_AT,
	MERGE_COLUMNS
};

static void
put_merge_row(ReturnSetInfo *result, const MvpbtView *view, MvpbtJob job,
			  MvpbtMergeHints hints)
{
	int failures = hints.failed & 1 << job ? hints.failures : 0;
	uint64 numbers[MERGE_COLUMNS] = {[MERGE_FAILURES] = failures};
	Datum values[MERGE_COLUMNS];
	bool isnull[MERGE_COLUMNS] = {
		[MERGE_LAST_ERROR] = failures == 0, [MERGE_RETRY_AT] = failures == 0};
	Datum kind = 0;

	for (int i = 0; i < view->count; i++)
	{
		const MvpbtPartition *partition = view->partitions[i];
		bool input = mvpbt_is_merge_input(&partition->d);

		if (partition->d.merge != job)
			continue;
		kind = mvpbt_describe_partition(partition);
		numbers[MERGE_INPUTS] += input;
		numbers[MERGE_PIECES_DONE] += input ? 0 : partition->npieces;
		numbers[input ? MERGE_BYTES_LEFT : MERGE_BYTES_DONE] +=
			(uint64) partition->d.pages * BLCKSZ;
	}
	for (int i = 0; i < MERGE_COLUMNS; i++)
		values[i] = UInt64GetDatum(numbers[i]);
	values[MERGE_KIND] = kind;
	values[MERGE_LAST_ERROR] = CStringGetTextDatum(
		hints.error == ERRCODE_DISK_FULL
			? "disk full"
			: psprintf("SQLSTATE %s", unpack_sql_state(hints.error)));
	values[MERGE_RETRY_AT] = TimestampTzGetDatum(hints.retry_at);
	tuplestore_putvalues(result->setResult, result->setDesc, values, isnull);
}

static void
put_merge_rows(ReturnSetInfo *result, Relation index)
{
	const MvpbtView *view = mvpbt_view_now(index);

	for (MvpbtJob job = MVPBT_JOB_MERGE; job <= MVPBT_JOB_LAST_MERGE; job++)
		if (mvpbt_pages_to_merge(view, job) > 0)
			put_merge_row(result, view, job, mvpbt_index(index)->slot->merging);
}

/*
 * Returns put's rows for the index, or none if this session cannot read it now.
 * No privilege is checked, since the rows show no keys.
 */
static Datum
rows_for_call(FunctionCallInfo fcinfo, void (*put)(ReturnSetInfo *, Relation))
{
	Relation index = NULL;

	InitMaterializedSRF(fcinfo, 0);
	mvpbt_publish_counts();
	/* Monitoring must not queue up behind DDL. */
	if (ConditionalLockRelationOid(PG_GETARG_OID(0), AccessShareLock))
		index = try_relation_open(PG_GETARG_OID(0), NoLock);
	if (index == NULL)
		return (Datum) 0;
	if (index->rd_rel->relkind == RELKIND_INDEX && mvpbt_is_index(index) &&
		index->rd_index->indisready && !RELATION_IS_OTHER_TEMP(index) &&
		(RelationIsPermanent(index) || !RecoveryInProgress()))
		put((ReturnSetInfo *) fcinfo->resultinfo, index);
	relation_close(index, AccessShareLock);
	return (Datum) 0;
}

Datum
mvpbt_index_statistics(PG_FUNCTION_ARGS)
{
	return rows_for_call(fcinfo, put_index_row);
}

Datum
mvpbt_merge_statistics(PG_FUNCTION_ARGS)
{
	return rows_for_call(fcinfo, put_merge_rows);
}

Datum
mvpbt_buffer_statistics(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	MvpbtShared *shared = mvpbt_shared;
	Datum values[8];
	bool isnull[8] = {false};
	int64 indexes = 0;

	mvpbt_require_preload();
	InitMaterializedSRF(fcinfo, 0);
	for (int i = 0; i < shared->slots_in_use; i++)
		indexes += shared->slots[i].tag.identity != 0;
	values[0] = UInt64GetDatum((uint64) mvpbt_buffer_blocks * BLCKSZ);
	values[1] = UInt64GetDatum((uint64) shared->used_nodes * BLCKSZ);
	values[2] = UInt64GetDatum((uint64) mvpbt_pool_threshold() * BLCKSZ);
	values[3] = Int64GetDatum(indexes);
	values[4] = UInt64GetDatum(pg_atomic_read_u64(&shared->stalls));
	values[5] = UInt64GetDatum(pg_atomic_read_u64(&shared->discards));
	values[6] = UInt64GetDatum(pg_atomic_read_u64(&shared->private_copies));
	values[7] = CStringGetTextDatum(mvpbt_io_method_in_effect());
	tuplestore_putvalues(result->setResult, result->setDesc, values, isnull);
	return (Datum) 0;
}
