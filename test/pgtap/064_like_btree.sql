-- What the planner does only for B-tree, it does for mvpbt too.
\i test/truth.sql
SELECT no_plan();

CREATE FUNCTION pg_temp.rows_expected(query text) RETURNS numeric LANGUAGE sql
RETURN substring(pg_temp.plan_of(query) FROM 'rows=(\d+)')::numeric;

-- The two tables have the same rows, and are small enough to get the same statistics.
CREATE TABLE theirs AS
SELECT i AS k, -i AS down, 'k' || i + 100000 AS word, (100000 + i)::text::name AS label FROM generate_series(1, 20000) i;
CREATE TABLE ours USING mvpbt_heap AS TABLE theirs;
SELECT format('CREATE INDEX ON %s USING %s (%s)', name, method, key)
FROM (VALUES ('theirs', 'btree'), ('ours', 'mvpbt')) sides (name, method),
     unnest(ARRAY['k, down', 'down DESC', 'word', 'label']) key \gexec
ANALYZE theirs, ours;
INSERT INTO theirs SELECT i, -i, 'k' || i + 100000, (100000 + i)::text FROM generate_series(20001, 22000) i;
INSERT INTO theirs DEFAULT VALUES;
INSERT INTO ours SELECT * FROM theirs WHERE k > 20000 OR k IS NULL;
SELECT is(pg_temp.rows_expected('SELECT FROM ours WHERE ' || c), pg_temp.rows_expected('SELECT FROM theirs WHERE ' || c),
          'rows past the histogram: ' || c)
FROM unnest(ARRAY['k > 20500', 'down < -20500', 'word > ''k120500''', 'label > ''120500''']) c;
SELECT cmp_ok(pg_temp.rows_expected('SELECT FROM ours WHERE k > 20500'), '>', 100::numeric, 'are not taken for none');

BEGIN;
INSERT INTO ours (k) SELECT generate_series(30000, 50000);
ROLLBACK;
SELECT cmp_ok(pg_temp.rows_expected('SELECT FROM ours WHERE k > 25000'), '<', 10::numeric, 'aborted rows are no endpoint');

CREATE TABLE t USING mvpbt_heap AS SELECT i / 200 AS a, i % 200 AS b, i AS c FROM generate_series(1, 60000) i;
CREATE INDEX t_ab ON t USING mvpbt (a, b);
CREATE TABLE marks AS VALUES (299, 190), (299, 195), (299, NULL);
ANALYZE t, marks;
SELECT unnest(ARRAY[is(pg_temp.agrees('t_ab', q), 'ok', q), cmp_ok(pg_temp.buffers_of(q), '<', 30, 'reads few pages'),
                    matches(pg_temp.plan_of(q), 'Index Cond: \(+ROW\(', 'and shows the row')])
FROM unnest(ARRAY[
    'SELECT * FROM marks JOIN t ON (a, b) > (column1, column2)',
    'SELECT * FROM marks, LATERAL (SELECT a, b FROM t WHERE (column1, column2) < (a, b) ORDER BY a, b LIMIT 2) x',
    'SELECT (SELECT count(*) FROM t WHERE (a, b) >= (column1, column2)) FROM marks',
    'SELECT * FROM t WHERE (a, b) > (299, 190) OR (a, b) < (0, 10)',
    'SELECT * FROM t WHERE (a, b) > (100, 190) AND (a, b) < (101, 10)',
    'SELECT * FROM t WHERE (a, b, c) > (299, 190, 0)',
    'SELECT a FROM t WHERE (a, b) > (299, 190) UNION ALL SELECT b FROM t WHERE (a, b) < (0, 10)']) q;
