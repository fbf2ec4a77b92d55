/*
 * indexes.c
 *		What the planner is told of a table's indexes.
 *
 * The planner keeps some things for B-tree: row comparisons, a column's true
 * least and greatest value, LIKE, bare booleans, subnet tests and proofs of
 * uniqueness.  So in its private notes an mvpbt index poses as a B-tree.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "access/table.h"
#include "catalog/pg_am.h"
#include "mvpbt/catalog.h"
#include "mvpbt/query.h"
#include "mvpbt/settings.h"
#include "utils/catcache.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#define FAMILIES_KEPT 251

/* Bytes for each entry: header, line pointer, alignment and free space. */
#define BTREE_OVERHEAD 17

static bool
is_ours(const IndexOptInfo *info)
{
	return (amcostestimate_function) info->amcostestimate ==
			   mvpbt_cost_estimate &&
		   !info->hypothetical;
}

/* The MvpbtPlannedIndex of an mvpbt index, or NULL for any other index. */
MvpbtPlannedIndex *
mvpbt_planned(IndexOptInfo *info)
{
	MvpbtPlannedIndex *planned = (MvpbtPlannedIndex *) info;

	return (amcostestimate_function) info->amcostestimate ==
					   mvpbt_estimate_planned &&
				   planned->families != NULL
			   ? planned
			   : NULL;
}

/* Is it an mvpbt index with INCLUDE columns that has got an index-only path? */
bool
mvpbt_covers_with_included(IndexOptInfo *info)
{
	return info->ncolumns > info->nkeycolumns && mvpbt_planned(info) != NULL &&
		   mvpbt_planned(info)->covers_query;
}

/* Every planning asks for each column of each index, so counts are kept. */
static struct
{
	Oid family;
	int operators;
} counted[FAMILIES_KEPT];

static void
forget_counts(Datum argument, int cache, uint32 hash)
{
	memset(counted, 0, sizeof(counted));
}

static int
operators_in(Oid family)
{
	static bool is_told_of_changes;
	uint32 place = family % FAMILIES_KEPT;
	CatCList *members;

	if (counted[place].family == family)
		return counted[place].operators;
	if (!is_told_of_changes)
		CacheRegisterSyscacheCallback(AMOPSTRATEGY, forget_counts, (Datum) 0);
	is_told_of_changes = true;
	members = SearchSysCacheList1(AMOPSTRATEGY, ObjectIdGetDatum(family));
	counted[place].family = family;
	counted[place].operators = members->n_members;
	ReleaseCatCacheList(members);
	return counted[place].operators;
}

/*
 * Takes on B-tree's operator families, unless that would hide an operator that
 * was added to ours alone.  One that ours lacks is left to conditions.c.
 */
static void
pose_as_btree(MvpbtPlannedIndex *planned)
{
	bool in_name_too = planned->is_rewritten;
	IndexOptInfo *info = &planned->info;

	if (info->sortopfamily == NULL)
		return;
	info->opfamily = palloc(info->nkeycolumns * sizeof(Oid));
	for (int i = 0; i < info->nkeycolumns; i++)
	{
		bool borrows = operators_in(planned->families[i]) <=
					   operators_in(info->sortopfamily[i]);

		info->opfamily[i] =
			borrows ? info->sortopfamily[i] : planned->families[i];
		in_name_too &= borrows;
	}
	if (in_name_too)
		info->relam = BTREE_AM_OID;
}

/* A partitioned index is never scanned, but from 16 on it proves uniqueness. */
static void
pose_for_proofs(IndexOptInfo *info)
{
	for (int i = 0; i < info->nkeycolumns; i++)
	{
		List *families = get_mergejoin_opfamilies(
			get_opfamily_member(info->opfamily[i], info->opcintype[i],
								info->opcintype[i], BTEqualStrategyNumber));

		if (families != NIL)
			info->opfamily[i] = linitial_oid(families);
	}
}

/* Returns false if the table must be read by other means. */
static bool
describe_open(PlannerInfo *root, MvpbtPlannedIndex *planned, Relation table,
			  Relation index)
{
	MvpbtIndex *handle = mvpbt_index(index);
	bool is_stale = mvpbt_is_stale(index);
	MvpbtPnState pns[MVPBT_LOGS];
	const MvpbtView *view;

	if (is_stale && !handle->stale_reported)
		mvpbt_report_stale(index, WARNING);
	handle->stale_reported = is_stale;
	if (is_stale)
		return false;

	view = mvpbt_current_view(handle, index, pns);
	if (ActiveSnapshotSet() && mvpbt_lacks_rows_for(view, GetActiveSnapshot()))
	{
		/* As with indcheckxmin, a later snapshot gets a new plan. */
		root->glob->transientPlan = true;
		return false;
	}
	planned->answers_alone =
		handle->version_aware && !(view->flags & MVPBT_META_RECHECK);
	planned->census = mvpbt_take_census(table, view, pns);
	planned->census.counts_rows &= planned->answers_alone;
	planned->info.tree_height = planned->census.height;
	return true;
}

static bool
describe(PlannerInfo *root, MvpbtPlannedIndex *planned, Relation table)
{
	Relation index;
	bool usable;

	if (!mvpbt_preloaded)
		return false;
	index = index_open(planned->info.indexoid, NoLock);
	usable = describe_open(root, planned, table, index);
	index_close(index, NoLock);

	if (planned->answers_alone)
		planned->all_visible = 1;
	planned->families = planned->info.opfamily;
	pose_as_btree(planned);
	return usable;
}

