/*
 * pressure.c
 *		When to evict, when to clean, and what to give up when memory is short.
 */
#include "postgres.h"

#include "access/xlog.h"
#include "mvpbt/buffer.h"
#include "mvpbt/settings.h"
#include "port/pg_bitutils.h"

/* A log may reach this size, or this share of its index, before eviction. */
#define SMALLEST_LOG_LIMIT (256 * 1024 / BLCKSZ)
#define LOG_SHARE_OF_INDEX 8
#define LOG_SHARE_OF_POOL 8

/* A merge's step writes this share of its index, but at least so many pages. */
#define STEP_SHARE_OF_INDEX 16
#define SMALLEST_STEP (2 * 1024 * 1024 / BLCKSZ)

/* A shorter log is evicted in about the time that slowing down would take. */
#define SHORTEST_SLOWED_LOG (2 * 1024 * 1024 / BLCKSZ)

/* Microseconds a page: with an overdue log, for each partition, at most. */
#define OVERDUE_LOG_DELAY 2000
#define PARTITION_DELAY 200
#define LONGEST_DELAY 20000

/* About as many nodes as the records of one log page need. */
#define NODES_PER_LOG_PAGE 5

/* A smaller PN is cheaper to rebuild than to make a partition of. */
#define SMALLEST_VICTIM 8

/* Rewriting an entry costs about as much as stepping over this many. */
#define STEPS_PER_REWRITE 8

/* Any cleaning costs at least as much as rewriting 2^this entries. */
#define CHEAPEST_TIER 12

/*
 * A rollback of at least SMALLEST_ROLLBACK records has the worker rewrite the
 * newest ROLLBACK_RATIO times as many entries.
 */
#define SMALLEST_ROLLBACK (1 << CHEAPEST_TIER)
#define ROLLBACK_RATIO 4

/* Evicting a small PN costs about as much as searching this much of a log. */
#define BYTES_PER_EVICTION (256 * 1024)

/* A search of a log costs this much, apart from its records. */
#define BYTES_PER_SEARCH 2048

/* With the pool full, one in so many reads of a PN without a tree loads it. */
#define SEARCHES_PER_LOAD 128

/* The number of nodes in use at which the largest PN is evicted. */
uint32
mvpbt_pool_threshold(void)
{
	return mvpbt_shared->total_nodes / 2;
}

/* The free nodes.  Takes no lock, so the number may be out of date. */
static uint32
room_in_pool(void)
{
	return mvpbt_shared->total_nodes - mvpbt_shared->used_nodes;
}

/*
 * The length in pages at which the index's log is due for eviction.  It bounds
 * the file's overhead, the time to catch up, and the size of private trees.  An
 * index without automerge gets the largest limit that the pool allows.
 */
uint32
mvpbt_log_limit(Relation index, const MvpbtView *view)
{
	uint64 limit =
		Max(view->main_pages / LOG_SHARE_OF_INDEX, SMALLEST_LOG_LIMIT);
	uint32 most = mvpbt_shared->total_nodes / LOG_SHARE_OF_POOL;

	return mvpbt_options(index)->automerge ? (uint32) Min(limit, most) : most;
}

/*
 * How many microseconds a writer pauses at each new page of the log.  It rises
 * evenly from 0 as evictions or merges fall behind.
 */
long
mvpbt_writer_delay(uint32 log_pages, uint32 limit, int partitions)
{
	double excess = (double) log_pages / Max(limit, SHORTEST_SLOWED_LOG) - 1;
	double delay =
		Max(partitions - MVPBT_PARTITIONS_OVERDUE, 0) * PARTITION_DELAY;

	if (excess > 0)
		delay += excess * excess * OVERDUE_LOG_DELAY;
	return (long) Min(delay, LONGEST_DELAY);
}

/* The pages that a step of a merge writes, and so needs room for. */
uint32
mvpbt_step_pages(const MvpbtView *view)
{
	return (uint32) Min(
		Max(view->main_pages / STEP_SHARE_OF_INDEX, SMALLEST_STEP),
		(uint64) mvpbt_merge_step_blocks);
}

static uint32
nodes_of(const MvpbtSlot *slot)
{
	return slot->pns[MVPBT_SEALED].nodes + slot->pns[MVPBT_ACTIVE].nodes;
}

static void
discard_trees(MvpbtSlot *slot)
{
	if (!LWLockConditionalAcquire(&slot->gate, LW_EXCLUSIVE))
		return;
	if (mvpbt_try_lock_trees(slot))
	{
		for (int i = 0; i < MVPBT_LOGS; i++)
			mvpbt_tree_discard(&slot->pns[i]);
		mvpbt_unlock_trees(slot);
		pg_atomic_fetch_add_u64(&mvpbt_shared->discards, 1);
	}
	LWLockRelease(&slot->gate);
}

/* Throws trees away, the least used first, until so many nodes are free. */
static bool
free_nodes(uint32 wanted, const MvpbtSlot *spare)
{
	static uint32 hand;
	int count = mvpbt_shared->slots_in_use;

	for (int i = 0; i < 2 * count; i++)
	{
		MvpbtSlot *slot = &mvpbt_shared->slots[hand++ % count];

		if (room_in_pool() >= wanted)
			return true;
		if (slot == spare || nodes_of(slot) == 0)
			continue;
		if (!slot->recently_used)
			discard_trees(slot);
		slot->recently_used = false;
	}
	return room_in_pool() >= wanted;
}

/*
 * The nodes that the PN's tree is expected to need.  After a load has run out
 * of nodes, that is a quarter more than it had, so few loads fail.  It exceeds
 * the pool only once a load has had about all of the pool.
 */
