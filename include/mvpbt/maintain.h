/*
 * maintain.h
 *		Eviction, merges, garbage collection, settling and the workers.
 */
#ifndef MVPBT_MAINTAIN_H
#define MVPBT_MAINTAIN_H

#include "mvpbt/scan.h"

/* The xmax of up to two old snapshots, at which history is split. */
typedef struct MvpbtBoundaries
{
	uint64 xids[2]; /* PG_UINT64_MAX for none */
} MvpbtBoundaries;

#define MVPBT_HISTORY_CLASSES 6

/* The index that evictions and merges work on, and how.  Both are locked. */
typedef struct MvpbtMaintenance
{
	Relation table;
	Relation index;
	/* Garbage is what ended below this id.  With 0, the server is asked. */
	uint64 horizon;
	/* If set, called now and then during a rewrite; may raise to give it up. */
	void (*give_way)(const struct MvpbtMaintenance *work);
} MvpbtMaintenance;

/* history.c */
extern void mvpbt_advertise_snapshot(Snapshot snapshot);
extern MvpbtBoundaries mvpbt_find_boundaries(void);
extern int mvpbt_history_class(const MvpbtBoundaries *boundaries, uint64 begin,
							   uint64 end);

/* standbys.c */
extern void mvpbt_note_pruned(Relation index, uint64 xid);
extern uint64 mvpbt_removal_horizon(const MvpbtMaintenance *work);

/* rewrite.c */
extern void mvpbt_job_lock(Relation index, MvpbtJob job);
extern void mvpbt_job_unlock(Relation index, MvpbtJob job);
extern uint64 mvpbt_horizon(Relation table);
extern uint64 mvpbt_work_horizon(const MvpbtMaintenance *work);
extern void mvpbt_rewrite(const MvpbtMaintenance *work, const uint64 *inputs,
						  int ninputs, uint32 pages, bool bottom,
						  MvpbtListChange *change);

/* merge.c */
extern void mvpbt_merge_newest(const MvpbtMaintenance *work, uint64 entries);
extern void mvpbt_drop_expired_history(const MvpbtMaintenance *work);
extern void mvpbt_run_due_merges(const MvpbtMaintenance *work);

/* evict.c */
extern void mvpbt_evict_pn(const MvpbtMaintenance *work, uint32 least_pages);
extern void mvpbt_repay_scan_waste(const MvpbtMaintenance *work, int times);
extern void mvpbt_apply_backpressure(Relation index);

/* settle.c */
extern void mvpbt_settle(const MvpbtMaintenance *work, uint64 below);

/* launcher.c, worker.c */
extern void mvpbt_register_launcher(void);
extern bool mvpbt_slot_is_due(MvpbtSlot *slot, TimestampTz now,
							  TimestampTz visits_by);

#endif
