/*
 * keys.c
 *		Scan keys as conditions, and the choice of those that bound the scan.
 *
 * Equalities on the leading columns, and the tightest inequalities on the
 * next, become bounds.  Every other condition is a filter, so redundant and
 * contradictory ones need no care of their own.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "catalog/pg_type.h"
#include "lib/qunique.h"
#include "mvpbt/scan.h"
#include "utils/array.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

/* IS NOT NULL, which is a bound on whichever side the NULLs are. */
#define NOT_NULL_STRATEGY(column)                                              \
	((column)->nulls_first ? BTGreaterStrategyNumber : BTLessStrategyNumber)

void
mvpbt_keys_init(MvpbtKeys *keys, Relation index, const MvpbtKeyDesc *desc,
				int count)
{
	keys->index = index;
	keys->desc = desc;
	keys->context = NULL;
	keys->parent = CurrentMemoryContext;
	keys->count = count;
	keys->conditions = palloc0(count * sizeof(MvpbtCondition));
	keys->space = palloc((Size) 2 * desc->nkeys * MVPBT_VALUE_BYTES);
}

void
mvpbt_keys_free(MvpbtKeys *keys)
{
	if (keys->context != NULL)
		MemoryContextDelete(keys->context);
	pfree(keys->conditions);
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
	MemoryContextSwitchTo(caller);
}

static void
load_condition(MvpbtKeys *keys, MvpbtCondition *condition, ScanKey key)
{
	const MvpbtColumn *column = &keys->desc->columns[key->sk_attno - 1];
	Oid type = OidIsValid(key->sk_subtype)
				   ? key->sk_subtype
				   : keys->index->rd_opcintype[key->sk_attno - 1];

	condition->column = key->sk_attno - 1;
	condition->strategy = column->desc
							  ? BTCommuteStrategyNumber(key->sk_strategy)
							  : key->sk_strategy;
	condition->bound = false;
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
	return a->strategy < BTEqualStrategyNumber ? sign < 0 : sign > 0;
}

static void
choose_bounds(MvpbtKeys *keys, int count)
{
	MvpbtCondition *equal = NULL;

	keys->nequal = 0;
	do
	{
		equal = keys->low = keys->high = NULL;
		for (int i = 0; i < count; i++)
		{
			MvpbtCondition *c = &keys->conditions[i];
			MvpbtCondition **best =
				c->strategy == BTEqualStrategyNumber  ? &equal
				: c->strategy < BTEqualStrategyNumber ? &keys->high
													  : &keys->low;

			if (c->column == keys->nequal && is_tighter(keys, c, *best))
				*best = c;
		}
		if (equal != NULL)
		{
			equal->bound = true;
			keys->equal[keys->nequal++] = equal;
		}
	} while (equal != NULL);

	if (keys->low != NULL)
		keys->low->bound = true;
	if (keys->high != NULL)
		keys->high->bound = true;
	if (keys->low != NULL || keys->high != NULL)
		set_null(&keys->desc->columns[keys->nequal], &keys->null_value);
	for (int i = 0; i < count; i++)
		keys->filtered |= !keys->conditions[i].bound;
}

/*
 * Takes the members from first on as a bound, as far as they run one way and
 * are not NULL, in place of a bound on their first column that is no tighter.
 */
static void
choose_row(MvpbtKeys *keys, int first)
{
	MvpbtCondition *row = &keys->conditions[first];
	MvpbtCondition *rival =
		row->strategy < BTEqualStrategyNumber ? keys->high : keys->low;

	if (row->column != keys->nequal || row->nvalues == 0 || rival == NULL ||
		row->values->compare || rival->values->compare ||
		(!rival->values->isnull && is_tighter(keys, rival, row)))
		return;
	keys->row = row;
	while (first + keys->nrow < keys->count && row[keys->nrow].nvalues > 0 &&
		   row[keys->nrow].strategy == row->strategy)
		keys->nrow++;
	/* A strict rival may be the tighter by that alone. */
	rival->bound = rival->strategy == row->strategy;
	keys->filtered |= !rival->bound;
}

void
mvpbt_keys_load(MvpbtKeys *keys, ScanKey scankeys)
{
	int plain = 0;

	if (keys->context != NULL)
		MemoryContextReset(keys->context);
	keys->impossible = keys->filtered = false;
	keys->nequal = keys->nrow = 0;
	for (int i = 0; i < keys->count; i++)
	{
		load_condition(keys, &keys->conditions[i], &scankeys[i]);
		if (scankeys[i].sk_flags & MVPBT_SK_ROW)
			keys->conditions[i].bound = true;
		else
			keys->impossible |= keys->conditions[plain++].nvalues == 0;
	}
	if (keys->impossible)
		return;
	choose_bounds(keys, plain);
	if (plain < keys->count)
		choose_row(keys, plain);
}
