/*
 * hide.c
 *		Taking out of a run what a newer source's run hides.
 *
 * Each hiding row is sought in the older run, so the work goes with the newer
 * one, which is mostly far smaller.  Rows are compared by one number each, that
 * of their first column, and by key and TID only where those are equal.
 */
#include "postgres.h"

#include "mvpbt/vector.h"

#define STRIDE 16

StaticAssertDecl(STRIDE + 8 <= MVPBT_ORDER_SLACK,
				 "a search reads past the end");

/* One row of a run, to be sought in another. */
typedef struct Target
{
	const MvpbtKeyDesc *desc;
	const MvpbtRun *run;
	int row;
	const uint8 *key; /* NULL until it is needed */
	int keylen;
	uint8 space[MVPBT_BLOCK_KEY_SPACE];
} Target;

static inline int64
order_of_null(const MvpbtColumn *column)
{
	return column->nulls_first ? PG_INT64_MIN : PG_INT64_MAX;
}

static inline bool
first_is_null(const MvpbtRun *run, int row)
{
	return run->entries
			   ? mvpbt_lead_is_null(run->entries[row].key[0])
			   : mvpbt_strip_is_null(&run->block.strips[MVPBT_FIELDS], row);
}

static inline const uint8 *
key_of(const MvpbtRun *run, int row, uint8 *space, int *keylen)
{
	if (run->entries == NULL)
	{
		*keylen = mvpbt_block_key(&run->block, row, space);
		return space;
	}
	*keylen = run->entries[row].keylen;
	return run->entries[row].key;
}

/* The number for a key that starts with no integer: its abbreviation. */
static pg_noinline int64
order_of_abbreviation(const MvpbtKeyDesc *desc, const MvpbtRun *run, int row)
{
	uint8 space[MVPBT_BLOCK_KEY_SPACE];
	int keylen;
	const uint8 *key = key_of(run, row, space, &keylen);

	return (int64) mvpbt_abbreviate(desc, key, keylen) ^ PG_INT64_MIN;
}

static inline int64
order_of(const MvpbtKeyDesc *desc, const MvpbtRun *run, int row)
{
	const MvpbtColumn *column = &desc->columns[0];
	const MvpbtEntry *entry = run->entries ? &run->entries[row] : NULL;
	int64 value;

	if (column->codec != MVPBT_CODEC_INT)
		return desc->nbytewise > 0 ? order_of_abbreviation(desc, run, row) : 0;
	if (first_is_null(run, row))
		return order_of_null(column);
	if (entry == NULL)
		value = mvpbt_strip_value(&run->block.strips[MVPBT_FIELDS], row);
	else
		value = mvpbt_stored_int(
			column, entry->key,
			mvpbt_stored_size(desc, 0, entry->key, entry->key + entry->keylen));
	return column->desc ? ~value : value;
}

static void
set_order(const MvpbtKeyDesc *desc, MvpbtRun *run)
{
	bool integers = desc->columns[0].codec == MVPBT_CODEC_INT &&
					!first_is_null(run, run->first) &&
					!first_is_null(run, run->end - 1);

	if (run->has_order)
		return;
	if (integers && run->entries == NULL && !desc->columns[0].desc)
		mvpbt_kernels()->unpack(&run->block.strips[MVPBT_FIELDS], run->end,
								run->order);
	else
		for (int row = run->first; row < run->end; row++)
			run->order[row] = order_of(desc, run, row);
	for (int i = 0; i <= STRIDE; i++)
		run->order[run->end + i] = PG_INT64_MAX;
	run->has_order = true;
	run->order_is_key = integers && desc->nkeys == 1;
}

static void
set_tids(MvpbtRun *run)
{
	const MvpbtStrip *strips = run->block.strips;
	int64 offsets[MVPBT_RUN_ROWS];

	if (run->has_tids)
		return;
	run->has_tids = true;
	if (run->entries != NULL)
	{
		for (int row = run->first; row < run->end; row++)
			run->tids[row] = (int64) run->entries[row].tid;
		return;
	}
	mvpbt_kernels()->unpack(&strips[MVPBT_FIELD_TID_BLOCK], run->end,
							run->tids);
	mvpbt_kernels()->unpack(&strips[MVPBT_FIELD_TID_OFFSET], run->end, offsets);
	for (int row = run->first; row < run->end; row++)
		run->tids[row] = (int64) ((uint64) (uint32) run->tids[row] << 16 |
								  (uint16) offsets[row]);
}

/*
 * The hiding rows, from that one on, whose TIDs the older run could have.  The
 * new versions of its rows mostly lie elsewhere in the table.
 */
