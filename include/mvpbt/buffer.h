/*
 * buffer.h
 *		The MV-PBT buffer: a pool of nodes, a slot for each index, and PN.
 *
 * All of it is a cache of what the index's pages say, and any of it may be
 * thrown away.  Lock order: key lock, gap, gate, append lock, tree lock, leaf
 * lock.
 */
#ifndef MVPBT_BUFFER_H
#define MVPBT_BUFFER_H

#include "datatype/timestamp.h"
#include "lib/ilist.h"
#include "miscadmin.h"
#include "mvpbt/store.h"
#include "mvpbt/user_code.h"
#include "mvpbt/visibility.h"
#include "storage/latch.h"
#include "storage/lwlock.h"
#include "storage/spin.h"

typedef struct MvpbtNode MvpbtNode;

/* A log's records, by what they would do to the number of rows. */
typedef struct MvpbtTally
{
	uint32 added;
	uint32 removed;
	uint32 replaced;
} MvpbtTally;

static inline void
mvpbt_tally(MvpbtTally *tally, const MvpbtRecord *record)
{
	if (record->kind >= MVPBT_ANTI)
		tally->removed++;
	else if (record->old_tid != 0)
		tally->replaced++;
	else
		tally->added++;
}

/* A PN: a log, and perhaps a tree of its records. */
typedef struct MvpbtPn
{
	MvpbtLogRef log;
	MvpbtLogPosition tail;
	MvpbtNode *root;	 /* NULL if the tree is not in memory */
	MemoryContext local; /* where a private tree's nodes live, else NULL */
	uint32 nodes;
	uint32 misses;			  /* reads that found no tree and no room; a hint */
	uint32 outgrown;		  /* the nodes it had when a load ran out, or 0 */
	bool broken;			  /* the tree lacks a record: do not read it */
	uint64 min_xid;			  /* of all records; valid with a tree */
	MvpbtTally tally;		  /* likewise */
	pg_atomic_uint64 cleaned; /* the highest end removed from the tree */
} MvpbtPn;

typedef enum MvpbtCounter
{
	MVPBT_EVICTIONS,
	MVPBT_MERGES,
	MVPBT_COLLECTED,
	MVPBT_SEARCHED,
	MVPBT_SKIPPED_RANGE,
	MVPBT_SKIPPED_TIME,
	MVPBT_SKIPPED_BLOOM,
	MVPBT_SKIPPED_PREFIX,
	MVPBT_FALSE_BLOOM,
	MVPBT_FALSE_PREFIX,
	MVPBT_STEPPED_OVER,
	MVPBT_BYTES_INSERTED,
	MVPBT_BYTES_WRITTEN,
	MVPBT_COUNTERS
} MvpbtCounter;

/* What a slot asks of the worker. */
#define MVPBT_WANT_EVICT 0x01
#define MVPBT_WANT_CLEAN 0x02  /* waste or rollbacks justify a rewrite */
#define MVPBT_WANT_MERGES 0x04 /* merge and drop as the policy says */
#define MVPBT_WANT_NO_LOG 0x08 /* evict even a tiny PN: it has no tree */
#define MVPBT_WANT_SHRINK 0x10 /* give back even a little free space */

#define MVPBT_WASTE_TIERS 40

/* A row that ended lately.  Sample i is replaced by one in 4^i appends. */
typedef struct MvpbtEndSample
{
	uint64 tid;
	uint64 xid; /* 0: none */
} MvpbtEndSample;

#define MVPBT_END_SAMPLES 12

typedef struct MvpbtSlotTag
{
	uint64 identity;
	MvpbtFile file;
	uint32 zero;
} MvpbtSlotTag;

/* What merges remember between their steps.  Losing it costs only time. */
typedef struct MvpbtMergeHints
{
	uint32 failed; /* a bit for each job whose last step failed */
	int failures;  /* steps that failed since there was no such job */
	int error;	   /* the last one's SQLSTATE */
	TimestampTz failed_at;
	TimestampTz retry_at; /* for those jobs */
	/* Compaction of the file. */
	bool shrink_thoroughly;	 /* as VACUUM has asked */
	uint64 shrink_below_id;	 /* during a pass, newer ids are done; else 0 */
	int shrink_passes;		 /* that have left the file loose */
	BlockNumber shrink_used; /* blocks in use when the last began */
} MvpbtMergeHints;

