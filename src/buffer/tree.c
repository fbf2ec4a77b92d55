/*
 * tree.c
 *		Writing and reading PN's entries, in a B+-tree in memory.
 *
 * With the slot's tree lock shared, the tree's shape is fixed, and each leaf
 * has a lock of its own.  A split takes the tree lock exclusively.  Nodes go
 * only with the whole tree.
 */
#include "postgres.h"

#include "mvpbt/node.h"

/* About as much as the items of a leaf take. */
#define ITEM_BYTES 768

/* A flagged leaf is cleaned before it is full once it has this much garbage. */
#define GARBAGE_WORTH_CLEANING 6

/* An empty leaf costs a scan about as much as this many entries. */
#define EMPTY_LEAF_STEPS 4

static inline void
read_entry(MvpbtHead *head, MvpbtEntry *entry)
{
	const Versions *versions = value_of(head);

	entry->tid = mvpbt_tid_pack(&head->tid);
	entry->key = (uint8 *) (head + 1);
	entry->keylen = head->keylen;
	entry->begin = versions->begin;
	entry->end = versions->end;
	entry->covers = versions->covers;
	entry->payload = (const uint8 *) versions + VERSIONS_SIZE;
	entry->paylen = versions->paylen;
}

static void
write_versions(MvpbtHead *head, const MvpbtEntry *entry)
{
	Versions *versions = value_of(head);

	versions->begin = entry->begin;
	versions->end = entry->end;
	versions->covers = entry->covers;
	versions->paylen = entry->paylen;
}

static inline int
search(MvpbtNode *node, const MvpbtKeyDesc *desc, const MvpbtProbe *probe)
{
	return mvpbt_directory_search(desc, node->data.data, items_of(node),
								  node->level > 0, node->count, probe);
}

static inline bool
lies_before(MvpbtNode *leaf, int item, const MvpbtKeyDesc *desc,
			const MvpbtProbe *place)
{
	MvpbtHead *head = head_at(leaf, item);
	uint64 own = items_of(leaf)[item] & ~MVPBT_ITEM_OFFSET;
	uint64 other = place->abbrev & ~MVPBT_ITEM_OFFSET;

	if (own != other)
		return own < other;
	return mvpbt_compare_probe(desc, (uint8 *) (head + 1), head->keylen,
							   mvpbt_tid_pack(&head->tid), place) < 0;
}

/* Fills in path, if given, by level. */
static MvpbtNode *
descend(MvpbtPn *pn, const MvpbtKeyDesc *desc, const MvpbtProbe *probe,
		MvpbtNode **path)
{
	for (MvpbtNode *node = pn->root;;
		 node = child_at(node, search(node, desc, probe) - 1))
	{
		/* A search would wait for the items' cache lines one after another. */
		for (int at = 0; node != pn->root && at < ITEM_BYTES; at += 64)
			__builtin_prefetch(node->data.data + at);
		if (path != NULL)
			path[node->level] = node;
		if (node->level == 0)
			return node;
	}
}

typedef struct Insertion
{
	MvpbtPn *pn;
	const MvpbtKeyDesc *desc;
	GlobalVisState *horizon;
	uint64 *collected;
	MvpbtSlot *slot; /* NULL if nobody else is in the tree */
	MvpbtNode *leaf; /* if not NULL, locked, and so is the tree */
} Insertion;

static bool
is_removable(const Insertion *insertion, uint64 xid)
{
	return xid == MVPBT_FROZEN ||
		   GlobalVisTestIsRemovableFullXid(insertion->horizon,
										   FullTransactionIdFromU64(xid));
}

