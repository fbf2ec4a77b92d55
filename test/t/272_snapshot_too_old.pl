# With old_snapshot_threshold, a scan returns its snapshot's rows or an error.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = new_node('main', conf => 'autovacuum = off');
plan skip_all => 'this server has no old_snapshot_threshold' if $node->pg_version >= 17;

# With 0, a snapshot is too old once VACUUM finds it five seconds old.
$node->append_conf('postgresql.conf', 'old_snapshot_threshold = 0');
$node->start;
$node->safe_psql('postgres', 'CREATE EXTENSION mvpbt');

my %tables = (aware => 'mvpbt_heap', plain => 'heap', still => 'mvpbt_heap', hot => 'mvpbt_heap');
$node->safe_psql(
	'postgres', qq{
	CREATE TABLE $_ (k int, v int) USING $tables{$_};
	INSERT INTO $_ SELECT i, i FROM generate_series(1, 1000) i;
	CREATE INDEX ${_}_k ON $_ USING mvpbt (k);
	VACUUM ANALYZE $_}) for keys %tables;

# A row that is dead to all makes VACUUM visit the plain PBT.
$node->safe_psql('postgres', 'INSERT INTO plain VALUES (0, 0); DELETE FROM plain WHERE k = 0');
my $reader = Mvpbt::Session->new($node);
$reader->query('SET enable_seqscan = off; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1; SAVEPOINT s');
$node->safe_psql('postgres', "DELETE FROM $_ WHERE k > 10") for qw(aware plain);

# Pruning could take the old version away, and no page of the index would tell.
$node->safe_psql('postgres', 'UPDATE hot SET v = 0 WHERE k = 1000');

$node->poll_query_until('postgres', "SELECT xact_start < now() - interval '6 s' FROM pg_stat_activity WHERE pid = " . $reader->pid);
$node->safe_psql('postgres', 'VACUUM (INDEX_CLEANUP on) aware, plain');

sub outcome
{
	my ($scan, $query) = @_;
	my $other = $scan eq 'Bitmap' ? 'indexscan' : 'bitmapscan';
	my ($out, $error) = $reader->attempt("SET LOCAL enable_$other = off; EXPLAIN $query; $query");

	$reader->query('ROLLBACK TO s');
	return $out if $out !~ /\Q$scan\E/;
	return $error =~ /snapshot too old/ ? 'too old' : $out =~ s/.*\n//sr;
}

for my $scan ('Index Scan', 'Bitmap')
{
	is(outcome($scan, "SELECT count(v) FROM $_ WHERE k > 0"), 'too old', "$scan of $_") for qw(aware plain hot);
	is(outcome($scan, 'SELECT count(v) FROM still WHERE k > 0'), 1000, "$scan of an unchanged table");
}
is(outcome('Index Only Scan', "SELECT count(*) FROM $_"), 'too old', "Index Only Scan of $_") for qw(aware plain);
$reader->quit;

done_testing;
