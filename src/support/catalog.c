/*
 * catalog.c
 *		Telling mvpbt's tables and indexes from others.
 */
#include "postgres.h"

#include "access/amapi.h"
#include "catalog/pg_am.h"
#include "catalog/pg_class.h"
#include "commands/defrem.h"
#include "mvpbt/catalog.h"
#include "mvpbt/settings.h"
#include "utils/builtins.h"
#include "utils/syscache.h"

/* Does the relation exist, and use mvpbt_heap? */
bool
mvpbt_is_table(Oid table)
{
	Oid method = mvpbt_method_of(table);

	return OidIsValid(method) && method != HEAP_TABLE_AM_OID &&
		   method == mvpbt_table_method();
}

/* Is the open relation an mvpbt index?  This ignores masks of its method. */
bool
mvpbt_is_index(Relation index)
{
	return index->rd_indam != NULL &&
		   index->rd_indam->amoptions == mvpbt_parse_options;
}

/* The OIDs of the table's mvpbt indexes, in a new list.  Locks none of them. */
List *
mvpbt_indexes_of(Relation table)
{
	List *indexes = RelationGetIndexList(table);
	Oid method = indexes != NIL ? mvpbt_index_method() : InvalidOid;
	ListCell *cell;

	foreach(cell, indexes)
		if (!OidIsValid(method) || mvpbt_method_of(lfirst_oid(cell)) != method)
			indexes = foreach_delete_current(indexes, cell);
	return indexes;
}

Oid
mvpbt_index_method(void)
{
	return get_index_am_oid("mvpbt", true);
}

Oid
mvpbt_table_method(void)
{
	return get_table_am_oid("mvpbt_heap", true);
}

Oid
mvpbt_method_of(Oid relation)
{
	HeapTuple row = SearchSysCache1(RELOID, ObjectIdGetDatum(relation));
	Oid method;

	if (!HeapTupleIsValid(row))
		return InvalidOid;
	method = ((Form_pg_class) GETSTRUCT(row))->relam;
	ReleaseSysCache(row);
	return method;
}

/*
 * An index's expressions or predicate as that column of pg_index stores them,
 * or NULL.  The relation cache's copy will not do: it is simplified, which can
 * run users' code.
 */
Node *
mvpbt_stored_tree(Relation index, AttrNumber column)
{
	bool isnull;
	Datum tree =
		SysCacheGetAttr(INDEXRELID, index->rd_indextuple, column, &isnull);

	return isnull ? NULL : stringToNode(TextDatumGetCString(tree));
}
