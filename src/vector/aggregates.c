/*
 * aggregates.c
 *		count, sum, avg, min and max of vectors, as partial results.
 *
 * A total has a 64-bit value, and a state of the server's own.  The value goes
 * into the state, as one input, before it would overflow or change its scale,
 * and at the end.  So does every input that is not a number.  All rounding,
 * and all that concerns NaN and infinity, is thus the server's.
 */
#include "postgres.h"

#include "catalog/pg_aggregate.h"
#include "common/int.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "mvpbt/aggregate.h"
#include "nodes/nodeFuncs.h"
#include "utils/array.h"
#include "utils/datum.h"
#include "utils/fmgroids.h"
#include "utils/syscache.h"

/* A run of numbers up to this size has a sum that fits 64 bits. */
#define LARGEST_SAFE (PG_INT64_MAX / (2 * MVPBT_RUN_ROWS))

typedef enum Kind
{
	UNSUPPORTED,
	COUNT,
	SMALL_SUM, /* of smallint or integer: the partial result is a bigint */
	SMALL_AVG, /* likewise, an array of count and sum */
	WIDE_SUM,  /* sum or avg of bigint or numeric: a serialized state */
	EXTREME,   /* min or max of a type that sorts as its numbers do */
	OTHER_EXTREME
} Kind;

struct MvpbtAggregate
{
	Kind kind;
	int64 flip; /* -1 for min, and 0 for max */
	int number; /* among a group's totals */
	int column; /* -1 for count(*) */
	bool is_numeric;
	int16 typlen;
	bool byval;
	Oid collation;
	MvpbtInput *input;
	MvpbtPredicate *filter;
	FmgrInfo transition;
	FmgrInfo serialize;
	ExprContext *states; /* its per-tuple memory lasts as long as the groups */
	AggState *caller;	 /* tells the server's functions which memory to use */
};

/* Sums of floats, money and intervals depend on the order of their inputs. */
static Kind
kind_of(Oid function, int64 *flip)
{
	*flip = 0;
	switch (function)
	{
		case F_COUNT_:
		case F_COUNT_ANY:
			return COUNT;
		case F_SUM_INT2:
		case F_SUM_INT4:
			return SMALL_SUM;
		case F_AVG_INT2:
		case F_AVG_INT4:
			return SMALL_AVG;
		case F_SUM_INT8:
		case F_AVG_INT8:
		case F_SUM_NUMERIC:
		case F_AVG_NUMERIC:
			return WIDE_SUM;
		case F_MIN_INT2:
		case F_MIN_INT4:
		case F_MIN_INT8:
		case F_MIN_NUMERIC:
		case F_MIN_MONEY:
		case F_MIN_DATE:
		case F_MIN_TIME:
		case F_MIN_TIMESTAMP:
		case F_MIN_TIMESTAMPTZ:
			*flip = -1;
			return EXTREME;
		case F_MAX_INT2:
		case F_MAX_INT4:
		case F_MAX_INT8:
		case F_MAX_NUMERIC:
		case F_MAX_MONEY:
		case F_MAX_DATE:
		case F_MAX_TIME:
		case F_MAX_TIMESTAMP:
		case F_MAX_TIMESTAMPTZ:
			return EXTREME;
		case F_MIN_FLOAT4:
		case F_MAX_FLOAT4:
		case F_MIN_FLOAT8:
		case F_MAX_FLOAT8:
		case F_MIN_TEXT:
		case F_MAX_TEXT:
		case F_MIN_BPCHAR:
		case F_MAX_BPCHAR:
		case F_MIN_INTERVAL:
		case F_MAX_INTERVAL:
			return OTHER_EXTREME;
		default:
			return UNSUPPORTED;
	}
}

static const Expr *
argument_of(const Aggref *call)
{
	return linitial_node(TargetEntry, call->args)->expr;
}

/* Is it count(*), or the same as count(1)? */
static bool
counts_rows(const Aggref *call)
{
	return call->args == NIL ||
		   (call->aggfnoid == F_COUNT_ANY && IsA(argument_of(call), Const) &&
			!((const Const *) argument_of(call))->constisnull);
}

/*
 * Can the call be computed on vectors?  It must be one of kind_of's aggregates,
 * over a plain column or all rows, without ORDER BY or DISTINCT.
 */
