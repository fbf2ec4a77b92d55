/*
 * event_triggers.c
 *		Lifting a statement's masks while one of its event triggers runs.
 *
 * The hooks of planner and executor are not enough: PL/pgSQL evaluates a simple
 * expression past both.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "fmgr.h"
#include "mvpbt/keys.h"
#include "utils/lsyscache.h"

/* An event trigger in progress.  Each call has an FmgrInfo of its own. */
typedef struct Call
{
	struct Call *outer;
	FmgrInfo *function;
	MvpbtMaskScope outer_masks;
} Call;

static Call *innermost;
static needs_fmgr_hook_type next_needs;
static fmgr_hook_type next_call;

static bool
would_see_masks(Oid function)
{
	return mvpbt_masks_in_force() &&
		   get_func_rettype(function) == EVENT_TRIGGEROID;
}

static bool
needs_hook(Oid function)
{
	return would_see_masks(function) || (next_needs && next_needs(function));
}

static void
at_call(FmgrHookEventType event, FmgrInfo *function, Datum *argument)
{
	if (event != FHET_START && innermost && innermost->function == function)
	{
		mvpbt_leave_mask_scope(innermost->outer_masks);
		innermost = innermost->outer;
	}
	if (next_call)
		next_call(event, function, argument);
	if (event == FHET_START && would_see_masks(function->fn_oid))
	{
		Call *call = MemoryContextAlloc(function->fn_mcxt, sizeof(Call));

		*call = (Call){innermost, function, mvpbt_enter_mask_scope()};
		innermost = call;
	}
}

void
mvpbt_event_triggers_install(void)
{
	next_needs = needs_fmgr_hook;
	needs_fmgr_hook = needs_hook;
	next_call = fmgr_hook;
	fmgr_hook = at_call;
}
