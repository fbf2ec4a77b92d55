/*
 * query.h
 *		The planner and executor hooks.
 */
#ifndef MVPBT_QUERY_H
#define MVPBT_QUERY_H

#include "mvpbt/index_am.h"
#include "nodes/pathnodes.h"

/* census.c */
typedef struct MvpbtCensus
{
	int sources; /* that a new snapshot must search */
	int height;
	BlockNumber leaves;
	double row_entries; /* in PN and in leaves that are not column blocks */
	bool counts_rows;	/* whether the rest means anything */
	double live;  /* rows, if every change commits and the query sees it */
	double least; /* the bounds on that, if some changes do not count */
	double most;
	double dead; /* ended versions that an old snapshot keeps in the table */
} MvpbtCensus;

extern MvpbtCensus mvpbt_take_census(Relation table, const MvpbtView *view,
									 const MvpbtPnState *pns);

/* Stands in for each IndexOptInfo of a table that has an mvpbt index. */
typedef struct MvpbtPlannedIndex
{
	IndexOptInfo info;
	amcostestimate_function estimate; /* its method's own */
	double all_visible; /* the share of rows that it returns unchecked */
	double dead;		/* versions that a whole scan would fetch in vain */

	/* The rest is for mvpbt indexes only. */
	Oid *families;	   /* its own, where info has B-tree's */
	bool is_rewritten; /* the plan will pass through conditions.c */
	bool answers_alone;
	MvpbtCensus census;

	/* What the server has found for scans that need no other table. */
	List *restrictions; /* IndexClauses */
	bool covers_query;
} MvpbtPlannedIndex;

/* indexes.c */
extern void mvpbt_describe_indexes(PlannerInfo *root, RelOptInfo *rel, Oid oid,
								   bool is_rewritten);
extern MvpbtPlannedIndex *mvpbt_planned(IndexOptInfo *info);
extern bool mvpbt_covers_with_included(IndexOptInfo *info);

/* table_size.c */
extern void mvpbt_correct_table_size(RelOptInfo *rel, Relation table,
									 const MvpbtCensus *census);
extern void mvpbt_add_whole_scan_path(PlannerInfo *root, RelOptInfo *rel);

/* growth.c */
extern void mvpbt_note_planned_size(Oid table, BlockNumber pages);
extern void mvpbt_replan_if_grown(Relation table);

/* conditions.c; the counter rises when a path has a condition to rewrite */
extern uint64 mvpbt_conditions_to_rewrite;

extern void mvpbt_keep_runnable_clauses(const MvpbtPlannedIndex *index,
										IndexPath *path);
extern void mvpbt_rewrite_conditions(PlannedStmt *statement);
extern void mvpbt_show_conditions(IndexOnlyScanState *node);

/* costs.c */
extern void mvpbt_estimate_planned(PlannerInfo *root, IndexPath *path,
								   double loops, Cost *startup, Cost *total,
								   Selectivity *selectivity,
								   double *correlation, double *pages);

/* walk.c */

/* What one scan does in its index. */
typedef struct MvpbtWalk
{
	double seeks;
	double entries;
} MvpbtWalk;

extern Cost mvpbt_seek_cost(const MvpbtPlannedIndex *index);
extern MvpbtWalk mvpbt_estimate_walk(PlannerInfo *root, const IndexPath *path,
									 Selectivity selectivity);

/* groups.c */

/*
 * The rows that a query needs of each group of an index's leading columns: the
 * first going forward, the first going backward, both, or with neither any one.
 */
typedef struct MvpbtGroupNeeds
{
	int columns;
	bool forward;
	bool backward;
	bool nulls_apart; /* and the first that has no NULL in the next column */
} MvpbtGroupNeeds;

extern bool mvpbt_ignores_duplicates(PlannerInfo *root);
extern bool mvpbt_find_group_needs(PlannerInfo *root, IndexOptInfo *index,
								   MvpbtGroupNeeds *needs);

/* loose_paths.c */
extern void mvpbt_add_loose_paths(PlannerInfo *root, RelOptInfo *rel);

/* loose_scan.c */
extern Plan *mvpbt_make_loose_scan(List *targets, List *scans, int columns,
								   bool nulls_apart);
extern void mvpbt_loose_scan_install(void);

/* planner.c */
extern void mvpbt_planner_install(void);

/* index_only.c */
extern IndexScanDesc mvpbt_index_only_scan(IndexOnlyScanState *node);
extern void mvpbt_mark_unused_columns(RelOptInfo *rel);
extern void mvpbt_take_over_scan(IndexOnlyScanState *node);

/* upsert.c */
extern void mvpbt_name_arbiter_classes(Query *query);

/* executor.c */
extern void mvpbt_executor_install(void);

#endif
