-- The scan that hands up rows from vectors, under the nodes and commands that use it.
\i test/truth.sql
SELECT no_plan();
SET max_parallel_workers_per_gather = 0;

CREATE TABLE v USING mvpbt_heap AS
SELECT i AS k, i % 12 AS kind, (i / 4.0)::numeric(8,2) AS price, to_tsquery('simple', 'w' || i % 5) AS plain, 0 AS other
FROM generate_series(1, 20000) i;
CREATE INDEX v_i ON v USING mvpbt (k) INCLUDE (kind, price, plain);
UPDATE v SET price = -price WHERE k % 10 = 0;
ANALYZE v;

SELECT is(pg_temp.agrees('v_i', query, 'Vector Scan.*Scan'), 'ok', query)
FROM unnest(ARRAY[
    'SELECT plain, k, k + kind FROM v WHERE kind < 3',
    'SELECT price FROM v WHERE kind = 1 ORDER BY price LIMIT 5',
    'SELECT sum(price * kind), count(DISTINCT kind) FROM v',
    'SELECT a.k, b.price FROM v a LEFT JOIN v b ON a.price = -b.price + 1 WHERE a.kind = 2',
    'SELECT i, (SELECT sum(price * 2) FROM v WHERE kind = i) FROM generate_series(0, 3) i']) query;

SELECT doesnt_match(pg_temp.plan_of('SELECT price FROM v WHERE k BETWEEN 5 AND 50'), 'Vector', 'not for a short range');
SET mvpbt.enable_vector_scan = off;
SELECT doesnt_match(pg_temp.plan_of('SELECT price FROM v WHERE kind = 1'), 'Vector', 'a setting turns it off');
RESET mvpbt.enable_vector_scan;

BEGIN;
DECLARE rows CURSOR FOR SELECT k FROM v WHERE price = 1.25;
MOVE rows;
SELECT lives_ok('UPDATE v SET other = 1 WHERE CURRENT OF rows', 'a cursor can still name its row');
SELECT results_eq('SELECT k FROM v WHERE other = 1', 'VALUES (5)', 'and names the right one');
COMMIT;

SELECT * FROM finish();