bool
mvpbt_can_aggregate(const Aggref *call)
{
	int64 flip;

	return FLOAT8PASSBYVAL && kind_of(call->aggfnoid, &flip) != UNSUPPORTED &&
		   call->aggorder == NIL && call->aggdistinct == NIL &&
		   (counts_rows(call) || mvpbt_plain_column(argument_of(call)) != NULL);
}

static void
look_up_functions(MvpbtAggregate *aggregate, Oid function)
{
	HeapTuple tuple = SearchSysCache1(AGGFNOID, ObjectIdGetDatum(function));
	Form_pg_aggregate form;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for aggregate %u", function);
	form = (Form_pg_aggregate) GETSTRUCT(tuple);
	fmgr_info(form->aggtransfn, &aggregate->transition);
	if (aggregate->kind == WIDE_SUM)
		fmgr_info(form->aggserialfn, &aggregate->serialize);
	ReleaseSysCache(tuple);
}

/*
 * The call has passed mvpbt_can_aggregate, and number is its place among each
 * group's totals.  The node that finalizes it checks the right to call it.
 */
MvpbtAggregate *
mvpbt_aggregate(Aggref *call, int number, MvpbtInput *input,
				ExprContext *states)
{
	MvpbtAggregate *aggregate = palloc0(sizeof(MvpbtAggregate));

	aggregate->kind = kind_of(call->aggfnoid, &aggregate->flip);
	aggregate->number = number;
	aggregate->column = -1;
	aggregate->collation = call->inputcollid;
	aggregate->input = input;
	aggregate->states = states;
	aggregate->caller = makeNode(AggState);
	if (!counts_rows(call))
	{
		Oid type = getBaseType(exprType((const Node *) argument_of(call)));

		aggregate->column = mvpbt_plain_column(argument_of(call))->varattno - 1;
		aggregate->is_numeric = type == NUMERICOID;
		get_typlenbyval(type, &aggregate->typlen, &aggregate->byval);
	}
	if (call->aggfilter != NULL)
		aggregate->filter = mvpbt_predicate(call->aggfilter, input);
	look_up_functions(aggregate, call->aggfnoid);
	return aggregate;
}

/* Before a rescan. */
void
mvpbt_aggregate_reset(MvpbtAggregate *aggregate)
{
	if (aggregate->filter != NULL)
		mvpbt_predicate_reset(aggregate->filter);
}

static Datum
call_server(MvpbtAggregate *aggregate, FmgrInfo *function,
			const MvpbtTotal *total, Datum value)
{
	LOCAL_FCINFO(call, 2);

	InitFunctionCallInfoData(*call, function, function->fn_nargs,
							 aggregate->collation, (Node *) aggregate->caller,
							 NULL);
	call->args[0] = (NullableDatum){total->state, !total->has_state};
	call->args[1] = (NullableDatum){value, false};
	return FunctionCallInvoke(call);
}

/* Gives the server's state one more input. */
static void
add_to_state(MvpbtAggregate *aggregate, MvpbtTotal *total, Datum value)
{
	Datum state =
		total->has_state || aggregate->kind == WIDE_SUM
			? call_server(aggregate, &aggregate->transition, total, value)
			: value;

	if (aggregate->kind != WIDE_SUM && !aggregate->byval &&
		state != total->state)
	{
		MemoryContext caller = MemoryContextSwitchTo(
			aggregate->caller->curaggcontext->ecxt_per_tuple_memory);

		state = datumCopy(state, false, aggregate->typlen);
		MemoryContextSwitchTo(caller);
		if (total->has_state)
			pfree(DatumGetPointer(total->state));
	}
	total->state = state;
	total->has_state = true;
}

static pg_noinline void
spill(MvpbtAggregate *aggregate, MvpbtTotal *total)
{
	int64 space[MVPBT_DECIMAL_BYTES / sizeof(int64)];

	if (!total->has_value)
		return;
	add_to_state(
		aggregate, total,
		aggregate->is_numeric
			? mvpbt_decimal_datum(total->value, total->scale, (char *) space)
			: (Datum) total->value);
	total->has_value = false;
}

