/*
 * methods.c
 *		Turning the catalog entries of a B-tree into an mvpbt index's, and back.
 */
#include "postgres.h"

#include "access/reloptions.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/catalog.h"
#include "catalog/dependency.h"
#include "catalog/indexing.h"
#include "catalog/pg_am.h"
#include "catalog/pg_opclass.h"
#include "catalog/pg_type.h"
#include "mvpbt/detour.h"
#include "mvpbt/keys.h"
#include "nodes/makefuncs.h"
#include "storage/lmgr.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

static HeapTuple
copy_row(int cache, Oid key)
{
	HeapTuple row = SearchSysCacheCopy1(cache, ObjectIdGetDatum(key));

	if (!HeapTupleIsValid(row))
		elog(ERROR, "cache lookup failed for object %u", key);
	return row;
}

static void
update_row(Oid catalog_oid, HeapTuple row)
{
	Relation catalog = table_open(catalog_oid, RowExclusiveLock);

	CatalogTupleUpdate(catalog, &row->t_self, row);
	table_close(catalog, RowExclusiveLock);
}

/* The operator classes in a pg_index row, in place. */
static Oid *
classes_in(HeapTuple row)
{
	bool isnull;
	Datum classes =
		SysCacheGetAttr(INDEXRELID, row, Anum_pg_index_indclass, &isnull);

	return ((oidvector *) DatumGetPointer(classes))->values;
}

const char *
mvpbt_why_no_twin(Relation index, Oid method)
{
	Oid *classes = classes_in(copy_row(INDEXRELID, RelationGetRelid(index)));

	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		Form_pg_opclass class =
			(Form_pg_opclass) GETSTRUCT(copy_row(CLAOID, classes[i]));

		if (!OidIsValid(mvpbt_twin_opclass(classes[i], method)))
			return psprintf(
				"its operator class \"%s\" needs mvpbt_add_opclass()",
				NameStr(class->opcname));
		if (get_attoptions(RelationGetRelid(index), (int16) (i + 1)) != 0)
			return psprintf("its operator class \"%s\" has options",
							NameStr(class->opcname));
	}
	return NULL;
}

const char *
mvpbt_why_btree(Relation index)
{
	if (IsCatalogRelationOid(index->rd_index->indrelid))
		return "it belongs to a system catalog";
	if (mvpbt_logical_apply_needs_btree(index))
		return "a subscription needs it to find the rows of a table without a key";
	return mvpbt_why_no_twin(index, mvpbt_index_method());
}

bool
mvpbt_is_key(Relation index)
{
	return index->rd_index->indisunique &&
		   OidIsValid(get_index_constraint(RelationGetRelid(index)));
}

List *
mvpbt_stored_options(Oid relation)
{
	bool isnull;
	Datum options = SysCacheGetAttr(RELOID, copy_row(RELOID, relation),
									Anum_pg_class_reloptions, &isnull);

	return isnull ? NIL : untransformRelOptions(options);
}

static bool
is_marker(const DefElem *option)
{
	return strcmp(option->defname, MVPBT_MARKER) == 0;
}

DefElem *
mvpbt_find_marker(Oid index)
{
	ListCell *cell;

	foreach(cell, mvpbt_stored_options(index))
		if (is_marker(lfirst(cell)))
			return lfirst(cell);
	return NULL;
}

static bool
btree_knows(const DefElem *option)
{
	return strcmp(option->defname, "fillfactor") == 0 ||
		   strcmp(option->defname, "deduplicate_items") == 0 ||
		   strcmp(option->defname, "vacuum_cleanup_index_scale_factor") == 0;
}

/* The index's options without the marker, and perhaps with B-tree's alone. */
static List *
unmarked_options(Oid index, bool btree_only)
{
	List *options = mvpbt_stored_options(index);
	ListCell *cell;

	foreach(cell, options)
		if (btree_only ? !btree_knows(lfirst(cell)) : is_marker(lfirst(cell)))
			options = foreach_delete_current(options, cell);
	return options;
}

static List *
marked_options(Oid index)
{
	return lappend(unmarked_options(index, false),
				   makeDefElem(MVPBT_MARKER, (Node *) makeString("true"), -1));
}

