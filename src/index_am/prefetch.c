/*
 * prefetch.c
 *		Asking the kernel early for the table pages that a scan will fetch.
 *
 * A hint costs a system call, which is wasted on a page that the kernel has.
 * So hints start when a row has had to wait for a read, and then run out.
 */
#include "postgres.h"

#include "executor/instrument.h"
#include "mvpbt/index_am.h"
#include "mvpbt/settings.h"
#include "utils/spccache.h"

#define SLOW_READ_MICROSECONDS 40
#define ROWS_PER_SLOW_READ 512
#define LONGEST_DISTANCE 32

/* Shared by the backend's scans, so that short ones learn from each other. */
static int rows_to_hint;

/* The clock is read only while pages are, so cached scans pay nothing. */
static void
watch_reads(MvpbtPrefetch *prefetch)
{
	instr_time now;
	instr_time taken;

	if (prefetch->reads == pgBufferUsage.shared_blks_read)
	{
		INSTR_TIME_SET_ZERO(prefetch->since);
		return;
	}
	INSTR_TIME_SET_CURRENT(now);
	taken = now;
	INSTR_TIME_SUBTRACT(taken, prefetch->since);
	if (!INSTR_TIME_IS_ZERO(prefetch->since) &&
		INSTR_TIME_GET_MICROSEC(taken) >= SLOW_READ_MICROSECONDS)
		rows_to_hint = ROWS_PER_SLOW_READ;
	prefetch->since = now;
	prefetch->reads = pgBufferUsage.shared_blks_read;
}

/*
 * Called for each row but a scan's first.  The distance grows with the rows
 * taken, so a LIMIT wastes about as many pages as it uses, at worst.
 */
void
mvpbt_prefetch_rows(MvpbtPrefetch *prefetch, Relation table,
					const MvpbtKeys *keys, MvpbtCursor *cursor)
{
	const MvpbtEntry *entry;

	if (prefetch->distance == 0)
		prefetch->reads = pgBufferUsage.shared_blks_read;
	prefetch->distance = Min(prefetch->distance + 2, LONGEST_DISTANCE);
	watch_reads(prefetch);
	if (likely(rows_to_hint == 0))
		return;
	rows_to_hint--;

	/* An entry that a newer one ends may point past a truncated table. */
	if (prefetch->table_pages == 0)
	{
		if (get_tablespace_io_concurrency(table->rd_rel->reltablespace) == 0)
			return;
		prefetch->table_pages = RelationGetNumberOfBlocks(table);
	}
	while ((entry = mvpbt_cursor_peek(cursor, prefetch->distance)) != NULL)
	{
		BlockNumber block = (BlockNumber) (entry->tid >> 16);

		if (entry->live && block != prefetch->block &&
			block < prefetch->table_pages &&
			(!keys->filtered || mvpbt_keys_miss(keys, entry) == NULL))
		{
			MVPBT_STOP_POINT("prefetch");
			(void) PrefetchBuffer(table, MAIN_FORKNUM, block);
			prefetch->block = block;
		}
	}
}
