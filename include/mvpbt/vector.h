/*
 * vector.h
 *		Reading a range in no order, as runs of entries and vectors of values.
 *
 * A run is a stretch of one source's entries: a column block, or a batch from
 * PN or from a leaf of rows.  A mask tells which of them the snapshot sees.
 */
#ifndef MVPBT_VECTOR_H
#define MVPBT_VECTOR_H

#include "mvpbt/block.h"
#include "mvpbt/scan.h"
#include "port/pg_bitutils.h"

#define MVPBT_RUN_ROWS MVPBT_BLOCK_ROWS
#define MVPBT_MASK_WORDS (MVPBT_RUN_ROWS / 64)

/* A set of a run's rows. */
typedef struct MvpbtMask
{
	uint64 words[MVPBT_MASK_WORDS];
} MvpbtMask;

static inline bool
mvpbt_mask_has(const MvpbtMask *mask, uint32 row)
{
	return mask->words[row / 64] >> row % 64 & 1;
}

static inline void
mvpbt_mask_add(MvpbtMask *mask, uint32 row)
{
	mask->words[row / 64] |= UINT64CONST(1) << row % 64;
}

static inline void
mvpbt_mask_remove(MvpbtMask *mask, uint32 row)
{
	mask->words[row / 64] &= ~(UINT64CONST(1) << row % 64);
}

static inline void
mvpbt_mask_intersect(MvpbtMask *restrict mask, const MvpbtMask *restrict other)
{
	for (int i = 0; i < MVPBT_MASK_WORDS; i++)
		mask->words[i] &= other->words[i];
}

static inline void
mvpbt_mask_unite(MvpbtMask *restrict mask, const MvpbtMask *restrict other)
{
	for (int i = 0; i < MVPBT_MASK_WORDS; i++)
		mask->words[i] |= other->words[i];
}

static inline void
mvpbt_mask_subtract(MvpbtMask *restrict mask, const MvpbtMask *restrict other)
{
	for (int i = 0; i < MVPBT_MASK_WORDS; i++)
		mask->words[i] &= ~other->words[i];
}

static inline bool
mvpbt_mask_is_empty(const MvpbtMask *mask)
{
	for (int i = 0; i < MVPBT_MASK_WORDS; i++)
		if (mask->words[i] != 0)
			return false;
	return true;
}

static inline int
mvpbt_mask_count(const MvpbtMask *mask)
{
	return (int) pg_popcount((const char *) mask->words, sizeof(MvpbtMask));
}

/* The first row of the set from that one on, or MVPBT_RUN_ROWS. */
static inline int
mvpbt_mask_next(const MvpbtMask *mask, uint32 row)
{
	for (; row < MVPBT_RUN_ROWS; row = (row | 63) + 1)
	{
		uint64 word = mask->words[row / 64] >> row % 64;

		if (word != 0)
			return (int) row + pg_rightmost_one_pos64(word);
	}
	return MVPBT_RUN_ROWS;
}

/* The loop's body may remove its row from the set. */
#define mvpbt_foreach_row(row, mask)                                           \
	for (int(row) = mvpbt_mask_next(mask, 0); (row) < MVPBT_RUN_ROWS;          \
		 (row) = mvpbt_mask_next(mask, (row) + 1))

/* kernels.c: the hot loops; arrays have MVPBT_RUN_ROWS elements */
#define MVPBT_UNPACK_SLACK 128

typedef struct MvpbtKernels
{
	/* May read MVPBT_UNPACK_SLACK bytes past the numbers, and set 7 more. */
	void (*unpack)(const MvpbtStrip *strip, int count, int64 *values);
	/* Adds to found those of the rows whose value is from low to high. */
	void (*find)(const int64 *values, const MvpbtMask *rows, int64 low,
				 int64 high, MvpbtMask *found);
	/* Likewise, those for which bit (value - least) is set in members. */
	void (*find_members)(const int64 *values, const MvpbtMask *rows,
						 int64 least, uint64 members, MvpbtMask *found);
	/* The sum of the rows' values.  It wraps around on overflow. */
	int64 (*sum)(const int64 *values, const MvpbtMask *rows);
	/* The greatest, or with a flip of -1 the least. */
	int64 (*extreme)(const int64 *values, const MvpbtMask *rows, int64 flip);
} MvpbtKernels;

extern const MvpbtKernels *mvpbt_kernels(void);
extern int mvpbt_mask_list(const MvpbtMask *mask, uint16 *rows);
extern void mvpbt_mask_fill(MvpbtMask *mask, int first, int end);
extern void mvpbt_mask_of_nulls(MvpbtMask *mask, const MvpbtStrip *strip,
								int count);

/* kernels_avx2.c; NULL if this processor or this build lacks them */
extern const MvpbtKernels *mvpbt_avx2_kernels(void);

/* run.c */
#define MVPBT_ORDER_SLACK 24

