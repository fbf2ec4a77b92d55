/*
 * loose_paths.c
 *		Offering the planner loose scans.
 *
 * A loose scan is a path for the table itself, which leaves out rows that the
 * query does not need.  So the server plans all that comes above it as usual:
 * sorting, grouping, limits and partitions.
 */
#include "postgres.h"

#include "mvpbt/query.h"
#include "nodes/extensible.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "utils/selfuncs.h"
#include "utils/spccache.h"

static Plan *
plan_path(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets,
		  List *clauses, List *scans)
{
	return mvpbt_make_loose_scan(targets, scans,
								 linitial_int(path->custom_private),
								 lsecond_int(path->custom_private));
}

static const CustomPathMethods methods = {.CustomName = "mvpbt Loose Scan",
										  .PlanCustomPath = plan_path};

/* Groups with a row that passes the table's conditions; 0 if unknown. */
static double
count_groups(PlannerInfo *root, const IndexOptInfo *info, int columns)
{
	EstimationInfo how;
	List *prefix = NIL;
	double groups;

	for (int i = 0; i < columns; i++)
		prefix = lappend(prefix,
						 list_nth_node(TargetEntry, info->indextlist, i)->expr);
	groups = estimate_num_groups(root, prefix, info->rel->rows, NULL, &how);
	return how.flags & SELFLAG_USED_DEFAULT ? 0 : groups;
}

/* What it costs to leap to so many groups, and to fetch a row from each. */
static Cost
leaps_cost(PlannerInfo *root, const MvpbtPlannedIndex *index, double groups)
{
	const IndexOptInfo *info = &index->info;
	double pages = index_pages_fetched(groups, info->pages, info->pages, root);
	double random_cost;

	if (!index->covers_query)
		pages +=
			index_pages_fetched(groups, info->rel->pages, info->pages, root);
	get_tablespace_page_costs(info->reltablespace, &random_cost, NULL);
	return groups * (mvpbt_seek_cost(index) + cpu_tuple_cost) +
		   pages * random_cost;
}

static Path *
scan_path(PlannerInfo *root, MvpbtPlannedIndex *index, ScanDirection direction)
{
	IndexOptInfo *info = &index->info;
	List *order = truncate_useless_pathkeys(
		root, info->rel, build_index_pathkeys(root, info, direction));

	return (Path *) create_index_path(root, info, index->restrictions, NIL, NIL,
									  order, direction, index->covers_query,
									  NULL, 1.0, false);
}

/*
 * The share of a scan that is still read.  Rows that fail a filter are read one
 * by one, and they may well be the first of every group: the oldest come first.
 */
static double
share_read(const IndexPath *scan, double groups)
{
	double found =
		clamp_row_est(scan->indexselectivity * scan->path.parent->tuples);

	return Min((Max(found - scan->path.rows, 0) + groups) / found, 1);
}

/* Adds a path that reads the scans one after another. */
static void
add_loose_path(PlannerInfo *root, const MvpbtPlannedIndex *index, List *scans,
			   const MvpbtGroupNeeds *needs, double groups)
{
	CustomPath *loose = makeNode(CustomPath);
	const Path *scan = linitial(scans);
	int count = list_length(scans);

	loose->path = *scan;
	loose->path.type = T_CustomPath;
	loose->path.pathtype = T_CustomScan;
	loose->path.pathkeys = count == 1 ? scan->pathkeys : NIL;
	loose->path.rows = count * groups;
	loose->path.total_cost =
		count * (scan->startup_cost + leaps_cost(root, index, groups) +
				 (scan->total_cost - scan->startup_cost) *
					 share_read(linitial(scans), groups));
	loose->flags = CUSTOMPATH_SUPPORT_PROJECTION;
	loose->custom_paths = scans;
	loose->custom_private = list_make2_int(needs->columns, needs->nulls_apart);
	loose->methods = &methods;
	add_path(index->info.rel, &loose->path);
}

static void
add_paths_of_index(PlannerInfo *root, MvpbtPlannedIndex *index)
{
	MvpbtGroupNeeds needs;
	double groups;
	Path *forward;
	Path *backward;

	if (!mvpbt_find_group_needs(root, &index->info, &needs))
		return;
	groups = count_groups(root, &index->info, needs.columns);
	if (groups == 0 || 2 * groups > index->info.rel->rows)
		return;
	forward = scan_path(root, index, ForwardScanDirection);
	backward = scan_path(root, index, BackwardScanDirection);
	if (needs.forward && needs.backward)
		add_loose_path(root, index, list_make2(forward, backward), &needs,
					   groups);
	if (!needs.backward)
		add_loose_path(root, index, list_make1(forward), &needs, groups);
	if (!needs.forward && (needs.backward || backward->pathkeys != NIL))
		add_loose_path(root, index, list_make1(backward), &needs, groups);
}

/* Called once the server has made the table's index paths. */
void
mvpbt_add_loose_paths(PlannerInfo *root, RelOptInfo *rel)
{
	bool is_checked = false;
	ListCell *cell;

	foreach(cell, rel->indexlist)
	{
		MvpbtPlannedIndex *index = mvpbt_planned(lfirst(cell));

		if (index == NULL || index->info.sortopfamily == NULL ||
			!index->info.amhasgettuple ||
			(index->info.indpred != NIL && !index->info.predOK))
			continue;
		if (!is_checked && (!bms_is_empty(rel->lateral_relids) ||
							!mvpbt_ignores_duplicates(root)))
			return;
		is_checked = true;
		add_paths_of_index(root, index);
	}
}
