/*
 * check_list.c
 *		Verifying that pieces fit each other, and their partition.
 */
#include "postgres.h"

#include "mvpbt/inspect.h"
#include "utils/memutils.h"

static void
complain(MvpbtProblems *problems, const MvpbtPartition *partition,
		 const char *what)
{
	mvpbt_problem(problems, "partition " UINT64_FORMAT ": %s", partition->d.id,
				  what);
}

/*
 * Do the partition's timestamp bounds include the piece's?  Scans skip a
 * partition by its descriptor, and VACUUM settles it by that.
 */
static bool
covers(const MvpbtDescriptor *whole, const MvpbtDescriptor *piece)
{
	return whole->history == piece->history &&
		   whole->min_xid <= piece->min_xid &&
		   whole->max_xid >= piece->max_xid &&
		   whole->min_end <= piece->min_end &&
		   whole->max_end >= piece->max_end &&
		   (piece->oldest_open == 0 ||
			(whole->oldest_open != 0 &&
			 whole->oldest_open <= piece->oldest_open));
}

static void
check_place(const MvpbtKeyDesc *desc, const MvpbtPartition *partition,
			int number, MvpbtProblems *problems)
{
	const MvpbtPiece *piece = partition->pieces[number];

	if (number > 0 &&
		mvpbt_entry_compare(desc, &partition->pieces[number - 1]->last,
							&piece->first) >= 0)
		complain(problems, partition, "a piece is out of order");
	if (partition->border_id != 0 &&
		(mvpbt_entry_compare(desc, &piece->last, &partition->border) < 0) ==
			mvpbt_is_merge_input(&partition->d))
		complain(problems, partition,
				 "a piece lies on the wrong side of its merge's border");
	if (!covers(&partition->d, &piece->d))
		complain(problems, partition,
				 "a piece has timestamps that the descriptor does not cover");
}

/*
 * Verifies a partition and its pieces.  Returns false if a page was missing,
 * which a merge may explain.
 */
bool
mvpbt_check_partition(const MvpbtSurvey *survey, MvpbtPartition *partition,
					  MvpbtProblems *problems)
{
	const MvpbtDescriptor *d = &partition->d;
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt check", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	uint64 entries = 0;
	bool whole = true;

	for (int i = 0; whole && i < partition->npieces; i++)
	{
		const MvpbtPiece *piece =
			mvpbt_piece_at(partition, survey->index, survey->desc, i);

		if (piece == NULL)
		{
			complain(problems, partition,
					 "a piece's page is missing or has a wrong header");
			whole = false;
			break;
		}
		check_place(survey->desc, partition, i, problems);
		whole =
			mvpbt_check_piece(survey, piece,
							  mvpbt_piece_is_cut(partition, survey->desc, piece)
								  ? partition->floor
								  : NULL,
							  problems);
		entries += piece->d.entries;
		MemoryContextReset(context);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	if (!whole || !(d->flags & MVPBT_IS_LIST))
		return whole;
	if (!mvpbt_survey_owns(survey, d->id | MVPBT_LIST_OWNER, d->summary))
		complain(problems, partition, "its list lies outside its extents");
	if (!mvpbt_is_merge_input(d) && entries != d->entries)
		complain(problems, partition,
				 "its pieces do not add up to its entries");
	return true;
}
