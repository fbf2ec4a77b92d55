/*
 * as_btree.c
 *		Making the server describe mvpbt indexes as B-trees.
 */
#include "postgres.h"

#include "catalog/index.h"
#include "catalog/pg_am.h"
#include "catalog/pg_opclass.h"
#include "mvpbt/catalog.h"
#include "mvpbt/masks.h"
#include "utils/syscache.h"

#define CLASS(row) ((Form_pg_opclass) GETSTRUCT(row))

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

/*
 * The server copies an index's definition by the names of its access method and
 * operator classes, so this masks those names with B-tree's.
 */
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
