/*
 * kernels_avx2.c
 *		The loops of kernels.c, four values at a time.
 *
 * Only these functions are compiled for AVX2, so the library runs without it.
 */
#include "postgres.h"

#include "mvpbt/vector.h"

#if defined(__x86_64__) && defined(__GNUC__)

#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))
#define UNROLLED _Pragma("GCC unroll 16")

/* Four numbers up to this width start within the first nine bytes of a load. */
#define NARROW 21

/* How to take four numbers out of one load, or if they are wide out of two. */
typedef struct Picking
{
	int offsets[2];
	__m256i bytes;
	__m256i shifts;
} Picking;

AVX2 static inline Picking
picking_for(int first, int width, bool is_narrow)
{
	int offsets[2] = {first * width / 8,
					  (first + (is_narrow ? 0 : 2)) * width / 8};
	int64 bytes[4];
	int64 shifts[4];

	for (int i = 0; i < 4; i++)
	{
		int bit = (first + i) * width;

		bytes[i] = INT64CONST(0x0706050403020100) +
				   (bit / 8 - offsets[i / 2]) * INT64CONST(0x0101010101010101);
		shifts[i] = bit % 8;
	}
	return (Picking){
		{offsets[0], offsets[1]},
		_mm256_setr_epi64x(bytes[0], bytes[1], bytes[2], bytes[3]),
		_mm256_setr_epi64x(shifts[0], shifts[1], shifts[2], shifts[3])};
}

AVX2 static inline __m256i
pick(const uint8 *packed, const Picking *picking, bool is_narrow)
{
	const __m128i *low = (const __m128i *) (packed + picking->offsets[0]);
	const __m128i *high = (const __m128i *) (packed + picking->offsets[1]);
	__m256i loaded = is_narrow
						 ? _mm256_broadcastsi128_si256(_mm_loadu_si128(low))
						 : _mm256_loadu2_m128i(high, low);

	return _mm256_srlv_epi64(_mm256_shuffle_epi8(loaded, picking->bytes),
							 picking->shifts);
}

/* There is no multiplication of 64 bits, but a unit has only 32. */
AVX2 static inline __m256i
times(__m256i numbers, __m256i unit)
{
	return _mm256_add_epi64(
		_mm256_mul_epu32(numbers, unit),
		_mm256_slli_epi64(
			_mm256_mul_epu32(_mm256_srli_epi64(numbers, 32), unit), 32));
}

/* Eight numbers take a whole number of bytes, so the pattern repeats. */
AVX2 static pg_attribute_always_inline void
unpack_in(const MvpbtStrip *strip, int count, int64 *values, bool has_unit,
		  bool is_narrow)
{
	int width = strip->head.width;
	int64 rise = strip->rise;
	const uint8 *packed = strip->packed;
	Picking lower = picking_for(0, width, is_narrow);
	Picking upper = picking_for(4, width, is_narrow);
	__m256i mask = _mm256_set1_epi64x((int64) strip->mask);
	__m256i unit = _mm256_set1_epi64x(strip->unit);
	__m256i step = _mm256_set1_epi64x(4 * rise);
	__m256i base =
		_mm256_add_epi64(_mm256_set1_epi64x(strip->head.least),
						 _mm256_setr_epi64x(0, rise, 2 * rise, 3 * rise));

	for (int row = 0; row < count; row += 8, packed += width)
	{
		__m256i low = _mm256_and_si256(pick(packed, &lower, is_narrow), mask);
		__m256i high = _mm256_and_si256(pick(packed, &upper, is_narrow), mask);

		_mm256_storeu_si256(
			(__m256i *) (values + row),
			_mm256_add_epi64(has_unit ? times(low, unit) : low, base));
		base = _mm256_add_epi64(base, step);
		_mm256_storeu_si256(
			(__m256i *) (values + row + 4),
			_mm256_add_epi64(has_unit ? times(high, unit) : high, base));
		base = _mm256_add_epi64(base, step);
	}
}

/* A strip without bits holds one number, or one that rises. */
AVX2 static void
count_up(const MvpbtStrip *strip, int count, int64 *values)
{
	int64 rise = strip->rise;
	__m256i step = _mm256_set1_epi64x(4 * rise);
	__m256i next =
		_mm256_add_epi64(_mm256_set1_epi64x(strip->head.least),
						 _mm256_setr_epi64x(0, rise, 2 * rise, 3 * rise));

	for (int row = 0; row < count;
		 row += 4, next = _mm256_add_epi64(next, step))
		_mm256_storeu_si256((__m256i *) (values + row), next);
}

AVX2 static void
unpack(const MvpbtStrip *strip, int count, int64 *values)
{
	if (strip->head.width == 0)
		count_up(strip, count, values);
	else if (strip->unit > 1)
		unpack_in(strip, count, values, true, false);
	else if (strip->head.width <= NARROW)
		unpack_in(strip, count, values, false, true);
	else
		unpack_in(strip, count, values, false, false);
}

