# The entries of a large rollback go without waiting for scans or other writes.
# Where nobody counted them, a few scans pay for it.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('rollbacks', conf => 'autovacuum = off');
my $session = Mvpbt::Session->new($node);
my $last_rows = 'SELECT k FROM t WHERE k > 0 ORDER BY k DESC LIMIT 10';

$session->query(<<'SQL');
CREATE TABLE t USING mvpbt_heap AS SELECT generate_series(1, 5000) k;
CREATE INDEX t_k ON t USING mvpbt (k);
SQL

my $insert = "INSERT INTO t SELECT generate_series(5001, 25000); SELECT mvpbt_evict('t_k')";
my $is_clean = "SELECT sum(entries) = 5000 AND sum(anti_matter) = 0 FROM mvpbt_partitions('t_k')";

sub is_cleaned
{
	my ($sql, $name) = @_;

	$session->query($sql);
	ok($node->poll_query_until('postgres', $is_clean), $name);
	return;
}

is_cleaned("BEGIN; $insert; ROLLBACK", 'a rollback');
is_cleaned('BEGIN; INSERT INTO t SELECT generate_series(5001, 10000); ROLLBACK',
	'one whose records are still in PN');
is_cleaned("BEGIN; DELETE FROM t; SELECT mvpbt_evict('t_k'); ROLLBACK", 'one of deletes');
is_cleaned("BEGIN; SAVEPOINT s; $insert; ROLLBACK TO s", 'one to a savepoint, before the commit');
$session->query('COMMIT');
is_cleaned(<<'SQL', 'one of many subtransactions');
BEGIN;
DO $$ BEGIN
	FOR i IN 5001 .. 10000 LOOP
		BEGIN INSERT INTO t VALUES (i); EXCEPTION WHEN others THEN RAISE; END;
	END LOOP;
END $$;
ROLLBACK
SQL
index_matches_table($session, 't_k', $last_rows);

# All in one partition, which has no other to be merged with.
$session->query("BEGIN; $insert; SELECT mvpbt_merge('t_k'); PREPARE TRANSACTION 'p'");
$session->query("ROLLBACK PREPARED 'p'");
$session->query('SET enable_seqscan = off');
$session->query($last_rows) for 1 .. 16;
ok($node->poll_query_until('postgres', $is_clean), 'sixteen scans clean what no backend counted');
index_matches_table($session, 't_k', $last_rows);
$session->quit;

done_testing();
