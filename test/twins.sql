-- Twin schemas: "btree" has heap and B-trees, and "ours" has what
-- mvpbt.replace_btree makes of the same statements.
\i test/truth.sql
SET client_min_messages = warning;
CREATE SCHEMA btree;
CREATE SCHEMA ours;

-- A statement's SQLSTATE, with its error message or, if it is a query, its rows.
CREATE FUNCTION pg_temp.outcome(side text, statement text) RETURNS text LANGUAGE plpgsql
SET search_path = public SET default_table_access_method = heap SET mvpbt.replace_btree = off AS $$
DECLARE
    rows text := '';
    r record;
BEGIN
    PERFORM set_config('search_path', side || ', public', true);
    IF side = 'ours' THEN
        SET LOCAL default_table_access_method = mvpbt_heap;
        SET LOCAL mvpbt.replace_btree = on;
    END IF;
    IF statement ~ '^(SELECT|TABLE|WITH)|RETURNING' THEN
        FOR r IN EXECUTE statement LOOP
            rows := rows || r::text;
        END LOOP;
    ELSE
        EXECUTE statement;
    END IF;
    SET CONSTRAINTS ALL IMMEDIATE;
    RETURN '00000 ' || rows;
EXCEPTION WHEN others THEN
    RETURN SQLSTATE || ' ' || SQLERRM;
END $$;

-- A schema's indexes and constraints, without what tells mvpbt from B-tree.
CREATE FUNCTION pg_temp.definitions(side text) RETURNS text LANGUAGE sql
SET search_path = public AS $$
    SELECT replace(regexp_replace(string_agg(line, E'\n' ORDER BY name, kind, line),
                                  'USING \w+| WITH \(mvpbt=''true''\)|, mvpbt=''true''', '', 'g'),
                   side || '.', '')
    FROM (SELECT relname, 1, concat_ws(' ', pg_get_indexdef(oid), indisvalid, indisreplident, indisclustered,
                                       obj_description(oid, 'pg_class'),
                                       (SELECT inhparent::regclass FROM pg_inherits WHERE inhrelid = oid))
          FROM pg_class JOIN pg_index ON indexrelid = oid WHERE relnamespace = side::regnamespace
          UNION ALL
          SELECT conname, 2,
                 concat_ws(' ', conname, pg_get_constraintdef(oid), conindid::regclass, conpfeqop, conparentid <> 0)
          FROM pg_constraint WHERE connamespace = side::regnamespace) d (name, kind, line)
$$;

-- The indexes of a schema that are not sound, version-aware mvpbt indexes,
-- with mvpbt's classes and, on a key, the marker.
CREATE FUNCTION pg_temp.strays(side text) RETURNS text LANGUAGE sql AS $$
    SELECT string_agg(c.relname, ' ' ORDER BY c.relname)
    FROM pg_class c JOIN pg_index i ON i.indexrelid = c.oid JOIN pg_am a ON a.oid = c.relam
    WHERE c.relnamespace = side::regnamespace AND CASE
        WHEN a.amname <> 'mvpbt' THEN true
        WHEN EXISTS (SELECT FROM pg_opclass o WHERE o.oid = ANY (i.indclass) AND (o.opcmethod <> a.oid
                     OR NOT EXISTS (SELECT FROM pg_depend WHERE objid = c.oid AND refobjid = o.oid))) THEN true
        WHEN EXISTS (SELECT FROM pg_constraint WHERE conindid = c.oid AND contype IN ('p', 'u'))
             AND 'mvpbt=true' <> ALL (coalesce(c.reloptions, '{}')) THEN true
        WHEN c.relkind = 'I' THEN false
        ELSE EXISTS (SELECT FROM mvpbt_check(c.oid))
             OR (SELECT mode FROM mvpbt_stat_indexes WHERE indexrelid = c.oid) <> 'mvpbt' END
$$;

-- One test: the statement ends with that SQLSTATE and the same message or rows
-- in both schemas, which then have the same definitions, all mvpbt in "ours".
CREATE FUNCTION pg_temp.alike(statement text, state text DEFAULT '00000') RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    expected text := pg_temp.outcome('btree', statement);
    got text := pg_temp.outcome('ours', statement);
BEGIN
    RETURN is(concat_ws(E'\n', left(got, 5), got, pg_temp.definitions('ours'), pg_temp.strays('ours')),
              concat_ws(E'\n', state, expected, pg_temp.definitions('btree')),
              regexp_replace(statement, '\s+', ' ', 'g'));
END $$;

CREATE FUNCTION pg_temp.method(relation regclass) RETURNS text LANGUAGE sql AS $$
    SELECT concat_ws(' ', amname, reloptions) FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE c.oid = relation
$$;
