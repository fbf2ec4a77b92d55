# On a file system that is really full, an append, an eviction, a merge or a
# build fails with a clear error and loses nothing committed. Each works once
# there is room. Only the indexes are on it: the server stops if WAL has no room.
use strict;
use warnings;

use Mvpbt::Disk;
use Mvpbt::Test qw(:all);
use Test::More;

my ($disk, $reason) = Mvpbt::Disk->new(32);
plan skip_all => $reason if !$disk;

my $node = start_node(
	'disk_full',
	init => { extra => ['--data-checksums'] },
	conf => "autovacuum = off\nmvpbt.max_workers = 0");
my $location = $disk->directory . '/space';
mkdir $location or die "could not make $location: $!";
$node->safe_psql('postgres', <<"SQL");
CREATE TABLESPACE small LOCATION '$location';
CREATE FUNCTION wide(k int) RETURNS text IMMUTABLE
	RETURN md5(k::text) || repeat(md5((-k)::text), 7);
SQL

my %jobs = (
	append => 'INSERT INTO t SELECT generate_series(10001, 14000)',
	evict => "SELECT mvpbt_evict('t_k')",
	merge => "SELECT mvpbt_merge('t_k')",
	build => 'REINDEX INDEX t_k');

# The file has no gap that would hold the job's output.
sub prepare
{
	my ($job) = @_;

	$node->safe_psql('postgres', <<'SQL' . ($job eq 'merge' ? $jobs{evict} : ''));
DROP TABLE IF EXISTS t;
CHECKPOINT;
CREATE TABLE t USING mvpbt_heap AS SELECT generate_series(1, 3000) AS k;
CREATE INDEX t_k ON t USING mvpbt (wide(k)) WITH (automerge = off) TABLESPACE small;
UPDATE t SET k = -k WHERE k % 4 = 1;
SQL
	return;
}

sub holds
{
	my ($rows, $name) = @_;

	is($node->safe_psql('postgres', "SELECT count(k + 0) FROM t; SELECT mvpbt_check('t_k')"),
		$rows, "$name: whole and sound");
	return index_matches_table($node, 't_k', 'SELECT k FROM t ORDER BY wide(k)', "$name: same rows");
}

my $size = "SELECT pg_relation_size('t_k')";

# With some space left the job fails in the middle of a write, not at its start.
for my $job (sort keys %jobs)
{
	for my $spare (0, 100)
	{
		my $name = "$job with $spare kB free";

		prepare($job);
		my $before = $node->safe_psql('postgres', $size);
		$disk->fill($spare);
		my $session = Mvpbt::Session->new($node);
		$session->query('\set VERBOSITY verbose');
		like(($session->attempt($jobs{$job}))[1], qr/ERROR:  53100: could not /, "$name fails as disk_full");
		holds(3000, $name);
		if ($job eq 'merge')
		{
			cmp_ok($session->query($size), '<=', $before, "$name gives its space back");
			is($session->query('SELECT failures, last_error, retry_at > now() FROM mvpbt_stat_merges'),
				'1|disk full|t', "$name backs off, and says so");
		}

		# Recovery replays what the failed job had logged, and needs no room either.
		if ($spare)
		{
			$session->quit;
			$node->safe_psql('postgres', 'SELECT pg_current_xact_id(), pg_switch_wal()');
			$node->stop('immediate');
			$node->start;
			holds(3000, "$name, after a crash");
			$session = Mvpbt::Session->new($node);
		}
		else
		{
			is(($session->attempt('CHECKPOINT'))[1], '', "$name: a checkpoint needs no room");
		}
		$disk->make_room;
		is(($session->attempt(join ';', @jobs{ $job, qw(evict merge) }))[1], '', "$name works with room");
		$session->quit;
		holds($job eq 'append' ? 7000 : 3000, "$name, then retried");
	}
}

prepare('merge');
$disk->fill(400);
is($node->psql('postgres', "SET mvpbt.merge_step_size = '128kB'; $jobs{merge}"),
	0, 'a merge in steps needs no room for a second copy');
$disk->make_room;
holds(3000, 'merged in little room');

done_testing();
