/*
 * dictionary.h
 *		The distinct stored columns of a strip that is being built.
 */
#ifndef MVPBT_DICTIONARY_H
#define MVPBT_DICTIONARY_H

#include "mvpbt/block.h"

#define MVPBT_DICTIONARY_BUCKETS (2 * MVPBT_BLOCK_ROWS)

/* Strings have their codes in the order of their arrival. */
typedef struct MvpbtDictionary
{
	int count;
	int anchor; /* the last string that shares nothing */
	uint16 buckets[MVPBT_DICTIONARY_BUCKETS]; /* a code plus 1, or 0 */
	uint16 starts[MVPBT_BLOCK_ROWS + 1];
	uint16 stored_starts[MVPBT_BLOCK_ROWS + 1];
	uint8 bytes[PG_UINT16_MAX];
	uint8 stored[BLCKSZ]; /* as the page will have them */
} MvpbtDictionary;

extern void mvpbt_dictionary_empty(MvpbtDictionary *dictionary);
extern uint16 mvpbt_dictionary_add(MvpbtDictionary *dictionary,
								   const uint8 *bytes, int size,
								   int *page_bytes);
extern uint8 *mvpbt_dictionary_store(const MvpbtDictionary *dictionary,
									 int count, uint8 *out);

#endif
