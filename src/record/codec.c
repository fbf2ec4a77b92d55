/*
 * codec.c
 *		Datums to bytes and back.
 *
 * A column starts with a lead byte, which is all there is of a NULL.
 *	INT		0x10 + v for 0 <= v < 0xD0; else 0xDF + n (positive) or 0x10 - n
 *			(negative), and the n low bytes, highest first
 *	FIXED	PLAIN, the bytes
 *	TEXT	PLAIN, the bytes, a zero
 *	DATUM	PLAIN, a varint length unless the type has one, the bytes
 * TEXT and DATUM may instead be COMPRESSED, a varint length, and the server's
 * compressed datum without its length word.
 */
#include "postgres.h"

#include "access/detoast.h"
#include "access/heaptoast.h"
#include "access/toast_compression.h"
#include "access/toast_internals.h"

#include "mvpbt/key.h"
#include "mvpbt/varint.h"
#include "port/pg_bitutils.h"

/* Values are compressed from the first size on; if that fails, the second. */
#define COMPRESS_LARGE TOAST_INDEX_TARGET
#define COMPRESS_SMALL 32

int64
mvpbt_int_of(Datum datum, int typlen)
{
	switch (typlen)
	{
		case 1:
			return (int8) DatumGetChar(datum);
		case 2:
			return DatumGetInt16(datum);
		case 4:
			return DatumGetInt32(datum);
		default:
			return (int64) datum;
	}
}

int
mvpbt_encode_int(const MvpbtColumn *column, int64 value, uint8 *out)
{
	uint64 magnitude = (uint64) (value < 0 ? ~value : value);
	int length;

	if (value >= 0 && value < MVPBT_LEAD_LARGE - MVPBT_LEAD_ZERO)
	{
		out[0] = (uint8) (MVPBT_LEAD_ZERO + value) ^ column->flip;
		return 1;
	}
	length = pg_leftmost_one_pos64(magnitude | 1) / 8 + 1;
	out[0] = (uint8) (value < 0 ? MVPBT_LEAD_ZERO - length
								: MVPBT_LEAD_LARGE - 1 + length) ^
			 column->flip;
	for (int i = length; i > 0; i--, value >>= 8)
		out[i] = (uint8) value ^ column->flip;
	return length + 1;
}

/* Encodes a NULL of any column, or a value of a bytewise one. */
int
mvpbt_encode_bytewise(const MvpbtColumn *column, Datum datum, bool isnull,
					  uint8 *out)
{
	if (isnull)
	{
		out[0] =
			column->nulls_first ? MVPBT_LEAD_NULL_FIRST : MVPBT_LEAD_NULL_LAST;
		return 1;
	}
	if (column->codec == MVPBT_CODEC_INT)
		return mvpbt_encode_int(column, mvpbt_int_of(datum, column->typlen),
								out);
	out[0] = MVPBT_LEAD_PLAIN;
	for (int i = 0; i < column->typlen; i++)
		out[i + 1] = ((uint8 *) DatumGetPointer(datum))[i] ^ column->flip;
	return column->typlen + 1;
}

/*
 * The result depends on the value alone, not on how the table stored it, so
 * that anti-matter always fits where its matter did.
 */
static struct varlena *
compress(struct varlena *plain, Size enough)
{
	struct varlena *best = (struct varlena *) DatumGetPointer(
		toast_compress_datum(PointerGetDatum(plain), TOAST_PGLZ_COMPRESSION));

#ifdef USE_LZ4
	if (best == NULL || VARSIZE(best) > enough)
	{
		struct varlena *other =
			(struct varlena *) DatumGetPointer(toast_compress_datum(
				PointerGetDatum(plain), TOAST_LZ4_COMPRESSION));

		if (other == NULL || best == NULL)
			return best != NULL ? best : other;
		if (VARSIZE(other) < VARSIZE(best))
		{
			pfree(best);
			return other;
		}
		pfree(other);
	}
#endif
	return best;
}

