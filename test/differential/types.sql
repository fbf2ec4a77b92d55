-- The cases of the test of types, and their steps. Case 7 has the table t7, with
-- the value as the key of index t7_key and as an INCLUDE column of t7_include.
-- Its values come from v7, where "place" is a value's rank in the key's order.

CREATE FUNCTION arrivals() RETURNS text[] LANGUAGE sql
RETURN '{rising,falling,converging,random}'::text[];

CREATE TABLE cases (
    id serial PRIMARY KEY,
    type regtype NOT NULL,
    class name,                             -- NULL for the default
    collation_name name,
    sizes text NOT NULL DEFAULT 'thresholds', -- or 'widest' or 'all'
    arrival text,                           -- NULL for each in turn
    keyed boolean NOT NULL DEFAULT true,
    descending boolean,
    refused int NOT NULL DEFAULT 0);

CREATE FUNCTION is_sortable(type regtype) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('SELECT NULL::%s ORDER BY 1, 1 USING <', type);
    RETURN true;
EXCEPTION WHEN undefined_function OR ambiguous_function OR wrong_object_type THEN
    RETURN false;
END $$;

DO $$
BEGIN
    IF EXISTS (SELECT FROM pg_collation WHERE collname = 'und-x-icu') THEN
        CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    END IF;
END $$;

CREATE VIEW classes AS
SELECT c.* FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod WHERE amname = 'mvpbt';

INSERT INTO cases (type, keyed)
SELECT type, is_sortable(type) FROM column_types JOIN recipes USING (type) ORDER BY type::text COLLATE "C";

-- A class's name starts with that of its type.
INSERT INTO cases (type, class)
SELECT replace(split_part(opcname, '_', 1), 'record', 'pair')::regtype, opcname
FROM classes WHERE NOT opcdefault ORDER BY opcname;

INSERT INTO cases (type, collation_name)
SELECT type, collname FROM unnest('{text,bpchar,name,text[]}'::regtype[]) type, pg_collation
WHERE collname IN ('C', 'und-x-icu', 'any_case') ORDER BY type, collname;

-- The shape of a tree depends on the sizes and their order, not on the type.
INSERT INTO cases (type, collation_name, sizes, arrival)
SELECT 'text', 'C', 'widest', unnest(arrivals());
INSERT INTO cases (type, sizes) VALUES ('bytea', 'all');

-- The arguments for a recipe whose values take about base + step * n bytes.
CREATE FUNCTION arguments(sizes text, base float8, step float8)
RETURNS TABLE (i bigint, n int, p int) LANGUAGE plpgsql AS $$
DECLARE
    never constant int := 7900;
    -- With its header, the size at which a value is compressed as a last resort,
    -- outgrows a short header and a one-byte length, is always compressed, is
    -- toasted, is too large for B-tree, and is too large for mvpbt.
    thresholds constant int[] := '{36,130,132,514,2000,2692,3000,3002}';
BEGIN
    IF step < 0.1 THEN
        -- Where an integer's encoding gains a byte, and some between.
        RETURN QUERY SELECT v, pick(70), never
        FROM (SELECT sign * (1::bigint << bits) - below
              FROM generate_series(0, 56, 8) bits, unnest('{1,-1}'::int[]) sign,
                  generate_series(0, 1) below
              UNION ALL VALUES (207), (208)
              UNION ALL SELECT hashint8extended(pick(1000000), 0) >> pick(64)
              FROM generate_series(1, 10)) s (v);
        RETURN;
    END IF;
    RETURN QUERY SELECT pick(1000000)::bigint, length, period
    FROM (SELECT DISTINCT greatest(round((size - base) / step), 0)::int, period, copy
          FROM (SELECT size + nearby, period, 0
                FROM unnest(thresholds) size, generate_series(-1, 1) nearby,
                    unnest(ARRAY[never, 1 + pick(8)]) period
                UNION ALL VALUES (0, never, 0), (pick(3000), never, 0), (3100, never, 0),
                    (7000, never, 0), (7000, 2, 0),
                    (3000 + pick(3000), 1 + (pick(2700) / step)::int, 0)
                UNION ALL SELECT 2000 + pick(700), never, g FROM generate_series(1, 100) g
                WHERE sizes = 'widest'
                UNION ALL SELECT 2720 + pick(270), never, g FROM generate_series(1, 900) g
                WHERE sizes = 'widest'
                UNION ALL SELECT g, CASE WHEN pick(4) = 0 THEN 1 + pick(g) ELSE never END, 0
                FROM generate_series(4, 3010) g WHERE sizes = 'all'
                UNION ALL SELECT 100000 + pick(700000), 1 + pick(8), g FROM generate_series(1, 6) g
                WHERE sizes = 'all') s (size, period, copy)
          ORDER BY 1, 2, 3) s (length, period);
