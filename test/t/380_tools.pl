# The server's checking tools work on an mvpbt_heap table as on a heap, with their
# own permission checks, and find real damage in the table and in its indexes.
use strict;
use warnings;
use Carp qw(croak);
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

# A checksum would fail before a tool saw the damage.
my $node = start_node('main', conf => 'autovacuum = off', init => { no_data_checksums => 1 });
my $session;

sub run_sql
{
	my ($sql) = @_;
	return $node->safe_psql('postgres', $sql);
}

sub error_of
{
	my ($sql) = @_;
	return ($session->attempt($sql))[1];
}

sub pg_amcheck
{
	my ($status, $output, $name, @options) = @_;
	return $node->command_checks_all([ 'pg_amcheck', @options, 'postgres' ], $status, [$output], [], $name);
}

# Lets $change edit a relation's file while the server is down.
sub damage
{
	my ($relation, $change) = @_;
	my $path = $node->data_dir . '/' . run_sql("SELECT pg_relation_filepath('$relation')");

	$node->stop;
	local $_ = slurp_file($path);
	$change->() or croak "nothing to damage in $relation";
	open my $file, '>:raw', $path or croak "$path: $!";
	print {$file} $_;
	close $file or croak "$path: $!";
	$node->start;
	return;
}

run_sql("CREATE EXTENSION $_")
  for qw(amcheck pageinspect pg_prewarm pg_surgery pg_visibility pgrowlocks pgstattuple);
run_sql(<<'SQL');
CREATE ROLE watcher LOGIN;
CREATE TABLE plain (id int, word text, long text);
ALTER TABLE plain ALTER long SET STORAGE EXTERNAL;
CREATE TABLE moved (LIKE plain INCLUDING STORAGE) USING mvpbt_heap;
INSERT INTO plain SELECT i, 'word' || i, CASE i WHEN 50 THEN repeat('x', 5000) END FROM generate_series(1, 100) i;
INSERT INTO moved TABLE plain;
CREATE UNIQUE INDEX moved_id ON moved USING mvpbt (id);
CREATE INDEX moved_word ON moved USING mvpbt (word);
CREATE INDEX moved_btree ON moved (id);
DELETE FROM plain WHERE id <= 10;
DELETE FROM moved WHERE id <= 10;
SQL

$session = Mvpbt::Session->new($node);
$session->query('BEGIN; SELECT FROM plain WHERE id = 20 FOR UPDATE; SELECT FROM moved WHERE id = 20 FOR UPDATE');
for my $query (
	q{SELECT tuple_count, tuple_len, dead_tuple_count FROM pgstattuple('TABLE')},
	q{SELECT tuple_count, tuple_len, dead_tuple_count FROM pgstattuple('TABLE'::regclass)},
	q{SELECT approx_tuple_count, dead_tuple_count FROM pgstattuple_approx('TABLE')},
	q{SELECT count(*) FROM verify_heapam('TABLE', check_toast => true)},
	q{SELECT locked_row, modes FROM pgrowlocks('TABLE')},
	q{SELECT t_attrs FROM heap_page_item_attrs(get_raw_page('TABLE', 0), 'TABLE') WHERE lp = 20},
	q{SELECT * FROM pg_visibility_map_summary('TABLE')},
	q{SELECT count(*) FROM pg_check_visible('TABLE')},
	q{SELECT pg_prewarm('TABLE')})
{
	is($session->query($query =~ s/TABLE/moved/gr), $session->query($query =~ s/TABLE/plain/gr), $query);
}
$session->query('COMMIT');
is(run_sql(q{SELECT pg_prewarm('moved_id') = pg_relpages('moved_id')}), 't', 'pg_prewarm reads an mvpbt index');
like(error_of("SELECT $_('moved_id')"), qr/is not (?:supported|a btree index)/, "$_ refuses one")
  for qw(pgstattuple pgstatindex bt_metap);
like(error_of(q{SELECT heap_force_kill('moved', '{"(0,20)"}')}), qr/only heap AM/, 'pg_surgery stays refused');

# In one transaction, so that the table's cached description is the same one.
$session->query(q{BEGIN; SELECT pgstattuple('moved'); DELETE FROM moved WHERE id = 11; SAVEPOINT s});
like(error_of(q{SELECT verify_heapam('moved', startblock => 99)}), qr/starting block/, 'a tool fails');
$session->query('ROLLBACK TO s; DELETE FROM moved WHERE id = 12; COMMIT');
index_matches_table($node, 'moved_word', q{SELECT word FROM moved WHERE word > ''},
	'deletes after a call, and after a failed one, reach the index');
is($session->query(q{SET debug_discard_caches = 1; SELECT tuple_count FROM pgstattuple('moved'); RESET ALL}),
	88, 'a rebuilt description does not stop a tool')
  if run_sql(q{SELECT max_val FROM pg_settings WHERE name = 'debug_discard_caches'});
like(error_of('SELECT verify_heapam(NULL)'), qr/relation cannot be null/, 'NULL is refused');
like(error_of('SELECT verify_heapam(1)'), qr/could not open relation/, 'and so is a wrong OID');
like(error_of(q{SELECT pgstattuple('absent')}), qr/"absent" does not exist/, 'and a wrong name');

$session->query('SET ROLE watcher');
like(error_of("SELECT $_"), qr/permission denied/, "$_ needs its privilege")
  for q{verify_heapam('moved')}, q{pgstattuple('moved')}, q{pgrowlocks('moved')}, q{bt_index_check('moved_id')};
run_sql('GRANT EXECUTE ON FUNCTION verify_heapam, bt_index_check(regclass, boolean) TO watcher');
is(error_of(q{SELECT verify_heapam('moved'); SELECT bt_index_check('moved_id', true)}), q{}, 'and no other');
like(error_of(q{RESET ROLE; SELECT bt_index_check('moved_id', true, true)}),
	qr/not checked for duplicates/, 'checkunique says what it leaves out')
  if $node->pg_version >= 17;
$session->quit;

my (undef, $log) = run_command([ 'pg_amcheck', '--verbose', '--heapallindexed', $node->connstr('postgres') ]);
like($log, qr/checking .* "postgres\.public\.$_"/, "pg_amcheck visits $_") for qw(moved moved_id moved_btree);
pg_amcheck(0, qr/^$/, 'and finds them sound', '--table=moved', '--parent-check', '--heapallindexed');
is(run_sql(q{SELECT count(*) FROM pg_class WHERE relname ~ '^moved' AND relam IN (2, 403)}),
	1, 'other queries see the true methods');

damage('moved', sub { s/word77/wore77/ });
pg_amcheck(0, qr/^$/, 'a changed key leaves every structure sound', '--table=moved');
pg_amcheck(2, qr/index "moved_word" is corrupt/, 'heapallindexed finds it', '--table=moved', '--heapallindexed');

# The header of the page after the metapage is overwritten.
damage('moved_id', sub { substr $_, 8192 + 24, 8, 'garbage!' });
pg_amcheck(2, qr/index "moved_id" is corrupt/, 'a damaged index is found');
pg_amcheck(0, qr/^$/, 'unless it is excluded', '--table=moved', '--exclude-index=moved_id');

# The line pointer of row 30 leads past the end of the page.
damage('moved', sub { substr $_, 24 + 29 * 4, 4, pack 'L', 8184 | 1 << 15 | 100 << 17 });
like(run_sql(q{SELECT offnum, msg FROM verify_heapam('moved')}), qr/^30\|line pointer/, 'so is a damaged table');
pg_amcheck(2, qr/heap table "postgres.public.moved", block 0, offset 30/, 'by pg_amcheck too');

done_testing;
