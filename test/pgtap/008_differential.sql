-- Random schemas, data, changes and queries give the same rows, in the same
-- order, on heap with B-tree and on mvpbt_heap with mvpbt.
\i test/truth.sql
SELECT no_plan();
SET client_min_messages = warning;
SET enable_seqscan = off;
CREATE FUNCTION pg_temp.pick(choices text[]) RETURNS text LANGUAGE sql AS
$$ SELECT choices[1 + floor(random() * cardinality(choices))] $$;

-- A literal of the type, from few enough values that they repeat.
CREATE FUNCTION pg_temp.value(type text) RETURNS text LANGUAGE sql AS $$
    SELECT format('%L::%s', CASE WHEN random() < 0.07 THEN NULL
        WHEN type = 'date' THEN (date '2000-01-01' + n)::text
        WHEN type = 'uuid' THEN md5(n::text)
        WHEN type ~ 'text' THEN repeat(chr(110 + n), 1 + abs(n) % 3 * 400)
        WHEN type = 'int8' THEN (n * 10 ^ abs(n))::int8::text
        ELSE n::text END, type)
    FROM (SELECT floor(random() * 13)::int - 6) r (n)
$$;

CREATE FUNCTION pg_temp.condition(types text[]) RETURNS text LANGUAGE sql AS $$
    SELECT CASE WHEN dice < 0.1 THEN format('c%s IS %s NULL', c, pg_temp.pick('{"",NOT}'))
        WHEN dice < 0.2 THEN format('(c1, c2) %s (%s, %s)', op, pg_temp.value(types[1]), pg_temp.value(types[2]))
        WHEN dice < 0.4 THEN format('c%s %s ANY (ARRAY[%s, %s, %s])', c, op, pg_temp.value(types[c]),
                                    pg_temp.value(types[c]), pg_temp.value(types[c]))
        ELSE format('c%s %s %s', c, op, pg_temp.value(types[c])) END
    FROM (SELECT random(), 1 + floor(random() ^ 2 * 3)::int, pg_temp.pick('{<,<=,=,=,>=,>}')) r (dice, c, op)
$$;

CREATE FUNCTION pg_temp.on_both(command text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE replace(command, '@', 'b');
    EXECUTE replace(command, '@', 'm');
END $$;

CREATE FUNCTION pg_temp.by_table(query text) RETURNS text[] LANGUAGE plpgsql
SET enable_seqscan = on SET enable_indexscan = off SET enable_bitmapscan = off AS $$
DECLARE
    result text[];
BEGIN
    EXECUTE format('SELECT ARRAY(SELECT q::text FROM (%s) q)', query) INTO result;
    RETURN result;
END $$;

CREATE TABLE outcomes (seed int, query text, same bool, by_index bool, found int);
CREATE PROCEDURE trial(seed int) LANGUAGE plpgsql AS $$
DECLARE
    types text[];
    forward text;
    backward text;
    query text;
    expected text[];
    actual text[];
BEGIN
    PERFORM setseed(seed / 100.0);
    types := ARRAY(SELECT pg_temp.pick('{int2,int4,int8,numeric,float8,text,date,uuid}') FROM generate_series(1, 3));
    SELECT string_agg(format('c%s %s NULLS %s', c, (ARRAY['ASC', 'DESC'])[d + 1], (ARRAY['FIRST', 'LAST'])[n + 1]), ', '),
           string_agg(format('c%s %s NULLS %s', c, (ARRAY['ASC', 'DESC'])[2 - d], (ARRAY['FIRST', 'LAST'])[2 - n]), ', ')
    INTO forward, backward FROM (SELECT c, random()::int, random()::int FROM generate_series(1, 3) c) r (c, d, n);
    EXECUTE format('CREATE TABLE b (c1 %s, c2 %s, c3 %s)', VARIADIC types);
    CREATE TABLE m (LIKE b) USING mvpbt_heap;
    EXECUTE format('CREATE INDEX b_i ON b (%1$s); CREATE INDEX m_i ON m USING mvpbt (%1$s) WITH (automerge = off)', forward);
    -- From 17 on, some row comparisons fail an assertion in B-tree, so the table must stand in.
    IF current_setting('debug_assertions')::bool AND current_setting('server_version_num')::int >= 170000 THEN
        DROP INDEX b_i;
    END IF;
    COMMIT;
    FOR round IN 1..5 LOOP
        PERFORM mvpbt_evict('m_i');
        PERFORM pg_temp.on_both('INSERT INTO @ VALUES ' || string_agg(format('(%s, %s, %s)',
            pg_temp.value(types[1]), pg_temp.value(types[2]), pg_temp.value(types[3])), ', '))
        FROM generate_series(1, 120);
        PERFORM pg_temp.on_both(format('UPDATE @ SET c2 = %s WHERE %s AND %s', pg_temp.value(types[2]),
                                       pg_temp.condition(types), pg_temp.condition(types)));
        PERFORM pg_temp.on_both(format('DELETE FROM @ WHERE c3 = %s', pg_temp.value(types[3])));
        IF random() < 0.2 THEN ROLLBACK; ELSE COMMIT; END IF;
    END LOOP;
    FOR i IN 1..60 LOOP
        query := format('SELECT * FROM @ WHERE %s ORDER BY %s',
            (SELECT string_agg(pg_temp.condition(types), ' AND ') FROM generate_series(0, i % 3)),
            CASE WHEN i % 2 = 0 THEN forward ELSE backward END);
        EXECUTE format('SELECT ARRAY(SELECT q::text FROM (%s) q)', replace(query, '@', 'b')) INTO expected;
        EXECUTE format('SELECT ARRAY(SELECT q::text FROM (%s) q)', replace(query, '@', 'm')) INTO actual;
        -- Where the two differ, the table decides.
        INSERT INTO outcomes VALUES (seed, query,
            expected = actual OR actual = pg_temp.by_table(replace(query, '@', 'b')),
            pg_temp.plan_of(replace(query, '@', 'm')) ~ 'm_i |One-Time Filter: false', cardinality(actual));
    END LOOP;
    DROP TABLE b, m;
END $$;
SELECT format('CALL trial(%s)', seed) FROM generate_series(1, 25) seed \gexec

SELECT is_empty('SELECT seed, query FROM outcomes WHERE NOT same', 'the rows are the same');
SELECT is_empty('SELECT seed, query FROM outcomes WHERE NOT by_index', 'mvpbt found them');
SELECT cmp_ok(count(*), '>', 700::bigint, 'and most queries had some') FROM outcomes WHERE found > 0;
SELECT * FROM finish();
