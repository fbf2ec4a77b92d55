/*
 * pieces.c
 *		A partition in a backend's memory, and finding the piece for a key.
 *
 * A piece is read when a search first needs it.  Partitions share pieces, so a
 * step of a merge makes no backend read one again.
 */
#include "postgres.h"

#include "mvpbt/partition.h"
#include "utils/memutils.h"

static void
set_border(MvpbtPartition *partition, const MvpbtKeyDesc *desc, uint64 id,
		   MvpbtEntry border)
{
	if (border.keylen == 0)
		mvpbt_corrupt(desc->name, "a merge's output without a border");
	border.key = memcpy(palloc(border.keylen), border.key, border.keylen);
	border.abbrev = mvpbt_abbreviate(desc, border.key, border.keylen);
	partition->border = border;
	partition->border_id = id;
}

static bool
load(MvpbtPartition *partition, Relation index, const MvpbtKeyDesc *desc,
	 const MvpbtPartition *output)
{
	const MvpbtEntry *border = &partition->border;
	MvpbtList list;

	if (!mvpbt_list_read(index, &partition->d, &list))
		return false;
	partition->npieces = list.npieces;
	partition->refs = list.refs;
	partition->pieces = palloc0(list.npieces * sizeof(MvpbtPiece *));
	partition->ends = palloc0(list.npieces * sizeof(uint64));
	if (partition->d.flags & MVPBT_IS_OUTPUT)
		set_border(partition, desc, partition->d.id, list.border);
	else if (list.npieces == 0)
		mvpbt_corrupt(desc->name, "a partition without pieces");
	else if (output != NULL)
	{
		set_border(partition, desc, output->d.id, output->border);
		partition->floor = palloc(sizeof(MvpbtProbe));
		mvpbt_probe_at(desc, border->key, border->keylen, border->tid, 1,
					   partition->floor);
	}
	return true;
}

/*
 * Reads a partition's list of pieces, or returns NULL if it is gone.  For an
 * input of a merge, output is that merge's output, if it has one yet.  The
 * result has a memory context of its own, below the current one.
 */
MvpbtPartition *
mvpbt_partition_load(Relation index, const MvpbtKeyDesc *desc,
					 const MvpbtDescriptor *descriptor, uint64 identity,
					 const MvpbtPartition *output)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt partition", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	MvpbtPartition *partition = palloc0(sizeof(MvpbtPartition));
	bool loaded;

	partition->d = *descriptor;
	partition->identity = identity;
	partition->context = context;
	loaded = load(partition, index, desc, output);
	MemoryContextSwitchTo(caller);
	if (loaded)
		return partition;
	MemoryContextDelete(context);
	return NULL;
}

/* Frees a partition, and the pieces that no other has. */
void
mvpbt_partition_free(MvpbtPartition *partition)
{
	for (int i = 0; i < partition->npieces; i++)
		if (partition->pieces[i] != NULL && --partition->pieces[i]->users == 0)
			MemoryContextDelete(partition->pieces[i]->context);
	MemoryContextDelete(partition->context);
}

/* The slow path of mvpbt_piece_at. */
MvpbtPiece *
mvpbt_partition_fetch(MvpbtPartition *partition, Relation index,
					  const MvpbtKeyDesc *desc, int number)
{
	MvpbtPiece *piece = mvpbt_piece_load(index, desc, partition, number);

	if (piece == NULL)
		return NULL;
	MemoryContextSetParent(piece->context,
						   MemoryContextGetParent(partition->context));
	piece->users = 1;
	partition->pieces[number] = piece;
	return piece;
}

/* One lookup asks several times, and neighbouring keys often follow. */
static bool
recent_piece_fits(const MvpbtPartition *partition, const MvpbtKeyDesc *desc,
				  const MvpbtProbe *probe)
{
	int number = partition->recent;
	MvpbtPiece *const *piece = &partition->pieces[number];

	if (number < partition->npieces - 1 &&
		(piece[0] == NULL ||
		 mvpbt_entry_probe(desc, &piece[0]->last, probe) < 0))
		return false;
	return number == 0 ||
		   (piece[-1] != NULL &&
			mvpbt_entry_probe(desc, &piece[-1]->last, probe) < 0);
}

/* The slow path of mvpbt_piece_for.  Returns -1 if a piece is gone. */
int
mvpbt_partition_search(MvpbtPartition *partition, Relation index,
					   const MvpbtKeyDesc *desc, const MvpbtProbe *probe)
{
	int low = 0;
	int high = partition->npieces - 1;

	if (recent_piece_fits(partition, desc, probe))
		return partition->recent;
	while (low < high)
	{
		int middle = (low + high) / 2;
		uint64 end = partition->ends[middle];
		bool below = (end & probe->mask) < probe->abbrev;

		/* Going to the piece itself is likely to miss the processor's cache. */
		if (end == 0 || (end & probe->mask) == probe->abbrev)
		{
			const MvpbtPiece *piece =
				mvpbt_piece_at(partition, index, desc, middle);

			if (piece == NULL)
				return -1;
			partition->ends[middle] = piece->last.abbrev;
			below = mvpbt_entry_probe(desc, &piece->last, probe) < 0;
		}
		low = below ? middle + 1 : low;
		high = below ? high : middle;
	}
	partition->recent = low;
	return low;
}
