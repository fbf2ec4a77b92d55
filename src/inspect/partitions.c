/*
 * partitions.c
 *		mvpbt_partitions(): a row for each partition and each PN.
 *		mvpbt_pieces(): a row for each piece of a partition.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "mvpbt/inspect.h"
#include "utils/fmgroids.h"

#define ENTRIES_AT_ONCE 128

PG_FUNCTION_INFO_V1(mvpbt_partitions);
PG_FUNCTION_INFO_V1(mvpbt_pieces);

enum
{
	PARTITION,
	KIND,
	ENTRIES,
	MATTER,
	ANTI_MATTER,
	PAGES,
	LEAF_PAGES,
	BLOOM_PAGES,
	PREFIX_BLOOM_PAGES,
	MIN_KEY,
	MAX_KEY,
	MIN_XID,
	MAX_XID,
	UNSETTLED,
	EXTENTS,
	COLUMNS
};

/* A partition or a log, in the same terms. */
typedef struct Outline
{
	MvpbtDescriptor d;
	Datum kind;
	uint64 key_lines;
	uint64 prefix_lines;
	int unsettled;
	MvpbtEntry lowest;
	MvpbtEntry highest;
	int nowners;
	uint64 *owners; /* of its extents */
} Outline;

static Datum
extents_array(const MvpbtOwnedExtent *extents, int count)
{
	StringInfoData list;

	initStringInfo(&list);
	for (int i = 0; i < count; i++)
		appendStringInfo(&list, "%s\"[%u," UINT64_FORMAT ")\"",
						 i > 0 ? "," : "", extents[i].start,
						 (uint64) extents[i].start + extents[i].length);
	return OidInputFunctionCall(F_ARRAY_IN, psprintf("{%s}", list.data),
								INT8RANGEOID, -1);
}

/* The extents of all these owners, in block order. */
static Datum
extents_of(const MvpbtSurvey *survey, uint64 *owners, int nowners)
{
	MvpbtOwnedExtent *extents =
		palloc(survey->nextents * sizeof(MvpbtOwnedExtent));
	int count = 0;

	qsort(owners, nowners, sizeof(uint64), mvpbt_compare_owners);
	for (int i = 0; i < survey->nextents; i++)
		if (bsearch(&survey->extents[i].owner, owners, nowners, sizeof(uint64),
					mvpbt_compare_owners))
			extents[count++] = survey->extents[i];
	return extents_array(extents, count);
}

static Datum
filter_pages(uint64 lines)
{
	return UInt64GetDatum((lines + MVPBT_FILTER_LINES - 1) /
						  MVPBT_FILTER_LINES);
}

