/*
 * index_file.c
 *		A libFuzzer target that reads every part of an index's file.
 *
 * The first byte selects the columns.  Any error is a right answer.
 */
#include "postgres.h"

#include "fmgr.h"
#include "mvpbt/buffer.h"
#include "mvpbt/vector.h"
#include "server.h"

/* Pages that share children can make a walk of any length. */
#define MOST_FILLS 200
#define MOST_PIECES 4
#define TALLEST_LISTED 2

#define COLUMN_INT(size)                                                       \
	.codec = MVPBT_CODEC_INT, .typlen = (size), .byval = true, .bytewise = true
#define COLUMN_DATUM(size) .codec = MVPBT_CODEC_DATUM, .typlen = (size)

int LLVMFuzzerTestOneInput(const uint8 *data, size_t size);

static MvpbtShared shared;
MvpbtShared *mvpbt_shared = &shared;
bool mvpbt_simd;

static Relation index_file;
static MvpbtKeyDesc *desc;
static PGAlignedBlock metapage;
static const MvpbtPartition *output; /* of the last merge that was met */

static int
compare_words(Datum a, Datum b, SortSupport support)
{
	return (a > b) - (a < b);
}

static int
compare_varlenas(Datum a, Datum b, SortSupport support)
{
	Size size = Min(VARSIZE(DatumGetPointer(a)), VARSIZE(DatumGetPointer(b)));

	return memcmp(DatumGetPointer(a), DatumGetPointer(b), size);
}

/* The indexes of seeds.sql, in order. */
static const struct
{
	int nkeys;
	int natts;
	int nbytewise;
	MvpbtColumn columns[4];
} shapes[] = {
	{1, 1, 1, {{COLUMN_INT(8)}}},
	{2,
	 4,
	 1,
	 {{COLUMN_INT(4), .desc = true, .nulls_first = true, .flip = 0xFF},
	  {.codec = MVPBT_CODEC_TEXT,
	   .typlen = -1,
	   .c_order = true,
	   .order.comparator = compare_varlenas},
	  {COLUMN_DATUM(-1), .numeric = true},
	  {COLUMN_INT(2)}}},
	{3,
	 3,
	 1,
	 {{.codec = MVPBT_CODEC_FIXED, .typlen = 16, .bytewise = true},
	  {COLUMN_DATUM(8), .byval = true, .order.comparator = compare_words},
	  {COLUMN_DATUM(-1), .order.comparator = compare_varlenas}}},
};

static void
describe(uint8 byte)
{
	int shape = byte % (int) lengthof(shapes);
	Size size = shapes[shape].natts * sizeof(MvpbtColumn);

	desc = palloc0(sizeof(MvpbtKeyDesc) + size);
	desc->nkeys = shapes[shape].nkeys;
	desc->natts = shapes[shape].natts;
	desc->nbytewise = shapes[shape].nbytewise;
	desc->nhashed = desc->nkeys;
	desc->bytewise = desc->nbytewise == desc->nkeys;
	memcpy(desc->columns, shapes[shape].columns, size);
}

static void
decode(const uint8 *key, int keylen, const uint8 *payload, int paylen)
{
	static uint64 space[MVPBT_SCRATCH_SIZE / sizeof(uint64)];
	char *scratch = (char *) space;
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];

	mvpbt_decode_columns(desc, 0, desc->nkeys, key, keylen, values, isnull,
						 &scratch);
	if (paylen > 0)
		mvpbt_decode_columns(desc, desc->nkeys, desc->natts, payload, paylen,
							 values, isnull, &scratch);
}

static void
walk(MvpbtPartition *partition, const MvpbtEntry *from, int direction)
{
	MvpbtReader reader = {.partition = partition};
	MvpbtBatch batch = {0};
	MvpbtStep step = MVPBT_STEP_MORE;
	MvpbtPosition ahead;
	MvpbtProbe probe;

	mvpbt_probe_at(desc, from->key, from->keylen, from->tid, direction, &probe);
	mvpbt_partition_ahead(partition, index_file, desc, &probe, direction, 1,
						  &ahead);
	for (int i = 0; i < MOST_FILLS && step == MVPBT_STEP_MORE; i++)
	{
		batch.count = batch.used = 0;
		step = mvpbt_reader_fill(&reader, index_file, desc, i ? NULL : &probe,
								 i % 2 ? &probe : NULL, direction, 1 + i, NULL,
								 &batch);
		for (MvpbtEntry *e = batch.entries; batch.count > 0; batch.count--, e++)
		{
			mvpbt_piece_settle(reader.piece, &e->begin);
			(void) mvpbt_entry_probe(desc, e, &probe);
			decode(e->key, e->keylen, e->payload, e->paylen);
		}
	}
}

/* Both sets of kernels must find the same numbers. */
static void
read_vectors(const MvpbtRun *run)
{
	static MvpbtScratch scratch;
	MvpbtVectors fast = {.desc = desc};
	MvpbtVectors portable = {.desc = desc};

	mvpbt_simd = true;
	mvpbt_vectors_start(&fast, run);
	mvpbt_simd = false;
	mvpbt_vectors_start(&portable, run);
	for (int i = 0; i < desc->natts; i++)
		if (memcmp(mvpbt_vector(&fast, i)->values,
				   mvpbt_vector(&portable, i)->values,
				   run->end * sizeof(int64)) != 0)
			abort();
	for (int row = 0; row < run->end; row++)
	{
		bool isnull;

		scratch.used = 0;
		for (int i = 0; i < desc->natts; i++)
			(void) mvpbt_vector_datum(&fast, i, row, &scratch, &isnull);
	}
}

