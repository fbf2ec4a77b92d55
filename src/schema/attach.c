/*
 * attach.c
 *		Fitting a table, and the indexes that it brings, to its new parent.
 *
 * The server attaches an index only to a parent of the same method.  Failing
 * that it builds a second index, or refuses a second primary key.  So an index
 * that differs from the parent's in nothing else is first given that method.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/catalog.h"
#include "catalog/index.h"
#include "catalog/namespace.h"
#include "catalog/partition.h"
#include "catalog/pg_am.h"
#include "catalog/pg_inherits.h"
#include "commands/trigger.h"
#include "miscadmin.h"
#include "mvpbt/detour.h"
#include "mvpbt/keys.h"
#include "mvpbt/move.h"
#include "storage/lmgr.h"
#include "utils/acl.h"
#include "utils/lsyscache.h"

/*
 * Runs the move as a command of its own.  Otherwise keys.c would choose the
 * copies' method anew.
 */
static void
move_apart(const MvpbtMove *move)
{
	MvpbtCommand command;

	mvpbt_enter_command(&command);
	PG_TRY();
	{
		mvpbt_move_now(move);
	}
	PG_FINALLY();
	{
		mvpbt_leave_command(&command);
	}
	PG_END_TRY();
}

static bool
is_in_use(Oid oid)
{
	Relation table = table_open(oid, AccessShareLock);
	bool open_elsewhere = table->rd_refcnt > 1;

	table_close(table, NoLock);
	return open_elsewhere || AfterTriggerPendingOnRel(oid);
}

/* What keeps an index, or one attached to it, from being replaced, or NULL. */
static const char *
why_no_rebuild(Oid top)
{
	ListCell *cell;

	foreach(cell, find_all_inheritors(top, AccessShareLock, NULL))
	{
		Relation index = index_open(lfirst_oid(cell), NoLock);
		Oid table = index->rd_index->indrelid;
		const char *holder = mvpbt_holder_of_oid(index);

		index_close(index, NoLock);
		if (holder != NULL)
			return psprintf("%s refers to it by OID", holder);
		if (is_in_use(table))
			return "its table has open queries or pending trigger events";
	}
	return NULL;
}

/*
 * Gives an index, and those attached to it, the method.  If it cannot, and the
 * change is not required, the server builds a second index.
 */
static void
change_method(Oid top, Oid method, bool required)
{
	const char *obstacle;
	MvpbtMove move = {.to_mvpbt = method != BTREE_AM_OID};
	List *family = NIL;
	ListCell *cell;

	move.tables = find_all_inheritors(IndexGetRelation(top, false),
									  AccessExclusiveLock, NULL);
	if ((obstacle = why_no_rebuild(top)) != NULL)
	{
		ereport(required ? ERROR : NOTICE,
				(errcode(ERRCODE_OBJECT_IN_USE),
				 errmsg("cannot rebuild index \"%s\" like its parent: %s",
						get_rel_name(top), obstacle),
				 errhint("Drop the index, or end that use first.")));
		return;
	}
	ereport(NOTICE,
			(errmsg("rebuilding index \"%s\" as %s, like its parent",
					get_rel_name(top), move.to_mvpbt ? "mvpbt" : "a B-tree")));
	foreach(cell, find_all_inheritors(top, AccessExclusiveLock, NULL))
	{
		MvpbtReplacement *replacement = palloc0(sizeof(MvpbtReplacement));

		replacement->old = lfirst_oid(cell);
		replacement->table = IndexGetRelation(replacement->old, false);
		family = lappend(family, replacement);
	}
	move.families = list_make1(family);
	move_apart(&move);
}

/* The child's number for each column of the parent; NULL if it lacks one. */
static AttrMap *
map_columns(Oid parent_oid, Oid child)
{
	Relation parent = table_open(parent_oid, AccessShareLock);
	TupleDesc columns = RelationGetDescr(parent);
	AttrMap *map = make_attrmap(columns->natts);

	for (int i = 0; map != NULL && i < columns->natts; i++)
	{
		if (TupleDescAttr(columns, i)->attisdropped)
			continue;
		map->attnums[i] =
			get_attnum(child, NameStr(TupleDescAttr(columns, i)->attname));
		if (map->attnums[i] <= 0)
			map = NULL;
	}
	table_close(parent, NoLock);
	return map;
}

static bool
is_btree_or_mvpbt(Relation index)
{
	return index->rd_rel->relam == BTREE_AM_OID || mvpbt_is_index(index);
}

/* Whether the server would attach the index if it had the parent's method. */
static bool
would_match(Relation index, Relation parent)
{
	Oid method = parent->rd_rel->relam;
	Oid families[INDEX_MAX_KEYS];
	IndexInfo *info;
	AttrMap *map;

	if (!is_btree_or_mvpbt(index) || !index->rd_index->indisvalid ||
		index->rd_rel->relispartition ||
		(mvpbt_is_key(parent) && !mvpbt_is_key(index)) ||
		mvpbt_why_no_twin(index, method) != NULL)
		return false;
	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
		families[i] = get_opclass_family(mvpbt_twin_opclass(
			get_index_column_opclass(RelationGetRelid(index), i + 1), method));
	info = BuildIndexInfo(index);
	info->ii_Am = method;
	map = map_columns(parent->rd_index->indrelid, index->rd_index->indrelid);
	return map != NULL &&
		   CompareIndexInfo(info, BuildIndexInfo(parent),
							index->rd_indcollation, parent->rd_indcollation,
							families, parent->rd_opfamily, map);
}

/*
 * Fits one of a locked table's indexes to the parent, unless one fits already.
 * A plain mvpbt index stays what its owner made it, beside a new B-tree.
 */
