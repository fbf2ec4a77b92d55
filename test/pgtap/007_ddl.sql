-- DDL, committed and rolled back, on each kind of table; and mvpbt_convert.
\i test/truth.sql
SELECT no_plan();
SET client_min_messages = warning;
CREATE FUNCTION pg_temp.sound(what text) RETURNS text LANGUAGE sql AS
$$ SELECT is(pg_temp.agrees('t_k', 'SELECT k, v FROM t WHERE k > 0 ORDER BY k'), 'ok', what) $$;
CREATE FUNCTION pg_temp.change() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO t SELECT i, i FROM generate_series(1, 400) i ON CONFLICT (k) DO UPDATE SET v = t.v + 1;
    DELETE FROM t WHERE random() < 0.2;
    MERGE INTO t USING generate_series(390, 410) i ON k = i
    WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (i, 0);
END $$;

SELECT step FROM unnest('{"",UNLOGGED,TEMP}'::text[]) WITH ORDINALITY k (kind, n), LATERAL (
    SELECT 0, 0::bigint, format('CREATE %s TABLE t (k int, v int) USING mvpbt_heap;
        CREATE UNIQUE INDEX t_k ON t USING mvpbt (k) INCLUDE (v)', kind)
    UNION ALL
    SELECT 1, m, format('BEGIN; SELECT pg_temp.change(); %s; SELECT pg_temp.change(); %s; SELECT pg_temp.sound(%L)',
                        ddl, ending, concat_ws(' ', kind, ddl, ending))
    FROM ROWS FROM (unnest(ARRAY['TRUNCATE t', 'ALTER TABLE t ALTER k TYPE bigint', 'REINDEX TABLE t',
        'ALTER TABLE t SET ACCESS METHOD heap', 'ALTER TABLE t SET ACCESS METHOD mvpbt_heap',
        CASE kind WHEN 'TEMP' THEN 'ANALYZE t' ELSE 'ALTER TABLE t SET LOGGED' END]))
        WITH ORDINALITY d (ddl, m), unnest('{ROLLBACK,COMMIT}'::text[]) ending
    UNION ALL VALUES (2, 0, 'VACUUM FULL t'), (2, 1, 'REINDEX INDEX CONCURRENTLY t_k'),
        (2, 2, 'SELECT pg_temp.change()'), (2, 3, 'SELECT pg_temp.sound(''after rewrites'')'),
        (2, 4, 'DROP TABLE t')) s (phase, m, step)
ORDER BY n, phase, m, step DESC \gexec

CREATE TABLE nulls (k int) USING mvpbt_heap;
CREATE UNIQUE INDEX ON nulls USING mvpbt (k) NULLS NOT DISTINCT;
SELECT throws_ok('INSERT INTO nulls VALUES (NULL), (NULL)', '23505', NULL, 'NULLS NOT DISTINCT');
CREATE TABLE excl (k int, EXCLUDE USING mvpbt (k WITH =)) USING mvpbt_heap;
SELECT throws_ok('INSERT INTO excl VALUES (1), (2), (1)', '23P01', NULL, 'an exclusion constraint');

CREATE TABLE "Odd name" (id int PRIMARY KEY, k text, v int);
INSERT INTO "Odd name" SELECT i, i, i FROM generate_series(1, 500) i;
CREATE INDEX odd_k ON "Odd name" (k text_pattern_ops) INCLUDE (v) WITH (fillfactor = 80) WHERE v > 0;
COMMENT ON INDEX odd_k IS 'it''s kept';
CREATE VIEW methods AS SELECT array_agg(amname ORDER BY relname COLLATE "C")::text AS names
FROM pg_class JOIN pg_am a ON a.oid = relam WHERE relname ILIKE 'odd%';
SELECT matches(string_agg(line, E'\n'), 'pkey" stays a B-tree: a constraint.*USING mvpbt \(k', 'a dry run prints')
FROM mvpbt_convert('"Odd name"', true) line;
SELECT is(names, '{heap,btree,btree}', 'and changes nothing') FROM methods;
SELECT count(*) FROM mvpbt_convert('"Odd name"') \gset
SELECT is(names, '{mvpbt_heap,btree,mvpbt}', 'a real run converts') FROM methods;
SELECT is(obj_description(oid, 'pg_class') || reloptions::text, 'it''s kept{fillfactor=80}', 'and keeps the rest')
FROM pg_class WHERE relname = 'odd_k';
SELECT is(pg_temp.agrees('odd_k', $$SELECT k, v FROM "Odd name" WHERE k LIKE '1%' AND v > 0$$), 'ok', 'it answers');
CREATE TEMP TABLE scratch (k int);
CREATE INDEX ON scratch (k);
SELECT lives_ok($$SELECT mvpbt_convert('scratch')$$, 'a temporary table converts');
SELECT is(current_setting('search_path'), '"$user", public', 'the search path is as it was');
SELECT * FROM finish();
