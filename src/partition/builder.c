/*
 * builder.c
 *		Building a piece bottom-up, in one pass and bounded memory.
 *
 * Pages are written as they fill, children before their parent.  Filters are
 * built for one segment of keys at a time, so they need no count in advance.
 */
#include "postgres.h"

#include "access/xact.h"
#include "lib/stringinfo.h"
#include "mvpbt/block.h"
#include "mvpbt/partition.h"
#include "mvpbt/settings.h"
#include "mvpbt/visibility.h"

#define SEGMENT_KEYS (128 * 1024)

typedef struct Level
{
	PGAlignedBlock page;
	int count;
	uint64 items[BLCKSZ / (sizeof(MvpbtHead) + sizeof(uint64))];
} Level;

typedef struct Numbers
{
	uint64 *values;
	Size count;
	Size capacity;
} Numbers;

struct MvpbtBuilder
{
	const MvpbtKeyDesc *desc;
	MemoryContext context;
	MvpbtWriter *writer;
	MvpbtDescriptor d;
	uint64 first_tid;
	int bits_per_key;
	Numbers keys;
	Numbers prefixes;
	Numbers open_ids;
	Size distinct_open; /* how many were left when repeats last went */
	StringInfoData summary;
	Level *levels[MVPBT_MAX_HEIGHT + 1];
	MvpbtBlockBuilder *block; /* if set, only "last" of the group is used */
	MvpbtGroup group;
};

#define ST_SORT sort_numbers
#define ST_ELEMENT_TYPE uint64
#define ST_COMPARE(a, b) ((*(a) > *(b)) - (*(a) < *(b)))
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

/* Appends a value, unless it repeats the last. */
static void
note(MvpbtBuilder *builder, Numbers *numbers, uint64 value)
{
	if (numbers->count > 0 && numbers->values[numbers->count - 1] == value)
		return;
	if (numbers->count == numbers->capacity)
	{
		Size capacity = Max(256, 2 * numbers->capacity);

		numbers->values =
			numbers->values
				? repalloc_huge(numbers->values, capacity * sizeof(uint64))
				: MemoryContextAlloc(builder->context,
									 capacity * sizeof(uint64));
		numbers->capacity = capacity;
	}
	numbers->values[numbers->count++] = value;
}

static void
make_distinct(Numbers *numbers)
{
	Size kept = 0;

	sort_numbers(numbers->values, numbers->count);
	for (Size i = 0; i < numbers->count; i++)
		if (kept == 0 || numbers->values[kept - 1] != numbers->values[i])
			numbers->values[kept++] = numbers->values[i];
	numbers->count = kept;
}

static Level *
level_at(MvpbtBuilder *builder, int height)
{
	Level *level;

	if (height > MVPBT_MAX_HEIGHT)
		elog(ERROR, "a partition of \"%s\" is too tall", builder->desc->name);
	if (builder->levels[height] == NULL)
		builder->levels[height] =
			MemoryContextAllocZero(builder->context, sizeof(Level));
	level = builder->levels[height];
	if (PageIsNew(level->page.data))
	{
		mvpbt_page_init(level->page.data,
						height == 0 ? MVPBT_PAGE_LEAF : MVPBT_PAGE_INNER, 0);
		mvpbt_page(level->page.data)->level = height;
		level->count = 0;
	}
	return level;
}

/* The bytes that one more item may take. */
static int
room_in(Level *level)
{
	return BLCKSZ - mvpbt_lower(level->page.data) -
		   (level->count + 1) * (int) sizeof(uint64);
}

static BlockNumber
write_level(MvpbtBuilder *builder, Level *level)
{
	Page page = level->page.data;

	mvpbt_upper(page) = BLCKSZ - level->count * sizeof(uint64);
	memcpy(page + mvpbt_upper(page), level->items,
		   level->count * sizeof(uint64));
	builder->d.leaves += mvpbt_page(page)->level == 0;
	return mvpbt_writer_put(builder->writer, page);
}

/* Writes a level's page, and enters its first key and block in the parent. */
static void
close_page(MvpbtBuilder *builder, int height)
{
	Level *level = builder->levels[height];
	BlockNumber block = write_level(builder, level);
	const char *first = level->page.data + MVPBT_PAGE_START;
	MvpbtHead head;
	Size size;
	Level *parent;
	char *out;

	memcpy(&head, first, sizeof(head));
	size = sizeof(head) + head.keylen;
	if (room_in(level_at(builder, height + 1)) < (int) (size + sizeof(block)))
		close_page(builder, height + 1);
	parent = level_at(builder, height + 1);
	out = parent->page.data + mvpbt_lower(parent->page.data);
	parent->items[parent->count++] =
		mvpbt_item(level->items[0], mvpbt_lower(parent->page.data));
	memcpy(out, first, size);
	memcpy(out + size, &block, sizeof(block));
	mvpbt_lower(parent->page.data) += size + sizeof(block);
	mvpbt_upper(level->page.data) = 0;
}

