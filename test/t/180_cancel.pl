# A cancel ends each kind of long work within a few pages, and loses nothing.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('cancel', conf => "autovacuum = off\nmvpbt.max_workers = 0");
$node->safe_psql('postgres', <<'SQL');
CREATE TABLE t USING mvpbt_heap AS SELECT md5(i::text) AS k FROM generate_series(1, 100000) i;
CREATE UNIQUE INDEX t_k ON t USING mvpbt (k) WITH (automerge = off);
INSERT INTO t SELECT md5(i::text) FROM generate_series(-100000, -1) i;
SQL
cmp_ok($node->safe_psql('postgres', "SELECT min(pages) FROM mvpbt_partitions('t_k')"),
	'>', 400, 'PN and the partition are large');

# A backend reports its counts only between transactions, so they are read
# inside the one that was cancelled.
sub stops_soon
{
	my ($name, $point, $sql) = @_;
	my $session = Mvpbt::Session->new($node);
	my $pages = "SELECT pg_stat_get_xact_blocks_fetched('t_k'::regclass)";

	$session->query("SET enable_seqscan = off; BEGIN; SAVEPOINT s; SET mvpbt.stop_points = '$point:cancel'");
	like(($session->attempt($sql))[1], qr/canceling statement/, "$name is cancelled");
	cmp_ok($session->query("ROLLBACK TO s; $pages"), '<', 100, "$name stops early");
	$session->quit;
	return;
}

stops_soon('a scan', 'scan_refill', 'SELECT count(k) FROM t WHERE k > \'\'');
stops_soon('an eviction', 'extent_allocated', "SELECT mvpbt_evict('t_k')");
stops_soon('a merge', 'extent_allocated', "SELECT mvpbt_merge('t_k')");

# Finding the log's end comes first, and reads each page once.
for my $sql ("SELECT k FROM t WHERE k = 'a'", "INSERT INTO t VALUES ('a')")
{
	$node->restart;
	$node->safe_psql('postgres', 'SELECT log_bytes FROM mvpbt_stat_indexes');
	stops_soon("rebuilding PN for $sql", 'catch_up', $sql);
}
index_matches_table($node, 't_k', 'SELECT k FROM t ORDER BY k', 'the next reader finishes the rebuilding');
is($node->safe_psql('postgres', "SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k'); SELECT mvpbt_check('t_k')"),
	'|', 'and the jobs can be done again');

done_testing();
