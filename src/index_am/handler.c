/*
 * handler.c
 *		What the index access method can do, and where each callback is.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "commands/vacuum.h"
#include "mvpbt/detour.h"
#include "mvpbt/index_am.h"
#include "mvpbt/settings.h"
#include "nodes/pathnodes.h"
#include "utils/index_selfuncs.h"

PG_FUNCTION_INFO_V1(mvpbt_handler);

/*
 * Only a version-aware index offers index-only scans.  A plain PBT could not
 * keep one on a standby safe from TID reuse.
 */
static bool
can_return(Relation index, int column)
{
	return mvpbt_preloaded && index->rd_rel->relkind == RELKIND_INDEX &&
		   index->rd_index->indisready && mvpbt_index(index)->version_aware;
}

/*
 * The amcostestimate callback, which gives B-tree's estimate.  query/indexes.c
 * recognizes an mvpbt index by this address, and substitutes query/costs.c.
 */
void
mvpbt_cost_estimate(PlannerInfo *root, IndexPath *path, double loops,
					Cost *startup, Cost *total, Selectivity *selectivity,
					double *correlation, double *pages)
{
	btcostestimate(root, path, loops, startup, total, selectivity, correlation,
				   pages);
}

static char *
phase_name(int64 phase)
{
	switch (phase)
	{
		case MVPBT_PHASE_SCAN:
			return "scanning table";
		case MVPBT_PHASE_WRITE:
			return "sorting and writing partition";
		default:
			return "initializing";
	}
}

Datum
mvpbt_handler(PG_FUNCTION_ARGS)
{
	IndexAmRoutine *am = makeNode(IndexAmRoutine);

	mvpbt_prepare_logical_apply();
	am->amstrategies = BTMaxStrategyNumber;
	am->amsupport = BTSORTSUPPORT_PROC;
	am->amcanorder = true;
	am->amcanbackward = true;
	am->amcanunique = true;
	am->amcanmulticol = true;
	am->amoptionalkey = true;
	am->amsearcharray = true;
	am->amsearchnulls = true;
	am->amclusterable = true;
	am->ampredlocks = true;
	am->amcanparallel = true;
	am->amcaninclude = true;
	am->amparallelvacuumoptions = VACUUM_OPTION_NO_PARALLEL;

	am->ambuild = mvpbt_build;
	am->ambuildempty = mvpbt_build_empty;
	am->aminsert = mvpbt_insert;
	am->ambulkdelete = mvpbt_bulk_delete;
	am->amvacuumcleanup = mvpbt_vacuum_cleanup;
	am->amcanreturn = can_return;
	am->amcostestimate = mvpbt_cost_estimate;
	am->amoptions = mvpbt_parse_options;
	am->ambuildphasename = phase_name;
	am->amvalidate = mvpbt_validate_opclass;
	am->ambeginscan = mvpbt_begin_scan;
	am->amrescan = mvpbt_rescan;
	am->amgettuple = mvpbt_get_tuple;
	am->amgetbitmap = mvpbt_get_bitmap;
	am->amendscan = mvpbt_end_scan;
	am->ammarkpos = mvpbt_mark_position;
	am->amrestrpos = mvpbt_restore_position;
	am->amestimateparallelscan = mvpbt_parallel_size;
	am->aminitparallelscan = mvpbt_parallel_init;
	am->amparallelrescan = mvpbt_parallel_rescan;
#if MVPBT_SERVER_PLANS_BUILD_WORKERS
	am->amcanbuildparallel = true;
#endif
#if MVPBT_SERVER_TRANSLATES_STRATEGIES
	/*
	 * A family has B-tree's strategies, and makes B-tree's promises.  With
	 * amtranslatestrategy, the planner would list our families beside B-tree's
	 * for each operator, and would not chain two whose lists differ.  So one
	 * operator added to B-tree alone would worsen the plans of all tables.
	 */
	am->amconsistentequality = true;
	am->amconsistentordering = true;
	am->amtranslatecmptype = bttranslatecmptype;
#endif
	PG_RETURN_POINTER(am);
}