/* Returns the column's size, and writes it only if that is within room. */
static Size
encode_opaque(const MvpbtColumn *column, Datum datum, Size compress_from,
			  uint8 *out, Size room)
{
	uint8 head[1 + MVPBT_VARINT_MAX] = {MVPBT_LEAD_PLAIN};
	Size headlen = 1;
	const char *data = DatumGetPointer(datum);
	Size length = column->typlen;
	struct varlena *plain = NULL;
	struct varlena *packed = NULL;
	bool terminated;
	Datum word;

	if (column->byval)
	{
		store_att_byval(&word, datum, column->typlen);
		data = (char *) &word;
	}
	else if (column->typlen == -2)
		length = strlen(data);
	else if (column->typlen == -1)
	{
		plain = PG_DETOAST_DATUM_PACKED(datum);
		if (VARSIZE_ANY_EXHDR(plain) > compress_from)
			packed = compress(plain, compress_from);
		if (packed != NULL)
			head[0] = MVPBT_LEAD_COMPRESSED;
		data = packed ? (char *) packed + VARHDRSZ : VARDATA_ANY(plain);
		length = packed ? VARSIZE(packed) - VARHDRSZ : VARSIZE_ANY_EXHDR(plain);
	}
	terminated = column->codec == MVPBT_CODEC_TEXT && packed == NULL;
	if (terminated && memchr(data, 0, length) != NULL)
		ereport(
			ERROR,
			(errcode(ERRCODE_CHARACTER_NOT_IN_REPERTOIRE),
			 errmsg("a text key of an mvpbt index cannot contain a zero byte"),
			 errhint("Index the value as bytea.")));
	if (column->typlen < 0 && !terminated)
		headlen = mvpbt_put_varint(head + 1, length) - head;

	if (headlen + length + terminated <= room)
	{
		memcpy(out, head, headlen);
		memcpy(out + headlen, data, length);
		if (terminated)
			out[headlen + length] = 0;
	}
	if (packed != NULL)
		pfree(packed);
	if (plain != NULL && (Pointer) plain != DatumGetPointer(datum))
		pfree(plain);
	return headlen + length + terminated;
}

/*
 * Encodes a key and, if asked, the payload behind it.  out has room for
 * MVPBT_MAX_KEY_SIZE bytes.  Returns the size; if it is more, out is unusable.
 */
Size
mvpbt_try_encode_row(const MvpbtKeyDesc *desc, const Datum *values,
					 const bool *isnull, bool with_payload, uint8 *out,
					 uint16 *keylen, uint16 *paylen)
{
	int natts = with_payload ? desc->natts : desc->nkeys;
	Size compress_from = COMPRESS_LARGE;

	for (;;)
	{
		Size size = 0;

		for (int i = 0; i < natts; i++)
		{
			const MvpbtColumn *column = &desc->columns[i];
			Size at = Min(size, MVPBT_MAX_KEY_SIZE);
			Size room = MVPBT_MAX_KEY_SIZE - at;

			if (!isnull[i] && !column->bytewise)
				size += encode_opaque(column, values[i], compress_from,
									  out + at, room);
			else if (room >= MVPBT_VALUE_BYTES)
				size += mvpbt_encode_bytewise(column, values[i], isnull[i],
											  out + at);
			else
			{
				uint8 bytes[MVPBT_VALUE_BYTES];
				Size length =
					mvpbt_encode_bytewise(column, values[i], isnull[i], bytes);

				memcpy(out + at, bytes, Min(length, room));
				size += length;
			}
			if (i == desc->nkeys - 1)
				*keylen = (uint16) size;
		}
		*paylen = (uint16) (size - *keylen);
		if (size <= MVPBT_MAX_KEY_SIZE || compress_from == COMPRESS_SMALL)
			return size;
		compress_from = COMPRESS_SMALL;
	}
}

/* Encodes a key and its payload, and raises if they do not fit. */
void
mvpbt_encode_row(const MvpbtKeyDesc *desc, const Datum *values,
				 const bool *isnull, uint8 *out, uint16 *keylen, uint16 *paylen)
{
	Size size =
		mvpbt_try_encode_row(desc, values, isnull, true, out, keylen, paylen);

	if (size > MVPBT_MAX_KEY_SIZE)
		ereport(
			ERROR,
			(errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
			 errmsg("index row size %zu exceeds maximum %d for index \"%s\"",
					size, MVPBT_MAX_KEY_SIZE, desc->name),
			 errhint("Index a hash or a prefix of the value instead.")));
}

