/*
 * growth.c
 *		Planning again when a small table has grown.
 *
 * The server keeps a cached plan until the next ANALYZE.  A plan that was right
 * for an empty queue, or for ten hot rows, would until then read every job or
 * every dead version.  So each backend notes how large a table with a
 * version-aware index was when it planned, and drops those plans once the table
 * has doubled.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/query.h"
#include "storage/sinval.h"
#include "utils/hsearch.h"
#include "utils/inval.h"

/* Plans for a table of this many pages no longer count on its being small. */
#define LARGE_TABLE 1024

/* A table's size costs a system call, so it is asked for only so often. */
#define SCANS_PER_LOOK 8

typedef struct Watched
{
	Oid table;
	BlockNumber pages; /* the fewest that a plan may have been made for */
	uint32 scans;
} Watched;

static HTAB *watched;

/* The server drops the table's plans, or with InvalidOid all. */
static void
at_invalidation(Datum argument, Oid table)
{
	HASH_SEQ_STATUS all;
	Watched *entry;

	if (OidIsValid(table))
	{
		hash_search(watched, &table, HASH_REMOVE, NULL);
		return;
	}
	hash_seq_init(&all, watched);
	while ((entry = hash_seq_search(&all)) != NULL)
		hash_search(watched, &entry->table, HASH_REMOVE, NULL);
}

/* Notes the size for which a plan is being made, if the table is small. */
void
mvpbt_note_planned_size(Oid table, BlockNumber pages)
{
	Watched *entry;
	bool found;

	if (pages >= LARGE_TABLE)
		return;
	if (watched == NULL)
	{
		HASHCTL shape = {.keysize = sizeof(Oid), .entrysize = sizeof(Watched)};

		watched = hash_create("mvpbt planned sizes", 16, &shape,
							  HASH_ELEM | HASH_BLOBS);
		CacheRegisterRelcacheCallback(at_invalidation, (Datum) 0);
	}
	entry = hash_search(watched, &table, HASH_ENTER, &found);
	if (!found || pages < entry->pages)
		*entry = (Watched){.table = table, .pages = pages};
}

/*
 * Invalidates this backend's cached plans for the table if it has doubled since
 * they were made.  The calling query goes on with the plan that it has.
 */
void
mvpbt_replan_if_grown(Relation table)
{
	Oid oid = RelationGetRelid(table);
	Watched *entry =
		watched ? hash_search(watched, &oid, HASH_FIND, NULL) : NULL;
	SharedInvalidationMessage message = {.rc = {.id = SHAREDINVALRELCACHE_ID,
												.dbId = MyDatabaseId,
												.relId = oid}};
	BlockNumber limit;

	if (entry == NULL || ++entry->scans % SCANS_PER_LOOK != 0)
		return;
	limit = 2 * entry->pages + 1;
	if (RelationGetNumberOfBlocks(table) > limit)
		LocalExecuteInvalidationMessage(&message);
}