#define MVPBT_CACHE_LINE 64

#define MVPBT_TREE_STRIPES 4

typedef union MvpbtStripe
{
	LWLock lock;
	char line[MVPBT_CACHE_LINE + sizeof(LWLock)]; /* wherever a line begins */
} MvpbtStripe;

typedef struct MvpbtSlot
{
	/* Every writer takes all three locks, so no two share a cache line. */
	LWLock gate; /* shared: appending; exclusive: changing the fields below */
	char after_gate[MVPBT_CACHE_LINE];
	LWLock append;			/* the active log's tail */
	pg_atomic_uint32 queue; /* the last to wait for it, counted from 1; or 0 */
	char after_append[MVPBT_CACHE_LINE];
	/* Shared: in a tree; exclusive: changing its shape.  See tree_lock.c. */
	MvpbtStripe tree[MVPBT_TREE_STRIPES];
	/* These change only under the gate and the tree lock, both exclusive. */
	MvpbtSlotTag tag;		   /* identity 0: unused */
	TransactionId incarnation; /* of the database; see mvpbt_slot_claim */
	bool synced;
	uint64 replayed; /* on a standby, the replay_position of the last sync */
	uint64 generation;
	MvpbtPn pns[MVPBT_LOGS];
	/* Hints. */
	Oid index_oid;
	bool recently_used;
	TimestampTz next_visit;	 /* when the worker should look again, or 0 */
	TimestampTz retry_at;	 /* after a failure, not before this */
	uint32 visited_offset;	 /* the active log's end at the last visit */
	TimestampTz still_since; /* when that was last seen to change */
	MvpbtMergeHints merging;
	pg_atomic_uint32 wants;
	pg_atomic_uint64 waste[MVPBT_WASTE_TIERS];
	pg_atomic_uint64 counters[MVPBT_COUNTERS];
	pg_atomic_uint64 pruned; /* the table has removed an end this new */
	uint32 ending_appends;	 /* this and the samples: under the append lock */
	MvpbtEndSample end_samples[MVPBT_END_SAMPLES];
} MvpbtSlot;

#define MVPBT_LOCK_TRIES 64
#define MVPBT_KEY_LOCKS 256
#define MVPBT_GAPS 64
#define MVPBT_REPLAY_COUNTERS 16384
#define MVPBT_WORKER_LIMIT 32

typedef struct MvpbtWorkerSlot
{
	Oid database; /* InvalidOid: free */
	bool connected;
	Latch *latch;
} MvpbtWorkerSlot;

/* The oldest snapshot that a backend has advertised; only ever a hint. */
typedef struct MvpbtSnapshotHint
{
	TransactionId xmin;
	TransactionId xmax;
	TimestampTz since;
	char padding[PG_CACHE_LINE_SIZE - 16];
} MvpbtSnapshotHint;

#define MVPBT_WAITER_BYTES 248

/* A backend's place in the queue for an append lock; see queue.c. */
typedef struct MvpbtWaiter
{
	uint32 next; /* as MvpbtSlot.queue */
	uint16 size;
	volatile bool logged;
	uint8 bytes[MVPBT_WAITER_BYTES];
} MvpbtWaiter;

/* Free keys of a unique index that one writer has claimed; see write/gaps.c. */
typedef struct MvpbtGap
{
	MvpbtSlotTag tag;				/* identity 0: no claim */
	char padding[MVPBT_CACHE_LINE]; /* other indexes' writers read the tag */
	LWLock lock;
	uint64 claims_ended;
	TransactionId xid;	 /* the owner's */
	MvpbtPosition start; /* the gap lies above this key, */
	MvpbtPosition end;	 /* and below this, unless its keylen is 0 */
	MvpbtPosition last;	 /* the highest key added, or else start */
	MvpbtChunk chunk;	 /* added, and not yet in the log */
} MvpbtGap;

