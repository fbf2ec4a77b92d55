/*
 * aggregate.h
 *		Filters, groups and aggregates on vectors.
 *
 * In the expressions that these are made from, a Var's number is that of an
 * index column.  Whatever is not done on the numbers is left to the server's
 * own functions, row by row.
 */
#ifndef MVPBT_AGGREGATE_H
#define MVPBT_AGGREGATE_H

#include "mvpbt/vector.h"
#include "nodes/execnodes.h"

/* expression.c */

/* The run in hand, and the means to show one of its rows to the server. */
typedef struct MvpbtInput
{
	MvpbtVectors vectors;
	PlanState *parent;	  /* a node whose scan tuples are the index's columns */
	ExprContext *context; /* its scan tuple is a virtual one of those */
	bool has_hidden_rows; /* by row-level security, or by a barrier */
	MvpbtScratch scratch;
} MvpbtInput;

typedef struct MvpbtExpression
{
	MvpbtInput *input;
	ExprState *state;
	int ncolumns;
	int columns[INDEX_MAX_KEYS]; /* those that it reads */
} MvpbtExpression;

extern const Var *mvpbt_plain_column(const void *expression);
extern void mvpbt_expression_init(MvpbtExpression *expression, Expr *tree,
								  MvpbtInput *input);
extern Datum mvpbt_expression_at(const MvpbtExpression *expression, int row,
								 bool *isnull);

/* comparison.c: a column against values that hold for the whole scan */
typedef struct MvpbtComparison MvpbtComparison;

extern MvpbtComparison *mvpbt_comparison(Expr *condition);
extern void mvpbt_comparison_init(MvpbtComparison *comparison,
								  MvpbtInput *input);
extern void mvpbt_comparison_reset(MvpbtComparison *comparison);
extern bool mvpbt_comparison_apply(MvpbtComparison *comparison,
								   MvpbtMask *rows);
extern bool mvpbt_comparison_may_match(MvpbtComparison *comparison,
									   const MvpbtBlock *block);

/* predicate.c */
typedef struct MvpbtPredicate MvpbtPredicate;

extern bool mvpbt_predicate_is_fast(Expr *condition);
extern MvpbtPredicate *mvpbt_predicate(Expr *condition, MvpbtInput *input);
extern void mvpbt_predicate_reset(MvpbtPredicate *filter);
extern void mvpbt_predicate_apply(MvpbtPredicate *filter, MvpbtMask *rows);
extern bool mvpbt_predicate_may_match(MvpbtPredicate *filter,
									  const MvpbtBlock *block);

/* computed.c: an expression with a result by value, as a vector */
typedef struct MvpbtComputed MvpbtComputed;

extern int64 mvpbt_truncation_unit(Expr *tree);
extern MvpbtComputed *mvpbt_computed(Expr *tree, MvpbtInput *input);
extern void mvpbt_computed_reset(MvpbtComputed *computed);
extern const MvpbtVector *mvpbt_compute(MvpbtComputed *computed,
										const uint16 *rows, int count);

/* aggregates.c */
typedef struct MvpbtAggregate MvpbtAggregate;

/* One aggregate's result so far in one group.  It starts zeroed. */
typedef struct MvpbtTotal
{
	int64 count;
	int64 value; /* of the inputs that are not in the state yet */
	Datum state; /* the server's */
	uint8 scale; /* of the value */
	bool has_value;
	bool has_state;
} MvpbtTotal;

/* Some of a run's rows, in parts.  All rows of a part are in the same group. */
typedef struct MvpbtParts
{
	/*
	 * If set, rows[] is not used.  Every row below end has a part_of, and those
	 * that are left out have the spare part, number nparts.
	 */
	bool takes_all;
	int end;
	int nrows;
	int nparts;
	uint16 rows[MVPBT_RUN_ROWS];
	uint16 part_of[MVPBT_RUN_ROWS];		/* by row */
	int32 sizes[MVPBT_RUN_ROWS];		/* by part; can be 0 */
	uint16 examples[MVPBT_RUN_ROWS];	/* by part: one of its rows */
	MvpbtTotal *totals[MVPBT_RUN_ROWS]; /* by part: those of its group */
} MvpbtParts;

extern bool mvpbt_can_aggregate(const Aggref *call);
extern MvpbtAggregate *mvpbt_aggregate(Aggref *call, int number,
									   MvpbtInput *input, ExprContext *states);
extern void mvpbt_aggregate_reset(MvpbtAggregate *aggregate);
extern void mvpbt_aggregate_add(MvpbtAggregate *aggregate,
								const MvpbtMask *rows, const MvpbtParts *parts);
extern Datum mvpbt_aggregate_partial(MvpbtAggregate *aggregate,
									 MvpbtTotal *totals, ExprContext *output,
									 bool *isnull);

/* grouping.c */
typedef struct MvpbtGrouping MvpbtGrouping;

extern bool mvpbt_can_group_by(Expr *key);
extern MvpbtGrouping *mvpbt_grouping(List *targets, MvpbtInput *input);
extern void mvpbt_grouping_reset(MvpbtGrouping *grouping);
extern bool mvpbt_grouping_add(MvpbtGrouping *grouping, const MvpbtMask *rows);
extern bool mvpbt_grouping_next(MvpbtGrouping *grouping, ExprContext *output,
								Datum *values, bool *isnull);

#endif
