/*
 * block_search.c
 *		Finding a place in a column block.
 *
 * A probe's leading integers are compared with the packed numbers.  A key is
 * put together only if those do not decide.
 */
#include "postgres.h"

#include "mvpbt/block.h"

typedef struct Search
{
	const MvpbtBlock *block;
	const MvpbtProbe *probe;
	int count;
	bool complete; /* the integers are all of the probe's columns */
	int64 integers[INDEX_MAX_KEYS];
} Search;

static inline void
read_probe(Search *search)
{
	const MvpbtKeyDesc *desc = search->block->desc;
	const MvpbtProbe *probe = search->probe;
	int used = 0;
	int i = 0;

	for (; used < probe->len && i < desc->nkeys; i++)
	{
		const uint8 *bytes = probe->bytes + used;
		int size;

		if (desc->columns[i].codec != MVPBT_CODEC_INT ||
			mvpbt_lead_is_null(bytes[0]))
			break;
		size = mvpbt_stored_size(desc, i, bytes, probe->bytes + probe->len);
		search->integers[i] = mvpbt_stored_int(&desc->columns[i], bytes, size);
		used += size;
	}
	search->count = i;
	search->complete = used == probe->len && probe->nvalues == 0;
}

static pg_noinline bool
key_is_below(const Search *search, int row)
{
	uint8 key[MVPBT_BLOCK_KEY_SPACE];
	int keylen = mvpbt_block_key(search->block, row, key);

	return mvpbt_compare_probe(search->block->desc, key, keylen,
							   mvpbt_block_tid(search->block, row),
							   search->probe) < 0;
}

static inline bool
is_below(const Search *search, int row)
{
	const MvpbtBlock *block = search->block;

	for (int i = 0; i < search->count; i++)
	{
		const MvpbtStrip *strip = &block->strips[MVPBT_FIELDS + i];
		int64 value = mvpbt_strip_value(strip, row);

		if (mvpbt_strip_is_null(strip, row))
			return block->desc->columns[i].nulls_first;
		if (value != search->integers[i])
			return (value < search->integers[i]) !=
				   block->desc->columns[i].desc;
	}
	if (search->complete && !search->probe->whole)
		return search->probe->tie < 0;
	return key_is_below(search, row);
}

/* Where the probe would be if the first column that varies rose evenly. */
static inline int
interpolate(const Search *search)
{
	const MvpbtBlock *block = search->block;

	for (int i = 0; i < search->count; i++)
	{
		const MvpbtStripHead *head = &block->strips[MVPBT_FIELDS + i].head;
		int64 sought =
			Min(Max(search->integers[i], head->least), head->greatest);
		double share;

		if (head->least >= head->greatest)
			continue;
		share = (double) ((uint64) sought - (uint64) head->least) /
				(double) ((uint64) head->greatest - (uint64) head->least);
		return (int) ((block->desc->columns[i].desc ? 1 - share : share) *
					  (block->count - 1));
	}
	return MVPBT_NO_GUESS;
}

/*
 * The first of the entries low to high - 1 that is not below the probe, or
 * high.  The nearer the guess, if there is one, the sooner it is found.
 */
int
mvpbt_block_search(const MvpbtBlock *block, int low, int high, int guess,
				   const MvpbtProbe *probe)
{
	Search search;

	search.block = block;
	search.probe = probe;
	read_probe(&search);
	if (guess == MVPBT_NO_GUESS)
		guess = interpolate(&search);

	/* Search outward from the guess in doubling steps, then bisect. */
	for (int step = 1; guess >= low && guess < high; step *= 2)
	{
		if (is_below(&search, guess))
		{
			low = guess + 1;
			guess += step;
		}
		else
		{
			high = guess;
			guess -= step;
		}
	}
	while (low < high)
	{
		int middle = (low + high) / 2;

		if (is_below(&search, middle))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}
