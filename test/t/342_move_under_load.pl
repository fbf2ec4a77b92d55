# Tables are adopted and reverted under writers, with a standby.
use strict;
use warnings;

use IPC::Run;
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use Test::More;

my $node = start_node('main', init => { allows_streaming => 'logical' });
$node->safe_psql('postgres', <<'SQL');
CREATE TABLE counter (id int PRIMARY KEY, n int);
CREATE TABLE owner (id int PRIMARY KEY, seat int UNIQUE DEFERRABLE INITIALLY DEFERRED, name text);
CREATE INDEX owner_name ON owner (lower(name));
CREATE TABLE pet (owner int REFERENCES owner ON DELETE CASCADE);
CREATE INDEX pet_owner ON pet (owner);
INSERT INTO owner SELECT i, i, md5(i::text) FROM generate_series(1, 6000) i;
SQL
$node->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($node, 'base', has_streaming => 1);
$standby->start;

my %queries = (
	counter_pkey => 'SELECT id FROM counter WHERE id > 0',
	owner_pkey => 'SELECT id FROM owner WHERE id > 0',
	owner_seat_key => 'SELECT seat FROM owner WHERE seat > 0',
	owner_name => "SELECT id FROM owner WHERE lower(name) > ''",
	pet_owner => 'SELECT owner FROM pet WHERE owner > 0');

my $output = '';
my $writers = IPC::Run::start(
	[
		$node->installed_command('pgbench'), '--no-vacuum', '--time=86400', '--client=4',
		'--protocol=prepared', '--file=test/load/mover.pgbench', $node->connstr('postgres')
	],
	\undef, '&>', \$output);
$node->poll_query_until('postgres', 'SELECT count(*) > 20 FROM pet') or BAIL_OUT('no writes');

for my $procedure (qw(mvpbt_adopt mvpbt_revert mvpbt_adopt))
{
	$node->safe_psql('postgres', "CALL $procedure('$_')") for qw(counter owner pet);
	$node->wait_for_catchup($standby, 'replay', $node->lsn('write'));
	for my $server ($node, $standby)
	{
		my $session = Mvpbt::Session->new($server);

		index_matches_table($session, $_, $queries{$_}, "after $procedure, $_ on " . $server->name)
		  for sort keys %queries;
		is( $session->query(
				'SELECT count(*), sum((SELECT count(*) FROM mvpbt_check(indexrelid))) FROM mvpbt_stat_indexes'),
			$procedure eq 'mvpbt_adopt' ? '5|0' : '0|',
			'all have moved, and are sound');
		$session->quit;
	}
}

# To pgbench, this signal says that its time is up.
$writers->signal('ALRM');
ok($writers->finish, 'no write has failed') or diag $output;
like($output, qr/failed transactions: 0 /, 'nor met a deadlock');

# The standby's older snapshots would miss rows in the new indexes.
sub set_on_standby
{
	my ($name, $value) = @_;

	$standby->append_conf('postgresql.conf', "$name = $value");
	$standby->reload;
	return $standby->poll_query_until('postgres', "SHOW $name", $value);
}

set_on_standby('wal_receiver_status_interval', '1s');
set_on_standby('hot_standby_feedback', 'on');
set_on_standby('max_standby_streaming_delay', '0');
$node->wait_for_catchup($standby, 'replay', $node->lsn('write'));
my $report = Mvpbt::Session->new($standby);
my $mover = Mvpbt::Session->new($node);
$report->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
$node->poll_query_until('postgres', 'SELECT backend_xmin IS NOT NULL FROM pg_stat_replication');
$mover->start("DELETE FROM pet; CALL mvpbt_revert('pet')");
ok( $node->poll_query_until(
		'postgres', 'SELECT current_locker_pid = r.pid FROM pg_stat_progress_create_index, pg_stat_replication r'),
	'a move waits for a snapshot that a standby reports');
index_matches_table($report, 'pet_owner', $queries{pet_owner}, 'which keeps its rows');
$report->query('COMMIT');
like(($mover->result)[1], qr/waiting for the standby/, 'and says so');

set_on_standby('hot_standby_feedback', 'off');
$node->poll_query_until('postgres', 'SELECT backend_xmin IS NULL FROM pg_stat_replication');

# The index that is built last is not in the WAL.  The slot keeps the catalogs
# from being pruned, which would cancel the report too.
$mover->query(<<'SQL');
SELECT pg_create_logical_replication_slot('catalogs', 'pgoutput');
CREATE TABLE parts (k int PRIMARY KEY) PARTITION BY RANGE (k);
CREATE TABLE logged PARTITION OF parts FOR VALUES FROM (1) TO (100);
CREATE UNLOGGED TABLE unlogged PARTITION OF parts DEFAULT;
INSERT INTO parts SELECT generate_series(1, 20);
SQL

sub count_in_older_snapshot
{
	my ($procedure) = @_;

	$node->wait_for_catchup($standby, 'replay', $node->lsn('write'));
	$report->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL enable_seqscan = off; SELECT 1');
	$mover->query("DELETE FROM parts WHERE k IN (SELECT k FROM parts LIMIT 5); CALL $procedure('parts')");
	$node->wait_for_catchup($standby, 'replay', $node->lsn('write'));
	return join '', $report->attempt('SELECT count(*) FROM logged WHERE k > 0; COMMIT');
}

is(count_in_older_snapshot('mvpbt_adopt'), 20, 'one that it does not report keeps its rows through an adoption');
like(count_in_older_snapshot('mvpbt_revert'), qr/conflict with recovery/, 'and is cancelled by a reversion');

$_->quit for $mover, $report;
done_testing();
