/*
 * partitions.c
 *		Making a new partition, or a copy of a table, version-aware.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/relation.h"
#include "access/tableam.h"
#include "catalog/namespace.h"
#include "catalog/partition.h"
#include "catalog/pg_am.h"
#include "catalog/pg_inherits.h"
#include "miscadmin.h"
#include "mvpbt/detour.h"
#include "mvpbt/keys.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

/*
 * Has the table an mvpbt index, or with "unique" a unique one?  The lock is
 * released at once, so that the caller's later lock is no upgrade.
 */
static bool
has_index(Oid oid, bool unique)
{
	Relation table = try_relation_open(oid, AccessShareLock);
	bool found = false;
	ListCell *cell;

	if (table == NULL)
		return false;
	foreach(cell, mvpbt_indexes_of(table))
	{
		HeapTuple row =
			SearchSysCache1(INDEXRELID, ObjectIdGetDatum(lfirst_oid(cell)));

		if (!HeapTupleIsValid(row))
			continue;
		found |= !unique || ((Form_pg_index) GETSTRUCT(row))->indisunique;
		ReleaseSysCache(row);
	}
	relation_close(table, AccessShareLock);
	return found;
}

bool
mvpbt_has_unique_index(Oid table)
{
	return has_index(table, true);
}

/*
 * Before 17 a partitioned table has no method, so its partitions stand for it.
 * If they differ, or there are none, its indexes do.
 */
static bool
partitions_are_aware(Oid table, bool if_unknown)
{
	Oid ours = mvpbt_table_method();
	bool some = false;
	bool others = false;
	ListCell *cell;

	if (OidIsValid(mvpbt_method_of(table)))
		return mvpbt_method_of(table) == ours;
	foreach(cell, find_all_inheritors(table, NoLock, NULL))
		if (get_rel_relkind(lfirst_oid(cell)) == RELKIND_RELATION)
			*(mvpbt_method_of(lfirst_oid(cell)) == ours ? &some : &others) =
				true;
	if (some != others)
		return some;
	if (has_index(table, false))
		return true;
	if (!some && get_rel_relispartition(table))
		return partitions_are_aware(get_partition_parent(table, true),
									if_unknown);
	return if_unknown;
}

bool
mvpbt_wants_versions(Oid table, bool by_default)
{
	if (get_rel_relkind(table) != RELKIND_PARTITIONED_TABLE)
		return mvpbt_method_of(table) == mvpbt_table_method();
	return partitions_are_aware(
		table,
		by_default && strcmp(default_table_access_method, "mvpbt_heap") == 0);
}

/* Whether LIKE copies mvpbt indexes from a version-aware table. */
static bool
copies_aware_indexes(const CreateStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->tableElts)
	{
		TableLikeClause *like = lfirst(cell);
		Oid source;

		if (!IsA(like, TableLikeClause) ||
			!(like->options & CREATE_TABLE_LIKE_INDEXES))
			continue;
		source = RangeVarGetRelid(like->relation, NoLock, true);
		if (OidIsValid(source) && mvpbt_wants_versions(source, false) &&
			has_index(source, false))
			return true;
	}
	return false;
}

/*
 * Before CREATE TABLE: makes a partition of a version-aware table, or a LIKE
 * copy of one with its mvpbt indexes, mvpbt_heap, if it would be heap only by
 * default.  A partitioned partition is allowed its parent's unique indexes.
 */
void
mvpbt_prepare_create_table(CreateStmt *statement)
{
	Oid parent = InvalidOid;

	if (statement->partbound != NULL)
		parent = RangeVarGetRelid(
			linitial_node(RangeVar, statement->inhRelations), NoLock, true);
	if (get_rel_relkind(parent) != RELKIND_PARTITIONED_TABLE)
		parent = InvalidOid;

	if (statement->partspec != NULL)
	{
		if (OidIsValid(parent) && mvpbt_has_unique_index(parent))
			mvpbt_allow_partitioned_unique();
	}
	else if (statement->accessMethod == NULL && !IsBinaryUpgrade &&
			 strcmp(default_table_access_method, DEFAULT_TABLE_ACCESS_METHOD) ==
				 0 &&
			 (OidIsValid(parent) ? mvpbt_wants_versions(parent, false)
								 : copies_aware_indexes(statement)))
		statement->accessMethod = "mvpbt_heap";
}
