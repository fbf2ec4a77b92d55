# A worker in the middle of a job holds up no DDL, VACUUM or shutdown, and DDL
# that is rolled back leaves the buffer right.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node(
	'life_cycle',
	buffer_size => '4MB',
	conf => "autovacuum = off\nmvpbt.stop_points = 'merge_started:wait'");
my $rows = 'SELECT k FROM t ORDER BY k';
my $table = <<'SQL';
CREATE TABLE t (k int) USING mvpbt_heap;
CREATE INDEX t_k ON t USING mvpbt (k);
SQL

# Creates a database whose worker stands at the start of a merge, and returns
# the session that holds it there and the worker's pid.
sub busy_worker
{
	my ($database, $class) = @_;

	$node->safe_psql('postgres', "CREATE DATABASE $database");
	my $hold = hold_stop_point($node, 'merge_started', $database);
	$hold->query(<<"SQL");
CREATE EXTENSION mvpbt;
CREATE FUNCTION own_order(int, int) RETURNS int IMMUTABLE LANGUAGE sql RETURN btint4cmp(\$1, \$2);
CREATE OPERATOR CLASS own_ops FOR TYPE int USING mvpbt AS
	OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 own_order(int, int);
CREATE TABLE t (k int) USING mvpbt_heap;
CREATE INDEX t_k ON t USING mvpbt (k @{[ $class // '' ]}) WITH (automerge = off);
INSERT INTO t SELECT generate_series(1, 40000);
REINDEX INDEX t_k;
DELETE FROM t WHERE k % 2 = 0;
SELECT mvpbt_evict('t_k');
ALTER INDEX t_k SET (automerge = on);
INSERT INTO t VALUES (0);
SELECT mvpbt_evict('t_k')
SQL
	return ($hold, wait_at_stop_point($node, 'merge_started'));
}

# Lets the merge go on only once the statement waits for the worker.
sub gives_way
{
	my ($database, $connect_to, $sql) = @_;
	my ($hold) = busy_worker($database);
	my $session = Mvpbt::Session->new($node, $connect_to);
	my $waits = "SELECT count(*) > 0 FROM pg_locks WHERE pid = " . $session->pid
	  . " AND (NOT granted OR classid = 'pg_database'::regclass)";

	$session->start("SET client_min_messages = error; $sql");
	$node->poll_query_until('postgres', $waits) or BAIL_OUT("$sql does not wait");
	$hold->quit;
	is(($session->result)[1], '', "$sql goes through");
	$session->quit;
	return;
}

# Of a table whose rows have all been deleted just now.
sub size_after_vacuum
{
	my ($session) = @_;

	$session->query('CREATE TABLE churn AS SELECT generate_series(1, 1000) AS k; DELETE FROM churn');
	$session->query('VACUUM churn');
	return $session->query("SELECT pg_relation_size('churn')");
}

my ($own) = busy_worker('own', 'own_ops');
cmp_ok(size_after_vacuum($own), '>', 0, "a user's comparison function keeps the rows that it may read");
$own->quit;

gives_way('one', 'one', 'DROP INDEX t_k');
like(slurp_file($node->logfile), qr/index "t_k" gives way to DDL/, 'the worker gave up its merge');
gives_way('two', 'two', 'DROP EXTENSION mvpbt CASCADE');
gives_way('three', 'postgres', 'DROP DATABASE three');
gives_way('four', 'postgres', 'CREATE DATABASE copied TEMPLATE four');

$node->safe_psql('copied', 'DELETE FROM t WHERE k < 100');
for my $database (qw(four copied))
{
	my $session = Mvpbt::Session->new($node, $database);
	index_matches_table($session, 't_k', $rows, "database $database has a PN of its own");
	$session->quit;
}

my ($hold, $worker) = busy_worker('five');
is($node->safe_psql('postgres', "SELECT backend_type, datname, query FROM pg_stat_activity WHERE pid = $worker"),
	'mvpbt worker|five|merging t_k', 'pg_stat_activity says what a worker does');
is($node->safe_psql('postgres', "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'mvpbt launcher'"),
	1, 'and shows the launcher');
is(size_after_vacuum($hold), 0, 'a busy worker keeps no dead row from VACUUM');
$hold->query("SELECT pg_terminate_backend($worker, 60000)");
isnt(wait_at_stop_point($node, 'merge_started'), $worker, 'another worker takes over from a terminated one');

ok($node->stop('fast'), 'a busy worker does not hold up a fast shutdown');
$hold->quit;
$node->start;

$node->safe_psql('postgres', "$table INSERT INTO t SELECT generate_series(1, 500)");
for my $change ('DROP INDEX t_k', 'TRUNCATE t', 'REINDEX INDEX t_k', "DROP TABLE t; $table")
{
	$node->safe_psql('postgres',
		"BEGIN; $change; INSERT INTO t VALUES (-1); ROLLBACK; INSERT INTO t VALUES (0)");
	index_matches_table($node, 't_k', $rows, 'after a rollback of ' . ($change =~ s/;.*//sr));
}

# Together, the PNs of these indexes are larger than the buffer.
$node->safe_psql('postgres',
	"BEGIN; DROP TABLE t; $table INSERT INTO t SELECT generate_series(1, 5000); ROLLBACK;" x 40);
$node->safe_psql('postgres', 'INSERT INTO t SELECT generate_series(1, 5000)');
index_matches_table($node, 't_k', $rows, 'after many indexes that were never committed');
is($node->safe_psql('postgres', 'SELECT private_copies FROM mvpbt_stat_buffer'),
	0, 'they gave up their room in the buffer');

done_testing();
