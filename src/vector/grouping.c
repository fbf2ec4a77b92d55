/*
 * grouping.c
 *		Sorting a run's rows into groups, and handing the groups on.
 *
 * Rows are grouped by identical keys, and the groups are handed on whenever
 * they fill work_mem.  The node that finalizes the aggregates joins what is
 * equal without being identical, such as 1.0 and 1.00, and what has come
 * twice.
 *
 * A run is first cut into parts by its vectors' numbers.  Only one row of each
 * part is then looked up among the groups.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "mvpbt/aggregate.h"
#include "nodes/nodeFuncs.h"
#include "utils/datum.h"

/* Up to so many combinations of numbers, each gets a part without a search. */
#define MOST_DIRECT_PARTS 512

#define RECENT_BITS 11

typedef struct RowGroup
{
	struct RowGroup *next;
	NullableDatum *keys;
	MvpbtTotal totals[FLEXIBLE_ARRAY_MEMBER];
} RowGroup;

/* Bytes that only identical keys share. */
typedef struct GroupName
{
	const char *bytes;
	int length;
} GroupName;

typedef struct Slot
{
	GroupName name;
	RowGroup *group;
	uint32 hash;
	char status;
} Slot;

#define SH_PREFIX groups
#define SH_ELEMENT_TYPE Slot
#define SH_KEY_TYPE GroupName
#define SH_KEY name
#define SH_HASH_KEY(table, key)                                                \
	hash_bytes((const uint8 *) (key).bytes, (key).length)
#define SH_EQUAL(table, a, b)                                                  \
	((a).length == (b).length && memcmp((a).bytes, (b).bytes, (a).length) == 0)
#define SH_STORE_HASH
#define SH_GET_HASH(table, slot) (slot)->hash
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

typedef struct Key
{
	int target;
	int column;
	MvpbtComputed *computed; /* instead of a column */
	const MvpbtVector *vector;
} Key;

struct MvpbtGrouping
{
	MvpbtInput *input;
	int nkeys;
	Key *keys;
	int naggregates;
	MvpbtAggregate **aggregates;
	int *targets;		 /* of the aggregates */
	ExprContext *states; /* its per-tuple memory holds the groups */
	groups_hash *table;	 /* NULL while there is no group */
	RowGroup *first;
	StringInfoData name;
	MvpbtParts *parts; /* made when it is needed */
};

/* A column can be a key, and so can an expression with a result by value. */
bool
mvpbt_can_group_by(Expr *key)
{
	return mvpbt_plain_column(key) != NULL ||
		   (!IsA(key, GroupingFunc) && !IsA(key, PlaceHolderVar) &&
			get_typbyval(exprType((Node *) key)));
}

/*
 * Sets up the grouping of input's rows.  targets are TargetEntries: each Aggref
 * is a partial aggregate, and all others are grouping keys.
 */
MvpbtGrouping *
mvpbt_grouping(List *targets, MvpbtInput *input)
{
	MvpbtGrouping *grouping = palloc0(sizeof(MvpbtGrouping));
	int count = list_length(targets);

	grouping->input = input;
	grouping->keys = palloc0(count * sizeof(Key));
	grouping->aggregates = palloc(count * sizeof(MvpbtAggregate *));
	grouping->targets = palloc(count * sizeof(int));
	grouping->states = CreateWorkExprContext(input->parent->state);
	initStringInfo(&grouping->name);
	for (int i = 0; i < count; i++)
	{
		Expr *target = list_nth_node(TargetEntry, targets, i)->expr;
		const Var *column = mvpbt_plain_column(target);
		int number = grouping->naggregates;

		if (IsA(target, Aggref))
		{
			grouping->aggregates[number] = mvpbt_aggregate(
				(Aggref *) target, number, input, grouping->states);
			grouping->targets[grouping->naggregates++] = i;
		}
		else if (column != NULL)
			grouping->keys[grouping->nkeys++] = (Key){i, column->varattno - 1};
		else
			grouping->keys[grouping->nkeys++] =
				(Key){i, -1, mvpbt_computed(target, input)};
	}
	return grouping;
}