PREPARE page (int, int) AS SELECT a, b FROM t WHERE (a, b) > ($1, $2) ORDER BY a, b LIMIT 2;
SET plan_cache_mode = force_generic_plan;
SELECT results_eq('EXECUTE page (7, 198)', 'VALUES (7, 199), (8, 0)', 'a cached plan');
SELECT matches(pg_temp.plan_of('EXECUTE page (7, 198)'), 'Index Cond: \(ROW\(a, b\) > ROW\(\$1, \$2\)\)', 'shows its row');
SELECT results_eq('EXECUTE page (9, 199)', 'VALUES (10, 0), (10, 1)', 'and is not changed by that');

-- An operator that only B-tree's family has, and then one that only mvpbt's has.
BEGIN;
CREATE UNIQUE INDEX t_c ON t USING mvpbt (c);
CREATE FUNCTION is_odd_one(int, bool) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 = $2::int; END';
CREATE FUNCTION compare_odd(int, bool) RETURNS int IMMUTABLE LANGUAGE sql RETURN btint4cmp($1, $2::int);
CREATE OPERATOR === (LEFTARG = int, RIGHTARG = bool, FUNCTION = is_odd_one, RESTRICT = eqsel, MERGES);
ALTER OPERATOR FAMILY pg_catalog.integer_ops USING btree ADD OPERATOR 3 === (int, bool);
SELECT doesnt_match(pg_temp.plan_of('SELECT marks.* FROM marks LEFT JOIN t ON c = column1'), 'Join',
                    'an added operator does not end join removal');
SELECT matches(pg_temp.plan_of('SELECT word FROM theirs WHERE k = down AND down === true'), 'k === true',
               'and the planner still chains it with others');
SELECT is(pg_temp.agrees('t_ab', 'SELECT * FROM t WHERE a = 7 AND b === true', node), 'ok', 'it is a filter: ' || node)
FROM unnest(ARRAY['Index', 'Bitmap']) node;
SELECT is(pg_temp.agrees('t_ab', 'SELECT * FROM t WHERE (a = 7 AND b === true) OR a = 9', 'Bitmap'), 'ok', 'also under OR');
SELECT is(pg_temp.agrees('t_ab', 'SELECT * FROM t WHERE a = 7 AND b === ANY (''{t,f}'')'), 'ok', 'and with a list');
ALTER OPERATOR FAMILY pg_catalog.integer_ops USING btree ADD FUNCTION 1 (int, bool) compare_odd(int, bool);
SELECT unnest(ARRAY[is(pg_temp.agrees('t_ab', q), 'ok', q),
                    matches(pg_temp.plan_of(q), 'Index Cond: [^\n]*===', 'with a function, it is a condition')])
FROM unnest(ARRAY['SELECT a, b FROM t WHERE a === true', 'SELECT * FROM t WHERE b === (SELECT false) AND a < 20']) q;
ALTER OPERATOR FAMILY pg_catalog.integer_ops USING btree DROP OPERATOR 3 (int, bool), FUNCTION 1 (int, bool);
ALTER OPERATOR FAMILY public.integer_ops USING mvpbt ADD OPERATOR 3 === (int, bool),
    FUNCTION 1 (int, bool) compare_odd(int, bool);
SELECT matches(pg_temp.plan_of('SELECT * FROM t WHERE c === true'), 'Index Cond', 'an operator of mvpbt''s own is used');
COMMIT;

CREATE TABLE parts (id int, PRIMARY KEY (id) WITH (mvpbt)) PARTITION BY HASH (id);
CREATE TABLE part PARTITION OF parts FOR VALUES WITH (MODULUS 1, REMAINDER 0) USING mvpbt_heap;
CREATE TABLE their_parts (id int PRIMARY KEY) PARTITION BY HASH (id);
CREATE TABLE their_part PARTITION OF their_parts FOR VALUES WITH (MODULUS 1, REMAINDER 0);
SELECT is(pg_temp.plan_of('SELECT marks.* FROM marks LEFT JOIN parts ON id = column1') ~ 'Join',
          pg_temp.plan_of('SELECT marks.* FROM marks LEFT JOIN their_parts ON id = column1') ~ 'Join',
          'a partitioned key removes a join where a B-tree does');

SELECT * FROM finish();
