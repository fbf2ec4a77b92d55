-- Every way to end or move a version reaches the indexes.
\i test/truth.sql
SELECT no_plan();
CREATE TABLE t (id int, a int, s text, note text) USING mvpbt_heap WITH (fillfactor = 80);
CREATE UNIQUE INDEX t_id ON t USING mvpbt (id);
CREATE INDEX t_a ON t USING mvpbt (a) INCLUDE (id);
CREATE FUNCTION folded(text) RETURNS text LANGUAGE plpgsql IMMUTABLE
AS 'BEGIN RETURN lower(left($1, 20)); EXCEPTION WHEN others THEN RETURN NULL; END';
CREATE INDEX t_s ON t USING mvpbt (folded(s)) WHERE a % 2 = 0;
CREATE INDEX t_btree ON t (s) WHERE id < 0;
CREATE INDEX t_brin ON t USING brin (id);
CREATE VIEW problems AS
SELECT mvpbt_check(i::regclass) FROM unnest(ARRAY['t_id', 't_a', 't_s']) i
UNION ALL SELECT v FROM pg_temp.agrees('t_a', 'SELECT a, id FROM t WHERE a > 0', 'Index Only Scan') v
WHERE v <> 'ok';

INSERT INTO t SELECT i, i % 50, 'S' || i FROM generate_series(1, 2000) i;
UPDATE t SET s = (SELECT string_agg(md5(g::text), '') FROM generate_series(1, 400) g) WHERE id % 100 = 0;
UPDATE t SET note = 'hot';
UPDATE t SET a = a + 1 WHERE id % 4 = 0;
DELETE FROM t WHERE id % 200 = 0;
SELECT is_empty('TABLE problems', 'HOT chains and toasted values');

INSERT INTO t SELECT i, 7, 'U' FROM generate_series(1900, 2100) i
ON CONFLICT (id) DO UPDATE SET a = excluded.a;
MERGE INTO t USING generate_series(2050, 2200) i ON id = i
WHEN MATCHED AND i % 2 = 0 THEN DELETE WHEN MATCHED THEN UPDATE SET a = 8
WHEN NOT MATCHED THEN INSERT VALUES (i, 2, 'M');
WITH gone AS (DELETE FROM t WHERE id < 20 RETURNING *) INSERT INTO t SELECT -id, a, s FROM gone;
SELECT is_empty('TABLE problems', 'ON CONFLICT, MERGE and a writing CTE');

DO $$
BEGIN
    FOR i IN 100..160 LOOP
        BEGIN
            UPDATE t SET a = a + 2, s = s || 'x' WHERE id = i;
            UPDATE t SET id = id + (i % 2) WHERE id = i;
        EXCEPTION WHEN unique_violation THEN
            DELETE FROM t WHERE id = i;
        END;
    END LOOP;
END $$;
SELECT is_empty('TABLE problems', 'subtransactions that fail');

BEGIN;
UPDATE t SET a = a + 2 WHERE id % 3 = 0;
REINDEX TABLE t;
DELETE FROM t WHERE id % 7 = 0;
SAVEPOINT s;
TRUNCATE t;
INSERT INTO t VALUES (1, 2, 'T');
ROLLBACK TO s;
UPDATE t SET a = a + 2 WHERE id % 5 = 0;
COMMIT;
SELECT is_empty('TABLE problems', 'rebuilds within a transaction');

VACUUM (FREEZE, INDEX_CLEANUP off) t;
SELECT is_empty('TABLE problems', 'VACUUM');
REINDEX TABLE CONCURRENTLY t;
DELETE FROM t WHERE id % 11 = 0;
SELECT is_empty('TABLE problems', 'REINDEX CONCURRENTLY');
VACUUM FULL t;
ALTER TABLE t SET UNLOGGED;
ALTER TABLE t ALTER note TYPE varchar, ADD extra int DEFAULT 5;
CREATE INDEX t_extra ON t USING mvpbt (extra);
DELETE FROM t WHERE id % 13 = 0;
SELECT is_empty($$TABLE problems UNION ALL SELECT mvpbt_check('t_extra')$$, 'rewrites');

SET min_parallel_table_scan_size = 0;
SET maintenance_work_mem = '128MB';
SELECT lives_ok('CREATE INDEX t_parallel ON t (a, id)', 'a parallel B-tree build');

CREATE TABLE parent (a int, b int) PARTITION BY LIST (a);
CREATE TABLE one PARTITION OF parent FOR VALUES IN (1) USING mvpbt_heap;
CREATE TABLE two PARTITION OF parent FOR VALUES IN (2) USING mvpbt_heap;
CREATE INDEX ON parent USING mvpbt (b);
INSERT INTO parent SELECT 1, generate_series(1, 100);
UPDATE parent SET a = 2 WHERE b % 2 = 0;
SELECT is(pg_temp.agrees('one_b_idx', 'SELECT b FROM one WHERE b > 0', 'Index Only Scan'), 'ok',
          'rows that move to another partition');
SELECT * FROM finish();
