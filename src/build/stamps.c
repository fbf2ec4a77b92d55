/*
 * stamps.c
 *		What a build reads from the table's pages beside the rows' values.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/visibilitymap.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "miscadmin.h"
#include "mvpbt/build.h"

static HeapTupleHeader
tuple_at(Page page, OffsetNumber offset)
{
	ItemId item = PageGetItemId(page, offset);

	if (ItemIdIsRedirected(item))
		item = PageGetItemId(page, ItemIdGetRedirect(item));
	return (HeapTupleHeader) PageGetItem(page, item);
}

static MvpbtHalf
half_of(MvpbtStamps *stamps, MvpbtKind kind, TransactionId xid,
		HeapTupleHeader tuple)
{
	MvpbtHalf half = {.kind = kind, .xid = mvpbt_widen(xid)};

	if (half.xid < stamps->horizon)
		half.xid = MVPBT_FROZEN;
	else if (TransactionIdIsCurrentTransactionId(xid))
	{
		half.status = MVPBT_OPEN;
		half.cid = kind == MVPBT_REGULAR ? HeapTupleHeaderGetCmin(tuple)
										 : HeapTupleHeaderGetCmax(tuple);
	}
	return half;
}

/*
 * Gives an entry the timestamps of the row that the build's scan stands on.
 * A HOT chain begins with its oldest surviving member, and ends with its last.
 * The scan's pin keeps the page from being pruned.
 */
void
mvpbt_stamp_entry(MvpbtStamps *stamps, ItemPointer root, bool alive,
				  MvpbtEntry *entry)
{
	bool lock = !alive || stamps->concurrent;
	HeapTupleHeader tuple;
	Page page;

	if (!BufferIsValid(stamps->buffer) ||
		BufferGetBlockNumber(stamps->buffer) != ItemPointerGetBlockNumber(root))
		stamps->buffer = ReleaseAndReadBuffer(stamps->buffer, stamps->table,
											  ItemPointerGetBlockNumber(root));
	if (lock)
		LockBuffer(stamps->buffer, BUFFER_LOCK_SHARE);
	page = BufferGetPage(stamps->buffer);
	tuple = tuple_at(page, ItemPointerGetOffsetNumber(root));
	entry->begin =
		half_of(stamps, MVPBT_REGULAR, HeapTupleHeaderGetXmin(tuple), tuple);
	if (!alive)
	{
		while (HeapTupleHeaderIsHotUpdated(tuple))
			tuple = tuple_at(page, ItemPointerGetOffsetNumber(&tuple->t_ctid));
		entry->end = half_of(stamps, MVPBT_TOMBSTONE,
							 HeapTupleHeaderGetUpdateXid(tuple), tuple);
	}
	if (lock)
		LockBuffer(stamps->buffer, BUFFER_LOCK_UNLOCK);
}

/*
 * Called before the scan, which must go through the table in block order.  The
 * processes of one build share next_block, which starts at 0.
 */
MvpbtStamps
mvpbt_stamps_begin(Relation table, bool concurrent,
				   pg_atomic_uint32 *next_block)
{
	bool has_standbys = RelationNeedsWAL(table) && XLogStandbyInfoActive();

	return (MvpbtStamps){
		.table = table,
		.concurrent = concurrent,
		.horizon = mvpbt_horizon(table),
		.next_block = next_block,
		.nblocks = has_standbys ? RelationGetNumberOfBlocks(table) : 0,
		.strategy = GetAccessStrategy(BAS_BULKREAD)};
}

static void
note_ends_on(MvpbtStamps *stamps, BlockNumber block)
{
	Buffer buffer = ReadBufferExtended(stamps->table, MAIN_FORKNUM, block,
									   RBM_NORMAL, stamps->strategy);
	Page page = BufferGetPage(buffer);

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	for (OffsetNumber offset = PageGetMaxOffsetNumber(page);
		 offset >= FirstOffsetNumber; offset--)
	{
		HeapTupleHeader tuple;

		if (!ItemIdIsNormal(PageGetItemId(page, offset)))
			continue;
		tuple = tuple_at(page, offset);
		if (!(tuple->t_infomask & HEAP_XMAX_INVALID) &&
			!HEAP_XMAX_IS_LOCKED_ONLY(tuple->t_infomask))
			stamps->newest_end =
				Max(stamps->newest_end,
					mvpbt_widen(HeapTupleHeaderGetUpdateXid(tuple)));
	}
	UnlockReleaseBuffer(buffer);
}

/*
 * The build's scan passes over dead rows in silence, but a standby's snapshot
 * may still see them.  This looks for them in the pages up to and including
 * block, right behind the scan, while those are cached.  In a parallel build
 * each page falls to whoever passes it first, maybe before another scans it.
 * That is as good, since a row that is passed over ended before the scan began.
 */
void
mvpbt_note_ends_up_to(MvpbtStamps *stamps, BlockNumber block)
{
	uint32 next = pg_atomic_read_u32(stamps->next_block);

	while (next <= block && next < stamps->nblocks)
	{
		CHECK_FOR_INTERRUPTS();
		if (!pg_atomic_compare_exchange_u32(stamps->next_block, &next,
											next + 1))
			continue;
		if (!VM_ALL_VISIBLE(stamps->table, next, &stamps->map))
			note_ends_on(stamps, next);
		next++;
	}
}

/*
 * Called after the scan.  Searches the remaining pages for ended rows, releases
 * the pins, and returns what this process has found.
 */
MvpbtEnds
mvpbt_stamps_end(MvpbtStamps *stamps)
{
	uint64 horizon = mvpbt_horizon(stamps->table);

	mvpbt_note_ends_up_to(stamps, MaxBlockNumber);
	if (BufferIsValid(stamps->buffer))
		ReleaseBuffer(stamps->buffer);
	if (BufferIsValid(stamps->map))
		ReleaseBuffer(stamps->map);
	return (MvpbtEnds){stamps->newest_end, Max(stamps->horizon, horizon)};
}

/* What older snapshots must know, given the highest ends of all the scans. */
MvpbtOrigin
mvpbt_build_origin(MvpbtEnds ends, bool concurrent)
{
	MvpbtOrigin origin = {.omitted_xid = ends.newest};

	/* Other builds have an id, and keep rows that ended above the horizon. */
	if (concurrent)
		origin.built_by = GetTopFullTransactionId().value;
	else
	{
		origin.built_by = GetTopFullTransactionIdIfAny().value;
		origin.omitted_xid = Min(ends.newest, ends.horizon - 1);
	}
	return origin;
}
