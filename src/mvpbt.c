/*
 * mvpbt.c
 *		The library's entry point.
 */
#include "postgres.h"

#include "mvpbt/inspect.h"
#include "mvpbt/masks.h"
#include "mvpbt/query.h"
#include "mvpbt/schema.h"
#include "mvpbt/settings.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	mvpbt_define_settings();
	mvpbt_planner_install();
	mvpbt_bypass_install();
	if (!mvpbt_preloaded)
		return;
	mvpbt_shared_install();
	mvpbt_replay_install();
	mvpbt_rollbacks_install();
	mvpbt_truncation_install();
	mvpbt_pending_install();
	mvpbt_masks_install();
	mvpbt_executor_install();
	mvpbt_keys_install();
	mvpbt_utility_install();
	mvpbt_tools_install();
	mvpbt_register_launcher();
}
