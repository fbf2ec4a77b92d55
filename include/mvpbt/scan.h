/*
 * scan.h
 *		The merging cursor, and scan keys as ranges for it.
 */
#ifndef MVPBT_SCAN_H
#define MVPBT_SCAN_H

#include "access/skey.h"
#include "catalog/pg_type.h"
#include "mvpbt/buffer.h"
#include "utils/lsyscache.h"

#define MVPBT_MAX_SOURCES (MVPBT_MAX_PARTITIONS + MVPBT_LOGS)

/* Seeking in one more partition costs about as many steps as this. */
#define MVPBT_STEPS_PER_SEEK 12

/* A key range of the index, with its hashes for the Bloom filters. */
typedef struct MvpbtRange
{
	MvpbtProbe lower;
	MvpbtProbe upper;
	int nhashes; /* leading columns with one known value */
	uint64 hashes[INDEX_MAX_KEYS];
	int exact_columns; /* if the range is all keys with one such prefix */
	bool one_key;
} MvpbtRange;

/* One PN or partition under a cursor. */
typedef struct MvpbtSource
{
	MvpbtEntry *head;
	int left;	  /* entries from head on */
	int unpeeked; /* how many of those mvpbt_cursor_peek has not shown */
	int stride;	  /* 1 or -1: the step from head to the next entry */
	int rank;	  /* the lower, the newer */
	bool ended;	  /* nothing follows the batch */
	bool met_any; /* it has an entry in the range, visible or not */
	int batch_groups;
	uint64 log_id; /* 0 for a partition */
	uint64 cost;   /* entries in this source and all newer ones */
	uint64 waste;
	MvpbtBatch batch;
	MvpbtReader reader;
} MvpbtSource;

/* Who decides whether a snapshot sees the row of an entry that is returned. */
typedef enum MvpbtTrust
{
	MVPBT_TRUST_INDEX,
	/*
	 * The table decides, but its visibility map may be used, since VACUUM ends
	 * an entry before it frees the TID.
	 */
	MVPBT_TRUST_VACUUM,
	/* The table decides, and its visibility map must not be used. */
	MVPBT_TRUST_TABLE
} MvpbtTrust;

typedef struct MvpbtCursor
{
	MvpbtIndex *handle;
	Relation index;
	MemoryContext context;
	MvpbtViewer viewer;
	BufferAccessStrategy strategy;
	/* Maintenance reads only that log, or the inputs of that merge. */
	uint64 only_log;
	MvpbtJob only_merge;
	bool unique; /* a constraint has been enforced since the build */
	/* If set, entries may have no payload, but these columns unpacked. */
	bool unpacks;
	MvpbtColumns wanted;
	/*
	 * If set, this is called to start each source, and the cursor does not
	 * merge them.  It returns false if the source is gone.
	 */
	bool (*opener)(struct MvpbtCursor *cursor, MvpbtSource *source,
				   const MvpbtProbe *from);
	void *opener_arg;

	bool open;
	bool placed; /* position is set, and reading resumes there */
	bool inclusive;
	const MvpbtRange *range;
	MvpbtView *view;
	MvpbtTrust trust; /* holds for what the open sources return */
	bool one_version; /* the snapshot sees one version of a key at most */
	uint64 aborted;	  /* entries met that had an aborted half */
	uint64 reclaims;  /* mvpbt_shared->reclaims when the sources were opened */
	int direction;	  /* 1 or -1 */
	int nsources;
	int nallocated;
	int nqueued;
	int taken; /* how many at the queue's front stand on the last entry */
	const MvpbtEntry *last;
	const MvpbtSource *refilled; /* the source that was refilled last */
	bool interleaved;			 /* the sources seem to take turns */

	/* mvpbt_cursor_init leaves the rest as it finds it. */
	MvpbtSource *sources[MVPBT_MAX_SOURCES];
	MvpbtSource *queue[MVPBT_MAX_SOURCES]; /* by head, then rank */
	MvpbtEntry combined;
	MvpbtPosition position;
} MvpbtCursor;

/* source.c */
extern bool mvpbt_sees_nothing_from(const MvpbtViewer *viewer, uint64 min_xid,
									bool may_be_own);
extern void mvpbt_prefetch_filters(const MvpbtCursor *cursor);
extern MvpbtStep mvpbt_source_admit(MvpbtCursor *cursor,
									MvpbtPartition *partition,
									MvpbtCounter *if_empty);
extern void mvpbt_source_note_outcome(MvpbtCursor *cursor,
									  MvpbtPartition *partition,
									  MvpbtCounter if_empty, bool found);
extern bool mvpbt_source_fill(MvpbtCursor *cursor, MvpbtSource *source,
							  const MvpbtProbe *from);

/* trust.c */
extern bool mvpbt_lacks_rows_for(const MvpbtView *view, Snapshot snapshot);
extern void mvpbt_decide_trust(MvpbtCursor *cursor);
extern void mvpbt_check_snapshot_age(const MvpbtCursor *cursor);

/* open.c */
extern const MvpbtRange mvpbt_whole_range;

extern void mvpbt_cursor_init(MvpbtCursor *cursor, Relation index,
							  MvpbtVisibilityMode mode, Snapshot snapshot);
extern void mvpbt_cursor_start(MvpbtCursor *cursor, const MvpbtRange *range,
							   int direction);
extern void mvpbt_cursor_place(MvpbtCursor *cursor,
							   const MvpbtPosition *position, bool inclusive);
