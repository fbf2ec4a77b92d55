/*
 * endpoints.c
 *		Telling the planner a column's least or greatest value.
 *
 * The planner asks with a scan under a non-vacuumable snapshot, and reads an
 * index tuple.  It gets the first entry that may be alive now.
 */
#include "postgres.h"

#include "access/itup.h"
#include "access/relscan.h"
#include "mvpbt/index_am.h"

/* Is this the planner's scan? */
bool
mvpbt_asks_for_endpoint(IndexScanDesc scan)
{
	return scan->xs_snapshot->snapshot_type == SNAPSHOT_NON_VACUUMABLE &&
		   scan->xs_want_itup;
}

/*
 * Hands the entry's first column to the planner.  Returns false if there is no
 * answer, so that the planner keeps to its histogram: the scan has passed its
 * limit of dead entries and returned one, or the value fits no index tuple.
 */
bool
mvpbt_return_endpoint(IndexScanDesc scan, const MvpbtEntry *entry)
{
	const MvpbtKeyDesc *desc = mvpbt_index(scan->indexRelation)->desc;
	Datum values[INDEX_MAX_KEYS] = {0};
	bool isnull[INDEX_MAX_KEYS];
	PGAlignedBlock space;
	char *scratch = space.data;

	if (entry == NULL || !mvpbt_may_be_alive(entry))
		return false;
	memset(isnull, true, sizeof(isnull));
	mvpbt_decode_columns(desc, 0, 1, entry->key, entry->keylen, values, isnull,
						 &scratch);
	if (!isnull[0] && desc->columns[0].inflated &&
		VARSIZE(DatumGetPointer(values[0])) > MVPBT_MAX_KEY_SIZE)
		return false;
	mvpbt_tid_unpack(entry->tid, &scan->xs_heaptid);
	scan->xs_recheck = false;
	scan->xs_itupdesc = RelationGetDescr(scan->indexRelation);
	scan->xs_itup = index_form_tuple(scan->xs_itupdesc, values, isnull);
	return true;
}
