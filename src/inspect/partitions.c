/*
 * partitions.c
 *		mvpbt_partitions: a row for each partition and each PN.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "mvpbt/inspect.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"

PG_FUNCTION_INFO_V1(mvpbt_partitions);

enum
{
	COLUMN_ID,
	COLUMN_KIND,
	COLUMN_ENTRIES,
	COLUMN_MATTER,
	COLUMN_ANTI_MATTER,
	COLUMN_PAGES,
	COLUMN_LEAF_PAGES,
	COLUMN_BLOOM_PAGES,
	COLUMN_PREFIX_PAGES,
	COLUMN_MIN_KEY,
	COLUMN_MAX_KEY,
	COLUMN_MIN_XID,
	COLUMN_MAX_XID,
	COLUMN_UNSETTLED,
	COLUMN_EXTENTS,
	COLUMNS
};

typedef struct Row
{
	Datum values[COLUMNS];
	bool isnull[COLUMNS];
} Row;

static void
set(Row *row, int column, Datum value)
{
	row->values[column] = value;
	row->isnull[column] = false;
}

static Datum
extents_of(Relation index, uint64 owner)
{
	int count;
	MvpbtOwnedExtent *extents = mvpbt_extents_in_use(index, &count);
	ArrayBuildState *array =
		initArrayResult(INT8RANGEOID, CurrentMemoryContext, false);

	for (int i = 0; i < count; i++)
		if (extents[i].owner == owner)
			accumArrayResult(array,
							 OidInputFunctionCall(
								 F_RANGE_IN,
								 psprintf("[%u,%u)", extents[i].start,
										  extents[i].start + extents[i].length),
								 INT8RANGEOID, -1),
							 false, INT8RANGEOID, CurrentMemoryContext);
	return makeArrayResult(array, CurrentMemoryContext);
}

static Row
common_columns(const MvpbtTarget *target, const MvpbtDescriptor *d,
			   const char *kind)
{
	Row row;

	memset(row.isnull, true, sizeof(row.isnull));
	set(&row, COLUMN_ID, UInt64GetDatum(d->id));
	set(&row, COLUMN_KIND, CStringGetTextDatum(kind));
	set(&row, COLUMN_ENTRIES, UInt64GetDatum(d->entries));
	set(&row, COLUMN_MATTER, UInt64GetDatum(d->matter));
	set(&row, COLUMN_ANTI_MATTER, UInt64GetDatum(d->anti_matter));
	set(&row, COLUMN_PAGES, UInt64GetDatum(d->pages));
	set(&row, COLUMN_EXTENTS, extents_of(target->index, d->id));
	return row;
}

static Datum
pages_of(uint64 lines)
{
	return UInt64GetDatum((lines + MVPBT_FILTER_LINES - 1) /
						  MVPBT_FILTER_LINES);
}

static Row
partition_row(const MvpbtTarget *target, const MvpbtPartition *partition)
{
	const MvpbtDescriptor *d = &partition->d;
	const MvpbtEntry *last =
		&partition->segments[partition->nsegments - 1].last;
	int nkeys = target->handle->desc->nkeys;
	Row row = common_columns(target, d, d->history ? "history" : "main");
	uint64 key_lines = 0;
	uint64 prefix_lines = 0;
	int unsettled = 0;

	for (int i = 0; i < partition->nsegments; i++)
	{
		key_lines += partition->segments[i].head.key_lines;
		prefix_lines += partition->segments[i].head.prefix_lines;
	}
	for (int i = 0; i < partition->nopen; i++)
		unsettled += mvpbt_open_status(partition->open_ids[i]) == MVPBT_OPEN;
	set(&row, COLUMN_LEAF_PAGES, UInt64GetDatum(d->leaves));
	set(&row, COLUMN_BLOOM_PAGES, pages_of(key_lines));
	set(&row, COLUMN_PREFIX_PAGES, pages_of(prefix_lines));
	set(&row, COLUMN_MIN_KEY,
		mvpbt_columns_text(target, 0, nkeys, partition->first.key,
						   partition->first.keylen));
	set(&row, COLUMN_MAX_KEY,
		mvpbt_columns_text(target, 0, nkeys, last->key, last->keylen));
	if (d->min_xid != MVPBT_FROZEN)
		set(&row, COLUMN_MIN_XID, UInt64GetDatum(d->min_xid));
	if (Max(d->max_xid, d->max_end) != MVPBT_FROZEN)
		set(&row, COLUMN_MAX_XID, UInt64GetDatum(Max(d->max_xid, d->max_end)));
	set(&row, COLUMN_UNSETTLED, Int32GetDatum(unsettled));
	return row;
}

static Row
pn_row(const MvpbtTarget *target, int which)
{
	MvpbtDescriptor d = {.id = target->pns[which].id,
						 .pages = target->pns[which].pages};
	MvpbtCursor cursor;
	const MvpbtEntry *entry;

	mvpbt_cursor_init(&cursor, target->index, MVPBT_SEE_ALL, NULL);
	cursor.only = &d.id;
	cursor.nonly = 1;
	mvpbt_cursor_start(&cursor, &mvpbt_whole_range, 1);
	while ((entry = mvpbt_cursor_next(&cursor)) != NULL)
	{
		d.entries++;
		d.matter += entry->begin.kind != MVPBT_NONE;
		d.anti_matter += entry->end.kind != MVPBT_NONE;
	}
	mvpbt_cursor_free(&cursor);
	return common_columns(target, &d, mvpbt_pn_kind(which));
}

Datum
mvpbt_partitions(PG_FUNCTION_ARGS)
{
	MvpbtTarget target = mvpbt_open_target(PG_GETARG_OID(0), false);
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	int count = target.view->count;

	InitMaterializedSRF(fcinfo, 0);
	for (int i = 0; i < count + MVPBT_LOGS; i++)
	{
		Row row;

		if (i >= count && target.pns[i - count].id == 0)
			continue;
		row = i < count ? partition_row(&target, target.view->partitions[i])
						: pn_row(&target, i - count);
		tuplestore_putvalues(result->setResult, result->setDesc, row.values,
							 row.isnull);
	}
	mvpbt_close_target(&target);
	return (Datum) 0;
}
