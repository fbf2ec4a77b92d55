/*
 * cache.c
 *		mvpbt_heap's part of a table's entry in the relation cache.
 */
#include "postgres.h"

#include "mvpbt/table_am.h"
#include "utils/memutils.h"

MvpbtTableCache *
mvpbt_table_cache(Relation table)
{
	if (unlikely(table->rd_amcache == NULL))
	{
		/* First, since a catalog lookup may take in an invalidation. */
		List *indexes = mvpbt_indexes_of(table);
		MvpbtTableCache *cache =
			MemoryContextAlloc(CacheMemoryContext, sizeof(MvpbtTableCache));

		*cache = (MvpbtTableCache){indexes != NIL, InvalidBlockNumber, 0};
		table->rd_amcache = cache;
		list_free(indexes);
	}
	return table->rd_amcache;
}
