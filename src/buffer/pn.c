/*
 * pn.c
 *		Keeping a slot and its PNs in step with the index's pages.
 *
 * Whoever finds them missing or behind catches them up.  That one path serves
 * restart, recovery, standbys, copied files and trees that were thrown away.
 */
#include "postgres.h"

#include "access/xlog.h"
#include "miscadmin.h"
#include "mvpbt/buffer.h"
#include "mvpbt/settings.h"

/*
 * Lightweight locks hold off a cancel, so catching up a shared tree releases
 * them after this many pages of the log.  That much work is a "turn".
 */
#define PAGES_PER_TURN 32

typedef struct Applying
{
	MvpbtPn *pn;
	const MvpbtKeyDesc *desc;
	uint32 pause_at; /* a page of the log */
} Applying;

static bool
apply_record(const MvpbtRecord *record, void *arg)
{
	Applying *to = arg;

	if (to->pn->tail.pages >= to->pause_at)
		return false;
	to->pn->min_xid = Min(to->pn->min_xid, record->xid);
	mvpbt_tally(&to->pn->tally, record);
	return mvpbt_tree_insert(to->pn, to->desc, record);
}

/*
 * Takes the gate, or our stripe of the tree lock, of the index's slot.  If that
 * slot has gone to another index, claims a new one first.
 */
static MvpbtSlot *
lock_slot(MvpbtIndex *handle, bool gate, LWLockMode mode)
{
	for (;;)
	{
		MvpbtSlot *slot = handle->slot;
		LWLock *lock = gate ? &slot->gate : mvpbt_tree_stripe(slot);

		while (!mvpbt_lock_soon(lock, mode) && !LWLockAcquireOrWait(lock, mode))
			CHECK_FOR_INTERRUPTS();
		if (likely(mvpbt_slot_is(slot, &handle->tag)))
		{
			if (!slot->recently_used)
				slot->recently_used = true;
			return slot;
		}
		LWLockRelease(lock);
		handle->slot = mvpbt_slot_claim(&handle->tag, handle->incarnation);
		handle->slot->index_oid = handle->oid;
	}
}

static MvpbtSlot *
lock_all(MvpbtIndex *handle)
{
	MvpbtSlot *slot = lock_slot(handle, true, LW_EXCLUSIVE);

	mvpbt_lock_trees(slot);
	return slot;
}

static void
unlock_all(MvpbtSlot *slot)
{
	mvpbt_unlock_trees(slot);
	LWLockRelease(&slot->gate);
}

/*
 * On a standby, replay changes pages without updating the slot.  This number
 * rises when it has, before any snapshot can see the change.  It is 0 on a
 * primary.
 */
static inline uint64
replay_position(const MvpbtIndex *handle)
{
	if (!RecoveryInProgress())
		return 0;
	pg_read_barrier();
	return 1 + pg_atomic_read_u64(handle->replayed);
}

static inline bool
is_current(const MvpbtSlot *slot, uint64 replayed)
{
	return slot->synced &&
		   (replayed ? slot->replayed >= replayed : slot->replayed == 0);
}

static inline bool
has_tree(const MvpbtPn *pn)
{
	return pn->root != NULL && !pn->broken;
}

/*
 * Reads on to the log's end, or returns MORE at the end of a turn.  A tree that
 * cannot follow is thrown away.
 */
static MvpbtStep
catch_up(MvpbtIndex *handle, Relation index, MvpbtPn *pn)
{
	Applying to = {pn, handle->desc};
	MvpbtStep step = MVPBT_STEP_MORE;

	if (has_tree(pn))
	{
		to.pause_at = pn->tail.pages + PAGES_PER_TURN;
		pn->broken = true;
		step = mvpbt_log_read(index, &pn->log, &pn->tail, apply_record, &to);
		pn->broken = step == MVPBT_STEP_STALE;
		if (step == MVPBT_STEP_MORE && pn->tail.pages < to.pause_at)
		{
			pn->broken = true;
			pn->outgrown = pn->nodes;
		}
		if (!pn->broken)
			return step;
	}
	if (pn->broken)
		mvpbt_tree_discard(pn);
	if (step == MVPBT_STEP_MORE)
		step = mvpbt_log_read(index, &pn->log, &pn->tail, NULL, NULL);
	return step;
}

static void
match_logs(MvpbtSlot *slot, const MvpbtMeta *meta)
{
	MvpbtPn *pns = slot->pns;

	if (pns[MVPBT_ACTIVE].log.id != 0 &&
		pns[MVPBT_ACTIVE].log.id == meta->logs[MVPBT_SEALED].id)
	{
		mvpbt_tree_discard(&pns[MVPBT_SEALED]);
		pns[MVPBT_SEALED] = pns[MVPBT_ACTIVE];
		pns[MVPBT_ACTIVE].root = NULL;
	}
	for (int i = 0; i < MVPBT_LOGS; i++)
	{
		if (pns[i].log.id != meta->logs[i].id)
		{
			mvpbt_tree_discard(&pns[i]);
			pns[i].tail = MVPBT_LOG_START;
			pns[i].misses = pns[i].outgrown = 0;
		}
		pns[i].log = meta->logs[i];
	}
}

