/*
 * view.c
 *		A backend's copy of the list of partitions.
 *
 * A new view takes over the partitions and pieces that the old one has read.
 * The old one is only set aside, since a scan may still use it.
 */
#include "postgres.h"

#include "access/xlog.h"
#include "common/hashfn.h"
#include "mvpbt/buffer.h"
#include "utils/memutils.h"

static dlist_head old_views = DLIST_STATIC_INIT(old_views);

/* Frees the views that were set aside, and that no scan needs any more. */
void
mvpbt_free_old_views(bool even_if_used)
{
	dlist_mutable_iter iter;

	dlist_foreach_modify(iter, &old_views)
	{
		MvpbtView *view = dlist_container(MvpbtView, link, iter.cur);

		if (view->users > 0 && !even_if_used)
			continue;
		dlist_delete(&view->link);
		for (int i = 0; i < view->count; i++)
			if (--view->partitions[i]->users == 0)
				mvpbt_partition_free(view->partitions[i]);
		pfree(view);
	}
}

/* Is any merge unfinished? */
bool
mvpbt_is_merging(const MvpbtView *view)
{
	for (int i = 0; i < view->count; i++)
		if (view->partitions[i]->d.merge != 0)
			return true;
	return false;
}

/* A merge's output comes before its inputs, so the view has it by now. */
static const MvpbtPartition *
output_for(const MvpbtView *view, const MvpbtDescriptor *d)
{
	for (int i = 0; mvpbt_is_merge_input(d) && i < view->count; i++)
		if (view->partitions[i]->d.merge == d->merge &&
			(view->partitions[i]->d.flags & MVPBT_IS_OUTPUT))
			return view->partitions[i];
	return NULL;
}

static MvpbtPartition *
find_loaded(const MvpbtView *view, const MvpbtDescriptor *d,
			const MvpbtPartition *output)
{
	for (int i = 0; view != NULL && i < view->count; i++)
	{
		MvpbtPartition *partition = view->partitions[i];

		if (memcmp(&partition->d, d, sizeof(*d)) == 0 &&
			(output == NULL || partition->border_id == output->d.id))
			return partition;
	}
	return NULL;
}

static int
by_id(const void *a, const void *b)
{
	uint64 x = (*(MvpbtPiece *const *) a)->d.id;
	uint64 y = (*(MvpbtPiece *const *) b)->d.id;

	return (x > y) - (x < y);
}

static bool
has_partition(const MvpbtView *view, const MvpbtPartition *partition)
{
	for (int i = 0; i < view->count; i++)
		if (view->partitions[i] == partition)
			return true;
	return false;
}

/* The pieces that were read for partitions which the new view lacks, sorted. */
static MvpbtPiece **
spare_pieces(const MvpbtView *old, const MvpbtView *view, int *count)
{
	MvpbtPiece **spares = palloc(sizeof(MvpbtPiece *));

	*count = 0;
	for (int i = 0; old != NULL && i < old->count; i++)
	{
		const MvpbtPartition *partition = old->partitions[i];

		if (has_partition(view, partition))
			continue;
		spares = repalloc(spares, (*count + partition->npieces + 1) *
									  sizeof(MvpbtPiece *));
		for (int j = 0; j < partition->npieces; j++)
			if (partition->pieces[j] != NULL)
				spares[(*count)++] = partition->pieces[j];
	}
	qsort(spares, *count, sizeof(MvpbtPiece *), by_id);
	return spares;
}

/* A piece is read anew once it has been settled further. */
static void
take_over_pieces(MvpbtPartition *partition, MvpbtPiece **spares, int count)
{
	MvpbtPiece sought;
	const MvpbtPiece *key = &sought;

	for (int i = 0; i < partition->npieces; i++)
	{
		MvpbtPiece **found;

		sought.d.id = partition->refs[i].id;
		found = bsearch(&key, spares, count, sizeof(MvpbtPiece *), by_id);
		if (found != NULL && (TransactionId) (*found)->d.oldest_open ==
								 partition->refs[i].oldest_open)
		{
			partition->pieces[i] = *found;
			(*found)->users++;
		}
	}
}

