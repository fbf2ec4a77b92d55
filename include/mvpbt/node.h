/*
 * node.h
 *		A node of PN's tree.  Only buffer/tree.c and buffer/shape.c use this.
 */
#ifndef MVPBT_NODE_H
#define MVPBT_NODE_H

#include "mvpbt/buffer.h"

/* Every inner node has two children or more, so no tree gets this deep. */
#define MAX_DEPTH 64

/* Items grow up from the start of data, and what they point to grows down. */
struct MvpbtNode
{
	MvpbtNode *sibling[2]; /* left, right */
	LWLock lock;
	uint16 level;
	uint16 count;
	uint16 floor;
	uint16 garbage;		/* dead entries that the last scan saw */
	uint64 garbage_xid; /* the oldest end among them */
	uint64 padding[2];
	PGAlignedBlock data;
};

/* What follows the key of a leaf's item, aligned; then comes the payload. */
typedef struct Versions
{
	MvpbtHalf begin;
	MvpbtHalf end;
	uint16 paylen;
	bool covers;
} Versions;

#define items_of(node) ((uint64 *) (node)->data.data)
#define key_size(keylen) ((int) MAXALIGN(sizeof(MvpbtHead) + (keylen)))
#define VERSIONS_SIZE ((int) offsetof(Versions, covers) + 1)

/* shape.c */
extern bool mvpbt_tree_split(MvpbtPn *pn, MvpbtNode **path, bool appending);

static inline MvpbtHead *
head_at(MvpbtNode *node, int item)
{
	return (MvpbtHead *) (node->data.data +
						  (items_of(node)[item] & MVPBT_ITEM_OFFSET));
}

/* A leaf's Versions, or an inner node's child. */
static inline void *
value_of(MvpbtHead *head)
{
	return (char *) head + key_size(head->keylen);
}

static inline int
size_of(const MvpbtNode *node, MvpbtHead *head)
{
	return key_size(head->keylen) +
		   (int) (node->level > 0
					  ? sizeof(MvpbtNode *)
					  : MAXALIGN(VERSIONS_SIZE +
								 ((Versions *) value_of(head))->paylen));
}

static inline MvpbtNode *
child_at(MvpbtNode *node, int item)
{
	return *(MvpbtNode **) value_of(head_at(node, item));
}

static inline bool
has_room(const MvpbtNode *node, int size)
{
	return (node->count + 1) * (int) sizeof(uint64) + size <= node->floor;
}

static inline MvpbtHead *
add_item(MvpbtNode *node, int item, uint64 abbrev, int size)
{
	uint64 *items = items_of(node);

	memmove(items + item + 1, items + item,
			(node->count - item) * sizeof(uint64));
	node->count++;
	node->floor -= size;
	items[item] = mvpbt_item(abbrev, node->floor);
	return head_at(node, item);
}

static inline void
copy_item(MvpbtNode *to, MvpbtNode *from, int item)
{
	MvpbtHead *head = head_at(from, item);
	int size = size_of(from, head);

	memcpy(add_item(to, to->count, items_of(from)[item], size), head, size);
}

static inline void
empty_into(MvpbtNode *node, MvpbtNode *copy)
{
	memcpy(copy, node, sizeof(MvpbtNode));
	node->count = 0;
	node->floor = BLCKSZ;
}

#endif
