# An error, a cancel or a crash anywhere in a step of a merge loses that step at
# most, and leaks no space. An old snapshot and open ids are carried through.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node(
	'merge_faults',
	init => { extra => ['--data-checksums'] },
	conf => "autovacuum = off\nmvpbt.max_workers = 0\nrestart_after_crash = on\nmvpbt.merge_step_size = 128kB");

sub sql
{
	my ($sql) = @_;
	return $node->safe_psql('postgres', $sql);
}

sub merge_until
{
	my ($stop) = @_;
	return scalar $node->psql('postgres', "SET mvpbt.stop_points = '$stop'; SELECT mvpbt_merge('t_k')");
}

my $rows = 'SELECT k, left(note, 8) FROM t ORDER BY k';
my $done = "SELECT coalesce(sum(pieces_done), 0) FROM mvpbt_stat_merges WHERE kind = 'main'";

sub is_sound
{
	my ($name, $session) = @_;

	index_matches_table($session, 't_k', $rows, "$name: same rows");
	return is($session->query("SELECT mvpbt_check('t_k')"), '', "$name: sound");
}

# A prepared transaction keeps its ids open, and later ends in history.
sql(<<'SQL');
CREATE TABLE t USING mvpbt_heap AS
SELECT k, repeat(md5(k::text), 8) AS note FROM generate_series(1, 12000) k;
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (note) WITH (automerge = off);
BEGIN; DELETE FROM t WHERE k % 100 = 1; PREPARE TRANSACTION 'aborts';
BEGIN; DELETE FROM t WHERE k % 100 = 2; PREPARE TRANSACTION 'commits';
UPDATE t SET note = 'new' WHERE k % 100 = 3;
SELECT mvpbt_evict('t_k');
SQL
my $built = sql("SELECT pg_relation_size('t_k')");

# For each stop point: whether the step counts by then.
my @points = (
	[ merge_claimed => 0 ], [ merge_started => 0 ], [ merge_written => 0 ], [ merge_listed => 0 ],
	[ merge_spliced => 1 ], [ merge_published => 1 ]);
for my $case (@points)
{
	my ($point, $counts) = @{$case};

	for my $action ($point eq 'merge_claimed' ? qw(crash) : qw(error crash))
	{
		my $before = sql($done);
		my $offset = -s $node->logfile;

		isnt(merge_until("$point:$action"), 0, "$action at $point");
		$node->wait_for_log(qr/ready to accept connections/, $offset) if $action eq 'crash';
		my $session = Mvpbt::Session->new($node);
		is($session->query($done), $before + $counts, "$action at $point: earlier steps stay");
		is_sound("$action at $point", $session);
		$session->quit;
	}
	merge_until('merge_published:error');
}
my $before = sql($done);
merge_until('merge_written:cancel');
cmp_ok(sql($done), '>=', $before, 'so they do after a cancel');

# VACUUM settles the output and the inputs while a step holds copies of open ids.
my $old = Mvpbt::Session->new($node);
$old->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
my $hold = hold_stop_point($node, 'merge_written');
my $merger = Mvpbt::Session->new($node);
$merger->start("SET mvpbt.stop_points = 'merge_written:wait,merge_published:error'; SELECT mvpbt_merge('t_k')");
wait_at_stop_point($node, 'merge_written');
sql("ROLLBACK PREPARED 'aborts'; COMMIT PREPARED 'commits'; SET lock_timeout = '1s'; VACUUM (FREEZE) t");
$hold->quit;
$merger->result;
$merger->quit;
is(sql("SELECT sum(unsettled) FROM mvpbt_partitions('t_k')"), 0, 'a step settles what VACUUM could not see');
is_sound('an old snapshot, after settling', $old);

my $written = "SELECT bytes_written FROM mvpbt_stat_indexes";
my $to_do = sql("SELECT bytes_left + ($written) FROM mvpbt_stat_merges WHERE kind = 'main'");
cmp_ok(sql("SELECT mvpbt_merge('t_k'); $written") =~ s/\s//gr, '<', $to_do + $built / 2, 'the merge goes on where it was');
is(sql("SELECT count(*) FROM mvpbt_partitions('t_k') WHERE kind = 'main'"), 1, 'to its end');
cmp_ok(sql("SELECT pg_relation_size('t_k')"), '<', 1.5 * $built, 'without room for a second copy');
is_sound('an old snapshot, after the merge', $old);
$old->quit;

sql('DELETE FROM t WHERE k > 1000; ALTER INDEX t_k RESET (automerge)');
my $offset = -s $node->logfile;
$node->psql('postgres', <<'SQL');
SELECT mvpbt_evict('t_k');
SET mvpbt.stop_points = 'file_truncated:crash';
SELECT mvpbt_merge('t_k');
VACUUM t;
SQL
$node->wait_for_log(qr/ready to accept connections/, $offset);
my $session = Mvpbt::Session->new($node);
is_sound('crash after a truncation', $session);
$session->query('VACUUM t');
cmp_ok(sql("SELECT pg_relation_size('t_k')"), '<', $built / 5, 'the file has followed its contents');

# A build's pieces go beyond the ids that a merge has, and its history is cut up too.
sql('CREATE TABLE built USING mvpbt_heap AS SELECT k, repeat(md5(k::text), 8) AS note FROM generate_series(1, 8000) k');
$session->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
sql('DELETE FROM built WHERE k % 2 = 0; CREATE INDEX built_k ON built USING mvpbt (k) INCLUDE (note)');
is(sql("SELECT count(*) > 4 FROM mvpbt_pieces('built_k') GROUP BY kind"), "t\nt", 'a build writes pieces of both kinds');
index_matches_table($session, 'built_k', 'SELECT k, note FROM built ORDER BY k', 'which an old snapshot reads');
is(sql("SELECT mvpbt_check('built_k')"), '', 'and which are sound');
$session->quit;

done_testing();
