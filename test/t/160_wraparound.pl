# Indexes stay right across an epoch change, with the commit log truncated
# behind them. Only VACUUM without index cleanup ever visits the idle ones, and
# each jump of the counter is a restart.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('wraparound', conf => <<'CONF');
autovacuum = off
autovacuum_freeze_max_age = 2000000000
mvpbt.max_workers = 0
CONF
$node->safe_psql('postgres', 'ALTER DATABASE template0 ALLOW_CONNECTIONS true');

sub change
{
	my ($table) = @_;
	return $node->safe_psql('postgres', <<"SQL");
INSERT INTO $table SELECT generate_series(1, 300);
DELETE FROM $table WHERE k % 7 = 0;
UPDATE $table SET k = k + 1 WHERE k % 5 = 0;
BEGIN;
INSERT INTO $table VALUES (-1);
DELETE FROM $table WHERE k % 2 = 0;
ROLLBACK;
SQL
}

sub freeze
{
	$node->safe_psql($_, 'VACUUM (FREEZE, INDEX_CLEANUP off)') for qw(template0 template1 postgres);
	return;
}

my @tables = qw(idle_pn idle_partition busy);

sub all_match
{
	my ($when) = @_;
	index_matches_table($node, "${_}_k", "SELECT k FROM $_ ORDER BY k", "$_ $when") for @tables;
	return;
}

for my $table (@tables)
{
	$node->safe_psql('postgres', <<"SQL");
CREATE TABLE $table (k int) USING mvpbt_heap;
CREATE INDEX ${table}_k ON $table USING mvpbt (k);
SQL
	change($table);
}

# Partitions that were written while their transactions ran.
for my $end (qw(COMMIT ROLLBACK))
{
	my $session = Mvpbt::Session->new($node);
	$session->query('BEGIN; INSERT INTO idle_partition VALUES (1000), (1001);'
		  . 'DELETE FROM idle_partition WHERE k = (SELECT min(k) FROM idle_partition)');
	$node->safe_psql('postgres', "SELECT mvpbt_evict('idle_partition_k')");
	$session->query($end);
	$session->quit;
}
$node->restart;

# Each target starts a page of the commit log, so the server creates that page.
for my $next_xid (2**30, 2**31, 3 * 2**30, 2**32 - 32_768)
{
	freeze();
	change('busy');
	$node->stop;
	system_or_bail('pg_resetwal', '--next-transaction-id', $next_xid, $node->data_dir);
	$node->start;
	change('busy');
}
freeze();
ok(!-e $node->data_dir . '/pg_xact/0000', 'the commit log of the first changes is gone');

my $old = Mvpbt::Session->new($node);
$old->query('BEGIN ISOLATION LEVEL REPEATABLE READ; INSERT INTO busy VALUES (2000)');
change('busy');
$node->safe_psql('postgres', <<'SQL');
DO $$ BEGIN
	WHILE txid_current() < 2 ^ 32 LOOP COMMIT; END LOOP;
END $$
SQL
is($node->safe_psql('postgres', 'SELECT txid_current() >> 32'), 1, 'the epoch has changed');
change('busy');

my $busy = 'SELECT k FROM busy ORDER BY k';
index_matches_table($old, 'busy_k', $busy, 'a snapshot of the last epoch reads PN');
$node->safe_psql('postgres', "SELECT mvpbt_evict('busy_k'), mvpbt_merge('busy_k')");
index_matches_table($old, 'busy_k', $busy, 'and partitions');
$old->query('COMMIT');
$old->quit;
all_match('while the first ids are being used again');

change($_) for @tables;
$node->stop('immediate');
$node->start;
freeze();
$node->safe_psql('postgres', "SELECT mvpbt_merge('${_}_k')") for @tables;
all_match('after more changes, a crash and a merge');

done_testing();
