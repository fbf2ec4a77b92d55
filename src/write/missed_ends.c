/*
 * missed_ends.c
 *		When a row version ends and an index cannot be given its anti-matter.
 *
 * The index is marked before the transaction commits.  From then on it works as
 * a plain PBT does: the table decides what is visible, and VACUUM ends the
 * entries of dead rows.  table_am/repair.c takes the mark off again.
 */
#include "postgres.h"

#include "mvpbt/write.h"
#include "storage/predicate.h"

/*
 * Sets MVPBT_META_RECHECK in a version-aware index, and warns if it is valid
 * and was not marked.  The missed rows ended under an id of this transaction
 * that is no higher than xid.  reason is a sentence for the warning.  May raise
 * a serialization failure.
 */
void
mvpbt_miss_end(Relation table, Relation index, uint64 xid, const char *reason)
{
	MvpbtIndex *handle = mvpbt_index(index);
	MvpbtPnState pns[MVPBT_LOGS];

	/* The mark stays for as long as the transaction that set it runs. */
	if (handle->missed_xid != xid)
	{
		bool was_marked =
			mvpbt_current_view(handle, index, pns)->flags & MVPBT_META_RECHECK;

		mvpbt_set_recheck(handle, index, true, xid);
		handle->missed_xid = xid;
		if (!was_marked && index->rd_index->indisvalid)
			ereport(
				WARNING,
				(errmsg("index \"%s\" now checks visibility in the table",
						RelationGetRelationName(index)),
				 errdetail_internal("%s", reason),
				 errhint(
					 "Results stay correct. A VACUUM of the table makes the index version-aware again.")));
	}

	/*
	 * Serializable index-only readers have locked keys, and the ended row's key
	 * is unknown.  So conflict with every reader of the table.
	 */
	CheckTableForSerializableConflictIn(table);
}
