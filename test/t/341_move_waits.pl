# What a move waits for, what it says meanwhile, and that nobody waits for it.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('main', conf => 'autovacuum_naptime = 1s');
my ($mover, $report, $writer) = map { Mvpbt::Session->new($node) } 1 .. 3;
my $mover_pid = $mover->pid;
my $report_pid = $report->pid;

$writer->query(<<'SQL');
CREATE TABLE t (id int PRIMARY KEY, v int) WITH (autovacuum_enabled = off);
CREATE TABLE kid (id int REFERENCES t);
INSERT INTO t SELECT i, i FROM generate_series(1, 1000) i;
SQL

sub wait_until_it_waits_for
{
	my ($pid) = @_;
	return $node->poll_query_until('postgres',
		"SELECT current_locker_pid = $pid AND pg_blocking_pids(pid) = '{$pid}'"
		  . ' FROM pg_stat_progress_create_index');
}

sub method_of_key
{
	return $writer->query(
		"SELECT amname FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE relname = 't_pkey'");
}

# A report that has read the table holds a lock on it.
$report->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM t');
$mover->start("CALL mvpbt_adopt('t')");
ok(wait_until_it_waits_for($report_pid), 'the progress view names the holder of a lock');
is($writer->query('DELETE FROM t WHERE id = 1 RETURNING id'), 1, 'a write does not queue');
is($report->query('SELECT count(*) FROM t; COMMIT'), 1000, 'the report keeps its rows');
like(($mover->result)[1],
	qr/process $report_pid, which has a lock on table "t".*building index "t_pkey" as mvpbt \(1 of 1\)/s,
	'notices tell of the wait and the work');

# One that has not holds only a snapshot.
for my $procedure (qw(mvpbt_revert mvpbt_adopt))
{
	my $rows = $writer->query('SELECT count(*) FROM t');

	$report->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
	$writer->query('DELETE FROM t WHERE id IN (SELECT id FROM t LIMIT 10)');
	$mover->start("CALL $procedure('t')");
	ok(wait_until_it_waits_for($report_pid), "$procedure waits for an older snapshot");
	index_matches_table($report, 't_pkey', 'SELECT id FROM t WHERE id > 0');
	is($report->query('SELECT count(*) FROM t; COMMIT'), $rows, 'which keeps its rows');
	like(($mover->result)[1], qr/process $report_pid, which has an older snapshot/, 'and says so');
}

# A snapshot is handed on while the move waits, as to a worker of pg_dump.
for my $procedure (qw(mvpbt_revert mvpbt_adopt))
{
	my $heir = Mvpbt::Session->new($node);
	my $snapshot = $report->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_export_snapshot()');

	$writer->query('DELETE FROM t WHERE id IN (SELECT id FROM t LIMIT 10)');
	$mover->start("CALL $procedure('t')");
	wait_until_it_waits_for($report_pid);
	$heir->query("BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '$snapshot'");
	$report->query('COMMIT');
	$node->poll_query_until('postgres',
		'SELECT NOT EXISTS (SELECT FROM pg_stat_progress_create_index WHERE current_locker_pid <> ' . $heir->pid . ')');
	index_matches_table($heir, 't_pkey', 'SELECT id FROM t WHERE id > 0', "an imported snapshot outlives $procedure");
	$heir->quit;
	$mover->result;
}

# A view that is made meanwhile would keep the OID of a dropped index.
{
	my $hold = hold_stop_point($node, 'move_validated');

	$mover->start("SET mvpbt.stop_points = 'move_validated:wait'; CALL mvpbt_revert('t')");
	wait_at_stop_point($node, 'move_validated');
	$writer->query("CREATE VIEW size AS SELECT pg_relation_size('t_pkey') > 0");
	$hold->quit;
	like(($mover->result)[1], qr/view size now refers to it/, 'a new reference by OID stops the move');
	is($writer->query('TABLE size; DROP VIEW size'), 't', 'and goes on working');
	$mover->query("RESET mvpbt.stop_points; CALL mvpbt_adopt('t')");
}

# A lock that is taken just before the move asks for its own.
{
	my @holds = map { hold_stop_point($node, $_) } qw(move_locking move_lock_missed);

	$mover->start(
		"SET mvpbt.stop_points = 'move_locking:wait,move_lock_missed:wait'; CALL mvpbt_revert('t')");
	wait_at_stop_point($node, 'move_locking');
	$report->query('BEGIN; LOCK t IN ACCESS SHARE MODE');
	$holds[0]->quit;
	wait_at_stop_point($node, 'move_lock_missed');
	is( $writer->query(
			"UPDATE t SET v = 0 WHERE id = 500; SELECT count(*) FROM pg_locks WHERE pid = $mover_pid"
			  . " AND mode = 'AccessExclusiveLock'"),
		0,
		'the request is withdrawn, and writes go on');
	$report->query('COMMIT');
	$holds[1]->quit;
	like(($mover->result)[1], qr/will try again/, 'the move says so');
	is(method_of_key(), 'btree', 'and succeeds later');
	$mover->query("RESET mvpbt.stop_points; CALL mvpbt_adopt('t')");
}

