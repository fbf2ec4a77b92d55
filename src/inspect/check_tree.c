/*
 * check_tree.c
 *		Verifying one piece against its descriptor, summary and filters.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/block.h"
#include "mvpbt/inspect.h"

typedef struct Walk
{
	const MvpbtSurvey *survey;
	const MvpbtPiece *piece;
	const MvpbtProbe *floor; /* set if a merge has taken what lies below */
	MvpbtProblems *problems;
	BufferAccessStrategy strategy;
	uint64 most_pages;
	bool lost_page;
	BlockNumber block; /* the one being read */
	MvpbtDescriptor found;
	int segment;
	int first_filtered; /* the first segment whose filters are kept */
	MvpbtPosition previous;
	MvpbtBatch batch;
} Walk;

static void
complain(Walk *walk, const char *what)
{
	mvpbt_problem(walk->problems, "partition " UINT64_FORMAT ", block %u: %s",
				  walk->piece->d.id, walk->block, what);
}

/* Copies a page, and returns whether it is the one expected. */
static bool
visit_page(Walk *walk, BlockNumber block, MvpbtPageType type, Page copy)
{
	uint64 id = walk->piece->d.id;
	Buffer buffer = mvpbt_page_read(walk->survey->index, block, type, id,
									BUFFER_LOCK_SHARE, walk->strategy);

	walk->block = block;
	if (!BufferIsValid(buffer))
	{
		complain(walk, "the page is missing or has a wrong header");
		walk->lost_page = true;
		return false;
	}
	memcpy(copy, BufferGetPage(buffer), BLCKSZ);
	UnlockReleaseBuffer(buffer);
	CHECK_FOR_INTERRUPTS();
	if (!mvpbt_survey_owns(walk->survey, id, block))
		complain(walk, "the page lies outside the partition's extents");
	if (++walk->found.pages > walk->most_pages)
		mvpbt_corrupt(walk->survey->desc->name,
					  "more pages than its descriptor counts");
	return true;
}

static void
check_order(Walk *walk, const MvpbtEntry *entry)
{
	const MvpbtKeyDesc *desc = walk->survey->desc;
	const MvpbtPosition *previous = &walk->previous;

	if (walk->found.entries == 0)
	{
		const MvpbtEntry *first = &walk->piece->first;

		if (walk->floor == NULL &&
			(mvpbt_entry_compare_keys(desc, entry, first) != 0 ||
			 (first->tid != 0 && first->tid != entry->tid)))
			complain(walk, "the first key is not the summary's lowest");
	}
	else if (mvpbt_compare_keys(desc, previous->key, previous->keylen,
								entry->key,
								entry->keylen) >= (previous->tid < entry->tid))
		complain(walk, "an entry is out of order");
	mvpbt_position_set(&walk->previous, entry);
}

static bool
filter_lacks(Walk *walk, bool prefix, int columns, const uint64 *hashes)
{
	return walk->segment >= walk->first_filtered && columns > 0 &&
		   columns <= walk->survey->desc->nhashed &&
		   mvpbt_filter_test(walk->survey->index, walk->piece,
							 &walk->piece->segments[walk->segment], prefix,
							 hashes[columns - 1]) == MVPBT_STEP_END;
}

static void
check_filters(Walk *walk, const MvpbtEntry *entry)
{
	const MvpbtKeyDesc *desc = walk->survey->desc;
	const MvpbtPiece *piece = walk->piece;
	uint64 hashes[INDEX_MAX_KEYS];

	while (mvpbt_entry_compare_keys(desc, entry,
									&piece->segments[walk->segment].last) > 0)
	{
		if (walk->segment == piece->nsegments - 1)
		{
			complain(walk, "a key is above the summary's highest");
			return;
		}
		walk->segment++;
	}
	mvpbt_hash_key(desc, entry->key, entry->keylen, hashes);
	if (filter_lacks(walk, false, piece->d.key_columns, hashes))
		complain(walk, "the Bloom filter lacks a key");
	if (filter_lacks(walk, true, piece->d.prefix_columns, hashes))
		complain(walk, "the prefix Bloom filter lacks a key");
}

