/*
 * query.h
 *		The planner and executor hooks.
 */
#ifndef MVPBT_QUERY_H
#define MVPBT_QUERY_H

#include "mvpbt/index_am.h"
#include "nodes/pathnodes.h"

/* costs.c */
extern void mvpbt_describe_indexes(PlannerInfo *root, RelOptInfo *rel);
extern bool mvpbt_is_planned(const IndexOptInfo *info);

/* row_bounds.c */
extern void mvpbt_add_row_paths(PlannerInfo *root, RelOptInfo *rel);
extern void mvpbt_add_row_keys(PlanState *node);

/* planner.c */
extern void mvpbt_planner_install(void);

/* index_only.c */
extern void mvpbt_take_over_scan(IndexOnlyScanState *node);

/* upsert.c */
extern void mvpbt_name_arbiter_classes(Query *query);

/* executor.c */
extern void mvpbt_executor_install(void);

#endif
