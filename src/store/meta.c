/*
 * meta.c
 *		The metapage.  Every change to the list of partitions is made here.
 */
#include "postgres.h"

#include "access/generic_xlog.h"
#include "access/xlog.h"
#include "access/xloginsert.h"
#include "miscadmin.h"
#include "mvpbt/store.h"

StaticAssertDecl(INDEX_MAX_KEYS <= 32, "the metapage has 32 codecs");
StaticAssertDecl(sizeof(MvpbtDescriptor) == 112, "the format has changed");
StaticAssertDecl(sizeof(MvpbtMeta) == 184, "the format has changed");

static void
set_length(Page page)
{
	mvpbt_lower(page) = MVPBT_PAGE_START + sizeof(MvpbtMeta) +
						mvpbt_meta(page)->npartitions * sizeof(MvpbtDescriptor);
}

static void
add_first_page(Relation index, ForkNumber fork, Page page)
{
	Buffer buffer = ReadBufferExtended(index, fork, P_NEW, RBM_NORMAL, NULL);

	LockBuffer(buffer, BUFFER_LOCK_EXCLUSIVE);
	START_CRIT_SECTION();
	memcpy(BufferGetPage(buffer), page, BLCKSZ);
	MarkBufferDirty(buffer);
	if (fork == INIT_FORKNUM || RelationNeedsWAL(index))
		log_newpage_buffer(buffer, true);
	END_CRIT_SECTION();
	UnlockReleaseBuffer(buffer);
}

/* Makes an empty index in an empty fork. */
void
mvpbt_meta_create(Relation index, ForkNumber fork, uint32 flags)
{
	PGAlignedBlock page;
	MvpbtMeta *meta = mvpbt_meta(page.data);

	mvpbt_page_init(page.data, MVPBT_PAGE_META, 0);
	meta->magic = MVPBT_MAGIC;
	meta->format_version = MVPBT_FORMAT_VERSION;
	if (!pg_strong_random(&meta->identity, sizeof(meta->identity)))
		elog(ERROR, "could not generate an identity for an index");
	meta->identity |= 1;
	meta->generation = 1;
	meta->logs[MVPBT_SEALED].head = InvalidBlockNumber;
	meta->logs[MVPBT_ACTIVE] = (MvpbtLogRef){1, InvalidBlockNumber};
	meta->next_id = 2;
	meta->flags = flags;
	mvpbt_choose_codecs(index, meta->codecs);
	meta->hash_fingerprint = mvpbt_hash_fingerprint(index, meta->codecs);
	set_length(page.data);
	add_first_page(index, fork, page.data);

	mvpbt_page_init(page.data, MVPBT_PAGE_EXTENTS, 0);
	add_first_page(index, fork, page.data);
}

/*
 * Returns the metapage's buffer, pinned and locked.  Raises if the page is
 * damaged or of a format that this release does not know.
 */
Buffer
mvpbt_meta_lock(Relation index, int lockmode)
{
	const char *name = RelationGetRelationName(index);
	Buffer buffer = mvpbt_page_read(index, MVPBT_META_BLOCK, MVPBT_PAGE_META, 0,
									lockmode, NULL);
	MvpbtMeta *meta;

	if (!BufferIsValid(buffer))
		mvpbt_corrupt(name, "no metapage");
	meta = mvpbt_meta(BufferGetPage(buffer));
	if (meta->magic != MVPBT_MAGIC)
		mvpbt_corrupt(name, "a wrong magic number");
	if (meta->format_version < MVPBT_OLDEST_FORMAT_VERSION ||
		meta->format_version > MVPBT_FORMAT_VERSION ||
		(meta->flags & ~MVPBT_META_KNOWN_FLAGS) != 0)
		ereport(
			ERROR,
			(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			 errmsg("index \"%s\" has a newer format than this mvpbt supports",
					name),
			 errdetail(
				 "Its format version is %u, with flags 0x%X; the newest supported version is %d.",
				 meta->format_version, meta->flags, MVPBT_FORMAT_VERSION),
			 errhint("Install a newer mvpbt, or REINDEX the index.")));
	if (meta->npartitions > MVPBT_MAX_PARTITIONS || meta->identity == 0 ||
		meta->generation == 0 || meta->logs[MVPBT_ACTIVE].id == 0)
		mvpbt_corrupt(name, "an impossible metapage");
	return buffer;
}

