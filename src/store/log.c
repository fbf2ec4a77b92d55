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

StaticAssertDecl(MVPBT_MOST_APPENDS <= MAX_GENERIC_XLOG_PAGES,
				 "replay takes no more pages in a record");

/* Changes to one locked page. */
typedef struct Patch
{
	Buffer buffer;
	int count;
	Fragment fragments[2];
	const void *data[2];
} Patch;

static void
log_patches(const Patch *patches, int count)
{
	XLogRecPtr lsn;

	XLogBeginInsert();
	for (int block = 0; block < count; block++)
	{
		const Patch *patch = &patches[block];

		XLogRegisterBuffer(block, patch->buffer, REGBUF_STANDARD);
		for (int i = 0; i < patch->count; i++)
		{
			XLogRegisterBufData(block, (char *) &patch->fragments[i],
								sizeof(Fragment));
			XLogRegisterBufData(block, (char *) patch->data[i],
								patch->fragments[i].length);
		}
	}
	lsn = XLogInsert(RM_GENERIC_ID, 0);
	for (int block = 0; block < count; block++)
		PageSetLSN(BufferGetPage(patches[block].buffer), lsn);
}

/*
 * Changes pages in place, and logs the bytes as a generic record does.
 * GenericXLogFinish would copy and compare whole pages to find them.
 */
static void
patch_pages(const Patch *patches, int count, bool needs_wal)
{
	START_CRIT_SECTION();
	for (const Patch *patch = patches; patch < patches + count; patch++)
	{
		for (int i = 0; i < patch->count; i++)
			memcpy(BufferGetPage(patch->buffer) + patch->fragments[i].offset,
				   patch->data[i], patch->fragments[i].length);
		MarkBufferDirty(patch->buffer);
	}
	if (needs_wal)
		log_patches(patches, count);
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

/*
 * Adds a page to the active log.  It is written empty and then linked, so a
 * crash between is harmless.  The caller keeps other appenders out.
 */
void
mvpbt_log_add_page(Relation index, MvpbtLogRef *log, MvpbtLogPosition *tail)
{
	MvpbtExtent extent = {0};
	Fragment link = {offsetof(MvpbtPage, next), sizeof(BlockNumber)};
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
	mvpbt_page_store(index, extent.start, page.data, NULL);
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
	patch_pages(&(Patch){buffer, 1, {link}, {&extent.start}}, 1,
				RelationNeedsWAL(index));
	*tail = (MvpbtLogPosition){extent.start, MVPBT_PAGE_START, tail->pages + 1};
	UnlockReleaseBuffer(buffer);
}

/*
 * Appends all the chunks or none, in one WAL record.  Either all the indexes
 * need WAL or none does.  The caller keeps other appenders out.
 */
void
mvpbt_log_append(const MvpbtLogAppend *appends, int count)
{
	Patch patches[MVPBT_MOST_APPENDS];
	LocationIndex ends[MVPBT_MOST_APPENDS];

	if (count < 1 || count > MVPBT_MOST_APPENDS)
		elog(ERROR, "cannot append to %d logs at once", count);
	for (int i = 0; i < count; i++)
	{
		const MvpbtLogAppend *to = &appends[i];

		ends[i] = to->tail->offset + to->chunk->size;
		patches[i] = (Patch){
			.buffer = lock_tail(to->index, to->log, to->tail),
			.count = 2,
			.fragments = {{offsetof(PageHeaderData, pd_lower), sizeof(ends[i])},
						  {to->tail->offset, to->chunk->size}},
			.data = {&ends[i], to->chunk->bytes}};
	}
	patch_pages(patches, count, RelationNeedsWAL(appends[0].index));
	for (int i = 0; i < count; i++)
	{
		appends[i].tail->offset = ends[i];
		UnlockReleaseBuffer(patches[i].buffer);
	}
}

/*
 * Moves position to the log's end, passing the records on the way to the
 * visitor, if any.  Returns MVPBT_STEP_END there, MVPBT_STEP_MORE if the
 * visitor stopped it, and MVPBT_STEP_STALE if a page is no longer the log's.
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
