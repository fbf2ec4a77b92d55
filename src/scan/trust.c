/*
 * trust.c
 *		How far an index's answers hold for a snapshot.
 *
 * A build knows every snapshot of the primary, but not those of a standby.  For
 * one from before the build, a row may have lost its timestamp, or be missing.
 * Evictions and merges drop timestamps by the primary's snapshots too.
 */
#include "postgres.h"

#include "mvpbt/scan.h"

static bool
predates_build(const MvpbtView *view, Snapshot snapshot)
{
	return !mvpbt_snapshot_follows(snapshot, view->origin.built_by);
}

/* May the build have left out a row that this MVCC snapshot sees? */
bool
mvpbt_lacks_rows_for(const MvpbtView *view, Snapshot snapshot)
{
	return snapshot->takenDuringRecovery && predates_build(view, snapshot) &&
		   mvpbt_widen(snapshot->xmin) <= view->origin.omitted_xid;
}

/*
 * May a row that began too late for a standby's snapshot have lost its
 * timestamp?  If its own transaction ended it, the table frees its TID without
 * a conflict, so its page may be marked all-visible, or be gone.
 */
static bool
predates_freezing(const MvpbtView *view, const MvpbtViewer *viewer)
{
	return viewer->xmin <= view->frozen_xid &&
		   viewer->snapshot->takenDuringRecovery;
}

/* Sets trust and one_version for a new view.  Raises if it cannot answer. */
void
mvpbt_decide_trust(MvpbtCursor *cursor)
{
	const MvpbtView *view = cursor->view;
	const MvpbtViewer *viewer = &cursor->viewer;
	bool is_older;

	cursor->one_version = false;
	cursor->trust = MVPBT_TRUST_TABLE;
	if (viewer->mode != MVPBT_SEE_SNAPSHOT)
		return;
	is_older = view->origin.built_by >= viewer->xmin &&
			   predates_build(view, viewer->snapshot);
	if (is_older && mvpbt_lacks_rows_for(view, viewer->snapshot))
		ereport(ERROR, (errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
						errmsg("index \"%s\" is too new for this snapshot",
							   cursor->handle->desc->name),
						errhint("Repeat the query in a new transaction.")));
	if (viewer->lenient || predates_freezing(view, viewer) ||
		(is_older && viewer->snapshot->takenDuringRecovery))
		return;
	if (cursor->handle->version_aware && !(view->flags & MVPBT_META_RECHECK))
	{
		cursor->trust = MVPBT_TRUST_INDEX;
		cursor->one_version = cursor->unique && !is_older;
	}
	else if (!viewer->snapshot->takenDuringRecovery)
		cursor->trust = MVPBT_TRUST_VACUUM;
}

/*
 * Called after reading.  With old_snapshot_threshold, VACUUM may free the TIDs
 * of rows that an old snapshot sees, and it touches the metapage before it
 * does.
 */
void
mvpbt_check_snapshot_age(const MvpbtCursor *cursor)
{
#ifdef MVPBT_HAS_OLD_SNAPSHOT_THRESHOLD
	if (OldSnapshotThresholdActive() &&
		cursor->viewer.mode == MVPBT_SEE_SNAPSHOT)
	{
		Buffer meta = mvpbt_meta_lock(cursor->index, BUFFER_LOCK_SHARE);

		TestForOldSnapshot(cursor->viewer.snapshot, cursor->index,
						   BufferGetPage(meta));
		UnlockReleaseBuffer(meta);
	}
#endif
}
