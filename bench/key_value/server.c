/*
 * server.c
 *		A table and its index as a store for workload.c, inside the server.
 *
 * It calls the access methods, with no parser, planner or executor.  If the
 * index includes the value, reads leave the table alone.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/relscan.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "executor/spi.h"
#include "executor/tuptable.h"
#include "miscadmin.h"
#include "mvpbt/compat.h"
#include "pgstat.h"
#include "postmaster/bgwriter.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/snapmgr.h"
#include "workload.h"

PG_MODULE_MAGIC;

PG_FUNCTION_INFO_V1(key_value_attach);
PG_FUNCTION_INFO_V1(key_value_key);
PG_FUNCTION_INFO_V1(key_value_value);
PG_FUNCTION_INFO_V1(key_value_run);
PG_FUNCTION_INFO_V1(key_value_check);
PG_FUNCTION_INFO_V1(key_value_checkpoint);

typedef struct Store
{
	Oid table_oid;
	Oid index_oid;
	/* These last for one transaction. */
	Relation table;
	Relation index;
	TupleTableSlot *row;
} Store;

void
kv_store_fail(const char *problem, int64_t key)
{
	elog(ERROR, "%s (key %lld)", problem, (long long) key);
}

static void
begin(Store *store, LOCKMODE mode)
{
	CHECK_FOR_INTERRUPTS();
	SetCurrentStatementStartTimestamp();
	StartTransactionCommand();
	PushActiveSnapshot(GetTransactionSnapshot());
	store->table = table_open(store->table_oid, mode);
	store->index = index_open(store->index_oid, mode);
	store->row = table_slot_create(store->table, NULL);
}

/* Autovacuum goes by the statistics, as it would between a client's queries. */
static void
commit(Store *store)
{
	ExecDropSingleTupleTableSlot(store->row);
	index_close(store->index, NoLock);
	table_close(store->table, NoLock);
	PopActiveSnapshot();
	CommitTransactionCommand();
	pgstat_report_stat(false);
}

static IndexScanDesc
begin_scan(const Store *store, int64 key, StrategyNumber strategy,
		   bool index_only)
{
	IndexScanDesc scan = mvpbt_index_beginscan(store->table, store->index,
											   GetActiveSnapshot(), NULL, 1);
	ScanKeyData condition;

	scan->xs_want_itup = index_only;
	ScanKeyInit(&condition, 1, strategy,
				strategy == BTEqualStrategyNumber ? F_INT8EQ : F_INT8GE,
				Int64GetDatum(key));
	index_rescan(scan, &condition, 1, NULL, 0);
	return scan;
}

/* mvpbt gives an index-only scan just the rows that its snapshot sees. */
static bool
next_row(const Store *store, IndexScanDesc scan)
{
	TupleTableSlot *row = store->row;

	if (!scan->xs_want_itup)
	{
		if (!index_getnext_slot(scan, ForwardScanDirection, row))
			return false;
		slot_getallattrs(row);
	}
	else if (index_getnext_tid(scan, ForwardScanDirection) == NULL)
		return false;
	else
		heap_deform_tuple(scan->xs_hitup, scan->xs_hitupdesc, row->tts_values,
						  row->tts_isnull);
	return true;
}

static void
read_rows(Store *store, int64 key, StrategyNumber strategy, KvReader *reader)
{
	IndexScanDesc scan;
	bool wanted = true;

	begin(store, AccessShareLock);
	scan = begin_scan(store, key, strategy,
					  IndexRelationGetNumberOfAttributes(store->index) == 2);
	while (wanted && next_row(store, scan))
	{
		const bytea *value = DatumGetByteaPP(store->row->tts_values[1]);

		wanted = kv_take_row(reader, DatumGetInt64(store->row->tts_values[0]),
							 VARDATA_ANY(value), VARSIZE_ANY_EXHDR(value));
	}
	index_endscan(scan);
	commit(store);
}

void
kv_store_read(void *store, int64_t key, KvReader *reader)
{
	read_rows(store, key, BTEqualStrategyNumber, reader);
}

