/*
 * gaps.c
 *		A claim on the free keys between two entries of a unique index.
 *
 * Its owner adds ascending keys there with no search and no key lock, and they
 * share WAL records.  They wait in shared memory, so nobody depends on the
 * owner to get on: whoever wants a key in the gap appends them to the index,
 * ends the claim, and then searches as usual.
 */
#include "postgres.h"

#include "access/xact.h"
#include "mvpbt/settings.h"
#include "mvpbt/write.h"
#include "storage/procarray.h"

/* The shared place for the index's claim.  Other indexes may map to it too. */
static MvpbtGap *
gap_of(const MvpbtIndex *handle)
{
	return &mvpbt_shared->gaps[handle->oid % MVPBT_GAPS];
}

static bool
is_claimed_in(const MvpbtGap *gap, const MvpbtIndex *handle)
{
	return memcmp(&gap->tag, &handle->tag, sizeof(MvpbtSlotTag)) == 0;
}

/* Does the record's key lie above "low", and below the gap's end? */
static bool
lies_between(const MvpbtKeyDesc *desc, const MvpbtPosition *low,
			 const MvpbtRecord *record, const MvpbtGap *gap)
{
	return mvpbt_compare_keys(desc, low->key, low->keylen, record->key,
							  record->keylen) < 0 &&
		   (gap->end.keylen == 0 ||
			mvpbt_compare_keys(desc, record->key, record->keylen, gap->end.key,
							   gap->end.keylen) < 0);
}

static void
set_key(MvpbtPosition *position, const uint8 *key, int keylen)
{
	position->keylen = keylen;
	memcpy(position->key, key, keylen);
}

/* These two need the gap's lock, exclusively. */

static void
append_waiting(MvpbtGap *gap, Relation index, GlobalVisState *horizon)
{
	MvpbtAppend append = {mvpbt_index(index), index, &gap->chunk, horizon};

	if (gap->chunk.size > 0)
		mvpbt_pn_append(&append, 1);
}

static void
end_claim(MvpbtGap *gap)
{
	gap->tag = (MvpbtSlotTag){0};
	gap->claims_ended++;
}

/* Takes the gap's lock, unless the claim has ended. */
static bool
lock_own(MvpbtClaim *claim)
{
	if (claim->gap == NULL)
		return false;
	mvpbt_lock(&claim->gap->lock, LW_EXCLUSIVE);
	if (likely(claim->gap->claims_ended == claim->number))
		return true;
	LWLockRelease(&claim->gap->lock);
	claim->gap = NULL;
	return false;
}

/*
 * Publishes a claim on all keys above last's, or returns false if the place is
 * taken.  From here on, a rival that wants such a key ends the claim.
 */
static bool
announce(MvpbtClaim *claim, const MvpbtIndex *handle, const MvpbtRecord *last)
{
	MvpbtGap *gap = gap_of(handle);

	if (!LWLockConditionalAcquire(&gap->lock, LW_EXCLUSIVE))
		return false;
	if (gap->tag.identity == 0)
	{
		*claim = (MvpbtClaim){gap, gap->claims_ended};
		gap->tag = handle->tag;
		gap->xid = GetCurrentTransactionIdIfAny();
		gap->chunk.size = gap->end.keylen = 0;
		set_key(&gap->start, last->key, last->keylen);
		set_key(&gap->last, last->key, last->keylen);
	}
	LWLockRelease(&gap->lock);
	return claim->gap != NULL;
}

/*
 * Takes and releases each key lock, so that any writer that missed the
 * announcement has appended its key.  Returns false if a lock stays busy.
 */
static bool
try_all_key_locks(void)
{
	for (int i = 0; i < MVPBT_KEY_LOCKS; i++)
	{
		if (!mvpbt_lock_soon(&mvpbt_shared->key_locks[i].lock, LW_SHARED))
			return false;
		LWLockRelease(&mvpbt_shared->key_locks[i].lock);
	}
	return true;
}

/*
 * Any entry ends the gap, even a dead one.  An update that keeps its key takes
 * no notice of claims, and may commit while we look; but our snapshot keeps its
 * old version from being cleaned away.
 */
