/*
 * handle.c
 *		What a backend keeps for each index: key layout, view and counts.
 *
 * A handle or view that is out of date is only set aside, since a scan may
 * still use it.  It is freed when the transaction ends.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "mvpbt/buffer.h"
#include "mvpbt/catalog.h"
#include "mvpbt/settings.h"
#include "storage/ipc.h"
#include "utils/inval.h"
#include "utils/memutils.h"
#include "utils/syscache.h"

/* Counts reach the slot this often, in microseconds. */
#define PUBLISH_INTERVAL 100000

typedef struct Known
{
	Oid oid;
	char status;
	MvpbtIndex *handle;
} Known;

#define SH_PREFIX known
#define SH_ELEMENT_TYPE Known
#define SH_KEY_TYPE Oid
#define SH_KEY oid
#define SH_HASH_KEY(table, key) murmurhash32(key)
#define SH_EQUAL(table, a, b) ((a) == (b))
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

static known_hash *handles;
static MvpbtIndex *last_used; /* one of them, or NULL */
static dlist_head retired = DLIST_STATIC_INIT(retired);
static dlist_head counted = DLIST_STATIC_INIT(counted);
static TimestampTz published_at;

uint64 mvpbt_invalidations;

/* Lists the handle for mvpbt_publish_counts.  The slow path of mvpbt_count. */
void
mvpbt_note_counts(MvpbtIndex *handle)
{
	handle->counted = true;
	dlist_push_head(&counted, &handle->counted_link);
}

/*
 * Adds what this backend has counted to the slots' shared counters.  Counts for
 * a slot that has gone to another index are dropped.
 */
void
mvpbt_publish_counts(void)
{
	while (!dlist_is_empty(&counted))
	{
		MvpbtIndex *handle = dlist_container(MvpbtIndex, counted_link,
											 dlist_pop_head_node(&counted));

		if (mvpbt_slot_is(handle->slot, &handle->tag))
			for (int i = 0; i < MVPBT_COUNTERS; i++)
				if (handle->counts[i] != 0)
					pg_atomic_fetch_add_u64(&handle->slot->counters[i],
											(int64) handle->counts[i]);
		memset(handle->counts, 0, sizeof(handle->counts));
		handle->counted = false;
	}
}

static void
publish_at_exit(int code, Datum arg)
{
	mvpbt_publish_counts();
}

static void
at_transaction_end(XactEvent event, void *arg)
{
	TimestampTz now = GetCurrentStatementStartTimestamp();

	if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE ||
		event == XACT_EVENT_PARALLEL_PRE_COMMIT)
		return;
	if (!dlist_is_empty(&retired) ||
		(!dlist_is_empty(&counted) && now - published_at >= PUBLISH_INTERVAL))
	{
		mvpbt_publish_counts();
		published_at = now;
	}
	mvpbt_free_old_views(true);
	while (!dlist_is_empty(&retired))
		MemoryContextDelete(
			dlist_container(MvpbtIndex, link, dlist_pop_head_node(&retired))
				->context);
}

/*
 * Makes the next mvpbt_index build a new handle for this index, or with
 * InvalidOid for all.  The old ones stay valid until the transaction ends.
 */
void
mvpbt_index_forget(Oid oid)
{
	known_iterator iter;
	Known *known;

	last_used = NULL;
	if (handles == NULL)
		return;
	if (!OidIsValid(oid))
	{
		known_start_iterate(handles, &iter);
		while ((known = known_iterate(handles, &iter)) != NULL)
			dlist_push_head(&retired, &known->handle->link);
		known_reset(handles);
	}
	else if ((known = known_lookup(handles, oid)) != NULL)
	{
		dlist_push_head(&retired, &known->handle->link);
		known_delete_item(handles, known);
	}
}

static void
at_invalidation(Datum arg, Oid oid)
{
	mvpbt_invalidations++;
	mvpbt_index_forget(oid);
}

static void
first_use(void)
{
	mvpbt_require_preload();
	handles = known_create(TopMemoryContext, 16, NULL);
	CacheRegisterRelcacheCallback(at_invalidation, (Datum) 0);
	mvpbt_invalidations++;
	RegisterXactCallback(at_transaction_end, NULL);
	before_shmem_exit(publish_at_exit, (Datum) 0);
}

