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

#define CLASS(row) ((Form_pg_opclass) GETSTRUCT(row))

/* The server asks for the method of the key's classes, and not of its index. */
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

/* The row of an mvpbt class's B-tree twin, to be released; NULL if none. */
static HeapTuple
btree_twin(Oid opclass)
{
	return SearchSysCache1(
		CLAOID, ObjectIdGetDatum(mvpbt_twin_opclass(opclass, BTREE_AM_OID)));
}

static void
name_as_twin(Oid opclass)
{
	HeapTuple row = SearchSysCache1(CLAOID, ObjectIdGetDatum(opclass));
	HeapTuple twin = btree_twin(opclass);

	if (HeapTupleIsValid(row) && HeapTupleIsValid(twin))
	{
		mvpbt_mask_row(row, &CLASS(row)->opcname, &CLASS(twin)->opcname,
					   NAMEDATALEN);
		mvpbt_mask_row(row, &CLASS(row)->opcnamespace,
					   &CLASS(twin)->opcnamespace, sizeof(Oid));
	}
	if (HeapTupleIsValid(twin))
		ReleaseSysCache(twin);
	if (HeapTupleIsValid(row))
		ReleaseSysCache(row);
}

/* The server passes a definition on by the names of its method and classes. */
void
mvpbt_copy_indexes_as_btree(void)
{
	const NameData btree = {DEFAULT_INDEX_TYPE};
	Oid method = mvpbt_index_method();
	HeapTuple row = SearchSysCache1(AMOID, ObjectIdGetDatum(method));
	ListCell *cell;

	if (!HeapTupleIsValid(row))
		elog(ERROR, "cache lookup failed for access method %u", method);
	mvpbt_mask_row(row, &((Form_pg_am) GETSTRUCT(row))->amname, &btree,
				   NAMEDATALEN);
	ReleaseSysCache(row);
	foreach(cell, mvpbt_opclasses_of(method))
		name_as_twin(lfirst_oid(cell));
}

void
mvpbt_define_index_as_btree(IndexStmt *statement)
{
	ListCell *cell;

	statement->accessMethod = DEFAULT_INDEX_TYPE;
	foreach(cell, statement->indexParams)
	{
		IndexElem *column = lfirst_node(IndexElem, cell);
		HeapTuple twin;

		if (column->opclass == NIL)
			continue;
		twin = btree_twin(
			get_opclass_oid(mvpbt_index_method(), column->opclass, false));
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
	/* The same test, here an assertion. */
	mvpbt_allow_foreign_keys();
}
