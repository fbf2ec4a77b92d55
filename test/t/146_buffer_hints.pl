# A buffer hint may be stale, or another page's. Neither changes a row or a count.
use strict;
use warnings;

use Mvpbt::Session;
use Mvpbt::Test qw(:all);
use Test::More;

# So few buffers have so few hints that pages must share them.
my $node = start_node('hints', conf => "autovacuum = off\nshared_buffers = 1MB");

sub fill
{
	my ($rows, $mark) = @_;
	return "INSERT INTO t SELECT i, repeat('$mark', 200) FROM generate_series(1, $rows) i ORDER BY hashint4(i);"
	  . "SELECT mvpbt_evict('t_k')";
}

my $create = 'TABLE t (k int, pad text) USING mvpbt_heap; CREATE INDEX t_k ON t USING mvpbt (k)';
my $indexed = 'SET enable_seqscan = off; SET enable_bitmapscan = off';
my $query = 'SELECT k, md5(pad) FROM t WHERE k > 0 ORDER BY k';

# Hints serve only the pages that are used most.
sub heat
{
	my ($session) = @_;
	$session->query("$indexed; " . 'SELECT count(pad) FROM t WHERE k > 0;' x 6);
	return;
}

sub follows_hints
{
	my ($session) = @_;
	heat($session);
	$session->query("SET mvpbt.stop_points = 'hinted_pin:error'");
	$session->start($query);
	my (undef, $errors) = $session->result;
	$session->query('RESET mvpbt.stop_points');
	return $errors =~ /stop point "hinted_pin"/ ? 'yes' : "no$errors";
}

$node->safe_psql('postgres', "CREATE $create;" . fill(300, 'a'));
$node->safe_psql('template1', 'CREATE DATABASE twin TEMPLATE postgres');
my $session = Mvpbt::Session->new($node);
is(follows_hints($session), 'yes', 'pages are pinned by their hints');

# The twin's table has the same OID, file number and blocks.
my $twin = Mvpbt::Session->new($node, 'twin');
$twin->query("UPDATE t SET pad = repeat('b', 200)");
for my $database ([ 'copy', $twin ], [ 'original', $session ])
{
	heat($database->[1]);
	index_matches_table($database->[1], 't_k', $query, "the $database->[0] of a database has its own rows");
}
$twin->quit;

for my $case (
	[ 'TRUNCATE', 'TRUNCATE t;' . fill(300, 'c') ],
	[ 'a rewrite', "UPDATE t SET pad = repeat('d', 100); VACUUM FULL t" ],
	[ 'a truncation by VACUUM', "DELETE FROM t WHERE ctid > '(1,0)'; VACUUM t;" . fill(300, 'e') ],
	[ 'a TRUNCATE that is rolled back', 'BEGIN; TRUNCATE t;' . fill(300, 'f') . "; $indexed; $query; ROLLBACK" ],
	[ 'growth past shared_buffers', fill(8000, 'g') ])
{
	heat($session);
	$session->query($case->[1]);
	index_matches_table($session, 't_k', $query, "after $case->[0]");
}

$session->query("CREATE TEMP $create;" . fill(300, 'h'));
is(follows_hints($session), 'no', 'a temporary table has no hints');
index_matches_table($session, 't_k', $query, 'and has its own rows');
$session->query('DROP TABLE pg_temp.t; DROP TABLE t');

# Returns the buffers that EXPLAIN and the statistics count for a B-tree's scan.
sub counts
{
	my ($method) = @_;
	my $counted = "SELECT pg_stat_get_xact_blocks_fetched('t'::regclass), pg_stat_get_xact_blocks_hit('t'::regclass)";

	$session->query("CREATE TABLE t USING $method AS SELECT i AS k, repeat('x', 200) AS pad"
		  . ' FROM generate_series(1, 300) i ORDER BY hashint4(i); CREATE INDEX ON t (k)');
	my $hinted = follows_hints($session);
	$session->query('BEGIN');
	my @before = split /[|]/, $session->query($counted);
	my ($explained) = $session->query("EXPLAIN (ANALYZE, BUFFERS) $query") =~ /Buffers: (.*)/;
	my @after = split /[|]/, $session->query($counted);
	$session->query('COMMIT; DROP TABLE t');
	return ($hinted, [ $explained, map { $after[$_] - $before[$_] } 0, 1 ]);
}

my (undef, $of_heap) = counts('heap');
my ($hinted, $of_mvpbt_heap) = counts('mvpbt_heap');
is($hinted, 'yes', "a B-tree's scan of an mvpbt_heap table follows hints too");
cmp_ok($of_heap->[2], '>', 200, 'nearly every row is on another page than the last');
is_deeply($of_mvpbt_heap, $of_heap, 'and the hits are counted as on heap');
$session->quit;

done_testing();
