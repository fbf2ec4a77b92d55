# Clients load overlapping runs of one unique key, and update and delete them,
# while PN is evicted. No key may ever be there twice.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $rounds = $ENV{MVPBT_ROUNDS} // 1;
my $node = start_node('races', conf => 'deadlock_timeout = 10ms');

$node->safe_psql('postgres', <<'SQL');
CREATE TABLE t (k bigint PRIMARY KEY WITH (mvpbt), v int) USING mvpbt_heap;
CREATE INDEX t_v ON t USING mvpbt (v);
CREATE TABLE refusals (k bigint);
CREATE SEQUENCE runs;

-- A run overlaps its neighbours half of the time. Some pause amid their keys.
CREATE FUNCTION work(kind int, shift int) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
	low bigint := nextval('runs') * 200 + shift;
BEGIN
	IF kind < 12 THEN
		INSERT INTO t SELECT i, shift FROM generate_series(low, low + 150) i
		WHERE i <> low + 60 OR kind < 4 OR pg_sleep(0.001) IS NOT NULL;
	ELSIF kind < 14 THEN
		INSERT INTO t SELECT i, shift FROM generate_series(low, low - 300, -90) i;
	ELSIF kind < 16 THEN
		INSERT INTO t SELECT i, shift FROM generate_series(low - 300, low, 90) i
		ON CONFLICT (k) DO UPDATE SET v = t.v + 1;
	ELSIF kind < 18 THEN
		UPDATE t SET v = v + 1 WHERE k BETWEEN low - 900 AND low;
	ELSIF kind < 19 THEN
		DELETE FROM t WHERE k BETWEEN low - 700 AND low - 600;
	ELSE
		PERFORM mvpbt_evict('t_pkey');
	END IF;
EXCEPTION WHEN unique_violation OR deadlock_detected THEN
	INSERT INTO refusals VALUES (low);
END $$;
SQL

$node->pgbench(
	'--no-vacuum --client=8 --transactions=' . 100 * $rounds,
	0, [qr/failed transactions: 0 /], [qr/^$/],
	'eight clients race',
	{ '442_work' => "\\set kind random(0, 19)\n\\set shift random(-200, 200)\nSELECT work(:kind, :shift)" });

is( $node->safe_psql(
		'postgres', <<'SQL'), 't|t|0', 'some runs were refused, and no key is there twice');
SET enable_indexscan = off;
SET enable_bitmapscan = off;
SELECT count(*) > 10000, EXISTS (TABLE refusals), count(*) - count(DISTINCT k) FROM t
SQL
is($node->safe_psql('postgres', "SELECT mvpbt_check('$_')"), '', "$_ is sound") for qw(t_pkey t_v);
index_matches_table($node, 't_pkey', 'SELECT k FROM t WHERE k > 0 ORDER BY k');

done_testing();
