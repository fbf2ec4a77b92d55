/*
 * pending.c
 *		Records of the running statement that are not yet in their logs.
 *
 * No other transaction can see them before the commit, so they may wait, and
 * share one WAL record.  They go out when their chunk is full, before this
 * backend or its parallel workers read the index, at the end of a statement
 * that writes, and at the latest before the commit.  In the last two cases,
 * several indexes share a record.
 *
 * An index's records wait either here or in a gap that we have claimed, never
 * in both, so they reach the log in their order.
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/xact.h"
#include "mvpbt/write.h"
#include "mvpbt/settings.h"
#include "port/pg_bitutils.h"
#include "utils/memutils.h"

/* More indexes than this in one statement cause an early flush. */
#define MOST_PENDING 32

typedef struct Pending
{
	Oid index; /* InvalidOid: unused */
	uint64 identity;
	SubTransactionId subtransaction;
	GlobalVisState *horizon;
	MvpbtChunk chunk;
	MvpbtClaim claim;
	int records;	 /* added since they were last counted as written */
	bool has_unique; /* some of them hold a unique key */
	/* An update's anti-matter, held in case its matter has the same key. */
	uint64 successor;
	MvpbtRecord held;
	uint8 held_key[MVPBT_MAX_KEY_SIZE];
} Pending;

static Pending **pendings;
static int npending; /* none from here on is in use */
static int nallocated;

/* The key locks that the commit must pass; see mvpbt_pending_add_unique. */
static uint64 locks_to_pass[MVPBT_KEY_LOCKS / 64];

/* Records in a gap are counted for rollbacks in batches of this many. */
#define RECORDS_PER_COUNT 256

static Pending *
find_by_handle(const MvpbtIndex *handle)
{
	for (int i = 0; i < npending; i++)
		if (pendings[i]->index == handle->oid &&
			pendings[i]->identity == handle->tag.identity)
			return pendings[i];
	return NULL;
}

static Pending *
find(Relation index)
{
	for (int i = 0; i < npending; i++)
		if (pendings[i]->index == RelationGetRelid(index))
			return find_by_handle(mvpbt_index(index));
	return NULL;
}

static void
discard(Pending *pending)
{
	mvpbt_gap_drop(&pending->claim);
	pending->index = InvalidOid;
}

static void
count_as_written(Pending *pending, const MvpbtIndex *handle)
{
	mvpbt_note_written(handle, pending->subtransaction, pending->records);
	pending->records = 0;
}

static MvpbtAppend
append_of(Pending *pending, Relation index)
{
	return (MvpbtAppend){mvpbt_index(index), index, &pending->chunk,
						 pending->horizon};
}

/* The chunk is emptied exactly if it has reached the log, even on an error. */
static void
write_chunk(Pending *pending, Relation index)
{
	MvpbtAppend append;

	mvpbt_gap_release(&pending->claim, index, pending->horizon);
	if (pending->records == 0)
		return;
	append = append_of(pending, index);
	if (pending->chunk.size > 0)
		mvpbt_pn_append(&append, 1);
	count_as_written(pending, append.handle);
	pending->has_unique = false;
}

static void
add_record(Pending *pending, Relation index, const MvpbtRecord *record)
{
	while (!mvpbt_chunk_add(&pending->chunk, record))
		write_chunk(pending, index);
	pending->records++;
}

static void
release_held(Pending *pending, Relation index)
{
	if (pending->successor != 0)
		add_record(pending, index, &pending->held);
	pending->successor = 0;
}

static bool
is_for(const Pending *pending, Relation index)
{
	return index != NULL &&
		   mvpbt_index(index)->tag.identity == pending->identity;
}

/*
 * An index that was rebuilt in the meantime has found these changes in the
 * table, and one that was dropped is NULL.  But if a later subtransaction did
 * that, its abort brings the old index back, which then needs the records.
 */
static void
flush(Pending *pending, Relation index)
{
	if (is_for(pending, index))
	{
		release_held(pending, index);
		write_chunk(pending, index);
	}
	else if (pending->subtransaction < GetCurrentSubTransactionId())
		return;
	discard(pending);
}

/* Appends this backend's pending records of one index to its log. */
void
mvpbt_pending_flush(Relation index)
{
	Pending *pending = find(index);

	if (pending != NULL)
		flush(pending, index);
}

