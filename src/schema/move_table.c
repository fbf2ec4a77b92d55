/*
 * move_table.c
 *		The table's side of a move: who may move it, its partitions, and the
 *		change of its access method.
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/catalog.h"
#include "catalog/dependency.h"
#include "catalog/indexing.h"
#include "catalog/namespace.h"
#include "catalog/objectaccess.h"
#include "catalog/pg_am.h"
#include "catalog/pg_inherits.h"
#include "commands/tablecmds.h"
#include "miscadmin.h"
#include "mvpbt/move.h"
#include "mvpbt/settings.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

/* Raises unless the table can be moved, and with to_change by this user. */
void
mvpbt_check_movable(Oid table, bool to_change)
{
	char kind = get_rel_relkind(table);
	char *name = get_rel_name(table);
	Oid schema = get_rel_namespace(table);

	if (kind != RELKIND_RELATION && kind != RELKIND_MATVIEW &&
		kind != RELKIND_PARTITIONED_TABLE)
		ereport(ERROR, (errcode(ERRCODE_WRONG_OBJECT_TYPE),
						errmsg("%s is not a table or a materialized view",
							   name != NULL ? quote_identifier(name)
											: psprintf("relation %u", table)),
						errhint("Name the table, not one of its indexes.")));
	if (to_change && !mvpbt_owns(table))
		aclcheck_error(ACLCHECK_NOT_OWNER, get_relkind_objtype(kind), name);
	if (IsCatalogRelationOid(table) || isOtherTempNamespace(schema))
		ereport(
			ERROR,
			(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			 errmsg("cannot move table \"%s\"", name),
			 errhint(
				 "System catalogs and the temporary tables of other sessions stay as they are.")));
}

/*
 * Checks and locks a table and its partitions, and returns their OIDs, top
 * down.  Foreign partitions are left out.  The check comes first too, so that
 * nobody gets a lock on a table that is not theirs.
 */
List *
mvpbt_lock_tree(Oid table, bool to_change, void (*lock)(Oid))
{
	List *tables = list_make1_oid(table);

	for (int i = 0; i < list_length(tables); i++)
	{
		Oid next = list_nth_oid(tables, i);
		ListCell *cell;

		mvpbt_check_movable(next, to_change);
		lock(next);
		mvpbt_check_movable(next, to_change);
		if (get_rel_relkind(next) != RELKIND_PARTITIONED_TABLE)
			continue;
		foreach(cell, find_inheritance_children_extended(next, false, NoLock,
														 NULL, NULL))
			if (get_rel_relkind(lfirst_oid(cell)) != RELKIND_FOREIGN_TABLE)
				tables = lappend_oid(tables, lfirst_oid(cell));
	}
	return tables;
}

/*
 * Was the index built version-aware?  This reads its metapage, and so does not
 * depend on the table's present method.
 */
bool
mvpbt_built_version_aware(Relation index)
{
	PGAlignedBlock page;

	if (!mvpbt_is_index(index) || index->rd_rel->relkind != RELKIND_INDEX ||
		!index->rd_index->indisready)
		return false;
	mvpbt_meta_copy(index, &page);
	return (mvpbt_meta(page.data)->flags & MVPBT_META_VERSION_AWARE) != 0;
}

/*
 * Does the move change the method of this locked table?  Raises if its pages
 * are not heap's.  A partitioned table without a method is left without one.
 */
bool
mvpbt_method_differs(Oid table, bool to_mvpbt)
{
	Relation relation = table_open(table, NoLock);
	Oid method = relation->rd_rel->relam;
	bool has_hook = method == mvpbt_table_method();

	if (to_mvpbt && !has_hook && relation->rd_tableam != NULL &&
		relation->rd_tableam != GetHeapamTableAmRoutine())
		ereport(
			ERROR,
			(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			 errmsg("table \"%s\" is not stored as a heap",
					RelationGetRelationName(relation)),
			 errhint(
				 "Rewrite it first, with ALTER TABLE ... SET ACCESS METHOD mvpbt_heap.")));
	table_close(relation, NoLock);
	return to_mvpbt ? OidIsValid(method) && !has_hook : has_hook;
}

/*
 * Makes every backend reopen the table's indexes.  None may be version-aware:
 * it has missed the deletes since its table became heap, or is about to.
 */
static void
invalidate_indexes(Relation table)
{
	ListCell *cell;

	foreach(cell, RelationGetIndexList(table))
	{
		Relation index = relation_open(lfirst_oid(cell), AccessShareLock);

		if (mvpbt_built_version_aware(index))
			ereport(
				ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg(
					 "cannot change the access method of table \"%s\" under version-aware index \"%s\"",
					 RelationGetRelationName(table),
					 RelationGetRelationName(index)),
				 errdetail(
					 "Such an index misses the deletes made while its table is not mvpbt_heap."),
				 errhint("REINDEX or drop the index, and try again.")));
		CacheInvalidateRelcache(index);
		relation_close(index, NoLock);
	}
}

/* Makes a table mvpbt_heap, or heap.  The caller has it locked exclusively. */
void
mvpbt_set_table_method(Oid table, bool to_mvpbt)
{
	Relation relation = table_open(table, NoLock);
	Relation classes = table_open(RelationRelationId, RowExclusiveLock);
	HeapTuple row = SearchSysCacheCopy1(RELOID, ObjectIdGetDatum(table));
	Form_pg_class form = (Form_pg_class) GETSTRUCT(row);
	ObjectAddress dependent = {RelationRelationId, table, 0};
	ObjectAddress method = {AccessMethodRelationId,
							to_mvpbt ? mvpbt_table_method() : HEAP_TABLE_AM_OID,
							0};

	CheckTableNotInUse(relation, "ALTER TABLE");
	invalidate_indexes(relation);
	form->relam = method.objectId;
	CatalogTupleUpdate(classes, &row->t_self, row);
	deleteDependencyRecordsForClass(RelationRelationId, table,
									AccessMethodRelationId, DEPENDENCY_NORMAL);
	if (to_mvpbt)
		recordDependencyOn(&dependent, &method, DEPENDENCY_NORMAL);
	table_close(classes, RowExclusiveLock);
	table_close(relation, NoLock);
	CommandCounterIncrement();
	InvokeObjectPostAlterHook(RelationRelationId, table, 0);
}

/*
 * From here to mvpbt_act_as_caller, a table's index expressions and operator
 * classes run as they do in REINDEX.  An abort undoes it too.
 */
MvpbtCaller
mvpbt_act_as_owner(Oid table)
{
	Relation relation = table_open(table, AccessShareLock);
	MvpbtCaller caller;

	GetUserIdAndSecContext(&caller.user, &caller.flags);
	SetUserIdAndSecContext(relation->rd_rel->relowner,
						   caller.flags | SECURITY_RESTRICTED_OPERATION);
	caller.settings_level = NewGUCNestLevel();
	mvpbt_restrict_search_path();
	table_close(relation, NoLock);
	return caller;
}

/* Also undoes whatever settings the owner's code has changed. */
void
mvpbt_act_as_caller(const MvpbtCaller *caller)
{
	AtEOXact_GUC(false, caller->settings_level);
	SetUserIdAndSecContext(caller->user, caller->flags);
}
