/*
 * table_page.c
 *		Pinning the pages and rows of a table.
 */
#include "postgres.h"

#include "mvpbt/write.h"

/* ReadBuffer, without the search for a page that is still where it was. */
Buffer
mvpbt_pin_table_page(Relation table, BlockNumber block, MvpbtVisit visit)
{
	MvpbtBufferHint *hint = mvpbt_buffer_hint(table, block);
	Buffer buffer = mvpbt_pin_hinted(table, block, hint, visit);

	if (!BufferIsValid(buffer))
	{
		buffer = ReadBuffer(table, block);
		mvpbt_note_buffer(hint, buffer);
	}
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

	row->buffer = mvpbt_pin_table_page(table, ItemPointerGetBlockNumber(tid),
									   MVPBT_RETURN_VISIT);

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