/* The size of the column at bytes.  Raises if it does not stop before end. */
int
mvpbt_column_size(const MvpbtKeyDesc *desc, int column, const uint8 *bytes,
				  const uint8 *end)
{
	const MvpbtColumn *c = &desc->columns[column];
	ptrdiff_t room = end - bytes;
	ptrdiff_t size = PG_INT32_MAX;

	if (room <= 0)
		mvpbt_corrupt(desc->name, "a key with too few columns");
	if (mvpbt_lead_is_null(bytes[0]))
		size = 1;
	else if (c->codec == MVPBT_CODEC_INT)
		size = mvpbt_int_size(c, bytes[0]);
	else if (c->typlen > 0)
		size = 1 + c->typlen;
	else if (c->codec == MVPBT_CODEC_TEXT && bytes[0] == MVPBT_LEAD_PLAIN)
		size = 2 + (ptrdiff_t) strnlen((const char *) bytes + 1, room - 1);
	else if (room >= 2 && bytes[1] < 0x80)
		size = 2 + bytes[1];
	else if (room >= 3 && bytes[2] < 0x80)
		size = 3 + (bytes[1] & 0x7F) + (bytes[2] << 7);
	if (size > room)
		mvpbt_corrupt(desc->name, "a column that overruns its key");
	return (int) size;
}

/* room bytes can be read.  With enough, the length takes no branch. */
static inline Datum
decode_int(const MvpbtColumn *column, const uint8 *bytes, int size,
		   ptrdiff_t room)
{
	uint8 lead = bytes[0] ^ column->flip;
	uint64 value = lead < MVPBT_LEAD_ZERO ? PG_UINT64_MAX : 0;

	if (size == 1)
		return (Datum) (lead - MVPBT_LEAD_ZERO);
	if (room > 8 && size <= 9)
	{
		uint64 flip = column->flip ? PG_UINT64_MAX : 0;

		return (Datum) ((mvpbt_leading_bytes(bytes + 1, 8) ^ flip ^ value) >>
							(72 - 8 * size) ^
						value);
	}
	for (int i = 1; i < size; i++)
		value = value << 8 | (uint8) (bytes[i] ^ column->flip);
	return (Datum) value;
}

static pg_noinline Datum
decode_other(const MvpbtColumn *column, const uint8 *bytes, int size,
			 char **scratch)
{
	char *out = *scratch;
	const uint8 *data = bytes + 1;
	int length = size - 1;

	if (column->typlen > 0)
	{
		for (int i = 0; i < length; i++)
			out[i] = (char) (data[i] ^ column->flip);
		if (column->byval)
			return fetch_att(out, true, column->typlen);
		*scratch += MAXALIGN(length);
		return PointerGetDatum(out);
	}

	if (column->codec == MVPBT_CODEC_TEXT && bytes[0] == MVPBT_LEAD_PLAIN)
		length--;
	else
		length = (int) mvpbt_get_varint(&data);
	if (column->typlen == -2)
	{
		memcpy(out, data, length);
		out[length] = '\0';
	}
	else
	{
		memcpy(out + VARHDRSZ, data, length);
		if (bytes[0] == MVPBT_LEAD_COMPRESSED)
			SET_VARSIZE_COMPRESSED(out, length + VARHDRSZ);
		else
			SET_VARSIZE(out, length + VARHDRSZ);
		if (column->inflated)
			return PointerGetDatum(PG_DETOAST_DATUM_COPY(PointerGetDatum(out)));
	}
	*scratch += MAXALIGN(length + VARHDRSZ);
	return PointerGetDatum(out);
}

/*
 * Decodes the columns from to to - 1, which start at bytes, into values[0] and
 * on.  Datums go to *scratch, which is aligned, and which is moved past them.
 * Those of inflated columns go to the current memory context instead.
 */
void
mvpbt_decode_columns(const MvpbtKeyDesc *desc, int from, int to,
					 const uint8 *bytes, int len, Datum *values, bool *isnull,
					 char **scratch)
{
	const uint8 *end = bytes + len;

	for (int i = from; i < to; i++, values++, isnull++)
	{
		const MvpbtColumn *column = &desc->columns[i];
		int size;

		if (column->codec == MVPBT_CODEC_INT && bytes < end &&
			!mvpbt_lead_is_null(bytes[0]) &&
			(size = mvpbt_int_size(column, bytes[0])) <= end - bytes)
		{
			*isnull = false;
			*values = decode_int(column, bytes, size, end - bytes);
		}
		else
		{
			size = mvpbt_column_size(desc, i, bytes, end);
			*isnull = mvpbt_lead_is_null(bytes[0]);
			*values = *isnull ? (Datum) 0
							  : decode_other(column, bytes, size, scratch);
		}
		bytes += size;
	}
}
