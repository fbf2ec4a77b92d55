/*
 * comparison.c
 *		Comparisons and IN lists, as intervals of a vector's numbers.
 *
 * The types here sort as their numbers do, so the numbers that pass form an
 * interval for each value.  Its ends are found by bisection with the server's
 * own comparison function, which takes care of other scales, NaN and infinity.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "mvpbt/aggregate.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/array.h"
#include "utils/date.h"
#include "utils/memutils.h"
#include "utils/typcache.h"

/* With more intervals, a search for each row beats a pass for each. */
#define MOST_PASSES 12

typedef struct Stretch
{
	int64 low;
	int64 high;
} Stretch;

/* Intervals that ascend, and are either apart or the same. */
typedef struct Stretches
{
	int count;
	Stretch all[FLEXIBLE_ARRAY_MEMBER];
} Stretches;

struct MvpbtComparison
{
	int column;
	Oid type; /* as which the column is compared */
	Oid value_type;
	Oid order_function;
	int strategy;
	bool negated; /* the column must equal none of the values */
	bool is_array;
	Expr *operand;

	MvpbtInput *input;
	ExprState *operand_state;
	MemoryContext context; /* for the rest, which a rescan forgets */
	bool has_values;
	bool passes_none;
	int nvalues;
	Datum *values;
	Stretches *by_scale[MVPBT_MOST_SCALE + 1];
};

static bool
is_integer(Oid type)
{
	return type == INT2OID || type == INT4OID || type == INT8OID;
}

/* A column that must be converted for the comparison may lose its order. */
static bool
keeps_order(Oid type, Oid value_type)
{
	switch (type)
	{
		case TIMESTAMPTZOID:
			return value_type == type || value_type == TIMESTAMPOID ||
				   value_type == DATEOID;
		case TIMESTAMPOID:
			return value_type == type || value_type == DATEOID;
		case DATEOID:
			return value_type == type || value_type == TIMESTAMPOID;
		case TIMEOID:
		case MONEYOID:
		case NUMERICOID:
			return value_type == type;
		default:
			return is_integer(type) && is_integer(value_type);
	}
}

/* Fills in the types and the strategy of column OPERATOR value. */
static bool
classify(MvpbtComparison *c, Oid opno)
{
	Oid family;

	if (!OidIsValid(opno) || opno >= FirstNormalObjectId)
		return false;
	op_input_types(opno, &c->type, &c->value_type);
	if (!keeps_order(c->type, c->value_type))
		return false;
	family = lookup_type_cache(c->type, TYPECACHE_BTREE_OPFAMILY)->btree_opf;
	c->strategy = get_op_opfamily_strategy(opno, family);
	c->negated = c->strategy == 0;
	if (c->negated)
		c->strategy = get_op_opfamily_strategy(get_negator(opno), family);
	c->order_function =
		get_opfamily_proc(family, c->type, c->value_type, BTORDER_PROC);
	return OidIsValid(c->order_function) &&
		   (!c->negated || c->strategy == BTEqualStrategyNumber);
}

/* NULL unless the condition, which is not volatile, is such a comparison. */
MvpbtComparison *
mvpbt_comparison(Expr *condition)
{
	const ScalarArrayOpExpr *list = (ScalarArrayOpExpr *) condition;
	MvpbtComparison c = {.is_array = IsA(condition, ScalarArrayOpExpr)};
	const Var *column;
	List *args;
	Oid opno;

	if (!c.is_array && !IsA(condition, OpExpr))
		return NULL;
	args = c.is_array ? list->args : ((OpExpr *) condition)->args;
	opno = c.is_array ? list->opno : ((OpExpr *) condition)->opno;
	if (list_length(args) != 2)
		return NULL;
	column = mvpbt_plain_column(linitial(args));
	c.operand = lsecond(args);
	if (column == NULL && !c.is_array)
	{
		column = mvpbt_plain_column(lsecond(args));
		c.operand = linitial(args);
		opno = get_commutator(opno);
	}
	if (column == NULL || contain_var_clause((Node *) c.operand) ||
		!classify(&c, opno) ||
		(c.is_array &&
		 (c.strategy != BTEqualStrategyNumber || list->useOr == c.negated)))
		return NULL;
	c.column = column->varattno - 1;
	return memcpy(palloc(sizeof(c)), &c, sizeof(c));
}

/* Readies it for execution. */
void
mvpbt_comparison_init(MvpbtComparison *comparison, MvpbtInput *input)
{
	comparison->input = input;
	comparison->operand_state =
		ExecInitExpr(comparison->operand, input->parent);
	comparison->context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt comparison", ALLOCSET_SMALL_SIZES);
}

