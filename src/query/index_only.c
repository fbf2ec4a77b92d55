/*
 * index_only.c
 *		An index-only scan that visits neither the table nor its map.
 *
 * It replaces the function of the server's node, so plans and EXPLAIN stay as
 * they are.  Where the index cannot answer alone, "Heap Fetches" shows it.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/relscan.h"
#include "executor/executor.h"
#include "mvpbt/query.h"
#include "pgstat.h"

static pg_noinline IndexScanDesc
begin(IndexOnlyScanState *node)
{
	IndexScanDesc scan = mvpbt_index_beginscan(
		node->ss.ss_currentRelation, node->ioss_RelationDesc,
		node->ss.ps.state->es_snapshot, &node->ioss_Instrument,
		node->ioss_NumScanKeys);

	scan->xs_want_itup = true;
	index_rescan(scan, node->ioss_ScanKeys, node->ioss_NumScanKeys, NULL, 0);
	node->ioss_ScanDesc = scan;
	return scan;
}

/* The node's scan, which is begun if need be. */
IndexScanDesc
mvpbt_index_only_scan(IndexOnlyScanState *node)
{
	return node->ioss_ScanDesc ? node->ioss_ScanDesc : begin(node);
}

static TupleTableSlot *
next_row(ScanState *state)
{
	IndexOnlyScanState *node = (IndexOnlyScanState *) state;
	IndexScanDesc scan = mvpbt_index_only_scan(node);
	TupleTableSlot *slot = state->ss_ScanTupleSlot;
	bool reversed = ScanDirectionIsBackward(
						((IndexOnlyScan *) state->ps.plan)->indexorderdir) !=
					ScanDirectionIsBackward(state->ps.state->es_direction);
	int64 fetches = 0;
	const MvpbtEntry *entry =
		mvpbt_scan_next_visible(scan, reversed ? -1 : 1, &fetches);

	if (unlikely(fetches > 0))
		InstrCountTuples2(node, fetches);
	ExecClearTuple(slot);
	if (entry == NULL)
		return slot;
	pgstat_count_index_tuples(scan->indexRelation, 1);
	mvpbt_scan_deform(scan, entry, slot->tts_values, slot->tts_isnull);
	return ExecStoreVirtualTuple(slot);
}

/* EvalPlanQual builds nodes of its own, which keep the server's function. */
static bool
recheck_row(ScanState *state, TupleTableSlot *slot)
{
	elog(ERROR, "an index-only scan cannot recheck a row");
	return false;
}

static TupleTableSlot *
execute(PlanState *state)
{
	IndexOnlyScanState *node = (IndexOnlyScanState *) state;

	if (node->ioss_NumRuntimeKeys != 0 && !node->ioss_RuntimeKeysReady)
		ExecReScan(state);
	if (state->qual == NULL && state->ps_ProjInfo == NULL)
		return next_row(&node->ss);
	return ExecScan(&node->ss, next_row, recheck_row);
}

void
mvpbt_take_over_scan(IndexOnlyScanState *node)
{
	if (node->ioss_RelationDesc != NULL &&
		mvpbt_is_index(node->ioss_RelationDesc) &&
		IsMVCCSnapshot(node->ss.ps.state->es_snapshot))
		ExecSetExecProcNode(&node->ss.ps, execute);
}
