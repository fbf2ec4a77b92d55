/*
 * store.h
 *		The metapage, the extent table and the log.
 *
 * The metapage's buffer lock also guards the extent table and the file's size.
 */
#ifndef MVPBT_STORE_H
#define MVPBT_STORE_H

#include "mvpbt/partition.h"

#define MVPBT_META_VERSION_AWARE 0x01
#define MVPBT_META_INCOMPLETE 0x02 /* a concurrent build is not validated */
#define MVPBT_META_RECHECK 0x04 /* a row may have ended without anti-matter */
#define MVPBT_META_KNOWN_FLAGS 0x07

/*
 * What may run on an index at one time: an eviction and several merges.  Each
 * job has a lock and a range of ids.  A build runs as the first merge.
 */
typedef enum MvpbtJob
{
	MVPBT_JOB_EVICT,
	MVPBT_JOB_MERGE,
	MVPBT_JOB_LAST_MERGE = MVPBT_JOB_MERGE + 3,
	MVPBT_JOB_LIST /* only a lock: for any change to listed partitions */
} MvpbtJob;

/* The ids that a job reserves.  A large build reserves extra ones. */
#define MVPBT_JOB_OUTPUTS 7
#define MVPBT_MOST_EXTRA_IDS PG_UINT16_MAX

/* A job's reservation is its first id | its extra ids << MVPBT_ID_BITS. */
#define MVPBT_ID_BITS 48

/* The logs, oldest first. */
#define MVPBT_SEALED 0
#define MVPBT_ACTIVE 1
#define MVPBT_LOGS 2

typedef struct MvpbtLogRef
{
	uint64 id;		  /* 0 if there is no such log */
	BlockNumber head; /* InvalidBlockNumber while it is empty */
	uint32 reserved;
} MvpbtLogRef;

/* What a snapshot from before the build must know.  All 0 if nothing. */
typedef struct MvpbtOrigin
{
	uint64 built_by; /* a snapshot that sees this id is from after the build */
	uint64 omitted_xid; /* rows that ended up to this id may be left out */
} MvpbtOrigin;

typedef struct MvpbtMeta
{
	uint32 magic;
	uint32 format_version;
	uint64 identity;
	uint64 generation; /* rises whenever the lists below change */
	uint64 next_id;
	uint64 job_ids[2]; /* a job's reservation, or 0 */
	MvpbtLogRef logs[MVPBT_LOGS];
	uint32 flags;
	uint32 npartitions;
	uint8 codecs[32];
	MvpbtOrigin origin;
	uint64 missed_xid; /* with RECHECK: no missed end has a higher id */
	uint32 hash_fingerprint;
	BlockNumber longest; /* the greatest size that the file was cut down from */
	uint64 later_job_ids[MVPBT_JOB_LAST_MERGE - MVPBT_JOB_MERGE];
	uint64 frozen_xid; /* no beginning that lost its timestamp is newer */
	/* Oldest first; the place of a history partition means nothing. */
	MvpbtDescriptor partitions[FLEXIBLE_ARRAY_MEMBER];
} MvpbtMeta;

#define MVPBT_MAX_PARTITIONS                                                   \
	((int) ((MVPBT_PAGE_ROOM - sizeof(MvpbtMeta)) / sizeof(MvpbtDescriptor)))
#define mvpbt_meta(page) ((MvpbtMeta *) ((char *) (page) + MVPBT_PAGE_START))
#define mvpbt_job_id(meta, job)                                                \
	(*((job) <= MVPBT_JOB_MERGE                                                \
		   ? &(meta)->job_ids[job]                                             \
		   : &(meta)->later_job_ids[(job) - (MVPBT_JOB_MERGE + 1)]))

/* One atomic change of the list of partitions. */
typedef struct MvpbtListChange
{
	MvpbtJob job; /* the job that this ends, or MVPBT_JOB_LIST for none */
	int nremoved;
	uint64 removed[MVPBT_MAX_PARTITIONS];
	int nadded;
	MvpbtDescriptor added[MVPBT_MAX_PARTITIONS];
	bool completes_build; /* what is added is older than all the rest */
	MvpbtOrigin origin;	  /* of that build */
	uint64 conflict;	  /* standby snapshots must see this id, if not 0 */
	uint64 frozen_xid;	  /* the highest beginning that lost its timestamp */
} MvpbtListChange;

