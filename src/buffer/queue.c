/*
 * queue.c
 *		Writers that find an index's append lock taken.
 *
 * Each leaves a copy of its chunk in a list, and the next to get the lock logs
 * them all in one WAL record.  So the more writers wait, the more each turn at
 * the lock does.  All hold the gate, so they mean the same log.
 *
 * Whoever gets the lock empties the list, but need not log every chunk in it.
 * A writer whose chunk is left out goes on waiting for the lock, as if alone.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/buffer.h"
#include "storage/proc.h"

static MvpbtWaiter *
own_place(void)
{
	ptrdiff_t number = MyProc - ProcGlobal->allProcs;

	return number < MaxBackends ? &mvpbt_shared->waiters[number] : NULL;
}

static void
enqueue(MvpbtSlot *slot, MvpbtWaiter *self, const MvpbtChunk *chunk)
{
	self->logged = false;
	self->size = chunk->size;
	memcpy(self->bytes, chunk->bytes, chunk->size);
	self->next = pg_atomic_read_u32(&slot->queue);
	while (!pg_atomic_compare_exchange_u32(&slot->queue, &self->next,
										   self - mvpbt_shared->waiters + 1))
		continue;
}

/*
 * Returns true with the lock, or false once the chunk is logged.  Each try
 * takes the lock's cache line, so only the first in the queue tries often.
 */
static bool
await_turn(MvpbtSlot *slot, const MvpbtWaiter *self)
{
	for (int tries = 0; tries < MVPBT_LOCK_TRIES && !self->logged; tries++)
	{
		if (self->next == 0 &&
			LWLockConditionalAcquire(&slot->append, LW_EXCLUSIVE))
			return true;
		for (int i = 0; i < 4; i++)
			SPIN_DELAY();
	}
	while (!self->logged)
		if (LWLockAcquireOrWait(&slot->append, LW_EXCLUSIVE))
			return true;
	return false;
}

/*
 * Takes the append lock and returns true, unless another writer has logged the
 * chunk meanwhile.  With the lock, the caller must call mvpbt_queue_gather
 * before anything that can raise.
 */
bool
mvpbt_queue_for_lock(MvpbtSlot *slot, const MvpbtChunk *chunk)
{
	MvpbtWaiter *self;
	bool locked;

	if (likely(pg_atomic_read_u32(&slot->queue) == 0 &&
			   LWLockConditionalAcquire(&slot->append, LW_EXCLUSIVE)))
		return true;
	if ((self = own_place()) == NULL || chunk->size > MVPBT_WAITER_BYTES)
	{
		mvpbt_lock(&slot->append, LW_EXCLUSIVE);
		return true;
	}
	enqueue(slot, self, chunk);
	locked = await_turn(slot, self);
	pg_read_barrier();
	if (!self->logged)
		return true;
	if (locked)
		LWLockRelease(&slot->append);
	return false;
}

/*
 * Empties the queue, and returns the chunk to log: the caller's own, or a copy
 * in the group with those of other writers after it.
 */
const MvpbtChunk *
mvpbt_queue_gather(MvpbtSlot *slot, const MvpbtChunk *own,
				   MvpbtGroupAppend *group)
{
	MvpbtChunk *all = &group->chunk;
	const MvpbtWaiter *self = own_place();

	group->count = 0;
	if (likely(pg_atomic_read_u32(&slot->queue) == 0))
		return own;
	memcpy(all->bytes, own->bytes, own->size);
	all->size = own->size;
	for (uint32 next = pg_atomic_exchange_u32(&slot->queue, 0); next != 0;)
	{
		MvpbtWaiter *waiter = &mvpbt_shared->waiters[next - 1];

		next = waiter->next;
		if (waiter == self || group->count == lengthof(group->waiters) ||
			all->size + waiter->size > MVPBT_CHUNK_SIZE)
			continue;
		memcpy(all->bytes + all->size, waiter->bytes, waiter->size);
		all->size += waiter->size;
		group->waiters[group->count++] = waiter;
	}
	return all;
}

/* Lets the group's writers go on.  The caller still has the append lock. */
void
mvpbt_queue_release(const MvpbtGroupAppend *group)
{
	if (group->count > 0)
		pg_memory_barrier();
	for (int i = 0; i < group->count; i++)
		group->waiters[i]->logged = true;
}