extern bool mvpbt_cursor_open(MvpbtCursor *cursor);
extern void mvpbt_cursor_recover(MvpbtCursor *cursor);
extern void mvpbt_cursor_resume_probe(MvpbtCursor *cursor, MvpbtProbe *probe);
extern void mvpbt_source_report_waste(MvpbtCursor *cursor, MvpbtSource *source);
extern void mvpbt_cursor_close(MvpbtCursor *cursor);
extern void mvpbt_cursor_free(MvpbtCursor *cursor);

/* cursor.c */
extern const MvpbtEntry *mvpbt_cursor_merge_next(MvpbtCursor *cursor);
extern int mvpbt_cursor_skip(MvpbtCursor *cursor, const MvpbtProbe *to);
extern const MvpbtEntry *mvpbt_cursor_peek(MvpbtCursor *cursor, int distance);
extern void mvpbt_cursor_restart_peeking(MvpbtCursor *cursor);

/*
 * The fast path of mvpbt_cursor_next.  Returns the next entry of the current
 * source's batch, if it is live and comes before those of all other sources.
 * NULL means that mvpbt_cursor_merge_next must decide.
 */
static inline const MvpbtEntry *
mvpbt_cursor_next_in_batch(MvpbtCursor *cursor)
{
	MvpbtSource *source = cursor->taken == 1 ? cursor->queue[0] : NULL;
	MvpbtEntry *next;

	if (source == NULL || source->left <= 1 ||
		cursor->viewer.mode == MVPBT_SEE_ALL)
		return NULL;
	next = source->head + source->stride;
	if (!next->live || (cursor->nqueued > 1 &&
						(cursor->direction > 0
							 ? next->abbrev >= cursor->queue[1]->head->abbrev
							 : next->abbrev <= cursor->queue[1]->head->abbrev)))
		return NULL;
	source->left--;
	cursor->last = source->head = next;
	return next;
}

/* The next entry, valid until the next call; NULL at the range's end. */
static inline const MvpbtEntry *
mvpbt_cursor_next(MvpbtCursor *cursor)
{
	const MvpbtEntry *next = mvpbt_cursor_next_in_batch(cursor);

	return next != NULL ? next : mvpbt_cursor_merge_next(cursor);
}

/* keys.c */

/*
 * One scan key, or one member of a row comparison.  (a, b) > (x, y) is a >= x,
 * which continues with b > y: that must hold too wherever a = x.
 */
typedef struct MvpbtCondition
{
	int column;
	StrategyNumber strategy; /* in index order, not the operator's */
	bool bound;				 /* the range enforces all of it */
	bool continues;			 /* with the next condition */
	bool is_continuation;
	bool is_dense; /* a long list of integers that lie close together */
	int nvalues;   /* more than one: equal to any, in index order */
	int current;
	MvpbtValue *values;
	MvpbtValue single;
	FmgrInfo compare;
} MvpbtCondition;

typedef struct MvpbtLeap MvpbtLeap;

typedef struct MvpbtKeys
{
	Relation index;
	const MvpbtKeyDesc *desc;
	MemoryContext context; /* for one rescan's values; made when needed */
	MemoryContext parent;
	int count;
	MvpbtCondition *conditions;
	bool impossible;
	bool filtered; /* some condition is not a bound */
	int nequal;
	MvpbtCondition *equal[INDEX_MAX_KEYS];
	MvpbtCondition *low;
	MvpbtCondition *high;
	MvpbtCondition list_ends[2]; /* low and high, for a list that is a filter */
	MvpbtValue null_value;
	MvpbtRange range;
	uint8 *space;
	int misses_to_wait; /* before the next leap */
	int backoff;		/* what misses_to_wait was last set to */
	MvpbtLeap *leap;	/* made when needed */
} MvpbtKeys;

/* Lists after the first become bounds only up to so many combinations. */
#define MVPBT_MOST_COMBINATIONS 64

extern void mvpbt_keys_init(MvpbtKeys *keys, Relation index,
							const MvpbtKeyDesc *desc);
extern void mvpbt_keys_load(MvpbtKeys *keys, ScanKey scankeys, int nscankeys);
extern void mvpbt_keys_free(MvpbtKeys *keys);

/* ranges.c */
extern void mvpbt_keys_first_range(MvpbtKeys *keys, int direction);
extern bool mvpbt_keys_next_range(MvpbtKeys *keys, int direction);
extern void mvpbt_keys_make_range(MvpbtKeys *keys);
extern void mvpbt_range_of_key(const MvpbtKeyDesc *desc, const uint8 *key,
							   int keylen, MvpbtRange *range);

/* match.c */
extern int mvpbt_values_below(const MvpbtKeyDesc *desc,
							  const MvpbtCondition *condition,
							  const uint8 *bytes, int size, bool *is_equal);
extern const MvpbtCondition *mvpbt_keys_miss(const MvpbtKeys *keys,
											 const MvpbtEntry *entry);

/* leaps.c */
extern void mvpbt_leap_from_miss(MvpbtKeys *keys, MvpbtCursor *cursor,
								 const MvpbtCondition *missed);
extern void mvpbt_leap_past_group(MvpbtKeys *keys, MvpbtCursor *cursor,
								  int columns, bool nulls_apart);
extern void mvpbt_leap_free(MvpbtLeap *leap);

/*
 * Is a scan key's function a B-tree comparison function, in place of an
 * operator's?  query/conditions.c puts those into plans, to compare the column
 * with a value of another type.
 */
static inline bool
mvpbt_is_borrowed_function(Oid function)
{
	return function >= FirstNormalObjectId &&
		   get_func_rettype(function) == INT4OID;
}

static inline bool
mvpbt_is_strict(const MvpbtCondition *condition)
{
	return condition->strategy == BTLessStrategyNumber ||
		   condition->strategy == BTGreaterStrategyNumber;
}

#endif
