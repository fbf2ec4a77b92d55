/*
 * describe.c
 *		Keys, payloads and the kinds of partition as text.
 */
#include "postgres.h"

#include "lib/stringinfo.h"
#include "mvpbt/inspect.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

/* The key columns, or the INCLUDE columns, like (7,abc). */
Datum
mvpbt_describe_columns(Relation index, const MvpbtKeyDesc *desc, bool payload,
					   const uint8 *bytes, int len)
{
	int from = payload ? desc->nkeys : 0;
	int to = payload ? desc->natts : desc->nkeys;
	PGAlignedBlock space;
	char *scratch = space.data;
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];
	StringInfoData out;

	mvpbt_decode_columns(desc, from, to, bytes, len, values + from,
						 isnull + from, &scratch);
	initStringInfo(&out);
	for (int i = from; i < to; i++)
	{
		Oid function;
		bool varlena;

		getTypeOutputInfo(TupleDescAttr(index->rd_att, i)->atttypid, &function,
						  &varlena);
		appendStringInfo(
			&out, "%c%s", i == from ? '(' : ',',
			isnull[i] ? "" : OidOutputFunctionCall(function, values[i]));
	}
	appendStringInfoChar(&out, ')');
	return CStringGetTextDatum(out.data);
}

Datum
mvpbt_describe_partition(const MvpbtPartition *partition)
{
	return CStringGetTextDatum(partition->d.history ? "history" : "main");
}

Datum
mvpbt_describe_log(int which)
{
	return CStringGetTextDatum(which == MVPBT_SEALED ? "sealed" : "active");
}
