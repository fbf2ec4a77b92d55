/*
 * gather.c
 *		Gathering a build's entries, with parallel workers where B-tree would
 *		have them.
 *
 * The leader and the workers share one scan of the table, and each sorts what
 * it has read.  A worker then sends, through a queue of its own, its totals,
 * its entries in batches, and an empty message.  The leader's sort merges these
 * streams with its own entries while the caller reads it.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/nbtree.h"
#include "access/parallel.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "catalog/pg_proc.h"
#include "executor/instrument.h"
#include "miscadmin.h"
#include "mvpbt/build.h"
#include "mvpbt/settings.h"
#include "optimizer/optimizer.h"
#include "pgstat.h"
#include "storage/proc.h"
#include "tcop/tcopprot.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#define QUEUE_SIZE (8 * MVPBT_SORT_BATCH_SIZE)
#define INDEXED_FILE "indexed"

/* The parts of the shared memory segment. */
enum
{
	KEY_SHARED = 1,
	KEY_TABLE_SCAN,
	KEY_QUERY,
	KEY_QUEUES
};

typedef struct Usage
{
	BufferUsage buffers;
	WalUsage wal;
} Usage;

typedef struct Shared
{
	Oid table;
	Oid index;
	MvpbtRowUse use;
	bool unique;
	bool concurrent;
	bool has_indexed; /* files has INDEXED_FILE */
	int kilobytes;	  /* for each worker's sort */
	int64 query_id;
	pg_atomic_uint32 next_block;
	SharedFileSet files;
	Usage usage[FLEXIBLE_ARRAY_MEMBER]; /* for each worker */
} Shared;

PGDLLEXPORT void mvpbt_build_worker_main(dsm_segment *segment, shm_toc *toc);

static shm_mq *
queue_of(shm_toc *toc, int worker)
{
	char *queues = shm_toc_lookup(toc, KEY_QUEUES, false);

	return (shm_mq *) (queues + (Size) worker * QUEUE_SIZE);
}

/* This process's part of the shared scan. */
static void
scan_part(MvpbtRows *rows, shm_toc *toc, int kilobytes)
{
	Shared *shared = shm_toc_lookup(toc, KEY_SHARED, false);

	if (shared->has_indexed)
		rows->indexed_file = BufFileOpenFileSet(&shared->files.fs, INDEXED_FILE,
												O_RDONLY, false);
	mvpbt_scan_rows(
		rows,
		table_beginscan_parallel(rows->table,
								 shm_toc_lookup(toc, KEY_TABLE_SCAN, false)),
		&shared->next_block, kilobytes);
	if (shared->has_indexed)
		BufFileClose(rows->indexed_file);
}

/* False if the leader has gone, which then reports why. */
static bool
send_message(shm_mq_handle *queue, const void *data, Size size)
{
	return shm_mq_send(queue, size, data, false, true) == SHM_MQ_SUCCESS;
}

static void
send_rows(MvpbtRows *rows, shm_mq_handle *queue)
{
	char *batch = palloc(MVPBT_SORT_BATCH_SIZE);
	Size size;

	if (!send_message(queue, &rows->totals, sizeof(rows->totals)))
		return;
	do
	{
		size = mvpbt_sort_next_batch(rows->sort, batch);
		MVPBT_STOP_POINT("build_sending");
	} while (send_message(queue, batch, size) && size > 0);
}

/* The leader's locks on the table and the index hold for its workers too. */
void
mvpbt_build_worker_main(dsm_segment *segment, shm_toc *toc)
{
	Shared *shared = shm_toc_lookup(toc, KEY_SHARED, false);
	Usage *usage = &shared->usage[ParallelWorkerNumber];
	shm_mq *queue = queue_of(toc, ParallelWorkerNumber);
	MvpbtRows rows = {.use = shared->use};

	debug_query_string = shm_toc_lookup(toc, KEY_QUERY, false);
	pgstat_report_activity(STATE_RUNNING, debug_query_string);
	pgstat_report_query_id(shared->query_id, false);
	if (shared->has_indexed)
		SharedFileSetAttach(&shared->files, segment);
	rows.table = table_open(shared->table, AccessShareLock);
	rows.index = index_open(shared->index, AccessShareLock);
	rows.info = BuildIndexInfo(rows.index);
	rows.info->ii_Unique = shared->unique;
	rows.info->ii_Concurrent = shared->concurrent;

	InstrStartParallelQuery();
	scan_part(&rows, toc, shared->kilobytes);
	shm_mq_set_sender(queue, MyProc);
	send_rows(&rows, shm_mq_attach(queue, segment, NULL));
	mvpbt_sort_end(rows.sort);
	InstrEndParallelQuery(&usage->buffers, &usage->wal);
	index_close(rows.index, AccessShareLock);
	table_close(rows.table, AccessShareLock);
}

