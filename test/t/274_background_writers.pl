# Workers and logical apply run outside a client's statements, and so past the
# hooks and under the settings that are meant for those.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', init => { allows_streaming => 'logical' }, conf => 'autovacuum = off');
my $is_17 = $node->pg_version >= 17;

# A worker stands at a stop point while its timeouts pass many times over.
my $admin = Mvpbt::Session->new($node);
my $hold = hold_stop_point($node, 'evict_written');
my @timeouts = ('lock_timeout', 'statement_timeout', $is_17 ? 'transaction_timeout' : ());
$admin->query(
	q{CREATE TABLE t (k int) USING mvpbt_heap;
	CREATE INDEX t_k ON t USING mvpbt (k);
	ALTER DATABASE postgres SET mvpbt.stop_points = 'evict_written:wait';} . join ';',
	map { "ALTER DATABASE postgres SET $_ = '1ms'" } @timeouts);
{
	local $ENV{PGOPTIONS} = join ' ', map { "-c $_=0" } @timeouts;

	$admin->query('INSERT INTO t SELECT generate_series(1, 45000)');
	my $worker = wait_at_stop_point($node, 'evict_written');
	ok($node->poll_query_until('postgres', "SELECT waitstart < now() - interval '0.2 s' FROM pg_locks WHERE pid = $worker AND NOT granted"),
		'a worker outlasts the timeouts');
	$admin->query('ALTER DATABASE postgres RESET ALL');
}
$hold->quit;
ok($node->poll_query_until('postgres', 'SELECT evictions > 0 FROM mvpbt_stat_indexes'), 'and finishes its eviction');
unlike(slurp_file($node->logfile), qr/due to \w+ timeout/, 'at the first attempt');
$admin->quit;

SKIP:
{
	skip 'this server has no parallel apply', 1 if !$is_17;

	my $publisher = start_node('publisher', init => { allows_streaming => 'logical' },
		conf => 'debug_logical_replication_streaming = immediate');
	my $table = 'CREATE TABLE applied (k int) USING mvpbt_heap; CREATE INDEX applied_k ON applied USING mvpbt (k);';
	$publisher->safe_psql('postgres', 'CREATE TABLE applied (k int); CREATE PUBLICATION p FOR TABLE applied');
	$node->safe_psql('postgres', $table . 'CREATE SUBSCRIPTION s CONNECTION $$' . $publisher->connstr('postgres')
		  . '$$ PUBLICATION p WITH (streaming = parallel, copy_data = false)');
	$publisher->wait_for_catchup('s');

	# Decoding skips a subtransaction that it knows to have aborted.
	my $writer = Mvpbt::Session->new($publisher);
	$writer->query(q{BEGIN; INSERT INTO applied VALUES (1), (2); SAVEPOINT s; TRUNCATE applied;
		INSERT INTO applied VALUES (3); SELECT pg_logical_emit_message(true, '', '', flush => true)});
	$publisher->safe_psql('postgres', 'SELECT pg_current_xact_id()');
	ok($node->poll_query_until('postgres', q{SELECT count(*) > 0 FROM pg_locks
		WHERE relation = 'applied_k'::regclass AND mode = 'AccessExclusiveLock'}), 'a parallel apply has truncated');
	$writer->query('ROLLBACK TO s; COMMIT');
	$writer->quit;
	$publisher->wait_for_catchup('s');
	is($node->safe_psql('postgres', 'SELECT count(*) FROM applied WHERE k + 0 > 0'), 2, 'and rolled that back');
	index_matches_table($node, 'applied_k', 'SELECT k FROM applied WHERE k > 0', 'the rows from before are in the index');
}

done_testing;