/* Copies the used part of the metapage, under a short shared lock. */
void
mvpbt_meta_copy(Relation index, PGAlignedBlock *copy)
{
	Buffer buffer = mvpbt_meta_lock(index, BUFFER_LOCK_SHARE);
	Page page = BufferGetPage(buffer);

	memcpy(
		copy->data, page,
		(char *) &mvpbt_meta(page)->partitions[mvpbt_meta(page)->npartitions] -
			page);
	UnlockReleaseBuffer(buffer);
}

typedef struct Edit
{
	Buffer buffer;
	GenericXLogState *wal;
	Page page;
} Edit;

/* The buffer is locked exclusively. */
static MvpbtMeta *
open_edit(Relation index, Buffer buffer, Edit *edit)
{
	edit->buffer = buffer;
	edit->wal = GenericXLogStart(index);
	edit->page = GenericXLogRegisterBuffer(edit->wal, edit->buffer, 0);

	/* A file of format 1 is one of format 2 that uses nothing new. */
	mvpbt_meta(edit->page)->format_version = MVPBT_FORMAT_VERSION;
	return mvpbt_meta(edit->page);
}

static MvpbtMeta *
begin_edit(Relation index, Edit *edit)
{
	return open_edit(index, mvpbt_meta_lock(index, BUFFER_LOCK_EXCLUSIVE),
					 edit);
}

static void
end_edit(Edit *edit)
{
	set_length(edit->page);
	GenericXLogFinish(edit->wal);
	UnlockReleaseBuffer(edit->buffer);
}

/*
 * Reserves MVPBT_JOB_OUTPUTS + extra_ids ids for what the job will write, and
 * returns the first.  This frees the extents of an earlier job of that number
 * that never finished.  The caller holds the job's lock.
 */
uint64
mvpbt_meta_begin_job(Relation index, MvpbtJob job, uint32 extra_ids)
{
	Edit edit;
	MvpbtMeta *meta = begin_edit(index, &edit);
	uint64 first = meta->next_id;

	Assert(extra_ids <= MVPBT_MOST_EXTRA_IDS);
	if (first >> MVPBT_ID_BITS != 0)
		mvpbt_corrupt(RelationGetRelationName(index), "an impossible metapage");
	mvpbt_job_id(meta, job) = first | (uint64) extra_ids << MVPBT_ID_BITS;
	meta->next_id += MVPBT_JOB_OUTPUTS + extra_ids;
	end_edit(&edit);
	return first;
}

/*
 * Frees the extents of a job that will not finish.  The caller holds the job's
 * lock, and the metapage's exclusively.
 */
void
mvpbt_meta_abandon_job(Relation index, Buffer buffer, MvpbtJob job)
{
	Edit edit;
	MvpbtMeta *meta;

	if (mvpbt_job_id(mvpbt_meta(BufferGetPage(buffer)), job) == 0)
		return;
	meta = open_edit(index, buffer, &edit);
	mvpbt_job_id(meta, job) = 0;
	GenericXLogFinish(edit.wal);
}

/*
 * Notes the file's present size, and makes all changes so far durable: no crash
 * may bring back an owner of the blocks that go.  The caller holds the
 * metapage's lock exclusively.
 */
void
mvpbt_meta_before_truncation(Relation index, Buffer buffer, BlockNumber size)
{
	Edit edit;
	MvpbtMeta *meta = open_edit(index, buffer, &edit);

	meta->longest = Max(meta->longest, size);
	XLogFlush(GenericXLogFinish(edit.wal));
}

/* Seals the active log and opens the next.  There must be no sealed one. */
void
mvpbt_meta_seal(Relation index)
{
	Edit edit;
	MvpbtMeta *meta = begin_edit(index, &edit);

	if (meta->logs[MVPBT_SEALED].id != 0)
		elog(ERROR, "index \"%s\" already has a sealed log",
			 RelationGetRelationName(index));
	meta->logs[MVPBT_SEALED] = meta->logs[MVPBT_ACTIVE];
	meta->logs[MVPBT_ACTIVE] =
		(MvpbtLogRef){meta->next_id++, InvalidBlockNumber};
	meta->generation++;
	end_edit(&edit);
}

