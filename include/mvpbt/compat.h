/*
 * compat.h
 *		Everything that differs between the supported server versions.
 *
 * Each section holds what one version changed: first the form since that
 * version, then the form before it.
 */
#ifndef MVPBT_COMPAT_H
#define MVPBT_COMPAT_H

#include "access/nbtxlog.h"
#include "access/tableam.h"
#include "access/transam.h"
#include "storage/buf_internals.h"
#include "storage/bufmgr.h"
#include "storage/smgr.h"
#include "storage/sync.h"
#include "utils/rel.h"
#include "utils/wait_event.h"

#if PG_VERSION_NUM < 150000 || PG_VERSION_NUM >= 190000
#error "mvpbt supports PostgreSQL 15 to 18"
#endif

/* Since 16 */
#if PG_VERSION_NUM >= 160000

#include "varatt.h"

typedef RelFileLocator MvpbtFile;
#define mvpbt_file_of(rel) ((rel)->rd_locator)
#define mvpbt_file_database(file) ((file).dbOid)
#define mvpbt_file_subtransaction(rel) ((rel)->rd_firstRelfilelocatorSubid)
#define mvpbt_smgr_file(smgr) ((smgr)->smgr_rlocator)
#define mvpbt_sync_tag_file(tag) ((tag).rlocator)
#define mvpbt_set_new_file relation_set_new_filelocator
#define mvpbt_truncated_file(record) ((record)->rlocator)
#define mvpbt_drop_buffers DropRelationBuffers
#define mvpbt_buffer_tag(tag, file, block)                                     \
	InitBufferTag(&(tag), &(file), MAIN_FORKNUM, block)
#define mvpbt_conflict_record(rel, xid)                                        \
	{                                                                          \
		.locator = mvpbt_file_of(rel), .snapshotConflictHorizon = (xid)        \
	}

/* An update that only summarizing indexes must hear of is HOT too. */
typedef TU_UpdateIndexes MvpbtUpdateIndexes;
#define mvpbt_update_was_hot(verdict) ((verdict) != TU_All)

#define mvpbt_next_sorted(sort, value, isnull)                                 \
	tuplesort_getdatum(sort, true, false, value, isnull, NULL)
#define mvpbt_owns(relid)                                                      \
	object_ownercheck(RelationRelationId, relid, GetUserId())
#define mvpbt_public_may_execute(function)                                     \
	(object_aclcheck(ProcedureRelationId, function, ACL_ID_PUBLIC,             \
					 ACL_EXECUTE) == ACLCHECK_OK)
#define mvpbt_counted_table(counts) ((counts)->id)
#define mvpbt_replication_slot_is_lost(slot)                                   \
	((slot)->data.invalidated != RS_INVAL_NONE)
#define mvpbt_group_clause(root) ((root)->processed_groupClause)
#define mvpbt_as_child_sees(root, node, child)                                 \
	adjust_appendrel_attrs_multilevel(root, node, child, (child)->top_parent)

#else

typedef RelFileNode MvpbtFile;
#define mvpbt_file_of(rel) ((rel)->rd_node)
#define mvpbt_file_database(file) ((file).dbNode)
#define mvpbt_file_subtransaction(rel) ((rel)->rd_firstRelfilenodeSubid)
#define mvpbt_smgr_file(smgr) ((smgr)->smgr_rnode)
#define mvpbt_sync_tag_file(tag) ((tag).rnode)
#define mvpbt_set_new_file relation_set_new_filenode
#define mvpbt_truncated_file(record) ((record)->rnode)
#define mvpbt_drop_buffers DropRelFileNodeBuffers
#define mvpbt_buffer_tag(tag, file, block)                                     \
	INIT_BUFFERTAG(tag, file, MAIN_FORKNUM, block)
#define mvpbt_conflict_record(rel, xid)                                        \
	{                                                                          \
		.node = mvpbt_file_of(rel), .latestRemovedFullXid = (xid)              \
	}

typedef bool MvpbtUpdateIndexes;
#define mvpbt_update_was_hot(verdict) (!(verdict))

#define mvpbt_next_sorted(sort, value, isnull)                                 \
	tuplesort_getdatum(sort, true, value, isnull, NULL)
#define mvpbt_owns(relid) pg_class_ownercheck(relid, GetUserId())
#define mvpbt_public_may_execute(function)                                     \
	(pg_proc_aclcheck(function, ACL_ID_PUBLIC, ACL_EXECUTE) == ACLCHECK_OK)
#define mvpbt_counted_table(counts) ((counts)->t_id)
#define mvpbt_replication_slot_is_lost(slot)                                   \
	((slot)->data.invalidated_at != InvalidXLogRecPtr)
#define mvpbt_group_clause(root) ((root)->parse->groupClause)
#define mvpbt_as_child_sees(root, node, child)                                 \
	adjust_appendrel_attrs_multilevel(root, node, (child)->relids,             \
									  (child)->top_parent_relids)

#endif

/* Whether this transaction made the relation's file. */
#define mvpbt_file_is_new(rel)                                                 \
	((rel)->rd_createSubid != InvalidSubTransactionId ||                       \
	 mvpbt_file_subtransaction(rel) != InvalidSubTransactionId)

/* Since 17 */
#if PG_VERSION_NUM >= 170000

