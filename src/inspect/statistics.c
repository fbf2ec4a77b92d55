/*
 * statistics.c
 *		The functions behind mvpbt_stat_indexes and mvpbt_stat_buffer.
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/xlog.h"
#include "mvpbt/inspect.h"
#include "mvpbt/settings.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"

PG_FUNCTION_INFO_V1(mvpbt_index_statistics);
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

/* No row for an index that this session cannot read now.  It shows no keys. */
Datum
mvpbt_index_statistics(PG_FUNCTION_ARGS)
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
		put_index_row((ReturnSetInfo *) fcinfo->resultinfo, index);
	relation_close(index, AccessShareLock);
	return (Datum) 0;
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
