/*
 * keys.c
 *		Scan keys as conditions, and the choice of those that bound the scan.
 *
 * Equalities on the leading columns, and the tightest inequalities on the
 * next, become bounds.  Every other condition is a filter, so redundant and
 * contradictory ones need no care of their own.  leaps.c keeps filters cheap.
 */
#include "postgres.h"

#include <math.h>

#include "access/nbtree.h"
#include "access/xact.h"
#include "catalog/pg_type.h"
#include "lib/qunique.h"
#include "mvpbt/detour.h"
#include "mvpbt/scan.h"
#include "utils/array.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

/* Integers this far apart are reached sooner by reading on than by a lookup. */
#define DENSE_GAP 16

/* IS NOT NULL, which is a bound on whichever side the NULLs are. */
#define NOT_NULL_STRATEGY(column)                                              \
	((column)->nulls_first ? BTGreaterStrategyNumber : BTLessStrategyNumber)

/*
 * Prepares for mvpbt_keys_load.  Later allocations go under the current memory
 * context too, so it must last until mvpbt_keys_free.
 */
void
mvpbt_keys_init(MvpbtKeys *keys, Relation index, const MvpbtKeyDesc *desc)
{
	keys->index = index;
	keys->desc = desc;
	keys->context = NULL;
	keys->parent = CurrentMemoryContext;
	keys->count = 0;
	keys->conditions = NULL;
	keys->leap = NULL;
	keys->space = palloc((Size) 2 * desc->nkeys * MVPBT_VALUE_BYTES);
}

void
mvpbt_keys_free(MvpbtKeys *keys)
{
	if (keys->context != NULL)
		MemoryContextDelete(keys->context);
	if (keys->conditions != NULL)
		pfree(keys->conditions);
	if (keys->leap != NULL)
		mvpbt_leap_free(keys->leap);
	pfree(keys->space);
}

static MemoryContext
enter_context(MvpbtKeys *keys)
{
	if (keys->context == NULL)
		keys->context = AllocSetContextCreate(keys->parent, "mvpbt scan keys",
											  ALLOCSET_SMALL_SIZES);
	return MemoryContextSwitchTo(keys->context);
}

static int
integer_size(Oid type)
{
	return type == INT2OID ? 2 : type == INT4OID ? 4 : type == INT8OID ? 8 : 0;
}

static void
look_up_order(MvpbtKeys *keys, int column, Oid left, Oid right, FmgrInfo *info,
			  MemoryContext context)
{
	Oid function = get_opfamily_proc(keys->index->rd_opfamily[column], left,
									 right, BTORDER_PROC);

	if (!OidIsValid(function))
		ereport(
			ERROR,
			(errcode(ERRCODE_INVALID_OBJECT_DEFINITION),
			 errmsg(
				 "index \"%s\" has no comparison function for types %u and %u",
				 keys->desc->name, left, right),
			 errhint("Add it to the operator family.")));
	fmgr_info_cxt(function, info, context);
}

static void
set_null(const MvpbtColumn *column, MvpbtValue *value)
{
	value->isnull = true;
	value->compare = NULL;
	value->len = mvpbt_encode_bytewise(column, (Datum) 0, true, value->bytes);
}

static void
set_value(MvpbtKeys *keys, MvpbtCondition *condition, Oid type, Oid collation,
		  Datum datum, MvpbtValue *value)
{
	const MvpbtColumn *column = &keys->desc->columns[condition->column];
	Oid own_type = keys->index->rd_opcintype[condition->column];

	value->isnull = false;
	value->len = 0;
	value->compare = NULL;
	value->collation = collation;
	if (type == own_type && column->bytewise)
		value->len = mvpbt_encode_bytewise(column, datum, false, value->bytes);
	else if (column->codec == MVPBT_CODEC_INT && integer_size(own_type) &&
			 integer_size(type))
		value->len = mvpbt_encode_int(
			column, mvpbt_int_of(datum, integer_size(type)), value->bytes);
	else if (type != own_type)
	{
		if (!OidIsValid(condition->compare.fn_oid))
			look_up_order(keys, condition->column, own_type, type,
						  &condition->compare, keys->parent);
		value->compare = &condition->compare;
	}
	else if (column->typlen == -1 &&
			 (VARATT_IS_EXTERNAL(DatumGetPointer(datum)) ||
			  VARATT_IS_COMPRESSED(DatumGetPointer(datum))))
	{
		MemoryContext caller = enter_context(keys);

		datum = PointerGetDatum(PG_DETOAST_DATUM_PACKED(datum));
		MemoryContextSwitchTo(caller);
	}
	value->datum = datum;
}

typedef struct ElementOrder
{
	FmgrInfo function;
	Oid collation;
	bool desc;
} ElementOrder;

