/*
 * costs.c
 *		What the planner must be told of an index, and the cost of a scan.
 */
#include "postgres.h"

#include "mvpbt/query.h"
#include "mvpbt/settings.h"
#include "optimizer/optimizer.h"
#include "utils/catcache.h"
#include "utils/spccache.h"
#include "utils/syscache.h"

/* What a seek in one more partition costs, in operator evaluations. */
#define OPERATORS_PER_SEEK 10

/*
 * A small table that is updated often grows without bound under an old
 * snapshot, and a cached plan that scans it then reads every dead version.  So
 * a table with a version-aware index is costed as no smaller than this, which
 * is enough for a lookup by key to use the index.
 */
#define LEAST_TABLE_PAGES 10

/*
 * The planner keeps the all-visible share for a table, not for an index, and
 * reads it just after it asks for an index's cost.  So each index of a table
 * with a version-aware one sets the share that holds for it.
 */
typedef struct PlannedIndex
{
	IndexOptInfo info;
	amcostestimate_function estimate;
	double all_visible;
	int partitions;
} PlannedIndex;

/* B-tree's leaves are read at random, but a partition's lie in order. */
static Cost
sequential_saving(const PlannedIndex *index, double pages)
{
	double random_cost;
	double sequential_cost;

	get_tablespace_page_costs(index->info.reltablespace, &random_cost,
							  &sequential_cost);
	return Max(pages - index->partitions, 0) *
		   Max(random_cost - sequential_cost, 0);
}

static void
estimate_planned(PlannerInfo *root, IndexPath *path, double loops,
				 Cost *startup, Cost *total, Selectivity *selectivity,
				 double *correlation, double *pages)
{
	PlannedIndex *index = (PlannedIndex *) path->indexinfo;
	Cost seeks =
		Max(index->partitions - 1, 0) * OPERATORS_PER_SEEK * cpu_operator_cost;

	index->estimate(root, path, loops, startup, total, selectivity, correlation,
					pages);
	*startup += seeks;
	*total += seeks;
	if (index->partitions > 0 && loops <= 1)
		*total -= sequential_saving(index, *pages);
	index->info.rel->allvisfrac = index->all_visible;
}

static int
operators_in(Oid family)
{
	CatCList *members =
		SearchSysCacheList1(AMOPSTRATEGY, ObjectIdGetDatum(family));
	int count = members->n_members;

	ReleaseCatCacheList(members);
	return count;
}

/*
 * LIKE, bare booleans, subnet tests and proofs of uniqueness look for B-tree's
 * own families.  A family that mirrors one in full can pass for it.
 */
static void
borrow_families(IndexOptInfo *info)
{
	for (int i = 0; info->sortopfamily != NULL && i < info->nkeycolumns; i++)
		if (operators_in(info->opfamily[i]) ==
			operators_in(info->sortopfamily[i]))
			info->opfamily[i] = info->sortopfamily[i];
}

static void
describe(PlannedIndex *planned)
{
	Relation index = index_open(planned->info.indexoid, NoLock);
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtPnState pns[MVPBT_LOGS];
	const MvpbtView *view = mvpbt_current_view(handle, index, pns);

	planned->info.pages = 1 + pns[MVPBT_SEALED].pages + pns[MVPBT_ACTIVE].pages;
	planned->info.tree_height = 0;
	for (int i = 0; i < view->count; i++)
	{
		const MvpbtDescriptor *d = &view->partitions[i]->d;

		if (d->history)
			continue;
		planned->info.pages += d->leaves;
		planned->info.tree_height = Max(planned->info.tree_height, d->height);
		planned->partitions++;
	}
	if (handle->version_aware && !(view->flags & MVPBT_META_RECHECK))
		planned->all_visible = 1;
	if (handle->version_aware)
		planned->info.rel->pages =
			Max(planned->info.rel->pages, LEAST_TABLE_PAGES);
	borrow_families(&planned->info);
	index_close(index, NoLock);
}

/* If not, the table is read by other means. */
static bool
can_answer(PlannerInfo *root, Oid oid)
{
	Relation index;
	MvpbtIndex *handle;
	MvpbtPnState pns[MVPBT_LOGS];
	bool usable;

	if (!mvpbt_preloaded)
		return false;
	index = index_open(oid, NoLock);
	handle = mvpbt_index(index);
	usable = !mvpbt_is_stale(index);
	if (!usable && !handle->stale_reported)
		mvpbt_report_stale(index, WARNING);
	handle->stale_reported = !usable;
	if (usable && ActiveSnapshotSet() &&
		GetActiveSnapshot()->takenDuringRecovery &&
		mvpbt_lacks_rows_for(mvpbt_current_view(handle, index, pns),
							 GetActiveSnapshot()))
	{
		/* As with indcheckxmin, a later snapshot gets a new plan. */
		root->glob->transientPlan = true;
		usable = false;
	}
	index_close(index, NoLock);
	return usable;
}

static bool
is_ours(const IndexOptInfo *info)
{
	return (amcostestimate_function) info->amcostestimate ==
			   mvpbt_cost_estimate &&
		   !info->hypothetical;
}

/* Replaces what the server has noted of a table's mvpbt indexes. */
void
mvpbt_describe_indexes(PlannerInfo *root, RelOptInfo *rel)
{
	bool any = false;
	ListCell *cell;

	foreach(cell, rel->indexlist)
	{
		if (is_ours(lfirst(cell)) &&
			!can_answer(root, ((IndexOptInfo *) lfirst(cell))->indexoid))
			rel->indexlist = foreach_delete_current(rel->indexlist, cell);
		else
			any |= is_ours(lfirst(cell));
	}
	if (!any)
		return;
	foreach(cell, rel->indexlist)
	{
		PlannedIndex *planned = palloc0(sizeof(PlannedIndex));

		planned->info = *(IndexOptInfo *) lfirst(cell);
		planned->estimate =
			(amcostestimate_function) planned->info.amcostestimate;
		planned->all_visible = rel->allvisfrac;
		if (is_ours(&planned->info))
			describe(planned);
		planned->info.amcostestimate = estimate_planned;
		lfirst(cell) = planned;
	}
}

/* Is it an mvpbt index that mvpbt_describe_indexes has seen? */
bool
mvpbt_is_planned(const IndexOptInfo *info)
{
	return (amcostestimate_function) info->amcostestimate == estimate_planned &&
		   ((const PlannedIndex *) info)->estimate == mvpbt_cost_estimate;
}
