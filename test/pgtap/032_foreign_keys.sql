-- Foreign keys to mvpbt keys behave as those to B-trees do.
\i test/twins.sql
SELECT no_plan();

SELECT pg_temp.alike(statement, coalesce(state, '00000')) FROM (VALUES
    ('CREATE TABLE t (id int PRIMARY KEY, boss int REFERENCES t ON DELETE SET NULL, code varchar, n int, UNIQUE (code, n));
      CREATE INDEX ON t (id, boss)', NULL),
    ('CREATE TABLE kid (id bigint REFERENCES t ON UPDATE CASCADE ON DELETE CASCADE, n smallint, code text,
        FOREIGN KEY (n, code) REFERENCES t (n, code) DEFERRABLE); CREATE INDEX ON kid (id)', NULL),
    ($$INSERT INTO t SELECT i, nullif(i / 2, 0), 'c', i FROM generate_series(1, 20) i;
       INSERT INTO kid SELECT i, 1, 'c' FROM generate_series(1, 20) i$$, NULL),
    ('INSERT INTO kid VALUES (21)', '23503'),
    ($$INSERT INTO kid VALUES (1, 1, 'd')$$, '23503'),
    ('UPDATE t SET n = 0 WHERE id = 1', '23503'),
    ('DELETE FROM t WHERE id = 3; UPDATE t SET id = 120 WHERE id = 20', NULL),
    ('SELECT t.id, boss, kid.id FROM t FULL JOIN kid USING (id) ORDER BY 1', NULL),
    ('ALTER TABLE t DROP CONSTRAINT t_pkey', '2BP01'),
    ('CREATE TABLE wrong (id date REFERENCES t)', '42804'),
    ('CREATE TABLE wrong (id int REFERENCES t (n))', '42830'),
    ('ALTER TABLE kid ADD COLUMN other int DEFAULT 3 REFERENCES t', '23503'),
    ('ALTER TABLE kid ADD COLUMN other int DEFAULT 4 REFERENCES t', NULL),

    -- The key and its foreign key in one statement
    ('CREATE TABLE s (a int, b int); INSERT INTO s VALUES (1, 1), (2, 3); CREATE INDEX ON s (b)', NULL),
    ('ALTER TABLE s ADD FOREIGN KEY (b) REFERENCES s, ADD PRIMARY KEY (a)', '23503'),
    ('ALTER TABLE s ADD FOREIGN KEY (b) REFERENCES s NOT VALID, ADD PRIMARY KEY (a), ALTER b TYPE bigint', NULL),
    ('INSERT INTO s VALUES (3, 3); ALTER TABLE s VALIDATE CONSTRAINT s_b_fkey', NULL),

    -- Made again by a change of type on either side
    ('ALTER TABLE t ALTER id TYPE bigint', NULL),
    ('ALTER TABLE t ALTER code TYPE text', NULL),
    ('ALTER TABLE kid ALTER id TYPE int, ALTER n TYPE int', NULL),
    ('ALTER TABLE kid ALTER id TYPE int USING id + 1', '23503'),
    ('CREATE TABLE heir (FOREIGN KEY (id) REFERENCES t) INHERITS (kid); CREATE INDEX ON heir (id)', NULL),
    ('ALTER TABLE kid ALTER id TYPE smallint', NULL),

    -- To a unique index, where another has the same column
    ('CREATE TABLE target (id int, v int); CREATE UNIQUE INDEX ON target (id) INCLUDE (v);
      ALTER TABLE target ADD PRIMARY KEY (id); CREATE TABLE source (id int REFERENCES target (id))', NULL),
    ('ALTER TABLE target ALTER id TYPE numeric', NULL),
    ('INSERT INTO source VALUES (1)', '23503'),

    -- To and from partitioned tables
    ('CREATE TABLE p (id int PRIMARY KEY, t int REFERENCES t, up int REFERENCES p) PARTITION BY RANGE (id);
      CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10);
      CREATE TABLE q (id int REFERENCES p ON UPDATE CASCADE) PARTITION BY HASH (id);
      CREATE TABLE q1 PARTITION OF q FOR VALUES WITH (MODULUS 1, REMAINDER 0);
      CREATE TABLE p2 (LIKE p); ALTER TABLE p ATTACH PARTITION p2 FOR VALUES FROM (10) TO (20);
      INSERT INTO p VALUES (1, 1), (11, 2); INSERT INTO q VALUES (1), (11)', NULL),
    ('INSERT INTO q VALUES (12)', '23503'),
    ('INSERT INTO p VALUES (12, 3)', '23503'),
    ('UPDATE p SET id = 13 WHERE id = 1', NULL),
    ('TABLE q ORDER BY 1', NULL),
    ('ALTER TABLE p DETACH PARTITION p2', '23503'),
    ('ALTER TABLE p ALTER t TYPE bigint', NULL),
    ('ALTER TABLE t ALTER id TYPE int', NULL),
    ('ALTER TABLE p DETACH PARTITION p1', NULL)
) s (statement, state);

-- From 17 on, a new expression makes a column's keys again too.
SELECT pg_temp.alike('CREATE TABLE g (lane int, a int, b int GENERATED ALWAYS AS (a) STORED,
    FOREIGN KEY (lane, b) REFERENCES g (lane, b), UNIQUE (lane, b)) PARTITION BY LIST (lane);
    CREATE TABLE g1 PARTITION OF g DEFAULT; CREATE UNIQUE INDEX ON g (b, lane, a); INSERT INTO g VALUES (1, 1)');
SELECT pg_temp.alike('ALTER TABLE g ALTER b SET EXPRESSION AS (a * 2)',
                     CASE WHEN current_setting('server_version_num')::int < 170000 THEN '42601' ELSE '00000' END);

-- The server takes the first unique index that it finds, here the mvpbt one.
CREATE TABLE target (id int PRIMARY KEY, v int) USING mvpbt_heap;
CREATE UNIQUE INDEX target_cover ON target USING mvpbt (id) INCLUDE (v);
REINDEX INDEX CONCURRENTLY target_pkey;
CREATE TABLE source (id int REFERENCES target (id));
SELECT throws_ok('INSERT INTO source VALUES (1)', '23503', NULL, 'an mvpbt index does not hide a B-tree key');
SELECT * FROM finish();
