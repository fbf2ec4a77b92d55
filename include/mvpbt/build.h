/*
 * build.h
 *		Sorting a table's rows, and building an index from them.
 */
#ifndef MVPBT_BUILD_H
#define MVPBT_BUILD_H

#include "access/parallel.h"
#include "mvpbt/write.h"
#include "storage/buffile.h"
#include "utils/tuplesort.h"

/* sort.c */
typedef struct MvpbtSort MvpbtSort;

#define MVPBT_SORT_BATCH_SIZE ((Size) 32768)

/* Gives another sort's next batch and its size, which is 0 after the last. */
typedef Size (*MvpbtSortStream)(void *arg, const void **batch);

extern MvpbtSort *mvpbt_sort_begin(const MvpbtKeyDesc *desc, int kilobytes);
extern void mvpbt_sort_put(MvpbtSort *sort, const MvpbtEntry *entry);
extern void mvpbt_sort_add_stream(MvpbtSort *sort, MvpbtSortStream stream,
								  void *arg);
extern Size mvpbt_sort_next_batch(MvpbtSort *sort, char *batch);
extern bool mvpbt_sort_next(MvpbtSort *sort, MvpbtEntry *entry);
extern void mvpbt_sort_end(MvpbtSort *sort);

/* stamps.c */
typedef struct MvpbtStamps
{
	Relation table;
	bool concurrent;
	uint64 horizon; /* ids below it are left out of entries */
	Buffer buffer;
	/* The search for rows that have ended. */
	pg_atomic_uint32 *next_block;
	BlockNumber nblocks;
	uint64 newest_end;
	Buffer map;
	BufferAccessStrategy strategy;
} MvpbtStamps;

/* What the search for rows that have ended has found. */
typedef struct MvpbtEnds
{
	uint64 newest;
	uint64 horizon; /* the highest horizon that the scan may have used */
} MvpbtEnds;

extern MvpbtStamps mvpbt_stamps_begin(Relation table, bool concurrent,
									  pg_atomic_uint32 *next_block);
extern void mvpbt_stamp_entry(MvpbtStamps *stamps, ItemPointer root, bool alive,
							  MvpbtEntry *entry);
extern void mvpbt_note_ends_up_to(MvpbtStamps *stamps, BlockNumber block);
extern MvpbtEnds mvpbt_stamps_end(MvpbtStamps *stamps);
extern MvpbtOrigin mvpbt_build_origin(MvpbtEnds ends, bool concurrent);

/* rows.c */
typedef enum MvpbtRowUse
{
	MVPBT_ROWS_ENCODE,	/* entries are made, and dropped */
	MVPBT_ROWS_COMPARE, /* they are sorted */
	MVPBT_ROWS_WRITE	/* they are sorted, and have their timestamps */
} MvpbtRowUse;

typedef struct MvpbtRowTotals
{
	double live_rows;
	uint64 entries;
	uint64 bytes; /* of their keys and payloads */
	bool broken_hot_chain;
	MvpbtEnds ends; /* for MVPBT_ROWS_WRITE */
} MvpbtRowTotals;

/* A table's rows on their way into an index.  Starts as zeros. */
typedef struct MvpbtRows
{
	/* Set by the caller. */
	Relation table;
	Relation index;
	IndexInfo *info;
	MvpbtRowUse use;
	/* For a validation: its snapshot, and the sorted TIDs to leave out. */
	Snapshot snapshot;
	Tuplesortstate *indexed;

	/* The result. */
	MvpbtSort *sort;
	MvpbtRowTotals totals;

	/* In a parallel build: the leader's workers, and a copy of indexed. */
	ParallelContext *workers;
	BufFile *indexed_file;
} MvpbtRows;

extern uint64 mvpbt_next_indexed_tid(const MvpbtRows *rows);
extern void mvpbt_scan_rows(MvpbtRows *rows, TableScanDesc table_scan,
							pg_atomic_uint32 *next_block, int kilobytes);

/* gather.c */
extern void mvpbt_gather_rows(MvpbtRows *rows);
extern void mvpbt_gather_end(MvpbtRows *rows);

/* rehearsal.c */
extern void mvpbt_rehearse_build(Relation table, Relation index,
								 IndexInfo *info);

/* output.c */
typedef struct MvpbtBuildOutput MvpbtBuildOutput;

extern MvpbtBuildOutput *mvpbt_output_begin(Relation index, uint32 pages);
extern void mvpbt_output_add(MvpbtBuildOutput *out, const MvpbtEntry *entry);
extern bool mvpbt_output_end(MvpbtBuildOutput *out, MvpbtListChange *change);

/* build.c */
#define MVPBT_PHASE_SCAN 2
#define MVPBT_PHASE_WRITE 3

extern IndexBuildResult *mvpbt_build(Relation table, Relation index,
									 IndexInfo *info);
extern double mvpbt_estimate_rows(Relation relation);
extern void mvpbt_build_empty(Relation index);
extern void mvpbt_complete_build(Relation table, Relation index,
								 IndexInfo *info, Snapshot snapshot,
								 Tuplesortstate *indexed_tids);

#endif
