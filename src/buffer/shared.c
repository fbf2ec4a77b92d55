/*
 * shared.c
 *		Shared memory: the pool of nodes and the table of slots.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/buffer.h"
#include "mvpbt/buffer_hints.h"
#include "mvpbt/settings.h"
#include "storage/ipc.h"
#include "storage/shmem.h"
#include "utils/hsearch.h"

/* This share of the buffer caches filters. */
#define FILTER_SHARE 4

typedef struct SlotName
{
	MvpbtSlotTag tag;
	MvpbtSlot *slot;
} SlotName;

MvpbtShared *mvpbt_shared;

static HTAB *slot_names;
static shmem_request_hook_type next_request_hook;
static shmem_startup_hook_type next_startup_hook;

/* Returns the size, and sets up the memory if given any. */
static Size
lay_out(char *memory)
{
	int filters = mvpbt_buffer_blocks / FILTER_SHARE;
	int nodes = mvpbt_buffer_blocks - filters;
	Size hints = CACHELINEALIGN(sizeof(MvpbtShared));
	Size waiters = hints + MaxBackends * sizeof(MvpbtSnapshotHint);
	Size slots = waiters + MaxBackends * sizeof(MvpbtWaiter);
	Size pool = CACHELINEALIGN(slots + mvpbt_max_indexes * sizeof(MvpbtSlot));
	Size cache = add_size(pool, mul_size(nodes, mvpbt_node_size()));

	if (memory != NULL)
	{
		memset(memory, 0, slots);
		mvpbt_shared = (MvpbtShared *) memory;
		mvpbt_shared->hints = (MvpbtSnapshotHint *) (memory + hints);
		mvpbt_shared->waiters = (MvpbtWaiter *) (memory + waiters);
		mvpbt_shared->slots = (MvpbtSlot *) (memory + slots);
		mvpbt_shared->fresh_nodes = memory + pool;
		mvpbt_shared->fresh_count = mvpbt_shared->total_nodes = nodes;
		mvpbt_filter_cache_attach(memory + cache, filters);
	}
	return add_size(cache, mvpbt_filter_cache_size(filters));
}

static void
request_memory(void)
{
	if (next_request_hook)
		next_request_hook();
	RequestAddinShmemSpace(lay_out(NULL));
	RequestAddinShmemSpace(mvpbt_truncation_size());
	RequestAddinShmemSpace(mvpbt_buffer_hints_size());
	RequestAddinShmemSpace(
		hash_estimate_size(mvpbt_max_indexes, sizeof(SlotName)));
}

/* Runs in the postmaster only; backends inherit the pointers. */
static void
start_memory(void)
{
	HASHCTL names = {.keysize = sizeof(MvpbtSlotTag),
					 .entrysize = sizeof(SlotName)};
	MvpbtShared *shared;
	bool found;

	if (next_startup_hook)
		next_startup_hook();
	lay_out(ShmemInitStruct("mvpbt buffer", lay_out(NULL), &found));
	slot_names =
		ShmemInitHash("mvpbt slots", mvpbt_max_indexes, mvpbt_max_indexes,
					  &names, HASH_ELEM | HASH_BLOBS);
	shared = mvpbt_shared;
	shared->tranche = LWLockNewTrancheId();
	LWLockRegisterTranche(shared->tranche, "MvpbtBuffer");
	for (int i = 0; i < MVPBT_KEY_LOCKS; i++)
		LWLockInitialize(&shared->key_locks[i].lock, shared->tranche);
	for (int i = 0; i < MVPBT_GAPS; i++)
		LWLockInitialize(&shared->gaps[i].lock, shared->tranche);
	LWLockInitialize(&shared->table_lock, shared->tranche);
	mvpbt_truncation_attach(
		ShmemInitStruct("mvpbt truncation", mvpbt_truncation_size(), &found),
		shared->tranche);
	mvpbt_buffer_hints_attach(ShmemInitStruct(
		"mvpbt buffer hints", mvpbt_buffer_hints_size(), &found));
	SpinLockInit(&shared->pool_lock);
	pg_atomic_init_u64(&shared->reclaims, 0);
	pg_atomic_init_u64(&shared->stalls, 0);
	pg_atomic_init_u64(&shared->discards, 0);
	pg_atomic_init_u64(&shared->private_copies, 0);
	for (int i = 0; i < MVPBT_REPLAY_COUNTERS; i++)
		pg_atomic_init_u64(&shared->replayed[i], 0);
}

