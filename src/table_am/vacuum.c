/*
 * vacuum.c
 *		Settling and repairing the indexes around heap's VACUUM.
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

/* Drops expired history.  A temporary index, which has no worker, merges. */
static void
drop_or_merge(const MvpbtMaintenance *work)
{
	if (mvpbt_index(work->index)->temporary)
		mvpbt_merge_down_to(work, 0);
	else
		mvpbt_drop_expired_history(work);
}

/* The table's version-aware indexes that writers feed, opened. */
static List *
open_indexes(Relation table)
{
	List *indexes = NIL;
	ListCell *cell;

	foreach(cell, mvpbt_indexes_of(table))
	{
		Relation index = index_open(lfirst_oid(cell), RowExclusiveLock);

		if (index->rd_index->indisready && mvpbt_index(index)->version_aware)
			indexes = lappend(indexes, index);
		else
			index_close(index, NoLock);
	}
	return indexes;
}

static void
settle_indexes(Relation table, uint64 horizon)
{
	ListCell *cell;

	foreach(cell, open_indexes(table))
	{
		MvpbtMaintenance work = {table, lfirst(cell), horizon};

		mvpbt_note_pruned(work.index, horizon - 1);
		mvpbt_settle(&work, PG_UINT64_MAX);
		if (mvpbt_options(work.index)->automerge)
			drop_or_merge(&work);
		index_close(work.index, NoLock);
	}
}

/*
 * Reads relfrozenxid from pg_class itself.  VACUUM has changed it in place, and
 * the caches do not show that yet.
 */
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
		settle_indexes(table, unsettled.horizon);
		RecentXmin = recent_xmin;
	}
	return GetHeapamTableAmRoutine()->relation_size(table, fork);
}

/*
 * The relation_vacuum callback: heap's VACUUM, and then the repair of missed
 * ends.  mvpbt_table_size settles the indexes on the way.  Settling again at
 * the end is a safeguard, should heap ever change the order of its steps.
 */
void
mvpbt_vacuum_table(Relation table, struct VacuumParams *params,
				   BufferAccessStrategy strategy)
{
	uint64 frozen_xid;
	ListCell *cell;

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
	frozen_xid = frozen_xid_of(table);
	foreach(cell, open_indexes(table))
	{
		MvpbtMaintenance work = {table, lfirst(cell)};

		mvpbt_settle(&work, frozen_xid);
		mvpbt_repair_missed_ends(table, work.index);
		index_close(work.index, NoLock);
	}
}
