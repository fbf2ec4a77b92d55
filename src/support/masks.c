/*
 * masks.c
 *		Showing the server another value in one of this backend's caches.
 */
#include "postgres.h"

#include "mvpbt/masks.h"
#include "storage/ipc.h"
#include "utils/catcache.h"
#include "utils/inval.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/resowner.h"
#include "utils/syscache.h"

typedef struct MvpbtMask
{
	struct MvpbtMask *next; /* the scope's previous mask */
	CatCTup *entry;			/* what is masked: a cached row, */
	Relation index;			/* or an index */
	ResourceOwner owner;	/* who keeps that index open */
	bool outdated;			/* the row was invalidated while we kept it */
	void *field;
	Size size;
	char truth[NAMEDATALEN];
	char value[NAMEDATALEN];
} MvpbtMask;

static MvpbtMask *masks;

/*
 * An invalidation only marks a pinned row as dead, and the next lookup loads
 * it afresh, without the mask.  So drop any such copy, and revive ours.
 */
static void
apply(MvpbtMask *mask)
{
	if (mask->entry != NULL && mask->entry->dead)
	{
		CatCacheInvalidate(mask->entry->my_cache, mask->entry->hash_value);
		mask->entry->dead = false;
		mask->outdated = true;
	}
	memcpy(mask->field, mask->value, mask->size);
}

static void
lift(MvpbtMask *mask)
{
	memcpy(mask->field, mask->truth, mask->size);
	if (mask->outdated)
		CatCacheInvalidate(mask->entry->my_cache, mask->entry->hash_value);
}

/*
 * Puts the current scope's masks in force again.  Not during process exit,
 * which closes the masked indexes without leaving the scope.
 */
static void
apply_all(void)
{
	if (proc_exit_inprogress)
		return;
	for (MvpbtMask *mask = masks; mask != NULL; mask = mask->next)
		apply(mask);
}

/* An error may have left another resource owner current. */
static void
close_index(MvpbtMask *mask)
{
	ResourceOwner current = CurrentResourceOwner;

	CurrentResourceOwner = mask->owner;
	RelationDecrementReferenceCount(mask->index);
	CurrentResourceOwner = current;
}

static void
release(MvpbtMask *mask)
{
	if (mask->index != NULL)
		close_index(mask);
	else if (--mask->entry->refcount == 0 && mask->entry->dead)
		CatCacheInvalidate(mask->entry->my_cache, mask->entry->hash_value);
	pfree(mask);
}

/*
 * Returns NULL if the field is masked already, since a second mask would save
 * the first one's value as the true one.
 */
static MvpbtMask *
new_mask(void *field, const void *value, Size size)
{
	MvpbtMask *mask;

	Assert(size <= NAMEDATALEN);
	for (mask = masks; mask != NULL; mask = mask->next)
		if (mask->field == field)
			return NULL;
	mask = MemoryContextAllocZero(TopMemoryContext, sizeof(MvpbtMask));
	mask->field = field;
	mask->size = size;
	memcpy(mask->truth, field, size);
	memcpy(mask->value, value, size);
	return mask;
}

static void
add(MvpbtMask *mask)
{
	mask->next = masks;
	masks = mask;
	apply(mask);
}

/* The pin belongs to no resource owner, since a scope may span commits. */
void
mvpbt_mask_row(HeapTuple row, void *field, const void *value, Size size)
{
	MvpbtMask *mask = new_mask(field, value, size);

	if (mask == NULL)
		return;
	mask->entry = (CatCTup *) ((char *) row - offsetof(CatCTup, tuple));
	Assert(mask->entry->ct_magic == CT_MAGIC);
	mask->entry->refcount++;
	add(mask);
}

/* An open index's pg_class row is reloaded in place, so the field stays put. */
void
mvpbt_mask_index_method(Relation index, Oid method)
{
	MvpbtMask *mask = new_mask(&index->rd_rel->relam, &method, sizeof(Oid));

	if (mask == NULL)
		return;
	RelationIncrementReferenceCount(index);
	mask->index = index;
	mask->owner = CurrentResourceOwner;
	add(mask);
}

/* Does the current scope have any mask? */
bool
mvpbt_masks_in_force(void)
{
	return masks != NULL;
}

/* Lifts the masks in force, and returns them for mvpbt_leave_mask_scope. */
MvpbtMaskScope
mvpbt_enter_mask_scope(void)
{
	MvpbtMask *outer = masks;

	for (; masks != NULL; masks = masks->next)
		lift(masks);
	return outer;
}

/* Removes this scope's masks, and puts the outer scope's in force again. */
void
mvpbt_leave_mask_scope(MvpbtMaskScope outer)
{
	while (masks != NULL)
	{
		MvpbtMask *mask = masks;

		masks = mask->next;
		lift(mask);
		release(mask);
	}
	masks = outer;
	apply_all();
}

static void
at_row_invalidation(Datum argument, int cache, uint32 hash)
{
	apply_all();
}

static void
at_relation_invalidation(Datum argument, Oid relation)
{
	apply_all();
}

/* Watches the caches that hold masked rows. */
void
mvpbt_masks_install(void)
{
	CacheRegisterSyscacheCallback(AMNAME, at_row_invalidation, 0);
	CacheRegisterSyscacheCallback(AMOID, at_row_invalidation, 0);
	CacheRegisterSyscacheCallback(CLAOID, at_row_invalidation, 0);
	CacheRegisterRelcacheCallback(at_relation_invalidation, 0);
}