void
mvpbt_shared_install(void)
{
	next_request_hook = shmem_request_hook;
	shmem_request_hook = request_memory;
	next_startup_hook = shmem_startup_hook;
	shmem_startup_hook = start_memory;
}

/* Returns NULL if the pool is empty. */
void *
mvpbt_pool_take(void)
{
	MvpbtShared *shared = mvpbt_shared;
	Size size = mvpbt_node_size();
	void *node = NULL;

	SpinLockAcquire(&shared->pool_lock);
	if (shared->free_nodes != NULL)
	{
		node = shared->free_nodes;
		shared->free_nodes = *(MvpbtNode **) node;
	}
	else if (shared->fresh_count > 0)
		node = shared->fresh_nodes + --shared->fresh_count * size;
	shared->used_nodes += node != NULL;
	SpinLockRelease(&shared->pool_lock);
	return node;
}

void
mvpbt_pool_return(void *node)
{
	SpinLockAcquire(&mvpbt_shared->pool_lock);
	*(MvpbtNode **) node = mvpbt_shared->free_nodes;
	mvpbt_shared->free_nodes = node;
	mvpbt_shared->used_nodes--;
	SpinLockRelease(&mvpbt_shared->pool_lock);
}

static void
init_slot(MvpbtSlot *slot)
{
	memset(slot, 0, sizeof(MvpbtSlot));
	LWLockInitialize(&slot->gate, mvpbt_shared->tranche);
	LWLockInitialize(&slot->append, mvpbt_shared->tranche);
	for (int i = 0; i < MVPBT_TREE_STRIPES; i++)
		LWLockInitialize(&slot->tree[i].lock, mvpbt_shared->tranche);
	pg_atomic_init_u32(&slot->queue, 0);
	pg_atomic_init_u32(&slot->wants, 0);
	pg_atomic_init_u64(&slot->pruned, 0);
	for (int i = 0; i < MVPBT_LOGS; i++)
		pg_atomic_init_u64(&slot->pns[i].cleaned, 0);
	for (int i = 0; i < MVPBT_WASTE_TIERS; i++)
		pg_atomic_init_u64(&slot->waste[i], 0);
	for (int i = 0; i < MVPBT_COUNTERS; i++)
		pg_atomic_init_u64(&slot->counters[i], 0);
}

/* The caller holds the gate and the tree lock exclusively. */
static void
empty_slot(MvpbtSlot *slot, TransactionId incarnation)
{
	for (int i = 0; i < MVPBT_LOGS; i++)
	{
		mvpbt_tree_discard(&slot->pns[i]);
		slot->pns[i].log.id = 0;
		slot->pns[i].tail = MVPBT_LOG_START;
	}
	memset(slot->end_samples, 0, sizeof(slot->end_samples));
	pg_atomic_write_u64(&slot->pruned, 0);
	slot->synced = false;
	slot->incarnation = incarnation;
}

/*
 * Gives a slot to another index, or to none, unless it is in use.  The caller
 * holds the table lock, which comes after a slot's own: hence no waiting.
 */
static bool
rename_slot(MvpbtSlot *slot, const MvpbtSlotTag *tag)
{
	if (!LWLockConditionalAcquire(&slot->gate, LW_EXCLUSIVE))
		return false;
	if (!mvpbt_try_lock_trees(slot))
	{
		LWLockRelease(&slot->gate);
		return false;
	}
	hash_search(slot_names, &slot->tag, HASH_REMOVE, NULL);
	empty_slot(slot, InvalidTransactionId);
	slot->tag = *tag;
	slot->recently_used = false;
	slot->next_visit = slot->retry_at = 0;
	slot->merging = (MvpbtMergeHints){0};
	pg_atomic_write_u32(&slot->wants, 0);
	for (int i = 0; i < MVPBT_WASTE_TIERS; i++)
		pg_atomic_write_u64(&slot->waste[i], 0);
	for (int i = 0; i < MVPBT_COUNTERS; i++)
		pg_atomic_write_u64(&slot->counters[i], 0);
	mvpbt_unlock_trees(slot);
	LWLockRelease(&slot->gate);
	return true;
}

