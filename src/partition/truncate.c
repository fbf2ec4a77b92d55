/*
 * truncate.c
 *		Shortening an index's file while others read it.
 *
 * The server keeps readers away from a truncation with an exclusive lock on the
 * relation, which stops queries and cancels those of standbys.  Here no reader
 * needs the blocks that go, but one with an old list may still ask for them. So
 * a reader holds one of many lightweight locks from its look at the file's size
 * until the page is pinned.  A truncation announces itself, and then waits out
 * those who looked before.  The server's own code waits for the pins.
 */
#include "postgres.h"

#include "access/xlog_internal.h"
#include "access/xloginsert.h"
#include "access/xlogrecovery.h"
#include "access/xlogutils.h"
#include "catalog/storage.h"
#include "catalog/storage_xlog.h"
#include "miscadmin.h"
#include "mvpbt/page.h"
#include "storage/proc.h"

#define READER_LOCKS 128
#define FILES_REMEMBERED 256

typedef struct Truncation
{
	LWLockPadded readers[READER_LOCKS];
	LWLock lock;			/* one truncation at a time */
	pg_atomic_uint64 epoch; /* twice their number, plus one while one runs */
	BlockNumber size;		/* what that one leaves */
	MvpbtFile files[FILES_REMEMBERED];
} Truncation;

#define file_at(epoch) (truncation->files[(epoch) / 2 % FILES_REMEMBERED])

static Truncation *truncation; /* NULL without the preload */
static void (*server_redo)(XLogReaderState *record);

/* The shared memory that truncations and their readers need. */
Size
mvpbt_truncation_size(void)
{
	return CACHELINEALIGN(sizeof(Truncation));
}

/* Sets up that memory and its locks.  Runs in the postmaster. */
void
mvpbt_truncation_attach(void *memory, int tranche)
{
	truncation = memory;
	for (int i = 0; i < READER_LOCKS; i++)
		LWLockInitialize(&truncation->readers[i].lock, tranche);
	LWLockInitialize(&truncation->lock, tranche);
	pg_atomic_init_u64(&truncation->epoch, 0);
}

static LWLock *
lock_as_reader(void)
{
	LWLock *lock =
		&truncation->readers[(MyProc - ProcGlobal->allProcs) % READER_LOCKS]
			 .lock;

	LWLockAcquire(lock, LW_SHARED);
	return lock;
}

/*
 * Closes the files that were truncated since the last call, and returns the
 * epoch.  The server does that upon a cache invalidation, which nobody reads in
 * the middle of a statement; until then it would count emptied segments.  The
 * caller holds a reader's lock.
 */
static uint64
forget_old_sizes(void)
{
	static uint64 seen;
	uint64 epoch = pg_atomic_read_u64(&truncation->epoch);

	pg_read_barrier();
	if (likely(epoch == seen))
		return epoch;
	if (epoch - seen > FILES_REMEMBERED)
		smgrreleaseall();
	else
		for (uint64 past = seen - seen % 2; past < epoch; past += 2)
			smgrrelease(mvpbt_open_shared_file(file_at(past)));
	seen = epoch;
	return epoch;
}

/*
 * The file's size in blocks, allowing for truncations by other processes.  It
 * stays true for as long as the caller has the metapage locked.
 */
BlockNumber
mvpbt_file_size(Relation index)
{
	if (truncation != NULL)
	{
		LWLock *lock = lock_as_reader();

		forget_old_sizes();
		LWLockRelease(lock);
	}
	return RelationGetNumberOfBlocks(index);
}

/* The caller holds a reader's lock. */
static bool
block_exists(Relation index, BlockNumber block)
{
	uint64 epoch = forget_old_sizes();
	BlockNumber known;

	if (epoch % 2 == 1 && block >= truncation->size &&
		!RelationUsesLocalBuffers(index) &&
		memcmp(&file_at(epoch), &mvpbt_file_of(index), sizeof(MvpbtFile)) == 0)
		return false;

	/* The target block remembers the size. */
	known = RelationGetSmgr(index)->smgr_targblock;
	if (known != InvalidBlockNumber && block <= known)
		return true;
	known = RelationGetNumberOfBlocks(index);
	if (known > 0)
		RelationSetTargetBlock(index, known - 1);
	return block < known;
}

/* Returns InvalidBuffer for a block that is, or will be, past the end. */
Buffer
mvpbt_pin_if_exists(Relation index, BlockNumber block,
					BufferAccessStrategy strategy)
{
	Buffer buffer = InvalidBuffer;
	LWLock *lock;

	if (truncation == NULL)
		return block < mvpbt_file_size(index) ? ReadBuffer(index, block)
											  : InvalidBuffer;
	lock = lock_as_reader();
	if (block_exists(index, block))
		buffer = ReadBufferExtended(index, MAIN_FORKNUM, block, RBM_NORMAL,
									strategy);
	LWLockRelease(lock);
	return buffer;
}

