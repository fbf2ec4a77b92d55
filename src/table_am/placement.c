/*
 * placement.c
 *		Append placement: steering heap by its target block.
 *
 * Rows go to one page until it is full, then to the next that is at least half
 * empty, and when there is none, to the end of the table.
 */
#include "postgres.h"

#include "access/heaptoast.h"
#include "mvpbt/table_am.h"
#include "storage/freespace.h"
#include "storage/lmgr.h"

/* At any fillfactor, heap lets a row join a page with this much room. */
#define NEARLY_EMPTY                                                           \
	(MaxHeapTupleSize - MaxHeapTuplesPerPage / 8 * sizeof(ItemIdData))

/*
 * The room that a row needs on a page, with its line pointer.  A wide row is
 * assumed to shrink to the TOAST threshold.
 */
Size
mvpbt_row_size(TupleTableSlot *slot)
{
	bool should_free;
	HeapTuple tuple = ExecFetchSlotHeapTuple(slot, true, &should_free);
	Size size = Min(tuple->t_len, TOAST_TUPLE_THRESHOLD);

	if (should_free)
		heap_freetuple(tuple);
	return MAXALIGN(size) + sizeof(ItemIdData);
}

static Size
room_on(Relation table, BlockNumber block)
{
	Buffer buffer = mvpbt_pin_table_page(table, block, MVPBT_RETURN_VISIT);
	Page page = BufferGetPage(buffer);
	Size room;

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	room = PageIsNew(page) ? MaxHeapTupleSize : PageGetHeapFreeSpace(page);
	UnlockReleaseBuffer(buffer);
	return room;
}

/*
 * Finds or adds a page for new rows, and sets *room.  The free space map hands
 * out a map page's blocks in turn, in block order.
 */
static BlockNumber
next_page(Relation table, Size needed, Size *room)
{
	Size wanted = Max(needed, BLCKSZ / 2);
	BlockNumber size = RelationGetNumberOfBlocks(table);
	BlockNumber block = GetPageWithFreeSpace(table, wanted);
	Buffer buffer;

	while (block != InvalidBlockNumber)
	{
		*room = block < size ? room_on(table, block) : 0;
		if (*room >= wanted)
			return block;
		block = RecordAndGetPageWithFreeSpace(table, block, *room, wanted);
	}

	/*
	 * Try the last page only if this backend has no target yet, or all writers
	 * would crowd on it.
	 */
	if (size > 0 && RelationGetTargetBlock(table) == InvalidBlockNumber &&
		(*room = room_on(table, size - 1)) >= needed)
		return size - 1;

	/* Heap initializes a new page when it first puts a row there. */
	LockRelationForExtension(table, ExclusiveLock);
	buffer = ReadBuffer(table, P_NEW);
	UnlockRelationForExtension(table, ExclusiveLock);
	block = BufferGetBlockNumber(buffer);
	ReleaseBuffer(buffer);
	*room = MaxHeapTupleSize;
	return block;
}

/* Aims heap at a page with room for the row, and returns how much it has. */
Size
mvpbt_place(Relation table, Size needed, BulkInsertState bulk)
{
	Size kept = RelationGetTargetPageFreeSpace(table, HEAP_DEFAULT_FILLFACTOR);
	BlockNumber block = RelationGetTargetBlock(table);
	Size room = block == InvalidBlockNumber ? 0 : room_on(table, block);
	MvpbtTableCache *cache;

	needed = Min(needed + kept, Max(needed, NEARLY_EMPTY));
	if (room < needed)
	{
		block = next_page(table, needed, &room);
		RelationSetTargetBlock(table, block);
		if (bulk != NULL)
			ReleaseBulkInsertStatePin(bulk);
	}
	room -= Min(room, kept);
	cache = mvpbt_table_cache(table);
	cache->target = block;
	cache->room = room;
	return room;
}

/*
 * Before an update of a row on page "own": makes sure that heap has a target
 * block, should the new version not fit there.  Most updates stay on their
 * page, so the room last seen on the target is trusted; if another backend has
 * taken it, heap falls back to the free space map.  Only a row that must move
 * gets a new target, or a small table would grow by a page for each backend.
 */
void
mvpbt_place_update(Relation table, BlockNumber own, Size needed)
{
	const MvpbtTableCache *cache = mvpbt_table_cache(table);

	if (cache->target == RelationGetTargetBlock(table) && cache->room >= needed)
		return;
	if (room_on(table, own) < needed)
		mvpbt_place(table, needed, NULL);
}

/* Takes size off the room remembered for the target block, if tid is on it. */
void
mvpbt_note_placed(Relation table, ItemPointer tid, Size size)
{
	MvpbtTableCache *cache = mvpbt_table_cache(table);

	if (cache->target == ItemPointerGetBlockNumber(tid))
		cache->room -= Min(cache->room, size);
}
