# A standby's lookup reads the pages that the primary's does, whatever else is
# being replayed, and yet it misses no change of its own index.
use strict;
use warnings;

use JSON::PP qw(decode_json);
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use Test::More;

my $primary = start_node('primary', init => { allows_streaming => 1 }, conf => 'autovacuum = off');
$primary->safe_psql('postgres', <<'SQL');
CREATE TABLE plain (k int);
CREATE TABLE t USING mvpbt_heap AS SELECT generate_series(1, 5000) k;
CREATE INDEX t_k ON t USING mvpbt (k) WITH (automerge = off);
INSERT INTO t SELECT generate_series(5001, 6000);
ALTER DATABASE postgres SET enable_seqscan = off;
ALTER DATABASE postgres SET enable_bitmapscan = off;
SQL
$primary->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->start;
my ($writer, $reader) = map { Mvpbt::Session->new($_) } $primary, $standby;

sub replay
{
	my ($sql) = @_;

	$writer->query("$sql; INSERT INTO plain VALUES (0)");
	$primary->wait_for_catchup($standby);
	return;
}

# The buffers of one lookup, planning included.
sub buffers
{
	my ($session) = @_;
	my $run = decode_json(
		$session->query('EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT k FROM t WHERE k = 5500'))->[0];

	return $run->{Plan}{'Shared Hit Blocks'} + $run->{Planning}{'Shared Hit Blocks'};
}

buffers($_) for $writer, $reader;
for my $round (1 .. 3)
{
	replay('INSERT INTO plain SELECT generate_series(1, 100)');
	is(buffers($reader), buffers($writer), "other WAL costs a lookup no page, round $round");
}

for my $change (
	'INSERT INTO t VALUES (7000)',
	'INSERT INTO t SELECT generate_series(7001, 9000)',
	"SELECT mvpbt_evict('t_k')",
	'DELETE FROM t WHERE k % 7 = 0',
	"SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k')",
	'TRUNCATE t; INSERT INTO t VALUES (5500)')
{
	replay($change);
	index_matches_table($reader, 't_k', 'SELECT k FROM t WHERE k > 0', "the standby follows $change");
}
$_->quit for $writer, $reader;

done_testing();
