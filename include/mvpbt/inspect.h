/*
 * inspect.h
 *		What the SQL functions share.
 */
#ifndef MVPBT_INSPECT_H
#define MVPBT_INSPECT_H

#include "funcapi.h"
#include "mvpbt/index_am.h"

typedef struct MvpbtTarget
{
	Relation table;
	Relation index;
	MvpbtIndex *handle;
	Oid caller;
	int caller_flags;
	int settings_level;
	bool locked;
	/* Only for reading; on a primary, nothing that they list goes away. */
	MvpbtView *view;
	MvpbtPnState pns[MVPBT_LOGS];
} MvpbtTarget;

/* target.c */
extern MvpbtTarget mvpbt_open_target(Oid index, bool to_change);
extern void mvpbt_close_target(MvpbtTarget *target);
extern Datum mvpbt_columns_text(const MvpbtTarget *target, int from, int to,
								const uint8 *bytes, int length);
extern const char *mvpbt_pn_kind(int which);

#endif
