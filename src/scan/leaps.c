/*
 * leaps.c
 *		Skip scans: from an entry to the next place where one could match.
 *
 * An entry that fails a condition on column n says something about all entries
 * that share its first n columns.  Either a value that passes lies ahead among
 * them, and the scan leaps to it, or none does, and it leaps past them all.  So
 * a scan seeks once or twice for each prefix that exists, whatever the lists in
 * its conditions would multiply to.  A leap is never needed for a right answer.
 */
#include "postgres.h"

#include "mvpbt/scan.h"
#include "utils/memutils.h"

/* After a leap that skips fewer entries than this, the scan backs off. */
#define WORTH_A_LEAP 4
#define LONGEST_BACKOFF 127

struct MvpbtLeap
{
	MvpbtKeys *keys;
	int direction;
	const uint8 *starts[INDEX_MAX_KEYS + 1]; /* of the entry's columns */
	MemoryContext inflated; /* for datums that were stored compressed */
	MvpbtProbe to;
	uint8 *space;
	PGAlignedBlock scratch;
	MvpbtValue prefix[FLEXIBLE_ARRAY_MEMBER];
};

void
mvpbt_leap_free(MvpbtLeap *leap)
{
	MemoryContextDelete(leap->inflated);
	pfree(leap->space);
	pfree(leap);
}

static MvpbtLeap *
make_leap(MvpbtKeys *keys)
{
	Size nkeys = keys->desc->nkeys;
	MvpbtLeap *leap = MemoryContextAlloc(
		keys->parent, sizeof(MvpbtLeap) + nkeys * sizeof(MvpbtValue));

	leap->keys = keys;
	leap->space = MemoryContextAlloc(keys->parent, nkeys * MVPBT_VALUE_BYTES);
	leap->inflated =
		AllocSetContextCreate(keys->parent, "mvpbt leap", ALLOCSET_SMALL_SIZES);
	return leap;
}

/* Prepares a leap from the entry that the cursor returned last. */
static MvpbtLeap *
begin_leap(MvpbtKeys *keys, const MvpbtCursor *cursor)
{
	const MvpbtEntry *entry = cursor->last;
	MvpbtLeap *leap = keys->leap;

	if (leap == NULL)
		leap = keys->leap = make_leap(keys);
	leap->direction = cursor->direction;
	leap->starts[0] = entry->key;
	for (int i = 0; i < keys->desc->nkeys; i++)
		leap->starts[i + 1] =
			leap->starts[i] + mvpbt_column_size(keys->desc, i, leap->starts[i],
												entry->key + entry->keylen);
	return leap;
}

static int
size_of_column(const MvpbtLeap *leap, int column)
{
	return (int) (leap->starts[column + 1] - leap->starts[column]);
}

static Datum
decode_column(const MvpbtLeap *leap, int column, char **scratch)
{
	Datum datum;
	bool isnull;

	mvpbt_decode_columns(leap->keys->desc, column, column + 1,
						 leap->starts[column], size_of_column(leap, column),
						 &datum, &isnull, scratch);
	return datum;
}

/* Copies the entry's first columns to leap->prefix, which outlasts it. */
static void
copy_prefix(MvpbtLeap *leap, int columns)
{
	char *scratch = leap->scratch.data;
	MemoryContext caller = MemoryContextSwitchTo(leap->inflated);

	MemoryContextReset(leap->inflated);
	for (int i = 0; i < columns; i++)
	{
		const MvpbtColumn *column = &leap->keys->desc->columns[i];
		MvpbtValue *value = &leap->prefix[i];

		value->isnull = mvpbt_lead_is_null(leap->starts[i][0]);
		value->compare = NULL;
		value->len = 0;
		if (value->isnull || column->bytewise)
		{
			value->len = (uint8) size_of_column(leap, i);
			memcpy(value->bytes, leap->starts[i], value->len);
			continue;
		}
		value->datum = decode_column(leap, i, &scratch);
		if (column->typlen == -1)
			value->datum =
				PointerGetDatum(PG_DETOAST_DATUM_PACKED(value->datum));
	}
	MemoryContextSwitchTo(caller);
}

/* Does the condition set a place where matches start, in this direction? */
static bool
has_start(const MvpbtCondition *condition, int direction)
{
	return direction > 0 ? condition->strategy >= BTEqualStrategyNumber
						 : condition->strategy <= BTEqualStrategyNumber;
}

/* The condition that best says where a column's matches start, or NULL. */
static const MvpbtCondition *
starting_condition(const MvpbtLeap *leap, int column)
{
	const MvpbtCondition *best = NULL;

	for (int i = 0; i < leap->keys->count; i++)
	{
		const MvpbtCondition *c = &leap->keys->conditions[i];

		if (c->column == column && !c->is_continuation &&
			has_start(c, leap->direction) &&
			(best == NULL || c->strategy == BTEqualStrategyNumber))
			best = c;
	}
	return best;
}

/*
 * The place of a value of one column under leap->prefix, or with strict the
 * place behind it.  Conditions on the next columns take it further.
 */