AVX2 static inline __m256i
load(const int64 *values)
{
	return _mm256_loadu_si256((const __m256i *) values);
}

/* All ones in the lanes for which the word's four lowest bits are set. */
AVX2 static inline __m256i
lanes_of(__m256i word)
{
	__m256i bits = _mm256_setr_epi64x(1, 2, 4, 8);

	return _mm256_cmpeq_epi64(_mm256_and_si256(word, bits), bits);
}

AVX2 static inline uint64
signs_of(__m256i lanes)
{
	return (uint64) _mm256_movemask_pd(_mm256_castsi256_pd(lanes));
}

/* There is only a signed comparison, so the range is moved to start lowest. */
AVX2 static void
find(const int64 *values, const MvpbtMask *rows, int64 low, int64 high,
	 MvpbtMask *found)
{
	uint64 shift = (uint64) PG_INT64_MIN - (uint64) low;
	__m256i shifts = _mm256_set1_epi64x((int64) shift);
	__m256i limit = _mm256_set1_epi64x((int64) ((uint64) high + shift));

	for (int i = 0; i < MVPBT_MASK_WORDS; i++, values += 64)
	{
		uint64 outside = 0;

		if (rows->words[i] == 0)
			continue;
		UNROLLED
		for (int bit = 0; bit < 64; bit += 4)
			outside |= signs_of(_mm256_cmpgt_epi64(
						   _mm256_add_epi64(load(values + bit), shifts), limit))
					   << bit;
		found->words[i] |= ~outside & rows->words[i];
	}
}

/* A value's bit is shifted into the sign.  By 64 or more, nothing is left. */
AVX2 static void
find_members(const int64 *values, const MvpbtMask *rows, int64 least,
			 uint64 members, MvpbtMask *found)
{
	__m256i set = _mm256_set1_epi64x((int64) members);
	__m256i base = _mm256_set1_epi64x(least);

	for (int i = 0; i < MVPBT_MASK_WORDS; i++, values += 64)
	{
		uint64 word = 0;

		if (rows->words[i] == 0)
			continue;
		UNROLLED
		for (int bit = 0; bit < 64; bit += 4)
			word |= signs_of(_mm256_slli_epi64(
						_mm256_srlv_epi64(
							set, _mm256_sub_epi64(load(values + bit), base)),
						63))
					<< bit;
		found->words[i] |= word & rows->words[i];
	}
}

AVX2 static int64
sum(const int64 *values, const MvpbtMask *rows)
{
	__m256i total = _mm256_setzero_si256();
	uint64 lanes[4];

	for (int i = 0; i < MVPBT_MASK_WORDS; i++, values += 64)
	{
		__m256i word = _mm256_set1_epi64x((int64) rows->words[i]);

		if (rows->words[i] == 0)
			continue;
		UNROLLED
		for (int bit = 0; bit < 64; bit += 4, word = _mm256_srli_epi64(word, 4))
			total = _mm256_add_epi64(
				total, _mm256_and_si256(load(values + bit), lanes_of(word)));
	}
	_mm256_storeu_si256((__m256i *) lanes, total);
	return (int64) (lanes[0] + lanes[1] + lanes[2] + lanes[3]);
}

AVX2 static int64
extreme(const int64 *values, const MvpbtMask *rows, int64 flip)
{
	__m256i flips = _mm256_set1_epi64x(flip);
	__m256i best = _mm256_set1_epi64x(PG_INT64_MIN);
	int64 lanes[4];

	for (int i = 0; i < MVPBT_MASK_WORDS; i++, values += 64)
	{
		__m256i word = _mm256_set1_epi64x((int64) rows->words[i]);

		if (rows->words[i] == 0)
			continue;
		UNROLLED
		for (int bit = 0; bit < 64; bit += 4, word = _mm256_srli_epi64(word, 4))
		{
			__m256i value = _mm256_xor_si256(load(values + bit), flips);

			best = _mm256_blendv_epi8(
				best, value,
				_mm256_and_si256(_mm256_cmpgt_epi64(value, best),
								 lanes_of(word)));
		}
	}
	_mm256_storeu_si256((__m256i *) lanes, best);
	return Max(Max(lanes[0], lanes[1]), Max(lanes[2], lanes[3])) ^ flip;
}

const MvpbtKernels *
mvpbt_avx2_kernels(void)
{
	static const MvpbtKernels kernels = {unpack, find, find_members, sum,
										 extreme};

	return __builtin_cpu_supports("avx2") ? &kernels : NULL;
}

#else

const MvpbtKernels *
mvpbt_avx2_kernels(void)
{
	return NULL;
}

#endif