/* Forgets the values, since parameters or the time zone may have changed. */
void
mvpbt_comparison_reset(MvpbtComparison *comparison)
{
	if (IsA(comparison->operand, Const) &&
		(comparison->type != TIMESTAMPTZOID ||
		 comparison->value_type == TIMESTAMPTZOID))
		return;
	MemoryContextReset(comparison->context);
	comparison->has_values = false;
	memset(comparison->by_scale, 0, sizeof(comparison->by_scale));
}

static void
take_elements(MvpbtComparison *c, ArrayType *array)
{
	int16 typlen;
	bool byval;
	char align;
	bool *isnull;
	int count;

	get_typlenbyvalalign(ARR_ELEMTYPE(array), &typlen, &byval, &align);
	deconstruct_array(array, ARR_ELEMTYPE(array), typlen, byval, align,
					  &c->values, &isnull, &count);
	for (int i = 0; i < count; i++)
		if (!isnull[i])
			c->values[c->nvalues++] = c->values[i];
	c->passes_none = c->negated && c->nvalues < count;
}

static void
evaluate_operand(MvpbtComparison *c)
{
	Datum operand = ExecEvalExprSwitchContext(
		c->operand_state, c->input->context, &c->passes_none);
	MemoryContext caller = MemoryContextSwitchTo(c->context);

	c->nvalues = 0;
	c->has_values = true;
	if (!c->passes_none && c->is_array)
		take_elements(c, DatumGetArrayTypePCopy(operand));
	else if (!c->passes_none)
	{
		c->values = palloc(sizeof(Datum));
		c->values[c->nvalues++] =
			c->type == NUMERICOID
				? PointerGetDatum(PG_DETOAST_DATUM_COPY(operand))
				: operand;
	}
	MemoryContextSwitchTo(caller);
}

/* Any number as a datum of the column's type, so that their order is kept. */
static Datum
datum_for(const MvpbtComparison *c, int64 number, int scale, char *space)
{
	if (c->type == NUMERICOID)
		return mvpbt_decimal_datum(number, scale, space);
	if (c->type != DATEOID || IS_VALID_DATE(number))
		return (Datum) number;
	return DateADTGetDatum(number < 0 ? DATEVAL_NOBEGIN : DATEVAL_NOEND);
}

/*
 * Finds the least number whose comparison with the value gives at least sign.
 * Returns false if there is none.
 */
static bool
bisect(const MvpbtComparison *c, FmgrInfo *order, int scale, Datum value,
	   int sign, int64 *found)
{
	int64 low = PG_INT64_MIN;
	int64 high = PG_INT64_MAX;
	bool any = false;

	for (;;)
	{
		int64 middle = low + (int64) (((uint64) high - (uint64) low) / 2);
		int64 space[MVPBT_DECIMAL_BYTES / sizeof(int64)];
		Datum number = datum_for(c, middle, scale, (char *) space);
		bool reaches =
			DatumGetInt32(FunctionCall2(order, number, value)) >= sign;

		if (reaches)
			*found = middle;
		any |= reaches;
		if (middle == (reaches ? low : high))
			return any;
		if (reaches)
			high = middle - 1;
		else
			low = middle + 1;
	}
}

/*
 * Finds the least number that is >= the value, or with "above" > the value.
 * Returns false if there is none.
 */
static bool
least_number(const MvpbtComparison *c, FmgrInfo *order, int scale, Datum value,
			 bool above, int64 *found)
{
	if (c->type == NUMERICOID ||
		(c->type != c->value_type && !is_integer(c->type)))
		return bisect(c, order, scale, value, above, found);
	*found = mvpbt_int_of(value, get_typlen(c->value_type));
	if (above && *found == PG_INT64_MAX)
		return false;
	*found += above;
	return true;
}

/* The numbers that pass for one value.  Returns false if there is none. */
static bool
stretch_for(const MvpbtComparison *c, FmgrInfo *order, int scale, Datum value,
			Stretch *stretch)
{
	int64 beyond;

	*stretch = (Stretch){PG_INT64_MIN, PG_INT64_MAX};
	if (c->strategy >= BTEqualStrategyNumber &&
		!least_number(c, order, scale, value,
					  c->strategy == BTGreaterStrategyNumber, &stretch->low))
		return false;
	if (c->strategy > BTEqualStrategyNumber ||
		!least_number(c, order, scale, value,
					  c->strategy != BTLessStrategyNumber, &beyond))
		return true;
	if (beyond <= stretch->low)
		return false;
	stretch->high = beyond - 1;
	return true;
}

static int
compare_stretches(const void *a, const void *b)
{
	int64 left = ((const Stretch *) a)->low;
	int64 right = ((const Stretch *) b)->low;

	return (left > right) - (left < right);
}

