/*
 * settings.h
 *		Server settings, index options, invariant checks and stop points.
 */
#ifndef MVPBT_SETTINGS_H
#define MVPBT_SETTINGS_H

#include "mvpbt/compat.h"
#include "utils/guc.h"

typedef enum MvpbtIoMethod
{
	MVPBT_IO_AUTO,
	MVPBT_IO_URING,
	MVPBT_IO_SYNC
} MvpbtIoMethod;

typedef struct MvpbtOptions
{
	int32 vl_len_;
	bool version_aware;
	bool automerge;
	bool mvpbt;				/* the marker of a key; see schema.h */
	bool deduplicate_items; /* accepted for B-tree's sake, and ignored */
	int fillfactor;			/* likewise */
	double vacuum_cleanup_index_scale_factor; /* likewise */
	int bloom_bits_per_key;
	int prefix_columns; /* -1: all key columns but the last */
} MvpbtOptions;

extern bool mvpbt_preloaded;
extern int mvpbt_buffer_blocks;
extern int mvpbt_max_indexes;
extern int mvpbt_max_workers;
extern int mvpbt_merge_step_blocks;
extern bool mvpbt_gc;
extern bool mvpbt_assume_standby;
extern bool mvpbt_replace_btree;
extern bool mvpbt_enable_loose_scan;
extern bool mvpbt_enable_vector_aggregate;
extern bool mvpbt_enable_vector_scan;
extern bool mvpbt_simd;
extern int mvpbt_io_method;
extern bool mvpbt_check_invariants;
extern char *mvpbt_stop_points;

extern void mvpbt_define_settings(void);
extern void mvpbt_require_preload(void);
extern bytea *mvpbt_parse_options(Datum reloptions, bool validate);
extern const MvpbtOptions *mvpbt_options(Relation index);

extern bool mvpbt_check_stop_points(char **value, void **extra,
									GucSource source);
extern void mvpbt_reach_stop_point(const char *name);

#define MVPBT_STOP_POINT(name)                                                 \
	do                                                                         \
	{                                                                          \
		if (unlikely(mvpbt_stop_points[0] != '\0'))                            \
			mvpbt_reach_stop_point(name);                                      \
	} while (0)

/* An assertion that works on a server built without them. */
#define MVPBT_INVARIANT(condition)                                             \
	do                                                                         \
	{                                                                          \
		if (unlikely(mvpbt_check_invariants) && !(condition))                  \
			elog(ERROR, "mvpbt invariant failed: %s", #condition);             \
	} while (0)

#endif
