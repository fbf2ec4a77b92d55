/*
 * block_builder.c
 *		Collecting entries column by column, until they fill a page.
 *
 * An entry is first taken in, and then found to fit or not.  So a strip's
 * running figures may include one entry too many, and storing allows for that.
 */
#include "postgres.h"

#include "mvpbt/block.h"
#include "mvpbt/dictionary.h"
#include "port/pg_bitutils.h"

/* What is regular about a column of integers. */
typedef struct Pattern
{
	int scale;	/* any two differ by a multiple of ten to this power */
	bool rises; /* each is above the one before, and none is NULL */
} Pattern;

typedef struct Strip
{
	int64 least;
	int64 greatest; /* below least until there is a number */
	int width;
	int scale;
	bool has_nulls;
	Pattern pattern;
	Pattern former; /* before the entry that changed it last */
	int changed_at;
	int first_string; /* the entry that needed the dictionary, or -1 */
	MvpbtDictionary *dictionary; /* NULL for integers */
	bool isnull[MVPBT_BLOCK_ROWS];
	uint16 codes[MVPBT_BLOCK_ROWS];
	int64 values[MVPBT_BLOCK_ROWS];
} Strip;

struct MvpbtBlockBuilder
{
	const MvpbtKeyDesc *desc;
	int count;
	int nstrips;
	int bits;		  /* for each entry, in all strips */
	int string_bytes; /* in all dictionaries */
	uint64 abbrev;
	MvpbtPosition first;
	Strip strips[FLEXIBLE_ARRAY_MEMBER];
};

static void
empty(MvpbtBlockBuilder *builder)
{
	builder->count = builder->bits = builder->string_bytes = 0;
	for (int i = 0; i < builder->nstrips; i++)
	{
		Strip *strip = &builder->strips[i];

		strip->least = PG_INT64_MAX;
		strip->greatest = PG_INT64_MIN;
		strip->width = 0;
		strip->has_nulls = false;
		strip->first_string = strip->changed_at = -1;
		strip->pattern = i >= MVPBT_FIELDS && strip->dictionary == NULL
							 ? (Pattern){MVPBT_MOST_UNIT_SCALE, true}
							 : (Pattern){0, false};
	}
}

/* An empty builder, in the current memory context. */
MvpbtBlockBuilder *
mvpbt_block_builder(const MvpbtKeyDesc *desc)
{
	int nstrips = MVPBT_FIELDS + desc->natts;
	MvpbtBlockBuilder *builder =
		palloc(sizeof(MvpbtBlockBuilder) + nstrips * sizeof(Strip));

	builder->desc = desc;
	builder->nstrips = nstrips;
	for (int i = 0; i < nstrips; i++)
		builder->strips[i].dictionary =
			i < MVPBT_FIELDS ||
					desc->columns[i - MVPBT_FIELDS].codec == MVPBT_CODEC_INT
				? NULL
				: palloc(sizeof(MvpbtDictionary));
	empty(builder);
	return builder;
}

static inline int
width_of(uint64 span)
{
	int width = span == 0 ? 0 : pg_leftmost_one_pos64(span) + 1;

	return width > MVPBT_WIDEST_PACKED ? 64 : width;
}

/* For count numbers that have the pattern. */
static inline int
width_with(Pattern pattern, int64 least, int64 greatest, int count)
{
	uint64 span = (uint64) greatest - (uint64) least;

	if (greatest <= least)
		return 0;
	if (pattern.scale > 0)
		span /= mvpbt_units[pattern.scale];
	return width_of(span - (pattern.rises ? count - 1 : 0));
}

static inline void
set_width(MvpbtBlockBuilder *builder, Strip *strip, int width)
{
	builder->bits += width - strip->width;
	strip->width = width;
}

static inline void
update_width(MvpbtBlockBuilder *builder, Strip *strip)
{
	set_width(builder, strip,
			  width_with(strip->pattern, strip->least, strip->greatest,
						 builder->count + 1));
}

/* While every entry has a string of its own, the codes just rise. */
static inline void
update_code_width(MvpbtBlockBuilder *builder, Strip *strip)
{
	int count = strip->dictionary->count;

	set_width(builder, strip,
			  count > builder->count ? 0 : width_of(Max(count - 1, 0)));
}

