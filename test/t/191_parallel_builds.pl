# Builds with parallel workers give the index that one process would.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use Test::More;

my $node = start_node('parallel_builds', init => { allows_streaming => 1 }, conf => "autovacuum_naptime = 1d\nmaintenance_work_mem = 1MB");
my $builder = Mvpbt::Session->new($node);
my $writer = Mvpbt::Session->new($node);
my $WORKERS = "FROM pg_stat_activity WHERE backend_type = 'parallel worker'";

sub make_table
{
	my ($method) = @_;
	$writer->query(<<"SQL");
DROP TABLE IF EXISTS t;
CREATE TABLE t USING $method WITH (parallel_workers = 2, fillfactor = 80) AS
  SELECT i AS id, i * 7919 % 1000 AS k, md5(i::text) AS s, 0 AS v FROM generate_series(1, 30000) i;
SQL
	return;
}

sub wait_for_waiters
{
	my ($count) = @_;
	$node->poll_query_until('postgres', "SELECT count(*) = $count FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")
	  or BAIL_OUT("not $count processes at the stop point");
	return;
}

# Runs a statement whose first scan is shared: the leader and both workers hold
# a page before any goes on. Meanwhile runs $action. Returns the messages.
sub build_together
{
	my ($sql, $action) = @_;
	my $hold = hold_stop_point($node, 'build_first_row');

	$builder->start("SET mvpbt.stop_points = 'build_first_row:wait'; $sql; RESET mvpbt.stop_points");
	wait_for_waiters(3);
	$action->() if $action;
	$hold->quit;
	return ($builder->result)[1];
}

sub shared_ok
{
	my ($messages, $name) = @_;
	return like($messages, qr/\A(?!.*ERROR).*2 of 2 parallel workers read [1-9]/s, "$name has two workers");
}

sub index_ok
{
	my ($index, $sql, $name) = @_;
	index_matches_table($writer, $index, $sql, "$name matches the table");
	return is($writer->query("SELECT mvpbt_check('$index')"), '', "$name passes the check");
}

$builder->query('SET client_min_messages = debug1');
make_table('mvpbt_heap');

# Under an old snapshot: dead versions and HOT chains on every page.
my $reader = Mvpbt::Session->new($node);
my $by_k = 'SELECT k, s FROM t WHERE k >= 0';
$writer->query('CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (s)');
$writer->query('DELETE FROM t WHERE id % 11 = 0');
$reader->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
$writer->query(<<'SQL');
UPDATE t SET v = 1 WHERE id % 20 = 0;
UPDATE t SET v = 2 WHERE id % 40 = 0;
UPDATE t SET k = k + 1 WHERE id % 50 = 0;
DELETE FROM t WHERE id % 30 = 0;
INSERT INTO t SELECT i, i % 1000, 'new', 0 FROM generate_series(30001, 31000) i;
SQL
my $stored = "SELECT md5(string_agg(r::text, '' ORDER BY r::text)) FROM"
  . " (SELECT to_jsonb(r) - 'partition' FROM mvpbt_records('t_k') r) r";
$builder->query('SET max_parallel_maintenance_workers = 0; REINDEX INDEX t_k; RESET max_parallel_maintenance_workers');
my $serial = $writer->query($stored);
shared_ok(
	build_together(
		'REINDEX INDEX t_k',
		sub {
			is($node->safe_psql('postgres', "SELECT count(*) $WORKERS AND query LIKE 'REINDEX%'"),
				2, 'workers show the statement');
			is( $node->safe_psql('postgres', 'SELECT phase, blocks_total > 0 FROM pg_stat_progress_create_index'),
				'building index: scanning table|t',
				'the leader alone reports progress');
		}),
	'REINDEX');
is($writer->query($stored), $serial, 'every record is as after a build by one process');
index_ok('t_k', $by_k, 'the rebuilt index');
index_matches_table($reader, 't_k', $by_k, 'and does so under the old snapshot');
is( $writer->query("SELECT reltuples FROM pg_class WHERE relname = 't'"),
	$writer->query('SELECT count(*) FROM t'),
	'the rows of all processes are counted');

shared_ok(build_together('CREATE UNIQUE INDEX t_id ON t USING mvpbt (id)'), 'a unique index over dead duplicates');
index_ok('t_id', 'SELECT id FROM t WHERE id > 0 ORDER BY id', 'the unique index');

# The leader is held until the workers have read everything.
sub build_by_workers
{
	my ($sql) = @_;
	my $launch = hold_stop_point($node, 'build_launched');
	my $sending = hold_stop_point($node, 'build_sending');

	$builder->start("SET mvpbt.stop_points = 'build_launched:wait,build_sending:wait'; $sql; RESET mvpbt.stop_points");
	wait_for_waiters(3);
	$sending->quit;
	$launch->quit;
	return ($builder->result)[1];
}

