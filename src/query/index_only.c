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
#include "miscadmin.h"
#include "mvpbt/query.h"
#include "optimizer/optimizer.h"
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
	const IndexOnlyScan *plan = (IndexOnlyScan *) state->ps.plan;
	bool reversed = ScanDirectionIsBackward(plan->indexorderdir) !=
					ScanDirectionIsBackward(state->ps.state->es_direction);
	int64 fetches = 0;
	bool found;

	CHECK_FOR_INTERRUPTS();

	/* A slot that owns no memory is just overwritten. */
	if (unlikely(TTS_SHOULDFREE(slot)))
		ExecClearTuple(slot);
	found = mvpbt_scan_next_row(scan, reversed ? -1 : 1, plan->indextlist, slot,
								&fetches);
	if (unlikely(fetches > 0))
		InstrCountTuples2(node, fetches);
	if (!found)
		return ExecClearTuple(slot);
	pgstat_count_index_tuples(scan->indexRelation, 1);
	return TTS_EMPTY(slot) ? ExecStoreVirtualTuple(slot) : slot;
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

/*
 * Replaces the node's function with ours, if it reads an mvpbt index under an
 * MVCC snapshot.
 */
void
mvpbt_take_over_scan(IndexOnlyScanState *node)
{
	if (node->ioss_RelationDesc != NULL &&
		mvpbt_is_index(node->ioss_RelationDesc) &&
		IsMVCCSnapshot(node->ss.ps.state->es_snapshot))
		ExecSetExecProcNode(&node->ss.ps, execute);
}

static Bitmapset *
columns_in_use(const RelOptInfo *rel)
{
	Bitmapset *used = NULL;
	ListCell *cell;

	pull_varattnos((Node *) rel->reltarget->exprs, rel->relid, &used);
	foreach(cell, rel->baserestrictinfo)
		pull_varattnos((Node *) lfirst_node(RestrictInfo, cell)->clause,
					   rel->relid, &used);
	return used;
}

/*
 * To spare a projection, the server has an index-only scan return every column.
 * This marks those that the query does not use with MVPBT_UNUSED_COLUMN, in the
 * list that the plan will get, so that the scan need not decode them.
 */
void
mvpbt_mark_unused_columns(RelOptInfo *rel)
{
	Bitmapset *used = NULL;
	ListCell *cell;
	ListCell *column;

	foreach(cell, rel->indexlist)
	{
		const IndexOptInfo *info = lfirst(cell);

		if (!mvpbt_covers_with_included(lfirst(cell)))
			continue;
		if (used == NULL)
			used = columns_in_use(rel);
		foreach(column, info->indextlist)
		{
			TargetEntry *entry = lfirst(column);

			if (IsA(entry->expr, Var) &&
				!bms_is_member(((Var *) entry->expr)->varattno -
								   FirstLowInvalidHeapAttributeNumber,
							   used))
				entry->resorigcol = MVPBT_UNUSED_COLUMN;
		}
	}
}