/* Makes a copy of the view the handle's. */
static void
install_view(MvpbtIndex *handle, const MvpbtView *view)
{
	MvpbtView *old = handle->view;
	int nspares;
	MvpbtPiece **spares = spare_pieces(old, view, &nspares);

	handle->view = memcpy(MemoryContextAlloc(handle->context, sizeof(*view)),
						  view, sizeof(*view));
	for (int i = 0; i < view->count; i++)
	{
		MvpbtPartition *partition = view->partitions[i];

		if (partition->users++ > 0)
			continue;
		MemoryContextSetParent(partition->context, handle->context);
		take_over_pieces(partition, spares, nspares);
	}
	pfree(spares);
	if (old != NULL)
		dlist_push_head(&old_views, &old->link);
	mvpbt_free_old_views(false);
}

/* Returns false if a partition went away meanwhile. */
static bool
load_view(MvpbtIndex *handle, Relation index, const MvpbtMeta *meta)
{
	uint64 identity = hash_bytes_extended(
		(const uint8 *) &handle->tag, sizeof(handle->tag), handle->incarnation);
	MvpbtView view = {.generation = meta->generation,
					  .flags = meta->flags,
					  .origin = meta->origin,
					  .frozen_xid = meta->frozen_xid};

	for (int i = 0; i < MVPBT_LOGS; i++)
		view.log_ids[i] = meta->logs[i].id;
	for (; view.count < (int) meta->npartitions; view.count++)
	{
		const MvpbtDescriptor *d = &meta->partitions[view.count];
		const MvpbtPartition *output = output_for(&view, d);
		MvpbtPartition *partition = find_loaded(handle->view, d, output);

		if (d->merge > MVPBT_JOB_LAST_MERGE)
			mvpbt_corrupt(handle->desc->name,
						  "an impossible partition descriptor");
		if (partition == NULL)
			partition =
				mvpbt_partition_load(index, handle->desc, d, identity, output);
		if (partition == NULL)
			return false;
		view.partitions[view.count] = partition;
		view.main_pages += d->history ? 0 : d->pages;
	}
	install_view(handle, &view);

	/* After a restart, no worker knows of a merge that was under way. */
	if (handle->slot->next_visit == 0 && mvpbt_is_merging(&view) &&
		!handle->temporary && !RecoveryInProgress())
		mvpbt_slot_request(handle->slot, MVPBT_WANT_MERGES);
	return true;
}

/*
 * Returns the handle's view if it is of that generation, else the newest from
 * the metapage.  It lasts until the next call for any index, or while
 * view->users is raised, but never past the end of the transaction.
 */
MvpbtView *
mvpbt_view_at(MvpbtIndex *handle, Relation index, uint64 generation)
{
	uint64 failed_at = 0;

	while (handle->view == NULL || handle->view->generation != generation)
	{
		PGAlignedBlock page;
		const MvpbtMeta *meta = mvpbt_meta(page.data);

		mvpbt_meta_copy(index, &page);
		generation = meta->generation;
		if (generation == failed_at)
			mvpbt_corrupt(handle->desc->name,
						  "a partition with a missing page");
		if ((handle->view == NULL || handle->view->generation != generation) &&
			!load_view(handle, index, meta))
			failed_at = generation;
	}
	return handle->view;
}

/*
 * Finds a place about so many leaves ahead of from, by the largest main
 * partition that has keys there.  Returns false if there is none.
 */
bool
mvpbt_view_ahead(const MvpbtView *view, Relation index,
				 const MvpbtKeyDesc *desc, const MvpbtProbe *from,
				 int direction, int leaves, MvpbtPosition *ahead)
{
	bool tried[MVPBT_MAX_PARTITIONS] = {false};

	for (;;)
	{
		MvpbtPartition *const *all = view->partitions;
		int largest = -1;

		for (int i = 0; i < view->count; i++)
			if (!tried[i] && !all[i]->d.history &&
				(largest < 0 || all[i]->d.leaves > all[largest]->d.leaves))
				largest = i;
		if (largest < 0)
			return false;
		tried[largest] = true;

		/* A backward scan above a merge's border has not reached its output. */
		if (direction < 0 && (all[largest]->d.flags & MVPBT_IS_OUTPUT) &&
			mvpbt_entry_probe(desc, &all[largest]->border, from) < 0)
			continue;
		if (mvpbt_partition_ahead(all[largest], index, desc, from, direction,
								  leaves, ahead))
			return true;
	}
}