$writer->query('UPDATE t SET v = 3 WHERE id = 29999');
like(build_by_workers('CREATE INDEX t_v ON t USING mvpbt (v)'), qr/read (\d+) of \1 entries/, 'workers read all');
is($writer->query("SELECT indcheckxmin FROM pg_index WHERE indexrelid = 't_v'::regclass"),
	't', "a worker's broken HOT chain keeps old snapshots from the index");
$reader->quit;

# Rows of the building transaction itself, with their commands.
$builder->query(<<'SQL');
BEGIN;
INSERT INTO t SELECT i, i % 1000, 'own', 0 FROM generate_series(40001, 42000) i;
DELETE FROM t WHERE id % 7 = 0;
SAVEPOINT s; DELETE FROM t WHERE id % 5 = 0; ROLLBACK TO s;
SQL
shared_ok(build_by_workers('CREATE INDEX t_own ON t USING mvpbt (s DESC, id)'), 'a build after its own writes');
index_matches_table($builder, 't_own', "SELECT s, id FROM t WHERE s > '' ORDER BY s DESC, id", 'it has those writes');
$builder->query('COMMIT');

# Writers feed the index between the phases, and go on during the validation.
make_table('mvpbt_heap');
$writer->query('BEGIN; LOCK t IN ROW EXCLUSIVE MODE');
my $late = Mvpbt::Session->new($node);
my $hold = hold_stop_point($node, 'build_first_row');
my $waits = "SELECT count(*) = 1 FROM pg_stat_progress_create_index WHERE phase = 'waiting for writers before";
$builder->start("SET mvpbt.stop_points = 'build_first_row:wait'; CREATE INDEX CONCURRENTLY t_k ON t USING mvpbt (k)");
$node->poll_query_until('postgres', "$waits build' AND lockers_total > 0");
$late->query('BEGIN; LOCK t IN ROW EXCLUSIVE MODE');
$writer->query('COMMIT');
$node->poll_query_until('postgres', "$waits validation' AND lockers_total > 0");
$writer->query('UPDATE t SET k = k + 1 WHERE id % 9 = 0; UPDATE t SET v = 1 WHERE id % 4 = 0');
$late->query('COMMIT');
wait_for_waiters(3);
$writer->query('UPDATE t SET k = k + 1 WHERE id % 13 = 0; DELETE FROM t WHERE id % 17 = 0');
$hold->quit;
shared_ok(($builder->result)[1], 'a validation');
$builder->query('RESET mvpbt.stop_points');
index_ok('t_k', 'SELECT k FROM t WHERE k >= 0', 'the concurrent index');
is($writer->query("SELECT count(*) - count(DISTINCT tid) FROM mvpbt_records('t_k') WHERE half = 'matter'"),
	0, 'no process has repeated a row that a writer had indexed');

# Duplicates, on the first and the last page.
$writer->query('INSERT INTO t VALUES (1, 0, 0, 0)');
my $duplicate = qr/ERROR:  could not create unique index "t_id"\nDETAIL:  Key \(id\)=\(1\) is duplicated/;
like(build_together('CREATE UNIQUE INDEX t_id ON t USING mvpbt (id)'), $duplicate, 'a duplicate is reported');
like(build_together('CREATE UNIQUE INDEX CONCURRENTLY t_id ON t USING mvpbt (id)'), $duplicate, 'also by a concurrent build');
is($writer->query("SELECT indisready FROM pg_index WHERE indexrelid = 't_id'::regclass"), 'f', 'in its first phase');
$writer->query('DROP INDEX t_id');

# Failures end every process, and leave the old index.
my $reindex = 'REINDEX INDEX t_k';
like(($builder->attempt("SET mvpbt.stop_points = 'build_sending:error'; $reindex"))[1],
	qr/ERROR:  error at stop point "build_sending".*parallel worker/s, "a worker's error reaches the client");
like(($builder->attempt("SET mvpbt.stop_points = 'build_scanned:cancel'; $reindex"))[1],
	qr/ERROR:  canceling statement/, 'a cancel ends workers that wait for the leader');
$hold = hold_stop_point($node, 'build_sending');
$builder->start("SET mvpbt.stop_points = 'build_sending:wait'; $reindex; RESET mvpbt.stop_points");
$writer->query('SELECT pg_terminate_backend(' . wait_at_stop_point($node, 'build_sending') . ')');
like(($builder->result)[1], qr/ERROR:  terminating/, 'a worker that is terminated fails the build');
$hold->quit;
is($writer->query("SELECT count(*) $WORKERS"), 0, 'no worker is left');
index_ok('t_k', 'SELECT k FROM t WHERE k >= 0', 'the old index');

