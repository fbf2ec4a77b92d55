-- What the planner is told, what the executor hooks do, and where rows go.
\i test/truth.sql
SELECT no_plan();
CREATE TABLE t (a int, b int, s text, flag bool, net inet) USING mvpbt_heap;
INSERT INTO t SELECT i / 10, nullif(i % 10, 7), 'k' || i, i % 500 = 0, inet '10.0.0.0' + i
FROM generate_series(1, 20000) i;
CREATE UNIQUE INDEX t_ab ON t USING mvpbt (a, b);
CREATE INDEX t_s ON t USING mvpbt (s text_pattern_ops);
CREATE INDEX t_flag ON t USING mvpbt (flag);
CREATE INDEX t_net ON t USING mvpbt (net);
ANALYZE t;

SELECT matches(pg_temp.plan_of('SELECT a, b FROM t WHERE ' || condition || ' ORDER BY a, b LIMIT 5'),
               'Index Cond: \(ROW\(a, b\) ' || bound, condition || ' bounds the scan')
FROM (VALUES ('(a, b) > (1900, 4)', '> ROW'), ('(a, b) <= (12::bigint, 4)', '<= ROW')) v (condition, bound);
SELECT results_eq('SELECT a, b FROM t WHERE (a, b) > (1900, 6) ORDER BY a, b LIMIT 12',
                  'SELECT a, b FROM t WHERE (a + 0, b) > (1900, 6) ORDER BY a + 0, b LIMIT 12');
SELECT matches(pg_temp.plan_of('SELECT * FROM t WHERE ' || condition), name || '.*Index Cond', condition)
FROM (VALUES ('s LIKE ''k123%''', 't_s'), ('flag', 't_flag'),
             ('net << ''10.0.3.0/28''', 't_net')) v (condition, name);
SELECT doesnt_match(pg_temp.plan_of('SELECT x.s FROM t x LEFT JOIN t y ON y.a = x.b AND y.b = x.a'),
                    'Join', 'a unique index lets a join be removed');

-- Parallel workers see what the statement around them has not yet logged.
CREATE TABLE counts (n bigint);
CREATE FUNCTION count_rows() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    n bigint;
BEGIN
    PERFORM set_config(name, 'on', true) FROM pg_settings
    WHERE name IN ('force_parallel_mode', 'debug_parallel_query');
    EXECUTE 'SELECT count(*) FROM t WHERE s = ''new''' INTO n;
    INSERT INTO counts VALUES (n);
    RETURN new;
END $$;
CREATE TRIGGER counting BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION count_rows();
INSERT INTO t (s) SELECT 'new' FROM generate_series(1, 3);
SELECT results_eq('TABLE counts', 'VALUES (0::bigint), (1), (2)', 'a trigger sees earlier rows');

-- A comparison function that runs a query does so in the midst of an append.
CREATE FUNCTION by_query(int, int) RETURNS int LANGUAGE sql IMMUTABLE STRICT
AS 'SELECT btint4cmp($1, $2)';
CREATE OPERATOR CLASS queried_ops FOR TYPE int USING mvpbt AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
    FUNCTION 1 by_query(int, int);
CREATE TABLE q (a int, b int) USING mvpbt_heap;
CREATE INDEX ON q USING mvpbt (a queried_ops);
CREATE INDEX ON q USING mvpbt (b queried_ops);
INSERT INTO q SELECT i, -i FROM generate_series(1, 1500) i;
UPDATE q SET a = a + 1 WHERE b % 3 = 0;
SELECT is_empty($$SELECT mvpbt_check('q_a_idx') UNION ALL SELECT mvpbt_check('q_b_idx')$$);

CREATE TABLE parent (a int) PARTITION BY RANGE (a);
CREATE TABLE child PARTITION OF parent DEFAULT USING mvpbt_heap;
CREATE INDEX parent_a ON parent USING mvpbt (a);
SELECT lives_ok('SELECT a FROM parent WHERE a = 1');
SELECT lives_ok($$SELECT pg_index_column_has_property('parent_a', 1, 'returnable')$$);

-- Small gaps stay open, and pages that are half empty are used again.
CREATE TABLE p (id int, pad text) USING mvpbt_heap WITH (autovacuum_enabled = off);
INSERT INTO p SELECT i, repeat('x', 100) FROM generate_series(1, 6000) i;
SELECT pg_relation_size('p') / 8192 AS pages \gset
DELETE FROM p WHERE id % 10 = 0;
VACUUM p;
INSERT INTO p SELECT -i, repeat('x', 100) FROM generate_series(1, 300) i;
SELECT cmp_ok(min((ctid::text::point)[0])::int, '>=', :pages - 1, 'rows are appended')
FROM p WHERE id < 0;
DELETE FROM p WHERE id BETWEEN 1 AND 5000;
VACUUM p;
SELECT pg_relation_size('p') AS size \gset
COPY p (pad) FROM PROGRAM 'seq -f %0100g 4000';
SELECT is(pg_relation_size('p'), :size::bigint, 'COPY fills emptied pages');

-- Two full pages, and then a gap on the first that is too small to be a target.
CREATE TABLE small (id int, pad text) USING mvpbt_heap WITH (autovacuum_enabled = off);
INSERT INTO small SELECT i, repeat('x', 960) FROM generate_series(1, 16) i;
DELETE FROM small WHERE id <= 2;
VACUUM small;
UPDATE small SET id = -id WHERE id = 3;
SELECT is(pg_relation_size('small'), 2 * 8192::bigint, 'an update that fits its page adds none');
UPDATE small SET id = -id WHERE id = 16;
SELECT is(ctid, '(2,1)'::tid, 'one that must move is appended') FROM small WHERE id = -16;

CREATE TABLE wide (a int, b int, c int) USING mvpbt_heap WITH (autovacuum_enabled = off);
CREATE INDEX wide_a ON wide USING mvpbt (a);
CREATE INDEX wide_b ON wide USING mvpbt (b);
CREATE INDEX wide_c ON wide USING mvpbt (c);
INSERT INTO wide SELECT i, i, i FROM generate_series(1, 1000) i;
SELECT pg_stat_force_next_flush();
SELECT cmp_ok(pg_stat_get_blocks_fetched('wide'::regclass), '<', 2100::bigint,
              'indexes do not read a new row''s page');

-- A row of another table, with the same TID and a later command id, comes between.
CREATE TABLE aside (a int) USING mvpbt_heap;
CREATE TABLE stamped (a int) USING mvpbt_heap;
CREATE FUNCTION set_aside(int) RETURNS int LANGUAGE sql AS 'INSERT INTO aside VALUES ($1) RETURNING a';
CREATE FUNCTION meddling(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN set_aside($1); END';
CREATE INDEX ON stamped USING mvpbt (meddling(a));
CREATE INDEX stamped_a ON stamped USING mvpbt (a);
INSERT INTO stamped VALUES (1), (2);
UPDATE stamped SET a = 3 WHERE a = 2;
SELECT set_eq($$SELECT key, record FROM mvpbt_records('stamped_a') WHERE half = 'matter'$$,
              $$VALUES ('(1)', 'regular'), ('(2)', 'regular'), ('(3)', 'replacement')$$);
SELECT is(pg_temp.agrees('stamped_a', 'SELECT a FROM stamped WHERE a > 0'), 'ok', 'each row has its own timestamp');
SELECT * FROM finish();
