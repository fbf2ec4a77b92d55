/*
 * append.c
 *		Adding records to PN: to its log, and then to its tree if there is one.
 *
 * The gate is held throughout, so a sealed tree has every record of its log.
 *
 * A WAL record's head is larger than most of what it carries, so indexes can
 * share one.  Only the first waits for its gate and its append lock.  The rest
 * join if they get theirs at once, so the indexes need no lock order.
 * Writers that wait for the first index's lock share the record too, as
 * queue.c describes.
 */
#include "postgres.h"

#include "mvpbt/buffer.h"
#include "mvpbt/settings.h"
#include "port/pg_bitutils.h"

/* One index's part in an append. */
typedef struct Member
{
	const MvpbtAppend *append;
	MvpbtSlot *slot;
	int size;	  /* of the chunk, beforehand */
	uint32 nodes; /* of the tree, beforehand */
	uint64 min_xid;
	MvpbtTally tally;
	MvpbtEndSample last_end;
	uint64 collected;
} Member;

#define pn_of(member) (&(member)->slot->pns[MVPBT_ACTIVE])

static bool
survey_record(const MvpbtRecord *record, void *arg)
{
	Member *member = arg;

	member->min_xid = Min(member->min_xid, record->xid);
	mvpbt_tally(&member->tally, record);
	if (record->kind >= MVPBT_ANTI)
		member->last_end = (MvpbtEndSample){record->tid, record->xid};
	else if (record->old_tid != 0)
		member->last_end = (MvpbtEndSample){record->old_tid, record->xid};
	return true;
}

static bool
insert_records(Member *member)
{
	const MvpbtAppend *append = member->append;

	return mvpbt_tree_insert_shared(
		pn_of(member), append->handle->desc, append->chunk->bytes, member->size,
		member->slot, append->horizon, &member->collected);
}

/* A user's comparison may read another index, whose gate we must not hold. */
static bool
may_share(const MvpbtAppend *append)
{
	return RelationNeedsWAL(append->index) &&
		   !append->handle->user_code.in_order;
}

/* Takes the gate and the append lock, if the append needs nothing but those. */
static bool
try_to_join(Member *member)
{
	MvpbtIndex *handle = member->append->handle;
	MvpbtSlot *slot = member->slot = handle->slot;

	if (!may_share(member->append) ||
		!LWLockConditionalAcquire(&slot->gate, LW_SHARED))
		return false;
	if (mvpbt_slot_is(slot, &handle->tag) && slot->synced &&
		slot->replayed == 0 &&
		LWLockConditionalAcquire(&slot->append, LW_EXCLUSIVE))
	{
		if (mvpbt_log_has_room(&pn_of(member)->tail, member->size))
		{
			slot->recently_used = true;
			return true;
		}
		LWLockRelease(&slot->append);
	}
	LWLockRelease(&slot->gate);
	return false;
}

/*
 * Adds the records' lowest id and tally to PN, and samples their last end.  The
 * caller holds the append lock.
 */
static void
note_survey(Member *member)
{
	MvpbtSlot *slot = member->slot;
	uint32 rarest = 1 << 2 * (MVPBT_END_SAMPLES - 1);

	if (member->min_xid < pn_of(member)->min_xid)
		pn_of(member)->min_xid = member->min_xid;
	pn_of(member)->tally.added += member->tally.added;
	pn_of(member)->tally.removed += member->tally.removed;
	pn_of(member)->tally.replaced += member->tally.replaced;
	if (member->last_end.xid != 0)
	{
		int zeroes = pg_rightmost_one_pos32(++slot->ending_appends | rarest);

		slot->end_samples[zeroes / 2] = member->last_end;
	}
}

/*
 * Appends to the logs.  Moves the members that took part to the front, with
 * their gates held, and returns their number.
 */
