/*
 * page.h
 *		The page format.  docs/format.md draws it.
 */
#ifndef MVPBT_PAGE_H
#define MVPBT_PAGE_H

#include "mvpbt/entry.h"
#include "storage/bufpage.h"

#define MVPBT_MAGIC 0x4D565042
#define MVPBT_FORMAT_VERSION 2
#define MVPBT_OLDEST_FORMAT_VERSION 1
#define MVPBT_META_BLOCK 0

typedef enum MvpbtPageType
{
	MVPBT_PAGE_META = 1,
	MVPBT_PAGE_EXTENTS,
	MVPBT_PAGE_LOG,
	MVPBT_PAGE_LEAF,
	MVPBT_PAGE_INNER,
	MVPBT_PAGE_FILTER,
	MVPBT_PAGE_SUMMARY,
	MVPBT_PAGE_OPEN_IDS,
	MVPBT_PAGE_LIST
} MvpbtPageType;

/*
 * Every page starts so.  Its content runs from here to pd_lower.  Tree pages
 * also keep a directory from pd_upper to the end, and the gap is zero.
 */
typedef struct MvpbtPage
{
	char standard[SizeOfPageHeaderData];
	uint64 owner; /* id of the piece, list or log; never reused */
	uint16 type;
	uint16 level;	  /* tree: 0 for a leaf; log: pages left in the extent */
	BlockNumber next; /* in a chain of pages */
} MvpbtPage;

#define MVPBT_PAGE_START ((int) sizeof(MvpbtPage))
#define MVPBT_PAGE_ROOM (BLCKSZ - MVPBT_PAGE_START)
#define mvpbt_page(page) ((MvpbtPage *) (page))
#define mvpbt_lower(page) (((PageHeader) (page))->pd_lower)
#define mvpbt_upper(page) (((PageHeader) (page))->pd_upper)

/* A filter page is lines of 64 bytes; the header takes the first. */
#define MVPBT_FILTER_LINE 64
#define MVPBT_FILTER_LINES (BLCKSZ / MVPBT_FILTER_LINE - 1)

/*
 * A directory is a sorted array of items.  An item has 48 bits of its key's
 * abbreviation, and the 16-bit offset of this head, which the key follows.
 */
typedef struct MvpbtHead
{
	uint16 keylen;
	ItemPointerData tid;
} MvpbtHead;

#define MVPBT_ITEM_OFFSET UINT64CONST(0xFFFF)
#define mvpbt_item(abbrev, offset) (((abbrev) & ~MVPBT_ITEM_OFFSET) | (offset))
#define mvpbt_directory(page)                                                  \
	((const uint64 *) ((const char *) (page) + mvpbt_upper(page)))
#define mvpbt_directory_size(page)                                             \
	((int) ((BLCKSZ - mvpbt_upper(page)) / sizeof(uint64)))

#define MVPBT_RUNNING_IDS 3

/* How a piece's leaves are laid out.  Stored: never renumber. */
typedef enum MvpbtLayout
{
	MVPBT_LAYOUT_ROWS,
	MVPBT_LAYOUT_COLUMNS, /* each leaf is one column block */
	MVPBT_LAYOUTS
} MvpbtLayout;

/* That of new pieces.  In a block, the largest entry must fit a page. */
static inline MvpbtLayout
mvpbt_layout_for(const MvpbtKeyDesc *desc)
{
	return desc->natts > desc->nkeys && BLCKSZ >= 8192 ? MVPBT_LAYOUT_COLUMNS
													   : MVPBT_LAYOUT_ROWS;
}

/* In MvpbtDescriptor.flags. */
#define MVPBT_HAS_HEAD 0x01	 /* the summary starts with an MvpbtPieceHead */
#define MVPBT_IS_LIST 0x02	 /* "summary" starts a list of pieces */
#define MVPBT_IS_OUTPUT 0x04 /* of its merge; without it, an input */
#define MVPBT_KNOWN_DESCRIPTOR_FLAGS 0x07

/*
 * A piece, which is one tree, or a partition, as the metapage lists it.  A
 * partition of one piece has that piece's descriptor.  That of a list sums up
 * its pieces.  The counts of a merge's input are estimates of what is left.
 */
