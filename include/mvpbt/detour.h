/*
 * detour.h
 *		Ways round the tests for B-tree that PostgreSQL 15 to 17 make, and that
 *		18 replaces with questions to the access method.
 *
 * The folder and its callers' lines can go when those versions do.  Masks last
 * until the caller's scope ends; see masks.h.
 */
#ifndef MVPBT_DETOUR_H
#define MVPBT_DETOUR_H

#include "nodes/execnodes.h"
#include "nodes/parsenodes.h"

/* ddl.c */

/*
 * Lets a foreign key refer to an mvpbt index.  While this is in force, the
 * server's text of an mvpbt index names even the default operator classes.
 */
extern void mvpbt_allow_foreign_keys(void);

/*
 * Makes the server copy and re-create mvpbt indexes as B-trees, the only kind
 * that it lets be unique on a partitioned table.  schema/keys.c turns them
 * back before they are built.
 */
extern void mvpbt_copy_indexes_as_btree(void);

/* Does the same to a CREATE INDEX ... USING mvpbt, in place. */
extern void mvpbt_define_index_as_btree(IndexStmt *statement);

/* Lets a concurrent refresh use unique mvpbt indexes.  Locks the view. */
extern void mvpbt_allow_concurrent_refresh(RefreshMatViewStmt *statement);

/* replica.c */

/* In a subscription's worker, lets it find rows through mvpbt indexes. */
extern void mvpbt_prepare_logical_apply(void);

/* Whether a subscription would scan the table if this B-tree were mvpbt. */
extern bool mvpbt_logical_apply_needs_btree(Relation index);

/* upsert.c */

/* Sets up ON CONFLICT for mvpbt indexes, before the node first runs. */
extern void mvpbt_prepare_upsert(ModifyTableState *node);

/*
 * Closes what that has opened, once the query has finished.  An insert need not
 * read its input to the end: a procedural language may ask for one row only.
 */
extern void mvpbt_finish_upserts(EState *state);

#endif
