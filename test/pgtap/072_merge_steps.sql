-- After every step of a merge, each kind of scan agrees with the table.
\i test/truth.sql
SELECT no_plan();

CREATE PROCEDURE merge_one_step(index regclass) LANGUAGE plpgsql
SET mvpbt.stop_points = 'merge_published:error' AS $$
BEGIN
    PERFORM mvpbt_merge(index);
EXCEPTION WHEN disk_full THEN
END $$;

CREATE FUNCTION is_merging(index regclass) RETURNS boolean
    RETURN EXISTS (SELECT FROM mvpbt_stat_merges WHERE indexrelid = index);

-- Merges to the end. At every so many steps it runs the checker and the queries,
-- in which %1$s is the lowest key that is left. Returns the steps, or what is wrong.
CREATE FUNCTION merge_and_compare(index text, every int, VARIADIC queries text[])
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    border text;
    problem text;
BEGIN
    FOR step IN 1 .. 1000 LOOP
        CALL merge_one_step(index::regclass);
        IF step % every = 0 OR NOT is_merging(index::regclass) THEN
            SELECT btrim(min_key, '()') INTO border FROM mvpbt_pieces(index::regclass) WITH ORDINALITY
            WHERE partition <> (SELECT partition FROM mvpbt_partitions(index::regclass) LIMIT 1)
            ORDER BY ordinality LIMIT 1;
            SELECT left(verdict, 300) INTO problem
            FROM (SELECT mvpbt_check(index::regclass)
                  UNION ALL
                  SELECT pg_temp.agrees(index, format(query, coalesce(border, '0')))
                  FROM unnest(queries) query) v (verdict)
            WHERE verdict <> 'ok';
        END IF;
        IF problem IS NOT NULL OR NOT is_merging(index::regclass) THEN
            RETURN coalesce(format('step %s: ', step) || problem, step || ' steps');
        END IF;
    END LOOP;
END $$;

-- A built partition with two segments of filters, and changes all over it.
CREATE TABLE t USING mvpbt_heap WITH (autovacuum_enabled = off) AS
SELECT i * 2 AS k FROM generate_series(1, 140000) i;
CREATE INDEX t_k ON t USING mvpbt (k) WITH (automerge = off);
CREATE FUNCTION pages_for_search() RETURNS int LANGUAGE sql SET enable_seqscan = off SET enable_bitmapscan = off
    RETURN substring(pg_temp.plan_of('SELECT k FROM t WHERE k BETWEEN 1000 AND 1010', 'ANALYZE, BUFFERS')
                     FROM 'shared hit=(\d+)')::int;
SELECT pages_for_search() \gset
SELECT pages_for_search() AS pages_in_one_tree \gset
DELETE FROM t WHERE k % 202 = 0;
SELECT mvpbt_evict('t_k');
INSERT INTO t SELECT generate_series(1, 290000, 290);
SELECT mvpbt_evict('t_k');
SET mvpbt.merge_step_size = '128kB';
SELECT pg_relation_size('t_k') AS size \gset
CALL merge_one_step('t_k');
SELECT results_eq($$SELECT kind, inputs, pieces_done, bytes_done < bytes_left, failures FROM mvpbt_stat_merges$$,
                  $$VALUES ('main', 3::bigint, 1::bigint, true, 0::bigint)$$, 'the view shows the progress');
SELECT matches(merge_and_compare('t_k', 1,
    'SELECT k FROM t WHERE k BETWEEN %1$s - 3000 AND %1$s + 3000 ORDER BY k',
    'SELECT k FROM t WHERE k BETWEEN %1$s - 3000 AND %1$s + 3000 ORDER BY k DESC',
    'SELECT k FROM t WHERE k <= %1$s ORDER BY k DESC LIMIT 3',
    'SELECT k FROM t WHERE k = ANY (ARRAY(SELECT generate_series(%1$s - 20, %1$s + 20)) || ''{2,262144,262146,280000}'')'),
    '^[3-9] steps', 'ranges and lookups around the border');
SELECT cmp_ok(pg_relation_size('t_k'), '<', :size * 7 / 4::bigint, 'there was no second copy');
SELECT is(count(*), 1::bigint, 'one partition is left') FROM mvpbt_partitions('t_k') WHERE kind = 'main';
SELECT cmp_ok(max(pages), '<', 28::bigint, 'in pieces of about a step') FROM mvpbt_pieces('t_k');

SELECT pages_for_search() \gset
SELECT is(pages_for_search(), :pages_in_one_tree, 'a search reads no more pages for that');

INSERT INTO t SELECT generate_series(1, 290000, 1000);
SELECT mvpbt_evict('t_k');
CALL merge_one_step('t_k');
CALL merge_one_step('t_k');
ANALYZE t;
ALTER TABLE t SET (parallel_workers = 2);
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_index_scan_size = 0;
SET min_parallel_table_scan_size = 0;
SELECT is(pg_temp.agrees('t_k', 'SELECT k FROM t WHERE k > 0 AND sqrt(k) > 3 ORDER BY k' || direction, 'Parallel Index Only Scan'),
          'ok', 'a parallel scan crosses pieces and the border' || direction)