/* Packs a leaf, and with collect (phase 2 of GC) drops what is dead to all. */
static void
compact(const Insertion *insertion, MvpbtNode *leaf, bool collect)
{
	bool dead[BLCKSZ / VERSIONS_SIZE] = {false};
	MvpbtNode old;

	for (int i = 0; i < leaf->count; i++)
	{
		const Versions *v = value_of(head_at(leaf, i));

		dead[i] =
			collect && v->begin.kind != MVPBT_NONE && !v->covers &&
			(v->begin.status == MVPBT_ABORTED ||
			 (v->end.kind != MVPBT_NONE && v->end.status == MVPBT_COMMITTED &&
			  is_removable(insertion, v->end.xid)));
		if (dead[i] && v->begin.status != MVPBT_ABORTED)
			mvpbt_atomic_raise(&insertion->pn->cleaned, v->end.xid);
	}
	empty_into(leaf, &old);
	for (int i = 0; i < old.count; i++)
		if (!dead[i])
			copy_item(leaf, &old, i);
	if (!collect)
		return;
	*insertion->collected += old.count - leaf->count;
	leaf->garbage = 0;
}

/* The first item above a place.  Ascending keys need no search. */
static inline int
first_above(MvpbtNode *leaf, const MvpbtKeyDesc *desc, const MvpbtProbe *place)
{
	if (leaf->sibling[1] == NULL && leaf->count > 0 &&
		lies_before(leaf, leaf->count - 1, desc, place))
		return leaf->count;
	return search(leaf, desc, place);
}

static inline bool
is_at(MvpbtHead *head, const MvpbtKeyDesc *desc, const MvpbtEntry *entry)
{
	return mvpbt_tid_pack(&head->tid) == entry->tid &&
		   mvpbt_compare_keys(desc, (uint8 *) (head + 1), head->keylen,
							  entry->key, entry->keylen) == 0;
}

/* Returns false, with *appending set, if the leaf must be split first. */
static bool
put_in_leaf(const Insertion *insertion, MvpbtNode *leaf,
			const MvpbtEntry *entry, const MvpbtProbe *after, bool *appending)
{
	int size =
		key_size(entry->keylen) + MAXALIGN(VERSIONS_SIZE + entry->paylen);
	const MvpbtEntry *result = entry;
	MvpbtEntry combined;
	MvpbtHead *head = NULL;
	int item;

	if (insertion->horizon != NULL &&
		leaf->garbage >= (has_room(leaf, size) ? GARBAGE_WORTH_CLEANING : 1) &&
		is_removable(insertion, leaf->garbage_xid))
		compact(insertion, leaf, true);
	/* A leaf of one entry cannot be split, but any two fit when packed. */
	if (leaf->count < 2 && !has_room(leaf, size))
		compact(insertion, leaf, false);

	item = first_above(leaf, insertion->desc, after);
	if (item > 0 && is_at(head_at(leaf, item - 1), insertion->desc, entry))
	{
		MvpbtEntry older = {0};

		read_entry(head = head_at(leaf, item - 1), &older);
		combined = *entry;
		mvpbt_entry_absorb(&combined, &older);
		result = &combined;
	}
	if (head != NULL && entry->begin.kind == MVPBT_NONE)
	{
		write_versions(head, result);
		return true;
	}
	*appending = item == leaf->count && leaf->sibling[1] == NULL;
	if (!has_room(leaf, size))
		return false;
	if (head != NULL)
	{
		item--;
		memmove(items_of(leaf) + item, items_of(leaf) + item + 1,
				(--leaf->count - item) * sizeof(uint64));
	}
	head = add_item(leaf, item, after->abbrev, size);
	head->keylen = entry->keylen;
	mvpbt_tid_unpack(entry->tid, &head->tid);
	memcpy(head + 1, entry->key, entry->keylen);
	write_versions(head, result);
	memcpy((char *) value_of(head) + VERSIONS_SIZE, entry->payload,
		   entry->paylen);
	return true;
}

static void
leave_leaf(Insertion *insertion)
{
	if (insertion->leaf == NULL)
		return;
	LWLockRelease(&insertion->leaf->lock);
	LWLockRelease(mvpbt_tree_stripe(insertion->slot));
	insertion->leaf = NULL;
}

