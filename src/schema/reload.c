/*
 * reload.c
 *		Keeping an index's cache entry in step with a change of its method.
 *
 * The server expects no such change.  Unless it can drop an index's entry, it
 * reloads a few flags only.  It cannot drop one that is open, or one that this
 * transaction has created.
 */
#include "postgres.h"

#include "access/xact.h"
#include "mvpbt/keys.h"
#include "utils/memutils.h"

/* The fields that describe an index and its method lie side by side. */
#define DESCRIPTION_SIZE                                                       \
	(offsetof(RelationData, rd_amcache) - offsetof(RelationData, rd_index))

/* What to put back in an entry that will outlive the change's rollback. */
typedef struct Undo
{
	struct Undo *earlier;
	MemoryContextCallback at_end;
	SubTransactionId subtransaction;
	Relation index;
	RelationData before;
} Undo;

static Undo *latest;

static void
at_subtransaction(SubXactEvent event, SubTransactionId id,
				  SubTransactionId parent, void *argument)
{
	if (event != SUBXACT_EVENT_ABORT_SUB)
		return;
	for (; latest && latest->subtransaction >= id; latest = latest->earlier)
	{
		Relation index = latest->index;

		if (index->rd_indexcxt != NULL)
			MemoryContextSetParent(index->rd_indexcxt, TopTransactionContext);
		heap_freetuple(index->rd_indextuple);
		memcpy((char *) index + offsetof(RelationData, rd_index),
			   (char *) &latest->before + offsetof(RelationData, rd_index),
			   DESCRIPTION_SIZE);
		index->rd_amhandler = latest->before.rd_amhandler;
		MemoryContextSetParent(index->rd_indexcxt, CacheMemoryContext);
	}
}

static void
forget_all(void *argument)
{
	latest = NULL;
}

static Undo *
new_undo(Relation index)
{
	static bool watching;
	Undo *undo = MemoryContextAllocZero(TopTransactionContext, sizeof(Undo));
	MemoryContext caller = MemoryContextSwitchTo(index->rd_indexcxt);

	undo->subtransaction = GetCurrentSubTransactionId();
	undo->index = index;
	undo->before = *index;
	undo->before.rd_indextuple = heap_copytuple(index->rd_indextuple);
	undo->before.rd_index =
		(Form_pg_index) GETSTRUCT(undo->before.rd_indextuple);
	MemoryContextSwitchTo(caller);
	undo->at_end.func = forget_all;
	MemoryContextRegisterResetCallback(TopTransactionContext, &undo->at_end);
	if (!watching)
		RegisterSubXactCallback(at_subtransaction, NULL);
	watching = true;
	undo->earlier = latest;
	return undo;
}

void
mvpbt_reload_index(Relation index)
{
	MemoryContext old_description = index->rd_indexcxt;
	bool keep = index->rd_createSubid != InvalidSubTransactionId &&
				index->rd_createSubid != GetCurrentSubTransactionId();

	if (keep)
	{
		latest = new_undo(index);
		MemoryContextSetParent(old_description, TopTransactionContext);
	}
	/* An entry without this is built afresh, as a new index's is. */
	index->rd_indexcxt = NULL;
	CommandCounterIncrement();
	if (index->rd_indexcxt == NULL)
		elog(ERROR, "index \"%s\" was not reloaded with its new method",
			 RelationGetRelationName(index));
	if (!keep)
		MemoryContextDelete(old_description);
}
