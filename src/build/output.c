/*
 * output.c
 *		Writing a build's sorted entries as a main partition and its history.
 *
 * Each is cut into pieces of a merge's step, so that later merges need not
 * rewrite the stretches that nothing has touched.
 */
#include "postgres.h"

#include "mvpbt/build.h"
#include "mvpbt/settings.h"
#include "utils/memutils.h"

/* History is expected to have this many pages. */
#define HISTORY_PAGES 3

/* The size is only a guess, so ids are reserved for so many times as much. */
#define SIZE_MARGIN 2

typedef struct Output
{
	MvpbtDescriptor sum;
	MvpbtList list;
	uint32 pages_left;	   /* as expected */
	MemoryContext context; /* of the piece in hand */
	MvpbtBuilder *piece;
} Output;

struct MvpbtBuildOutput
{
	Relation index;
	uint32 piece_pages;
	uint64 first_id; /* of the main partition; history has the next */
	uint64 next_id;	 /* for a piece that is not the first of its partition */
	uint64 end_id;
	Output outputs[2]; /* main, and history */
};

/*
 * Starts an output of about so many pages, and reserves ids for its pieces.
 * The caller holds the lock of MVPBT_JOB_MERGE.
 */
MvpbtBuildOutput *
mvpbt_output_begin(Relation index, uint32 pages)
{
	MvpbtBuildOutput *out = palloc0(sizeof(MvpbtBuildOutput));
	uint32 most_pieces = MVPBT_MOST_EXTRA_IDS / SIZE_MARGIN;
	uint32 extra_ids;

	out->index = index;
	out->piece_pages =
		Max((uint32) mvpbt_merge_step_blocks, pages / most_pieces + 1);
	extra_ids = pages / out->piece_pages * SIZE_MARGIN;
	out->first_id = mvpbt_meta_begin_job(index, MVPBT_JOB_MERGE, extra_ids);
	out->next_id = out->first_id + lengthof(out->outputs);
	out->end_id = out->first_id + MVPBT_JOB_OUTPUTS + extra_ids;
	for (int history = false; history <= true; history++)
		out->outputs[history] = (Output){
			.list.refs =
				palloc((out->end_id - out->first_id) * sizeof(MvpbtPieceRef)),
			.pages_left = history ? HISTORY_PAGES : pages,
			.context = AllocSetContextCreate(
				CurrentMemoryContext, "mvpbt piece", ALLOCSET_DEFAULT_SIZES)};
	return out;
}

static void
begin_piece(MvpbtBuildOutput *out, bool history)
{
	Output *output = &out->outputs[history];
	MemoryContext caller = MemoryContextSwitchTo(output->context);

	output->piece = mvpbt_builder_begin(
		out->index, mvpbt_index(out->index)->desc,
		output->list.npieces == 0 ? out->first_id + history : out->next_id++,
		history, &mvpbt_allocator, Min(output->pages_left, out->piece_pages));
	MemoryContextSwitchTo(caller);
}

static void
end_piece(Output *output)
{
	MvpbtDescriptor d = mvpbt_builder_end(output->piece);

	mvpbt_list_count(&output->sum, &d, output->list.npieces == 0);
	output->list.refs[output->list.npieces++] = mvpbt_piece_ref(&d);
	output->pages_left -= Min(output->pages_left, d.pages);
	output->piece = NULL;
	MemoryContextReset(output->context);
}

/*
 * Adds an entry, to history if its end has committed.  Entries come in (key,
 * TID) order.  Once the reserved ids run out, the last piece takes the rest.
 */
void
mvpbt_output_add(MvpbtBuildOutput *out, const MvpbtEntry *entry)
{
	bool history =
		entry->end.kind != MVPBT_NONE && entry->end.status == MVPBT_COMMITTED;
	Output *output = &out->outputs[history];

	if (output->piece != NULL && out->next_id < out->end_id &&
		mvpbt_builder_pages(output->piece) >= out->piece_pages)
		end_piece(output);
	if (output->piece == NULL)
		begin_piece(out, history);
	mvpbt_builder_add(output->piece, entry);
}

/*
 * Finishes the partitions, and adds them to the change, which the caller
 * publishes.  Returns whether one of them is history.
 */
bool
mvpbt_output_end(MvpbtBuildOutput *out, MvpbtListChange *change)
{
	for (int history = false; history <= true; history++)
	{
		Output *output = &out->outputs[history];

		if (output->piece == NULL)
			continue;
		end_piece(output);
		if (output->list.npieces > 1)
			mvpbt_list_write(out->index, &mvpbt_allocator, &output->list,
							 out->first_id + history, &output->sum);
		change->added[change->nadded++] = output->sum;
	}
	return out->outputs[true].list.npieces > 0;
}
