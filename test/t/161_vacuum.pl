# VACUUM never advances relfrozenxid past an unsettled id, however it ends, and
# reports on the index.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('vacuum', conf => "autovacuum = off\nmvpbt.max_workers = 0\nrestart_after_crash = on");
my $rows = 'SELECT k FROM t ORDER BY k';
my $open_ids = "SELECT sum(CASE kind WHEN 'active' THEN entries ELSE unsettled END) FROM mvpbt_partitions('t_k')";

$node->safe_psql('postgres', <<'SQL');
CREATE TABLE t USING mvpbt_heap AS SELECT generate_series(1, 2000) AS k;
CREATE INDEX t_k ON t USING mvpbt (k);
DELETE FROM t WHERE k % 2 = 0;
SQL
like(
	($node->psql('postgres', 'VACUUM (VERBOSE) t'))[2],
	qr/index "t_k": pages: [1-9]\d* in total, .* [1-9]\d* reusable/,
	'VACUUM VERBOSE gives the size of the index, and what is free');

# An id that is open in a partition, and others in PN. A merge would settle them too.
$node->safe_psql('postgres', 'ALTER INDEX t_k SET (automerge = off)');
my $changes = <<'SQL';
BEGIN; DELETE FROM t WHERE k % 3 = 0; SELECT mvpbt_evict('t_k'); ROLLBACK;
BEGIN; DELETE FROM t WHERE k % 5 = 0; ROLLBACK;
UPDATE t SET k = -k WHERE k % 7 = 0;
SQL

my $writer = Mvpbt::Session->new($node);
my $xid = $writer->query('BEGIN; INSERT INTO t VALUES (0); SELECT txid_current()');
$node->safe_psql('postgres', $changes);
my $hold = hold_stop_point($node, 'settle_marked');
my $vacuum = Mvpbt::Session->new($node);
$vacuum->start("SET mvpbt.stop_points = 'settle_marked:wait,vacuum_heap_done:crash'; VACUUM (FREEZE) t");
wait_at_stop_point($node, 'settle_marked');
$writer->query('COMMIT');
$writer->quit;
my $offset = -s $node->logfile;
$hold->quit;
$vacuum->result;
$vacuum->quit;
$node->wait_for_log(qr/ready to accept connections/, $offset);
is($node->safe_psql('postgres', $open_ids), 1, 'an id that ends while VACUUM settles stays open');
cmp_ok($node->safe_psql('postgres', "SELECT relfrozenxid FROM pg_class WHERE relname = 't'"),
	'==', $xid, 'and relfrozenxid stops at it, though a crash follows');

# A snapshot takes its xmin from another database's writer, which VACUUM's
# cutoff ignores. So it moves the horizon back while VACUUM settles.
$writer = Mvpbt::Session->new($node, 'template1');
$writer->query('BEGIN; SELECT txid_current()');
$node->safe_psql('postgres', 'DELETE FROM t WHERE k % 11 = 0');
$hold = hold_stop_point($node, 'evict_sealed');
$vacuum = Mvpbt::Session->new($node);
$vacuum->start("SET mvpbt.stop_points = 'evict_sealed:wait'; VACUUM t");
wait_at_stop_point($node, 'evict_sealed');
$hold->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_advisory_unlock_all()');
is(($vacuum->result)[1], '', 'VACUUM ends though the horizon moves back');
index_matches_table($hold, 't_k', $rows, 'and that snapshot reads the index');
$_->quit for $writer, $hold, $vacuum;

# The jump makes every table overdue, so autovacuum may come first.
$node->safe_psql('postgres', $changes);
$node->append_conf('postgresql.conf', 'vacuum_failsafe_age = 0');
$node->stop;
system_or_bail('pg_resetwal', '--next-transaction-id', 2**30, $node->data_dir);
$node->start;
$node->psql('postgres', 'VACUUM t');
like(slurp_file($node->logfile), qr/bypassing nonessential maintenance of table "postgres.public.t"/,
	'the failsafe acts');
is($node->safe_psql('postgres', $open_ids), 0, 'and leaves no id unsettled');
index_matches_table($node, 't_k', $rows, 'the index answers after it');

done_testing();
