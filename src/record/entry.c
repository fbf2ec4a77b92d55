/*
 * entry.c
 *		How the halves of one (key, TID) come together, and batches of entries.
 */
#include "postgres.h"

#include "mvpbt/entry.h"

/*
 * Encodes a row as an entry of matter that every snapshot sees; abbrev is not
 * set.  The entry points into space, which has MVPBT_MAX_KEY_SIZE bytes.
 * Raises if the row does not fit.
 */
MvpbtEntry
mvpbt_entry_of_row(const MvpbtKeyDesc *desc, ItemPointer tid,
				   const Datum *values, const bool *isnull, uint8 *space)
{
	MvpbtEntry entry = {
		.tid = mvpbt_tid_pack(tid), .key = space, .begin.kind = MVPBT_REGULAR};

	mvpbt_encode_row(desc, values, isnull, space, &entry.keylen, &entry.paylen);
	entry.payload = space + entry.keylen;
	return entry;
}

/*
 * Combines two entries of one (key, TID) into *newer.  Their keys may be equal
 * without being identical; the matter's key is the one that stays.
 */
void
mvpbt_entry_absorb(MvpbtEntry *newer, const MvpbtEntry *older)
{
	MvpbtHalf end = newer->end;

	if (newer->begin.kind != MVPBT_NONE)
	{
		/* The TID was reused, so the older row is dead to everyone. */
		newer->covers = older->begin.kind == MVPBT_NONE || older->covers;
		return;
	}
	*newer = *older;

	/* A row ends twice only if the first attempt was rolled back. */
	if (older->end.kind == MVPBT_NONE || older->end.status != MVPBT_COMMITTED)
		newer->end = end;
}

/*
 * Removes the row version from an entry.  If the entry also ended older matter
 * (covers), a frozen tombstone stays to do that.  Returns whether one does.
 */
bool
mvpbt_entry_drop_matter(MvpbtEntry *entry)
{
	bool covered = entry->covers;

	entry->begin = (MvpbtHalf){.kind = MVPBT_NONE};
	entry->end = (MvpbtHalf){.kind = covered ? MVPBT_TOMBSTONE : MVPBT_NONE};
	entry->paylen = 0;
	entry->covers = false;
	return covered;
}

/* Removes the halves known to be aborted.  Returns whether any is left. */
bool
mvpbt_entry_drop_aborted(MvpbtEntry *entry)
{
	if (entry->begin.status == MVPBT_ABORTED)
		return mvpbt_entry_drop_matter(entry);
	if (entry->end.status == MVPBT_ABORTED)
		entry->end = (MvpbtHalf){.kind = MVPBT_NONE};
	return entry->begin.kind != MVPBT_NONE || entry->end.kind != MVPBT_NONE;
}

/* The slow path of mvpbt_batch_reserve. */
void
mvpbt_batch_grow(MvpbtBatch *batch, int entries, int bytes)
{
	if (batch->count + entries > batch->capacity)
	{
		int capacity = Max(batch->count + entries, 2 * batch->capacity);
		Size size = capacity * sizeof(MvpbtEntry);

		batch->entries = batch->entries
							 ? repalloc(batch->entries, size)
							 : MemoryContextAlloc(batch->context, size);
		batch->capacity = capacity;
	}
	if (batch->used + bytes > batch->size)
	{
		int size = Max(batch->used + bytes, Max(2 * batch->size, 512));
		uint8 *space = MemoryContextAlloc(batch->context, size);

		if (batch->space != NULL)
		{
			memcpy(space, batch->space, batch->used);
			for (int i = 0; i < batch->count; i++)
			{
				MvpbtEntry *entry = &batch->entries[i];

				entry->key = space + (entry->key - batch->space);
				entry->payload = space + (entry->payload - batch->space);
			}
			pfree(batch->space);
		}
		batch->space = space;
		batch->size = size;
	}
}
