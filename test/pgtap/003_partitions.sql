-- The bulk build, the planner's choice, and the filters.
\i test/truth.sql
SELECT no_plan();
CREATE TABLE t USING mvpbt_heap WITH (autovacuum_enabled = off) AS
SELECT i * 2 AS k, i % 100 AS v, repeat('x', 100) AS note
FROM generate_series(1, 200000) i ORDER BY hashint4(i);
SET maintenance_work_mem = '1MB';
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (v) WITH (automerge = off);
CREATE INDEX t_btree ON t (k) INCLUDE (v);
SELECT is(pg_temp.agrees('t_k', 'SELECT k, v FROM t WHERE k > 0 ORDER BY k', 'Index Only Scan'), 'ok',
          'a build that spills to disk');
SELECT cmp_ok(pg_relation_size('t_k'), '<', pg_relation_size('t_btree') * 6 / 10, 'it is dense');
UPDATE t SET v = v + 1 WHERE k % 20 = 0;
ANALYZE t;
SELECT matches(pg_temp.plan_of('SELECT sum(v) FROM t WHERE k <= 100000', 'ANALYZE'),
               'Index Only Scan using t_k .*Heap Fetches: 0', 'chosen unaided, and visits no row');
BEGIN;
SELECT pg_stat_get_xact_blocks_fetched('t'::regclass) AS before \gset
DROP INDEX t_btree;
SELECT sum(v) FROM t WHERE k <= 100000 \gset
SELECT is(pg_stat_get_xact_blocks_fetched('t'::regclass), :before::bigint, 'and reads no table page');
COMMIT;

CREATE TABLE f (a int, b text) USING mvpbt_heap WITH (autovacuum_enabled = off);
CREATE INDEX f_ab ON f USING mvpbt (a, b) WITH (automerge = off);
INSERT INTO f SELECT i * 2, 'b' FROM generate_series(1, 5000) i;
SELECT mvpbt_evict('f_ab');
SET enable_seqscan = off;
SET enable_bitmapscan = off;
CREATE VIEW counts AS SELECT * FROM mvpbt_stat_indexes WHERE indexrelname = 'f_ab';
SELECT is(sum((SELECT count(*) FROM f WHERE a = i * 2 AND b = 'b')), 2000::numeric, 'present keys are found')
FROM generate_series(1, 2000) i;
SELECT sum((SELECT count(*) FROM f WHERE a = i * 2 AND b = 'c')) FROM generate_series(1, 2000) i \gset
SELECT cmp_ok(skipped_by_bloom, '>=', 1960::bigint, 'the Bloom filter passes at most 2%') FROM counts;
SELECT sum((SELECT count(*) FROM f WHERE a = i * 2 + 1)) FROM generate_series(1, 2000) i \gset
SELECT cmp_ok(skipped_by_prefix_bloom, '>=', 1800::bigint, 'the prefix filter at most 10%') FROM counts;
SELECT count(*) FROM f WHERE a > 10000 \gset
SELECT is(skipped_by_range, 1::bigint, 'the key range filter skips') FROM counts;
SELECT * FROM finish();
