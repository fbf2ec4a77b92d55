/*
 * extents.c
 *		The extent table: who owns which blocks.
 *
 * There is no list of free space.  An entry of this table counts while the
 * metapage names its owner, as a partition, a piece in one's list, a log or a
 * running job, and every other block is free.  So no crash can leak an extent.
 */
#include "postgres.h"

#include "access/generic_xlog.h"
#include "access/xlog.h"
#include "access/xloginsert.h"
#include "miscadmin.h"
#include "mvpbt/settings.h"
#include "mvpbt/store.h"

#define ENTRIES_PER_PAGE ((int) (MVPBT_PAGE_ROOM / sizeof(MvpbtOwnedExtent)))
#define entries_of(page) ((MvpbtOwnedExtent *) ((page) + MVPBT_PAGE_START))
#define end_of(row) ((uint64) (row)->extent.start + (row)->extent.length)

/* Writers wait for the metapage, so a truncation lets go of it this often. */
#define LONGEST_TRUNCATION (128 * 1024 * 1024 / BLCKSZ)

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

/* The ids of the logs, lists and pieces, sorted. */
typedef struct Names
{
	uint64 *ids;
	int count;
} Names;

/* Orders the ids of extents' owners, for qsort and bsearch. */
int
mvpbt_compare_owners(const void *a, const void *b)
{
	uint64 x = *(const uint64 *) a;
	uint64 y = *(const uint64 *) b;

	return (x > y) - (x < y);
}

static Names
read_names(Relation index, const MvpbtMeta *meta)
{
	Names names = {palloc(MVPBT_LOGS * sizeof(uint64))};

	for (int i = 0; i < MVPBT_LOGS; i++)
		if (meta->logs[i].id != 0)
			names.ids[names.count++] = meta->logs[i].id;
	for (uint32 i = 0; i < meta->npartitions; i++)
	{
		const MvpbtDescriptor *d = &meta->partitions[i];
		MvpbtList list;

		if (!mvpbt_list_read(index, d, &list))
			mvpbt_corrupt(RelationGetRelationName(index),
						  "a partition with a missing page");
		names.ids = repalloc(names.ids,
							 (names.count + 1 + list.npieces) * sizeof(uint64));
		if (d->flags & MVPBT_IS_LIST)
			names.ids[names.count++] = d->id | MVPBT_LIST_OWNER;
		for (int j = 0; j < list.npieces; j++)
			names.ids[names.count++] = list.refs[j].id;
		pfree(list.memory);
	}
	qsort(names.ids, names.count, sizeof(uint64), mvpbt_compare_owners);
	return names;
}

/* The job that has reserved the owner's id, or MVPBT_JOB_LIST if none has. */
static MvpbtJob
job_of(const MvpbtMeta *meta, uint64 owner)
{
	MvpbtJob job = MVPBT_JOB_EVICT;

	for (owner &= ~MVPBT_LIST_OWNER; job <= MVPBT_JOB_LAST_MERGE; job++)
	{
		uint64 extra_ids = mvpbt_job_id(meta, job) >> MVPBT_ID_BITS;
		uint64 first = mvpbt_job_id(meta, job) - (extra_ids << MVPBT_ID_BITS);

		if (first != 0 && owner - first < MVPBT_JOB_OUTPUTS + extra_ids)
			break;
	}
	return job;
}

static bool
is_named(const MvpbtMeta *meta, const Names *names, uint64 owner)
{
	return bsearch(&owner, names->ids, names->count, sizeof(uint64),
				   mvpbt_compare_owners) != NULL ||
		   job_of(meta, owner) != MVPBT_JOB_LIST;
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
	Names names = read_names(index, meta);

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
				is_named(meta, &names, row.extent.owner))
				table.rows[table.count++] = row;
			else if (table.vacant.block == InvalidBlockNumber)
				table.vacant = row;
		}
		table.last_page = block;
		block = mvpbt_page(page)->next;
		UnlockReleaseBuffer(buffer);
	}
	pfree(names.ids);
	qsort(table.rows, table.count, sizeof(Row), by_start);
	return table;
}

