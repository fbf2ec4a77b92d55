# A standby without feedback: the index cancels no query that the table would
# not, answers old snapshots rightly, and still gets rid of what it has kept.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use Test::More;

my $primary = start_node('primary', init => { allows_streaming => 1 }, conf => 'autovacuum = off');
$primary->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->append_conf('postgresql.conf', 'max_standby_streaming_delay = 0');
$standby->start;
my $writer = Mvpbt::Session->new($primary);
$writer->query('SET enable_seqscan = off; SET enable_bitmapscan = off');

# Maintenance commits no transaction, so its WAL may not be written yet.
sub replay
{
	$writer->query('SELECT pg_logical_emit_message(true, $$flush$$, $$$$)');
	$primary->wait_for_catchup($standby);
	return;
}

sub old_reader
{
	replay();
	my $reader = Mvpbt::Session->new($standby);
	$reader->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
	return $reader;
}

sub create
{
	my ($table) = @_;

	$writer->query("CREATE TABLE $table (k int, v int) USING mvpbt_heap");
	$writer->query("CREATE UNIQUE INDEX ${table}_k ON $table USING mvpbt (k) WITH (automerge = off)");
	$writer->query("INSERT INTO $table SELECT i, 0 FROM generate_series(1, 1000) i");
	return;
}

sub rewrite
{
	my ($index) = @_;

	$writer->query("SELECT mvpbt_evict('$index'), mvpbt_merge('$index')");
	return replay();
}

sub entries
{
	my ($index, $kind) = @_;
	return $writer->query(
		"SELECT coalesce(sum(entries), 0) FROM mvpbt_partitions('$index') WHERE kind = '$kind'");
}

sub heap_fetches
{
	my ($session, $sql) = @_;

	$session->query('SET enable_seqscan = off; SET enable_bitmapscan = off');
	return $session->query("EXPLAIN (ANALYZE) $sql") =~ /Heap Fetches: (\d+)/ ? $1 : undef;
}

sub is_cancelled
{
	my ($reader, $name) = @_;

	like(($reader->attempt('SELECT 1'))[1], qr/conflict with recovery/, $name);
	$reader->quit;
	return;
}

create($_) for qw(t cleaned pruned unseen);
my $all = 'SELECT k FROM t WHERE k > 0';
my $reader = old_reader();
$writer->query('INSERT INTO t SELECT i, 0 FROM generate_series(1001, 3000) i');
rewrite('t_k');
is($writer->query("SELECT count(xid) FROM mvpbt_records('t_k')"),
	0, 'the timestamps of inserts go at once');
index_matches_table($reader, 't_k', $all, 'an older snapshot survives, and sees its own rows');
index_matches_table($reader, 't_k', 'SELECT k FROM t WHERE k = 2000', 'also in a lookup');
is(heap_fetches($reader, $all), 3000, 'because it asks the table');
my $fresh = old_reader();
is(heap_fetches($fresh, $all), 0, 'a newer snapshot does not');
$fresh->quit;

$writer->query('DELETE FROM t WHERE k <= 500');
rewrite('t_k');
is(entries('t_k', 'history'), 500, 'versions that the table still has are set aside');
index_matches_table($reader, 't_k', $all, 'and the old snapshot reads them');

# A scan flags the leaves, and the inserts clean them.
$writer->query('DELETE FROM cleaned WHERE k % 2 = 0');
$writer->query('SELECT count(*) FROM cleaned WHERE k > 0');
$writer->query('INSERT INTO cleaned SELECT i, 1 FROM generate_series(50, 1000, 50) i');
cmp_ok(
	$writer->query("SELECT records_collected FROM mvpbt_stat_indexes WHERE relname = 'cleaned'"),
	'>', 0, 'writers clean PN as ever');
rewrite('cleaned_k');
is(entries('cleaned_k', 'history'), 500, 'but the eviction keeps what they removed');
index_matches_table($reader, 'cleaned_k', 'SELECT k FROM cleaned WHERE k > 0');

$writer->query('VACUUM t');
rewrite('t_k');
is(entries('t_k', 'history'), 0, 'VACUUM lets them go');
is_cancelled($reader, 'and cancels the snapshot, as it would with B-tree');

$writer->query('DELETE FROM pruned WHERE k = 1');
rewrite('pruned_k');
is(entries('pruned_k', 'history'), 1, 'a version waits for the table');
$writer->query('SET enable_seqscan = on; SELECT sum(v) FROM pruned; SET enable_seqscan = off');
rewrite('pruned_k');
is(entries('pruned_k', 'history'), 0, 'and goes once a scan has pruned its page');

# The table removes, without a conflict, a row that its own transaction ended.
# Its page can then become all-visible, or be cut off.
$writer->query('CREATE TABLE brief (k int, v int) USING mvpbt_heap');
$writer->query('CREATE INDEX brief_k ON brief USING mvpbt (k) WITH (automerge = off)');
$reader = old_reader();
$reader->query('SAVEPOINT unlocked');
$writer->query('BEGIN; INSERT INTO brief VALUES (1); DELETE FROM brief; COMMIT');
rewrite('brief_k');
for my $truncate ('off', 'on')
{
	$writer->query("VACUUM (TRUNCATE $truncate) brief");
	replay();
	index_matches_table($reader, 'brief_k', "SELECT $_ FROM brief WHERE k > 0",
		"a row that nobody saw stays unseen: $_, truncation $truncate")
	  for qw(k v);
	$reader->query('ROLLBACK TO unlocked');
}
is($writer->query("SELECT pg_relation_size('brief')"), 0, 'its page was cut off');
$reader->quit;

# A standby that is not connected is spared only if the primary knows of it.
$reader = old_reader();
my $source = $standby->safe_psql('postgres', 'SHOW primary_conninfo') =~ s/'/''/gr;
$standby->safe_psql('postgres', "ALTER SYSTEM SET primary_conninfo = ''");
$standby->reload;
$primary->poll_query_until('postgres', 'SELECT count(*) = 0 FROM pg_stat_replication')
  or BAIL_OUT('the standby stays');
$writer->query('DELETE FROM unseen WHERE k <= 500');
my $merge_unseen = "SELECT mvpbt_evict('unseen_k'), mvpbt_merge('unseen_k')";
$writer->query("SELECT pg_create_physical_replication_slot('away', true); $merge_unseen");
is(entries('unseen_k', 'history'), 500, 'a slot tells of a standby that is away');
$writer->query("SELECT pg_drop_replication_slot('away')");
for my $assumed (qw(on off))
{
	$primary->append_conf('postgresql.conf', "mvpbt.assume_standby = $assumed");
	$primary->reload;
	$primary->poll_query_until('postgres', 'SHOW mvpbt.assume_standby', $assumed)
	  or BAIL_OUT('the setting stays');
	$primary->safe_psql('postgres', $merge_unseen);
	is(entries('unseen_k', 'history'), $assumed eq 'on' ? 500 : 0, "without one, mvpbt.assume_standby = $assumed decides");
}
$standby->safe_psql('postgres', "ALTER SYSTEM SET primary_conninfo = '$source'");
$standby->reload;
replay();
is_cancelled($reader, 'and a snapshot that could see the versions is cancelled');
$writer->quit;

done_testing();