typedef struct MvpbtShared
{
	LWLockPadded key_locks[MVPBT_KEY_LOCKS];
	LWLock table_lock; /* the hash table of slots */
	int tranche;
	slock_t pool_lock;
	MvpbtNode *free_nodes;
	char *fresh_nodes;
	uint32 fresh_count;
	uint32 total_nodes;
	uint32 used_nodes;
	int slots_in_use; /* no slot at or above this was ever used */
	uint32 clock_hand;
	MvpbtSlot *slots;
	MvpbtSnapshotHint *hints; /* by PGPROC number */
	MvpbtWaiter *waiters;	  /* likewise */
	Latch *launcher;
	bool crowded; /* some database is waiting for a worker */
	MvpbtWorkerSlot workers[MVPBT_WORKER_LIMIT];
	pg_atomic_uint64 reclaims; /* VACUUM passes that let TIDs be reused */
	pg_atomic_uint64 stalls;
	pg_atomic_uint64 discards;
	pg_atomic_uint64 private_copies;
	pg_atomic_uint64 replayed[MVPBT_REPLAY_COUNTERS];
	MvpbtGap gaps[MVPBT_GAPS];
} MvpbtShared;

extern MvpbtShared *mvpbt_shared;

/* The list of partitions at one moment. */
typedef struct MvpbtView
{
	dlist_node link;
	int users;
	uint64 generation;
	uint32 flags;
	MvpbtOrigin origin;
	uint64 frozen_xid;
	uint64 log_ids[MVPBT_LOGS];
	uint64 main_pages;
	int count;
	MvpbtPartition *partitions[MVPBT_MAX_PARTITIONS];
} MvpbtView;

/* A backend's state for one index.  Valid until the transaction ends. */
typedef struct MvpbtIndex
{
	Oid oid;
	MvpbtSlotTag tag;
	TransactionId incarnation;
	MemoryContext context;
	MvpbtKeyDesc *desc;
	bool version_aware;
	uint64 table_checked_at; /* a count of cache invalidations */
	bool stale_reported;
	bool lost_filters; /* a hash function is gone, so scans do without */
	bool temporary;
	bool has_expressions;
	bool has_predicate;
	AttrNumber columns[INDEX_MAX_KEYS]; /* the table's; 0 for an expression */
	MvpbtUserCode user_code;
	uint64 missed_xid; /* what this backend last marked the index with */
	MvpbtSlot *slot;   /* may since have gone to another index */
	pg_atomic_uint64 *replayed; /* see replay.c */
	MvpbtView *view;
	dlist_node link;
	dlist_node counted_link;
	uint32 pages_seen; /* of the active log, when a writer last looked */
	bool counted;
	uint64 counts[MVPBT_COUNTERS];
} MvpbtIndex;

/* shared.c */
extern void mvpbt_shared_install(void);
extern MvpbtSlot *mvpbt_slot_claim(const MvpbtSlotTag *tag,
								   TransactionId incarnation);
extern void mvpbt_forget_database(Oid database);
extern void mvpbt_slot_forget(MvpbtSlot *slot, const MvpbtSlotTag *tag);
extern void mvpbt_slot_request(MvpbtSlot *slot, uint32 wants);
extern void *mvpbt_pool_take(void);
extern void mvpbt_pool_return(void *node);

static inline bool
mvpbt_slot_is(const MvpbtSlot *slot, const MvpbtSlotTag *tag)
{
	return memcmp(&slot->tag, tag, sizeof(MvpbtSlotTag)) == 0;
}

static inline void
mvpbt_atomic_raise(pg_atomic_uint64 *value, uint64 to)
{
	uint64 seen = pg_atomic_read_u64(value);

	while (seen < to && !pg_atomic_compare_exchange_u64(value, &seen, to))
		;
}

/* Tries for a few microseconds, and returns whether it has the lock. */
static inline bool
mvpbt_lock_soon(LWLock *lock, LWLockMode mode)
{
	for (int tries = 0; tries < MVPBT_LOCK_TRIES; tries++)
	{
		if (likely(LWLockConditionalAcquire(lock, mode)))
			return true;
		for (int i = 0; i < 4; i++)
			SPIN_DELAY();
	}
	return false;
}