static void
close_group(MvpbtBuilder *builder)
{
	Level *leaf = level_at(builder, 0);
	Page page = leaf->page.data;

	leaf->items[leaf->count++] =
		mvpbt_item(builder->group.abbrev, mvpbt_lower(page));
	mvpbt_lower(page) +=
		mvpbt_group_store(&builder->group, (uint8 *) page + mvpbt_lower(page));
}

static void
close_block(MvpbtBuilder *builder)
{
	Level *leaf = level_at(builder, 0);

	leaf->items[leaf->count++] =
		mvpbt_block_store(builder->block, leaf->page.data);
}

static inline void
add_to_leaf(MvpbtBuilder *builder, const MvpbtEntry *entry)
{
	if (builder->block != NULL)
	{
		while (!mvpbt_block_add(builder->block, entry))
		{
			close_block(builder);
			close_page(builder, 0);
		}
		mvpbt_position_set(&builder->group.last, entry);
		return;
	}
	while (!mvpbt_group_add(builder->desc, &builder->group, entry,
							room_in(level_at(builder, 0))))
	{
		if (builder->group.count > 0)
			close_group(builder);
		else
			close_page(builder, 0);
	}
}

static void
set_bits(MvpbtBuilder *builder, Numbers *hashes, char *pages, uint32 first,
		 uint32 lines)
{
	for (Size i = 0; i < hashes->count; i++)
	{
		Size line = first + mvpbt_filter_line_of(hashes->values[i], lines);

		mvpbt_filter_set((uint8 *) pages + line / MVPBT_FILTER_LINES * BLCKSZ +
							 (1 + line % MVPBT_FILTER_LINES) *
								 MVPBT_FILTER_LINE,
						 hashes->values[i], builder->d.filter_probes);
	}
	hashes->count = 0;
}

static void
summarize(MvpbtBuilder *builder, MvpbtSegmentHead head, const uint8 *key)
{
	appendBinaryStringInfo(&builder->summary, (char *) &head, sizeof(head));
	appendBinaryStringInfo(&builder->summary, (const char *) key,
						   (int) head.keylen);
}

static void
close_segment(MvpbtBuilder *builder)
{
	MvpbtSegmentHead head = {
		.key_lines =
			mvpbt_filter_lines(builder->keys.count, builder->bits_per_key),
		.prefix_lines =
			mvpbt_filter_lines(builder->prefixes.count, builder->bits_per_key),
		.keylen = builder->group.last.keylen};
	uint32 lines = head.key_lines + head.prefix_lines;
	uint32 count = (lines + MVPBT_FILTER_LINES - 1) / MVPBT_FILTER_LINES;
	char *pages = palloc((Size) count * BLCKSZ);

	for (uint32 i = 0; i < count; i++)
	{
		Page page = pages + (Size) i * BLCKSZ;

		mvpbt_page_init(page, MVPBT_PAGE_FILTER, 0);
		mvpbt_lower(page) =
			(1 + Min(lines - i * MVPBT_FILTER_LINES, MVPBT_FILTER_LINES)) *
			MVPBT_FILTER_LINE;
	}
	set_bits(builder, &builder->keys, pages, 0, head.key_lines);
	set_bits(builder, &builder->prefixes, pages, head.key_lines,
			 head.prefix_lines);
	head.filter_block = mvpbt_writer_reserve(builder->writer, count);
	for (uint32 i = 0; i < count; i++)
		mvpbt_writer_put(builder->writer, pages + (Size) i * BLCKSZ);
	pfree(pages);
	summarize(builder, head, builder->group.last.key);
}

/*
 * Starts a piece with the given id, in the current memory context.  The
 * caller's job has reserved the id.  expected_pages only sizes the extents.
 */
MvpbtBuilder *
mvpbt_builder_begin(Relation index, const MvpbtKeyDesc *desc, uint64 id,
					bool history, const MvpbtAllocator *allocator,
					uint32 expected_pages)
{
	MvpbtBuilder *builder = palloc0(sizeof(MvpbtBuilder));
	const MvpbtOptions *options = mvpbt_options(index);
	MvpbtDescriptor *d = &builder->d;

	builder->desc = desc;
	builder->context = CurrentMemoryContext;
	builder->writer = mvpbt_writer_begin(index, id, allocator, expected_pages);
	builder->bits_per_key = options->bloom_bits_per_key;
	initStringInfo(&builder->summary);
	appendStringInfoSpaces(&builder->summary, sizeof(MvpbtPieceHead));
	d->layout = mvpbt_layout_for(desc);
	if (d->layout == MVPBT_LAYOUT_COLUMNS)
		builder->block = mvpbt_block_builder(desc);
	d->flags = MVPBT_HAS_HEAD;
	d->id = id;
	d->history = history;
	d->min_xid = PG_UINT64_MAX;
	d->min_end = history ? PG_UINT64_MAX : 0;
	d->open_ids = InvalidBlockNumber;
	if (builder->bits_per_key > 0)
	{
		int prefix = options->prefix_columns < 0 ? desc->nkeys - 1
												 : options->prefix_columns;

		d->filter_probes = mvpbt_filter_probes(builder->bits_per_key);
		d->key_columns = desc->nhashed;
		d->prefix_columns = prefix < desc->nhashed ? prefix : 0;
	}
	return builder;
}

