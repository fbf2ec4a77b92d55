/*
 * cluster.c
 *		CLUSTER on an mvpbt index.
 */
#include "postgres.h"

#include "catalog/pg_am.h"
#include "mvpbt/table_am.h"

/*
 * CLUSTER must copy every version that any snapshot may need, and an index has
 * no scan for that.  So heap sorts the table instead.  Its sort reads only the
 * index's definition, but insists on a B-tree's, and gets a copy that says so.
 */
void
mvpbt_copy_for_cluster(Relation from, Relation to, Relation index, bool sort,
					   TransactionId horizon, TransactionId *freeze_xid,
					   MultiXactId *freeze_multi, double *rows, double *removed,
					   double *recently_dead)
{
	RelationData definition;
	FormData_pg_class class;

	if (index != NULL && mvpbt_is_index(index))
	{
		definition = *index;
		memcpy(&class, index->rd_rel, CLASS_TUPLE_SIZE);
		class.relam = BTREE_AM_OID;
		definition.rd_rel = &class;
		definition.rd_options = NULL; /* an invalidation may free them */
		definition.rd_amcache = NULL;
		index = &definition;
		sort = true;
	}
	GetHeapamTableAmRoutine()->relation_copy_for_cluster(
		from, to, index, sort, horizon, freeze_xid, freeze_multi, rows, removed,
		recently_dead);
}
