/*
 * dictionary.c
 *		Collecting a strip's strings, each once, without the starts they share.
 *
 * A string shares its start with an anchor, and not with the one before it, so
 * that any of them is put together from two pieces.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "mvpbt/dictionary.h"

/* An anchor pays if about so many strings will share more with it. */
#define STRINGS_PER_ANCHOR 12

/* Empties the dictionary for a new block. */
void
mvpbt_dictionary_empty(MvpbtDictionary *dictionary)
{
	dictionary->count = dictionary->starts[0] = dictionary->stored_starts[0] =
		0;
	memset(dictionary->buckets, 0, sizeof(dictionary->buckets));
}

static inline int
size_of(const MvpbtDictionary *dictionary, int code)
{
	return dictionary->starts[code + 1] - dictionary->starts[code];
}

static inline int
shared_with(const MvpbtDictionary *dictionary, int code, const uint8 *bytes,
			int size)
{
	const uint8 *other = dictionary->bytes + dictionary->starts[code];
	int limit = Min(Min(size, size_of(dictionary, code)), PG_UINT8_MAX);
	int shared = 0;

	while (shared + 8 <= limit &&
		   memcmp(other + shared, bytes + shared, 8) == 0)
		shared += 8;
	while (shared < limit && other[shared] == bytes[shared])
		shared++;
	return shared;
}

/* How many bytes a new string takes from the anchor; 0 if it becomes one. */
static int
bytes_to_share(const MvpbtDictionary *dictionary, const uint8 *bytes, int size)
{
	int last = dictionary->count - 1;
	int shared;

	if (last < 0 || last - dictionary->anchor >= MVPBT_FARTHEST_ANCHOR)
		return 0;
	shared = shared_with(dictionary, dictionary->anchor, bytes, size);
	if (shared <= MVPBT_SHARING_BYTES ||
		(shared_with(dictionary, last, bytes, size) - shared) *
				STRINGS_PER_ANCHOR >
			shared)
		return 0;
	return shared;
}

/* Returns the bytes that it takes in the page; BLCKSZ if it finds no room. */
static int
append(MvpbtDictionary *dictionary, const uint8 *bytes, int size)
{
	int code = dictionary->count;
	int shared = bytes_to_share(dictionary, bytes, size);
	int stored = shared > 0 ? MVPBT_SHARING_BYTES + size - shared : size;
	uint8 *out = dictionary->stored + dictionary->stored_starts[code];

	if (dictionary->starts[code] + size > (int) sizeof(dictionary->bytes) ||
		dictionary->stored_starts[code] + stored > BLCKSZ)
		return BLCKSZ;
	memcpy(dictionary->bytes + dictionary->starts[code], bytes, size);
	if (shared > 0)
	{
		*out++ = (uint8) (MVPBT_STRING_SHARES | (code - dictionary->anchor));
		*out++ = (uint8) shared;
	}
	else
		dictionary->anchor = code;
	memcpy(out, bytes + shared, size - shared);
	dictionary->starts[code + 1] = (uint16) (dictionary->starts[code] + size);
	dictionary->stored_starts[code + 1] =
		(uint16) (dictionary->stored_starts[code] + stored);
	dictionary->count++;
	return stored + (int) sizeof(uint16);
}

/*
 * The code of a stored column that is not NULL.  Adds to *page_bytes what a new
 * one takes.  Once those are BLCKSZ or more, the code means nothing.
 */
uint16
mvpbt_dictionary_add(MvpbtDictionary *dictionary, const uint8 *bytes, int size,
					 int *page_bytes)
{
	uint32 bucket = hash_bytes(bytes, size) % MVPBT_DICTIONARY_BUCKETS;
	int code;

	for (; (code = dictionary->buckets[bucket] - 1) >= 0;
		 bucket = (bucket + 1) % MVPBT_DICTIONARY_BUCKETS)
		if (size_of(dictionary, code) == size &&
			memcmp(dictionary->bytes + dictionary->starts[code], bytes, size) ==
				0)
			return (uint16) code;
	code = dictionary->count;
	*page_bytes += append(dictionary, bytes, size);
	if (dictionary->count > code)
		dictionary->buckets[bucket] = (uint16) dictionary->count;
	return (uint16) code;
}

/* Writes the first count strings as a page has them, and returns their end. */
uint8 *
mvpbt_dictionary_store(const MvpbtDictionary *dictionary, int count, uint8 *out)
{
	memcpy(out, dictionary->stored_starts + 1, count * sizeof(uint16));
	out += count * sizeof(uint16);
	memcpy(out, dictionary->stored, dictionary->stored_starts[count]);
	return out + dictionary->stored_starts[count];
}
