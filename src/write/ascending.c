/*
 * ascending.c
 *		When a statement's unique keys are worth a claim on their gap.
 *
 * A claim costs as much as ten searches.  So it takes a streak of ascending
 * keys, and a longer one each time, unless the claims have been of use.
 */
#include "postgres.h"

#include "access/xact.h"
#include "mvpbt/write.h"

#define SHORTEST_STREAK 16
#define LONGEST_STREAK 8192

/* One statement's keys in one index.  It lives in the executor's IndexInfo. */
typedef struct Ascent
{
	uint64 abbrev; /* of the last key that was searched for */
	int streak;
	int wanted;
} Ascent;

/* Adds matter to a gap that this backend has claimed, or returns false. */
bool
mvpbt_insert_ascending(const MvpbtIndex *handle, Relation index,
					   const MvpbtRecord *record, IndexInfo *info)
{
	Ascent *ascent = info != NULL ? info->ii_AmCache : NULL;

	if (ascent == NULL || !mvpbt_pending_add_in_gap(handle, index, record))
		return false;
	ascent->wanted = Max(ascent->wanted - 1, SHORTEST_STREAK);
	return true;
}

/*
 * A build may yet add rows to an index that is not valid, VACUUM must find all
 * entries of a plain PBT, and a serializable writer appends each record anyway.
 */
static bool
may_claim(const MvpbtIndex *handle, Relation index)
{
	return handle->version_aware && !handle->user_code.in_order &&
		   index->rd_index->indisvalid && !IsolationIsSerializable() &&
		   ActiveSnapshotSet() &&
		   TransactionIdIsValid(GetCurrentTransactionIdIfAny());
}

/* Called when a unique key has been searched for and appended. */
void
mvpbt_note_unique_key(Relation table, Relation index, const MvpbtRecord *record,
					  IndexInfo *info)
{
	const MvpbtIndex *handle = mvpbt_index(index);
	uint64 abbrev = mvpbt_abbreviate(handle->desc, record->key, record->keylen);
	Ascent *ascent;

	if (info == NULL || record->kind != MVPBT_REGULAR)
		return;
	if ((ascent = info->ii_AmCache) == NULL)
	{
		ascent = MemoryContextAlloc(info->ii_Context, sizeof(Ascent));
		*ascent = (Ascent){.wanted = SHORTEST_STREAK};
		info->ii_AmCache = ascent;
	}
	ascent->streak = abbrev >= ascent->abbrev ? ascent->streak + 1 : 1;
	ascent->abbrev = abbrev;
	if (ascent->streak < ascent->wanted)
		return;
	ascent->streak = 0;
	ascent->wanted = Min(2 * ascent->wanted, LONGEST_STREAK);
	if (may_claim(handle, index))
		mvpbt_pending_claim_gap(table, index, record);
}
