-- The three phases of GC, VACUUM, plain PBT and append placement.
\i test/truth.sql
SELECT no_plan();
SET enable_seqscan = off;
SET enable_bitmapscan = off;
CREATE TABLE t (k int, v int) USING mvpbt_heap WITH (autovacuum_enabled = off);
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (v) WITH (automerge = off);
CREATE VIEW pn AS SELECT entries FROM mvpbt_partitions('t_k') WHERE kind = 'active';
CREATE PROCEDURE churn(scan bool) LANGUAGE plpgsql AS $$
BEGIN
    FOR i IN 1..300 LOOP
        IF scan THEN
            UPDATE t SET v = v + 1 WHERE k = 1;
        ELSE
            UPDATE t SET v = v + 1 WHERE k + 0 = 1 AND ctid > '(0,0)';
        END IF;
        COMMIT;
    END LOOP;
END $$;
INSERT INTO t VALUES (1, 0);

CALL churn(false);
SELECT is(entries, 301::bigint, 'with no scan to flag them, versions stay in PN') FROM pn;
SELECT mvpbt_evict('t_k');
SELECT is(sum(entries), 1::numeric, 'phase 3: eviction drops them') FROM mvpbt_partitions('t_k');
CALL churn(true);
SELECT cmp_ok(entries, '<', 30::bigint, 'phases 1 and 2: scans flag, writers clean') FROM pn;
SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k');
SELECT is(sum(entries), 1::numeric, 'a merge brings halves together') FROM mvpbt_partitions('t_k');
SET mvpbt.gc = off;
CALL churn(true);
SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k');
SELECT is(sum(entries), 301::numeric, 'with GC off, every version stays') FROM mvpbt_partitions('t_k');
SELECT is(pg_temp.agrees('t_k', 'SELECT k, v FROM t WHERE k = 1'), 'ok', 'and only one is seen');
RESET mvpbt.gc;

CREATE TABLE big USING mvpbt_heap WITH (autovacuum_enabled = off) AS SELECT generate_series(1, 300000) k;
CREATE INDEX big_k ON big USING mvpbt (k) WITH (automerge = off);
DELETE FROM big WHERE k <= 20000 AND k % 20 = 0;
SELECT pg_stat_force_next_flush();
SELECT pg_stat_get_blocks_fetched('big_k'::regclass) AS before \gset
VACUUM (INDEX_CLEANUP on) big;
SELECT pg_stat_force_next_flush();
SELECT cmp_ok(pg_stat_get_blocks_fetched('big_k'::regclass) - :before, '<', min(leaf_pages) / 2,
              'VACUUM does not scan a version-aware index')
FROM mvpbt_partitions('big_k') WHERE matter > 0;

CREATE TABLE plain (k int, v int) WITH (autovacuum_enabled = off);
CREATE INDEX plain_k ON plain USING mvpbt (k) WITH (version_aware = off);
CREATE INDEX ON plain (v);
INSERT INTO plain SELECT i, i FROM generate_series(1, 3000) i;
SELECT mvpbt_evict('plain_k');
UPDATE plain SET v = -v WHERE k % 3 = 0;
DELETE FROM plain WHERE k % 2 = 0;
VACUUM plain;
INSERT INTO plain SELECT i + 5000, i FROM generate_series(1, 3000) i;
SELECT is(pg_temp.agrees('plain_k', 'SELECT k, v FROM plain WHERE k < 4000 ORDER BY k', 'Index Scan'), 'ok',
          'a PBT does not return reused TIDs');
SELECT mvpbt_evict('plain_k'), mvpbt_merge('plain_k');
SELECT is(sum(entries), 4500::numeric, 'and a merge removes them') FROM mvpbt_partitions('plain_k');

RESET enable_seqscan;
CREATE TABLE p (id int, pad text) USING mvpbt_heap WITH (autovacuum_enabled = off);
CREATE VIEW places AS SELECT id, (ctid::text::point)[0] AS block FROM p;
INSERT INTO p SELECT i, repeat('x', 776) FROM generate_series(0, 199) i;
DELETE FROM p WHERE id % 10 = 0 OR id BETWEEN 50 AND 57 OR id BETWEEN 120 AND 127;
VACUUM p;
INSERT INTO p SELECT i, repeat('x', 776) FROM generate_series(1000, 1029) i;
SELECT is(array_agg(block ORDER BY first), '{5,12,20,21}',
          'new rows pass over small gaps: half-empty pages in order, then the end')
FROM (SELECT block, min(id) first FROM places WHERE id >= 1000 GROUP BY 1) x;
UPDATE p SET pad = repeat('y', 1900) WHERE id = 1;
SELECT is(block, 21::float8, 'so does a version that leaves its page') FROM places WHERE id = 1;
SELECT format('UPDATE p SET pad = pad WHERE (id + %s) %% 3 = 0', i), 'VACUUM p' FROM generate_series(1, 40) i \gexec
SELECT cmp_ok(pg_relation_size('p') / 8192, '<=', 52::bigint, 'the table stays bounded under churn');
SELECT * FROM finish();