static void
check_half(Walk *walk, MvpbtHalf half, uint64 lowest, uint64 highest)
{
	const MvpbtDescriptor *d = &walk->piece->d;

	if (half.xid < lowest || half.xid > highest)
		complain(walk, "a timestamp is outside the descriptor's range");
	if (half.status != MVPBT_OPEN)
		return;

	/* No list has this status, so it stays only if the id is not listed. */
	half.status = PG_UINT8_MAX;
	mvpbt_piece_settle(walk->piece, &half);
	if (half.status > MVPBT_ABORTED ||
		(half.status == MVPBT_OPEN && half.xid < d->oldest_open))
		complain(walk, "an open transaction id would never be settled");
}

static void
check_halves(Walk *walk, const MvpbtEntry *entry)
{
	const MvpbtDescriptor *d = &walk->piece->d;
	bool has_begin = entry->begin.kind != MVPBT_NONE;
	bool has_end = entry->end.kind != MVPBT_NONE;

	walk->found.matter += has_begin;
	walk->found.anti_matter += has_end;
	if (has_begin)
		check_half(walk, entry->begin, d->min_xid, d->max_xid);
	if (has_end)
		check_half(walk, entry->end, d->history ? d->min_end : d->min_xid,
				   d->history ? d->max_end : d->max_xid);
	if (d->history && !(has_begin && has_end))
		complain(walk, "a version in history lacks one of its halves");
}

/* Decodes a column block, and checks what scans take on trust. */
static void
decode_block(Walk *walk, Page page)
{
	const MvpbtKeyDesc *desc = walk->survey->desc;
	const MvpbtEntry *first;
	MvpbtBlock block;
	MvpbtHead head;
	const uint8 *key = mvpbt_item_head(desc, page, MVPBT_PAGE_START, &head);

	mvpbt_block_open(&block, desc, page);
	mvpbt_block_decode(&block, 0, block.count, &walk->batch);
	first = walk->batch.entries;
	if (first->keylen != head.keylen ||
		memcmp(first->key, key, head.keylen) != 0 ||
		first->tid != mvpbt_tid_pack(&head.tid))
		complain(walk, "a block does not start with the entry that it names");
	if (!mvpbt_block_bounds_hold(&block))
		complain(walk, "a value is outside its block's least and greatest");
}

static void
check_group(Walk *walk, Page page, int item)
{
	MvpbtBatch *batch = &walk->batch;

	batch->count = batch->used = 0;
	if (walk->piece->d.layout == MVPBT_LAYOUT_COLUMNS)
		decode_block(walk, page);
	else
		mvpbt_group_decode(walk->survey->desc, page, item, NULL, NULL, batch);
	for (int i = 0; i < batch->count; i++, walk->found.entries++)
	{
		check_order(walk, &batch->entries[i]);
		check_filters(walk, &batch->entries[i]);
		check_halves(walk, &batch->entries[i]);
	}
}

/* The pages before the one in which a search for the floor ends may be free. */
static int
first_item(const Walk *walk, Page page)
{
	if (walk->floor == NULL)
		return 0;
	return mvpbt_directory_search(walk->survey->desc, page,
								  mvpbt_directory(page), 1,
								  mvpbt_directory_size(page), walk->floor) -
		   1;
}

/* separator is the parent's copy of the page's first head and key, if any. */
static void
check_subtree(Walk *walk, BlockNumber block, int level, const uint8 *separator,
			  Size separator_size)
{
	const MvpbtKeyDesc *desc = walk->survey->desc;
	PGAlignedBlock space;
	Page page = space.data;

	check_stack_depth();
	if (!visit_page(walk, block, level > 0 ? MVPBT_PAGE_INNER : MVPBT_PAGE_LEAF,
					page))
		return;
	if (mvpbt_page(page)->level != level || mvpbt_directory_size(page) == 0)
		mvpbt_corrupt(desc->name, "a tree page out of place");
	if (separator != NULL &&
		memcmp(separator, page + MVPBT_PAGE_START, separator_size) != 0)
		complain(walk, "the page does not start where its parent says");
	walk->found.leaves += level == 0;

	for (int i = first_item(walk, page); i < mvpbt_directory_size(page); i++)
	{
		uint64 item = mvpbt_directory(page)[i];
		MvpbtHead head;
		const uint8 *key = mvpbt_item_head(desc, page, item, &head);
		BlockNumber child;

		walk->block = block;
		if (mvpbt_item(item, 0) !=
			mvpbt_item(mvpbt_abbreviate(desc, key, head.keylen), 0))
			complain(walk, "a directory item does not match its key");
		if (level == 0)
		{
			check_group(walk, page, i);
			continue;
		}
		if (key + head.keylen + sizeof(child) >
			(uint8 *) page + mvpbt_lower(page))
			mvpbt_corrupt(desc->name, "an inner item without a child");
		memcpy(&child, key + head.keylen, sizeof(child));
		check_subtree(walk, child, level - 1, key - sizeof(head),
					  sizeof(head) + head.keylen);
	}
}

