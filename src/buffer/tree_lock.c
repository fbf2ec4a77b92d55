/*
 * tree_lock.c
 *		A slot's tree lock, which is shared far more often than it is not.
 *
 * Even a shared lock changes its cache line, so on a large server one lock
 * would limit all users of an index.  This one has stripes: a backend shares
 * only its own, and takes all to have the trees to itself.
 */
#include "postgres.h"

#include "mvpbt/buffer.h"

static void
unlock_stripes(MvpbtSlot *slot, int count)
{
	while (count > 0)
		LWLockRelease(&slot->tree[--count].lock);
}

/* Takes all the stripes and returns NULL, or none and returns a busy one. */
static LWLock *
try_stripes(MvpbtSlot *slot, bool spin)
{
	for (int i = 0; i < MVPBT_TREE_STRIPES; i++)
	{
		LWLock *lock = &slot->tree[i].lock;

		if (spin ? mvpbt_lock_soon(lock, LW_EXCLUSIVE)
				 : LWLockConditionalAcquire(lock, LW_EXCLUSIVE))
			continue;
		unlock_stripes(slot, i);
		return lock;
	}
	return NULL;
}

/*
 * Takes the tree lock exclusively.  It holds no stripe while it sleeps, so that
 * a slow comparison in one reader does not stop the others.
 */
void
mvpbt_lock_trees(MvpbtSlot *slot)
{
	LWLock *busy;

	while ((busy = try_stripes(slot, true)) != NULL)
		if (LWLockAcquireOrWait(busy, LW_EXCLUSIVE))
			LWLockRelease(busy);
}

/* Likewise, but returns false if that would mean a wait. */
bool
mvpbt_try_lock_trees(MvpbtSlot *slot)
{
	return try_stripes(slot, false) == NULL;
}

/* Releases the exclusive tree lock. */
void
mvpbt_unlock_trees(MvpbtSlot *slot)
{
	unlock_stripes(slot, MVPBT_TREE_STRIPES);
}
