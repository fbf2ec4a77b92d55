-- agrees(index, query): 'ok', or how the query by that index differs from the
-- same query by table scan. Both run in the caller's snapshot. With ORDER BY,
-- the order counts too.
CREATE FUNCTION pg_temp.agrees(index_name text, query text, node text DEFAULT 'Scan')
RETURNS text LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_indexscan = on SET enable_bitmapscan = on AS $$
DECLARE
    collect text := format('SELECT array_agg(q::text %s) FROM (%s) q',
        CASE WHEN query !~ 'ORDER BY' THEN 'ORDER BY q::text' END, query);
    by_index text[];
    by_table text[];
BEGIN
    IF node = 'Bitmap' THEN
        PERFORM set_config('enable_indexscan', 'off', true);
    ELSIF node <> 'Scan' THEN
        PERFORM set_config('enable_bitmapscan', 'off', true);
    END IF;
    IF pg_temp.plan_of(collect) !~ format('%s[^\n]* (using|on) %s ', node, index_name) THEN
        RETURN pg_temp.plan_of(collect);
    END IF;
    EXECUTE collect INTO by_index;
    PERFORM set_config('enable_seqscan', 'on', true),
            set_config('enable_indexscan', 'off', true),
            set_config('enable_bitmapscan', 'off', true);
    IF pg_temp.plan_of(collect) ~ 'Index' THEN
        RETURN pg_temp.plan_of(collect);
    END IF;
    EXECUTE collect INTO by_table;
    RETURN CASE WHEN by_index IS NOT DISTINCT FROM by_table THEN 'ok'
                ELSE format('index: %s, table: %s', by_index, by_table) END;
END $$;

CREATE FUNCTION pg_temp.plan_of(query text, options text DEFAULT 'COSTS ON')
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    line text;
    plan text := '';
BEGIN
    FOR line IN EXECUTE format('EXPLAIN (%s) %s', options, query) LOOP
        plan := plan || line || E'\n';
    END LOOP;
    RETURN plan;
END $$;

-- The shared buffers that a query's second run touches.
CREATE FUNCTION pg_temp.buffers_of(query text) RETURNS int LANGUAGE plpgsql AS $$
DECLARE
    plan jsonb;
BEGIN
    FOR run IN 1..2 LOOP
        EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) ' || query INTO plan;
    END LOOP;
    RETURN (plan #> '{0,Plan,Shared Hit Blocks}')::int + (plan #> '{0,Plan,Shared Read Blocks}')::int;
END $$;
