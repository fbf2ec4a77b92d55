/*
 * move.h
 *		Moving a table and its indexes to mvpbt, and back.
 *
 * A table changes its method in the catalog alone, since its pages are heap's
 * either way.  An index is replaced by a copy under the other method.  Until
 * the swap, the copy enforces nothing and no query reads it, so an interrupted
 * move leaves only copies behind, which the next one drops.
 */
#ifndef MVPBT_MOVE_H
#define MVPBT_MOVE_H

#include "mvpbt/schema.h"
#include "storage/lock.h"

/* One index and the copy that takes its place. */
typedef struct MvpbtReplacement
{
	Oid table;
	Oid old;
	Oid copy; /* InvalidOid until it is made; a partitioned index gets none */
} MvpbtReplacement;

/* An index that remains a B-tree. */
typedef struct MvpbtStay
{
	Oid index;
	const char *reason;
	bool by_choice; /* it is a key, and keys were not asked for */
} MvpbtStay;

typedef struct MvpbtMove
{
	/* What is asked for. */
	bool to_mvpbt;
	bool keys;
	List *tables; /* OIDs: the table named, then its partitions, top down */

	/* The plan. */
	List *changing;	 /* OIDs of the tables whose method changes */
	List *leftovers; /* OIDs of the copies that an earlier move left */
	List *stays;	 /* of MvpbtStay */

	/*
	 * Lists of MvpbtReplacement.  A family is an index with those of the
	 * partitions that are attached to it, top down.  It is swapped as a whole.
	 */
	List *families;
} MvpbtMove;

/* The identity and settings to go back to after acting as a table's owner. */
typedef struct MvpbtCaller
{
	Oid user;
	int flags;
	int settings_level;
} MvpbtCaller;

/* move_obstacles.c */
extern char *mvpbt_holder_of_oid(Relation index);
extern const char *mvpbt_why_stay(const MvpbtMove *move, Relation index,
								  bool *by_choice);
extern void mvpbt_check_revertible(Relation index);
extern void mvpbt_refuse_revert(Relation index, const char *detail,
								const char *hint);

/* move_plan.c */
extern void mvpbt_plan_move(MvpbtMove *move);
extern void mvpbt_report_stays(const MvpbtMove *move);

/* move_table.c */
extern void mvpbt_check_movable(Oid table, bool to_change);
extern List *mvpbt_lock_tree(Oid table, bool to_change, void (*lock)(Oid));
extern bool mvpbt_method_differs(Oid table, bool to_mvpbt);
extern bool mvpbt_built_version_aware(Relation index);
extern void mvpbt_set_table_method(Oid table, bool to_mvpbt);
extern MvpbtCaller mvpbt_act_as_owner(Oid table);
extern void mvpbt_act_as_caller(const MvpbtCaller *caller);

/* move_copy.c */
extern bool mvpbt_is_copy(Relation index);
extern void mvpbt_create_copy(MvpbtReplacement *replacement, bool to_mvpbt,
							  bool concurrent);
extern void mvpbt_build_copy(const MvpbtReplacement *replacement,
							 bool concurrent);
extern void mvpbt_validate_copy(const MvpbtReplacement *replacement,
								Snapshot snapshot);

/* move_swap.c */
extern void mvpbt_swap_family(List *family, bool to_mvpbt);
extern void mvpbt_drop_index(Oid index);

/* move_wait.c */
extern void mvpbt_pause(long milliseconds);
extern void mvpbt_wait_for_lockers(List *tables, LOCKMODE mode);
extern void mvpbt_wait_for_snapshots(TransactionId xmin);
extern void mvpbt_wait_for_standbys(TransactionId xmax);

/* move_lock.c */
typedef void (*MvpbtLockedStep)(const MvpbtMove *move, List *items);

extern void mvpbt_next_transaction(void);
extern void mvpbt_run_locked(List *tables, MvpbtLockedStep step,
							 const MvpbtMove *move, List *items);

/* convert.c */
extern void mvpbt_move_now(const MvpbtMove *move);

#endif