void
kv_store_scan(void *store, int64_t key, KvReader *reader)
{
	read_rows(store, key, BTGreaterEqualStrategyNumber, reader);
}

static Datum
value_datum(const KvValue *value)
{
	return PointerGetDatum(
		cstring_to_text_with_len((const char *) value, sizeof(KvValue)));
}

static ItemPointerData
find_row(const Store *store, int64 key)
{
	IndexScanDesc scan = begin_scan(store, key, BTEqualStrategyNumber, false);
	ItemPointerData tid;

	if (!index_getnext_slot(scan, ForwardScanDirection, store->row))
		kv_store_fail("an update has found no row", key);
	tid = store->row->tts_tid;
	index_endscan(scan);
	return tid;
}

static void
write_row(Store *store, int64 key, const KvValue *value, bool is_new)
{
	Datum values[] = {Int64GetDatum(key), 0};
	bool isnull[] = {false, false};
	ItemPointerData old;
	MvpbtUpdateIndexes verdict;

	begin(store, RowExclusiveLock);
	if (!is_new)
		old = find_row(store, key);
	values[1] = value_datum(value);
	ExecForceStoreHeapTuple(
		heap_form_tuple(RelationGetDescr(store->table), values, isnull),
		store->row, true);
	if (is_new)
		simple_table_tuple_insert(store->table, store->row);
	else
		simple_table_tuple_update(store->table, &old, store->row,
								  GetActiveSnapshot(), &verdict);
	if (is_new || !mvpbt_update_was_hot(verdict))
		index_insert(store->index, values, isnull, &store->row->tts_tid,
					 store->table, UNIQUE_CHECK_YES, false,
					 BuildIndexInfo(store->index));
	commit(store);
}

void
kv_store_insert(void *store, int64_t key, const KvValue *value)
{
	write_row(store, key, value, true);
}

void
kv_store_update(void *store, int64_t key, const KvValue *value)
{
	write_row(store, key, value, false);
}

/* Ends the transaction of a procedure whose first argument is the index. */
static Store
leave_transaction(FunctionCallInfo fcinfo)
{
	Store store = {.table_oid = IndexGetRelation(PG_GETARG_OID(0), false),
				   .index_oid = PG_GETARG_OID(0)};

	/* SPI lets go of what the CALL holds, and starts another transaction. */
	SPI_connect_ext(SPI_OPT_NONATOMIC);
	SPI_commit();
	SPI_finish();
	CommitTransactionCommand();
	return store;
}

/* key_value_attach(ledger text) */
Datum
key_value_attach(PG_FUNCTION_ARGS)
{
	kv_attach(text_to_cstring(PG_GETARG_TEXT_PP(0)));
	PG_RETURN_VOID();
}

/* key_value_key(age bigint) */
Datum
key_value_key(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(kv_key_by_age(PG_GETARG_INT64(0)));
}

/* key_value_value(key bigint) */
Datum
key_value_value(PG_FUNCTION_ARGS)
{
	KvValue value;

	kv_last_value(PG_GETARG_INT64(0), &value);
	return value_datum(&value);
}

/* CALL key_value_run(index regclass, workload "char", client int) */
Datum
key_value_run(PG_FUNCTION_ARGS)
{
	Store store = leave_transaction(fcinfo);

	kv_run(&store, PG_GETARG_CHAR(1), PG_GETARG_INT32(2));
	StartTransactionCommand();
	PG_RETURN_VOID();
}

/* CALL key_value_check(index regclass) */
Datum
key_value_check(PG_FUNCTION_ARGS)
{
	Store store = leave_transaction(fcinfo);

	kv_check_all(&store);
	StartTransactionCommand();
	PG_RETURN_VOID();
}

/* Unlike CHECKPOINT, this also writes the pages of unlogged relations. */
Datum
key_value_checkpoint(PG_FUNCTION_ARGS)
{
	RequestCheckpoint(CHECKPOINT_IMMEDIATE | CHECKPOINT_FORCE |
					  CHECKPOINT_WAIT | CHECKPOINT_FLUSH_ALL);
	PG_RETURN_VOID();
}