END $$;

-- The operator of a B-tree strategy, 1 to 5, in the case's class.
CREATE FUNCTION operator_of(c cases, strategy int) RETURNS text LANGUAGE sql STABLE
RETURN coalesce(
    (SELECT oprname::text FROM classes JOIN pg_amop ON amopfamily = opcfamily
         JOIN pg_operator o ON o.oid = amopopr
     WHERE opcname = (c).class AND amopstrategy = strategy
       AND amoplefttype = opcintype AND amoprighttype = opcintype),
    ('{<,<=,=,>=,>}'::text[])[strategy]);

CREATE FUNCTION column_of(c cases) RETURNS text LANGUAGE sql STABLE
RETURN concat(format_type((c).type, -1), ' COLLATE ' || quote_ident((c).collation_name));

-- Each value goes to one of five batches, and the edges and NULL to all.
CREATE PROCEDURE make_values(c cases) LANGUAGE plpgsql AS $$
DECLARE
    recipe recipes;
    value text;
    measured int[];
    step float8;
BEGIN
    SELECT * INTO STRICT recipe FROM recipes WHERE type = c.type;
    value := format('(%s)::%s', recipe.expression, format_type(c.type, -1));
    EXECUTE format('SELECT array_agg(coalesce(pg_column_size(%s), 0))
                    FROM (VALUES (1::int8, 40, 7900), (1, 200, 7900)) a (i, n, p)', value) INTO measured;
    step := (measured[2] - measured[1]) / 160.0;
    EXECUTE format('CREATE TABLE v%s (id int, batch int, place int, size int, k %s)',
        c.id, column_of(c));
    EXECUTE format($sql$
        WITH made (batch, k) AS MATERIALIZED (
            SELECT pick(5), (%s)::%s FROM arguments($1, $2, $3)
            UNION ALL
            SELECT batch, (%s)::%2$s FROM unnest($4 || NULL::text) edge, generate_series(0, 4) batch)
        INSERT INTO v%4$s SELECT row_number() OVER (ORDER BY place), *
        FROM (SELECT batch, %5$s AS place, coalesce(pg_column_size(k), 0), k FROM made) ranked$sql$,
        value, column_of(c), CASE WHEN recipe.edges = '{}' THEN 'NULL' ELSE 'edge' END, c.id,
        CASE WHEN c.keyed THEN format('dense_rank() OVER (ORDER BY k USING %s)', operator_of(c, 1))
             ELSE 'row_number() OVER ()' END)
    USING c.sizes, measured[1] - 40 * step, step, recipe.edges;
END $$;

CREATE PROCEDURE make_indexes(c cases, tab text, method text) LANGUAGE plpgsql AS $$
DECLARE
    options text := CASE WHEN method = 'mvpbt' THEN 'WITH (automerge = off)' END;
BEGIN
    IF c.keyed THEN
        EXECUTE format('CREATE INDEX %s_key ON %1$s USING %s (k %s %s) INCLUDE (place) %s',
            tab, method, c.class, CASE WHEN c.descending THEN 'DESC' END, options);
    END IF;
    EXECUTE format('CREATE INDEX %s_include ON %1$s USING %s (place) INCLUDE (k) %s',
        tab, method, options);
END $$;

-- Raises unless a value that mvpbt has refused is over its limit, and is refused
-- by B-tree too. The row's other column and the lengths take up to 8 bytes.
CREATE PROCEDURE justify_refusal(c cases, value_id int, size int) LANGUAGE plpgsql AS $$
BEGIN
    ASSERT size + 8 > 3000, format('a value of %s bytes was refused', size);
    UPDATE cases SET refused = refused + 1 WHERE id = c.id;
    IF to_regclass('b' || c.id) IS NULL THEN
        EXECUTE format('CREATE UNLOGGED TABLE b%s (LIKE t%1$s) USING heap', c.id);
        CALL make_indexes(c, 'b' || c.id, 'btree');
    END IF;
    BEGIN
        EXECUTE format('INSERT INTO b%s SELECT place, k FROM v%1$s WHERE id = $1', c.id) USING value_id;
    EXCEPTION WHEN program_limit_exceeded THEN
        RETURN;
    END;
    RAISE 'B-tree takes value % of % bytes, and mvpbt does not', value_id, size;
END $$;

-- Inserts a batch in one transaction, in which rows that are too large fail.
CREATE PROCEDURE insert_batch(c cases, batch int, arrival text) LANGUAGE plpgsql AS $$
DECLARE
    run record;
BEGIN
    -- Values that must fit share a statement, up to the next that may not.
    FOR run IN EXECUTE format($sql$
        SELECT array_agg(id ORDER BY turn) AS ids, max(size) AS size
        FROM (SELECT *, 2 * count(*) FILTER (WHERE large) OVER (ORDER BY turn) - large::int AS run
              FROM (SELECT id, size, size + 8 > 3000 AS large, row_number() OVER (ORDER BY %s, id) AS turn
                    FROM (SELECT id, size, place, random() AS chance, avg(place) OVER () AS middle
                          FROM v%s WHERE batch = $1) a) b) c
        GROUP BY run ORDER BY run$sql$,
        CASE arrival WHEN 'rising' THEN 'place' WHEN 'falling' THEN '-place'
            WHEN 'converging' THEN '-abs(place - middle)' ELSE 'chance' END, c.id) USING batch
    LOOP
        BEGIN
            EXECUTE format('INSERT INTO t%s SELECT place, k FROM v%1$s WHERE id = ANY ($1)
                            ORDER BY array_position($1, id)', c.id) USING run.ids;
        EXCEPTION WHEN program_limit_exceeded THEN
            CALL justify_refusal(c, run.ids[1], run.size);
        END;
    END LOOP;
END $$;

-- Builds the indexes on batch 0. A build that meets too large a row must fail
-- cleanly. The large rows then join batch 1, where each refusal is checked.
CREATE PROCEDURE build(case_id int) LANGUAGE plpgsql AS $$
DECLARE
    c cases;
BEGIN
    UPDATE cases SET descending = arrival IS NULL AND pick(3) = 0 WHERE id = case_id RETURNING * INTO c;
    CALL make_values(c);
    EXECUTE format('CREATE TABLE t%s (place int, k %s) USING mvpbt_heap', c.id, column_of(c));
    CALL insert_batch(c, 0, 'random');
    BEGIN
        CALL make_indexes(c, 't' || c.id, 'mvpbt');
    EXCEPTION WHEN program_limit_exceeded THEN
        EXECUTE format('TRUNCATE t%s', c.id);
        EXECUTE format('INSERT INTO t%s SELECT place, k FROM v%1$s WHERE batch = 0 AND size + 8 <= 3000', c.id);
        EXECUTE format('UPDATE v%s SET batch = 1 WHERE batch = 0 AND size + 8 > 3000', c.id);
        CALL make_indexes(c, 't' || c.id, 'mvpbt');
    END;
END $$;

CREATE VIEW case_indexes AS
SELECT id, format('t%s_%s', id, role) AS index, role
FROM cases, unnest('{key,include}'::text[]) role WHERE keyed OR role = 'include';

-- Inserts a batch, deletes some rows, and gives some a neighbouring value.
CREATE PROCEDURE change(case_id int, batch int, turn int) LANGUAGE plpgsql AS $$
DECLARE
    c cases := (SELECT cases FROM cases WHERE id = case_id);
BEGIN
    CALL insert_batch(c, batch, coalesce(c.arrival, (arrivals())[1 + turn % 4]));
    EXECUTE format('DELETE FROM t%s WHERE ctid = (SELECT min(ctid) FROM t%1$s) OR random() < 0.08', c.id);
    EXECUTE format('UPDATE t%s t SET (place, k) = (SELECT place, k FROM v%1$s WHERE size + 8 <= 3000
                        AND place >= t.place - 3 ORDER BY place, id LIMIT 1)
                    WHERE random() < $1', c.id) USING CASE WHEN c.sizes = 'thresholds' THEN 0.1 ELSE 0.01 END;
END $$;

-- An expression for the bytes of k. The binary form is quicker, but some types
-- lack it, and that of a plain-storage type may forgive what its output does not.
CREATE FUNCTION image_of(type regtype) RETURNS text LANGUAGE sql STABLE
RETURN (SELECT CASE WHEN t.typsend::text IN ('-', 'textsend') OR e.typsend = 0
                        OR t.typstorage = 'p' AND t.typlen < 0 THEN 'md5(k::text)'
                    ELSE format('md5(%s(k))', t.typsend) END
        FROM pg_type t LEFT JOIN pg_type e ON e.oid = t.typelem WHERE t.oid = type);

-- What is wrong with a case's indexes in the caller's snapshot. Each is read from
-- the least value on. The key is also searched by so many random conditions, and
-- the other index by a third as many.
CREATE FUNCTION problems(case_id int, conditions int) RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
    c cases := (SELECT cases FROM cases WHERE id = case_id);
    head text := format('SELECT place, %s FROM t%s WHERE ', image_of(c.type), c.id);
    i record;
    total int;
    operators text[];
    up text;
    down text;
    bound text;
    strategy int;
    condition text;
BEGIN
    EXECUTE format('SELECT count(*) FROM v%s', c.id) INTO total;
    FOR i IN SELECT *, CASE role WHEN 'key' THEN 'k' ELSE 'place' END AS key
             FROM case_indexes WHERE id = c.id LOOP
        operators := CASE i.role WHEN 'include' THEN '{<,<=,=,>=,>}'
            ELSE ARRAY(SELECT operator_of(c, s) FROM generate_series(1, 5) s) END;
        up := format('%s USING %s', i.key, operators[1]);
        down := format('%s USING %s', i.key, operators[5]);
        IF i.role = 'key' AND c.descending THEN
            SELECT down, up INTO up, down;
        END IF;
        bound := format('%s %%s (SELECT %1$s FROM v%s WHERE id = %%s)', i.key, c.id);
        FOR turn IN 0..CASE i.role WHEN 'key' THEN conditions ELSE conditions / 3 END LOOP
            strategy := CASE WHEN turn % 2 = 1 THEN 3 ELSE ('{1,2,4,5}'::int[])[1 + pick(4)] END;
            condition := CASE WHEN turn = 0 THEN format(bound, operators[4], 1)
                              ELSE format(bound, operators[strategy], 1 + pick(total)) END;
            IF turn > 0 AND strategy <> 3 AND pick(2) = 0 THEN
                condition := condition || ' AND ' || format(bound, operators[6 - strategy], 1 + pick(total));
            END IF;
            RETURN QUERY SELECT verdict
            FROM compare_scans(i.index, head || condition, true,
                CASE WHEN strategy <> 3 THEN up END, CASE WHEN strategy <> 3 THEN down END) verdict
            WHERE verdict <> 'same';
        END LOOP;
        RETURN QUERY SELECT i.index || ': ' || mvpbt_check(i.index::regclass);
    END LOOP;
END $$;
