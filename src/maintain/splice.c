/*
 * splice.c
 *		Publishing a step of a merge.
 *
 * One change of the metapage lengthens the output's list, moves the border,
 * and takes from the inputs what now lies below it.  All of it is worked out
 * from the list as it is under its lock, since VACUUM may have settled pieces
 * meanwhile.
 */
#include "postgres.h"

#include "mvpbt/maintain.h"
#include "mvpbt/settings.h"

/* The leaves that the step has passed in a piece that is not used up. */
typedef struct Cut
{
	uint64 piece;
	MvpbtBlocks leaves;
} Cut;

typedef struct Splice
{
	Relation index;
	const MvpbtKeyDesc *desc;
	MvpbtStepResult *result;
	MvpbtProbe border;
	MvpbtPartition *output; /* as it was, if there was one */
	int nnew;
	MvpbtDescriptor new_pieces[MVPBT_MOST_KEPT + 1];
	int nrest; /* partitions that follow the output */
	MvpbtDescriptor rest[MVPBT_MAX_PARTITIONS + MVPBT_JOB_OUTPUTS];
	int ncuts;
	Cut cuts[MVPBT_MAX_PARTITIONS];
} Splice;

static const MvpbtPiece *
piece_of(const Splice *splice, MvpbtPartition *partition, int number)
{
	const MvpbtPiece *piece =
		mvpbt_piece_at(partition, splice->index, splice->desc, number);

	if (piece == NULL)
		mvpbt_corrupt(splice->desc->name, "a partition with a missing page");
	return piece;
}

/* The piece's leaves from the old border, or its start, to that place. */
static MvpbtBlocks
leaves_up_to(const Splice *splice, const MvpbtPartition *input,
			 const MvpbtPiece *piece, const MvpbtProbe *to)
{
	MvpbtBlocks leaves;

	if (!mvpbt_piece_leaves(piece, splice->index, splice->desc, input->floor,
							to, &leaves))
		mvpbt_corrupt(splice->desc->name, "a partition with a missing page");
	return leaves;
}

/* Takes so many leaves off an input, and that share off its other counts. */
static void
reduce_counts(MvpbtDescriptor *d, uint64 leaves)
{
	double share;

	if (leaves == 0)
		return;
	share = 1 - (double) Min(leaves, d->leaves) / Max(d->leaves, 1);
	d->leaves = d->leaves > leaves ? d->leaves - leaves : 1;
	d->pages = Max((uint32) (d->pages * share), 1);
	d->entries = Max((uint64) ((double) d->entries * share), 1);
	d->matter = (uint64) ((double) d->matter * share);
	d->anti_matter = (uint64) ((double) d->anti_matter * share);
}

static void
note_if_kept(Splice *splice, const MvpbtPiece *piece)
{
	for (int i = 0; i < splice->result->nkept; i++)
		if (splice->result->kept[i] == piece->d.id)
			splice->new_pieces[i] = piece->d;
}

/* Lists what the new border leaves of an input, if anything. */
static void
shorten_input(Splice *splice, MvpbtPartition *input)
{
	const MvpbtKeyDesc *desc = splice->desc;
	MvpbtDescriptor d = input->d;
	const MvpbtPiece *piece = NULL;
	uint64 leaves = 0;
	int gone;

	for (gone = 0; gone < input->npieces; gone++)
	{
		piece = piece_of(splice, input, gone);
		if (!splice->result->finished &&
			mvpbt_entry_probe(desc, &piece->last, &splice->border) > 0)
			break;
		note_if_kept(splice, piece);
		leaves += mvpbt_piece_is_cut(input, desc, piece)
					  ? leaves_up_to(splice, input, piece, NULL).count
					  : piece->d.leaves;
	}
	if (gone >= input->npieces)
		return;
	if (mvpbt_entry_probe(desc, &piece->first, &splice->border) < 0)
	{
		Cut *cut = &splice->cuts[splice->ncuts++];

		*cut = (Cut){piece->d.id,
					 leaves_up_to(splice, input, piece, &splice->border)};
		leaves += cut->leaves.count - 1;
	}
	if (d.flags & MVPBT_IS_LIST)
		mvpbt_pieces_gone(&d) += gone;
	reduce_counts(&d, leaves);
	splice->rest[splice->nrest++] = d;
}

