/*
 * rows.c
 *		One process's scan of the table for a build: rows in, entries out.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/parallel.h"
#include "mvpbt/build.h"
#include "mvpbt/settings.h"

typedef struct RowScan
{
	MvpbtRows *rows;
	const MvpbtIndex *handle;
	MvpbtStamps stamps;
	/* The next TID that writers have indexed, and those in this block. */
	uint64 indexed_tid;
	BlockNumber indexed_block;
	bool indexed_here[MaxHeapTuplesPerPage + 1];
} RowScan;

/* The next of the TIDs that writers have indexed; PG_UINT64_MAX at the end. */
uint64
mvpbt_next_indexed_tid(const MvpbtRows *rows)
{
	uint64 tid;
	Datum next;
	bool isnull;

	if (rows->indexed_file == NULL)
		return mvpbt_next_sorted(rows->indexed, &next, &isnull)
				   ? (uint64) DatumGetInt64(next)
				   : PG_UINT64_MAX;
	if (BufFileRead(rows->indexed_file, &tid, sizeof(tid)) != sizeof(tid))
		elog(ERROR, "could not read back the TIDs that are indexed");
	return tid;
}

/* Blocks come in order, but the roots within one need not. */
static bool
is_indexed(RowScan *scan, ItemPointer tid)
{
	BlockNumber block = ItemPointerGetBlockNumber(tid);

	if (block != scan->indexed_block)
	{
		memset(scan->indexed_here, 0, sizeof(scan->indexed_here));
		scan->indexed_block = block;
	}
	while (scan->indexed_tid >> 16 <= block)
	{
		if (scan->indexed_tid >> 16 == block &&
			(uint16) scan->indexed_tid <= MaxHeapTuplesPerPage)
			scan->indexed_here[(uint16) scan->indexed_tid] = true;
		scan->indexed_tid = mvpbt_next_indexed_tid(scan->rows);
	}
	return scan->indexed_here[ItemPointerGetOffsetNumber(tid)];
}

static void
take_row(Relation index, ItemPointer tid, Datum *values, bool *isnull,
		 bool alive, void *arg)
{
	RowScan *scan = arg;
	MvpbtRows *rows = scan->rows;
	uint8 bytes[MVPBT_MAX_KEY_SIZE];
	MvpbtEntry entry;

	if (unlikely(rows->totals.entries == 0))
		MVPBT_STOP_POINT("build_first_row");
	if (rows->use == MVPBT_ROWS_WRITE)
		mvpbt_note_ends_up_to(&scan->stamps, ItemPointerGetBlockNumber(tid));
	if ((rows->indexed != NULL || rows->indexed_file != NULL) &&
		is_indexed(scan, tid))
		return;
	entry = mvpbt_entry_of_row(scan->handle->desc, tid, values, isnull, bytes);
	if (rows->use == MVPBT_ROWS_WRITE && scan->handle->version_aware)
		mvpbt_stamp_entry(&scan->stamps, tid, alive, &entry);
	else if (!alive)
		entry.end.kind = MVPBT_TOMBSTONE; /* only for the uniqueness check */
	if (rows->use != MVPBT_ROWS_ENCODE)
		mvpbt_sort_put(rows->sort, &entry);
	rows->totals.entries++;
	rows->totals.bytes += entry.keylen + entry.paylen;
}

/*
 * Fills rows->sort, within so much memory, and rows->totals.  table_scan must
 * go in block order, and is ended here; without one, the table is scanned as
 * for any build.  For next_block, see mvpbt_stamps_begin.
 */
void
mvpbt_scan_rows(MvpbtRows *rows, TableScanDesc table_scan,
				pg_atomic_uint32 *next_block, int kilobytes)
{
	RowScan scan = {.rows = rows, .handle = mvpbt_index(rows->index)};

	rows->sort = mvpbt_sort_begin(scan.handle->desc, kilobytes);
	if (rows->use == MVPBT_ROWS_WRITE)
		scan.stamps = mvpbt_stamps_begin(rows->table, rows->info->ii_Concurrent,
										 next_block);

	/* Neither scan is synchronized, but one passed in must be allowed to be. */
	rows->totals.live_rows = table_index_build_scan(
		rows->table, rows->index, rows->info, table_scan != NULL,
		!IsParallelWorker(), take_row, &scan, table_scan);
	rows->totals.broken_hot_chain = rows->info->ii_BrokenHotChain;
	if (rows->use == MVPBT_ROWS_WRITE)
		rows->totals.ends = mvpbt_stamps_end(&scan.stamps);
}
