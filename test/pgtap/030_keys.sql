-- Keys on mvpbt behave as keys on B-trees do, and stay mvpbt.
\i test/twins.sql
SELECT no_plan();

SELECT pg_temp.alike(statement, coalesce(state, '00000')) FROM (VALUES
    ('CREATE TABLE t (id int PRIMARY KEY, code varchar(10) UNIQUE, label name, n int,
        UNIQUE NULLS NOT DISTINCT (label, n) INCLUDE (code) WITH (fillfactor = 70))', NULL),
    ($$INSERT INTO t SELECT i, 'c' || i, 'l' || i, i FROM generate_series(1, 50) i$$, NULL),
    ('INSERT INTO t VALUES (1)', '23505'),
    ($$INSERT INTO t VALUES (51, 'c1')$$, '23505'),
    ('INSERT INTO t VALUES (51), (52)', '23505'),
    ('INSERT INTO t VALUES (NULL)', '23502'),
    ('SELECT id, code FROM t GROUP BY id ORDER BY id', NULL),
    ('ALTER TABLE t ADD PRIMARY KEY (n)', '42P16'),
    ('ALTER TABLE t ADD COLUMN serial_no serial UNIQUE, ADD COLUMN empty int UNIQUE', NULL),
    ('ALTER TABLE t ADD COLUMN same int DEFAULT 1 UNIQUE', '23505'),
    ('CREATE INDEX t_pattern ON t (code varchar_pattern_ops DESC, lower(label)) WHERE n > 0', NULL),
    ($$COMMENT ON INDEX t_pkey IS 'kept'$$, NULL),

    -- ALTER COLUMN TYPE, with and without a rewrite
    ('ALTER TABLE t ALTER id TYPE bigint', NULL),
    ('ALTER TABLE t ALTER code TYPE varchar(20)', NULL),
    ('ALTER TABLE t ALTER code TYPE text, ALTER n TYPE numeric, ALTER label TYPE text', NULL),
    ('ALTER TABLE t ALTER id TYPE int USING id / 2', '23505'),
    ('INSERT INTO t VALUES (1)', '23505'),
    ('CREATE TYPE pair AS (a int, b int); CREATE TABLE typed OF pair (PRIMARY KEY (a)); CREATE INDEX ON typed (a, b)', NULL),
    ('ALTER TYPE pair ALTER ATTRIBUTE a TYPE bigint CASCADE', NULL),

    ('CREATE TABLE copy (LIKE t INCLUDING ALL); INSERT INTO copy TABLE t', NULL),
    ('INSERT INTO copy TABLE t', '23505'),
    ('REINDEX TABLE t', NULL),
    ('ALTER TABLE t SET UNLOGGED', NULL),
    ('ALTER TABLE t RENAME CONSTRAINT t_pkey TO t_key', NULL),
    ('ALTER TABLE t REPLICA IDENTITY USING INDEX t_serial_no_key', NULL),
    ('TRUNCATE copy', NULL),

    -- USING INDEX
    ('CREATE TABLE u (a int, b text, c int); INSERT INTO u VALUES (1, ''x'', NULL);
      CREATE UNIQUE INDEX u_a ON u (a) INCLUDE (b); CREATE UNIQUE INDEX u_b ON u (b);
      CREATE UNIQUE INDEX u_c ON u (c); CREATE INDEX u_plain ON u (a);
      CREATE UNIQUE INDEX u_desc ON u (a DESC); CREATE UNIQUE INDEX u_partial ON u (a) WHERE a > 0;
      CREATE UNIQUE INDEX u_pattern ON u (b text_pattern_ops)', NULL),
    ('ALTER TABLE u ADD PRIMARY KEY USING INDEX u_c', '23502'),
    ('ALTER TABLE u ADD UNIQUE USING INDEX u_plain', '42809'),
    ('ALTER TABLE u ADD UNIQUE USING INDEX u_desc', '42809'),
    ('ALTER TABLE u ADD UNIQUE USING INDEX u_partial', '42809'),
    ('ALTER TABLE u ADD UNIQUE USING INDEX u_pattern', '42809'),
    ('ALTER TABLE t ADD UNIQUE USING INDEX u_b', '55000'),
    ('ALTER TABLE u ADD CONSTRAINT u_pkey PRIMARY KEY USING INDEX u_a, ADD UNIQUE USING INDEX u_b DEFERRABLE, ADD UNIQUE (a, b)', NULL),
    ('INSERT INTO u VALUES (NULL)', '23502'),
    ('ALTER TABLE u ADD UNIQUE USING INDEX u_b', '55000'),
    ('CREATE UNIQUE INDEX u_new ON u (a); ALTER TABLE u DROP CONSTRAINT u_pkey, ADD CONSTRAINT u_pkey PRIMARY KEY USING INDEX u_new', NULL),
    ('ALTER TABLE u ALTER a TYPE bigint', NULL),
    ('ALTER TABLE u ADD UNIQUE USING INDEX u_c, ALTER c TYPE bigint', NULL),

    -- Deferrable
    ('CREATE TABLE d (a int PRIMARY KEY DEFERRABLE, b int UNIQUE DEFERRABLE INITIALLY DEFERRED, c int);
      INSERT INTO d SELECT i, i FROM generate_series(1, 20) i', NULL),
    ('UPDATE d SET a = a + 1, b = 21 - b', NULL),
    ('UPDATE d SET a = 5 WHERE a = 6', '23505'),
    ('SET CONSTRAINTS ALL DEFERRED; INSERT INTO d VALUES (2, 1); DELETE FROM d WHERE a = 2 AND b = 20; DELETE FROM d WHERE a = 21', NULL),
    ('SET CONSTRAINTS ALL DEFERRED; INSERT INTO d VALUES (3, 100); UPDATE d SET c = 1 WHERE b = 100', '23505'),
    ('INSERT INTO d VALUES (2, 1) ON CONFLICT DO NOTHING', '55000'),
    ('TABLE d ORDER BY a', NULL),

    ('CREATE TABLE x (a int, EXCLUDE (a WITH =)); INSERT INTO x VALUES (1)', NULL),
    ('ALTER TABLE x ALTER a TYPE bigint', NULL),
    ('INSERT INTO x VALUES (1)', '23P01'),

    -- CLUSTER
    ('CREATE TABLE c (id int PRIMARY KEY, label name, v text); CREATE INDEX c_mixed ON c (label DESC, lower(v) NULLS FIRST);
      INSERT INTO c SELECT i * 37 % 101, i % 3, nullif(i, 7) FROM generate_series(1, 100) i; DELETE FROM c WHERE id % 9 = 0', NULL),
    ('CLUSTER c USING c_pkey', NULL),
    ('SELECT id FROM c ORDER BY ctid', NULL),
    ('ALTER TABLE c CLUSTER ON c_mixed; ALTER TABLE c ALTER v TYPE varchar; CLUSTER c', NULL),
    ('SELECT id FROM c ORDER BY ctid', NULL),

    -- REFRESH MATERIALIZED VIEW CONCURRENTLY
    ('CREATE MATERIALIZED VIEW m AS TABLE c; CREATE UNIQUE INDEX ON m (id); CREATE INDEX ON m (v)', NULL),
    ($$UPDATE c SET v = 'new' WHERE id % 2 = 0; DELETE FROM c WHERE id < 10; REFRESH MATERIALIZED VIEW CONCURRENTLY m$$, NULL),
    ('TABLE m ORDER BY id', NULL),
    ('ALTER TABLE c DROP CONSTRAINT c_pkey; INSERT INTO c VALUES (11); REFRESH MATERIALIZED VIEW CONCURRENTLY m', '23505'),
    ('REFRESH MATERIALIZED VIEW CONCURRENTLY c', '0A000')
) s (statement, state);

REINDEX TABLE CONCURRENTLY ours.t;
REINDEX TABLE CONCURRENTLY btree.t;
SELECT pg_temp.alike('INSERT INTO t VALUES (1)', '23505');
SELECT is(pg_temp.agrees('t_key', 'SELECT id FROM ours.t WHERE id > 3 ORDER BY id'), 'ok', 'a key answers queries');
SELECT is(pg_temp.agrees('c_mixed', $$SELECT label FROM ours.c WHERE label > '0' ORDER BY label DESC$$, 'Index Only'),
          'ok', 'a name, which B-tree would store as a cstring, comes back');
SELECT is(pg_temp.agrees('m_id_idx', 'SELECT id FROM ours.m WHERE id > 0'), 'ok', 'a refreshed view''s index answers');

-- USING INDEX among changes that come before or after it.
SELECT pg_temp.alike(statement, coalesce(state, '00000')) FROM (VALUES
    ('CREATE TABLE busy (a int, b int, c int, d int);
      CREATE UNIQUE INDEX busy_a ON busy (a); CREATE UNIQUE INDEX busy_b ON busy (b)', NULL),
    ('ALTER TABLE busy DROP b, ADD UNIQUE USING INDEX busy_b', '42704'),
    ('ALTER TABLE busy ADD CONSTRAINT up FOREIGN KEY (c) REFERENCES busy NOT VALID, VALIDATE CONSTRAINT up,
      ALTER a TYPE bigint, CLUSTER ON busy_key, ADD CONSTRAINT busy_key PRIMARY KEY USING INDEX busy_a,
      REPLICA IDENTITY USING INDEX busy_key', NULL),
    ('ALTER TABLE busy DROP d, ADD CONSTRAINT busy_too UNIQUE USING INDEX busy_b, CLUSTER ON busy_too', NULL)
) s (statement, state);
SELECT * FROM finish();