/* The caller holds all the slot's locks.  May leave the rest to later turns. */
static void
sync_locked(MvpbtIndex *handle, Relation index, MvpbtSlot *slot)
{
	uint64 replayed = replay_position(handle);
	uint64 failed_at = 0;

	for (slot->synced = false; !slot->synced;)
	{
		PGAlignedBlock page;
		const MvpbtMeta *meta = mvpbt_meta(page.data);
		MvpbtStep step = MVPBT_STEP_END;

		mvpbt_meta_copy(index, &page);
		if (meta->generation == failed_at)
			mvpbt_corrupt(handle->desc->name, "a broken log");
		match_logs(slot, meta);
		slot->generation = failed_at = meta->generation;
		slot->replayed = replayed;
		for (int i = 0; i < MVPBT_LOGS && step == MVPBT_STEP_END; i++)
			step = catch_up(handle, index, &slot->pns[i]);
		if (step == MVPBT_STEP_MORE)
			return;
		slot->synced = step == MVPBT_STEP_END;
	}
}

/* Takes the gate or the tree lock, shared, of a slot that is up to date. */
static MvpbtSlot *
enter(MvpbtIndex *handle, Relation index, bool gate, bool follow_replay)
{
	uint64 replayed = follow_replay ? replay_position(handle) : 0;

	for (;;)
	{
		MvpbtSlot *slot = lock_slot(handle, gate, LW_SHARED);

		if (likely(follow_replay ? is_current(slot, replayed) : slot->synced))
			return slot;
		LWLockRelease(gate ? &slot->gate : mvpbt_tree_stripe(slot));

		slot = lock_all(handle);
		replayed = replay_position(handle);
		if (!is_current(slot, replayed))
			sync_locked(handle, index, slot);
		unlock_all(slot);
		MVPBT_STOP_POINT("catch_up");
		CHECK_FOR_INTERRUPTS();
	}
}

/*
 * Returns the current list of partitions, and fills in states[MVPBT_LOGS] with
 * the PNs that go with it.  Catches the slot up if needed, so the caller holds
 * none of its locks.  The view lasts as mvpbt_view_at says.
 */
MvpbtView *
mvpbt_current_view(MvpbtIndex *handle, Relation index, MvpbtPnState *states)
{
	for (;;)
	{
		MvpbtSlot *slot = enter(handle, index, false, true);
		uint64 generation = slot->generation;
		MvpbtView *view;

		for (int i = 0; i < MVPBT_LOGS; i++)
		{
			MvpbtPn *pn = &slot->pns[i];

			states[i] =
				(MvpbtPnState){.id = pn->log.id,
							   .pages = pn->tail.pages,
							   .nodes = pn->nodes,
							   .min_xid = has_tree(pn) ? pn->min_xid : 0,
							   .tally = pn->tally,
							   .cleaned = pg_atomic_read_u64(&pn->cleaned)};
		}
		LWLockRelease(mvpbt_tree_stripe(slot));
		view = mvpbt_view_at(handle, index, generation);
		if (likely(view->generation == generation))
			return view;

		/* The pages are ahead: a change is under way, or is being replayed. */
		slot = lock_all(handle);
		if (slot->generation < view->generation)
			sync_locked(handle, index, slot);
		unlock_all(slot);
		CHECK_FOR_INTERRUPTS();
	}
}

/* The log of PN MVPBT_ACTIVE or MVPBT_SEALED, after catching the slot up. */
MvpbtLogRef
mvpbt_pn_log(MvpbtIndex *handle, Relation index, int which)
{
	MvpbtSlot *slot = enter(handle, index, false, true);
	MvpbtLogRef log = slot->pns[which].log;

	LWLockRelease(mvpbt_tree_stripe(slot));
	return log;
}

static MvpbtPn *
pn_of(MvpbtSlot *slot, uint64 id)
{
	for (int i = 0; i < MVPBT_LOGS; i++)
		if (slot->pns[i].log.id == id)
			return &slot->pns[i];
	return NULL;
}

/*
 * Starts the shared tree of a log, if the pool has room for so many nodes.
 * Returns false if the slot is between two turns of other work, which must end
 * first.
 */
static bool
load_tree(MvpbtIndex *handle, Relation index, uint64 id, uint32 nodes)
{
	MvpbtSlot *slot;
	MvpbtPn *pn;
	bool synced;

	if (!mvpbt_make_room(nodes, handle->slot))
		return true;
	slot = lock_all(handle);
	synced = slot->synced;
	pn = pn_of(slot, id);
	if (pn != NULL && synced && !has_tree(pn))
	{
		mvpbt_tree_discard(pn);
		if (mvpbt_tree_create(pn))
		{
			pn->tail = MVPBT_LOG_START;
			sync_locked(handle, index, slot);
		}
	}
	unlock_all(slot);
	return synced;
}

/*
 * Catches the slot up, and loads missing trees: shared ones if that is worth
 * it, or else private ones of long logs.  Call it before taking a lightweight
 * lock under which the PNs will be read, so that this work can be cancelled.
 */
