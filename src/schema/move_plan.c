/*
 * move_plan.c
 *		Deciding which tables and indexes a move changes.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/dependency.h"
#include "catalog/index.h"
#include "catalog/pg_am.h"
#include "catalog/pg_inherits.h"
#include "mvpbt/move.h"
#include "mvpbt/settings.h"
#include "utils/lsyscache.h"

static bool
has_constraints(Relation index)
{
	Oid oid = RelationGetRelid(index);

	return OidIsValid(get_index_constraint(oid)) ||
		   get_index_ref_constraints(oid) != NIL;
}

/* A class that merely orders like one of mvpbt's would come back as another. */
static bool
has_way_back(Relation index)
{
	for (int i = 1; i <= IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		Oid class = get_index_column_opclass(RelationGetRelid(index), i);
		Oid twin = mvpbt_twin_opclass(class, mvpbt_index_method());

		if (mvpbt_twin_opclass(twin, BTREE_AM_OID) != class)
			return false;
	}
	return true;
}

/* Why a B-tree stays one, or NULL. */
static const char *
why_stay(const MvpbtMove *move, Relation index, bool *by_choice)
{
	const char *reason;

	*by_choice = !move->keys;
	if (!move->keys && has_constraints(index))
		return "a constraint or a foreign key rests on it";
	if (!move->keys && index->rd_index->indisreplident)
		return "it is the replica identity";
	*by_choice = false;
	if (!index->rd_index->indisvalid)
		return "it is not valid";
	reason = mvpbt_why_btree(index);
	if (reason == NULL && !has_way_back(index))
		reason = "its operator class needs mvpbt_add_opclass()";
	return reason;
}

static void
refuse_revert(Relation index, const char *detail, const char *hint)
{
	ereport(ERROR, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
					errmsg("index \"%s\" cannot become a B-tree",
						   RelationGetRelationName(index)),
					errdetail_internal("%s", detail), errhint("%s", hint)));
}

/* An index that stayed behind would keep its table from becoming heap. */
static void
check_revertible(Relation index)
{
	if (!index->rd_index->indisvalid)
		refuse_revert(index, "It is not valid.",
					  "Drop it or make it valid, and try again.");
	for (int i = 1; i <= IndexRelationGetNumberOfKeyAttributes(index); i++)
		if (!OidIsValid(mvpbt_twin_opclass(
				get_index_column_opclass(RelationGetRelid(index), i),
				BTREE_AM_OID)))
			refuse_revert(index, "B-tree has no equal of its operator class.",
						  "Create one, or drop the index.");
}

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
			stay.reason = why_stay(move, index, &stay.by_choice);
		else
			check_revertible(index);
		if (stay.reason != NULL && lfirst_oid(cell) != root)
			stay.reason = psprintf("so does \"%s\" of a partition: %s",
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

static void
plan_index(MvpbtMove *move, Relation index)
{
	Oid oid = RelationGetRelid(index);
	bool of_other_method = move->to_mvpbt ? index->rd_rel->relam == BTREE_AM_OID
										  : mvpbt_is_index(index);

	if (mvpbt_is_copy(index))
		move->leftovers = lappend_oid(move->leftovers, oid);
	else if (move->to_mvpbt && is_plain_by_accident(index))
		add_family(move, list_make1_oid(oid));
	else if (!of_other_method)
		return;
	else if (!index->rd_rel->relispartition)
		plan_family(move, oid);
	else if (index->rd_index->indrelid != linitial_oid(move->tables))
		return; /* it shares the fate of its parent */
	else if (move->to_mvpbt)
		add_stay(move,
				 (MvpbtStay){
					 oid, "it belongs to an index of the partitioned table"});
	else
		refuse_revert(index, "It belongs to an index of the partitioned table.",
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
