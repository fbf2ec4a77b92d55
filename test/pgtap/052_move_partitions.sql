-- Moving partitioned tables, and single partitions.
\i test/truth.sql
\i test/moves.sql
SELECT no_plan();
SET client_min_messages = warning;

-- Two levels, a partition with its columns in another order, and foreign keys both ways.
CREATE TABLE lane (id int PRIMARY KEY);
CREATE TABLE task (lane int REFERENCES lane, id int, tag name, done boolean DEFAULT false, PRIMARY KEY (lane, id))
    PARTITION BY LIST (lane);
CREATE TABLE task_1 PARTITION OF task FOR VALUES IN (1);
CREATE TABLE task_2 PARTITION OF task FOR VALUES IN (2) PARTITION BY HASH (id);
CREATE TABLE task_2a PARTITION OF task_2 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE task_2b (done boolean, tag name, id int NOT NULL, lane int NOT NULL);
ALTER TABLE task_2 ATTACH PARTITION task_2b FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE INDEX task_next ON task (tag, (id + 1)) WITH (fillfactor = 60) WHERE NOT done;
CREATE UNIQUE INDEX task_1_tag ON task_1 (tag) WHERE tag IS NOT NULL;
COMMENT ON INDEX task_next IS 'kept';
ALTER INDEX task_next ALTER COLUMN 2 SET STATISTICS 9;
CREATE TABLE note (lane int, id int, FOREIGN KEY (lane, id) REFERENCES task ON DELETE CASCADE)
    PARTITION BY RANGE (id);
CREATE TABLE note_all PARTITION OF note DEFAULT;
INSERT INTO lane VALUES (1), (2), (3);
INSERT INTO task SELECT 1 + i % 2, i / 2, 'tag' || i FROM generate_series(2, 600) i;
ANALYZE task;
SELECT pg_temp.description('task') AS before, pg_temp.description('lane') AS lane_before \gset

CREATE FUNCTION pg_temp.works(state text) RETURNS SETOF text LANGUAGE plpgsql AS $$
BEGIN
    RETURN NEXT lives_ok('INSERT INTO task VALUES (1, 1), (2, 1), (2, 3) ON CONFLICT (lane, id)
        DO UPDATE SET done = NOT task.done', state || ': an upsert through the parent');
    RETURN NEXT lives_ok($q$INSERT INTO task VALUES (1, -1, 'tag4') ON CONFLICT DO NOTHING$q$,
        'and one that meets a partition''s own index');
    RETURN NEXT throws_ok('INSERT INTO task VALUES (2, 1)', '23505', NULL, 'the key holds');
    RETURN NEXT throws_ok('INSERT INTO note VALUES (2, -1)', '23503', NULL, 'the foreign key on it holds');
    RETURN NEXT throws_ok('DELETE FROM lane', '23503', NULL, 'and the one from it');
    RETURN NEXT is(pg_temp.agrees('task_2b_pkey', 'SELECT lane, id FROM task WHERE lane = 2 AND id > 0'), 'ok',
        'the index answers');
END $$;

CALL mvpbt_adopt('task');
CALL mvpbt_adopt('lane');
SELECT is(pg_temp.methods('task'), '{mvpbt,mvpbt_heap}', 'every partition and index moves');
SELECT is(pg_temp.in_btree_terms(pg_temp.description('task')), :'before', 'and keeps all else');
SELECT pg_temp.works('adopted');
SELECT pg_temp.description('task') AS adopted \gset

CREATE TABLE task_3 PARTITION OF task FOR VALUES IN (3);
SELECT is(array_agg(mode), '{mvpbt,mvpbt}', 'a later partition is version-aware')
FROM mvpbt_stat_indexes WHERE relname = 'task_3';
ALTER TABLE task DETACH PARTITION task_3;
DROP TABLE task_3;
CREATE TABLE task_3 (LIKE task) USING heap;
ALTER TABLE task ATTACH PARTITION task_3 FOR VALUES IN (3);
CALL mvpbt_adopt('task_3');
SELECT is(array_agg(mode), '{mvpbt,mvpbt}', 'an attached heap can be adopted by itself')
FROM mvpbt_stat_indexes WHERE relname = 'task_3';
\set ON_ERROR_STOP off
CALL mvpbt_revert('task_3');
\set ON_ERROR_STOP on
SELECT is(:'SQLSTATE'::text, '55000', 'but not reverted under a parent''s mvpbt index');
ALTER TABLE task DETACH PARTITION task_3;
DROP TABLE task_3;

CALL mvpbt_revert('task');
CALL mvpbt_revert('lane');
SELECT is(pg_temp.description('task'), :'before', 'reverting gives back the old definitions');
SELECT is(pg_temp.description('lane'), :'lane_before', 'of the referenced table too');
SELECT pg_temp.works('reverted');

SELECT matches(string_agg(line, E'\n'), 'task_1_pkey stays a B-tree: it belongs to an index of the',
    'a partition by itself keeps the indexes of its parent')
FROM mvpbt_convert('task_1') line;
SELECT count(*) FROM mvpbt_convert('task') \gset
SELECT results_eq($$SELECT indexrelname::text COLLATE "default" FROM mvpbt_stat_indexes WHERE relname = 'task_1'
    ORDER BY 1$$, ARRAY['task_1_tag', 'task_1_tag_expr_idx'], 'mvpbt_convert moves the parent''s plain indexes');
SELECT pg_temp.works('converted');
SELECT string_agg(line, E'\n') AS script FROM mvpbt_convert('task', true, true) line \gset
SELECT lives_ok(:'script', 'its SQL moves the keys');
SELECT is(pg_temp.description('task'), :'adopted', 'with the same result as an adoption');
SELECT is_empty('SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes', 'all indexes are sound');

-- More indexes than one exclusive lock serves, and a foreign partition.
CREATE FOREIGN DATA WRAPPER nothing;
CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
CREATE TABLE wide (k int, v int) PARTITION BY LIST (k);
CREATE FOREIGN TABLE wide_far PARTITION OF wide FOR VALUES IN (0) SERVER nowhere;
SELECT format('CREATE TABLE wide_%s PARTITION OF wide FOR VALUES IN (%1$s)', i) FROM generate_series(1, 20) i \gexec
CREATE INDEX ON wide (k);
CREATE INDEX ON wide (v);
SELECT pg_temp.description('wide') AS before \gset
CALL mvpbt_adopt('wide');
SELECT is(pg_temp.methods('wide'), '{mvpbt,mvpbt_heap}', 'many partitions move');
CALL mvpbt_revert('wide');
SELECT is(pg_temp.description('wide'), :'before', 'and move back');

-- One partition of somebody else's stops the move before it begins.
CREATE ROLE partitions_owner;
ALTER TABLE wide OWNER TO partitions_owner;
SET ROLE partitions_owner;
SELECT throws_ok($$SELECT mvpbt_convert('wide')$$, '42501', 'must be owner of table wide_1', 'each needs its owner');
RESET ROLE;
DROP TABLE wide;
DROP ROLE partitions_owner;
SELECT * FROM finish();
