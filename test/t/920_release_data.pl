# The library opens whole what release 1.0 stored, and goes on working with it,
# both before and after ALTER EXTENSION mvpbt UPDATE. The indexes have main and
# history partitions, open ids, a sealed and an active PN, and WAL to replay.
use strict;
use warnings;

use Mvpbt::Release qw(start_old_node replace_library);
use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_old_node(
	'data',
	init => { extra => ['--data-checksums'] },
	conf => "autovacuum = off\nmvpbt.max_workers = 0\ncheckpoint_timeout = 1d");

# Each index leads with a column of its own, so the order picks the index.
my %indexes = (
	by_int => [ '(id)', 'SELECT id FROM t ORDER BY id' ],
	by_text => [ '(name) INCLUDE (id, price, tag, note)', 'SELECT name, id, price, tag, note FROM t ORDER BY name' ],
	by_uuid => [ '(tag)', 'SELECT tag FROM t ORDER BY tag DESC' ],
	by_numeric => [ '(price DESC NULLS LAST)', 'SELECT price FROM t ORDER BY price DESC NULLS LAST' ],
	by_columns => [ '(shelf, seen DESC)', 'SELECT shelf, seen FROM t ORDER BY shelf, seen DESC' ],
	by_array => [ '(path)', 'SELECT path FROM t ORDER BY path' ],
	by_long_text => [ '(note)', 'SELECT md5(note) FROM t ORDER BY note' ],
	partial => [ '(due) WHERE shelf < 5', 'SELECT due FROM t WHERE shelf < 5 ORDER BY due' ],
	expression => [ '(upper(name))', 'SELECT id, touches FROM t ORDER BY upper(name)' ],
	plain => [ '(weight)', 'SELECT weight, id FROM t ORDER BY weight' ]);
my @names = sort keys %indexes;

# Lookups pass through the filters, so they need the hashes that 1.0 computed.
my %lookups = (
	by_int => 'id = ANY (ARRAY(SELECT generate_series(-1000, 9000, 7)))',
	by_text => q{name = ANY (ARRAY(SELECT 'name ' || generate_series(1, 9000, 7)))},
	by_uuid => 'tag = ANY (ARRAY(SELECT md5(generate_series(1, 9000, 7)::text)::uuid))',
	by_numeric => 'price = ANY (ARRAY(SELECT generate_series(1, 9000, 7) / 4.0))',
	by_columns => 'shelf = 7');

sub sql
{
	my ($sql) = @_;
	return $node->safe_psql('postgres', $sql);
}

sub each_index
{
	my ($function) = @_;
	return join '', map { "SELECT $function('$_');" } @names;
}

# A round has 500 ids of its own, and changes rows of the earlier rounds.
sub change_rows
{
	my ($round) = @_;

	return sql(<<"SQL");
INSERT INTO t SELECT (sample(i)).* FROM generate_series($round * 500, $round * 500 + 499) i;
UPDATE t SET price = price + 0.001, weight = -weight, shelf = 19 - shelf WHERE id % 17 = $round;
UPDATE t SET touches = touches + 1 WHERE id % 19 = $round AND id > 0;
DELETE FROM t WHERE id % 23 = $round;
BEGIN; DELETE FROM t WHERE id % 5 = 0 AND id > 0; ROLLBACK;
INSERT INTO u SELECT generate_series($round * 500, $round * 500 + 499);
DELETE FROM u WHERE k % 23 = $round;
SQL
}

# One test: a vector node reads by_text, and agrees with the table.
sub vectors_agree
{
	my ($session, $node_name, $query, $when) = @_;
	my ($plan, $by_index, $by_table) = map { $session->query($_) }
	  "SET enable_seqscan = off; SET enable_bitmapscan = off; SET cpu_operator_cost = 0.00001; EXPLAIN $query",
	  $query, "RESET ALL; SET enable_indexscan = off; $query; RESET ALL";

	return is($plan =~ /$node_name.* by_text /s ? $by_index : $plan, $by_table, "$when: $node_name");
}

