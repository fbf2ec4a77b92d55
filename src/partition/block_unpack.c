/*
 * block_unpack.c
 *		Making entries of a column block for a scan, without their payloads.
 */
#include "postgres.h"

#include "mvpbt/block.h"
#include "port/pg_bitutils.h"

/* A string's cell is its offset in the batch << SIZE_BITS | its size. */
#define SIZE_BITS 16

/* The rows of a block that a batch gets.  Their cells start its space. */
typedef struct Rows
{
	const MvpbtBlock *block;
	int first;
	int end;
	int stride; /* cells for each row */
} Rows;

static inline uint64 *
cells_of(const Rows *rows, const MvpbtBatch *batch, int row)
{
	return (uint64 *) batch->space + (Size) (row - rows->first) * rows->stride;
}

static inline void
unpack_numbers(const Rows *rows, int column, MvpbtBatch *batch)
{
	MvpbtStrip strip = rows->block->strips[MVPBT_FIELDS + column];
	uint64 *cell = cells_of(rows, batch, rows->first) + 1 + column;
	int stride = rows->stride;
	int end = rows->end;

	if (strip.unit == 1 && strip.rise == 0)
		for (int row = rows->first; row < end; row++, cell += stride)
			*cell = (uint64) mvpbt_field_value(&strip, row);
	else if (strip.head.width == 0)
		for (int row = rows->first; row < end; row++, cell += stride)
			*cell = (uint64) strip.head.least + (uint64) row * strip.rise;
	else
		for (int row = rows->first; row < end; row++, cell += stride)
			*cell = (uint64) mvpbt_strip_value(&strip, row);
	for (int row = rows->first; strip.nulls != NULL && row < end; row++)
		*cells_of(rows, batch, row) |=
			(MvpbtColumns) mvpbt_strip_is_null(&strip, row) << column;
}

/* Turns a column's codes into the places of copies of their strings. */
static void
copy_strings(const Rows *rows, int column, MvpbtBatch *batch)
{
	const MvpbtStrip *strip = &rows->block->strips[MVPBT_FIELDS + column];
	uint8 space[MVPBT_MAX_KEY_SIZE];

	for (int row = rows->first; row < rows->end; row++)
	{
		const uint8 *bytes;
		int size;

		if (mvpbt_strip_is_null(strip, row))
			continue;
		bytes = mvpbt_block_string(
			rows->block, strip, (int64) cells_of(rows, batch, row)[1 + column],
			space, &size);
		mvpbt_batch_reserve(batch, 0, size);
		memcpy(batch->space + batch->used, bytes, size);
		cells_of(rows, batch, row)[1 + column] =
			(uint64) batch->used << SIZE_BITS | size;
		batch->used += size;
	}
}

static inline void
unpack_columns(const Rows *rows, MvpbtBatch *batch)
{
	MvpbtUnpacking *unpacking = &batch->unpacking;

	for (int row = rows->first; row < rows->end; row++)
		*cells_of(rows, batch, row) = ~unpacking->wanted;
	for (MvpbtColumns left = unpacking->wanted; left != 0; left &= left - 1)
	{
		int column = pg_rightmost_one_pos64(left);
		const MvpbtStripHead *head =
			&rows->block->strips[MVPBT_FIELDS + column].head;

		unpack_numbers(rows, column, batch);
		unpacking->scales[column] = head->scale;
		if (head->form == MVPBT_FORM_DECIMALS)
			unpacking->decimals |= (MvpbtColumns) 1 << column;
		else if (head->form == MVPBT_FORM_STRINGS)
		{
			unpacking->strings |= (MvpbtColumns) 1 << column;
			copy_strings(rows, column, batch);
		}
	}
}

/* mvpbt_block_decode, for an empty batch that asks for unpacking. */
void
mvpbt_block_unpack(const MvpbtBlock *block, int first, int end,
				   MvpbtBatch *batch)
{
	MvpbtUnpacking *unpacking = &batch->unpacking;
	Rows rows = {block, first, end,
				 unpacking->wanted != 0 ? 1 + block->desc->natts : 0};
	int size = (end - first) * rows.stride * (int) sizeof(uint64);

	if (first >= end)
		return;
	mvpbt_batch_reserve(batch, end - first, size);
	batch->used = size;
	unpacking->is_done = true;
	unpacking->decimals = unpacking->strings = 0;
	if (unpacking->wanted != 0)
		unpack_columns(&rows, batch);
	mvpbt_block_decode_keys(block, first, end,
							rows.stride * (int) sizeof(uint64), batch);
}

/* The datum of a dictionary's string.  It goes to the scratch. */
Datum
mvpbt_dictionary_datum(const MvpbtKeyDesc *desc, int column, const uint8 *bytes,
					   int size, MvpbtScratch *scratch)
{
	char *out = scratch->space + scratch->used;
	Datum datum;
	bool isnull;

	/* Decimals that follow must find room too. */
	if (scratch->used + size > (int) sizeof(scratch->space) -
								   INDEX_MAX_KEYS * MVPBT_DECIMAL_BYTES ||
		mvpbt_lead_is_null(bytes[0]))
		mvpbt_corrupt(desc->name, "a block with a damaged dictionary");
	mvpbt_decode_columns(desc, column, column + 1, bytes, size, &datum, &isnull,
						 &out);
	scratch->used = (int) (out - scratch->space);
	return datum;
}

/*
 * The datums of an unpacked entry; NULL for the columns that are not wanted.
 * Those by reference go to the scratch, or if inflated to the current context.
 */
void
mvpbt_unpacked_datums(const MvpbtKeyDesc *desc, const MvpbtBatch *batch,
					  const MvpbtEntry *entry, Datum *values, bool *isnull,
					  MvpbtScratch *scratch)
{
	const MvpbtUnpacking *unpacking = &batch->unpacking;
	const uint64 *cells = (const uint64 *) entry->payload;
	MvpbtColumns absent;
	MvpbtColumns present;
	int natts = desc->natts;

	if (unpacking->wanted == 0)
	{
		memset(isnull, true, natts);
		return;
	}
	absent = *cells++;
	present = ~absent;
	for (int i = 0; i < natts; i++, absent >>= 1)
	{
		isnull[i] = absent & 1;
		values[i] = (Datum) cells[i];
	}
	scratch->used = 0;
	for (MvpbtColumns left =
			 present & (unpacking->decimals | unpacking->strings);
		 left != 0; left &= left - 1)
	{
		int i = pg_rightmost_one_pos64(left);

		if (unpacking->strings >> i & 1)
			values[i] = mvpbt_dictionary_datum(
				desc, i, batch->space + (cells[i] >> SIZE_BITS),
				(uint16) cells[i], scratch);
		else
		{
			values[i] =
				mvpbt_decimal_datum((int64) cells[i], unpacking->scales[i],
									scratch->space + scratch->used);
			scratch->used += MVPBT_DECIMAL_BYTES;
		}
	}
}
