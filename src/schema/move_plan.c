/*
 * move_plan.c
 *		Deciding which tables and indexes a move changes.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/index.h"
#include "catalog/pg_am.h"
#include "catalog/pg_inherits.h"
#include "mvpbt/move.h"
#include "mvpbt/settings.h"
#include "utils/lsyscache.h"

static void
add_stay(MvpbtMove *move, MvpbtStay stay)
{
	move->stays =
		lappend(move->stays, memcpy(palloc(sizeof(stay)), &stay, sizeof(stay)));
}

static void
add_family(MvpbtMove *move, List *indexes)
{
	List *family = NIL;
	ListCell *cell;

	foreach(cell, indexes)
	{
		MvpbtReplacement *replacement = palloc0(sizeof(MvpbtReplacement));

		replacement->old = lfirst_oid(cell);
		replacement->table = IndexGetRelation(replacement->old, false);
		family = lappend(family, replacement);
	}
	move->families = lappend(move->families, family);
}

/* An index and those attached to it change their method together, or not. */
static void
plan_family(MvpbtMove *move, Oid root)
{
	List *indexes = find_all_inheritors(root, AccessShareLock, NULL);
	MvpbtStay stay = {.index = root};
	ListCell *cell;

	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);

		if (move->to_mvpbt)
			stay.reason = mvpbt_why_stay(move, index, &stay.by_choice);
		else
			mvpbt_check_revertible(index);
		if (stay.reason != NULL && lfirst_oid(cell) != root)
			stay.reason = psprintf("as for its partition \"%s\", %s",
								   RelationGetRelationName(index), stay.reason);
		index_close(index, NoLock);
		if (stay.reason != NULL)
		{
			add_stay(move, stay);
			return;
		}
	}
	add_family(move, indexes);
}

static bool
is_plain_by_accident(Relation index)
{
	return mvpbt_is_index(index) && index->rd_rel->relkind == RELKIND_INDEX &&
		   index->rd_index->indisvalid && mvpbt_options(index)->version_aware &&
		   !mvpbt_built_version_aware(index);
}

/*
 * Plans to rebuild a plain PBT as version-aware.  It keeps its method, so it
 * can be replaced apart from any parent index.
 */
static void
plan_rebuild(MvpbtMove *move, Relation index)
{
	const char *holder = mvpbt_holder_of_oid(index);

	if (holder == NULL)
		add_family(move, list_make1_oid(RelationGetRelid(index)));
	else
		ereport(
			NOTICE,
			(errmsg(
				 "index \"%s\" stays a plain partitioned B-tree: %s refers to it by OID",
				 RelationGetRelationName(index), holder),
			 errhint("REINDEX it afterwards.")));
}

static void
plan_index(MvpbtMove *move, Relation index)
{
	Oid oid = RelationGetRelid(index);
	bool of_other_method = move->to_mvpbt ? index->rd_rel->relam == BTREE_AM_OID
										  : mvpbt_is_index(index);

	if (mvpbt_is_copy(index))
		move->leftovers = lappend_oid(move->leftovers, oid);
	else if (move->to_mvpbt && is_plain_by_accident(index))
		plan_rebuild(move, index);
	else if (of_other_method && !index->rd_rel->relispartition)
		plan_family(move, oid);
	else if (!of_other_method ||
			 index->rd_index->indrelid != linitial_oid(move->tables))
		return; /* it stays as it is, or shares the fate of its parent */
	else if (move->to_mvpbt)
		add_stay(move,
				 (MvpbtStay){
					 oid, "it belongs to an index of the partitioned table"});
	else
		mvpbt_refuse_revert(index,
							"It belongs to an index of the partitioned table.",
							"Revert that table, or detach the partition.");
}

/*
 * Fills in the plan for move->tables, which the caller has locked.  Changes
 * nothing, and raises if the move could not be finished.
 */
void
mvpbt_plan_move(MvpbtMove *move)
{
	ListCell *tables;

	foreach(tables, move->tables)
	{
		Oid oid = lfirst_oid(tables);
		MvpbtCaller caller = mvpbt_act_as_owner(oid);
		Relation table = table_open(oid, NoLock);
		ListCell *indexes;

		if (mvpbt_method_differs(oid, move->to_mvpbt))
			move->changing = lappend_oid(move->changing, oid);
		foreach(indexes, RelationGetIndexList(table))
		{
			Relation index = index_open(lfirst_oid(indexes), AccessShareLock);

			plan_index(move, index);
			index_close(index, NoLock);
		}
		table_close(table, NoLock);
		mvpbt_act_as_caller(&caller);
	}
}

/* Sends a notice for each B-tree that was asked for and cannot be moved. */
void
mvpbt_report_stays(const MvpbtMove *move)
{
	ListCell *cell;

	foreach(cell, move->stays)
	{
		const MvpbtStay *stay = lfirst(cell);

		if (!stay->by_choice)
			ereport(NOTICE, (errmsg("index \"%s\" stays a B-tree: %s",
									get_rel_name(stay->index), stay->reason)));
	}
}
