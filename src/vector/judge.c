/*
 * judge.c
 *		Judging a column block's entries by the snapshot.
 *
 * The rule is mvpbt_judge's alone.  It is asked about one entry for all those
 * that it could not tell apart.
 */
#include "postgres.h"

#include "mvpbt/vector.h"

#define TIMESTAMP_FIELDS (MVPBT_FIELDS - MVPBT_FIELD_BEGIN_XID)

typedef struct Verdict
{
	bool live;
	bool hiding;
	bool passed; /* it counts as waste */
} Verdict;

static Verdict
judge_row(const MvpbtRun *run, MvpbtViewer *viewer, int row)
{
	const MvpbtPiece *piece = run->source->reader.piece;
	uint64 passed = viewer->passed;
	MvpbtEntry entry;
	bool matters;

	mvpbt_block_halves(&run->block, row, &entry);
	if (entry.begin.status == MVPBT_OPEN)
		mvpbt_piece_settle(piece, &entry.begin);
	if (entry.end.status == MVPBT_OPEN)
		mvpbt_piece_settle(piece, &entry.end);
	matters = mvpbt_judge(viewer, &entry);
	return (Verdict){matters && entry.live, matters, viewer->passed != passed};
}

static bool
has_open_halves(const MvpbtBlock *block)
{
	return block->strips[MVPBT_FIELD_FLAGS].head.greatest >=
		   MVPBT_ENTRY_BEGIN_OPEN;
}

/* Is it all committed matter that has not ended, and ends nothing? */
static bool
is_plain_matter(const MvpbtBlock *block)
{
	const MvpbtStripHead *flags = &block->strips[MVPBT_FIELD_FLAGS].head;

	return flags->least >= MVPBT_REGULAR &&
		   flags->greatest <= MVPBT_REPLACEMENT;
}

/* Is it also from before the snapshot, as in most blocks? */
static bool
is_all_live(const MvpbtBlock *block, const MvpbtViewer *viewer)
{
	return is_plain_matter(block) &&
		   (uint64) block->strips[MVPBT_FIELD_BEGIN_XID].head.greatest <
			   viewer->xmin;
}

/*
 * Is there no difference between the numbers of any one timestamp strip?
 * Committed ids are alike if the snapshot sees them all, or none and notes no
 * conflicts.
 */
static bool
has_even_timestamps(const MvpbtBlock *block, const MvpbtViewer *viewer)
{
	for (int field = MVPBT_FIELD_BEGIN_XID; field < MVPBT_FIELDS; field++)
	{
		const MvpbtStripHead *head = &block->strips[field].head;

		if (head->least != head->greatest &&
			(has_open_halves(block) ||
			 ((uint64) head->greatest >= viewer->xmin &&
			  ((uint64) head->least < viewer->xmax || viewer->serializable))))
			return false;
	}
	return true;
}

/*
 * Keeps the rows whose id in this field is frozen, that is NULL in the strip,
 * if the given row's is, and otherwise those whose id is not.
 */
static void
keep_as_frozen(MvpbtMask *rows, const MvpbtRun *run, MvpbtField field, int row)
{
	MvpbtMask nulls;

	mvpbt_mask_of_nulls(&nulls, &run->block.strips[field], run->end);
	if (mvpbt_mask_has(&nulls, row))
		mvpbt_mask_intersect(rows, &nulls);
	else
		mvpbt_mask_subtract(rows, &nulls);
}

/*
 * Judges a block that has passed has_even_timestamps.  Its rows differ only in
 * which ids are frozen and in their flags, so one row is judged for each
 * combination.  flags is NULL if the flags make no difference.
 */
static void
judge_together(MvpbtRun *run, MvpbtViewer *viewer, const int64 *flags)
{
	MvpbtMask left = run->live;

	mvpbt_foreach_row(row, &left)
	{
		Verdict verdict = judge_row(run, viewer, row);
		MvpbtMask alike = {0};

		if (flags == NULL)
			alike = left;
		else
			mvpbt_kernels()->find(flags, &left, flags[row], flags[row], &alike);
		keep_as_frozen(&alike, run, MVPBT_FIELD_BEGIN_XID, row);
		keep_as_frozen(&alike, run, MVPBT_FIELD_END_XID, row);
		mvpbt_mask_subtract(&left, &alike);
		if (!verdict.live)
			mvpbt_mask_subtract(&run->live, &alike);
		if (!verdict.hiding)
			mvpbt_mask_subtract(&run->hiding, &alike);
		if (verdict.passed)
			run->source->waste += mvpbt_mask_count(&alike);
	}
}

/* Keeps, for each value of the flags, the last verdict and its timestamps. */
static void
judge_by_rows(MvpbtRun *run, MvpbtViewer *viewer, const int64 *all_flags)
{
	const MvpbtStrip *strips = &run->block.strips[MVPBT_FIELD_BEGIN_XID];
	bool any_open = has_open_halves(&run->block);
	int fields = any_open ? TIMESTAMP_FIELDS : 2;
	uint64 seen_below = any_open ? 0 : viewer->xmin;
	bool known[MVPBT_ENTRY_FLAGS + 1] = {false};
	uint64 timestamps[MVPBT_ENTRY_FLAGS + 1][TIMESTAMP_FIELDS];
	Verdict verdicts[MVPBT_ENTRY_FLAGS + 1];

	for (int row = run->first; row < run->end; row++)
	{
		int flags = (int) (all_flags[row] & MVPBT_ENTRY_FLAGS);
		bool is_same = known[flags];

		for (int i = 0; i < fields; i++)
		{
			uint64 number = (uint64) mvpbt_field_value(&strips[i], row);

			if (number < seen_below || mvpbt_strip_is_null(&strips[i], row))
				number = 0;
			is_same = is_same && timestamps[flags][i] == number;
			timestamps[flags][i] = number;
		}
		if (!is_same)
			verdicts[flags] = judge_row(run, viewer, row);
		known[flags] = true;
		if (!verdicts[flags].live)
			mvpbt_mask_remove(&run->live, row);
		if (!verdicts[flags].hiding)
			mvpbt_mask_remove(&run->hiding, row);
		run->source->waste += verdicts[flags].passed;
	}
}

/* Sets the masks of a block's run.  May raise a serialization failure. */
void
mvpbt_judge_block(MvpbtRun *run, MvpbtViewer *viewer)
{
	const MvpbtStrip *strip = &run->block.strips[MVPBT_FIELD_FLAGS];
	int64 *flags = run->order; /* which is not in use yet */
	bool is_even;

	mvpbt_mask_fill(&run->live, run->first, run->end);
	run->hiding = run->live;
	if (is_all_live(&run->block, viewer))
		return;
	is_even = has_even_timestamps(&run->block, viewer);
	if (is_even && (is_plain_matter(&run->block) || strip->head.width == 0))
	{
		judge_together(run, viewer, NULL);
		return;
	}
	mvpbt_kernels()->unpack(strip, run->end, flags);
	if (is_even)
		judge_together(run, viewer, flags);
	else
		judge_by_rows(run, viewer, flags);
}
