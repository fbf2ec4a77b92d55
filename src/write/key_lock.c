/*
 * key_lock.c
 *		Looking at the index and appending to it as one step.
 *
 * A lock on the key's hash covers the lookup and the append.  It belongs to no
 * PN or partition, so it holds across evictions and private trees.
 */
#include "postgres.h"

#include "mvpbt/write.h"

/*
 * Returns the lock for the key of a one-key range, without taking it.  If
 * comparing two keys may raise an error, all keys of the index share one lock.
 */
LWLock *
mvpbt_key_lock(Relation index, const MvpbtRange *range)
{
	uint64 hash = range->nhashes > 0 && !mvpbt_index(index)->user_code.in_order
					  ? range->hashes[range->nhashes - 1]
					  : 0;

	return &mvpbt_shared
				->key_locks[(hash + RelationGetRelid(index)) % MVPBT_KEY_LOCKS]
				.lock;
}

/*
 * Compares a key with its neighbours in PN and in every partition, as B-tree
 * does on its way to a leaf.  If that raises, it must do so before the key is
 * in the log, where it would fail every later eviction or merge.
 */
void
mvpbt_try_comparisons(Relation index, const uint8 *key, int keylen, uint64 tid)
{
	MvpbtRange range = {0};
	MvpbtCursor cursor;

	mvpbt_cursor_init(&cursor, index, MVPBT_SEE_ALL, NULL);
	mvpbt_probe_at(cursor.handle->desc, key, keylen, tid, 1, &range.lower);
	mvpbt_probe_at(cursor.handle->desc, key, keylen, tid, -1, &range.upper);
	mvpbt_cursor_start(&cursor, &range, 1);
	(void) mvpbt_cursor_next(&cursor);
	mvpbt_cursor_free(&cursor);
}

/*
 * Appends matter to an index in which comparing two keys may raise an error.
 * If the key cannot be compared with its neighbours, raises and appends
 * nothing.
 */
void
mvpbt_insert_comparable(Relation table, Relation index,
						const MvpbtRecord *record)
{
	LWLock *lock = mvpbt_key_lock(index, &mvpbt_whole_range);

	mvpbt_pn_load(mvpbt_index(index), index);
	mvpbt_pending_prepare(table, index);
	LWLockAcquire(lock, LW_EXCLUSIVE);
	mvpbt_try_comparisons(index, record->key, record->keylen, record->tid);
	mvpbt_pending_add(table, index, record);
	mvpbt_pending_flush(index);
	LWLockRelease(lock);
}