/* Flushes a few indexes, with one WAL record for as many as can share it. */
static void
flush_together(Pending **group, int count)
{
	Oid oids[MVPBT_MOST_APPENDS];
	Relation indexes[MVPBT_MOST_APPENDS];
	MvpbtAppend appends[MVPBT_MOST_APPENDS];
	int nappends = 0;

	for (int i = 0; i < count; i++)
	{
		oids[i] = group[i]->index;
		indexes[i] = try_relation_open(oids[i], AccessShareLock);
	}
	for (int i = 0; i < count; i++)
		if (is_for(group[i], indexes[i]))
			release_held(group[i], indexes[i]);
	for (int i = 0; i < count; i++)
		if (group[i]->chunk.size > 0 && is_for(group[i], indexes[i]))
			appends[nappends++] = append_of(group[i], indexes[i]);
	if (nappends > 1)
		mvpbt_pn_append(appends, nappends);

	/*
	 * A user's comparison function may have run a query that flushed one of
	 * these and reused its Pending for another index.
	 */
	for (int i = 0; i < count; i++)
		if (group[i]->index == oids[i])
			flush(group[i], indexes[i]);
	for (int i = 0; i < count; i++)
	{
		if (indexes[i] == NULL)
			continue;
		mvpbt_apply_backpressure(indexes[i]);
		relation_close(indexes[i], AccessShareLock);
	}
}

/* Appends all pending records.  The caller holds no lightweight lock. */
void
mvpbt_pending_flush_all(void)
{
	for (int next = npending - 1; next >= 0;)
	{
		Pending *group[MVPBT_MOST_APPENDS];
		int count = 0;

		for (; next >= 0 && count < MVPBT_MOST_APPENDS; next--)
			if (OidIsValid(pendings[next]->index))
				group[count++] = pendings[next];
		flush_together(group, count);
	}
	while (npending > 0 && !OidIsValid(pendings[npending - 1]->index))
		npending--;
}

static int
first_unused(void)
{
	int i = 0;

	while (i < npending && OidIsValid(pendings[i]->index))
		i++;
	return i;
}

static Pending *
take_unused(void)
{
	int i = first_unused();

	if (i >= MOST_PENDING)
	{
		mvpbt_pending_flush_all();
		i = first_unused();
	}
	if (i == nallocated)
	{
		Size size = (i + 1) * sizeof(Pending *);

		pendings = pendings ? repalloc(pendings, size)
							: MemoryContextAlloc(TopMemoryContext, size);
		pendings[i] = MemoryContextAllocZero(TopMemoryContext, sizeof(Pending));
		nallocated++;
	}
	npending = Max(npending, i + 1);
	return pendings[i];
}

/* The place for the current subtransaction's records.  It has no claim. */
static Pending *
pending_for(Relation table, Relation index)
{
	Pending *pending = find(index);
	uint64 identity = mvpbt_index(index)->tag.identity;

	if (pending != NULL &&
		pending->subtransaction == GetCurrentSubTransactionId() &&
		pending->claim.gap == NULL)
		return pending;
	if (pending != NULL)
		flush(pending, index);
	pending = take_unused();
	pending->index = RelationGetRelid(index);
	pending->identity = identity;
	pending->subtransaction = GetCurrentSubTransactionId();
	pending->horizon = mvpbt_gc ? GlobalVisTestFor(table) : NULL;
	pending->chunk.size = pending->records = 0;
	pending->has_unique = false;
	pending->successor = 0;
	return pending;
}

/*
 * Before a key is looked up and added under its lock: makes sure that the
 * lookup finds our own unique keys, and that the add flushes no other index.
 */
void
mvpbt_pending_prepare(Relation table, Relation index)
{
	Pending *pending = pending_for(table, index);

	if (pending->has_unique)
		write_chunk(pending, index);
}

/*
 * Adds a copy of the record to the index's pending ones.  That may append
 * earlier records to the log.  One with old_tid set replaces the held
 * anti-matter; see mvpbt_pending_pair.
 */
void
mvpbt_pending_add(Relation table, Relation index, const MvpbtRecord *record)
{
	Pending *pending = pending_for(table, index);

	if (record->old_tid != 0)
		pending->successor = 0;
	release_held(pending, index);
	add_record(pending, index, record);
}

/*
 * mvpbt_pending_add without an open index.  Returns false, with nothing added,
 * unless the record fits this subtransaction's chunk and nothing has to be
 * written first.
 */
