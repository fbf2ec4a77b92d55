# Everything goes on working with far more indexes or changes than the buffer
# holds, and with no worker.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('limits', buffer_size => '4MB', conf => 'mvpbt.max_indexes = 500');
my @databases = map { "db$_" } 1 .. 4;

# Twenty tables of 25 indexes in each of four databases.
$node->safe_psql('postgres', 'CREATE DATABASE db1');
$node->safe_psql('db1', <<'SQL');
CREATE EXTENSION mvpbt;
SELECT format('CREATE TABLE t%s (k int) USING mvpbt_heap', t) FROM generate_series(1, 20) t \gexec
SELECT format('CREATE INDEX t%s_%s ON t%1$s USING mvpbt ((k + %2$s))', t, i)
FROM generate_series(1, 20) t, generate_series(1, 25) i \gexec
SQL
$node->safe_psql('postgres', "CREATE DATABASE $_ TEMPLATE db1") for @databases[ 1 .. 3 ];

for my $change ('INSERT INTO t%s SELECT generate_series(1, 100)', 'UPDATE t%s SET k = -k WHERE k %% 3 = 0')
{
	$node->safe_psql($_, join ';', map { sprintf $change, $_ } 1 .. 20) for @databases;
}
for my $database (@databases)
{
	my $session = Mvpbt::Session->new($node, $database);

	index_matches_table($session, 't1_1', 'SELECT k FROM t1 ORDER BY k + 1', "an index of $database");
	is($session->query(<<'SQL'), '500|0', "all indexes of $database are sound");
SELECT count(DISTINCT oid), count(problem)
FROM (SELECT oid FROM pg_class WHERE relname ~ '^t\d+_\d+$' OFFSET 0) indexes
	LEFT JOIN mvpbt_check(oid) problem ON true
SQL
	$session->quit;
	$node->safe_psql('postgres', "DROP DATABASE $database");
}

# The keys alone are 104 MB. A worker cannot see the index, which is uncommitted.
$node->append_conf('postgresql.conf', 'mvpbt.buffer_size = 1MB');
$node->restart;
my $session = Mvpbt::Session->new($node);
$session->query(<<'SQL');
BEGIN;
CREATE TABLE big (k int) USING mvpbt_heap;
CREATE INDEX big_k ON big USING mvpbt (k, repeat(md5(k::text), 13));
INSERT INTO big SELECT generate_series(1, 250000);
DELETE FROM big WHERE k % 100 = 0
SQL
my $sample = 'SELECT k FROM big WHERE k BETWEEN 100000 AND 105000';
index_matches_table($session, 'big_k', $sample, 'a transaction of a hundred buffers sees its rows');
$session->query('COMMIT');
$session->quit;
index_matches_table($node, 'big_k', $sample, 'and so do others');
$node->safe_psql('postgres', 'DROP TABLE big');

# The launcher has the only slot.
$node->append_conf('postgresql.conf', "max_worker_processes = 1\nmax_logical_replication_workers = 0");
$node->restart;
$node->safe_psql('postgres', <<'SQL');
CREATE TABLE t (k text) USING mvpbt_heap;
CREATE INDEX t_k ON t USING mvpbt (k);
INSERT INTO t SELECT md5(g::text) FROM generate_series(1, 60000) g;
SQL
cmp_ok($node->safe_psql('postgres', "SELECT count(*) FROM mvpbt_partitions('t_k') WHERE kind = 'main'"),
	'>', 0, 'with no free worker slot the writer evicts');
index_matches_table($node, 't_k', 'SELECT k FROM t ORDER BY k', 'and the index is right');

done_testing();
