/*
 * filter.c
 *		Bloom filters blocked by cache line, and the shared cache of them.
 *
 * The cache is direct-mapped and read without a lock.  An entry's sequence
 * number is odd while it is written, and a reader checks it on both sides.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "mvpbt/partition.h"

#define LINE_BITS (MVPBT_FILTER_LINE * 8)

/* A page is cached at one miss in this many, which limits thrashing. */
#define MISSES_PER_INSTALL 4

typedef struct CacheTag
{
	pg_atomic_uint64 sequence;
	uint64 identity;
	uint64 piece;
	uint64 block;
} CacheTag;

/* Where a hash's line lies. */
typedef struct Line
{
	BlockNumber block;
	Size offset;
	CacheTag *tag;
	char *cached; /* the page, if the tag says so */
} Line;

static char *cache_pages;
static CacheTag *cache_tags;
static int cache_count;

uint32
mvpbt_filter_lines(uint32 keys, int bits_per_key)
{
	return (keys * bits_per_key + LINE_BITS - 1) / LINE_BITS;
}

int
mvpbt_filter_probes(int bits_per_key)
{
	return Max(1, Min(bits_per_key * 2 / 3, 10));
}

uint32
mvpbt_filter_line_of(uint64 hash, uint32 lines)
{
	return (uint32) (((hash >> 32) * lines) >> 32);
}

static inline uint32
next_bit(uint64 *state)
{
	*state *= UINT64CONST(0x9E3779B97F4A7C15);
	return (uint32) (*state >> 55);
}

void
mvpbt_filter_set(uint8 *line, uint64 hash, int probes)
{
	for (int i = 0; i < probes; i++)
	{
		uint32 bit = next_bit(&hash);

		line[bit / 8] |= 1 << (bit % 8);
	}
}

static bool
line_has(const char *line, uint64 hash, int probes)
{
	uint32 all = 1;

	for (int i = 0; i < probes; i++)
	{
		uint32 bit = next_bit(&hash);

		all &= (uint8) line[bit / 8] >> (bit % 8);
	}
	return all != 0;
}

/* The shared memory that a cache of so many filter pages needs. */
Size
mvpbt_filter_cache_size(int pages)
{
	return mul_size(pages, BLCKSZ + sizeof(CacheTag));
}

/* Sets up an empty cache in that memory.  Runs in the postmaster. */
void
mvpbt_filter_cache_attach(void *memory, int pages)
{
	cache_pages = memory;
	cache_tags = (CacheTag *) (cache_pages + (Size) pages * BLCKSZ);
	cache_count = pages;
	memset(cache_tags, 0, pages * sizeof(CacheTag));
	for (int i = 0; i < pages; i++)
		pg_atomic_init_u64(&cache_tags[i].sequence, 0);
}

static inline Line
locate(const MvpbtPiece *piece, const MvpbtSegment *segment, bool prefix,
	   uint64 hash)
{
	const MvpbtSegmentHead *head = &segment->head;
	uint32 line = prefix ? head->key_lines +
							   mvpbt_filter_line_of(hash, head->prefix_lines)
						 : mvpbt_filter_line_of(hash, head->key_lines);
	BlockNumber block = head->filter_block + line / MVPBT_FILTER_LINES;
	uint32 place =
		(murmurhash32((uint32) (piece->identity + piece->d.id)) + block) %
		cache_count;

	return (Line){block,
				  (Size) (1 + line % MVPBT_FILTER_LINES) * MVPBT_FILTER_LINE,
				  &cache_tags[place], cache_pages + (Size) place * BLCKSZ};
}

/* Starts loading the memory that mvpbt_filter_test will read. */
void
mvpbt_filter_prefetch(const MvpbtPiece *piece, const MvpbtSegment *segment,
					  bool prefix, uint64 hash)
{
	Line line = locate(piece, segment, prefix, hash);

	__builtin_prefetch(line.tag);
	__builtin_prefetch(line.cached + line.offset);
}

/*
 * Tests a hash against a segment's Bloom filter, or its prefix filter.  Returns
 * MVPBT_STEP_MORE if the segment may have it, MVPBT_STEP_END if it does not,
 * and MVPBT_STEP_STALE if the piece is gone.
 */
MvpbtStep
mvpbt_filter_test(Relation index, const MvpbtPiece *piece,
				  const MvpbtSegment *segment, bool prefix, uint64 hash)
{
	static uint32 misses;
	Line line = locate(piece, segment, prefix, hash);
	CacheTag *tag = line.tag;
	uint64 sequence = pg_atomic_read_u64(&tag->sequence);
	int probes = piece->d.filter_probes;
	Buffer buffer;
	bool found;

	pg_read_barrier();
	if (sequence % 2 == 0 && tag->identity == piece->identity &&
		tag->piece == piece->d.id && tag->block == line.block)
	{
		found = line_has(line.cached + line.offset, hash, probes);
		pg_read_barrier();
		if (pg_atomic_read_u64(&tag->sequence) == sequence)
			return found ? MVPBT_STEP_MORE : MVPBT_STEP_END;
	}

	buffer = mvpbt_page_read(index, line.block, MVPBT_PAGE_FILTER, piece->d.id,
							 BUFFER_LOCK_SHARE, NULL);
	if (!BufferIsValid(buffer))
		return MVPBT_STEP_STALE;
	found = line_has(BufferGetPage(buffer) + line.offset, hash, probes);
	if (++misses % MISSES_PER_INSTALL == 0 && sequence % 2 == 0 &&
		pg_atomic_compare_exchange_u64(&tag->sequence, &sequence, sequence + 1))
	{
		tag->identity = piece->identity;
		tag->piece = piece->d.id;
		tag->block = line.block;
		memcpy(line.cached, BufferGetPage(buffer), BLCKSZ);
		pg_atomic_fetch_add_u64(&tag->sequence, 1);
	}
	UnlockReleaseBuffer(buffer);
	return found ? MVPBT_STEP_MORE : MVPBT_STEP_END;
}
