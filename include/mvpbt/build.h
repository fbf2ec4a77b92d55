/*
 * build.h
 *		Sorting a table's rows, and building an index from them.
 */
#ifndef MVPBT_BUILD_H
#define MVPBT_BUILD_H

#include "mvpbt/write.h"
#include "utils/tuplesort.h"

/* sort.c */
typedef struct MvpbtSort MvpbtSort;

extern MvpbtSort *mvpbt_sort_begin(const MvpbtKeyDesc *desc, int kilobytes);
extern void mvpbt_sort_put(MvpbtSort *sort, const MvpbtEntry *entry);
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
	BlockNumber next_block;
	BlockNumber nblocks;
	uint64 newest_end;
	Buffer map;
	BufferAccessStrategy strategy;
} MvpbtStamps;

extern MvpbtStamps mvpbt_stamps_begin(Relation table, bool concurrent);
extern void mvpbt_stamp_entry(MvpbtStamps *stamps, ItemPointer root, bool alive,
							  MvpbtEntry *entry);
extern void mvpbt_note_ends_up_to(MvpbtStamps *stamps, BlockNumber block);
extern MvpbtOrigin mvpbt_stamps_end(MvpbtStamps *stamps);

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
