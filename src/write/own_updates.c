/*
 * own_updates.c
 *		Changes to HOT chains that our own snapshot sees only in part.
 *
 * READ COMMITTED may change a version that was committed after the snapshot.
 * If a later command shares that snapshot, as the actions of a rule do, it can
 * see our HOT update but not the chain's beginning, or an early version of a
 * chain that we have ended.  The index knows only a chain's beginning and end,
 * so such a scan must let the table decide.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "mvpbt/write.h"
#include "utils/hsearch.h"
#include "utils/memutils.h"

/* The recent transactions whose versions in such chains we have changed. */
static struct
{
	HTAB *xids; /* NULL if there is none */
	TransactionId newest;
	CommandId first_cid;
} updated;

static void
forget_updates(void *arg)
{
	updated.xids = NULL;
}

static void
remember(TransactionId xid, CommandId cid)
{
	if (updated.xids == NULL)
	{
		static MemoryContextCallback callback = {forget_updates};
		HASHCTL sizes = {.keysize = sizeof(xid),
						 .entrysize = sizeof(xid),
						 .hcxt = TopTransactionContext};

		updated.xids = hash_create("mvpbt updated rows", 8, &sizes,
								   HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
		MemoryContextRegisterResetCallback(TopTransactionContext, &callback);
		updated.newest = xid;
		updated.first_cid = cid;
	}
	hash_search(updated.xids, &xid, HASH_ENTER, NULL);
	if (TransactionIdFollows(xid, updated.newest))
		updated.newest = xid;
	updated.first_cid = Min(updated.first_cid, cid);
}

/*
 * Notes that command cid has updated or deleted this version of a HOT chain,
 * for mvpbt_sees_update_of_unseen.  The caller has its page pinned.
 */
void
mvpbt_note_chain_change(HeapTupleHeader version, CommandId cid)
{
	TransactionId xid = HeapTupleHeaderGetXmin(version);

	if (!TransactionIdPrecedes(xid, TransactionXmin) &&
		!TransactionIdIsCurrentTransactionId(xid))
		remember(xid, cid);
}

/* Called after a HOT update of the version at old. */
void
mvpbt_note_hot_update(Relation table, ItemPointer old, CommandId cid)
{
	MvpbtOldRow row;

	mvpbt_pin_old_row(table, old, &row);
	mvpbt_note_chain_change(row.tuple.t_data, cid);
	ReleaseBuffer(row.buffer);
}

static bool
any_updated(const TransactionId *xids, int count)
{
	for (int i = 0; i < count; i++)
		if (hash_search(updated.xids, &xids[i], HASH_FIND, NULL) != NULL)
			return true;
	return false;
}

/*
 * May the snapshot see this transaction's change to a HOT chain, but not the
 * version that was changed?  If so, a scan must let the table decide.
 */
bool
mvpbt_sees_update_of_unseen(Snapshot snapshot)
{
	if (likely(updated.xids == NULL) || snapshot == NULL ||
		snapshot->snapshot_type != SNAPSHOT_MVCC ||
		updated.first_cid >= snapshot->curcid)
		return false;
	return !TransactionIdPrecedes(updated.newest, snapshot->xmax) ||
		   snapshot->suboverflowed ||
		   any_updated(snapshot->xip, (int) snapshot->xcnt) ||
		   any_updated(snapshot->subxip, snapshot->subxcnt);
}
