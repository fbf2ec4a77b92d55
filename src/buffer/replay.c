/*
 * replay.c
 *		Telling a standby's readers which indexes replay has changed.
 *
 * The metapage and the logs change only through generic WAL records.  Replaying
 * one raises a counter that the record's file picks.  Where files share one,
 * they cause each other a needless look at their pages, and nothing worse.
 */
#include "postgres.h"

#include "access/xlog.h"
#include "access/xlog_internal.h"
#include "common/hashfn.h"
#include "mvpbt/buffer.h"

static void (*next_redo)(XLogReaderState *record);

/* The counter of a file's replayed changes. */
pg_atomic_uint64 *
mvpbt_replay_counter(const MvpbtFile *file)
{
	return &mvpbt_shared
				->replayed[hash_bytes((const uint8 *) file, sizeof(MvpbtFile)) %
						   MVPBT_REPLAY_COUNTERS];
}

/* The count follows the change, and comes before any commit that needs it. */
static void
redo_and_count(XLogReaderState *record)
{
	next_redo(record);
	for (int block = 0; block <= XLogRecMaxBlockId(record); block++)
	{
		MvpbtFile file;

		if (XLogRecGetBlockTagExtended(record, block, &file, NULL, NULL, NULL))
			pg_atomic_fetch_add_u64(mvpbt_replay_counter(&file), 1);
	}
}

/*
 * Wraps the replay of generic WAL records, to count them.  Runs in the
 * postmaster, so that the startup process inherits it.
 */
void
mvpbt_replay_install(void)
{
	next_redo = RmgrTable[RM_GENERIC_ID].rm_redo;
	RmgrTable[RM_GENERIC_ID].rm_redo = redo_and_count;
}