/* Asks the kernel early for those of the blocks first to end - 1 that exist. */
void
mvpbt_read_ahead(Relation index, BlockNumber first, BlockNumber end)
{
	LWLock *lock = lock_as_reader();

	for (; first < end && block_exists(index, first); first++)
		(void) PrefetchBuffer(index, MAIN_FORKNUM, first);
	LWLockRelease(lock);
}

static void
wait_for_readers(void)
{
	for (int i = 0; i < READER_LOCKS; i++)
	{
		LWLockAcquire(&truncation->readers[i].lock, LW_EXCLUSIVE);
		LWLockRelease(&truncation->readers[i].lock);
	}
}

/* Afterwards nobody pins a block from size on, until the epoch moves again. */
static void
announce(const MvpbtFile *file, BlockNumber size)
{
	LWLockAcquire(&truncation->lock, LW_EXCLUSIVE);

	/* A reader may still be looking at the announcement before. */
	wait_for_readers();
	file_at(pg_atomic_read_u64(&truncation->epoch)) = *file;
	truncation->size = size;
	pg_atomic_fetch_add_u64(&truncation->epoch, 1);
	wait_for_readers();
}

/*
 * Logs and flushes the truncation before it is made.  Replay accepts a change
 * of a missing page only if a truncation follows in the WAL, and early minor
 * releases of 15 to 17 cut an index before their own record is flushed.
 */
static void
log_truncation(Relation index, BlockNumber size)
{
	xl_smgr_truncate change = {.blkno = size, .flags = SMGR_TRUNCATE_HEAP};

	mvpbt_truncated_file(&change) = mvpbt_file_of(index);
	XLogBeginInsert();
	XLogRegisterData((char *) &change, sizeof(change));
	XLogFlush(
		XLogInsert(RM_SMGR_ID, XLOG_SMGR_TRUNCATE | XLR_SPECIAL_REL_UPDATE));
}

/*
 * Cuts the file down to so many blocks.  The caller holds the metapage's lock,
 * and has flushed the WAL that made the rest free.
 */
void
mvpbt_file_truncate(Relation index, BlockNumber size)
{
	if (RelationUsesLocalBuffers(index))
	{
		RelationTruncate(index, size);
		return;
	}
	if (RelationNeedsWAL(index))
		log_truncation(index, size);
	announce(&mvpbt_file_of(index), size);
	PG_TRY();
	{
		RelationTruncate(index, size);
	}
	PG_FINALLY();
	{
		pg_atomic_fetch_add_u64(&truncation->epoch, 1);
	}
	PG_END_TRY();
	LWLockRelease(&truncation->lock);
}

/*
 * Is it an mvpbt index?  Replay has no catalogs to ask, so this goes by the
 * magic number.  A wrong yes costs only time.
 */
static bool
has_metapage(MvpbtFile file)
{
	Buffer buffer = XLogReadBufferExtended(file, MAIN_FORKNUM, MVPBT_META_BLOCK,
										   RBM_NORMAL_NO_LOG, InvalidBuffer);
	uint32 magic;

	if (!BufferIsValid(buffer))
		return false;
	memcpy(&magic, BufferGetPage(buffer) + MVPBT_PAGE_START, sizeof(magic));
	ReleaseBuffer(buffer);
	return magic == MVPBT_MAGIC;
}

static void
redo_beside_readers(XLogReaderState *record)
{
	const xl_smgr_truncate *change =
		(xl_smgr_truncate *) XLogRecGetData(record);
	ForkNumber fork = MAIN_FORKNUM;
	BlockNumber size;
	SMgrRelation smgr;

	if ((XLogRecGetInfo(record) & ~XLR_INFO_MASK) != XLOG_SMGR_TRUNCATE)
	{
		server_redo(record);
		return;
	}
	if (!reachedConsistency || !has_metapage(mvpbt_truncated_file(change)))
	{
		/*
		 * The file may be shorter than the record says.  Early minor releases
		 * would go by the record from now on, and not extend the file.
		 */
		server_redo(record);
		smgrrelease(mvpbt_open_shared_file(mvpbt_truncated_file(change)));
		return;
	}
	size = change->blkno;
	announce(&mvpbt_truncated_file(change), size);
	server_redo(record);

	/*
	 * A tool such as pg_prewarm may have read a page just before it went, and
	 * replay would refuse to extend the file over that buffer.
	 */
	smgr = mvpbt_open_shared_file(mvpbt_truncated_file(change));
	smgrrelease(smgr);
	mvpbt_drop_buffers(smgr, &fork, 1, &size);
	pg_atomic_fetch_add_u64(&truncation->epoch, 1);
	LWLockRelease(&truncation->lock);
}

/* Makes replay announce its truncations to readers too.  For _PG_init. */
void
mvpbt_truncation_install(void)
{
	server_redo = RmgrTable[RM_SMGR_ID].rm_redo;
	RmgrTable[RM_SMGR_ID].rm_redo = redo_beside_readers;
}
