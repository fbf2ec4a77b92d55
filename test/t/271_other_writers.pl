# pg_repack swaps files, and pglogical deletes past the table's access method.
# Both work on tables with mvpbt indexes.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', init => { allows_streaming => 'logical' }, conf => 'autovacuum = off');
my $modes = q{SELECT string_agg(indexrelname || ' ' || mode, ', ' ORDER BY indexrelname) FROM mvpbt_stat_indexes};

sub is_available
{
	my ($extension) = @_;
	return $node->safe_psql('postgres', "SELECT count(*) FROM pg_available_extensions WHERE name = '$extension'");
}

sub repack_keeps_modes
{
	$node->safe_psql('postgres', <<'SQL');
CREATE EXTENSION pg_repack;
CREATE TABLE aware (id int PRIMARY KEY, k int) USING mvpbt_heap;
CREATE TABLE plain (id int PRIMARY KEY, k int) USING heap;
INSERT INTO aware SELECT i, i FROM generate_series(1, 1000) i;
INSERT INTO plain TABLE aware;
CREATE INDEX aware_k ON aware USING mvpbt (k);
CREATE INDEX plain_k ON plain USING mvpbt (k);
SQL
	my $bound = 1000;
	for my $run ([ 'heap', () ], [ 'mvpbt_heap', () ], [ 'heap', '--only-indexes' ])
	{
		my ($default, @options) = @{$run};

		$node->safe_psql('postgres', "ALTER DATABASE postgres SET default_table_access_method = $default");
		$node->command_ok([ qw(pg_repack -d postgres -t aware -t plain), @options ], "pg_repack @options, default $default");
		$bound -= 100;
		$node->safe_psql('postgres', "DELETE FROM $_ WHERE k > $bound") for qw(aware plain);
		is($node->safe_psql('postgres', $modes), 'aware_k mvpbt, plain_k pbt', 'each index keeps its mode');
		index_matches_table($node, "${_}_k", "SELECT k FROM $_ WHERE k > 0") for qw(aware plain);
	}
	return;
}

sub subscribe
{
	my ($publisher, $subscriber) = map { $node->connstr($_) } qw(publisher subscriber);

	$node->append_conf('postgresql.conf', "shared_preload_libraries = 'mvpbt, pglogical'\nmax_worker_processes = 16");
	$node->append_conf('postgresql.conf', "output_plugin_libraries = 'pgoutput, pglogical_output'")
	  if $node->safe_psql('postgres', "SELECT count(*) FROM pg_settings WHERE name = 'output_plugin_libraries'");
	$node->restart;
	$node->safe_psql('postgres', 'CREATE DATABASE publisher; CREATE DATABASE subscriber');
	$node->safe_psql('publisher', <<"SQL");
CREATE EXTENSION pglogical;
CREATE TABLE t (id int PRIMARY KEY, k int);
SELECT pglogical.create_node('publisher', \$\$$publisher\$\$);
SELECT pglogical.replication_set_add_table('default', 't');
SQL
	$node->safe_psql('subscriber', <<"SQL");
CREATE EXTENSION pglogical;
CREATE EXTENSION mvpbt;
CREATE TABLE t (id int PRIMARY KEY, k int) USING mvpbt_heap;
CREATE INDEX t_k ON t USING mvpbt (k);
SELECT pglogical.create_node('subscriber', \$\$$subscriber\$\$);
SELECT pglogical.create_subscription('s', \$\$$publisher\$\$, synchronize_data => false);
SQL
	ok($node->poll_query_until('subscriber', "SELECT status = 'replicating' FROM pglogical.show_subscription_status()"),
		'pglogical replicates');
	return;
}

sub replicate
{
	my ($change, $mode) = @_;
	my $digest = q{SELECT md5(string_agg(t::text, '' ORDER BY t::text)) FROM t};

	$node->safe_psql('publisher', $change);
	ok($node->poll_query_until('subscriber', $digest, $node->safe_psql('publisher', $digest)), $change);

	my $session = Mvpbt::Session->new($node, 'subscriber');
	index_matches_table($session, 't_k', 'SELECT k FROM t WHERE k > 0', 'the index agrees');
	is($session->query($modes), "t_k $mode", "in mode $mode");
	$session->quit;
	return;
}

sub vacuum_repairs
{
	return ok($node->poll_query_until('subscriber', "\\set QUIET\nVACUUM t;\n$modes", 't_k mvpbt'), 'VACUUM repairs the index');
}

SKIP:
{
	skip 'pg_repack is not installed', 1 if !is_available('pg_repack');
	repack_keeps_modes();
}

SKIP:
{
	skip 'pglogical is not installed', 1 if !is_available('pglogical');
	subscribe();
	replicate('INSERT INTO t SELECT i, i FROM generate_series(1, 500) i; UPDATE t SET k = k + 1 WHERE id > 400', 'mvpbt');
	replicate('DELETE FROM t WHERE k % 2 = 0', 'rechecking');
	like(slurp_file($node->logfile), qr/WARNING: +index "t_k" now checks visibility/, 'the log says so');
	vacuum_repairs();
	replicate('INSERT INTO t SELECT i, i FROM generate_series(1001, 1500) i', 'mvpbt');

	$node->append_conf('postgresql.conf', 'track_counts = off');
	$node->restart;
	replicate('DELETE FROM t WHERE k > 1400', 'rechecking');
	vacuum_repairs();
	replicate('SELECT 1', 'mvpbt');
}

done_testing;