static void
fit_table(Oid oid, Relation parent)
{
	Relation table = table_open(oid, NoLock);
	Oid method = parent->rd_rel->relam;
	Oid misfit = InvalidOid;
	bool fits = false;
	List *indexes = NIL;
	ListCell *cell;

	if (method != BTREE_AM_OID || mvpbt_indexes_of(table) != NIL)
		indexes = RelationGetIndexList(table);
	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);

		if (would_match(index, parent))
		{
			if (index->rd_rel->relam == method)
				fits = true;
			else if (method != BTREE_AM_OID || mvpbt_is_key(index))
				misfit = lfirst_oid(cell);
		}
		index_close(index, NoLock);
	}
	table_close(table, NoLock);
	if (!fits && OidIsValid(misfit))
		change_method(misfit, method, parent->rd_index->indisprimary);
}

/* pg_upgrade carries files over, so there nothing may change its method. */
void
mvpbt_fit_partitions(Relation parent)
{
	ListCell *cell;

	if (IsBinaryUpgrade)
		return;
	foreach(cell,
			find_inheritance_children(parent->rd_index->indrelid, ShareLock))
		fit_table(lfirst_oid(cell), parent);
}

/*
 * Makes a heap table mvpbt_heap, unless it is in use.  Its pages can stay, but
 * its mvpbt indexes are plain PBTs, and are rebuilt.
 */
static void
make_version_aware(Oid oid)
{
	Relation table = table_open(oid, NoLock);
	List *indexes = mvpbt_indexes_of(table);
	ReindexParams params = {0};
	ListCell *cell;

	table_close(table, NoLock);
	if (is_in_use(oid))
	{
		ereport(
			NOTICE,
			(errmsg(
				 "table \"%s\" stays heap: it has open queries or pending trigger events",
				 get_rel_name(oid)),
			 errhint("Call mvpbt_adopt() on its parent afterwards.")));
		return;
	}
	mvpbt_set_table_method(oid, true);
	foreach(cell, indexes)
	{
		if (get_index_isvalid(lfirst_oid(cell)))
			mvpbt_reindex(lfirst_oid(cell), &params);
		CommandCounterIncrement();
	}
}

/*
 * Locks the table to be attached, as the server will.  Returns InvalidOid for a
 * relation that the server is going to refuse.
 */
static Oid
lock_newcomer(Oid parent, RangeVar *name)
{
	Oid fallback = get_default_partition_oid(parent);
	Oid table;

	if (OidIsValid(fallback))
		LockRelationOid(fallback, AccessExclusiveLock);
	table = RangeVarGetRelid(name, AccessExclusiveLock, true);
	if ((get_rel_relkind(table) != RELKIND_RELATION &&
		 get_rel_relkind(table) != RELKIND_PARTITIONED_TABLE) ||
		!mvpbt_owns(table) || get_rel_relispartition(table) ||
		IsCatalogRelationOid(table) ||
		isOtherTempNamespace(get_rel_namespace(table)) ||
		list_member_oid(find_all_inheritors(table, AccessExclusiveLock, NULL),
						parent))
		return InvalidOid;
	return table;
}

/*
 * Before ATTACH PARTITION: fits the table's method and indexes to the parent.
 * With ONLY, as in a dump, the table keeps its method.
 */
void
mvpbt_prepare_attach(Oid parent_oid, RangeVar *name, bool only)
{
	Oid table = lock_newcomer(parent_oid, name);
	Relation parent;
	ListCell *cell;

	if (!OidIsValid(table) || IsBinaryUpgrade)
		return;
	if (!only && mvpbt_wants_versions(parent_oid, false))
		foreach(cell, find_all_inheritors(table, NoLock, NULL))
			if (get_rel_relkind(lfirst_oid(cell)) == RELKIND_RELATION &&
				mvpbt_method_of(lfirst_oid(cell)) == HEAP_TABLE_AM_OID)
				make_version_aware(lfirst_oid(cell));

	parent = table_open(parent_oid, NoLock);
	foreach(cell, RelationGetIndexList(parent))
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);

		if (is_btree_or_mvpbt(index))
			fit_table(table, index);
		index_close(index, AccessShareLock);
	}
	table_close(parent, NoLock);
	if (get_rel_relkind(table) == RELKIND_PARTITIONED_TABLE &&
		mvpbt_has_unique_index(parent_oid))
		mvpbt_allow_partitioned_unique();
}

/*
 * Before ALTER INDEX ... ATTACH PARTITION: rebuilds the index under its
 * parent's method, if they differ in nothing else.  Raises if it cannot be
 * rebuilt.
 */
void
mvpbt_prepare_index_attach(Oid parent_oid, RangeVar *name)
{
	Oid oid = RangeVarGetRelid(name, NoLock, true);
	Oid table = IndexGetRelation(oid, true);
	Relation parent;
	Relation index;
	bool misfit;

	if (!OidIsValid(table) || IsBinaryUpgrade || !mvpbt_owns(table) ||
		mvpbt_method_of(oid) == mvpbt_method_of(parent_oid) ||
		!get_rel_relispartition(table) ||
		get_partition_parent(table, true) !=
			IndexGetRelation(parent_oid, false))
		return;
	LockRelationOid(IndexGetRelation(parent_oid, false), AccessShareLock);
	LockRelationOid(table, AccessExclusiveLock);
	parent = index_open(parent_oid, NoLock);
	index = index_open(oid, AccessExclusiveLock);
	misfit = is_btree_or_mvpbt(parent) && would_match(index, parent);
	index_close(index, NoLock);
	index_close(parent, NoLock);
	if (misfit)
		change_method(oid, mvpbt_method_of(parent_oid), true);
}
