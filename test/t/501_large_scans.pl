# Vector scans read ahead, keep to a ring of buffers, outlast a truncation of
# their index, and serve statements that wait for a row and check it again.
use strict;
use warnings;
use Test::More;
use Mvpbt::Test qw(:all);

my $node = start_node('main',
	conf => "autovacuum = off\nmax_parallel_workers_per_gather = 0\njit = off\nshared_buffers = 16MB");

sub sql
{
	my ($sql) = @_;
	return $node->safe_psql('postgres', $sql);
}

sql(<<'SQL');
CREATE EXTENSION pg_buffercache;
CREATE TABLE t USING mvpbt_heap AS
SELECT k, k % 7 AS n, repeat(md5(k::text), 15) AS note FROM generate_series(1, 12000) k;
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (n, note) WITH (automerge = off);
ANALYZE t;
SQL

my $vectors = 'SET enable_seqscan = off; SET cpu_operator_cost = 0.00001';
my %queries = (
	'Vector Aggregate' => 'SELECT count(*), sum(k), max(note) FROM t',
	'Vector Scan' => 'SELECT count(*), sum(k * n), max(note) FROM t');
my $buffers = "SELECT count(*) FROM pg_buffercache WHERE relfilenode = pg_relation_filenode('t_k')";
my $pages = "SELECT pg_relation_size('t_k') / 8192";

sub reads_ahead
{
	my ($sql) = @_;
	my (undef, undef, $errors) =
	  $node->psql('postgres', "$vectors; SET mvpbt.stop_points = 'sweep_read_ahead:error'; $sql");
	return $errors =~ /stop point "sweep_read_ahead"/ ? 'yes' : "no$errors";
}

cmp_ok(sql($pages), '>', 700, 'the index is above a quarter of the buffers');
for my $name (sort keys %queries)
{
	my $query = $queries{$name};

	$node->restart;
	like(sql("$vectors; EXPLAIN ANALYZE $query"), qr/$name.*Blocks Read: [7-9]\d\d\b/s, "$name: reads all of it");
	cmp_ok(sql($buffers), '<', 150, "$name: and leaves little in the buffers");
	is(reads_ahead($query), 'yes', "$name: pages that must be read are asked for");
	is(reads_ahead("SET effective_io_concurrency = 0; $query"), 'no', "$name: unless that is turned off");
	is(reads_ahead("$query WHERE k < 500"), 'no', "$name: cached pages are not");
}

# Each reader stops behind its first run, and the end of the file then goes.
sql('DELETE FROM t WHERE k % 20 > 0; VACUUM (TRUNCATE off) t');
sql("SELECT mvpbt_merge('t_k'); ANALYZE t");
my $before = sql($pages);
my $hold = hold_stop_point($node, 'sweep_refill');
my %readers = map { $_ => Mvpbt::Session->new($node) } keys %queries;
for my $name (sort keys %queries)
{
	like($readers{$name}->query("$vectors; EXPLAIN $queries{$name}"), qr/$name/, "$name: is still chosen");
	$readers{$name}->start("SET mvpbt.stop_points = 'sweep_refill:wait'; $queries{$name}");
}
$node->poll_query_until('postgres', "SELECT count(*) = 2 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")
  or BAIL_OUT('the readers have not stopped');
sql('ALTER INDEX t_k RESET (automerge); VACUUM (TRUNCATE off) t');
ok($node->poll_query_until('postgres', "$pages < $before / 5"), 'the index is truncated under both scans');
$hold->quit;
for my $name (sort keys %queries)
{
	is_deeply(
		[ $readers{$name}->result ],
		[ sql("SET enable_indexscan = off; $queries{$name}"), q{} ],
		"$name: goes on, and finds every row once");
	$readers{$name}->quit;
}

# History has a version whose key and TID the oldest partition has too, of a row that is long gone.
sql(<<'SQL');
CREATE TABLE reused USING mvpbt_heap AS SELECT k, 1 AS n FROM generate_series(1, 100) k;
CREATE INDEX reused_k ON reused USING mvpbt (k) INCLUDE (n) WITH (automerge = off);
SQL
my $old = Mvpbt::Session->new($node);
sql('DELETE FROM reused WHERE k = 100; VACUUM (INDEX_CLEANUP on) reused');
is(sql('INSERT INTO reused VALUES (100, 1000) RETURNING ctid'), '(0,100)', 'a row takes the place of one with its key');
$old->query("$vectors; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
sql("DELETE FROM reused WHERE k = 100; SELECT mvpbt_evict('reused_k')");
like($old->query('EXPLAIN SELECT sum(n) FROM reused'), qr/Vector Aggregate/, 'an old reader takes vectors');
index_matches_table($old, 'reused_k', 'SELECT sum(n) FROM reused', 'and sees only the later row');
$old->query('COMMIT');
index_matches_table($old, 'reused_k', 'SELECT sum(n) FROM reused', 'a new one sees neither');
$old->quit;

# A row that has changed is checked again, and the subquery then runs anew with its new value.
sql('CREATE TABLE target USING mvpbt_heap AS SELECT 1 AS id, 0 AS n, 0::numeric AS total');
my ($first, $waiter) = map { Mvpbt::Session->new($node) } 1 .. 2;
for my $name (sort keys %queries)
{
	my $sum = $name eq 'Vector Scan' ? 'sum(k + 0)' : 'sum(k)';
	my $own_sum = "(SELECT $sum FROM t WHERE t.n = target.n)";
	my $sums = "(SELECT n, $sum AS total FROM t GROUP BY n) s";

	for my $statement (
		"UPDATE target SET total = $own_sum RETURNING total",
		"SELECT $own_sum FROM target FOR UPDATE",
		"UPDATE target SET total = s.total FROM $sums WHERE s.n = 3 AND target.n < 7 RETURNING target.total",
		"SELECT s.total FROM target, $sums WHERE s.n = 3 AND target.n < 7 FOR UPDATE OF target")
	{
		like($waiter->query("$vectors; EXPLAIN $statement"), qr/$name/, "$name: in $statement");
		$first->query('UPDATE target SET n = 0');
		$first->query('BEGIN; UPDATE target SET n = 3');
		$waiter->start($statement);
		$node->poll_query_until('postgres', 'SELECT count(*) = 1 FROM pg_locks WHERE NOT granted')
		  or BAIL_OUT('the statement does not wait');
		$first->query('COMMIT');
		is_deeply(
			[ $waiter->result ],
			[ sql('SET enable_indexscan = off; SELECT sum(k) FROM t WHERE n = 3'), q{} ],
			"$name: which is right after its wait");
	}
}

# These must know where a row is in the table, which no vector tells.
unlike($waiter->query("EXPLAIN $_"), qr/Vector/, "no vectors for $_")
  for 'SELECT k FROM t WHERE n = 3 FOR UPDATE', 'UPDATE target SET total = k FROM t WHERE t.n = target.n';
$_->quit for $first, $waiter;

done_testing();
