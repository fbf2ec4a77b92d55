/*
 * prefetch.c
 *		Asking early for the table rows that a scan will fetch.
 *
 * The processor is asked for rows in shared buffers, so that their cache misses
 * overlap.  Asking the kernel for pages costs a system call, which is wasted on
 * a page that it has.  So that starts when a row has had to wait for a read,
 * and then runs out.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "executor/instrument.h"
#include "mvpbt/buffer_hints.h"
#include "mvpbt/index_am.h"
#include "mvpbt/settings.h"
#include "utils/spccache.h"

#define SLOW_READ_MICROSECONDS 40
#define ROWS_PER_SLOW_READ 512
#define LONGEST_DISTANCE 32

/* A processor has about this many cache misses under way at once. */
#define ROWS_TOGETHER 16

/* So much of a row's start is loaded early. */
#define ROW_BYTES 256

/* Shared by the backend's scans, so that short ones learn from each other. */
static int rows_to_hint;

static inline BlockNumber
block_of(uint64 tid)
{
	return (BlockNumber) (tid >> 16);
}

static inline bool
is_row_offset(unsigned offset)
{
	return offset >= FirstOffsetNumber && offset <= MaxHeapTuplesPerPage;
}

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

/* The next entry within the distance whose row is on another page, or NULL. */
static inline const MvpbtEntry *
peek_at_next_page(MvpbtPrefetch *prefetch, const MvpbtKeys *keys,
				  MvpbtCursor *cursor, int distance)
{
	const MvpbtEntry *entry;

	while ((entry = mvpbt_cursor_peek(cursor, distance)) != NULL)
		if (entry->live && block_of(entry->tid) != prefetch->block &&
			(!keys->filtered || mvpbt_keys_miss(keys, entry) == NULL))
		{
			prefetch->block = block_of(entry->tid);
			break;
		}
	return entry;
}

static void
ask_kernel(MvpbtPrefetch *prefetch, Relation table, const MvpbtKeys *keys,
		   MvpbtCursor *cursor)
{
	/* An entry that a newer one ends may point past a truncated table. */
	if (prefetch->table_pages == 0)
	{
		if (get_tablespace_io_concurrency(table->rd_rel->reltablespace) == 0)
			return;
		prefetch->table_pages = RelationGetNumberOfBlocks(table);
	}
	while (peek_at_next_page(prefetch, keys, cursor, prefetch->distance))
		if (prefetch->block < prefetch->table_pages)
		{
			MVPBT_STOP_POINT("prefetch");
			(void) PrefetchBuffer(table, MAIN_FORKNUM, prefetch->block);
		}
}

/*
 * The page is not pinned, and may be any page in any state.  What is read from
 * it chooses only addresses to prefetch, and a line pointer within the page.
 */
static inline void
prefetch_row(Page page, OffsetNumber offset)
{
#ifndef USE_VALGRIND
	ItemIdData item = *(volatile ItemIdData *) PageGetItemId(page, offset);

	if (ItemIdIsRedirected(&item) && is_row_offset(ItemIdGetRedirect(&item)))
		item = *(volatile ItemIdData *) PageGetItemId(page,
													  ItemIdGetRedirect(&item));
	for (int at = 0; at < Min(ItemIdGetLength(&item), ROW_BYTES); at += 64)
		__builtin_prefetch(page + (ItemIdGetOffset(&item) + at) % BLCKSZ);
#endif
}

/*
 * A fetch misses the cache on the buffer hint, then on the buffer's descriptor
 * and the line pointer, and then on the row.  Each step is taken for all rows.
 */
static void
ask_processor(MvpbtPrefetch *prefetch, Relation table, const MvpbtKeys *keys,
			  MvpbtCursor *cursor)
{
	int distance = Min(prefetch->distance, ROWS_TOGETHER);
	const MvpbtBufferHint *hints[ROWS_TOGETHER];
	OffsetNumber offsets[ROWS_TOGETHER];
	Page pages[ROWS_TOGETHER];
	const MvpbtEntry *entry;
	int count = 0;

	prefetch->rows_asked_for = distance - 1;
	while (count < distance &&
		   (entry = peek_at_next_page(prefetch, keys, cursor, distance)))
	{
		offsets[count] = (OffsetNumber) entry->tid;
		hints[count] = mvpbt_buffer_hint(table, prefetch->block);
		__builtin_prefetch((const void *) hints[count++]);
	}
	for (int i = 0; i < count; i++)
	{
		Buffer buffer = *hints[i];

		pages[i] = NULL;
		if (buffer == InvalidBuffer || !is_row_offset(offsets[i]))
			continue;
		pages[i] = BufferGetPage(buffer);
		__builtin_prefetch(GetBufferDescriptor(buffer - 1));
		__builtin_prefetch(pages[i]);
		__builtin_prefetch(PageGetItemId(pages[i], offsets[i]));
	}
	for (int i = 0; i < count; i++)
		if (pages[i] != NULL)
			prefetch_row(pages[i], offsets[i]);
}

/*
 * Called for each row but a scan's first.  The distance grows with the rows
 * taken, so a LIMIT wastes about as many pages as it uses, at worst.
 */
void
mvpbt_prefetch_rows(MvpbtPrefetch *prefetch, Relation table,
					const MvpbtKeys *keys, MvpbtCursor *cursor)
{
	if (prefetch->distance == 0)
	{
		prefetch->reads = pgBufferUsage.shared_blks_read;
		prefetch->rows_asked_for = 0;
	}
	prefetch->distance = Min(prefetch->distance + 2, LONGEST_DISTANCE);
	watch_reads(prefetch);
	if (unlikely(rows_to_hint > 0))
	{
		/* The rows that the processor was asked for may not be in memory. */
		if (prefetch->rows_asked_for > 0)
		{
			prefetch->rows_asked_for = 0;
			mvpbt_cursor_restart_peeking(cursor);
		}
		rows_to_hint--;
		ask_kernel(prefetch, table, keys, cursor);
	}
	else if (prefetch->rows_asked_for > 0)
		prefetch->rows_asked_for--;
	else
		ask_processor(prefetch, table, keys, cursor);
}
