/*
 * check_rows.c
 *		Comparing an index with its table under one snapshot.
 *
 * The table's rows are sorted as a build would, within maintenance_work_mem,
 * and merged with what a scan of the whole index returns.
 */
#include "postgres.h"

#include "catalog/index.h"
#include "miscadmin.h"
#include "mvpbt/inspect.h"

typedef struct Comparison
{
	Relation table;
	Relation index;
	MvpbtIndex *handle;
	Snapshot snapshot;
	MvpbtProblems *problems;
	MvpbtSort *sort;
	MvpbtCursor cursor;
	int nunended;
	uint64 unended[MVPBT_MOST_PROBLEMS]; /* TIDs that only the index shows */
} Comparison;

static void
take_row(Relation index, ItemPointer tid, Datum *values, bool *isnull,
		 bool alive, void *arg)
{
	Comparison *c = arg;
	uint8 bytes[MVPBT_MAX_KEY_SIZE];
	MvpbtEntry row =
		mvpbt_entry_of_row(c->handle->desc, tid, values, isnull, bytes);

	mvpbt_sort_put(c->sort, &row);
}

static void
sort_rows(Comparison *c)
{
	IndexInfo *info = BuildIndexInfo(c->index);

	/* As in a concurrent build, the scan gives what the snapshot sees. */
	info->ii_Concurrent = true;
	info->ii_Unique = false;
	info->ii_ExclusionOps = NULL;
	c->sort = mvpbt_sort_begin(c->handle->desc, maintenance_work_mem);
	table_index_build_scan(
		c->table, c->index, info, true, false, take_row, c,
		table_beginscan_strat(c->table, c->snapshot, 0, NULL, true, true));
}

/*
 * Can an entry that matches no visible row be excused?  Only where the table
 * decides, and its TID has no visible row, which would be under a wrong key.
 */
static bool
may_be_dead_row(Comparison *c, uint64 packed)
{
	ItemPointerData tid;

	mvpbt_tid_unpack(packed, &tid);
	return c->cursor.trust != MVPBT_TRUST_INDEX &&
		   packed >> 16 < RelationGetNumberOfBlocks(c->table) &&
		   !table_index_fetch_tuple_check(c->table, &tid, c->snapshot, NULL);
}

static void
note_surplus(Comparison *c, uint64 tid)
{
	if (may_be_dead_row(c, tid))
		return;
	mvpbt_problem(c->problems,
				  "the index has an entry for " MVPBT_TID_FORMAT
				  " that matches no visible row",
				  MVPBT_TID_ARGS(tid));
	if (c->nunended < MVPBT_MOST_PROBLEMS)
		c->unended[c->nunended++] = tid;
}

static void
merge_rows(Comparison *c)
{
	MvpbtEntry row;
	bool has_row = mvpbt_sort_next(c->sort, &row);
	const MvpbtEntry *entry;

	mvpbt_cursor_init(&c->cursor, c->index, MVPBT_SEE_SNAPSHOT, c->snapshot);
	c->cursor.viewer.lenient = mvpbt_sees_update_of_unseen(c->snapshot);
	mvpbt_cursor_start(&c->cursor, &mvpbt_whole_range, 1);
	entry = mvpbt_cursor_next(&c->cursor);
	while (has_row || entry != NULL)
	{
		int order = has_row ? -1 : 1;

		CHECK_FOR_INTERRUPTS();
		if (has_row && entry != NULL)
			order = mvpbt_entry_compare(c->handle->desc, &row, entry);
		if (order < 0)
			mvpbt_problem(c->problems,
						  "row " MVPBT_TID_FORMAT " is missing from the index",
						  MVPBT_TID_ARGS(row.tid));
		else if (order > 0)
			note_surplus(c, entry->tid);
		else if (row.paylen != entry->paylen ||
				 memcmp(row.payload, entry->payload, row.paylen) != 0)
			mvpbt_problem(c->problems,
						  "row " MVPBT_TID_FORMAT
						  " has other INCLUDE values in the index",
						  MVPBT_TID_ARGS(row.tid));
		if (order <= 0)
			has_row = mvpbt_sort_next(c->sort, &row);
		if (order >= 0)
			entry = mvpbt_cursor_next(&c->cursor);
	}
	mvpbt_cursor_free(&c->cursor);
}

/*
 * Lone anti-matter is no fault in itself: its matter may have been collected,
 * or missed by a concurrent build.  It is one if its TID's matter lives on.
 */
static void
find_misfiled_halves(Comparison *c)
{
	const MvpbtEntry *entry;

	mvpbt_cursor_init(&c->cursor, c->index, MVPBT_SEE_ALL, NULL);
	mvpbt_cursor_start(&c->cursor, &mvpbt_whole_range, 1);
	while ((entry = mvpbt_cursor_next(&c->cursor)) != NULL)
		for (int i = 0; entry->begin.kind == MVPBT_NONE && i < c->nunended; i++)
			if (c->unended[i] == entry->tid)
				mvpbt_problem(c->problems,
							  "the anti-matter for " MVPBT_TID_FORMAT
							  " is under another key than its matter",
							  MVPBT_TID_ARGS(entry->tid));
	mvpbt_cursor_free(&c->cursor);
}

/*
 * Adds a problem for each difference between the rows that the snapshot sees in
 * the table and in the index.
 */
void
mvpbt_check_rows(Relation table, Relation index, Snapshot snapshot,
				 MvpbtProblems *problems)
{
	Comparison c = {.table = table,
					.index = index,
					.handle = mvpbt_index(index),
					.snapshot = snapshot,
					.problems = problems};

	if (c.handle->version_aware)
		mvpbt_catch_bypass(table);
	sort_rows(&c);
	merge_rows(&c);
	mvpbt_sort_end(c.sort);
	if (c.nunended > 0)
		find_misfiled_halves(&c);
}
