/*
 * build.c
 *		Building an index from its table.
 *
 * A concurrent build of a version-aware index starts empty.  Once every writer
 * feeds it, validation scans the table, and writes the rows that the index
 * lacks as its oldest partition: below any anti-matter that came meanwhile.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "catalog/index.h"
#include "commands/progress.h"
#include "miscadmin.h"
#include "mvpbt/build.h"
#include "mvpbt/settings.h"
#include "optimizer/plancat.h"
#include "pgstat.h"
#include "utils/memutils.h"

static void
write_rows(const MvpbtRows *rows)
{
	MvpbtIndex *handle = mvpbt_index(rows->index);
	MvpbtListChange change = {
		.job = MVPBT_JOB_MERGE,
		.completes_build = true,
		.origin =
			mvpbt_build_origin(rows->totals.ends, rows->info->ii_Concurrent)};
	uint32 pages = (uint32) Min(
		(rows->totals.bytes + 4 * rows->totals.entries) / BLCKSZ + 3,
		PG_INT32_MAX);
	MvpbtBuildOutput *output = mvpbt_output_begin(rows->index, pages);
	MvpbtPosition previous = {.keylen = 0};
	MvpbtEntry entry;
	bool has_history;

	pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_TOTAL,
								 (int64) rows->totals.entries);
	for (int64 done = 1; mvpbt_sort_next(rows->sort, &entry); done++)
	{
		if (rows->info->ii_Unique && entry.end.kind == MVPBT_NONE)
			mvpbt_check_next_key(rows->table, rows->index, &previous, &entry);
		if (!handle->version_aware)
			entry.end.kind = MVPBT_NONE;
		mvpbt_output_add(output, &entry);
		if (done % 1024 == 0)
			pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_DONE, done);
	}
	has_history = mvpbt_output_end(output, &change);
	pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_DONE,
								 (int64) rows->totals.entries);
	MVPBT_STOP_POINT("build_written");
	mvpbt_publish(handle, rows->index, &change);
	if (has_history && !handle->temporary)
		mvpbt_slot_request(handle->slot, MVPBT_WANT_MERGES);
}

static void
build_partition(MvpbtRows *rows)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt build", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);

	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE, MVPBT_PHASE_SCAN);
	rows->use = MVPBT_ROWS_WRITE;
	mvpbt_gather_rows(rows);
	MVPBT_STOP_POINT("build_scanned");

	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE,
								 MVPBT_PHASE_WRITE);
	mvpbt_job_lock(rows->index, MVPBT_JOB_MERGE);
	write_rows(rows);
	mvpbt_job_unlock(rows->index, MVPBT_JOB_MERGE);
	mvpbt_gather_end(rows);
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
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

/*
 * The ambuild callback.  A concurrent build of a version-aware index writes no
 * rows here; mvpbt_complete_build does.
 */
IndexBuildResult *
mvpbt_build(Relation table, Relation index, IndexInfo *info)
{
	IndexBuildResult *result = palloc0(sizeof(IndexBuildResult));
	MvpbtRows rows = {.table = table, .index = index, .info = info};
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
		result->heap_tuples = result->index_tuples = mvpbt_estimate_rows(table);
		return result;
	}
	build_partition(&rows);
	result->heap_tuples = rows.totals.live_rows;
	result->index_tuples = (double) rows.totals.entries;
	return result;
}

/* The ambuildempty callback: writes an unlogged index's init fork. */
void
mvpbt_build_empty(Relation index)
{
	mvpbt_meta_create(
		index, INIT_FORKNUM,
		mvpbt_index(index)->version_aware ? MVPBT_META_VERSION_AWARE : 0);
}

static bool
is_gone(ItemPointer tid, void *arg)
{
	const MvpbtRows *rows = arg;
	ItemPointerData member = *tid;

	return !table_index_fetch_tuple_check(rows->table, &member, rows->snapshot,
										  NULL);
}

/*
 * Ends the entries of rows that are gone.  One writer may have indexed a row,
 * and another, which did not yet see the index as ready, ended it without
 * anti-matter.  The snapshot sees all such writers.
 */
static void
end_unreported_rows(MvpbtRows *rows)
{
	IndexBulkDeleteResult stats = {0};

	mvpbt_end_dead_entries(rows->table, rows->index, MVPBT_SEE_SNAPSHOT,
						   rows->snapshot, &stats, is_gone, rows);
}

/*
 * Validates a concurrent build of a version-aware index: publishes, as its
 * oldest partition, the rows that the snapshot sees and that are not among the
 * sorted indexed_tids.  Raises if a unique index has duplicates.
 */
void
mvpbt_complete_build(Relation table, Relation index, IndexInfo *info,
					 Snapshot snapshot, Tuplesortstate *indexed_tids)
{
	MvpbtRows rows = {.table = table,
					  .index = index,
					  .info = info,
					  .snapshot = snapshot,
					  .indexed = indexed_tids};

	end_unreported_rows(&rows);
	build_partition(&rows);
	MVPBT_STOP_POINT("validate_published");
	if (info->ii_Unique)
		mvpbt_verify_unique(table, index);
}