sub all_sound
{
	my ($when, $session) = @_;
	my $source = $session // Mvpbt::Session->new($node);

	index_matches_table($source, $_, $indexes{$_}[1], "$when: $_") for @names;
	index_matches_table($source, $_, "SELECT id, touches FROM t WHERE $lookups{$_}", "$when: lookups in $_")
	  for sort keys %lookups;
	vectors_agree($source, 'Vector Aggregate',
		'SELECT id % 7, count(name), avg(price), max(id) FROM t WHERE price > 9 GROUP BY 1 ORDER BY 1', $when);
	vectors_agree($source, 'Vector Scan', 'SELECT sum(id * price), max(name || tag) FROM t WHERE id <> 9', $when);
	index_matches_table($source, 'u_k', 'SELECT k FROM u ORDER BY k', "$when: unlogged");
	is($source->query(each_index('mvpbt_check') . "SELECT mvpbt_check('u_k')"), '', "$when: sound");
	$source->quit if !$session;
	return;
}

sub goes_on_working
{
	my ($when, $round, $ending) = @_;
	my $reader = Mvpbt::Session->new($node);

	$reader->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
	sql($ending);
	change_rows($round);
	like(($node->psql('postgres', 'INSERT INTO t (id) VALUES (522)'))[2],
		qr/violates unique constraint "by_int"/, "$when: a key that 1.0 stored is still taken");
	all_sound("$when, written");
	sql(each_index('mvpbt_evict') . each_index('mvpbt_merge') . "SELECT mvpbt_evict('u_k')");
	all_sound("$when, old snapshot", $reader);
	$reader->quit;
	sql('VACUUM (FREEZE, INDEX_CLEANUP on) t, u');
	return all_sound("$when, merged and vacuumed");
}

sql(<<'SQL');
CREATE TABLE t (id int, name text, tag uuid, price numeric, shelf smallint, seen timestamptz,
	path int[], note text, due date, weight float8, touches int) USING mvpbt_heap WITH (fillfactor = 80);
CREATE FUNCTION sample(i int) RETURNS t RETURN ROW(i, 'name ' || i, md5(i::text)::uuid,
	nullif(i, i / 50 * 50) / 4.0, abs(i) % 20, timestamptz '2020-01-01 UTC' + i * interval '1 hour',
	ARRAY[i % 3, i], repeat(i || ' ', CASE WHEN i % 100 = 0 THEN 1000 ELSE 2 END),
	date '2020-01-01' + i, i / 8.0, 0)::t;
INSERT INTO t SELECT (sample(i)).* FROM generate_series(-99, -1) i;
CREATE UNLOGGED TABLE u (k int) USING mvpbt_heap;
CREATE INDEX u_k ON u USING mvpbt (k);
SQL
change_rows(1);
for my $name (@names)
{
	my $options = 'automerge = off' . ($name eq 'plain' ? ', version_aware = off' : '');
	my $unique = $name eq 'by_int' ? 'UNIQUE' : '';

	sql("CREATE $unique INDEX $name ON t USING mvpbt "
		  . ($indexes{$name}[0] =~ s/(?= WHERE)|$/ WITH ($options)/r));
}

my $old_reader = Mvpbt::Session->new($node);
$old_reader->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
change_rows(2);
sql(each_index('mvpbt_evict') . each_index('mvpbt_merge'));
sql(<<'SQL');
BEGIN; UPDATE t SET id = id - 100, name = name || '+' WHERE id BETWEEN -99 AND -70; PREPARE TRANSACTION 'commits';
BEGIN; SAVEPOINT s; DELETE FROM t WHERE id BETWEEN -69 AND -40; PREPARE TRANSACTION 'aborts';
CHECKPOINT;
SQL
change_rows(3);
sql(each_index('mvpbt_evict'));
change_rows(4);
$node->psql('postgres', "SET mvpbt.stop_points = 'evict_written:error';" . each_index('mvpbt_evict'),
	on_error_stop => 0);
sql("BEGIN; DELETE FROM t WHERE id BETWEEN -39 AND -10; PREPARE TRANSACTION 'in PN'");
change_rows(5);

for my $name (@names)
{
	is( sql("SELECT string_agg(DISTINCT kind, ' '), bool_or(unsettled > 0) FROM mvpbt_partitions('$name') WHERE entries > 0"),
		$name eq 'plain' ? 'active main sealed|f' : 'active history main sealed|t',
		"1.0 has every part of $name in use");
}

