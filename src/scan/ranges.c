/*
 * ranges.c
 *		The ranges that a scan's bounds select.
 *
 * Arrays on the leading columns turn like an odometer, a range for each
 * combination, so the ranges come in index order.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "mvpbt/scan.h"

/*
 * Can the next member of a row comparison join the bound?  It must be on the
 * next column, compare in the same direction, and not be NULL.
 */
static bool
extends_bound(const MvpbtCondition *member)
{
	return member->continues && member[1].column == member->column + 1 &&
		   member[1].nvalues > 0 &&
		   (member[1].strategy < BTEqualStrategyNumber) ==
			   (member->strategy < BTEqualStrategyNumber);
}

/* side is 1 for the lower bound, and -1 for the upper. */
static void
make_bound(MvpbtKeys *keys, const MvpbtValue **values, int side,
		   MvpbtProbe *probe)
{
	const MvpbtCondition *own = side > 0 ? keys->low : keys->high;
	const MvpbtCondition *other = side > 0 ? keys->high : keys->low;
	int count = keys->nequal;
	int tie = side;

	if (own != NULL)
	{
		values[count++] = own->values;
		while (extends_bound(own))
			values[count++] = (++own)->values;
		if (mvpbt_is_strict(own))
			tie = -side;
	}
	else if (other != NULL &&
			 keys->desc->columns[count].nulls_first == (side > 0))
	{
		/* An inequality matches no NULL, and this is their side. */
		values[count++] = &keys->null_value;
		tie = -side;
	}
	mvpbt_probe_bound(
		keys->desc, values, count, tie,
		keys->space + (side > 0 ? 0 : keys->desc->nkeys * MVPBT_VALUE_BYTES),
		probe);
}

/* Sets keys->range from the arrays' current elements. */
void
mvpbt_keys_make_range(MvpbtKeys *keys)
{
	const MvpbtValue *values[INDEX_MAX_KEYS];
	MvpbtRange *range = &keys->range;

	range->one_key = keys->nequal == keys->desc->nkeys;
	for (int i = 0; i < keys->nequal; i++)
	{
		values[i] = &keys->equal[i]->values[keys->equal[i]->current];
		if (values[i]->isnull || values[i]->compare != NULL)
			range->one_key = false;
	}
	range->exact_columns = keys->low || keys->high ? 0 : keys->nequal;
	range->nhashes =
		mvpbt_hash_values(keys->desc, values, keys->nequal, range->hashes);
	make_bound(keys, values, 1, &range->lower);
	make_bound(keys, values, -1, &range->upper);
}

static void
rewind_from(MvpbtKeys *keys, int column, int direction)
{
	for (int i = column; i < keys->nequal; i++)
		keys->equal[i]->current =
			direction > 0 ? 0 : keys->equal[i]->nvalues - 1;
	mvpbt_keys_make_range(keys);
}

/*
 * Sets keys->range to the first range in that direction, which is 1 or -1.  The
 * keys must be loaded, and not impossible.
 */
void
mvpbt_keys_first_range(MvpbtKeys *keys, int direction)
{
	rewind_from(keys, 0, direction);
}

/* Moves keys->range on to the next range.  Returns false if there is none. */
bool
mvpbt_keys_next_range(MvpbtKeys *keys, int direction)
{
	for (int i = keys->nequal - 1; i >= 0; i--)
	{
		int next = keys->equal[i]->current + direction;

		if (next >= 0 && next < keys->equal[i]->nvalues)
		{
			keys->equal[i]->current = next;
			rewind_from(keys, i + 1, direction);
			return true;
		}
	}
	return false;
}

/*
 * Sets range to all entries with a key equal to this one.  The range points
 * into the key, which must outlast it.
 */
void
mvpbt_range_of_key(const MvpbtKeyDesc *desc, const uint8 *key, int keylen,
				   MvpbtRange *range)
{
	mvpbt_probe_at(desc, key, keylen, 0, 1, &range->lower);
	mvpbt_probe_at(desc, key, keylen, PG_UINT64_MAX, -1, &range->upper);
	mvpbt_hash_key(desc, key, keylen, range->hashes);
	range->nhashes = desc->nhashed;
	range->exact_columns = desc->nkeys;
	range->one_key = true;
}
