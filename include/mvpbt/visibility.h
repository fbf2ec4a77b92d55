/*
 * visibility.h
 *		64-bit timestamps, their status, and the visibility rule.
 */
#ifndef MVPBT_VISIBILITY_H
#define MVPBT_VISIBILITY_H

#include "mvpbt/entry.h"
#include "utils/snapmgr.h"

typedef enum MvpbtVisibilityMode
{
	MVPBT_SEE_SNAPSHOT,	  /* what an MVCC snapshot sees */
	MVPBT_SEE_CANDIDATES, /* whatever may be alive now */
	MVPBT_SEE_ALL		  /* every entry, without its aborted halves */
} MvpbtVisibilityMode;

/* The snapshot or rule by which a reader judges entries, and what it met. */
typedef struct MvpbtViewer
{
	MvpbtVisibilityMode mode;
	Relation index;
	Snapshot snapshot;
	uint64 xmin;
	uint64 xmax;
	bool serializable;
	bool lenient;	 /* all committed matter counts, and no end of our own */
	bool reads_logs; /* reads PN's log, not the tree that writers clean */
	bool saw_lost;	 /* met an id that the commit log has forgotten */
	uint64 passed;	 /* ended or aborted versions stepped over */
	/*
	 * With MVPBT_SEE_CANDIDATES, if not 0: each dead entry lowers this by one,
	 * and once it is 1, dead entries are returned as live.
	 */
	int dead_limit;
} MvpbtViewer;

extern uint64 mvpbt_widen(TransactionId xid);
extern MvpbtStatus mvpbt_xid_status(uint64 xid, bool *lost);
MVPBT_NORETURN extern void mvpbt_status_lost(Relation index);
extern Snapshot mvpbt_running_now(void);

extern void mvpbt_viewer_init(MvpbtViewer *viewer, Relation index,
							  MvpbtVisibilityMode mode, Snapshot snapshot);
extern bool mvpbt_snapshot_follows(Snapshot snapshot, uint64 xid);
extern bool mvpbt_sees_recent(MvpbtViewer *viewer, MvpbtHalf *half);
extern bool mvpbt_judge_slowly(MvpbtViewer *viewer, MvpbtEntry *entry);

/* By the statuses noted in it, may the entry's row be alive now? */
static inline bool
mvpbt_may_be_alive(const MvpbtEntry *entry)
{
	return entry->begin.kind != MVPBT_NONE &&
		   entry->begin.status != MVPBT_ABORTED &&
		   (entry->end.kind == MVPBT_NONE ||
			entry->end.status != MVPBT_COMMITTED);
}

/* Does the snapshot see the half?  Notes in it any status that it learns. */
static inline bool
mvpbt_sees(MvpbtViewer *viewer, MvpbtHalf *half)
{
	if (half->status == MVPBT_COMMITTED && half->xid < viewer->xmin)
		return true;
	return mvpbt_sees_recent(viewer, half);
}

/*
 * Sets entry->live if the viewer sees the entry's row.  Returns false if the
 * entry can be skipped: it is not live, and hides no older entry either.  May
 * raise a serialization failure.
 */
static inline bool
mvpbt_judge(MvpbtViewer *viewer, MvpbtEntry *entry)
{
	if (entry->end.kind == MVPBT_NONE &&
		entry->begin.status == MVPBT_COMMITTED &&
		entry->begin.xid < viewer->xmin)
	{
		entry->live = true;
		return true;
	}
	return mvpbt_judge_slowly(viewer, entry);
}

#endif
