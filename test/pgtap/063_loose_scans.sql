-- DISTINCT, DISTINCT ON, min and max from a row or two of each group, against the table.
\i test/truth.sql
SELECT no_plan();
\i test/groups.sql

-- Loose scans are made cheap, so that the planner takes one wherever it may.
SET random_page_cost = 0.01;
SET cpu_operator_cost = 0.00001;

CREATE FUNCTION pg_temp.loose(index_name text, query text) RETURNS text LANGUAGE sql
RETURN pg_temp.agrees(index_name, query, 'Loose Scan.*Index');

CREATE FUNCTION pg_temp.all_loose(moment text) RETURNS SETOF text LANGUAGE sql AS $$
SELECT is(pg_temp.loose('g_i', format(query, condition)), 'ok', moment || ': ' || format(query, condition))
FROM unnest(ARRAY[
    'SELECT DISTINCT a FROM g WHERE %s',
    'SELECT DISTINCT b, a, 1 AS one FROM g WHERE %s',
    'SELECT DISTINCT b FROM g WHERE %s',
    'SELECT a + 1 FROM g WHERE %s GROUP BY a ORDER BY a DESC',
    'SELECT a, min(b) FROM g WHERE %s GROUP BY a',
    'SELECT a, max(b) FROM g WHERE %s GROUP BY a',
    'SELECT a, min(b), max(b), max(a) FROM g WHERE %s GROUP BY a',
    'SELECT a, max(b), min(c)::float8 FROM g WHERE %s GROUP BY a HAVING max(c) > 3',
    'SELECT min(b), max(b) FROM g WHERE %s AND d IS DISTINCT FROM 0 HAVING count(DISTINCT a) >= 0',
    'SELECT DISTINCT ON (a) a, b FROM g WHERE %s ORDER BY a, b',
    'SELECT DISTINCT ON (a) a, b FROM g WHERE %s ORDER BY a, b DESC NULLS LAST',
    'SELECT DISTINCT ON (a) a, b, c::float8 AS f FROM g WHERE %s ORDER BY a, b DESC, c',
    'SELECT DISTINCT ON (a, b) a, b, c::float8 AS f, d FROM g WHERE %s ORDER BY a, b, c DESC, d DESC']) query,
     unnest(ARRAY['true', 'a IN (-5, 0, 3, 4) AND d > 40', 'other % 3 <> 0 AND (SELECT true)']) condition
$$;

SELECT setseed(0.63);
CALL pg_temp.fill_groups('a, b, c, d');
INSERT INTO g SELECT 20, NULL, 1, i, i FROM generate_series(1, 100) i;
SELECT pg_temp.all_loose('ascending');

SELECT is(pg_temp.loose('g_i', 'SELECT n, (SELECT count(DISTINCT a) FROM g WHERE other > n * 500)
                                FROM generate_series(1, 12) n'), 'ok', 'a scan that is run again');
SELECT doesnt_match(pg_temp.plan_of(query), 'Loose', 'every row counts in ' || query)
FROM unnest(ARRAY[
    'SELECT a, count(*) FROM g GROUP BY a',
    'SELECT a, min(b) FILTER (WHERE other > 5) FROM g GROUP BY a',
    'SELECT a, min(other) FROM g GROUP BY a',
    'SELECT a, min(b COLLATE "POSIX") FROM g GROUP BY a',
    'SELECT a FROM g GROUP BY a HAVING sum(d) > 0',
    'SELECT a FROM g GROUP BY a ORDER BY count(*)',
    'SELECT a, (SELECT count(g.d)) FROM g GROUP BY a',
    'SELECT DISTINCT a, count(*) OVER () FROM g',
    'SELECT DISTINCT c::text FROM g',
    'SELECT DISTINCT a FROM g WHERE random() < 2',
    'SELECT DISTINCT ON (a) a, random() FROM g',
    'SELECT DISTINCT ON (a) a, other FROM g ORDER BY a, other',
    'SELECT DISTINCT a FROM (SELECT a FROM g LIMIT 100) s',
    'SELECT DISTINCT x.a FROM g x JOIN g y USING (other)',
    'SELECT a, b FROM g GROUP BY ROLLUP (a, b)']) query;

CALL pg_temp.fill_groups('a DESC, b NULLS FIRST, c DESC, d DESC');
INSERT INTO g SELECT 20, NULL, 1, i, i FROM generate_series(1, 100) i;
SELECT pg_temp.all_loose('mixed orders');

CREATE ROLE loose_reader;
GRANT SELECT ON g TO loose_reader;
ALTER TABLE g ENABLE ROW LEVEL SECURITY;
CREATE POLICY some_rows ON g USING (other % 4 <> 0 AND a <> 1);
SET ROLE loose_reader;
SELECT is(pg_temp.loose('g_i', 'SELECT a, b, max(c)::float8 FROM g GROUP BY a, b'), 'ok', 'hidden rows stand for no group');
RESET ROLE;
DROP OWNED BY loose_reader;
DROP ROLE loose_reader;

RESET random_page_cost;
RESET cpu_operator_cost;
CREATE TABLE p (lane text, id int) PARTITION BY RANGE (id);
CREATE TABLE p_low PARTITION OF p FOR VALUES FROM (0) TO (50000) USING mvpbt_heap;
CREATE TABLE p_high (id int, lane text) USING mvpbt_heap;
ALTER TABLE p ATTACH PARTITION p_high DEFAULT;
INSERT INTO p SELECT 'lane' || i % 3, i FROM generate_series(1, 100000) i;
CREATE INDEX ON p USING mvpbt (lane, id);
ANALYZE p;
SELECT unnest(ARRAY[is(pg_temp.loose('p_high_lane_id_idx', q), 'ok', 'partitions: ' || q),
                    cmp_ok(pg_temp.buffers_of(q), '<=', 16, 'by default, and with a seek for each group')])
FROM unnest(ARRAY['SELECT DISTINCT lane FROM p', 'SELECT lane, min(id), max(id) FROM p GROUP BY 1']) q;

CREATE TABLE sales USING mvpbt_heap AS SELECT i % 20 AS shop, i AS day FROM generate_series(1, 30000) i;
CREATE INDEX ON sales USING mvpbt (shop);
ANALYZE sales;
SELECT doesnt_match(pg_temp.plan_of('SELECT DISTINCT shop FROM sales WHERE day > 28000'), 'Loose',
                    'not under a filter that the first rows of each group may fail');

SELECT set_config(name, 'on', false) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query') \gset
SELECT matches(pg_temp.plan_of('SELECT DISTINCT lane FROM p', 'ANALYZE'),
               'Gather[^\n]*actual[^\n]*rows=3[. ].*Launched: 1.*Loose Scan', 'in a parallel worker');
SET mvpbt.enable_loose_scan = off;
SELECT doesnt_match(pg_temp.plan_of('SELECT DISTINCT lane FROM p'), 'Loose', 'a setting turns it off');

SELECT * FROM finish();
