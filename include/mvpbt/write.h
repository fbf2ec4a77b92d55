/*
 * write.h
 *		The one way in for matter and anti-matter.
 *
 * Each file uses only those named before it here.
 */
#ifndef MVPBT_WRITE_H
#define MVPBT_WRITE_H

#include "access/genam.h"
#include "mvpbt/buffer_hints.h"
#include "mvpbt/catalog.h"
#include "mvpbt/maintain.h"
#include "nodes/execnodes.h"

/* table_page.c */

/* A row version that has just ended. */
typedef struct MvpbtOldRow
{
	Relation table;
	HeapTupleData tuple;
	Buffer buffer; /* pinned */
	/* NULL until an index needs one.  The caller drops it. */
	TupleTableSlot *slot;
} MvpbtOldRow;

extern void mvpbt_pin_old_row(Relation table, ItemPointer tid,
							  MvpbtOldRow *row);
extern Buffer mvpbt_pin_table_page(Relation table, BlockNumber block,
								   MvpbtVisit visit);

/* rollbacks.c */
extern void mvpbt_rollbacks_install(void);
extern void mvpbt_note_written(const MvpbtIndex *handle,
							   SubTransactionId subtransaction, int records);

/* gaps.c */
typedef struct MvpbtClaim
{
	MvpbtGap *gap; /* NULL: none */
	uint64 number; /* the claim lasts while gap->claims_ended is this */
} MvpbtClaim;

extern void mvpbt_gap_claim(MvpbtClaim *claim, Relation index,
							const MvpbtRecord *last);
extern bool mvpbt_gap_add(MvpbtClaim *claim, const MvpbtIndex *handle,
						  Relation index, const MvpbtRecord *record,
						  GlobalVisState *horizon);
extern void mvpbt_gap_release(MvpbtClaim *claim, Relation index,
							  GlobalVisState *horizon);
extern void mvpbt_gap_drop(MvpbtClaim *claim);
extern void mvpbt_gap_revoke(Relation index, const MvpbtRecord *record);

/* pending.c */
extern void mvpbt_pending_install(void);
extern void mvpbt_pending_prepare(Relation table, Relation index);
extern void mvpbt_pending_add(Relation table, Relation index,
							  const MvpbtRecord *record);
extern bool mvpbt_pending_try_add(const MvpbtIndex *handle,
								  const MvpbtRecord *record);
extern void mvpbt_pending_add_unique(Relation table, Relation index,
									 const MvpbtRecord *record,
									 LWLock *key_lock);
extern void mvpbt_pending_claim_gap(Relation table, Relation index,
									const MvpbtRecord *last);
extern bool mvpbt_pending_add_in_gap(const MvpbtIndex *handle, Relation index,
									 const MvpbtRecord *record);
extern void mvpbt_pending_hold(Relation table, Relation index,
							   const MvpbtRecord *anti, uint64 successor);
extern void mvpbt_pending_pair(Relation index, MvpbtRecord *matter);
extern void mvpbt_pending_flush(Relation index);
extern void mvpbt_pending_flush_all(void);

/* conflicts.c */
extern BlockNumber mvpbt_predicate_block(uint64 hash);
extern void mvpbt_check_conflicts(Relation index, const MvpbtRecord *record);

/* key_lock.c */
extern LWLock *mvpbt_key_lock(Relation index, const MvpbtRange *range);
extern void mvpbt_try_comparisons(Relation index, const uint8 *key, int keylen,
								  uint64 tid);
extern void mvpbt_insert_comparable(Relation table, Relation index,
									const MvpbtRecord *record);

/* unique.c */
extern bool mvpbt_insert_unique(Relation table, Relation index,
								const MvpbtRecord *record, bool may_wait);
extern void mvpbt_recheck_unique(Relation table, Relation index,
								 const MvpbtRecord *record);
extern void mvpbt_verify_unique(Relation table, Relation index);
extern void mvpbt_check_next_key(Relation table, Relation index,
								 MvpbtPosition *previous,
								 const MvpbtEntry *entry);
extern bool mvpbt_key_is_exclusive(Relation index, const uint8 *key,
								   int keylen);

/* ascending.c */
extern bool mvpbt_insert_ascending(const MvpbtIndex *handle, Relation index,
								   const MvpbtRecord *record, IndexInfo *info);
extern void mvpbt_note_unique_key(Relation table, Relation index,
								  const MvpbtRecord *record, IndexInfo *info);

/* matter.c */
extern void mvpbt_note_new_rows(Relation table, TupleTableSlot **slots,
								int count, CommandId cid, MvpbtKind kind);
extern bool mvpbt_insert(Relation index, Datum *values, bool *isnull,
						 ItemPointer tid, Relation table,
						 IndexUniqueCheck check, bool unchanged,
						 IndexInfo *info);

/* dead_entries.c */
extern void mvpbt_end_dead_entries(Relation table, Relation index,
								   MvpbtVisibilityMode mode, Snapshot snapshot,
								   IndexBulkDeleteResult *stats,
								   IndexBulkDeleteCallback is_dead,
								   void *state);

/* missed_ends.c */
extern void mvpbt_miss_end(Relation table, Relation index, uint64 xid,
						   const char *reason);

/* bypass.c */
extern void mvpbt_bypass_install(void);
extern void mvpbt_watch_table(Relation table);
extern void mvpbt_count_end(Relation table);
extern void mvpbt_count_truncation(Relation table);
extern void mvpbt_catch_bypass(Relation table);
extern void mvpbt_catch_bypass_at_build(Relation table, Relation index);
extern void mvpbt_catch_all_bypasses(void);

/* own_updates.c */
extern void mvpbt_note_chain_change(HeapTupleHeader version, CommandId cid);
extern void mvpbt_note_hot_update(Relation table, ItemPointer old,
								  CommandId cid);
extern bool mvpbt_sees_update_of_unseen(Snapshot snapshot);

/* old_key.c */
typedef enum MvpbtOldKey
{
	MVPBT_KEY_FOUND,
	MVPBT_KEY_ABSENT, /* the index does not hold the row */
	MVPBT_KEY_UNKNOWN
} MvpbtOldKey;

extern bool mvpbt_read_old_key(const MvpbtIndex *handle, const MvpbtOldRow *old,
							   MvpbtPosition *key);
extern MvpbtOldKey mvpbt_find_old_key(Relation index, MvpbtOldRow *old,
									  uint64 tid, MvpbtPosition *key);

/* anti_matter.c */
extern void mvpbt_end_version(Relation table, ItemPointer tid, uint64 xid,
							  CommandId cid, ItemPointer successor);

#endif