static int
compare_elements(const void *a, const void *b, void *arg)
{
	ElementOrder *order = arg;

	return DatumGetInt32(
		FunctionCall2Coll(&order->function, order->collation,
						  *(const Datum *) (order->desc ? b : a),
						  *(const Datum *) (order->desc ? a : b)));
}

/* op ANY (array): the distinct elements in order, or the loosest of them. */
static void
set_array(MvpbtKeys *keys, MvpbtCondition *condition, Oid type, ScanKey key)
{
	MemoryContext caller = enter_context(keys);
	ArrayType *array = DatumGetArrayTypeP(key->sk_argument);
	ElementOrder order = {.collation = key->sk_collation,
						  .desc = keys->desc->columns[condition->column].desc};
	int16 typlen;
	bool byval;
	char align;
	Datum *elements;
	bool *isnull;
	int count;
	int kept = 0;

	get_typlenbyvalalign(ARR_ELEMTYPE(array), &typlen, &byval, &align);
	deconstruct_array(array, ARR_ELEMTYPE(array), typlen, byval, align,
					  &elements, &isnull, &count);
	for (int i = 0; i < count; i++)
		if (!isnull[i])
			elements[kept++] = elements[i];
	look_up_order(keys, condition->column, type, type, &order.function,
				  keys->context);
	qsort_arg(elements, kept, sizeof(Datum), compare_elements, &order);
	kept = (int) qunique_arg(elements, kept, sizeof(Datum), compare_elements,
							 &order);
	if (kept > 0 && condition->strategy != BTEqualStrategyNumber)
	{
		if (condition->strategy < BTEqualStrategyNumber)
			elements += kept - 1;
		kept = 1;
	}

	condition->nvalues = kept;
	condition->values =
		MemoryContextAllocHuge(keys->context, kept * sizeof(MvpbtValue));
	for (int i = 0; i < kept; i++)
		set_value(keys, condition, type, key->sk_collation, elements[i],
				  &condition->values[i]);
	condition->is_dense =
		kept > MVPBT_MOST_COMBINATIONS && byval && condition->values->len > 0 &&
		fabs((double) mvpbt_int_of(elements[kept - 1], typlen) -
			 (double) mvpbt_int_of(elements[0], typlen)) <=
			(double) kept * DENSE_GAP;
	MemoryContextSwitchTo(caller);
}

static void
load_condition(MvpbtKeys *keys, MvpbtCondition *condition, ScanKey key,
			   bool continues)
{
	const MvpbtColumn *column = &keys->desc->columns[key->sk_attno - 1];
	Oid type = OidIsValid(key->sk_subtype)
				   ? key->sk_subtype
				   : keys->index->rd_opcintype[key->sk_attno - 1];

	condition->column = key->sk_attno - 1;
	condition->strategy = column->desc
							  ? BTCommuteStrategyNumber(key->sk_strategy)
							  : key->sk_strategy;
	if (continues)
		condition->strategy = condition->strategy < BTEqualStrategyNumber
								  ? BTLessEqualStrategyNumber
								  : BTGreaterEqualStrategyNumber;
	condition->continues = continues;
	condition->is_continuation =
		condition > keys->conditions && condition[-1].continues;
	condition->bound = condition->is_dense = false;
	condition->nvalues = 1;
	condition->current = 0;
	condition->values = &condition->single;
	if (key->sk_flags & (SK_SEARCHNULL | SK_SEARCHNOTNULL))
	{
		condition->strategy = key->sk_flags & SK_SEARCHNULL
								  ? BTEqualStrategyNumber
								  : NOT_NULL_STRATEGY(column);
		set_null(column, &condition->single);
	}
	else if (key->sk_flags & SK_ISNULL)
		condition->nvalues = 0;
	else if (key->sk_flags & SK_SEARCHARRAY)
		set_array(keys, condition, type, key);
	else if (mvpbt_is_borrowed_function(key->sk_func.fn_oid))
		condition->single = (MvpbtValue){.datum = key->sk_argument,
										 .compare = &key->sk_func,
										 .collation = key->sk_collation};
	else
		set_value(keys, condition, type, key->sk_collation, key->sk_argument,
				  &condition->single);
}

/* Is a the better bound?  When that cannot be told, either will do. */
static bool
is_tighter(const MvpbtKeys *keys, const MvpbtCondition *a,
		   const MvpbtCondition *b)
{
	const MvpbtColumn *column = &keys->desc->columns[a->column];
	SortSupport order = (SortSupport) &column->order;
	int sign;

	if (b == NULL)
		return true;
	if (a->strategy == BTEqualStrategyNumber)
		return a->nvalues < b->nvalues;
	if (a->values->isnull || b->values->isnull)
		return b->values->isnull;
	if (a->values->compare || b->values->compare)
		return false;
	if (column->bytewise)
		sign = memcmp(a->values->bytes, b->values->bytes,
					  Min(a->values->len, b->values->len));
	else if (column->desc)
		sign = order->comparator(b->values->datum, a->values->datum, order);
	else
		sign = order->comparator(a->values->datum, b->values->datum, order);
	if (sign == 0)
		return mvpbt_is_strict(a) || (a->continues && !mvpbt_is_strict(b));
	return a->strategy < BTEqualStrategyNumber ? sign < 0 : sign > 0;
}