static const Stretches *
stretches_at(MvpbtComparison *c, int scale)
{
	Stretches *stretches = c->by_scale[scale];
	FmgrInfo order;

	if (stretches != NULL)
		return stretches;
	if (!c->has_values)
		evaluate_operand(c);
	stretches = MemoryContextAllocHuge(
		c->context, sizeof(Stretches) + c->nvalues * sizeof(Stretch));
	stretches->count = 0;
	fmgr_info_cxt(c->order_function, &order, c->context);
	for (int i = 0; i < c->nvalues; i++)
	{
		CHECK_FOR_INTERRUPTS();
		stretches->count += stretch_for(c, &order, scale, c->values[i],
										&stretches->all[stretches->count]);
	}
	qsort(stretches->all, stretches->count, sizeof(Stretch), compare_stretches);
	return c->by_scale[scale] = stretches;
}

/* The first interval that does not end below the number, or NULL. */
static inline const Stretch *
stretch_from(const Stretches *stretches, int64 number)
{
	int low = 0;
	int high = stretches->count;

	while (low < high)
	{
		int middle = (low + high) / 2;

		if (stretches->all[middle].high < number)
			low = middle + 1;
		else
			high = middle;
	}
	return low < stretches->count ? &stretches->all[low] : NULL;
}

/* A bit for each of the 64 numbers from least on that lies in an interval. */
static uint64
members_from(const Stretches *stretches, int64 least)
{
	const Stretch *end = stretches->all + stretches->count;
	uint64 members = 0;

	for (const Stretch *next = stretch_from(stretches, least);
		 next != NULL && next < end; next++)
	{
		uint64 low = (uint64) Max(next->low, least) - (uint64) least;
		uint64 high = Min((uint64) next->high - (uint64) least, 63);

		if (low > 63)
			break;
		members |= PG_UINT64_MAX << low & PG_UINT64_MAX >> (63 - high);
	}
	return members;
}

static bool
suits(const MvpbtComparison *c, MvpbtForm form)
{
	return form ==
		   (c->type == NUMERICOID ? MVPBT_FORM_DECIMALS : MVPBT_FORM_INTEGERS);
}

/*
 * Removes the rows that fail from the mask.  Returns false, with the mask
 * unchanged, if this run does not hold the column as numbers.
 */
bool
mvpbt_comparison_apply(MvpbtComparison *comparison, MvpbtMask *rows)
{
	MvpbtVectors *vectors = &comparison->input->vectors;
	const MvpbtVector *vector = mvpbt_vector(vectors, comparison->column);
	const Stretches *stretches;
	MvpbtMask found = {0};

	if (!suits(comparison, vector->form))
		return false;
	stretches = stretches_at(comparison, vector->scale);

	/* Even a NULL differs from all elements of an empty array. */
	if (vector->has_nulls && !(comparison->negated && comparison->nvalues == 0))
		mvpbt_mask_subtract(rows, &vector->nulls);
	if (stretches->count > 1 && vector->span < 64)
		vectors->kernels->find_members(vector->values, rows, vector->least,
									   members_from(stretches, vector->least),
									   &found);
	else if (stretches->count <= MOST_PASSES)
		for (int i = 0; i < stretches->count; i++)
			vectors->kernels->find(vector->values, rows, stretches->all[i].low,
								   stretches->all[i].high, &found);
	else
		mvpbt_foreach_row(row, rows)
		{
			const Stretch *next = stretch_from(stretches, vector->values[row]);

			if (next != NULL && next->low <= vector->values[row])
				mvpbt_mask_add(&found, row);
		}
	if (comparison->negated && !comparison->passes_none)
		mvpbt_mask_subtract(rows, &found);
	else if (comparison->passes_none)
		mvpbt_mask_fill(rows, 0, 0);
	else
		*rows = found;
	return true;
}

/*
 * By the block's least and greatest value, may a row pass?  An operand that
 * could raise an error is not evaluated before a row has come to it.
 */
bool
mvpbt_comparison_may_match(MvpbtComparison *comparison, const MvpbtBlock *block)
{
	const MvpbtStripHead *head =
		&block->strips[MVPBT_FIELDS + comparison->column].head;
	const Stretch *next;

	if (comparison->negated)
		return true;
	if (head->form == MVPBT_FORM_NULLS)
		return false;
	if (!suits(comparison, head->form) ||
		!(comparison->has_values || IsA(comparison->operand, Const)))
		return true;
	next = stretch_from(stretches_at(comparison, comparison->type == NUMERICOID
													 ? head->scale
													 : 0),
						head->least);
	return next != NULL && next->low <= head->greatest;
}
