/*
 * block.c
 *		Reading a column block, and making entries of it again.
 *
 * An entry comes back with exactly the bytes that it went in with.  Nothing in
 * the page is trusted.
 */
#include "postgres.h"

#include "mvpbt/block.h"
#include "port/pg_bitutils.h"

/* The bytes of a stored integer, at most. */
#define LONGEST_INT 9

const uint32 mvpbt_units[] = {1,	  10,	   100,		 1000,		10000,
							  100000, 1000000, 10000000, 100000000, 1000000000};

/* The bitmap of a strip that stores nothing. */
static const uint8 all_null[MVPBT_BLOCK_ROWS / 8] = {
	[0 ... MVPBT_BLOCK_ROWS / 8 - 1] = 0xFF};

static inline bool
form_suits(const MvpbtKeyDesc *desc, int number, const MvpbtStripHead *head)
{
	const MvpbtColumn *column;

	if (head->form == MVPBT_FORM_NULLS)
		return true;
	if (number < MVPBT_FIELDS)
		return head->form == MVPBT_FORM_INTEGERS && head->scale == 0 &&
			   head->flags <= MVPBT_STRIP_HAS_NULLS;
	column = &desc->columns[number - MVPBT_FIELDS];
	if (column->codec == MVPBT_CODEC_INT)
		return head->form == MVPBT_FORM_INTEGERS &&
			   head->scale <= MVPBT_MOST_UNIT_SCALE;
	return head->form == MVPBT_FORM_STRINGS ||
		   (head->form == MVPBT_FORM_DECIMALS && column->numeric &&
			head->scale <= MVPBT_MOST_SCALE);
}

static inline uint32
packed_size(const MvpbtBlock *block, const MvpbtStrip *strip)
{
	return ((uint32) block->count * strip->head.width + 7) / 8;
}

static inline void
open_strip(MvpbtBlock *block, int number, Page page)
{
	MvpbtStrip *strip = &block->strips[number];
	const MvpbtStripHead *head = &strip->head;
	uint32 bitmap = head->flags & MVPBT_STRIP_HAS_NULLS
						? ((uint32) block->count + 7) / 8
						: 0;

	if (head->offset + bitmap + packed_size(block, strip) +
				head->nstrings * sizeof(uint16) >
			mvpbt_lower(page) ||
		(head->width > MVPBT_WIDEST_PACKED && head->width != 64) ||
		!form_suits(block->desc, number, head))
		mvpbt_corrupt(block->desc->name, "a block with an impossible column");
	strip->packed = (const uint8 *) page + head->offset + bitmap;
	strip->mask =
		head->width == 64 ? PG_UINT64_MAX : (UINT64CONST(1) << head->width) - 1;
	if (head->form == MVPBT_FORM_NULLS)
		strip->nulls = all_null;
	else
		strip->nulls = bitmap > 0 ? strip->packed - bitmap : NULL;
	strip->unit =
		mvpbt_units[head->form == MVPBT_FORM_INTEGERS ? head->scale : 0];
	strip->rise = head->flags & MVPBT_STRIP_RISES ? strip->unit : 0;
}

/*
 * Sets up a block to read a leaf that mvpbt_page_read has returned, or a copy
 * of one.  The block points into the page.  Raises if its heads are damaged.
 */
void
mvpbt_block_open(MvpbtBlock *block, const MvpbtKeyDesc *desc, Page page)
{
	int nstrips = MVPBT_FIELDS + desc->natts;
	MvpbtHead head;
	const uint8 *in = mvpbt_item_head(desc, page, MVPBT_PAGE_START, &head);
	uint16 count;

	in += head.keylen;
	block->desc = desc;
	block->end = (const uint8 *) page + mvpbt_lower(page);
	if (mvpbt_directory_size(page) != 1 ||
		(ptrdiff_t) (sizeof(count) + nstrips * sizeof(MvpbtStripHead)) >
			block->end - in)
		mvpbt_corrupt(desc->name, "a block of an impossible size");
	memcpy(&count, in, sizeof(count));
	in += sizeof(count);
	if (count == 0 || count > MVPBT_BLOCK_ROWS)
		mvpbt_corrupt(desc->name, "a block with a wrong count");
	block->count = count;
	for (int i = 0; i < nstrips; i++, in += sizeof(MvpbtStripHead))
	{
		memcpy(&block->strips[i].head, in, sizeof(MvpbtStripHead));
		open_strip(block, i, page);
	}
}

