/*
 * log.c
 *		The chain of WAL-logged pages behind a PN.
 */
#include "postgres.h"

#include "access/generic_xlog.h"
#include "access/xloginsert.h"
#include "miscadmin.h"
#include "mvpbt/settings.h"
#include "mvpbt/store.h"

#define LARGEST_LOG_EXTENT 64

/* The head of a change in a generic WAL record. */
typedef struct Fragment
{
	OffsetNumber offset;
	OffsetNumber length;
} Fragment;

/*
 * Changes a locked page in place, and logs the bytes as a generic record does.
 * GenericXLogFinish would copy and compare the whole page to find them.
 */
static void
patch_page(Relation index, Buffer buffer, int count, const Fragment *fragments,
		   const void *const *data)
{
	Page page = BufferGetPage(buffer);

	START_CRIT_SECTION();
	for (int i = 0; i < count; i++)
		memcpy(page + fragments[i].offset, data[i], fragments[i].length);
	MarkBufferDirty(buffer);
	if (RelationNeedsWAL(index))
	{
		XLogRecPtr lsn;

		XLogBeginInsert();
		XLogRegisterBuffer(0, buffer, REGBUF_STANDARD);
		for (int i = 0; i < count; i++)
		{
			XLogRegisterBufData(0, (char *) &fragments[i], sizeof(Fragment));
			XLogRegisterBufData(0, (char *) data[i], fragments[i].length);
		}
		lsn = XLogInsert(RM_GENERIC_ID, 0);
		PageSetLSN(page, lsn);
	}
	END_CRIT_SECTION();
}

static Buffer
lock_tail(Relation index, const MvpbtLogRef *log, const MvpbtLogPosition *tail)
{
	Buffer buffer = mvpbt_page_read(index, tail->block, MVPBT_PAGE_LOG, log->id,
									BUFFER_LOCK_EXCLUSIVE, NULL);

	if (!BufferIsValid(buffer) ||
		mvpbt_lower(BufferGetPage(buffer)) != tail->offset)
		mvpbt_corrupt(RelationGetRelationName(index), "a broken log");
	return buffer;
}

/* The page is written empty and then linked, so a crash between is harmless. */
static void
add_page(Relation index, MvpbtLogRef *log, MvpbtLogPosition *tail)
{
	MvpbtExtent extent = {0};
	Fragment link = {offsetof(MvpbtPage, next), sizeof(BlockNumber)};
	const void *data = &extent.start;
	PGAlignedBlock page;
	Buffer buffer;

	if (tail->pages > 0)
	{
		buffer = lock_tail(index, log, tail);
		extent.start = tail->block + 1;
		extent.length = mvpbt_page(BufferGetPage(buffer))->level;
		UnlockReleaseBuffer(buffer);
	}
	/* Replay does not extend the file over pages that were never written. */
	if (extent.length == 0 || extent.start >= RelationGetNumberOfBlocks(index))
		extent = mvpbt_allocator.take(
			index, log->id, 1, Min(1 + tail->pages / 2, LARGEST_LOG_EXTENT));
	mvpbt_page_init(page.data, MVPBT_PAGE_LOG, log->id);
	mvpbt_page(page.data)->level = extent.length - 1;
	mvpbt_page_store(index, extent.start, page.data);
	MVPBT_STOP_POINT("append_allocated");

	if (tail->pages > 0)
		buffer = lock_tail(index, log, tail);
	else
	{
		buffer = mvpbt_meta_lock(index, BUFFER_LOCK_EXCLUSIVE);
		link.offset =
			MVPBT_PAGE_START + offsetof(MvpbtMeta, logs[MVPBT_ACTIVE].head);
		log->head = extent.start;
	}
	patch_page(index, buffer, 1, &link, &data);
	*tail = (MvpbtLogPosition){extent.start, MVPBT_PAGE_START, tail->pages + 1};
	UnlockReleaseBuffer(buffer);
}

/*
 * Appends a chunk to the active log, whole or not at all.  The caller keeps
 * other appenders out.  Even after an error, log and tail match the pages.
 */
void
mvpbt_log_append(Relation index, MvpbtLogRef *log, MvpbtLogPosition *tail,
				 const MvpbtChunk *chunk)
{
	LocationIndex lower;
	Fragment fragments[2] = {
		{offsetof(PageHeaderData, pd_lower), sizeof(lower)}};
	const void *data[2] = {&lower, chunk->bytes};
	Buffer buffer;

	if (tail->pages == 0 || tail->offset + chunk->size > BLCKSZ)
		add_page(index, log, tail);
	buffer = lock_tail(index, log, tail);
	lower = tail->offset + chunk->size;
	fragments[1] = (Fragment){tail->offset, chunk->size};
	patch_page(index, buffer, 2, fragments, data);
	tail->offset = lower;
	UnlockReleaseBuffer(buffer);
}

/*
 * Moves position to the log's end, showing the records between to the visitor,
 * if any.  Returns END there, and MORE if the visitor stopped it.
 */
MvpbtStep
mvpbt_log_read(Relation index, const MvpbtLogRef *log,
			   MvpbtLogPosition *position, MvpbtRecordVisitor visitor,
			   void *arg)
{
	const char *name = RelationGetRelationName(index);
	uint8 bytes[BLCKSZ + MVPBT_RECORD_SLACK];

	if (position->pages == 0)
	{
		if (log->head == InvalidBlockNumber)
			return MVPBT_STEP_END;
		*position = (MvpbtLogPosition){log->head, MVPBT_PAGE_START, 1};
	}
	for (;;)
	{
		Buffer buffer = mvpbt_page_read(index, position->block, MVPBT_PAGE_LOG,
										log->id, BUFFER_LOCK_SHARE, NULL);
		Page page;
		BlockNumber next;
		int size;

		if (!BufferIsValid(buffer))
			return MVPBT_STEP_STALE;
		page = BufferGetPage(buffer);
		next = mvpbt_page(page)->next;
		size = mvpbt_lower(page) - (int) position->offset;
		if (size < 0)
			mvpbt_corrupt(name, "a log page that shrank");
		if (visitor != NULL)
			memcpy(bytes, page + position->offset, size);
		UnlockReleaseBuffer(buffer);

		if (visitor && !mvpbt_records_visit(name, bytes, size, visitor, arg))
			return MVPBT_STEP_MORE;
		position->offset += size;
		if (next == InvalidBlockNumber)
			return MVPBT_STEP_END;
		if (position->pages % 1024 == 0 &&
			position->pages > RelationGetNumberOfBlocks(index))
			mvpbt_corrupt(name, "a loop of pages");
		*position =
			(MvpbtLogPosition){next, MVPBT_PAGE_START, position->pages + 1};
		CHECK_FOR_INTERRUPTS();
	}
}
