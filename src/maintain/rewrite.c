/*
 * rewrite.c
 *		The pass that evictions and merges share: read, collect garbage, write.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"
#include "storage/procarray.h"
#include "utils/memutils.h"

/* How often the pages written are counted, and how often hooks are called. */
#define ENTRIES_BETWEEN_COUNTS 32
#define ENTRIES_BETWEEN_YIELDS 1024
#define ENTRIES_BETWEEN_HOOKS 16384
#define PAGES_BETWEEN_HOOKS 16

StaticAssertDecl(MVPBT_JOB_OUTPUTS == 1 + MVPBT_HISTORY_CLASSES,
				 "a job writes one main partition and each class of history");

typedef struct Rewrite
{
	Relation index;
	MvpbtIndex *handle;
	uint64 first_id;
	const MvpbtAllocator *allocator;
	uint32 pages;
	bool collect;
	bool bottom;
	bool sets_aside;		/* ended versions go to history */
	uint64 horizon;			/* beginnings below it lose their timestamps */
	uint64 removal_horizon; /* versions that ended below it go */
	MvpbtBoundaries boundaries;
	uint64 conflict;
	uint64 frozen_xid;
	uint64 collected;
	MvpbtBuilder *outputs[MVPBT_JOB_OUTPUTS];
} Rewrite;

/* The table's horizon: every snapshot sees the committed ids below it. */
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
			output > 0, rewrite->allocator,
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
	if (rewrite->sets_aside && entry->end.kind != MVPBT_NONE &&
		entry->end.status == MVPBT_COMMITTED &&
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

/*
 * Is the cursor's entry from history?  Such an entry must go to history again
 * even with mvpbt.gc off, since history has no place in the order of the main
 * partitions.
 */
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
 * Each class of history that is written makes one more partition.  As the list
 * fills, history is first not split, and then not made: merges must always be
 * able to shorten the list.
 */
static void
plan_history(Rewrite *rewrite, const MvpbtRewriteInput *input)
{
	int count = mvpbt_view_now(rewrite->index)->count;

	rewrite->sets_aside = input->history || count < MVPBT_PARTITIONS_FULL;
	if (count <
		(input->history ? MVPBT_PARTITIONS_BEHIND : MVPBT_PARTITIONS_OVERDUE))
		rewrite->boundaries = mvpbt_find_boundaries();
	else
		rewrite->boundaries = (MvpbtBoundaries){{PG_UINT64_MAX, PG_UINT64_MAX}};
}

static uint32
pages_written(const Rewrite *rewrite)
{
	uint32 pages = 0;

	for (int i = 0; i < MVPBT_JOB_OUTPUTS; i++)
		if (rewrite->outputs[i] != NULL)
			pages += mvpbt_builder_pages(rewrite->outputs[i]);
	return pages;
}

static void
copy_entries(Rewrite *rewrite, const MvpbtMaintenance *work,
			 const MvpbtRewriteInput *input, MvpbtCursor *cursor)
{
	uint32 written = 0;
	uint32 hooked_at = 0;

	for (uint64 count = 1;; count++)
	{
		const MvpbtEntry *next = input->next
									 ? input->next(cursor, written, input->arg)
									 : mvpbt_cursor_next(cursor);
		MvpbtEntry entry;

		if (next == NULL)
			break;
		entry = *next;
		if ((entry.begin.kind != MVPBT_NONE || entry.end.kind != MVPBT_NONE) &&
			(!(rewrite->collect || is_history(cursor)) ||
			 collect(rewrite, &entry)))
			write_entry(rewrite, 0, &entry);
		if (count % ENTRIES_BETWEEN_COUNTS != 0)
			continue;
		if (work->pace != NULL && (pages_written(rewrite) != written ||
								   count % ENTRIES_BETWEEN_YIELDS == 0))
			mvpbt_pace_yield(work->pace);
		written = pages_written(rewrite);
		if (count % ENTRIES_BETWEEN_HOOKS != 0 &&
			written - hooked_at < PAGES_BETWEEN_HOOKS)
			continue;
		if (work->give_way != NULL)
			work->give_way(work);
		if (work->pace != NULL && input->log_id == 0)
			mvpbt_pace_step(work->pace, written - hooked_at);
		hooked_at = written;
	}
}

/*
 * Reads the input, collects its garbage, writes the rest as new pieces, and
 * adds those to the change, which the caller publishes.  The caller has set
 * change->job and holds its lock.  Returns the id reserved for the main piece;
 * those of the classes of history follow it.
 */
uint64
mvpbt_rewrite(const MvpbtMaintenance *work, const MvpbtRewriteInput *input,
			  MvpbtListChange *change)
{
	Relation index = work->index;
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt rewrite", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	MvpbtCursor *cursor = palloc(sizeof(MvpbtCursor));
	Rewrite rewrite = {.index = index,
					   .handle = mvpbt_index(index),
					   .allocator = input->bulk ? &mvpbt_bulk_allocator
												: &mvpbt_allocator,
					   .pages = input->pages,
					   .bottom = input->bottom,
					   .horizon = mvpbt_work_horizon(work),
					   .removal_horizon = mvpbt_removal_horizon(work),
					   .first_id = mvpbt_meta_begin_job(index, change->job, 0)};
	ErrorContextCallback place = {error_context_stack, name_index,
								  rewrite.handle->desc};

	error_context_stack = &place;
	plan_history(&rewrite, input);

	/* A plain PBT's tombstones are VACUUM's, not versions to measure. */
	rewrite.collect = mvpbt_gc || !rewrite.handle->version_aware;
	mvpbt_cursor_init(cursor, index, MVPBT_SEE_ALL, NULL);
	cursor->viewer.reads_logs = input->whole_log;
	cursor->only_log = input->log_id;
	cursor->only_merge = change->job;
	cursor->strategy = input->bulk ? mvpbt_merge_ring(false) : NULL;
	mvpbt_cursor_start(cursor, &mvpbt_whole_range, 1);
	copy_entries(&rewrite, work, input, cursor);
	mvpbt_cursor_close(cursor);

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
	return rewrite.first_id;
}
