/*
 * compat.h
 *		Everything that differs between the supported server versions.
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

/* Its header would need those of ICU, which nothing else here does. */
extern bool lc_collate_is_c(Oid collation);

#if PG_VERSION_NUM / 10000 == 15

typedef RelFileNode MvpbtFile;
typedef bool MvpbtUpdateIndexes;
#define mvpbt_file_of(rel) ((rel)->rd_node)
#define mvpbt_file_database(file) ((file).dbNode)
#define mvpbt_file_is_new(rel)                                                 \
	((rel)->rd_createSubid != InvalidSubTransactionId ||                       \
	 (rel)->rd_firstRelfilenodeSubid != InvalidSubTransactionId)
#define mvpbt_smgr_path(smgr) relpath((smgr)->smgr_rnode, MAIN_FORKNUM)
#define mvpbt_sync_tag_file(tag) ((tag).rnode)
#define mvpbt_buffer_tag(tag, file, block)                                     \
	INIT_BUFFERTAG(tag, file, MAIN_FORKNUM, block)
#define mvpbt_conflict_record(rel, xid)                                        \
	{                                                                          \
		.node = mvpbt_file_of(rel), .latestRemovedFullXid = (xid)              \
	}
#define mvpbt_next_sorted(sort, value, isnull)                                 \
	tuplesort_getdatum(sort, true, value, isnull, NULL)
#define mvpbt_owns(relid) pg_class_ownercheck(relid, GetUserId())
#define MVPBT_PARALLEL_SIZE_PARAMETERS void
#define mvpbt_xid_state ShmemVariableCache
#define mvpbt_process_of(vxid) BackendIdGetProc((vxid).backendId)
#define mvpbt_restrict_search_path() ((void) 0)
#define mvpbt_index_create(table, name, info, columns, space, collations,      \
						   classes, orders, options, flags)                    \
	index_create(table, name, InvalidOid, InvalidOid, InvalidOid, InvalidOid,  \
				 info, columns, (info)->ii_Am, space, collations, classes,     \
				 orders, options, flags, 0, false, true, NULL)
#define mvpbt_update_was_hot(verdict) (!(verdict))
#define mvpbt_wait_event(name) PG_WAIT_EXTENSION
#define mvpbt_reindex(index, params)                                           \
	reindex_index(index, false, get_rel_persistence(index), params)
#define mvpbt_may_refresh RangeVarCallbackOwnsTable
#define mvpbt_public_may_execute(function)                                     \
	(pg_proc_aclcheck(function, ACL_ID_PUBLIC, ACL_EXECUTE) == ACLCHECK_OK)
#define mvpbt_counted_table(counts) ((counts)->t_id)
#define mvpbt_set_new_file relation_set_new_filenode
#define MVPBT_HAS_OLD_SNAPSHOT_THRESHOLD 1
#define mvpbt_remakes_indexes(subtype) ((subtype) == AT_AlterColumnType)

#elif PG_VERSION_NUM / 10000 == 17

#include "varatt.h"

typedef RelFileLocator MvpbtFile;
typedef TU_UpdateIndexes MvpbtUpdateIndexes;
#define mvpbt_file_of(rel) ((rel)->rd_locator)
#define mvpbt_file_database(file) ((file).dbOid)
#define mvpbt_file_is_new(rel)                                                 \
	((rel)->rd_createSubid != InvalidSubTransactionId ||                       \
	 (rel)->rd_firstRelfilelocatorSubid != InvalidSubTransactionId)
#define mvpbt_smgr_path(smgr) relpath((smgr)->smgr_rlocator, MAIN_FORKNUM)
#define mvpbt_sync_tag_file(tag) ((tag).rlocator)
#define mvpbt_buffer_tag(tag, file, block)                                     \
	InitBufferTag(&(tag), &(file), MAIN_FORKNUM, block)
#define mvpbt_conflict_record(rel, xid)                                        \
	{                                                                          \
		.locator = mvpbt_file_of(rel), .snapshotConflictHorizon = (xid)        \
	}
#define mvpbt_next_sorted(sort, value, isnull)                                 \
	tuplesort_getdatum(sort, true, false, value, isnull, NULL)
#define mvpbt_owns(relid)                                                      \
	object_ownercheck(RelationRelationId, relid, GetUserId())
#define MVPBT_PARALLEL_SIZE_PARAMETERS int nkeys, int norderbys
#define mvpbt_xid_state TransamVariables
#define mvpbt_process_of(vxid) ProcNumberGetProc((vxid).procNumber)
#define mvpbt_restrict_search_path() RestrictSearchPath()
#define mvpbt_index_create(table, name, info, columns, space, collations,      \
						   classes, orders, options, flags)                    \
	index_create(table, name, InvalidOid, InvalidOid, InvalidOid, InvalidOid,  \
				 info, columns, (info)->ii_Am, space, collations, classes,     \
				 NULL, orders, NULL, options, flags, 0, false, true, NULL)
#define mvpbt_update_was_hot(verdict) ((verdict) != TU_All)
#define mvpbt_wait_event(name) WaitEventExtensionNew(name)
#define mvpbt_reindex(index, params)                                           \
	reindex_index(NULL, index, false, get_rel_persistence(index), params)
#define mvpbt_may_refresh RangeVarCallbackMaintainsTable
#define mvpbt_public_may_execute(function)                                     \
	(object_aclcheck(ProcedureRelationId, function, ACL_ID_PUBLIC,             \
					 ACL_EXECUTE) == ACLCHECK_OK)
#define mvpbt_counted_table(counts) ((counts)->id)
#define mvpbt_set_new_file relation_set_new_filelocator
#define mvpbt_remakes_indexes(subtype)                                         \
	((subtype) == AT_AlterColumnType || (subtype) == AT_SetExpression)

#else
#error "mvpbt supports PostgreSQL 15 and 17 only"
#endif

#endif
