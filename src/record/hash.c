/*
 * hash.c
 *		Hashes of key prefixes, alike for equal values.  They are stored.
 */
#include "postgres.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "mvpbt/key.h"

static uint64
hash_datum(const MvpbtColumn *column, Datum datum, uint64 seed)
{
	uint32 hash = DatumGetUInt32(FunctionCall1Coll((FmgrInfo *) &column->hash,
												   column->collation, datum));

	return XXH3_64bits_withSeed(&hash, sizeof(hash), seed);
}

static pg_noinline uint64
hash_stored_datum(const MvpbtKeyDesc *desc, int i, const uint8 *bytes, int size,
				  uint64 seed)
{
	PGAlignedBlock space;
	char *scratch = space.data;
	Datum datum;
	bool isnull;
	uint64 hash;

	mvpbt_decode_columns(desc, i, i + 1, bytes, size, &datum, &isnull,
						 &scratch);
	hash = hash_datum(&desc->columns[i], datum, seed);
	mvpbt_release_datum(&desc->columns[i], datum);
	return hash;
}

/* Hashes each prefix of a stored key, filling in desc->nhashed hashes. */
void
mvpbt_hash_key(const MvpbtKeyDesc *desc, const uint8 *key, int keylen,
			   uint64 *hashes)
{
	const uint8 *end = key + keylen;
	uint64 hash = 0;

	for (int i = 0; i < desc->nhashed; i++)
	{
		int size = mvpbt_column_size(desc, i, key, end);

		if (desc->columns[i].bytewise || mvpbt_lead_is_null(key[0]))
			hash = XXH3_64bits_withSeed(key, size, hash);
		else
			hash = hash_stored_datum(desc, i, key, size, hash);
		hashes[i] = hash;
		key += size;
	}
}

/*
 * Hashes a scan's values as mvpbt_hash_key would a key that has them.  Stops at
 * the first that is of another type or of a column that is not hashed, and
 * returns the number of hashes filled in.
 */
int
mvpbt_hash_values(const MvpbtKeyDesc *desc, const MvpbtValue *const *values,
				  int nvalues, uint64 *hashes)
{
	uint64 hash = 0;
	int i = 0;

	for (; i < Min(nvalues, desc->nhashed) && !values[i]->compare; i++)
	{
		if (values[i]->len > 0)
			hash = XXH3_64bits_withSeed(values[i]->bytes, values[i]->len, hash);
		else
			hash = hash_datum(&desc->columns[i], values[i]->datum, hash);
		hashes[i] = hash;
	}
	return i;
}
