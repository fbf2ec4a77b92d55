/*
 * index_am.h
 *		The index access method's callbacks, and its hooks.
 */
#ifndef MVPBT_INDEX_AM_H
#define MVPBT_INDEX_AM_H

#include "access/amapi.h"
#include "mvpbt/maintain.h"
#include "nodes/execnodes.h"
#include "nodes/pathnodes.h"
#include "utils/tuplesort.h"

/* handler.c */
extern bool mvpbt_is_index(Relation index);
extern List *mvpbt_indexes_of(Relation table);

/* opclass.c */
extern bool mvpbt_validate_opclass(Oid opclass);

/* sort.c */
typedef struct MvpbtSort MvpbtSort;

extern MvpbtSort *mvpbt_sort_begin(const MvpbtKeyDesc *desc, int kilobytes);
extern void mvpbt_sort_put(MvpbtSort *sort, const MvpbtEntry *entry);
extern bool mvpbt_sort_next(MvpbtSort *sort, MvpbtEntry *entry);
extern void mvpbt_sort_end(MvpbtSort *sort);

/* build.c */
#define MVPBT_PHASE_SCAN 2
#define MVPBT_PHASE_WRITE 3

extern IndexBuildResult *mvpbt_build(Relation table, Relation index,
									 IndexInfo *info);
extern void mvpbt_build_empty(Relation index);
extern void mvpbt_complete_build(Relation table, Relation index,
								 IndexInfo *info, Snapshot snapshot,
								 Tuplesortstate *indexed_tids);

/* pending.c */
extern void mvpbt_pending_install(void);
extern void mvpbt_pending_prepare(Relation table, Relation index);
extern void mvpbt_pending_add(Relation table, Relation index,
							  const MvpbtRecord *record);
extern void mvpbt_pending_hold(Relation table, Relation index,
							   const MvpbtRecord *anti, uint64 successor);
extern void mvpbt_pending_pair(Relation index, MvpbtRecord *matter);
extern void mvpbt_pending_flush(Relation index);
extern void mvpbt_pending_flush_all(void);

/* insert.c */
extern void mvpbt_note_new_row(Relation table, ItemPointer tid, CommandId cid,
							   MvpbtKind kind);
extern bool mvpbt_insert(Relation index, Datum *values, bool *isnull,
						 ItemPointer tid, Relation table,
						 IndexUniqueCheck check, bool unchanged,
						 IndexInfo *info);
extern void mvpbt_write(Relation table, Relation index,
						const MvpbtRecord *record);
extern void mvpbt_after_write(Relation index, const MvpbtRecord *record);
extern BlockNumber mvpbt_predicate_block(uint64 hash);

/* unique.c */
extern bool mvpbt_insert_unique(Relation table, Relation index,
								const MvpbtRecord *record, bool may_wait);
extern void mvpbt_verify_unique(Relation table, Relation index);
extern void mvpbt_duplicate_in_build(Relation table, Relation index,
									 const MvpbtEntry *entry)
	pg_attribute_noreturn();
extern bool mvpbt_key_is_exclusive(Relation index, const uint8 *key,
								   int keylen);

/* prefetch.c; a scan starts it zeroed, and a rescan zeroes the distance */
typedef struct MvpbtPrefetch
{
	int distance;
	BlockNumber table_pages;
	BlockNumber block; /* the last one asked for */
	int64 reads;
	instr_time since;
} MvpbtPrefetch;

extern void mvpbt_prefetch_rows(MvpbtPrefetch *prefetch, Relation table,
								const MvpbtKeys *keys, MvpbtCursor *cursor);

/* scan.c */
extern IndexScanDesc mvpbt_begin_scan(Relation index, int nkeys, int norderbys);
extern void mvpbt_rescan(IndexScanDesc scan, ScanKey keys, int nkeys,
						 ScanKey orderbys, int norderbys);
extern const MvpbtEntry *mvpbt_scan_next(IndexScanDesc scan, int direction);
extern void mvpbt_scan_deform(IndexScanDesc scan, const MvpbtEntry *entry,
							  Datum *values, bool *isnull);
extern bool mvpbt_get_tuple(IndexScanDesc scan, ScanDirection direction);
extern int64 mvpbt_get_bitmap(IndexScanDesc scan, TIDBitmap *bitmap);
extern void mvpbt_mark_position(IndexScanDesc scan);
extern void mvpbt_restore_position(IndexScanDesc scan);
extern void mvpbt_end_scan(IndexScanDesc scan);

/* parallel.c */

/* A worker's share: the entries of one range behind from, up to and with to. */
typedef struct MvpbtShare
{
	MvpbtPosition from; /* keylen 0: the range's start */
	MvpbtPosition to;	/* keylen 0: its end */
} MvpbtShare;

extern Size mvpbt_parallel_size(MVPBT_PARALLEL_SIZE_PARAMETERS);
extern void mvpbt_parallel_init(void *memory);
extern void mvpbt_parallel_rescan(IndexScanDesc scan);
extern bool mvpbt_take_share(IndexScanDesc scan, MvpbtKeys *keys, int direction,
							 MvpbtShare *share);

/* vacuum.c */
extern IndexBulkDeleteResult *mvpbt_bulk_delete(IndexVacuumInfo *info,
												IndexBulkDeleteResult *stats,
												IndexBulkDeleteCallback is_dead,
												void *state);
extern IndexBulkDeleteResult *
mvpbt_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats);

/* planner.c */
extern void mvpbt_planner_install(void);
extern bool mvpbt_is_planned(const struct IndexOptInfo *info);
extern void mvpbt_cost_estimate(struct PlannerInfo *root,
								struct IndexPath *path, double loops,
								Cost *startup, Cost *total,
								Selectivity *selectivity, double *correlation,
								double *pages);

/* index_only.c */
extern void mvpbt_take_over_scan(IndexOnlyScanState *node);

/* row_bounds.c */
extern void mvpbt_add_row_paths(struct PlannerInfo *root,
								struct RelOptInfo *rel);
extern void mvpbt_add_row_keys(PlanState *node);

/* upsert.c */
extern void mvpbt_prepare_upsert(ModifyTableState *node);
extern void mvpbt_explain_routed_upsert(MemoryContext context);

/* executor.c */
extern void mvpbt_executor_install(void);

#endif
