/*
 * unique.c
 *		Uniqueness.
 */
#include "postgres.h"

#include "access/genam.h"
#include "miscadmin.h"
#include "mvpbt/write.h"
#include "mvpbt/settings.h"
#include "storage/lmgr.h"

/* Whom to wait for before the answer is known; xid is invalid if nobody. */
typedef struct Rival
{
	TransactionId xid;
	uint32 token;
	ItemPointerData tid;
} Rival;

/*
 * Does uniqueness apply to this key?  Not if it has a NULL, unless the index is
 * NULLS NOT DISTINCT.
 */
bool
mvpbt_key_is_exclusive(Relation index, const uint8 *key, int keylen)
{
	const MvpbtKeyDesc *desc = mvpbt_index(index)->desc;
	const uint8 *end = key + keylen;

	for (int i = 0; !index->rd_index->indnullsnotdistinct && i < desc->nkeys;
		 i++)
	{
		if (mvpbt_lead_is_null(key[0]))
			return false;
		key += mvpbt_column_size(desc, i, key, end);
	}
	return true;
}

/* Whether the entry repeats previous's exclusive key.  Moves previous on. */
static bool
repeats_key(Relation index, MvpbtPosition *previous, const MvpbtEntry *entry)
{
	bool repeats =
		previous->keylen > 0 &&
		mvpbt_compare_keys(mvpbt_index(index)->desc, previous->key,
						   previous->keylen, entry->key, entry->keylen) == 0 &&
		mvpbt_key_is_exclusive(index, entry->key, entry->keylen);

	mvpbt_position_set(previous, entry);
	return repeats;
}

static char *
describe_key(Relation index, const uint8 *key, int keylen)
{
	const MvpbtKeyDesc *desc = mvpbt_index(index)->desc;
	char *scratch = palloc(MVPBT_SCRATCH_SIZE);
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];

	mvpbt_decode_columns(desc, 0, desc->nkeys, key, keylen, values, isnull,
						 &scratch);
	return BuildIndexValueDescription(index, values, isnull);
}

MVPBT_NORETURN static void
duplicate_in_build(Relation table, Relation index, const MvpbtEntry *entry)
{
	char *key = describe_key(index, entry->key, entry->keylen);

	ereport(ERROR, (errcode(ERRCODE_UNIQUE_VIOLATION),
					errmsg("could not create unique index \"%s\"",
						   RelationGetRelationName(index)),
					key ? errdetail("Key %s is duplicated.", key)
						: errdetail("Duplicate keys exist."),
					errtableconstraint(table, RelationGetRelationName(index))));
}

/*
 * Raises if a live row of a unique build, which sends them in key order, has
 * the key of the one before.  previous starts with keylen 0.
 */
void
mvpbt_check_next_key(Relation table, Relation index, MvpbtPosition *previous,
					 const MvpbtEntry *entry)
{
	if (repeats_key(index, previous, entry))
		duplicate_in_build(table, index, entry);
}

/*
 * Counts, up to enough, the rows of a key that are alive for certain, apart
 * from own_tid.  If one is in doubt, stops and names the rival.
 */
static int
count_rows(Relation table, MvpbtCursor *cursor, const MvpbtRange *range,
		   uint64 own_tid, int enough, Rival *rival)
{
	const MvpbtEntry *entry;
	uint64 reclaims;
	int count;

	/* Look again if VACUUM may have given a candidate's TID to another row. */
	do
	{
		reclaims = pg_atomic_read_u64(&mvpbt_shared->reclaims);
		count = 0;
		rival->xid = InvalidTransactionId;
		mvpbt_cursor_start(cursor, range, 1);
		while (count < enough && !TransactionIdIsValid(rival->xid) &&
			   (entry = mvpbt_cursor_next(cursor)) != NULL)
		{
			SnapshotData dirty = {SNAPSHOT_DIRTY};

			MVPBT_STOP_POINT("unique_candidate");
			mvpbt_tid_unpack(entry->tid, &rival->tid);
			if (entry->tid == own_tid || !table_index_fetch_tuple_check(
											 table, &rival->tid, &dirty, NULL))
				continue;
			rival->xid =
				TransactionIdIsValid(dirty.xmin) ? dirty.xmin : dirty.xmax;
			rival->token = dirty.speculativeToken;
			count += !TransactionIdIsValid(rival->xid);
		}
	} while ((count > 0 || TransactionIdIsValid(rival->xid)) &&
			 reclaims != pg_atomic_read_u64(&mvpbt_shared->reclaims));
	return count;
}

static void
wait_for(Relation table, Rival *rival)
{
	if (rival->token != 0)
		SpeculativeInsertionWait(rival->xid, rival->token);
	else
		XactLockTableWait(rival->xid, table, &rival->tid, XLTW_InsertIndex);
}

static void
raise_duplicate(Relation table, Relation index, const MvpbtRecord *record)
{
	ItemPointerData tid;
	char *key;

	/* It is no duplicate if our own row, from a concurrent build, has died. */
	mvpbt_tid_unpack(record->tid, &tid);
	if (!table_index_fetch_tuple_check(table, &tid, SnapshotSelf, NULL))
		return;

	/*
	 * If this serializable transaction has read that the key is absent, raise a
	 * serialization failure instead.
	 */
	mvpbt_check_conflicts(index, record);
	key = describe_key(index, record->key, record->keylen);
	ereport(ERROR,
			(errcode(ERRCODE_UNIQUE_VIOLATION),
			 errmsg("duplicate key value violates unique constraint \"%s\"",
					RelationGetRelationName(index)),
			 key ? errdetail("Key %s already exists.", key) : 0,
			 errtableconstraint(table, RelationGetRelationName(index))));
}

