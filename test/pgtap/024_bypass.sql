-- A writer that calls heap directly never leaves a wrong row, and ordinary
-- writers are never taken for one.
\i test/truth.sql
SELECT no_plan();
SET client_min_messages = error;

CREATE TABLE t (k int, v int) USING mvpbt_heap;
CREATE UNIQUE INDEX t_k ON t USING mvpbt (k) INCLUDE (v);
CREATE PROCEDURE refill() LANGUAGE sql AS $$
    TRUNCATE t;
    INSERT INTO t SELECT i, i FROM generate_series(1, 300) i;
$$;

-- For the length of the command the table is plain heap, as it is to such a writer.
CREATE PROCEDURE set_method(method name) LANGUAGE sql AS $$
    UPDATE pg_class SET relam = (SELECT oid FROM pg_am WHERE amname = method) WHERE oid = 't'::regclass
$$;
CREATE PROCEDURE bypass(command text) LANGUAGE plpgsql AS $$
BEGIN
    CALL set_method('heap');
    EXECUTE command;
    CALL set_method('mvpbt_heap');
END $$;

CREATE FUNCTION state() RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    answers text := concat_ws(' ',
        pg_temp.agrees('t_k', 'SELECT k, v FROM t WHERE k > 0', 'Index Only Scan'),
        pg_temp.agrees('t_k', 'SELECT k, v, xmin FROM t WHERE k > 0', 'Index Scan'),
        pg_temp.agrees('t_k', 'SELECT count(*) FROM t WHERE k > 0', 'Bitmap'),
        (SELECT string_agg(problem, '; ') FROM mvpbt_check('t_k') problem));
BEGIN
    RETURN replace(answers, 'ok ok ok', 'ok') || ' ' || mode FROM mvpbt_stat_indexes;
END $$;

CALL refill();
CALL bypass('DELETE FROM t WHERE k % 3 = 0');
SELECT is(state(), 'ok rechecking', 'the commit notices');
INSERT INTO t VALUES (3, 0);
SELECT is(state(), 'ok rechecking', 'the key of such a row is free');
SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k') \gset
SELECT is(state(), 'ok rechecking', 'the mark outlives a merge');
VACUUM t;
SELECT is(state(), 'ok mvpbt', 'VACUUM takes it off');
INSERT INTO t SELECT i, i FROM generate_series(1000, 1300) i;
SELECT is(state(), 'ok mvpbt', 'and the TIDs can be reused');

CALL refill();
BEGIN;
CALL bypass('DELETE FROM t WHERE k > 10');
SELECT is(state(), 'ok rechecking', 'the transaction''s own scans notice');
ROLLBACK;
VACUUM t;
SELECT is(state(), 'ok mvpbt', 'a rollback loses no row');

BEGIN;
DELETE FROM t WHERE k > 200;
SAVEPOINT s;
DELETE FROM t WHERE k > 100;
ROLLBACK TO s;
CALL bypass('DELETE FROM t WHERE k = 1');
RELEASE s;
PREPARE TRANSACTION 'bypass';
COMMIT PREPARED 'bypass';
SELECT is(state(), 'ok rechecking', 'one row among others, under savepoints, in a prepared transaction');

BEGIN;
DELETE FROM t;
SAVEPOINT s;
CALL refill();
RELEASE s;
CALL bypass('DELETE FROM t WHERE k = 1');
COMMIT;
SELECT is(state(), 'ok rechecking', 'after a TRUNCATE');

CALL refill();
BEGIN;
CALL bypass('DELETE FROM t WHERE k = 1');
CREATE INDEX t_v ON t USING mvpbt (v);
COMMIT;
SELECT results_eq('SELECT indexrelname::text COLLATE "default", mode FROM mvpbt_stat_indexes ORDER BY 1',
    $$VALUES ('t_k', 'rechecking'), ('t_v', 'mvpbt')$$, 'an index built afterwards has missed nothing');
DROP INDEX t_v;

-- No false alarms
CALL refill();
BEGIN;
UPDATE t SET k = -k WHERE k > 290;
SAVEPOINT s;
DELETE FROM t WHERE k > 100;
CALL refill();
DELETE FROM t WHERE k > 200;
ROLLBACK TO s;
DELETE FROM t WHERE k < 0;
SAVEPOINT inner_s;
CALL refill();
DELETE FROM t WHERE k = 5;
COMMIT;
SELECT is(state(), 'ok mvpbt', 'savepoints and truncations raise no alarm');
BEGIN;
DROP INDEX t_k;
ALTER TABLE t SET ACCESS METHOD heap;
COMMIT;
BEGIN;
DELETE FROM t WHERE k > 250;
ALTER TABLE t SET ACCESS METHOD mvpbt_heap;
CREATE UNIQUE INDEX t_k ON t USING mvpbt (k) INCLUDE (v);
COMMIT;
SELECT is(state(), 'ok mvpbt', 'nor do deletes from before the table moved over');
BEGIN;
TRUNCATE t;
ALTER TABLE t SET ACCESS METHOD heap;
INSERT INTO t VALUES (1, 1), (2, 2);
DELETE FROM t WHERE k = 2;
SAVEPOINT s;
ALTER TABLE t SET ACCESS METHOD mvpbt_heap;
SELECT is(state(), 'ok mvpbt', 'nor a move after a truncation');
CALL refill();
SELECT is(state(), 'ok mvpbt', 'nor a truncation after a move');
COMMIT;
SET track_counts = off;
BEGIN;
DELETE FROM t WHERE k > 200;
CALL refill();
DELETE FROM t WHERE k > 200;
COMMIT;
SELECT is(state(), 'ok mvpbt', 'nor does track_counts = off');
RESET track_counts;

-- A version-aware file under a plain heap table, as a tool that swaps files can leave it
CALL set_method('heap');
DELETE FROM t WHERE k > 10;
VACUUM t;
SET enable_seqscan = off;
SELECT is((SELECT count(*) FROM t WHERE k > 0), 10::bigint, 'a stale index does not answer');
SELECT is(mode, 'stale', 'the view says so') FROM mvpbt_stat_indexes;
SELECT matches(mvpbt_check('t_k'), 'its table does not use mvpbt_heap', 'and so does the check');
SELECT throws_ok('INSERT INTO t VALUES (500, 0)', 'XX002', 'index "t_k" cannot be used', 'it vouches for no key');
REINDEX INDEX t_k;
SELECT is(pg_temp.agrees('t_k', 'SELECT k FROM t WHERE k > 0'), 'ok', 'REINDEX mends it');
CALL set_method('mvpbt_heap');
SELECT matches(mvpbt_check('t_k'), 'built as a plain PBT', 'the check also finds an index that lost its versions');

SELECT * FROM finish();