void
mvpbt_pn_load(MvpbtIndex *handle, Relation index)
{
	for (int i = 0; i < MVPBT_LOGS && !handle->temporary; i++)
	{
		MvpbtPn *pn = &handle->slot->pns[i];
		MvpbtLogRef log;

		/* Unlocked: a wrong guess only leaves the work to the read. */
		if (!handle->slot->synced)
			(void) mvpbt_pn_log(handle, index, i);
		if (has_tree(pn) || pn->tail.pages == 0)
			continue;
		if (mvpbt_tree_is_worth_loading(handle->slot, pn))
			load_tree(handle, index, pn->log.id, mvpbt_nodes_needed(pn));
		log = mvpbt_pn_log(handle, index, i);
		if (!has_tree(pn) && pn->tail.pages > MVPBT_SHORT_LOG && log.id != 0)
			mvpbt_private_load(handle, index, &log);
	}
}

/* Takes the gate, shared.  An empty log gets a tree first, if there is room. */
MvpbtSlot *
mvpbt_pn_enter_to_append(MvpbtIndex *handle, Relation index)
{
	MvpbtSlot *slot = enter(handle, index, true, true);
	const MvpbtPn *pn = &slot->pns[MVPBT_ACTIVE];
	uint64 id = pn->log.id;

	if (pn->tail.pages > 0 || pn->root != NULL || handle->temporary)
		return slot;
	LWLockRelease(&slot->gate);
	load_tree(handle, index, id, 1);
	return enter(handle, index, true, true);
}

/*
 * mvpbt_tree_fill on the PN with that log id; it takes the locks itself.
 * Returns MVPBT_STEP_STALE if that PN has been evicted.  Without a shared tree,
 * the batch may get more entries than are wanted.
 */
MvpbtStep
mvpbt_pn_fill(MvpbtIndex *handle, Relation index, uint64 id,
			  const MvpbtProbe *from, const MvpbtProbe *stop, int direction,
			  int wanted, MvpbtViewer *viewer, MvpbtBatch *batch)
{
	bool may_share = !handle->temporary && !viewer->reads_logs;
	bool cancellable = INTERRUPTS_CAN_BE_PROCESSED();
	MvpbtStep step = MVPBT_STEP_STALE;
	MvpbtLogRef log;
	MvpbtPn *pn;
	uint32 pages;
	uint32 nodes;

	for (bool may_load = may_share;;)
	{
		MvpbtSlot *slot = enter(handle, index, false, false);

		pn = pn_of(slot, id);
		if (pn == NULL || (may_share && has_tree(pn)))
		{
			if (pn != NULL)
				step = mvpbt_tree_fill(pn, handle->desc, from, stop, direction,
									   wanted, viewer, batch);
			LWLockRelease(mvpbt_tree_stripe(slot));
			return step;
		}
		log = pn->log;
		pages = pn->tail.pages;
		nodes = mvpbt_nodes_needed(pn);
		may_load = may_load && (cancellable || pages <= MVPBT_SHORT_LOG) &&
				   mvpbt_tree_is_worth_loading(slot, pn);
		LWLockRelease(mvpbt_tree_stripe(slot));
		if (!may_load)
			break;
		may_load = !load_tree(handle, index, id, nodes);
	}
	if (may_share && pages <= MVPBT_SHORT_LOG)
		return mvpbt_private_search(handle, index, &log, from, stop, direction,
									viewer, batch);
	return mvpbt_private_fill(handle, index, &log, from, stop, direction,
							  wanted, viewer, batch);
}

/*
 * Locks the slot for a change of the metapage, and marks it as out of date, so
 * that the next user catches it up if the change fails.
 */
static MvpbtSlot *
begin_change(MvpbtIndex *handle)
{
	MvpbtSlot *slot = lock_all(handle);

	slot->synced = false;
	return slot;
}

static void
end_change(MvpbtIndex *handle, Relation index, MvpbtSlot *slot)
{
	sync_locked(handle, index, slot);
	unlock_all(slot);
}

/*
 * Seals the active PN and opens the next.  The caller holds the eviction job's
 * lock.  Raises if there is a sealed PN already.
 */
void
mvpbt_seal(MvpbtIndex *handle, Relation index)
{
	MvpbtSlot *slot = begin_change(handle);

	mvpbt_meta_seal(index);
	end_change(handle, index, slot);
}

/*
 * Changes the list of partitions, and brings the slot up to date.  The caller
 * holds the lock of change->job, and none of the slot's.
 */
void
mvpbt_publish(MvpbtIndex *handle, Relation index, const MvpbtListChange *change)
{
	MvpbtSlot *slot = begin_change(handle);

	mvpbt_meta_change_list(index, change);
	end_change(handle, index, slot);
}

/* mvpbt_meta_set_recheck, so that every scan that starts later knows of it. */
void
mvpbt_set_recheck(MvpbtIndex *handle, Relation index, bool on, uint64 xid)
{
	MvpbtSlot *slot = begin_change(handle);

	mvpbt_meta_set_recheck(index, on, xid);
	end_change(handle, index, slot);
}
