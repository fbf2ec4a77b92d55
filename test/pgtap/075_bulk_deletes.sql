-- A command looks up its table's indexes once, and reads old keys straight from
-- the page. Every index must still hear of every row that ends.
\i test/truth.sql
SELECT no_plan();
CREATE FUNCTION pg_temp.sound(index_name text, query text, what text) RETURNS text LANGUAGE sql AS
$$ SELECT is(pg_temp.agrees(index_name, query, 'Index Only Scan'), 'ok', what) $$;

CREATE TABLE t (gone int, k int, name text) USING mvpbt_heap;
INSERT INTO t SELECT i, i, CASE WHEN i % 5 > 0 THEN repeat(i::text, i % 900) END FROM generate_series(1, 6000) i;
ALTER TABLE t DROP gone, ADD late int DEFAULT 7;

BEGIN;
DELETE FROM t WHERE k % 11 = 0;
CREATE INDEX t_k ON t USING mvpbt (k);
DELETE FROM t WHERE k % 11 = 1;
SELECT pg_temp.sound('t_k', 'SELECT k FROM t WHERE k > 0', 'a first index, between two deletes');
SAVEPOINT s;
DROP INDEX t_k;
CREATE INDEX t_late ON t USING mvpbt (late, name);
DELETE FROM t WHERE k % 11 = 2;
SELECT pg_temp.sound('t_late', 'SELECT name FROM t WHERE late = 7',
    'a column that no row stores, NULLs and compressed values');
ROLLBACK TO s;
DELETE FROM t WHERE k % 11 = 3;
COMMIT;
SELECT pg_temp.sound('t_k', 'SELECT k FROM t WHERE k > 0', 'an index that a rollback has brought back');

CREATE TABLE other USING mvpbt_heap AS SELECT generate_series(1, 6000) k;
CREATE INDEX other_k ON other USING mvpbt (k);
CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM other WHERE k = OLD.k;
    IF OLD.k = 3007 THEN
        REINDEX INDEX other_k;
    END IF;
    RETURN OLD;
END $$;
CREATE TRIGGER meddle BEFORE DELETE ON t FOR EACH ROW WHEN (OLD.k % 3 = 1) EXECUTE FUNCTION meddle();
DELETE FROM t WHERE k % 11 = 4;
DROP TRIGGER meddle ON t;
SELECT pg_temp.sound('t_k', 'SELECT k FROM t WHERE k > 0', 'deletes that a trigger interrupts');
SELECT pg_temp.sound('other_k', 'SELECT k FROM other WHERE k > 0', 'and those of the trigger');

WITH ended AS (DELETE FROM t WHERE k % 11 = 5 RETURNING k)
INSERT INTO other SELECT k FROM ended;
MERGE INTO t USING generate_series(1, 6000, 7) i ON k = i
WHEN MATCHED AND i % 2 = 0 THEN DELETE
WHEN MATCHED THEN UPDATE SET k = k + 6000;
SELECT pg_temp.sound('t_k', 'SELECT k FROM t WHERE k > 0', 'deletes and updates in one command');

CREATE TYPE pair AS (a int, b text);
CREATE TABLE pairs USING mvpbt_heap AS SELECT (i, 'x')::pair p FROM generate_series(1, 300) i;
CREATE INDEX pairs_p ON pairs USING mvpbt (p);
INSERT INTO pairs SELECT (i, 'y')::pair FROM generate_series(1, 300) i;
DELETE FROM pairs WHERE (p).a % 2 = 0;
SELECT pg_temp.sound('pairs_p', 'SELECT p FROM pairs WHERE p > (0, ''x'')::pair', 'keys that may not compare');
SELECT matches(pg_temp.plan_of('SELECT p FROM pairs WHERE p = (3, ''x'')::pair', 'ANALYZE'), 'Heap Fetches: 0',
    'are all found')
FROM set_config('enable_seqscan', 'off', true) a, set_config('enable_bitmapscan', 'off', true) b;
SELECT * FROM finish();
