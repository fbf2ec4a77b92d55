/*
 * reader.c
 *		Walking a partition's trees, a few groups at a time.
 *
 * Of a piece that a merge has cut, the leaf in which a search for the border
 * ends is the first that is kept.  No walk may go below that one.
 */
#include "postgres.h"

#include "mvpbt/block.h"
#include "mvpbt/partition.h"

/* In MvpbtReader.items: the page is done with. */
#define SPENT (-1)
/* Likewise: start at the end that the direction meets first. */
#define FRESH (-2)

/* How many entries of a column block stand for so many groups. */
#define ENTRIES_FOR(groups) ((groups) * ((groups) < 4 ? 8 : 32))

/* A tree page in a locked buffer, or the backend's copy of a root. */
typedef struct TreePage
{
	Buffer buffer;
	char *page;
	const uint64 *items;
	int count;
} TreePage;

/* Returns false if the page is gone. */
static inline bool
open_node(TreePage *node, const MvpbtPiece *piece, Relation index,
		  const MvpbtKeyDesc *desc, BlockNumber block, int level,
		  BufferAccessStrategy strategy)
{
	if (level == piece->d.height && level > 0)
	{
		*node = (TreePage){InvalidBuffer, piece->root, piece->root_items,
						   piece->root_count};
		return true;
	}
	node->buffer = mvpbt_page_read(
		index, block, level == 0 ? MVPBT_PAGE_LEAF : MVPBT_PAGE_INNER,
		piece->d.id, BUFFER_LOCK_SHARE, strategy);
	if (!BufferIsValid(node->buffer))
		return false;
	node->page = BufferGetPage(node->buffer);
	node->items = mvpbt_directory(node->page);
	node->count = mvpbt_directory_size(node->page);
	if (node->count == 0 || mvpbt_page(node->page)->level != level)
		mvpbt_corrupt(desc->name, "a tree page out of place");
	return true;
}

static inline void
close_node(const TreePage *node)
{
	if (BufferIsValid(node->buffer))
		UnlockReleaseBuffer(node->buffer);
}

static BlockNumber
child_of(const MvpbtKeyDesc *desc, const TreePage *node, int item)
{
	MvpbtHead head;
	const uint8 *key =
		mvpbt_item_head(desc, node->page, node->items[item], &head);
	BlockNumber child;

	if (key + head.keylen + sizeof(child) >
		(uint8 *) node->page + mvpbt_lower(node->page))
		mvpbt_corrupt(desc->name, "an inner item without a child");
	memcpy(&child, key + head.keylen, sizeof(child));
	return child;
}

/* The item to take from a page: the last that starts below seek, if given. */
static int
item_to_take(const MvpbtKeyDesc *desc, const TreePage *node, int item,
			 const MvpbtProbe *seek, int direction)
{
	if (item >= node->count)
		mvpbt_corrupt(desc->name, "a tree page out of place");
	if (seek != NULL)
		return mvpbt_directory_search(desc, node->page, node->items, 1,
									  node->count, seek) -
			   1;
	if (item == FRESH)
		return direction > 0 ? 0 : node->count - 1;
	return item;
}

/* How far into an item's child the probe lies, if keys are evenly spread. */
static double
share_of_child(const TreePage *node, int item, const MvpbtProbe *probe)
{
	const uint64 *items = node->items;
	uint64 low = items[item] & ~MVPBT_ITEM_OFFSET;

	if (item + 1 == node->count || probe->abbrev <= low ||
		probe->abbrev >= items[item + 1])
		return 0;
	return (double) (probe->abbrev - low) / (double) (items[item + 1] - low);
}

/* The lowest level that has an item left, or one above the root. */
static int
lowest_unspent(const MvpbtReader *reader)
{
	int level = 0;

	while (level <= reader->piece->d.height && reader->items[level] == SPENT)
		level++;
	return level;
}

/*
 * Moves to the piece that the next batch comes from, and returns the level to
 * start at; or -1 if the piece is gone.
 */
static inline int
enter_piece(MvpbtReader *reader, Relation index, const MvpbtKeyDesc *desc,
			const MvpbtProbe *seek, int direction)
{
	int level;

	if (seek != NULL)
		reader->piece = mvpbt_piece_for(reader->partition, index, desc, seek,
										&reader->number);
	else if ((level = lowest_unspent(reader)) <= reader->piece->d.height)
		return level;
	else
	{
		reader->number += direction;
		reader->piece =
			mvpbt_piece_at(reader->partition, index, desc, reader->number);
	}
	if (reader->piece == NULL)
		return -1;
	level = reader->piece->d.height;
	reader->blocks[level] = reader->piece->d.root;
	reader->items[level] = FRESH;
	return level;
}

