/*
 * table_page.c
 *		Coming back to a table's page, row after row.
 */
#include "postgres.h"

#include "mvpbt/write.h"
#include "pgstat.h"

/* ReadBuffer, which spares the search for the buffer if it was the last one. */
Buffer
mvpbt_pin_table_page(Relation table, BlockNumber block)
{
	static BlockNumber last_block = InvalidBlockNumber;
	static Buffer last_buffer;

	/* A temporary table's file can have the number of another table's. */
	if (RelationUsesLocalBuffers(table))
		return ReadBuffer(table, block);
	if (block == last_block &&
		ReadRecentBuffer(mvpbt_file_of(table), MAIN_FORKNUM, block,
						 last_buffer))
	{
		pgstat_count_buffer_read(table);
		pgstat_count_buffer_hit(table);
		return last_buffer;
	}
	last_buffer = ReadBuffer(table, block);
	last_block = block;
	return last_buffer;
}
