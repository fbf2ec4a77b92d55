/*
 * catalog.h
 *		Telling mvpbt's tables and indexes from others.
 */
#ifndef MVPBT_CATALOG_H
#define MVPBT_CATALOG_H

#include "nodes/pg_list.h"
#include "utils/relcache.h"

/* catalog.c */
extern bool mvpbt_is_table(Oid table);
extern bool mvpbt_is_index(Relation index);
extern List *mvpbt_indexes_of(Relation table);
extern Node *mvpbt_stored_tree(Relation index, AttrNumber column);

/* The access methods' OIDs, or InvalidOid in a database without them. */
extern Oid mvpbt_index_method(void);
extern Oid mvpbt_table_method(void);

/* A relation's access method; InvalidOid if it has none, or is gone. */
extern Oid mvpbt_method_of(Oid relation);

/* twins.c */

/*
 * The operator class of the given method, B-tree or mvpbt, that orders values
 * as the given class of either method does; InvalidOid if there is none.
 */
extern Oid mvpbt_twin_opclass(Oid opclass, Oid method);

/* The OIDs of a method's operator classes, in a new list. */
extern List *mvpbt_opclasses_of(Oid method);

#endif
