# What the WAL does not tell a standby: that a build drops timestamps and dead
# rows which its snapshots need, and that the file has grown.
use strict;
use warnings;

use Carp qw(croak);
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my $BLOCK = 8192;
# The last test writes to a page without mending a checksum.
my $primary = start_node(
	'primary',
	init => { allows_streaming => 1, no_data_checksums => 1 },
	conf => "autovacuum = off\nmvpbt.max_workers = 0");
$primary->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->start;

sub replay
{
	my ($sql) = @_;

	$primary->safe_psql('postgres', "$sql; SELECT pg_current_xact_id()");
	$primary->wait_for_catchup($standby, 'replay', $primary->lsn('write'));
	return;
}

my $query = 'SELECT id FROM t WHERE id > 0';
for my $build ('CREATE INDEX', 'CREATE UNIQUE INDEX CONCURRENTLY', 'REINDEX INDEX')
{
	for my $change ('INSERT INTO t SELECT generate_series(11, 20)', 'DELETE FROM t WHERE id > 5')
	{
		my $definition = 'i ON t USING mvpbt (id)';
		my $reindex = $build =~ /^REINDEX/;

		replay('DROP TABLE IF EXISTS t; CREATE TABLE t USING mvpbt_heap AS SELECT generate_series(1, 10) id'
			  . ($reindex ? "; CREATE INDEX $definition" : ''));

		# Pruning a full page of a catalog would cancel the reader.
		replay('VACUUM FULL pg_index, pg_class');
		my $reader = Mvpbt::Session->new($standby);
		$reader->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
		replay("$change; $build " . ($reindex ? 'i' : $definition));

		if ($change =~ /^INSERT/)
		{
			index_matches_table($reader, 'i', $query, "$build shows an older snapshot no later row");
		}
		else
		{
			is($reader->query("SET LOCAL enable_seqscan = off; PREPARE rows AS SELECT count(*) FROM ($query) q; EXECUTE rows"),
				10, "$build takes no row from an older snapshot");
		}
		$reader->query('COMMIT');
		index_matches_table($reader, 'i', $query, 'a new snapshot uses the index');
		like($reader->query('SET enable_seqscan = off; EXPLAIN ANALYZE ' . ($change =~ /^INSERT/ ? $query : 'EXECUTE rows')),
			qr/Heap Fetches: 0/, 'and it alone');
		$reader->quit;
	}
}

# A database that is made again under its OID has the same files, with other contents.
$primary->safe_psql('postgres', 'CREATE DATABASE pattern');
$primary->safe_psql('pattern', 'CREATE EXTENSION mvpbt; CREATE TABLE d (k int) USING mvpbt_heap; CREATE INDEX d_k ON d USING mvpbt (k)');
for my $first (1, 501)
{
	replay('DROP DATABASE IF EXISTS again; CREATE DATABASE again TEMPLATE pattern OID 50000');
	$primary->safe_psql('again', "INSERT INTO d SELECT generate_series($first, $first + 99, 1); SELECT mvpbt_evict('d_k'); INSERT INTO d VALUES (-$first)");
	replay('SELECT 1');
	for my $node ($primary, $standby)
	{
		my $session = Mvpbt::Session->new($node, 'again');
		index_matches_table($session, 'd_k', 'SELECT k FROM d WHERE k = ANY (ARRAY(SELECT generate_series(-600, 600)))',
			"a database with rows from $first on, on the " . $node->name);
		$session->quit;
	}
}

# Fills the first page of the extent table, by cutting the longest extent up.
sub fill_extent_table
{
	my ($path) = @_;
	my $most = int(($BLOCK - 40) / 16);

	my $page = substr slurp_file($path), $BLOCK, $BLOCK;
	my @extents = map { [ unpack 'QLL', substr $page, 40 + 16 * $_, 16 ] } 0 .. (unpack('x12S', $page) - 40) / 16 - 1;
	my ($longest) = sort { $b->[2] <=> $a->[2] } @extents;
	push @extents, [ $longest->[0], $longest->[1] + --$longest->[2], 1 ] while @extents < $most;
	substr $page, 40, 16 * $most, join '', map { pack 'QLL', @{$_} } @extents;
	substr $page, 12, 2, pack 'S', 40 + 16 * $most;

	open my $file, '+<:raw', $path or croak "open: $!";
	sysseek $file, $BLOCK, 0;
	syswrite $file, $page;
	close $file or croak "close: $!";
	return;
}

my $add = q{INSERT INTO w SELECT md5(random()::text) || (SELECT string_agg(md5(g::text), '') FROM generate_series(1, 30) g)
	FROM generate_series(1, %d)};
my $missing = q{SELECT upper(extents[cardinality(extents)]) - pg_relation_size('w_k') / 8192
	FROM mvpbt_partitions('w_k') WHERE kind = 'active'};
replay('CREATE TABLE w (k text COLLATE "C") USING mvpbt_heap;' . sprintf($add, 6000)
	  . '; CREATE INDEX w_k ON w USING mvpbt (k) WITH (automerge = off);' . sprintf $add, 120);
cmp_ok($standby->safe_psql('postgres', $missing), '>', 0, 'the standby\'s file ends inside the log\'s last extent');

$standby->promote;
my $path = $standby->data_dir . '/' . $standby->safe_psql('postgres', "SELECT pg_relation_filepath('w_k')");
$standby->stop;
fill_extent_table($path);
$standby->start;
$standby->safe_psql('postgres', sprintf($add, 200) . "; VACUUM w; SELECT mvpbt_merge('w_k')");
is($standby->safe_psql('postgres', "SELECT mvpbt_check('w_k')"), '', 'the extent table grows past it after a promotion');
index_matches_table($standby, 'w_k', "SELECT md5(k) FROM w WHERE k > ''");

done_testing;