/* Takes in the sum, or the extreme, of count numbers. */
static inline void
add_number(MvpbtAggregate *aggregate, MvpbtTotal *total, int count, int64 value,
		   int scale)
{
	int64 flip = aggregate->flip;
	int64 sum;

	total->count += count;
	if (total->has_value && total->scale == scale)
	{
		if (aggregate->kind == EXTREME)
		{
			total->value = Max(total->value ^ flip, value ^ flip) ^ flip;
			return;
		}
		if (!pg_add_s64_overflow(total->value, value, &sum))
		{
			total->value = sum;
			return;
		}
		if (aggregate->kind != WIDE_SUM)
			ereport(ERROR, (errcode(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE),
							errmsg("bigint out of range")));
	}
	spill(aggregate, total);
	total->value = value;
	total->scale = (uint8) scale;
	total->has_value = true;
}

/* Can the aggregate be had from the vector's numbers, without an overflow? */
static bool
takes_numbers(const MvpbtAggregate *aggregate, const MvpbtVector *vector)
{
	if (vector->form != (aggregate->is_numeric ? MVPBT_FORM_DECIMALS
											   : MVPBT_FORM_INTEGERS) ||
		aggregate->kind == OTHER_EXTREME)
		return false;
	return aggregate->kind == EXTREME ||
		   (vector->span <= LARGEST_SAFE && vector->least <= LARGEST_SAFE &&
			vector->least >= -LARGEST_SAFE);
}

static inline MvpbtTotal *
total_of(const MvpbtAggregate *aggregate, const MvpbtParts *parts, int part)
{
	return &parts->totals[part][aggregate->number];
}

static void
add_row_by_row(MvpbtAggregate *aggregate, const MvpbtVector *vector,
			   const MvpbtMask *rows, const MvpbtParts *parts)
{
	MvpbtInput *input = aggregate->input;

	mvpbt_foreach_row(row, rows)
	{
		MvpbtTotal *total = total_of(
			aggregate, parts, parts->nparts > 1 ? parts->part_of[row] : 0);
		bool isnull;
		Datum value;

		if (aggregate->is_numeric && vector->form == MVPBT_FORM_DECIMALS)
		{
			add_number(aggregate, total, 1, vector->values[row], vector->scale);
			continue;
		}
		CHECK_FOR_INTERRUPTS();
		ResetExprContext(input->context);
		input->scratch.used = 0;
		value = mvpbt_vector_datum(&input->vectors, aggregate->column, row,
								   &input->scratch, &isnull);
		if (aggregate->byval && aggregate->kind != OTHER_EXTREME)
			add_number(aggregate, total, 1,
					   mvpbt_int_of(value, aggregate->typlen), 0);
		else
		{
			total->count++;
			add_to_state(aggregate, total, value);
		}
	}
}

static void
add_to_one(MvpbtAggregate *aggregate, const MvpbtVector *vector,
		   const MvpbtMask *rows, MvpbtTotal *total)
{
	const MvpbtKernels *kernels = aggregate->input->vectors.kernels;
	int count = mvpbt_mask_count(rows);

	if (vector == NULL)
		total->count += count;
	else
		add_number(aggregate, total, count,
				   aggregate->kind == EXTREME
					   ? kernels->extreme(vector->values, rows, aggregate->flip)
					   : kernels->sum(vector->values, rows),
				   vector->scale);
}

/* Adds up each part's numbers, or finds the greatest of them when flipped. */
static pg_attribute_always_inline void
reduce(const MvpbtAggregate *aggregate, const int64 *numbers,
	   const uint16 *part_of, const uint16 *rows, int count,
	   int64 *restrict results)
{
	int64 flip = aggregate->flip;

	if (aggregate->kind == EXTREME)
		for (int i = 0; i < count; i++)
		{
			int row = rows != NULL ? rows[i] : i;

			results[part_of[row]] =
				Max(results[part_of[row]], numbers[row] ^ flip);
		}
	else
		for (int i = 0; i < count; i++)
		{
			int row = rows != NULL ? rows[i] : i;

			results[part_of[row]] = (int64) ((uint64) results[part_of[row]] +
											 (uint64) numbers[row]);
		}
}

/*
 * rows are some of the parts' rows, or with NULL all below count.  sizes counts
 * them by part.
 */
