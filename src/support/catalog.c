/*
 * catalog.c
 *		Telling mvpbt's tables and indexes from others.
 */
#include "postgres.h"

#include "access/amapi.h"
#include "catalog/pg_class.h"
#include "commands/defrem.h"
#include "mvpbt/catalog.h"
#include "mvpbt/settings.h"
#include "utils/syscache.h"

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
	Oid method = indexes != NIL ? get_index_am_oid("mvpbt", true) : InvalidOid;
	ListCell *cell;

	foreach(cell, indexes)
	{
		HeapTuple row =
			SearchSysCache1(RELOID, ObjectIdGetDatum(lfirst_oid(cell)));

		if (row == NULL || ((Form_pg_class) GETSTRUCT(row))->relam != method)
			indexes = foreach_delete_current(indexes, cell);
		if (row != NULL)
			ReleaseSysCache(row);
	}
	return indexes;
}
