/*
 * user_code.h
 *		Where an index runs code that the server does not vouch for.
 */
#ifndef MVPBT_USER_CODE_H
#define MVPBT_USER_CODE_H

#include "utils/relcache.h"

/* Such code may raise, need a privilege, run SQL, or change its answer. */
typedef struct MvpbtUserCode
{
	bool in_key; /* in an expression of a key column */
	bool in_predicate;
	bool in_order;		  /* two keys may turn out not to be comparable */
	bool needs_own_right; /* it must not run on another role's EXECUTE */
} MvpbtUserCode;

extern MvpbtUserCode mvpbt_find_user_code(Relation index);
extern void mvpbt_use_safe_search_path(void);

#endif
