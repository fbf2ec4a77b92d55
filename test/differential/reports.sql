-- Random rows and random reports on them, for 500_reports.

CREATE FUNCTION one_of(VARIADIC choices text[]) RETURNS text
    RETURN choices[1 + floor(random() * cardinality(choices))::int];

CREATE TABLE r (id serial, k int, j smallint, big bigint, kind int, price numeric(12,2), mixed numeric, day date,
                at timestamptz, clock timestamp, f float8, word text, flag boolean, hot int,
                tag uuid DEFAULT nullif(lpad(to_hex((random() * 2000)::int), 14, '0') || repeat(one_of('0', 'f'), 18),
                                        repeat('0', 32))::uuid)
USING mvpbt_heap WITH (autovacuum_enabled = off, fillfactor = 90, parallel_workers = 2);

-- The odd values keep to stretches of keys, so that some blocks have them and some do not.
CREATE PROCEDURE add_rows(count int) LANGUAGE sql AS $$
INSERT INTO r (k, j, big, kind, price, mixed, day, at, clock, f, word, flag)
SELECT CASE WHEN random() > 0.01 THEN k END, CASE WHEN random() > 0.1 THEN random() * 6 - 2 END,
       CASE WHEN k / 500 = 3 THEN one_of('9223372036854775807', '-9223372036854775808', '9000000000000000000')::bigint
            ELSE ((random() - 0.4) * 2 ^ (k / 100))::bigint END,
       CASE WHEN k / 400 <> 5 THEN k / 1000 * 10 + random() * 7 END,
       CASE WHEN k = 77 THEN 'NaN' WHEN random() > 0.05 THEN ((random() - 0.3) * 1000)::numeric END,
       CASE WHEN k / 20 = 200 THEN one_of('Infinity', '-Infinity', '1e40', '1e-30', '1', '1.00')::numeric
            WHEN k / 500 = 2 THEN round((9e13 * random())::numeric, 4)
            ELSE round((random() * 20)::numeric, k / 700) END,
       CASE WHEN k / 10 = 30 THEN one_of('infinity', '-infinity', NULL)::date ELSE date '1999-12-01' + k / 40 END,
       CASE WHEN k / 10 = 40 THEN one_of('infinity', '-infinity', '0044-03-15 BC', '9999-01-01', NULL)::timestamptz
            ELSE one_of('2006-10-29 02:00Z', '2011-12-30 10:00Z', '2018-11-04 03:00Z', '1999-10-30 15:00Z')::timestamptz
                 + (random() - 0.5) * (1 + k % 3 * 40) * interval '4 hours' END,
       timestamp '2000-01-01' + (k - 2000) * interval '17 minutes' + (random() * 2 - 1)::int * interval '1 microsecond',
       CASE WHEN k % 500 = 0 THEN one_of('NaN', 'Infinity', '-Infinity', NULL)::float8 ELSE random() - 0.5 END,
       one_of('ant', 'Bee', 'bee', '', 'w' || k, repeat('long', k % 97 / 96 * 300), NULL), nullif(k % 3, 2) = 0
FROM (SELECT (random() * 5000)::int - 100 AS k FROM generate_series(1, count)) keys
$$;

CREATE PROCEDURE change_rows() LANGUAGE plpgsql AS $$
DECLARE
    low int := random() * 5000;
BEGIN
    CALL add_rows(300);
    UPDATE r SET price = price + 1, j = -j WHERE id % 13 = low % 13;
    UPDATE r SET k = k + 3 WHERE id % 41 = low % 41;
    UPDATE r SET hot = low WHERE id % 17 = low % 17;
    DELETE FROM r WHERE k BETWEEN low AND low + 80 OR id % 53 = low % 53;
    BEGIN
        DELETE FROM r WHERE id % 29 = low % 29;
        CALL add_rows(50);
        RAISE division_by_zero;
    EXCEPTION WHEN division_by_zero THEN
    END;
END $$;

CREATE FUNCTION random_test() RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    operator text := one_of('<', '<=', '=', '>=', '>', '<>', '<', '>');
    n int := random() * 5200 - 200;
BEGIN
    RETURN one_of(
        format('k %s %s', operator, n), format('k BETWEEN %s AND %s', n, n + 1500),
        format('k IN (%s, %s, 77, NULL)', n, n + 1), format('%s %s kind', n % 50, operator),
        format('j %s %s::bigint', operator, n % 4), format('j IN (-2, %s, 4)', n % 4), format('kind IN (%s, 3, 3, 41)', n % 50),
        format('kind = ANY (ARRAY(SELECT generate_series(%s, 50, 2)))', n % 9),
        format('j NOT IN (1, %s)', one_of('2', 'NULL')), format('j <> ALL (%L::int[])', one_of('{}', '{0}')),
        format('big %s %s', operator, one_of('9223372036854775807', '-9223372036854775808', '0', n::text)),
        format('price %s %L', operator, one_of('NaN', '-Infinity', '1e30', '0', (n / 7.0)::text, (n / 10)::text)),
        format('mixed %s %s', operator, one_of('1', '10.5', '7.000', '4.5e13')), 'mixed IN (1.0, 2, 3.5, 4.25)',
        format('day %s %L', operator, date '1999-12-01' + n / 40),
        format('day %s timestamp %L', operator, one_of('2000-01-05 12:00', '2000-01-05', 'infinity', '-infinity')),
        format('at %s %s ''2011-12-30''', operator, one_of('date', 'timestamp', 'timestamptz')),
        format('clock %s %s ''2000-01-01''', operator, one_of('date', 'timestamp', 'timestamptz')),
        format('f %s 0.25', operator), format('word %s ''bee''', operator), 'word LIKE ''w1%''',
        format('%s IS %s NULL', one_of('k', 'j', 'kind', 'price', 'word', 'at'), one_of('', 'NOT')),
        one_of('flag', 'NOT flag', 'kind % 3 = 1', 'j < kind', '(k, j) > (2500, 1)', 'kind > (SELECT 20)',
               'j <> 0 AND kind / nullif(j, 0) > 4', '(SELECT true)', '(SELECT false)'));
