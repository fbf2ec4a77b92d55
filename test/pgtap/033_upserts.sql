-- Every form of ON CONFLICT behaves on mvpbt as it does on B-trees.
\i test/twins.sql
SELECT no_plan();

SELECT pg_temp.alike(shape) FROM unnest(ARRAY[
    'CREATE TABLE flat (lane int, id int, tag text, n int DEFAULT 0, CONSTRAINT flat_key PRIMARY KEY (lane, id))',
    -- One partition has its columns in another order, and one has partitions.
    'CREATE TABLE tree (lane int, id int, tag text, n int DEFAULT 0, CONSTRAINT tree_key PRIMARY KEY (lane, id))
        PARTITION BY LIST (lane);
     CREATE TABLE tree_0 PARTITION OF tree FOR VALUES IN (0);
     CREATE TABLE tree_1 (n int, tag text, id int NOT NULL, lane int NOT NULL);
     ALTER TABLE tree ATTACH PARTITION tree_1 FOR VALUES IN (1);
     CREATE TABLE tree_2 PARTITION OF tree FOR VALUES IN (2) PARTITION BY HASH (id);
     CREATE TABLE tree_2a PARTITION OF tree_2 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
     CREATE TABLE tree_2b PARTITION OF tree_2 FOR VALUES WITH (MODULUS 2, REMAINDER 1)']) shape;

SELECT pg_temp.alike(replace(statement, '@', name), coalesce(state, '00000'))
FROM unnest('{flat,tree}'::text[]) WITH ORDINALITY t (name, first), ROWS FROM (unnest(ARRAY[
    'CREATE UNIQUE INDEX ON @ (lane, id, tag text_pattern_ops); CREATE UNIQUE INDEX ON @ (lane, id, lower(tag) text_pattern_ops) WHERE n >= 0',
    $$INSERT INTO @ SELECT i % 3, i / 2, 'a' FROM generate_series(1, 40) i ON CONFLICT DO NOTHING RETURNING *$$,
    $$INSERT INTO @ SELECT i % 3, i, 'a' FROM generate_series(10, 30) i ON CONFLICT (id, lane) DO UPDATE SET n = @.n + 1 RETURNING *$$,
    $$INSERT INTO @ VALUES (1, 0, 'b') ON CONFLICT ON CONSTRAINT @_key DO UPDATE SET tag = excluded.tag WHERE @.n = 0 RETURNING *$$,
    $$INSERT INTO @ VALUES (1, 0, 'b') ON CONFLICT (lane, id, tag text_pattern_ops) DO UPDATE SET n = 7 RETURNING *$$,
    $$INSERT INTO @ VALUES (1, 0, 'B') ON CONFLICT (lane int4_ops, id, lower(tag) text_pattern_ops) WHERE n >= 0 DO NOTHING$$,
    $$WITH a AS (INSERT INTO @ VALUES (2, 1, 'c'), (2, 99, 'c') ON CONFLICT (lane int4_ops, id) DO NOTHING RETURNING id),
           b AS (INSERT INTO @ VALUES (0, 3, 'c'), (0, 98, 'c') ON CONFLICT DO NOTHING) TABLE a$$,
    'CREATE VIEW @_view AS TABLE @ WITH CHECK OPTION; CREATE TABLE @_door (lane int, id int);
     CREATE RULE enter AS ON INSERT TO @_door DO INSTEAD
     INSERT INTO @ VALUES (new.lane, new.id) ON CONFLICT (lane, id int4_ops) DO UPDATE SET n = @.n + 10',
    'INSERT INTO @_view VALUES (2, 1), (2, 97) ON CONFLICT (lane, id) DO UPDATE SET n = 20 RETURNING *',
    'INSERT INTO @_door VALUES (2, 1), (0, 96)',
    'INSERT INTO @ SELECT lane, id FROM @ WHERE lane = 0 AND id > 20 ORDER BY lane, id ON CONFLICT (lane, id) DO UPDATE SET n = 30 RETURNING *',
    'INSERT INTO @ SELECT 1, 1 WHERE false ON CONFLICT DO NOTHING',
    'TABLE @ ORDER BY lane, id',
    'INSERT INTO @ VALUES (1, 500), (1, 500) ON CONFLICT (lane, id) DO UPDATE SET n = 1',
    'INSERT INTO @ VALUES (1, 0) ON CONFLICT (lane, id, tag text_ops) DO NOTHING',
    'INSERT INTO @ VALUES (1, 0) ON CONFLICT (lane, id, tag) DO NOTHING']),
    unnest(array_fill(NULL::text, '{13}') || '{21000,42P10,23505}')) WITH ORDINALITY s (statement, state, second)
ORDER BY first, second;

SELECT pg_temp.alike(statement, coalesce(state, '00000')) FROM (VALUES
    ('INSERT INTO tree VALUES (0, 1), (3, 1) ON CONFLICT DO NOTHING', '23514'),
    ('INSERT INTO tree_2 VALUES (2, 1), (2, 95) ON CONFLICT DO NOTHING RETURNING id', NULL),
    ('INSERT INTO tree_2 VALUES (1, 1) ON CONFLICT DO NOTHING', '23514'),

    -- A queue: only the partition has a unique index, and its triggers upsert too.
    ('CREATE TABLE task (lane text, id int, tag text) PARTITION BY LIST (lower(lane));
      CREATE TABLE task_a PARTITION OF task FOR VALUES IN (''a'');
      CREATE TABLE task_rest PARTITION OF task DEFAULT;
      CREATE UNIQUE INDEX ON task_a (tag) WHERE tag IS NOT NULL;
      CREATE FUNCTION echo() RETURNS trigger LANGUAGE plpgsql AS
      $$ BEGIN INSERT INTO task VALUES (''b'', new.id, NULL), (''a'', 0, new.tag) ON CONFLICT DO NOTHING; RETURN NULL; END $$;
      CREATE TRIGGER echo AFTER INSERT ON task_a FOR EACH ROW WHEN (new.tag IS NOT NULL) EXECUTE FUNCTION echo()', NULL),
    ($$INSERT INTO task VALUES ('A', 1, 'x'), ('a', 2, 'x'), ('c', 3, 'x'), ('a', 4, NULL) ON CONFLICT DO NOTHING$$, NULL),
    ('TABLE task ORDER BY id, lane', NULL)
) s (statement, state);

SELECT matches(pg_temp.plan_of('INSERT INTO ours.tree VALUES (0, 3), (0, 94) ON CONFLICT DO NOTHING', 'ANALYZE'),
               'Tuples Inserted: 1\s+Conflicting Tuples: 1', 'EXPLAIN counts each row once');

-- Only an expression or a predicate tells the arbiter from an index of the other method.
CREATE TABLE mixed (tag text, n int) USING mvpbt_heap;
CREATE UNIQUE INDEX ON mixed (lower(tag) text_pattern_ops);
CREATE UNIQUE INDEX ON mixed USING mvpbt (upper(tag) text_pattern_ops);
CREATE UNIQUE INDEX ON mixed (n) WHERE n > 1 + 1;
CREATE UNIQUE INDEX ON mixed USING mvpbt (n) WHERE n < 1 + 1;
INSERT INTO mixed VALUES ('a', 0), ('b', 3);
SELECT is_empty(format('INSERT INTO mixed VALUES %s ON CONFLICT %s DO NOTHING RETURNING n', new, target), target)
FROM (VALUES ($$('A', 2)$$, '(lower(tag) text_pattern_ops)'), ($$('A', 2)$$, '(upper(tag) text_pattern_ops)'),
             ($$('c', 3)$$, '(n int4_ops) WHERE n > 2'), ($$('c', 0)$$, '(n int4_ops) WHERE n < 2 - 1')) t (new, target);
SELECT * FROM finish();
