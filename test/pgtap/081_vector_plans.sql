-- When the planner takes the vector nodes, what they skip, and that they fit in with the rest of the server.
\i test/truth.sql
SELECT no_plan();
SET max_parallel_workers_per_gather = 0;

CREATE FUNCTION pg_temp.aggregated(query text) RETURNS text LANGUAGE sql
RETURN pg_temp.agrees('\S+', query, 'Vector Aggregate.*Scan');
CREATE FUNCTION pg_temp.counted(what text, query text) RETURNS int LANGUAGE sql
RETURN substring(pg_temp.plan_of(query, 'ANALYZE') FROM what || ': (\d+)')::int;

CREATE TABLE s USING mvpbt_heap WITH (autovacuum_enabled = off) AS
SELECT i AS k, i % 12 AS kind, i / 100 AS n, (i % 997 / 4.0)::numeric(8,2) AS price, i::float8 AS f, 'w' || i % 5 AS word,
       0 AS other
FROM generate_series(1, 30000) i;
CREATE INDEX s_i ON s USING mvpbt (k) INCLUDE (kind, n, price, f, word);
ANALYZE s;

SELECT matches(pg_temp.plan_of(query), 'Vector Aggregate', 'chosen for ' || query)
FROM unnest(ARRAY['SELECT count(1), sum(n) FROM s WHERE k < 8000',
                  'SELECT kind, avg(price) FILTER (WHERE n > 5), min(word) FROM s GROUP BY kind']) query;
SELECT doesnt_match(pg_temp.plan_of(query), 'Vector Aggregate', 'not for ' || query)
FROM unnest(ARRAY['SELECT sum(n) FROM s WHERE k = 5', 'SELECT sum(f) FROM s', 'SELECT sum(other) FROM s',
                  'SELECT count(NULL) FROM s', 'SELECT count(DISTINCT kind) FROM s', 'SELECT sum(n) FROM s WHERE n > random()',
                  'SELECT sum(n) FROM s GROUP BY ROLLUP (kind)']) query;
SET mvpbt.enable_vector_aggregate = off;
SELECT doesnt_match(pg_temp.plan_of('SELECT sum(n) FROM s'), 'Vector Aggregate', 'a setting turns it off');
RESET mvpbt.enable_vector_aggregate;

SELECT cmp_ok(pg_temp.counted('Blocks Read', 'SELECT sum(price) FROM s WHERE n IN (7, 250) OR word IS NULL'), '<=', 4,
              'few blocks can match');
SELECT cmp_ok(pg_temp.counted('Blocks Skipped', 'SELECT sum(price) FROM s WHERE n IN (7, 250)'), '>', 20,
              'and the others are skipped');

SELECT is(pg_temp.aggregated(query), 'ok', query)
FROM unnest(ARRAY[
    'SELECT count(*), sum(n), avg(n), avg(price), max(word) FROM s WHERE n < 0',
    'SELECT kind, count(*) FROM s WHERE n < 0 GROUP BY kind',
    'SELECT kind, count(*) FROM s WHERE kind = 3 GROUP BY kind',
    'SELECT kind + 1, sum(n) / count(*) FROM s GROUP BY kind HAVING min(price) = 0 ORDER BY 1 DESC',
    'SELECT (n / 50)::text, count(*) FROM s GROUP BY n / 50 HAVING n / 50 + min(kind) > 1',
    'SELECT kind, rank() OVER (ORDER BY sum(n), kind) FROM s GROUP BY kind',
    'SELECT i, (SELECT sum(price) FILTER (WHERE kind = i) FROM s WHERE k > i * 999 AND n <> i) FROM generate_series(0, 4) i',
    'SELECT i, (SELECT max(c) FROM (SELECT count(*) c FROM s GROUP BY kind % i) g) FROM generate_series(1, 4) i',
    'SELECT i, (SELECT count(*) FROM s WHERE i = 0 OR n > 100 / i) FROM generate_series(0, 2) i']) query;

-- These fail if a server lays out a numeric, or the state of a sum, in another way.
CREATE TABLE edges USING mvpbt_heap AS
SELECT i AS k, i % 3 AS kind, 9000000000000000000 - i AS big, (i * 1234.5678 - 1e6)::numeric(18,4) AS fixed,
       (i * 1e-12)::numeric(16,16) AS tiny, round(i / 7.0, i / 5000) AS mixed,
       CASE i WHEN 1 THEN '-infinity' WHEN 20000 THEN 'infinity' ELSE date '1990-01-01' + i END AS day
FROM generate_series(1, 20000) i;
CREATE INDEX ON edges USING mvpbt (k) INCLUDE (kind, big, fixed, tiny, mixed, day);
ANALYZE edges;
SELECT is(pg_temp.aggregated(format('SELECT kind, sum(%1$s), avg(%1$s), min(%1$s), max(%1$s) FROM edges GROUP BY kind', c)),
          'ok', 'digit for digit: ' || c)
