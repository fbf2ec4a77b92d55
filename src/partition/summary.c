/*
 * summary.c
 *		Loading what a backend keeps of a piece: key range, segments,
 *		the outcomes of its open ids, and its root.
 */
#include "postgres.h"

#include "mvpbt/partition.h"
#include "utils/memutils.h"

/* Appends the contents of a chain of pages.  Returns false if one is gone. */
bool
mvpbt_read_chain(Relation index, uint64 owner, BlockNumber block,
				 MvpbtPageType type, StringInfo out)
{
	while (block != InvalidBlockNumber)
	{
		Buffer buffer =
			mvpbt_page_read(index, block, type, owner, BUFFER_LOCK_SHARE, NULL);
		Page page;
		BlockNumber next;

		if (!BufferIsValid(buffer))
			return false;
		page = BufferGetPage(buffer);
		appendBinaryStringInfo(out, page + MVPBT_PAGE_START,
							   mvpbt_lower(page) - MVPBT_PAGE_START);
		next = mvpbt_page(page)->next;
		UnlockReleaseBuffer(buffer);
		if (next <= block)
			mvpbt_corrupt(RelationGetRelationName(index), "a loop of pages");
		block = next;
	}
	return true;
}

/* Raises if the descriptor asks for more than this release knows. */
void
mvpbt_check_descriptor(Relation index, const MvpbtDescriptor *d)
{
	if (d->layout >= MVPBT_LAYOUTS ||
		(d->flags & ~MVPBT_KNOWN_DESCRIPTOR_FLAGS) != 0)
		ereport(
			ERROR,
			(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			 errmsg("index \"%s\" has a newer format than this mvpbt supports",
					RelationGetRelationName(index)),
			 errdetail(
				 "One of its partitions has leaf layout %d, with flags 0x%X.",
				 d->layout, d->flags),
			 errhint("Install a newer mvpbt, or REINDEX the index.")));
}

/* The first element, which starts at that offset, is only the lowest key. */
static void
parse_segments(MvpbtPiece *piece, const MvpbtKeyDesc *desc, StringInfo summary,
			   Size at)
{
	MvpbtSegment *all = palloc(sizeof(MvpbtSegment));
	int count = 0;

	for (; at < (Size) summary->len; count++)
	{
		MvpbtSegmentHead head = {0};
		const uint8 *key;

		if (at + sizeof(head) < (Size) summary->len)
			memcpy(&head, summary->data + at, sizeof(head));
		key = (uint8 *) summary->data + at + sizeof(head);
		at += sizeof(head) + head.keylen;
		if (head.keylen == 0 || head.keylen > MVPBT_MAX_KEY_SIZE ||
			at > (Size) summary->len)
			mvpbt_corrupt(desc->name, "a summary that does not decode");
		all = repalloc(all, (count + 1) * sizeof(MvpbtSegment));
		all[count].head = head;
		all[count].last = (MvpbtEntry){
			.abbrev = mvpbt_abbreviate(desc, key, (int) head.keylen),
			.tid = count == 0 ? 0 : PG_UINT64_MAX,
			.key = key,
			.keylen = (uint16) head.keylen};
	}
	if (count < 2)
		mvpbt_corrupt(desc->name, "a summary without segments");
	piece->first = all[0].last;
	piece->last = all[count - 1].last;
	piece->segments = all + 1;
	piece->nsegments = count - 1;
}

/*
 * A list stores no descriptors, so a listed piece's comes from its own summary.
 * Only oldest_open, which settling changes, is taken from the list.
 */
static void
describe_listed(MvpbtPiece *piece, const MvpbtKeyDesc *desc,
				const MvpbtPieceRef *ref, const MvpbtDescriptor *written)
{
	MvpbtDescriptor *d = &piece->d;

	if (written->id != ref->id || !(written->flags & MVPBT_HAS_HEAD) ||
		(written->flags & MVPBT_IS_LIST))
		mvpbt_corrupt(desc->name, "a piece that does not match its list");
	*d = *written;
	d->summary = ref->summary;
	if (TransactionIdIsValid(ref->oldest_open))
		d->oldest_open += ref->oldest_open - (TransactionId) d->oldest_open;
	else
		d->oldest_open = 0;
}

