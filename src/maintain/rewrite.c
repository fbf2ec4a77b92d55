/*
 * rewrite.c
 *		The pass that evictions and merges share: read, collect garbage, write.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "miscadmin.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "storage/lock.h"
#include "storage/procarray.h"
#include "utils/memutils.h"

#define ENTRIES_BETWEEN_HOOKS 16384

/* From this many pages on, the input is read through a ring of buffers. */
#define LARGE_INPUT 256

StaticAssertDecl(MVPBT_JOB_OUTPUTS == 1 + MVPBT_HISTORY_CLASSES,
				 "a job writes one main partition and each class of history");

typedef struct Rewrite
{
	Relation index;
	MvpbtIndex *handle;
	uint64 first_id;
	uint32 pages;
	bool collect;
	bool bottom;
	uint64 horizon;			/* beginnings below it lose their timestamps */
	uint64 removal_horizon; /* versions that ended below it go */
	MvpbtBoundaries boundaries;
	uint64 conflict;
	uint64 frozen_xid;
	uint64 collected;
	MvpbtBuilder *outputs[MVPBT_JOB_OUTPUTS];
} Rewrite;

static LOCKTAG
job_tag(Relation index, MvpbtJob job)
{
	LOCKTAG tag;

	SET_LOCKTAG_OBJECT(tag, MyDatabaseId, RelationRelationId,
					   RelationGetRelid(index), job + 1);
	return tag;
}

/* Whoever needs both takes the eviction lock first. */
void
mvpbt_job_lock(Relation index, MvpbtJob job)
{
	LOCKTAG tag = job_tag(index, job);

	(void) LockAcquire(&tag, ExclusiveLock, false, false);
}

void
mvpbt_job_unlock(Relation index, MvpbtJob job)
{
	LOCKTAG tag = job_tag(index, job);

	LockRelease(&tag, ExclusiveLock, false);
}

/* Every snapshot sees the committed ids below this. */
uint64
mvpbt_horizon(Relation table)
{
	return mvpbt_widen(GetOldestNonRemovableTransactionId(table));
}

uint64
mvpbt_work_horizon(const MvpbtMaintenance *work)
{
	return work->horizon != 0 ? work->horizon : mvpbt_horizon(work->table);
}

static void
write_entry(Rewrite *rewrite, int output, const MvpbtEntry *entry)
{
	if (rewrite->outputs[output] == NULL)
		rewrite->outputs[output] = mvpbt_builder_begin(
			rewrite->index, rewrite->handle->desc, rewrite->first_id + output,
			output > 0, &mvpbt_allocator,
			output > 0 ? Min(rewrite->pages, 4) : rewrite->pages);
	mvpbt_builder_add(rewrite->outputs[output], entry);
}

/* Drops a timestamp below the horizon, and says whether it is gone. */
static inline bool
freeze(MvpbtHalf *half, uint64 horizon, uint64 *highest)
{
	if (half->kind == MVPBT_NONE || half->status != MVPBT_COMMITTED ||
		half->xid >= horizon)
		return false;
	*highest = Max(*highest, half->xid);
	half->xid = MVPBT_FROZEN;
	return true;
}

/* Phase 3 of GC.  Returns whether anything is left for the main partition. */
static bool
collect(Rewrite *rewrite, MvpbtEntry *entry)
{
	bool dead =
		freeze(&entry->end, rewrite->removal_horizon, &rewrite->conflict);

	/* At the bottom there is no older matter for anti-matter to end. */
	if (rewrite->bottom)
		entry->covers = false;
	if (entry->begin.kind == MVPBT_NONE)
		return !(rewrite->bottom && dead);
	if (dead)
	{
		rewrite->collected++;
		return mvpbt_entry_drop_matter(entry);
	}
	freeze(&entry->begin, rewrite->horizon, &rewrite->frozen_xid);
	if (entry->end.kind != MVPBT_NONE && entry->end.status == MVPBT_COMMITTED &&
		entry->begin.status == MVPBT_COMMITTED)
	{
		MvpbtEntry version = *entry;

		version.covers = false;
		write_entry(rewrite,
					1 + mvpbt_history_class(&rewrite->boundaries,
											entry->begin.xid, entry->end.xid),
					&version);
		return mvpbt_entry_drop_matter(entry);
	}
	return true;
}

/* History stays history, even with GC off: its place in the list is none. */
static bool
is_history(const MvpbtCursor *cursor)
{
	const MvpbtPartition *partition = cursor->queue[0]->reader.partition;

	return partition != NULL && partition->d.history;
}

/* VACUUM's own context would name only the table. */
static void
name_index(void *desc)
{
	errcontext("while evicting or merging in index \"%s\"",
			   ((const MvpbtKeyDesc *) desc)->name);
}

/*
 * Writes what replaces the inputs, which are neighbours or all history, and
 * fills in the change that publishes it.  The caller has set change->job and
 * holds its lock.  bottom: no main partition is older than the inputs.
 */
void
mvpbt_rewrite(const MvpbtMaintenance *work, const uint64 *inputs, int ninputs,
			  uint32 pages, bool bottom, MvpbtListChange *change)
{
	Relation index = work->index;
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt rewrite", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	MvpbtCursor *cursor = palloc(sizeof(MvpbtCursor));
	Rewrite rewrite = {.index = index,
					   .handle = mvpbt_index(index),
					   .pages = pages,
					   .bottom = bottom,
					   .horizon = mvpbt_work_horizon(work),
					   .removal_horizon = mvpbt_removal_horizon(work),
					   .boundaries = mvpbt_find_boundaries(),
					   .first_id = mvpbt_meta_begin_job(index, change->job)};
	ErrorContextCallback place = {error_context_stack, name_index,
								  rewrite.handle->desc};
	const MvpbtEntry *next;

	error_context_stack = &place;

	/* A plain PBT's tombstones are VACUUM's, not versions to measure. */
	rewrite.collect = mvpbt_gc || !rewrite.handle->version_aware;
	mvpbt_cursor_init(cursor, index, MVPBT_SEE_ALL, NULL);
	cursor->only = inputs;
	cursor->nonly = ninputs;
	if (pages >= LARGE_INPUT)
		cursor->strategy = GetAccessStrategy(BAS_BULKREAD);
	mvpbt_cursor_start(cursor, &mvpbt_whole_range, 1);
	for (uint64 count = 1; (next = mvpbt_cursor_next(cursor)) != NULL; count++)
	{
		MvpbtEntry entry = *next;

		if (!(rewrite.collect || is_history(cursor)) ||
			collect(&rewrite, &entry))
			write_entry(&rewrite, 0, &entry);
		if (count % ENTRIES_BETWEEN_HOOKS == 0 && work->give_way != NULL)
			work->give_way(work);
	}
	mvpbt_cursor_close(cursor);

	change->nremoved = ninputs;
	memcpy(change->removed, inputs, ninputs * sizeof(uint64));
	for (int i = 0; i < MVPBT_JOB_OUTPUTS; i++)
		if (rewrite.outputs[i] != NULL)
			change->added[change->nadded++] =
				mvpbt_builder_end(rewrite.outputs[i]);
	for (int i = 0; i < change->nadded; i++)
		mvpbt_count(rewrite.handle, MVPBT_BYTES_WRITTEN,
					(uint64) change->added[i].pages * BLCKSZ);
	change->conflict = Max(change->conflict, rewrite.conflict);
	change->frozen_xid = Max(change->frozen_xid, rewrite.frozen_xid);
	mvpbt_count(rewrite.handle, MVPBT_COLLECTED,
				rewrite.collected + cursor->aborted);
	error_context_stack = place.previous;
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
}
