/*
 * costs.c
 *		The cost of an index scan on a table that has an mvpbt index.
 */
#include "postgres.h"

#include <math.h>

#include "mvpbt/query.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "utils/spccache.h"

/* In operator evaluations, beyond what B-tree pays for an entry. */
#define OPERATORS_TO_MERGE 1
#define OPERATORS_TO_FILTER 1

/* Keeps the most conditions that the query itself puts on the table. */
static void
note_restrictions(MvpbtPlannedIndex *index, const IndexPath *path)
{
	ListCell *cell;

	index->covers_query |= path->path.pathtype == T_IndexOnlyScan;
	if (list_length(path->indexclauses) <= list_length(index->restrictions))
		return;
	foreach(cell, path->indexclauses)
		if (!list_member_ptr(index->info.indrestrictinfo,
							 lfirst_node(IndexClause, cell)->rinfo))
			return;
	index->restrictions = path->indexclauses;
}

/* What one of so many scans pays for the leaves that it reads. */
static Cost
leaves_cost(PlannerInfo *root, const IndexOptInfo *info, double leaves,
			double seeks, double loops)
{
	double random_cost;

	get_tablespace_page_costs(info->reltablespace, &random_cost, NULL);
	if (seeks * loops > 1)
		leaves = index_pages_fetched(leaves * loops, info->pages, info->pages,
									 root) /
				 loops;
	return leaves * random_cost;
}

/* B-tree's estimate has set the rest, and has put one descent into *startup. */
static void
estimate_mvpbt(PlannerInfo *root, IndexPath *path, double loops, Cost *startup,
			   Cost *total, Selectivity selectivity, double *pages)
{
	const MvpbtPlannedIndex *index = (MvpbtPlannedIndex *) path->indexinfo;
	const IndexOptInfo *info = &index->info;
	MvpbtWalk walk = mvpbt_estimate_walk(root, path, selectivity);
	double share = info->tuples > 1 ? Min(walk.entries / info->tuples, 1) : 0;
	double filtered =
		Max(walk.entries - selectivity * info->rel->tuples - 1, 0);
	int operators = list_length(path->indexclauses) +
					(index->census.sources > 1 ? OPERATORS_TO_MERGE : 0);

	*pages = Max(ceil(share * info->pages), 1) + walk.seeks - 1;
	*total =
		*startup + (walk.seeks - 1) * mvpbt_seek_cost(index) +
		walk.entries * (cpu_index_tuple_cost + operators * cpu_operator_cost) +
		filtered * OPERATORS_TO_FILTER * cpu_operator_cost +
		leaves_cost(root, info, *pages, walk.seeks, loops);
	*pages = Min(*pages, info->pages);
}

/*
 * Any other index leads to dead versions too.  Lookups go where the updates
 * went, so each is charged for one at least.
 */
static Cost
dead_versions_cost(const MvpbtPlannedIndex *index, Selectivity selectivity)
{
	const RelOptInfo *rel = index->info.rel;
	double versions = Max(selectivity * index->dead, Min(index->dead, 1));
	double page_cost;

	get_tablespace_page_costs(rel->reltablespace, NULL, &page_cost);
	return versions * (cpu_index_tuple_cost + cpu_tuple_cost) +
		   Min(versions, rel->pages) * page_cost;
}

/*
 * The amcostestimate of every MvpbtPlannedIndex.  The planner keeps the
 * all-visible share for a table, not for an index, and reads it just after this
 * call.  So each index sets the share that holds for it.
 */
void
mvpbt_estimate_planned(PlannerInfo *root, IndexPath *path, double loops,
					   Cost *startup, Cost *total, Selectivity *selectivity,
					   double *correlation, double *pages)
{
	MvpbtPlannedIndex *index = (MvpbtPlannedIndex *) path->indexinfo;
	bool is_ours = index->families != NULL;

	if (is_ours)
	{
		mvpbt_keep_runnable_clauses(index, path);
		note_restrictions(index, path);
	}
	index->estimate(root, path, loops, startup, total, selectivity, correlation,
					pages);
	if (is_ours)
		estimate_mvpbt(root, path, loops, startup, total, *selectivity, pages);
	/* Ordered rows are taken to fill their pages, which sparse ones do not. */
	if (index->answers_alone &&
		index->info.rel->tuples < index->info.rel->pages)
		*correlation = 0;
	if (index->dead > 0)
		*total += dead_versions_cost(index, *selectivity);
	index->info.rel->allvisfrac = index->all_visible;
}
