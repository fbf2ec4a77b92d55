# What a crash means with wal_level = minimal, for prepared transactions and for
# unlogged indexes.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('crash_recovery',
	conf => "wal_level = minimal\nmax_wal_senders = 0\nwal_skip_threshold = 0");

sub crash
{
	$node->stop('immediate');
	$node->start;
	return;
}

sub has_rows
{
	my ($table, $count, $name) = @_;

	is($node->safe_psql('postgres', "SELECT count(*) FROM $table"), $count, "$name: count");
	return index_matches_table($node, "${table}_k", "SELECT k FROM $table ORDER BY k", $name);
}

for my $threshold (qw(0 1GB))
{
	$node->safe_psql('postgres', <<"SQL");
DROP TABLE IF EXISTS t;
SET wal_skip_threshold = '$threshold';
BEGIN;
CREATE TABLE t USING mvpbt_heap AS SELECT md5(g::text) AS k FROM generate_series(1, 20000) g;
CREATE INDEX t_k ON t USING mvpbt (k);
INSERT INTO t SELECT md5((-g)::text) FROM generate_series(1, 20000) g;
SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k');
INSERT INTO t VALUES ('inside');
COMMIT;
INSERT INTO t VALUES ('after');
SQL
	crash();
	has_rows('t', 40_002, "built without WAL, wal_skip_threshold $threshold");
}

$node->safe_psql('postgres', <<'SQL');
CREATE TABLE p USING mvpbt_heap AS SELECT generate_series(1, 100) AS k;
CREATE INDEX p_k ON p USING mvpbt (k);
BEGIN; DELETE FROM p WHERE k <= 1; PREPARE TRANSACTION 'evicted, commits';
BEGIN; SAVEPOINT s; UPDATE p SET k = -k WHERE k = 2; PREPARE TRANSACTION 'evicted, aborts';
SELECT mvpbt_evict('p_k');
BEGIN; SAVEPOINT s; INSERT INTO p VALUES (101), (102), (103); PREPARE TRANSACTION 'in PN, commits';
BEGIN; DELETE FROM p WHERE k BETWEEN 50 AND 59; PREPARE TRANSACTION 'in PN, aborts';

CREATE UNLOGGED TABLE u USING mvpbt_heap AS SELECT generate_series(1, 5000) AS k;
CREATE INDEX u_k ON u USING mvpbt (k);
INSERT INTO u VALUES (0);
SQL
$node->restart;
has_rows('u', 5001, 'an unlogged index survives a clean restart');
crash();
has_rows('u', 0, 'it is empty after a crash');
$node->safe_psql('postgres', "INSERT INTO u VALUES (1); SELECT mvpbt_evict('u_k'); INSERT INTO u VALUES (2)");
has_rows('u', 2, 'and usable');

has_rows('p', 100, 'prepared changes are invisible after a crash');
$node->safe_psql('postgres', <<'SQL');
VACUUM (FREEZE) p;
SELECT mvpbt_merge('p_k');
COMMIT PREPARED 'evicted, commits';
ROLLBACK PREPARED 'evicted, aborts';
COMMIT PREPARED 'in PN, commits';
ROLLBACK PREPARED 'in PN, aborts';
SQL
has_rows('p', 102, 'they take effect as they end');

done_testing();
