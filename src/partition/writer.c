/*
 * writer.c
 *		Placing a new piece's pages in extents, in the order they come.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/partition.h"
#include "utils/memutils.h"

#define BATCH_PAGES 128
#define DIRECT_PAGES (256 * 1024 / BLCKSZ)
#define LARGEST_EXTENT 4096

/* A bulk writer passes over gaps below this share of what it expects. */
#define SHORTEST_BULK_SHARE 8

struct MvpbtWriter
{
	Relation index;
	uint64 owner;
	const MvpbtAllocator *allocator;
	uint32 expected;
	uint32 written;
	MvpbtExtent extent; /* what is left of it */
	bool direct;
	char *batch; /* pages that end where the extent now starts */
	int batched;
};

MvpbtWriter *
mvpbt_writer_begin(Relation index, uint64 owner,
				   const MvpbtAllocator *allocator, uint32 expected_pages)
{
	MvpbtWriter *writer = palloc0(sizeof(MvpbtWriter));

	writer->index = index;
	writer->owner = owner;
	writer->allocator = allocator;
	writer->expected = expected_pages;
	return writer;
}

/*
 * The ring that merges write, or read, through.  All of a process's merges
 * share it, or each step would claim another.
 */
BufferAccessStrategy
mvpbt_merge_ring(bool to_write)
{
	static BufferAccessStrategy rings[2];

	if (rings[to_write] == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

		rings[to_write] =
			GetAccessStrategy(to_write ? BAS_BULKWRITE : BAS_BULKREAD);
		MemoryContextSwitchTo(caller);
	}
	return rings[to_write];
}

static void
flush_batch(MvpbtWriter *writer)
{
	if (writer->batched > 0)
		mvpbt_file_write(writer->index, writer->extent.start - writer->batched,
						 writer->batch, writer->batched);
	writer->batched = 0;
}

static void
leave_extent(MvpbtWriter *writer)
{
	flush_batch(writer);
	if (writer->extent.length > 0)
		writer->allocator->trim(writer->index, writer->owner,
								writer->extent.start, writer->extent.length);
	writer->extent.length = 0;
}

/* Takes an extent of at least so many pages. */
static MvpbtExtent
next_extent(const MvpbtWriter *writer, uint32 pages)
{
	uint32 wanted = Max(Min(writer->expected, DIRECT_PAGES),
						Min(writer->written / 16, LARGEST_EXTENT));
	uint32 least = DIRECT_PAGES / 2;

	wanted = Max(wanted, Min(writer->written, DIRECT_PAGES));
	if (writer->allocator->bulk && writer->written < writer->expected)
	{
		wanted = Max(wanted,
					 Min(writer->expected - writer->written, LARGEST_EXTENT));
		least = Max(least, Min(writer->expected, LARGEST_EXTENT) /
							   SHORTEST_BULK_SHARE);
	}
	wanted = Max(wanted, pages);
	return writer->allocator->take(writer->index, writer->owner,
								   Max(pages, Min(wanted, least)), wanted);
}

/* Makes the next pages contiguous, and returns the block of the first. */
BlockNumber
mvpbt_writer_reserve(MvpbtWriter *writer, uint32 pages)
{
	if (writer->extent.length < pages)
	{
		leave_extent(writer);
		writer->extent = next_extent(writer, pages);

		/* A late scan may still read a recycled extent through the buffers. */
		writer->direct = writer->extent.fresh &&
						 writer->extent.length >= DIRECT_PAGES &&
						 !RelationUsesLocalBuffers(writer->index);
		if (writer->direct && writer->batch == NULL)
			writer->batch = MemoryContextAlloc(GetMemoryChunkContext(writer),
											   (Size) BATCH_PAGES * BLCKSZ);
	}
	return writer->extent.start;
}

BlockNumber
mvpbt_writer_put(MvpbtWriter *writer, Page page)
{
	BlockNumber block = mvpbt_writer_reserve(writer, 1);

	CHECK_FOR_INTERRUPTS();
	mvpbt_page(page)->owner = writer->owner;
	if (writer->direct)
		memcpy(writer->batch + (Size) writer->batched++ * BLCKSZ, page, BLCKSZ);
	else
		mvpbt_page_store(writer->index, block, page,
						 writer->allocator->bulk ? mvpbt_merge_ring(true)
												 : NULL);
	writer->extent.start++;
	writer->extent.length--;
	writer->written++;
	if (writer->batched == BATCH_PAGES)
		flush_batch(writer);
	return block;
}

/* Writes bytes as a chain of pages, and returns its first block. */
BlockNumber
mvpbt_writer_put_chain(MvpbtWriter *writer, MvpbtPageType type,
					   const char *data, Size size)
{
	BlockNumber first = mvpbt_writer_reserve(
		writer, (uint32) ((size + MVPBT_PAGE_ROOM - 1) / MVPBT_PAGE_ROOM));
	PGAlignedBlock page;

	for (BlockNumber block = first; size > 0; block++)
	{
		Size piece = Min(size, MVPBT_PAGE_ROOM);

		mvpbt_page_init(page.data, type, 0);
		memcpy(page.data + MVPBT_PAGE_START, data, piece);
		mvpbt_lower(page.data) += piece;
		data += piece;
		size -= piece;
		if (size > 0)
			mvpbt_page(page.data)->next = block + 1;
		mvpbt_writer_put(writer, page.data);
	}
	return first;
}

/* The number of pages written so far. */
uint32
mvpbt_writer_pages(const MvpbtWriter *writer)
{
	return writer->written;
}

/* Writes the pages still batched, and frees the unused end of the extent. */
void
mvpbt_writer_end(MvpbtWriter *writer)
{
	leave_extent(writer);
}
