/*
 * computed.c
 *		An expression's values for many rows, from few calls of the server.
 *
 * For an expression of one column, results are remembered by the column's
 * number.  date_trunc and a cast to date go further.  While the time zone's
 * offset stays the same, they depend only on the local second, minute, hour or
 * day.  So time is cut into cells no longer than that unit, each with a result
 * for either side of the one place where the unit can change.
 */
#include "postgres.h"

#include "mvpbt/aggregate.h"
#include "parser/scansup.h"
#include "pgtime.h"
#include "utils/builtins.h"
#include "utils/datetime.h"
#include "utils/fmgroids.h"
#include "utils/memutils.h"

#define CELLS 4096

/* About 570 years.  Further from 2000, the server is asked about every row. */
#define FARTHEST_TIME (INT64CONST(1) << 54)

typedef enum Knowledge
{
	UNKNOWN,
	KNOWN,
	KNOWN_NULL
} Knowledge;

typedef struct Cell
{
	int64 number; /* of the column, shifted */
	int64 split;  /* the numbers above it have the second result */
	Datum results[2];
	uint8 knowledge[2];
	bool in_use;
	bool is_uneven; /* nothing can be remembered */
} Cell;

struct MvpbtComputed
{
	MvpbtExpression expression;
	int64 unit; /* in microseconds; 0 unless it truncates a time */
	bool has_zone;
	int shift;
	Cell *cells; /* these two are made when they are needed */
	MvpbtVector *vector;
};

static int64
unit_named(const Const *name)
{
	const char *given;
	int unit;

	if (!IsA(name, Const) || name->constisnull)
		return 0;
	given = TextDatumGetCString(name->constvalue);
	if (DecodeUnits(
			0, downcase_truncate_identifier(given, (int) strlen(given), false),
			&unit) != UNITS)
		return 0;
	switch (unit)
	{
		case DTK_SECOND:
			return USECS_PER_SEC;
		case DTK_MINUTE:
			return USECS_PER_MINUTE;
		case DTK_HOUR:
			return USECS_PER_HOUR;
		case DTK_DAY:
		case DTK_WEEK:
		case DTK_MONTH:
		case DTK_QUARTER:
		case DTK_YEAR:
		case DTK_DECADE:
		case DTK_CENTURY:
		case DTK_MILLENNIUM:
			return USECS_PER_DAY;
		default:
			return 0;
	}
}

/* The local unit of time within which the result is the same, or 0. */
static int64
unit_of(const Expr *tree, bool *has_zone)
{
	const FuncExpr *call = (const FuncExpr *) tree;

	if (!IsA(tree, FuncExpr) || call->args == NIL ||
		mvpbt_plain_column(llast(call->args)) == NULL)
		return 0;
	*has_zone = call->funcid == F_DATE_TRUNC_TEXT_TIMESTAMPTZ ||
				call->funcid == F_DATE_TIMESTAMPTZ;
	if (call->funcid == F_DATE_TIMESTAMP || call->funcid == F_DATE_TIMESTAMPTZ)
		return USECS_PER_DAY;
	return *has_zone || call->funcid == F_DATE_TRUNC_TEXT_TIMESTAMP
			   ? unit_named(linitial(call->args))
			   : 0;
}

/*
 * For the planner: if the expression is a call that truncates the time in its
 * last argument, about how many microseconds at least share a result.  Else 0.
 */
int64
mvpbt_truncation_unit(Expr *tree)
{
	bool has_zone;

	return unit_of(tree, &has_zone);
}

/* The expression has neither a volatile function nor a subplan. */
MvpbtComputed *
mvpbt_computed(Expr *tree, MvpbtInput *input)
{
	MvpbtComputed *computed = palloc0(sizeof(MvpbtComputed));

	mvpbt_expression_init(&computed->expression, tree, input);
	computed->unit = unit_of(tree, &computed->has_zone);
	if (computed->unit > 0)
		computed->shift = pg_leftmost_one_pos64(computed->unit);
	return computed;
}

/* Forgets all results, since parameters or the time zone may have changed. */
void
mvpbt_computed_reset(MvpbtComputed *computed)
{
	if (computed->cells == NULL)
		return;
	pfree(computed->cells);
	pfree(computed->vector);
	computed->cells = NULL;
}

