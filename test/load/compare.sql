-- Compares each kind of index scan with a table scan. The caller's isolation
-- level must keep one snapshot.

-- In a condition, %1$s and %2$s are the ends of a random range below 500.
CREATE TABLE probes (index text, key text, stored text, ordering text, conditions text[]);
INSERT INTO probes VALUES
    ('items_include', 'score', 'amount, doomed', 'score %1$s',
     '{"score >= 0", "score = %1$s", "score BETWEEN %1$s AND %2$s", "score IS NULL",
       "score IN (%1$s, %2$s, 7)"}'),
    ('items_columns', '(shelf, title)', 'shelf', 'shelf %1$s, title %2$s',
     '{"shelf >= 0", "shelf = %1$s / 10", "shelf = %1$s / 10 AND title > ''8''",
       "shelf = %1$s / 10 AND title = md5((%2$s / 3)::text)"}'),
    ('items_unique', 'serial', 'serial AS again', 'serial %1$s',
     '{"serial >= 0", "serial = %1$s * 40", "serial > %1$s * 40 AND serial < %2$s * 40"}'),
    ('items_partial', 'due', 'due AS again', 'due %1$s',
     '{"pending AND due >= 0", "pending AND due = %1$s", "pending AND due < %2$s"}'),
    ('items_expression', 'lower(code)', NULL, 'lower(code) %1$s',
     '{"lower(code) > ''''", "lower(code) = ''code%1$s''", "lower(code) > ''code%2$s''"}'),
    ('items_fickle', 'fickle(lot)', 'lot', 'fickle(lot) %1$s',
     '{"fickle(lot) >= 0", "fickle(lot) = %1$s", "fickle(lot) BETWEEN %1$s AND %2$s"}'),
    ('items_pbt', 'weight', NULL, 'weight %1$s',
     '{"weight >= 0", "weight = %1$s", "weight BETWEEN %1$s AND %2$s"}');

CREATE TYPE scan_kind AS ENUM ('Index Only Scan', 'Index Only Scan Backward', 'Index Scan',
    'Index Scan Backward', 'Bitmap Index Scan', 'Seq Scan');

-- Returns a query's keys in order and its rows. The scan stalls now and then
-- for the given seconds, so that maintenance happens while it is open.
CREATE FUNCTION scan(query text, kind scan_kind, index text, stall float8,
                     OUT keys text[], OUT rows text[])
LANGUAGE plpgsql SET jit = off SET max_parallel_workers_per_gather = 0
SET enable_sort = on SET enable_seqscan = on SET enable_bitmapscan = on
SET enable_indexscan = on SET enable_indexonlyscan = on AS $$
DECLARE
    line text;
    plan text := '';
BEGIN
    PERFORM set_config('enable_seqscan', (kind = 'Seq Scan')::text, true),
        set_config('enable_sort', (kind::text NOT LIKE 'Index%')::text, true),
        set_config('enable_bitmapscan', (kind = 'Bitmap Index Scan')::text, true),
        set_config('enable_indexscan', (kind::text LIKE 'Index%')::text, true),
        set_config('enable_indexonlyscan', (kind::text LIKE 'Index Only%')::text, true);
    query := format('SELECT array_agg(key::text) AS keys, array_agg(q::text) AS rows,
                         count(pg_sleep(%s)) FILTER (WHERE random() < 0.002)
                     FROM (%s) q', stall, query);
    FOR line IN EXECUTE 'EXPLAIN (COSTS OFF) ' || query LOOP
        plan := plan || line || E'\n';
    END LOOP;
    -- A condition that leaves one key needs no direction.
    IF plan !~ format('%s( Backward)? (using|on) %s', replace(kind::text, ' Backward', ''), index) THEN
        RAISE 'wanted % of % for %', kind, index, query USING DETAIL = plan;
    END IF;
    EXECUTE query INTO keys, rows;
    rows := ARRAY(SELECT unnest(rows) ORDER BY 1);
END $$;

CREATE PROCEDURE compare(probe probes, condition text, kind scan_kind, stall float8)
LANGUAGE plpgsql AS $$
DECLARE
    low int := pick(500);
    ordered boolean := kind <> 'Bitmap Index Scan';
    backward boolean := kind::text LIKE '%Backward';
    query text := format('SELECT %s AS key, %s FROM items WHERE %s %s', probe.key,
        CASE WHEN kind::text LIKE 'Index Only%' THEN probe.stored ELSE 'ctid, id, touches' END,
        format(condition, low, low + pick(50)),
        CASE WHEN backward THEN format('ORDER BY ' || probe.ordering, 'DESC', 'ASC')
             WHEN ordered THEN format('ORDER BY ' || probe.ordering, 'ASC', 'DESC') END);
    by_index record := scan(query, kind, probe.index, stall);
    by_table record := scan(query, 'Seq Scan', 'items', 0);
BEGIN
    IF by_index.rows <> by_table.rows OR ordered AND by_index.keys <> by_table.keys THEN
        RAISE '% of % differs from the table for %', kind, probe.index, query
        USING DETAIL = format('Snapshot %s, transaction %s, missing %s, extra %s.',
            pg_current_snapshot(), pg_current_xact_id_if_assigned(),
            ARRAY(SELECT unnest(by_table.rows) EXCEPT ALL SELECT unnest(by_index.rows) LIMIT 5),
            ARRAY(SELECT unnest(by_index.rows) EXCEPT ALL SELECT unnest(by_table.rows) LIMIT 5));
    END IF;
END $$;

CREATE VIEW comparisons AS
SELECT probe, condition, kind, position = 1 AS whole
FROM probes probe, unnest(conditions) WITH ORDINALITY c (condition, position),
    unnest(enum_range(NULL, 'Bitmap Index Scan'::scan_kind)) kind
WHERE stored IS NOT NULL OR kind::text NOT LIKE 'Index Only%';

CREATE PROCEDURE compare_some(how_many int, stall float8) LANGUAGE plpgsql AS $$
DECLARE
    c comparisons;
BEGIN
    FOR c IN SELECT * FROM comparisons ORDER BY random() LIMIT how_many LOOP
        CALL compare(c.probe, c.condition, c.kind, stall);
    END LOOP;
END $$;

-- Reads all of each index in each way.
CREATE PROCEDURE compare_whole() LANGUAGE plpgsql AS $$
DECLARE
    c comparisons;
BEGIN
    FOR c IN SELECT * FROM comparisons WHERE whole LOOP
        CALL compare(c.probe, c.condition, c.kind, 0);
    END LOOP;
    IF EXISTS (SELECT FROM items WHERE doomed) THEN
        RAISE 'a change that was rolled back is visible';
    END IF;
    IF EXISTS (SELECT FROM items GROUP BY serial + 0 HAVING count(serial) > 1) THEN
        RAISE 'a unique key is there twice';
    END IF;
END $$;
