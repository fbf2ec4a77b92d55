/*
 * records.c
 *		mvpbt_records: every half of every record.
 */
#include "postgres.h"

#include "mvpbt/inspect.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

PG_FUNCTION_INFO_V1(mvpbt_records);

typedef struct Listing
{
	MvpbtTarget target;
	ReturnSetInfo *result;
	MemoryContext row_context;
	MvpbtViewer viewer;
	uint64 id;
	const char *kind;
} Listing;

static void
list_half(Listing *listing, const MvpbtEntry *entry, bool matter)
{
	static const char *const records[] = {NULL, "regular", "replacement",
										  "anti", "tombstone"};
	static const char *const statuses[] = {"committed", "running", "aborted"};
	const MvpbtKeyDesc *desc = listing->target.handle->desc;
	MvpbtHalf half = matter ? entry->begin : entry->end;
	Datum values[10];
	bool isnull[10] = {false};
	ItemPointerData tid;
	MemoryContext caller;

	if (half.kind == MVPBT_NONE)
		return;
	caller = MemoryContextSwitchTo(listing->row_context);
	if (half.status == MVPBT_OPEN)
		half.status = mvpbt_xid_status(half.xid, &listing->viewer.saw_lost);
	mvpbt_tid_unpack(entry->tid, &tid);
	values[0] = Int64GetDatum((int64) listing->id);
	values[1] = CStringGetTextDatum(listing->kind);
	values[2] = CStringGetTextDatum(records[half.kind]);
	values[3] = CStringGetTextDatum(matter ? "matter" : "anti-matter");
	values[4] = mvpbt_columns_text(&listing->target, 0, desc->nkeys, entry->key,
								   entry->keylen);
	isnull[5] = !matter || desc->natts == desc->nkeys;
	values[5] = isnull[5] ? (Datum) 0
						  : mvpbt_columns_text(&listing->target, desc->nkeys,
											   desc->natts, entry->payload,
											   entry->paylen);
	values[6] = PointerGetDatum(&tid);
	isnull[7] = half.xid == MVPBT_FROZEN;
	values[7] = UInt64GetDatum(half.xid);
	values[8] = CStringGetTextDatum(statuses[Min(half.status, MVPBT_ABORTED)]);
	values[9] = BoolGetDatum(mvpbt_sees(&listing->viewer, &half));
	tuplestore_putvalues(listing->result->setResult, listing->result->setDesc,
						 values, isnull);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(listing->row_context);
}

static bool
list_record(const MvpbtRecord *record, void *listing)
{
	MvpbtHalf half = {record->xid, record->cid, record->kind,
					  record->xid == MVPBT_FROZEN ? MVPBT_COMMITTED
												  : MVPBT_OPEN};
	MvpbtEntry entry = {.tid = record->old_tid,
						.key = record->key,
						.payload = record->payload,
						.begin = half,
						.end = half,
						.keylen = record->keylen,
						.paylen = record->paylen};

	if (record->old_tid != 0)
		list_half(listing, &entry, false);
	entry.tid = record->tid;
	list_half(listing, &entry, record->kind < MVPBT_ANTI);
	return true;
}

static void
list_partition(Listing *listing, const MvpbtDescriptor *d)
{
	MvpbtCursor cursor;
	const MvpbtEntry *entry;

	listing->id = d->id;
	listing->kind = d->history ? "history" : "main";
	mvpbt_cursor_init(&cursor, listing->target.index, MVPBT_SEE_ALL, NULL);
	cursor.only = &listing->id;
	cursor.nonly = 1;
	mvpbt_cursor_start(&cursor, &mvpbt_whole_range, 1);
	while ((entry = mvpbt_cursor_next(&cursor)) != NULL)
	{
		list_half(listing, entry, true);
		list_half(listing, entry, false);
	}
	mvpbt_cursor_free(&cursor);
}

Datum
mvpbt_records(PG_FUNCTION_ARGS)
{
	Listing listing = {.target = mvpbt_open_target(PG_GETARG_OID(0), false),
					   .result = (ReturnSetInfo *) fcinfo->resultinfo};
	MvpbtTarget *target = &listing.target;

	InitMaterializedSRF(fcinfo, 0);
	listing.row_context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt record", ALLOCSET_DEFAULT_SIZES);
	mvpbt_viewer_init(&listing.viewer, target->index, MVPBT_SEE_SNAPSHOT,
					  GetActiveSnapshot());
	listing.viewer.serializable = false;
	for (int i = 0; i < target->view->count; i++)
		list_partition(&listing, &target->view->partitions[i]->d);
	for (int i = 0; i < MVPBT_LOGS; i++)
	{
		MvpbtLogRef log = mvpbt_pn_log(target->handle, target->index, i);
		MvpbtLogPosition position = MVPBT_LOG_START;

		listing.id = log.id;
		listing.kind = mvpbt_pn_kind(i);
		mvpbt_log_read(target->index, &log, &position, list_record, &listing);
	}
	MemoryContextDelete(listing.row_context);
	mvpbt_close_target(target);
	return (Datum) 0;
}
