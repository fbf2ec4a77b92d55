/*
 * keys.c
 *		Deciding the method of each index that DDL has defined as a B-tree.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/nbtree.h"
#include "access/reloptions.h"
#include "access/xact.h"
#include "catalog/catalog.h"
#include "catalog/objectaccess.h"
#include "catalog/partition.h"
#include "catalog/pg_am.h"
#include "commands/defrem.h"
#include "miscadmin.h"
#include "mvpbt/detour.h"
#include "mvpbt/keys.h"
#include "mvpbt/settings.h"
#include "storage/bufmgr.h"
#include "utils/lsyscache.h"

typedef enum Wish
{
	WISH_BTREE,
	WISH_MVPBT_IF_POSSIBLE,
	WISH_MVPBT
} Wish;

static object_access_hook_type next_access;

/*
 * Does mvpbt.replace_btree apply to this index?  Never under pg_upgrade, which
 * carries the index's file over.
 */
static bool
setting_applies(Relation index)
{
	return mvpbt_replace_btree && !IsBinaryUpgrade &&
		   mvpbt_wants_versions(index->rd_index->indrelid, true);
}

static void
report_btree(Relation index, const char *reason)
{
	ereport(NOTICE, (errmsg("index \"%s\" stays a B-tree: %s",
							RelationGetRelationName(index), reason)));
}

static Wish
wish_of_parent(Relation index)
{
	Oid parent = get_partition_parent(RelationGetRelid(index), false);

	if (mvpbt_method_of(parent) != BTREE_AM_OID)
		return WISH_MVPBT;
	if (setting_applies(index))
		report_btree(
			index, psprintf("its parent \"%s\" is one", get_rel_name(parent)));
	return WISH_BTREE;
}

/* "Rebuilt" means by the server, from an index that the user made earlier. */
static Wish
wish_for(Relation index, DefElem *marker, bool rebuilt)
{
	if (mvpbt_command->wants_mvpbt)
		return WISH_MVPBT;
	if (index->rd_rel->relispartition)
		return wish_of_parent(index);
	if (rebuilt)
		return mvpbt_is_rebuilt(mvpbt_command, index) ||
					   (marker != NULL && defGetBoolean(marker))
				   ? WISH_MVPBT_IF_POSSIBLE
				   : WISH_BTREE;
	if (marker != NULL)
		return defGetBoolean(marker) ? WISH_MVPBT : WISH_BTREE;
	return setting_applies(index) ? WISH_MVPBT_IF_POSSIBLE : WISH_BTREE;
}

static void
make_mvpbt(Relation index)
{
	bool partitioned = index->rd_rel->relkind == RELKIND_PARTITIONED_INDEX;

	/* ALTER COLUMN TYPE hands an old file only to an index of its classes. */
	if (!partitioned && RelationGetNumberOfBlocks(index) != 0)
		elog(ERROR, "index \"%s\" already has a B-tree's file",
			 RelationGetRelationName(index));
	mvpbt_set_index_method(index, mvpbt_index_method());
	if (partitioned && index->rd_index->indisunique)
		mvpbt_allow_partitioned_unique();
}

/* The server has checked the options as mvpbt's; see command.c. */
static void
keep_btree(Relation index, bool marked, bool inherited_options)
{
	Oid oid = RelationGetRelid(index);

	if (marked || (inherited_options && mvpbt_stored_options(oid) != NIL))
		mvpbt_unmark_btree(oid, inherited_options);
	btoptions(transformRelOptions(0, mvpbt_stored_options(oid), NULL, NULL,
								  false, false),
			  true);
}

static void
decide_method(Relation index, bool rebuilt)
{
	DefElem *marker = mvpbt_find_marker(RelationGetRelid(index));
	Wish wish = wish_for(index, marker, rebuilt);
	const char *obstacle = NULL;

	/*
	 * An index that was asked for as mvpbt, or is rebuilt, stays a B-tree only
	 * if an operator class prevents the change.
	 */
	if (wish != WISH_BTREE)
		obstacle = wish == WISH_MVPBT || rebuilt
					   ? mvpbt_why_no_twin(index, mvpbt_index_method())
					   : mvpbt_why_btree(index);
	if (obstacle != NULL && wish == WISH_MVPBT)
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("index \"%s\" cannot be an mvpbt index: %s",
						RelationGetRelationName(index), obstacle),
				 errhint("Add the operator class to mvpbt, or use a B-tree.")));
	if (obstacle != NULL)
		report_btree(index, obstacle);
	if (wish != WISH_BTREE && obstacle == NULL)
		make_mvpbt(index);
	else
		keep_btree(index, marker != NULL,
				   rebuilt || obstacle != NULL ||
					   index->rd_rel->relispartition);
}

/* Before 18, a unique index on a partitioned table always starts as B-tree. */
static void
at_new_index(Relation index, bool rebuilt)
{
	if (index->rd_rel->relam == BTREE_AM_OID)
		decide_method(index, rebuilt);
	else if (index->rd_rel->relam != mvpbt_index_method() ||
			 !index->rd_index->indisunique)
		return;
	if (index->rd_rel->relkind == RELKIND_PARTITIONED_INDEX &&
		mvpbt_command->recurses)
		mvpbt_fit_partitions(index);
}

/* The server has made the relation's catalog entries, and builds it next. */
static void
at_new_relation(Oid oid, bool internal)
{
	Relation relation = RelationIdGetRelation(oid);

	if (relation == NULL)
		return;
	if ((relation->rd_rel->relkind == RELKIND_INDEX ||
		 relation->rd_rel->relkind == RELKIND_PARTITIONED_INDEX) &&
		!IsToastRelation(relation))
	{
		CommandCounterIncrement();
		at_new_index(relation, internal);
	}
	RelationClose(relation);
}

static void
at_object_access(ObjectAccessType access, Oid catalog, Oid object, int column,
				 void *detail)
{
	if (next_access)
		next_access(access, catalog, object, column, detail);
	if (mvpbt_command == NULL || !mvpbt_command->makes_indexes ||
		catalog != RelationRelationId || column != 0)
		return;
	if (access == OAT_POST_CREATE)
		at_new_relation(object,
						((ObjectAccessPostCreate *) detail)->is_internal);
	else if (access == OAT_DROP)
		mvpbt_note_dropped(mvpbt_command, object);
}

void
mvpbt_keys_install(void)
{
	next_access = object_access_hook;
	object_access_hook = at_object_access;
}