/* Removes what a merge has taken, and returns whether there was any. */
static bool
drop_below_floor(const MvpbtPartition *partition, const MvpbtKeyDesc *desc,
				 MvpbtBatch *batch)
{
	int below = 0;

	while (below < batch->count &&
		   mvpbt_entry_probe(desc, &batch->entries[below], partition->floor) <
			   0)
		below++;
	if (below == 0)
		return false;
	batch->count -= below;
	memmove(batch->entries, batch->entries + below,
			batch->count * sizeof(MvpbtEntry));
	return true;
}

static inline bool
lies_below_floor(const MvpbtPartition *partition, const MvpbtKeyDesc *desc,
				 const MvpbtProbe *probe)
{
	return unlikely(partition->floor != NULL) &&
		   mvpbt_entry_probe(desc, &partition->border, probe) > 0;
}

static inline void
take_entries(const MvpbtBlock *block, int first, int end, MvpbtBatch *batch)
{
	if (batch->unpacking.is_asked)
		mvpbt_block_unpack(block, first, end, batch);
	else
		mvpbt_block_decode(block, first, end, batch);
}

/*
 * mvpbt_reader_fill, for a leaf that is a column block.  There, the reader's
 * item is an entry.  Returns whether it has passed upper, going forward.
 */
static bool
fill_from_block(MvpbtReader *reader, const MvpbtKeyDesc *desc, Page page,
				const MvpbtProbe *seek, const MvpbtProbe *upper, int direction,
				int wanted, MvpbtBatch *batch)
{
	MvpbtBlock block;
	int from = reader->items[0]; /* going backward, behind the next entry */
	int end;
	int limit;

	if (batch->leaf != NULL)
	{
		memcpy(batch->leaf, page, mvpbt_lower(page));
		batch->has_leaf = true;
		reader->items[0] = SPENT;
		return false;
	}
	mvpbt_block_open(&block, desc, page);
	if (seek != NULL)
		from = mvpbt_block_search(&block, 0, block.count, MVPBT_NO_GUESS, seek);
	else if (from == FRESH)
		from = direction > 0 ? 0 : block.count;
	else if (from > block.count)
		mvpbt_corrupt(desc->name, "a tree page out of place");
	if (direction < 0)
	{
		take_entries(&block, Max(from - wanted, 0), from, batch);
		reader->items[0] = (int16) (from > wanted ? from - wanted : SPENT);
		return false;
	}
	end = limit = Min(from + wanted, block.count);
	if (upper != NULL)
		end = mvpbt_block_search(&block, from, limit, seek ? from : limit - 1,
								 upper);
	take_entries(&block, from, end, batch);
	reader->items[0] = (int16) (end < block.count ? end : SPENT);
	return end < limit;
}

/*
 * Decodes up to so many groups of one leaf into an empty batch, in ascending
 * order whatever the direction.  With seek, it starts at the group in which
 * that place lies; else it goes on from the last call.  Entries before seek or
 * above upper, if given, may be left out.  If any above upper are, the batch
 * has the first of them, or the result is MVPBT_STEP_END.  Returns
 * MVPBT_STEP_STALE if the partition is gone.
 */
MvpbtStep
mvpbt_reader_fill(MvpbtReader *reader, Relation index, const MvpbtKeyDesc *desc,
				  const MvpbtProbe *seek, const MvpbtProbe *upper,
				  int direction, int groups, BufferAccessStrategy strategy,
				  MvpbtBatch *batch)
{
	const MvpbtPartition *partition = reader->partition;
	bool passed_upper = false;
	int level;

	if (unlikely(partition->npieces == 0))
		return MVPBT_STEP_END;
	if (seek != NULL && lies_below_floor(partition, desc, seek))
	{
		if (direction < 0)
			return MVPBT_STEP_END;
		seek = partition->floor;
	}
	if ((level = enter_piece(reader, index, desc, seek, direction)) < 0)
		return MVPBT_STEP_STALE;
	for (; level >= 0; level--)
	{
		TreePage node;
		int item;
		int last;

		if (!open_node(&node, reader->piece, index, desc, reader->blocks[level],
					   level, strategy))
			return MVPBT_STEP_STALE;
		if (level == 0 && reader->piece->d.layout == MVPBT_LAYOUT_COLUMNS)
		{
			passed_upper =
				fill_from_block(reader, desc, node.page, seek, upper, direction,
								ENTRIES_FOR(groups), batch);
			close_node(&node);
			break;
		}
		item = last =
			item_to_take(desc, &node, reader->items[level], seek, direction);
		if (level > 0)
		{
			reader->blocks[level - 1] = child_of(desc, &node, item);
			reader->items[level - 1] = FRESH;
			if (level == 1 && seek != NULL)
				mvpbt_leaf_prefetch(index, reader->blocks[0],
									share_of_child(&node, item, seek));
		}
		else
		{
			last = Max(0, Min(item + direction * (groups - 1), node.count - 1));
			for (int i = Min(item, last); i <= Max(item, last); i++)
				if (!mvpbt_group_decode(desc, node.page, i,
										direction > 0 ? seek : NULL, upper,
										batch))
					break;
		}
		last += direction;
		reader->items[level] =
			(int16) (last >= 0 && last < node.count ? last : SPENT);
		close_node(&node);
	}
	if (unlikely(partition->floor != NULL) && reader->number == 0 &&
		drop_below_floor(partition, desc, batch) && direction < 0)
		return MVPBT_STEP_END;
	if (passed_upper)
		return MVPBT_STEP_END;
	return lowest_unspent(reader) > reader->piece->d.height &&
				   reader->number ==
					   (direction > 0 ? partition->npieces - 1 : 0)
			   ? MVPBT_STEP_END
			   : MVPBT_STEP_MORE;
}