/* Changes when the database is made or moved, and harmlessly at other times. */
static TransactionId
database_incarnation(void)
{
	HeapTuple row =
		SearchSysCache1(DATABASEOID, ObjectIdGetDatum(MyDatabaseId));
	TransactionId xmin;

	if (row == NULL)
		elog(ERROR, "cache lookup failed for database %u", MyDatabaseId);
	xmin = HeapTupleHeaderGetRawXmin(row->t_data);
	ReleaseSysCache(row);
	return xmin;
}

static bool
has_tree(Relation index, AttrNumber column)
{
	return !heap_attisnull(index->rd_indextuple, column, NULL);
}

static MvpbtIndex *
make_handle(Relation index)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt index", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	MvpbtIndex *handle = palloc0(sizeof(MvpbtIndex));
	PGAlignedBlock page;
	MvpbtMeta *meta = mvpbt_meta(page.data);
	bool found;

	mvpbt_meta_copy(index, &page);
	handle->oid = RelationGetRelid(index);
	handle->tag.identity = meta->identity;
	handle->tag.file = mvpbt_file_of(index);
	handle->replayed = mvpbt_replay_counter(&handle->tag.file);
	handle->incarnation = database_incarnation();
	handle->context = context;
	handle->lost_filters =
		mvpbt_drop_lost_hashes(index, meta->codecs, meta->hash_fingerprint);
	handle->desc = mvpbt_keydesc(index, meta->codecs);
	handle->version_aware = (meta->flags & MVPBT_META_VERSION_AWARE) != 0;
	handle->user_code = mvpbt_find_user_code(index);
	handle->temporary = RelationUsesLocalBuffers(index);
	handle->has_expressions = has_tree(index, Anum_pg_index_indexprs);
	handle->has_predicate = has_tree(index, Anum_pg_index_indpred);
	memcpy(handle->columns, index->rd_index->indkey.values,
		   index->rd_index->indnatts * sizeof(AttrNumber));
	handle->slot = mvpbt_slot_claim(&handle->tag, handle->incarnation);
	handle->slot->index_oid = handle->oid;
	MemoryContextSwitchTo(caller);

	mvpbt_index_forget(handle->oid);
	known_insert(handles, handle->oid, &found)->handle = handle;
	MemoryContextSetParent(context, TopMemoryContext);
	return handle;
}

static inline bool
has_file_of(const MvpbtIndex *handle, Relation index)
{
	return memcmp(&handle->tag.file, &mvpbt_file_of(index),
				  sizeof(MvpbtFile)) == 0;
}

static pg_noinline MvpbtIndex *
find_handle(Relation index)
{
	Known *known;

	if (unlikely(handles == NULL))
		first_use();
	known = known_lookup(handles, RelationGetRelid(index));
	if (known != NULL && has_file_of(known->handle, index))
		return known->handle;
	return make_handle(index);
}

/*
 * Returns this backend's handle for an index, valid until the transaction ends.
 * Making one reads the metapage, which must exist, and claims a slot.  Raises
 * if the library is not preloaded.
 */
MvpbtIndex *
mvpbt_index(Relation index)
{
	if (last_used == NULL || last_used->oid != RelationGetRelid(index) ||
		!has_file_of(last_used, index))
		last_used = find_handle(index);
	return last_used;
}

/*
 * Is it a version-aware index of a table that does not use mvpbt_heap?  Tools
 * that swap files can make one.  It has missed ends, and TIDs have been reused
 * without its knowledge, so not even the table can correct its answers.
 */
bool
mvpbt_is_stale(Relation index)
{
	MvpbtIndex *handle = mvpbt_index(index);
	uint64 now = mvpbt_invalidations;

	if (likely(handle->table_checked_at == now) || !handle->version_aware)
		return false;
	if (!mvpbt_is_table(index->rd_index->indrelid))
		return true;
	handle->table_checked_at = now;
	return false;
}

/* Explains, as a WARNING or an ERROR, why a stale index does not answer. */
void
mvpbt_report_stale(Relation index, int level)
{
	ereport(
		level,
		(errcode(ERRCODE_INDEX_CORRUPTED),
		 errmsg("index \"%s\" cannot be used", RelationGetRelationName(index)),
		 errdetail(
			 "It was built for an mvpbt_heap table, and its table now reports no updates or deletes to it."),
		 errhint("Please REINDEX it.")));
}
