/*
 * compare.c
 *		The order of keys.
 */
#include "postgres.h"

#include "mvpbt/key.h"

static Datum
decode_one(const MvpbtKeyDesc *desc, int column, const uint8 *bytes, int size,
		   PGAlignedBlock *space)
{
	char *scratch = space->data;
	Datum datum;
	bool isnull;

	mvpbt_decode_columns(desc, column, column + 1, bytes, size, &datum, &isnull,
						 &scratch);
	return datum;
}

static inline int
in_index_order(const MvpbtColumn *column, int order)
{
	return column->desc ? (order < 0) - (order > 0) : order;
}

static inline int
compare_strings(const void *a, int alen, const void *b, int blen)
{
	int order = memcmp(a, b, Min(alen, blen));

	return order != 0 ? order : alen - blen;
}

static pg_noinline int
compare_by_class(const MvpbtKeyDesc *desc, int i, const uint8 *a, int asize,
				 const uint8 *b, int bsize)
{
	SortSupport order = (SortSupport) &desc->columns[i].order;
	PGAlignedBlock aspace;
	PGAlignedBlock bspace;
	Datum left = decode_one(desc, i, a, asize, &aspace);
	Datum right = decode_one(desc, i, b, bsize, &bspace);
	int result = order->comparator(left, right, order);

	mvpbt_release_datum(&desc->columns[i], left);
	mvpbt_release_datum(&desc->columns[i], right);
	return result;
}

/*
 * Compares two stored keys column by column, for mvpbt_compare_keys.  It may
 * call the operator class's comparison, which may raise.
 */
int
mvpbt_compare_columns(const MvpbtKeyDesc *desc, const uint8 *a, int alen,
					  const uint8 *b, int blen)
{
	const uint8 *aend = a + alen;
	const uint8 *bend = b + blen;

	for (int i = 0; i < desc->nkeys; i++)
	{
		const MvpbtColumn *column = &desc->columns[i];
		int asize = mvpbt_column_size(desc, i, a, aend);
		int bsize = mvpbt_column_size(desc, i, b, bend);
		int order = compare_strings(a, asize, b, bsize);

		if (order != 0 && !column->bytewise && !mvpbt_lead_is_null(a[0]) &&
			!mvpbt_lead_is_null(b[0]))
		{
			if (!column->c_order || a[0] != MVPBT_LEAD_PLAIN ||
				b[0] != MVPBT_LEAD_PLAIN)
				order = compare_by_class(desc, i, a, asize, b, bsize);
			order = in_index_order(column, order);
		}
		if (order != 0)
			return order;
		a += asize;
		b += bsize;
	}
	return 0;
}

static pg_noinline int
compare_with_datum(const MvpbtKeyDesc *desc, int i, const uint8 *bytes,
				   int size, const MvpbtValue *value)
{
	SortSupport order = (SortSupport) &desc->columns[i].order;
	PGAlignedBlock space;
	Datum stored = decode_one(desc, i, bytes, size, &space);
	int result =
		value->compare == NULL
			? order->comparator(stored, value->datum, order)
			: DatumGetInt32(FunctionCall2Coll(value->compare, value->collation,
											  stored, value->datum));

	mvpbt_release_datum(&desc->columns[i], stored);
	return result;
}

/*
 * Compares one stored column with a value, in index order.  A by-reference
 * value must not be toasted.
 */
int
mvpbt_compare_value(const MvpbtKeyDesc *desc, int column, const uint8 *bytes,
					int size, const MvpbtValue *value)
{
	const MvpbtColumn *c = &desc->columns[column];

	if (value->len > 0)
		return memcmp(bytes, value->bytes, Min(size, value->len));
	if (mvpbt_lead_is_null(bytes[0]))
		return c->nulls_first ? -1 : 1;
	if (c->c_order && value->compare == NULL && bytes[0] == MVPBT_LEAD_PLAIN)
	{
		Pointer string = DatumGetPointer(value->datum);

		return in_index_order(
			c, compare_strings(bytes + 1, size - 2, VARDATA_ANY(string),
							   (int) VARSIZE_ANY_EXHDR(string)));
	}
	return in_index_order(c,
						  compare_with_datum(desc, column, bytes, size, value));
}

/*
 * Returns less than 0 if the stored (key, TID) lies before the probe, more than
 * 0 if it lies after, and probe->tie if it matches.
 */
int
mvpbt_compare_probe(const MvpbtKeyDesc *desc, const uint8 *key, int keylen,
					uint64 tid, const MvpbtProbe *probe)
{
	const uint8 *end = key + keylen;
	int order;

	if (probe->whole)
	{
		order = mvpbt_compare_keys(desc, key, keylen, probe->bytes, probe->len);
		if (order == 0)
			order = (tid > probe->tid) - (tid < probe->tid);
		return order != 0 ? order : probe->tie;
	}

	order = probe->len ? memcmp(key, probe->bytes, Min(keylen, probe->len)) : 0;
	key += Min(keylen, probe->len);
	for (int i = 0; order == 0 && i < probe->nvalues; i++)
	{
		int column = probe->first_value + i;
		int size = mvpbt_column_size(desc, column, key, end);

		order = mvpbt_compare_value(desc, column, key, size, probe->values[i]);
		key += size;
	}
	return order != 0 ? order : probe->tie;
}

/* The length of the key's leading columns that sort by memcmp. */
int
mvpbt_bytewise_length(const MvpbtKeyDesc *desc, const uint8 *key, int keylen)
{
	int length = 0;

	for (int i = 0; i < desc->nbytewise; i++)
		length += mvpbt_column_size(desc, i, key + length, key + keylen);
	return length;
}

/*
 * Makes a probe at a stored (key, TID).  A tie of 1 puts it just before that
 * entry, and -1 just after.  The probe points into key.
 */
void
mvpbt_probe_at(const MvpbtKeyDesc *desc, const uint8 *key, int keylen,
			   uint64 tid, int tie, MvpbtProbe *probe)
{
	probe->whole = true;
	probe->bytes = key;
	probe->len = keylen;
	probe->tid = tid;
	probe->nvalues = 0;
	probe->tie = tie;
	probe->abbrev = mvpbt_abbreviate(desc, key, keylen);
	probe->mask = PG_UINT64_MAX;
}

/*
 * Makes a probe from values of the leading columns.  A tie of 1 puts it before
 * all the keys that match, and -1 after them.  The probe points to the values
 * and into space, which has MVPBT_VALUE_BYTES for each.
 */
void
mvpbt_probe_bound(const MvpbtKeyDesc *desc, const MvpbtValue *const *values,
				  int nvalues, int tie, uint8 *space, MvpbtProbe *probe)
{
	int i = 0;
	int len = 0;

	for (; i < nvalues && i < desc->nbytewise && values[i]->len > 0; i++)
	{
		memcpy(space + len, values[i]->bytes, values[i]->len);
		len += values[i]->len;
	}
	probe->whole = false;
	probe->bytes = space;
	probe->len = len;
	probe->tie = tie;
	probe->abbrev = mvpbt_leading_bytes(space, len);
	probe->mask = len >= 8 ? PG_UINT64_MAX : ~(PG_UINT64_MAX >> (8 * len));
	probe->first_value = i;
	for (probe->nvalues = 0; i < nvalues; i++)
		probe->values[probe->nvalues++] = values[i];
}