my $contents = 'SELECT count(*), md5(string_agg(t::text, \'\' ORDER BY id + 0)) FROM t';
my $stored = sql($contents);
$old_reader->quit;
$node = replace_library($node, 'immediate');
like(PostgreSQL::Test::Utils::slurp_file($node->logfile), qr/redo done/, 'there was WAL to replay');
is(sql($contents), $stored, 'the table has its rows');
is(sql('SELECT count(*) FROM u'), 0, 'the unlogged table is reset');
all_sound('as opened');

my $version = "SELECT extversion FROM pg_extension WHERE extname = 'mvpbt'";
is(sql($version), '1.0', 'the extension is not updated yet');
goes_on_working('before the update', 6, "COMMIT PREPARED 'commits'; ROLLBACK PREPARED 'aborts'");
sql('ALTER EXTENSION mvpbt UPDATE');
isnt(sql($version), '1.0', 'the extension is updated');
goes_on_working('after the update', 7, "COMMIT PREPARED 'in PN'");

# Only a clean stop keeps an unlogged index.
$node->stop;
$node = start_old_node('clean');
sql(<<'SQL');
CREATE UNLOGGED TABLE u USING mvpbt_heap AS SELECT generate_series(1, 2000) AS k;
CREATE INDEX u_k ON u USING mvpbt (k);
UPDATE u SET k = -k WHERE k % 7 = 0;
CREATE TABLE large USING mvpbt_heap AS SELECT k, repeat(md5(k::text), 8) AS note FROM generate_series(1, 10000) k;
CREATE INDEX large_k ON large USING mvpbt (k) INCLUDE (note) WITH (automerge = off);
DELETE FROM large WHERE k % 50 = 0;
SELECT mvpbt_evict('large_k');
CREATE TABLE clean USING mvpbt_heap AS SELECT k, k % 7 AS n FROM generate_series(1, 20000) k;
CREATE INDEX clean_k ON clean USING mvpbt (k) INCLUDE (n);
ANALYZE clean;
SQL
$node = replace_library($node);
is(sql("SELECT count(*) FROM u; SELECT mvpbt_check('u_k')"), 2000, 'an unlogged index survives a clean stop');
index_matches_table($node, 'u_k', 'SELECT k FROM u ORDER BY k', 'and has its rows');

my $clean_report = 'EXPLAIN ANALYZE SELECT sum(n) FROM clean';
like(sql($clean_report), qr/Entries Outside Blocks: 20000\s/, 'a report reads the rows of 1.0');
sql('SELECT sum(n) FROM clean;' x 20);
ok($node->poll_query_until('postgres', "SELECT merges > 0 FROM mvpbt_stat_indexes WHERE indexrelid = 'clean_k'::regclass"),
	'and enough of them have those rewritten');
like(sql($clean_report), qr/Entries Outside Blocks: 0\s/, 'as column blocks');

my $large_report = 'EXPLAIN ANALYZE SELECT max(note) FROM large';
like(sql($large_report), qr/Blocks Read: 0\s.*Entries Outside Blocks: 10200\s/s, 'the partitions of 1.0 have rows');

my $large_rows = 'SELECT k, md5(note) FROM large ORDER BY k DESC';
my $merge_in_steps = "SET mvpbt.merge_step_size = '256kB'; SELECT mvpbt_merge('large_k')";
my $size = sql("SELECT pg_relation_size('large_k')");
$node->psql('postgres', "SET mvpbt.stop_points = 'merge_published:error'; $merge_in_steps") for 1 .. 3;
is(sql("SELECT count(*) FROM mvpbt_partitions('large_k') WHERE kind = 'main'; SELECT mvpbt_check('large_k')"),
	3, 'the partitions of 1.0 are merged in steps');
index_matches_table($node, 'large_k', $large_rows, 'and read meanwhile');
like(sql($large_report), qr/Blocks Read: [1-9].*Entries Outside Blocks: [1-9]/s, 'also as blocks and rows together');
index_matches_table($node, 'large_k', 'SELECT count(*), sum(k), max(note) FROM large', 'by a report');
sql($merge_in_steps);
cmp_ok(sql("SELECT pg_relation_size('large_k')"), '<', 1.3 * $size, 'with no second copy');
index_matches_table($node, 'large_k', $large_rows, 'and no row is lost');
like(sql($large_report), qr/Entries Outside Blocks: 0\s/, 'and the merge has made column blocks of them');

done_testing();