/* The filters, the summary and the open ids. */
static void
check_other_pages(Walk *walk)
{
	const MvpbtPiece *piece = walk->piece;
	PGAlignedBlock page;
	BlockNumber block;

	for (int i = walk->first_filtered; i < piece->nsegments; i++)
	{
		const MvpbtSegmentHead *head = &piece->segments[i].head;
		uint64 lines = (uint64) head->key_lines + head->prefix_lines;

		for (uint32 j = 0; (uint64) j * MVPBT_FILTER_LINES < lines; j++)
			if (!visit_page(walk, head->filter_block + j, MVPBT_PAGE_FILTER,
							page.data))
				break;
	}
	for (block = piece->d.summary;
		 block != InvalidBlockNumber &&
		 visit_page(walk, block, MVPBT_PAGE_SUMMARY, page.data);)
		block = mvpbt_page(page.data)->next;
	for (block = piece->d.open_ids;
		 block != InvalidBlockNumber &&
		 visit_page(walk, block, MVPBT_PAGE_OPEN_IDS, page.data);)
		block = mvpbt_page(page.data)->next;
}

static void
check_count(Walk *walk, const char *what, uint64 found, uint64 listed)
{
	if (found != listed)
		mvpbt_problem(walk->problems,
					  "partition " UINT64_FORMAT " has " UINT64_FORMAT
					  " %s, but its descriptor says " UINT64_FORMAT,
					  walk->piece->d.id, found, what, listed);
}

static void
check_totals(Walk *walk)
{
	const MvpbtDescriptor *d = &walk->piece->d;

	check_count(walk, "entries", walk->found.entries, d->entries);
	check_count(walk, "halves of matter", walk->found.matter, d->matter);
	check_count(walk, "halves of anti-matter", walk->found.anti_matter,
				d->anti_matter);
	check_count(walk, "leaves", walk->found.leaves, d->leaves);
	check_count(walk, "pages", walk->found.pages, d->pages);
	check_count(walk, "blocks in extents",
				mvpbt_survey_blocks(walk->survey, d->id), d->pages);
}

/*
 * Verifies one piece.  floor is given if a merge has taken what lies below it.
 * Returns false if a page was missing, which a merge may explain.
 */
bool
mvpbt_check_piece(const MvpbtSurvey *survey, const MvpbtPiece *piece,
				  const MvpbtProbe *floor, MvpbtProblems *problems)
{
	const MvpbtDescriptor *d = &piece->d;
	Walk walk = {.survey = survey,
				 .piece = piece,
				 .floor = floor,
				 .problems = problems,
				 .strategy = survey->strategy,
				 .batch.context = CurrentMemoryContext};

	walk.most_pages = floor ? mvpbt_file_size(survey->index) : d->pages;
	while (floor != NULL && walk.first_filtered < piece->nsegments &&
		   mvpbt_entry_probe(survey->desc,
							 &piece->segments[walk.first_filtered++].last,
							 floor) < 0)
		continue;
	check_subtree(&walk, d->root, d->height, NULL, 0);
	check_other_pages(&walk);
	if (walk.lost_page)
		return false;
	if (piece->last.tid != PG_UINT64_MAX &&
		piece->last.tid != walk.previous.tid)
		complain(&walk, "the last entry is not the summary's highest");
	if (floor == NULL)
		check_totals(&walk);
	return true;
}
