/*
 * commands.c
 *		mvpbt_evict and mvpbt_merge.
 */
#include "postgres.h"

#include "mvpbt/inspect.h"

PG_FUNCTION_INFO_V1(mvpbt_evict);
PG_FUNCTION_INFO_V1(mvpbt_merge);

Datum
mvpbt_evict(PG_FUNCTION_ARGS)
{
	MvpbtTarget target = mvpbt_open_target(PG_GETARG_OID(0), true);
	MvpbtMaintenance work = {target.table, target.index};

	mvpbt_evict_pn(&work, 1);
	mvpbt_close_target(&target);
	PG_RETURN_VOID();
}

Datum
mvpbt_merge(PG_FUNCTION_ARGS)
{
	MvpbtTarget target = mvpbt_open_target(PG_GETARG_OID(0), true);
	MvpbtPace pace = {0};
	MvpbtMaintenance work = {target.table, target.index, .pace = &pace,
							 .rewrite_all = true};

	mvpbt_merge_all(&work);
	mvpbt_drop_expired_history(&work);
	mvpbt_truncate_index(target.index, true);
	mvpbt_close_target(&target);
	PG_RETURN_VOID();
}