static bool
is_parallel_safe(Oid function)
{
	return !OidIsValid(function) || func_parallel(function) == PROPARALLEL_SAFE;
}

/*
 * plan_create_index_workers considers the table's size, the settings and the
 * index's expressions.  It does not check that the operator classes' functions
 * are parallel safe, so that is done here.
 */
static int
workers_wanted(Relation table, Relation index)
{
	const MvpbtKeyDesc *desc = mvpbt_index(index)->desc;

	if (!IsNormalProcessingMode() || IsInParallelMode() ||
		!ActiveSnapshotSet() || RelationGetNumberOfBlocks(table) == 0 ||
		table->rd_tableam->parallelscan_initialize !=
			table_block_parallelscan_initialize)
		return 0;
	for (int i = 0; i < desc->nkeys; i++)
		if (!is_parallel_safe(index_getprocid(index, i + 1, BTORDER_PROC)) ||
			!is_parallel_safe(desc->columns[i].hash.fn_oid))
			return 0;
	return plan_create_index_workers(RelationGetRelid(table),
									 RelationGetRelid(index));
}

/* Every process needs the TIDs, and only the leader can read their sort. */
static void
share_indexed_tids(const MvpbtRows *rows, Shared *shared, dsm_segment *segment)
{
	BufFile *file;
	uint64 tid;

	SharedFileSetInit(&shared->files, segment);
	file = BufFileCreateFileSet(&shared->files.fs, INDEXED_FILE);
	do
	{
		CHECK_FOR_INTERRUPTS();
		tid = mvpbt_next_indexed_tid(rows);
		BufFileWrite(file, &tid, sizeof(tid));
	} while (tid != PG_UINT64_MAX);
	BufFileClose(file);
}

static void
fill_segment(const MvpbtRows *rows, ParallelContext *context, Snapshot snapshot,
			 const char *query)
{
	Shared *shared = shm_toc_lookup(context->toc, KEY_SHARED, false);
	ParallelTableScanDesc scan =
		shm_toc_lookup(context->toc, KEY_TABLE_SCAN, false);

	*shared =
		(Shared){.table = RelationGetRelid(rows->table),
				 .index = RelationGetRelid(rows->index),
				 .use = rows->use,
				 .unique = rows->info->ii_Unique,
				 .concurrent = rows->info->ii_Concurrent,
				 .has_indexed = rows->indexed != NULL,
				 .kilobytes = maintenance_work_mem / (context->nworkers + 1),
				 .query_id = (int64) pgstat_get_my_query_id()};
	pg_atomic_init_u32(&shared->next_block, 0);
	if (shared->has_indexed)
		share_indexed_tids(rows, shared, context->seg);
	table_parallelscan_initialize(rows->table, scan, snapshot);
	scan->phs_syncscan = false; /* each process needs its blocks in order */
	memcpy(shm_toc_lookup(context->toc, KEY_QUERY, false), query,
		   strlen(query) + 1);
	for (int i = 0; i < context->nworkers; i++)
		shm_mq_set_receiver(
			shm_mq_create(queue_of(context->toc, i), QUEUE_SIZE), MyProc);
}

/* Enters parallel mode.  The context has no segment if none was to be had. */
static ParallelContext *
prepare_workers(const MvpbtRows *rows, int workers, Snapshot snapshot)
{
	const char *query = debug_query_string ? debug_query_string : "";
	const Size sizes[] = {
		[KEY_SHARED] = sizeof(Shared) + workers * sizeof(Usage),
		[KEY_TABLE_SCAN] = table_parallelscan_estimate(rows->table, snapshot),
		[KEY_QUERY] = strlen(query) + 1,
		[KEY_QUEUES] = (Size) workers * QUEUE_SIZE};
	ParallelContext *context;

	/* A worker takes its xmin from the leader's active snapshot. */
	PushActiveSnapshot(snapshot == SnapshotAny ? GetActiveSnapshot()
											   : snapshot);
	EnterParallelMode();
	context =
		CreateParallelContext("mvpbt", "mvpbt_build_worker_main", workers);
	for (int key = KEY_SHARED; key <= KEY_QUEUES; key++)
	{
		shm_toc_estimate_chunk(&context->estimator, sizes[key]);
		shm_toc_estimate_keys(&context->estimator, 1);
	}
	InitializeParallelDSM(context);
	PopActiveSnapshot();
	if (context->seg == NULL)
		return context;
	for (int key = KEY_SHARED; key <= KEY_QUEUES; key++)
		shm_toc_insert(context->toc, key,
					   shm_toc_allocate(context->toc, sizes[key]));
	fill_segment(rows, context, snapshot, query);
	return context;
}