/* For locks that are held for less time than it takes to sleep and wake up. */
static inline void
mvpbt_lock(LWLock *lock, LWLockMode mode)
{
	if (!mvpbt_lock_soon(lock, mode))
		LWLockAcquire(lock, mode);
}

/* tree_lock.c */
extern void mvpbt_lock_trees(MvpbtSlot *slot);
extern bool mvpbt_try_lock_trees(MvpbtSlot *slot);
extern void mvpbt_unlock_trees(MvpbtSlot *slot);

/* What this backend takes to share the tree lock. */
static inline LWLock *
mvpbt_tree_stripe(MvpbtSlot *slot)
{
	return &slot->tree[(uint32) MyProcPid % MVPBT_TREE_STRIPES].lock;
}

/* tree.c; the caller holds the locks that each function names */
extern Size mvpbt_node_size(void);
extern void mvpbt_tree_discard(MvpbtPn *pn);
extern bool mvpbt_tree_create(MvpbtPn *pn);
extern bool mvpbt_tree_insert(MvpbtPn *pn, const MvpbtKeyDesc *desc,
							  const MvpbtRecord *record);
extern bool mvpbt_tree_insert_shared(MvpbtPn *pn, const MvpbtKeyDesc *desc,
									 const uint8 *records, int size,
									 MvpbtSlot *slot, GlobalVisState *horizon,
									 uint64 *collected);
extern MvpbtStep mvpbt_tree_fill(MvpbtPn *pn, const MvpbtKeyDesc *desc,
								 const MvpbtProbe *from, const MvpbtProbe *stop,
								 int direction, int wanted, MvpbtViewer *viewer,
								 MvpbtBatch *batch);

/* replay.c */
extern void mvpbt_replay_install(void);
extern pg_atomic_uint64 *mvpbt_replay_counter(const MvpbtFile *file);

/* private.c */
extern MvpbtStep mvpbt_private_fill(MvpbtIndex *handle, Relation index,
									const MvpbtLogRef *log,
									const MvpbtProbe *from,
									const MvpbtProbe *stop, int direction,
									int wanted, MvpbtViewer *viewer,
									MvpbtBatch *batch);
extern MvpbtStep mvpbt_private_search(MvpbtIndex *handle, Relation index,
									  const MvpbtLogRef *log,
									  const MvpbtProbe *from,
									  const MvpbtProbe *stop, int direction,
									  MvpbtViewer *viewer, MvpbtBatch *batch);
extern void mvpbt_private_load(MvpbtIndex *handle, Relation index,
							   const MvpbtLogRef *log);
extern void mvpbt_private_trim(const MvpbtIndex *handle);

/* handle.c */

/* Rises with each relation cache invalidation, from the first handle on. */
extern uint64 mvpbt_invalidations;

extern MvpbtIndex *mvpbt_index(Relation index);
extern bool mvpbt_is_stale(Relation index);
extern void mvpbt_report_stale(Relation index, int level);
extern void mvpbt_index_forget(Oid oid);
extern void mvpbt_publish_counts(void);
extern void mvpbt_note_counts(MvpbtIndex *handle);

/* Adds to a counter in this backend; mvpbt_publish_counts passes it on. */
static inline void
mvpbt_count(MvpbtIndex *handle, MvpbtCounter counter, uint64 amount)
{
	handle->counts[counter] += amount;
	if (!handle->counted)
		mvpbt_note_counts(handle);
}

/* view.c */
extern MvpbtView *mvpbt_view_at(MvpbtIndex *handle, Relation index,
								uint64 generation);
extern bool mvpbt_is_merging(const MvpbtView *view);
extern void mvpbt_free_old_views(bool even_if_used);
extern bool mvpbt_view_ahead(const MvpbtView *view, Relation index,
							 const MvpbtKeyDesc *desc, const MvpbtProbe *from,
							 int direction, int leaves, MvpbtPosition *ahead);

/* The state of a PN at one moment, as mvpbt_current_view reports it. */
typedef struct MvpbtPnState
{
	uint64 id;
	uint32 pages;
	uint32 nodes;
	uint64 min_xid;	  /* 0 if unknown */
	MvpbtTally tally; /* unknown without nodes */
	uint64 cleaned;
} MvpbtPnState;

