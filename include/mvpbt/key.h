/*
 * key.h
 *		Keys as byte strings, and probes to compare them with.
 *
 * A key is its columns, one after another, each in its column's codec.  The
 * INCLUDE columns form a second such string, the payload.
 */
#ifndef MVPBT_KEY_H
#define MVPBT_KEY_H

#include "fmgr.h"
#include "mvpbt/compat.h"
#include "port/pg_bswap.h"
#include "utils/sortsupport.h"

/* Limit on key and payload together.  Two records of this size fit a page. */
#define MVPBT_MAX_KEY_SIZE (BLCKSZ * 375 / 1024)

/* Room for the by-reference datums of one key and payload. */
#define MVPBT_SCRATCH_SIZE (MVPBT_MAX_KEY_SIZE + 16 * INDEX_MAX_KEYS)

/* Stored in the metapage: never renumber. */
typedef enum MvpbtCodec
{
	MVPBT_CODEC_INT = 1, /* signed, by value; ordered by memcmp */
	MVPBT_CODEC_FIXED,	 /* fixed length, by reference; ordered by memcmp */
	MVPBT_CODEC_TEXT,	 /* text in collation order */
	MVPBT_CODEC_DATUM	 /* anything; ordered by the operator class */
} MvpbtCodec;

#define MVPBT_CODEC_MASK 0x0F
#define MVPBT_CODEC_HASHED 0x80 /* the column takes part in Bloom filters */

typedef struct MvpbtColumn
{
	MvpbtCodec codec;
	int16 typlen;
	bool byval;
	bool desc;
	bool nulls_first;
	bool bytewise; /* the encoding sorts by memcmp */
	bool inflated; /* decoded into a palloc'd datum that is not compressed */
	bool c_order;  /* text that sorts by memcmp */
	bool numeric;  /* column blocks may store it as a decimal */
	uint8 flip;	   /* XOR mask of a descending bytewise column */
	Oid collation;
	FmgrInfo hash;		   /* for hashed columns that are not bytewise */
	SortSupportData order; /* ascending, for those not bytewise */
} MvpbtColumn;

typedef struct MvpbtKeyDesc
{
	int nkeys;
	int natts;
	int nbytewise;	  /* leading columns that sort by memcmp */
	int nhashed;	  /* leading columns whose equal values hash alike */
	bool bytewise;	  /* nbytewise == nkeys */
	bool inflates;	  /* some column is inflated */
	const char *name; /* of the index, for errors */
	MvpbtColumn columns[FLEXIBLE_ARRAY_MEMBER];
} MvpbtKeyDesc;

#define MVPBT_VALUE_BYTES (NAMEDATALEN + 1)

/* One value to compare a column with, perhaps of another type. */
typedef struct MvpbtValue
{
	bool isnull;
	uint8 len; /* of bytes; 0 unless the value has a bytewise encoding */
	uint8 bytes[MVPBT_VALUE_BYTES];
	Datum datum;
	FmgrInfo *compare; /* cross-type comparison, or NULL */
	Oid collation;
} MvpbtValue;

/*
 * A place in (key, TID) order: either that of a stored key, or a bound on
 * leading columns, given as memcmp bytes followed by values.
 */
typedef struct MvpbtProbe
{
	const uint8 *bytes;
	int len;
	bool whole; /* bytes is a stored key, and tid counts */
	uint64 tid;
	int first_value; /* the column that values[0] is for */
	int nvalues;
	const MvpbtValue *values[INDEX_MAX_KEYS];
	uint64 abbrev;
	uint64 mask; /* the bits of abbrev that count */
	int tie;	 /* the comparison's result for an entry that matches */
} MvpbtProbe;

MVPBT_NORETURN extern void mvpbt_corrupt(const char *index_name,
										 const char *what);

/* keydesc.c */
extern void mvpbt_choose_codecs(Relation index, uint8 *codecs);
extern uint32 mvpbt_hash_fingerprint(Relation index, const uint8 *codecs);
extern bool mvpbt_drop_lost_hashes(Relation index, uint8 *codecs,
								   uint32 fingerprint);
extern MvpbtKeyDesc *mvpbt_keydesc(Relation index, const uint8 *codecs);

/* codec.c */
extern int mvpbt_encode_int(const MvpbtColumn *column, int64 value, uint8 *out);
extern int mvpbt_encode_bytewise(const MvpbtColumn *column, Datum datum,
								 bool isnull, uint8 *out);
extern int64 mvpbt_int_of(Datum datum, int typlen);
extern Size mvpbt_try_encode_row(const MvpbtKeyDesc *desc, const Datum *values,
								 const bool *isnull, bool with_payload,
								 uint8 *out, uint16 *keylen, uint16 *paylen);
extern void mvpbt_encode_row(const MvpbtKeyDesc *desc, const Datum *values,
							 const bool *isnull, uint8 *out, uint16 *keylen,
							 uint16 *paylen);
extern int mvpbt_column_size(const MvpbtKeyDesc *desc, int column,
							 const uint8 *bytes, const uint8 *end);
