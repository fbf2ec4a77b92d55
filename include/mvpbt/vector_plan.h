/*
 * vector_plan.h
 *		The plan nodes that work on vectors, and their paths.
 *
 * Each has an index-only scan as its child, but never asks it for a row.  The
 * child lends its index, its keys, its conditions and its parallel state, and
 * so the server plans, locks, checks and explains all that as usual.
 */
#ifndef MVPBT_VECTOR_PLAN_H
#define MVPBT_VECTOR_PLAN_H

#include "commands/explain.h"
#include "mvpbt/aggregate.h"
#include "mvpbt/query.h"
#include "nodes/extensible.h"

/* vector_paths.c */
extern List *mvpbt_vector_inputs(PlannerInfo *root, RelOptInfo *rel,
								 bool parallel);
extern bool mvpbt_has_short_scan(const RelOptInfo *rel);
extern bool mvpbt_runs_on_vectors(Node *expression);
extern Cost mvpbt_condition_cost(PlannerInfo *root, Expr *condition);
extern void mvpbt_add_cpu_cost(Path *path, Cost cost);

/* aggregate_paths.c */
extern void mvpbt_add_aggregate_paths(PlannerInfo *root, RelOptInfo *input,
									  RelOptInfo *grouped,
									  GroupPathExtraData *extra);

/* vector_node.c: what the nodes have in common */
typedef struct MvpbtVectorNode
{
	CustomScanState node;
	IndexOnlyScanState *child;
	bool must_rescan;
	bool is_done;
	MvpbtPredicate *filter;	 /* the child's */
	MvpbtPredicate *recheck; /* its index conditions, unless all are bounds */
	MvpbtMask rows;			 /* of the run in hand, that have passed */
	MvpbtSweep sweep;
	MvpbtInput input;
} MvpbtVectorNode;

extern Plan *mvpbt_make_vector_plan(const PlannerInfo *root,
									const CustomScanMethods *methods,
									List *targets, List *scanned,
									List *children);
extern List *mvpbt_vector_node_begin(CustomScanState *node, EState *state,
									 int flags);
extern bool mvpbt_vector_node_next(MvpbtVectorNode *node);
extern void mvpbt_vector_node_rescan(CustomScanState *node);
extern void mvpbt_vector_node_end(CustomScanState *node);
extern void mvpbt_vector_node_explain(CustomScanState *node, List *ancestors,
									  ExplainState *output);

/* aggregate_node.c */
extern const CustomScanMethods mvpbt_aggregate_methods;

/* vector_scan.c */
extern const CustomScanMethods mvpbt_vector_scan_methods;

extern void mvpbt_add_vector_scan_paths(PlannerInfo *root, RelOptInfo *rel,
										int options);

#endif