/* Reads a piece's first block as a sweep does, and hides it by itself. */
static void
read_block(MvpbtPartition *partition, const MvpbtEntry *from)
{
	MvpbtRun *run = palloc0(sizeof(MvpbtRun));
	MvpbtReader reader = {.partition = partition};
	MvpbtBatch batch = {.leaf = run->page.data};
	MvpbtProbe probe;

	mvpbt_probe_at(desc, from->key, from->keylen, from->tid, 1, &probe);
	mvpbt_reader_fill(&reader, index_file, desc, &probe, NULL, 1, 1, NULL,
					  &batch);
	if (!batch.has_leaf)
		return;
	mvpbt_block_open(&run->block, desc, run->page.data);
	(void) mvpbt_block_bounds_hold(&run->block);
	run->end = run->block.count;
	mvpbt_mask_fill(&run->live, 0, run->end);
	run->hiding = run->live;
	read_vectors(run);
	(void) mvpbt_run_hide(desc, run, run);
}

/* Reads a piece's first entries as an index-only scan does. */
static void
read_unpacked(MvpbtPartition *partition, const MvpbtEntry *from)
{
	static MvpbtScratch scratch;
	MvpbtReader reader = {.partition = partition};
	MvpbtBatch batch = {0};
	MvpbtProbe probe;

	batch.unpacking.is_asked = true;
	batch.unpacking.wanted = ((MvpbtColumns) 1 << desc->natts) - 1;
	mvpbt_probe_at(desc, from->key, from->keylen, from->tid, 1, &probe);
	mvpbt_reader_fill(&reader, index_file, desc, &probe, NULL, 1, 8, NULL,
					  &batch);
	for (int i = 0; batch.unpacking.is_done && i < batch.count; i++)
	{
		const MvpbtEntry *entry = &batch.entries[i];
		Datum values[INDEX_MAX_KEYS];
		bool isnull[INDEX_MAX_KEYS];

		if (entry->abbrev != mvpbt_abbreviate(desc, entry->key, entry->keylen))
			abort();
		mvpbt_unpacked_datums(desc, &batch, entry, values, isnull, &scratch);
	}
}

static void
read_piece(MvpbtPartition *partition, const MvpbtPiece *piece)
{
	MvpbtBlocks leaves;

	for (int i = 0; i < piece->nsegments; i++)
		mvpbt_filter_test(index_file, piece, &piece->segments[i], i % 2,
						  piece->segments[i].last.abbrev);
	if (piece->d.height <= TALLEST_LISTED)
		mvpbt_piece_leaves(piece, index_file, desc, partition->floor, NULL,
						   &leaves);
	read_block(partition, &piece->first);
	read_unpacked(partition, &piece->first);
	walk(partition, &piece->first, 1);
	walk(partition, &piece->last, -1);
}

static void
read_partition(const void *descriptor)
{
	MvpbtPartition *partition = mvpbt_partition_load(
		index_file, desc, descriptor, 1,
		mvpbt_is_merge_input((const MvpbtDescriptor *) descriptor) ? output
																   : NULL);

	if (partition == NULL)
		return;
	if (partition->d.flags & MVPBT_IS_OUTPUT)
		output = partition;
	for (int i = 0; i < Min(partition->npieces, MOST_PIECES); i++)
	{
		const MvpbtPiece *piece =
			mvpbt_piece_at(partition, index_file, desc, i);

		if (piece != NULL)
			read_piece(partition, piece);
	}
}

static bool
take_record(const MvpbtRecord *record, void *pn)
{
	mvpbt_tree_insert(pn, desc, record);
	decode(record->key, record->keylen, record->payload, record->paylen);
	return ((MvpbtPn *) pn)->tail.pages < 64;
}

static void
read_log(const void *log)
{
	MvpbtPn pn = {.local = palloc(1), .tail = MVPBT_LOG_START};
	MvpbtLogPosition end = MVPBT_LOG_START;

	mvpbt_tree_create(&pn);
	mvpbt_log_read(index_file, log, &pn.tail, take_record, &pn);
	mvpbt_log_read(index_file, log, &end, NULL, NULL);
}

static void
read_index(const void *unused)
{
	const MvpbtMeta *meta = mvpbt_meta(metapage.data);
	int count;

	output = NULL;
	mvpbt_meta_copy(index_file, &metapage);
	for (uint32 i = 0; i < meta->npartitions; i++)
		fuzz_try(read_partition, &meta->partitions[i]);
	for (int i = 0; i < MVPBT_LOGS; i++)
		fuzz_try(read_log, &meta->logs[i]);
	mvpbt_extents_in_use(index_file, &count);
}

int
LLVMFuzzerTestOneInput(const uint8 *data, size_t size)
{
	if (size == 0)
		return 0;
	index_file = fuzz_open(data + 1, size - 1);
	describe(data[0]);
	mvpbt_filter_cache_attach(palloc(mvpbt_filter_cache_size(1)), 1);
	fuzz_try(read_index, NULL);
	return 0;
}
