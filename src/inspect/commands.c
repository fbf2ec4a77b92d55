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

	mvpbt_evict_pn(target.table, target.index, 1);
	mvpbt_close_target(&target);
	PG_RETURN_VOID();
}

Datum
mvpbt_merge(PG_FUNCTION_ARGS)
{
	MvpbtTarget target = mvpbt_open_target(PG_GETARG_OID(0), true);

	mvpbt_merge_newest(target.table, target.index, PG_UINT64_MAX);
	mvpbt_tidy(target.table, target.index, false);
	mvpbt_close_target(&target);
	PG_RETURN_VOID();
}
