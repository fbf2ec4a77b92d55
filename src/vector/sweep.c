/*
 * sweep.c
 *		Reading a range run by run, without merging its entries.
 *
 * Each source has one run in hand.  The one that ends first is returned and
 * then replaced, so any two runs that overlap are in hand together, and the
 * newer one marks what it hides in the older.
 *
 * If a source turns out to be gone, the other runs are returned as far as the
 * last one reached.  The cursor then opens all sources anew behind that place.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/settings.h"
#include "mvpbt/vector.h"
#include "utils/spccache.h"

/* So far into a scan of a large index, pages go through a ring. */
#define RUNS_BEFORE_RING 64

static void
count_run(MvpbtSweep *sweep, MvpbtCursor *cursor, MvpbtRun *run)
{
	int entries = run->end - run->first;

	/* The server draws the same line for a table scan. */
	if (++sweep->runs_read >= RUNS_BEFORE_RING && cursor->strategy == NULL &&
		cursor->view->main_pages > (uint64) NBuffers / 4)
	{
		MemoryContext caller = MemoryContextSwitchTo(cursor->context);

		cursor->strategy = GetAccessStrategy(BAS_BULKREAD);
		MemoryContextSwitchTo(caller);
	}
	if (run->entries == NULL)
	{
		sweep->blocks++;
		return;
	}
	sweep->row_entries += entries;

	/* Rewritten as column blocks, these would each cost a step less. */
	if (mvpbt_layout_for(cursor->handle->desc) == MVPBT_LAYOUT_COLUMNS &&
		run->source->cost > 0)
		mvpbt_charge_waste(cursor->handle, run->source->cost, entries);
}

static bool
is_history(const MvpbtRun *run)
{
	const MvpbtPartition *partition = run->source->reader.partition;

	return partition != NULL && partition->d.history;
}

/*
 * Puts a run that was just filled among the others.  History hides nothing and
 * is not hidden: an entry there has its own end, and if it also ended older
 * matter, it has left a tombstone for that.
 */
static void
activate(MvpbtSweep *sweep, MvpbtCursor *cursor, MvpbtRun *run)
{
	count_run(sweep, cursor, run);
	if (run->entries == NULL && !sweep->may_match(sweep->arg, &run->block))
	{
		mvpbt_mask_fill(&run->live, 0, 0);
		sweep->skipped_blocks++;
	}
	for (int i = 0; i < sweep->nactive; i++)
	{
		MvpbtRun *other = sweep->active[i];
		bool is_newer = run->source->rank < other->source->rank;
		MvpbtRun *older = is_newer ? other : run;

		if (!is_history(run) && !is_history(other))
			older->source->waste += mvpbt_run_hide(
				cursor->handle->desc, is_newer ? run : other, older);
	}
	sweep->active[sweep->nactive++] = run;
}

/* The cursor's opener.  It is called for the source that was added last. */
static bool
open_source(MvpbtCursor *cursor, MvpbtSource *source, const MvpbtProbe *from)
{
	MvpbtSweep *sweep = cursor->opener_arg;
	MvpbtRun **run = &sweep->runs[cursor->nsources - 1];
	MvpbtStep step;

	if (*run == NULL)
	{
		*run = MemoryContextAllocZero(cursor->context, sizeof(MvpbtRun));
		(*run)->reads_ahead = get_tablespace_io_concurrency(
								  cursor->index->rd_rel->reltablespace) > 0;
	}
	(*run)->source = source;
	step = mvpbt_run_fill(*run, cursor, from);
	if (step == MVPBT_STEP_MORE)
		activate(sweep, cursor, *run);
	return step != MVPBT_STEP_STALE;
}

static void
open_sources(MvpbtSweep *sweep, MvpbtCursor *cursor)
{
	cursor->opener = open_source;
	cursor->opener_arg = sweep;
	sweep->returned = NULL;
	sweep->is_stale = false;
	do
		sweep->nactive = 0;
	while (!mvpbt_cursor_open(cursor));
}

/* Replaces the run that was returned last, or notes that its source is gone. */
static void
replace_returned(MvpbtSweep *sweep, MvpbtCursor *cursor)
{
	MvpbtRun *run = sweep->returned;
	const MvpbtPosition *reached = &cursor->position;
	MvpbtProbe behind;
	MvpbtStep step;

	sweep->returned = NULL;
	mvpbt_cursor_place(cursor, &run->last, false);
	MVPBT_STOP_POINT("sweep_refill");
	step = mvpbt_run_fill(run, cursor, NULL);
	if (step == MVPBT_STEP_MORE)
		activate(sweep, cursor, run);
	if (step != MVPBT_STEP_STALE)
		return;
	sweep->is_stale = true;
	mvpbt_probe_at(cursor->handle->desc, reached->key, reached->keylen,
				   reached->tid, -1, &behind);
	for (int i = 0; i < sweep->nactive; i++)
		mvpbt_run_cut(sweep->active[i], cursor->handle->desc, &behind);
}

/* Takes the run that ends first out of the active ones. */
static MvpbtRun *
take_first(MvpbtSweep *sweep, const MvpbtKeyDesc *desc)
{
	MvpbtRun *run;
	int first = 0;

	for (int i = 1; i < sweep->nactive; i++)
	{
		const MvpbtPosition *a = &sweep->active[i]->last;
		const MvpbtPosition *b = &sweep->active[first]->last;

		if (mvpbt_compare_keys(desc, a->key, a->keylen, b->key, b->keylen) <
			(a->tid < b->tid))
			first = i;
	}
	run = sweep->active[first];
	sweep->active[first] = sweep->active[--sweep->nactive];
	return run;
}

/*
 * The next run that has a live row, valid until the next call; NULL at the end
 * of the range.  The cursor has been started forward, and serves nothing else.
 * cursor->trust says whether the table must check the run's rows.
 */
MvpbtRun *
mvpbt_sweep_next(MvpbtSweep *sweep, MvpbtCursor *cursor)
{
	for (;;)
	{
		MvpbtRun *run;

		CHECK_FOR_INTERRUPTS();
		if (!cursor->open)
			open_sources(sweep, cursor);
		else if (sweep->returned != NULL)
			replace_returned(sweep, cursor);
		if (sweep->nactive == 0)
		{
			if (!sweep->is_stale)
				return NULL;
			mvpbt_cursor_recover(cursor);
			continue;
		}
		run = take_first(sweep, cursor->handle->desc);
		sweep->returned = sweep->is_stale ? NULL : run;
		if (!mvpbt_mask_is_empty(&run->live))
			return run;
	}
}

/* Frees the runs after the end of a range.  The sweep can be used again. */
void
mvpbt_sweep_free(MvpbtSweep *sweep)
{
	for (int i = 0; i < MVPBT_MAX_SOURCES && sweep->runs[i] != NULL; i++)
	{
		pfree(sweep->runs[i]);
		sweep->runs[i] = NULL;
	}
}