static void
drop_groups(MvpbtGrouping *grouping)
{
	ResetExprContext(grouping->states);
	grouping->table = NULL;
	grouping->first = NULL;
}

/* Drops all groups and cached results: before a rescan, and at the end. */
void
mvpbt_grouping_reset(MvpbtGrouping *grouping)
{
	drop_groups(grouping);
	if (grouping->parts != NULL)
		pfree(grouping->parts);
	grouping->parts = NULL;
	for (int i = 0; i < grouping->naggregates; i++)
		mvpbt_aggregate_reset(grouping->aggregates[i]);
	for (int i = 0; i < grouping->nkeys; i++)
		if (grouping->keys[i].computed != NULL)
			mvpbt_computed_reset(grouping->keys[i].computed);
}

/* Appends a key's form, and then its scale and number or its stored bytes. */
static void
append_key(MvpbtGrouping *grouping, const Key *key, int row)
{
	const MvpbtVector *vector = key->vector;
	StringInfo name = &grouping->name;
	MvpbtForm form =
		mvpbt_vector_is_null(vector, row) ? MVPBT_FORM_NULLS : vector->form;

	appendStringInfoCharMacro(name, (char) form);
	if (form == MVPBT_FORM_STRINGS)
	{
		uint8 space[MVPBT_MAX_KEY_SIZE];
		int size;
		const uint8 *bytes = mvpbt_vector_string(
			&grouping->input->vectors, key->column, row, space, &size);

		appendBinaryStringInfo(name, (const char *) bytes, size);
	}
	else if (form != MVPBT_FORM_NULLS)
	{
		appendStringInfoCharMacro(name, (char) vector->scale);
		appendBinaryStringInfo(name, (const char *) &vector->values[row],
							   sizeof(int64));
	}
}

static NullableDatum
copy_key(MvpbtInput *input, const Key *key, int row)
{
	const MvpbtColumn *column;
	NullableDatum datum;

	if (key->computed != NULL)
		return (NullableDatum){(Datum) key->vector->values[row],
							   mvpbt_vector_is_null(key->vector, row)};
	column = &input->vectors.desc->columns[key->column];
	input->scratch.used = 0;
	datum.value = mvpbt_vector_datum(&input->vectors, key->column, row,
									 &input->scratch, &datum.isnull);
	if (!datum.isnull)
		datum.value = datumCopy(datum.value, column->byval, column->typlen);
	return datum;
}

/* The row's group, made in the current memory context if it is new. */
static RowGroup *
group_of(MvpbtGrouping *grouping, int row)
{
	StringInfo name = &grouping->name;
	RowGroup *group;
	Slot *slot;
	bool found;

	resetStringInfo(name);
	for (int i = 0; i < grouping->nkeys; i++)
		append_key(grouping, &grouping->keys[i], row);
	if (grouping->table == NULL)
		grouping->table = groups_create(CurrentMemoryContext, 32, NULL);
	slot = groups_insert(grouping->table, (GroupName){name->data, name->len},
						 &found);
	if (found)
		return slot->group;

	group =
		palloc0(sizeof(RowGroup) + grouping->naggregates * sizeof(MvpbtTotal));
	group->keys = palloc(grouping->nkeys * sizeof(NullableDatum));
	for (int i = 0; i < grouping->nkeys; i++)
		group->keys[i] = copy_key(grouping->input, &grouping->keys[i], row);
	group->next = grouping->first;
	slot->name.bytes = memcpy(palloc(name->len), name->data, name->len);
	return slot->group = grouping->first = group;
}

/* How many combinations the keys' numbers can have; 0 if that is too many. */
static int
count_combinations(const MvpbtGrouping *grouping)
{
	int product = 1;

	for (int i = 0; i < grouping->nkeys; i++)
	{
		const MvpbtVector *vector = grouping->keys[i].vector;

		if (vector->span >= MOST_DIRECT_PARTS)
			return 0;
		product *= (int) vector->span + 1 + vector->has_nulls;
		if (product > MOST_DIRECT_PARTS)
			return 0;
	}
	return product;
}

