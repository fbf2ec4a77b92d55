/*
 * table_size.c
 *		Telling the planner how many of a table's row versions are dead.
 *
 * The server takes the rows for each page from the last ANALYZE, and multiplies
 * by the pages that there are now.  That is far too many for a table that has
 * swollen with versions, and none at all for a queue that was analyzed when it
 * held only dead ones.  A version-aware index has counted both kinds.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "mvpbt/query.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "utils/spccache.h"

/* The server's estimate stands unless the index differs by this factor. */
#define TOLERANCE 2

/* The server takes a table that was never analyzed to have this many pages. */
#define ASSUMED_PAGES 10

/* The server's estimate, unless the index is sure that it is far off. */
static double
live_rows(const RelOptInfo *rel, Relation table, const MvpbtCensus *census)
{
	double analyzed = table->rd_rel->reltuples;
	double new_pages =
		(double) rel->pages - (BlockNumber) table->rd_rel->relpages;
	double rows = census->live;

	if (census->most < rel->tuples / TOLERANCE && rel->pages > ASSUMED_PAGES)
		return Min(Max(census->most, analyzed), rel->tuples);

	/*
	 * Rows that may not commit, or not be seen, count only as far as they fit
	 * into the pages added since the last ANALYZE.
	 */
	if (analyzed > 0)
		rows = Max(Min(rows, analyzed + new_pages * MaxHeapTuplesPerPage),
				   census->least);
	return rows > TOLERANCE * rel->tuples ? rows : rel->tuples;
}

/* Corrects the table's rows and pages, and those of its planned indexes. */
void
mvpbt_correct_table_size(RelOptInfo *rel, Relation table,
						 const MvpbtCensus *census)
{
	double live = live_rows(rel, table, census);
	double room = (double) rel->pages * MaxHeapTuplesPerPage;
	double dead = Min(census->dead, Max(room - live, 0));
	double page_cost;
	ListCell *cell;

	foreach(cell, rel->indexlist)
	{
		MvpbtPlannedIndex *index = lfirst(cell);

		if (index->info.indpred == NIL)
			index->info.tuples = live;
		else if (index->census.counts_rows)
			index->info.tuples = index->census.most;
		index->info.tuples = Min(index->info.tuples, live);
		index->dead = index->answers_alone ? 0 : dead;
	}
	rel->tuples = live;

	/* A table scan pays only for pages and live rows, so add pages. */
	get_tablespace_page_costs(rel->reltablespace, NULL, &page_cost);
	if (dead > 0 && page_cost > 0)
		rel->pages = (BlockNumber) Min(
			rel->pages +
				floor(Min(dead * cpu_tuple_cost / page_cost, 3.0 * rel->pages)),
			MaxBlockNumber);
}

/*
 * Offers to read a table through an index although no condition or order asks
 * for that.  It can pay only where the live rows are fewer than the pages.
 */
void
mvpbt_add_whole_scan_path(PlannerInfo *root, RelOptInfo *rel)
{
	ListCell *cell;

	foreach(cell, rel->tuples < rel->pages ? rel->indexlist : NIL)
	{
		MvpbtPlannedIndex *index = mvpbt_planned(lfirst(cell));

		if (index != NULL && index->answers_alone &&
			index->info.indpred == NIL && index->info.amhasgettuple &&
			!index->covers_query && index->restrictions == NIL)
			add_path(rel, (Path *) create_index_path(
							  root, &index->info, NIL, NIL, NIL, NIL,
							  ForwardScanDirection, false, rel->lateral_relids,
							  1.0, false));
	}
}
