/*
 * private.c
 *		Reading a PN without its shared tree.
 *
 * A short log is read for each range, and only the records in the range go into
 * a tree.  A long one gets a whole tree, which the backend keeps.
 */
#include "postgres.h"

#include "mvpbt/buffer.h"
#include "mvpbt/settings.h"
#include "utils/memutils.h"

/* Whole trees that a backend keeps; the oldest gives way. */
#define PRIVATE_TREES 8

typedef struct PrivateTree
{
	MvpbtSlotTag tag;
	MvpbtPn pn;
} PrivateTree;

typedef struct Loading
{
	MvpbtPn *pn;
	const MvpbtKeyDesc *desc;
	const MvpbtProbe *lower; /* NULL: every record */
	const MvpbtProbe *upper;
} Loading;

static PrivateTree trees[PRIVATE_TREES];

/* One of them is being read.  A user's comparison may search another log. */
static bool trees_in_use;

/* A record may stand for two TIDs, so only its key decides. */
static inline bool
is_in_range(const Loading *loading, const MvpbtRecord *record)
{
	MvpbtEntry entry = {
		.abbrev = mvpbt_abbreviate(loading->desc, record->key, record->keylen),
		.tid = PG_UINT64_MAX,
		.key = record->key,
		.keylen = record->keylen};
	bool reaches_lower =
		mvpbt_entry_probe(loading->desc, &entry, loading->lower) >= 0;

	entry.tid = 0;
	return reaches_lower &
		   (mvpbt_entry_probe(loading->desc, &entry, loading->upper) <= 0);
}

static bool
load_record(const MvpbtRecord *record, void *arg)
{
	const Loading *loading = arg;

	if (loading->lower != NULL && !is_in_range(loading, record))
		return true;
	if (!mvpbt_tree_insert(loading->pn, loading->desc, record))
		elog(ERROR, "could not build a private tree for index \"%s\"",
			 loading->desc->name);
	return true;
}

static void
start_tree(MvpbtPn *pn, MemoryContext parent)
{
	if (pn->local == NULL)
		pn->local = AllocSetContextCreate(
			parent, "mvpbt private PN", 2 * mvpbt_node_size(),
			2 * mvpbt_node_size(), ALLOCSET_DEFAULT_MAXSIZE);
	mvpbt_tree_discard(pn);
	pn->tail = MVPBT_LOG_START;
	mvpbt_tree_create(pn);
}

/* Reads on to the log's end.  Returns false if the log is gone. */
static bool
load_log(Relation index, const MvpbtLogRef *log, Loading *loading)
{
	MvpbtPn *pn = loading->pn;

	pn->log = *log;
	pn->broken = true;
	MVPBT_STOP_POINT("private_load");
	if (mvpbt_log_read(index, log, &pn->tail, load_record, loading) !=
		MVPBT_STEP_END)
	{
		mvpbt_tree_discard(pn);
		return false;
	}
	pn->broken = false;
	return true;
}

static bool
belongs_to(const PrivateTree *tree, const MvpbtIndex *handle)
{
	return memcmp(&tree->tag, &handle->tag, sizeof(MvpbtSlotTag)) == 0;
}

/* Frees this backend's trees of the index's logs that have been evicted. */
void
mvpbt_private_trim(const MvpbtIndex *handle)
{
	const MvpbtView *view = handle->view;

	if (view == NULL || trees_in_use)
		return;
	for (int i = 0; i < PRIVATE_TREES; i++)
		if (belongs_to(&trees[i], handle) &&
			trees[i].pn.log.id < view->log_ids[MVPBT_ACTIVE] &&
			trees[i].pn.log.id != view->log_ids[MVPBT_SEALED])
			mvpbt_tree_discard(&trees[i].pn);
}

/*
 * Returns this backend's tree of the whole log, caught up, or NULL if the log
 * is gone.  With lacks_room, a new tree is counted in private_copies.
 */
static MvpbtPn *
whole_tree(MvpbtIndex *handle, Relation index, const MvpbtLogRef *log,
		   bool lacks_room)
{
	static uint32 turn;
	PrivateTree *tree = NULL;
	Loading loading = {.desc = handle->desc};

	for (int i = 0; i < PRIVATE_TREES; i++)
		if (belongs_to(&trees[i], handle) && trees[i].pn.log.id == log->id)
			tree = &trees[i];
	if (tree == NULL || tree->pn.root == NULL || tree->pn.broken)
	{
		if (tree == NULL)
			tree = &trees[turn++ % PRIVATE_TREES];
		start_tree(&tree->pn, TopMemoryContext);
		tree->tag = handle->tag;
		if (lacks_room)
			pg_atomic_fetch_add_u64(&mvpbt_shared->private_copies, 1);
	}
	loading.pn = &tree->pn;
	return load_log(index, log, &loading) ? &tree->pn : NULL;
}

/* Builds or catches up this backend's tree of a long log, ahead of a read. */
void
mvpbt_private_load(MvpbtIndex *handle, Relation index, const MvpbtLogRef *log)
{
	if (trees_in_use)
		return;
	mvpbt_private_trim(handle);
	trees_in_use = true;
	PG_TRY();
	{
		(void) whole_tree(handle, index, log, true);
	}
	PG_FINALLY();
	{
		trees_in_use = false;
	}
	PG_END_TRY();
}

/*
 * mvpbt_tree_fill, to the range's end, on a tree of only the keys in the range.
 * It reads the whole log each time, into a tree that is this call's own.
 */
MvpbtStep
mvpbt_private_search(MvpbtIndex *handle, Relation index, const MvpbtLogRef *log,
					 const MvpbtProbe *from, const MvpbtProbe *stop,
					 int direction, MvpbtViewer *viewer, MvpbtBatch *batch)
{
	MvpbtPn pn = {0};
	Loading loading = {&pn, handle->desc, direction > 0 ? from : stop,
					   direction > 0 ? stop : from};
	MvpbtStep step = MVPBT_STEP_STALE;

	start_tree(&pn, CurrentMemoryContext);
	if (load_log(index, log, &loading))
		step = mvpbt_tree_fill(&pn, handle->desc, from, stop, direction,
							   INT_MAX, viewer, batch);
	MemoryContextDelete(pn.local);
	return step;
}

/* mvpbt_tree_fill on a tree of the whole log, which this backend keeps. */
MvpbtStep
mvpbt_private_fill(MvpbtIndex *handle, Relation index, const MvpbtLogRef *log,
				   const MvpbtProbe *from, const MvpbtProbe *stop,
				   int direction, int wanted, MvpbtViewer *viewer,
				   MvpbtBatch *batch)
{
	volatile MvpbtStep step = MVPBT_STEP_STALE;

	if (trees_in_use)
		return mvpbt_private_search(handle, index, log, from, stop, direction,
									viewer, batch);
	mvpbt_private_trim(handle);
	trees_in_use = true;
	PG_TRY();
	{
		MvpbtPn *pn = whole_tree(handle, index, log, !viewer->reads_logs);

		if (pn != NULL)
			step = mvpbt_tree_fill(pn, handle->desc, from, stop, direction,
								   wanted, viewer, batch);
	}
	PG_FINALLY();
	{
		trees_in_use = false;
	}
	PG_END_TRY();
	return step;
}
