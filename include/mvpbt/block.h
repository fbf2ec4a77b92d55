/*
 * block.h
 *		Column blocks: leaves that store their entries column by column.
 *
 * A block is a row of strips, each with one packed number for every entry.  So
 * any one entry can be read without the others, and any one column too.
 */
#ifndef MVPBT_BLOCK_H
#define MVPBT_BLOCK_H

#include "mvpbt/decimal.h"
#include "mvpbt/page.h"

#define MVPBT_BLOCK_ROWS 2048

/* A block's first strips.  The index's columns follow.  Never renumber. */
typedef enum MvpbtField
{
	MVPBT_FIELD_FLAGS,
	MVPBT_FIELD_TID_BLOCK,
	MVPBT_FIELD_TID_OFFSET,
	MVPBT_FIELD_BEGIN_XID, /* NULL if frozen */
	MVPBT_FIELD_END_XID,
	MVPBT_FIELD_BEGIN_CID, /* NULL unless open */
	MVPBT_FIELD_END_CID,
	MVPBT_FIELDS
} MvpbtField;

/* In MVPBT_FIELD_FLAGS.  An end's kind is stored less MVPBT_REGULAR. */
#define MVPBT_ENTRY_BEGIN_KIND 0x03
#define MVPBT_ENTRY_END_SHIFT 2
#define MVPBT_ENTRY_COVERS 0x10
#define MVPBT_ENTRY_BEGIN_OPEN 0x20
#define MVPBT_ENTRY_END_OPEN 0x40
#define MVPBT_ENTRY_FLAGS 0x7F

/* What a strip's numbers stand for.  Stored: never renumber. */
typedef enum MvpbtForm
{
	MVPBT_FORM_NULLS, /* nothing: every value is NULL */
	MVPBT_FORM_INTEGERS,
	MVPBT_FORM_DECIMALS, /* numerics of one scale */
	MVPBT_FORM_STRINGS	 /* places in a dictionary of stored columns */
} MvpbtForm;

/* Wider numbers could span nine bytes, so they get all 64 bits. */
#define MVPBT_WIDEST_PACKED 56

/*
 * In a strip's flags.  With MVPBT_STRIP_RISES, the row's number times the unit
 * is added to each value, so that ascending values pack into fewer bits.
 */
#define MVPBT_STRIP_HAS_NULLS 0x01
#define MVPBT_STRIP_RISES 0x02

/*
 * A string of a dictionary that starts with this bit, which no stored column
 * has, takes its first bytes from its anchor.  The byte's other bits say how
 * many strings back that is, and the next byte how many it takes.
 */
#define MVPBT_STRING_SHARES 0x80
#define MVPBT_FARTHEST_ANCHOR 0x7F
#define MVPBT_SHARING_BYTES 2

/* The highest power of ten for a strip's unit, which must fit 32 bits. */
#define MVPBT_MOST_UNIT_SCALE 9

extern const uint32 mvpbt_units[MVPBT_MOST_UNIT_SCALE + 1];

typedef struct MvpbtStripHead
{
	int64 least; /* what the packed numbers are added to */
	int64 greatest;
	uint16 offset; /* in the page */
	uint16 nstrings;
	uint8 form;
	uint8 width; /* in bits */
	uint8 scale; /* of decimals; of integers, their unit as a power of ten */
	uint8 flags;
} MvpbtStripHead;

/* A strip whose parts are known to lie within its page. */
typedef struct MvpbtStrip
{
	MvpbtStripHead head;
	const uint8 *nulls; /* a bit for each entry, or NULL if there is none */
	const uint8 *packed;
	uint64 mask; /* of width bits */
	uint32 unit; /* of the packed numbers */
	uint32 rise; /* from row to row: 0 or the unit */
} MvpbtStrip;

typedef struct MvpbtBlock
{
	const MvpbtKeyDesc *desc;
	const uint8 *end; /* of the page's content */
	int count;
	MvpbtStrip strips[MVPBT_FIELDS + INDEX_MAX_KEYS];
} MvpbtBlock;

/* Room for the datums of one row. */
typedef struct MvpbtScratch
{
	int used;
	char space[MVPBT_SCRATCH_SIZE +
			   2 * INDEX_MAX_KEYS *
				   MVPBT_DECIMAL_BYTES] pg_attribute_aligned(MAXIMUM_ALIGNOF);
} MvpbtScratch;

/* Room for mvpbt_block_key, which writes a little ahead. */
#define MVPBT_BLOCK_KEY_SPACE (MVPBT_MAX_KEY_SIZE + MVPBT_DECIMAL_BYTES)

