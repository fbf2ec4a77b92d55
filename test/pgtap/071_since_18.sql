-- What PostgreSQL 18 adds to SQL does on mvpbt what it does on heap and B-tree.
SELECT current_setting('server_version_num')::int < 180000 AS is_older \gset
\if :is_older
\echo 1..0 # SKIP needs PostgreSQL 18
\quit
\endif
\i test/twins.sql
\i test/moves.sql
SELECT no_plan();

SELECT pg_temp.alike(statement, coalesce(state, '00000')) FROM (VALUES
    -- Virtual generated columns
    ('CREATE TABLE g (twice int GENERATED ALWAYS AS (v * 2) VIRTUAL, id int PRIMARY KEY, v int,
        kept int GENERATED ALWAYS AS (v + 1) STORED UNIQUE); CREATE INDEX ON g ((v * 2));
      INSERT INTO g (id, v) SELECT i, i FROM generate_series(1, 50) i', NULL),
    ('CREATE INDEX ON g (twice)', '0A000'),
    ('CREATE INDEX ON g (id) WHERE twice > 0', '0A000'),
    ('ALTER TABLE g ADD UNIQUE (twice)', '0A000'),
    ('UPDATE g SET v = -v WHERE twice % 3 = 0; DELETE FROM g WHERE twice = 10', NULL),
    ('ALTER TABLE g ALTER twice SET EXPRESSION AS (v * 4), ALTER kept SET EXPRESSION AS (v + 2)', NULL),
    ('ALTER TABLE g ALTER twice TYPE bigint, ALTER id TYPE bigint', NULL),
    ('SELECT * FROM g WHERE twice < 40 ORDER BY id', NULL),

    -- RETURNING OLD and NEW
    ('UPDATE g SET id = id + 100 WHERE id = 7 RETURNING old.*, new.*', NULL),
    ('DELETE FROM g WHERE id = 107 RETURNING old.*, new.*', NULL),
    ('INSERT INTO g (id, v) VALUES (1, 500), (700, 700) ON CONFLICT (id) DO UPDATE SET v = excluded.v
      RETURNING old.*, new.*', NULL),
    ('MERGE INTO g USING (VALUES (2), (800)) s (id) ON g.id = s.id
      WHEN MATCHED THEN UPDATE SET v = 900 WHEN NOT MATCHED THEN INSERT (id, v) VALUES (s.id, 800)
      RETURNING merge_action(), old.*, new.*', NULL),
    ('CREATE TABLE p (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
      CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10); CREATE TABLE rest PARTITION OF p DEFAULT;
      INSERT INTO p VALUES (1, 1), (2, 2)', NULL),
    ('UPDATE p SET id = 11 WHERE id = 1 RETURNING old.*, new.*', NULL),
    ('INSERT INTO p VALUES (11, 0), (2, 0), (3, 0) ON CONFLICT (id) DO UPDATE SET v = 9 RETURNING old.*, new.*', NULL),

    -- NOT NULL constraints, which a primary key makes or takes over
    ('CREATE TABLE n (a int, b int, c int); CREATE TABLE heir () INHERITS (n); CREATE UNIQUE INDEX n_a ON n (a);
      INSERT INTO heir VALUES (NULL)', NULL),
    ('ALTER TABLE n ADD PRIMARY KEY USING INDEX n_a', '23502'),
    ('DELETE FROM heir; ALTER TABLE n ADD PRIMARY KEY USING INDEX n_a', NULL),
    ('ALTER TABLE n DROP CONSTRAINT n_a_not_null', '42P16'),
    ('ALTER TABLE n DROP CONSTRAINT n_a, ADD NOT NULL b NOT VALID, ADD NOT NULL c NO INHERIT;
      CREATE UNIQUE INDEX n_b ON n (b); CREATE UNIQUE INDEX n_c ON n (c)', NULL),
    ('ALTER TABLE n ADD PRIMARY KEY USING INDEX n_b', '55000'),
    ('ALTER TABLE n ADD PRIMARY KEY USING INDEX n_c', '55000'),
    ('ALTER TABLE n VALIDATE CONSTRAINT n_b_not_null; ALTER TABLE n ADD PRIMARY KEY USING INDEX n_b', NULL),
    ('CREATE TABLE m (a int); CREATE TABLE m1 () INHERITS (m); CREATE UNIQUE INDEX m_a ON m (a)', NULL),
    ('ALTER TABLE ONLY m ADD PRIMARY KEY USING INDEX m_a', '42P16'),
    ('CREATE TABLE late (id int CONSTRAINT named NOT NULL PRIMARY KEY, v int);
      ALTER TABLE p ATTACH PARTITION late FOR VALUES FROM (20) TO (30); ALTER TABLE p DETACH PARTITION low', NULL),
    ('CREATE TABLE copied (LIKE late INCLUDING ALL); ALTER TABLE p ALTER id SET NOT NULL, ALTER v SET NOT NULL', NULL),

    -- Foreign keys that are not enforced, or not valid on a partitioned table
    ('CREATE TABLE kid (id int CONSTRAINT loose REFERENCES p NOT ENFORCED); INSERT INTO kid VALUES (5), (11)', NULL),
    ('ALTER TABLE kid ALTER CONSTRAINT loose ENFORCED', '23503'),
    ('DELETE FROM kid WHERE id = 5; ALTER TABLE kid ALTER CONSTRAINT loose ENFORCED', NULL),
    ('DELETE FROM p WHERE id = 11', '23503'),
    ('ALTER TABLE p ADD CONSTRAINT unchecked FOREIGN KEY (v) REFERENCES g NOT VALID', NULL),
    ('ALTER TABLE p VALIDATE CONSTRAINT unchecked', NULL),

    -- Case folding, in the server's own collations
    ($$CREATE TABLE w (word text COLLATE pg_unicode_fast); CREATE UNIQUE INDEX w_folded ON w (casefold(word));
       INSERT INTO w VALUES ('Straße'), ('Élan')$$, NULL),
    ($$INSERT INTO w VALUES ('STRASSE')$$, '23505'),
    ($$DELETE FROM w WHERE casefold(word) = 'strasse'; INSERT INTO w VALUES ('STRASSE')$$, NULL),
    ('SELECT casefold(word) FROM w ORDER BY 1', NULL)
) s (statement, state);
SELECT is(pg_temp.agrees('g_expr_idx', 'SELECT id, twice FROM ours.g WHERE v * 2 < 40'), 'ok',
          'an index beside a virtual column');

-- A move leaves the new kinds of constraint as they are.
CREATE EXTENSION btree_gist;
CREATE TABLE room (id int CONSTRAINT has_id NOT NULL PRIMARY KEY, size int,
                   area int GENERATED ALWAYS AS (size * size) VIRTUAL) PARTITION BY HASH (id);
CREATE TABLE room0 PARTITION OF room FOR VALUES WITH (MODULUS 1, REMAINDER 0);
CREATE TABLE lease (id int UNIQUE, room int REFERENCES room NOT ENFORCED, during daterange,
                    PRIMARY KEY (room, during WITHOUT OVERLAPS));
CREATE TABLE visit (room int, during daterange, FOREIGN KEY (room, PERIOD during) REFERENCES lease);
INSERT INTO room VALUES (1, NULL);
INSERT INTO lease VALUES (1, 2, '[2020-01-01,2021-01-01)');
ALTER TABLE room ADD NOT NULL size NOT VALID;
CREATE VIEW constraints AS
SELECT oid, conrelid, conname, pg_get_constraintdef(oid), conindid::regclass::text, convalidated, conenforced,
       conislocal, coninhcount
FROM pg_constraint WHERE connamespace = 'public'::regnamespace;
CREATE TABLE before AS TABLE constraints;
SELECT pg_temp.description('room') || pg_temp.description('lease') AS described \gset

CALL mvpbt_adopt('room');
CALL mvpbt_adopt('lease');
SELECT is(pg_temp.methods('room'), '{mvpbt,mvpbt_heap}', 'a table with them moves');
SELECT is(pg_temp.methods('lease'), '{gist,mvpbt,mvpbt_heap}', 'a temporal key stays GiST');
SELECT set_eq('TABLE constraints', 'TABLE before', 'the constraints are the same');
SELECT throws_ok($$INSERT INTO lease VALUES (2, 2, '[2020-06-01,2022-01-01)')$$, '23P01', NULL, 'the temporal key holds');
SELECT throws_ok($$INSERT INTO visit VALUES (2, '[2020-06-01,2022-01-01)')$$, '23503', NULL, 'and its foreign key');
SELECT throws_ok('ALTER TABLE lease ALTER CONSTRAINT lease_room_fkey ENFORCED', '23503', NULL,
                 'a foreign key can be enforced on the moved key');
SELECT throws_ok('CREATE TABLE wrong (id int, during daterange, UNIQUE (id, during WITHOUT OVERLAPS) WITH (mvpbt))',
                 '22023', 'unrecognized parameter "mvpbt"', 'a temporal key refuses the marker');
CALL mvpbt_revert('room');
CALL mvpbt_revert('lease');
SELECT set_eq('TABLE constraints', 'TABLE before', 'they are the same after the way back');
SELECT is(pg_temp.description('room') || pg_temp.description('lease'), :'described', 'and so is all else');

-- EXPLAIN counts searches, and imported statistics reach the planner.
CREATE TABLE t USING mvpbt_heap AS SELECT i AS id, i AS v FROM generate_series(1, 5000) i;
CREATE INDEX t_id ON t USING mvpbt (id);
CREATE INDEX t_sum ON t USING mvpbt ((id + v));
ANALYZE t;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SELECT matches(pg_temp.plan_of(format('SELECT (SELECT %s FROM t WHERE id = i) FROM generate_series(1, 7) i', col),
                               'ANALYZE'), node || '.*Index Searches: 7\n', node || ' counts its searches')
FROM (VALUES ('id', 'Index Only Scan'), ('v', 'Index Scan')) s (col, node);
RESET enable_bitmapscan;
SET enable_indexscan = off;
SELECT matches(pg_temp.plan_of('SELECT v FROM t WHERE id < 9', 'ANALYZE'), 'Bitmap Index Scan.*Index Searches: 1\n',
               'so does a bitmap scan');
RESET enable_indexscan;
SELECT ok(pg_restore_attribute_stats('schemaname', 'public', 'relname', 't_sum', 'attnum', 1::smallint,
                                     'inherited', false, 'null_frac', 0::real, 'n_distinct', 4::real)
          AND pg_restore_relation_stats('schemaname', 'public', 'relname', 't_sum', 'relpages', 1, 'reltuples', 1::real),
          'an index takes imported statistics');
SELECT matches(pg_temp.plan_of('SELECT * FROM t WHERE id + v = 8'), 'rows=1250 ', 'which the planner uses');
SELECT is(pg_temp.agrees('t_sum', 'SELECT * FROM t WHERE id + v > 8'), 'ok', 'and a wrong size loses no row');

-- The server now takes mvpbt's families for ordered ones. It joins two classes of
-- equal values only if their operators are in the same families.
SELECT set_eq(format(members, 'mvpbt'), format(members, 'btree'), 'mvpbt has every operator of B-tree''s families')
FROM format($$SELECT opfname, amopstrategy, amopopr FROM pg_amop JOIN pg_opfamily f ON f.oid = amopfamily
              JOIN pg_am a ON a.oid = opfmethod WHERE amname = %%L$$) members;
SELECT is_empty($$SELECT opcname FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod
                  WHERE amname = 'mvpbt' AND NOT amvalidate(c.oid)$$, 'and no function that only B-tree can use');
SELECT * FROM finish();