uint32
mvpbt_nodes_needed(const MvpbtPn *pn)
{
	uint32 least = Max(pn->tail.pages * NODES_PER_LOG_PAGE,
					   pn->outgrown + NODES_PER_LOG_PAGE);

	return Max(1 + least,
			   Min(pn->outgrown + pn->outgrown / 4, mvpbt_shared->total_nodes));
}

/* Are so many nodes free, or can they be freed from slots other than spare? */
bool
mvpbt_make_room(uint32 wanted, const MvpbtSlot *spare)
{
	if (wanted + nodes_of(spare) > mvpbt_shared->total_nodes)
		return false;
	return free_nodes(wanted, spare);
}

/*
 * Should a reader that finds a PN without its tree load one?  If the pool has
 * no room, readers search a short log instead, and ask for an eviction once
 * that has cost as much.  They still load it now and then, in place of trees
 * that are read less, since a standby cannot evict.  A long log is loaded at
 * the first miss too, but not at each, or two could keep displacing each other.
 */
bool
mvpbt_tree_is_worth_loading(MvpbtSlot *slot, MvpbtPn *pn)
{
	MvpbtShared *shared = mvpbt_shared;
	uint64 pages = Max(pn->tail.pages, 1);
	uint64 bytes = (pages - 1) * BLCKSZ + pn->tail.offset + BYTES_PER_SEARCH;
	bool may_evict = !RecoveryInProgress() && pn == &slot->pns[MVPBT_ACTIVE];

	/* Where indexes take turns at the slots, no count would last. */
	if (may_evict && shared->clock_hand > (uint32) mvpbt_max_indexes)
		mvpbt_slot_request(slot, MVPBT_WANT_NO_LOG);
	if (room_in_pool() >= mvpbt_nodes_needed(pn))
		return true;
	if (++pn->misses * bytes >= BYTES_PER_EVICTION && may_evict)
		mvpbt_slot_request(slot, MVPBT_WANT_NO_LOG);
	return pn->misses % SEARCHES_PER_LOAD == (pages > MVPBT_SHORT_LOG ? 1 : 0);
}

/*
 * If the pool is past its threshold, asks for the largest PN's eviction, and if
 * hardly any nodes are free, discards trees.  Called when a tree has grown,
 * with no lock of any slot held.
 */
void
mvpbt_relieve_pool(void)
{
	MvpbtShared *shared = mvpbt_shared;
	MvpbtSlot *largest = NULL;
	uint32 most = SMALLEST_VICTIM - 1;
	uint32 leaving = 0;

	if (shared->used_nodes < mvpbt_pool_threshold())
		return;
	for (int i = 0; i < shared->slots_in_use; i++)
	{
		MvpbtSlot *slot = &shared->slots[i];

		leaving += slot->pns[MVPBT_SEALED].nodes;
		if (slot->pns[MVPBT_ACTIVE].nodes > most && slot->retry_at == 0)
		{
			largest = slot;
			most = slot->pns[MVPBT_ACTIVE].nodes;
		}
	}
	if (largest && shared->used_nodes >= mvpbt_pool_threshold() + leaving)
		mvpbt_slot_request(largest, MVPBT_WANT_EVICT);
	free_nodes(shared->total_nodes / 32, NULL);
}

/*
 * Waste is counted in tiers: tier n has what a rewrite of the newest 2^n
 * entries would have saved.  This is the cost of that rewrite, in entries
 * stepped over.
 */
static uint64
price_of(int tier)
{
	return (uint64) STEPS_PER_REWRITE << tier;
}

static int
tier_of(uint64 entries)
{
	return Min(Max((int) pg_ceil_log2_64(entries), CHEAPEST_TIER),
			   MVPBT_WASTE_TIERS - 1);
}

/*
 * Reports that so many of the index's records were rolled back.  If they are
 * many, asks the worker to rewrite the newest partitions.  Takes no lock.
 */
void
mvpbt_charge_rollback(MvpbtSlot *slot, uint64 records)
{
	int tier = tier_of(records * ROLLBACK_RATIO);

	if (records < SMALLEST_ROLLBACK)
		return;
	mvpbt_atomic_raise(&slot->waste[tier], price_of(tier));
	mvpbt_slot_request(slot, MVPBT_WANT_CLEAN);
}

/*
 * Counts a scan's waste: it stepped over "steps" entries, or did as much work,
 * that a rewrite of the newest "entries" entries would have saved.  Once the
 * sum reaches the cost of that rewrite, asks the worker for it.
 */
void
mvpbt_charge_waste(MvpbtIndex *handle, uint64 entries, uint64 steps)
{
	int tier = tier_of(entries);
	MvpbtSlot *slot = handle->slot;

	if (pg_atomic_add_fetch_u64(&slot->waste[tier], (int64) steps) >=
			price_of(tier) &&
		!handle->temporary && !RecoveryInProgress())
		mvpbt_slot_request(slot, MVPBT_WANT_CLEAN);
}

/*
 * Returns the largest number of newest entries whose waste has reached "times"
 * times the cost of rewriting them, or 0.  With reset, the counts for that
 * rewrite and for all smaller ones start again.
 */
uint64
mvpbt_waste_paid_for(MvpbtSlot *slot, int times, bool reset)
{
	for (int tier = MVPBT_WASTE_TIERS - 1; tier >= CHEAPEST_TIER; tier--)
	{
		if (pg_atomic_read_u64(&slot->waste[tier]) < price_of(tier) * times)
			continue;
		for (int i = CHEAPEST_TIER; reset && i <= tier; i++)
			pg_atomic_write_u64(&slot->waste[i], 0);
		return UINT64CONST(1) << tier;
	}
	return 0;
}
