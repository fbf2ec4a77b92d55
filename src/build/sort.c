/*
 * sort.c
 *		Sorting a build's entries within a memory limit.
 *
 * tuplesort cannot be given a comparison of our own, so runs are sorted here,
 * spilled to temporary files, and merged through a heap.  The last merge can
 * also take in the output of other processes' sorts, as streams of batches.
 */
#include "postgres.h"

#include "commands/tablespace.h"
#include "lib/binaryheap.h"
#include "miscadmin.h"
#include "mvpbt/build.h"
#include "storage/buffile.h"
#include "utils/memutils.h"

#define BLOCK_SIZE 65536
#define FEWEST_RUNS 6
#define MOST_RUNS 200

/* With less, the runs' buffers would leave no room for entries. */
#define LEAST_KILOBYTES 512

/* A packed entry: this, its halves if they have ids, its key, its payload. */
typedef struct Packed
{
	ItemPointerData tid;
	uint16 keylen;
	uint16 paylen;
	uint16 halves;
} Packed;

typedef struct SortItem
{
	uint64 abbrev;
	const Packed *packed;
} SortItem;

/* A file, a stream, or with neither the sort's own items. */
typedef struct Run
{
	BufFile *file;
	MvpbtSortStream stream;
	void *stream_arg;
	const char *batch;
	Size batch_left;
	SortItem item;
	PGAlignedBlock current;
} Run;

struct MvpbtSort
{
	const MvpbtKeyDesc *desc;
	MemoryContext context;
	MemoryContext blocks;
	Size limit;
	Size used;
	char *block;
	Size block_left;
	SortItem *items;
	Size count;
	Size capacity;
	Size next;
	bool reading;
	int nruns;
	Run *runs[MOST_RUNS];
	List *others; /* runs that are no files */
	binaryheap *heap;
	bool top_is_read;
};

static inline const uint8 *
key_of(const Packed *packed)
{
	return (const uint8 *) (packed + 1) + packed->halves * sizeof(MvpbtHalf);
}

static inline Size
size_of(const Packed *packed)
{
	return key_of(packed) - (const uint8 *) packed + packed->keylen +
		   packed->paylen;
}

/* Unlike stored abbreviations, these also cover leading text in C order. */
static uint64
abbreviate(const MvpbtKeyDesc *desc, const uint8 *key, int keylen)
{
	PGAlignedBlock space;
	char *scratch = space.data;
	uint64 abbrev;

	if (!desc->columns[0].c_order)
		return mvpbt_abbreviate(desc, key, keylen);
	if (mvpbt_lead_is_null(key[0]))
		return key[0] == MVPBT_LEAD_NULL_FIRST ? 0 : PG_UINT64_MAX;
	if (key[0] == MVPBT_LEAD_PLAIN)
		abbrev = mvpbt_leading_bytes(key + 1,
									 (int) strnlen((const char *) key + 1, 8));
	else
	{
		Datum datum;
		bool isnull;
		text *start;

		mvpbt_decode_columns(desc, 0, 1, key, keylen, &datum, &isnull,
							 &scratch);
		start = DatumGetTextPSlice(datum, 0, 8);
		abbrev = mvpbt_leading_bytes((uint8 *) VARDATA_ANY(start),
									 (int) VARSIZE_ANY_EXHDR(start));
		pfree(start);
		mvpbt_release_datum(&desc->columns[0], datum);
	}
	return desc->columns[0].desc ? ~abbrev : abbrev;
}

static pg_noinline int
compare_packed(const Packed *a, const Packed *b, const MvpbtKeyDesc *desc)
{
	int order =
		mvpbt_compare_keys(desc, key_of(a), a->keylen, key_of(b), b->keylen);

	return order != 0 ? order
					  : ItemPointerCompare((ItemPointer) &a->tid,
										   (ItemPointer) &b->tid);
}

static inline int
compare_items(const SortItem *a, const SortItem *b, const MvpbtKeyDesc *desc)
{
	if (a->abbrev != b->abbrev)
		return a->abbrev < b->abbrev ? -1 : 1;
	return compare_packed(a->packed, b->packed, desc);
}

#define ST_SORT sort_items
#define ST_ELEMENT_TYPE SortItem
#define ST_COMPARE_ARG_TYPE const MvpbtKeyDesc
#define ST_COMPARE(a, b, desc) compare_items(a, b, desc)
#define ST_CHECK_FOR_INTERRUPTS
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

/* The heap keeps its greatest on top, so the order is turned round. */
static int
compare_runs(Datum a, Datum b, void *desc)
{
	return compare_items(&((Run *) DatumGetPointer(b))->item,
						 &((Run *) DatumGetPointer(a))->item, desc);
}

/*
 * Starts a sort by (key, TID) that spills to temporary files beyond so much
 * memory.  It has a memory context of its own, below the current one.
 */
