/*
 * settings.c
 *		Server settings and index options.
 */
#include "postgres.h"

#include "access/reloptions.h"
#include "miscadmin.h"
#include "mvpbt/settings.h"

bool mvpbt_preloaded = false;
int mvpbt_buffer_blocks = 64 * 1024 * 1024 / BLCKSZ;
int mvpbt_max_indexes = 16384;
int mvpbt_max_workers = 3;
int mvpbt_merge_step_blocks = 16 * 1024 * 1024 / BLCKSZ;
bool mvpbt_gc = true;
bool mvpbt_assume_standby;
bool mvpbt_replace_btree = false;
bool mvpbt_enable_loose_scan = true;
bool mvpbt_enable_vector_aggregate = true;
bool mvpbt_enable_vector_scan = true;
bool mvpbt_simd = true;
int mvpbt_io_method = MVPBT_IO_AUTO;
bool mvpbt_check_invariants = false;
char *mvpbt_stop_points = NULL;

static relopt_kind option_kind;

static const MvpbtOptions default_options = {.version_aware = true,
											 .automerge = true,
											 .bloom_bits_per_key = 10,
											 .prefix_columns = -1};

static const struct config_enum_entry io_methods[] = {
	{"auto", MVPBT_IO_AUTO, false},
	{"io_uring", MVPBT_IO_URING, false},
	{"sync", MVPBT_IO_SYNC, false},
	{NULL, 0, false}};

static void
define_options(void)
{
	option_kind = add_reloption_kind();
	add_bool_reloption(option_kind, "version_aware",
					   "Keep versions in the index; takes effect at a build",
					   default_options.version_aware, AccessExclusiveLock);
	add_bool_reloption(option_kind, "automerge",
					   "Merge partitions in the background",
					   default_options.automerge, ShareUpdateExclusiveLock);
	add_int_reloption(option_kind, "bloom_bits_per_key",
					  "Size of Bloom filters; 0 turns them off",
					  default_options.bloom_bits_per_key, 0, 32,
					  ShareUpdateExclusiveLock);
	add_int_reloption(option_kind, "prefix_columns",
					  "Columns in the prefix filter; 0 turns it off",
					  default_options.prefix_columns, -1, INDEX_MAX_KEYS,
					  ShareUpdateExclusiveLock);
	add_bool_reloption(option_kind, "mvpbt",
					   "Makes a key's index an mvpbt index", false,
					   AccessExclusiveLock);
	add_real_reloption(option_kind, "vacuum_cleanup_index_scale_factor",
					   "Ignored, as by B-tree", -1, 0, 1e10,
					   ShareUpdateExclusiveLock);
	add_int_reloption(option_kind, "fillfactor", "Ignored: leaves are full",
					  100, 10, 100, ShareUpdateExclusiveLock);
	add_bool_reloption(option_kind, "deduplicate_items",
					   "Ignored: equal keys are always stored once", true,
					   ShareUpdateExclusiveLock);
}

/*
 * Defines the index options and the settings.  For _PG_init.  The settings for
 * shared memory and workers exist only if the library is preloaded.
 */
