/*
 * replica.c
 *		Finding a subscriber's rows.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/partition.h"
#include "catalog/pg_subscription_rel.h"
#include "mvpbt/detour.h"
#include "replication/logicalworker.h"
#include "utils/fmgroids.h"
#include "utils/rel.h"

#if !MVPBT_SERVER_TRANSLATES_STRATEGIES

/* 17 knows the equality strategy of B-tree's and hash's classes only. */
#define SERVER_ASKS_FOR_STRATEGY (PG_VERSION_NUM >= 170000)

#define SERVER_SEARCHES_KEYLESS_TABLES (PG_VERSION_NUM >= 160000)

/*
 * The worker passes no hook on its way to the index, so this is called when it
 * loads an mvpbt index, and the masks stay for good.  They are those that
 * foreign keys need.
 */
void
mvpbt_prepare_logical_apply(void)
{
	if (SERVER_ASKS_FOR_STRATEGY && IsLogicalWorker() && IsTransactionState())
		mvpbt_allow_foreign_keys();
}

static bool
is_subscribed(Oid table)
{
	Relation catalog = table_open(SubscriptionRelRelationId, AccessShareLock);
	ScanKeyData key;
	SysScanDesc scan;
	bool found;

	ScanKeyInit(&key, Anum_pg_subscription_rel_srrelid, BTEqualStrategyNumber,
				F_OIDEQ, ObjectIdGetDatum(table));
	scan = systable_beginscan(catalog, SubscriptionRelSrrelidSrsubidIndexId,
							  true, NULL, 1, &key);
	found = HeapTupleIsValid(systable_getnext(scan));
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return found;
}

/*
 * For REPLICA IDENTITY FULL, a table without a key is searched through any
 * whole B-tree that starts with a column.
 */
bool
mvpbt_logical_apply_needs_btree(Relation index)
{
	Relation table;
	bool keyless;
	ListCell *cell;

	if (!SERVER_SEARCHES_KEYLESS_TABLES || index->rd_index->indisprimary ||
		index->rd_index->indkey.values[0] == 0 ||
		RelationGetIndexPredicate(index) != NIL)
		return false;
	table = table_open(index->rd_index->indrelid, AccessShareLock);
	keyless = !OidIsValid(RelationGetPrimaryKeyIndex(table)) &&
			  !OidIsValid(RelationGetReplicaIndex(table));
	table_close(table, AccessShareLock);
	if (!keyless)
		return false;
	foreach(cell, lcons_oid(index->rd_index->indrelid,
							get_partition_ancestors(index->rd_index->indrelid)))
		if (is_subscribed(lfirst_oid(cell)))
			return true;
	return false;
}

#endif
