# An old snapshot and an idle cursor keep no extent from being reused, and still
# read what they should.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('extent_reuse', conf => 'autovacuum = off');
$node->safe_psql('postgres', <<'SQL');
CREATE TABLE t (k int, v text) USING mvpbt_heap;
INSERT INTO t SELECT 2 * g, md5(g::text) FROM generate_series(1, 20000) g;
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (v) WITH (automerge = off);
SQL
my $size = "SELECT pg_relation_size('t_k')";
my $built = $node->safe_psql('postgres', $size);

my $old = Mvpbt::Session->new($node);
my $query = 'SELECT k, v FROM t ORDER BY k';
$old->query('BEGIN ISOLATION LEVEL REPEATABLE READ');
my $expected = $old->query('SELECT k, v FROM t ORDER BY k + 0');
$old->query('SET enable_seqscan = off');
like($old->query("EXPLAIN $query"), qr/Index Only Scan using t_k/, 'the cursor reads the index');
$old->query("DECLARE c CURSOR FOR $query");

my @fetched;
for my $round (1 .. 20)
{
	push @fetched, $old->query('FETCH 900 FROM c');
	$node->safe_psql('postgres', <<"SQL");
INSERT INTO t SELECT 400 * g + 2 * $round + 1, 'new' FROM generate_series(0, 99) g;
DELETE FROM t WHERE k % 400 = 2 * $round;
SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k');
SQL
}
push @fetched, $old->query('FETCH ALL FROM c');

cmp_ok($node->safe_psql('postgres', $size), '<', 5 * $built,
	'twenty rewrites of the index fit in the space of a few');
ok(join("\n", @fetched) eq $expected, 'the cursor returned each row of its snapshot once');
index_matches_table($old, 't_k', $query, 'the old snapshot reads its rows');
index_matches_table($node, 't_k', $query, 'and a new one its own');
$old->quit;

done_testing();
