/*
 * partition.h
 *		Writing and reading one immutable partition.
 */
#ifndef MVPBT_PARTITION_H
#define MVPBT_PARTITION_H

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
} MvpbtAllocator;

/* extent_io.c */
extern void mvpbt_file_extend(Relation index, BlockNumber from, uint32 length);
extern void mvpbt_file_write(Relation index, BlockNumber start, char *pages,
							 int count);
extern const char *mvpbt_io_method_in_effect(void);

/* writer.c: pages in, block numbers out, in order */
typedef struct MvpbtWriter MvpbtWriter;

extern MvpbtWriter *mvpbt_writer_begin(Relation index, uint64 owner,
									   const MvpbtAllocator *allocator,
									   uint32 expected_pages);
extern BlockNumber mvpbt_writer_reserve(MvpbtWriter *writer, uint32 pages);
extern BlockNumber mvpbt_writer_put(MvpbtWriter *writer, Page page);
extern BlockNumber mvpbt_writer_put_chain(MvpbtWriter *writer,
										  MvpbtPageType type, const char *data,
										  Size size);
extern uint32 mvpbt_writer_end(MvpbtWriter *writer);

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
extern MvpbtDescriptor mvpbt_builder_end(MvpbtBuilder *builder);

/* A stretch of keys with filters of its own. */
typedef struct MvpbtSegment
{
	MvpbtSegmentHead head;
	MvpbtEntry last; /* its highest key, with the highest TID */
} MvpbtSegment;

/* What a backend remembers of a partition. */
typedef struct MvpbtPartition
{
	MvpbtDescriptor d;
	uint64 identity; /* of the index file; a copied database has its own */
	MemoryContext context;
	int users;
	MvpbtEntry first; /* the lowest key, with the lowest TID */
	int nsegments;
	MvpbtSegment *segments;
	int nopen;
	MvpbtOpenId *open_ids;
	Page root;		  /* a copy, unless the root is a leaf */
	uint8 streaks[2]; /* lookups in a row that found their key, or prefix */
} MvpbtPartition;

typedef enum MvpbtStep
{
	MVPBT_STEP_MORE,
	MVPBT_STEP_END,	 /* nothing follows what was returned */
	MVPBT_STEP_STALE /* the pages have a new owner; reload the list */
} MvpbtStep;

/* A place in a partition's tree.  It pins nothing. */
typedef struct MvpbtReader
{
	const MvpbtPartition *partition;
	BlockNumber blocks[MVPBT_MAX_HEIGHT + 1]; /* by level */
	int16 items[MVPBT_MAX_HEIGHT + 1];
} MvpbtReader;

/* summary.c */
extern MvpbtPartition *mvpbt_partition_load(Relation index,
											const MvpbtKeyDesc *desc,
											const MvpbtDescriptor *descriptor,
											uint64 identity);
extern void mvpbt_partition_settle(const MvpbtPartition *partition,
								   MvpbtHalf *half);

/* filter.c */
extern void mvpbt_filter_foresee(const MvpbtPartition *partition,
								 const MvpbtSegment *segment, bool prefix,
								 uint64 hash);
extern MvpbtStep mvpbt_filter_test(Relation index,
								   const MvpbtPartition *partition,
								   const MvpbtSegment *segment, bool prefix,
								   uint64 hash);

/* reader.c */
extern bool mvpbt_partition_ahead(const MvpbtPartition *partition,
								  Relation index, const MvpbtKeyDesc *desc,
								  const MvpbtProbe *from, int direction,
								  int leaves, MvpbtPosition *ahead);
extern MvpbtStep mvpbt_reader_fill(MvpbtReader *reader, Relation index,
								   const MvpbtKeyDesc *desc,
								   const MvpbtProbe *seek,
								   const MvpbtProbe *upper, int direction,
								   int groups, BufferAccessStrategy strategy,
								   MvpbtBatch *batch);

#endif
