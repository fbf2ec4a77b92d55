# mvpbt_check passes sound indexes, and reports each kind of damage.
use strict;
use warnings;
use Carp qw(croak);
use Test::More;
use Mvpbt::Test qw(:all);

my $BLOCK = 8192;

# Offsets in a page, as docs/format.md gives them.
my %AT = (
	lower => 12,
	upper => 14,
	owner => 24,
	type => 32,
	next => 36,
	content => 40,
	version => 44,
	active_head => 112,
	descriptor => 224);
my %TYPE = (leaf => 4, inner => 5, filter => 6, summary => 7);

# A checksum would fail before the checker saw the damage.
my $node = start_node('main', conf => 'autovacuum = off', init => { no_data_checksums => 1 });

sub run_sql
{
	my ($sql) = @_;
	return $node->safe_psql('postgres', $sql);
}

sub problems
{
	my ($index) = @_;
	return run_sql("SELECT mvpbt_check('$index')");
}

sub peek
{
	my ($file, $offset, $template) = @_;
	return unpack $template, substr ${$file}, $offset, 8;
}

sub poke
{
	my ($file, $offset, $bytes) = @_;
	substr ${$file}, $offset, length $bytes, $bytes;
	return;
}

# The offset of the first page of that type.
sub page
{
	my ($file, $type) = @_;
	for (my $at = 0; $at < length ${$file}; $at += $BLOCK)
	{
		return $at if peek($file, $at + $AT{type}, 'S') == $TYPE{$type};
	}
	croak "no $type page";
}

sub log_page
{
	my ($file) = @_;
	return $BLOCK * peek($file, $AT{active_head}, 'L');
}

sub list_page
{
	my ($file) = @_;
	return $BLOCK * peek($file, $AT{descriptor} + 96, 'L');
}

sub replace
{
	my ($file, $from, $to) = @_;
	my $at = index ${$file}, $from;
	croak "no $from in the index" if $at < 0;
	return poke($file, $at, $to);
}

# The offset of a strip's head in the first column block.
sub strip
{
	my ($file, $number) = @_;
	my $item = page($file, 'leaf') + $AT{content};
	return $item + 8 + peek($file, $item, 'S') + 2 + 24 * $number;
}

