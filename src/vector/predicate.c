/*
 * predicate.c
 *		Applying a condition to a run, and telling from a block's heads that
 *		no row of it can pass.
 *
 * Each part of an AND or an OR sees only the rows that the parts before it
 * have left open.  So no function gets a row that the server would have kept
 * from it, which row-level security relies on.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/aggregate.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"

typedef enum Kind
{
	ALL_OF,
	ANY_OF,
	NULL_TEST,
	COMPARISON,
	OTHER
} Kind;

struct MvpbtPredicate
{
	Kind kind;
	List *parts;
	bool wants_null;
	bool may_skip; /* blocks, by the comparison */
	MvpbtComparison *comparison;
	MvpbtExpression expression; /* of all but an AND and an OR */
};

static bool
is_null_test(const Expr *condition)
{
	return IsA(condition, NullTest) && !((NullTest *) condition)->argisrow &&
		   mvpbt_plain_column(((NullTest *) condition)->arg) != NULL;
}

/* For the planner: can all of the condition be applied to numbers? */
bool
mvpbt_predicate_is_fast(Expr *condition)
{
	ListCell *cell;

	check_stack_depth();
	if (!is_andclause(condition) && !is_orclause(condition))
		return is_null_test(condition) || mvpbt_comparison(condition) != NULL;
	foreach(cell, ((BoolExpr *) condition)->args)
		if (!mvpbt_predicate_is_fast(lfirst(cell)))
			return false;
	return true;
}

/*
 * Prepares a condition for input's runs.  It must have neither a volatile
 * function nor a subplan.
 */
MvpbtPredicate *
mvpbt_predicate(Expr *condition, MvpbtInput *input)
{
	MvpbtPredicate *filter = palloc0(sizeof(MvpbtPredicate));
	ListCell *cell;

	check_stack_depth();
	if (is_andclause(condition) || is_orclause(condition))
	{
		filter->kind = is_andclause(condition) ? ALL_OF : ANY_OF;
		foreach(cell, ((BoolExpr *) condition)->args)
			filter->parts =
				lappend(filter->parts, mvpbt_predicate(lfirst(cell), input));
		return filter;
	}
	mvpbt_expression_init(&filter->expression, condition, input);
	filter->kind = OTHER;
	if (is_null_test(condition))
	{
		filter->kind = NULL_TEST;
		filter->wants_null = ((NullTest *) condition)->nulltesttype == IS_NULL;
	}
	else if ((filter->comparison = mvpbt_comparison(condition)) != NULL)
	{
		filter->kind = COMPARISON;
		mvpbt_comparison_init(filter->comparison, input);

		/*
		 * A block's bounds include rows that security hides, and EXPLAIN counts
		 * the skipped blocks.  So then only a leakproof condition may skip.
		 */
		filter->may_skip =
			!input->has_hidden_rows || !contain_leaked_vars((Node *) condition);
	}
	return filter;
}

/* Before a rescan, in which parameters may have other values. */
void
mvpbt_predicate_reset(MvpbtPredicate *filter)
{
	ListCell *cell;

	foreach(cell, filter->parts)
		mvpbt_predicate_reset(lfirst(cell));
	if (filter->comparison != NULL)
		mvpbt_comparison_reset(filter->comparison);
}

static bool
passes(const MvpbtExpression *condition, int row)
{
	bool isnull;
	Datum result = mvpbt_expression_at(condition, row, &isnull);

	return !isnull && DatumGetBool(result);
}

/* Asks the server; for a column with few numbers, once for each of them. */
static void
apply_by_server(const MvpbtExpression *condition, MvpbtMask *rows)
{
	const MvpbtVector *vector =
		condition->ncolumns == 1
			? mvpbt_vector(&condition->input->vectors, condition->columns[0])
			: NULL;
	bool remembers = vector != NULL && vector->span < MVPBT_RUN_ROWS;
	MvpbtMask asked = {0};
	MvpbtMask passed = {0};

	mvpbt_foreach_row(row, rows)
	{
		bool keep;

		if (!remembers || mvpbt_vector_is_null(vector, row))
			keep = passes(condition, row);
		else
		{
			uint32 code = (uint32) (vector->values[row] - vector->least);

			if (!mvpbt_mask_has(&asked, code) && passes(condition, row))
				mvpbt_mask_add(&passed, code);
			mvpbt_mask_add(&asked, code);
			keep = mvpbt_mask_has(&passed, code);
		}
		if (!keep)
			mvpbt_mask_remove(rows, row);
	}
}

static void
apply_null_test(const MvpbtPredicate *filter, MvpbtMask *rows)
{
	const MvpbtVector *vector = mvpbt_vector(&filter->expression.input->vectors,
											 filter->expression.columns[0]);

	if (!vector->has_nulls && filter->wants_null)
		mvpbt_mask_fill(rows, 0, 0);
	else if (filter->wants_null)
		mvpbt_mask_intersect(rows, &vector->nulls);
	else if (vector->has_nulls)
		mvpbt_mask_subtract(rows, &vector->nulls);
}

static void
apply_any(const MvpbtPredicate *filter, MvpbtMask *rows)
{
	MvpbtMask open = *rows;
	ListCell *cell;

	foreach(cell, filter->parts)
	{
		MvpbtMask passed = open;

		mvpbt_predicate_apply(lfirst(cell), &passed);
		mvpbt_mask_subtract(&open, &passed);
	}
	mvpbt_mask_subtract(rows, &open);
}

/* Keeps those of the input's live rows for which the condition is true. */
void
mvpbt_predicate_apply(MvpbtPredicate *filter, MvpbtMask *rows)
{
	ListCell *cell;

	check_stack_depth();
	if (mvpbt_mask_is_empty(rows))
		return;
	if (filter->kind == ALL_OF)
		foreach(cell, filter->parts)
			mvpbt_predicate_apply(lfirst(cell), rows);
	else if (filter->kind == ANY_OF)
		apply_any(filter, rows);
	else if (filter->kind == NULL_TEST)
		apply_null_test(filter, rows);
	else if (filter->kind == OTHER ||
			 !mvpbt_comparison_apply(filter->comparison, rows))
		apply_by_server(&filter->expression, rows);
}

/* False only if no entry of the block can pass. */
bool
mvpbt_predicate_may_match(MvpbtPredicate *filter, const MvpbtBlock *block)
{
	const MvpbtStrip *strip;
	ListCell *cell;

	switch (filter->kind)
	{
		case ALL_OF:
		case ANY_OF:
			foreach(cell, filter->parts)
				if (mvpbt_predicate_may_match(lfirst(cell), block) ==
					(filter->kind == ANY_OF))
					return filter->kind == ANY_OF;
			return filter->kind == ALL_OF;
		case NULL_TEST:
			strip =
				&block->strips[MVPBT_FIELDS + filter->expression.columns[0]];
			return filter->wants_null ? strip->nulls != NULL
									  : strip->head.form != MVPBT_FORM_NULLS;
		case COMPARISON:
			return !filter->may_skip ||
				   mvpbt_comparison_may_match(filter->comparison, block);
		default:
			return true;
	}
}
