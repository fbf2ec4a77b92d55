/*
 * planner.c
 *		The planner's hooks.
 */
#include "postgres.h"

#include "mvpbt/masks.h"
#include "mvpbt/query.h"
#include "mvpbt/settings.h"
#include "mvpbt/vector_plan.h"
#include "optimizer/paths.h"
#include "optimizer/plancat.h"
#include "optimizer/planner.h"

static planner_hook_type next_planner;
static get_relation_info_hook_type next_relation_hook;
static set_rel_pathlist_hook_type next_paths_hook;
static create_upper_paths_hook_type next_upper_hook;

/* False if another extension has gone past our hook to the planner. */
static bool is_in_hook;

/* Those of the statement that is being planned. */
static int cursor_options;

/*
 * Lifts any masks (masks.h) during planning, or the planner would read an mvpbt
 * index that is masked as a B-tree as if it were one.  Then rewrites the plan's
 * index conditions, if any need it.
 */
static PlannedStmt *
at_planning(Query *query, const char *text, int options, ParamListInfo params)
{
	planner_hook_type plan = next_planner ? next_planner : standard_planner;
	PlannedStmt *volatile result = NULL;
	uint64 to_rewrite = mvpbt_conditions_to_rewrite;
	bool was_in_hook = is_in_hook;
	int outer_options = cursor_options;
	MvpbtMaskScope outer;

	mvpbt_name_arbiter_classes(query);
	outer = mvpbt_enter_mask_scope();
	is_in_hook = true;
	cursor_options = options;
	PG_TRY();
	{
		result = plan(query, text, options, params);
		if (mvpbt_conditions_to_rewrite != to_rewrite)
			mvpbt_rewrite_conditions(result);
	}
	PG_FINALLY();
	{
		is_in_hook = was_in_hook;
		cursor_options = outer_options;
		mvpbt_leave_mask_scope(outer);
	}
	PG_END_TRY();
	return result;
}

static void
at_relation_info(PlannerInfo *root, Oid table, bool inherited, RelOptInfo *rel)
{
	if (next_relation_hook)
		next_relation_hook(root, table, inherited, rel);
	mvpbt_describe_indexes(root, rel, table, is_in_hook);
}

static void
at_paths(PlannerInfo *root, RelOptInfo *rel, Index number, RangeTblEntry *entry)
{
	if (rel->indexlist != NIL && !IS_DUMMY_REL(rel) && !entry->inh &&
		entry->tablesample == NULL)
	{
		mvpbt_add_whole_scan_path(root, rel);
		mvpbt_mark_unused_columns(rel);
		if (mvpbt_enable_loose_scan)
			mvpbt_add_loose_paths(root, rel);
		if (mvpbt_enable_vector_scan)
			mvpbt_add_vector_scan_paths(root, rel, cursor_options);
	}
	if (next_paths_hook)
		next_paths_hook(root, rel, number, entry);
}

static void
at_upper_paths(PlannerInfo *root, UpperRelationKind stage, RelOptInfo *input,
			   RelOptInfo *output, void *extra)
{
	if (stage == UPPERREL_GROUP_AGG && mvpbt_enable_vector_aggregate)
		mvpbt_add_aggregate_paths(root, input, output, extra);
	if (next_upper_hook)
		next_upper_hook(root, stage, input, output, extra);
}

void
mvpbt_planner_install(void)
{
	mvpbt_loose_scan_install();
	RegisterCustomScanMethods(&mvpbt_aggregate_methods);
	RegisterCustomScanMethods(&mvpbt_vector_scan_methods);
	next_upper_hook = create_upper_paths_hook;
	create_upper_paths_hook = at_upper_paths;
	next_planner = planner_hook;
	planner_hook = at_planning;
	next_paths_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = at_paths;
	next_relation_hook = get_relation_info_hook;
	get_relation_info_hook = at_relation_info;
}