MvpbtSort *
mvpbt_sort_begin(const MvpbtKeyDesc *desc, int kilobytes)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt sort", ALLOCSET_DEFAULT_SIZES);
	MvpbtSort *sort = MemoryContextAllocZero(context, sizeof(MvpbtSort));

	sort->desc = desc;
	sort->context = context;
	sort->blocks = AllocSetContextCreate(context, "mvpbt sort entries",
										 ALLOCSET_DEFAULT_SIZES);
	sort->limit = (Size) Max(kilobytes, LEAST_KILOBYTES) * 1024;
	sort->capacity = 1024;
	sort->items =
		MemoryContextAlloc(context, sort->capacity * sizeof(SortItem));
	return sort;
}

static const Packed *
next_in_memory(MvpbtSort *sort)
{
	if (sort->next + 8 < sort->count)
		__builtin_prefetch(sort->items[sort->next + 8].packed);
	return sort->next < sort->count ? sort->items[sort->next++].packed : NULL;
}

static const Packed *
next_in_file(Run *run)
{
	Packed *packed = (Packed *) run->current.data;
	Size rest;

	if (BufFileRead(run->file, packed, sizeof(Packed)) == 0)
		return NULL;
	rest = size_of(packed) - sizeof(Packed);
	if (BufFileRead(run->file, packed + 1, rest) != rest)
		elog(ERROR, "could not read back a sorted run");
	return packed;
}

static const Packed *
next_in_stream(Run *run)
{
	const Packed *packed;

	if (run->batch_left == 0)
		run->batch_left =
			run->stream(run->stream_arg, (const void **) &run->batch);
	if (run->batch_left == 0)
		return NULL;
	packed = (const Packed *) run->batch;
	run->batch += SHORTALIGN(size_of(packed));
	run->batch_left -= SHORTALIGN(size_of(packed));
	return packed;
}

static bool
read_run(MvpbtSort *sort, Run *run)
{
	const Packed *packed;

	if (run->file != NULL)
		packed = next_in_file(run);
	else if (run->stream != NULL)
		packed = next_in_stream(run);
	else
		packed = next_in_memory(sort);
	if (packed == NULL)
		return false;
	run->item = (SortItem){
		abbreviate(sort->desc, key_of(packed), packed->keylen), packed};
	return true;
}

static void
enter_run(MvpbtSort *sort, Run *run)
{
	if (run->file != NULL && BufFileSeek(run->file, 0, 0, SEEK_SET) != 0)
		elog(ERROR, "could not rewind a sorted run");
	if (read_run(sort, run))
		binaryheap_add(sort->heap, PointerGetDatum(run));
}

/* Merges the files, and these other runs. */
static void
begin_merge(MvpbtSort *sort, List *others)
{
	ListCell *cell;

	sort->heap = binaryheap_allocate(sort->nruns + list_length(others),
									 compare_runs, (void *) sort->desc);
	sort->top_is_read = false;
	for (int i = 0; i < sort->nruns; i++)
		enter_run(sort, sort->runs[i]);
	foreach(cell, others)
		enter_run(sort, lfirst(cell));
}

static const Packed *
next_merged(MvpbtSort *sort)
{
	CHECK_FOR_INTERRUPTS();
	if (sort->top_is_read)
	{
		Datum top = binaryheap_first(sort->heap);

		if (read_run(sort, (Run *) DatumGetPointer(top)))
			binaryheap_replace_first(sort->heap, top);
		else
			(void) binaryheap_remove_first(sort->heap);
	}
	sort->top_is_read = !binaryheap_empty(sort->heap);
	if (!sort->top_is_read)
		return NULL;
	return ((Run *) DatumGetPointer(binaryheap_first(sort->heap)))->item.packed;
}

static void
close_runs(MvpbtSort *sort)
{
	while (sort->nruns > 0)
	{
		BufFileClose(sort->runs[--sort->nruns]->file);
		pfree(sort->runs[sort->nruns]);
	}
}

static Run *
new_run(void)
{
	Run *run = palloc0(sizeof(Run));

	PrepareTempTablespaces();
	run->file = BufFileCreateTemp(false);
	return run;
}

/* Runs may take a quarter of the memory; then they are merged into one. */
static void
spill(MvpbtSort *sort)
{
	MemoryContext caller = MemoryContextSwitchTo(sort->context);
	Size most = Min(Max(sort->limit / 8 / sizeof(Run), FEWEST_RUNS), MOST_RUNS);
	Run *run = new_run();
	const Packed *packed;

	sort_items(sort->items, sort->count, sort->desc);
	for (Size i = 0; i < sort->count; i++)
	{
		if (i + 8 < sort->count)
			__builtin_prefetch(sort->items[i + 8].packed);
		BufFileWrite(run->file, (void *) sort->items[i].packed,
					 size_of(sort->items[i].packed));
	}
	sort->runs[sort->nruns++] = run;
	MemoryContextReset(sort->blocks);
	sort->count = sort->used = sort->block_left = 0;

	if ((Size) sort->nruns == most)
	{
		run = new_run();
		begin_merge(sort, NIL);
		while ((packed = next_merged(sort)) != NULL)
			BufFileWrite(run->file, (void *) packed, size_of(packed));
		close_runs(sort);
		sort->runs[sort->nruns++] = run;
	}
	MemoryContextSwitchTo(caller);
}

