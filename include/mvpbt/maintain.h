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

/* history.c */
extern void mvpbt_advertise_snapshot(Snapshot snapshot);
extern MvpbtBoundaries mvpbt_find_boundaries(void);
extern int mvpbt_history_class(const MvpbtBoundaries *boundaries, uint64 begin,
							   uint64 end);

/* rewrite.c */
extern void mvpbt_job_lock(Relation index, MvpbtJob job);
extern void mvpbt_job_unlock(Relation index, MvpbtJob job);
extern uint64 mvpbt_horizon(Relation table);
extern void mvpbt_rewrite(Relation table, Relation index, const uint64 *inputs,
						  int ninputs, uint32 pages, bool bottom,
						  MvpbtListChange *change);

/* Unless it is 0, mvpbt_horizon answers this, and does not ask the server. */
extern uint64 mvpbt_fixed_horizon;

/* Called now and then during a rewrite; may raise to give it up. */
extern void (*mvpbt_rewrite_hook)(Relation table, Relation index);

/* evict.c */
extern void mvpbt_evict_pn(Relation table, Relation index, uint32 least_pages);
extern void mvpbt_clean(Relation table, Relation index, int times);
extern void mvpbt_keep_up(Relation index);

/* merge.c */
extern void mvpbt_merge_newest(Relation table, Relation index, uint64 entries);
extern void mvpbt_tidy(Relation table, Relation index, bool by_policy);

/* settle.c */
extern void mvpbt_settle(Relation table, Relation index, uint64 below);

/* launcher.c, worker.c */
extern void mvpbt_register_launcher(void);
extern bool mvpbt_slot_is_due(MvpbtSlot *slot, TimestampTz now,
							  TimestampTz visits_by);

#endif