static bool
load_summary(MvpbtPiece *piece, Relation index, const MvpbtKeyDesc *desc,
			 const MvpbtDescriptor *whole, const MvpbtPieceRef *ref)
{
	MvpbtPieceHead head = {.last_tid = PG_UINT64_MAX};
	Size head_size =
		whole->flags & (MVPBT_IS_LIST | MVPBT_HAS_HEAD) ? sizeof(head) : 0;
	StringInfoData bytes;

	initStringInfo(&bytes);
	if (!mvpbt_read_chain(index, ref->id, ref->summary, MVPBT_PAGE_SUMMARY,
						  &bytes))
		return false;
	memcpy(&head, bytes.data, Min(head_size, (Size) bytes.len));
	parse_segments(piece, desc, &bytes, head_size);
	piece->first.tid = head.first_tid;
	piece->last.tid = head.last_tid;
	if (whole->flags & MVPBT_IS_LIST)
		describe_listed(piece, desc, ref, &head.d);
	else
		piece->d = *whole;
	piece->d.merge = 0;
	return true;
}

/* A backend may keep thousands of roots, and most are nearly empty. */
static void
copy_root(MvpbtPiece *piece, const MvpbtKeyDesc *desc, Page page)
{
	int count = mvpbt_directory_size(page);

	if (count == 0 || mvpbt_page(page)->level != piece->d.height)
		mvpbt_corrupt(desc->name, "a tree page out of place");
	for (int i = 0; i < count; i++)
	{
		MvpbtHead head;
		const uint8 *key =
			mvpbt_item_head(desc, page, mvpbt_directory(page)[i], &head);

		if (key + head.keylen + sizeof(BlockNumber) >
			(uint8 *) page + mvpbt_lower(page))
			mvpbt_corrupt(desc->name, "an inner item without a child");
	}
	piece->root = memcpy(palloc(mvpbt_lower(page)), page, mvpbt_lower(page));
	piece->root_items = memcpy(palloc(count * sizeof(uint64)),
							   mvpbt_directory(page), count * sizeof(uint64));
	piece->root_count = count;
}

static bool
load_rest(MvpbtPiece *piece, Relation index, const MvpbtKeyDesc *desc)
{
	const MvpbtDescriptor *d = &piece->d;

	mvpbt_check_descriptor(index, d);
	if (d->height > MVPBT_MAX_HEIGHT || d->key_columns > desc->nkeys ||
		d->prefix_columns > d->key_columns)
		mvpbt_corrupt(desc->name, "an impossible partition descriptor");
	if (d->open_ids != InvalidBlockNumber)
	{
		StringInfoData bytes;

		initStringInfo(&bytes);
		if (!mvpbt_read_chain(index, d->id, d->open_ids, MVPBT_PAGE_OPEN_IDS,
							  &bytes))
			return false;
		piece->open_ids = (MvpbtOpenId *) bytes.data;
		piece->nopen = bytes.len / (int) sizeof(MvpbtOpenId);
	}
	if (d->height > 0)
	{
		Buffer buffer = mvpbt_page_read(index, d->root, MVPBT_PAGE_INNER, d->id,
										BUFFER_LOCK_SHARE, NULL);

		if (!BufferIsValid(buffer))
			return false;
		copy_root(piece, desc, BufferGetPage(buffer));
		UnlockReleaseBuffer(buffer);
	}
	return true;
}

/*
 * Reads one of a partition's pieces, or returns NULL if it is gone.  The result
 * has a memory context of its own, below the current one.
 */
MvpbtPiece *
mvpbt_piece_load(Relation index, const MvpbtKeyDesc *desc,
				 const MvpbtPartition *partition, int number)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt piece", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	MvpbtPiece *piece = palloc0(sizeof(MvpbtPiece));
	bool loaded;

	piece->identity = partition->identity;
	piece->context = context;
	loaded = load_summary(piece, index, desc, &partition->d,
						  &partition->refs[number]) &&
			 load_rest(piece, index, desc);
	MemoryContextSwitchTo(caller);
	if (loaded)
		return piece;
	MemoryContextDelete(context);
	return NULL;
}

/* Gives an open half the status that has been settled for its id, if any. */
void
mvpbt_piece_settle(const MvpbtPiece *piece, MvpbtHalf *half)
{
	int low = 0;
	int high = piece->nopen;

	while (low < high)
	{
		int middle = (low + high) / 2;
		MvpbtOpenId id = piece->open_ids[middle];

		if (mvpbt_open_xid(id) == half->xid)
		{
			half->status = mvpbt_open_status(id);
			return;
		}
		if (mvpbt_open_xid(id) < half->xid)
			low = middle + 1;
		else
			high = middle;
	}
}
