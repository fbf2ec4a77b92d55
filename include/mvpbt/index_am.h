/*
 * index_am.h
 *		The index access method's callbacks.
 */
#ifndef MVPBT_INDEX_AM_H
#define MVPBT_INDEX_AM_H

#include "access/amapi.h"
#include "mvpbt/build.h"

/* handler.c */
extern void mvpbt_cost_estimate(struct PlannerInfo *root,
								struct IndexPath *path, double loops,
								Cost *startup, Cost *total,
								Selectivity *selectivity, double *correlation,
								double *pages);

/* endpoints.c; the planner's scan steps over at most so many dead entries */
#define MVPBT_ENDPOINT_DEAD_LIMIT 1000

extern bool mvpbt_asks_for_endpoint(IndexScanDesc scan);
extern bool mvpbt_return_endpoint(IndexScanDesc scan, const MvpbtEntry *entry);

/* opclass.c */
extern bool mvpbt_validate_opclass(Oid opclass);

/* prefetch.c; a scan starts it zeroed, and a rescan zeroes the distance */
typedef struct MvpbtPrefetch
{
	int distance;
	int rows_asked_for; /* of the processor, and not yet fetched */
	BlockNumber table_pages;
	BlockNumber block; /* the last one asked for */
	int64 reads;
	instr_time since;
} MvpbtPrefetch;

extern void mvpbt_prefetch_rows(MvpbtPrefetch *prefetch, Relation table,
								const MvpbtKeys *keys, MvpbtCursor *cursor);

/* table_checks.c; a scan starts it zeroed */
typedef struct MvpbtTableChecks
{
	Buffer pin; /* on the table page of a candidate */
	Buffer map; /* on a page of the visibility map */
	TupleTableSlot *row;
	BlockNumber pages; /* the table has at least so many */
} MvpbtTableChecks;

extern void mvpbt_begin_index_only(IndexScanDesc scan);
extern bool mvpbt_table_has_page(MvpbtTableChecks *checks, IndexScanDesc scan);
extern bool mvpbt_pin_candidate(MvpbtTableChecks *checks, IndexScanDesc scan);
extern bool mvpbt_map_shows_row(MvpbtTableChecks *checks, IndexScanDesc scan,
								const MvpbtCursor *cursor);
extern bool mvpbt_table_shows_row(MvpbtTableChecks *checks, IndexScanDesc scan);
extern void mvpbt_end_table_checks(MvpbtTableChecks *checks);

/* scan.c */
struct MvpbtSweep;

/* As resorigcol, in a plan's list of an index's columns: nothing reads it. */
#define MVPBT_UNUSED_COLUMN (-1)

extern IndexScanDesc mvpbt_begin_scan(Relation index, int nkeys, int norderbys);
extern void mvpbt_rescan(IndexScanDesc scan, ScanKey keys, int nkeys,
						 ScanKey orderbys, int norderbys);
extern bool mvpbt_scan_next_row(IndexScanDesc scan, int direction,
								const List *columns, TupleTableSlot *slot,
								int64 *fetches);
extern struct MvpbtRun *mvpbt_scan_next_run(IndexScanDesc scan,
											struct MvpbtSweep *sweep,
											int64 *fetches);
extern bool mvpbt_scan_has_filters(IndexScanDesc scan);
extern void mvpbt_scan_skip_group(IndexScanDesc scan, int columns,
								  bool nulls_apart);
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
							 bool is_sweep, MvpbtShare *share);

/* vacuum.c */
extern IndexBulkDeleteResult *mvpbt_bulk_delete(IndexVacuumInfo *info,
												IndexBulkDeleteResult *stats,
												IndexBulkDeleteCallback is_dead,
												void *state);
extern IndexBulkDeleteResult *
mvpbt_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats);

#endif
