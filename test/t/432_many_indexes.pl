# More PNs than the buffer holds, after a restart: reads have them evicted. A
# standby, which cannot evict, searches their logs and builds no private trees.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use Test::More;

# The buffer has 96 nodes. The odd indexes need about ten, and the others one.
my $indexes = 120;
my $primary = start_node(
	'primary',
	buffer_size => '1MB',
	init => { allows_streaming => 1 },
	conf => "autovacuum = off\nmvpbt.max_workers = 0");
$primary->safe_psql('postgres', <<"SQL");
SELECT format('CREATE TABLE t%s (k int, v int) USING mvpbt_heap', i),
	format('CREATE INDEX t%s_k ON t%1\$s USING mvpbt (k)', i)
FROM generate_series(1, $indexes) i \\gexec
SELECT format('INSERT INTO t%s SELECT i * 37 %% 500, i FROM generate_series(1, %s) i', i, 20 + i % 2 * 1000),
	format('UPDATE t%s SET k = k + 1 WHERE v %% 5 = 0', i)
FROM generate_series(1, $indexes) i \\gexec

-- Looks up some keys in each index, and returns the number of rows found.
CREATE FUNCTION look_up(keys int) RETURNS bigint LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off AS \$\$
DECLARE
	total bigint = 0;
	found bigint;
BEGIN
	FOR key IN 1 .. keys LOOP
		FOR i IN 1 .. $indexes LOOP
			EXECUTE format('SELECT count(*) FROM t%s WHERE k = %s', i, key * 37) INTO found;
			total = total + found;
		END LOOP;
	END LOOP;
	RETURN total;
END \$\$;

-- An order that reads another index.
CREATE FUNCTION nosy_order(a int, b int) RETURNS int LANGUAGE plpgsql SET enable_seqscan = off
AS 'BEGIN PERFORM FROM public.t@{[ $indexes - 1 ]} WHERE k = a; RETURN btint4cmp(a, b); END';
CREATE OPERATOR CLASS nosy_ops FOR TYPE int USING mvpbt
AS OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 nosy_order(int, int);
CREATE TABLE nosy (k int) USING mvpbt_heap;
CREATE INDEX nosy_k ON nosy USING mvpbt (k nosy_ops);
INSERT INTO nosy SELECT generate_series(1, 5);
SQL
my $truth = $primary->safe_psql('postgres',
	    'SET enable_indexscan = off; SET enable_bitmapscan = off; SELECT count(*) FROM ('
	  . join(' UNION ALL ', map { "TABLE t$_" } 1 .. $indexes)
	  . ') t WHERE k % 37 = 0 AND k BETWEEN 37 AND 370');
$primary->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->start;

sub rebuilt
{
	my ($node) = @_;
	return $node->safe_psql('postgres', 'SELECT discards + private_copies FROM mvpbt_stat_buffer');
}

sub scans_agree
{
	my ($node, $where) = @_;
	my $session = Mvpbt::Session->new($node);
	my $last = 't' . ($indexes - 1);

	index_matches_table($session, "${last}_k", "SELECT k FROM $last WHERE $_", "$where: $_")
	  for 'k = 185', 'k = 186', 'k IN (1, 37, 499)', 'k >= 0 ORDER BY k',
	  'k BETWEEN 100 AND 200 ORDER BY k DESC';
	$session->quit;
	return;
}

is($standby->safe_psql('postgres', 'SELECT look_up(10)'), $truth, 'a standby finds every row');
scans_agree($standby, 'from a log');
is(rebuilt($standby), 0, 'and has rebuilt no tree');
index_matches_table($standby, 'nosy_k', 'SELECT k FROM nosy WHERE k > 2', 'one search of a log within another');
$primary->safe_psql('postgres', 'DROP TABLE nosy');

$primary->append_conf('postgresql.conf', 'mvpbt.max_workers = 3');
$primary->restart;
is($primary->safe_psql('postgres', 'SELECT look_up(10)'), $truth, 'so does the primary');
ok( $primary->poll_query_until(
		'postgres', 'SELECT look_up(10) > 0 AND NOT EXISTS '
		  . '(SELECT FROM mvpbt_stat_indexes WHERE log_bytes > 0 AND pn_bytes = 0)'),
	'reads have every PN evicted that has no room');
my $before = rebuilt($primary);
is($primary->safe_psql('postgres', 'SELECT look_up(10)'), $truth, 'the rows are the same');
is(rebuilt($primary), $before, 'and nothing is rebuilt any more');
scans_agree($primary, 'afterwards');