/* Makes the output's descriptor.  Returns false if the merge leaves nothing. */
static bool
lengthen_output(Splice *splice, MvpbtDescriptor *d)
{
	const MvpbtStepResult *result = splice->result;
	MvpbtPartition *old = splice->output;
	MvpbtList list = {.npieces = old ? old->npieces : 0};

	*d = old ? old->d : (MvpbtDescriptor){.history = result->history};
	list.refs = palloc((list.npieces + splice->nnew) * sizeof(MvpbtPieceRef));
	if (old != NULL)
		memcpy(list.refs, old->refs, list.npieces * sizeof(MvpbtPieceRef));
	for (int i = 0; i < splice->nnew; i++)
	{
		if (splice->new_pieces[i].id == 0)
			elog(ERROR, "a merge of \"%s\" has lost a piece",
				 splice->desc->name);
		mvpbt_list_count(d, &splice->new_pieces[i], list.npieces == 0);
		list.refs[list.npieces++] = mvpbt_piece_ref(&splice->new_pieces[i]);
	}
	if (result->finished && list.npieces <= 1)
	{
		if (old != NULL && old->npieces == 1)
			*d = piece_of(splice, old, 0)->d;
		return list.npieces == 1;
	}
	d->merge = result->finished ? 0 : result->change.job;
	d->flags = result->finished ? 0 : MVPBT_IS_OUTPUT;
	if (!result->finished)
		list.border = (MvpbtEntry){.tid = result->border.tid,
								   .key = result->border.key,
								   .keylen = result->border.keylen};
	mvpbt_list_write(splice->index, &mvpbt_allocator, &list, result->first_id,
					 d);
	MVPBT_STOP_POINT("merge_listed");
	return true;
}

/*
 * VACUUM may have settled the inputs since the step read them, and have let the
 * commit log forget.  Returns false if it is too late to settle the copies.
 */
static bool
settle_written(Relation index, MvpbtListChange *change)
{
	bool lost = false;

	for (int i = 0; i < change->nadded; i++)
		change->added[i].oldest_open =
			mvpbt_settle_piece(index, &change->added[i], &lost);
	return !lost;
}

/* Turns the change that adds what was written into the whole of the step. */
static void
make_change(Splice *splice, const MvpbtView *view)
{
	MvpbtStepResult *result = splice->result;
	MvpbtListChange *change = &result->change;

	for (int i = 0; i < view->count; i++)
	{
		MvpbtPartition *partition = view->partitions[i];

		if (partition->d.merge != change->job)
			continue;
		change->removed[change->nremoved++] = partition->d.id;
		if (mvpbt_is_merge_input(&partition->d))
			shorten_input(splice, partition);
		else
			splice->output = partition;
	}
	splice->nnew = result->nkept;
	for (int i = 0; i < change->nadded; i++)
	{
		if (change->added[i].id == result->piece_id)
			splice->new_pieces[splice->nnew++] = change->added[i];
		else
			splice->rest[splice->nrest++] = change->added[i];
	}
	change->nadded = lengthen_output(splice, &change->added[0]);
	if (change->nadded + splice->nrest > MVPBT_MAX_PARTITIONS)
		mvpbt_too_many_partitions(splice->index);
	for (int i = 0; i < splice->nrest; i++)
		change->added[change->nadded++] = splice->rest[i];
}

/*
 * Publishes a step, and frees what it has used up; or discards it, if it must
 * be taken again.  The caller holds the job's lock.
 */
void
mvpbt_publish_step(Relation index, MvpbtStepResult *result)
{
	MvpbtIndex *handle = mvpbt_index(index);
	Splice *splice = palloc0(sizeof(Splice));
	MvpbtView *view;

	splice->index = index;
	splice->desc = handle->desc;
	splice->result = result;
	if (!result->finished)
		mvpbt_probe_at(handle->desc, result->border.key, result->border.keylen,
					   result->border.tid, 1, &splice->border);
	mvpbt_job_lock(index, MVPBT_JOB_LIST);
	if (settle_written(index, &result->change))
	{
		view = mvpbt_view_now(index);
		view->users++;
		make_change(splice, view);
		view->users--;
		mvpbt_publish(handle, index, &result->change);
		mvpbt_count(handle, MVPBT_MERGES, result->finished);

		/* After a crash here, the next cut or the piece's end frees these. */
		MVPBT_STOP_POINT("merge_spliced");
		for (int i = 0; i < splice->ncuts; i++)
			if (splice->cuts[i].leaves.count > 1)
				mvpbt_extents_cut(index, splice->cuts[i].piece,
								  &splice->cuts[i].leaves);
	}
	mvpbt_job_unlock(index, MVPBT_JOB_LIST);
}
