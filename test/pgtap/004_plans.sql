-- Keyset pagination and parallel scans.
\i test/truth.sql
SELECT no_plan();
CREATE TABLE t USING mvpbt_heap WITH (autovacuum_enabled = off) AS
SELECT i % 4 AS a, nullif(i, 777) AS b, i % 11 AS c FROM generate_series(1, 150000) i ORDER BY hashint4(i);
CREATE INDEX t_ab ON t USING mvpbt (a, b) WITH (automerge = off);
UPDATE t SET b = b + 1 WHERE c = 3;
SELECT mvpbt_evict('t_ab');
DELETE FROM t WHERE b % 97 = 0;
ANALYZE t;

SELECT is(pg_temp.agrees('t_ab', format('SELECT %s FROM t WHERE %s ORDER BY %s LIMIT 40', x, c, o), 'Index'),
          'ok', c || ' by ' || o)
FROM unnest(ARRAY['(a, b) > (2, 100002)', '(a, b) <= (1, 501)', '(1, 501) < (a, b)', '(a, b) >= (3, NULL)',
                  '(a, b) > (1, 149990) AND a > 1', '(a, b) < (2, 10) AND a <= 1',
                  '(a, b) > (1, (SELECT 70001::bigint))']) c,
     unnest(ARRAY['a, b', 'a DESC, b DESC']) o, unnest(ARRAY['a, b', 'a, b, c = 99']) x;
SELECT cmp_ok(pg_temp.buffers_of('SELECT a, b FROM t WHERE (a, b) > (2, 100002) ORDER BY a, b LIMIT 5'),
              '<', 10, 'a row comparison starts at its place');

SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_index_scan_size = 0;
SET min_parallel_table_scan_size = 0;
ALTER TABLE t SET (parallel_workers = 2);
SELECT is(pg_temp.agrees('t_ab', q, 'Parallel Index Only Scan'), 'ok', q)
FROM unnest(ARRAY['SELECT count(*), sum(b) FROM t WHERE a >= 1',
                  'SELECT count(*), sum(b) FROM t WHERE a IN (0, 2, 7) AND b > 5000',
                  'SELECT count(*), sum(b) FROM t WHERE a >= 0 AND b BETWEEN 5000 AND 140000',
                  'SELECT count(*), sum(b) FROM t WHERE (a, b) > (1, 5000)',
                  'SELECT a, b FROM t WHERE a < 3 AND sqrt(b) > 3 ORDER BY a, b',
                  'SELECT a, b FROM t WHERE a < 3 AND sqrt(b) > 3 ORDER BY a DESC, b DESC']) q;
SELECT matches(pg_temp.plan_of('SELECT a, b FROM t WHERE (a, b) > (2, 5000) AND sqrt(b) > 380', 'ANALYZE'),
               'Gather.*Launched: [12].*Parallel Index Only[^\n]*\n *Index Cond: \(ROW', 'workers get a row comparison');
SET random_page_cost = 0;
SELECT is(pg_temp.agrees('t_ab', 'SELECT sum(c) FROM t WHERE a >= 2', 'Parallel Index Scan'), 'ok',
          'a parallel scan that fetches rows');
SELECT * FROM finish();
