/*
 * queue.c
 *		The parts of a cursor's queue that are not worth inlining.
 */
#include "postgres.h"

#include "mvpbt/queue.h"

/*
 * mvpbt_sift without branches, which would be unpredictable where sources
 * interleave.  Returns false, with nothing moved, if the abbreviated keys tie.
 */
bool
mvpbt_sift_by_count(MvpbtCursor *cursor, int place)
{
	MvpbtSource **queue = cursor->queue;
	MvpbtSource *source = queue[place];
	uint64 flip = cursor->direction > 0 ? 0 : PG_UINT64_MAX;
	uint64 own = source->head->abbrev ^ flip;
	int count = cursor->nqueued;
	int target = place;
	bool tied = false;

	for (int i = place + 1; i < count; i++)
	{
		uint64 other = queue[i]->head->abbrev ^ flip;

		target += other < own;
		tied |= other == own;
	}
	if (tied)
		return false;
	for (int i = place; i + 1 < count; i++)
		queue[i] = queue[i + (i < target)];
	queue[target] = source;
	return true;
}

/* Adds a source that has an entry. */
void
mvpbt_enqueue(MvpbtCursor *cursor, MvpbtSource *source)
{
	memmove(cursor->queue + 1, cursor->queue,
			cursor->nqueued++ * sizeof(MvpbtSource *));
	cursor->queue[0] = source;
	mvpbt_sift(cursor, 0);
}