static inline void
note_half(MvpbtBuilder *builder, const MvpbtHalf *half, uint64 *lowest,
		  uint64 *highest)
{
	Numbers *open = &builder->open_ids;

	*lowest = Min(*lowest, half->xid);
	*highest = Max(*highest, half->xid);
	if (half->status != MVPBT_OPEN)
		return;
	if (open->count > 2 * builder->distinct_open + 1024)
	{
		make_distinct(open);
		builder->distinct_open = open->count;
	}
	note(builder, open, mvpbt_open_id(half->xid, MVPBT_OPEN));
}

/* Adds an entry.  They come in (key, TID) order, without aborted halves. */
void
mvpbt_builder_add(MvpbtBuilder *builder, const MvpbtEntry *entry)
{
	MvpbtDescriptor *d = &builder->d;
	const MvpbtPosition *last = &builder->group.last;

	if (d->entries == 0)
	{
		builder->first_tid = entry->tid;
		summarize(builder, (MvpbtSegmentHead){.keylen = entry->keylen},
				  entry->key);
	}
	else
		MVPBT_INVARIANT(mvpbt_compare_keys(
							builder->desc, last->key, last->keylen, entry->key,
							entry->keylen) < (last->tid < entry->tid));
	if (d->key_columns > 0)
	{
		uint64 hashes[INDEX_MAX_KEYS];

		if (builder->keys.count == SEGMENT_KEYS)
			close_segment(builder);
		mvpbt_hash_key(builder->desc, entry->key, entry->keylen, hashes);
		note(builder, &builder->keys, hashes[d->key_columns - 1]);
		if (d->prefix_columns > 0)
			note(builder, &builder->prefixes, hashes[d->prefix_columns - 1]);
	}

	add_to_leaf(builder, entry);
	d->entries++;
	if (entry->begin.kind != MVPBT_NONE)
	{
		d->matter++;
		note_half(builder, &entry->begin, &d->min_xid, &d->max_xid);
	}
	if (entry->end.kind != MVPBT_NONE)
	{
		d->anti_matter++;
		note_half(builder, &entry->end, d->history ? &d->min_end : &d->min_xid,
				  d->history ? &d->max_end : &d->max_xid);
	}
	if (entry->covers)
		d->min_xid = MVPBT_FROZEN;
}

/*
 * Records the oldest transactions that are still running.  History holds only
 * committed ends, so none of its ends can be theirs.
 */
static void
note_running(MvpbtDescriptor *d)
{
	Snapshot now = mvpbt_running_now();

	for (uint32 i = 0; i <= now->xcnt; i++)
	{
		TransactionId xid =
			i < now->xcnt ? now->xip[i] : GetTopTransactionIdIfAny();

		for (int j = 0; j < MVPBT_RUNNING_IDS && TransactionIdIsValid(xid); j++)
		{
			TransactionId held = d->running[j];

			if (!TransactionIdIsValid(held) || TransactionIdPrecedes(xid, held))
			{
				d->running[j] = xid;
				xid = held;
			}
		}
	}
}

/* The number of pages written so far. */
uint32
mvpbt_builder_pages(const MvpbtBuilder *builder)
{
	return mvpbt_writer_pages(builder->writer);
}

/* The summary comes last, since its head describes all the rest. */
static void
write_summary(MvpbtBuilder *builder)
{
	StringInfo summary = &builder->summary;
	MvpbtPieceHead head;

	builder->d.pages = mvpbt_builder_pages(builder) +
					   (summary->len + MVPBT_PAGE_ROOM - 1) / MVPBT_PAGE_ROOM;
	head = (MvpbtPieceHead){builder->d, builder->first_tid,
							builder->group.last.tid};
	memcpy(summary->data, &head, sizeof(head));
	builder->d.summary = mvpbt_writer_put_chain(
		builder->writer, MVPBT_PAGE_SUMMARY, summary->data, summary->len);
}

/*
 * Writes the rest of the piece, which must have an entry, and returns its
 * descriptor.  The piece does not count until the caller publishes it.
 */
MvpbtDescriptor
mvpbt_builder_end(MvpbtBuilder *builder)
{
	MvpbtDescriptor *d = &builder->d;
	Numbers *open = &builder->open_ids;
	int height = 0;

	if (builder->block != NULL)
		close_block(builder);
	else
		close_group(builder);
	for (; height < MVPBT_MAX_HEIGHT && builder->levels[height + 1]; height++)
		close_page(builder, height);
	d->height = height;
	d->root = write_level(builder, builder->levels[height]);

	close_segment(builder);
	if (open->count > 0)
	{
		make_distinct(open);
		d->oldest_open = mvpbt_open_xid(open->values[0]);
		d->open_ids = mvpbt_writer_put_chain(
			builder->writer, MVPBT_PAGE_OPEN_IDS, (char *) open->values,
			open->count * sizeof(MvpbtOpenId));
	}
	if (d->history)
		note_running(d);
	write_summary(builder);
	mvpbt_writer_end(builder->writer);
	return *d;
}
