/*
 * move_copy.c
 *		Creating and building an index's copy under the other method.
 *
 * The definition is taken from the catalogs, where everything is bound by OID.
 *
 * A copy is not marked unique before the swap.  If it were, it would enforce
 * uniqueness without being an arbiter of ON CONFLICT or deferrable, and raise
 * errors that the old index would not.  Its build still looks for duplicates,
 * in case the old index is damaged.
 */
#include "postgres.h"

#include "access/reloptions.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "catalog/indexing.h"
#include "catalog/pg_am.h"
#include "commands/defrem.h"
#include "commands/tablecmds.h"
#include "miscadmin.h"
#include "mvpbt/build.h"
#include "mvpbt/keys.h"
#include "mvpbt/move.h"
#include "nodes/makefuncs.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

/* With the table's OID in it, this is no name that a user would give. */
static char *
copy_prefix(Oid table)
{
	return psprintf("mvpbt_copy_%u", table);
}

/* A copy is known by its name, since REINDEX or TRUNCATE can make it valid. */
bool
mvpbt_is_copy(Relation index)
{
	const char *name = RelationGetRelationName(index);
	const char *prefix = copy_prefix(index->rd_index->indrelid);

	return strncmp(name, prefix, strlen(prefix)) == 0 &&
		   name[strlen(prefix)] == '_' && !index->rd_index->indisunique &&
		   !index->rd_rel->relispartition;
}

static IndexInfo *
describe_copy(Relation old, Oid method, bool concurrent)
{
	IndexInfo *info = BuildIndexInfo(old);

	info->ii_Am = method;
	info->ii_Expressions =
		(List *) mvpbt_stored_tree(old, Anum_pg_index_indexprs);
	info->ii_Predicate = make_ands_implicit(
		(Expr *) mvpbt_stored_tree(old, Anum_pg_index_indpred));
	info->ii_Unique = false;
	info->ii_ExclusionOps = NULL;
	info->ii_ReadyForInserts = !concurrent;
	info->ii_Concurrent = concurrent;
	return info;
}

/*
 * Enters an empty copy in the catalogs, and sets replacement->copy.  The caller
 * keeps DDL away from the table, and if not concurrent, writers too.
 */
void
mvpbt_create_copy(MvpbtReplacement *replacement, bool to_mvpbt, bool concurrent)
{
	MvpbtCaller caller = mvpbt_act_as_owner(replacement->table);
	Relation table = table_open(replacement->table, ShareUpdateExclusiveLock);
	Relation old = index_open(replacement->old, ShareUpdateExclusiveLock);
	Oid method = to_mvpbt ? mvpbt_index_method() : BTREE_AM_OID;
	bits16 flags =
		INDEX_CREATE_SKIP_BUILD | (concurrent ? INDEX_CREATE_CONCURRENT : 0);
	Datum options = transformRelOptions(
		0, mvpbt_stored_options(replacement->old), NULL, NULL, false, false);
	Oid classes[INDEX_MAX_KEYS];
	List *columns = NIL;
	char *name = ChooseRelationName(copy_prefix(replacement->table),
									RelationGetRelationName(old), "idx",
									RelationGetNamespace(table), false);

	for (int i = 0; i < IndexRelationGetNumberOfAttributes(old); i++)
		columns = lappend(
			columns,
			pstrdup(NameStr(TupleDescAttr(RelationGetDescr(old), i)->attname)));
	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(old); i++)
		classes[i] = mvpbt_twin_opclass(
			get_index_column_opclass(replacement->old, i + 1), method);

	replacement->copy = mvpbt_index_create(
		table, name, describe_copy(old, method, concurrent), columns,
		old->rd_rel->reltablespace, old->rd_indcollation, classes,
		old->rd_indoption, options, flags);
	if (!to_mvpbt)
		mvpbt_unmark_btree(replacement->copy, true);
	index_close(old, NoLock);
	table_close(table, NoLock);
	mvpbt_act_as_caller(&caller);
}

/* Builds the copy.  If concurrent, writers feed it from the commit on. */
void
mvpbt_build_copy(const MvpbtReplacement *replacement, bool concurrent)
{
	MvpbtCaller caller = mvpbt_act_as_owner(replacement->table);
	Relation table = table_open(replacement->table, ShareUpdateExclusiveLock);
	Relation old = index_open(replacement->old, AccessShareLock);
	Relation copy = index_open(replacement->copy, RowExclusiveLock);
	IndexInfo *info = BuildIndexInfo(copy);

	/* Duplicates that a deferred check has yet to see are not damage. */
	CheckTableNotInUse(table, "CREATE INDEX");
	info->ii_Unique = old->rd_index->indisunique;
	info->ii_Concurrent = concurrent;

	/*
	 * A HOT chain that suits the old index suits the copy.  Unless told that
	 * this is a rebuild, the server doubts every chain, and keeps the planner
	 * from the index until all running transactions have ended.
	 */
	index_build(table, copy, info, !old->rd_index->indcheckxmin, true);
	index_close(copy, NoLock);
	index_close(old, NoLock);
	table_close(table, NoLock);
	mvpbt_act_as_caller(&caller);
	if (concurrent)
		index_set_state_flags(replacement->copy, INDEX_CREATE_SET_READY);
	CommandCounterIncrement();
}

/*
 * Raises on a duplicate key.  A version-aware copy gets its rows only in
 * validation, which does not check them, since the copy is not marked unique.
 */
static void
refuse_duplicates(Relation table, Relation copy, Snapshot snapshot)
{
	MvpbtCursor *cursor = palloc(sizeof(MvpbtCursor));
	MvpbtPosition previous = {.keylen = 0};
	const MvpbtEntry *entry;

	mvpbt_cursor_init(cursor, copy, MVPBT_SEE_SNAPSHOT, snapshot);
	mvpbt_cursor_start(cursor, &mvpbt_whole_range, 1);
	while ((entry = mvpbt_cursor_next(cursor)) != NULL)
		mvpbt_check_next_key(table, copy, &previous, entry);
	mvpbt_cursor_free(cursor);
	pfree(cursor);
}

/* Updates the copy's size in pg_class.  The build recorded it while empty. */
static void
record_size(Relation copy, Relation old)
{
	Relation classes = table_open(RelationRelationId, RowExclusiveLock);
	HeapTuple row =
		SearchSysCacheCopy1(RELOID, ObjectIdGetDatum(RelationGetRelid(copy)));
	Form_pg_class form = (Form_pg_class) GETSTRUCT(row);

	form->relpages = (int32) RelationGetNumberOfBlocks(copy);
	form->reltuples = (float4) mvpbt_estimate_rows(old);
	CatalogTupleUpdate(classes, &row->t_self, row);
	table_close(classes, RowExclusiveLock);
}

/* Adds the rows of the snapshot that a concurrently built copy lacks. */
void
mvpbt_validate_copy(const MvpbtReplacement *replacement, Snapshot snapshot)
{
	MvpbtCaller caller = mvpbt_act_as_owner(replacement->table);
	Relation table = table_open(replacement->table, ShareUpdateExclusiveLock);
	Relation old = index_open(replacement->old, AccessShareLock);
	Relation copy = index_open(replacement->copy, RowExclusiveLock);

	validate_index(replacement->table, replacement->copy, snapshot);
	if (mvpbt_built_version_aware(copy))
	{
		if (old->rd_index->indisunique)
			refuse_duplicates(table, copy, snapshot);
		record_size(copy, old);
	}
	index_close(copy, NoLock);
	index_close(old, NoLock);
	table_close(table, NoLock);
	mvpbt_act_as_caller(&caller);
}