/*
 * Reports the pages that a B-tree would have.  The server costs an index by its
 * pages; ours have several times as many entries, but an entry takes as long to
 * read.
 */
static void
size_as_btree(MvpbtPlannedIndex *planned)
{
	double entries = planned->census.counts_rows
						 ? Min(planned->census.most, planned->info.tuples)
						 : planned->info.tuples;
	double leaves = planned->census.leaves + entries * BTREE_OVERHEAD / BLCKSZ;

	planned->info.pages = 1 + (BlockNumber) Min(Max(leaves, 1), PG_INT32_MAX);
}

static bool
has_column(const IndexOptInfo *info, int attribute)
{
	for (int i = 0; i < info->ncolumns; i++)
		if (info->indexkeys[i] == attribute)
			return true;
	return false;
}

/* Can the mvpbt index do all that the B-tree can? */
static bool
replaces(const MvpbtPlannedIndex *ours, const IndexOptInfo *btree)
{
	const IndexOptInfo *info = &ours->info;

	if (!ours->answers_alone || info->relam != BTREE_AM_OID ||
		info->nkeycolumns != btree->nkeycolumns ||
		!equal(info->indexprs, btree->indexprs) ||
		!equal(info->indpred, btree->indpred))
		return false;
	for (int i = 0; i < btree->nkeycolumns; i++)
		if (info->indexkeys[i] != btree->indexkeys[i] ||
			info->opfamily[i] != btree->opfamily[i] ||
			info->indexcollations[i] != btree->indexcollations[i] ||
			info->reverse_sort[i] != btree->reverse_sort[i] ||
			info->nulls_first[i] != btree->nulls_first[i] ||
			operators_in(ours->families[i]) != operators_in(btree->opfamily[i]))
			return false;
	for (int i = btree->nkeycolumns; i < btree->ncolumns; i++)
		if (!has_column(info, btree->indexkeys[i]))
			return false;
	return true;
}

/*
 * A B-tree beside its mvpbt twin is never scanned, even while nothing is dead:
 * a cached plan would stay with it once it is bloated.  It still gives proofs.
 */
static void
retire_if_replaced(IndexOptInfo *other, const List *indexes)
{
	ListCell *cell;

	foreach(cell, other->relam == BTREE_AM_OID ? indexes : NIL)
	{
		const MvpbtPlannedIndex *ours = mvpbt_planned(lfirst(cell));

		if (ours != NULL && replaces(ours, other))
			other->amhasgettuple = other->amhasgetbitmap = false;
	}
}

/*
 * Corrects the table's size by the census with the lowest upper bound, among
 * the indexes that are not partial.
 */
static void
apply_census(RelOptInfo *rel, Relation table)
{
	MvpbtCensus census = {0};
	bool is_watched = false;
	ListCell *cell;

	foreach(cell, rel->indexlist)
	{
		const MvpbtPlannedIndex *planned = lfirst(cell);

		is_watched |= planned->answers_alone;
		if (planned->census.counts_rows && planned->info.indpred == NIL &&
			(!census.counts_rows || planned->census.most < census.most))
			census = planned->census;
	}
	if (is_watched)
		mvpbt_note_planned_size(RelationGetRelid(table), rel->pages);
	if (census.counts_rows)
		mvpbt_correct_table_size(rel, table, &census);
}

static bool
is_ours_and_partitioned(const IndexOptInfo *info)
{
	return info->amcostestimate == NULL && info->relam != BTREE_AM_OID &&
		   info->relam == mvpbt_index_method();
}

/*
 * If the table has an mvpbt index, replaces each IndexOptInfo with an
 * MvpbtPlannedIndex, drops the mvpbt indexes that cannot be used, and corrects
 * the table's size.  is_rewritten says that the plan will pass through our
 * planner hook.
 */
void
mvpbt_describe_indexes(PlannerInfo *root, RelOptInfo *rel, Oid oid,
					   bool is_rewritten)
{
	bool has_ours = false;
	Relation table;
	ListCell *cell;

	foreach(cell, rel->indexlist)
	{
		IndexOptInfo *info = lfirst(cell);

		has_ours |= is_ours(info);
		if (info->unique && is_ours_and_partitioned(info))
			pose_for_proofs(info);
	}
	if (!has_ours)
		return;
	table = table_open(oid, NoLock);
	foreach(cell, rel->indexlist)
	{
		const IndexOptInfo *info = lfirst(cell);
		MvpbtPlannedIndex *planned = palloc0(sizeof(MvpbtPlannedIndex));

		planned->info = *info;
		planned->estimate = (amcostestimate_function) info->amcostestimate;
		planned->info.amcostestimate = mvpbt_estimate_planned;
		planned->all_visible = rel->allvisfrac;
		planned->is_rewritten = is_rewritten;
		lfirst(cell) = planned;
		if (is_ours(info) && !describe(root, planned, table))
			rel->indexlist = foreach_delete_current(rel->indexlist, cell);
	}
	apply_census(rel, table);
	foreach(cell, rel->indexlist)
		if (mvpbt_planned(lfirst(cell)) != NULL)
			size_as_btree(lfirst(cell));
		else
			retire_if_replaced(lfirst(cell), rel->indexlist);
	table_close(table, NoLock);
}