/*
 * With on, sets MVPBT_META_RECHECK: the index has missed an end whose id is at
 * most xid.  Otherwise clears it, unless an end above xid was missed.
 */
void
mvpbt_meta_set_recheck(Relation index, bool on, uint64 xid)
{
	Edit edit;
	MvpbtMeta *meta = begin_edit(index, &edit);
	uint32 flags = meta->flags;

	if (on)
	{
		meta->flags |= MVPBT_META_RECHECK;
		meta->missed_xid = Max(meta->missed_xid, xid);
	}
	else if (meta->missed_xid <= xid)
	{
		meta->flags &= ~MVPBT_META_RECHECK;
		meta->missed_xid = 0;
	}
	meta->generation += meta->flags != flags;
	end_edit(&edit);
}

/* Moves the metapage's LSN, and changes nothing else. */
void
mvpbt_meta_touch(Relation index)
{
	Edit edit;

	begin_edit(index, &edit);
	end_edit(&edit);
}

/*
 * Logs a recovery conflict, which cancels the standby queries whose snapshots
 * may not see this id.  B-tree's page-reuse record does that and nothing else.
 */
void
mvpbt_log_conflict(Relation index, uint64 xid)
{
	xl_btree_reuse_page record =
		mvpbt_conflict_record(index, FullTransactionIdFromU64(xid));

	if (!RelationNeedsWAL(index) || !XLogStandbyInfoActive())
		return;
	XLogBeginInsert();
	XLogRegisterData((char *) &record, SizeOfBtreeReusePage);
	XLogInsert(RM_BTREE_ID, XLOG_BTREE_REUSE_PAGE);
}

/* Raises the error for a list of partitions that overflows the metapage. */
void
mvpbt_too_many_partitions(Relation index)
{
	ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
					errmsg("index \"%s\" has too many partitions",
						   RelationGetRelationName(index)),
					errhint("Run mvpbt_merge() on it.")));
}

static bool
is_removed(const MvpbtListChange *change, uint64 id)
{
	for (int i = 0; i < change->nremoved; i++)
		if (change->removed[i] == id)
			return true;
	return false;
}

/*
 * Applies a change in one WAL record, after logging its conflict, if any.
 * Added partitions take the place of the first removed one; with none removed
 * they go last, or first for a build.  The extents of whatever is no longer
 * listed become free.  Raises if the list overflows.  Call it through
 * mvpbt_publish, which keeps the slot in step.
 */
void
mvpbt_meta_change_list(Relation index, const MvpbtListChange *change)
{
	Edit edit;
	MvpbtMeta *meta;
	int kept = 0;
	int place = change->completes_build ? 0 : -1;

	if (change->conflict != 0)
		mvpbt_log_conflict(index, change->conflict);

	meta = begin_edit(index, &edit);
	for (uint32 i = 0; i < meta->npartitions; i++)
	{
		if (!is_removed(change, meta->partitions[i].id))
			meta->partitions[kept++] = meta->partitions[i];
		else if (place < 0)
			place = kept;
	}
	if (kept + change->nadded > MVPBT_MAX_PARTITIONS)
		mvpbt_too_many_partitions(index);
	if (place < 0)
		place = kept;
	memmove(&meta->partitions[place + change->nadded], &meta->partitions[place],
			(kept - place) * sizeof(MvpbtDescriptor));
	memcpy(&meta->partitions[place], change->added,
		   change->nadded * sizeof(MvpbtDescriptor));
	meta->npartitions = kept + change->nadded;

	if (is_removed(change, meta->logs[MVPBT_SEALED].id))
		meta->logs[MVPBT_SEALED] = (MvpbtLogRef){0, InvalidBlockNumber};
	if (change->completes_build)
	{
		meta->flags &= ~MVPBT_META_INCOMPLETE;
		meta->origin = change->origin;
	}
	meta->frozen_xid = Max(meta->frozen_xid, change->frozen_xid);
	if (change->job != MVPBT_JOB_LIST)
		mvpbt_job_id(meta, change->job) = 0;
	meta->generation++;
	end_edit(&edit);
}
