-- Conditions on later columns, long lists and row comparisons, against the table.
\i test/truth.sql
SELECT no_plan();
\i test/groups.sql

CREATE FUNCTION pg_temp.pick(VARIADIC choices text[]) RETURNS text LANGUAGE sql
RETURN choices[1 + floor(random() * cardinality(choices))];

CREATE FUNCTION pg_temp.value_for(name text) RETURNS text LANGUAGE sql
RETURN CASE WHEN random() < 0.03 THEN 'NULL'
            WHEN name = 'a' THEN (floor(random() * 16) - 8)::text || pg_temp.pick('', '::bigint')
            WHEN name = 'b' THEN format('pg_temp.word(%s)', floor(random() * 9))
            WHEN name = 'c' THEN (floor(random() * 24) / 2)::text
            ELSE floor(random() * 420)::text END;

CREATE FUNCTION pg_temp.condition() RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    name text := pg_temp.pick('a', 'b', 'c', 'd');
    names text[] := string_to_array(pg_temp.pick('a b', 'b c', 'c d', 'a b c', 'a b c d', 'b d', 'c a'), ' ');
    operator text := pg_temp.pick('<', '<=', '>=', '>');
    values_in_list int := 1 + 12 * random();
BEGIN
    RETURN CASE floor(random() * 7)
        WHEN 0 THEN format('%s = %s', name, pg_temp.value_for(name))
        WHEN 1 THEN format('%s %s %s', name, operator, pg_temp.value_for(name))
        WHEN 2 THEN format('%s IS %s NULL', name, pg_temp.pick('', 'NOT'))
        WHEN 3 THEN format('(%s) %s (%s)', array_to_string(names, ', '), operator,
                           (SELECT string_agg(pg_temp.value_for(n), ', ') FROM unnest(names) n))
        ELSE format('%s IN (%s)', name,
                    (SELECT string_agg(pg_temp.value_for(name), ', ') FROM generate_series(0, values_in_list)))
    END;
END $$;

-- Returns the first query that differs. One that the planner proves empty uses no index.
CREATE FUNCTION pg_temp.differences(index_name text, forward text, backward text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    conditions text;
    query text;
    verdict text;
    compared int := 0;
BEGIN
    FOR i IN 1..120 LOOP
        SELECT string_agg(pg_temp.condition(), ' AND ') INTO conditions FROM generate_series(0, i % 4);
        query := format('SELECT a, md5(b), c::float8, d %s FROM g WHERE %s %s', pg_temp.pick('', ', other * 0'),
                        conditions, (ARRAY['', 'ORDER BY ' || forward, 'ORDER BY ' || backward])[1 + i % 3]);
        verdict := pg_temp.agrees(index_name, query, CASE WHEN i % 3 = 0 THEN 'Bitmap' ELSE 'Index' END);
        CONTINUE WHEN verdict ~ 'One-Time Filter: false' OR i % 3 = 0 AND verdict ~ 'Seq Scan';
        IF verdict <> 'ok' THEN
            RETURN concat(query, E'\n', left(verdict, 1000));
        END IF;
        compared := compared + 1;
    END LOOP;
    RETURN CASE WHEN compared > 100 THEN 'none' ELSE 'too few queries' END;
END $$;

SELECT setseed(0.62);
CALL pg_temp.fill_groups('a, b, c, d');
SELECT is(pg_temp.differences('g_i', 'a, b, c, d', 'a DESC, b DESC, c DESC, d DESC'), 'none', 'ascending columns');

-- A cursor that turns round, and a merge join that goes back to its mark.
BEGIN;
SET LOCAL enable_seqscan = off;
SET LOCAL enable_sort = off;
CREATE TEMP TABLE expected AS
SELECT row_number() OVER (ORDER BY a + 0, b, c, d) AS n, a, d FROM g WHERE d + 0 IN (3, 300);
DECLARE turning SCROLL CURSOR FOR SELECT a, d FROM g WHERE d IN (3, 300) ORDER BY a, b, c, d;
MOVE 20 IN turning;
SELECT results_eq('FETCH BACKWARD 10 FROM turning',
                  'SELECT a, d FROM expected WHERE n BETWEEN 10 AND 19 ORDER BY n DESC', 'a scan turns round');
SET LOCAL enable_hashjoin = off;
SET LOCAL enable_nestloop = off;
SET LOCAL enable_material = off;
SELECT is(pg_temp.agrees('g_i', 'SELECT x.d, y.d FROM g x JOIN g y USING (a) WHERE x.d = 3 AND y.d IN (4, 9)',
                         'Merge Join.*Index'), 'ok', 'a merge join of skip scans');
ROLLBACK;

CALL pg_temp.fill_groups('a DESC NULLS LAST, b DESC, c NULLS FIRST, d');
SELECT is(pg_temp.differences('g_i', 'a DESC NULLS LAST, b DESC, c NULLS FIRST, d',
                              'a NULLS FIRST, b, c DESC NULLS LAST, d DESC'), 'none', 'mixed orders');
CALL pg_temp.fill_groups('b, c DESC, a, d DESC');
SELECT is(pg_temp.differences('g_i', 'b, c DESC, a, d DESC', 'b DESC, c, a DESC, d'), 'none', 'text first');

-- What a scan reads follows the prefixes that exist.
CREATE TABLE wide USING mvpbt_heap AS
SELECT i % 10 AS a, 'lane' || i % 10 AS lane, i / 10 AS b, i % 7 AS c FROM generate_series(0, 199999) i;
CREATE INDEX wide_ab ON wide USING mvpbt (a, b, c);
CREATE INDEX wide_lane ON wide USING mvpbt (lane, b);
ANALYZE wide;
SELECT cmp_ok(pg_temp.buffers_of('SELECT a FROM wide WHERE b = 7000'), '<=', 12, 'one seek for each integer');
SELECT cmp_ok(pg_temp.buffers_of('SELECT lane FROM wide WHERE b = 7000'), '<=', 22, 'two for each text');
SELECT string_agg(i::text, ', ') AS list FROM generate_series(-2000, 9) i \gset
DROP INDEX wide_lane;
SET enable_seqscan = off;
SELECT unnest(ARRAY[is(pg_temp.agrees('wide_ab', q), 'ok', 'three lists with eight billion combinations'),
                    cmp_ok(pg_temp.buffers_of(q), '<', 100, 'are not walked')])
FROM format('SELECT a, b, c FROM wide WHERE a IN (%s) AND b IN (%1$s) AND c IN (%1$s)', :'list') q;
SELECT is(pg_temp.agrees('wide_ab', format('SELECT b, c FROM wide WHERE a = 3 AND b = ANY (%L) %s',
                                           ARRAY(SELECT generate_series(-30, 900, 3)), rest)), 'ok', 'a dense list ' || rest)
FROM unnest(ARRAY['AND b > 400', 'AND b < 400 AND c = 2 ORDER BY b DESC']) rest;

CREATE TABLE ends (a bigint, b int) USING mvpbt_heap;
INSERT INTO ends SELECT a, generate_series(1, 100)
FROM unnest('{-9223372036854775808, -1, 9223372036854775807, NULL}'::bigint[]) a;
CREATE INDEX ends_i ON ends USING mvpbt (a, b);
SELECT is(pg_temp.agrees('ends_i', 'SELECT * FROM ends WHERE b = 50 ORDER BY a ' || o), 'ok', 'no integer follows ' || o)
FROM unnest(ARRAY['ASC', 'DESC']) o;

SELECT * FROM finish();
