/*
 * reader.c
 *		Walking a partition's tree, a few groups at a time.
 */
#include "postgres.h"

#include "mvpbt/partition.h"

/* In MvpbtReader.items: the page is done with. */
#define SPENT (-1)
/* Likewise: start at the end that the direction meets first. */
#define FRESH (-2)

static BlockNumber
child_of(const MvpbtKeyDesc *desc, Page page, int item)
{
	MvpbtHead head;
	const uint8 *key =
		mvpbt_item_head(desc, page, mvpbt_directory(page)[item], &head);
	BlockNumber child;

	if (key + head.keylen + sizeof(child) > (uint8 *) page + mvpbt_lower(page))
		mvpbt_corrupt(desc->name, "an inner item without a child");
	memcpy(&child, key + head.keylen, sizeof(child));
	return child;
}

/* The item to take from a page: the last that starts below seek, if given. */
static int
item_to_take(const MvpbtKeyDesc *desc, Page page, int level, int item,
			 const MvpbtProbe *seek, int direction)
{
	int count = mvpbt_directory_size(page);

	if (count == 0 || item >= count || mvpbt_page(page)->level != level)
		mvpbt_corrupt(desc->name, "a tree page out of place");
	if (seek != NULL)
		return mvpbt_directory_search(desc, page, mvpbt_directory(page), 1,
									  count, seek) -
			   1;
	if (item == FRESH)
		return direction > 0 ? 0 : count - 1;
	return item;
}

/* How far into an item's child the probe lies, if keys are evenly spread. */
static double
share_of_child(Page page, int item, const MvpbtProbe *probe)
{
	const uint64 *items = mvpbt_directory(page);
	uint64 low = items[item] & ~MVPBT_ITEM_OFFSET;

	if (item + 1 == mvpbt_directory_size(page) || probe->abbrev <= low ||
		probe->abbrev >= items[item + 1])
		return 0;
	return (double) (probe->abbrev - low) / (double) (items[item + 1] - low);
}

/* The lowest level that has an item left, or one above the root. */
static int
lowest_unspent(const MvpbtReader *reader)
{
	int level = 0;

	while (level <= reader->partition->d.height &&
		   reader->items[level] == SPENT)
		level++;
	return level;
}

/*
 * Decodes up to so many groups into the batch, in ascending order.  With seek,
 * they start with the one in which that place lies; else they continue.
 * What lies above upper, if given, may be left out, all but its first entry.
 * So may all that lies below seek, going forward.
 */
MvpbtStep
mvpbt_reader_fill(MvpbtReader *reader, Relation index, const MvpbtKeyDesc *desc,
				  const MvpbtProbe *seek, const MvpbtProbe *upper,
				  int direction, int groups, BufferAccessStrategy strategy,
				  MvpbtBatch *batch)
{
	const MvpbtPartition *partition = reader->partition;
	int height = partition->d.height;

	if (seek != NULL)
	{
		reader->blocks[height] = partition->d.root;
		reader->items[height] = FRESH;
	}
	for (int level = seek ? height : lowest_unspent(reader); level >= 0;
		 level--)
	{
		Buffer buffer = InvalidBuffer;
		Page page = partition->root;
		int count;
		int item;
		int last;

		if (level < height || level == 0)
		{
			buffer =
				mvpbt_page_read(index, reader->blocks[level],
								level == 0 ? MVPBT_PAGE_LEAF : MVPBT_PAGE_INNER,
								partition->d.id, BUFFER_LOCK_SHARE, strategy);
			if (!BufferIsValid(buffer))
				return MVPBT_STEP_STALE;
			page = BufferGetPage(buffer);
		}
		count = mvpbt_directory_size(page);
		item = last = item_to_take(desc, page, level, reader->items[level],
								   seek, direction);
		if (level > 0)
		{
			reader->blocks[level - 1] = child_of(desc, page, item);
			reader->items[level - 1] = FRESH;
			if (level == 1 && seek != NULL)
				mvpbt_leaf_foresee(index, reader->blocks[0],
								   share_of_child(page, item, seek));
		}
		else
		{
			last = Max(0, Min(item + direction * (groups - 1), count - 1));
			for (int i = Min(item, last); i <= Max(item, last); i++)
				if (!mvpbt_group_decode(desc, page, i,
										direction > 0 ? seek : NULL, upper,
										batch))
					break;
		}
		last += direction;
		reader->items[level] =
			(int16) (last >= 0 && last < count ? last : SPENT);
		if (BufferIsValid(buffer))
			UnlockReleaseBuffer(buffer);
	}
	return lowest_unspent(reader) > height ? MVPBT_STEP_END : MVPBT_STEP_MORE;
}

/*
 * Finds the start of a leaf about so many ahead of from, without reading any.
 * Returns false if there is none, or if the partition is gone.
 */
bool
mvpbt_partition_ahead(const MvpbtPartition *partition, Relation index,
					  const MvpbtKeyDesc *desc, const MvpbtProbe *from,
					  int direction, int leaves, MvpbtPosition *ahead)
{
	BlockNumber block = partition->d.root;
	bool found = false;

	/* Each level that has an item ahead offers a nearer one than the last. */
	for (int level = partition->d.height; level > 0; level--)
	{
		Buffer buffer =
			mvpbt_page_read(index, block, MVPBT_PAGE_INNER, partition->d.id,
							BUFFER_LOCK_SHARE, NULL);
		Page page;
		int item;
		int target;

		if (!BufferIsValid(buffer))
			break;
		page = BufferGetPage(buffer);
		item = item_to_take(desc, page, level, FRESH, from, direction);
		target = Max(0, Min(item + direction * (level == 1 ? leaves : 1),
							mvpbt_directory_size(page) - 1));
		for (; target >= 0 && target < mvpbt_directory_size(page);
			 target += direction)
		{
			MvpbtHead head;
			const uint8 *key = mvpbt_item_head(
				desc, page, mvpbt_directory(page)[target], &head);
			uint64 tid = mvpbt_tid_pack(&head.tid);

			if ((mvpbt_compare_probe(desc, key, head.keylen, tid, from) > 0) !=
				(direction > 0))
				continue;
			ahead->tid = tid;
			ahead->keylen = head.keylen;
			memcpy(ahead->key, key, head.keylen);
			found = true;
			break;
		}
		block = child_of(desc, page, item);
		UnlockReleaseBuffer(buffer);
	}
	return found;
}