/* Is the place in this leaf for certain?  Only its own entries can tell. */
static inline bool
belongs_in(MvpbtNode *leaf, const MvpbtKeyDesc *desc, const MvpbtProbe *place)
{
	return leaf->count > 0 &&
		   (leaf->sibling[1] == NULL ||
			!lies_before(leaf, leaf->count - 1, desc, place)) &&
		   lies_before(leaf, 0, desc, place);
}

/* Locks the leaf of a place.  The last entry's is kept, if it is the one. */
static MvpbtNode *
enter_leaf(Insertion *insertion, const MvpbtProbe *place)
{
	if (insertion->leaf != NULL &&
		belongs_in(insertion->leaf, insertion->desc, place))
		return insertion->leaf;
	leave_leaf(insertion);
	mvpbt_lock(mvpbt_tree_stripe(insertion->slot), LW_SHARED);
	insertion->leaf = descend(insertion->pn, insertion->desc, place, NULL);
	mvpbt_lock(&insertion->leaf->lock, LW_EXCLUSIVE);
	return insertion->leaf;
}

static bool
put_entry(Insertion *insertion, const MvpbtEntry *entry)
{
	MvpbtPn *pn = insertion->pn;
	MvpbtSlot *slot = insertion->slot;
	MvpbtNode *path[MAX_DEPTH];
	MvpbtProbe after;
	bool appending = false;
	bool done = false;

	mvpbt_probe_at(insertion->desc, entry->key, entry->keylen, entry->tid, -1,
				   &after);
	if (slot != NULL)
	{
		if (put_in_leaf(insertion, enter_leaf(insertion, &after), entry, &after,
						&appending))
			return true;
		leave_leaf(insertion);
		mvpbt_lock_trees(slot);
	}
	do
		done =
			put_in_leaf(insertion, descend(pn, insertion->desc, &after, path),
						entry, &after, &appending);
	while (!done && mvpbt_tree_split(pn, path, appending));
	if (slot != NULL)
		mvpbt_unlock_trees(slot);
	return done;
}

static bool
put_record(const MvpbtRecord *record, void *insertion)
{
	MvpbtHalf half = {.xid = record->xid,
					  .cid = record->cid,
					  .kind = record->kind,
					  .status = record->xid == MVPBT_FROZEN ? MVPBT_COMMITTED
															: MVPBT_OPEN};
	MvpbtEntry entry = {
		.key = record->key, .keylen = record->keylen, .payload = record->key};

	if (record->kind >= MVPBT_ANTI || record->old_tid != 0)
	{
		entry.tid = record->kind >= MVPBT_ANTI ? record->tid : record->old_tid;
		entry.end = half;
		if (!put_entry(insertion, &entry))
			return false;
	}
	if (record->kind >= MVPBT_ANTI)
		return true;
	entry.tid = record->tid;
	entry.begin = half;
	entry.end = (MvpbtHalf){.kind = MVPBT_NONE};
	entry.payload = record->payload;
	entry.paylen = record->paylen;
	return put_entry(insertion, &entry);
}

/*
 * Adds a record's halves to a tree that the caller has to itself.  Returns
 * false if the pool ran out.
 */
bool
mvpbt_tree_insert(MvpbtPn *pn, const MvpbtKeyDesc *desc,
				  const MvpbtRecord *record)
{
	return put_record(record, &(Insertion){pn, desc});
}

/*
 * Likewise a chunk's records, beside other writers and readers.  The caller
 * holds the gate.  With a horizon, flagged leaves are cleaned, and what goes is
 * added to *collected.
 */
bool
mvpbt_tree_insert_shared(MvpbtPn *pn, const MvpbtKeyDesc *desc,
						 const uint8 *records, int size, MvpbtSlot *slot,
						 GlobalVisState *horizon, uint64 *collected)
{
	Insertion insertion = {pn, desc, horizon, collected, slot};
	bool done =
		mvpbt_records_visit(desc->name, records, size, put_record, &insertion);

	leave_leaf(&insertion);
	return done;
}