static pg_noinline void
change_pattern(MvpbtBlockBuilder *builder, Strip *strip, Pattern pattern)
{
	strip->former = strip->pattern;
	strip->changed_at = builder->count;
	strip->pattern = pattern;
	update_width(builder, strip);
}

static inline void
add_null(MvpbtBlockBuilder *builder, Strip *strip)
{
	strip->isnull[builder->count] = true;
	if (strip->has_nulls)
		return;
	strip->has_nulls = true;
	if (strip->first_string >= 0)
		update_code_width(builder, strip);
	if (strip->pattern.rises)
		change_pattern(builder, strip, (Pattern){strip->pattern.scale, false});
	builder->bits += builder->count > 0; /* the others are not NULL */
}

static inline void
add_number(MvpbtBlockBuilder *builder, Strip *strip, int64 value)
{
	strip->isnull[builder->count] = false;
	strip->values[builder->count] = value;
	if (value >= strip->least && value <= strip->greatest)
		return;

	/* NULLs alone have needed no bitmap. */
	builder->bits += strip->has_nulls && strip->least > strip->greatest;
	strip->least = Min(strip->least, value);
	strip->greatest = Max(strip->greatest, value);
	update_width(builder, strip);
}

static inline void
add_integer(MvpbtBlockBuilder *builder, Strip *strip, int64 value)
{
	Pattern pattern = strip->pattern;

	if ((pattern.scale > 0 || pattern.rises) && strip->least <= strip->greatest)
	{
		uint64 distance = (uint64) Max(value, strip->greatest) -
						  (uint64) Min(value, strip->greatest);

		pattern.rises &= value > strip->greatest;
		while (pattern.scale > 0 && distance % mvpbt_units[pattern.scale] != 0)
			pattern.scale--;
		if (pattern.scale != strip->pattern.scale ||
			pattern.rises != strip->pattern.rises)
			change_pattern(builder, strip, pattern);
	}
	add_number(builder, strip, value);
}

static inline void
add_field(MvpbtBlockBuilder *builder, MvpbtField field, bool present,
		  uint64 value)
{
	if (present)
		add_number(builder, &builder->strips[field], (int64) value);
	else
		add_null(builder, &builder->strips[field]);
}

static uint16
code_of(MvpbtBlockBuilder *builder, MvpbtDictionary *dictionary,
		const uint8 *bytes, int size)
{
	return mvpbt_dictionary_add(dictionary, bytes, size,
								&builder->string_bytes);
}

/* The entries so far are NULLs or decimals, which now need codes too. */
static void
start_dictionary(MvpbtBlockBuilder *builder, Strip *strip)
{
	MvpbtDictionary *dictionary = strip->dictionary;

	builder->bits += strip->has_nulls && strip->least > strip->greatest;
	strip->first_string = builder->count;
	mvpbt_dictionary_empty(dictionary);
	for (int row = 0; row < builder->count; row++)
	{
		uint8 bytes[MVPBT_DECIMAL_BYTES];

		if (!strip->isnull[row])
			strip->codes[row] = code_of(
				builder, dictionary, bytes,
				mvpbt_decimal_encode(strip->values[row], strip->scale, bytes));
	}
}

static void
add_string(MvpbtBlockBuilder *builder, Strip *strip, const uint8 *bytes,
		   int size)
{
	MvpbtDictionary *dictionary = strip->dictionary;

	if (strip->first_string < 0)
		start_dictionary(builder, strip);
	strip->isnull[builder->count] = false;
	strip->codes[builder->count] = code_of(builder, dictionary, bytes, size);
	update_code_width(builder, strip);
}

static inline bool
add_decimal(MvpbtBlockBuilder *builder, Strip *strip, const uint8 *bytes,
			int size)
{
	int64 value;
	int scale;

	if (strip->first_string >= 0 ||
		!mvpbt_decimal_parse(bytes, size, &value, &scale) ||
		(strip->least <= strip->greatest && scale != strip->scale))
		return false;
	strip->scale = scale;
	add_number(builder, strip, value);
	return true;
}

