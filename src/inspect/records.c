/*
 * records.c
 *		mvpbt_records(): a row for each half, aborted ones included.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "mvpbt/inspect.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

PG_FUNCTION_INFO_V1(mvpbt_records);

enum
{
	PARTITION,
	KIND,
	RECORD,
	HALF,
	KEY,
	PAYLOAD,
	TID,
	XID,
	STATUS,
	VISIBLE,
	COLUMNS
};

static const char *const record_names[] = {[MVPBT_REGULAR] = "regular",
										   [MVPBT_REPLACEMENT] = "replacement",
										   [MVPBT_ANTI] = "anti",
										   [MVPBT_TOMBSTONE] = "tombstone"};

static const char *const status_names[] = {[MVPBT_COMMITTED] = "committed",
										   [MVPBT_OPEN] = "running",
										   [MVPBT_ABORTED] = "aborted"};

typedef struct Listing
{
	ReturnSetInfo *result;
	const MvpbtSurvey *survey;
	MemoryContext row_context;
	MvpbtViewer viewer;
	uint64 id;
	Datum kind;
} Listing;

static void
put_half(Listing *listing, const MvpbtEntry *entry, MvpbtHalf half,
		 bool is_matter)
{
	MemoryContext caller = MemoryContextSwitchTo(listing->row_context);
	const MvpbtSurvey *survey = listing->survey;
	ItemPointerData tid;
	Datum values[COLUMNS] = {
		[PARTITION] = UInt64GetDatum(listing->id),
		[KIND] = listing->kind,
		[RECORD] = CStringGetTextDatum(record_names[half.kind]),
		[HALF] = CStringGetTextDatum(is_matter ? "matter" : "anti-matter"),
		[KEY] = mvpbt_describe_columns(survey->index, survey->desc, false,
									   entry->key, entry->keylen),
		[TID] = PointerGetDatum(&tid),
		[XID] = UInt64GetDatum(half.xid),
		[VISIBLE] = BoolGetDatum(mvpbt_sees(&listing->viewer, &half))};
	bool nulls[COLUMNS] = {[PAYLOAD] = !is_matter || entry->paylen == 0,
						   [XID] = half.xid == MVPBT_FROZEN};

	mvpbt_tid_unpack(entry->tid, &tid);
	if (!nulls[PAYLOAD])
		values[PAYLOAD] = mvpbt_describe_columns(
			survey->index, survey->desc, true, entry->payload, entry->paylen);
	if (half.status == MVPBT_OPEN)
		half.status = mvpbt_xid_status(half.xid, &listing->viewer.saw_lost);
	if (half.status > MVPBT_ABORTED)
		mvpbt_corrupt(survey->desc->name, "an id with an impossible status");
	values[STATUS] = CStringGetTextDatum(status_names[half.status]);
	tuplestore_putvalues(listing->result->setResult, listing->result->setDesc,
						 values, nulls);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(listing->row_context);
}

static void
put_entry(Listing *listing, const MvpbtPiece *piece, MvpbtEntry *entry)
{
	if (entry->begin.status == MVPBT_OPEN)
		mvpbt_piece_settle(piece, &entry->begin);
	if (entry->end.status == MVPBT_OPEN)
		mvpbt_piece_settle(piece, &entry->end);
	if (entry->begin.kind != MVPBT_NONE)
		put_half(listing, entry, entry->begin, true);
	if (entry->end.kind != MVPBT_NONE)
		put_half(listing, entry, entry->end, false);
}

static bool
list_partition(Listing *listing, MvpbtPartition *partition)
{
	MvpbtReader reader = {.partition = partition};
	MvpbtBatch batch = {.context = CurrentMemoryContext};
	MvpbtStep step = MVPBT_STEP_MORE;

	listing->id = partition->d.id;
	listing->kind = mvpbt_describe_partition(partition);
	for (const MvpbtProbe *seek = &mvpbt_whole_range.lower;
		 step == MVPBT_STEP_MORE; seek = NULL)
	{
		CHECK_FOR_INTERRUPTS();
		batch.count = batch.used = 0;
		step = mvpbt_reader_fill(&reader, listing->survey->index,
								 listing->survey->desc, seek, NULL, 1, 1, NULL,
								 &batch);
		for (int i = 0; i < batch.count; i++)
			put_entry(listing, reader.piece, &batch.entries[i]);
	}
	return step == MVPBT_STEP_END;
}

static bool
put_record(const MvpbtRecord *record, void *arg)
{
	MvpbtEntry entry = {.tid = record->old_tid,
						.key = record->key,
						.keylen = record->keylen,
						.payload = record->payload,
						.paylen = record->paylen};
	MvpbtHalf half = {.xid = record->xid,
					  .cid = record->cid,
					  .kind = record->kind,
					  .status = record->xid == MVPBT_FROZEN ? MVPBT_COMMITTED
															: MVPBT_OPEN};

	if (record->old_tid != 0)
		put_half(arg, &entry, half, false);
	entry.tid = record->tid;
	put_half(arg, &entry, half, record->kind <= MVPBT_REPLACEMENT);
	return true;
}

static bool
list_halves(const MvpbtSurvey *survey, void *arg)
{
	Listing *listing = arg;

	tuplestore_clear(listing->result->setResult);
	listing->survey = survey;
	listing->viewer.saw_lost = false;
	for (int i = 0; i < survey->view->count; i++)
		if (!list_partition(listing, survey->view->partitions[i]))
			return false;
	for (int i = 0; i < MVPBT_LOGS; i++)
	{
		MvpbtLogPosition position = MVPBT_LOG_START;

		listing->id = survey->logs[i].id;
		listing->kind = mvpbt_describe_log(i);
		if (listing->id != 0 &&
			mvpbt_log_read(survey->index, &survey->logs[i], &position,
						   put_record, listing) == MVPBT_STEP_STALE)
			return false;
	}
	if (listing->viewer.saw_lost && mvpbt_survey_is_current(survey))
		mvpbt_status_lost(survey->index);
	return !listing->viewer.saw_lost;
}

Datum
mvpbt_records(PG_FUNCTION_ARGS)
{
	MvpbtTarget target = mvpbt_open_target(PG_GETARG_OID(0), false);
	Listing listing = {.result = (ReturnSetInfo *) fcinfo->resultinfo};

	InitMaterializedSRF(fcinfo, 0);
	listing.row_context = AllocSetContextCreate(
		CurrentMemoryContext, "mvpbt record", ALLOCSET_DEFAULT_SIZES);
	mvpbt_viewer_init(&listing.viewer, target.index, MVPBT_SEE_SNAPSHOT,
					  GetActiveSnapshot());
	listing.viewer.serializable = false;
	mvpbt_survey(target.index, list_halves, &listing);
	MemoryContextDelete(listing.row_context);
	mvpbt_close_target(&target);
	return (Datum) 0;
}
