/*
 * kernels.c
 *		The hot loops in portable C, and the choice of faster ones.
 */
#include "postgres.h"

#include "mvpbt/settings.h"
#include "mvpbt/vector.h"

static void
unpack(const MvpbtStrip *strip, int count, int64 *values)
{
	MvpbtStrip own = *strip; /* which the stores cannot change */

	for (int row = 0; row < count; row++)
		values[row] = mvpbt_strip_value(&own, row);
}

static void
find(const int64 *values, const MvpbtMask *rows, int64 low, int64 high,
	 MvpbtMask *found)
{
	uint64 span = (uint64) high - (uint64) low;

	for (int i = 0; i < MVPBT_MASK_WORDS; i++, values += 64)
	{
		uint64 word = 0;

		if (rows->words[i] == 0)
			continue;
		for (int bit = 0; bit < 64; bit++)
			word |= (uint64) ((uint64) values[bit] - (uint64) low <= span)
					<< bit;
		found->words[i] |= word & rows->words[i];
	}
}

static void
find_members(const int64 *values, const MvpbtMask *rows, int64 least,
			 uint64 members, MvpbtMask *found)
{
	mvpbt_foreach_row(row, rows)
	{
		uint64 bit = (uint64) values[row] - (uint64) least;

		found->words[row / 64] |= (bit < 64 ? members >> bit & 1 : 0)
								  << row % 64;
	}
}

static int64
sum(const int64 *values, const MvpbtMask *rows)
{
	uint64 total = 0;

	for (int i = 0; i < MVPBT_MASK_WORDS; i++, values += 64)
		for (uint64 word = rows->words[i]; word != 0; word &= word - 1)
			total += (uint64) values[pg_rightmost_one_pos64(word)];
	return (int64) total;
}

static int64
extreme(const int64 *values, const MvpbtMask *rows, int64 flip)
{
	int64 best = PG_INT64_MIN;

	for (int i = 0; i < MVPBT_MASK_WORDS; i++, values += 64)
		for (uint64 word = rows->words[i]; word != 0; word &= word - 1)
			best = Max(best, values[pg_rightmost_one_pos64(word)] ^ flip);
	return best ^ flip;
}

/* The fastest loops that the processor and mvpbt.simd allow. */
const MvpbtKernels *
mvpbt_kernels(void)
{
	static const MvpbtKernels portable = {unpack, find, find_members, sum,
										  extreme};
	const MvpbtKernels *fast = mvpbt_simd ? mvpbt_avx2_kernels() : NULL;

	return fast != NULL ? fast : &portable;
}

/* Lists a set's rows in ascending order, and returns how many they are. */
int
mvpbt_mask_list(const MvpbtMask *mask, uint16 *rows)
{
	int count = 0;

	for (int i = 0; i < MVPBT_MASK_WORDS; i++)
		for (uint64 word = mask->words[i]; word != 0; word &= word - 1)
			rows[count++] = (uint16) (64 * i + pg_rightmost_one_pos64(word));
	return count;
}

/* Makes the set that of the rows first to end - 1. */
void
mvpbt_mask_fill(MvpbtMask *mask, int first, int end)
{
	memset(mask, 0, sizeof(MvpbtMask));
	if (first >= end)
		return;
	for (int i = first / 64; i <= (end - 1) / 64; i++)
		mask->words[i] = PG_UINT64_MAX;
	mask->words[first / 64] &= PG_UINT64_MAX << first % 64;
	mask->words[(end - 1) / 64] &= PG_UINT64_MAX >> (63 - (end - 1) % 64);
}

/* Makes it the set of a strip's NULLs, as far as the first count rows go. */
void
mvpbt_mask_of_nulls(MvpbtMask *mask, const MvpbtStrip *strip, int count)
{
	memset(mask, 0, sizeof(MvpbtMask));
	if (strip->nulls != NULL)
		memcpy(mask, strip->nulls, (count + 7) / 8);
	for (int i = 0; i < MVPBT_MASK_WORDS; i++)
		mask->words[i] = mvpbt_little_endian(mask->words[i]);
}
