# Updates of an indexed column share their WAL records, and prune seldom. A
# unique key stays unique while its replacement waits for the statement's end.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('wal', conf => "autovacuum = off\nwal_level = replica\nmvpbt.max_workers = 0");
my $session = Mvpbt::Session->new($node);

$session->query(<<'SQL');
CREATE TABLE t USING mvpbt_heap AS SELECT i id, i a, i b, 0 v FROM generate_series(1, 2000) i;
CREATE UNIQUE INDEX t_id ON t USING mvpbt (id);
CREATE INDEX t_a ON t USING mvpbt (a);
CREATE INDEX t_b ON t USING mvpbt (b);
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SQL

# How many generic records, and how many prunings, the SQL writes.
sub records_of
{
	my ($sql) = @_;
	my $start = $session->query('SELECT pg_current_wal_insert_lsn()');

	$session->query($sql);
	my $end = $session->query('SELECT pg_current_wal_insert_lsn()');
	$session->query(q{SELECT pg_logical_emit_message(true, 'flush', '')});
	my ($dump) = run_command([ 'pg_waldump', '-p', $node->data_dir . '/pg_wal', '-s', $start, '-e', $end ]);
	return (scalar(() = $dump =~ /^rmgr: Generic/mg), scalar(() = $dump =~ /desc: PRUNE/g));
}

sub each_row
{
	my ($change) = @_;
	return "DO \$\$ BEGIN FOR i IN 1 .. 1000 LOOP UPDATE t SET $change WHERE id = i * 617 % 2000 + 1;"
	  . ' COMMIT; END LOOP; END $$';
}

sub all_agree
{
	my ($when) = @_;

	index_matches_table($node, "t_$_", "SELECT $_ FROM t WHERE $_ > 0", "t_$_, $when") for qw(id a b);
	return;
}

my ($generic, $prunings) = records_of(each_row('a = a + 1'));
cmp_ok($generic, '>=', 1000, 'each transaction has a record');
cmp_ok($generic, '<', 1100, 'which three indexes share');
cmp_ok($prunings, '<', 200, 'a page is pruned once for many updates');
($generic) = records_of('UPDATE t SET a = a + 1 WHERE id <= 1000');
cmp_ok($generic, '<', 50, "a statement's rows share records, under a unique key too");

$node->safe_psql('postgres', <<'SQL');
CREATE TABLE sparse (v text) USING mvpbt_heap WITH (fillfactor = 10);
INSERT INTO sparse VALUES (''), (repeat('z', 1200));
SQL
is($session->query("SELECT pg_relation_size('sparse') / 8192"),
	1, 'a large row joins a nearly empty page, as in heap');

like(
	($session->attempt(
			'WITH moved AS (UPDATE t SET a = 0 WHERE id = 1 RETURNING id) '
			  . 'INSERT INTO t SELECT id FROM moved'))[1],
	qr/duplicate key/,
	'a statement finds its own replacement');

# The rival has read the old version in the index, and has yet to ask the table.
my $hold = hold_stop_point($node, 'unique_candidate');
my $rival = Mvpbt::Session->new($node);
$rival->query("SET mvpbt.stop_points = 'unique_candidate:wait'");
$rival->start('INSERT INTO t VALUES (7)');
wait_at_stop_point($node, 'unique_candidate');
$session->start('UPDATE t SET a = a + 1 WHERE id = 7');
ok( $node->poll_query_until(
		'postgres', "SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'MvpbtBuffer'"),
	'a replacement does not commit behind the back of a rival');
$hold->quit;
$session->result;
like(($rival->result)[1], qr/duplicate key/, 'so the rival finds the key taken');
$rival->quit;

# The error leaves the records in three logs, and in none of their trees.
$session->query("SET mvpbt.stop_points = 'append_logged:error'");
like(($session->attempt('UPDATE t SET a = a + 1 WHERE id = 9'))[1], qr/append_logged/, 'an append fails');
$session->query('RESET mvpbt.stop_points');
all_agree('after the error');

$session->query('UPDATE t SET a = a + 1, b = b + 1 WHERE id < 100');
$session->quit;
$node->stop('immediate');
$node->append_conf('postgresql.conf', "shared_preload_libraries = ''");
$node->start;
$node->append_conf('postgresql.conf', "shared_preload_libraries = 'mvpbt'");
$node->restart;
all_agree('after a recovery without the library');

done_testing();