/* Packed numbers have their lowest bit first, on any machine. */
static inline uint64
mvpbt_little_endian(uint64 word)
{
#ifdef WORDS_BIGENDIAN
	return pg_bswap64(word);
#else
	return word;
#endif
}

/*
 * A row's packed number.  It reads eight bytes, which may reach past the strip;
 * the directory at the page's end keeps that within the page.
 */
static inline uint64
mvpbt_packed_number(const MvpbtStrip *strip, int row)
{
	uint32 bit = (uint32) row * strip->head.width;
	uint64 word;

	memcpy(&word, strip->packed + bit / 8, sizeof(word));
	return mvpbt_little_endian(word) >> bit % 8 & strip->mask;
}

/* An entry's number; the least for a NULL. */
static inline int64
mvpbt_strip_value(const MvpbtStrip *strip, int row)
{
	return (int64) ((uint64) strip->head.least + (uint64) row * strip->rise +
					mvpbt_packed_number(strip, row) * strip->unit);
}

/* The same without a unit and a rise, which no MvpbtField's strip has. */
static inline int64
mvpbt_field_value(const MvpbtStrip *strip, int row)
{
	return (int64) ((uint64) strip->head.least +
					mvpbt_packed_number(strip, row));
}

static inline bool
mvpbt_strip_is_null(const MvpbtStrip *strip, int row)
{
	return strip->nulls != NULL &&
		   (strip->nulls[(uint32) row / 8] >> (uint32) row % 8 & 1);
}

static inline uint64
mvpbt_strips_tid(const MvpbtStrip *blocks, const MvpbtStrip *offsets, int row)
{
	return (uint64) (uint32) mvpbt_field_value(blocks, row) << 16 |
		   (uint16) mvpbt_field_value(offsets, row);
}

static inline uint64
mvpbt_block_tid(const MvpbtBlock *block, int row)
{
	return mvpbt_strips_tid(&block->strips[MVPBT_FIELD_TID_BLOCK],
							&block->strips[MVPBT_FIELD_TID_OFFSET], row);
}

/* block_builder.c */
typedef struct MvpbtBlockBuilder MvpbtBlockBuilder;

extern MvpbtBlockBuilder *mvpbt_block_builder(const MvpbtKeyDesc *desc);
extern bool mvpbt_block_add(MvpbtBlockBuilder *builder,
							const MvpbtEntry *entry);
extern uint64 mvpbt_block_store(MvpbtBlockBuilder *builder, Page page);

/* block.c; these raise if the page is damaged */
extern void mvpbt_block_open(MvpbtBlock *block, const MvpbtKeyDesc *desc,
							 Page page);
extern const uint8 *mvpbt_block_string(const MvpbtBlock *block,
									   const MvpbtStrip *strip, int64 code,
									   uint8 *space, int *size);
extern int mvpbt_block_key(const MvpbtBlock *block, int row, uint8 *out);
extern void mvpbt_block_halves(const MvpbtBlock *block, int row,
							   MvpbtEntry *entry);
extern void mvpbt_block_decode(const MvpbtBlock *block, int first, int end,
							   MvpbtBatch *batch);
extern void mvpbt_block_decode_keys(const MvpbtBlock *block, int first, int end,
									int stride, MvpbtBatch *batch);
extern bool mvpbt_block_bounds_hold(const MvpbtBlock *block);

/*
 * block_unpack.c
 *
 * A scan has no use for an entry's payload, only for some columns' datums.  So
 * it asks its batches to unpack those columns, each in one loop.  An entry's
 * payload then points to a row of cells: first the set of columns that are NULL
 * or not wanted, and then a number for each column, or the place of its string.
 */
extern void mvpbt_block_unpack(const MvpbtBlock *block, int first, int end,
							   MvpbtBatch *batch);
extern void mvpbt_unpacked_datums(const MvpbtKeyDesc *desc,
								  const MvpbtBatch *batch,
								  const MvpbtEntry *entry, Datum *values,
								  bool *isnull, MvpbtScratch *scratch);
extern Datum mvpbt_dictionary_datum(const MvpbtKeyDesc *desc, int column,
									const uint8 *bytes, int size,
									MvpbtScratch *scratch);

/* block_search.c */
#define MVPBT_NO_GUESS (-1)

extern int mvpbt_block_search(const MvpbtBlock *block, int low, int high,
							  int guess, const MvpbtProbe *probe);

#endif
