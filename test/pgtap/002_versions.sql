-- Versions within one session: commands, savepoints, HOT chains and TID reuse.
\i test/truth.sql
SELECT no_plan();
CREATE TABLE t (k int, v int, note text) USING mvpbt_heap WITH (fillfactor = 50, autovacuum_enabled = off);
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (v) WITH (automerge = off);
CREATE FUNCTION pg_temp.sound(what text) RETURNS text LANGUAGE sql AS
$$ SELECT is(pg_temp.agrees('t_k', 'SELECT k, v FROM t WHERE k >= 0', 'Index Only Scan'), 'ok', what) $$;
INSERT INTO t SELECT i, i FROM generate_series(1, 50) i;

UPDATE t SET note = 'hot';
UPDATE t SET note = 'hotter' WHERE k = 1;
SELECT is(count(*), 50::bigint, 'a HOT update writes no record') FROM mvpbt_records('t_k');
VACUUM t;
DELETE FROM t WHERE k = 1;
SELECT is(tid, '(0,1)', 'anti-matter names the root of a pruned chain')
FROM mvpbt_records('t_k') WHERE record = 'tombstone';
SELECT pg_temp.sound('after HOT updates');

BEGIN;
UPDATE t SET v = -v WHERE k < 10;
SAVEPOINT a;
DELETE FROM t WHERE k < 20;
INSERT INTO t VALUES (100, 100);
SELECT mvpbt_evict('t_k');
SELECT pg_temp.sound('inside a savepoint');
ROLLBACK TO a;
UPDATE t SET k = k + 1000 WHERE k < 15;
SELECT k FROM t WHERE k = 30 FOR UPDATE;
SELECT pg_temp.sound('after its rollback');
COMMIT;
SELECT pg_temp.sound('after the commit');
SELECT cmp_ok(sum(unsettled), '>', 0::bigint, 'running ids are listed') FROM mvpbt_partitions('t_k');
VACUUM (INDEX_CLEANUP off) t;
SELECT is(sum(unsettled), 0::bigint, 'VACUUM settles them') FROM mvpbt_partitions('t_k');
SELECT pg_temp.sound('after settling');

SET enable_seqscan = off;
WITH changed AS (UPDATE t SET k = k + 1 WHERE k > 0 RETURNING 1)
SELECT is(count(*), 49::bigint, 'a command does not see its own rows') FROM changed;
RESET enable_seqscan;

TRUNCATE t;
INSERT INTO t VALUES (5, 1);
SELECT mvpbt_evict('t_k');
DELETE FROM t;
VACUUM t;
INSERT INTO t VALUES (5, 2);
SELECT is(ctid, '(0,1)', 'the TID is reused under the same key') FROM t;
SELECT pg_temp.sound('with a reused TID');
DELETE FROM t;
SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k');
SELECT pg_temp.sound('with both rows of that TID gone');

BEGIN;
INSERT INTO t SELECT i, i FROM generate_series(1, 30) i;
DECLARE early CURSOR FOR SELECT k FROM t;
DELETE FROM t WHERE k < 10;
UPDATE t SET note = 'hot' WHERE k = 20;
CLOSE early;
REINDEX INDEX t_k;
SELECT pg_temp.sound('built over own changes');
COMMIT;

SELECT lives_ok($$CREATE INDEX t_btree ON t (v); CREATE INDEX t_brin ON t USING brin (k);
                  CREATE INDEX t_gin ON t USING gin ((ARRAY[v]))$$, 'other index types build');
INSERT INTO t SELECT 77, 77, string_agg(md5(i::text), '') FROM generate_series(1, 2000) i;
UPDATE t SET v = 78 WHERE k IN (77, 11);
SELECT is(length(note), 64000, 'TOAST works') FROM t WHERE k = 77;
SELECT is(pg_temp.agrees('t_btree', 'SELECT * FROM t WHERE v = 78'), 'ok', 'B-tree');
SELECT is(pg_temp.agrees('t_gin', 'SELECT * FROM t WHERE ARRAY[v] @> ''{78}'''), 'ok', 'GIN');
DROP INDEX t_k;
SELECT is(pg_temp.agrees('t_brin', 'SELECT * FROM t WHERE k = 77'), 'ok', 'BRIN');
SELECT * FROM finish();