END $$;

CREATE FUNCTION random_condition() RETURNS text
    RETURN format(one_of('true', '%s', '%s', '%s AND %s', '%s OR %s', '%s AND (%s OR %s)', 'NOT (%s AND %s) OR %s'),
                  random_test(), random_test(), random_test());

-- Which of several equal numerics min, max and GROUP BY return is open, so their scale is trimmed.
CREATE FUNCTION random_aggregate() RETURNS text
    RETURN format(one_of('count(*) %s', format('count(%s) %%s', one_of('j', 'word', 'price', '1')),
                         format('%s(%s) %%s', one_of('sum', 'avg'), one_of('k', 'j', 'big', 'kind', 'price', 'mixed')),
                         format('%s(%s) %%s', one_of('sum', 'avg'), one_of('big', 'price', 'mixed')),
                         format('%s(%s) %%s', one_of('min', 'max'),
                                one_of('k', 'j', 'big', 'price', 'day', 'at', 'clock', 'f', 'word')),
                         format('trim_scale(%s(mixed) %%s)', one_of('min', 'max'))),
                  CASE WHEN random() < 0.25 THEN format('FILTER (WHERE %s)', random_condition()) END);

CREATE FUNCTION random_report() RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    unit text := one_of('second', 'minute', 'hour', 'day', 'week', 'month', 'year', 'milliseconds');
    keys text := one_of(NULL, NULL, NULL, 'kind', 'j, kind', 'k', 'price', 'mixed', 'word', 'flag, word', 'day', 'f > 0',
                        'big', 'kind % 4', 'at::date', 'length(word), j', format('date_trunc(%L, at)', unit),
                        format('date_trunc(%L, at), flag', unit), format('date_trunc(%L, clock)', unit),
                        format('date_trunc(%L, day)', unit));
BEGIN
    RETURN format('SELECT %s FROM r WHERE %s %s %s',
                  concat_ws(', ', replace(keys, 'mixed', 'trim_scale(mixed)'), random_aggregate(), random_aggregate(),
                            random_aggregate()),
                  random_condition(), 'GROUP BY ' || keys, one_of('', '', '', 'HAVING count(j) > 2'));
END $$;

CREATE FUNCTION plan_of(query text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    plan json;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON, VERBOSE) ' || query INTO plan;
    RETURN plan;
END $$;

-- NULL, or how a query by that node differs from the same by table scan.
CREATE FUNCTION difference(query text, node text) RETURNS text LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_indexscan = on SET mvpbt.enable_loose_scan = off AS $$
DECLARE
    digest text := format('SELECT count(*) || '' '' || sum(hashtextextended(q::text, 0)) FROM (%s OFFSET 0) q', query);
    plan text := plan_of(digest);
    by_index text;
    by_table text;
BEGIN
    IF plan !~ node THEN
        RETURN 'not planned';
    END IF;
    EXECUTE digest INTO by_index;
    PERFORM set_config('enable_seqscan', 'on', true), set_config('enable_indexscan', 'off', true);
    IF plan_of(digest) ~ 'Index' THEN
        RETURN 'no table scan for ' || query;
    END IF;
    EXECUTE digest INTO by_table;
    RETURN CASE WHEN by_index IS DISTINCT FROM by_table THEN format('%s: %s, not %s', query, by_index, by_table) END;
END $$;

-- 'ok' if so many random queries agree with the table, and most of them used vectors. With the
-- cost of an operator so low, the planner takes the vector nodes for all but the shortest scans.
CREATE FUNCTION compare_reports(count int, above text DEFAULT '') RETURNS text LANGUAGE plpgsql STABLE
SET cpu_operator_cost = 0.00001 SET mvpbt.simd = on SET work_mem = '4MB' SET TimeZone = 'UTC' AS $$
DECLARE
    unplanned int := 0;
    verdict text;
BEGIN
    FOR i IN 1 .. count LOOP
        PERFORM set_config('mvpbt.simd', one_of('on', 'off'), true), set_config('work_mem', one_of('4MB', '64kB'), true),
                set_config('TimeZone', one_of('UTC', 'America/St_Johns', 'Pacific/Apia', 'America/Sao_Paulo',
                                              'Australia/Lord_Howe', 'Asia/Kathmandu'), true);
        verdict := CASE WHEN i % 4 > 0 THEN difference(random_report(), above || 'Vector Aggregate')
                        ELSE difference(format('SELECT %s FROM r WHERE %s',
                                               one_of('k', 'word, mixed, j', 'price * 2, at, f, flag, big, day', ''),
                                               random_condition()), above || 'Vector Scan') END;
        IF verdict <> 'not planned' THEN
            RETURN format('%s (time zone %s)', verdict, current_setting('TimeZone'));
        END IF;
        unplanned := unplanned + (verdict IS NOT NULL)::int;
    END LOOP;
    RETURN CASE WHEN unplanned > count / 3 THEN unplanned || ' did not use vectors' ELSE 'ok' END;
END $$;
