/*
 * census.c
 *		What an index's counts say of its size and of its table's rows.
 *
 * These are estimates.  Changes count whether or not they commit, and a HOT
 * update makes no record.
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
	if (pn->pages == 0)
		return;
	census->sources++;
	census->counts_rows &= pn->nodes > 0;
	census->live += (double) pn->matter - pn->anti_matter;
	if (pn->anti_matter > 0 && is_held_back(table, pn->min_xid))
		census->dead += pn->anti_matter;
}

static void
count_partition(MvpbtCensus *census, Relation table, const MvpbtDescriptor *d)
{
	if (d->anti_matter > 0 &&
		is_held_back(table, d->history ? d->max_end : d->max_xid))
		census->dead += (double) d->anti_matter;
	if (d->history)
		return;
	census->sources++;
	census->live += (double) d->matter - (double) d->anti_matter;
	census->leaves += d->leaves;
	census->height = Max(census->height, d->height);
}

/* The view and the PNs are those of one of the table's indexes. */
MvpbtCensus
mvpbt_take_census(Relation table, const MvpbtView *view,
				  const MvpbtPnState *pns)
{
	MvpbtCensus census = {.counts_rows = true};

	for (int i = 0; i < MVPBT_LOGS; i++)
		count_pn(&census, table, &pns[i]);
	for (int i = 0; i < view->count; i++)
		count_partition(&census, table, &view->partitions[i]->d);
	census.live = Max(census.live, 0);
	return census;
}
