/*
 * partition.h
 *		Writing and reading immutable partitions.
 *
 * A partition is a row of pieces in (key, TID) order, most often only one.  A
 * piece is a tree with filters.  An unfinished merge has a border: its output
 * has all that lies below, and its inputs count only from there on.
 */
#ifndef MVPBT_PARTITION_H
#define MVPBT_PARTITION_H

#include "lib/stringinfo.h"
#include "mvpbt/page.h"

#define MVPBT_MAX_HEIGHT 40

typedef struct MvpbtExtent
{
	BlockNumber start;
	uint32 length;
	bool fresh; /* just added to the file, so no reader knows it */
} MvpbtExtent;

/* How a writer gets space, and returns what it did not use. */
typedef struct MvpbtAllocator
{
	MvpbtExtent (*take)(Relation index, uint64 owner, uint32 least,
						uint32 wanted);
	void (*trim)(Relation index, uint64 owner, BlockNumber start,
				 uint32 length);
	bool bulk; /* take long extents, and write through a ring of buffers */
} MvpbtAllocator;

/* extent_io.c */
extern void mvpbt_file_extend(Relation index, BlockNumber from, uint32 length);
extern void mvpbt_file_write(Relation index, BlockNumber start, char *pages,
							 int count);
extern const char *mvpbt_io_method_in_effect(void);

/* writer.c: pages in, block numbers out, in order */
typedef struct MvpbtWriter MvpbtWriter;

extern BufferAccessStrategy mvpbt_merge_ring(bool to_write);
extern MvpbtWriter *mvpbt_writer_begin(Relation index, uint64 owner,
									   const MvpbtAllocator *allocator,
									   uint32 expected_pages);
extern BlockNumber mvpbt_writer_reserve(MvpbtWriter *writer, uint32 pages);
extern BlockNumber mvpbt_writer_put(MvpbtWriter *writer, Page page);
extern BlockNumber mvpbt_writer_put_chain(MvpbtWriter *writer,
										  MvpbtPageType type, const char *data,
										  Size size);
extern uint32 mvpbt_writer_pages(const MvpbtWriter *writer);
extern void mvpbt_writer_end(MvpbtWriter *writer);

/* leaf.c: groups of entries, each decodable alone */
typedef struct MvpbtGroup
{
	int count;
	int key_bytes; /* of the keys that need expanding */
	int size;
	int last_paylen;
	uint64 abbrev;
	uint64 last_xid;
	MvpbtPosition first;
	MvpbtPosition last;
	uint8 body[BLCKSZ];
} MvpbtGroup;

extern bool mvpbt_group_add(const MvpbtKeyDesc *desc, MvpbtGroup *group,
							const MvpbtEntry *entry, int room);
extern int mvpbt_group_store(MvpbtGroup *group, uint8 *out);
extern bool mvpbt_group_decode(const MvpbtKeyDesc *desc, Page page, int item,
							   const MvpbtProbe *lower, const MvpbtProbe *upper,
							   MvpbtBatch *batch);

/* filter.c */
extern uint32 mvpbt_filter_lines(uint32 keys, int bits_per_key);
extern int mvpbt_filter_probes(int bits_per_key);
extern uint32 mvpbt_filter_line_of(uint64 hash, uint32 lines);
extern void mvpbt_filter_set(uint8 *line, uint64 hash, int probes);
extern Size mvpbt_filter_cache_size(int pages);
extern void mvpbt_filter_cache_attach(void *memory, int pages);

/* builder.c */
typedef struct MvpbtBuilder MvpbtBuilder;

extern MvpbtBuilder *mvpbt_builder_begin(Relation index,
										 const MvpbtKeyDesc *desc, uint64 id,
										 bool history,
										 const MvpbtAllocator *allocator,
										 uint32 expected_pages);
extern void mvpbt_builder_add(MvpbtBuilder *builder, const MvpbtEntry *entry);
extern uint32 mvpbt_builder_pages(const MvpbtBuilder *builder);
extern MvpbtDescriptor mvpbt_builder_end(MvpbtBuilder *builder);

/* A stretch of keys with filters of its own. */
typedef struct MvpbtSegment
{
	MvpbtSegmentHead head;
	MvpbtEntry last; /* its highest key, with the highest TID */
} MvpbtSegment;

/* What a backend remembers of a piece. */
typedef struct MvpbtPiece
{
	MvpbtEntry last;  /* the highest key and TID; from release 1.0, any TID */
	MvpbtEntry first; /* likewise the lowest; from release 1.0, TID 0 */
	MvpbtDescriptor d;
	uint64 identity; /* of the index file; a copied database has its own */
	MemoryContext context;
	int users;
	int nsegments;
	MvpbtSegment *segments;
	int nopen;
	MvpbtOpenId *open_ids;
	/* A copy of the root page's content and directory, unless it is a leaf. */
	int root_count;
	char *root;
	uint64 *root_items;
} MvpbtPiece;

/* What a backend remembers of a partition. */
typedef struct MvpbtPartition
{
	MvpbtDescriptor d;
	uint64 identity;
	MemoryContext context; /* the pieces' contexts are beside it */
	int users;
	int npieces; /* can be 0 for a merge's output */
	int recent;	 /* the piece that the last search found */
	MvpbtPieceRef *refs;
	MvpbtPiece **pieces; /* each NULL until it is needed */
	uint64 *ends;	  /* their last keys' abbreviations, or 0 until searched */
	uint64 border_id; /* the output that border is from, or 0 for none */
	MvpbtEntry border;
	MvpbtProbe *floor; /* just below the border, if that cuts this partition */
	uint8 streaks[2];  /* lookups in a row that found their key, or prefix */
} MvpbtPartition;

