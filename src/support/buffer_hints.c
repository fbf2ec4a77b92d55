/*
 * buffer_hints.c
 *		Pinning a page by its hint, with no search of the buffer table.
 */
#include "postgres.h"

#include "mvpbt/buffer_hints.h"
#include "mvpbt/settings.h"
#include "pgstat.h"
#include "port/pg_bitutils.h"

/* At least so many hints for each buffer, so that few pages share one. */
#define HINTS_PER_BUFFER 2

/* All pages share this one if the library is not preloaded. */
static MvpbtBufferHint only_hint;

MvpbtBufferHint *mvpbt_buffer_hints = &only_hint;
uint32 mvpbt_buffer_hint_mask;

Size
mvpbt_buffer_hints_size(void)
{
	return mul_size(pg_nextpower2_32((uint32) NBuffers),
					HINTS_PER_BUFFER * sizeof(Buffer));
}

void
mvpbt_buffer_hints_attach(void *memory)
{
	Size size = mvpbt_buffer_hints_size();

	mvpbt_buffer_hints = memset(memory, 0, size);
	mvpbt_buffer_hint_mask = (uint32) (size / sizeof(Buffer) - 1);
}

/*
 * ReadRecentBuffer leaves the usage count alone, so it stands in for ReadBuffer
 * only where the count need not rise.  It also takes the buffer's spinlock,
 * which must not become a point of contention on a crowded page.
 */
static inline bool
suits_recent_read(Buffer buffer, BlockNumber block, MvpbtVisit visit)
{
	BufferDesc *descriptor = GetBufferDescriptor(buffer - 1);
	uint32 state = pg_atomic_read_u32(&descriptor->state);

	return descriptor->tag.blockNum == block &&
		   (visit == MVPBT_RETURN_VISIT ||
			BUF_STATE_GET_USAGECOUNT(state) == BM_MAX_USAGE_COUNT) &&
		   BUF_STATE_GET_REFCOUNT(state) <= 1;
}

/*
 * Pins a page of the main fork, and counts the hit as ReadBuffer does.  Returns
 * InvalidBuffer if the caller must read the page in the usual way.
 */
Buffer
mvpbt_pin_hinted(Relation relation, BlockNumber block,
				 const MvpbtBufferHint *hint, MvpbtVisit visit)
{
	Buffer buffer = *hint;

	/*
	 * A temporary relation's file can have the number of another's.  Cost-based
	 * delay is charged by ReadBuffer.
	 */
	if (buffer == InvalidBuffer || RelationUsesLocalBuffers(relation) ||
		VacuumCostActive)
		return InvalidBuffer;
	__builtin_prefetch(BufferGetBlock(buffer));
	if (!suits_recent_read(buffer, block, visit) ||
		!ReadRecentBuffer(mvpbt_file_of(relation), MAIN_FORKNUM, block, buffer))
		return InvalidBuffer;
	MVPBT_STOP_POINT("hinted_pin");
	pgstat_count_buffer_read(relation);
	pgstat_count_buffer_hit(relation);
	mvpbt_count_io_hit();
	return buffer;
}
