/*
 * rollbacks.c
 *		Counting a transaction's records, to clean up after a large rollback.
 *
 * The counts are hints.  What they miss, such as a crash or ROLLBACK PREPARED,
 * is cleaned once scans have stepped over enough of it.
 */
#include "postgres.h"

#include "access/xact.h"
#include "mvpbt/write.h"

/* With more counts than this, a new one replaces the smallest. */
#define MOST_COUNTS 64

/* What one subtransaction and its committed children have put in one index. */
typedef struct Count
{
	MvpbtSlot *slot;
	uint64 identity;
	SubTransactionId subtransaction;
	uint64 records;
} Count;

static Count counts[MOST_COUNTS];
static int ncounts;

static void
add_count(Count count)
{
	Count *smallest = &counts[0];

	for (Count *other = counts; other < counts + ncounts; other++)
	{
		if (other->slot == count.slot && other->identity == count.identity &&
			other->subtransaction == count.subtransaction)
		{
			other->records += count.records;
			return;
		}
		if (other->records < smallest->records)
			smallest = other;
	}
	*(ncounts < MOST_COUNTS ? &counts[ncounts++] : smallest) = count;
}

/* Counts records that a subtransaction has written, in case it aborts. */
void
mvpbt_note_written(const MvpbtIndex *handle, SubTransactionId subtransaction,
				   int records)
{
	if (handle->version_aware && !handle->temporary)
		add_count((Count){handle->slot, handle->tag.identity, subtransaction,
						  records});
}

/*
 * Ends the counts of subtransaction "own" and its children.  They pass to the
 * parent; with an invalid parent, they are reported as rolled back.
 */
static void
end_counts(SubTransactionId own, SubTransactionId parent)
{
	for (int i = ncounts - 1; i >= 0; i--)
	{
		Count count = counts[i];

		if (count.subtransaction < own)
			continue;
		counts[i] = counts[--ncounts];
		count.subtransaction = parent;
		if (parent != InvalidSubTransactionId)
			add_count(count);
		else if (count.slot->tag.identity == count.identity)
			mvpbt_charge_rollback(count.slot, count.records);
	}
}

/* The server has recorded an abort by the time it calls these. */
static void
at_transaction_event(XactEvent event, void *arg)
{
	if (event == XACT_EVENT_ABORT)
		end_counts(TopSubTransactionId, InvalidSubTransactionId);
	else if (event == XACT_EVENT_COMMIT || event == XACT_EVENT_PREPARE)
		ncounts = 0;
}

static void
at_subtransaction_event(SubXactEvent event, SubTransactionId own,
						SubTransactionId parent, void *arg)
{
	if (event == SUBXACT_EVENT_COMMIT_SUB)
		end_counts(own, parent);
	else if (event == SUBXACT_EVENT_ABORT_SUB)
		end_counts(own, InvalidSubTransactionId);
}

void
mvpbt_rollbacks_install(void)
{
	RegisterXactCallback(at_transaction_event, NULL);
	RegisterSubXactCallback(at_subtransaction_event, NULL);
}
