/*
 * opclass.c
 *		Validating an operator class.
 */
#include "postgres.h"

#include "access/amvalidate.h"
#include "access/nbtree.h"
#include "catalog/pg_amop.h"
#include "catalog/pg_amproc.h"
#include "catalog/pg_opclass.h"
#include "catalog/pg_type.h"
#include "mvpbt/index_am.h"
#include "utils/lsyscache.h"
#include "utils/regproc.h"
#include "utils/syscache.h"

static bool
complain(Form_pg_opclass class, const char *problem, const char *object)
{
	ereport(INFO, (errcode(ERRCODE_INVALID_OBJECT_DEFINITION),
				   errmsg("mvpbt operator class \"%s\" %s: %s",
						  NameStr(class->opcname), problem, object)));
	return false;
}

static bool
function_is_valid(Form_pg_amproc member)
{
	if (member->amprocnum == BTORDER_PROC)
		return check_amproc_signature(member->amproc, INT4OID, true, 2, 2,
									  member->amproclefttype,
									  member->amprocrighttype);
	return member->amprocnum == BTSORTSUPPORT_PROC &&
		   check_amproc_signature(member->amproc, VOIDOID, true, 1, 1,
								  INTERNALOID);
}

static bool
operator_is_valid(Form_pg_amop member)
{
	return member->amoppurpose == AMOP_SEARCH &&
		   check_amop_signature(member->amopopr, BOOLOID, member->amoplefttype,
								member->amoprighttype) &&
		   OidIsValid(get_opfamily_proc(member->amopfamily,
										member->amoplefttype,
										member->amoprighttype, BTORDER_PROC));
}

bool
mvpbt_validate_opclass(Oid opclass)
{
	HeapTuple row = SearchSysCache1(CLAOID, ObjectIdGetDatum(opclass));
	Form_pg_opclass class;
	CatCList *members;
	bool valid = true;

	if (!HeapTupleIsValid(row))
		elog(ERROR, "cache lookup failed for operator class %u", opclass);
	class = (Form_pg_opclass) GETSTRUCT(row);

	members =
		SearchSysCacheList1(AMPROCNUM, ObjectIdGetDatum(class->opcfamily));
	for (int i = 0; i < members->n_members; i++)
	{
		Form_pg_amproc member =
			(Form_pg_amproc) GETSTRUCT(&members->members[i]->tuple);

		if (!function_is_valid(member))
			valid = complain(class, "has an unsuitable support function",
							 format_procedure(member->amproc));
	}
	ReleaseCatCacheList(members);

	members =
		SearchSysCacheList1(AMOPSTRATEGY, ObjectIdGetDatum(class->opcfamily));
	for (int i = 0; i < members->n_members; i++)
	{
		Form_pg_amop member =
			(Form_pg_amop) GETSTRUCT(&members->members[i]->tuple);

		if (!operator_is_valid(member))
			valid = complain(class, "has an unsuitable or unsupported operator",
							 format_operator(member->amopopr));
	}
	ReleaseCatCacheList(members);

	for (int16 strategy = 1; strategy <= BTMaxStrategyNumber; strategy++)
		if (!OidIsValid(get_opfamily_member(class->opcfamily, class->opcintype,
											class->opcintype, strategy)))
			valid = complain(class, "lacks the operator of a strategy",
							 psprintf("%d", strategy));
	ReleaseSysCache(row);
	return valid;
}