static void
update_class(Oid index, Oid method, List *options)
{
	Relation catalog = table_open(RelationRelationId, RowExclusiveLock);
	int columns[] = {Anum_pg_class_relam, Anum_pg_class_reloptions};
	Datum values[] = {
		ObjectIdGetDatum(method),
		transformRelOptions(0, options, NULL, NULL, false, false)};
	bool isnull[] = {false, options == NIL};
	HeapTuple row = heap_modify_tuple_by_cols(copy_row(RELOID, index),
											  RelationGetDescr(catalog), 2,
											  columns, values, isnull);
	ItemPointerData old = row->t_self;

	/*
	 * The server wants this lock against its updates in place, unless a lock on
	 * the table keeps them away.  That of CREATE INDEX does not.
	 */
	LockTuple(catalog, &old, ExclusiveLock);
	CatalogTupleUpdate(catalog, &old, row);
	UnlockTuple(catalog, &old, ExclusiveLock);
	table_close(catalog, RowExclusiveLock);
}

void
mvpbt_mark_index(Oid index)
{
	update_class(index, mvpbt_index_method(), marked_options(index));
	CommandCounterIncrement();
}

void
mvpbt_unmark_btree(Oid index, bool all)
{
	update_class(index, BTREE_AM_OID, unmarked_options(index, all));
	CommandCounterIncrement();
}

/* Twins may store different types: B-tree keeps a name as a cstring. */
static void
update_stored_type(Relation index, int column, Oid from, Oid to)
{
	Form_pg_opclass old = (Form_pg_opclass) GETSTRUCT(copy_row(CLAOID, from));
	Form_pg_opclass new = (Form_pg_opclass) GETSTRUCT(copy_row(CLAOID, to));
	AttrNumber source = index->rd_index->indkey.values[column];
	Oid stored = new->opckeytype;
	HeapTuple row;
	Form_pg_attribute attribute;

	if (old->opckeytype == new->opckeytype)
		return;
	if (!OidIsValid(stored))
		stored = source != 0 ? get_atttype(index->rd_index->indrelid, source)
							 : new->opcintype;
	row =
		SearchSysCacheCopyAttNum(RelationGetRelid(index), (int16) (column + 1));
	attribute = (Form_pg_attribute) GETSTRUCT(row);
	attribute->atttypid = stored;
	attribute->attstorage = get_typstorage(stored);
	get_typlenbyvalalign(stored, &attribute->attlen, &attribute->attbyval,
						 &attribute->attalign);
	update_row(AttributeRelationId, row);
}

void
mvpbt_depend_on_classes(Oid index)
{
	HeapTuple row = copy_row(INDEXRELID, index);
	ObjectAddresses *classes = new_object_addresses();
	ObjectAddress address;

	for (int i = 0; i < ((Form_pg_index) GETSTRUCT(row))->indnkeyatts; i++)
	{
		ObjectAddressSet(address, OperatorClassRelationId, classes_in(row)[i]);
		add_exact_object_address(&address, classes);
	}
	deleteDependencyRecordsForClass(RelationRelationId, index,
									OperatorClassRelationId, DEPENDENCY_NORMAL);
	ObjectAddressSet(address, RelationRelationId, index);
	record_object_address_dependencies(&address, classes, DEPENDENCY_NORMAL);
	free_object_addresses(classes);
	CommandCounterIncrement();
}

static void
update_classes(Relation index, Oid method)
{
	HeapTuple row = copy_row(INDEXRELID, RelationGetRelid(index));
	Oid *classes = classes_in(row);

	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		Oid twin = mvpbt_twin_opclass(classes[i], method);

		if (!OidIsValid(twin))
			elog(ERROR, "operator class %u has no twin", classes[i]);
		update_stored_type(index, i, classes[i], twin);
		classes[i] = twin;
	}
	update_row(IndexRelationId, row);
}

void
mvpbt_set_index_method(Relation index, Oid method)
{
	Oid oid = RelationGetRelid(index);

	if (method == BTREE_AM_OID)
		update_class(oid, method, unmarked_options(oid, true));
	else if (mvpbt_is_key(index))
		update_class(oid, method, marked_options(oid));
	else
		update_class(oid, method, mvpbt_stored_options(oid));
	update_classes(index, method);
	CacheInvalidateRelcacheByRelid(index->rd_index->indrelid);
	mvpbt_reload_index(index);
	mvpbt_depend_on_classes(oid);
}
