/*
 * twins.c
 *		Pairing B-tree's operator classes with mvpbt's.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "catalog/pg_opclass.h"
#include "mvpbt/catalog.h"
#include "utils/catcache.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

/* Names prove nothing: anybody's class may be called int4_ops. */
static bool
order_alike(Form_pg_opclass a, Form_pg_opclass b)
{
	Oid type = a->opcintype;

	if (b->opcintype != type ||
		get_opfamily_proc(a->opcfamily, type, type, BTORDER_PROC) !=
			get_opfamily_proc(b->opcfamily, type, type, BTORDER_PROC))
		return false;
	for (int16 strategy = 1; strategy <= BTMaxStrategyNumber; strategy++)
		if (get_opfamily_member(a->opcfamily, type, type, strategy) !=
			get_opfamily_member(b->opcfamily, type, type, strategy))
			return false;
	return true;
}

/* Of several that order alike, such as text_ops and varchar_ops, the best. */
static int
likeness(Form_pg_opclass a, Form_pg_opclass b)
{
	if (!order_alike(a, b))
		return 0;
	if (a->oid == b->oid)
		return 8;
	return 1 + (a->opcdefault == b->opcdefault ? 4 : 0) +
		   (strcmp(NameStr(a->opcname), NameStr(b->opcname)) == 0 ? 2 : 0);
}

Oid
mvpbt_twin_opclass(Oid opclass, Oid method)
{
	HeapTuple row = SearchSysCache1(CLAOID, ObjectIdGetDatum(opclass));
	CatCList *candidates;
	Oid twin = InvalidOid;
	int best = 0;

	if (!HeapTupleIsValid(row))
		return InvalidOid;
	candidates = SearchSysCacheList1(CLAAMNAMENSP, ObjectIdGetDatum(method));
	for (int i = 0; i < candidates->n_members; i++)
	{
		Form_pg_opclass candidate =
			(Form_pg_opclass) GETSTRUCT(&candidates->members[i]->tuple);
		int score = likeness((Form_pg_opclass) GETSTRUCT(row), candidate);

		if (score > best)
		{
			best = score;
			twin = candidate->oid;
		}
	}
	ReleaseCatCacheList(candidates);
	ReleaseSysCache(row);
	return twin;
}

List *
mvpbt_opclasses_of(Oid method)
{
	CatCList *rows =
		SearchSysCacheList1(CLAAMNAMENSP, ObjectIdGetDatum(method));
	List *classes = NIL;

	for (int i = 0; i < rows->n_members; i++)
		classes = lappend_oid(
			classes,
			((Form_pg_opclass) GETSTRUCT(&rows->members[i]->tuple))->oid);
	ReleaseCatCacheList(rows);
	return classes;
}
