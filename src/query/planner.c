/*
 * planner.c
 *		The planner's hooks.
 */
#include "postgres.h"

#include "mvpbt/query.h"
#include "optimizer/paths.h"
#include "optimizer/plancat.h"

static get_relation_info_hook_type next_relation_hook;
static set_rel_pathlist_hook_type next_paths_hook;

static void
at_relation_info(PlannerInfo *root, Oid table, bool inherited, RelOptInfo *rel)
{
	if (next_relation_hook)
		next_relation_hook(root, table, inherited, rel);
	mvpbt_describe_indexes(rel);
}

static void
at_paths(PlannerInfo *root, RelOptInfo *rel, Index number, RangeTblEntry *entry)
{
	if (rel->indexlist != NIL && !IS_DUMMY_REL(rel) && !entry->inh &&
		entry->tablesample == NULL)
		mvpbt_add_row_paths(root, rel);
	if (next_paths_hook)
		next_paths_hook(root, rel, number, entry);
}

void
mvpbt_planner_install(void)
{
	next_paths_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = at_paths;
	next_relation_hook = get_relation_info_hook;
	get_relation_info_hook = at_relation_info;
}
