/*
 * entry.h
 *		What one partition knows about one (key, TID).
 *
 * An entry holds matter, anti-matter or both.  A TID is reused only when its
 * last row is dead to everyone, so the newest matter of a (key, TID) is the
 * only one that counts, and it is ended by anti-matter in the same entry or in
 * a newer partition.
 */
#ifndef MVPBT_ENTRY_H
#define MVPBT_ENTRY_H

#include "mvpbt/key.h"
#include "storage/itemptr.h"

/* The record types.  Stored: never renumber. */
typedef enum MvpbtKind
{
	MVPBT_NONE,
	MVPBT_REGULAR,
	MVPBT_REPLACEMENT,
	MVPBT_ANTI,
	MVPBT_TOMBSTONE
} MvpbtKind;

/* Stored: never renumber. */
typedef enum MvpbtStatus
{
	MVPBT_COMMITTED,
	MVPBT_OPEN, /* running when last looked at */
	MVPBT_ABORTED
} MvpbtStatus;

/* The timestamp that every snapshot sees. */
#define MVPBT_FROZEN UINT64CONST(0)

/* The beginning (matter) or the end (anti-matter) of a row version. */
typedef struct MvpbtHalf
{
	uint64 xid;
	CommandId cid; /* counts only while the status is open */
	uint8 kind;	   /* MVPBT_NONE if the entry lacks this half */
	uint8 status;
} MvpbtHalf;

typedef struct MvpbtEntry
{
	uint64 abbrev;
	uint64 tid; /* block << 16 | offset */
	const uint8 *key;
	const uint8 *payload;
	MvpbtHalf begin;
	MvpbtHalf end;
	uint16 keylen;
	uint16 paylen;
	bool covers; /* has matter, and also ends that of older partitions */
	bool live;	 /* a scan's verdict; if false it only hides older entries */
} MvpbtEntry;

/* A set of an index's columns, a bit for each. */
typedef uint64 MvpbtColumns;

/* What a batch holds of a column block instead of payloads.  See block.h. */
typedef struct MvpbtUnpacking
{
	bool is_asked; /* by the batch's owner, who also sets wanted */
	bool is_done;  /* by the last fill */
	MvpbtColumns wanted;
	MvpbtColumns decimals;
	MvpbtColumns strings;
	uint8 scales[INDEX_MAX_KEYS]; /* of the decimals */
} MvpbtUnpacking;

/* A growing run of entries, with the bytes that they point to. */
typedef struct MvpbtBatch
{
	MemoryContext context;
	MvpbtEntry *entries;
	int count;
	int capacity;
	uint8 *space;
	int used;
	int size;
	char *leaf;	   /* if set, a column block is copied there, and not decoded */
	bool has_leaf; /* the last fill did that */
	MvpbtUnpacking unpacking;
} MvpbtBatch;

/* A (key, TID) that outlives the entry it came from. */
typedef struct MvpbtPosition
{
	uint64 tid;
	uint16 keylen;
	uint8 key[MVPBT_MAX_KEY_SIZE];
} MvpbtPosition;

extern MvpbtEntry mvpbt_entry_of_row(const MvpbtKeyDesc *desc, ItemPointer tid,
									 const Datum *values, const bool *isnull,
									 uint8 *space);
extern void mvpbt_entry_absorb(MvpbtEntry *newer, const MvpbtEntry *older);
extern bool mvpbt_entry_drop_matter(MvpbtEntry *entry);
extern bool mvpbt_entry_drop_aborted(MvpbtEntry *entry);
extern void mvpbt_batch_grow(MvpbtBatch *batch, int entries, int bytes);

/*
 * Makes room for so many more entries and bytes.  The array of entries may
 * move, and so may the bytes; the entries' key and payload pointers are
 * adjusted.
 */
static inline void
mvpbt_batch_reserve(MvpbtBatch *batch, int entries, int bytes)
{
	if (batch->count + entries > batch->capacity ||
		batch->used + bytes > batch->size)
		mvpbt_batch_grow(batch, entries, bytes);
}

static inline uint64
mvpbt_tid_pack(ItemPointer tid)
{
	return (uint64) ItemPointerGetBlockNumberNoCheck(tid) << 16 |
		   ItemPointerGetOffsetNumberNoCheck(tid);
}

static inline void
mvpbt_tid_unpack(uint64 packed, ItemPointer tid)
{
	ItemPointerSet(tid, (BlockNumber) (packed >> 16), (OffsetNumber) packed);
}

static inline void
mvpbt_position_set(MvpbtPosition *position, const MvpbtEntry *entry)
{
	position->tid = entry->tid;
	position->keylen = entry->keylen;
	memcpy(position->key, entry->key, entry->keylen);
}

static inline int
mvpbt_entry_compare_keys(const MvpbtKeyDesc *desc, const MvpbtEntry *a,
						 const MvpbtEntry *b)
{
	if (a->abbrev != b->abbrev)
		return a->abbrev < b->abbrev ? -1 : 1;
	if (desc->bytewise && a->keylen <= 8)
		return 0;
	return mvpbt_compare_keys(desc, a->key, a->keylen, b->key, b->keylen);
}

static inline int
mvpbt_entry_compare(const MvpbtKeyDesc *desc, const MvpbtEntry *a,
					const MvpbtEntry *b)
{
	int order = mvpbt_entry_compare_keys(desc, a, b);

	return order != 0 ? order : (a->tid > b->tid) - (a->tid < b->tid);
}

/* mvpbt_compare_probe for an entry, by its abbreviation if that decides. */
static inline int
mvpbt_entry_probe(const MvpbtKeyDesc *desc, const MvpbtEntry *entry,
				  const MvpbtProbe *probe)
{
	uint64 abbrev = entry->abbrev & probe->mask;

	if (abbrev != probe->abbrev)
		return abbrev < probe->abbrev ? -1 : 1;
	return mvpbt_compare_probe(desc, entry->key, entry->keylen, entry->tid,
							   probe);
}

#endif
