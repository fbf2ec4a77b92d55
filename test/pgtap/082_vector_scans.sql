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
SET LOCAL cursor_tuple_fraction = 1;
SELECT matches(pg_temp.plan_of('DECLARE rows NO SCROLL CURSOR FOR SELECT k FROM v WHERE price = 1.25'), 'Vector Scan',
               'a cursor that only goes forward has it');
DECLARE rows NO SCROLL CURSOR FOR SELECT k FROM v WHERE price = 1.25;
MOVE rows;
SELECT lives_ok('UPDATE v SET other = 1 WHERE CURRENT OF rows', 'and can name its row');
SELECT results_eq('SELECT k FROM v WHERE other = 1', 'VALUES (5)', 'which is the right one');
DECLARE plain CURSOR FOR SELECT k FROM v WHERE kind = 1 ORDER BY kind;
MOVE 3 IN plain;
SELECT lives_ok('MOVE PRIOR IN plain', 'a cursor that does not say can still go backward');
DECLARE scrolling SCROLL CURSOR FOR SELECT k FROM v WHERE kind = 2;
SET LOCAL enable_seqscan = off;
DECLARE sorted NO SCROLL CURSOR FOR SELECT k FROM v WHERE kind = 3 AND price < 5 ORDER BY k;
MOVE scrolling;
MOVE sorted;
SELECT lives_ok('UPDATE v SET other = 2 WHERE CURRENT OF ' || name, 'a ' || name || ' one can still name its row')
FROM unnest('{scrolling,sorted}'::text[]) name;
COMMIT;

-- Neither function looks for a cancel, so the sequence counts the rows until the scan does.
CREATE FUNCTION cancel(pid int) RETURNS boolean LANGUAGE internal STABLE STRICT AS 'pg_cancel_backend';
CREATE FUNCTION count_call(regclass) RETURNS bigint LANGUAGE internal STABLE STRICT AS 'nextval_oid';
CREATE SEQUENCE calls;
CREATE FUNCTION pg_temp.calls_by(query text) RETURNS bigint LANGUAGE plpgsql
SET enable_seqscan = off SET cpu_operator_cost = 0.00001 AS $$
BEGIN
    ASSERT pg_temp.plan_of(query) ~ 'Vector';
    PERFORM setval('calls', 1, false);
    EXECUTE query;
    RETURN NULL;
EXCEPTION WHEN query_canceled THEN
    RETURN currval('calls');
END $$;
SELECT is(pg_temp.calls_by(format(query, 'cancel(pg_backend_pid() + 0 * k * count_call(''calls'')::int)')), 1::bigint,
          'a cancel stops ' || query)
FROM unnest(ARRAY['SELECT count(*) FROM v WHERE %s', 'SELECT count(*) FROM v GROUP BY %s', 'SELECT %s FROM v']) query;

SELECT * FROM finish();
