/*
 * extents.c
 *		The extent table: who owns which blocks.
 *
 * Nothing is ever freed.  An entry counts while the metapage names its owner,
 * as a partition, a log or a running job, and every other block is free.  So
 * no crash can leak an extent.
 */
#include "postgres.h"

#include "access/generic_xlog.h"
#include "mvpbt/settings.h"
#include "mvpbt/store.h"

#define ENTRIES_PER_PAGE ((int) (MVPBT_PAGE_ROOM / sizeof(MvpbtOwnedExtent)))
#define entries_of(page) ((MvpbtOwnedExtent *) ((page) + MVPBT_PAGE_START))

/* An entry and its place.  Owner 0 is the metapage, or the table itself. */
typedef struct Row
{
	MvpbtOwnedExtent extent;
	BlockNumber block;
	int number;
} Row;

typedef struct Table
{
	Row *rows; /* the entries that count, by first block */
	int count;
	Row vacant; /* block is InvalidBlockNumber if there is no such place */
	BlockNumber last_page;
} Table;

static bool
is_named(const MvpbtMeta *meta, uint64 owner)
{
	for (uint32 i = 0; i < meta->npartitions; i++)
		if (meta->partitions[i].id == owner)
			return true;
	for (int i = 0; i < MVPBT_JOBS; i++)
		if (meta->job_ids[i] != 0 &&
			owner - meta->job_ids[i] < MVPBT_JOB_OUTPUTS)
			return true;
	return owner != 0 && (owner == meta->logs[MVPBT_SEALED].id ||
						  owner == meta->logs[MVPBT_ACTIVE].id);
}

static Buffer
read_table_page(Relation index, BlockNumber block, int lockmode)
{
	Buffer buffer =
		mvpbt_page_read(index, block, MVPBT_PAGE_EXTENTS, 0, lockmode, NULL);

	if (!BufferIsValid(buffer))
		mvpbt_corrupt(RelationGetRelationName(index), "a broken extent table");
	return buffer;
}

static int
by_start(const void *a, const void *b)
{
	BlockNumber x = ((const Row *) a)->extent.start;
	BlockNumber y = ((const Row *) b)->extent.start;

	return (x > y) - (x < y);
}

static Table
read_table(Relation index, Buffer meta_buffer)
{
	const MvpbtMeta *meta = mvpbt_meta(BufferGetPage(meta_buffer));
	Table table = {.rows = palloc0(sizeof(Row)), .count = 1};

	table.rows[0].extent = (MvpbtOwnedExtent){0, MVPBT_META_BLOCK, 1};
	table.vacant.block = InvalidBlockNumber;
	for (BlockNumber block = MVPBT_EXTENTS_BLOCK; block != InvalidBlockNumber;)
	{
		Buffer buffer;
		Page page;
		int used;

		if (block <= table.last_page)
			mvpbt_corrupt(RelationGetRelationName(index), "a loop of pages");
		buffer = read_table_page(index, block, BUFFER_LOCK_SHARE);
		page = BufferGetPage(buffer);
		used = (mvpbt_lower(page) - MVPBT_PAGE_START) /
			   (int) sizeof(MvpbtOwnedExtent);
		table.rows =
			repalloc(table.rows, (table.count + used + 1) * sizeof(Row));
		table.rows[table.count++] = (Row){{0, block, 1}};
		for (int i = 0; i <= used && i < ENTRIES_PER_PAGE; i++)
		{
			Row row = {entries_of(page)[i], block, i};

			if (i < used && row.extent.length > 0 &&
				is_named(meta, row.extent.owner))
				table.rows[table.count++] = row;
			else if (table.vacant.block == InvalidBlockNumber)
				table.vacant = row;
		}
		table.last_page = block;
		block = mvpbt_page(page)->next;
		UnlockReleaseBuffer(buffer);
	}
	qsort(table.rows, table.count, sizeof(Row), by_start);
	return table;
}

/* Stores a row, or with row NULL links a new page to the table's last. */
static void
edit_table(Relation index, BlockNumber block, const Row *row, BlockNumber next)
{
	Buffer buffer = read_table_page(index, block, BUFFER_LOCK_EXCLUSIVE);
	GenericXLogState *wal = GenericXLogStart(index);
	Page page = GenericXLogRegisterBuffer(wal, buffer, 0);

	if (row == NULL)
		mvpbt_page(page)->next = next;
	else
	{
		entries_of(page)[row->number] = row->extent;
		mvpbt_lower(page) =
			Max(mvpbt_lower(page),
				(char *) &entries_of(page)[row->number + 1] - page);
	}
	GenericXLogFinish(wal);
	UnlockReleaseBuffer(buffer);
}

