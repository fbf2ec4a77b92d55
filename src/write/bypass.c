/*
 * bypass.c
 *		Noticing updates and deletes that called heap directly, past mvpbt_heap.
 *
 * Heap counts every update and delete for the statistics system, by table and
 * subtransaction.  The same count is kept here of those that mvpbt_heap saw.
 * The two are compared before the commit, and before the transaction reads from
 * an index alone.
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "common/hashfn.h"
#include "mvpbt/write.h"
#include "pgstat.h"
#include "utils/memutils.h"
#include "utils/pgstat_internal.h"

typedef struct Tally
{
	Oid table;
	char status;
	bool truncated; /* which makes the server start again from 0 */
	int64 ends;
} Tally;

#define SH_PREFIX tally
#define SH_ELEMENT_TYPE Tally
#define SH_KEY_TYPE Oid
#define SH_KEY table
#define SH_HASH_KEY(hash, key) murmurhash32(key)
#define SH_EQUAL(hash, a, b) ((a) == (b))
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

/* The tallies of one subtransaction and of its committed children. */
typedef struct Level
{
	int depth;
	tally_hash *tallies;
	struct Level *outer;
} Level;

static Level *innermost;

static Tally *
tally_in(Level *level, Oid table)
{
	bool found;
	Tally *tally = tally_insert(level->tallies, table, &found);

	if (!found)
	{
		tally->truncated = false;
		tally->ends = 0;
	}
	return tally;
}

static Tally *
current_tally(Oid table)
{
	int depth = GetCurrentTransactionNestLevel();

	if (innermost == NULL || innermost->depth != depth)
	{
		Level *level = MemoryContextAlloc(TopTransactionContext, sizeof(Level));

		*level = (Level){depth, tally_create(TopTransactionContext, 4, NULL),
						 innermost};
		innermost = level;
	}
	return tally_in(innermost, table);
}

/* Makes heap count this table's changes, even with track_counts off. */
void
mvpbt_watch_table(Relation table)
{
	table->pgstat_enabled = true;
}

/* Called for each update or delete that heap has made for mvpbt_heap. */
void
mvpbt_count_end(Relation table)
{
	if (table->pgstat_info != NULL)
		current_tally(RelationGetRelid(table))->ends++;
}

/*
 * Called when the table gets empty storage.  TRUNCATE would restart heap's
 * count only after it has built the indexes, and not at all with track_counts
 * off.
 */
void
mvpbt_count_truncation(Relation table)
{
	Tally *tally = current_tally(RelationGetRelid(table));

	if (find_tabstat_entry(RelationGetRelid(table)) != NULL)
	{
		mvpbt_watch_table(table);
		pgstat_count_truncate(table);
	}
	tally->truncated = true;
	tally->ends = 0;
}

/* How many more ends heap has counted than we, since the last truncation. */
static int64
unseen_ends(const PgStat_TableStatus *counts)
{
	int outermost = 0;
	int64 ends = 0;

	for (const Level *level = counts->trans ? innermost : NULL;
		 level != NULL && outermost == 0; level = level->outer)
	{
		const Tally *tally =
			tally_lookup(level->tallies, mvpbt_counted_table(counts));

		if (tally == NULL)
			continue;
		ends -= tally->ends;
		outermost = tally->truncated ? level->depth : 0;
	}
	for (const PgStat_TableXactStatus *part = counts->trans;
		 part != NULL && part->nest_level >= outermost; part = part->upper)
		ends += part->tuples_updated + part->tuples_deleted;
	return ends;
}

/*
 * Marks a missed end in the table's version-aware indexes.  One that is being
 * built, or waits to be, is left out, since its build will read the table.
 */
static void
mark_indexes(Relation table, Oid except)
{
	ListCell *cell;

	foreach(cell, mvpbt_indexes_of(table))
	{
		Relation index;

		if (lfirst_oid(cell) == except ||
			ReindexIsProcessingIndex(lfirst_oid(cell)))
			continue;
		index = index_open(lfirst_oid(cell), RowExclusiveLock);
		if (index->rd_index->indisready && mvpbt_index(index)->version_aware)
			mvpbt_miss_end(
				table, index, ReadNextFullTransactionId().value - 1,
				"Rows were updated or deleted by code that bypasses the table's access method.");
		index_close(index, NoLock);
	}
}

static void
catch_bypass(Relation table, Oid except)
{
	int64 ends;

	if (!TransactionIdIsValid(GetTopTransactionIdIfAny()))
		return;
	mvpbt_watch_table(table);
	if (!pgstat_should_count_relation(table) ||
		(ends = unseen_ends(table->pgstat_info)) <= 0)
		return;
	mark_indexes(table, except);
	current_tally(RelationGetRelid(table))->ends += ends;
}

/*
 * If this transaction has updated or deleted rows of the table past mvpbt_heap,
 * marks a missed end in its version-aware indexes; see mvpbt_miss_end.
 */
void
mvpbt_catch_bypass(Relation table)
{
	catch_bypass(table, InvalidOid);
}

/*
 * mvpbt_catch_bypass before a build, which leaves the new index unmarked.  So
 * changes that the transaction made before the table used mvpbt_heap do not
 * count as that index's missed ends.
 */
void
mvpbt_catch_bypass_at_build(Relation table, Relation index)
{
	catch_bypass(table, RelationGetRelid(index));
}

/* mvpbt_catch_bypass for every table that this transaction has changed. */
void
mvpbt_catch_all_bypasses(void)
{
	if (!TransactionIdIsValid(GetTopTransactionIdIfAny()) || IsInParallelMode())
		return;
	for (PgStat_SubXactStatus *level =
			 pgstat_get_xact_stack_level(GetCurrentTransactionNestLevel());
		 level != NULL; level = level->prev)
	{
		for (PgStat_TableXactStatus *part = level->first; part != NULL;
			 part = part->next)
		{
			Oid oid = mvpbt_counted_table(part->parent);
			Relation table;

			if (unseen_ends(part->parent) <= 0 || !mvpbt_is_table(oid))
				continue;
			table = relation_open(oid, AccessShareLock);
			mvpbt_catch_bypass(table);
			relation_close(table, AccessShareLock);
		}
	}
}

static void
at_transaction_event(XactEvent event, void *arg)
{
	if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE)
		mvpbt_catch_all_bypasses();
	else
		innermost = NULL;
}

static void
add_to_outer(const Level *level)
{
	tally_iterator iter;
	const Tally *tally;

	tally_start_iterate(level->tallies, &iter);
	while ((tally = tally_iterate(level->tallies, &iter)) != NULL)
	{
		Tally *outer = tally_in(level->outer, tally->table);

		outer->ends = tally->ends + (tally->truncated ? 0 : outer->ends);
		outer->truncated |= tally->truncated;
	}
}

static void
at_subtransaction_event(SubXactEvent event, SubTransactionId own,
						SubTransactionId parent, void *arg)
{
	Level *level = innermost;

	if (level == NULL || level->depth != GetCurrentTransactionNestLevel() ||
		(event != SUBXACT_EVENT_COMMIT_SUB && event != SUBXACT_EVENT_ABORT_SUB))
		return;
	if (event == SUBXACT_EVENT_COMMIT_SUB)
	{
		if (level->outer == NULL || level->outer->depth != level->depth - 1)
		{
			level->depth--;
			return;
		}
		add_to_outer(level);
	}
	innermost = level->outer;
	tally_destroy(level->tallies);
	pfree(level);
}

void
mvpbt_bypass_install(void)
{
	RegisterXactCallback(at_transaction_event, NULL);
	RegisterSubXactCallback(at_subtransaction_event, NULL);
}
