/*
 * move_swap.c
 *		Putting a finished copy in the place of its index.
 *
 * The server's swap serves REINDEX CONCURRENTLY.  It hands over the name, the
 * comment, constraints, foreign keys, the parent index, dependencies and
 * statistics.  This file adds what it takes when the two methods differ.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/index.h"
#include "catalog/indexing.h"
#include "catalog/pg_am.h"
#include "commands/defrem.h"
#include "commands/tablecmds.h"
#include "mvpbt/keys.h"
#include "mvpbt/move.h"
#include "utils/inval.h"
#include "utils/syscache.h"

/* Sets a column of one catalog row to its value in another, and frees both. */
static void
copy_column(Oid catalog, HeapTuple from, HeapTuple to, int column)
{
	Relation rows = table_open(catalog, RowExclusiveLock);
	bool isnull;
	Datum value = heap_getattr(from, column, RelationGetDescr(rows), &isnull);
	HeapTuple changed = heap_modify_tuple_by_cols(to, RelationGetDescr(rows), 1,
												  &column, &value, &isnull);

	CatalogTupleUpdate(rows, &changed->t_self, changed);
	heap_freetuple(changed);
	ReleaseSysCache(from);
	ReleaseSysCache(to);
	table_close(rows, RowExclusiveLock);
}

/* The old index has kept the rows unique so far. */
static void
take_over_uniqueness(Oid old, Oid copy)
{
	copy_column(IndexRelationId,
				SearchSysCache1(INDEXRELID, ObjectIdGetDatum(old)),
				SearchSysCache1(INDEXRELID, ObjectIdGetDatum(copy)),
				Anum_pg_index_indisunique);
}

static void
take_over_statistics_targets(Oid old, Oid copy, int16 columns)
{
	for (int16 i = 1; i <= columns; i++)
		copy_column(AttributeRelationId, SearchSysCacheAttNum(old, i),
					SearchSysCacheAttNum(copy, i),
					Anum_pg_attribute_attstattarget);
}

/*
 * Raises if an object has come to refer to the index by OID since the move was
 * planned.  Making such an object takes no lock on the index.
 */
static void
refuse_new_holder(Relation old)
{
	const char *holder = mvpbt_holder_of_oid(old);

	if (holder != NULL)
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("index \"%s\" can no longer be moved",
						RelationGetRelationName(old)),
				 errdetail("Its OID would change, and %s now refers to it.",
						   holder),
				 errhint("Run the move again.")));
}

/* Drops an index on which nothing depends, under an exclusive table lock. */
void
mvpbt_drop_index(Oid index)
{
	ObjectAddress address = {RelationRelationId, index, 0};

	performDeletion(&address, DROP_RESTRICT, PERFORM_DELETION_INTERNAL);
	CommandCounterIncrement();
}

static void
swap(const MvpbtReplacement *replacement)
{
	Relation table = table_open(replacement->table, NoLock);
	Relation old = index_open(replacement->old, AccessExclusiveLock);
	Relation copy = index_open(replacement->copy, AccessExclusiveLock);
	bool marked = mvpbt_is_key(old) && mvpbt_is_index(copy);
	int16 keys = IndexRelationGetNumberOfKeyAttributes(old);
	char *parting_name =
		ChooseRelationName(RelationGetRelationName(old), NULL, "old",
						   RelationGetNamespace(old), false);

	CheckTableNotInUse(table, "ALTER TABLE");
	refuse_new_holder(old);
	take_over_uniqueness(replacement->old, replacement->copy);
	take_over_statistics_targets(replacement->old, replacement->copy, keys);
	index_close(copy, NoLock);
	index_close(old, NoLock);
	CommandCounterIncrement();

	index_concurrently_swap(replacement->copy, replacement->old, parting_name);
	CommandCounterIncrement();
	mvpbt_depend_on_classes(replacement->copy);
	if (marked)
		mvpbt_mark_index(replacement->copy);
	CacheInvalidateRelcache(table);
	table_close(table, NoLock);
	CommandCounterIncrement();
	mvpbt_drop_index(replacement->old);
}

/* A partitioned index has no file, and so needs no copy. */
static void
relabel(Oid oid, bool to_mvpbt)
{
	Relation index = index_open(oid, AccessExclusiveLock);

	CheckTableNotInUse(index, "ALTER INDEX");
	mvpbt_set_index_method(index,
						   to_mvpbt ? mvpbt_index_method() : BTREE_AM_OID);
	index_close(index, NoLock);
}

/*
 * Swaps in a family's copies and drops the old indexes.  The caller has all its
 * tables locked exclusively.
 */
void
mvpbt_swap_family(List *family, bool to_mvpbt)
{
	ListCell *cell;

	foreach(cell, family)
	{
		const MvpbtReplacement *replacement = lfirst(cell);

		if (OidIsValid(replacement->copy))
			swap(replacement);
		else
			relabel(replacement->old, to_mvpbt);
	}
}
