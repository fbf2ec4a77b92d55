/*
 * schema.h
 *		What mvpbt does around DDL.
 *
 * A key is a PRIMARY KEY or UNIQUE constraint.  In the catalogs, an mvpbt key
 * differs from a B-tree key in its index alone: relam and indclass are mvpbt's,
 * and reloptions has the marker, mvpbt=true.  A key's definition names no
 * method, so the marker is all that a dump keeps.  Whoever puts a key on an
 * mvpbt index must give that index the marker, and a B-tree must never have
 * it, nor any other option of mvpbt's.  Other mvpbt indexes need no marker.
 *
 * A partitioned index or key looks the same at every level: the parent has
 * mvpbt's relam and indclass, and the marker if it is a key.  The server only
 * attaches an index to a parent of the same method.
 *
 * A B-tree becomes mvpbt only while CREATE TABLE, CREATE INDEX or ALTER TABLE
 * makes it, and WITH (mvpbt = false) prevents that whatever the settings are.
 * A call of index_create outside those statements gets what it asks for.
 *
 * mvpbt_twin_opclass, in catalog.h, maps operator classes in both directions.
 */
#ifndef MVPBT_SCHEMA_H
#define MVPBT_SCHEMA_H

#include "mvpbt/catalog.h"
#include "mvpbt/write.h"

/* methods.c */

/*
 * Why mvpbt cannot take the place of this B-tree on this server, as a clause
 * in lower case; NULL if it can.  The index may be partitioned, a partition or
 * a constraint's.  Whether it can be built concurrently is not considered.
 */
extern const char *mvpbt_why_btree(Relation index);

/*
 * Changes an index's method, classes, dependencies and options between B-tree
 * and mvpbt, with the marker if it is a key's.  The index must be partitioned,
 * or made in this subtransaction and not yet built.  Needs its exclusive lock.
 */
extern void mvpbt_set_index_method(Relation index, Oid method);

/*
 * Makes an index depend on its own operator classes and no others.  Call it
 * after index_concurrently_swap, which exchanges the two indexes' dependencies.
 */
extern void mvpbt_depend_on_classes(Oid index);

/* Adds the marker to an mvpbt index, which the caller has locked. */
extern void mvpbt_mark_index(Oid index);

/* keys.c */
extern void mvpbt_keys_install(void);

/* repack.c */
extern PlannedStmt *mvpbt_adapt_repack(PlannedStmt *statement);

/* utility.c */
extern void mvpbt_utility_install(void);

#endif
