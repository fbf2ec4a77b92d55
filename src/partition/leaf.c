/*
 * leaf.c
 *		The encoding of a leaf: groups of entries, each a restart point.
 *
 * A group is a head, its first key, a count, the size of its other keys when
 * expanded, and the entries.  Each entry is coded relative to the one before.
 */
#include "postgres.h"

#include "mvpbt/partition.h"
#include "mvpbt/varint.h"

#define GROUP_ENTRIES 24
#define GROUP_OVERHEAD ((int) sizeof(MvpbtHead) + 3)

/* An entry's first byte. */
#define KEY_SAME 0x00
#define KEY_LAST_BYTE 0x01
#define KEY_SUFFIX 0x02
#define KEY_MODE 0x03
#define HAS_MATTER 0x04
#define IS_REPLACEMENT 0x08
#define HAS_BEGIN_XID 0x10
#define MATTER_MODE (HAS_MATTER | HAS_BEGIN_XID)
/* Without HAS_MATTER: frozen matter, with the last entry's payload length. */
#define LIKE_LAST HAS_BEGIN_XID
#define END_SHIFT 5 /* two bits: none, replacement, anti, tombstone */
#define HAS_MORE 0x80

/* An entry's second byte, if the first has HAS_MORE. */
#define BEGIN_OPEN 0x01
#define END_OPEN 0x02
#define COVERS 0x04

/* More than the decoder reads of an entry between two checks of its place. */
#define SLACK (12 * MVPBT_VARINT_MAX)
#define OVERCOPY 16

static uint8 *
put_half(uint8 *out, const MvpbtHalf *half, uint64 *last_xid)
{
	if (half->xid == MVPBT_FROZEN)
		return mvpbt_put_varint(out, 0);
	out = mvpbt_put_varint(out,
						   mvpbt_zigzag((int64) (half->xid - *last_xid)) + 1);
	*last_xid = half->xid;
	return half->status == MVPBT_OPEN ? mvpbt_put_varint(out, half->cid) : out;
}

static inline void
get_half(const uint8 **in, MvpbtHalf *half, bool open, uint64 *last_xid)
{
	uint64 code = mvpbt_get_varint(in);

	if (code == 0)
		return;
	half->xid = *last_xid += (uint64) mvpbt_unzigzag(code - 1);
	if (open)
	{
		half->status = MVPBT_OPEN;
		half->cid = (CommandId) mvpbt_get_varint(in);
	}
}

/* Only identical bytes are shared, so each row gets back its own. */
static uint8 *
put_key(uint8 *out, const MvpbtPosition *last, const MvpbtEntry *entry,
		uint8 *flags)
{
	int limit = Min(last->keylen, entry->keylen);
	int shared = 0;

	while (shared < limit && last->key[shared] == entry->key[shared])
		shared++;
	if (last->keylen == entry->keylen && shared == limit)
		return out;
	if (last->keylen == entry->keylen && shared == limit - 1)
		*flags |= KEY_LAST_BYTE;
	else
	{
		*flags |= KEY_SUFFIX;
		out = mvpbt_put_varint(out, shared);
		out = mvpbt_put_varint(out, entry->keylen - shared);
	}
	memcpy(out, entry->key + shared, entry->keylen - shared);
	return out + entry->keylen - shared;
}

/*
 * Adds an entry that has no aborted half, unless the group is full or would
 * then be stored in more than room bytes.
 */