static void
find_hiders(MvpbtRun *newer, int first, const MvpbtRun *older,
			MvpbtMask *hiders)
{
	const MvpbtStripHead *pages =
		&older->block.strips[MVPBT_FIELD_TID_BLOCK].head;
	MvpbtMask rows;

	set_tids(newer);
	mvpbt_mask_fill(&rows, first, newer->end);
	mvpbt_mask_intersect(&rows, &newer->hiding);
	if (older->entries != NULL)
	{
		*hiders = rows;
		return;
	}
	mvpbt_mask_fill(hiders, 0, 0);
	mvpbt_kernels()->find(
		newer->tids, &rows, (int64) (uint32) pages->least << 16,
		(int64) (uint32) pages->greatest << 16 | PG_UINT16_MAX, hiders);
}

/* The first row, from that one on, whose number is not below sought. */
static inline int
seek_order(const MvpbtRun *run, int row, int64 sought)
{
	const int64 *order = run->order;
	uint64 gap = (uint64) sought - (uint64) order[row];

	if (order[row] >= sought)
		return row;

	/* Keys from a sequence are as many rows apart as they differ. */
	if (gap < (uint64) (run->end - row) && order[row + gap] >= sought &&
		order[row + gap - 1] < sought)
		return row + (int) gap;
	while (order[row + STRIDE] < sought)
		row += STRIDE;
	for (int step = STRIDE / 2; step > 0; step /= 2)
		row += order[row + step] < sought ? step : 0;
	return row + 1;
}

static pg_noinline int
compare_keys(const MvpbtRun *run, int row, Target *target)
{
	uint8 space[MVPBT_BLOCK_KEY_SPACE];
	int keylen;
	const uint8 *key = key_of(run, row, space, &keylen);

	if (target->key == NULL)
		target->key =
			key_of(target->run, target->row, target->space, &target->keylen);
	return mvpbt_compare_keys(target->desc, key, keylen, target->key,
							  target->keylen);
}

/*
 * Compares a row with the target by (key, TID), as a comparator does.  The
 * row's number must not be below the target's.
 */
static pg_attribute_always_inline int
compare(const MvpbtRun *run, int row, Target *target)
{
	uint64 own;
	uint64 other;
	int order;

	if (row >= run->end || run->order[row] != target->run->order[target->row])
		return 1;
	if (!(run->order_is_key && target->run->order_is_key) &&
		(order = compare_keys(run, row, target)) != 0)
		return order;
	own = mvpbt_run_tid(run, row);
	other = target->run->has_tids ? (uint64) target->run->tids[target->row]
								  : mvpbt_run_tid(target->run, target->row);
	return (own > other) - (own < other);
}

/*
 * Given a row that is below the target, finds the first later one that is not.
 * Sets *order to that row's comparison with the target.
 */
static pg_noinline int
gallop(const MvpbtRun *run, int below, Target *target, int *order)
{
	int step = 1;
	int above;

	for (; (*order = compare(run, below + step, target)) < 0; step *= 2)
		below += step;
	for (above = Min(below + step, run->end); *order != 0 && above > below + 1;)
	{
		int middle = (below + above) / 2;
		int found = compare(run, middle, target);

		if (found < 0)
			below = middle;
		else
		{
			above = middle;
			*order = found;
		}
	}
	return above;
}

/* The first row, from that one on, that is not below another run's row. */
static pg_attribute_always_inline int
seek(const MvpbtRun *run, int row, Target *target, int target_row, bool *equal)
{
	int order;

	target->row = target_row;
	target->key = NULL;
	row = seek_order(run, row, target->run->order[target_row]);
	if ((order = compare(run, row, target)) < 0)
		row = gallop(run, row, target, &order);
	*equal = order == 0;
	return row;
}

/*
 * Takes from the older run's live rows those whose (key, TID) the newer hides.
 * Returns how many of them were hidden by rows that are not live themselves.
 */
int
mvpbt_run_hide(const MvpbtKeyDesc *desc, MvpbtRun *newer, MvpbtRun *older)
{
	Target target;
	MvpbtMask hiders;
	int hidden = 0;
	int row = older->first;
	int hider;
	bool equal;

	if (mvpbt_mask_is_empty(&older->live) ||
		mvpbt_mask_is_empty(&newer->hiding))
		return 0;
	set_order(desc, newer);
	hider = seek_order(newer, newer->first, order_of(desc, older, row));
	if (hider >= newer->end ||
		newer->order[hider] > order_of(desc, older, older->end - 1))
		return 0;
	set_order(desc, older);
	target.desc = desc;
	target.run = older;
	hider = seek(newer, hider, &target, row, &equal);

	target.run = newer;
	find_hiders(newer, hider, older, &hiders);
	for (int i = 0; i < MVPBT_MASK_WORDS; i++)
		for (uint64 word = hiders.words[i]; word != 0 && row < older->end;
			 word &= word - 1)
		{
			hider = 64 * i + pg_rightmost_one_pos64(word);
			row = seek(older, row, &target, hider, &equal);
			if (!equal)
				continue;
			hidden += !mvpbt_mask_has(&newer->live, hider);
			mvpbt_mask_remove(&older->live, row++);
		}
	return hidden;
}