static inline void
add_columns(MvpbtBlockBuilder *builder, int from, int to, const uint8 *bytes,
			int length)
{
	const uint8 *end = bytes + length;

	for (int i = from; i < to; i++)
	{
		const MvpbtColumn *column = &builder->desc->columns[i];
		Strip *strip = &builder->strips[MVPBT_FIELDS + i];
		int size = mvpbt_stored_size(builder->desc, i, bytes, end);

		if (mvpbt_lead_is_null(bytes[0]))
			add_null(builder, strip);
		else if (column->codec == MVPBT_CODEC_INT)
			add_integer(builder, strip, mvpbt_stored_int(column, bytes, size));
		else if (!column->numeric || !add_decimal(builder, strip, bytes, size))
			add_string(builder, strip, bytes, size);
		bytes += size;
	}
}

static inline void
add_fields(MvpbtBlockBuilder *builder, const MvpbtEntry *entry)
{
	const MvpbtHalf *begin = &entry->begin;
	const MvpbtHalf *end = &entry->end;
	int flags = begin->kind | (entry->covers ? MVPBT_ENTRY_COVERS : 0) |
				(begin->status == MVPBT_OPEN ? MVPBT_ENTRY_BEGIN_OPEN : 0) |
				(end->status == MVPBT_OPEN ? MVPBT_ENTRY_END_OPEN : 0);

	if (end->kind != MVPBT_NONE)
		flags |= (end->kind - MVPBT_REGULAR) << MVPBT_ENTRY_END_SHIFT;
	add_field(builder, MVPBT_FIELD_FLAGS, true, flags);
	add_field(builder, MVPBT_FIELD_TID_BLOCK, true, entry->tid >> 16);
	add_field(builder, MVPBT_FIELD_TID_OFFSET, true, (uint16) entry->tid);
	add_field(builder, MVPBT_FIELD_BEGIN_XID, begin->xid != MVPBT_FROZEN,
			  begin->xid);
	add_field(builder, MVPBT_FIELD_END_XID, end->xid != MVPBT_FROZEN, end->xid);
	add_field(builder, MVPBT_FIELD_BEGIN_CID, begin->status == MVPBT_OPEN,
			  begin->cid);
	add_field(builder, MVPBT_FIELD_END_CID, end->status == MVPBT_OPEN,
			  end->cid);
}

/* Where the strips' contents start in the page. */
static inline int
heads_end(const MvpbtBlockBuilder *builder)
{
	return (int) (MVPBT_PAGE_START + sizeof(MvpbtHead) + builder->first.keylen +
				  sizeof(uint16) + builder->nstrips * sizeof(MvpbtStripHead));
}

/*
 * Adds an entry that has no aborted half, unless the page is full.  Then the
 * block must be stored before the next call.  An empty one takes any entry.
 */
bool
mvpbt_block_add(MvpbtBlockBuilder *builder, const MvpbtEntry *entry)
{
	const MvpbtKeyDesc *desc = builder->desc;

	if (builder->count == MVPBT_BLOCK_ROWS)
		return false;
	if (builder->count == 0)
	{
		mvpbt_position_set(&builder->first, entry);
		builder->abbrev = entry->abbrev;
	}
	add_fields(builder, entry);
	add_columns(builder, 0, desc->nkeys, entry->key, entry->keylen);
	if (entry->begin.kind != MVPBT_NONE)
		add_columns(builder, desc->nkeys, desc->natts, entry->payload,
					entry->paylen);
	else
		for (int i = desc->nkeys; i < desc->natts; i++)
			add_null(builder, &builder->strips[MVPBT_FIELDS + i]);

	/* A strip's bitmap and its numbers are each rounded up to a byte. */
	if (heads_end(builder) + (builder->count + 1) * builder->bits / 8 +
			2 * builder->nstrips + builder->string_bytes >
		BLCKSZ - (int) sizeof(uint64))
		return false;
	builder->count++;
	return true;
}