/* The next message, which lasts until the one after it. */
static Size
receive_message(void *queue, const void **data)
{
	Size size;

	if (shm_mq_receive(queue, &size, (void **) data, false) == SHM_MQ_SUCCESS)
		return size;

	/* A worker that fails sends its error before it lets go of the queue. */
	HandleParallelMessageInterrupt();
	CHECK_FOR_INTERRUPTS();
	ereport(ERROR, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
					errmsg("a parallel worker has left an index build early"),
					errhint("The server's log may say why.")));
}

static void
add_totals(MvpbtRowTotals *sum, const MvpbtRowTotals *part)
{
	sum->live_rows += part->live_rows;
	sum->entries += part->entries;
	sum->bytes += part->bytes;
	sum->broken_hot_chain |= part->broken_hot_chain;
	sum->ends.newest = Max(sum->ends.newest, part->ends.newest);
	sum->ends.horizon = Max(sum->ends.horizon, part->ends.horizon);
}

/* Waits until every worker has scanned its part. */
static void
join_streams(MvpbtRows *rows)
{
	ParallelContext *context = rows->workers;
	uint64 own_entries = rows->totals.entries;

	for (int i = 0; i < context->nworkers_launched; i++)
	{
		shm_mq_handle *queue =
			shm_mq_attach(queue_of(context->toc, i), context->seg,
						  context->worker[i].bgwhandle);
		const void *totals;

		receive_message(queue, &totals);
		add_totals(&rows->totals, totals);
		mvpbt_sort_add_stream(rows->sort, receive_message, queue);
	}
	rows->info->ii_BrokenHotChain = rows->totals.broken_hot_chain;
	elog(DEBUG1,
		 "%d of %d parallel workers read %llu of %llu entries of \"%s\"",
		 context->nworkers_launched, context->nworkers,
		 (unsigned long long) (rows->totals.entries - own_entries),
		 (unsigned long long) rows->totals.entries,
		 RelationGetRelationName(rows->index));
}

static void
end_workers(MvpbtRows *rows)
{
	ParallelContext *context = rows->workers;

	WaitForParallelWorkersToFinish(context);
	for (int i = 0; i < context->nworkers_launched; i++)
	{
		Shared *shared = shm_toc_lookup(context->toc, KEY_SHARED, false);

		InstrAccumParallelQuery(&shared->usage[i].buffers,
								&shared->usage[i].wal);
	}
	DestroyParallelContext(context);
	ExitParallelMode();
	rows->workers = NULL;
}

/* Returns false, having read nothing, if there is no shared memory for it. */
static bool
gather_with_workers(MvpbtRows *rows, int workers)
{
	Snapshot snapshot = SnapshotAny;
	ParallelContext *context;

	if (rows->info->ii_Concurrent)
		snapshot = RegisterSnapshot(rows->snapshot ? rows->snapshot
												   : GetTransactionSnapshot());

	/* mvpbt_build_origin needs an id, and parallel mode allows no new one. */
	if (rows->info->ii_Concurrent && rows->use == MVPBT_ROWS_WRITE)
		(void) GetTopFullTransactionId();
	context = rows->workers = prepare_workers(rows, workers, snapshot);
	if (context->seg == NULL)
		end_workers(rows);
	else
	{
		LaunchParallelWorkers(context);
		MVPBT_STOP_POINT("build_launched");
		scan_part(rows, context->toc,
				  maintenance_work_mem / (context->nworkers_launched + 1));
		join_streams(rows);
	}
	if (rows->info->ii_Concurrent)
		UnregisterSnapshot(snapshot);
	return rows->workers != NULL;
}

/*
 * Scans the table, and sets rows->sort and rows->totals.  The caller reads the
 * sort to its end, and calls mvpbt_gather_end; until then this process may be
 * in parallel mode.
 */
void
mvpbt_gather_rows(MvpbtRows *rows)
{
	int workers = workers_wanted(rows->table, rows->index);
	TableScanDesc scan = NULL;
	pg_atomic_uint32 next_block;

	if (workers > 0 && gather_with_workers(rows, workers))
		return;
	if (rows->snapshot != NULL)
		scan = table_beginscan_strat(rows->table, rows->snapshot, 0, NULL, true,
									 false);
	pg_atomic_init_u32(&next_block, 0);
	mvpbt_scan_rows(rows, scan, &next_block, maintenance_work_mem);
}

/* Frees the sort, and waits for the workers.  rows->totals stays. */
void
mvpbt_gather_end(MvpbtRows *rows)
{
	mvpbt_sort_end(rows->sort);
	if (rows->workers != NULL)
		end_workers(rows);
}
