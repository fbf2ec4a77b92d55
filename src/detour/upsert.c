/*
 * upsert.c
 *		INSERT ... ON CONFLICT, whose set-up the server has only for B-tree.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/stratnum.h"
#include "catalog/index.h"
#include "catalog/pg_am.h"
#include "executor/execPartition.h"
#include "executor/executor.h"
#include "mvpbt/catalog.h"
#include "mvpbt/detour.h"
#include "mvpbt/masks.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"

#if !MVPBT_SERVER_TRANSLATES_STRATEGIES

/*
 * The server sets a partition up when it routes the first row there, out of
 * any hook's reach, and refuses a unique index that is not a B-tree.  A scout
 * stands between the insert and its input.  It routes each row first, as COPY
 * would, to learn the partition; if that is new, it has the server set it up
 * while its unique mvpbt indexes are masked.
 */
typedef struct Scout
{
	dlist_node link;
	MemoryContextCallback at_end;
	ModifyTableState *insert;
	ExecProcNodeMtd next_row; /* the input's own function */
	ModifyTableState plain;	  /* an insert without ON CONFLICT */
	PartitionTupleRouting *routing;
} Scout;

static dlist_head scouts = DLIST_STATIC_INIT(scouts);

static void
describe_equality(Relation index, IndexInfo *info)
{
	int count = IndexRelationGetNumberOfKeyAttributes(index);

	info->ii_UniqueOps = palloc(count * sizeof(Oid));
	info->ii_UniqueProcs = palloc(count * sizeof(Oid));
	info->ii_UniqueStrats = palloc(count * sizeof(uint16));
	for (int i = 0; i < count; i++)
	{
		info->ii_UniqueStrats[i] = BTEqualStrategyNumber;
		info->ii_UniqueOps[i] =
			get_opfamily_member(index->rd_opfamily[i], index->rd_opcintype[i],
								index->rd_opcintype[i], BTEqualStrategyNumber);
		info->ii_UniqueProcs[i] = get_opcode(info->ii_UniqueOps[i]);
	}
}

/* Opens the target's indexes before the executor would. */
static void
open_indexes(ResultRelInfo *target)
{
	ExecOpenIndices(target, false);
	for (int i = 0; i < target->ri_NumIndices; i++)
	{
		Relation index = target->ri_IndexRelationDescs[i];
		IndexInfo *info = target->ri_IndexRelationInfo[i];

		if (info->ii_Unique && mvpbt_is_index(index))
			describe_equality(index, info);
		else if (info->ii_Unique)
			BuildSpeculativeIndexInfo(index, info);
	}
}

static void
mask_unique_indexes(List *indexes)
{
	ListCell *cell;

	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), RowExclusiveLock);

		if (index->rd_index->indisunique && mvpbt_is_index(index))
			mvpbt_mask_index_method(index, BTREE_AM_OID);
		index_close(index, NoLock);
	}
}

/*
 * Masks the partition's unique mvpbt indexes as B-trees.  Taking a lock may
 * reveal an index from a concurrent build, so this repeats until the list of
 * indexes stays the same.
 */
static void
mask_partition(Relation partition)
{
	List *masked = NIL;
	List *indexes;

	while (!equal(indexes = RelationGetIndexList(partition), masked))
	{
		mask_unique_indexes(indexes);
		masked = indexes;
	}
}

static void
set_up_partition(ModifyTableState *insert, ResultRelInfo *partition,
				 TupleTableSlot *row)
{
	MvpbtMaskScope outer = mvpbt_enter_mask_scope();

	PG_TRY();
	{
		mask_partition(partition->ri_RelationDesc);
		ExecFindPartition(insert, insert->rootResultRelInfo,
						  insert->mt_partition_tuple_routing, row,
						  insert->ps.state);
	}
	PG_FINALLY();
	{
		mvpbt_leave_mask_scope(outer);
	}
	PG_END_TRY();
}

/*
 * Routes the row, and has the server set up its partition if that is new.  A
 * new one shows by being appended to es_tuple_routing_result_relations.  The
 * server fires triggers from that list, so the scout's entry is taken out
 * again.
 */
static void
route_ahead(Scout *scout, TupleTableSlot *row)
{
	EState *state = scout->insert->ps.state;
	ResultRelInfo *root = scout->insert->rootResultRelInfo;
	List **listed = &state->es_tuple_routing_result_relations;
	ResultRelInfo *partition;

	if (scout->routing == NULL)
		scout->routing =
			ExecSetupPartitionTupleRouting(state, root->ri_RelationDesc);
	partition =
		ExecFindPartition(&scout->plain, root, scout->routing, row, state);
	if (*listed == NIL || llast(*listed) != partition)
		return;
	*listed = list_delete_last(*listed);
	set_up_partition(scout->insert, partition, row);
}

static Scout *
scout_of(PlanState *input)
{
	dlist_iter iterator;

	dlist_foreach(iterator, &scouts)
	{
		Scout *scout = dlist_container(Scout, link, iterator.cur);

		if (outerPlanState(scout->insert) == input)
			return scout;
	}
	elog(ERROR, "mvpbt lost track of an INSERT ... ON CONFLICT");
}

static TupleTableSlot *
scout_next_row(PlanState *input)
{
	Scout *scout = scout_of(input);
	TupleTableSlot *row = scout->next_row(input);

	if (!TupIsNull(row))
		route_ahead(scout, row);
	return row;
}

void
mvpbt_finish_upserts(EState *state)
{
	dlist_iter iterator;

	dlist_foreach(iterator, &scouts)
	{
		Scout *scout = dlist_container(Scout, link, iterator.cur);

		if (scout->insert->ps.state != state || scout->routing == NULL)
			continue;
		ExecCleanupTupleRouting(&scout->plain, scout->routing);
		scout->routing = NULL;
	}
}

static void
forget_scout(void *scout)
{
	dlist_delete(&((Scout *) scout)->link);
}

static void
post_scout(ModifyTableState *insert)
{
	PlanState *input = outerPlanState(insert);
	Scout *scout = palloc0(sizeof(Scout));

	scout->insert = insert;
	NodeSetTag(&scout->plain, T_ModifyTableState);
	scout->plain.ps.state = insert->ps.state;
	scout->plain.operation = CMD_INSERT;
	scout->plain.mt_nrels = 1;
	scout->plain.resultRelInfo = insert->rootResultRelInfo;
	scout->plain.rootResultRelInfo = insert->rootResultRelInfo;
	scout->at_end.func = forget_scout;
	scout->at_end.arg = scout;
	dlist_push_head(&scouts, &scout->link);
	MemoryContextRegisterResetCallback(CurrentMemoryContext, &scout->at_end);
	scout->next_row = input->ExecProcNodeReal;
	ExecSetExecProcNode(input, scout_next_row);
}

void
mvpbt_prepare_upsert(ModifyTableState *node)
{
	ResultRelInfo *target = node->resultRelInfo;

	if (((ModifyTable *) node->ps.plan)->onConflictAction == ONCONFLICT_NONE)
		return;
	if (node->mt_partition_tuple_routing != NULL)
	{
		/* The node of a WITH query comes here twice. */
		if (outerPlanState(node)->ExecProcNodeReal != scout_next_row &&
			OidIsValid(mvpbt_index_method()))
			post_scout(node);
	}
	else if (target->ri_RelationDesc->rd_rel->relkind == RELKIND_RELATION &&
			 target->ri_IndexRelationDescs == NULL &&
			 mvpbt_indexes_of(target->ri_RelationDesc) != NIL)
		open_indexes(target);
}

#endif
