/*
 * vacuum.c
 *		Settling the indexes' transaction ids around heap's VACUUM.
 *
 * This is done here and not in the index callbacks, which INDEX_CLEANUP off
 * and the failsafe skip.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "catalog/pg_class.h"
#include "mvpbt/settings.h"
#include "mvpbt/table_am.h"
#include "utils/fmgroids.h"
#include "utils/snapmgr.h"

/*
 * The table in heap's VACUUM, until its indexes are settled.  Heap calls back
 * with the relation alone, so this cannot be an argument.
 */
static struct
{
	Relation table;
	uint64 horizon;
} unsettled;

/* No worker can merge a temporary index. */
static void
tidy(const MvpbtMaintenance *work)
{
	if (mvpbt_index(work->index)->temporary)
		mvpbt_run_due_merges(work);
	else
		mvpbt_drop_expired_history(work);
}

static void
settle_indexes(Relation table, uint64 horizon, uint64 below)
{
	ListCell *cell;

	foreach(cell, mvpbt_indexes_of(table))
	{
		Relation index = index_open(lfirst_oid(cell), RowExclusiveLock);
		MvpbtMaintenance work = {table, index, horizon};

		if (index->rd_index->indisready && mvpbt_index(index)->version_aware)
		{
			mvpbt_settle(&work, below);
			if (below == PG_UINT64_MAX && mvpbt_options(index)->automerge)
				tidy(&work);
		}
		index_close(index, NoLock);
	}
}

/* VACUUM changed it in place, and the caches have not heard yet. */
static uint64
frozen_xid_of(Relation table)
{
	Relation classes = table_open(RelationRelationId, AccessShareLock);
	uint64 xid = PG_UINT64_MAX;
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple row;

	ScanKeyInit(&key, Anum_pg_class_oid, BTEqualStrategyNumber, F_OIDEQ,
				ObjectIdGetDatum(RelationGetRelid(table)));
	scan = systable_beginscan(classes, ClassOidIndexId, true, NULL, 1, &key);
	if ((row = systable_getnext(scan)) != NULL)
		xid = mvpbt_widen(((Form_pg_class) GETSTRUCT(row))->relfrozenxid);
	systable_endscan(scan);
	table_close(classes, AccessShareLock);
	return xid;
}

/*
 * Heap's VACUUM must ask for the table's size after it has picked its cutoff,
 * and before it can advance relfrozenxid.  That is the moment to settle: every
 * id below the cutoff has ended, and no crash or cancel can come between.
 *
 * The server's horizon can move back when it is computed anew, and pruning in
 * some releases of 15 then never ends.  So settling uses an earlier horizon,
 * and hides any snapshot it takes, which would prompt pruning to compute one.
 */
uint64
mvpbt_table_size(Relation table, ForkNumber fork)
{
	if (unlikely(table == unsettled.table))
	{
		TransactionId recent_xmin = RecentXmin;

		unsettled.table = NULL;
		settle_indexes(table, unsettled.horizon, PG_UINT64_MAX);
		RecentXmin = recent_xmin;
	}
	return GetHeapamTableAmRoutine()->relation_size(table, fork);
}

/* The settling at the end finds nothing, unless heap has changed its order. */
void
mvpbt_vacuum_table(Relation table, struct VacuumParams *params,
				   BufferAccessStrategy strategy)
{
	unsettled.horizon = mvpbt_horizon(table);
	unsettled.table = table;
	PG_TRY();
	{
		GetHeapamTableAmRoutine()->relation_vacuum(table, params, strategy);
	}
	PG_FINALLY();
	{
		unsettled.table = NULL;
	}
	PG_END_TRY();
	MVPBT_STOP_POINT("vacuum_heap_done");
	settle_indexes(table, 0, frozen_xid_of(table));
}