/* Describes the first count entries.  Strings' codes become the values. */
static MvpbtStripHead
describe(Strip *strip, int count)
{
	bool of_strings = strip->first_string >= 0 && strip->first_string < count;
	Pattern pattern =
		strip->changed_at == count ? strip->former : strip->pattern;
	MvpbtStripHead head = {.least = PG_INT64_MAX, .greatest = PG_INT64_MIN};

	if (!of_strings && strip->least > strip->greatest)
		return (MvpbtStripHead){.form = MVPBT_FORM_NULLS};
	for (int row = 0; row < count; row++)
	{
		head.flags |= strip->isnull[row] ? MVPBT_STRIP_HAS_NULLS : 0;
		if (strip->isnull[row])
			continue;
		if (of_strings)
			strip->values[row] = strip->codes[row];
		head.least = Min(head.least, strip->values[row]);
		head.greatest = Max(head.greatest, strip->values[row]);
	}
	if (head.least > head.greatest)
		return (MvpbtStripHead){.form = MVPBT_FORM_NULLS};
	if (of_strings)
		pattern.rises = head.greatest == count - 1;
	if (head.least == head.greatest)
		pattern = (Pattern){0, false};
	head.width = (uint8) width_with(pattern, head.least, head.greatest, count);
	head.scale = (uint8) pattern.scale;
	head.flags |= pattern.rises ? MVPBT_STRIP_RISES : 0;
	head.form = MVPBT_FORM_INTEGERS;
	if (of_strings)
	{
		head.form = MVPBT_FORM_STRINGS;
		head.nstrings = (uint16) (head.greatest + 1);
	}
	else if (strip->dictionary != NULL)
	{
		head.form = MVPBT_FORM_DECIMALS;
		head.scale = (uint8) strip->scale;
	}
	return head;
}

/* May write 8 zeroes past the numbers. */
static void
pack(const Strip *strip, const MvpbtStripHead *head, int count, uint8 *out)
{
	uint32 unit =
		head->form == MVPBT_FORM_INTEGERS ? mvpbt_units[head->scale] : 1;
	uint64 rise = (head->flags & MVPBT_STRIP_RISES) != 0;
	uint64 held = 0;
	int bits = 0;

	for (int row = 0; row < count; row++)
	{
		uint64 number = strip->isnull[row] ? 0
										   : (uint64) strip->values[row] -
												 (uint64) head->least;
		uint64 word;

		if (unit > 1)
			number /= unit;
		held |= (number - row * rise) << bits;
		word = mvpbt_little_endian(held);
		memcpy(out, &word, sizeof(word));
		bits += head->width;
		out += bits / 8;
		held = bits == 64 ? 0 : held >> (bits & ~7);
		bits %= 8;
	}
}

/* Writes a strip's contents over zeroes, and returns their end. */
static uint8 *
store_strip(const Strip *strip, const MvpbtStripHead *head, int count,
			uint8 *out)
{
	if (head->flags & MVPBT_STRIP_HAS_NULLS)
	{
		for (int row = 0; row < count; row++)
			out[row / 8] |= strip->isnull[row] << row % 8;
		out += (count + 7) / 8;
	}
	if (head->width > 0)
		pack(strip, head, count, out);
	out += (count * head->width + 7) / 8;
	return head->form == MVPBT_FORM_STRINGS
			   ? mvpbt_dictionary_store(strip->dictionary, head->nstrings, out)
			   : out;
}

/*
 * Writes the block, which has an entry, to an empty page and empties the
 * builder.  Returns the one item that the page's directory must get.
 */
uint64
mvpbt_block_store(MvpbtBlockBuilder *builder, Page page)
{
	MvpbtHead first = {.keylen = builder->first.keylen};
	uint16 count = (uint16) builder->count;
	uint8 *heads = (uint8 *) page + MVPBT_PAGE_START;
	uint8 *out = (uint8 *) page + heads_end(builder);

	mvpbt_tid_unpack(builder->first.tid, &first.tid);
	memcpy(heads, &first, sizeof(first));
	memcpy(heads + sizeof(first), builder->first.key, first.keylen);
	heads += sizeof(first) + first.keylen;
	memcpy(heads, &count, sizeof(count));
	heads += sizeof(count);
	for (int i = 0; i < builder->nstrips; i++)
	{
		MvpbtStripHead head = describe(&builder->strips[i], count);

		head.offset = (uint16) (out - (uint8 *) page);
		memcpy(heads + i * sizeof(head), &head, sizeof(head));
		out = store_strip(&builder->strips[i], &head, count, out);
	}
	mvpbt_lower(page) = (uint16) (out - (uint8 *) page);
	empty(builder);
	return mvpbt_item(builder->abbrev, MVPBT_PAGE_START);
}
