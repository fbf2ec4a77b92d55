/*
 * records.c
 *		The encoding of the four record types in the log.
 */
#include "postgres.h"

#include "mvpbt/store.h"
#include "mvpbt/varint.h"

/* A record's first byte. */
#define KIND_MASK 0x07
#define HAS_TIMESTAMP 0x08 /* else that of the record before */
#define HAS_OLD_TID 0x10
#define HAS_PAYLOAD 0x20

/* A record's flags and numbers take no more than this. */
#define LARGEST_HEAD 48

static uint8 *
put_tid(uint8 *out, uint64 tid)
{
	return mvpbt_put_varint(mvpbt_put_varint(out, tid >> 16), (uint16) tid);
}

static uint64
get_tid(const uint8 **in)
{
	uint64 block = (BlockNumber) mvpbt_get_varint(in);

	return block << 16 | (uint16) mvpbt_get_varint(in);
}

/*
 * Encodes a record at the chunk's end, or returns false if it does not fit.  An
 * empty chunk has room for any record.
 */
bool
mvpbt_chunk_add(MvpbtChunk *chunk, const MvpbtRecord *record)
{
	uint8 *flags = chunk->bytes + chunk->size;
	uint8 *out = flags + 1;

	if (chunk->size + LARGEST_HEAD + record->keylen + record->paylen >
		MVPBT_CHUNK_SIZE)
		return false;
	*flags = (uint8) record->kind;
	if (chunk->size == 0 || record->xid != chunk->xid ||
		record->cid != chunk->cid)
	{
		*flags |= HAS_TIMESTAMP;
		out = mvpbt_put_varint(mvpbt_put_varint(out, record->xid), record->cid);
		chunk->xid = record->xid;
		chunk->cid = record->cid;
	}
	out = put_tid(out, record->tid);
	if (record->old_tid != 0)
	{
		*flags |= HAS_OLD_TID;
		out = put_tid(out, record->old_tid);
	}
	out = mvpbt_put_varint(out, record->keylen);
	if (record->paylen > 0)
	{
		*flags |= HAS_PAYLOAD;
		out = mvpbt_put_varint(out, record->paylen);
		memcpy(out + record->keylen, record->payload, record->paylen);
	}
	memcpy(out, record->key, record->keylen);
	chunk->size = (int) (out - chunk->bytes) + record->keylen + record->paylen;
	return true;
}

/*
 * Decodes whole chunks, which MVPBT_RECORD_SLACK readable bytes must follow.
 * Returns false if the visitor stopped it.
 */
bool
mvpbt_records_visit(const char *index_name, const uint8 *bytes, int size,
					MvpbtRecordVisitor visitor, void *arg)
{
	const uint8 *end = bytes + size;
	MvpbtRecord record = {0};

	while (bytes < end)
	{
		uint8 flags = *bytes++;
		uint64 keylen;
		uint64 paylen;

		record.kind = flags & KIND_MASK;
		if (flags & HAS_TIMESTAMP)
		{
			record.xid = mvpbt_get_varint(&bytes);
			record.cid = (CommandId) mvpbt_get_varint(&bytes);
		}
		record.tid = get_tid(&bytes);
		record.old_tid = flags & HAS_OLD_TID ? get_tid(&bytes) : 0;
		keylen = mvpbt_get_varint(&bytes);
		paylen = flags & HAS_PAYLOAD ? mvpbt_get_varint(&bytes) : 0;
		if (record.kind == MVPBT_NONE || record.kind > MVPBT_TOMBSTONE ||
			keylen == 0 || keylen > MVPBT_MAX_KEY_SIZE ||
			paylen > MVPBT_MAX_KEY_SIZE - keylen ||
			(int) (keylen + paylen) > end - bytes || (uint16) record.tid == 0)
			mvpbt_corrupt(index_name, "a log record that does not decode");
		record.key = bytes;
		record.keylen = (uint16) keylen;
		record.payload = bytes + keylen;
		record.paylen = (uint16) paylen;
		bytes += keylen + paylen;
		if (!visitor(&record, arg))
			return false;
	}
	return true;
}