/* Stores a row, or with row NULL sets the page that follows this one. */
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
 * The lowest free block above one that is in use.  The file's size says nothing
 * of that: growth is not in the WAL, so after a crash or a promotion the file
 * can end inside an extent whose owner will still write there.
 */
static BlockNumber
free_block_above(const Table *table, BlockNumber block)
{
	for (int i = 0; i < table->count; i++)
		if (table->rows[i].extent.start <= block)
			block = Max(block, end_of(&table->rows[i]));
	return block;
}

/* Cuts off free blocks at the file's end, at most so many. */
static void
truncate_file(Relation index, Buffer meta, const Table *table, uint32 most)
{
	uint64 end = end_of(&table->rows[table->count - 1]);
	BlockNumber size = mvpbt_file_size(index);

	if (end >= size)
		return;
	mvpbt_meta_before_truncation(index, meta, size);
	mvpbt_file_truncate(index, size - Min(size - end, most));
}

/*
 * Makes the file this long at least.  If it cannot grow, the owner's job is
 * over, and what that has added to the file goes back to the disk before the
 * error is raised.
 */
static void
extend_file(Relation index, Buffer meta, uint64 owner, BlockNumber end)
{
	MemoryContext caller = CurrentMemoryContext;
	uint32 holdoff = InterruptHoldoffCount;
	BlockNumber size = mvpbt_file_size(index);

	if (end <= size)
		return;
	PG_TRY();
	{
		mvpbt_file_extend(index, size, end - size);
	}
	PG_CATCH();
	{
		MvpbtJob job = job_of(mvpbt_meta(BufferGetPage(meta)), owner);
		ErrorData *error;
		Table table;

		/* The error has reset the count, but our locks are still held. */
		InterruptHoldoffCount = holdoff;
		MemoryContextSwitchTo(caller);
		error = CopyErrorData();
		error->context = NULL;
		FlushErrorState();
		if (job != MVPBT_JOB_LIST)
			mvpbt_meta_abandon_job(index, meta, job);
		table = read_table(index, meta);
		truncate_file(index, meta, &table, PG_UINT32_MAX);
		ThrowErrorData(error);
	}
	PG_END_TRY();
}

/*
 * Logs empty pages for blocks that were cut off, and are back as zeroes.  They
 * may never be written, and pg_rewind restores only blocks that the WAL names.
 */
static void
log_regrowth(Relation index, BlockNumber from, BlockNumber end)
{
	XLogRecPtr lsn = InvalidXLogRecPtr;
	PGAlignedBlock page;

	if (from >= end || !RelationNeedsWAL(index) || !XLogIsNeeded())
		return;
	PageInit(page.data, BLCKSZ, 0);
	for (BlockNumber block = from; block < end; block++)
		lsn = log_newpage(&mvpbt_file_of(index), MAIN_FORKNUM, block, page.data,
						  true);
	XLogFlush(lsn);
}

/* Adds a page to the table, whose blocks ascend. */
static void
grow_table(Relation index, Buffer meta, uint64 owner, const Table *table)
{
	BlockNumber block = free_block_above(table, table->last_page);
	PGAlignedBlock page;

	extend_file(index, meta, owner, block + 1);
	mvpbt_page_init(page.data, MVPBT_PAGE_EXTENTS, 0);
	mvpbt_page_store(index, block, page.data, NULL);
	edit_table(index, table->last_page, NULL, block);
}

