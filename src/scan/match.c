/*
 * match.c
 *		Testing an entry against the conditions that its range does not enforce.
 */
#include "postgres.h"

#include "mvpbt/scan.h"

/* mvpbt_compare_value, without a call for a value that is a few bytes. */
static inline int
compare(const MvpbtKeyDesc *desc, int column, const uint8 *bytes, int size,
		const MvpbtValue *value)
{
	if (value->len == 0)
		return mvpbt_compare_value(desc, column, bytes, size, value);
	for (int i = 0; i < Min(size, value->len); i++)
		if (bytes[i] != value->bytes[i])
			return bytes[i] - value->bytes[i];
	return 0;
}

static pg_attribute_always_inline int
values_below(const MvpbtKeyDesc *desc, const MvpbtCondition *condition,
			 const uint8 *bytes, int size, bool *is_equal)
{
	int low = 0;
	int high = condition->nvalues;

	while (low < high)
	{
		int middle = (low + high) / 2;
		int order = compare(desc, condition->column, bytes, size,
							&condition->values[middle]);

		if (order == 0)
		{
			*is_equal = true;
			return middle;
		}
		if (order > 0)
			low = middle + 1;
		else
			high = middle;
	}
	*is_equal = false;
	return low;
}

/*
 * How many of a condition's values lie below a stored column, in index order.
 * *is_equal tells whether the next one equals the column.
 */
int
mvpbt_values_below(const MvpbtKeyDesc *desc, const MvpbtCondition *condition,
				   const uint8 *bytes, int size, bool *is_equal)
{
	return values_below(desc, condition, bytes, size, is_equal);
}

static inline bool
satisfies(const MvpbtKeyDesc *desc, const MvpbtCondition *condition,
		  const uint8 *bytes, int size, bool *is_equal)
{
	int below;

	if (condition->nvalues == 0 ||
		(mvpbt_lead_is_null(bytes[0]) && !condition->values->isnull))
		return false;
	below = values_below(desc, condition, bytes, size, is_equal);
	if (*is_equal)
		return !mvpbt_is_strict(condition);
	return below == 0 ? condition->strategy < BTEqualStrategyNumber
					  : condition->strategy > BTEqualStrategyNumber;
}

/* The first condition that an entry of the range fails, or NULL if none. */
const MvpbtCondition *
mvpbt_keys_miss(const MvpbtKeys *keys, const MvpbtEntry *entry)
{
	const uint8 *starts[INDEX_MAX_KEYS + 1];
	bool is_equal = false;
	int known = 0;

	starts[0] = entry->key;
	for (int i = 0; i < keys->count; i++)
	{
		const MvpbtCondition *condition = &keys->conditions[i];
		int column = condition->column;

		if (condition->bound || (condition->is_continuation && !is_equal))
			continue;
		for (; known <= column; known++)
			starts[known + 1] =
				starts[known] + mvpbt_stored_size(keys->desc, known,
												  starts[known],
												  entry->key + entry->keylen);
		if (!satisfies(keys->desc, condition, starts[column],
					   (int) (starts[column + 1] - starts[column]), &is_equal))
			return condition;
	}
	return NULL;
}
