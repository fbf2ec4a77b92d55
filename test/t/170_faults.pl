# An error or a crash at any stop point of an append, an eviction, a merge or
# settling loses nothing and leaks no extent. Neither does a file that cannot
# grow.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

# Small WAL segments stay below the limit on file size.
my $node = start_node(
	'faults',
	init => { extra => [ '--data-checksums', '--wal-segsize=1' ] },
	conf => "autovacuum = off\nmvpbt.max_workers = 0\nrestart_after_crash = on");

# The keys are far wider than the rows, so the index is the largest file.
$node->safe_psql('postgres', <<'SQL');
CREATE FUNCTION wide(k int) RETURNS text IMMUTABLE
	RETURN md5(k::text) || repeat(md5((-k)::text), 7);
SQL

my %jobs = (
	append => 'INSERT INTO t SELECT generate_series(10001, 16000)',
	evict => "SELECT mvpbt_evict('t_k')",
	merge => "SELECT mvpbt_merge('t_k')",
	settle => 'VACUUM (FREEZE) t');
my %points = (
	append => [qw(append_allocated append_logged)],
	evict => [qw(evict_sealed extent_allocated evict_written evict_published)],
	merge => [qw(merge_started extent_allocated extent_write merge_written merge_published)],
	settle => [qw(settle_marked settle_published vacuum_heap_done)]);

# Two partitions, one with an id to settle, and records in PN.
sub prepare
{
	$node->safe_psql('postgres', <<'SQL');
DROP TABLE IF EXISTS t;
CREATE TABLE t USING mvpbt_heap AS SELECT generate_series(1, 5000) AS k;
CREATE INDEX t_k ON t USING mvpbt (wide(k)) WITH (automerge = off);
BEGIN;
DELETE FROM t WHERE k % 50 = 0;
SELECT mvpbt_evict('t_k');
ROLLBACK;
UPDATE t SET k = -k WHERE k % 20 = 1;
SQL
	return;
}

sub is_sound
{
	my ($name) = @_;

	index_matches_table($node, 't_k', 'SELECT k FROM t ORDER BY wide(k)', "$name: same rows");
	return is($node->safe_psql('postgres', "SELECT mvpbt_check('t_k')"), '', "$name: sound");
}

sub heals
{
	my ($name, $job) = @_;

	is_sound($name);
	$node->safe_psql('postgres', join ';', @jobs{ $job, qw(evict merge) });
	return is_sound("$name, then retried");
}

for my $job (sort keys %points)
{
	for my $point (@{ $points{$job} })
	{
		prepare();
		my (undef, undef, $errors) =
		  $node->psql('postgres', "SET mvpbt.stop_points = '$point:error'; $jobs{$job}");
		like($errors, qr/error at stop point "$point"/, "$job fails at $point");
		heals("error in $job at $point", $job);

		prepare();
		my $offset = -s $node->logfile;
		my $status = $node->psql('postgres', "SET mvpbt.stop_points = '$point:crash'; $jobs{$job}");
		is($status, 2, "$job crashes at $point") or next;
		$node->wait_for_log(qr/ready to accept connections/, $offset);
		heals("crash in $job at $point", $job);
	}
}

my $size = "SELECT pg_relation_size('t_k')";
prepare();
my $prepared = $node->safe_psql('postgres', $size);
$node->psql('postgres', "SET mvpbt.stop_points = 'merge_written:error'; $jobs{merge}") for 1 .. 10;
cmp_ok($node->safe_psql('postgres', $size), '<', 4 * $prepared, 'failed merges reuse their space');

for my $job (qw(append evict merge))
{
	prepare();
	$node->safe_psql('postgres', 'REINDEX INDEX t_k; UPDATE t SET k = -k WHERE k % 20 = 2')
	  if $job eq 'evict';    # leaves no gap for the partition
	my $session = Mvpbt::Session->new($node);
	my @limit = ('prlimit', '--pid', $session->pid);

	system_or_bail(@limit, '--fsize=' . $session->query($size) . ':');
	like(($session->attempt($jobs{$job}))[1], qr/could not extend .*File too large/,
		"$job reports a file that cannot grow");
	is_sound("no room for $job");
	system_or_bail(@limit, '--fsize=unlimited:');
	is(($session->attempt($jobs{$job}))[1], '', "$job works in that session once there is room");
	$session->quit;
	is_sound("room for $job again");
}

prepare();
$node->append_conf('postgresql.conf', "mvpbt.max_workers = 1\nmvpbt.stop_points = 'evict_written:error'");
$node->restart;
my $offset = -s $node->logfile;
$node->safe_psql('postgres', 'ALTER INDEX t_k RESET (automerge); INSERT INTO t SELECT generate_series(10001, 11000)');
$node->wait_for_log(qr/error at stop point/, $offset);
is_sound('error in a worker');
$node->append_conf('postgresql.conf', "mvpbt.stop_points = ''");
$node->reload;
ok($node->poll_query_until('postgres', "SELECT count(*) = 0 FROM mvpbt_partitions('t_k') WHERE kind = 'sealed'"),
	'the worker finishes the eviction by itself');
is_sound('after the worker has retried');

done_testing();
