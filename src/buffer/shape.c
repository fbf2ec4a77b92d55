/*
 * shape.c
 *		The shape of PN's tree: making it, splitting its nodes, discarding it.
 *
 * An inner node keeps no key for its first child.  So it holds three children
 * even under the widest keys, and a fourth splits it into two and two.  A split
 * that left a node with one child would let the tree grow a level for each row.
 */
#include "postgres.h"

#include "mvpbt/node.h"
#include "utils/memutils.h"

#define link_size(keylen) (key_size(keylen) + (int) sizeof(MvpbtNode *))
#define MOST_CHILDREN (BLCKSZ / (link_size(1) + sizeof(uint64)) + 1)

/* A child of an inner node, and the lowest (key, TID) that belongs in it. */
typedef struct Link
{
	uint64 abbrev;
	const MvpbtHead *first;
	MvpbtNode *child;
} Link;

/* A split takes its nodes before it begins, since it cannot stop halfway. */
typedef struct Split
{
	MvpbtPn *pn;
	MvpbtNode **path;
	int nspares;
	MvpbtNode *spares[MAX_DEPTH + 1];
} Split;

Size
mvpbt_node_size(void)
{
	return sizeof(MvpbtNode);
}

static MvpbtNode *
new_node(MvpbtPn *pn)
{
	MvpbtNode *node = pn->local ? MemoryContextAlloc(pn->local, sizeof(*node))
								: mvpbt_pool_take();

	if (node == NULL)
		return NULL;
	memset(node, 0, offsetof(MvpbtNode, data));
	LWLockInitialize(&node->lock, mvpbt_shared->tranche);
	node->floor = BLCKSZ;
	pn->nodes++;
	return node;
}

static void
free_node(MvpbtPn *pn, MvpbtNode *node)
{
	if (pn->local != NULL)
		pfree(node);
	else
		mvpbt_pool_return(node);
	pn->nodes--;
}

/*
 * Frees a PN's tree, if it has one.  For a shared tree, the caller holds the
 * gate and the tree lock exclusively.
 */
void
mvpbt_tree_discard(MvpbtPn *pn)
{
	if (pn->local != NULL)
		MemoryContextReset(pn->local);
	for (MvpbtNode *first = pn->local ? NULL : pn->root; first != NULL;)
	{
		MvpbtNode *node = first;

		first = node->level > 0 ? child_at(node, 0) : NULL;
		while (node != NULL)
		{
			MvpbtNode *next = node->sibling[1];

			mvpbt_pool_return(node);
			node = next;
		}
	}
	pn->root = NULL;
	pn->nodes = 0;
	pn->broken = false;
}

/*
 * Gives a PN an empty tree, under the same locks as mvpbt_tree_discard.
 * Returns false if the pool is empty.
 */
bool
mvpbt_tree_create(MvpbtPn *pn)
{
	pn->root = new_node(pn);
	pn->min_xid = PG_UINT64_MAX;
	pn->tally = (MvpbtTally){0};
	pg_atomic_init_u64(&pn->cleaned, 0);
	return pn->root != NULL;
}

static void
add_child(MvpbtNode *parent, int item, Link link)
{
	static const MvpbtHead no_key;
	const MvpbtHead *first = item == 0 ? &no_key : link.first;
	MvpbtHead *head =
		add_item(parent, item, link.abbrev, link_size(first->keylen));

	memcpy(head, first, sizeof(MvpbtHead) + first->keylen);
	*(MvpbtNode **) value_of(head) = link.child;
}

/* An empty node to the right of this one. */
static MvpbtNode *
add_sibling(Split *split, MvpbtNode *node)
{
	MvpbtNode *right = split->spares[--split->nspares];

	right->level = node->level;
	right->sibling[0] = node;
	right->sibling[1] = node->sibling[1];
	if (node->sibling[1] != NULL)
		node->sibling[1]->sibling[0] = right;
	node->sibling[1] = right;
	return right;
}

/* The link that holds the middle byte, but with two links on either side. */
static int
choose_cut(const Link *links, int count)
{
	int total = 0;
	int cut = 0;

	for (int i = 0; i < count; i++)
		total += link_size(links[i].first->keylen) + (int) sizeof(uint64);
	for (int left = total / 2; cut < count; cut++)
	{
		left -= link_size(links[cut].first->keylen) + (int) sizeof(uint64);
		if (left < 0)
			break;
	}
	return Max(2, Min(cut, count - 2));
}

/* Links the new right sibling of a node of the path into their parent. */
static void
link_sibling(Split *split, MvpbtNode *left, Link link)
{
	Link links[MOST_CHILDREN];
	MvpbtNode *parent;
	MvpbtNode *right;
	MvpbtNode old;
	int item = 1;
	int cut;

	if (left == split->pn->root)
	{
		parent = split->pn->root = split->spares[--split->nspares];
		parent->level = left->level + 1;
		add_child(parent, 0, (Link){.child = left});
	}
	else
		parent = split->path[left->level + 1];
	while (child_at(parent, item - 1) != left)
		item++;
	if (has_room(parent, link_size(link.first->keylen)))
	{
		add_child(parent, item, link);
		return;
	}

	empty_into(parent, &old);
	for (int i = 0, from = 0; i <= old.count; from += i++ != item)
		links[i] = i == item ? link
							 : (Link){items_of(&old)[from], head_at(&old, from),
									  child_at(&old, from)};
	cut = choose_cut(links, old.count + 1);
	right = add_sibling(split, parent);
	for (int i = 0; i <= old.count; i++)
		add_child(i < cut ? parent : right, i < cut ? i : i - cut, links[i]);
	link_sibling(split, parent,
				 (Link){links[cut].abbrev, links[cut].first, right});
}

/* One node for the leaf, one for each parent that may be full, and a root. */
static bool
take_spares(Split *split)
{
	int height = split->pn->root->level;
	int wanted = 1;

	while (wanted <= height &&
		   !has_room(split->path[wanted], link_size(MVPBT_MAX_KEY_SIZE)))
		wanted++;
	if (wanted > height)
		wanted++;
	while (split->nspares < wanted)
	{
		MvpbtNode *node = new_node(split->pn);

		if (node == NULL)
			return false;
		split->spares[split->nspares++] = node;
	}
	return true;
}

static void
move_half(MvpbtNode *leaf, MvpbtNode *right)
{
	MvpbtNode old;

	empty_into(leaf, &old);
	for (int i = 0; i < old.count; i++)
		copy_item(i < old.count / 2 ? leaf : right, &old, i);
}

/*
 * Splits the leaf of a path, which has two entries or more, and the nodes above
 * it as needed.  With appending, only its last entry moves.  The caller has the
 * tree to itself.  Returns false, with nothing changed, if the pool is empty.
 */
bool
mvpbt_tree_split(MvpbtPn *pn, MvpbtNode **path, bool appending)
{
	Split split = {pn, path};
	bool possible = take_spares(&split);

	if (possible)
	{
		MvpbtNode *leaf = path[0];
		MvpbtNode *right = add_sibling(&split, leaf);

		if (appending)
			copy_item(right, leaf, --leaf->count);
		else
			move_half(leaf, right);
		link_sibling(&split, leaf,
					 (Link){items_of(right)[0], head_at(right, 0), right});
	}
	while (split.nspares > 0)
		free_node(pn, split.spares[--split.nspares]);
	return possible;
}