static int
write_logs(Member *members, int count)
{
	const MvpbtAppend *first = members[0].append;
	MvpbtLogAppend logs[MVPBT_MOST_APPENDS];
	MvpbtGroupAppend group;
	const MvpbtChunk *chunk;
	int joined = 1;

	members[0].slot = mvpbt_pn_enter_to_append(first->handle, first->index);
	if (!mvpbt_queue_for_lock(members[0].slot, first->chunk))
	{
		first->chunk->size = 0;
		return 1;
	}
	chunk = mvpbt_queue_gather(members[0].slot, first->chunk, &group);
	mvpbt_records_visit(first->handle->desc->name,
						chunk->bytes + members[0].size,
						chunk->size - members[0].size, survey_record, members);
	MVPBT_STOP_POINT(group.count > 0 ? "append_grouped" : "append_locked");
	if (!mvpbt_log_has_room(&pn_of(members)->tail, chunk->size))
		mvpbt_log_add_page(first->index, &pn_of(members)->log,
						   &pn_of(members)->tail);
	for (int i = 1; i < count && may_share(first); i++)
		if (try_to_join(&members[i]))
			members[joined++] = members[i];

	for (int i = 0; i < joined; i++)
	{
		MvpbtPn *pn = pn_of(&members[i]);

		note_survey(&members[i]);
		logs[i] =
			(MvpbtLogAppend){members[i].append->index, &pn->log, &pn->tail,
							 i == 0 ? chunk : members[i].append->chunk};
	}
	mvpbt_log_append(logs, joined);
	mvpbt_queue_release(&group);
	for (int i = 0; i < joined; i++)
	{
		LWLockRelease(&members[i].slot->append);
		members[i].append->chunk->size = 0;
	}
	return joined;
}

/*
 * Inserts the logged records into the trees.  After an error the trees are
 * marked as broken: the records may belong to a parent transaction that goes on
 * to commit, so no reader may use a tree that lacks them.
 */
static void
fill_trees(Member *members, int count)
{
	PG_TRY();
	{
		MVPBT_STOP_POINT("append_logged");
		for (Member *member = members; member < members + count; member++)
			if (pn_of(member)->root != NULL && !pn_of(member)->broken &&
				!insert_records(member))
				pn_of(member)->broken = true;
	}
	PG_CATCH();
	{
		for (int i = 0; i < count; i++)
			pn_of(&members[i])->broken = true;
		PG_RE_THROW();
	}
	PG_END_TRY();
}

/*
 * Appends the first chunk, and those of the others that can share its WAL
 * record.  They are of different indexes, at most MVPBT_MOST_APPENDS, and not
 * empty.  A chunk is emptied as soon as it is in its log.
 */
void
mvpbt_pn_append(const MvpbtAppend *appends, int count)
{
	Member members[MVPBT_MOST_APPENDS];
	bool grown = false;

	if (count <= 0)
		return;
	for (int i = 0; i < count; i++)
	{
		members[i] = (Member){.append = &appends[i],
							  .size = appends[i].chunk->size,
							  .min_xid = PG_UINT64_MAX};
		mvpbt_records_visit(appends[i].handle->desc->name,
							appends[i].chunk->bytes, members[i].size,
							survey_record, &members[i]);
	}
	count = write_logs(members, count);
	for (int i = 0; i < count; i++)
		members[i].nodes = pn_of(&members[i])->nodes;
	fill_trees(members, count);
	for (Member *member = members; member < members + count; member++)
	{
		MvpbtIndex *handle = member->append->handle;

		grown |= pn_of(member)->nodes != member->nodes || pn_of(member)->broken;
		LWLockRelease(&member->slot->gate);
		mvpbt_count(handle, MVPBT_COLLECTED, member->collected);
		mvpbt_count(handle, MVPBT_BYTES_INSERTED, member->size);
		mvpbt_count(handle, MVPBT_BYTES_WRITTEN, member->size);
	}
	if (grown)
		mvpbt_relieve_pool();
}