static void
add_to_parts(MvpbtAggregate *aggregate, const MvpbtVector *vector,
			 const uint16 *rows, int count, const int32 *sizes,
			 const MvpbtParts *parts)
{
	int64 flip = aggregate->flip;
	int64 values[MVPBT_RUN_ROWS + 1];

	for (int part = 0; part <= parts->nparts; part++)
		values[part] = aggregate->kind == EXTREME ? PG_INT64_MIN : 0;
	if (vector != NULL && rows == NULL)
		reduce(aggregate, vector->values, parts->part_of, NULL, count, values);
	else if (vector != NULL)
		reduce(aggregate, vector->values, parts->part_of, rows, count, values);

	for (int part = 0; part < parts->nparts; part++)
	{
		if (sizes[part] == 0)
			continue;
		if (vector == NULL)
			total_of(aggregate, parts, part)->count += sizes[part];
		else
			add_number(aggregate, total_of(aggregate, parts, part), sizes[part],
					   values[part] ^ flip, vector->scale);
	}
}

static void
add_some_to_parts(MvpbtAggregate *aggregate, const MvpbtVector *vector,
				  const MvpbtMask *some, const MvpbtParts *parts)
{
	uint16 rows[MVPBT_RUN_ROWS];
	int32 sizes[MVPBT_RUN_ROWS];
	int count = mvpbt_mask_list(some, rows);

	memset(sizes, 0, parts->nparts * sizeof(int32));
	for (int i = 0; i < count; i++)
		sizes[parts->part_of[rows[i]]]++;
	add_to_parts(aggregate, vector, rows, count, sizes, parts);
}

/*
 * Adds rows of the input to their groups' totals.  Of a single part, only the
 * totals need be set.  The current memory context is the input's per-tuple one.
 */
void
mvpbt_aggregate_add(MvpbtAggregate *aggregate, const MvpbtMask *rows,
					const MvpbtParts *parts)
{
	const MvpbtVector *vector;
	MvpbtMask own = *rows;

	aggregate->caller->curaggcontext = aggregate->states;
	if (aggregate->filter != NULL)
		mvpbt_predicate_apply(aggregate->filter, &own);
	vector = aggregate->column < 0
				 ? NULL
				 : mvpbt_vector(&aggregate->input->vectors, aggregate->column);
	if (vector != NULL && vector->has_nulls)
		mvpbt_mask_subtract(&own, &vector->nulls);
	if (mvpbt_mask_is_empty(&own))
		return;
	if (aggregate->kind == COUNT)
		vector = NULL; /* which tells the functions below to count only */
	if (vector != NULL && !takes_numbers(aggregate, vector))
		add_row_by_row(aggregate, vector, &own, parts);
	else if (parts->nparts == 1)
		add_to_one(aggregate, vector, &own, total_of(aggregate, parts, 0));
	else if (memcmp(&own, rows, sizeof(own)) != 0)
		add_some_to_parts(aggregate, vector, &own, parts);
	else if (parts->takes_all)
		add_to_parts(aggregate, vector, NULL, parts->end, parts->sizes, parts);
	else
		add_to_parts(aggregate, vector, parts->rows, parts->nrows, parts->sizes,
					 parts);
}

/*
 * The state has counted each spilled value as one input.  Serialized, it starts
 * with that count, which is put right here.  The server leaves NaNs and
 * infinities out of it, but with any of those the count does not matter.
 */
static Datum
serialize(MvpbtAggregate *aggregate, const MvpbtTotal *total)
{
	Datum bytes =
		call_server(aggregate, &aggregate->serialize, total, (Datum) 0);
	uint64 count = pg_hton64((uint64) total->count);

	memcpy(VARDATA(DatumGetPointer(bytes)), &count, sizeof(count));
	return bytes;
}

/*
 * A group's partial result, as the server's own partial aggregation would hand
 * it on.  The total cannot be used afterwards.  The current memory context is
 * output's per-tuple one.
 */
Datum
mvpbt_aggregate_partial(MvpbtAggregate *aggregate, MvpbtTotal *totals,
						ExprContext *output, bool *isnull)
{
	MvpbtTotal *total = &totals[aggregate->number];
	Datum pair[2] = {Int64GetDatum(total->count), Int64GetDatum(total->value)};

	*isnull = false;
	if (aggregate->kind == COUNT)
		return pair[0];
	if (aggregate->kind == SMALL_AVG)
		return PointerGetDatum(construct_array(pair, 2, INT8OID, sizeof(int64),
											   true, TYPALIGN_DOUBLE));
	*isnull = total->count == 0;
	if (*isnull || aggregate->kind == SMALL_SUM)
		return pair[1];
	aggregate->caller->curaggcontext = output;
	spill(aggregate, total);
	return aggregate->kind == WIDE_SUM ? serialize(aggregate, total)
									   : total->state;
}