# Each case: what it does to an index's file, and what the checker must say.
# The leaves are column blocks, unless the name starts with "rows".
my %damage = (
	magic => [
		sub { poke($_[0], $AT{content}, 'junk') },
		qr/wrong magic number/
	],
	zeroed_leaf => [
		sub { poke($_[0], page($_[0], 'leaf'), "\0" x $BLOCK) },
		qr/page is missing/
	],
	garbled_leaf => [
		sub { poke($_[0], page($_[0], 'leaf') + 100, "\xff" x 400) },
		qr/partition \d+ cannot be read/
	],
	garbled_header => [
		sub { poke($_[0], page($_[0], 'leaf') + $AT{lower}, "\xff" x 4) },
		qr/invalid page in block/
	],
	rows_garbled => [
		sub { poke($_[0], page($_[0], 'leaf') + 100, "\xff" x 400) },
		qr/partition \d+ cannot be read/
	],
	block_disorder => [
		sub { poke($_[0], strip($_[0], 7) + 21, "\3") },
		qr/out of order/
	],
	block_bounds => [
		sub { poke($_[0], strip($_[0], 8) + 8, pack 'q', 5) },
		qr/outside its block's least and greatest/
	],
	block_start => [
		sub { poke($_[0], strip($_[0], 7), pack 'q', 0) },
		qr/does not start with the entry that it names/
	],
	rows_disorder => [
		sub {
			my $leaf = page($_[0], 'leaf');
			my $directory = $leaf + peek($_[0], $leaf + $AT{upper}, 'S');
			my $group = peek($_[0], $directory + 8, 'Q') & 0xFFFF;
			poke($_[0], $leaf + $group + 8, "\x10");
		},
		qr/out of order/
	],
	separator => [
		sub { poke($_[0], page($_[0], 'inner') + $AT{content} + 6, "\x63") },
		qr/does not start where its parent says/
	],
	filter => [
		sub { poke($_[0], page($_[0], 'filter') + 64, "\0" x 64) },
		qr/the Bloom filter lacks a key/
	],
	prefix_filter => [
		sub {
			my $filter = page($_[0], 'filter');
			my $end = $filter + peek($_[0], $filter + $AT{lower}, 'S');
			poke($_[0], $end - 64, "\0" x 64);
		},
		qr/the prefix Bloom filter lacks a key/
	],
	summary_loop => [
		sub {
			my $summary = page($_[0], 'summary');
			poke($_[0], $summary + $AT{next}, pack 'L', $summary / $BLOCK);
		},
		qr/loop of pages/
	],
	pieces_count => [
		sub { poke($_[0], list_page($_[0]) + $AT{content}, pack 'L', 99) },
		qr/list of pieces that does not decode/
	],
	pieces_swapped => [
		sub {
			my $first = list_page($_[0]) + $AT{content} + 16;
			my ($one, $two) = unpack 'a16 a16', substr ${ $_[0] }, $first, 32;
			poke($_[0], $first, $two . $one);
		},
		qr/piece is out of order/
	],
	entry_count => [
		sub { poke($_[0], $AT{descriptor} + 8, pack 'Q', 7) },
		qr/has 2000 entries, but its descriptor says 7/
	],
	time_range => [
		sub { poke($_[0], $AT{descriptor} + 32, pack 'Q', 1_000_000) },
		qr/timestamp is outside/
	],
	short_extent => [
		sub { poke($_[0], $BLOCK + $AT{content} + 12, pack 'L', 1) },
		qr/outside the partition's extents/
	],
	long_extent => [
		sub { poke($_[0], $BLOCK + $AT{content} + 12, pack 'L', 1000) },
		qr/extents overlap/
	],
	garbled_log => [
		sub { poke($_[0], log_page($_[0]) + $AT{content}, "\0" x 8) },
		qr/log record that does not decode/
	],
	stolen_log => [
		sub { poke($_[0], log_page($_[0]) + $AT{owner}, pack 'Q', 99) },
		qr/broken log/
	],
	lost_record => [
		sub {
			poke($_[0], log_page($_[0]) + $AT{lower}, pack 'S', $AT{content});
		},
		qr/^row \S+ is missing from the index$/
	],
	payload => [
		sub { replace($_[0], 'row 1234', 'row 4321') },
		qr/^row \S+ has other INCLUDE values in the index$/
	],
	layout => [ sub { poke($_[0], $AT{descriptor} + 109, chr 200) } ],
	version => [ sub { poke($_[0], $AT{version}, pack 'L', 3) } ]);

my %path;
for my $name (sort keys %damage)
{
	my $include = $name =~ /^rows/ ? q{} : 'INCLUDE (c)';
	$path{$name} = $node->data_dir . q{/} . run_sql(<<"SQL");
CREATE TABLE t_$name (a int, b int, c text) USING mvpbt_heap;
INSERT INTO t_$name SELECT i, i, i % 10 || ' row ' || i FROM generate_series(1, 2000) i;
CREATE INDEX i_$name ON t_$name USING mvpbt (a, b) $include
  WITH (automerge = off);
INSERT INTO t_$name VALUES (5000, 1, 'in the log');
SELECT pg_relation_filepath('i_$name');
SQL
	run_sql("SET mvpbt.merge_step_size = '24kB'; SELECT mvpbt_merge('i_$name')") if $name =~ /^pieces/;
}
is( run_sql(
		q{SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes}),
	q{},
	'the indexes are sound before the damage');

$node->stop;
for my $name (sort keys %damage)
{
	open my $in, '<:raw', $path{$name} or croak "$path{$name}: $!";
	my $bytes = do { local $/ = undef; <$in> };
	close $in or croak $!;
	$damage{$name}[0]->(\$bytes);
	open my $out, '>:raw', $path{$name} or croak "$path{$name}: $!";
	print {$out} $bytes or croak $!;
	close $out or croak $!;
}
$node->start;