/* meta.c */
extern void mvpbt_meta_create(Relation index, ForkNumber fork, uint32 flags);
extern Buffer mvpbt_meta_lock(Relation index, int lockmode);
extern void mvpbt_meta_copy(Relation index, PGAlignedBlock *copy);
extern uint64 mvpbt_meta_begin_job(Relation index, MvpbtJob job,
								   uint32 extra_ids);
extern void mvpbt_meta_abandon_job(Relation index, Buffer buffer, MvpbtJob job);
extern void mvpbt_meta_before_truncation(Relation index, Buffer buffer,
										 BlockNumber size);
extern void mvpbt_meta_seal(Relation index);
extern void mvpbt_meta_change_list(Relation index,
								   const MvpbtListChange *change);
extern void mvpbt_meta_set_recheck(Relation index, bool on, uint64 xid);
extern void mvpbt_too_many_partitions(Relation index);
extern void mvpbt_meta_touch(Relation index);
extern void mvpbt_log_conflict(Relation index, uint64 xid);

/* extents.c */
#define MVPBT_EXTENTS_BLOCK 1

typedef struct MvpbtOwnedExtent
{
	uint64 owner;
	BlockNumber start;
	uint32 length;
} MvpbtOwnedExtent;

extern int mvpbt_compare_owners(const void *a, const void *b);
extern const MvpbtAllocator mvpbt_allocator;
extern const MvpbtAllocator mvpbt_bulk_allocator;
extern MvpbtOwnedExtent *mvpbt_extents_in_use(Relation index, int *count);
extern void mvpbt_extents_cut(Relation index, uint64 owner,
							  const MvpbtBlocks *blocks);
extern void mvpbt_truncate_free_tail(Relation index, uint32 least_pages);

/* records.c, log.c */
typedef struct MvpbtRecord
{
	MvpbtKind kind;
	uint64 xid;
	CommandId cid;
	uint64 tid;
	uint64 old_tid; /* a replacement under the same key ends this, if not 0 */
	const uint8 *key;
	const uint8 *payload;
	uint16 keylen;
	uint16 paylen;
} MvpbtRecord;

/* Encoded records that go to the log in one piece. */
#define MVPBT_CHUNK_SIZE (BLCKSZ / 2 - 64)

/* What the decoder may read past damaged records before it notices. */
#define MVPBT_RECORD_SLACK 96

typedef struct MvpbtChunk
{
	int size;
	uint64 xid; /* of the last record */
	CommandId cid;
	uint8 bytes[MVPBT_CHUNK_SIZE + MVPBT_RECORD_SLACK];
} MvpbtChunk;

typedef struct MvpbtLogPosition
{
	BlockNumber block; /* InvalidBlockNumber: before the first page */
	uint32 offset;
	uint32 pages; /* up to and including this one */
} MvpbtLogPosition;

#define MVPBT_LOG_START ((MvpbtLogPosition){InvalidBlockNumber, 0, 0})

static inline bool
mvpbt_log_has_room(const MvpbtLogPosition *tail, int size)
{
	return tail->pages > 0 && tail->offset + size <= BLCKSZ;
}

/* A chunk, and the active log whose last page has room for it. */
typedef struct MvpbtLogAppend
{
	Relation index;
	const MvpbtLogRef *log;
	MvpbtLogPosition *tail;
	const MvpbtChunk *chunk;
} MvpbtLogAppend;

/* The most indexes whose appends can share one WAL record. */
#define MVPBT_MOST_APPENDS 4

/* Returns false to stop the reading. */
typedef bool (*MvpbtRecordVisitor)(const MvpbtRecord *record, void *arg);

extern bool mvpbt_chunk_add(MvpbtChunk *chunk, const MvpbtRecord *record);
extern bool mvpbt_records_visit(const char *index_name, const uint8 *bytes,
								int size, MvpbtRecordVisitor visitor,
								void *arg);
extern void mvpbt_log_add_page(Relation index, MvpbtLogRef *log,
							   MvpbtLogPosition *tail);
extern void mvpbt_log_append(const MvpbtLogAppend *appends, int count);
extern MvpbtStep mvpbt_log_read(Relation index, const MvpbtLogRef *log,
								MvpbtLogPosition *position,
								MvpbtRecordVisitor visitor, void *arg);

#endif
