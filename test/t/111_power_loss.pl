# A power cut loses nothing that was committed, whether WAL must restore an
# index's pages or a checkpoint has vouched for them. 110_kills cuts the power
# at random moments too.
use strict;
use warnings;

use Mvpbt::Disk;
use Mvpbt::Test qw(:all);
use Test::More;

my ($disk, $reason) = Mvpbt::Disk->new(512);
plan skip_all => $reason if !$disk;

my $node = new_node(
	'power_loss',
	init => { extra => [ '--data-checksums', '--wal-segsize=1' ] },
	conf => "autovacuum = off\nmvpbt.max_workers = 0\nwal_skip_threshold = 0");
$disk->take_node($node);
$node->start;
$node->safe_psql('postgres', 'CREATE EXTENSION mvpbt');

sub survives
{
	my ($name, $sql) = @_;
	my $contents = "SELECT count(*), md5(string_agg(k, '' ORDER BY k || '')) FROM t";
	my $committed = $node->safe_psql('postgres', "$sql; $contents") =~ s/.*\n//sr;

	$disk->cut_power;
	$node->start;
	is($node->safe_psql('postgres', "$contents; SELECT mvpbt_check('t_k')"), $committed, "$name: whole and sound");
	return index_matches_table($node, 't_k', 'SELECT k FROM t ORDER BY k', "$name: same rows");
}

# The file is young and the partitions are large, so they bypass shared buffers.
# With wal_level = minimal a build writes no WAL for them either.
for my $case ([ 'minimal', '' ], [ 'replica', '' ], [ 'replica', 'CHECKPOINT' ])
{
	my ($level, $then) = @$case;
	my $when = "wal_level $level" . ($then && ', after a checkpoint');

	$node->safe_psql('postgres', "ALTER SYSTEM SET wal_level = $level");
	$node->restart;
	survives("build, $when", <<"SQL");
DROP TABLE IF EXISTS t;
CREATE TABLE t USING mvpbt_heap AS SELECT repeat(md5(g::text), 8) AS k FROM generate_series(1, 5000) g;
CREATE INDEX t_k ON t USING mvpbt (k) WITH (automerge = off);
$then
SQL
	next if $level eq 'minimal';

	# Maintenance does not wait for its WAL, so a commit follows it.
	survives("eviction and merge, $when", <<"SQL");
UPDATE t SET k = repeat(md5(k), 8) WHERE k < '8';
SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k');
DELETE FROM t WHERE k < '1';
$then
SQL
}

$node->safe_psql('postgres', <<'SQL');
CREATE PROCEDURE until_stop(point text, statement text) LANGUAGE plpgsql AS $$
BEGIN
	PERFORM set_config('mvpbt.merge_step_size', '128kB', true), set_config('mvpbt.stop_points', point || ':error', true);
	EXECUTE statement;
	RAISE 'never reached %', point;
EXCEPTION WHEN disk_full THEN
END $$
SQL
my $merge = q{$$SELECT mvpbt_merge('t_k')$$};
survives("a step that ends at $_", "CALL until_stop('$_', $merge)") for qw(merge_published merge_listed merge_spliced);
is($node->safe_psql('postgres', 'SELECT pieces_done > 0 FROM mvpbt_stat_merges'), 't', 'the merge has kept a step');

# Nothing but the truncation itself flushes the WAL of the merge before it.
survives('a truncation', <<"SQL");
SELECT mvpbt_merge('t_k');
CHECKPOINT;
DELETE FROM t;
SELECT mvpbt_evict('t_k');
CALL until_stop('file_truncated', $merge);
SQL

$node->safe_psql('postgres', <<'SQL');
CREATE UNLOGGED TABLE u USING mvpbt_heap AS SELECT generate_series(1, 1000) AS k;
CREATE INDEX u_k ON u USING mvpbt (k);
CHECKPOINT;
SQL
$disk->cut_power;
$node->start;
is($node->safe_psql('postgres', "INSERT INTO u VALUES (7); SELECT mvpbt_check('u_k'); TABLE u"),
	7, 'an unlogged index starts again from its empty copy');

# Without this loss, the cuts above would prove nothing.
my $unsynced = $disk->directory . '/unsynced';
PostgreSQL::Test::Utils::append_to_file($unsynced, 'written');
$disk->cut_power;
ok(!-s $unsynced, 'a cut loses what was not synced');

done_testing();
