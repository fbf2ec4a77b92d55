-- Every shape of scan, with records in PN and in several partitions.
\i test/truth.sql
SELECT no_plan();
SELECT setseed(0.25);
CREATE TABLE t (id int, a int, b bigint, s text, u uuid, d date, ts timestamptz,
                n numeric, flag bool, note text) USING mvpbt_heap;
CREATE VIEW fresh (id, a, b, s, u, d, ts, n, flag, note) AS
SELECT i, nullif((random() * 40)::int - 20, 7), nullif((random() * 2000)::bigint - 1000, 5) * 100003,
       nullif(repeat(chr(97 + (random() * 5)::int), 1 + (random() ^ 9 * 3000)::int) || i % 7, 'a0'),
       md5((i % 500)::text)::uuid, date '1999-12-01' + i % 90,
       timestamptz '1999-12-31' + i * interval '1 min', round((i % 9)::numeric, i % 3), i % 5 = 0, 'x'
FROM generate_series(1, 1500) i;
INSERT INTO t TABLE fresh;
CREATE INDEX t_ab ON t USING mvpbt (a, b DESC) INCLUDE (s) WITH (automerge = off);
CREATE INDEX t_s ON t USING mvpbt (s DESC NULLS LAST, id) WITH (automerge = off);
CREATE INDEX t_u ON t USING mvpbt (u) WITH (automerge = off);
CREATE INDEX t_d ON t USING mvpbt (d) WITH (automerge = off);
CREATE INDEX t_ts ON t USING mvpbt (ts NULLS FIRST) WITH (automerge = off);
CREATE INDEX t_n ON t USING mvpbt (n) WITH (automerge = off);
CREATE INDEX t_expr ON t USING mvpbt ((id % 13)) WITH (automerge = off);
CREATE INDEX t_part ON t USING mvpbt (id) WHERE flag;
DO $$
BEGIN
    FOR round IN 1..4 LOOP
        PERFORM mvpbt_evict(indexrelid) FROM pg_stat_user_indexes WHERE relname = 't';
        INSERT INTO t TABLE fresh;
        UPDATE t SET note = note || 'y' WHERE random() < 0.2;
        UPDATE t SET a = a + 1, flag = NOT flag, id = id + 1 WHERE random() < 0.1;
        UPDATE t SET s = s || '!' WHERE random() < 0.1;
        DELETE FROM t WHERE random() < 0.1;
        COMMIT;
        DELETE FROM t WHERE random() < 0.3;
        INSERT INTO t TABLE fresh LIMIT 200;
        ROLLBACK;
    END LOOP;
END $$;
ANALYZE t;
SELECT cmp_ok((SELECT count(*) FROM mvpbt_partitions('t_ab') WHERE kind = 'main'), '>=', 4::bigint);

CREATE TABLE cases (index_name text, columns text, condition text, sort text);
INSERT INTO cases
SELECT 't_ab', 'a, b', c, o
FROM unnest(ARRAY['a = 3', 'a < 0', 'a >= 19::bigint', 'a > 5 AND a <= 8::smallint', 'a IS NULL',
    'a IS NOT NULL', 'a = 3 AND b > 0', 'a = 3 AND b <= 0', 'a = 3 AND b IS NULL', 'b > 90000000',
    'a = ANY (''{9,-4,9,NULL,100}'')', 'a IN (1, 2) AND b < ANY (''{0,-70000000}'')',
    'a > 1 AND a > 15 AND a < 18', 'a > 5 AND a < 2', 'a < 5000000000', 'a > 17 AND b IN (100003, 0)',
    'a = ANY (''{1,2,3}'') AND a = ANY (''{3,4}'')']) c,
     unnest(ARRAY['a, b DESC', 'a DESC, b']) o
