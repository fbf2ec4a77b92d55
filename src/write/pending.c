/*
 * pending.c
 *		Records of the running statement that are not yet in their logs.
 *
 * No other transaction can see them before the commit, so they may wait, and
 * share one WAL record.  They go out when their chunk is full, before this
 * backend or its parallel workers read the index, at the end of a statement
 * that writes, and at the latest before the commit.
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/xact.h"
#include "mvpbt/write.h"
#include "mvpbt/settings.h"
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
	/* An update's anti-matter, held in case its matter has the same key. */
	uint64 successor;
	MvpbtRecord held;
	uint8 held_key[MVPBT_MAX_KEY_SIZE];
} Pending;

static Pending *pendings[MOST_PENDING];
static int npending;

static Pending *
find(Relation index)
{
	for (int i = 0; i < npending; i++)
		if (pendings[i]->index == RelationGetRelid(index))
			return pendings[i];
	return NULL;
}

/* The chunk is emptied exactly if it has reached the log, even on an error. */
static void
write_chunk(Pending *pending, Relation index)
{
	if (pending->chunk.size > 0)
		mvpbt_pn_append(mvpbt_index(index), index, &pending->chunk,
						pending->horizon);
}

static void
add_record(Pending *pending, Relation index, const MvpbtRecord *record)
{
	while (!mvpbt_chunk_add(&pending->chunk, record))
		write_chunk(pending, index);
}

static void
release_held(Pending *pending, Relation index)
{
	if (pending->successor != 0)
		add_record(pending, index, &pending->held);
	pending->successor = 0;
}

static void
flush(Pending *pending, Relation index)
{
	/* An index rebuilt in the meantime has found these changes in the table. */
	if (index != NULL && mvpbt_index(index)->tag.identity == pending->identity)
	{
		release_held(pending, index);
		write_chunk(pending, index);
	}
	pending->index = InvalidOid;
}

void
mvpbt_pending_flush(Relation index)
{
	Pending *pending = find(index);

	if (pending != NULL)
		flush(pending, index);
}

void
mvpbt_pending_flush_all(void)
{
	while (npending > 0)
	{
		Pending *pending = pendings[npending - 1];
		Relation index =
			OidIsValid(pending->index)
				? try_relation_open(pending->index, AccessShareLock)
				: NULL;

		flush(pending, index);
		npending--;
		if (index != NULL)
		{
			mvpbt_apply_backpressure(index);
			relation_close(index, AccessShareLock);
		}
	}
}

static Pending *
pending_for(Relation table, Relation index)
{
	Pending *pending = find(index);
	uint64 identity = mvpbt_index(index)->tag.identity;
	int i = 0;

	if (pending != NULL && pending->identity == identity &&
		pending->subtransaction == GetCurrentSubTransactionId())
		return pending;
	if (pending != NULL)
		flush(pending, index);
	while (i < npending && OidIsValid(pendings[i]->index))
		i++;
	if (i == MOST_PENDING)
	{
		mvpbt_pending_flush_all();
		i = 0;
	}
	if (pendings[i] == NULL)
		pendings[i] = MemoryContextAlloc(TopMemoryContext, sizeof(Pending));
	pending = pendings[i];
	pending->index = RelationGetRelid(index);
	pending->identity = identity;
	pending->subtransaction = GetCurrentSubTransactionId();
	pending->horizon = mvpbt_gc ? GlobalVisTestFor(table) : NULL;
	pending->chunk.size = 0;
	pending->successor = 0;
	npending = Max(npending, i + 1);
	return pending;
}

/* Makes sure that the next add for this index flushes no other. */
void
mvpbt_pending_prepare(Relation table, Relation index)
{
	pending_for(table, index);
}

void
mvpbt_pending_add(Relation table, Relation index, const MvpbtRecord *record)
{
	Pending *pending = pending_for(table, index);

	if (record->old_tid != 0)
		pending->successor = 0;
	release_held(pending, index);
	add_record(pending, index, record);
}

/* Adds the anti-matter of an update whose new version is at successor. */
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
		mvpbt_pending_flush_all();
	else if (event == XACT_EVENT_ABORT)
		npending = 0;
}

static void
at_subtransaction_event(SubXactEvent event, SubTransactionId own,
						SubTransactionId parent, void *arg)
{
	for (int i = 0; event == SUBXACT_EVENT_ABORT_SUB && i < npending; i++)
		if (pendings[i]->subtransaction >= own)
			pendings[i]->index = InvalidOid;
}

void
mvpbt_pending_install(void)
{
	RegisterXactCallback(at_transaction_event, NULL);
	RegisterSubXactCallback(at_subtransaction_event, NULL);
}
