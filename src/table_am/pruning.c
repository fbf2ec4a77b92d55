/*
 * pruning.c
 *		Pruning a full page once for several updates, where they are not HOT.
 *
 * Heap prunes a full page whenever a row on it has died.  That makes room for
 * one update, so each update pays for a pruning and its WAL record.  If pruning
 * waits, a few rows move away, and their room serves several updates from then
 * on.  Moving costs the indexes nothing if the update could not be HOT anyway.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "mvpbt/table_am.h"

/* The table grows by about this much for each page. */
#define BYTES_WORTH_PRUNING (BLCKSZ / 16)

/* A backend that fetches more rows than this for an update is a reader. */
#define FETCHES_PER_UPDATE 4

/* If an update stays on its page, only a new key keeps it from being HOT. */
void
mvpbt_note_update(Relation table, ItemPointer from, ItemPointer to,
				  bool was_hot)
{
	MvpbtTableCache *cache = mvpbt_table_cache(table);

	if (ItemPointerGetBlockNumber(from) == ItemPointerGetBlockNumber(to))
		cache->keys_change = !was_hot;
	cache->fetches_left = cache->keys_change ? FETCHES_PER_UPDATE : 0;
}

/* Is this fetch likely to be for an update of an indexed column? */
static bool
expect_key_update(Relation table)
{
	/* Making the cache would read the catalogs, perhaps under a key lock. */
	MvpbtTableCache *cache = table->rd_amcache;

	if (cache == NULL || cache->fetches_left == 0)
		return false;
	cache->fetches_left--;
	return true;
}

/* A guess: an updater may be running, or have rolled back. */
static bool
has_enough_ended_rows(Page page)
{
	int bytes = 0;

	for (OffsetNumber offset = PageGetMaxOffsetNumber(page);
		 offset >= FirstOffsetNumber && bytes < BYTES_WORTH_PRUNING; offset--)
	{
		ItemId item = PageGetItemId(page, offset);
		HeapTupleHeader row = (HeapTupleHeader) (page + ItemIdGetOffset(item));

		if (ItemIdIsNormal(item) && !(row->t_infomask & HEAP_XMAX_INVALID) &&
			!HEAP_XMAX_IS_LOCKED_ONLY(row->t_infomask))
			bytes += (int) MAXALIGN(ItemIdGetLength(item));
	}
	return bytes >= BYTES_WORTH_PRUNING;
}

/* Would another version of that row fit? */
static bool
has_room_for(Page page, OffsetNumber offset)
{
	return !PageIsFull(page) && offset <= PageGetMaxOffsetNumber(page) &&
		   ItemIdIsNormal(PageGetItemId(page, offset)) &&
		   MAXALIGN(ItemIdGetLength(PageGetItemId(page, offset))) <=
			   PageGetHeapFreeSpace(page);
}

static bool
is_worth_pruning(Buffer buffer, OffsetNumber offset)
{
	Page page = BufferGetPage(buffer);
	bool worth;

	/* Unlocked, as heap's own first test is. */
	if (!TransactionIdIsValid(((PageHeader) page)->pd_prune_xid))
		return false;
	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	worth = !has_room_for(page, offset) && has_enough_ended_rows(page);
	LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
	return worth;
}

/*
 * The index_fetch_tuple callback.  On coming to another page, heap pins it,
 * offers it for pruning, and does nothing else.  Pinning it first keeps that
 * choice here, and lets a buffer hint spare the search.
 */
bool
mvpbt_fetch_for_index(IndexFetchTableData *fetch, ItemPointer tid,
					  Snapshot snapshot, TupleTableSlot *slot, bool *again,
					  bool *all_dead)
{
	Buffer *pinned = &((IndexFetchHeapData *) fetch)->xs_cbuf;
	BlockNumber block = ItemPointerGetBlockNumber(tid);
	bool for_key_update = !*again && expect_key_update(fetch->rel);

	if (!*again &&
		(!BufferIsValid(*pinned) || BufferGetBlockNumber(*pinned) != block))
	{
		GetHeapamTableAmRoutine()->index_fetch_reset(fetch);
		*pinned = mvpbt_pin_table_page(fetch->rel, block, MVPBT_FIRST_VISIT);
		if (!for_key_update ||
			is_worth_pruning(*pinned, ItemPointerGetOffsetNumber(tid)))
			heap_page_prune_opt(fetch->rel, *pinned);
	}
	return GetHeapamTableAmRoutine()->index_fetch_tuple(fetch, tid, snapshot,
														slot, again, all_dead);
}