/*
 * A row's part is a number with a digit for each key.  All rows up to the end
 * get one, which spares the loops a list; those left out get the spare part.
 */
static void
cut_directly(MvpbtGrouping *grouping, const MvpbtMask *rows)
{
	MvpbtParts *parts = grouping->parts;
	uint16 *part_of = parts->part_of;
	int end = parts->end;
	MvpbtMask others;

	for (int k = 0; k < grouping->nkeys; k++)
	{
		const MvpbtVector *vector = grouping->keys[k].vector;
		const int64 *values = vector->values;
		int base = (int) vector->span + 1 + vector->has_nulls;
		uint64 least = (uint64) vector->least;
		MvpbtMask nulls = vector->nulls;

		if (k == 0)
			for (int row = 0; row < end; row++)
				part_of[row] = (uint16) ((uint64) values[row] - least);
		else
			for (int row = 0; row < end; row++)
				part_of[row] = (uint16) ((uint64) part_of[row] * base +
										 (uint64) values[row] - least);
		if (!vector->has_nulls)
			continue;
		mvpbt_mask_intersect(&nulls, rows);
		mvpbt_foreach_row(row, &nulls)
			part_of[row] += vector->span + 1 - ((uint64) values[row] - least);
	}
	mvpbt_mask_fill(&others, 0, end);
	mvpbt_mask_subtract(&others, rows);
	for (int i = 0; i < MVPBT_MASK_WORDS; i++)
		for (uint64 word = others.words[i]; word != 0; word &= word - 1)
			part_of[64 * i + pg_rightmost_one_pos64(word)] =
				(uint16) parts->nparts;
}

/* Sets the sizes of such parts, and an example of each. */
static void
survey_all_rows(MvpbtParts *parts)
{
	const uint16 *part_of = parts->part_of;
	bool seen[MOST_DIRECT_PARTS + 1] = {false};
	int unseen = 0;

	memset(parts->sizes, 0, (parts->nparts + 1) * sizeof(int32));
	for (int row = 0, end = parts->end; row < end; row++)
		parts->sizes[part_of[row]]++;
	for (int part = 0; part < parts->nparts; part++)
		unseen += parts->sizes[part] > 0;
	seen[parts->nparts] = true;
	for (int row = 0; unseen > 0; row++)
		if (!seen[part_of[row]])
		{
			seen[part_of[row]] = true;
			parts->examples[part_of[row]] = (uint16) row;
			unseen--;
		}
}

static void
survey_listed_rows(MvpbtParts *parts)
{
	memset(parts->sizes, 0, parts->nparts * sizeof(int32));
	for (int i = 0, count = parts->nrows; i < count; i++)
	{
		int part = parts->part_of[parts->rows[i]];

		parts->sizes[part]++;
		parts->examples[part] = parts->rows[i];
	}
}

static inline bool
have_same_keys(const MvpbtGrouping *grouping, int a, int b)
{
	for (int k = 0; k < grouping->nkeys; k++)
	{
		const MvpbtVector *vector = grouping->keys[k].vector;

		if (vector->values[a] != vector->values[b] ||
			mvpbt_vector_is_null(vector, a) != mvpbt_vector_is_null(vector, b))
			return false;
	}
	return true;
}

/* A row joins the last part with its hash, if that has its keys. */
static void
cut_by_hash(MvpbtGrouping *grouping)
{
	MvpbtParts *parts = grouping->parts;
	uint16 recent[1 << RECENT_BITS] = {0};

	parts->nparts = 0;
	for (int i = 0; i < parts->nrows; i++)
	{
		int row = parts->rows[i];
		uint64 hash = 0;
		uint16 *part;

		for (int k = 0; k < grouping->nkeys; k++)
			hash = (hash + (uint64) grouping->keys[k].vector->values[row]) *
				   UINT64CONST(0x9E3779B97F4A7C15);
		part = &recent[hash >> (64 - RECENT_BITS)];
		if (parts->nparts == 0 ||
			!have_same_keys(grouping, row, parts->examples[*part]))
		{
			*part = (uint16) parts->nparts++;
			parts->examples[*part] = (uint16) row;
		}
		parts->part_of[row] = *part;
	}
}

