/*
 * build.c
 *		Building an index from its table.
 *
 * A concurrent build of a version-aware index starts empty.  Once every writer
 * feeds it, validation scans the table, and writes the rows that the index
 * lacks as its oldest partition: below any anti-matter that came meanwhile.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "catalog/index.h"
#include "commands/progress.h"
#include "miscadmin.h"
#include "mvpbt/build.h"
#include "mvpbt/settings.h"
#include "optimizer/plancat.h"
#include "pgstat.h"
#include "utils/memutils.h"

typedef struct Build
{
	Relation table;
	Relation index;
	MvpbtIndex *handle;
	MvpbtSort *sort;
	MvpbtStamps stamps;
	uint64 rows;
	uint64 bytes;
	/* TIDs that writers have indexed already, in order, and the next one. */
	Tuplesortstate *indexed;
	uint64 indexed_tid;
	BlockNumber indexed_block;
	bool indexed_here[MaxHeapTuplesPerPage + 1];
} Build;

/* Blocks come in order, but the roots within one need not. */
static bool
is_indexed(Build *build, ItemPointer tid)
{
	BlockNumber block = ItemPointerGetBlockNumber(tid);

	if (block != build->indexed_block)
	{
		memset(build->indexed_here, 0, sizeof(build->indexed_here));
		build->indexed_block = block;
	}
	while (build->indexed_tid >> 16 <= block)
	{
		Datum next;
		bool isnull;

		if (build->indexed_tid >> 16 == block &&
			(uint16) build->indexed_tid <= MaxHeapTuplesPerPage)
			build->indexed_here[(uint16) build->indexed_tid] = true;
		build->indexed_tid = mvpbt_next_sorted(build->indexed, &next, &isnull)
								 ? (uint64) DatumGetInt64(next)
								 : PG_UINT64_MAX;
	}
	return build->indexed_here[ItemPointerGetOffsetNumber(tid)];
}

static void
take_row(Relation index, ItemPointer tid, Datum *values, bool *isnull,
		 bool alive, void *arg)
{
	Build *build = arg;
	uint8 bytes[MVPBT_MAX_KEY_SIZE];
	MvpbtEntry entry;

	mvpbt_note_ends_up_to(&build->stamps, ItemPointerGetBlockNumber(tid));
	if (build->indexed != NULL && is_indexed(build, tid))
		return;
	entry = mvpbt_entry_of_row(build->handle->desc, tid, values, isnull, bytes);
	if (build->handle->version_aware)
		mvpbt_stamp_entry(&build->stamps, tid, alive, &entry);
	else if (!alive)
		entry.end.kind = MVPBT_TOMBSTONE; /* only for the uniqueness check */
	mvpbt_sort_put(build->sort, &entry);
	build->rows++;
	build->bytes += entry.keylen + entry.paylen;
}

static void
write_rows(Build *build, bool unique, MvpbtOrigin origin)
{
	MvpbtListChange change = {
		.job = MVPBT_JOB_MERGE, .completes_build = true, .origin = origin};
	uint32 pages = (uint32) Min((build->bytes + 4 * build->rows) / BLCKSZ + 3,
								PG_INT32_MAX);
	MvpbtBuildOutput *output = mvpbt_output_begin(build->index, pages);
	MvpbtPosition previous = {.keylen = 0};
	MvpbtEntry entry;
	bool has_history;

	pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_TOTAL,
								 (int64) build->rows);
	for (int64 done = 1; mvpbt_sort_next(build->sort, &entry); done++)
	{
		if (unique && entry.end.kind == MVPBT_NONE)
			mvpbt_check_next_key(build->table, build->index, &previous, &entry);
		if (!build->handle->version_aware)
			entry.end.kind = MVPBT_NONE;
		mvpbt_output_add(output, &entry);
		if (done % 1024 == 0)
			pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_DONE, done);
	}
	has_history = mvpbt_output_end(output, &change);
	pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_DONE,
								 (int64) build->rows);
	MVPBT_STOP_POINT("build_written");
	mvpbt_publish(build->handle, build->index, &change);
	if (has_history && !build->handle->temporary)
		mvpbt_slot_request(build->handle->slot, MVPBT_WANT_TIDY);
}

