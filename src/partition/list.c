/*
 * list.c
 *		The stored list of a partition's pieces.
 *
 * It has a few bytes for each piece, and is written anew when it grows.  A
 * merge takes pieces off the front of its inputs' lists by a count in the
 * metapage.
 */
#include "postgres.h"

#include "mvpbt/partition.h"

/* What a list stores for the piece with this descriptor. */
MvpbtPieceRef
mvpbt_piece_ref(const MvpbtDescriptor *d)
{
	return (MvpbtPieceRef){d->id, d->summary, (TransactionId) d->oldest_open};
}

/*
 * Reads which pieces a partition still has; one without a stored list has one.
 * The border's abbrev is not set.  Returns false if the partition is gone; else
 * the caller may pfree list->memory.
 */
bool
mvpbt_list_read(Relation index, const MvpbtDescriptor *d, MvpbtList *list)
{
	MvpbtListHead head = {0};
	StringInfoData bytes;
	MvpbtPieceRef *refs;

	mvpbt_check_descriptor(index, d);
	if (!(d->flags & MVPBT_IS_LIST))
	{
		*list = (MvpbtList){1, palloc(sizeof(MvpbtPieceRef))};
		list->refs[0] = mvpbt_piece_ref(d);
		list->memory = list->refs;
		return true;
	}
	initStringInfo(&bytes);
	if (!mvpbt_read_chain(index, d->id | MVPBT_LIST_OWNER, d->summary,
						  MVPBT_PAGE_LIST, &bytes))
		return false;
	memcpy(&head, bytes.data, Min(sizeof(head), (Size) bytes.len));
	if (sizeof(head) + (uint64) head.npieces * sizeof(MvpbtPieceRef) +
				head.keylen !=
			(uint64) bytes.len ||
		head.keylen > MVPBT_MAX_KEY_SIZE || mvpbt_pieces_gone(d) > head.npieces)
		mvpbt_corrupt(RelationGetRelationName(index),
					  "a list of pieces that does not decode");
	refs = (MvpbtPieceRef *) (bytes.data + sizeof(head));
	list->memory = bytes.data;
	list->refs = refs + mvpbt_pieces_gone(d);
	list->npieces = (int) (head.npieces - mvpbt_pieces_gone(d));
	list->border = (MvpbtEntry){.tid = head.tid,
								.key = (uint8 *) (refs + head.npieces),
								.keylen = (uint16) head.keylen};
	return true;
}

/* Writes a list for the partition of that id, and makes d point to it. */
void
mvpbt_list_write(Relation index, const MvpbtAllocator *allocator,
				 const MvpbtList *list, uint64 id, MvpbtDescriptor *d)
{
	MvpbtListHead head = {list->npieces, list->border.keylen, list->border.tid};
	MvpbtWriter *writer =
		mvpbt_writer_begin(index, id | MVPBT_LIST_OWNER, allocator, 1);
	StringInfoData bytes;

	initStringInfo(&bytes);
	appendBinaryStringInfo(&bytes, (char *) &head, sizeof(head));
	appendBinaryStringInfo(&bytes, (char *) list->refs,
						   list->npieces * (int) sizeof(MvpbtPieceRef));
	if (head.keylen > 0)
		appendBinaryStringInfo(&bytes, (const char *) list->border.key,
							   (int) head.keylen);
	d->id = id;
	d->flags = (d->flags & MVPBT_IS_OUTPUT) | MVPBT_IS_LIST;
	d->summary =
		mvpbt_writer_put_chain(writer, MVPBT_PAGE_LIST, bytes.data, bytes.len);
	d->open_ids = InvalidBlockNumber;
	mvpbt_pieces_gone(d) = 0;
	mvpbt_writer_end(writer);
	pfree(bytes.data);
}

/* Keeps the transactions that have no end in the piece either. */
static void
intersect_running(MvpbtDescriptor *sum, const MvpbtDescriptor *piece)
{
	for (int i = 0; i < MVPBT_RUNNING_IDS; i++)
	{
		bool shared = false;

		for (int j = 0; j < MVPBT_RUNNING_IDS; j++)
			shared |= sum->running[i] == piece->running[j];
		if (!shared)
			sum->running[i] = InvalidTransactionId;
	}
}

/*
 * Adds a piece's counts and ranges of ids to the descriptor of a list.  With
 * first, the descriptor starts as a copy of the piece's.
 */
void
mvpbt_list_count(MvpbtDescriptor *sum, const MvpbtDescriptor *piece, bool first)
{
	if (first)
	{
		*sum = *piece;
		return;
	}
	sum->entries += piece->entries;
	sum->matter += piece->matter;
	sum->anti_matter += piece->anti_matter;
	sum->pages += piece->pages;
	sum->leaves += piece->leaves;
	sum->min_xid = Min(sum->min_xid, piece->min_xid);
	sum->max_xid = Max(sum->max_xid, piece->max_xid);
	sum->min_end = Min(sum->min_end, piece->min_end);
	sum->max_end = Max(sum->max_end, piece->max_end);
	sum->height = Max(sum->height, piece->height);
	sum->layout = Max(sum->layout, piece->layout);
	if (sum->oldest_open == 0 ||
		(piece->oldest_open != 0 && piece->oldest_open < sum->oldest_open))
		sum->oldest_open = piece->oldest_open;
	intersect_running(sum, piece);
}