/* The column's tightest equality; sets low and high to its inequalities. */
static MvpbtCondition *
choose_for_column(MvpbtKeys *keys, int column)
{
	MvpbtCondition *equal = NULL;

	keys->low = keys->high = NULL;
	for (int i = 0; i < keys->count; i++)
	{
		MvpbtCondition *c = &keys->conditions[i];
		MvpbtCondition **best = c->strategy == BTEqualStrategyNumber ? &equal
								: c->strategy < BTEqualStrategyNumber
									? &keys->high
									: &keys->low;

		if (c->column == column && !c->is_continuation &&
			is_tighter(keys, c, *best))
			*best = c;
	}
	return equal;
}

/*
 * Should each value of this equality get a range of its own, given that the
 * columns before it make "ranges" ranges?  That lets Bloom filters skip
 * partitions, and keeps predicate locks narrow.
 */
static bool
deserves_ranges(const MvpbtCondition *equal, int64 ranges)
{
	if (ranges == 1)
		return !equal->is_dense || IsolationIsSerializable();
	return equal->nvalues == 1 ||
		   ranges * equal->nvalues <= MVPBT_MOST_COMBINATIONS;
}

/* Narrows the range to the first and last value of a list that is a filter. */
static void
bound_by_list(MvpbtKeys *keys, const MvpbtCondition *list)
{
	MvpbtCondition *ends = keys->list_ends;

	ends[0] = ends[1] = *list;
	ends[0].strategy = BTGreaterEqualStrategyNumber;
	ends[1].strategy = BTLessEqualStrategyNumber;
	ends[1].values += list->nvalues - 1;
	keys->low = &ends[0];
	keys->high = &ends[1];
}

static void
choose_bounds(MvpbtKeys *keys)
{
	MvpbtCondition *equal;
	int64 ranges = 1;

	while ((equal = choose_for_column(keys, keys->nequal)) != NULL &&
		   deserves_ranges(equal, ranges))
	{
		ranges *= equal->nvalues;
		equal->bound = true;
		keys->equal[keys->nequal++] = equal;
	}
	if (equal != NULL)
		bound_by_list(keys, equal);

	/*
	 * A row comparison stays a filter too, since its bound lets through the
	 * NULLs of its later columns.
	 */
	if (keys->low != NULL)
		keys->low->bound = !keys->low->continues;
	if (keys->high != NULL)
		keys->high->bound = !keys->high->continues;
	if (keys->low != NULL || keys->high != NULL)
		set_null(&keys->desc->columns[keys->nequal], &keys->null_value);
	for (int i = 0; i < keys->count; i++)
		keys->filtered |= !keys->conditions[i].bound;
}

/* The members of a row comparison, or the key itself; and how many they are. */
static ScanKey
members_of(ScanKey key, int *count)
{
	*count = 1;
	if (likely(!(key->sk_flags & SK_ROW_HEADER)))
		return key;
	key = (ScanKey) DatumGetPointer(key->sk_argument);
	while (!(key[*count - 1].sk_flags & SK_ROW_END))
		++*count;
	return key;
}

static void
make_room(MvpbtKeys *keys, ScanKey scankeys, int nscankeys)
{
	int total = 0;
	int count;

	for (int i = 0; i < nscankeys; i++, total += count)
		members_of(&scankeys[i], &count);
	if (total == keys->count)
		return;
	if (keys->conditions != NULL)
		pfree(keys->conditions);
	keys->conditions =
		MemoryContextAllocZero(keys->parent, total * sizeof(MvpbtCondition));
	keys->count = total;
}

/*
 * Turns the scan keys into conditions and chooses the bounds, or sets
 * keys->impossible if no row can match.  mvpbt_keys_first_range then sets the
 * range.
 */
void
mvpbt_keys_load(MvpbtKeys *keys, ScanKey scankeys, int nscankeys)
{
	MvpbtCondition *condition;

	if (keys->context != NULL)
		MemoryContextReset(keys->context);
	make_room(keys, scankeys, nscankeys);
	keys->impossible = keys->filtered = false;
	keys->nequal = keys->misses_to_wait = keys->backoff = 0;
	condition = keys->conditions;
	for (int i = 0; i < nscankeys; i++)
	{
		int count;
		ScanKey key = members_of(&scankeys[i], &count);

		for (; count > 0; count--, key++, condition++)
		{
			load_condition(keys, condition, key,
						   count > 1 || mvpbt_is_row_mark(key->sk_func.fn_oid));
			keys->impossible |=
				condition->nvalues == 0 && !condition->is_continuation;
		}
	}
	if (!keys->impossible)
		choose_bounds(keys);
}
