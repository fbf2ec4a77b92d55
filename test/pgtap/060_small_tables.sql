-- The planner knows how many of a table's versions are live, and plans again when it has grown.
\i test/truth.sql
SELECT no_plan();

-- One transaction keeps its own dead versions, as an old snapshot would.
CREATE TABLE counter (id int PRIMARY KEY WITH (mvpbt), n int, pad char(200)) USING mvpbt_heap;
INSERT INTO counter SELECT generate_series(1, 10), 0, '';
VACUUM ANALYZE counter;
PREPARE count_one AS UPDATE counter SET n = n + 1 WHERE id = 1;
SELECT matches(pg_temp.plan_of('EXECUTE count_one'), 'Seq Scan', 'one page is scanned, as with B-tree');
BEGIN;
DO $$ BEGIN FOR i IN 1..3000 LOOP EXECUTE 'EXECUTE count_one'; END LOOP; END $$;
SELECT matches(pg_temp.plan_of('EXECUTE count_one'), 'Index Scan', 'the cached plan goes when the table swells');
SELECT matches(pg_temp.plan_of('SELECT n FROM counter'), 'Index Scan[^\n]* rows=10 ',
               'even all rows are read through the index, and their number is known');
SELECT is(pg_temp.agrees('counter_pkey', 'SELECT id, n FROM counter'), 'ok', 'they are the table''s');
COMMIT;
VACUUM FULL counter;
SELECT matches(pg_temp.plan_of('SELECT n FROM counter'), 'Seq Scan', 'a small table is scanned again');

-- A B-tree that is no twin is charged for the dead versions.
CREATE TABLE hot (id int, shard int, n int, pad char(200)) USING mvpbt_heap;
INSERT INTO hot SELECT i, 0, 0, '' FROM generate_series(1, 5000) i;
CREATE INDEX hot_mvpbt ON hot USING mvpbt (id, shard);
CREATE UNIQUE INDEX hot_btree ON hot (id);
ANALYZE hot;
BEGIN;
DO $$ BEGIN FOR i IN 1..500 LOOP UPDATE hot SET n = n + 1 WHERE id = 1; END LOOP; END $$;
SELECT matches(pg_temp.plan_of('SELECT n FROM hot WHERE id = 1'), 'hot_mvpbt', 'a bloated B-tree is passed over');
COMMIT;

CREATE TABLE twins (id int PRIMARY KEY, n int) USING mvpbt_heap;
INSERT INTO twins SELECT generate_series(1, 5000), 0;
CREATE INDEX twins_mvpbt ON twins USING mvpbt (id);
ANALYZE twins;
SELECT matches(pg_temp.plan_of('SELECT n FROM twins WHERE id = 1'), 'twins_mvpbt',
               'a B-tree on the same columns is passed over before it is bloated');
SELECT doesnt_match(pg_temp.plan_of('SELECT hot.n FROM hot LEFT JOIN twins USING (id)'), 'Join',
                    'and still proves its key unique');

-- A queue, analyzed with no page, or with pages that hold no live row.
CREATE FUNCTION pg_temp.worst_fetch(leftover bool) RETURNS int LANGUAGE plpgsql AS $$
BEGIN
    CREATE TABLE jobs (id int PRIMARY KEY WITH (mvpbt), state text, run_at int) USING mvpbt_heap;
    CREATE INDEX ON jobs USING mvpbt (state);
    CREATE INDEX ON jobs USING mvpbt (run_at);
    INSERT INTO jobs SELECT -i, 'done', i FROM generate_series(1, 500) i WHERE leftover;
    DELETE FROM jobs;
    ANALYZE jobs;
    PREPARE fetch_job AS SELECT id FROM jobs WHERE state = 'new' ORDER BY run_at LIMIT 1 FOR UPDATE SKIP LOCKED;
    EXECUTE 'EXECUTE fetch_job';
    INSERT INTO jobs SELECT i, 'new', i FROM generate_series(1, 20000) i;
    FOR i IN 1..10 LOOP
        EXECUTE 'EXECUTE fetch_job';
    END LOOP;
    RETURN pg_temp.buffers_of('EXECUTE fetch_job');
END $$;
SELECT cmp_ok(pg_temp.worst_fetch(false), '<', 10, 'a queue analyzed while empty is not read whole for each job');
DEALLOCATE fetch_job;
DROP TABLE jobs;
SELECT cmp_ok(pg_temp.worst_fetch(true), '<', 20, 'nor one analyzed with dead rows only');

-- Changes that may not count, in PN and in a partition, with and without statistics.
CREATE TABLE undone (id int PRIMARY KEY WITH (mvpbt)) USING mvpbt_heap;
INSERT INTO undone SELECT generate_series(1, 5000);
BEGIN;
DELETE FROM undone;
SELECT matches(pg_temp.plan_of('TABLE undone'), 'rows=5\d{3} ', 'a running DELETE empties no estimate');
SELECT FROM mvpbt_evict('undone_pkey') \gset
ROLLBACK;
SELECT matches(pg_temp.plan_of('TABLE undone'), 'rows=5\d{3} ', 'nor one that was rolled back');
BEGIN;
INSERT INTO undone SELECT generate_series(5001, 17000);
ROLLBACK;
ANALYZE undone;
SELECT matches(pg_temp.plan_of('TABLE undone'), 'rows=5000 ', 'aborted rows overrule no ANALYZE');

SELECT * FROM finish();