/*
 * Adds a page behind the last extent.  The file's size does not tell where that
 * is: growth is not in the WAL, so after a crash or a promotion the file can
 * end inside an extent whose owner will still write there.
 */
static void
grow_table(Relation index, const Table *table)
{
	const MvpbtOwnedExtent *last = &table->rows[table->count - 1].extent;
	BlockNumber size = RelationGetNumberOfBlocks(index);
	BlockNumber block = Max(size, last->start + last->length);
	PGAlignedBlock page;

	mvpbt_file_extend(index, size, block + 1 - size);
	mvpbt_page_init(page.data, MVPBT_PAGE_EXTENTS, 0);
	mvpbt_page_store(index, block, page.data);
	edit_table(index, table->last_page, NULL, block);
}

/* The lowest gap of at least so many blocks, or else the end of the file. */
static MvpbtExtent
take_extent(Relation index, uint64 owner, uint32 least, uint32 wanted)
{
	Buffer meta = mvpbt_meta_lock(index, BUFFER_LOCK_EXCLUSIVE);
	Table table = read_table(index, meta);
	MvpbtExtent extent = {0};
	BlockNumber size;
	Row row;
	int i;

	if (table.vacant.block == InvalidBlockNumber)
	{
		grow_table(index, &table);
		pfree(table.rows);
		table = read_table(index, meta);
	}
	size = RelationGetNumberOfBlocks(index);
	for (i = 0; extent.length < least; i++)
	{
		const MvpbtOwnedExtent *before = &table.rows[i].extent;
		uint64 end = (uint64) before->start + before->length;
		BlockNumber limit = i + 1 < table.count ? table.rows[i + 1].extent.start
												: MaxBlockNumber;

		if (end > limit)
			mvpbt_corrupt(RelationGetRelationName(index),
						  "overlapping extents");
		extent.start = (BlockNumber) end;
		extent.length = Min(wanted, limit - extent.start);
		if (i + 1 == table.count && extent.length < least)
			ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
							errmsg("index \"%s\" cannot grow any further",
								   RelationGetRelationName(index))));
	}
	extent.fresh = extent.start >= size;
	if (extent.start + extent.length > size)
		mvpbt_file_extend(index, size, extent.start + extent.length - size);

	row = table.rows[i - 1];
	if (row.extent.owner == owner)
		row.extent.length += extent.length;
	else
	{
		row = table.vacant;
		row.extent = (MvpbtOwnedExtent){owner, extent.start, extent.length};
	}
	edit_table(index, row.block, &row, InvalidBlockNumber);
	UnlockReleaseBuffer(meta);
	pfree(table.rows);
	MVPBT_STOP_POINT("extent_allocated");
	return extent;
}

/* Gives back the end of an extent. */
static void
trim_extent(Relation index, uint64 owner, BlockNumber start, uint32 length)
{
	Buffer meta = mvpbt_meta_lock(index, BUFFER_LOCK_EXCLUSIVE);
	Table table = read_table(index, meta);

	for (int i = 0; i < table.count; i++)
	{
		Row *row = &table.rows[i];

		if (row->extent.owner == owner &&
			row->extent.start + row->extent.length == start + length)
		{
			row->extent.length -= length;
			edit_table(index, row->block, row, InvalidBlockNumber);
		}
	}
	UnlockReleaseBuffer(meta);
	pfree(table.rows);
}

const MvpbtAllocator mvpbt_allocator = {take_extent, trim_extent};

/* In block order.  Owner 0 is the metapage and the table's own pages. */
MvpbtOwnedExtent *
mvpbt_extents_in_use(Relation index, int *count)
{
	Buffer meta = mvpbt_meta_lock(index, BUFFER_LOCK_SHARE);
	Table table = read_table(index, meta);
	MvpbtOwnedExtent *extents = palloc(table.count * sizeof(MvpbtOwnedExtent));

	UnlockReleaseBuffer(meta);
	for (int i = 0; i < table.count; i++)
		extents[i] = table.rows[i].extent;
	*count = table.count;
	pfree(table.rows);
	return extents;
}