static void
cut_into_parts(MvpbtGrouping *grouping, const MvpbtMask *rows)
{
	MvpbtParts *parts = grouping->parts;
	int end = grouping->input->vectors.run->end;
	bool is_listed = false;

	for (int i = 0; i < grouping->nkeys; i++)
	{
		Key *key = &grouping->keys[i];

		if (key->computed != NULL && !is_listed)
			parts->nrows = mvpbt_mask_list(rows, parts->rows);
		is_listed |= key->computed != NULL;
		key->vector =
			key->computed
				? mvpbt_compute(key->computed, parts->rows, parts->nrows)
				: mvpbt_vector(&grouping->input->vectors, key->column);
	}
	parts->end = end;
	parts->nparts = count_combinations(grouping);
	parts->takes_all = parts->nparts > 0 && mvpbt_mask_count(rows) >= end / 2;
	if (!parts->takes_all && !is_listed)
		parts->nrows = mvpbt_mask_list(rows, parts->rows);
	if (parts->nparts > 0)
		cut_directly(grouping, rows);
	else
		cut_by_hash(grouping);
	if (parts->takes_all)
		survey_all_rows(parts);
	else
		survey_listed_rows(parts);
}

/*
 * Adds rows of the input, of which there is at least one.  Returns false once
 * another such run would pass work_mem, and the groups should be handed on.
 */
bool
mvpbt_grouping_add(MvpbtGrouping *grouping, const MvpbtMask *rows)
{
	MvpbtParts *parts = grouping->parts;
	MemoryContext groups = grouping->states->ecxt_per_tuple_memory;
	MemoryContext caller = MemoryContextSwitchTo(groups);
	Size before = MemoryContextMemAllocated(groups, true);

	if (parts == NULL)
		parts = grouping->parts = MemoryContextAllocZero(
			grouping->input->vectors.context, sizeof(MvpbtParts));
	if (grouping->nkeys > 0)
		cut_into_parts(grouping, rows);
	else
		parts->sizes[0] = parts->nparts = 1;
	for (int part = 0; part < parts->nparts; part++)
		if (parts->sizes[part] > 0)
			parts->totals[part] =
				group_of(grouping, parts->examples[part])->totals;

	ResetExprContext(grouping->input->context);
	MemoryContextSwitchTo(grouping->input->context->ecxt_per_tuple_memory);
	for (int i = 0; i < grouping->naggregates; i++)
		mvpbt_aggregate_add(grouping->aggregates[i], rows, parts);
	MemoryContextSwitchTo(caller);
	return 2 * MemoryContextMemAllocated(groups, true) - before <
		   (Size) work_mem * 1024;
}

/*
 * Returns the next group in values and isnull, in the order of the targets,
 * using output's per-tuple memory.  Returns false when there is none left; only
 * then may rows be added again.
 */
bool
mvpbt_grouping_next(MvpbtGrouping *grouping, ExprContext *output, Datum *values,
					bool *isnull)
{
	RowGroup *group = grouping->first;
	MemoryContext caller;

	if (group == NULL)
	{
		drop_groups(grouping);
		return false;
	}
	grouping->first = group->next;
	for (int i = 0; i < grouping->nkeys; i++)
	{
		values[grouping->keys[i].target] = group->keys[i].value;
		isnull[grouping->keys[i].target] = group->keys[i].isnull;
	}
	caller = MemoryContextSwitchTo(output->ecxt_per_tuple_memory);
	for (int i = 0; i < grouping->naggregates; i++)
		values[grouping->targets[i]] =
			mvpbt_aggregate_partial(grouping->aggregates[i], group->totals,
									output, &isnull[grouping->targets[i]]);
	MemoryContextSwitchTo(caller);
	return true;
}