static void
copy_out(const MvpbtKeyDesc *desc, MvpbtEntry *entry, MvpbtBatch *batch)
{
	uint8 *space;

	mvpbt_batch_reserve(batch, 1, entry->keylen + entry->paylen);
	space = batch->space + batch->used;
	entry->key = memcpy(space, entry->key, entry->keylen);
	entry->payload =
		memcpy(space + entry->keylen, entry->payload, entry->paylen);
	entry->abbrev = mvpbt_abbreviate(desc, entry->key, entry->keylen);
	batch->used += entry->keylen + entry->paylen;
	batch->entries[batch->count++] = *entry;
}

/*
 * Judges the items from first on, until end or enough.  Statuses learned are
 * left as hints, a byte each, and garbage flags the leaf (phase 1 of GC).
 */
static bool
read_leaf(MvpbtNode *leaf, const MvpbtKeyDesc *desc, int first, int end,
		  int direction, int wanted, MvpbtViewer *viewer, MvpbtBatch *batch)
{
	uint64 oldest = PG_UINT64_MAX;
	int garbage = 0;
	int item = first;

	for (; (end - item) * direction > 0 && batch->count < wanted;
		 item += direction)
	{
		MvpbtHead *head = head_at(leaf, item);
		Versions *stored = value_of(head);
		MvpbtEntry entry;
		bool matters;

		read_entry(head, &entry);
		matters = mvpbt_judge(viewer, &entry);
		if (entry.begin.status != MVPBT_OPEN &&
			stored->begin.status == MVPBT_OPEN)
			stored->begin.status = entry.begin.status;
		if (entry.end.status != MVPBT_OPEN && stored->end.status == MVPBT_OPEN)
			stored->end.status = entry.end.status;
		if (matters)
			copy_out(desc, &entry, batch);
		else if (entry.begin.status == MVPBT_ABORTED ||
				 (entry.begin.kind != MVPBT_NONE &&
				  entry.end.kind != MVPBT_NONE &&
				  entry.end.status == MVPBT_COMMITTED))
		{
			garbage++;
			oldest = Min(oldest, entry.end.xid);
		}
	}
	if (garbage > leaf->garbage)
	{
		leaf->garbage = garbage;
		leaf->garbage_xid = oldest;
	}
	return (end - item) * direction <= 0;
}

/*
 * Adds to the batch, in the direction's order, the entries between from and
 * stop that matter to the viewer.  The caller holds the tree lock.
 */
MvpbtStep
mvpbt_tree_fill(MvpbtPn *pn, const MvpbtKeyDesc *desc, const MvpbtProbe *from,
				const MvpbtProbe *stop, int direction, int wanted,
				MvpbtViewer *viewer, MvpbtBatch *batch)
{
	bool forward = direction > 0;
	MvpbtNode *leaf = descend(pn, desc, from, NULL);

	for (; leaf != NULL; leaf = leaf->sibling[forward], from = NULL)
	{
		int first;
		int end;
		bool stops_here;
		bool finished;

		mvpbt_lock(&leaf->lock, LW_SHARED);
		first = from ? search(leaf, desc, from) : forward ? 0 : leaf->count;
		end = mvpbt_directory_search(desc, leaf->data.data, items_of(leaf),
									 forward ? first : 0,
									 forward ? leaf->count : first, stop);
		stops_here = forward ? end < leaf->count : end > 0;
		if (leaf->count == 0 && leaf != pn->root)
			viewer->passed += EMPTY_LEAF_STEPS;
		finished = read_leaf(leaf, desc, first - !forward, end - !forward,
							 direction, wanted, viewer, batch);
		LWLockRelease(&leaf->lock);
		if (!finished)
			return MVPBT_STEP_MORE;
		if (stops_here)
			break;
	}
	return MVPBT_STEP_END;
}