/* pn.c */
extern MvpbtView *mvpbt_current_view(MvpbtIndex *handle, Relation index,
									 MvpbtPnState *states);

/* The current view, which lasts as mvpbt_view_at says. */
static inline MvpbtView *
mvpbt_view_now(Relation index)
{
	MvpbtPnState pns[MVPBT_LOGS];

	return mvpbt_current_view(mvpbt_index(index), index, pns);
}

extern void mvpbt_pn_load(MvpbtIndex *handle, Relation index);
extern MvpbtSlot *mvpbt_pn_enter_to_append(MvpbtIndex *handle, Relation index);
extern MvpbtStep mvpbt_pn_fill(MvpbtIndex *handle, Relation index, uint64 id,
							   const MvpbtProbe *from, const MvpbtProbe *stop,
							   int direction, int wanted, MvpbtViewer *viewer,
							   MvpbtBatch *batch);
extern MvpbtLogRef mvpbt_pn_log(MvpbtIndex *handle, Relation index, int which);
extern void mvpbt_seal(MvpbtIndex *handle, Relation index);
extern void mvpbt_publish(MvpbtIndex *handle, Relation index,
						  const MvpbtListChange *change);
extern void mvpbt_set_recheck(MvpbtIndex *handle, Relation index, bool on,
							  uint64 xid);

/* queue.c */
typedef struct MvpbtGroupAppend
{
	int count;
	MvpbtWaiter *waiters[128];
	MvpbtChunk chunk;
} MvpbtGroupAppend;

extern bool mvpbt_queue_for_lock(MvpbtSlot *slot, const MvpbtChunk *chunk);
extern const MvpbtChunk *mvpbt_queue_gather(MvpbtSlot *slot,
											const MvpbtChunk *own,
											MvpbtGroupAppend *group);
extern void mvpbt_queue_release(const MvpbtGroupAppend *group);

/* append.c */
typedef struct MvpbtAppend
{
	MvpbtIndex *handle;
	Relation index;
	MvpbtChunk *chunk;
	/* For cleaning the leaves that the append meets, or NULL. */
	GlobalVisState *horizon;
} MvpbtAppend;

extern void mvpbt_pn_append(const MvpbtAppend *appends, int count);

/* pressure.c: every threshold */
extern uint32 mvpbt_pool_threshold(void);
extern uint32 mvpbt_log_limit(Relation index, const MvpbtView *view);
extern long mvpbt_writer_delay(uint32 log_pages, uint32 limit, int partitions);
extern uint32 mvpbt_step_pages(const MvpbtView *view);
extern void mvpbt_relieve_pool(void);
extern uint32 mvpbt_nodes_needed(const MvpbtPn *pn);
extern bool mvpbt_make_room(uint32 wanted, const MvpbtSlot *spare);
extern bool mvpbt_tree_is_worth_loading(MvpbtSlot *slot, MvpbtPn *pn);
extern void mvpbt_charge_rollback(MvpbtSlot *slot, uint64 records);
extern void mvpbt_charge_waste(MvpbtIndex *handle, uint64 entries,
							   uint64 steps);
extern uint64 mvpbt_waste_paid_for(MvpbtSlot *slot, int times, bool reset);

/* A log of up to so many pages can be searched without a tree. */
#define MVPBT_SHORT_LOG (512 * 1024 / BLCKSZ)

/*
 * A writer evicts or merges by itself once the log is this many times its
 * limit, or waste this many times the cost of a rewrite.
 */
#define MVPBT_LOG_OVERDUE 2
#define MVPBT_WASTE_OVERDUE 16

/*
 * As the list of partitions fills: from BEHIND on, the worker's merges no
 * longer pause; from OVERDUE on, writers are slowed and merge too; from FULL
 * on, writers stop evicting.
 */
#define MVPBT_PARTITIONS_BEHIND (MVPBT_MAX_PARTITIONS / 3)
#define MVPBT_PARTITIONS_OVERDUE (MVPBT_MAX_PARTITIONS / 2)
#define MVPBT_PARTITIONS_FULL (MVPBT_MAX_PARTITIONS - 3 * MVPBT_JOB_OUTPUTS)

#endif