my $session = Mvpbt::Session->new($node);
$session->query('SET enable_seqscan = off');
for my $name (grep { $damage{$_}[1] } sort keys %damage)
{
	like(problems("i_$name"), $damage{$name}[1], "$name is reported");
}
for my $name (qw(magic zeroed_leaf garbled_leaf summary_loop garbled_log))
{
	my (undef, $error) =
	  $session->attempt("SELECT count(*) FROM t_$name WHERE a > 0");
	like($error, qr/index "i_$name" is corrupt.*REINDEX/s,
		"a scan that meets $name says what to do");
}
like(
	($session->attempt(q{SELECT mvpbt_check('i_version')}))[1],
	qr/index "i_version" has a newer format.*Install a newer mvpbt/s,
	'a newer format is an error, not damage');
like(
	($session->attempt('SELECT count(*) FROM t_layout WHERE a > 0'))[1],
	qr/index "i_layout" has a newer format.*leaf layout 200.*Install a newer mvpbt/s,
	'and so is a newer layout of leaves');

$session->query("REINDEX INDEX i_$_") for sort keys %damage;
is(run_sql(q{SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes}),
	q{}, 'REINDEX repairs every one');

# A function that is not immutable leaves rows under the wrong key.
run_sql(<<'SQL');
CREATE FUNCTION fickle(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';
CREATE TABLE aware (a int) USING mvpbt_heap;
CREATE TABLE plain (a int);
INSERT INTO aware VALUES (1);
INSERT INTO plain VALUES (1);
CREATE INDEX aware_a ON aware USING mvpbt (fickle(a));
CREATE INDEX plain_a ON plain USING mvpbt (fickle(a));
CREATE OR REPLACE FUNCTION fickle(int) RETURNS int IMMUTABLE LANGUAGE sql
  AS 'SELECT -$1';
SQL
run_sql('DELETE FROM aware');
is(problems('aware_a'), q{}, 'a dead one does no harm');
like(
	problems('plain_a'),
	qr/\(0,1\) is missing.*\(0,1\) that matches no visible row/s,
	'a live one is reported');

# Nothing that normal work leaves behind is taken for damage.
run_sql(<<'SQL');
CREATE TABLE busy (a int, b text, c int) USING mvpbt_heap WITH (fillfactor = 70);
CREATE INDEX busy_aware ON busy USING mvpbt (b DESC, a) WITH (automerge = off);
CREATE INDEX busy_plain ON busy USING mvpbt (a) WITH (version_aware = off);
CREATE INDEX busy_partial ON busy USING mvpbt (a) INCLUDE (b) WHERE a % 3 = 0;
INSERT INTO busy SELECT i, nullif(i % 50, 0), 0 FROM generate_series(1, 150000) i;
SQL
my $check_busy = <<'SQL';
SET maintenance_work_mem = '1MB';
SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes WHERE relname = 'busy';
SQL
my $writer = Mvpbt::Session->new($node);
$session->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
$writer->query('BEGIN; UPDATE busy SET a = -a WHERE a <= 100');
run_sql(<<'SQL');
UPDATE busy SET c = 1 WHERE a BETWEEN 1000 AND 2000;
UPDATE busy SET b = 'new' WHERE a BETWEEN 1500 AND 3000;
BEGIN; DELETE FROM busy WHERE a BETWEEN 2000 AND 5000; ROLLBACK;
SELECT mvpbt_evict('busy_aware');
SELECT mvpbt_merge('busy_aware');
DELETE FROM busy WHERE a BETWEEN 2500 AND 4000;
SQL
is( run_sql(<<'SQL'), 't|t', 'there is history, and an unsettled id');
SELECT bool_or(kind = 'history'), bool_or(unsettled > 0)
FROM mvpbt_partitions('busy_aware')
SQL
is(run_sql($check_busy), q{}, 'sound for a new snapshot');
is($session->query($check_busy), q{}, 'sound for an old snapshot');
is($writer->query($check_busy), q{}, 'sound for a running writer');
$_->quit for $session, $writer;

done_testing();