FROM unnest('{""," DESC"}'::text[]) direction;
SET max_parallel_workers_per_gather = 0;

-- Tall trees, and a few keys that each fill many pieces.
CREATE FUNCTION wide(k int) RETURNS text IMMUTABLE
    RETURN k || (SELECT string_agg(md5((k * g)::text), '') FROM generate_series(1, 40) g);
CREATE TABLE w USING mvpbt_heap WITH (autovacuum_enabled = off) AS
SELECT i, wide(1 + i % 3) AS k, wide(i) AS note FROM generate_series(1, 600) i;
CREATE INDEX w_k ON w USING mvpbt (k) INCLUDE (note) WITH (automerge = off);
UPDATE w SET k = wide(2) WHERE i % 7 = 0;
SELECT mvpbt_evict('w_k');
SELECT matches(merge_and_compare('w_k', 1,
    'SELECT left(k, 1) FROM w WHERE k > '''' ORDER BY k DESC',
    'SELECT md5(note) FROM w WHERE k = wide(2)'), '^([5-9]|\d\d) steps', 'borders within one key');

-- The output stays empty for a while, and in the end has one piece or none.
SET mvpbt.merge_step_size = '32kB';
DELETE FROM t WHERE k < 279900;
SELECT mvpbt_evict('t_k');
SELECT matches(merge_and_compare('t_k', 5, 'SELECT k FROM t WHERE k > 0 ORDER BY k DESC'), '^\d\d steps',
               'a step is bounded though it writes nothing');
BEGIN;
INSERT INTO t SELECT generate_series(1, 30000);
SELECT mvpbt_evict('t_k');
ROLLBACK;
SELECT matches(merge_and_compare('t_k', 5, 'SELECT k FROM t WHERE k > 0 ORDER BY k'), '^([3-9]|\d\d) steps',
               'or meets only what was rolled back');
DELETE FROM t;
SELECT mvpbt_evict('t_k'), mvpbt_merge('t_k');
SELECT is_empty($$SELECT FROM mvpbt_pieces('t_k')$$, 'nothing is left of nothing');

-- Writers merge by themselves here.
SET mvpbt.merge_step_size = '64kB';
CREATE TABLE a (k int) USING mvpbt_heap WITH (autovacuum_enabled = off);
CREATE INDEX a_k ON a USING mvpbt (k);
INSERT INTO a SELECT generate_series(1, 400000);
SELECT ok(merges > 0, 'ascending keys are merged') FROM mvpbt_stat_indexes WHERE relname = 'a';
SELECT cmp_ok(bytes_written - bytes_inserted, '=', live_bytes, 'and yet written once')
FROM mvpbt_stat_indexes WHERE relname = 'a';
CREATE TABLE pieces AS SELECT piece, btrim(min_key, '()')::int AS low FROM mvpbt_pieces('a_k');
DELETE FROM a WHERE k < 100000;
INSERT INTO a SELECT generate_series(400001, 500000);
SELECT is_empty($$SELECT piece FROM pieces WHERE low > 100000 EXCEPT SELECT piece FROM mvpbt_pieces('a_k')$$,
                'a merge keeps the pieces that nothing touches');
SELECT is_empty($$SELECT piece FROM pieces WHERE low < 20000 INTERSECT SELECT piece FROM mvpbt_pieces('a_k')$$,
                'and rewrites the others');
SELECT is(pg_temp.agrees('a_k', 'SELECT count(*), sum(k) FROM a WHERE k > 0'), 'ok', 'with the right rows');
SELECT is_empty($$SELECT mvpbt_check('a_k')$$, 'and a sound index');

-- A build writes pieces too.
REINDEX INDEX CONCURRENTLY a_k;
SELECT cmp_ok(max(pages), '<', 16::bigint, 'a build writes pieces of about a step') FROM mvpbt_pieces('a_k');
TRUNCATE pieces;
INSERT INTO pieces SELECT piece, btrim(min_key, '()')::int FROM mvpbt_pieces('a_k');
DELETE FROM a WHERE k < 320000;
INSERT INTO a SELECT generate_series(500001, 600000);
SELECT is_empty($$SELECT piece FROM pieces WHERE low < 200000 INTERSECT SELECT piece FROM mvpbt_pieces('a_k')$$,
                'the first merge removes some');
SELECT is_empty($$SELECT piece FROM pieces WHERE low BETWEEN 320000 AND 480000
                  EXCEPT SELECT piece FROM mvpbt_pieces('a_k')$$, 'and keeps the others');
SELECT is(pg_temp.agrees('a_k', 'SELECT count(*), sum(k) FROM a WHERE k > 0'), 'ok', 'with the right rows');
SELECT is_empty($$SELECT mvpbt_check('a_k')$$, 'and a sound index');
SELECT * FROM finish();
