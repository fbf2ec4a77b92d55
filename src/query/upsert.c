/*
 * upsert.c
 *		INSERT ... ON CONFLICT, whose set-up the server has only for B-tree.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "catalog/index.h"
#include "executor/executor.h"
#include "mvpbt/query.h"
#include "utils/lsyscache.h"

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
void
mvpbt_prepare_upsert(ModifyTableState *node)
{
	ResultRelInfo *target = node->resultRelInfo;

	if (((ModifyTable *) node->ps.plan)->onConflictAction == ONCONFLICT_NONE ||
		target->ri_RelationDesc->rd_rel->relkind != RELKIND_RELATION ||
		target->ri_IndexRelationDescs != NULL ||
		mvpbt_indexes_of(target->ri_RelationDesc) == NIL)
		return;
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

/*
 * A partition's indexes are opened when the first row is routed there, out of
 * any hook's reach.  Called while handling an error, this explains that one.
 */
void
mvpbt_explain_routed_upsert(MemoryContext context)
{
	MemoryContext caller = MemoryContextSwitchTo(context);
	ErrorData *error = CopyErrorData();

	if (error->funcname != NULL &&
		strcmp(error->funcname, "BuildSpeculativeIndexInfo") == 0)
	{
		FlushErrorState();
		ereport(
			ERROR,
			(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			 errmsg(
				 "ON CONFLICT through a partitioned table is not supported for a partition with a unique mvpbt index"),
			 errhint(
				 "Insert into the partition itself, or make its unique index a B-tree.")));
	}
	MemoryContextSwitchTo(caller);
}