# When there are none, or fewer.
$writer->query(<<'SQL');
CREATE FUNCTION unsafe(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
CREATE FUNCTION unsafe_order(int, int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT btint4cmp($1, $2)';
CREATE OPERATOR CLASS unsafe_ops FOR TYPE int USING mvpbt AS
  OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 unsafe_order(int, int);
SQL
my $unset = 'ALTER TABLE t RESET (parallel_workers); SET LOCAL min_parallel_table_scan_size = 0';
for my $case (
	[ 'an unsafe expression', '', '(unsafe(k))', 'none' ],
	[ 'an unsafe predicate', '', '(k) WHERE unsafe(k) > 0', 'none' ],
	[ 'an unsafe comparison', '', '(k unsafe_ops) WHERE id < 100', 'none' ],
	[ 'a safe expression', '', '((k + 1))', '2 of 2' ],
	[ 'parallel_workers = 0', 'ALTER TABLE t SET (parallel_workers = 0)', '(k)', 'none' ],
	[ 'a lower maximum', 'SET LOCAL max_parallel_maintenance_workers = 1', '(k)', '1 of 1' ],
	[ 'too little memory to share', $unset, '(k)', 'none' ],
	[ 'memory for two processes', "$unset; SET LOCAL maintenance_work_mem = '64MB'", '(k)', '1 of 1' ],
	[ 'no worker to be had', 'SET LOCAL max_parallel_workers = 0', '(k)', '0 of 2' ])
{
	my ($name, $setup, $definition, $workers) = @{$case};
	my ($problems, $messages) =
	  $builder->attempt("BEGIN; $setup; CREATE INDEX t_x ON t USING mvpbt $definition; SELECT mvpbt_check('t_x'); ROLLBACK");

	is(($messages =~ /(ERROR.*|\d of \d(?= parallel))/ ? $1 : 'none') . $problems, $workers, "workers with $name");
}

# The pages that workers read count as the statement's.
$writer->query(<<'SQL');
CREATE FUNCTION rebuild() RETURNS void LANGUAGE plpgsql AS 'BEGIN REINDEX INDEX t_k; END';
CREATE FUNCTION pages_to_rebuild() RETURNS int LANGUAGE plpgsql AS $$
DECLARE plan json;
BEGIN
  EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT rebuild() INTO plan;
  RETURN (plan #>> '{0,Plan,Shared Hit Blocks}')::int + (plan #>> '{0,Plan,Shared Read Blocks}')::int;
END $$;
SQL
build_by_workers('CREATE TABLE pages AS SELECT pages_to_rebuild() AS n');
is($writer->query("SELECT n > pg_relation_size('t') / 8192 FROM pages"), 't', "workers' buffers are counted");

# A plain PBT, and then a move.
make_table('heap');
shared_ok(build_together('CREATE INDEX CONCURRENTLY t_k ON t USING mvpbt (k) INCLUDE (s)'), 'a plain PBT');
index_ok('t_k', $by_k, 'the plain PBT');
$writer->query('DROP INDEX t_k; ALTER TABLE t ADD PRIMARY KEY (id)');
shared_ok(build_together("CALL mvpbt_adopt('t')"), 'mvpbt_adopt');
index_ok('t_pkey', 'SELECT id FROM t WHERE id > 0 ORDER BY id', 'the adopted key');
shared_ok(build_together('REINDEX INDEX CONCURRENTLY t_pkey'), 'REINDEX CONCURRENTLY');
index_ok('t_pkey', 'SELECT id FROM t WHERE id > 0 ORDER BY id', 'the rebuilt key');

# A worker passes over dead rows that a standby's snapshot still sees.
$writer->query(<<'SQL');
CREATE TABLE gone USING mvpbt_heap WITH (parallel_workers = 2, fillfactor = 50) AS SELECT generate_series(1, 3000) k;
SQL
# Pruning a full page of a catalog would cancel the reader.
$writer->query('VACUUM FULL pg_index, pg_class');
$node->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($node, 'base', has_streaming => 1);
$standby->start;
$reader = Mvpbt::Session->new($standby);
$reader->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
$writer->query('DELETE FROM gone WHERE k % 100 = 0');
like(build_by_workers('CREATE INDEX gone_k ON gone USING mvpbt (k)'), qr/read 2970 of 2970/, 'workers leave out dead rows');
$node->wait_for_catchup($standby, 'replay', $node->lsn('write'));
is($reader->query('SET enable_seqscan = off; SELECT count(*) FROM gone WHERE k > 0'), 3000, 'the standby keeps them');
$reader->query('COMMIT');
index_matches_table($reader, 'gone_k', 'SELECT k FROM gone WHERE k > 0', 'and a new snapshot there uses the index');

done_testing();