static void
find_end(MvpbtClaim *claim, Relation index, const MvpbtRecord *last)
{
	MvpbtRange above = mvpbt_whole_range;
	MvpbtCursor cursor;
	const MvpbtEntry *next;

	mvpbt_cursor_init(&cursor, index, MVPBT_SEE_CANDIDATES, NULL);
	cursor.viewer.dead_limit = 1;
	mvpbt_probe_at(cursor.handle->desc, last->key, last->keylen, PG_UINT64_MAX,
				   -1, &above.lower);
	mvpbt_cursor_start(&cursor, &above, 1);
	if ((next = mvpbt_cursor_next(&cursor)) != NULL && lock_own(claim))
	{
		set_key(&claim->gap->end, next->key, next->keylen);
		LWLockRelease(&claim->gap->lock);
	}
	mvpbt_cursor_free(&cursor);
}

/*
 * Tries to claim the gap above a key that is in the index, and waits for no
 * other writer.  claim->gap must be NULL, and stays so on failure.  The caller
 * has a snapshot, and must release or drop the claim, after an error too.
 */
void
mvpbt_gap_claim(MvpbtClaim *claim, Relation index, const MvpbtRecord *last)
{
	if (!announce(claim, mvpbt_index(index), last))
		return;
	MVPBT_STOP_POINT("gap_announced");
	if (try_all_key_locks())
		find_end(claim, index, last);
	else
		mvpbt_gap_drop(claim);
	MVPBT_STOP_POINT("gap_claimed");
}

/*
 * Adds matter whose key is in the gap and above all that were added, and so is
 * unique.  Otherwise, or if the claim has ended, returns false.
 */
bool
mvpbt_gap_add(MvpbtClaim *claim, const MvpbtIndex *handle, Relation index,
			  const MvpbtRecord *record, GlobalVisState *horizon)
{
	MvpbtGap *gap = claim->gap;
	bool fits;

	if (!lock_own(claim))
		return false;
	fits = lies_between(handle->desc, &gap->last, record, gap);
	if (fits)
	{
		while (!mvpbt_chunk_add(&gap->chunk, record))
			append_waiting(gap, index, horizon);
		set_key(&gap->last, record->key, record->keylen);
	}
	LWLockRelease(&gap->lock);
	return fits;
}

/* Appends the records that wait, and ends the claim, if there is one. */
void
mvpbt_gap_release(MvpbtClaim *claim, Relation index, GlobalVisState *horizon)
{
	if (!lock_own(claim))
		return;
	append_waiting(claim->gap, index, horizon);
	LWLockRelease(&claim->gap->lock);
	mvpbt_gap_drop(claim);
}

/* Ends the claim, if there is one, and loses what waits.  Never raises. */
void
mvpbt_gap_drop(MvpbtClaim *claim)
{
	if (!lock_own(claim))
		return;
	end_claim(claim->gap);
	LWLockRelease(&claim->gap->lock);
	claim->gap = NULL;
}

/*
 * Ends anybody's claim on the record's key, or with NULL on any key, and
 * appends what waits there, so that a search finds it.  If a record is given,
 * the caller holds its key lock.
 */
void
mvpbt_gap_revoke(Relation index, const MvpbtRecord *record)
{
	const MvpbtIndex *handle = mvpbt_index(index);
	MvpbtGap *gap = gap_of(handle);

	/*
	 * This test needs no lock: a claim that is announced after we took our key
	 * lock is not used until we release that.
	 */
	if (likely(!is_claimed_in(gap, handle)))
		return;
	mvpbt_lock(&gap->lock, LW_EXCLUSIVE);
	if (is_claimed_in(gap, handle) &&
		(record == NULL ||
		 lies_between(handle->desc, &gap->start, record, gap)))
	{
		/* VACUUM may have settled the index since its owner aborted. */
		if (TransactionIdIsInProgress(gap->xid))
			append_waiting(gap, index, NULL);
		end_claim(gap);
	}
	LWLockRelease(&gap->lock);
}
