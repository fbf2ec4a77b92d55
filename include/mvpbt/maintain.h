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

/* The pauses of merges, which are reckoned as VACUUM's are. */
typedef struct MvpbtPace
{
	bool automatic; /* the worker: uses autovacuum's cost settings */
	bool suspended; /* merges are behind */
	bool hurried;	/* pauses are put off until the step is over */
	double owed;	/* milliseconds of pause not yet taken */
	int64 hits;		/* the process's counts of buffers, when last looked at */
	int64 reads;
	TimestampTz rest_until;		  /* no step of a large merge starts before */
	TimestampTz yields_repaid_at; /* it has then worked as long as it yielded */
} MvpbtPace;

/* The index that evictions and merges work on, and how.  Both are locked. */
typedef struct MvpbtMaintenance
{
	Relation table;
	Relation index;
	/* Garbage is what ended below this id.  With 0, the server is asked. */
	uint64 horizon;
	/* If set, called now and then during a rewrite; may raise to give it up. */
	void (*give_way)(const struct MvpbtMaintenance *work);
	MvpbtPace *pace; /* NULL: merges never pause */
	/* A writer waits for no job, and takes short steps if there is a worker. */
	bool by_writer;
	bool rewrite_all; /* also the pieces that a merge could take as they are */
} MvpbtMaintenance;

/* history.c */
extern void mvpbt_advertise_snapshot(Snapshot snapshot);
extern MvpbtBoundaries mvpbt_find_boundaries(void);
extern int mvpbt_history_class(const MvpbtBoundaries *boundaries, uint64 begin,
							   uint64 end);

/* standbys.c */
extern void mvpbt_note_pruned(Relation index, uint64 xid);
extern uint64 mvpbt_removal_horizon(const MvpbtMaintenance *work);

/* jobs.c */
extern void mvpbt_job_lock(Relation index, MvpbtJob job);
extern bool mvpbt_job_try_lock(Relation index, MvpbtJob job);
extern void mvpbt_job_unlock(Relation index, MvpbtJob job);
extern bool mvpbt_lock_list(const MvpbtMaintenance *work);
extern void mvpbt_abandon_dead_jobs(Relation index);
extern bool mvpbt_has_worker(Relation index);
extern uint64 mvpbt_pages_to_merge(const MvpbtView *view, MvpbtJob job);

/* rewrite.c */
typedef struct MvpbtRewriteInput
{
	uint64 log_id;	/* or 0 for the inputs of the merge that is the job */
	bool whole_log; /* with what writers have cleaned out of its tree */
	uint32 pages;	/* about how many will be written */
	bool history;
	bool bottom; /* no main partition is older */
	bool bulk;	 /* too large for shared buffers */
	/* If set, replaces mvpbt_cursor_next.  It is told the pages written. */
	const MvpbtEntry *(*next)(MvpbtCursor *cursor, uint32 written, void *arg);
	void *arg;
} MvpbtRewriteInput;

extern uint64 mvpbt_horizon(Relation table);
extern uint64 mvpbt_work_horizon(const MvpbtMaintenance *work);
extern uint64 mvpbt_rewrite(const MvpbtMaintenance *work,
							const MvpbtRewriteInput *input,
							MvpbtListChange *change);

/* pace.c */
extern void mvpbt_pace_begin_step(MvpbtPace *pace, bool behind);
extern void mvpbt_pace_step(MvpbtPace *pace, uint32 new_pages);
extern void mvpbt_pace_end_step(MvpbtPace *pace);
extern void mvpbt_pace_yield(MvpbtPace *pace);

/* splice.c */
#define MVPBT_MOST_KEPT 256

/* What a step of a merge has done. */
typedef struct MvpbtStepResult
{
	MvpbtListChange change; /* it adds what was written */
	uint64 first_id;		/* of those that the step has reserved */
	uint64 piece_id;		/* the one that would continue the output */
	bool history;
	bool finished;
	MvpbtPosition border; /* else the first entry that is left */
	int nkept;
	uint64 kept[MVPBT_MOST_KEPT]; /* pieces that go to the output as they are */
} MvpbtStepResult;

extern void mvpbt_publish_step(Relation index, MvpbtStepResult *result);

/* step.c */
extern bool mvpbt_merge_backs_off(Relation index, const MvpbtView *view,
								  MvpbtJob job);
extern void mvpbt_merge_step(const MvpbtMaintenance *work, MvpbtJob job);

/* claim.c */
#define MVPBT_MAIN_GROUP (-1)

/*
 * Partitions that could be merged: main ones with the oldest first, or history
 * with the largest first.
 */
typedef struct MvpbtCandidates
{
	bool from_oldest;  /* no partition of the group is left out */
	bool crowded;	   /* the list of partitions is overdue for a merge */
	uint64 most_pages; /* that a merge which starts now may have */
	uint8 layout;	   /* that a rewrite would give the leaves */
	int count;
	MvpbtDescriptor members[MVPBT_MAX_PARTITIONS];
} MvpbtCandidates;

/* Returns the first member to be merged with all after it, or -1 for none. */
typedef int (*MvpbtMergeChooser)(const MvpbtCandidates *candidates, uint64 arg);

extern bool mvpbt_start_merge(const MvpbtMaintenance *work, int group,
							  MvpbtMergeChooser choose, uint64 arg);
extern bool mvpbt_start_rewrite(const MvpbtMaintenance *work, uint64 id);

/* merge.c */
extern bool mvpbt_merge_newest(const MvpbtMaintenance *work, uint64 entries);
extern void mvpbt_merge_all(const MvpbtMaintenance *work);
extern void mvpbt_drop_expired_history(const MvpbtMaintenance *work);
extern bool mvpbt_run_due_merges(const MvpbtMaintenance *work);
extern void mvpbt_merge_down_to(const MvpbtMaintenance *work, int partitions);

/* evict.c */
extern void mvpbt_evict_pn(const MvpbtMaintenance *work, uint32 least_pages);
extern bool mvpbt_repay_scan_waste(const MvpbtMaintenance *work, int times);

/* backpressure.c */
extern void mvpbt_apply_backpressure(Relation index);

/* shrink.c */
extern BlockNumber mvpbt_compact_size(const MvpbtOwnedExtent *extents,
									  int count);
extern void mvpbt_truncate_index(Relation index, bool thorough);
extern bool mvpbt_shrink_index(const MvpbtMaintenance *work, bool thorough);

/* settle.c */
extern uint64 mvpbt_settle_piece(Relation index, const MvpbtDescriptor *d,
								 bool *lost);
extern void mvpbt_settle(const MvpbtMaintenance *work, uint64 below);

/* launcher.c, worker.c */
extern void mvpbt_register_launcher(void);
extern bool mvpbt_slot_is_due(MvpbtSlot *slot, TimestampTz now,
							  TimestampTz visits_by);

#endif
