/*
 * page.c
 *		Reading and storing pages, and searching a directory.
 */
#include "postgres.h"

#include "access/xloginsert.h"
#include "miscadmin.h"
#include "mvpbt/buffer_hints.h"
#include "mvpbt/page.h"

/* About as much as a leaf of short keys has of directory, and in one group. */
#define DIRECTORY_BYTES 512
#define GROUP_BYTES 192

void
mvpbt_page_init(Page page, MvpbtPageType type, uint64 owner)
{
	PageInit(page, BLCKSZ, 0);
	mvpbt_lower(page) = MVPBT_PAGE_START;
	mvpbt_page(page)->owner = owner;
	mvpbt_page(page)->type = type;
	mvpbt_page(page)->next = InvalidBlockNumber;
}

/* A search would wait for these cache lines one after another. */
static inline void
prefetch_directory(const char *leaf)
{
	__builtin_prefetch(leaf);
	for (int back = 64; back <= DIRECTORY_BYTES; back += 64)
		__builtin_prefetch(leaf + BLCKSZ - back);
}

/*
 * Starts loading the memory that a search of a leaf will read, if it ends at
 * about that share of the page.  It reads none, so it needs no pin.
 */
void
mvpbt_leaf_prefetch(Relation index, BlockNumber block, double share)
{
	Buffer buffer = *mvpbt_buffer_hint(index, block);
	int first =
		Max((int) (share * (BLCKSZ - DIRECTORY_BYTES)) - GROUP_BYTES, 0);
	const char *leaf;

	if (buffer == InvalidBuffer)
		return;
	leaf = BufferGetBlock(buffer);
	__builtin_prefetch(GetBufferDescriptor(buffer - 1), 1);
	for (int at = first; at <= first + 2 * GROUP_BYTES; at += 64)
		__builtin_prefetch(leaf + at);
	prefetch_directory(leaf);
}

/* Likewise for all of a page, if it is still where it was last found. */
void
mvpbt_page_prefetch(Relation index, BlockNumber block)
{
	Buffer buffer = *mvpbt_buffer_hint(index, block);

	if (buffer == InvalidBuffer ||
		GetBufferDescriptor(buffer - 1)->tag.blockNum != block)
		return;
	for (int at = 0; at < BLCKSZ; at += 64)
		__builtin_prefetch((const char *) BufferGetBlock(buffer) + at, 0, 2);
}

static Buffer
pin_page(Relation index, BlockNumber block, BufferAccessStrategy strategy)
{
	MvpbtBufferHint *hint = mvpbt_buffer_hint(index, block);
	Buffer buffer = strategy == NULL ? mvpbt_pin_hinted(index, block, hint,
														MVPBT_FIRST_VISIT)
									 : InvalidBuffer;

	if (!BufferIsValid(buffer))
	{
		buffer = mvpbt_pin_if_exists(index, block, strategy);
		mvpbt_note_buffer(hint, buffer);
	}
	return buffer;
}

/*
 * Returns the page pinned and locked, or InvalidBuffer if it is not the one
 * asked for.  That is normal when its partition or log has been replaced.
 */
Buffer
mvpbt_page_read(Relation index, BlockNumber block, MvpbtPageType type,
				uint64 owner, int lockmode, BufferAccessStrategy strategy)
{
	Buffer buffer = pin_page(index, block, strategy);
	Page page;

	if (!BufferIsValid(buffer))
		return InvalidBuffer;
	page = BufferGetPage(buffer);
	if (type == MVPBT_PAGE_LEAF)
		prefetch_directory(page);
	LockBuffer(buffer, lockmode);
	if (mvpbt_page(page)->owner == owner && mvpbt_page(page)->type == type &&
		mvpbt_lower(page) >= MVPBT_PAGE_START &&
		mvpbt_lower(page) <= mvpbt_upper(page) && mvpbt_upper(page) <= BLCKSZ &&
		mvpbt_upper(page) % sizeof(uint64) == 0)
		return buffer;
	UnlockReleaseBuffer(buffer);
	return InvalidBuffer;
}

/* Replaces a page through the buffer manager, with a full image in the WAL. */
void
mvpbt_page_store(Relation index, BlockNumber block, Page page,
				 BufferAccessStrategy strategy)
{
	Buffer buffer = ReadBufferExtended(index, MAIN_FORKNUM, block,
									   RBM_ZERO_AND_LOCK, strategy);

	START_CRIT_SECTION();
	memcpy(BufferGetPage(buffer), page, BLCKSZ);
	MarkBufferDirty(buffer);
	if (RelationNeedsWAL(index))
		log_newpage_buffer(buffer, true);
	END_CRIT_SECTION();
	UnlockReleaseBuffer(buffer);
}

/* Copies out an item's head, and returns its key. */
const uint8 *
mvpbt_item_head(const MvpbtKeyDesc *desc, const char *base, uint64 item,
				MvpbtHead *head)
{
	Size offset = item & MVPBT_ITEM_OFFSET;

	if (offset + sizeof(MvpbtHead) > BLCKSZ)
		mvpbt_corrupt(desc->name, "a directory item outside its page");
	memcpy(head, base + offset, sizeof(MvpbtHead));
	offset += sizeof(MvpbtHead);
	if (head->keylen == 0 || head->keylen > MVPBT_MAX_KEY_SIZE ||
		offset + head->keylen > BLCKSZ)
		mvpbt_corrupt(desc->name, "a key of an impossible length");
	return (const uint8 *) base + offset;
}

/* The first of the items low to high - 1 that is not below probe, or high. */
int
mvpbt_directory_search(const MvpbtKeyDesc *desc, const char *base,
					   const uint64 *items, int low, int high,
					   const MvpbtProbe *probe)
{
	uint64 mask = probe->mask & ~MVPBT_ITEM_OFFSET;
	uint64 sought = probe->abbrev & mask;

	while (low < high)
	{
		int middle = (low + high) / 2;
		uint64 abbrev = items[middle] & mask;
		bool below = abbrev < sought;

		if (abbrev == sought)
		{
			MvpbtHead head;
			const uint8 *key =
				mvpbt_item_head(desc, base, items[middle], &head);

			below = mvpbt_compare_probe(desc, key, head.keylen,
										mvpbt_tid_pack(&head.tid), probe) < 0;
		}
		low = below ? middle + 1 : low;
		high = below ? high : middle;
	}
	return low;
}
