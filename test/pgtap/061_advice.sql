-- The advice for an index that has fallen out of step with its table mends it.
SELECT no_plan();
SET client_min_messages = error;

CREATE TABLE t (k int PRIMARY KEY WITH (mvpbt)) USING mvpbt_heap;
INSERT INTO t SELECT generate_series(1, 300);
CREATE VIEW advice AS SELECT * FROM mvpbt_advice WHERE kind = 'index';

-- This is how the table looks to a writer that calls heap directly.
CREATE PROCEDURE call_it(method name) LANGUAGE sql AS $$
    UPDATE pg_class SET relam = a.oid FROM pg_am a WHERE amname = method AND relname = 't'
$$;

BEGIN;
CALL call_it('heap');
DELETE FROM t WHERE k > 200;
CALL call_it('mvpbt_heap');
COMMIT;
SELECT is(array_agg(statement), '{"VACUUM public.t;"}', 'an index that missed a delete') FROM advice;
SELECT statement FROM advice \gexec
SELECT is_empty('TABLE advice', 'is mended by that');

CALL call_it('heap');
SELECT is(array_agg(reason || ' ' || statement),
          '{"It is stale, and must be rebuilt. REINDEX INDEX CONCURRENTLY public.t_pkey;"}',
          'an index that no longer fits its table') FROM advice;
SELECT statement FROM advice \gexec
SELECT statement FROM advice \gexec
SELECT is(mode, 'mvpbt', 'is version-aware two statements later') FROM mvpbt_stat_indexes;

SELECT * FROM finish();