bool
mvpbt_group_add(const MvpbtKeyDesc *desc, MvpbtGroup *group,
				const MvpbtEntry *entry, int room)
{
	uint8 more = (entry->begin.status == MVPBT_OPEN ? BEGIN_OPEN : 0) |
				 (entry->end.status == MVPBT_OPEN ? END_OPEN : 0) |
				 (entry->covers ? COVERS : 0);
	uint8 flags = more ? HAS_MORE : 0;
	uint8 *start = group->body + group->size;
	uint8 *out = start + 1;
	uint64 last_xid = group->last_xid;

	if (group->count == GROUP_ENTRIES || group->key_bytes > BLCKSZ ||
		group->size > BLCKSZ / 2)
		return false;
	if (more)
		*out++ = more;
	if (group->count == 0)
	{
		mvpbt_position_set(&group->first, entry);
		group->abbrev = entry->abbrev;
	}
	else
	{
		out = put_key(out, &group->last, entry, &flags);
		out = mvpbt_put_varint(out,
							   mvpbt_zigzag((int64) ((entry->tid >> 16) -
													 (group->last.tid >> 16))));
		out = mvpbt_put_varint(out, (uint16) entry->tid);
	}
	if (entry->begin.xid != MVPBT_FROZEN)
	{
		flags |= HAS_BEGIN_XID;
		out = put_half(out, &entry->begin, &last_xid);
	}
	if (entry->end.kind != MVPBT_NONE)
	{
		flags |= (entry->end.kind - MVPBT_REGULAR) << END_SHIFT;
		out = put_half(out, &entry->end, &last_xid);
	}
	if (entry->begin.kind != MVPBT_NONE)
	{
		flags |= HAS_MATTER;
		if (entry->begin.kind == MVPBT_REPLACEMENT)
			flags |= IS_REPLACEMENT;
		if (desc->natts > desc->nkeys)
		{
			if (!(flags & HAS_BEGIN_XID) && entry->paylen == group->last_paylen)
				flags ^= HAS_MATTER | LIKE_LAST;
			else
				out = mvpbt_put_varint(out, entry->paylen);
			memcpy(out, entry->payload, entry->paylen);
			out += entry->paylen;
		}
	}
	if (GROUP_OVERHEAD + group->first.keylen + (out - group->body) > room)
		return false;

	*start = flags;
	if ((flags & KEY_MODE) != KEY_SAME)
		group->key_bytes += entry->keylen;
	group->size = (int) (out - group->body);
	group->last_xid = last_xid;
	group->last_paylen = flags & MATTER_MODE ? entry->paylen : 0;
	group->count++;
	mvpbt_position_set(&group->last, entry);
	return true;
}

/* Writes the group out and empties it.  Returns its size. */
int
mvpbt_group_store(MvpbtGroup *group, uint8 *out)
{
	MvpbtHead head = {.keylen = group->first.keylen};
	uint16 key_bytes = (uint16) group->key_bytes;
	int size = GROUP_OVERHEAD + head.keylen + group->size;

	mvpbt_tid_unpack(group->first.tid, &head.tid);
	memcpy(out, &head, sizeof(head));
	out += sizeof(head);
	memcpy(out, group->first.key, head.keylen);
	out += head.keylen;
	*out++ = (uint8) group->count;
	memcpy(out, &key_bytes, sizeof(key_bytes));
	memcpy(out + sizeof(key_bytes), group->body, group->size);
	group->count = group->size = group->key_bytes = group->last_paylen = 0;
	group->last_xid = 0;
	return size;
}

/* A varint of one or two bytes.  Which it is cannot be predicted. */
static inline uint16
get_offset(const uint8 **in)
{
	const uint8 *p = *in;
	int more = p[0] >> 7;

	*in += 1 + more;
	return (uint16) ((p[0] & 0x7F) | ((p[1] << 7) & -more));
}

/* May write OVERCOPY bytes, whatever the size. */
static inline void
copy_short(uint8 *to, const uint8 *from, Size size)
{
	if (size <= OVERCOPY)
		memmove(to, from, OVERCOPY);
	else
		memcpy(to, from, size);
}

/*
 * Appends the entries of a leaf's group to the batch.  May leave out those
 * below lower, if given.  May stop after one that is above upper, if given, and
 * then returns false.  Raises if the group is damaged.
 */
