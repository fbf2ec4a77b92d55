-- Runs one query by each kind of index scan, and compares it with a table scan.
-- The caller's isolation level must keep one snapshot.

-- The query has two columns. Its rows must come in the order of "place", and
-- "image" stands for a row's bytes. If the plan does not match the pattern, the
-- query is not run and "other_plan" is set. Rows are made costly, so that even
-- on a small table the planner takes the index that suits the condition.
CREATE FUNCTION run_scan(query text, node text, pattern text,
                         OUT other_plan text, OUT places text[], OUT images text[])
LANGUAGE plpgsql SET jit = off SET max_parallel_workers_per_gather = 0 SET cpu_tuple_cost = 100
SET enable_sort = on SET enable_seqscan = on SET enable_bitmapscan = on
SET enable_indexscan = on SET enable_indexonlyscan = on AS $$
DECLARE
    line text;
    plan text := '';
BEGIN
    PERFORM set_config('enable_seqscan', (node = 'Seq Scan')::text, true),
        set_config('enable_sort', (node = 'Seq Scan')::text, true),
        set_config('enable_bitmapscan', (node = 'Bitmap Index Scan')::text, true),
        set_config('enable_indexscan', (node LIKE 'Index%')::text, true),
        set_config('enable_indexonlyscan', (node = 'Index Only Scan')::text, true);
    query := format('SELECT array_agg(place::text), array_agg(concat(place, '':'', image))
                     FROM (%s) q (place, image)', query);
    FOR line IN EXECUTE 'EXPLAIN (COSTS OFF) ' || query LOOP
        plan := plan || line || E'\n';
    END LOOP;
    IF plan NOT LIKE pattern OR node = 'Seq Scan' AND plan LIKE '%Index%' THEN
        other_plan := plan;
        RETURN;
    END IF;
    EXECUTE query INTO places, images;
    images := ARRAY(SELECT unnest(images) COLLATE "C" ORDER BY 1);
END $$;

-- One row for each scan: "same", "other plan: ..." or "differs: ...". "forward"
-- and "backward" are the ORDER BY lists of the index's two directions; without
-- them the order does not count.
CREATE FUNCTION compare_scans(index text, query text, index_only boolean,
                              forward text DEFAULT NULL, backward text DEFAULT NULL)
RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
    by_table record := run_scan(concat(query, ' ORDER BY ' || forward), 'Seq Scan', '%Seq Scan%');
    reversed text[] := ARRAY(SELECT p FROM unnest(by_table.places) WITH ORDINALITY u (p, n)
                             ORDER BY n DESC);
    by_index record;
    scan record;
BEGIN
    ASSERT by_table.other_plan IS NULL, by_table.other_plan;
    FOR scan IN
        SELECT node, concat(query, ' ORDER BY ' || ordering) AS query, ordering, places,
            format('%s%s %s', node, words, index) AS name
        FROM (VALUES ('Index Only Scan', ' using', forward, by_table.places),
                     ('Index Only Scan', ' Backward using', backward, reversed),
                     ('Index Scan', ' using', forward, by_table.places),
                     ('Index Scan', ' Backward using', backward, reversed),
                     ('Bitmap Index Scan', ' on', NULL, NULL)) s (node, words, ordering, places)
        WHERE (index_only OR node <> 'Index Only Scan')
          AND (backward IS NOT NULL OR words NOT LIKE ' Backward%')
    LOOP
        by_index := run_scan(scan.query, scan.node, '%' || scan.name || '%Index Cond%');
        IF by_index.other_plan IS NOT NULL THEN
            RETURN NEXT format('other plan: no %s for %s: %s', scan.name, scan.query,
                translate(by_index.other_plan, E'\n', ' '));
        ELSIF by_index.images <> by_table.images
            OR scan.ordering IS NOT NULL AND by_index.places <> scan.places THEN
            RETURN NEXT format('differs: %s for %s: snapshot %s, %s rows for %s, missing %s, extra %s',
                scan.name, scan.query, pg_current_snapshot(),
                cardinality(by_index.images), cardinality(by_table.images),
                ARRAY(SELECT unnest(by_table.images) EXCEPT ALL SELECT unnest(by_index.images) LIMIT 3),
                ARRAY(SELECT unnest(by_index.images) EXCEPT ALL SELECT unnest(by_table.images) LIMIT 3));
        ELSE
            RETURN NEXT 'same';
        END IF;
    END LOOP;
END $$;

-- A random integer from 0 to n - 1.
CREATE FUNCTION pick(n int) RETURNS int LANGUAGE sql RETURN floor(random() * n);