#define MVPBT_SERVER_PLANS_BUILD_WORKERS 1
#define mvpbt_xid_state TransamVariables
#define mvpbt_array_length(root, array) estimate_array_length(root, array)
#define mvpbt_open_shared_file(file) smgropen(file, INVALID_PROC_NUMBER)
#define mvpbt_process_of(vxid) ProcNumberGetProc((vxid).procNumber)
#define mvpbt_wait_event(name) WaitEventExtensionNew(name)
#define mvpbt_restrict_search_path() RestrictSearchPath()
#define mvpbt_may_refresh RangeVarCallbackMaintainsTable
#define mvpbt_index_create(table, name, info, columns, space, collations,      \
						   classes, orders, options, flags)                    \
	index_create(table, name, InvalidOid, InvalidOid, InvalidOid, InvalidOid,  \
				 info, columns, (info)->ii_Am, space, collations, classes,     \
				 NULL, orders, NULL, options, flags, 0, false, true, NULL)
#define mvpbt_reindex(index, params)                                           \
	reindex_index(NULL, index, false, get_rel_persistence(index), params)
#define mvpbt_remakes_indexes(subtype)                                         \
	((subtype) == AT_AlterColumnType || (subtype) == AT_SetExpression)

#else

#define MVPBT_SERVER_PLANS_BUILD_WORKERS 0
#define mvpbt_xid_state ShmemVariableCache
#define mvpbt_array_length(root, array) estimate_array_length(array)
#define mvpbt_open_shared_file(file) smgropen(file, InvalidBackendId)
#define mvpbt_process_of(vxid) BackendIdGetProc((vxid).backendId)
#define mvpbt_wait_event(name) PG_WAIT_EXTENSION
#define mvpbt_restrict_search_path() ((void) 0)
#define mvpbt_may_refresh RangeVarCallbackOwnsTable
#define mvpbt_index_create(table, name, info, columns, space, collations,      \
						   classes, orders, options, flags)                    \
	index_create(table, name, InvalidOid, InvalidOid, InvalidOid, InvalidOid,  \
				 info, columns, (info)->ii_Am, space, collations, classes,     \
				 orders, options, flags, 0, false, true, NULL)
#define mvpbt_reindex(index, params)                                           \
	reindex_index(index, false, get_rel_persistence(index), params)
#define mvpbt_remakes_indexes(subtype) ((subtype) == AT_AlterColumnType)
#define MVPBT_HAS_OLD_SNAPSHOT_THRESHOLD 1

#endif

/* Since 18 */
#if PG_VERSION_NUM >= 180000

#include "utils/pg_locale.h"

/* The server asks a method what its strategies mean, and not for its name. */
#define MVPBT_SERVER_TRANSLATES_STRATEGIES 1

#define MVPBT_NORETURN pg_noreturn
#define MVPBT_RUN_PARAMETERS                                                   \
	QueryDesc *query, ScanDirection direction, uint64 count
#define MVPBT_RUN_ARGUMENTS query, direction, count
#define mvpbt_smgr_path(smgr)                                                  \
	pstrdup(relpath(mvpbt_smgr_file(smgr), MAIN_FORKNUM).str)
#define mvpbt_collation_is_c(collation)                                        \
	(OidIsValid(collation) &&                                                  \
	 pg_newlocale_from_collation(collation)->collate_is_c)
#define mvpbt_parallel_area(shared)                                            \
	((void *) ((char *) (shared) + (shared)->ps_offset_am))
#define mvpbt_vacuum_delay() vacuum_delay_point(false)
#define mvpbt_index_beginscan(table, index, snapshot, instrument, nkeys)       \
	index_beginscan(table, index, snapshot, instrument, nkeys, 0)

/* Counts descents for "Index Searches" in EXPLAIN ANALYZE. */
#define mvpbt_count_searches(scan, count)                                      \
	((scan)->instrument != NULL                                                \
		 ? (void) ((scan)->instrument->nsearches += (count))                   \
		 : (void) 0)

#else

/* Its header would need those of ICU, which nothing else here does. */
extern bool lc_collate_is_c(Oid collation);

#define MVPBT_SERVER_TRANSLATES_STRATEGIES 0

#define MVPBT_NORETURN pg_attribute_noreturn()
#define MVPBT_RUN_PARAMETERS                                                   \
	QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define MVPBT_RUN_ARGUMENTS query, direction, count, once
#define mvpbt_smgr_path(smgr) relpath(mvpbt_smgr_file(smgr), MAIN_FORKNUM)
#define mvpbt_collation_is_c(collation) lc_collate_is_c(collation)
#define mvpbt_parallel_area(shared)                                            \
	((void *) ((char *) (shared) + (shared)->ps_offset))
#define mvpbt_vacuum_delay() vacuum_delay_point()
#define mvpbt_index_beginscan(table, index, snapshot, instrument, nkeys)       \
	index_beginscan(table, index, snapshot, nkeys, 0)
#define mvpbt_count_searches(scan, count) ((void) 0)

#endif

/* pg_stat_io came in 16, and its counting changed in 18 */
#if PG_VERSION_NUM >= 180000
#define mvpbt_count_io_hit()                                                   \
	pgstat_count_io_op(IOOBJECT_RELATION, IOCONTEXT_NORMAL, IOOP_HIT, 1, 0)
#elif PG_VERSION_NUM >= 160000
#define mvpbt_count_io_hit()                                                   \
	pgstat_count_io_op(IOOBJECT_RELATION, IOCONTEXT_NORMAL, IOOP_HIT)
#else
#define mvpbt_count_io_hit() ((void) 0)
#endif

/* Changed in 17, and again in 18 */
#if PG_VERSION_NUM >= 180000
#define MVPBT_PARALLEL_SIZE_PARAMETERS Relation index, int nkeys, int norderbys
#elif PG_VERSION_NUM >= 170000
#define MVPBT_PARALLEL_SIZE_PARAMETERS int nkeys, int norderbys
#else
#define MVPBT_PARALLEL_SIZE_PARAMETERS void
#endif

#endif
