-- What the server does on the table's side still happens when a scan skips it.
\i test/truth.sql
SELECT no_plan();
SET client_min_messages = warning;
SET enable_seqscan = off;
SET enable_bitmapscan = off;

-- WHERE CURRENT OF, on rows whose HOT root has been pruned
CREATE TABLE hot (k int, v int) USING mvpbt_heap;
CREATE INDEX hot_k ON hot USING mvpbt (k);
INSERT INTO hot VALUES (1, 0), (2, 0), (3, 0);
UPDATE hot SET v = 1;
VACUUM hot;
UPDATE hot SET v = 2 WHERE k = 2;
SELECT matches(pg_temp.plan_of('DECLARE c CURSOR FOR SELECT k FROM hot ORDER BY k'), 'Index Only Scan', 'the cursor reads the index alone');
BEGIN;
DECLARE c CURSOR FOR SELECT k FROM hot ORDER BY k;
MOVE c;
DELETE FROM hot WHERE CURRENT OF c;
MOVE c;
UPDATE hot SET v = v + 10 WHERE CURRENT OF c;
UPDATE hot SET v = v + 10 WHERE CURRENT OF c;
COMMIT;
SELECT results_eq('SELECT k, v FROM hot ORDER BY k', 'VALUES (2, 22), (3, 1)', 'and finds its rows');

-- A row comparison that is not leakproof must not meet hidden rows.
CREATE ROLE regress_clerk;
CREATE TABLE pay (id int, salary numeric, grade int, who text) USING mvpbt_heap;
CREATE INDEX pay_salary ON pay USING mvpbt (id, salary);
INSERT INTO pay VALUES (7, 5000, 5000, 'boss');
CREATE VIEW own_pay WITH (security_barrier) AS SELECT * FROM pay WHERE who = current_user;
CREATE TABLE all_pay (LIKE pay) PARTITION BY LIST (id);
CREATE FUNCTION rows_met(command text) RETURNS text[] LANGUAGE sql AS $$
    SELECT array_agg(coalesce(substring(pg_temp.plan_of(format(command, bound), 'ANALYZE') FROM 'Removed by Filter: (\d+)'), '0'))
    FROM unnest('{4999,5001}'::int[]) bound
$$;
\set condition 'WHERE id >= 7 AND id <= 7 AND (id, salary) >= (7, %s::numeric) AND who IS NULL'
SELECT is(rows_met('SELECT * FROM pay ' || :'condition'), '{1,0}', 'the comparison narrows an ordinary scan');
GRANT SELECT, DELETE ON pay, own_pay, all_pay TO regress_clerk;
SET ROLE regress_clerk;
SELECT is(rows_met('DELETE FROM own_pay ' || :'condition'), '{1,1}', 'but not behind a security barrier');
RESET ROLE;
ALTER TABLE all_pay ATTACH PARTITION pay DEFAULT;
ALTER TABLE all_pay ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON all_pay USING (who = current_user);
SET ROLE regress_clerk;
SELECT is(rows_met('SELECT * FROM all_pay ' || :'condition'), '{1,1}', 'nor behind a parent''s policy');
RESET ROLE;
ALTER TABLE pay ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON pay USING (who = current_user);
SET ROLE regress_clerk;
SELECT is(rows_met('SELECT * FROM pay ' || :'condition'), '{1,1}', 'nor behind the table''s own');
RESET ROLE;
DROP INDEX pay_salary;
CREATE INDEX pay_grade ON pay USING mvpbt (id, grade);
SET ROLE regress_clerk;
SELECT is(rows_met('SELECT * FROM pay WHERE id >= 7 AND id <= 7 AND (id, grade) >= (7, %s)'), '{1,0}',
    'a leakproof comparison narrows it even there');
RESET ROLE;
DROP OWNED BY regress_clerk;
DROP ROLE regress_clerk;

-- A plain PBT uses the visibility map, as B-tree does.
CREATE TABLE plain (k int, pad text);
CREATE INDEX plain_k ON plain USING mvpbt (k) WITH (version_aware = off);
INSERT INTO plain SELECT i, repeat('x', 200) FROM generate_series(1, 500) i;
VACUUM ANALYZE plain;
SELECT matches(pg_temp.plan_of('SELECT count(*) FROM plain', 'ANALYZE'), 'Heap Fetches: 0', 'a vacuumed table is not visited');
DELETE FROM plain WHERE k = 1;
SELECT matches(pg_temp.plan_of('SELECT count(*) FROM plain', 'ANALYZE'), 'Heap Fetches: [1-9]\d\n', 'a changed page is');
SELECT is(pg_temp.agrees('plain_k', 'SELECT count(*) FROM plain', 'Index Only Scan'), 'ok', 'and the count is right');

-- Only an mvpbt index makes a HOT update look at its page once more.
CREATE TABLE spared (k int, v int) USING mvpbt_heap WITH (fillfactor = 10);
CREATE FUNCTION hits_of_update() RETURNS int LANGUAGE plpgsql AS $$
BEGIN
    TRUNCATE spared;
    INSERT INTO spared SELECT i, 0 FROM generate_series(1, 10) i;
    RETURN substring(pg_temp.plan_of('UPDATE spared SET v = 1', 'ANALYZE, BUFFERS') FROM 'shared hit=(\d+)');
END $$;
SELECT min(hits_of_update()) AS unindexed FROM generate_series(1, 2) \gset
CREATE INDEX spared_k ON spared USING mvpbt (k);
SELECT is(min(hits_of_update()) - :unindexed, 10, 'a table without one is spared that') FROM generate_series(1, 2);

SELECT * FROM finish();
