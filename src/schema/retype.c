/*
 * retype.c
 *		ALTER COLUMN TYPE, which drops the column's indexes and foreign keys and
 *		makes them again from their text.  From 17 on, SET EXPRESSION does too.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/relation.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "catalog/pg_am.h"
#include "catalog/pg_inherits.h"
#include "commands/defrem.h"
#include "mvpbt/detour.h"
#include "mvpbt/keys.h"
#include "optimizer/optimizer.h"
#include "parser/parse_type.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

/* The tables that CREATE TABLE ... OF has made of a composite type. */
static List *
tables_of_type(Oid type)
{
	Relation catalog = table_open(RelationRelationId, AccessShareLock);
	List *tables = NIL;
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple row;

	ScanKeyInit(&key, Anum_pg_class_reloftype, BTEqualStrategyNumber, F_OIDEQ,
				ObjectIdGetDatum(type));
	scan = systable_beginscan(catalog, InvalidOid, false, NULL, 1, &key);
	while (HeapTupleIsValid(row = systable_getnext(scan)))
		tables = lappend_oid(tables, ((Form_pg_class) GETSTRUCT(row))->oid);
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return tables;
}

/* Locks and lists the tables that the change reaches. */
static List *
tables_reached(Oid relation)
{
	List *tables = NIL;
	ListCell *cell;

	if (get_rel_relkind(relation) != RELKIND_COMPOSITE_TYPE)
		return find_all_inheritors(relation, AccessExclusiveLock, NULL);
	foreach(cell, tables_of_type(get_rel_type_id(relation)))
	{
		LockRelationOid(lfirst_oid(cell), AccessExclusiveLock);
		tables = list_concat_unique_oid(
			tables,
			find_all_inheritors(lfirst_oid(cell), AccessExclusiveLock, NULL));
	}
	return tables;
}

/*
 * Does the index use the column?  This reads the expressions as stored in
 * pg_index, since the cached ones may have lost it to constant folding.
 */
static bool
uses_column(Relation index, AttrNumber column)
{
	Bitmapset *columns = NULL;

	for (int i = 0; i < index->rd_index->indnatts; i++)
		if (index->rd_index->indkey.values[i] == column)
			return true;
	pull_varattnos(mvpbt_stored_tree(index, Anum_pg_index_indexprs), 1,
				   &columns);
	pull_varattnos(mvpbt_stored_tree(index, Anum_pg_index_indpred), 1,
				   &columns);
	return bms_is_member(column - FirstLowInvalidHeapAttributeNumber, columns);
}

/* Whether only B-tree has an operator class for the column's new type. */
static bool
needs_btree(const AlterTableCmd *change)
{
	Oid type = LookupTypeNameOid(
		NULL, castNode(ColumnDef, change->def)->typeName, true);
	Oid opclass =
		OidIsValid(type) ? GetDefaultOpClass(type, BTREE_AM_OID) : InvalidOid;

	return OidIsValid(opclass) &&
		   !OidIsValid(mvpbt_twin_opclass(opclass, mvpbt_index_method()));
}

static void
note_if_rebuilt(MvpbtCommand *command, Relation index, List *changes)
{
	Oid table = index->rd_index->indrelid;
	MvpbtRebuilt *rebuilt = NULL;
	ListCell *cell;

	foreach(cell, changes)
	{
		AlterTableCmd *change = lfirst(cell);
		AttrNumber column = get_attnum(table, change->name);

		if (column <= 0 || !uses_column(index, column))
			continue;
		if (change->subtype == AT_AlterColumnType && needs_btree(change))
			mvpbt_copy_indexes_as_btree();
		if (index->rd_rel->relkind == RELKIND_PARTITIONED_INDEX &&
			index->rd_index->indisunique)
			mvpbt_allow_partitioned_unique();
		if (rebuilt != NULL)
			continue;
		rebuilt = palloc(sizeof(MvpbtRebuilt));
		*rebuilt = (MvpbtRebuilt){RelationGetRelid(index), table,
								  pstrdup(RelationGetRelationName(index))};
		command->rebuilt = lappend(command->rebuilt, rebuilt);
	}
}

void
mvpbt_prepare_retype(MvpbtCommand *command, Oid relation, List *changes)
{
	ListCell *cell;
	ListCell *inner;

	if (!OidIsValid(relation))
		return;
	foreach(cell, tables_reached(relation))
	{
		Relation table = try_relation_open(lfirst_oid(cell), NoLock);

		if (table == NULL)
			continue;
		foreach(inner, mvpbt_indexes_of(table))
		{
			Relation index = index_open(lfirst_oid(inner), AccessShareLock);

			note_if_rebuilt(command, index, changes);
			index_close(index, NoLock);
		}
		relation_close(table, NoLock);
	}
	command->undropped = list_length(command->rebuilt);
	if (command->undropped == 0)
		mvpbt_allow_foreign_keys();
}

/*
 * Notes that the statement has dropped a relation.  Foreign keys are allowed
 * only once the last index to be rebuilt is gone, since by then the server has
 * saved its definition.  Earlier, that text would name the old type's operator
 * class.
 */
void
mvpbt_note_dropped(MvpbtCommand *command, Oid relation)
{
	ListCell *cell;

	foreach(cell, command->rebuilt)
		if (((MvpbtRebuilt *) lfirst(cell))->index == relation &&
			--command->undropped == 0)
			mvpbt_allow_foreign_keys();
}

bool
mvpbt_is_rebuilt(const MvpbtCommand *command, Relation index)
{
	ListCell *cell;

	foreach(cell, command->rebuilt)
	{
		MvpbtRebuilt *old = lfirst(cell);

		if (old->table == index->rd_index->indrelid &&
			strcmp(old->name, RelationGetRelationName(index)) == 0)
			return true;
	}
	return false;
}
