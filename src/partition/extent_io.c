/*
 * extent_io.c
 *		Growing the file, and writing new extents past shared buffers.
 */
#include "postgres.h"

#include <fcntl.h>
#include <liburing.h>
#include <unistd.h>

#include "access/xlog.h"
#include "access/xloginsert.h"
#include "miscadmin.h"
#include "mvpbt/partition.h"
#include "mvpbt/settings.h"
#include "storage/fd.h"
#include "storage/proc.h"

#define RING_SIZE 4
#define WRITE_PAGES (256 * 1024 / BLCKSZ)

static struct io_uring ring;
static enum
{
	RING_UNTRIED,
	RING_OPEN,
	RING_REFUSED
} ring_state;
static int ring_error;

static bool
ring_is_open(void)
{
	if (ring_state == RING_UNTRIED)
	{
		ring_error = -io_uring_queue_init(RING_SIZE, &ring, 0);
		ring_state = ring_error == 0 ? RING_OPEN : RING_REFUSED;
		if (ring_state == RING_OPEN)
			ReserveExternalFD();
	}
	return ring_state == RING_OPEN;
}

/* "io_uring" if that is allowed and this process can use it, else "sync". */
const char *
mvpbt_io_method_in_effect(void)
{
	return mvpbt_io_method != MVPBT_IO_SYNC && ring_is_open() ? "io_uring"
															  : "sync";
}

MVPBT_NORETURN static void
file_error(Relation index, const char *action)
{
	ereport(ERROR, (errcode_for_file_access(),
					errmsg("could not %s index \"%s\": %m", action,
						   RelationGetRelationName(index)),
					errhint("Check free disk space.")));
}

static int
open_segment(Relation index, BlockNumber block)
{
	char *path = mvpbt_smgr_path(RelationGetSmgr(index));
	int fd;

	if (block >= RELSEG_SIZE)
		path = psprintf("%s.%u", path, block / RELSEG_SIZE);
	fd = OpenTransientFile(path, O_RDWR | PG_BINARY);
	if (fd < 0)
		file_error(index, "open");
	pfree(path);
	return fd;
}

static off_t
offset_of(BlockNumber block)
{
	return (off_t) (block % RELSEG_SIZE) * BLCKSZ;
}

static uint32
within_segment(BlockNumber block, uint32 count)
{
	return Min(count, RELSEG_SIZE - block % RELSEG_SIZE);
}

/*
 * Adds zero pages to the file, which ends at from.  They get real disk space,
 * or a checkpoint would be the one to find the disk full.
 */
void
mvpbt_file_extend(Relation index, BlockNumber from, uint32 length)
{
	static PGAlignedBlock zero pg_attribute_aligned(4096);

	while (length > 0)
	{
		uint32 count = length < WRITE_PAGES ? 1 : within_segment(from, length);

		/* The first page creates the segment; the last tells the size. */
		smgrextend(RelationGetSmgr(index), MAIN_FORKNUM, from, zero.data,
				   false);
		if (count > 1)
		{
			int fd = open_segment(index, from);

			do
				errno = posix_fallocate(fd, offset_of(from),
										(off_t) count * BLCKSZ);
			while (errno == EINTR);
			if (errno != 0)
				file_error(index, "extend");
			CloseTransientFile(fd);
			smgrextend(RelationGetSmgr(index), MAIN_FORKNUM, from + count - 1,
					   zero.data, false);
		}
		from += count;
		length -= count;
	}
}

/* Returns whether all was written.  If not, write_plainly will say why. */
static bool
write_by_ring(int fd, const char *data, uint32 count, off_t offset)
{
	uint32 pieces = Max(1, Min(count / WRITE_PAGES, RING_SIZE));
	uint32 each = count / pieces;
	Size written = 0;
	int submitted;

	for (uint32 i = 0; i < pieces; i++)
	{
		Size skip = (Size) i * each * BLCKSZ;
		uint32 pages = i == pieces - 1 ? count - i * each : each;

		io_uring_prep_write(io_uring_get_sqe(&ring), fd, data + skip,
							pages * BLCKSZ, offset + skip);
	}
	submitted = io_uring_submit(&ring);
	for (int i = 0; i < submitted; i++)
	{
		struct io_uring_cqe *done;
		int result;

		do
			result = io_uring_wait_cqe(&ring, &done);
		while (result == -EINTR || result == -EAGAIN);
		/* A write left in flight could land on a page that is reused. */
		if (result < 0)
			elog(PANIC, "could not wait for io_uring: %s", strerror(-result));
		written += Max(done->res, 0);
		io_uring_cqe_seen(&ring, done);
	}
	if (submitted != (int) pieces)
	{
		io_uring_queue_exit(&ring);
		ReleaseExternalFD();
		ring_error = submitted < 0 ? -submitted : EIO;
		ring_state = RING_REFUSED;
	}
	return written == (Size) count * BLCKSZ;
}