static inline const uint8 *
dictionary_item(const MvpbtBlock *block, const MvpbtStrip *strip, int64 code,
				int *size)
{
	const uint8 *ends = strip->packed + packed_size(block, strip);
	const uint8 *strings = ends + strip->head.nstrings * sizeof(uint16);
	uint16 start = 0;
	uint16 end = 0;

	if (code >= 0 && code < strip->head.nstrings)
	{
		memcpy(&end, ends + code * sizeof(uint16), sizeof(end));
		if (code > 0)
			memcpy(&start, ends + (code - 1) * sizeof(uint16), sizeof(start));
	}
	*size = end - start;
	if (*size <= 0 || *size > MVPBT_MAX_KEY_SIZE || end > block->end - strings)
		mvpbt_corrupt(block->desc->name, "a block with a damaged dictionary");
	return strings + start;
}

/*
 * Returns the stored column that a code stands for in a strip of strings.  It
 * lies in the page, or is put together in space, which has MVPBT_MAX_KEY_SIZE
 * bytes.
 */
const uint8 *
mvpbt_block_string(const MvpbtBlock *block, const MvpbtStrip *strip, int64 code,
				   uint8 *space, int *size)
{
	const uint8 *item = dictionary_item(block, strip, code, size);
	const uint8 *anchor;
	int anchor_size;
	int own = *size - MVPBT_SHARING_BYTES;

	if (!(item[0] & MVPBT_STRING_SHARES))
		return item;
	anchor = dictionary_item(
		block, strip, code - (item[0] & MVPBT_FARTHEST_ANCHOR), &anchor_size);
	if (own < 0 || item[1] == 0 || item[1] > anchor_size ||
		item[1] + own > MVPBT_MAX_KEY_SIZE)
		mvpbt_corrupt(block->desc->name, "a block with a damaged dictionary");
	memcpy(space, anchor, item[1]);
	memcpy(space + item[1], item + MVPBT_SHARING_BYTES, own);
	*size = item[1] + own;
	return space;
}

/* Writes as much of the string as there is room for, and returns its size. */
static pg_noinline int
put_string(const MvpbtBlock *block, const MvpbtStrip *strip, int64 code,
		   uint8 *out, int room)
{
	uint8 space[MVPBT_MAX_KEY_SIZE];
	int size;
	const uint8 *bytes = mvpbt_block_string(block, strip, code, space, &size);

	memcpy(out, bytes, Min(size, room));
	return size;
}

/*
 * mvpbt_encode_int, without a loop.  It may write 9 bytes.  Sets *leading to
 * the first eight, as mvpbt_leading_bytes would give them.
 */
static inline int
put_int(uint8 flip, int64 value, uint8 *out, uint64 *leading)
{
	int length = 0;
	uint64 word = 0;
	uint8 lead = (uint8) (MVPBT_LEAD_ZERO + (uint64) value);

	if ((uint64) value >= MVPBT_LEAD_LARGE - MVPBT_LEAD_ZERO)
	{
		length =
			pg_leftmost_one_pos64((value < 0 ? ~value : value) | 1) / 8 + 1;
		lead = (uint8) (value < 0 ? MVPBT_LEAD_ZERO - length
								  : MVPBT_LEAD_LARGE - 1 + length);
		word = (uint64) (flip ? ~value : value) << (64 - 8 * length);
	}
	out[0] = lead ^= flip;
	*leading = (uint64) lead << 56 | word >> 8;
	word = pg_hton64(word);
	memcpy(out + 1, &word, sizeof(word));
	return length + 1;
}

/* Writes the columns from to to - 1 behind used bytes; returns the new size. */
static pg_attribute_always_inline int
put_columns(const MvpbtBlock *block, int row, int from, int to, uint8 *out,
			int used)
{
	for (int i = from; i < to; i++)
	{
		const MvpbtColumn *column = &block->desc->columns[i];
		const MvpbtStrip *strip = &block->strips[MVPBT_FIELDS + i];
		int64 value = mvpbt_strip_value(strip, row);
		uint64 leading;

		if (mvpbt_strip_is_null(strip, row))
			out[used++] = column->nulls_first ? MVPBT_LEAD_NULL_FIRST
											  : MVPBT_LEAD_NULL_LAST;
		else if (strip->head.form == MVPBT_FORM_INTEGERS)
			used += put_int(column->flip, value, out + used, &leading);
		else if (strip->head.form == MVPBT_FORM_DECIMALS)
			used += mvpbt_decimal_encode(value, strip->head.scale, out + used);
		else
			used += put_string(block, strip, value, out + used,
							   MVPBT_MAX_KEY_SIZE - used);
		if (used > MVPBT_MAX_KEY_SIZE)
			mvpbt_corrupt(block->desc->name, "a block entry that is too long");
	}
	return used;
}

