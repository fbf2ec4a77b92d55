/*
 * census.c
 *		What an index's counts say of its size and of its table's rows.
 *
 * The counts do not tell which changes will commit, or which ones a query will
 * see, so recent sources only give bounds.  A HOT update makes no record.
 */
#include "postgres.h"

#include "mvpbt/query.h"

/* Does some snapshot keep the table from dropping what this id has ended? */
static bool
is_held_back(Relation table, uint64 xid)
{
	return xid != MVPBT_FROZEN &&
		   !GlobalVisTestIsRemovableFullXid(GlobalVisTestFor(table),
											FullTransactionIdFromU64(xid));
}

/* A PN is read from memory, so its pages are not counted. */
static void
count_pn(MvpbtCensus *census, Relation table, const MvpbtPnState *pn)
{
	double ended = (double) pn->tally.removed + pn->tally.replaced;

	if (pn->pages == 0)
		return;
	census->sources++;
	census->row_entries += ended + pn->tally.added + pn->tally.replaced;
	census->counts_rows &= pn->nodes > 0;
	census->live += (double) pn->tally.added - pn->tally.removed;
	census->least -= pn->tally.removed;
	census->most += pn->tally.added;
	if (ended > 0 && is_held_back(table, pn->min_xid))
		census->dead += ended;
}

/* Is the id too new for the active snapshot to see? */
static bool
is_too_new(uint64 xid)
{
	return ActiveSnapshotSet() && xid >= mvpbt_widen(GetActiveSnapshot()->xmax);
}

static void
count_partition(MvpbtCensus *census, Relation table, const MvpbtDescriptor *d)
{
	uint64 newest = d->history ? d->max_end : d->max_xid;
	bool in_doubt = d->oldest_open != 0 || d->open_ids != InvalidBlockNumber ||
					is_too_new(newest);
	double matter = (double) d->matter;
	double anti_matter = (double) d->anti_matter;

	census->live += matter - anti_matter;
	census->least +=
		in_doubt && !d->history ? -anti_matter : matter - anti_matter;
	census->most += in_doubt ? matter : matter - anti_matter;
	if (anti_matter > 0 && is_held_back(table, newest))
		census->dead += anti_matter;
	if (d->history)
		return;
	census->sources++;
	census->leaves += d->leaves;
	if (d->layout == MVPBT_LAYOUT_ROWS)
		census->row_entries += (double) d->entries;
	census->height = Max(census->height, d->height);
}

/*
 * Sums up the counts of one of the table's indexes, given its list of
 * partitions and its PNs.  It reads no index page.
 */
MvpbtCensus
mvpbt_take_census(Relation table, const MvpbtView *view,
				  const MvpbtPnState *pns)
{
	MvpbtCensus census = {.counts_rows = true};

	for (int i = 0; i < MVPBT_LOGS; i++)
		count_pn(&census, table, &pns[i]);
	for (int i = 0; i < view->count; i++)
		count_partition(&census, table, &view->partitions[i]->d);
	census.most = Max(census.most, 0);
	return census;
}