extern void mvpbt_decode_columns(const MvpbtKeyDesc *desc, int from, int to,
								 const uint8 *bytes, int len, Datum *values,
								 bool *isnull, char **scratch);

/* Frees a decoded datum that is not NULL, unless it lies in the scratch. */
static inline void
mvpbt_release_datum(const MvpbtColumn *column, Datum datum)
{
	if (column->inflated)
		pfree(DatumGetPointer(datum));
}

/* Lead bytes.  Those of integers lie between the two NULLs. */
#define MVPBT_LEAD_NULL_FIRST 0x00
#define MVPBT_LEAD_PLAIN 0x01
#define MVPBT_LEAD_COMPRESSED 0x02
#define MVPBT_LEAD_ZERO 0x10
#define MVPBT_LEAD_LARGE 0xE0
#define MVPBT_LEAD_NULL_LAST 0xFF

static inline bool
mvpbt_lead_is_null(uint8 lead)
{
	return lead == MVPBT_LEAD_NULL_FIRST || lead == MVPBT_LEAD_NULL_LAST;
}

/* The size of an integer that is not NULL, by its lead byte. */
static inline int
mvpbt_int_size(const MvpbtColumn *column, uint8 lead)
{
	lead ^= column->flip;
	if (lead >= MVPBT_LEAD_LARGE)
		return lead - MVPBT_LEAD_LARGE + 2;
	return lead < MVPBT_LEAD_ZERO ? MVPBT_LEAD_ZERO - lead + 1 : 1;
}

/* mvpbt_column_size, without a call for an integer. */
static inline int
mvpbt_stored_size(const MvpbtKeyDesc *desc, int column, const uint8 *bytes,
				  const uint8 *end)
{
	const MvpbtColumn *c = &desc->columns[column];

	if (c->codec == MVPBT_CODEC_INT && bytes < end &&
		!mvpbt_lead_is_null(bytes[0]) &&
		mvpbt_int_size(c, bytes[0]) <= end - bytes)
		return mvpbt_int_size(c, bytes[0]);
	return mvpbt_column_size(desc, column, bytes, end);
}

/* The value of a stored integer that is not NULL. */
static inline int64
mvpbt_stored_int(const MvpbtColumn *column, const uint8 *bytes, int size)
{
	uint8 lead = bytes[0] ^ column->flip;
	uint64 value = lead < MVPBT_LEAD_ZERO ? PG_UINT64_MAX : 0;

	if (size == 1)
		return lead - MVPBT_LEAD_ZERO;
	for (int i = 1; i < size; i++)
		value = value << 8 | (uint8) (bytes[i] ^ column->flip);
	return (int64) value;
}

/* compare.c; all results are in index order, stored key minus the other */
extern int mvpbt_compare_columns(const MvpbtKeyDesc *desc, const uint8 *a,
								 int alen, const uint8 *b, int blen);
extern int mvpbt_compare_value(const MvpbtKeyDesc *desc, int column,
							   const uint8 *bytes, int size,
							   const MvpbtValue *value);
extern int mvpbt_compare_probe(const MvpbtKeyDesc *desc, const uint8 *key,
							   int keylen, uint64 tid, const MvpbtProbe *probe);
extern int mvpbt_bytewise_length(const MvpbtKeyDesc *desc, const uint8 *key,
								 int keylen);
extern void mvpbt_probe_at(const MvpbtKeyDesc *desc, const uint8 *key,
						   int keylen, uint64 tid, int tie, MvpbtProbe *probe);
extern void mvpbt_probe_bound(const MvpbtKeyDesc *desc,
							  const MvpbtValue *const *values, int nvalues,
							  int tie, uint8 *space, MvpbtProbe *probe);

/* hash.c; hashes[i] covers the columns 0 to i */
extern void mvpbt_hash_key(const MvpbtKeyDesc *desc, const uint8 *key,
						   int keylen, uint64 *hashes);
extern int mvpbt_hash_values(const MvpbtKeyDesc *desc,
							 const MvpbtValue *const *values, int nvalues,
							 uint64 *hashes);

/* Up to eight bytes as a number that sorts as they do. */
static inline uint64
mvpbt_leading_bytes(const uint8 *bytes, int len)
{
	uint64 word = 0;

	if (len >= 8)
	{
		memcpy(&word, bytes, 8);
		return pg_ntoh64(word);
	}
	for (int i = 0; i < len; i++)
		word |= (uint64) bytes[i] << (56 - 8 * i);
	return word;
}

/* Keys whose abbreviations differ sort as their abbreviations do. */
static inline uint64
mvpbt_abbreviate(const MvpbtKeyDesc *desc, const uint8 *key, int keylen)
{
	return mvpbt_leading_bytes(
		key,
		desc->bytewise ? keylen : mvpbt_bytewise_length(desc, key, keylen));
}

static inline int
mvpbt_compare_keys(const MvpbtKeyDesc *desc, const uint8 *a, int alen,
				   const uint8 *b, int blen)
{
	/* No key is a prefix of another, so the shorter length decides. */
	if (desc->bytewise)
		return memcmp(a, b, Min(alen, blen));
	return mvpbt_compare_columns(desc, a, alen, b, blen);
}

#endif