static void
add_block(MvpbtBlocks *list, BlockNumber block)
{
	if (list->count == list->capacity)
	{
		Size size;

		list->capacity = Max(256, 2 * list->capacity);
		size = list->capacity * sizeof(BlockNumber);
		list->blocks =
			list->blocks ? repalloc(list->blocks, size) : palloc(size);
	}
	list->blocks[list->count++] = block;
}

/*
 * Lists a piece's leaves, from the one in which a search for from ends to the
 * one for to, without reading them.  NULL stands for the piece's own end.
 * Returns false if the piece is gone.
 */
bool
mvpbt_piece_leaves(const MvpbtPiece *piece, Relation index,
				   const MvpbtKeyDesc *desc, const MvpbtProbe *from,
				   const MvpbtProbe *to, MvpbtBlocks *leaves)
{
	*leaves = (MvpbtBlocks){0};
	add_block(leaves, piece->d.root);
	for (int level = piece->d.height; level > 0; level--)
	{
		MvpbtBlocks parents = *leaves;

		*leaves = (MvpbtBlocks){0};
		for (int i = 0; i < parents.count; i++)
		{
			TreePage node;
			int last;

			if (!open_node(&node, piece, index, desc, parents.blocks[i], level,
						   NULL))
				return false;
			last = item_to_take(desc, &node, FRESH, to, -1);
			for (int item = item_to_take(desc, &node, FRESH, from, 1);
				 item <= last; item++)
				add_block(leaves, child_of(desc, &node, item));
			close_node(&node);
		}
	}
	return true;
}

/* Offers the start of a child about so many ahead of from, if there is one. */
static bool
child_ahead(const MvpbtKeyDesc *desc, const TreePage *node, int target,
			const MvpbtProbe *from, int direction, MvpbtPosition *ahead)
{
	for (target = Max(0, Min(target, node->count - 1));
		 target >= 0 && target < node->count; target += direction)
	{
		MvpbtHead head;
		const uint8 *key =
			mvpbt_item_head(desc, node->page, node->items[target], &head);
		uint64 tid = mvpbt_tid_pack(&head.tid);

		if ((mvpbt_compare_probe(desc, key, head.keylen, tid, from) > 0) !=
			(direction > 0))
			continue;
		ahead->tid = tid;
		ahead->keylen = head.keylen;
		memcpy(ahead->key, key, head.keylen);
		return true;
	}
	return false;
}

/*
 * Finds the start of a leaf about so many ahead of from, without reading any.
 * Returns false if there is none, or if the partition is gone.
 */
bool
mvpbt_partition_ahead(MvpbtPartition *partition, Relation index,
					  const MvpbtKeyDesc *desc, const MvpbtProbe *from,
					  int direction, int leaves, MvpbtPosition *ahead)
{
	const MvpbtPiece *piece;
	BlockNumber block;
	bool found = false;
	int number;

	if (partition->npieces == 0 || lies_below_floor(partition, desc, from) ||
		(piece = mvpbt_piece_for(partition, index, desc, from, &number)) ==
			NULL)
		return false;

	/* Each level that has an item ahead offers a nearer one than the last. */
	block = piece->d.root;
	for (int level = piece->d.height; level > 0; level--)
	{
		TreePage node;
		int item;

		if (!open_node(&node, piece, index, desc, block, level, NULL))
			break;
		item = item_to_take(desc, &node, FRESH, from, direction);
		found |= child_ahead(desc, &node,
							 item + direction * (level == 1 ? leaves : 1), from,
							 direction, ahead);
		block = child_of(desc, &node, item);
		close_node(&node);
	}
	number += direction;
	if (found || number < 0 || number >= partition->npieces ||
		(piece = mvpbt_piece_at(partition, index, desc, number)) == NULL)
		return found;
	mvpbt_position_set(ahead, direction > 0 ? &piece->first : &piece->last);
	return true;
}
