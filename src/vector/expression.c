/*
 * expression.c
 *		Letting the server evaluate an expression for one row of a run.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"
#include "mvpbt/aggregate.h"
#include "optimizer/optimizer.h"

/* The column that an expression is, perhaps under another type; or NULL. */
const Var *
mvpbt_plain_column(const void *expression)
{
	while (IsA(expression, RelabelType))
		expression = ((const RelabelType *) expression)->arg;
	return IsA(expression, Var) && ((const Var *) expression)->varattno > 0
			   ? expression
			   : NULL;
}

/* Readies an expression, and checks the right to call its functions. */
void
mvpbt_expression_init(MvpbtExpression *expression, Expr *tree,
					  MvpbtInput *input)
{
	Bitmapset *seen = NULL;
	ListCell *cell;

	expression->input = input;
	expression->state = ExecInitExpr(tree, input->parent);
	expression->ncolumns = 0;
	foreach(cell, pull_var_clause((Node *) tree, 0))
	{
		int column = lfirst_node(Var, cell)->varattno - 1;

		if (!bms_is_member(column, seen))
			expression->columns[expression->ncolumns++] = column;
		seen = bms_add_member(seen, column);
	}
}

/* The value at a live row.  It lasts until the input's next evaluation. */
Datum
mvpbt_expression_at(const MvpbtExpression *expression, int row, bool *isnull)
{
	MvpbtInput *input = expression->input;
	TupleTableSlot *slot = input->context->ecxt_scantuple;
	MemoryContext caller;
	Datum result;

	CHECK_FOR_INTERRUPTS();
	ResetExprContext(input->context);
	caller = MemoryContextSwitchTo(input->context->ecxt_per_tuple_memory);
	input->scratch.used = 0;
	for (int i = 0; i < expression->ncolumns; i++)
	{
		int column = expression->columns[i];

		(void) mvpbt_vector(&input->vectors, column);
		slot->tts_values[column] =
			mvpbt_vector_datum(&input->vectors, column, row, &input->scratch,
							   &slot->tts_isnull[column]);
	}
	result = ExecEvalExpr(expression->state, input->context, isnull);
	MemoryContextSwitchTo(caller);
	return result;
}
