/*
 * dead_entries.c
 *		Ending the entries of rows that only the table knows to be dead.
 */
#include "postgres.h"

#include "commands/vacuum.h"
#include "mvpbt/write.h"

/*
 * Calls is_dead for the TID of each entry with matter that the mode sees, and
 * appends a tombstone, which every snapshot sees, if it returns true.  Counts
 * both outcomes in stats.  snapshot is for MVPBT_SEE_SNAPSHOT.  The caller's
 * lock on the table keeps other VACUUMs out.
 */
void
mvpbt_end_dead_entries(Relation table, Relation index, MvpbtVisibilityMode mode,
					   Snapshot snapshot, IndexBulkDeleteResult *stats,
					   IndexBulkDeleteCallback is_dead, void *state)
{
	MvpbtCursor *cursor = palloc(sizeof(MvpbtCursor));
	const MvpbtEntry *entry;
	uint64 count = 0;

	mvpbt_cursor_init(cursor, index, mode, snapshot);
	mvpbt_cursor_start(cursor, &mvpbt_whole_range, 1);
	stats->num_index_tuples = 0;
	while ((entry = mvpbt_cursor_next(cursor)) != NULL)
	{
		MvpbtRecord tombstone = {.kind = MVPBT_TOMBSTONE,
								 .tid = entry->tid,
								 .key = entry->key,
								 .keylen = entry->keylen};
		ItemPointerData tid;

		if (++count % 1024 == 0)
			mvpbt_vacuum_delay();
		if (entry->begin.kind == MVPBT_NONE ||
			(entry->end.kind != MVPBT_NONE && entry->end.xid == MVPBT_FROZEN))
			continue;
		mvpbt_tid_unpack(entry->tid, &tid);
		if (is_dead(&tid, state))
		{
			mvpbt_pending_add(table, index, &tombstone);
			mvpbt_apply_backpressure(index);
			stats->tuples_removed++;
		}
		else
			stats->num_index_tuples++;
	}
	mvpbt_pending_flush(index);
	mvpbt_cursor_free(cursor);
	pfree(cursor);
}
