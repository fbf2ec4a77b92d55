# Nothing waits for a merge: not VACUUM, writers, DDL or other indexes. The
# worker's merges are paced, and back off when they fail.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('merge_waits',
	conf => "autovacuum = off\nmvpbt.merge_step_size = 128kB\nmvpbt.stop_points = 'merge_written:wait'");
my $session = Mvpbt::Session->new($node);
my $large_merge = "FROM mvpbt_stat_merges WHERE relname = 't' AND bytes_done + bytes_left > 2000000";

sub configure
{
	my ($settings) = @_;

	$node->append_conf('postgresql.conf', $settings);
	return $node->reload;
}

sub soon
{
	my ($query, $name) = @_;
	return ok($node->poll_query_until('postgres', $query), $name);
}

my $hold = hold_stop_point($node, 'merge_written');
$session->query(<<'SQL');
SET mvpbt.stop_points = '';
SET lock_timeout = '10s';
CREATE TABLE t USING mvpbt_heap AS
SELECT k, repeat(md5(k::text), 8) AS note FROM generate_series(1, 20000) k;
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (note);
CREATE TABLE other (k int) USING mvpbt_heap;
CREATE INDEX other_k ON other USING mvpbt (k);
DELETE FROM t WHERE k % 5 < 3;
SELECT mvpbt_evict('t_k');
SQL
wait_at_stop_point($node, 'merge_written');

# The worker stands still in a step of the oldest data.
is(($session->attempt('VACUUM (FREEZE) t'))[1], '', 'VACUUM does not wait');
is(($session->attempt(<<'SQL'))[1], '', 'nor do a writer and its evictions');
DO $$ BEGIN
	FOR round IN 1 .. 80 LOOP
		INSERT INTO t SELECT generate_series(round, 20000, 1000), 'new';
		PERFORM mvpbt_evict('t_k');
	END LOOP;
END $$
SQL
cmp_ok($session->query("SELECT partitions FROM mvpbt_stat_indexes WHERE relname = 't'"),
	'<=', 50, 'small merges went on beside the large one');
is($session->query("SELECT pieces_done $large_merge"), 0, 'which has not moved');

# An eviction that stands still slows a writer down, and does not stop it.
my $hold_eviction = hold_stop_point($node, 'evict_written');
my $evictor = Mvpbt::Session->new($node);
$evictor->start("INSERT INTO t VALUES (0); SET mvpbt.stop_points = 'evict_written:wait'; SELECT mvpbt_evict('t_k')");
wait_at_stop_point($node, 'evict_written');
my $bulk = "INSERT INTO t SELECT generate_series(20001, 28500), repeat(md5(''), 8)";
like(($session->attempt("SET mvpbt.stop_points = 'writer_slowed:error'; $bulk"))[1],
	qr/writer_slowed/, 'a writer that outruns evictions pauses');
is(($session->attempt("SET mvpbt.stop_points = ''; INSERT INTO t SELECT generate_series(1, 9000)"))[1],
	'', 'and goes on');
$hold_eviction->quit;
$evictor->result;
$evictor->quit;
$session->query("SELECT mvpbt_evict('t_k')");

# From here on, a page costs the worker two seconds.
configure(<<'CONF');
mvpbt.stop_points = ''
autovacuum_vacuum_cost_delay = 100ms
autovacuum_vacuum_cost_limit = 1
CONF
$hold->quit;
soon("SELECT pieces_done > 0 $large_merge", 'the worker goes on');
$session->query('INSERT INTO other SELECT generate_series(1, 40000)');
soon("SELECT evictions > 0 FROM mvpbt_stat_indexes WHERE relname = 'other'", 'another index gets its turn');
my $done = $session->query("SELECT pieces_done $large_merge");
isnt($done, '', 'while the paced merge is unfinished');
is(($session->attempt('ALTER TABLE t ADD COLUMN extra int'))[1], '', 'DDL does not wait');
cmp_ok($session->query("SELECT pieces_done $large_merge"), '>=', $done, 'and undoes no step');
index_matches_table($session, 't_k', 'SELECT k FROM t ORDER BY k', 'the index is right meanwhile');
$session->quit;

configure("mvpbt.stop_points = 'merge_started:error'\nautovacuum_vacuum_cost_delay = 0");
$node->restart;
$node->safe_psql('postgres', 'VACUUM t');
soon("SELECT failures > 0 AND last_error = 'disk full' AND retry_at > now() $large_merge",
	'the merge is taken up after a restart, and its failure shows in the view');
configure("mvpbt.stop_points = ''");
soon('SELECT count(*) = 0 FROM mvpbt_stat_merges', 'it ends once the cause is gone');
index_matches_table($node, 't_k', 'SELECT k FROM t ORDER BY k', 'with the right rows');
is($node->safe_psql('postgres', "SELECT mvpbt_check('t_k')"), '', 'and a sound index');

# A merge that has failed holds up no other.
configure('mvpbt.max_workers = 0');
$node->restart;
$node->safe_psql('postgres', <<'SQL');
CREATE TABLE busy USING mvpbt_heap AS SELECT generate_series(1, 5000) AS k;
CREATE INDEX busy_k ON busy USING mvpbt (k);
SQL
$node->psql('postgres', "SET mvpbt.stop_points = 'merge_started:error'; SELECT mvpbt_merge('busy_k')");
is($node->safe_psql('postgres', "SELECT failures FROM mvpbt_stat_merges WHERE indexrelname = 'busy_k'"),
	1, 'a merge backs off');
is( ($node->psql('postgres', "INSERT INTO busy VALUES (1); SELECT mvpbt_evict('busy_k');\n" x 80))[2],
	'', 'and eighty evictions still find room');
index_matches_table($node, 'busy_k', 'SELECT k FROM busy ORDER BY k');

done_testing();
