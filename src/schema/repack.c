/*
 * repack.c
 *		Letting pg_repack copy a table under the table's own access method.
 *
 * It creates repack.table_<oid> with the default method, builds the indexes
 * there, and swaps the files.  An mvpbt index would thus come back in the mode
 * that suited the copy: a plain PBT, or version-aware on a plain heap.
 */
#include "postgres.h"

#include "catalog/pg_am.h"
#include "commands/defrem.h"
#include "mvpbt/schema.h"
#include "nodes/plannodes.h"

#define COPY_PREFIX "table_"

/* The table of which pg_repack would make this copy, or InvalidOid. */
static Oid
original_of(const RangeVar *copy)
{
	const char *digits;

	if (copy->schemaname == NULL || strcmp(copy->schemaname, "repack") != 0 ||
		strncmp(copy->relname, COPY_PREFIX, strlen(COPY_PREFIX)) != 0)
		return InvalidOid;
	digits = copy->relname + strlen(COPY_PREFIX);
	return digits[strspn(digits, "0123456789")] == '\0' ? atooid(digits)
														: InvalidOid;
}

/* Returns the utility statement, or a copy that names the right method. */
PlannedStmt *
mvpbt_adapt_repack(PlannedStmt *statement)
{
	CreateTableAsStmt *create = (CreateTableAsStmt *) statement->utilityStmt;
	Oid original;
	char *method;

	if (!IsA(create, CreateTableAsStmt) || create->into->accessMethod != NULL ||
		!OidIsValid(original = original_of(create->into->rel)))
		return statement;
	if (mvpbt_is_table(original))
		method = "mvpbt_heap";
	else if (strcmp(default_table_access_method, "mvpbt_heap") == 0)
		method = get_am_name(HEAP_TABLE_AM_OID);
	else
		return statement;
	statement = copyObjectImpl(statement);
	((CreateTableAsStmt *) statement->utilityStmt)->into->accessMethod = method;
	return statement;
}