/* Writes an entry's key to MVPBT_BLOCK_KEY_SPACE bytes; returns its length. */
int
mvpbt_block_key(const MvpbtBlock *block, int row, uint8 *out)
{
	return put_columns(block, row, 0, block->desc->nkeys, out, 0);
}

static inline MvpbtHalf
get_half(const MvpbtStrip *xids, const MvpbtStrip *cids, int row, int kind,
		 bool open)
{
	MvpbtHalf half = {.kind = (uint8) kind};

	if (kind == MVPBT_NONE || mvpbt_strip_is_null(xids, row))
		return half;
	half.xid = (uint64) mvpbt_field_value(xids, row);
	if (open)
	{
		half.status = MVPBT_OPEN;
		half.cid = (CommandId) mvpbt_field_value(cids, row);
	}
	return half;
}

/* Sets an entry's TID, its halves and whether it covers. */
void
mvpbt_block_halves(const MvpbtBlock *block, int row, MvpbtEntry *entry)
{
	const MvpbtStrip *strips = block->strips;
	int flags = (int) mvpbt_field_value(&strips[MVPBT_FIELD_FLAGS], row);
	int begin = flags & MVPBT_ENTRY_BEGIN_KIND;
	int end = flags >> MVPBT_ENTRY_END_SHIFT & 3;

	entry->tid = mvpbt_block_tid(block, row);
	if (begin > MVPBT_REPLACEMENT || begin + end == 0 ||
		(uint16) entry->tid == 0)
		mvpbt_corrupt(block->desc->name, "a block entry that does not decode");
	entry->begin =
		get_half(&strips[MVPBT_FIELD_BEGIN_XID], &strips[MVPBT_FIELD_BEGIN_CID],
				 row, begin, flags & MVPBT_ENTRY_BEGIN_OPEN);
	entry->end = get_half(
		&strips[MVPBT_FIELD_END_XID], &strips[MVPBT_FIELD_END_CID], row,
		end ? MVPBT_REGULAR + end : MVPBT_NONE, flags & MVPBT_ENTRY_END_OPEN);
	entry->covers = (flags & MVPBT_ENTRY_COVERS) != 0;
	entry->live = false;
}

/* The most that put_columns writes for so many columns of one entry. */
static int
entry_space(const MvpbtBlock *block, int columns)
{
	for (int i = 0; i < columns; i++)
		if (block->strips[MVPBT_FIELDS + i].head.form == MVPBT_FORM_STRINGS)
			return MVPBT_BLOCK_KEY_SPACE;
	return columns * MVPBT_DECIMAL_BYTES;
}

/* Appends the entries first to end - 1 to the batch. */
void
mvpbt_block_decode(const MvpbtBlock *block, int first, int end,
				   MvpbtBatch *batch)
{
	const MvpbtKeyDesc *desc = block->desc;
	int space = entry_space(block, desc->natts);

	for (int row = first; row < end; row++)
	{
		MvpbtEntry *entry;
		uint8 *out;
		int size;

		mvpbt_batch_reserve(batch, end - row, space);
		entry = &batch->entries[batch->count];
		out = batch->space + batch->used;
		mvpbt_block_halves(block, row, entry);
		size = put_columns(block, row, 0, desc->nkeys, out, 0);
		entry->key = out;
		entry->keylen = (uint16) size;
		entry->payload = out + size;
		if (entry->begin.kind != MVPBT_NONE)
			size = put_columns(block, row, desc->nkeys, desc->natts, out, size);
		entry->paylen = (uint16) (size - entry->keylen);
		entry->abbrev = mvpbt_abbreviate(desc, out, entry->keylen);
		batch->count++;
		batch->used += size;
	}
}

/* Do the entries differ in nothing but their columns and TIDs? */
static inline bool
has_like_halves(const MvpbtBlock *block)
{
	for (int field = MVPBT_FIELD_BEGIN_XID; field < MVPBT_FIELDS; field++)
		if (block->strips[field].head.width != 0 ||
			block->strips[field].head.flags != 0)
			return false;
	return block->strips[MVPBT_FIELD_FLAGS].head.width == 0;
}

