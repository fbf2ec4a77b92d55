/*
 * table_page.c
 *		Coming back to the pages of a table that this backend has just used.
 */
#include "postgres.h"

#include "mvpbt/write.h"
#include "pgstat.h"

#define RECENT_PAGES 64

/* Only hints: the buffer manager checks what a buffer holds now. */
typedef struct RecentPage
{
	Oid table;
	BlockNumber block;
	Buffer buffer;
} RecentPage;

static RecentPage recent_pages[RECENT_PAGES];

static inline RecentPage *
place_of(Relation table, BlockNumber block)
{
	return &recent_pages[(RelationGetRelid(table) + block) % RECENT_PAGES];
}

/* Remembers the buffer that holds a block of the table. */
void
mvpbt_note_table_page(Relation table, BlockNumber block, Buffer buffer)
{
	*place_of(table, block) =
		(RecentPage){RelationGetRelid(table), block, buffer};
}

/* ReadBuffer, without the search for a buffer that is remembered. */
Buffer
mvpbt_pin_table_page(Relation table, BlockNumber block)
{
	const RecentPage *recent = place_of(table, block);
	Buffer buffer = recent->buffer;

	/* A temporary table's file can have the number of another table's. */
	if (recent->table == RelationGetRelid(table) && recent->block == block &&
		buffer > 0 && !RelationUsesLocalBuffers(table) &&
		ReadRecentBuffer(mvpbt_file_of(table), MAIN_FORKNUM, block, buffer))
	{
		pgstat_count_buffer_read(table);
		pgstat_count_buffer_hit(table);
		return buffer;
	}
	buffer = ReadBuffer(table, block);
	mvpbt_note_table_page(table, block, buffer);
	return buffer;
}

/*
 * Pins a row that we have just ended, and that nobody can prune.  The caller
 * releases row->buffer.
 */
void
mvpbt_pin_old_row(Relation table, ItemPointer tid, MvpbtOldRow *row)
{
	Page page;
	ItemId item;

	row->buffer = mvpbt_pin_table_page(table, ItemPointerGetBlockNumber(tid));

	/* A pruner that was there before our pin is still moving rows. */
	LockBuffer(row->buffer, BUFFER_LOCK_SHARE);
	page = BufferGetPage(row->buffer);
	item = PageGetItemId(page, ItemPointerGetOffsetNumber(tid));
	if (!ItemIdIsNormal(item))
		elog(ERROR, "could not fetch the row that was just changed");
	row->table = table;
	row->tuple =
		(HeapTupleData){.t_len = ItemIdGetLength(item),
						.t_self = *tid,
						.t_tableOid = RelationGetRelid(table),
						.t_data = (HeapTupleHeader) PageGetItem(page, item)};
	LockBuffer(row->buffer, BUFFER_LOCK_UNLOCK);
	row->slot = NULL;
}
