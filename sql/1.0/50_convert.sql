CREATE FUNCTION mvpbt_convert(relation regclass, dry_run boolean DEFAULT false)
RETURNS SETOF text LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    t pg_class;
    i record;
    drops text[] := '{}';
    steps text[] := '{}';
    step text;
    tablespace text := current_setting('default_tablespace');
BEGIN
    SELECT * INTO t FROM pg_class WHERE oid = relation;
    IF t.relkind = 'p' THEN
        RETURN QUERY SELECT c FROM pg_partition_tree(relation) p
        JOIN pg_class leaf ON leaf.oid = p.relid AND leaf.relkind = 'r',
        @extschema@.mvpbt_convert(p.relid, dry_run) c;
        RETURN;
    ELSIF t.relkind IS NULL OR t.relkind NOT IN ('r', 'm') THEN
        RAISE EXCEPTION '% is not a table or a materialized view', relation
            USING ERRCODE = 'wrong_object_type', HINT = 'Name the table, not one of its indexes.';
    END IF;
    IF t.relkind = 'r' AND NOT dry_run THEN
        EXECUTE format('LOCK TABLE ONLY %s', relation);
    END IF;

    FOR i IN
        SELECT x.indexrelid::regclass AS name, c.relname, pg_get_indexdef(c.oid) AS definition,
               format('CREATE %sINDEX %I ON %s USING ', CASE WHEN x.indisunique THEN 'UNIQUE ' END,
                      c.relname, relation) AS head,
               coalesce(s.spcname, '') AS tablespace,
               CASE WHEN EXISTS (SELECT FROM pg_constraint WHERE conindid = c.oid)
                    THEN 'a constraint or a foreign key rests on it'
                    WHEN c.relispartition THEN 'it belongs to an index of the partitioned table'
                    WHEN x.indisreplident THEN 'it is the replica identity'
                    WHEN x.indisclustered THEN 'the table is clustered on it'
                    WHEN x.indisunique AND t.relkind = 'm' THEN 'REFRESH CONCURRENTLY needs it'
                    WHEN NOT x.indisvalid THEN 'it is not valid'
                    WHEN EXISTS (
                        SELECT FROM pg_opclass b WHERE b.oid = ANY (x.indclass) AND NOT EXISTS (
                            SELECT FROM pg_opclass m JOIN pg_am a ON a.oid = m.opcmethod
                            WHERE a.amname = 'mvpbt' AND m.opcname = b.opcname
                              AND m.opcintype = b.opcintype))
                    THEN 'its operator class needs mvpbt_add_opclass()'
               END AS reason
        FROM pg_index x
        JOIN pg_class c ON c.oid = x.indexrelid
        JOIN pg_am a ON a.oid = c.relam AND a.amname = 'btree'
        LEFT JOIN pg_tablespace s ON s.oid = c.reltablespace
        WHERE x.indrelid = relation ORDER BY c.relname
    LOOP
        IF i.reason IS NOT NULL THEN
            RETURN NEXT format('-- %s stays a B-tree: %s', translate(i.name::text, E'\r\n', '  '), i.reason);
            CONTINUE;
        END IF;
        drops := drops || format('DROP INDEX %s', i.name);
        -- What follows the method. The server spells a temporary table's schema out.
        step := substr(i.definition, length(i.head) + length('btree') + 1
                       + CASE WHEN t.relpersistence = 't' THEN length('pg_temp.') ELSE 0 END);
        steps := steps || format('SET LOCAL default_tablespace = %L', i.tablespace)
                       || (i.head || 'mvpbt' || step)
            || ARRAY(SELECT format('COMMENT ON INDEX %s IS %L', i.name, d)
                     FROM obj_description(i.name, 'pg_class') d WHERE d IS NOT NULL)
            || ARRAY(SELECT format('ALTER INDEX %s ALTER COLUMN %s SET STATISTICS %s',
                                   i.name, attnum, attstattarget)
                     FROM pg_attribute WHERE attrelid = i.name AND attstattarget >= 0);
    END LOOP;

    -- Mirrors of built-in operator classes are found in the extension's schema.
    steps := drops
        || format('ALTER %s %s SET ACCESS METHOD mvpbt_heap',
                  CASE t.relkind WHEN 'm' THEN 'MATERIALIZED VIEW' ELSE 'TABLE' END, relation)
        || (SELECT format('SET LOCAL search_path = pg_catalog, %s, pg_temp', extnamespace::regnamespace)
            FROM pg_extension WHERE extname = 'mvpbt')
        || steps
        || format('SET LOCAL default_tablespace = %L', tablespace);
    FOREACH step IN ARRAY steps LOOP
        IF NOT dry_run THEN
            EXECUTE step;
        END IF;
        RETURN NEXT step || ';';
    END LOOP;
END
$$;
COMMENT ON FUNCTION mvpbt_convert(regclass, boolean) IS
'moves a table to mvpbt_heap and its plain B-tree indexes to mvpbt; returns the SQL';