/* One turn of the clock.  Returns NULL if that slot had to be passed over. */
static MvpbtSlot *
take_slot(const MvpbtSlotTag *tag)
{
	MvpbtShared *shared = mvpbt_shared;
	MvpbtSlot *slot;

	if (shared->slots_in_use < mvpbt_max_indexes)
	{
		slot = &shared->slots[shared->slots_in_use];
		init_slot(slot);
		pg_write_barrier();
		shared->slots_in_use++;
	}
	else
		slot =
			&shared->slots[shared->clock_hand++ % (uint32) mvpbt_max_indexes];
	if (!slot->recently_used && rename_slot(slot, tag))
		return slot;
	slot->recently_used = false;
	return NULL;
}

static MvpbtSlot *
find_slot(const MvpbtSlotTag *tag)
{
	for (LWLockMode mode = LW_SHARED;; mode = LW_EXCLUSIVE)
	{
		SlotName *name;
		MvpbtSlot *slot;

		LWLockAcquire(&mvpbt_shared->table_lock, mode);
		name = hash_search(slot_names, tag, HASH_FIND, NULL);
		slot = name ? name->slot : NULL;
		if (slot == NULL && mode == LW_EXCLUSIVE &&
			(slot = take_slot(tag)) != NULL)
		{
			name = hash_search(slot_names, tag, HASH_ENTER, NULL);
			name->slot = slot;
		}
		LWLockRelease(&mvpbt_shared->table_lock);
		if (slot != NULL)
		{
			slot->recently_used = true;
			return slot;
		}
	}
}

/*
 * The index's slot.  It may be another's by the time it is locked.
 *
 * The files of a database that is moved, or dropped and made again, can come
 * back under the same names with other contents, and no hook tells a standby.
 * So a slot that was filled for another incarnation of it is emptied.
 */
MvpbtSlot *
mvpbt_slot_claim(const MvpbtSlotTag *tag, TransactionId incarnation)
{
	for (;;)
	{
		MvpbtSlot *slot = find_slot(tag);
		bool ready;

		LWLockAcquire(mvpbt_tree_stripe(slot), LW_SHARED);
		ready = mvpbt_slot_is(slot, tag) && slot->incarnation == incarnation;
		LWLockRelease(mvpbt_tree_stripe(slot));
		if (ready)
			return slot;

		LWLockAcquire(&slot->gate, LW_EXCLUSIVE);
		mvpbt_lock_trees(slot);
		ready = mvpbt_slot_is(slot, tag);
		if (ready && slot->incarnation != incarnation)
			empty_slot(slot, incarnation);
		mvpbt_unlock_trees(slot);
		LWLockRelease(&slot->gate);
		if (ready)
			return slot;
	}
}

/* Empties the slot if it is still that index's, and nobody is in it. */
void
mvpbt_slot_forget(MvpbtSlot *slot, const MvpbtSlotTag *tag)
{
	static const MvpbtSlotTag nobody;

	LWLockAcquire(&mvpbt_shared->table_lock, LW_EXCLUSIVE);
	if (mvpbt_slot_is(slot, tag))
		rename_slot(slot, &nobody);
	LWLockRelease(&mvpbt_shared->table_lock);
}

/* Frees the slots of a database that has been moved or dropped. */
void
mvpbt_forget_database(Oid database)
{
	for (int i = 0; OidIsValid(database) && i < mvpbt_shared->slots_in_use; i++)
	{
		MvpbtSlot *slot = &mvpbt_shared->slots[i];
		MvpbtSlotTag tag = slot->tag;

		if (mvpbt_file_database(tag.file) == database)
			mvpbt_slot_forget(slot, &tag);
	}
}

/* Asks for work, and wakes the database's worker or else the launcher. */
void
mvpbt_slot_request(MvpbtSlot *slot, uint32 wants)
{
	Latch *latch = mvpbt_shared->launcher;

	if ((pg_atomic_read_u32(&slot->wants) & wants) == wants)
		return;
	pg_atomic_fetch_or_u32(&slot->wants, wants);
	for (int i = 0; i < MVPBT_WORKER_LIMIT; i++)
	{
		volatile MvpbtWorkerSlot *worker = &mvpbt_shared->workers[i];
		Latch *theirs = worker->latch;

		if (theirs && worker->database == mvpbt_file_database(slot->tag.file))
			latch = theirs;
	}
	if (latch != NULL)
		SetLatch(latch);
}