typedef struct MvpbtRun
{
	MvpbtSource *source;
	const MvpbtEntry *entries; /* NULL for a column block */
	int first;				   /* the rows within the range */
	int end;
	MvpbtMask live;
	MvpbtMask hiding; /* rows that hide their (key, TID) in older sources */

	/* Numbers that ascend with the rows, set when hide.c needs them. */
	bool has_order;
	bool order_is_key; /* equal numbers mean equal keys */
	int64 order[MVPBT_RUN_ROWS + MVPBT_ORDER_SLACK];
	bool has_tids; /* likewise */
	int64 tids[MVPBT_RUN_ROWS];

	bool reads_ahead;
	BlockNumber hinted; /* where the read-ahead ends */
	MvpbtPosition last;
	MvpbtBlock block;
	PGAlignedBlock page;
	uint8 slack[MVPBT_UNPACK_SLACK];
} MvpbtRun;

static inline uint64
mvpbt_run_tid(const MvpbtRun *run, int row)
{
	return run->entries ? run->entries[row].tid
						: mvpbt_block_tid(&run->block, row);
}

extern MvpbtStep mvpbt_run_fill(MvpbtRun *run, MvpbtCursor *cursor,
								const MvpbtProbe *from);
extern void mvpbt_run_cut(MvpbtRun *run, const MvpbtKeyDesc *desc,
						  const MvpbtProbe *probe);

/* judge.c */
extern void mvpbt_judge_block(MvpbtRun *run, MvpbtViewer *viewer);

/* hide.c */
extern int mvpbt_run_hide(const MvpbtKeyDesc *desc, MvpbtRun *newer,
						  MvpbtRun *older);

/* sweep.c; a scan starts it zeroed but for the first two fields */
typedef struct MvpbtSweep
{
	/* May some entry of the block pass the scan's filter? */
	bool (*may_match)(void *arg, const MvpbtBlock *block);
	void *arg;

	/* What has been read, for EXPLAIN.  The caller may reset these. */
	uint64 blocks;
	uint64 skipped_blocks;
	uint64 row_entries;

	MvpbtRun *runs[MVPBT_MAX_SOURCES]; /* by the cursor's sources */
	int nactive;
	MvpbtRun *active[MVPBT_MAX_SOURCES];
	MvpbtRun *returned; /* the active run that must be filled anew */
	bool is_stale;		/* a source is gone; the others are being emptied */
	uint64 runs_read;
} MvpbtSweep;

extern MvpbtRun *mvpbt_sweep_next(MvpbtSweep *sweep, MvpbtCursor *cursor);
extern void mvpbt_sweep_free(MvpbtSweep *sweep);

/* vectors.c */

/* One column of a run.  Only the values of live rows mean anything. */
typedef struct MvpbtVector
{
	MvpbtForm form; /* never MVPBT_FORM_NULLS */
	int scale;
	bool has_nulls;
	MvpbtMask nulls; /* set only with has_nulls */
	int64 least;
	/* No value, not even a NULL's, is above least + span. */
	uint64 span;
	int64 values[MVPBT_RUN_ROWS];
} MvpbtVector;

/* The columns of the run in hand, each decoded when it is first asked for. */
typedef struct MvpbtVectors
{
	const MvpbtKeyDesc *desc;
	const MvpbtKernels *kernels;
	const MvpbtRun *run;
	uint64 decoded; /* a bit for each column */
	MemoryContext context;
	MvpbtVector *columns[INDEX_MAX_KEYS];
} MvpbtVectors;

static inline bool
mvpbt_vector_is_null(const MvpbtVector *vector, int row)
{
	return vector->has_nulls && mvpbt_mask_has(&vector->nulls, row);
}

extern void mvpbt_vectors_start(MvpbtVectors *vectors, const MvpbtRun *run);
extern void mvpbt_vectors_free(MvpbtVectors *vectors);
extern const MvpbtVector *mvpbt_vector(MvpbtVectors *vectors, int column);
extern const uint8 *mvpbt_vector_string(const MvpbtVectors *vectors, int column,
										int row, uint8 *space, int *size);
extern Datum mvpbt_string_datum(const MvpbtVectors *vectors, int column,
								int row, MvpbtScratch *scratch);

/*
 * A live row's datum in a column that has been asked for.  One by reference
 * goes to the scratch, or for an inflated column to the current context.
 */
static inline Datum
mvpbt_vector_datum(const MvpbtVectors *vectors, int column, int row,
				   MvpbtScratch *scratch, bool *isnull)
{
	const MvpbtVector *vector = vectors->columns[column];
	char *space = scratch->space + scratch->used;

	*isnull = mvpbt_vector_is_null(vector, row);
	if (*isnull || vector->form == MVPBT_FORM_INTEGERS)
		return (Datum) vector->values[row];
	if (vector->form == MVPBT_FORM_STRINGS)
		return mvpbt_string_datum(vectors, column, row, scratch);
	scratch->used += MVPBT_DECIMAL_BYTES;
	return mvpbt_decimal_datum(vector->values[row], vector->scale, space);
}

#endif
