-- What decides a key's method: the marker, and mvpbt.replace_btree.
\i test/twins.sql
SELECT no_plan();

CREATE TABLE t (a int PRIMARY KEY WITH (mvpbt), b varchar(5) UNIQUE, c int, d int,
                UNIQUE (c) WITH (mvpbt = on, bloom_bits_per_key = 4), UNIQUE (d) WITH (mvpbt = off, fillfactor = 50))
USING mvpbt_heap;
INSERT INTO t SELECT i, i, i, i FROM generate_series(1, 100) i;
SELECT is(pg_temp.method(index), method, index || ' is ' || method) FROM (VALUES
    ('t_pkey', 'mvpbt {mvpbt=true}'), ('t_b_key', 'btree'),
    ('t_c_key', 'mvpbt {bloom_bits_per_key=4,mvpbt=true}'), ('t_d_key', 'btree {fillfactor=50}')) i (index, method);
SELECT throws_ok('ALTER TABLE t ADD UNIQUE (a, b) WITH (automerge = off)', '22023', NULL, 'a B-tree takes no option of mvpbt''s');
SELECT throws_ok('ALTER TABLE t ADD UNIQUE (a, b) WITH (mvpbt = perhaps)', '22023');
SELECT throws_ok('ALTER TABLE t ADD UNIQUE (a, b) WITH (mvpbt, nonsense)', '22023');
SELECT throws_ok('CREATE INDEX ON t USING hash (a) WITH (mvpbt)', '22023');

CREATE SCHEMA s CREATE TABLE inner_t (a int PRIMARY KEY WITH (mvpbt), b int REFERENCES inner_t);
SELECT is(pg_temp.method('s.inner_t_pkey'), 'mvpbt {mvpbt=true}', 'inside CREATE SCHEMA, and on heap');
INSERT INTO s.inner_t SELECT generate_series(3000, 1, -1);
SELECT mvpbt_evict('s.inner_t_pkey') \gset
DELETE FROM s.inner_t WHERE a % 3 = 0;
VACUUM s.inner_t;
INSERT INTO s.inner_t SELECT generate_series(3000, 1, -6);
UPDATE s.inner_t SET a = -a WHERE a % 5 = 0;
UPDATE s.inner_t SET b = a WHERE a % 7 = 0;
CREATE TABLE before AS TABLE s.inner_t;
CLUSTER s.inner_t USING inner_t_pkey;
SELECT results_eq('SELECT * FROM s.inner_t ORDER BY ctid', 'TABLE before ORDER BY a', 'heap is clustered on a plain PBT');

-- A statement that is kept, as in a function, is not changed by running it.
CREATE FUNCTION make() RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    DROP TABLE IF EXISTS again;
    CREATE TEMP TABLE again (a int) PARTITION BY LIST (a);
    CREATE UNIQUE INDEX again_a ON again USING mvpbt (a);
    RETURN pg_temp.method('again_a');
END $$;
SELECT is(make(), 'mvpbt', 'run ' || i) FROM generate_series(1, 2) i;

SELECT throws_ok(statement, state, NULL, statement) FROM (VALUES
    ('ALTER INDEX t_pkey RESET (mvpbt)', '0A000'), ('ALTER TABLE t_pkey RESET (fillfactor, mvpbt)', '0A000'),
    ('ALTER INDEX t_pkey SET (mvpbt = false)', '0A000'), ('ALTER INDEX t_b_key SET (mvpbt)', '22023')) s (statement, state);
SELECT lives_ok('ALTER INDEX t_c_key RESET (bloom_bits_per_key)');

CREATE TABLE copy (LIKE t INCLUDING ALL);
SELECT is(ARRAY[pg_temp.method('copy'), pg_temp.method('copy_pkey'), pg_temp.method('copy_b_key')],
          '{mvpbt_heap,"mvpbt {mvpbt=true}",btree}', 'LIKE keeps each method, and the table''s');

