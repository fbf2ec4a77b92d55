/*
 * inspect.h
 *		The SQL functions that maintain, show and verify an index.
 */
#ifndef MVPBT_INSPECT_H
#define MVPBT_INSPECT_H

#include "funcapi.h"
#include "mvpbt/index_am.h"

/* An index and its table, locked, while we act as the table's owner. */
typedef struct MvpbtTarget
{
	Relation table;
	Relation index;
	Oid caller;
	int caller_flags;
	int settings_level;
} MvpbtTarget;

/* target.c */
extern MvpbtTarget mvpbt_open_target(Oid index, bool to_change);
extern MvpbtTarget mvpbt_open_permitted_target(Oid table, Oid index);
extern void mvpbt_close_target(MvpbtTarget *target);

/* The partitions, logs and extents of one generation. */
typedef struct MvpbtSurvey
{
	Relation index;
	const MvpbtKeyDesc *desc;
	MvpbtView *view;
	MvpbtPnState pns[MVPBT_LOGS];
	MvpbtLogRef logs[MVPBT_LOGS];
	int nextents;
	MvpbtOwnedExtent *extents;	/* in block order */
	MvpbtOwnedExtent *by_owner; /* the same, by owner and then by block */
	BufferAccessStrategy strategy;
} MvpbtSurvey;

/*
 * Returns false if a page is gone, as after an eviction or a merge.  It is then
 * called again with a new survey.
 */
typedef bool (*MvpbtSurveyor)(const MvpbtSurvey *survey, void *arg);

/* survey.c */
extern void mvpbt_survey(Relation index, MvpbtSurveyor surveyor, void *arg);
extern bool mvpbt_survey_is_current(const MvpbtSurvey *survey);
extern const MvpbtOwnedExtent *mvpbt_survey_extents(const MvpbtSurvey *survey,
													uint64 owner, int *count);
extern uint64 mvpbt_survey_blocks(const MvpbtSurvey *survey, uint64 owner);
extern bool mvpbt_survey_owns(const MvpbtSurvey *survey, uint64 owner,
							  BlockNumber block);

/* describe.c; the results are text */
extern Datum mvpbt_describe_columns(Relation index, const MvpbtKeyDesc *desc,
									bool payload, const uint8 *bytes, int len);
extern Datum mvpbt_describe_partition(const MvpbtPartition *partition);
extern Datum mvpbt_describe_log(int which);

/* What the checker has found.  It keeps only the first so many. */
#define MVPBT_MOST_PROBLEMS 1000

typedef struct MvpbtProblems
{
	MemoryContext context;
	bool comparing; /* the step in hand runs nothing but comparisons of keys */
	int64 count;
	char *messages[MVPBT_MOST_PROBLEMS];
} MvpbtProblems;

#define MVPBT_TID_FORMAT "(%u,%u)"
#define MVPBT_TID_ARGS(tid) (unsigned) ((tid) >> 16), (unsigned) (uint16) (tid)

/* problems.c */
extern void mvpbt_problem(MvpbtProblems *problems, const char *format, ...)
	pg_attribute_printf(2, 3);
extern void mvpbt_catch_damage(MvpbtProblems *problems, const char *place,
							   void (*step)(void *), void *arg);

/* check_tree.c */
extern bool mvpbt_check_piece(const MvpbtSurvey *survey,
							  const MvpbtPiece *piece, const MvpbtProbe *floor,
							  MvpbtProblems *problems);

/* check_list.c */
extern bool mvpbt_check_partition(const MvpbtSurvey *survey,
								  MvpbtPartition *partition,
								  MvpbtProblems *problems);

/* check_rows.c */
extern void mvpbt_check_rows(Relation table, Relation index, Snapshot snapshot,
							 MvpbtProblems *problems);

/* check.c */
extern MvpbtProblems *mvpbt_check_target(MvpbtTarget target, bool with_rows);

/* amcheck.c */
extern Datum mvpbt_amcheck_index(PGFunction original, FunctionCallInfo fcinfo);
extern Datum mvpbt_amcheck_parents(PGFunction original,
								   FunctionCallInfo fcinfo);
extern void mvpbt_amcheck_install(void);

/* tools.c */
extern void mvpbt_tools_install(void);

#endif
