/*
 * summary.c
 *		Loading what a backend keeps of a partition: key range, segments,
 *		the outcomes of its open ids, and its root.
 */
#include "postgres.h"

#include "lib/stringinfo.h"
#include "mvpbt/partition.h"
#include "utils/memutils.h"

static bool
read_chain(Relation index, const MvpbtDescriptor *d, BlockNumber block,
		   MvpbtPageType type, StringInfo out)
{
	while (block != InvalidBlockNumber)
	{
		Buffer buffer =
			mvpbt_page_read(index, block, type, d->id, BUFFER_LOCK_SHARE, NULL);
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

/* The summary's first element is only a key: the lowest. */
static void
parse_summary(MvpbtPartition *partition, const MvpbtKeyDesc *desc,
			  StringInfo summary)
{
	MvpbtSegment *all = palloc(sizeof(MvpbtSegment));
	int count = 0;

	for (Size at = 0; at < (Size) summary->len; count++)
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
	partition->first = all[0].last;
	partition->segments = all + 1;
	partition->nsegments = count - 1;
}

static bool
load(MvpbtPartition *partition, Relation index, const MvpbtKeyDesc *desc)
{
	const MvpbtDescriptor *d = &partition->d;
	StringInfoData bytes;

	if (d->height > MVPBT_MAX_HEIGHT || d->key_columns > desc->nkeys ||
		d->prefix_columns > d->key_columns)
		mvpbt_corrupt(desc->name, "an impossible partition descriptor");
	initStringInfo(&bytes);
	if (!read_chain(index, d, d->summary, MVPBT_PAGE_SUMMARY, &bytes))
		return false;
	parse_summary(partition, desc, &bytes);

	if (d->open_ids != InvalidBlockNumber)
	{
		initStringInfo(&bytes);
		if (!read_chain(index, d, d->open_ids, MVPBT_PAGE_OPEN_IDS, &bytes))
			return false;
		partition->open_ids = (MvpbtOpenId *) bytes.data;
		partition->nopen = bytes.len / (int) sizeof(MvpbtOpenId);
	}
	if (d->height > 0)
	{
		Buffer buffer = mvpbt_page_read(index, d->root, MVPBT_PAGE_INNER, d->id,
										BUFFER_LOCK_SHARE, NULL);

		if (!BufferIsValid(buffer))
			return false;
		partition->root = memcpy(palloc(BLCKSZ), BufferGetPage(buffer), BLCKSZ);
		UnlockReleaseBuffer(buffer);
	}
	return true;
}

/*
 * Returns NULL if the partition is gone.  The result has a memory context of
 * its own, below the current one.
 */
MvpbtPartition *
mvpbt_partition_load(Relation index, const MvpbtKeyDesc *desc,
					 const MvpbtDescriptor *descriptor, uint64 identity)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt partition", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	MvpbtPartition *partition = palloc0(sizeof(MvpbtPartition));
	bool loaded;

	partition->d = *descriptor;
	partition->identity = identity;
	partition->context = context;
	loaded = load(partition, index, desc);
	MemoryContextSwitchTo(caller);
	if (loaded)
		return partition;
	MemoryContextDelete(context);
	return NULL;
}

/* Gives an open half the status that has been settled for its id, if any. */
void
mvpbt_partition_settle(const MvpbtPartition *partition, MvpbtHalf *half)
{
	int low = 0;
	int high = partition->nopen;

	while (low < high)
	{
		int middle = (low + high) / 2;
		MvpbtOpenId id = partition->open_ids[middle];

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