/* Adds a copy of an entry, whose matter must be MVPBT_REGULAR. */
void
mvpbt_sort_put(MvpbtSort *sort, const MvpbtEntry *entry)
{
	Packed head = {.keylen = entry->keylen,
				   .paylen = entry->paylen,
				   .halves = entry->end.kind != MVPBT_NONE
								 ? 2
								 : entry->begin.xid != MVPBT_FROZEN};
	Size size = SHORTALIGN(size_of(&head));
	char *out;

	if (sort->used + sort->count * sizeof(SortItem) +
			sort->nruns * (sizeof(Run) + BLCKSZ) >
		sort->limit)
		spill(sort);
	if (sort->count == sort->capacity)
	{
		sort->capacity += sort->capacity / 2;
		sort->items =
			repalloc_huge(sort->items, sort->capacity * sizeof(SortItem));
	}
	if (sort->block_left < size)
	{
		sort->block_left = Min(BLOCK_SIZE, Max(sort->limit / 16, BLCKSZ));
		sort->block = MemoryContextAlloc(sort->blocks, sort->block_left);
		sort->used += sort->block_left;
	}
	out = sort->block;
	sort->block += size;
	sort->block_left -= size;
	sort->items[sort->count++] = (SortItem){
		abbreviate(sort->desc, entry->key, entry->keylen), (Packed *) out};

	mvpbt_tid_unpack(entry->tid, &head.tid);
	memcpy(out, &head, sizeof(head));
	out += sizeof(head);
	for (int i = 0; i < head.halves; i++, out += sizeof(MvpbtHalf))
		memcpy(out, i == 0 ? &entry->begin : &entry->end, sizeof(MvpbtHalf));
	memcpy(out, entry->key, entry->keylen);
	memcpy(out + entry->keylen, entry->payload, entry->paylen);
}

/* Merges another sort's output into this one's.  Call it before reading. */
void
mvpbt_sort_add_stream(MvpbtSort *sort, MvpbtSortStream stream, void *arg)
{
	MemoryContext caller = MemoryContextSwitchTo(sort->context);
	Run *run = palloc0(sizeof(Run));

	run->stream = stream;
	run->stream_arg = arg;
	sort->others = lappend(sort->others, run);
	MemoryContextSwitchTo(caller);
}

static pg_noinline void
begin_reading(MvpbtSort *sort)
{
	if (sort->nruns > 0)
		spill(sort);
	else
		sort_items(sort->items, sort->count, sort->desc);
	if (sort->nruns > 0 || sort->others != NIL)
	{
		mvpbt_sort_add_stream(sort, NULL, NULL); /* the items in memory */
		begin_merge(sort, sort->others);
	}
	sort->reading = true;
}

static inline const Packed *
next_packed(MvpbtSort *sort)
{
	if (!sort->reading)
		begin_reading(sort);
	return sort->others != NIL ? next_merged(sort) : next_in_memory(sort);
}

/*
 * Puts the next entries in a batch of MVPBT_SORT_BATCH_SIZE, for another sort's
 * stream.  Returns the size used, which is 0 at the end.
 */
Size
mvpbt_sort_next_batch(MvpbtSort *sort, char *batch)
{
	const Packed *packed;
	Size used = 0;

	while (used + BLCKSZ <= MVPBT_SORT_BATCH_SIZE &&
		   (packed = next_packed(sort)) != NULL)
	{
		memcpy(batch + used, packed, size_of(packed));
		used += SHORTALIGN(size_of(packed));
	}
	return used;
}

/*
 * Gets the next entry in order, or returns false at the end.  The entry's key
 * and payload are valid until the next call.
 */
bool
mvpbt_sort_next(MvpbtSort *sort, MvpbtEntry *entry)
{
	const Packed *packed = next_packed(sort);

	if (packed == NULL)
		return false;

	*entry = (MvpbtEntry){.tid = mvpbt_tid_pack((ItemPointer) &packed->tid),
						  .key = key_of(packed),
						  .keylen = packed->keylen,
						  .payload = key_of(packed) + packed->keylen,
						  .paylen = packed->paylen,
						  .begin.kind = MVPBT_REGULAR};
	entry->abbrev = mvpbt_abbreviate(sort->desc, entry->key, entry->keylen);
	for (int i = 0; i < packed->halves; i++)
		memcpy(i == 0 ? &entry->begin : &entry->end,
			   (const char *) (packed + 1) + i * sizeof(MvpbtHalf),
			   sizeof(MvpbtHalf));
	return true;
}

/* Frees the sort and its temporary files. */
void
mvpbt_sort_end(MvpbtSort *sort)
{
	close_runs(sort);
	MemoryContextDelete(sort->context);
}
