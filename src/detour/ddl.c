/*
 * ddl.c
 *		Foreign keys, unique partitioned indexes and concurrent refreshes.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "catalog/index.h"
#include "catalog/namespace.h"
#include "catalog/pg_am.h"
#include "catalog/pg_opclass.h"
#include "commands/defrem.h"
#include "commands/tablecmds.h"
#include "mvpbt/catalog.h"
#include "mvpbt/compat.h"
#include "mvpbt/detour.h"
#include "mvpbt/masks.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#if !MVPBT_SERVER_TRANSLATES_STRATEGIES

#define CLASS(row) ((Form_pg_opclass) GETSTRUCT(row))

/*
 * The server tests the method of the key's operator classes, not of its index.
 * So every mvpbt class is masked as B-tree's.
 */
void
mvpbt_allow_foreign_keys(void)
{
	const Oid btree = BTREE_AM_OID;
	List *classes = mvpbt_opclasses_of(mvpbt_index_method());
	ListCell *cell;

	foreach(cell, classes)
	{
		HeapTuple row =
			SearchSysCache1(CLAOID, ObjectIdGetDatum(lfirst_oid(cell)));

		if (!HeapTupleIsValid(row))
			continue;
		mvpbt_mask_row(row, &CLASS(row)->opcmethod, &btree, sizeof(Oid));
		ReleaseSysCache(row);
	}
	list_free(classes);
}

void
mvpbt_allow_partitioned_unique(void)
{
	mvpbt_copy_indexes_as_btree();
}

bool
mvpbt_define_index_as_btree(IndexStmt *statement)
{
	ListCell *cell;

	if (!statement->unique || strcmp(statement->accessMethod, "mvpbt") != 0 ||
		get_rel_relkind(RangeVarGetRelid(statement->relation, NoLock, true)) !=
			RELKIND_PARTITIONED_TABLE)
		return false;
	statement->accessMethod = DEFAULT_INDEX_TYPE;
	foreach(cell, statement->indexParams)
	{
		IndexElem *column = lfirst_node(IndexElem, cell);
		HeapTuple twin;

		if (column->opclass == NIL)
			continue;
		twin = SearchSysCache1(
			CLAOID,
			ObjectIdGetDatum(mvpbt_twin_opclass(
				get_opclass_oid(mvpbt_index_method(), column->opclass, false),
				BTREE_AM_OID)));
		if (!HeapTupleIsValid(twin))
			ereport(
				ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg(
					 "operator class \"%s\" cannot serve a unique index on a partitioned table",
					 NameListToString(column->opclass)),
				 errhint(
					 "Create a B-tree operator class with the same members.")));
		column->opclass = list_make2(
			makeString(get_namespace_name(CLASS(twin)->opcnamespace)),
			makeString(pstrdup(NameStr(CLASS(twin)->opcname))));
		ReleaseSysCache(twin);
	}
	return true;
}

/* The refresh takes only equality operators from the index. */
void
mvpbt_allow_concurrent_refresh(RefreshMatViewStmt *statement)
{
	Relation view =
		table_open(RangeVarGetRelidExtended(statement->relation, ExclusiveLock,
											0, mvpbt_may_refresh, NULL),
				   NoLock);
	ListCell *cell;

	foreach(cell, mvpbt_indexes_of(view))
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);

		if (index->rd_index->indisunique)
			mvpbt_mask_index_method(index, BTREE_AM_OID);
		index_close(index, NoLock);
	}
	table_close(view, NoLock);
	/* The refresh also asserts that the operator classes are B-tree's. */
	mvpbt_allow_foreign_keys();
}

#endif