/* Scans with the snapshot, if given, and else as the server's builds do. */
static double
build_partition(Build *build, IndexInfo *info, Snapshot snapshot)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt build", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	TableScanDesc scan = NULL;
	MvpbtOrigin origin;
	double live_rows;

	build->handle = mvpbt_index(build->index);
	build->sort = mvpbt_sort_begin(build->handle->desc, maintenance_work_mem);
	build->stamps = mvpbt_stamps_begin(build->table, info->ii_Concurrent);
	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE, MVPBT_PHASE_SCAN);
	if (snapshot != NULL)
		scan =
			table_beginscan_strat(build->table, snapshot, 0, NULL, true, false);

	/* Neither scan is synchronized, but one passed in must be allowed to be. */
	live_rows =
		table_index_build_scan(build->table, build->index, info, scan != NULL,
							   true, take_row, build, scan);
	origin = mvpbt_stamps_end(&build->stamps);
	MVPBT_STOP_POINT("build_scanned");

	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE,
								 MVPBT_PHASE_WRITE);
	mvpbt_job_lock(build->index, MVPBT_JOB_MERGE);
	write_rows(build, info->ii_Unique, origin);
	mvpbt_job_unlock(build->index, MVPBT_JOB_MERGE);
	mvpbt_sort_end(build->sort);
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	return live_rows;
}

/*
 * The planner's estimate for a table or an index, or -1 if it was never
 * measured.  The catalog's own count holds only for the size stored beside it.
 */
double
mvpbt_estimate_rows(Relation relation)
{
	BlockNumber pages;
	double rows;
	double all_visible;

	if (relation->rd_rel->reltuples < 0)
		return -1;
	estimate_rel_size(relation, NULL, &pages, &rows, &all_visible);
	return rows;
}

IndexBuildResult *
mvpbt_build(Relation table, Relation index, IndexInfo *info)
{
	IndexBuildResult *result = palloc0(sizeof(IndexBuildResult));
	Build build = {.table = table, .index = index};
	bool has_hook = mvpbt_is_table(RelationGetRelid(table));
	uint32 flags = 0;

	mvpbt_require_preload();
	if (RelationGetNumberOfBlocks(index) != 0)
		elog(ERROR, "index \"%s\" already contains data",
			 RelationGetRelationName(index));
	if (mvpbt_options(index)->version_aware && has_hook)
		flags = MVPBT_META_VERSION_AWARE |
				(info->ii_Concurrent ? MVPBT_META_INCOMPLETE : 0);
	else if (mvpbt_options(index)->version_aware &&
			 !ReindexIsProcessingIndex(RelationGetRelid(index)))
		ereport(
			NOTICE,
			(errmsg(
				 "index \"%s\" is a plain partitioned B-tree, which checks visibility in the table",
				 RelationGetRelationName(index)),
			 errhint(
				 "For a version-aware index, move the table with CALL mvpbt_adopt(...).")));

	if (has_hook)
		mvpbt_catch_bypass_at_build(table, index);
	mvpbt_meta_create(index, MAIN_FORKNUM, flags);
	mvpbt_index_forget(RelationGetRelid(index));
	if (flags & MVPBT_META_INCOMPLETE)
	{
		mvpbt_rehearse_build(table, index, info);
		result->heap_tuples = mvpbt_estimate_rows(table);
	}
	else
		result->heap_tuples = build_partition(&build, info, NULL);
	result->index_tuples = flags & MVPBT_META_INCOMPLETE ? result->heap_tuples
														 : (double) build.rows;
	return result;
}

void
mvpbt_build_empty(Relation index)
{
	mvpbt_meta_create(
		index, INIT_FORKNUM,
		mvpbt_index(index)->version_aware ? MVPBT_META_VERSION_AWARE : 0);
}

/* The validation of a version-aware index that is built concurrently. */
void
mvpbt_complete_build(Relation table, Relation index, IndexInfo *info,
					 Snapshot snapshot, Tuplesortstate *indexed_tids)
{
	Build build = {.table = table, .index = index, .indexed = indexed_tids};

	build_partition(&build, info, snapshot);
	MVPBT_STOP_POINT("validate_published");
	if (info->ii_Unique)
		mvpbt_verify_unique(table, index);
}
