/*
 * queue.h
 *		Keeping a cursor's sources in the order of their next entries.
 */
#ifndef MVPBT_QUEUE_H
#define MVPBT_QUEUE_H

#include "mvpbt/scan.h"

#define MVPBT_SHORT_QUEUE 8

extern bool mvpbt_sift_by_count(MvpbtCursor *cursor, int place);
extern void mvpbt_enqueue(MvpbtCursor *cursor, MvpbtSource *source);

/* Moves the source at this place in the queue back to where it belongs. */
static pg_attribute_always_inline void
mvpbt_sift(MvpbtCursor *cursor, int place)
{
	MvpbtSource **queue = cursor->queue;
	MvpbtSource *source = queue[place];

	if (cursor->interleaved && cursor->nqueued <= MVPBT_SHORT_QUEUE &&
		mvpbt_sift_by_count(cursor, place))
		return;
	for (; place + 1 < cursor->nqueued; place++)
	{
		MvpbtSource *other = queue[place + 1];
		int order = mvpbt_entry_compare(cursor->handle->desc, source->head,
										other->head);

		if (order == 0 ? source->rank < other->rank
					   : (order < 0) == (cursor->direction > 0))
			break;
		queue[place] = other;
	}
	queue[place] = source;
}

#endif