# Uncommitted DDL holds a catalog row that the swap must change.
{
	my $hold = hold_stop_point($node, 'move_lock_missed');

	$report->query('BEGIN; ALTER TABLE kid RENAME CONSTRAINT kid_id_fkey TO renamed');
	$mover->start("SET mvpbt.stop_points = 'move_lock_missed:wait'; CALL mvpbt_revert('t')");
	wait_at_stop_point($node, 'move_lock_missed');
	is($writer->query('UPDATE t SET v = 1 WHERE id = 500 RETURNING v'), 1,
		'nor does it keep its lock while it waits for a referencing table');
	$report->query('COMMIT');
	$hold->quit;
	$mover->result;
	is($writer->query("SELECT conindid::regclass FROM pg_constraint WHERE conname = 'renamed'"),
		't_pkey', 'whose foreign key moves too');
}

# Autovacuum, made slow, has the table.
$writer->query(<<'SQL');
INSERT INTO t SELECT i, i FROM generate_series(1001, 30000) i;
ALTER TABLE t SET (autovacuum_enabled = on, autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1);
SELECT pg_stat_force_next_flush();
SQL
$node->poll_query_until('postgres', "SELECT count(*) > 0 FROM pg_stat_progress_vacuum WHERE relid = 't'::regclass")
  or BAIL_OUT('autovacuum never came');
$mover->query("RESET mvpbt.stop_points; SET deadlock_timeout = '200ms'; CALL mvpbt_adopt('t')");
is(method_of_key(), 'mvpbt', 'autovacuum gives way');
$writer->query('ALTER TABLE t SET (autovacuum_enabled = off)');

# Two moves of one table take turns.
{
	my $hold = hold_stop_point($node, 'move_created');

	$mover->start("SET mvpbt.stop_points = 'move_created:wait'; CALL mvpbt_revert('t')");
	wait_at_stop_point($node, 'move_created');
	$report->start("CALL mvpbt_adopt('t')");
	$node->poll_query_until('postgres', "SELECT pg_blocking_pids($report_pid) = '{$mover_pid}'");
	$hold->quit;
	unlike(($mover->result)[1] . ($report->result)[1], qr/ERROR/, 'two moves do not deadlock');
	is(method_of_key(), 'mvpbt', 'and the later one counts');
}

# mvpbt_convert does not wait, and its indexes hold what an older snapshot needs.
$mover->query("RESET mvpbt.stop_points; CALL mvpbt_revert('t')");
my $rows = $report->query('SELECT count(*) FROM t');
$report->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
$writer->query("DELETE FROM t WHERE id > 900; SELECT mvpbt_convert('t', keys => true)");
is($report->query('SELECT count(*) FROM t WHERE id > 0'), $rows, 'a report keeps its rows through mvpbt_convert');
index_matches_table($report, 't_pkey', 'SELECT id FROM t WHERE id > 0');

# A HOT update keeps the key, but may have changed the column of a younger index.
$report->query('COMMIT');
$writer->query('CREATE TABLE hot (id int PRIMARY KEY, v int); INSERT INTO hot VALUES (1, 1), (2, 2)');
$report->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL enable_seqscan = off; SELECT 1');
$writer->query("UPDATE hot SET v = -v; CREATE INDEX ON hot (v); SELECT mvpbt_convert('hot', keys => true)");
is($report->query('SELECT sum(v) FROM hot WHERE v > 0'), 3, 'a report is kept from an index that lacks its keys');
index_matches_table($report, 'hot_pkey', 'SELECT id FROM hot WHERE id > 0', 'but from no other');

# Write skew, where the first reader's predicate lock is on the index that is dropped.
my $serializable = 'BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL enable_seqscan = off';
$report->query("COMMIT; CALL mvpbt_revert('t')");
$report->query("$serializable; SELECT FROM kid");
$writer->query("$serializable; SELECT FROM t WHERE id = -1; INSERT INTO kid VALUES (NULL); COMMIT");
$mover->query("SELECT mvpbt_convert('t', keys => true)");
like(($report->attempt('INSERT INTO t VALUES (-1); COMMIT'))[1], qr/could not serialize/, 'predicate locks outlive the swap');

$_->quit for $mover, $report, $writer;
done_testing();
