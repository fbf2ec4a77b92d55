/*
 * table_am.h
 *		mvpbt_heap: heap, a hook for ended versions, and append placement.
 */
#ifndef MVPBT_TABLE_AM_H
#define MVPBT_TABLE_AM_H

#include "access/heapam.h"
#include "mvpbt/index_am.h"

/* What a backend remembers of a table until its definition changes. */
typedef struct MvpbtTableCache
{
	bool has_mvpbt_index;
	BlockNumber target; /* the page that last took new rows, */
	Size room;			/* and the room last seen on it */
	bool keys_change;	/* the last update within a page was not HOT */
	int fetches_left;	/* index fetches that may still put off pruning */
} MvpbtTableCache;

/* cache.c */

/* Makes the entry if need be.  The next cache invalidation may free it. */
extern MvpbtTableCache *mvpbt_table_cache(Relation table);

/* placement.c */
extern Size mvpbt_place(Relation table, Size needed, BulkInsertState bulk);
extern void mvpbt_place_update(Relation table, BlockNumber own, Size needed);
extern void mvpbt_note_placed(Relation table, ItemPointer tid, Size size);
extern Size mvpbt_row_size(TupleTableSlot *slot);

/* cluster.c */
extern void mvpbt_copy_for_cluster(Relation from, Relation to, Relation index,
								   bool sort, TransactionId horizon,
								   TransactionId *freeze_xid,
								   MultiXactId *freeze_multi, double *rows,
								   double *removed, double *recently_dead);

/* pruning.c */
extern void mvpbt_note_update(Relation table, ItemPointer from, ItemPointer to,
							  bool was_hot);
extern bool mvpbt_fetch_for_index(IndexFetchTableData *fetch, ItemPointer tid,
								  Snapshot snapshot, TupleTableSlot *slot,
								  bool *again, bool *all_dead);

/* reads.c */
extern void mvpbt_wrap_reads(TableAmRoutine *routine);

/* repair.c */
extern void mvpbt_repair_missed_ends(Relation table, Relation index);

/* vacuum.c */
extern uint64 mvpbt_table_size(Relation table, ForkNumber fork);
extern void mvpbt_vacuum_table(Relation table, struct VacuumParams *params,
							   BufferAccessStrategy strategy);

#endif