UNION ALL VALUES
    ('t_s', 's, id', 's > ''c''', 's DESC NULLS LAST, id'), ('t_s', 's, id', 's = ''b3''', 'id'),
    ('t_s', 's, id', 's LIKE ''dd%''', 's NULLS FIRST, id DESC'), ('t_s', 's, id', 's IS NULL', 'id'),
    ('t_u', 'u', 'u = md5(''7'')::uuid', 'u'), ('t_u', 'u', 'u < md5(''7'')::uuid', 'u DESC'),
    ('t_d', 'd', 'd = ''2000-01-01''', 'd'), ('t_d', 'd', 'd < timestamp ''1999-12-20 12:00''', 'd'),
    ('t_ts', 'ts', 'ts >= date ''2000-01-01''', 'ts NULLS FIRST'),
    ('t_part', 'id', 'flag AND id < 700', 'id');
CREATE VIEW verdicts AS
SELECT condition, node, pg_temp.agrees(index_name, format('SELECT %s FROM t WHERE %s ORDER BY %s',
                                       columns, condition, sort), node) AS verdict
FROM cases, unnest(ARRAY['Index Only Scan', 'Bitmap']) node
UNION ALL SELECT 'whole rows', 'Index Scan',
    pg_temp.agrees('t_ab', 'SELECT * FROM t WHERE a BETWEEN -3 AND 3', 'Index Scan')
UNION ALL SELECT 'INCLUDE', 'Index Only Scan',
    pg_temp.agrees('t_ab', 'SELECT a, s FROM t WHERE a < 3', 'Index Only Scan')
UNION ALL SELECT 'equal numerics keep their scale', 'Index Only Scan',
    pg_temp.agrees('t_n', 'SELECT n FROM t WHERE n = 4.000', 'Index Only Scan')
UNION ALL SELECT 'expression', 'Scan', pg_temp.agrees('t_expr', 'SELECT id, note FROM t WHERE id % 13 = 4');
SELECT is(verdict, 'ok', node || ': ' || condition) FROM verdicts;

BEGIN;
SET LOCAL enable_seqscan = off;
SET LOCAL enable_bitmapscan = off;
SELECT matches(pg_temp.plan_of('SELECT a, b FROM t WHERE a IN (1, 5) ORDER BY a, b DESC'), '^Index Only Scan');
CREATE FUNCTION pg_temp.wanders() RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    c SCROLL CURSOR FOR SELECT a, b FROM t WHERE a IN (1, 5) ORDER BY a, b DESC;
    truth text[] := ARRAY(SELECT (a, b)::text FROM t WHERE a + 0 IN (1, 5) ORDER BY a + 0, b DESC);
    place int := 0;
    step int;
    r record;
BEGIN
    OPEN c;
    FOR i IN 1..300 LOOP
        step := (random() * 240)::int - 120;
        FETCH RELATIVE step FROM c INTO r;
        place := greatest(0, least(place + step, cardinality(truth) + 1));
        IF (CASE WHEN FOUND THEN r::text END) IS DISTINCT FROM truth[place] THEN
            RETURN false;
        END IF;
    END LOOP;
    RETURN cardinality(truth) > 100;
END $$;
SELECT ok(pg_temp.wanders(), 'a scroll cursor turns round anywhere');
SET LOCAL enable_hashjoin = off;
SET LOCAL enable_nestloop = off;
SET LOCAL enable_material = off;
SELECT is(pg_temp.agrees('t_u', 'SELECT count(*), max(x.u::text) FROM t x JOIN t y USING (u)', 'Index Only Scan'),
          'ok', 'a merge join marks and restores');
COMMIT;

SELECT mvpbt_evict(indexrelid), mvpbt_merge(indexrelid) FROM pg_stat_user_indexes WHERE relname = 't';
VACUUM t;
INSERT INTO t TABLE fresh;
SELECT is(verdict, 'ok', 'merged, TIDs reused: ' || node || ': ' || condition) FROM verdicts;
SELECT is(count(*) FILTER (WHERE amvalidate(c.oid)), count(*), 'every operator class is valid')
FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod WHERE amname = 'mvpbt';
SELECT * FROM finish();
