-- Indexes and keys of partitioned tables, and partitions that come later.
\i test/twins.sql
SELECT no_plan();

SELECT pg_temp.alike(statement, coalesce(state, '00000')) FROM (VALUES
    ('CREATE TABLE p (lane int, id int, tag text, PRIMARY KEY (lane, id)) PARTITION BY LIST (lane);
      CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
      CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2, 3) PARTITION BY LIST (lane);
      CREATE TABLE p2a PARTITION OF p2 DEFAULT;
      INSERT INTO p SELECT i % 3 + 1, i, i FROM generate_series(1, 30) i', NULL),
    ('INSERT INTO p VALUES (2, 1)', '23505'),
    ('ALTER TABLE p ADD UNIQUE (id)', '0A000'),
    ('ALTER TABLE p ADD UNIQUE (lane, tag) DEFERRABLE', NULL),
    ('CREATE UNIQUE INDEX p_pattern ON p (tag text_pattern_ops, lane); CREATE INDEX p_id ON p (id) WHERE id > 0', NULL),
    ('CREATE TABLE p4 PARTITION OF p FOR VALUES IN (4) PARTITION BY RANGE (lane); CREATE TABLE p4a PARTITION OF p4 DEFAULT', NULL),
    ('ALTER TABLE p ALTER id TYPE bigint', NULL),
    ('ALTER TABLE p ALTER tag TYPE varchar', NULL),
    ('UPDATE p SET lane = 4 WHERE id < 9', NULL),
    ('CREATE TABLE p5 (LIKE p INCLUDING ALL) PARTITION BY LIST (lane); CREATE TABLE p5a PARTITION OF p5 DEFAULT;
      ALTER TABLE p ATTACH PARTITION p5 FOR VALUES IN (5)', NULL),
    ('CREATE TABLE p6 (LIKE p) PARTITION BY LIST (lane); CREATE TABLE p6a PARTITION OF p6 DEFAULT;
      ALTER TABLE p ATTACH PARTITION p6 FOR VALUES IN (6)', NULL),
    ('CREATE TABLE p7 (LIKE p) PARTITION BY LIST (id); ALTER TABLE p ATTACH PARTITION p7 FOR VALUES IN (7)', '0A000'),
    ('ALTER TABLE p DETACH PARTITION p2', NULL),
    ('INSERT INTO p2 VALUES (2, 10)', '23505'),
    ('ALTER TABLE p ATTACH PARTITION p2 FOR VALUES IN (2, 3)', NULL),

    -- Tables of heap, with B-trees or plain PBTs, are fitted to the parent.
    ('CREATE TABLE h1 (tag varchar, id bigint, lane int, CONSTRAINT h1_own PRIMARY KEY (lane, id),
                       UNIQUE (lane, tag) DEFERRABLE) USING heap;
      CREATE INDEX h1_id ON h1 (id) WHERE id > 0; COMMENT ON INDEX h1_id IS ''kept'';
      ALTER TABLE h1 REPLICA IDENTITY USING INDEX h1_own; INSERT INTO h1 VALUES (''x'', 1, 11);
      CREATE TABLE source (lane int, id int, FOREIGN KEY (lane, id) REFERENCES h1); INSERT INTO source VALUES (11, 1);
      ALTER TABLE p ATTACH PARTITION h1 FOR VALUES IN (11)', NULL),
    ('DELETE FROM h1', '23503'),
    ($$INSERT INTO p VALUES (11, 1, 'y')$$, '23505'),
    ('CREATE TABLE h2 (LIKE p INCLUDING ALL) USING heap; INSERT INTO h2 VALUES (12, 1);
      ALTER TABLE p ATTACH PARTITION h2 FOR VALUES IN (12)', NULL),
    ('CREATE TABLE h3 (LIKE p) PARTITION BY LIST (lane); CREATE TABLE h3a PARTITION OF h3 DEFAULT USING heap;
      ALTER TABLE h3 ADD PRIMARY KEY (lane, id); INSERT INTO h3 VALUES (13, 1);
      ALTER TABLE p ATTACH PARTITION h3 FOR VALUES IN (13)', NULL),
    ('CREATE TABLE h4 (LIKE p, PRIMARY KEY (lane, id)) USING heap; INSERT INTO h4 VALUES (0, 1);
      ALTER TABLE p ATTACH PARTITION h4 FOR VALUES IN (14)', '23514'),
    ('CREATE TABLE h4 (lane int, id bigint, PRIMARY KEY (lane, id)) USING heap;
      ALTER TABLE p ATTACH PARTITION h4 FOR VALUES IN (14)', '42804'),

    -- An index built partition by partition
    ('CREATE TABLE r (a int NOT NULL) PARTITION BY LIST (a); CREATE TABLE r1 PARTITION OF r DEFAULT;
      ALTER TABLE ONLY r ADD PRIMARY KEY (a); ALTER TABLE r1 ADD PRIMARY KEY (a);
      ALTER INDEX r_pkey ATTACH PARTITION r1_pkey', NULL),
    ('REINDEX TABLE r1', NULL)
) s (statement, state);

REINDEX TABLE CONCURRENTLY ours.p;
CLUSTER ours.p USING p_pkey;
CLUSTER btree.p USING p_pkey;
ALTER TABLE ours.p DETACH PARTITION ours.p1 CONCURRENTLY;
ALTER TABLE btree.p DETACH PARTITION btree.p1 CONCURRENTLY;
SELECT pg_temp.alike('SELECT tableoid::regclass::text, * FROM p ORDER BY 1, ctid');
SELECT is(pg_temp.agrees('h1_own', 'SELECT lane, id FROM ours.h1 WHERE lane = 11 ORDER BY lane, id'), 'ok', 'a fitted key answers');

-- With no setting, the parent decides.
CREATE SCHEMA later;
SET search_path = later, public;
CREATE TABLE p (a int PRIMARY KEY WITH (mvpbt), b text) PARTITION BY LIST (a);
CREATE UNIQUE INDEX ON p USING mvpbt (a, b text_pattern_ops);
CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
CREATE TABLE p2 (LIKE p);
ALTER TABLE p ATTACH PARTITION p2 FOR VALUES IN (2);
CREATE INDEX p_b ON ONLY p USING mvpbt (b);
CREATE INDEX CONCURRENTLY p1_b ON p1 (b);
CREATE INDEX CONCURRENTLY p2_b ON p2 USING mvpbt (b);
ALTER INDEX p_b ATTACH PARTITION p1_b;
ALTER INDEX p_b ATTACH PARTITION p2_b;
ALTER TABLE p1 ADD UNIQUE (b, a);
ALTER TABLE p ADD UNIQUE (b, a) WITH (mvpbt);
SELECT is(pg_temp.strays('later'), NULL, 'all that came later is version-aware');
SELECT is((SELECT count(*) FROM pg_index WHERE indrelid = 'p1'::regclass), 4::bigint, 'no index is there twice');
SELECT throws_ok('CREATE UNIQUE INDEX ON p USING mvpbt (b)', '0A000');

CREATE TABLE p3 PARTITION OF p FOR VALUES IN (3) USING heap;
CREATE TABLE p4 (LIKE p);
ALTER TABLE ONLY p ATTACH PARTITION p4 FOR VALUES IN (4);
SELECT is(ARRAY[pg_temp.method('p3'), pg_temp.method('p4')], '{heap,heap}', 'USING and ONLY keep heap');

CREATE TABLE p5 (LIKE p, FOREIGN KEY (a) REFERENCES p1 DEFERRABLE INITIALLY DEFERRED);
CREATE TABLE p6 (LIKE p);
BEGIN;
INSERT INTO p5 VALUES (5);
DELETE FROM p5;
DECLARE reader CURSOR FOR TABLE p6;
SELECT lives_ok('ALTER TABLE p ATTACH PARTITION p5 FOR VALUES IN (5)', 'a table with pending checks is attached');
SELECT lives_ok('ALTER TABLE p ATTACH PARTITION p6 FOR VALUES IN (6)', 'and one with an open cursor');
COMMIT;
SELECT is(ARRAY[pg_temp.method('p5'), pg_temp.method('p6')], '{heap,heap}', 'but they stay heap');

CREATE TABLE p7 (LIKE p, PRIMARY KEY (a));
CREATE VIEW key_size AS SELECT pg_relation_size('p7_pkey');
SELECT throws_ok('ALTER TABLE p ATTACH PARTITION p7 FOR VALUES IN (7)', '55006', NULL, 'a rebuild leaves no stale OID');
CREATE TABLE p8 (LIKE p);
CREATE INDEX p8_own ON p8 (b);
CREATE VIEW index_size AS SELECT pg_relation_size('p8_own');
ALTER TABLE p ATTACH PARTITION p8 FOR VALUES IN (8);
SELECT is(pg_temp.method('p8_own') || ' ' || pg_temp.method('p8_b_idx'), 'btree mvpbt', 'any other index gets a second');
SELECT ok(pg_relation_size > 0, 'and is still found by its OID') FROM index_size;

-- A parent with B-trees takes a key that is mvpbt.
CREATE TABLE b (a int PRIMARY KEY) PARTITION BY LIST (a);
CREATE TABLE b1 PARTITION OF b FOR VALUES IN (1);
CREATE TABLE b2 (a int PRIMARY KEY WITH (mvpbt, automerge = off)) USING mvpbt_heap;
INSERT INTO b2 VALUES (2);
BEGIN;
SAVEPOINT before;
ALTER TABLE b ATTACH PARTITION b2 FOR VALUES IN (2);
ROLLBACK TO before;
SELECT throws_ok('INSERT INTO b2 VALUES (2)', '23505', NULL, 'a rollback gives the old key back');
ALTER TABLE b ATTACH PARTITION b2 FOR VALUES IN (2);
COMMIT;
CREATE EXTENSION amcheck;
SELECT is(ARRAY[pg_temp.method('b1'), pg_temp.method('b2_pkey')], '{heap,btree}', 'and makes it a B-tree');
SELECT lives_ok($$SELECT bt_index_check('b2_pkey', true)$$, 'with a B-tree''s file');

-- A partitioned index that is new in the transaction gets its old method back.
BEGIN;
CREATE TABLE sub (a int PRIMARY KEY WITH (mvpbt)) PARTITION BY LIST (a);
SAVEPOINT before;
ALTER TABLE b ATTACH PARTITION sub FOR VALUES IN (3, 4);
ROLLBACK TO before;
CREATE TABLE sub3 (a int PRIMARY KEY WITH (mvpbt));
SELECT lives_ok('ALTER TABLE sub ATTACH PARTITION sub3 FOR VALUES IN (3)', 'and still matches an mvpbt key');
ALTER TABLE b ATTACH PARTITION sub FOR VALUES IN (3, 4);
COMMIT;
SELECT is(ARRAY[pg_temp.method('sub_pkey'), pg_temp.method('sub3_pkey')], '{btree,btree}', 'a second try changes both');

-- A unique index reaches a leaf's B-tree through a partition that has no index yet.
CREATE TABLE top (a int, b int) PARTITION BY LIST (a);
CREATE TABLE middle PARTITION OF top FOR VALUES IN (1) PARTITION BY LIST (a);
CREATE TABLE leaf PARTITION OF middle (PRIMARY KEY (a)) DEFAULT;
CREATE UNIQUE INDEX leaf_own ON leaf (b, a);
ALTER TABLE top ADD PRIMARY KEY (a) WITH (mvpbt);
CREATE UNIQUE INDEX ON top USING mvpbt (b, a);
CREATE TABLE branch (LIKE top) PARTITION BY LIST (a);
CREATE TABLE twig PARTITION OF branch (PRIMARY KEY (a)) DEFAULT;
ALTER TABLE top ATTACH PARTITION branch FOR VALUES IN (2);
SELECT results_eq($$SELECT indexrelid::regclass::text, pg_temp.method(indexrelid) ~ '^mvpbt' FROM pg_index
                    WHERE indrelid IN ('leaf'::regclass, 'twig'::regclass) ORDER BY 1$$,
                  $$VALUES ('leaf_own', true), ('leaf_pkey', true), ('twig_b_a_idx', true), ('twig_pkey', true)$$,
                  'which is rebuilt, and not doubled');
SELECT * FROM finish();
