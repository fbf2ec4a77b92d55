/*
 * server.c
 *		Errors, memory and buffers, made so that ASan sees every overrun.
 */
#include "postgres.h"

#include <sanitizer/asan_interface.h>
#include <setjmp.h>

#include "lib/ilist.h"
#include "miscadmin.h"
#include "mvpbt/page.h"
#include "server.h"
#include "storage/bufmgr.h"
#include "storage/lwlock.h"
#include "utils/memutils.h"

#define MOST_PAGES 32

static BufferDescPadded descriptors[2 * MOST_PAGES];

BufferDescPadded *BufferDescriptors = descriptors;
char *BufferBlocks;
MemoryContext CurrentMemoryContext;
volatile sig_atomic_t InterruptPending;
Oid MyDatabaseId;
bool VacuumCostActive;

static jmp_buf *on_error;
static dlist_head allocations = DLIST_STATIC_INIT(allocations);
static BlockNumber page_count;

/* Every second page is poisoned. */
static PGAlignedBlock pages[2 * MOST_PAGES];

void
fuzz_try(void (*step)(const void *), const void *arg)
{
	jmp_buf *outer = on_error;
	jmp_buf here;

	on_error = &here;
	if (setjmp(here) == 0)
		step(arg);
	on_error = outer;
}

bool
errstart(int elevel, const char *domain)
{
	longjmp(*on_error, 1);
}

bool
errstart_cold(int elevel, const char *domain)
{
	return errstart(elevel, domain);
}

void *
palloc(Size size)
{
	dlist_node *node = malloc(sizeof(dlist_node) + size);

	dlist_push_head(&allocations, node);
	return node + 1;
}

void *
palloc0(Size size)
{
	return memset(palloc(size), 0, size);
}

void *
MemoryContextAlloc(MemoryContext context, Size size)
{
	return palloc(size);
}

void *
MemoryContextAllocZero(MemoryContext context, Size size)
{
	return palloc0(size);
}

void *
repalloc(void *pointer, Size size)
{
	dlist_node *node = (dlist_node *) pointer - 1;

	dlist_delete(node);
	node = realloc(node, sizeof(dlist_node) + size);
	dlist_push_head(&allocations, node);
	return node + 1;
}

void
pfree(void *pointer)
{
	dlist_delete((dlist_node *) pointer - 1);
	free((dlist_node *) pointer - 1);
}

MemoryContext
AllocSetContextCreateInternal(MemoryContext parent, const char *name,
							  Size minContextSize, Size initBlockSize,
							  Size maxBlockSize)
{
	return palloc(1);
}

void
MemoryContextDelete(MemoryContext context)
{
}

MemoryContext
MemoryContextGetParent(MemoryContext context)
{
	return context;
}

void
MemoryContextSetParent(MemoryContext context, MemoryContext new_parent)
{
}

void
LWLockInitialize(LWLock *lock, int tranche_id)
{
}

BlockNumber
RelationGetNumberOfBlocksInFork(Relation relation, ForkNumber forkNum)
{
	return page_count;
}

Buffer
mvpbt_pin_if_exists(Relation index, BlockNumber block,
					BufferAccessStrategy strategy)
{
	return block < page_count ? (Buffer) (2 * block + 1) : InvalidBuffer;
}

void
LockBuffer(Buffer buffer, int mode)
{
}

void
UnlockReleaseBuffer(Buffer buffer)
{
}

static void
take(char *to, size_t wanted, const uint8 **data, size_t *size)
{
	wanted = Min(wanted, *size);
	memcpy(to, *data, wanted);
	*data += wanted;
	*size -= wanted;
}

Relation
fuzz_open(const uint8 *data, size_t size)
{
	Relation index;
	dlist_mutable_iter iter;

	dlist_foreach_modify(iter, &allocations)
		free(iter.cur);
	dlist_init(&allocations);
	BufferBlocks = pages[0].data;
	for (page_count = 0; size > 0 && page_count < MOST_PAGES; page_count++)
	{
		char *page = memset(pages[2 * page_count].data, 0, BLCKSZ);
		PageHeader header = (PageHeader) page;
		size_t lower;
		size_t upper;

		ASAN_POISON_MEMORY_REGION(page + BLCKSZ, BLCKSZ);
		take(page, SizeOfPageHeaderData, &data, &size);
		lower = Min(Max(header->pd_lower, SizeOfPageHeaderData), BLCKSZ);
		upper = PageIsNew(page) ? BLCKSZ
								: Min(Max(header->pd_upper, lower), BLCKSZ);
		take(page + SizeOfPageHeaderData, lower - SizeOfPageHeaderData, &data,
			 &size);
		take(page + upper, BLCKSZ - upper, &data, &size);
	}
	index = palloc0(sizeof(RelationData));
	index->rd_rel = palloc0(sizeof(FormData_pg_class));
	return index;
}