static MvpbtVector *
vector_of(MvpbtComputed *computed)
{
	MemoryContext context = GetMemoryChunkContext(computed);

	if (computed->cells != NULL)
		return computed->vector;
	computed->vector = MemoryContextAllocZero(context, sizeof(MvpbtVector));
	computed->vector->form = MVPBT_FORM_INTEGERS;
	computed->vector->least = PG_INT64_MIN;
	computed->vector->span = PG_UINT64_MAX;
	computed->cells = MemoryContextAllocZero(context, CELLS * sizeof(Cell));
	return computed->vector;
}

/*
 * Sets *offset to the session's offset from UTC at start.  Returns false if it
 * may change within the next "length" microseconds.
 */
static bool
steady_offset(int64 start, int64 length, int64 *offset)
{
	pg_time_t before =
		start / USECS_PER_SEC - 1 +
		(int64) (POSTGRES_EPOCH_JDATE - UNIX_EPOCH_JDATE) * SECS_PER_DAY;
	const struct pg_tm *local = pg_localtime(&before, session_timezone);
	pg_time_t change;
	long offsets[2];
	int is_summer[2];
	int found;

	if (local == NULL)
		return false;
	*offset = local->tm_gmtoff * USECS_PER_SEC;
	found = pg_next_dst_boundary(&before, &offsets[0], &is_summer[0], &change,
								 &offsets[1], &is_summer[1], session_timezone);
	return found == 0 ||
		   (found > 0 && change > before + length / USECS_PER_SEC + 3);
}

static pg_noinline void
start_cell(const MvpbtComputed *computed, Cell *cell, int64 value)
{
	int64 unit = computed->unit;
	int64 length = INT64CONST(1) << computed->shift;
	int64 start = value & ~(length - 1);
	int64 offset = 0;

	*cell = (Cell){.number = value >> computed->shift,
				   .split = PG_INT64_MAX,
				   .in_use = true};
	if (unit == 0)
		return;
	cell->is_uneven =
		start < -FARTHEST_TIME || start > FARTHEST_TIME ||
		(computed->has_zone && !steady_offset(start, length, &offset));
	if (!cell->is_uneven)
		cell->split =
			start + unit - 1 - ((start + offset) % unit + unit) % unit;
}

static inline Datum
recall(MvpbtComputed *computed, int row, int64 value, bool *isnull)
{
	int64 number = value >> computed->shift;
	Cell *cell = &computed->cells[(uint64) number % CELLS];
	int side;

	if (unlikely(!cell->in_use || cell->number != number))
		start_cell(computed, cell, value);
	side = value > cell->split;
	if (unlikely(cell->knowledge[side] == UNKNOWN))
	{
		cell->results[side] =
			mvpbt_expression_at(&computed->expression, row, isnull);
		if (!cell->is_uneven)
			cell->knowledge[side] = *isnull ? KNOWN_NULL : KNOWN;
	}
	else
		*isnull = cell->knowledge[side] == KNOWN_NULL;
	return cell->results[side];
}

/* The datums at those live rows of the input, as numbers; 0 for a NULL. */
const MvpbtVector *
mvpbt_compute(MvpbtComputed *computed, const uint16 *rows, int count)
{
	const MvpbtExpression *expression = &computed->expression;
	MvpbtVector *out = vector_of(computed);
	const MvpbtVector *in =
		expression->ncolumns == 1
			? mvpbt_vector(&expression->input->vectors, expression->columns[0])
			: NULL;
	bool remembers = in != NULL && in->form == MVPBT_FORM_INTEGERS;

	out->has_nulls = false;
	mvpbt_mask_fill(&out->nulls, 0, 0);
	for (int i = 0; i < count; i++)
	{
		int row = rows[i];
		bool isnull;
		Datum result = remembers && !mvpbt_vector_is_null(in, row)
						   ? recall(computed, row, in->values[row], &isnull)
						   : mvpbt_expression_at(expression, row, &isnull);

		out->values[row] = isnull ? 0 : (int64) result;
		if (isnull)
		{
			out->has_nulls = true;
			mvpbt_mask_add(&out->nulls, row);
		}
	}
	return out;
}