bool
mvpbt_pending_try_add(const MvpbtIndex *handle, const MvpbtRecord *record)
{
	Pending *pending = find_by_handle(handle);

	if (pending == NULL ||
		pending->subtransaction != GetCurrentSubTransactionId() ||
		pending->claim.gap != NULL || pending->successor != 0 ||
		!mvpbt_chunk_add(&pending->chunk, record))
		return false;
	pending->records++;
	return true;
}

/*
 * Adds a replacement that keeps its unique key.  key_lock is that key's lock,
 * and is not held.  The record may stay pending, since a rival finds the old
 * version and waits for us.  But a rival that has already read the index must
 * not find us committed when it looks at the table.  It holds the key lock over
 * both, so our commit first takes and releases that lock.
 */
void
mvpbt_pending_add_unique(Relation table, Relation index,
						 const MvpbtRecord *record, LWLock *key_lock)
{
	Size number = (LWLockPadded *) key_lock - mvpbt_shared->key_locks;

	locks_to_pass[number / 64] |= UINT64CONST(1) << number % 64;
	mvpbt_pending_add(table, index, record);
	pending_for(table, index)->has_unique = true;
}

static void
pass_key_locks(void)
{
	for (Size word = 0; word < lengthof(locks_to_pass); word++)
	{
		for (uint64 *bits = &locks_to_pass[word]; *bits != 0;
			 *bits &= *bits - 1)
		{
			Size number = word * 64 + pg_rightmost_one_pos64(*bits);

			mvpbt_lock(&mvpbt_shared->key_locks[number].lock, LW_SHARED);
			LWLockRelease(&mvpbt_shared->key_locks[number].lock);
		}
	}
}

/* Tries to claim the gap above a unique key that we have just appended. */
void
mvpbt_pending_claim_gap(Relation table, Relation index, const MvpbtRecord *last)
{
	mvpbt_pending_flush(index);
	mvpbt_gap_claim(&pending_for(table, index)->claim, index, last);
}

/* Adds unique matter to our gap, if we have one and it fits; else false. */
bool
mvpbt_pending_add_in_gap(const MvpbtIndex *handle, Relation index,
						 const MvpbtRecord *record)
{
	Pending *pending = find_by_handle(handle);

	if (pending == NULL ||
		pending->subtransaction != GetCurrentSubTransactionId() ||
		!mvpbt_gap_add(&pending->claim, handle, index, record,
					   pending->horizon))
		return false;
	if (++pending->records >= RECORDS_PER_COUNT)
		count_as_written(pending, handle);
	return true;
}

/*
 * Holds back the anti-matter of an update whose new version is at successor, so
 * that one record can stand for both halves if the key stays the same.
 */
void
mvpbt_pending_hold(Relation table, Relation index, const MvpbtRecord *anti,
				   uint64 successor)
{
	Pending *pending = pending_for(table, index);

	release_held(pending, index);
	pending->held = *anti;
	pending->held.key = memcpy(pending->held_key, anti->key, anti->keylen);
	pending->successor = successor;
}

/*
 * Sets matter->old_tid if it replaces the held version under the same key.
 * Adding it then stands for the held record too.
 */
void
mvpbt_pending_pair(Relation index, MvpbtRecord *matter)
{
	Pending *pending = find(index);

	if (pending != NULL && pending->successor == matter->tid &&
		pending->subtransaction == GetCurrentSubTransactionId() &&
		pending->held.xid == matter->xid && pending->held.cid == matter->cid &&
		pending->held.keylen == matter->keylen &&
		memcmp(pending->held_key, matter->key, matter->keylen) == 0)
		matter->old_tid = pending->held.tid;
}

static void
at_transaction_event(XactEvent event, void *arg)
{
	if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE)
	{
		mvpbt_pending_flush_all();
		pass_key_locks();
	}
	else if (event == XACT_EVENT_ABORT)
		while (npending > 0)
			discard(pendings[--npending]);
}

static void
at_subtransaction_event(SubXactEvent event, SubTransactionId own,
						SubTransactionId parent, void *arg)
{
	for (int i = 0; event == SUBXACT_EVENT_ABORT_SUB && i < npending; i++)
		if (pendings[i]->subtransaction >= own)
			discard(pendings[i]);
}

void
mvpbt_pending_install(void)
{
	RegisterXactCallback(at_transaction_event, NULL);
	RegisterSubXactCallback(at_subtransaction_event, NULL);
}
