/*
 * masks.h
 *		Showing the server another value in one of this backend's caches.
 *
 * A mask overwrites a field of a cached catalog row or relation.  It changes
 * no catalog, so no other backend sees it and nothing waits for it.  It
 * outlasts cache invalidations and commits, and ends with its scope.
 *
 * Never mask a row that the masked code may update: the server would copy the
 * mask to disk.
 */
#ifndef MVPBT_MASKS_H
#define MVPBT_MASKS_H

#include "access/htup.h"
#include "utils/relcache.h"

/* The masks that a scope has put aside.  Opaque. */
typedef struct MvpbtMask *MvpbtMaskScope;

/*
 * A scope starts with no mask in force, and must be left on every path, so use
 * PG_FINALLY.  Masks made outside any scope last as long as the process.
 */
extern MvpbtMaskScope mvpbt_enter_mask_scope(void);
extern void mvpbt_leave_mask_scope(MvpbtMaskScope outer);
extern bool mvpbt_masks_in_force(void);

/* Masks a field, of at most NAMEDATALEN bytes, in a row from a system cache. */
extern void mvpbt_mask_row(HeapTuple row, void *field, const void *value,
						   Size size);

/* Masks a locked index's access method, and keeps the index open meanwhile. */
extern void mvpbt_mask_index_method(Relation index, Oid method);

extern void mvpbt_masks_install(void);

/*
 * Makes the server copy and re-create mvpbt indexes as B-trees, for the rest of
 * the scope.  schema/keys.c turns them back before they are built.
 */
extern void mvpbt_copy_indexes_as_btree(void);

#endif
