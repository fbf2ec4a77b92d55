# The worker shrinks the file under open scans, on a primary and on a standby,
# whose queries it does not cancel. Merges into free space use a ring of buffers.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use Test::More;

my $primary = start_node(
	'primary',
	init => { allows_streaming => 1, extra => ['--data-checksums'] },
	conf => "autovacuum = off\nshared_buffers = 8MB\nwal_keep_size = 1GB");
$primary->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->append_conf('postgresql.conf', "max_standby_streaming_delay = 0\nshared_buffers = 1MB");
$standby->start;

my $size = "SELECT pg_relation_size('t_k')";
my $rows = 'SELECT k, left(note, 8) FROM t ORDER BY k';

# The last merge leaves few rows, at the end of a long file.
$primary->safe_psql('postgres', <<'SQL');
CREATE EXTENSION pg_buffercache;
CREATE TABLE t USING mvpbt_heap AS
SELECT k, repeat(md5(k::text), 16) AS note FROM generate_series(1, 16000) k;
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (note) WITH (automerge = off);
SQL
my $built = $primary->safe_psql('postgres', $size);
cmp_ok($primary->safe_psql('postgres', <<'SQL') =~ s/\s//gr, '<', 256, 'a merge of 8 MB takes few buffers');
SELECT mvpbt_merge('t_k');
SELECT count(*) FROM pg_buffercache WHERE relfilenode = pg_relation_filenode('t_k');
SQL
$primary->safe_psql('postgres', <<'SQL');
REINDEX INDEX t_k;
DELETE FROM t WHERE k % 20 > 0;
VACUUM (TRUNCATE off) t;
SELECT mvpbt_merge('t_k');
SQL
$primary->wait_for_catchup($standby);
cmp_ok($standby->safe_psql('postgres', $size), '>', $built, 'the file is as long as ever');

my %readers = (primary => Mvpbt::Session->new($primary), standby => Mvpbt::Session->new($standby));
my %fetched;
for my $name (sort keys %readers)
{
	$readers{$name}->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SET enable_seqscan = off');
	like($readers{$name}->query("EXPLAIN $rows"), qr/Index Only Scan using t_k/, "the $name reads the index");
	$fetched{$name} = $readers{$name}->query("DECLARE c CURSOR FOR $rows; FETCH 10 FROM c");
}

sub readers_go_on
{
	my ($amount) = @_;

	$primary->wait_for_catchup($standby, 'replay', $primary->lsn('flush'));
	$fetched{$_} .= "\n" . $readers{$_}->query("FETCH $amount FROM c") for keys %readers;
	return;
}

my $expected = $primary->safe_psql('postgres', "$rows + 0");
$primary->safe_psql('postgres', 'ALTER INDEX t_k RESET (automerge); VACUUM (TRUNCATE off) t');
ok($primary->poll_query_until('postgres', "$size < $built / 10"), 'the worker brings the file down');
$primary->safe_psql('postgres', 'SELECT pg_switch_wal()');
readers_go_on(300);
cmp_ok($standby->safe_psql('postgres', $size), '<', $built / 10, 'and so does the standby');

$primary->safe_psql('postgres', "INSERT INTO t SELECT generate_series(-4000, -1), repeat(md5(''), 16)");
readers_go_on('ALL');
for my $name (sort keys %readers)
{
	ok($fetched{$name} eq $expected, "a scan on the $name has outlasted that, and new growth");
	$readers{$name}->quit;
}

$primary->wait_for_catchup($standby);
$standby->stop('immediate');
$standby->start;
$standby->promote;
index_matches_table($standby, 't_k', $rows, 'the truncation replays again after a crash');
is($standby->safe_psql('postgres', "SELECT mvpbt_check('t_k')"), '', 'and leaves a sound index');

done_testing();