/* The result of a read.  It has nothing to do with the steps of a merge. */
typedef enum MvpbtStep
{
	MVPBT_STEP_MORE,
	MVPBT_STEP_END,	 /* nothing follows what was returned */
	MVPBT_STEP_STALE /* the pages have a new owner; reload the list */
} MvpbtStep;

/* A place in a partition.  It pins nothing. */
typedef struct MvpbtReader
{
	MvpbtPartition *partition;
	const MvpbtPiece *piece; /* the one that the last batch came from */
	int number;				 /* of that piece */
	BlockNumber blocks[MVPBT_MAX_HEIGHT + 1]; /* by level */
	int16 items[MVPBT_MAX_HEIGHT + 1];
} MvpbtReader;

/* summary.c */
extern bool mvpbt_read_chain(Relation index, uint64 owner, BlockNumber block,
							 MvpbtPageType type, StringInfo out);
extern void mvpbt_check_descriptor(Relation index, const MvpbtDescriptor *d);
extern MvpbtPiece *mvpbt_piece_load(Relation index, const MvpbtKeyDesc *desc,
									const MvpbtPartition *partition,
									int number);
extern void mvpbt_piece_settle(const MvpbtPiece *piece, MvpbtHalf *half);

/* list.c */
typedef struct MvpbtList
{
	int npieces;
	MvpbtPieceRef *refs;
	MvpbtEntry border; /* keylen 0 for none */
	void *memory;	   /* of a list that was read: what the above point into */
} MvpbtList;

extern MvpbtPieceRef mvpbt_piece_ref(const MvpbtDescriptor *d);
extern bool mvpbt_list_read(Relation index, const MvpbtDescriptor *d,
							MvpbtList *list);
extern void mvpbt_list_write(Relation index, const MvpbtAllocator *allocator,
							 const MvpbtList *list, uint64 id,
							 MvpbtDescriptor *d);
extern void mvpbt_list_count(MvpbtDescriptor *sum, const MvpbtDescriptor *piece,
							 bool first);

/* pieces.c */
extern MvpbtPartition *mvpbt_partition_load(Relation index,
											const MvpbtKeyDesc *desc,
											const MvpbtDescriptor *descriptor,
											uint64 identity,
											const MvpbtPartition *output);
extern void mvpbt_partition_free(MvpbtPartition *partition);
extern MvpbtPiece *mvpbt_partition_fetch(MvpbtPartition *partition,
										 Relation index,
										 const MvpbtKeyDesc *desc, int number);
extern int mvpbt_partition_search(MvpbtPartition *partition, Relation index,
								  const MvpbtKeyDesc *desc,
								  const MvpbtProbe *probe);

/* One of the partition's pieces, or NULL if it is gone. */
static inline MvpbtPiece *
mvpbt_piece_at(MvpbtPartition *partition, Relation index,
			   const MvpbtKeyDesc *desc, int number)
{
	MvpbtPiece *piece = partition->pieces[number];

	return likely(piece != NULL)
			   ? piece
			   : mvpbt_partition_fetch(partition, index, desc, number);
}

/*
 * The first piece that does not end below the probe, or else the last.  Sets
 * *number.  NULL if a piece is gone.  The partition must have some piece.
 */
static inline MvpbtPiece *
mvpbt_piece_for(MvpbtPartition *partition, Relation index,
				const MvpbtKeyDesc *desc, const MvpbtProbe *probe, int *number)
{
	*number = partition->npieces == 1
				  ? 0
				  : mvpbt_partition_search(partition, index, desc, probe);
	return *number < 0 ? NULL : mvpbt_piece_at(partition, index, desc, *number);
}

/* Has a merge taken the first entries of this piece of the partition? */
static inline bool
mvpbt_piece_is_cut(const MvpbtPartition *partition, const MvpbtKeyDesc *desc,
				   const MvpbtPiece *piece)
{
	return unlikely(partition->floor != NULL) &&
		   piece == partition->pieces[0] &&
		   mvpbt_entry_compare(desc, &piece->first, &partition->border) < 0;
}

/* filter.c */
extern void mvpbt_filter_prefetch(const MvpbtPiece *piece,
								  const MvpbtSegment *segment, bool prefix,
								  uint64 hash);
extern MvpbtStep mvpbt_filter_test(Relation index, const MvpbtPiece *piece,
								   const MvpbtSegment *segment, bool prefix,
								   uint64 hash);

/* reader.c */
typedef struct MvpbtBlocks
{
	BlockNumber *blocks;
	int count;
	int capacity;
} MvpbtBlocks;

extern bool mvpbt_piece_leaves(const MvpbtPiece *piece, Relation index,
							   const MvpbtKeyDesc *desc, const MvpbtProbe *from,
							   const MvpbtProbe *to, MvpbtBlocks *leaves);
extern bool mvpbt_partition_ahead(MvpbtPartition *partition, Relation index,
								  const MvpbtKeyDesc *desc,
								  const MvpbtProbe *from, int direction,
								  int leaves, MvpbtPosition *ahead);
extern MvpbtStep mvpbt_reader_fill(MvpbtReader *reader, Relation index,
								   const MvpbtKeyDesc *desc,
								   const MvpbtProbe *seek,
								   const MvpbtProbe *upper, int direction,
								   int groups, BufferAccessStrategy strategy,
								   MvpbtBatch *batch);

#endif