static void
put_outline(const MvpbtSurvey *survey, const Outline *outline,
			ReturnSetInfo *result)
{
	const MvpbtDescriptor *d = &outline->d;
	uint64 max_xid = Max(d->max_xid, d->max_end);
	bool in_memory = d->leaves == 0;
	Datum values[COLUMNS] = {
		[PARTITION] = UInt64GetDatum(d->id),
		[KIND] = outline->kind,
		[ENTRIES] = UInt64GetDatum(d->entries),
		[MATTER] = UInt64GetDatum(d->matter),
		[ANTI_MATTER] = UInt64GetDatum(d->anti_matter),
		[PAGES] = Int64GetDatum(d->pages),
		[LEAF_PAGES] = Int64GetDatum(d->leaves),
		[BLOOM_PAGES] = filter_pages(outline->key_lines),
		[PREFIX_BLOOM_PAGES] = filter_pages(outline->prefix_lines),
		[MIN_XID] = UInt64GetDatum(d->min_xid),
		[MAX_XID] = UInt64GetDatum(max_xid),
		[UNSETTLED] = Int32GetDatum(outline->unsettled),
		[EXTENTS] = extents_of(survey, outline->owners, outline->nowners)};
	bool nulls[COLUMNS] = {[MIN_XID] = d->min_xid == MVPBT_FROZEN,
						   [MAX_XID] = max_xid == MVPBT_FROZEN};

	for (int i = LEAF_PAGES; in_memory && i <= UNSETTLED; i++)
		nulls[i] = true;
	if (!in_memory)
	{
		values[MIN_KEY] =
			mvpbt_describe_columns(survey->index, survey->desc, false,
								   outline->lowest.key, outline->lowest.keylen);
		values[MAX_KEY] = mvpbt_describe_columns(survey->index, survey->desc,
												 false, outline->highest.key,
												 outline->highest.keylen);
	}
	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

/* The lowest key that counts: a merge may have taken the first ones. */
static const MvpbtEntry *
lowest_of(const MvpbtSurvey *survey, const MvpbtPartition *partition,
		  const MvpbtPiece *piece)
{
	return mvpbt_piece_is_cut(partition, survey->desc, piece)
			   ? &partition->border
			   : &piece->first;
}

/* Returns false if a piece is gone. */
static bool
outline_partition(const MvpbtSurvey *survey, MvpbtPartition *partition,
				  Outline *outline)
{
	*outline =
		(Outline){.d = partition->d,
				  .kind = mvpbt_describe_partition(partition),
				  .owners = palloc((partition->npieces + 1) * sizeof(uint64))};
	outline->owners[outline->nowners++] = partition->d.id | MVPBT_LIST_OWNER;
	for (int number = 0; number < partition->npieces; number++)
	{
		const MvpbtPiece *piece =
			mvpbt_piece_at(partition, survey->index, survey->desc, number);

		if (piece == NULL)
			return false;
		if (number == 0)
			outline->lowest = *lowest_of(survey, partition, piece);
		outline->highest = piece->last;
		outline->owners[outline->nowners++] = piece->d.id;
		for (int i = 0; i < piece->nsegments; i++)
		{
			outline->key_lines += piece->segments[i].head.key_lines;
			outline->prefix_lines += piece->segments[i].head.prefix_lines;
		}
		for (int i = 0; i < piece->nopen; i++)
			outline->unsettled +=
				mvpbt_open_status(piece->open_ids[i]) == MVPBT_OPEN;
	}
	return true;
}

/* Counts what is in the PN's tree.  Returns false if it has been evicted. */
static bool
outline_pn(const MvpbtSurvey *survey, int which, Outline *outline)
{
	MvpbtDescriptor *d = &outline->d;
	MvpbtStep step =
		survey->pns[which].pages > 0 ? MVPBT_STEP_MORE : MVPBT_STEP_END;
	MvpbtBatch batch = {.context = CurrentMemoryContext};
	MvpbtProbe from = mvpbt_whole_range.lower;
	MvpbtPosition last;
	MvpbtViewer viewer;

	*outline = (Outline){
		.d = {.id = survey->pns[which].id, .pages = survey->pns[which].pages},
		.kind = mvpbt_describe_log(which),
		.nowners = 1,
		.owners = &d->id};
	mvpbt_viewer_init(&viewer, survey->index, MVPBT_SEE_ALL, NULL);
	while (step == MVPBT_STEP_MORE)
	{
		CHECK_FOR_INTERRUPTS();
		batch.count = batch.used = 0;
		step = mvpbt_pn_fill(mvpbt_index(survey->index), survey->index, d->id,
							 &from, &mvpbt_whole_range.upper, 1,
							 ENTRIES_AT_ONCE, &viewer, &batch);
		for (int i = 0; i < batch.count; i++)
		{
			MvpbtEntry *entry = &batch.entries[i];

			d->entries += mvpbt_entry_drop_aborted(entry);
			d->matter += entry->begin.kind != MVPBT_NONE;
			d->anti_matter += entry->end.kind != MVPBT_NONE;
		}
		if (batch.count > 0)
		{
			mvpbt_position_set(&last, &batch.entries[batch.count - 1]);
			mvpbt_probe_at(survey->desc, last.key, last.keylen, last.tid, -1,
						   &from);
		}
	}
	return step == MVPBT_STEP_END;
}

static bool
list_partitions(const MvpbtSurvey *survey, void *arg)
{
	ReturnSetInfo *result = arg;
	Outline outline;

	tuplestore_clear(result->setResult);
	for (int i = 0; i < survey->view->count; i++)
	{
		if (!outline_partition(survey, survey->view->partitions[i], &outline))
			return false;
		put_outline(survey, &outline, result);
	}
	for (int i = 0; i < MVPBT_LOGS; i++)
	{
		if (survey->pns[i].id == 0)
			continue;
		if (!outline_pn(survey, i, &outline))
			return false;
		put_outline(survey, &outline, result);
	}
	return true;
}

static void
put_piece(const MvpbtSurvey *survey, const MvpbtPartition *partition,
		  const MvpbtPiece *piece, ReturnSetInfo *result)
{
	const MvpbtEntry *lowest = lowest_of(survey, partition, piece);
	uint64 id = piece->d.id;
	int count;
	const MvpbtOwnedExtent *extents = mvpbt_survey_extents(survey, id, &count);
	Datum values[] = {UInt64GetDatum(partition->d.id),
					  mvpbt_describe_partition(partition),
					  UInt64GetDatum(id),
					  mvpbt_describe_columns(survey->index, survey->desc, false,
											 lowest->key, lowest->keylen),
					  mvpbt_describe_columns(survey->index, survey->desc, false,
											 piece->last.key,
											 piece->last.keylen),
					  extents_array(extents, count),
					  UInt64GetDatum(mvpbt_survey_blocks(survey, id))};
	bool nulls[lengthof(values)] = {false};

	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

static bool
list_pieces(const MvpbtSurvey *survey, void *arg)
{
	ReturnSetInfo *result = arg;

	tuplestore_clear(result->setResult);
	for (int i = 0; i < survey->view->count; i++)
	{
		MvpbtPartition *partition = survey->view->partitions[i];

		for (int number = 0; number < partition->npieces; number++)
		{
			const MvpbtPiece *piece =
				mvpbt_piece_at(partition, survey->index, survey->desc, number);

			if (piece == NULL)
				return false;
			put_piece(survey, partition, piece, result);
		}
	}
	return true;
}

static Datum
list_for_call(FunctionCallInfo fcinfo, MvpbtSurveyor list)
{
	MvpbtTarget target = mvpbt_open_target(PG_GETARG_OID(0), false);

	InitMaterializedSRF(fcinfo, 0);
	mvpbt_survey(target.index, list, fcinfo->resultinfo);
	mvpbt_close_target(&target);
	return (Datum) 0;
}

Datum
mvpbt_partitions(PG_FUNCTION_ARGS)
{
	return list_for_call(fcinfo, list_partitions);
}

Datum
mvpbt_pieces(PG_FUNCTION_ARGS)
{
	return list_for_call(fcinfo, list_pieces);
}
