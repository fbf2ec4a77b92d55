/*
 * rehearsal.c
 *		Letting a concurrent build fail before writers depend on it.
 *
 * B-tree meets a bad row or a duplicate in its first phase, and leaves an index
 * that writers ignore.  A version-aware index takes its rows only in the second
 * phase, when a failure leaves an index that refuses rows.  So the first phase
 * tries them.
 */
#include "postgres.h"

#include "access/genam.h"
#include "mvpbt/build.h"
#include "utils/syscache.h"

/*
 * Does a valid unique index have the same key columns, as it does during
 * REINDEX CONCURRENTLY?  A wrong yes only leaves a failure to the second phase.
 */
static bool
has_unique_twin(Relation table, Relation index)
{
	const FormData_pg_index *own = index->rd_index;
	bool found = false;
	ListCell *cell;

	foreach(cell, RelationGetIndexList(table))
	{
		HeapTuple row =
			SearchSysCache1(INDEXRELID, ObjectIdGetDatum(lfirst_oid(cell)));
		const FormData_pg_index *other;

		if (row == NULL)
			continue;
		other = (Form_pg_index) GETSTRUCT(row);
		found |= other->indisvalid && other->indisunique &&
				 other->indnkeyatts == own->indnkeyatts &&
				 heap_attisnull(row, Anum_pg_index_indpred, NULL) ==
					 heap_attisnull(index->rd_indextuple, Anum_pg_index_indpred,
									NULL) &&
				 memcmp(other->indkey.values, own->indkey.values,
						own->indnkeyatts * sizeof(int16)) == 0;
		ReleaseSysCache(row);
	}
	return found;
}

static bool
can_be_too_wide(const MvpbtKeyDesc *desc)
{
	int widest = 0;

	for (int i = 0; i < desc->natts; i++)
		widest += desc->columns[i].typlen < 0 ? MVPBT_MAX_KEY_SIZE + 1
											  : 1 + desc->columns[i].typlen;
	return widest > MVPBT_MAX_KEY_SIZE;
}

/* Raises what a build from the present rows would, and writes nothing. */
void
mvpbt_rehearse_build(Relation table, Relation index, IndexInfo *info)
{
	const MvpbtIndex *handle = mvpbt_index(index);
	MvpbtRows rows = {
		.table = table, .index = index, .info = info, .use = MVPBT_ROWS_ENCODE};
	bool check_unique = info->ii_Unique && !has_unique_twin(table, index);
	MvpbtPosition previous = {.keylen = 0};
	MvpbtEntry entry;

	if (check_unique || handle->user_code.in_order)
		rows.use = MVPBT_ROWS_COMPARE;
	else if (info->ii_Expressions == NIL && info->ii_Predicate == NIL &&
			 !can_be_too_wide(handle->desc))
		return;
	mvpbt_gather_rows(&rows);
	while (mvpbt_sort_next(rows.sort, &entry))
		if (check_unique)
			mvpbt_check_next_key(table, index, &previous, &entry);
	mvpbt_gather_end(&rows);
}
