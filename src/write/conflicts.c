/*
 * conflicts.c
 *		A writer's side of serializable isolation.
 */
#include "postgres.h"

#include "access/xact.h"
#include "mvpbt/write.h"
#include "storage/predicate.h"

/*
 * The block number that stands for a key prefix with this hash.  A predicate
 * lock on the prefix is taken as a page lock on that block.
 */
BlockNumber
mvpbt_predicate_block(uint64 hash)
{
	return (BlockNumber) (hash >> 33);
}

/*
 * Called once a record has been added.  A reader locks and then reads, and a
 * writer writes and then looks for locks, so one of them always notices the
 * other.  May raise a serialization failure.
 */
void
mvpbt_check_conflicts(Relation index, const MvpbtRecord *record)
{
	const MvpbtKeyDesc *desc;
	uint64 hashes[INDEX_MAX_KEYS];

	if (!IsolationIsSerializable())
		return;
	desc = mvpbt_index(index)->desc;
	mvpbt_pending_flush(index);
	mvpbt_hash_key(desc, record->key, record->keylen, hashes);
	for (int i = 0; i < Max(desc->nhashed, 1); i++)
		CheckForSerializableConflictIn(index, NULL,
									   desc->nhashed > 0
										   ? mvpbt_predicate_block(hashes[i])
										   : InvalidBlockNumber);
}
