/*
 * buffer_hints.h
 *		The shared buffer in which a page of a table or index was last found.
 *
 * A hint spares the search of the buffer table, and says which memory to
 * prefetch before the page is pinned.  All backends share the hints, and read
 * and write them with no lock.  So a hint may name any buffer, or none.
 */
#ifndef MVPBT_BUFFER_HINTS_H
#define MVPBT_BUFFER_HINTS_H

#include "common/hashfn.h"
#include "miscadmin.h"
#include "mvpbt/compat.h"

/* Neighbouring blocks share a cache line. */
#define MVPBT_HINTS_IN_LINE 16

/* Large and odd, to keep the blocks of different relations apart. */
#define MVPBT_HINT_SPREAD 0x9E3779B1U

typedef volatile Buffer MvpbtBufferHint;

typedef enum MvpbtVisit
{
	MVPBT_FIRST_VISIT,
	MVPBT_RETURN_VISIT /* heap has just used the page, and counted that use */
} MvpbtVisit;

extern MvpbtBufferHint *mvpbt_buffer_hints;
extern uint32 mvpbt_buffer_hint_mask;

extern Size mvpbt_buffer_hints_size(void);
extern void mvpbt_buffer_hints_attach(void *memory);
extern Buffer mvpbt_pin_hinted(Relation relation, BlockNumber block,
							   const MvpbtBufferHint *hint, MvpbtVisit visit);

static inline MvpbtBufferHint *
mvpbt_buffer_hint(Relation relation, BlockNumber block)
{
	uint32 file = hash_combine(MyDatabaseId, RelationGetRelid(relation));
	uint32 line =
		murmurhash32(file * MVPBT_HINT_SPREAD + block / MVPBT_HINTS_IN_LINE);

	return &mvpbt_buffer_hints[(line * MVPBT_HINTS_IN_LINE +
								block % MVPBT_HINTS_IN_LINE) &
							   mvpbt_buffer_hint_mask];
}

/* A write would take the cache line from other cores, so most are spared. */
static inline void
mvpbt_note_buffer(MvpbtBufferHint *hint, Buffer buffer)
{
	if (buffer > 0 && *hint != buffer)
		*hint = buffer;
}

#endif