/*
 * Returns with the key's lock held, and says whether no other row has the key.
 * With may_wait it waits for rivals, and raises on a duplicate.
 */
static bool
lock_free_key(Relation table, MvpbtCursor *cursor, const MvpbtRange *range,
			  const MvpbtRecord *record, bool may_wait)
{
	LWLock *lock = mvpbt_key_lock(cursor->index, range);

	mvpbt_pn_load(cursor->handle, cursor->index);
	for (;;)
	{
		Rival rival;
		int count;

		mvpbt_pending_prepare(table, cursor->index);
		mvpbt_lock(lock, LW_EXCLUSIVE);
		mvpbt_gap_revoke(cursor->index, record);
		if (cursor->handle->user_code.in_order)
			mvpbt_try_comparisons(cursor->index, record->key, record->keylen,
								  record->tid);

		/*
		 * Whoever wants the key of a row we replace is waiting for us.  Under a
		 * deferrable constraint, though, that row may itself be a duplicate.
		 */
		if (record->old_tid != 0 && cursor->index->rd_index->indimmediate)
			return true;
		count = count_rows(table, cursor, range, record->tid, 1, &rival);
		if (count == 0 && !TransactionIdIsValid(rival.xid))
			return true;
		if (!may_wait)
			return false;
		LWLockRelease(lock);
		if (count > 0)
		{
			raise_duplicate(table, cursor->index, record);
			LWLockAcquire(lock, LW_EXCLUSIVE);
			return false;
		}
		wait_for(table, &rival);
	}
}

/*
 * Appends matter whose key must be unique.  With may_wait it waits for rivals,
 * and raises on a duplicate; else it returns whether there surely is none.
 */
bool
mvpbt_insert_unique(Relation table, Relation index, const MvpbtRecord *record,
					bool may_wait)
{
	const MvpbtIndex *handle = mvpbt_index(index);
	MvpbtCursor cursor;
	MvpbtRange range;
	bool unique;

	mvpbt_range_of_key(handle->desc, record->key, record->keylen, &range);
	/* An index that is not valid yet may lack the version that we replace. */
	if (record->old_tid != 0 && index->rd_index->indimmediate &&
		index->rd_index->indisvalid && !handle->user_code.in_order)
	{
		mvpbt_pending_add_unique(table, index, record,
								 mvpbt_key_lock(index, &range));
		return true;
	}
	mvpbt_cursor_init(&cursor, index, MVPBT_SEE_CANDIDATES, NULL);
	unique = lock_free_key(table, &cursor, &range, record, may_wait);
	MVPBT_STOP_POINT("unique_checked");
	mvpbt_pending_add(table, index, record);
	mvpbt_pending_flush(index);
	LWLockRelease(mvpbt_key_lock(index, &range));
	mvpbt_cursor_free(&cursor);
	return unique;
}

/* The deferred check of a row that is in the index.  Raises on a duplicate. */
void
mvpbt_recheck_unique(Relation table, Relation index, const MvpbtRecord *record)
{
	MvpbtCursor cursor;
	MvpbtRange range;

	if (!mvpbt_key_is_exclusive(index, record->key, record->keylen))
		return;
	mvpbt_cursor_init(&cursor, index, MVPBT_SEE_CANDIDATES, NULL);
	mvpbt_range_of_key(cursor.handle->desc, record->key, record->keylen,
					   &range);
	(void) lock_free_key(table, &cursor, &range, record, true);
	LWLockRelease(mvpbt_key_lock(index, &range));
	mvpbt_cursor_free(&cursor);
}

static void
verify_key(Relation table, MvpbtCursor *cursor, const MvpbtEntry *entry)
{
	MvpbtRange range;
	Rival rival;
	LWLock *lock;

	mvpbt_range_of_key(cursor->handle->desc, entry->key, entry->keylen, &range);
	lock = mvpbt_key_lock(cursor->index, &range);
	for (;;)
	{
		int count;

		LWLockAcquire(lock, LW_EXCLUSIVE);
		count = count_rows(table, cursor, &range, 0, 2, &rival);
		LWLockRelease(lock);
		mvpbt_cursor_close(cursor);
		if (count > 1)
			duplicate_in_build(table, cursor->index, entry);
		if (!TransactionIdIsValid(rival.xid))
			return;
		wait_for(table, &rival);
	}
}

/*
 * Raises an error if two live rows share a key.  A concurrent build calls this
 * once its rows are in the index, since writers could not check against them
 * before.  It may wait for other transactions.
 */
void
mvpbt_verify_unique(Relation table, Relation index)
{
	MvpbtCursor *all = palloc(sizeof(MvpbtCursor));
	MvpbtCursor *one = palloc(sizeof(MvpbtCursor));
	MvpbtPosition previous = {.keylen = 0};
	const MvpbtEntry *entry;

	/*
	 * Wait for writers that searched before the build's rows were there.  Each
	 * has appended its key by the time it releases its key lock.
	 */
	for (int i = 0; i < MVPBT_KEY_LOCKS; i++)
	{
		LWLockAcquire(&mvpbt_shared->key_locks[i].lock, LW_EXCLUSIVE);
		LWLockRelease(&mvpbt_shared->key_locks[i].lock);
	}
	mvpbt_cursor_init(all, index, MVPBT_SEE_CANDIDATES, NULL);
	mvpbt_cursor_init(one, index, MVPBT_SEE_CANDIDATES, NULL);
	mvpbt_cursor_start(all, &mvpbt_whole_range, 1);
	while ((entry = mvpbt_cursor_next(all)) != NULL)
		if (repeats_key(index, &previous, entry))
			verify_key(table, one, entry);
	mvpbt_cursor_free(all);
	mvpbt_cursor_free(one);
}
