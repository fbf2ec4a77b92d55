/*
 * vacuum.c
 *		The VACUUM callbacks.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/xact.h"
#include "commands/vacuum.h"
#include "mvpbt/index_am.h"
#include "mvpbt/settings.h"

/*
 * The ambulkdelete callback.  A version-aware index has the anti-matter of
 * every dead row already, so it is not scanned unless it has missed an end.
 * The validation of a concurrent build also comes here, with report_progress
 * set, to list the index's TIDs.
 */
IndexBulkDeleteResult *
mvpbt_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
				  IndexBulkDeleteCallback is_dead, void *state)
{
	Relation index = info->index;
	Relation table = table_open(index->rd_index->indrelid, NoLock);
	MvpbtIndex *handle = mvpbt_index(index);

	if (stats == NULL)
		stats = palloc0(sizeof(IndexBulkDeleteResult));
#ifdef MVPBT_HAS_OLD_SNAPSHOT_THRESHOLD
	if (OldSnapshotThresholdActive())
		mvpbt_meta_touch(index);
#endif
	if (!handle->version_aware || info->report_progress)
		mvpbt_end_dead_entries(table, index, MVPBT_SEE_ALL, NULL, stats,
							   is_dead, state);
	else if (!mvpbt_is_stale(index) &&
			 (mvpbt_view_now(index)->flags & MVPBT_META_RECHECK))
		mvpbt_end_dead_entries(table, index, MVPBT_SEE_CANDIDATES, NULL, stats,
							   is_dead, state);
	else
		stats->estimated_count = true;
	table_close(table, NoLock);
	pg_atomic_fetch_add_u64(&mvpbt_shared->reclaims, 1);
	return stats;
}

/*
 * Cuts off the file's free end.  Moving data down to free more is merging, so
 * it is left to the worker if there is one.
 */
static void
shrink(Relation index)
{
	MvpbtMaintenance work = {.index = index};

	mvpbt_truncate_index(index, true);
	if (!mvpbt_options(index)->automerge)
		return;
	if (mvpbt_has_worker(index))
	{
		mvpbt_slot_request(mvpbt_index(index)->slot, MVPBT_WANT_SHRINK);
		return;
	}
	/* Operator classes may do what a parallel VACUUM does not allow. */
	if (IsInParallelMode())
		return;
	work.table = table_open(index->rd_index->indrelid, NoLock);
	do
		mvpbt_merge_down_to(&work, 0);
	while (mvpbt_shrink_index(&work, true));
	table_close(work.table, NoLock);
}

IndexBulkDeleteResult *
mvpbt_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats)
{
	MvpbtOwnedExtent *extents;
	int count;

	if (info->analyze_only)
		return stats;
	if (stats == NULL)
	{
		stats = palloc0(sizeof(IndexBulkDeleteResult));
		stats->estimated_count = true;
	}
	if (mvpbt_preloaded)
		shrink(info->index);
	extents = mvpbt_extents_in_use(info->index, &count);
	stats->num_pages = stats->pages_free = mvpbt_file_size(info->index);
	/* After recovery, the file can end inside its last extent. */
	for (int i = 0; i < count && extents[i].start < stats->num_pages; i++)
		stats->pages_free -=
			Min(extents[i].length, stats->num_pages - extents[i].start);
	stats->pages_deleted = stats->pages_free;
	pfree(extents);
	return stats;
}
