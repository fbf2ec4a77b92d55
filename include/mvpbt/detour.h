/*
 * detour.h
 *		Ways round the tests for B-tree that PostgreSQL 15 to 17 make, and that
 *		18 replaces with questions to the access method.
 *
 * The folder compiles to nothing for 18.  It and its callers' lines can go when
 * 17 does.  Masks last until the caller's scope ends; see masks.h.
 */
#ifndef MVPBT_DETOUR_H
#define MVPBT_DETOUR_H

#include "mvpbt/compat.h"
#include "nodes/execnodes.h"
#include "nodes/parsenodes.h"
#include "utils/fmgroids.h"

#if MVPBT_SERVER_TRANSLATES_STRATEGIES

#define mvpbt_allow_foreign_keys() ((void) 0)
#define mvpbt_allow_partitioned_unique() ((void) 0)
#define mvpbt_define_index_as_btree(statement) false
#define mvpbt_allow_concurrent_refresh(statement) ((void) 0)
#define mvpbt_prepare_logical_apply() ((void) 0)
#define mvpbt_logical_apply_needs_btree(index) false
#define mvpbt_is_row_mark(function) false
#define mvpbt_append_row(conditions, row) lappend(conditions, row)
#define mvpbt_prepare_upsert(node) ((void) 0)
#define mvpbt_finish_upserts(state) ((void) 0)

#else

/* ddl.c */

/*
 * Lets a foreign key refer to an mvpbt index.  While this is in force, the
 * server's text of an mvpbt index names even the default operator classes.
 */
extern void mvpbt_allow_foreign_keys(void);

/*
 * Lets the server copy a unique mvpbt index to a partitioned table, by making
 * it a B-tree until schema/keys.c turns it back.
 */
extern void mvpbt_allow_partitioned_unique(void);

/*
 * Does the same to a CREATE UNIQUE INDEX ... USING mvpbt on a partitioned
 * table, in place.  Returns whether it has changed the statement.
 */
extern bool mvpbt_define_index_as_btree(IndexStmt *statement);

/* Lets a concurrent refresh use unique mvpbt indexes.  Locks the view. */
extern void mvpbt_allow_concurrent_refresh(RefreshMatViewStmt *statement);

/* replica.c */

/* In a subscription's worker, lets it find rows through mvpbt indexes. */
extern void mvpbt_prepare_logical_apply(void);

/* Whether a subscription would scan the table if this B-tree were mvpbt. */
extern bool mvpbt_logical_apply_needs_btree(Relation index);

/* rows.c; no index operator can have this function, which gives no bool */
#define MVPBT_ROW_MARK F_BTRECORDCMP

/* Does a condition's function mark it as a member that the next continues? */
#define mvpbt_is_row_mark(function) ((function) == MVPBT_ROW_MARK)

/* Adds a row comparison to a plan's index conditions. */
extern List *mvpbt_append_row(List *conditions, const RowCompareExpr *row);

/* upsert.c */

/* Sets up ON CONFLICT for mvpbt indexes, before the node first runs. */
extern void mvpbt_prepare_upsert(ModifyTableState *node);

/*
 * Closes what that has opened, once the query has finished.  An insert need not
 * read its input to the end: a procedural language may ask for one row only.
 */
extern void mvpbt_finish_upserts(EState *state);

#endif

#endif