static const MvpbtProbe *
aim_at(MvpbtLeap *leap, int column, const MvpbtValue *value, bool strict)
{
	const MvpbtValue *values[INDEX_MAX_KEYS];
	const MvpbtCondition *next;
	int count = 0;

	for (; count < column; count++)
		values[count] = &leap->prefix[count];
	values[count++] = value;
	while (!strict && (next = starting_condition(leap, count)) != NULL)
	{
		values[count++] =
			&next->values[leap->direction > 0 ? 0 : next->nvalues - 1];
		strict = mvpbt_is_strict(next);
	}
	mvpbt_probe_bound(leap->keys->desc, values, count,
					  strict ? -leap->direction : leap->direction, leap->space,
					  &leap->to);
	return &leap->to;
}

/* The condition's first value that lies ahead of the entry's, or NULL. */
static const MvpbtValue *
value_ahead(const MvpbtLeap *leap, const MvpbtCondition *condition,
			bool *is_equal)
{
	int column = condition->column;
	int below =
		mvpbt_values_below(leap->keys->desc, condition, leap->starts[column],
						   size_of_column(leap, column), is_equal);
	int ahead = leap->direction > 0 ? below + *is_equal : below - 1;

	return ahead >= 0 && ahead < condition->nvalues ? &condition->values[ahead]
													: NULL;
}

/*
 * Moves an integer of the prefix on by one, if it can.  Where that value
 * exists, one seek then does the work of two.
 */
static bool
step_integer(MvpbtLeap *leap, int i)
{
	const MvpbtColumn *column = &leap->keys->desc->columns[i];
	MvpbtValue *value = &leap->prefix[i];
	int step = column->desc ? -leap->direction : leap->direction;
	int64 number;

	if (column->codec != MVPBT_CODEC_INT || value->isnull)
		return false;
	number = mvpbt_int_of(decode_column(leap, i, NULL), column->typlen);
	if (number == (step > 0 ? PG_INT64_MAX : PG_INT64_MIN))
		return false;
	value->len = (uint8) mvpbt_encode_int(column, number + step, value->bytes);
	return true;
}

/*
 * The place just past all entries that share the first "columns" columns of
 * leap->prefix, or NULL if the range has no match after them.
 */
static const MvpbtProbe *
aim_past(MvpbtLeap *leap, int columns)
{
	for (int last = columns - 1; last >= leap->keys->nequal; last--)
	{
		const MvpbtCondition *list = starting_condition(leap, last);
		const MvpbtValue *next;
		bool is_equal;

		if (list == NULL || list->strategy != BTEqualStrategyNumber)
			return aim_at(leap, last, &leap->prefix[last],
						  !step_integer(leap, last));
		if ((next = value_ahead(leap, list, &is_equal)) != NULL)
			return aim_at(leap, last, next, false);
	}
	return NULL;
}

static const MvpbtProbe *
aim_from_miss(MvpbtLeap *leap, const MvpbtCondition *missed)
{
	int column = missed->column;
	bool is_equal;

	copy_prefix(leap, column + 1);
	if (missed->nvalues > 0 && has_start(missed, leap->direction))
	{
		const MvpbtValue *next = value_ahead(leap, missed, &is_equal);

		/* Only a strict inequality turns its own value away. */
		if (next != NULL || is_equal)
			return aim_at(leap, column, is_equal ? missed->values : next,
						  mvpbt_is_strict(missed));
	}
	else if (missed->nvalues > 0 && leap->prefix[column].isnull &&
			 leap->keys->desc->columns[column].nulls_first ==
				 (leap->direction > 0))
		return aim_at(leap, column, &leap->prefix[column], true);
	return aim_past(leap, column);
}

/*
 * Can a leap be aimed from this failed condition?  Not if it is a member of a
 * row comparison in which an earlier member is on the same or a later column.
 */
static bool
speaks_for_prefix(const MvpbtCondition *missed)
{
	for (const MvpbtCondition *c = missed; c->is_continuation; c--)
		if (c[-1].column >= missed->column)
			return false;
	return true;
}

/*
 * The cursor's last entry has failed that condition.  Leaps on, and sets how
 * many more misses the caller should step over before it calls again.
 */
void
mvpbt_leap_from_miss(MvpbtKeys *keys, MvpbtCursor *cursor,
					 const MvpbtCondition *missed)
{
	bool paid =
		speaks_for_prefix(missed) &&
		mvpbt_cursor_skip(cursor, aim_from_miss(begin_leap(keys, cursor),
												missed)) >= WORTH_A_LEAP;

	keys->backoff = paid ? 0 : Min(2 * keys->backoff + 1, LONGEST_BACKOFF);
	keys->misses_to_wait = keys->backoff;
}

/* mvpbt_scan_skip_group, for the cursor's last entry. */
void
mvpbt_leap_past_group(MvpbtKeys *keys, MvpbtCursor *cursor, int columns,
					  bool nulls_apart)
{
	MvpbtLeap *leap = begin_leap(keys, cursor);

	if (nulls_apart && mvpbt_lead_is_null(leap->starts[columns][0]))
		columns++;
	copy_prefix(leap, columns);
	(void) mvpbt_cursor_skip(cursor, aim_past(leap, columns));
}
