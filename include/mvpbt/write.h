/*
 * write.h
 *		The one way in for matter and anti-matter.
 *
 * Each file uses only those named before it here.
 */
#ifndef MVPBT_WRITE_H
#define MVPBT_WRITE_H

#include "access/genam.h"
#include "mvpbt/catalog.h"
#include "mvpbt/maintain.h"
#include "nodes/execnodes.h"

/* pending.c */
extern void mvpbt_pending_install(void);
extern void mvpbt_pending_prepare(Relation table, Relation index);
extern void mvpbt_pending_add(Relation table, Relation index,
							  const MvpbtRecord *record);
extern void mvpbt_pending_hold(Relation table, Relation index,
							   const MvpbtRecord *anti, uint64 successor);
extern void mvpbt_pending_pair(Relation index, MvpbtRecord *matter);
extern void mvpbt_pending_flush(Relation index);
extern void mvpbt_pending_flush_all(void);

/* conflicts.c */
extern BlockNumber mvpbt_predicate_block(uint64 hash);
extern void mvpbt_check_conflicts(Relation index, const MvpbtRecord *record);

/* unique.c */
extern bool mvpbt_insert_unique(Relation table, Relation index,
								const MvpbtRecord *record, bool may_wait);
extern void mvpbt_recheck_unique(Relation table, Relation index,
								 const MvpbtRecord *record);
extern void mvpbt_verify_unique(Relation table, Relation index);
extern void mvpbt_duplicate_in_build(Relation table, Relation index,
									 const MvpbtEntry *entry)
	pg_attribute_noreturn();
extern bool mvpbt_key_is_exclusive(Relation index, const uint8 *key,
								   int keylen);

/* matter.c */
extern void mvpbt_note_new_row(Relation table, ItemPointer tid, CommandId cid,
							   MvpbtKind kind);
extern bool mvpbt_insert(Relation index, Datum *values, bool *isnull,
						 ItemPointer tid, Relation table,
						 IndexUniqueCheck check, bool unchanged,
						 IndexInfo *info);

/* anti_matter.c */
extern void mvpbt_end_version(Relation table, ItemPointer tid, uint64 xid,
							  CommandId cid, ItemPointer successor);

#endif
