/*
 * vectors.c
 *		A run's columns as arrays of numbers.
 *
 * Rows with equal numbers have identical values.  Where a run is not a column
 * block, a string's number is just its row.
 */
#include "postgres.h"

#include "common/int.h"
#include "mvpbt/vector.h"

/* Turns to another run.  The first call needs desc and context set. */
void
mvpbt_vectors_start(MvpbtVectors *vectors, const MvpbtRun *run)
{
	vectors->kernels = mvpbt_kernels();
	vectors->run = run;
	vectors->decoded = 0;
}

/* Frees the vectors, which are made again if they are asked for. */
void
mvpbt_vectors_free(MvpbtVectors *vectors)
{
	for (int i = 0; i < vectors->desc->natts; i++)
	{
		if (vectors->columns[i] != NULL)
			pfree(vectors->columns[i]);
		vectors->columns[i] = NULL;
	}
	vectors->decoded = 0;
}

/*
 * A bound on how far the strip's values lie above its least.  It is worked out
 * from the packing, since a damaged page may state a wrong greatest value.
 */
static uint64
span_of(const MvpbtStrip *strip, int count)
{
	uint64 span;

	return pg_mul_u64_overflow(strip->mask, strip->unit, &span) ||
				   pg_add_u64_overflow(span, (uint64) count * strip->rise,
									   &span)
			   ? PG_UINT64_MAX
			   : span;
}

static void
unpack_strip(const MvpbtVectors *vectors, const MvpbtStrip *strip,
			 MvpbtVector *vector)
{
	int count = vectors->run->end;

	vector->form = strip->head.form == MVPBT_FORM_NULLS ? MVPBT_FORM_INTEGERS
														: strip->head.form;
	vector->scale = vector->form == MVPBT_FORM_DECIMALS ? strip->head.scale : 0;
	vector->least = strip->head.least;
	vector->span = span_of(strip, count);
	vector->has_nulls = strip->nulls != NULL;
	if (vector->has_nulls)
		mvpbt_mask_of_nulls(&vector->nulls, strip, count);
	vectors->kernels->unpack(strip, count, vector->values);
}

static inline const uint8 *
column_of(const MvpbtKeyDesc *desc, const MvpbtEntry *entry, int column,
		  int *size)
{
	bool in_key = column < desc->nkeys;
	const uint8 *bytes = in_key ? entry->key : entry->payload;
	const uint8 *end = bytes + (in_key ? entry->keylen : entry->paylen);

	for (int i = in_key ? 0 : desc->nkeys; i < column; i++)
		bytes += mvpbt_stored_size(desc, i, bytes, end);
	*size = mvpbt_stored_size(desc, column, bytes, end);
	return bytes;
}

/* Returns false if the values are not all decimals of one scale, as asked. */
static bool
gather(const MvpbtVectors *vectors, int number, MvpbtForm form,
	   MvpbtVector *vector)
{
	const MvpbtColumn *column = &vectors->desc->columns[number];
	const MvpbtRun *run = vectors->run;
	int64 least = PG_INT64_MAX;
	int64 greatest = PG_INT64_MIN;

	vector->form = form;
	vector->scale = 0;
	mvpbt_mask_fill(&vector->nulls, 0, 0);
	mvpbt_foreach_row(row, &run->live)
	{
		int size;
		const uint8 *bytes =
			column_of(vectors->desc, &run->entries[row], number, &size);
		int64 value = row;
		int scale = 0;

		if (mvpbt_lead_is_null(bytes[0]))
		{
			mvpbt_mask_add(&vector->nulls, row);
			continue;
		}
		if (form == MVPBT_FORM_INTEGERS)
			value = mvpbt_stored_int(column, bytes, size);
		else if (form == MVPBT_FORM_DECIMALS &&
				 (!mvpbt_decimal_parse(bytes, size, &value, &scale) ||
				  (least <= greatest && scale != vector->scale)))
			return false;
		vector->scale = scale;
		vector->values[row] = value;
		least = Min(least, value);
		greatest = Max(greatest, value);
	}
	vector->least = least;
	vector->span = least < greatest ? (uint64) greatest - (uint64) least : 0;
	vector->has_nulls = !mvpbt_mask_is_empty(&vector->nulls);
	mvpbt_foreach_row(row, &vector->nulls)
		vector->values[row] = least;
	return true;
}

/* A column of the run in hand.  It lasts until the next run. */
const MvpbtVector *
mvpbt_vector(MvpbtVectors *vectors, int column)
{
	const MvpbtColumn *c = &vectors->desc->columns[column];
	const MvpbtRun *run = vectors->run;
	MvpbtVector *vector = vectors->columns[column];

	if (vectors->decoded >> column & 1)
		return vector;
	if (vector == NULL)
		vector = vectors->columns[column] =
			MemoryContextAllocZero(vectors->context, sizeof(MvpbtVector));
	if (run->entries == NULL)
		unpack_strip(vectors, &run->block.strips[MVPBT_FIELDS + column],
					 vector);
	else if (c->codec == MVPBT_CODEC_INT)
		gather(vectors, column, MVPBT_FORM_INTEGERS, vector);
	else if (!c->numeric ||
			 !gather(vectors, column, MVPBT_FORM_DECIMALS, vector))
		gather(vectors, column, MVPBT_FORM_STRINGS, vector);
	vectors->decoded |= UINT64CONST(1) << column;
	return vector;
}

/*
 * The stored column of a live row that is not NULL in a vector of strings.  For
 * space, see mvpbt_block_string.
 */
const uint8 *
mvpbt_vector_string(const MvpbtVectors *vectors, int column, int row,
					uint8 *space, int *size)
{
	const MvpbtRun *run = vectors->run;

	if (run->entries != NULL)
		return column_of(vectors->desc, &run->entries[row], column, size);
	return mvpbt_block_string(
		&run->block, &run->block.strips[MVPBT_FIELDS + column],
		vectors->columns[column]->values[row], space, size);
}

/* The slow path of mvpbt_vector_datum. */
Datum
mvpbt_string_datum(const MvpbtVectors *vectors, int column, int row,
				   MvpbtScratch *scratch)
{
	uint8 space[MVPBT_MAX_KEY_SIZE];
	int size;
	const uint8 *bytes =
		mvpbt_vector_string(vectors, column, row, space, &size);

	return mvpbt_dictionary_datum(vectors->desc, column, bytes, size, scratch);
}
