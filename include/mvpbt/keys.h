/*
 * keys.h
 *		How DDL comes to make mvpbt keys.  Private to src/schema.
 *
 * The server defines every key as a B-tree, with all its own checks.  Between
 * the catalog entries and the build, keys.c decides the method.
 */
#ifndef MVPBT_KEYS_H
#define MVPBT_KEYS_H

#include "mvpbt/masks.h"
#include "mvpbt/schema.h"
#include "nodes/parsenodes.h"
#include "nodes/plannodes.h"

#define MVPBT_MARKER "mvpbt"

/* An mvpbt index that ALTER COLUMN TYPE will drop and make again. */
typedef struct MvpbtRebuilt
{
	Oid index;
	Oid table;
	char *name;
} MvpbtRebuilt;

/* A utility statement in progress. */
typedef struct MvpbtCommand
{
	struct MvpbtCommand *outer;
	MvpbtMaskScope outer_masks;
	bool makes_indexes;		/* keys.c looks at the B-trees that it makes */
	bool recurses;			/* it names its table without ONLY */
	bool wants_mvpbt;		/* those B-trees are to become mvpbt indexes */
	List *rebuilt;			/* of MvpbtRebuilt */
	int undropped;			/* how many of them still exist */
	Oid reoptioned;			/* the relation whose options it sets */
	AlterTableStmt *sequel; /* changes that must wait until it is done */
} MvpbtCommand;

/* command.c */

/* The innermost statement in progress, or NULL. */
extern MvpbtCommand *mvpbt_command;

/* Whoever enters a command must leave it on every path. */
extern void mvpbt_enter_command(MvpbtCommand *command);
extern void mvpbt_leave_command(MvpbtCommand *command);

/* Returns the statement to run: the given one, or a changed copy. */
extern PlannedStmt *mvpbt_prepare_command(MvpbtCommand *command,
										  PlannedStmt *statement,
										  const char *text);

/*
 * After the statement: runs its sequel, and raises an error if it has taken a
 * key's marker away.
 */
extern void mvpbt_finish_command(MvpbtCommand *command, PlannedStmt *statement,
								 const char *text);

/* alter.c */
extern void mvpbt_prepare_alter(MvpbtCommand *command,
								AlterTableStmt *statement, const char *text);

/* event_triggers.c */
extern void mvpbt_event_triggers_install(void);

/* retype.c */

/* Before ALTER COLUMN TYPE on a locked relation; notes what it will rebuild. */
extern void mvpbt_prepare_retype(MvpbtCommand *command, Oid relation,
								 List *changes);
extern void mvpbt_note_dropped(MvpbtCommand *command, Oid relation);
extern bool mvpbt_is_rebuilt(const MvpbtCommand *command, Relation index);

/* methods.c */

/* Which operator class keeps the index from the method, or NULL. */
extern const char *mvpbt_why_no_twin(Relation index, Oid method);

/* A relation's options, as a list of DefElem. */
extern List *mvpbt_stored_options(Oid relation);

/* The marker, be it true or false, or NULL. */
extern DefElem *mvpbt_find_marker(Oid index);
extern bool mvpbt_is_key(Relation index);

/* Removes the marker, or all of mvpbt's options, from a B-tree. */
extern void mvpbt_unmark_btree(Oid index, bool all);

/* reload.c */

/* Makes a change of an open index's method visible, in its entry too. */
extern void mvpbt_reload_index(Relation index);

/* partitions.c */

/*
 * Whether the table is mvpbt_heap or, if partitioned, its partitions are.  With
 * by_default, default_table_access_method decides where nothing else does.
 */
extern bool mvpbt_wants_versions(Oid table, bool by_default);

/* Whether the table, partitioned and not locked, has a unique mvpbt index. */
extern bool mvpbt_has_unique_index(Oid table);
extern void mvpbt_prepare_create_table(CreateStmt *statement);

/* attach.c; the caller has locked the parent and checked the user's rights */
extern void mvpbt_prepare_attach(Oid parent, RangeVar *name, bool only);
extern void mvpbt_prepare_index_attach(Oid parent, RangeVar *name);

/* Fits the partitions' indexes that a new partitioned index will take over. */
extern void mvpbt_fit_partitions(Relation parent);

#endif