/* mvpbt_block_halves for many entries. */
static inline void
decode_halves(const MvpbtBlock *block, int first, int end, MvpbtEntry *entries)
{
	MvpbtStrip pages = block->strips[MVPBT_FIELD_TID_BLOCK];
	MvpbtStrip offsets = block->strips[MVPBT_FIELD_TID_OFFSET];
	MvpbtEntry like = {0};

	if (end - first == 1 || !has_like_halves(block))
	{
		for (int row = first; row < end; row++)
			mvpbt_block_halves(block, row, entries++);
		return;
	}
	mvpbt_block_halves(block, first, &like);
	for (int row = first; row < end; row++, entries++)
	{
		entries->begin = like.begin;
		entries->end = like.end;
		entries->covers = like.covers;
		entries->live = false;
		entries->tid = mvpbt_strips_tid(&pages, &offsets, row);
		if ((uint16) entries->tid == 0)
			mvpbt_corrupt(block->desc->name,
						  "a block entry that does not decode");
	}
}

static inline bool
has_integer_keys(const MvpbtBlock *block)
{
	for (int i = 0; i < block->desc->nkeys; i++)
		if (block->strips[MVPBT_FIELDS + i].head.form != MVPBT_FORM_INTEGERS ||
			block->strips[MVPBT_FIELDS + i].nulls != NULL)
			return false;
	return block->desc->bytewise;
}

/* Gives the batch's entries their keys, a column at a time. */
static inline void
decode_integer_keys(const MvpbtBlock *block, int first, int end,
					MvpbtBatch *batch)
{
	int nkeys = block->desc->nkeys;
	int room = nkeys * LONGEST_INT;

	mvpbt_batch_reserve(batch, 0, (end - first) * room);
	for (int i = 0; i < nkeys; i++)
	{
		MvpbtStrip strip = block->strips[MVPBT_FIELDS + i];
		uint8 flip = block->desc->columns[i].flip;
		MvpbtEntry *entry = batch->entries;
		uint8 *key = batch->space + batch->used;

		for (int row = first; row < end; row++, entry++, key += room)
		{
			int used = i == 0 ? 0 : entry->keylen;
			uint64 leading;

			entry->keylen =
				(uint16) (used + put_int(flip, mvpbt_strip_value(&strip, row),
										 key + used, &leading));
			entry->key = key;
			if (i == 0)
				entry->abbrev = leading;
			else if (used < 8)
				entry->abbrev |= leading >> 8 * used;
		}
	}
	batch->used += (end - first) * room;
	batch->count = end - first;
}

static void
decode_any_keys(const MvpbtBlock *block, int first, int end, MvpbtBatch *batch)
{
	int space = entry_space(block, block->desc->nkeys);

	for (int row = first; row < end; row++)
	{
		MvpbtEntry *entry = &batch->entries[batch->count];
		uint8 *key;

		mvpbt_batch_reserve(batch, 0, space);
		entry->key = entry->payload = key = batch->space + batch->used;
		entry->keylen = (uint16) mvpbt_block_key(block, row, key);
		entry->abbrev = mvpbt_abbreviate(block->desc, key, entry->keylen);
		batch->used += entry->keylen;
		batch->count++;
	}
}

/*
 * mvpbt_block_decode without the payloads, which are made to point into the
 * batch's space, stride bytes apart.  The batch has no entry yet, but room for
 * these.
 */
void
mvpbt_block_decode_keys(const MvpbtBlock *block, int first, int end, int stride,
						MvpbtBatch *batch)
{
	MvpbtEntry *entry = batch->entries;
	const uint8 *payload;

	decode_halves(block, first, end, entry);
	if (has_integer_keys(block))
		decode_integer_keys(block, first, end, batch);
	else
		decode_any_keys(block, first, end, batch);
	payload = batch->space;
	for (int row = first; row < end; row++, entry++, payload += stride)
	{
		entry->payload = payload;
		entry->paylen = 0;
	}
}

/* Does every number lie between its strip's least and greatest? */
bool
mvpbt_block_bounds_hold(const MvpbtBlock *block)
{
	for (int i = 0; i < MVPBT_FIELDS + block->desc->natts; i++)
	{
		const MvpbtStrip *strip = &block->strips[i];

		for (int row = 0; row < block->count; row++)
		{
			int64 value = mvpbt_strip_value(strip, row);

			if (value < strip->head.least || value > strip->head.greatest)
				return false;
		}
	}
	return true;
}