/* The lowest gap of at least so many blocks, or else the end of the file. */
static MvpbtExtent
take_extent(Relation index, uint64 owner, uint32 least, uint32 wanted)
{
	Buffer meta = mvpbt_meta_lock(index, BUFFER_LOCK_EXCLUSIVE);
	Table table = read_table(index, meta);
	BlockNumber longest = mvpbt_meta(BufferGetPage(meta))->longest;
	MvpbtExtent extent = {0};
	BlockNumber size;
	Row row;
	int i;

	if (table.vacant.block == InvalidBlockNumber)
	{
		grow_table(index, meta, owner, &table);
		pfree(table.rows);
		table = read_table(index, meta);
	}
	for (i = 0; extent.length < least; i++)
	{
		uint64 end = end_of(&table.rows[i]);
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

	/* A scan with an old list may still ask for blocks that were cut off. */
	size = mvpbt_file_size(index);
	extent.fresh = extent.start >= Max(size, longest);
	extend_file(index, meta, owner, extent.start + extent.length);
	log_regrowth(index, Max(extent.start, size),
				 Min(extent.start + extent.length, longest));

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
const MvpbtAllocator mvpbt_bulk_allocator = {take_extent, trim_extent, true};

/*
 * Frees, in each extent of the owner, what lies before the highest of these
 * blocks that it holds.  An extent is filled in block order.
 */
void
mvpbt_extents_cut(Relation index, uint64 owner, const MvpbtBlocks *blocks)
{
	Buffer meta = mvpbt_meta_lock(index, BUFFER_LOCK_EXCLUSIVE);
	Table table = read_table(index, meta);

	for (int i = 0; i < table.count; i++)
	{
		Row *row = &table.rows[i];
		uint32 cut = 0;

		for (int j = 0; row->extent.owner == owner && j < blocks->count; j++)
			if (blocks->blocks[j] - row->extent.start < row->extent.length)
				cut = Max(cut, blocks->blocks[j] - row->extent.start);
		if (cut == 0)
			continue;
		row->extent.start += cut;
		row->extent.length -= cut;
		edit_table(index, row->block, row, InvalidBlockNumber);
	}
	UnlockReleaseBuffer(meta);
	pfree(table.rows);
}

/*
 * Drops or moves down the first page of the table from that block on for which
 * either can be done.  Returns false if there is none.
 */
static bool
lower_table_page(Relation index, const Table *table, BlockNumber from)
{
	BlockNumber previous = MVPBT_EXTENTS_BLOCK;

	for (int i = 0; i < table->count; i++)
	{
		BlockNumber block = table->rows[i].extent.start;
		BlockNumber lower;
		PGAlignedBlock page;
		Buffer buffer;
		bool used = false;

		if (table->rows[i].extent.owner != 0 || block <= previous)
			continue;
		lower = block < from ? block : free_block_above(table, previous);
		for (int j = 0; j < table->count && !used; j++)
			used = table->rows[j].block == block;
		if (block < from || (used && lower > block))
		{
			previous = block;
			continue;
		}
		buffer = read_table_page(index, block, BUFFER_LOCK_SHARE);
		memcpy(page.data, BufferGetPage(buffer), BLCKSZ);
		UnlockReleaseBuffer(buffer);
		if (used)
			mvpbt_page_store(index, lower, page.data, NULL);
		edit_table(index, previous, NULL,
				   used ? lower : mvpbt_page(page.data)->next);
		return true;
	}
	return false;
}

/* One turn of mvpbt_truncate_free_tail.  Returns whether it did anything. */
static bool
truncate_some(Relation index, uint32 *least_pages)
{
	Buffer meta = mvpbt_meta_lock(index, BUFFER_LOCK_EXCLUSIVE);
	Table table = read_table(index, meta);
	BlockNumber size = mvpbt_file_size(index);
	uint64 used = 0;
	bool worked = true;

	for (int i = 0; i < table.count; i++)
		used += table.rows[i].extent.length;
	if (used + *least_pages <= size &&
		lower_table_page(index, &table, (BlockNumber) used))
	{
		/* Replay waits here for a standby's readers of the old page. */
		mvpbt_meta_before_truncation(index, meta, 0);
	}
	else if (end_of(&table.rows[table.count - 1]) + *least_pages <= size)
	{
		truncate_file(index, meta, &table, LONGEST_TRUNCATION);
		*least_pages = 1;
	}
	else
		worked = false;
	UnlockReleaseBuffer(meta);
	pfree(table.rows);
	return worked;
}

/*
 * Truncates the file's free end, if that has at least least_pages.  Pages of
 * the extent table that are in the way move down first.  Takes the metapage's
 * lock.
 */
void
mvpbt_truncate_free_tail(Relation index, uint32 least_pages)
{
	while (truncate_some(index, &least_pages))
	{
		MVPBT_STOP_POINT("file_truncated");
		CHECK_FOR_INTERRUPTS();
	}
}

/*
 * Returns a palloc'd array of the extents in use, in block order.  Owner 0
 * stands for the metapage and the extent table's own pages.
 */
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