-- The setting
SET mvpbt.replace_btree = on;
CREATE TABLE on_heap (a int PRIMARY KEY);
CREATE INDEX t_plain ON t (a, b);
CREATE INDEX CONCURRENTLY t_concurrent ON t USING btree (b text_pattern_ops);
CREATE INDEX t_refused ON t (a, c) WITH (mvpbt = false);
CREATE INDEX t_hash ON t USING hash (a);
SELECT pg_relation_filenode('t_b_key') AS file \gset
ALTER TABLE t ALTER b TYPE varchar(9);
SELECT is(pg_relation_filenode('t_b_key'), :file::oid, 'a B-tree keeps its file through a change of type');
ALTER TABLE t ALTER d TYPE bigint;
REINDEX TABLE CONCURRENTLY t;
SELECT is(pg_temp.method(index), method, index || ' is ' || method) FROM (VALUES
    ('on_heap_pkey', 'btree'), ('t_plain', 'mvpbt'), ('t_concurrent', 'mvpbt'), ('t_refused', 'btree'),
    ('t_hash', 'hash'), ('t_b_key', 'btree'), ('t_d_key', 'btree {fillfactor=50}')) i (index, method);
SELECT is(pg_temp.agrees('t_concurrent', $$SELECT b FROM t WHERE b ~>=~ '5'$$), 'ok', 'the concurrent build answers');

-- A type that mvpbt has no operator class for
CREATE EXTENSION citext;
CREATE TABLE names (a citext PRIMARY KEY, b text UNIQUE WITH (mvpbt, automerge = off, fillfactor = 60), c text) USING mvpbt_heap;
CREATE INDEX names_c ON names USING mvpbt (c);
INSERT INTO names VALUES ('x', 'x', 'x');
SELECT is(pg_temp.method('names_pkey'), 'btree', 'the setting leaves what mvpbt cannot serve');
SELECT throws_like('ALTER TABLE names ADD UNIQUE (a) WITH (mvpbt)', '%"citext_ops" needs mvpbt_add_opclass()', 'the marker does not');
ALTER TABLE names ALTER b TYPE citext, ALTER c TYPE citext;
SELECT is(ARRAY[pg_temp.method('names_b_key'), pg_temp.method('names_c')], '{"btree {fillfactor=60}",btree}',
          'a change to such a type makes B-trees');
SELECT throws_ok($$INSERT INTO names VALUES ('y', 'X')$$, '23505');
SELECT mvpbt_add_opclass('citext_ops') \gset
CREATE UNIQUE INDEX names_a ON names (a);
SELECT is(pg_temp.method('names_a'), 'mvpbt', 'once it has the class, it serves');
RESET mvpbt.replace_btree;

-- Rights are checked before anything is changed.
CREATE ROLE keys_stranger;
CREATE UNIQUE INDEX t_spare ON t USING mvpbt (c, d);
CREATE MATERIALIZED VIEW m AS TABLE t;
CREATE UNIQUE INDEX ON m USING mvpbt (a);
CREATE TABLE parent (a int PRIMARY KEY WITH (mvpbt)) PARTITION BY LIST (a);
CREATE TABLE own (a int);
ALTER TABLE parent OWNER TO keys_stranger;
ALTER TABLE own OWNER TO keys_stranger;
SET ROLE keys_stranger;
SELECT throws_ok(statement, '42501', NULL, statement) FROM unnest(ARRAY[
    'ALTER TABLE t ADD UNIQUE USING INDEX t_spare', 'ALTER TABLE t ALTER a TYPE bigint',
    'REFRESH MATERIALIZED VIEW CONCURRENTLY m', 'ALTER TABLE own ADD FOREIGN KEY (a) REFERENCES t',
    'ALTER TABLE parent ATTACH PARTITION on_heap DEFAULT']) statement;
RESET ROLE;
DROP OWNED BY keys_stranger;
DROP ROLE keys_stranger;

-- An event trigger runs amid the statement, and sees the catalogs as they are.
CREATE TABLE seen (definition text);
CREATE FUNCTION look() RETURNS event_trigger LANGUAGE plpgsql AS
$$ BEGIN INSERT INTO seen SELECT pg_get_indexdef('t_spare'::regclass); END $$;
CREATE EVENT TRIGGER look ON ddl_command_end EXECUTE FUNCTION look();
CREATE TABLE parent (a int REFERENCES t, b int, PRIMARY KEY (a, b) WITH (mvpbt)) PARTITION BY LIST (b);
ALTER TABLE parent ALTER a TYPE bigint;
DROP EVENT TRIGGER look;
SELECT results_eq('SELECT DISTINCT * FROM seen', $$SELECT pg_get_indexdef('t_spare'::regclass)$$, 'no mask shows');
SELECT throws_ok('ALTER TABLE parent ALTER a TYPE date USING NULL', '42804');
SELECT is(pg_get_indexdef('t_spare'::regclass), 'CREATE UNIQUE INDEX t_spare ON public.t USING mvpbt (c, d)',
          'none outlasts an error');
SELECT * FROM finish();