void
mvpbt_define_settings(void)
{
	mvpbt_preloaded = process_shared_preload_libraries_in_progress;
	define_options();

	DefineCustomBoolVariable("mvpbt.gc", "Collects garbage in mvpbt indexes.",
							 NULL, &mvpbt_gc, true, PGC_SUSET, 0, NULL, NULL,
							 NULL);
	DefineCustomBoolVariable(
		"mvpbt.assume_standby",
		"Keeps ended versions until the table prunes them, for standbys that this server cannot see.",
		NULL, &mvpbt_assume_standby, false, PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable(
		"mvpbt.replace_btree",
		"Makes new keys and B-tree indexes of mvpbt_heap tables as mvpbt.",
		NULL, &mvpbt_replace_btree, false, PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable(
		"mvpbt.enable_loose_scan",
		"Enables the planner's use of scans that take one row from each group.",
		NULL, &mvpbt_enable_loose_scan, true, PGC_USERSET, GUC_EXPLAIN, NULL,
		NULL, NULL);
	DefineCustomBoolVariable(
		"mvpbt.enable_vector_aggregate",
		"Enables the planner's use of aggregates inside index scans.", NULL,
		&mvpbt_enable_vector_aggregate, true, PGC_USERSET, GUC_EXPLAIN, NULL,
		NULL, NULL);
	DefineCustomBoolVariable(
		"mvpbt.enable_vector_scan",
		"Enables the planner's use of index scans that keep no order.", NULL,
		&mvpbt_enable_vector_scan, true, PGC_USERSET, GUC_EXPLAIN, NULL, NULL,
		NULL);
	DefineCustomBoolVariable(
		"mvpbt.simd",
		"Uses the processor's vector instructions, if it has them.", NULL,
		&mvpbt_simd, true, PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomIntVariable("mvpbt.merge_step_size",
							"Sets how much one step of a merge writes at most.",
							NULL, &mvpbt_merge_step_blocks,
							mvpbt_merge_step_blocks, 1,
							1024 * 1024 * 1024 / BLCKSZ, PGC_SUSET,
							GUC_UNIT_BLOCKS, NULL, NULL, NULL);
	DefineCustomEnumVariable("mvpbt.io_method",
							 "Selects how new partitions are written.", NULL,
							 &mvpbt_io_method, MVPBT_IO_AUTO, io_methods,
							 PGC_SUSET, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable(
		"mvpbt.check_invariants", "Runs mvpbt's internal checks, for tests.",
		NULL, &mvpbt_check_invariants, false, PGC_SUSET, 0, NULL, NULL, NULL);
	DefineCustomStringVariable("mvpbt.stop_points",
							   "Arms named stop points, for tests.", NULL,
							   &mvpbt_stop_points, "", PGC_SUSET, 0,
							   mvpbt_check_stop_points, NULL, NULL);
	if (!mvpbt_preloaded)
		return;

	DefineCustomIntVariable(
		"mvpbt.buffer_size", "Sets the size of the MV-PBT buffer.", NULL,
		&mvpbt_buffer_blocks, mvpbt_buffer_blocks, 1024 * 1024 / BLCKSZ,
		INT_MAX / 2, PGC_POSTMASTER, GUC_UNIT_BLOCKS, NULL, NULL, NULL);
	DefineCustomIntVariable(
		"mvpbt.max_indexes",
		"Sets how many indexes have shared state at one time.", NULL,
		&mvpbt_max_indexes, mvpbt_max_indexes, 16, 1000000, PGC_POSTMASTER, 0,
		NULL, NULL, NULL);
	DefineCustomIntVariable("mvpbt.max_workers",
							"Sets how many databases have a worker at once.",
							NULL, &mvpbt_max_workers, mvpbt_max_workers, 0, 32,
							PGC_SIGHUP, 0, NULL, NULL, NULL);
	MarkGUCPrefixReserved("mvpbt");
}

/* Raises unless the library is in shared_preload_libraries. */
void
mvpbt_require_preload(void)
{
	if (!mvpbt_preloaded)
		ereport(
			ERROR,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("mvpbt must be loaded via shared_preload_libraries"),
			 errhint(
				 "Add mvpbt to shared_preload_libraries and restart the server, or drop the table's mvpbt indexes.")));
}

#define OPTION(name, type) CppAsString(name), type, offsetof(MvpbtOptions, name)

/* The amoptions callback.  mvpbt_is_index knows an index by its address. */
bytea *
mvpbt_parse_options(Datum reloptions, bool validate)
{
	static const relopt_parse_elt table[] = {
		{OPTION(version_aware, RELOPT_TYPE_BOOL)},
		{OPTION(automerge, RELOPT_TYPE_BOOL)},
		{OPTION(deduplicate_items, RELOPT_TYPE_BOOL)},
		{OPTION(mvpbt, RELOPT_TYPE_BOOL)},
		{OPTION(vacuum_cleanup_index_scale_factor, RELOPT_TYPE_REAL)},
		{OPTION(fillfactor, RELOPT_TYPE_INT)},
		{OPTION(bloom_bits_per_key, RELOPT_TYPE_INT)},
		{OPTION(prefix_columns, RELOPT_TYPE_INT)}};

	return build_reloptions(reloptions, validate, option_kind,
							sizeof(MvpbtOptions), table, lengthof(table));
}

/*
 * The index's options, or the defaults.  The result lasts only until the next
 * cache invalidation.
 */
const MvpbtOptions *
mvpbt_options(Relation index)
{
	return index->rd_options ? (MvpbtOptions *) index->rd_options
							 : &default_options;
}