typedef struct MvpbtDescriptor
{
	uint64 id;
	uint64 entries;
	uint64 matter;
	uint64 anti_matter;
	uint64 min_xid;		/* main: of any half; history: of a beginning */
	uint64 max_xid;		/* likewise */
	uint64 min_end;		/* history only */
	uint64 max_end;		/* history only */
	uint64 oldest_open; /* the lowest unsettled id, or 0 */
	/* Transactions that wrote nothing here, since they were still running. */
	TransactionId running[MVPBT_RUNNING_IDS];
	uint32 pages;
	uint32 leaves;
	BlockNumber root;
	BlockNumber summary;
	BlockNumber open_ids; /* or InvalidBlockNumber */
	uint8 history;
	uint8 height;		  /* the root's level */
	uint8 key_columns;	  /* columns in the Bloom filter; 0 for none */
	uint8 prefix_columns; /* likewise for the prefix filter */
	uint8 filter_probes;
	uint8 layout; /* an MvpbtLayout; of a list, the highest */
	uint8 flags;
	uint8 merge; /* the job of the unfinished merge that it is in, or 0 */
} MvpbtDescriptor;

/* A list has no root.  The field counts the leading pieces that are merged. */
#define mvpbt_pieces_gone(d) ((d)->root)

#define mvpbt_is_merge_input(d)                                                \
	((d)->merge != 0 && !((d)->flags & MVPBT_IS_OUTPUT))

/* A list's pages belong to its partition's id with this bit set. */
#define MVPBT_LIST_OWNER (UINT64CONST(1) << 63)

/* What a piece says of itself, so that a list need only point to it. */
typedef struct MvpbtPieceHead
{
	MvpbtDescriptor d; /* as it was written, but without "summary" */
	uint64 first_tid;
	uint64 last_tid;
} MvpbtPieceHead;

/* A list is this, its pieces in key order, and the key of the border. */
typedef struct MvpbtListHead
{
	uint32 npieces;
	uint32 keylen; /* 0 unless it is a merge's output */
	uint64 tid;
} MvpbtListHead;

typedef struct MvpbtPieceRef
{
	uint64 id;
	BlockNumber summary;
	TransactionId oldest_open; /* the low half of the descriptor's, as of now */
} MvpbtPieceRef;

/* A summary has the lowest key, and then one of these and its last key. */
typedef struct MvpbtSegmentHead
{
	BlockNumber filter_block;
	uint32 key_lines;
	uint32 prefix_lines;
	uint32 keylen;
} MvpbtSegmentHead;

/* An id that was running when its partition was written: xid << 2 | status. */
typedef uint64 MvpbtOpenId;

#define mvpbt_open_id(xid, status) ((xid) << 2 | (status))
#define mvpbt_open_xid(id) ((id) >> 2)
#define mvpbt_open_status(id) ((uint8) ((id) % 4))

extern void mvpbt_page_init(Page page, MvpbtPageType type, uint64 owner);
extern void mvpbt_leaf_prefetch(Relation index, BlockNumber block,
								double share);
extern void mvpbt_page_prefetch(Relation index, BlockNumber block);
extern Buffer mvpbt_page_read(Relation index, BlockNumber block,
							  MvpbtPageType type, uint64 owner, int lockmode,
							  BufferAccessStrategy strategy);
extern void mvpbt_page_store(Relation index, BlockNumber block, Page page,
							 BufferAccessStrategy strategy);
extern const uint8 *mvpbt_item_head(const MvpbtKeyDesc *desc, const char *base,
									uint64 item, MvpbtHead *head);
extern int mvpbt_directory_search(const MvpbtKeyDesc *desc, const char *base,
								  const uint64 *items, int low, int high,
								  const MvpbtProbe *probe);

/* truncate.c */
extern Size mvpbt_truncation_size(void);
extern void mvpbt_truncation_attach(void *memory, int tranche);
extern void mvpbt_truncation_install(void);
extern BlockNumber mvpbt_file_size(Relation index);
extern Buffer mvpbt_pin_if_exists(Relation index, BlockNumber block,
								  BufferAccessStrategy strategy);
extern void mvpbt_read_ahead(Relation index, BlockNumber first,
							 BlockNumber end);
extern void mvpbt_file_truncate(Relation index, BlockNumber size);

#endif