FROM unnest('{k,big,fixed,tiny,mixed}'::text[]) c;
SELECT is(pg_temp.counted('Blocks Read', 'SELECT count(*) FROM edges WHERE fixed < -998000 OR tiny < 2e-12'), 1,
          'numerics are stored as numbers');
SELECT is(pg_temp.aggregated(format('SELECT count(*) FROM edges WHERE day %s timestamp %L', operator, moment)), 'ok',
          format('a date %s the timestamp %s', operator, moment))
FROM unnest('{<,=,>}'::text[]) operator, unnest('{-infinity,2001-01-01,2001-01-01 12:00,infinity}'::text[]) moment;
SELECT is(pg_temp.counted('Blocks Read', 'SELECT count(*) FROM edges WHERE day > timestamp ''2044-10-01 12:00'''), 1,
          'which skips blocks');

-- The most kilobytes that expressions' memory takes, while a report of many groups reads its rows.
CREATE FUNCTION pg_temp.note_memory(k int) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN set_config('test.peak', greatest(current_setting('test.peak')::int, sum(total_bytes) / 1024)::int::text, false) > ''
    FROM pg_backend_memory_contexts WHERE name = 'ExprContext';
END $$;
CREATE FUNCTION pg_temp.peak_with(memory text) RETURNS int LANGUAGE plpgsql
SET work_mem = '4MB' SET enable_hashagg = off SET enable_seqscan = off SET cpu_operator_cost = 0.00001 AS $$
BEGIN
    PERFORM set_config('work_mem', memory, true), set_config('test.peak', '0', false);
    ASSERT pg_temp.plan_of('SELECT n, price, sum(k), avg(price), max(word) FROM s
                            WHERE k % 500 > 0 OR pg_temp.note_memory(k) GROUP BY 1, 2', 'ANALYZE') ~ 'Vector Aggregate';
    RETURN current_setting('test.peak');
END $$;
SELECT cmp_ok(pg_temp.peak_with('64MB'), '>', 6000, 'these groups need much memory');
SELECT cmp_ok(pg_temp.peak_with('1MB'), '<=', 1024 + 128, 'and are handed on before they pass work_mem');

-- The kilobytes that a query holds before and after it has returned so many rows.
CREATE FUNCTION pg_temp.memory_of(query text, count int) RETURNS int[] LANGUAGE plpgsql
SET enable_seqscan = off SET cpu_operator_cost = 0.00001 AS $$
DECLARE
    used text := 'SELECT (sum(total_bytes) / 1024)::int FROM pg_backend_memory_contexts
                  WHERE name IN (''ExecutorState'', ''ExprContext'')';
    rows refcursor;
    before int;
    after int;
BEGIN
    ASSERT pg_temp.plan_of(query) ~ 'Vector';
    OPEN rows NO SCROLL FOR EXECUTE query;
    EXECUTE used INTO before;
    MOVE FORWARD count FROM rows;
    EXECUTE used INTO after;
    CLOSE rows;
    RETURN ARRAY[before, after];
END $$;
SELECT cmp_ok((pg_temp.memory_of(format('SELECT (SELECT %s FROM s WHERE k < 900 AND kind = length(repeat(''x'', 10000 + i)))
                                         FROM generate_series(1, 301) i', total), 300))[2], '<', 1000, 'rescans keep nothing')
FROM unnest('{sum(n),sum(n * 2)}'::text[]) total;

CREATE TABLE days (day int, at timestamp, n int) PARTITION BY LIST (day);
SELECT format('CREATE TABLE days_%1$s PARTITION OF days FOR VALUES IN (%1$s) USING mvpbt_heap', generate_series(0, 19)) \gexec
INSERT INTO days SELECT i % 20, timestamp '2024-01-01' + i * interval '1 min', i FROM generate_series(1, 20000) i;
CREATE INDEX ON days USING mvpbt (at) INCLUDE (n);
ANALYZE days;
SELECT cmp_ok(max(kilobytes), '<', 20 * 150, 'nor do the nodes of partitions that wait or are done')
FROM unnest(pg_temp.memory_of('SELECT date_trunc(''day'', at), sum(n) FROM days GROUP BY 1', 1)) kilobytes;

BEGIN;
CREATE FUNCTION pg_temp.seen_by_cursor() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    report CURSOR FOR SELECT count(*) FROM s WHERE kind >= 0;
    count bigint;
BEGIN
    UPDATE s SET n = -1 WHERE k % 7 = 0;
    ASSERT pg_temp.plan_of('DECLARE c CURSOR FOR SELECT count(*) FROM s WHERE kind >= 0') ~ 'Vector Aggregate';
    OPEN report;
    DELETE FROM s WHERE k % 2 = 0;
    PERFORM mvpbt_evict('s_i');
    FETCH report INTO count;
    RETURN count;
END $$;
SELECT is(pg_temp.seen_by_cursor(), 30000::bigint, 'a cursor does not see its transaction''s later commands');
ROLLBACK;

CREATE ROLE vector_reader;
GRANT SELECT ON s TO vector_reader;
ALTER TABLE s ENABLE ROW LEVEL SECURITY;
CREATE POLICY even ON s USING (kind % 2 = 0 AND current_user = 'vector_reader');
CREATE FUNCTION leak(kind int) RETURNS boolean LANGUAGE plpgsql STABLE COST 0.001 AS $$
BEGIN
    ASSERT kind % 2 = 0;
    RETURN true;
END $$;
BEGIN;
SET LOCAL ROLE vector_reader;
SELECT is(pg_temp.aggregated('SELECT kind, count(*) FILTER (WHERE leak(kind)) FROM s WHERE leak(kind) GROUP BY kind'), 'ok',
          'no function sees a row that a policy hides');
SELECT is(pg_temp.agrees('s_i', 'SELECT k FROM s WHERE leak(kind)', 'Vector Scan.*Scan'), 'ok', 'nor in a vector scan');
SELECT is(pg_temp.counted('Blocks Skipped', 'SELECT count(*) FROM s WHERE price > 1000'), 0,
          'nor does a condition that is not leakproof skip blocks');
SELECT cmp_ok(pg_temp.counted('Blocks Skipped', 'SELECT count(*) FROM s WHERE n = 7'), '>', 0, 'as the others do');
RESET ROLE;
ALTER TABLE s DISABLE ROW LEVEL SECURITY;
SET LOCAL test.forbidden = '{SELECT sum(n) FROM s, SELECT count(*) FROM s WHERE n > 5,
                             SELECT count(*) FILTER (WHERE n > 5) FROM s, SELECT count(*) FROM s GROUP BY n % 2}';
SELECT matches(pg_temp.plan_of(query), 'Vector Aggregate', 'chosen for ' || query)
FROM unnest(current_setting('test.forbidden')::text[]) query;
REVOKE EXECUTE ON FUNCTION sum(int), int4gt, int4mod FROM PUBLIC;
SET LOCAL ROLE vector_reader;
SELECT throws_ok(query, '42501', NULL, 'no right to run ' || query) FROM unnest(current_setting('test.forbidden')::text[]) query;
RESET ROLE;
GRANT EXECUTE ON FUNCTION sum(int), int4gt, int4mod TO PUBLIC;
COMMIT;
DROP OWNED BY vector_reader;
DROP ROLE vector_reader;

-- The second partition has its columns in another order, and is itself partitioned.
CREATE TABLE p (k int, kind int, price numeric) PARTITION BY RANGE (k);
CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10000) USING mvpbt_heap;
CREATE TABLE p2 (price numeric, kind int, k int) PARTITION BY HASH (kind);
CREATE TABLE p20 PARTITION OF p2 FOR VALUES WITH (MODULUS 2, REMAINDER 0) USING mvpbt_heap;
CREATE TABLE p21 PARTITION OF p2 FOR VALUES WITH (MODULUS 2, REMAINDER 1) USING mvpbt_heap;
ALTER TABLE p ATTACH PARTITION p2 FOR VALUES FROM (10000) TO (MAXVALUE);
INSERT INTO p SELECT k, kind, price FROM s;
CREATE INDEX ON p USING mvpbt (k) INCLUDE (kind, price);
ANALYZE p;
SELECT is(pg_temp.aggregated('SELECT kind, avg(price), count(*) FROM p WHERE k > 10 GROUP BY kind'), 'ok', 'partitions');
SELECT matches(pg_temp.plan_of('SELECT sum(price) FROM p WHERE k > (SELECT 12000)', 'ANALYZE, VERBOSE'),
               'Vector Aggregate[^\n]*never executed', 'are pruned at run time');
SELECT is(pg_temp.agrees('\S+', 'SELECT kind, sum(price * k) FROM p GROUP BY kind', 'Append.*Vector Scan.*Scan'), 'ok',
          'and hand up their rows');
SET enable_partitionwise_aggregate = on;
SELECT is(pg_temp.aggregated('SELECT kind, avg(price) FROM p2 GROUP BY kind HAVING max(k) > 29995'), 'ok',
          'and can be aggregated one by one');
RESET enable_partitionwise_aggregate;

SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_index_scan_size = 0;
SELECT is(pg_temp.agrees('\S+', 'SELECT kind, avg(price) FROM p GROUP BY kind', 'Parallel Append.*Vector Aggregate.*Scan'),
          'ok', 'partitions in parallel');
SET parallel_leader_participation = off;
SELECT matches(pg_temp.plan_of(query, 'ANALYZE'), 'Workers Launched: [12].*' || node || '.*Blocks Read: [1-9]', node || ' in workers')
       || E'\n' || is(pg_temp.agrees('\S+', query, 'Gather.*' || node || '.*Scan'), 'ok', 'which leave out no row')
FROM (VALUES ('Vector Aggregate', 'SELECT kind, avg(price) FROM p GROUP BY kind'),
             ('Vector Scan', 'SELECT kind, avg(price * k) FROM p GROUP BY kind')) cases (node, query);

SELECT * FROM finish();
