/*
 * user_code.c
 *		Where an index runs code that the server does not vouch for.
 *
 * This reads the catalogs, and runs none of that code.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/nbtree.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "mvpbt/catalog.h"
#include "mvpbt/compat.h"
#include "mvpbt/user_code.h"
#include "nodes/nodeFuncs.h"
#include "utils/acl.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

static bool
is_compiled(Oid function)
{
	HeapTuple row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	Oid language;

	if (row == NULL)
		return false;
	language = ((Form_pg_proc) GETSTRUCT(row))->prolang;
	ReleaseSysCache(row);
	return language == INTERNALlanguageId || language == ClanguageId;
}

/*
 * A container looks for its members' order only when two values get that far,
 * and a composite type can gain a member at any time.
 */
static bool
members_may_not_compare(Oid type)
{
	Oid base = getBaseType(type);
	Oid element = get_element_type(base);

	if (type_is_rowtype(base))
		return true;
	if (type_is_multirange(base))
		return members_may_not_compare(get_multirange_range(base));
	if (type_is_range(base))
	{
		TypeCacheEntry *range = lookup_type_cache(base, TYPECACHE_RANGE_INFO);

		return !is_compiled(range->rng_cmp_proc_finfo.fn_oid) ||
			   members_may_not_compare(range->rngelemtype->type_id);
	}
	return OidIsValid(element) &&
		   (!is_compiled(
				lookup_type_cache(element, TYPECACHE_CMP_PROC)->cmp_proc) ||
			members_may_not_compare(element));
}

static bool
is_user_function(Oid function, void *context)
{
	return function >= FirstNormalObjectId ||
		   !mvpbt_public_may_execute(function);
}

/* Output functions follow settings, and text search follows its catalogs. */
static bool
is_changeable(const Node *node)
{
	Oid type;

	if (IsA(node, CoerceViaIO) || IsA(node, CoerceToDomain))
		return true;
	if (!IsA(node, Var) && !IsA(node, Const) && !IsA(node, FuncExpr) &&
		!IsA(node, RelabelType))
		return false;
	type = exprType(node);
	return type == CSTRINGOID || type == REGCONFIGOID ||
		   type == REGDICTIONARYOID;
}

static bool
has_user_code(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (is_changeable(node) ||
		(IsA(node, Var) && members_may_not_compare(((Var *) node)->vartype)))
		return true;
	return check_functions_in_node(node, is_user_function, NULL) ||
		   expression_tree_walker(node, has_user_code, context);
}

static bool
is_definer(Oid function, void *context)
{
	HeapTuple row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	bool definer = row == NULL || ((Form_pg_proc) GETSTRUCT(row))->prosecdef;

	if (row != NULL)
		ReleaseSysCache(row);
	return definer;
}

/* Setting up a domain's constraints can already run functions. */
static bool
needs_own_right(Node *node, void *context)
{
	return node != NULL &&
		   (IsA(node, CoerceToDomain) ||
			check_functions_in_node(node, is_definer, NULL) ||
			expression_tree_walker(node, needs_own_right, context));
}

/*
 * Finds where the index's expressions, predicate and comparisons may run users'
 * code.  Leaves what it allocates in the current memory context.
 */
MvpbtUserCode
mvpbt_find_user_code(Relation index)
{
	Node *keys = mvpbt_stored_tree(index, Anum_pg_index_indexprs);
	Node *predicate = mvpbt_stored_tree(index, Anum_pg_index_indpred);
	MvpbtUserCode found = {.in_key = has_user_code(keys, NULL),
						   .in_predicate = has_user_code(predicate, NULL),
						   .needs_own_right = needs_own_right(keys, NULL) ||
											  needs_own_right(predicate, NULL)};

	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
		found.in_order |=
			!is_compiled(index_getprocid(index, i + 1, BTORDER_PROC)) ||
			members_may_not_compare(TupleDescAttr(index->rd_att, i)->atttypid);
	return found;
}

/*
 * Restricts search_path, for code that runs as a table's owner on behalf of
 * somebody else.  It lasts until the caller's NewGUCNestLevel ends.
 */
void
mvpbt_use_safe_search_path(void)
{
	(void) set_config_option("search_path", "pg_catalog, pg_temp", PGC_USERSET,
							 PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
}
