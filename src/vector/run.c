/*
 * run.c
 *		Reading a source's next run.
 */
#include "postgres.h"

#include "executor/instrument.h"
#include "mvpbt/settings.h"
#include "mvpbt/vector.h"

/* How many groups of a leaf of rows, or of PN, are asked for at a time. */
#define GROUPS_PER_RUN 32

#define PAGES_AHEAD 32

/* Takes the block that the source has copied, as far as it is in the range. */
static void
take_block(MvpbtRun *run, MvpbtCursor *cursor, const MvpbtProbe *from)
{
	MvpbtSource *source = run->source;
	const MvpbtProbe *floor = source->reader.partition->floor;
	MvpbtBlock *block = &run->block;
	uint8 key[MVPBT_BLOCK_KEY_SPACE];

	mvpbt_block_open(block, cursor->handle->desc, run->page.data);
	run->entries = NULL;
	run->first = 0;
	if (from != NULL)
		run->first =
			mvpbt_block_search(block, 0, block->count, MVPBT_NO_GUESS, from);
	if (floor != NULL && source->reader.number == 0)
		run->first = mvpbt_block_search(block, run->first, block->count,
										run->first, floor);
	run->end = mvpbt_block_search(block, run->first, block->count,
								  block->count - 1, &cursor->range->upper);
	source->ended |= run->end < block->count;
	if (run->first == run->end)
		return;
	source->met_any = true;
	run->last.tid = mvpbt_block_tid(block, run->end - 1);
	run->last.keylen = (uint16) mvpbt_block_key(block, run->end - 1, key);
	memcpy(run->last.key, key, run->last.keylen);
	mvpbt_judge_block(run, &cursor->viewer);
}

/* Takes entries from the source's batch, where they have been judged. */
static void
take_entries(MvpbtRun *run)
{
	MvpbtSource *source = run->source;

	run->entries = source->head;
	run->first = 0;
	run->end = Min(source->left, MVPBT_RUN_ROWS);
	source->head += run->end;
	source->left -= run->end;
	mvpbt_position_set(&run->last, &run->entries[run->end - 1]);
	mvpbt_mask_fill(&run->hiding, 0, run->end);
	run->live = run->hiding;
	for (int row = 0; row < run->end; row++)
		if (!run->entries[row].live)
			mvpbt_mask_remove(&run->live, row);
}

/* After a leaf had to be read.  The next ones mostly lie right behind it. */
static void
read_ahead(MvpbtRun *run, Relation index)
{
	BlockNumber leaf = run->source->reader.blocks[0];
	BlockNumber end = leaf + Min(PAGES_AHEAD, MaxBlockNumber - leaf);

	MVPBT_STOP_POINT("sweep_read_ahead");
	if (run->hinted <= leaf || run->hinted > end)
		run->hinted = leaf + 1;
	mvpbt_read_ahead(index, run->hinted, end);
	run->hinted = end;
}

static inline int64
pages_read(void)
{
	return pgBufferUsage.shared_blks_read + pgBufferUsage.local_blks_read;
}

/* mvpbt_source_fill, but a column block comes whole, in the run's page. */
static bool
fill_source(MvpbtRun *run, MvpbtCursor *cursor, const MvpbtProbe *from)
{
	MvpbtSource *source = run->source;
	int64 reads = pages_read();
	bool filled;

	source->batch_groups = GROUPS_PER_RUN;
	source->batch.leaf = run->page.data;
	filled = mvpbt_source_fill(cursor, source, from);
	if (filled && run->reads_ahead && source->log_id == 0 && !source->ended &&
		reads != pages_read())
		read_ahead(run, cursor->index);
	if (filled && source->batch.has_leaf && !source->ended)
		mvpbt_page_prefetch(cursor->index, source->reader.blocks[0] + 1);
	return filled;
}

/*
 * Reads the source's next run, which has at least one entry.  from is where the
 * first run starts, and is NULL for the others.  Returns MVPBT_STEP_END if
 * there is none, and MVPBT_STEP_STALE if the sources must be reopened.
 */
MvpbtStep
mvpbt_run_fill(MvpbtRun *run, MvpbtCursor *cursor, const MvpbtProbe *from)
{
	MvpbtSource *source = run->source;
	MvpbtProbe behind;

	run->has_order = run->has_tids = false;
	if (from != NULL)
		source->left = 0;
	else if (source->log_id != 0)
	{
		mvpbt_probe_at(cursor->handle->desc, run->last.key, run->last.keylen,
					   run->last.tid, -1, &behind);
		from = &behind;
	}
	for (; source->left == 0; from = NULL)
	{
		if (source->ended)
			return MVPBT_STEP_END;
		if (!fill_source(run, cursor, from))
			return MVPBT_STEP_STALE;
		if (!source->batch.has_leaf)
			continue;
		take_block(run, cursor, from);
		if (cursor->viewer.saw_lost)
			return MVPBT_STEP_STALE;
		if (run->first < run->end)
			return MVPBT_STEP_MORE;
	}
	take_entries(run);
	return MVPBT_STEP_MORE;
}

/* Leaves only those rows live that lie below the probe. */
void
mvpbt_run_cut(MvpbtRun *run, const MvpbtKeyDesc *desc, const MvpbtProbe *probe)
{
	MvpbtMask below;
	int end = run->first;

	if (run->entries == NULL)
		end = mvpbt_block_search(&run->block, end, run->end, MVPBT_NO_GUESS,
								 probe);
	else
		while (end < run->end &&
			   mvpbt_entry_probe(desc, &run->entries[end], probe) < 0)
			end++;
	mvpbt_mask_fill(&below, 0, end);
	mvpbt_mask_intersect(&run->live, &below);
}