bool
mvpbt_group_decode(const MvpbtKeyDesc *desc, Page page, int item,
				   const MvpbtProbe *lower, const MvpbtProbe *upper,
				   MvpbtBatch *batch)
{
	const uint64 *items = mvpbt_directory(page);
	MvpbtHead head;
	const uint8 *key = mvpbt_item_head(desc, page, items[item], &head);
	int stop = item + 1 < mvpbt_directory_size(page)
				   ? (int) (items[item + 1] & MVPBT_ITEM_OFFSET)
				   : mvpbt_lower(page);
	int size = stop - (int) (key - (const uint8 *) page);
	bool has_payload = desc->natts > desc->nkeys;
	uint64 keylen = head.keylen;
	uint64 tid = mvpbt_tid_pack(&head.tid);
	uint64 last_xid = 0;
	uint64 paylen = 0;
	uint64 lowest = lower ? lower->abbrev : 0;
	uint64 highest = upper ? upper->abbrev | ~upper->mask : PG_UINT64_MAX;
	uint64 abbrev;
	uint16 key_bytes;
	int count;
	const uint8 *in;
	const uint8 *end;
	uint8 *keys;
	uint8 *keys_end;
	MvpbtEntry *entry;

	if (stop > mvpbt_lower(page) || size < head.keylen + 3)
		mvpbt_corrupt(desc->name, "a leaf group of an impossible size");
	count = key[keylen];
	memcpy(&key_bytes, key + keylen + 1, sizeof(key_bytes));
	mvpbt_batch_reserve(batch, count, size + SLACK + key_bytes + OVERCOPY);
	key = memcpy(batch->space + batch->used, key, size);
	in = key + keylen + 3;
	end = key + size;
	keys = batch->space + batch->used + size;
	keys_end = keys + key_bytes;
	abbrev = mvpbt_abbreviate(desc, key, (int) keylen);
	entry = batch->entries + batch->count;

	for (int i = 0; i < count; i++)
	{
		uint8 flags = *in++;
		uint8 more = flags & HAS_MORE ? *in++ : 0;
		uint8 end_kind = (flags >> END_SHIFT) & 3;

		if ((flags & KEY_MODE) != KEY_SAME)
		{
			uint64 shared = keylen - 1;
			uint64 suffix = 1;

			if ((flags & KEY_MODE) != KEY_LAST_BYTE)
			{
				shared = mvpbt_get_varint(&in);
				suffix = mvpbt_get_varint(&in);
			}
			if (shared > keylen || suffix > MVPBT_MAX_KEY_SIZE - shared ||
				shared + suffix == 0 || (int) suffix > end - in ||
				(int) (shared + suffix) > keys_end - keys)
				mvpbt_corrupt(desc->name, "a leaf key that does not decode");
			copy_short(keys, key, shared);
			copy_short(keys + shared, in, suffix);
			in += suffix;
			key = keys;
			keylen = shared + suffix;
			keys += keylen;
			/* Not from the new key: reading it back so soon would stall. */
			if (!desc->bytewise)
				abbrev = mvpbt_abbreviate(desc, key, (int) keylen);
			else if (shared < 8)
				abbrev = ((abbrev & ~(PG_UINT64_MAX >> 8 * shared)) |
						  mvpbt_leading_bytes(in - suffix, 8) >> 8 * shared) &
						 PG_UINT64_MAX << (64 - 8 * Min(keylen, 8));
		}
		if (i > 0)
		{
			uint32 block = (uint32) (tid >> 16) +
						   (uint32) mvpbt_unzigzag(mvpbt_get_varint(&in));

			tid = (uint64) block << 16 | get_offset(&in);
		}
		*entry = (MvpbtEntry){.abbrev = abbrev,
							  .tid = tid,
							  .key = key,
							  .keylen = (uint16) keylen,
							  .covers = (more & COVERS) != 0};
		if ((flags & MATTER_MODE) == MATTER_MODE)
			get_half(&in, &entry->begin, more & BEGIN_OPEN, &last_xid);
		if (end_kind != 0)
		{
			entry->end.kind = MVPBT_REGULAR + end_kind;
			get_half(&in, &entry->end, more & END_OPEN, &last_xid);
		}
		if (flags & MATTER_MODE)
			entry->begin.kind =
				flags & IS_REPLACEMENT ? MVPBT_REPLACEMENT : MVPBT_REGULAR;
		if (has_payload && (flags & MATTER_MODE) != LIKE_LAST)
			paylen = flags & HAS_MATTER ? mvpbt_get_varint(&in) : 0;
		if (paylen > MVPBT_MAX_KEY_SIZE - keylen || (int) paylen > end - in ||
			(uint16) tid == 0 || (end_kind == 0 && !(flags & MATTER_MODE)))
			mvpbt_corrupt(desc->name, "a leaf entry that does not decode");
		entry->payload = in;
		entry->paylen = (uint16) paylen;
		in += paylen;
		if (abbrev > highest)
		{
			entry++;
			break;
		}
		entry += abbrev >= lowest;
	}
	if (in != end && abbrev <= highest)
		mvpbt_corrupt(desc->name, "a leaf group with a wrong count");
	batch->count = (int) (entry - batch->entries);
	batch->used += size + key_bytes;
	return abbrev <= highest;
}