# The counts of an index are lost with its slot.
$primary->append_conf('postgresql.conf', 'mvpbt.max_indexes = 64');
$primary->restart;
ok( $primary->poll_query_until(
		'postgres',
		'SELECT look_up(2) > 0 AND NOT EXISTS (SELECT FROM mvpbt_stat_indexes WHERE log_bytes > 0)'),
	'with too few slots, reads have every PN evicted');

# Short records take more nodes for each page of the log than is expected. This
# PN seems to fit the buffer, but every load of its tree runs out of nodes.
my $tight = start_node('tight', conf => 'autovacuum = off');
$tight->safe_psql('postgres', <<'SQL');
CREATE FUNCTION grow_log(name text, pages int) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
	done int = 0;
BEGIN
	EXECUTE format('CREATE TABLE %I (k int) USING mvpbt_heap', name);
	EXECUTE format('CREATE INDEX %I ON %I USING mvpbt (k) WITH (automerge = off)', name || '_k', name);
	WHILE (SELECT log_bytes FROM mvpbt_stat_indexes WHERE indexrelname = name || '_k') < pages * 8192 LOOP
		EXECUTE format('INSERT INTO %I SELECT abs(hashint4(i + $1) %% 4000) FROM generate_series(1, 200) i', name)
		USING done;
		done = done + 200;
	END LOOP;
END $$;
SELECT grow_log('t', 18);
SQL
$tight->append_conf('postgresql.conf', "mvpbt.buffer_size = '1MB'");
$tight->restart;
index_matches_table($tight, 't_k', "SELECT k FROM t WHERE k = $_") for 1 .. 4;
ok($tight->poll_query_until('postgres', 'SELECT evictions > 0 FROM mvpbt_stat_indexes'),
	'reads have a PN evicted that only seems to fit');

# The same with logs that are too long to search, and no worker to evict them.
sub restart_with_buffer
{
	my ($size) = @_;
	$tight->append_conf('postgresql.conf', "mvpbt.buffer_size = '$size'\nmvpbt.max_workers = 0");
	$tight->restart;
	return Mvpbt::Session->new($tight);
}

restart_with_buffer('64MB')->query("SELECT grow_log('a', 76), grow_log('b', 76)");
my $reader = restart_with_buffer('4MB');
index_matches_table($reader, 'a_k', "SELECT k FROM a WHERE k = $_") for 1 .. 4;
$reader->query('SET enable_seqscan = off');
my ($pages) = $reader->query('EXPLAIN (ANALYZE, BUFFERS) SELECT k FROM a WHERE k = 5') =~ /shared hit=(\d+)/;
cmp_ok($pages // 0, '<', 20, 'a long log whose tree does not fit is not loaded at each read');
is($reader->query("SELECT pn_bytes, log_bytes / 8192 FROM mvpbt_stat_indexes WHERE indexrelname = 'a_k'"),
	'0|76', 'though it is still there, with no shared tree');

# Now either tree fits, but not both.
$reader = restart_with_buffer('10MB');
index_matches_table($reader, "${_}_k", "SELECT k FROM $_ WHERE k = 7") for (qw(a b)) x 6;
my $discards = $reader->query('SELECT discards FROM mvpbt_stat_buffer');
ok($discards >= 1 && $discards <= 2, "two long logs do not keep displacing each other ($discards times)");

# A unique insert builds its private tree before it locks the key, so a cancel
# ends that work, and the next insert must start again.
restart_with_buffer('64MB')->query(<<'SQL');
CREATE TABLE u (k int) USING mvpbt_heap;
CREATE UNIQUE INDEX u_k ON u USING mvpbt (k) WITH (automerge = off);
INSERT INTO u SELECT i * 7919 % 1000003 FROM generate_series(1, 60000) i;
SQL
$reader = restart_with_buffer('10MB');
index_matches_table($tight, "${_}_k", "SELECT k FROM $_ WHERE k = 7919") for qw(a u b b);
is($reader->query("SELECT pn_bytes FROM mvpbt_stat_indexes WHERE indexrelname = 'u_k'"), 0, 'its tree is displaced');
my $copies = $reader->query('SELECT private_copies FROM mvpbt_stat_buffer');
$reader->query("SET mvpbt.stop_points = 'private_load:cancel'");
like(($reader->attempt('INSERT INTO u VALUES (-1)'))[-1], qr/canceling statement/, 'the insert is cancelled');
$reader->query('RESET mvpbt.stop_points');
like(($reader->attempt('INSERT INTO u VALUES (7919)'))[-1], qr/duplicate key/, 'the next finds its duplicate');
is($reader->query('SELECT private_copies FROM mvpbt_stat_buffer'), $copies + 2, 'each has started a tree');
$reader->quit;

done_testing();