static void
write_plainly(Relation index, int fd, char *data, Size size, off_t offset)
{
	while (size > 0)
	{
		struct iovec piece = {.iov_base = data, .iov_len = size};
		ssize_t written = pwritev(fd, &piece, 1, offset);

		if (written < 0 && errno == EINTR)
			continue;
		if (written == 0)
			errno = ENOSPC;
		if (written <= 0)
			file_error(index, "write to");
		data += written;
		size -= written;
		offset += written;
	}
}

static void
write_segment(Relation index, BlockNumber start, char *pages, uint32 count)
{
	int fd = open_segment(index, start);
	bool use_ring = mvpbt_io_method != MVPBT_IO_SYNC && ring_is_open();
	FileTag tag;

	if (!use_ring && mvpbt_io_method == MVPBT_IO_URING)
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("could not use io_uring: %s", strerror(ring_error)),
				 errhint("Set mvpbt.io_method to \"auto\" or \"sync\".")));
	pgstat_report_wait_start(WAIT_EVENT_DATA_FILE_WRITE);
	if (!use_ring || !write_by_ring(fd, pages, count, offset_of(start)))
		write_plainly(index, fd, pages, (Size) count * BLCKSZ,
					  offset_of(start));

	/* The WAL covers these pages until a checkpoint, which syncs them. */
	memset(&tag, 0, sizeof(tag));
	tag.handler = SYNC_HANDLER_MD;
	tag.forknum = MAIN_FORKNUM;
	tag.segno = start / RELSEG_SIZE;
	mvpbt_sync_tag_file(tag) = mvpbt_file_of(index);
	if (!RegisterSyncRequest(&tag, SYNC_REQUEST, false) && pg_fsync(fd) != 0)
		ereport(data_sync_elevel(ERROR),
				(errcode_for_file_access(),
				 errmsg("could not fsync index \"%s\": %m",
						RelationGetRelationName(index))));
	pgstat_report_wait_end();
	CloseTransientFile(fd);
}

static void
log_and_write(Relation index, BlockNumber start, char *pages, int count)
{
	if (RelationNeedsWAL(index))
	{
		XLogRecPtr lsn = InvalidXLogRecPtr;

		for (int i = 0; i < count; i++)
			lsn = log_newpage(&mvpbt_file_of(index), MAIN_FORKNUM, start + i,
							  pages + (Size) i * BLCKSZ, true);
		/* A file of this transaction's making does not outlive a crash. */
		if (!mvpbt_file_is_new(index))
			XLogFlush(lsn);
	}
	MVPBT_STOP_POINT("extent_write");
	for (int i = 0; i < count; i++)
		PageSetChecksumInplace(pages + (Size) i * BLCKSZ, start + i);
	while (count > 0)
	{
		uint32 piece = within_segment(start, count);

		write_segment(index, start, pages, piece);
		start += piece;
		pages += (Size) piece * BLCKSZ;
		count -= (int) piece;
	}
}

static bool
is_buffered(Relation index, BlockNumber block)
{
	BufferTag tag;
	uint32 hash;
	bool found;

	mvpbt_buffer_tag(tag, mvpbt_file_of(index), block);
	hash = BufTableHashCode(&tag);
	LWLockAcquire(BufMappingPartitionLock(hash), LW_SHARED);
	found = BufTableLookup(&tag, hash) >= 0;
	LWLockRelease(BufMappingPartitionLock(hash));
	return found;
}

/*
 * Logs pages and writes them to the file, bypassing shared buffers.  They must
 * lie in a fresh extent (see MvpbtExtent) of an index that is not temporary.
 */
void
mvpbt_file_write(Relation index, BlockNumber start, char *pages, int count)
{
	/* A checkpoint between the WAL and the write would cover neither. */
	MyProc->delayChkptFlags |= DELAY_CHKPT_START;
	PG_TRY();
	{
		log_and_write(index, start, pages, count);
	}
	PG_FINALLY();
	{
		MyProc->delayChkptFlags &= ~DELAY_CHKPT_START;
	}
	PG_END_TRY();

	/* Only a tool such as pg_prewarm can have read the zeroes. */
	for (int i = 0; i < count; i++)
		if (is_buffered(index, start + i))
			mvpbt_page_store(index, start + i, pages + (Size) i * BLCKSZ, NULL);
}
