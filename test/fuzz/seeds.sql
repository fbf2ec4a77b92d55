-- Prints the fuzzer's first inputs in hex, one a line: small indexes with every
-- kind of page, and with open ids, both halves, NULLs and compressed values.
-- The largest are in the middle of a merge.
\set ON_ERROR_STOP
CREATE EXTENSION mvpbt;
SET mvpbt.merge_step_size = 1;

CREATE PROCEDURE merge_one_step() LANGUAGE plpgsql SET mvpbt.stop_points = 'merge_published:error' AS $$
BEGIN
    PERFORM mvpbt_merge('seed');
EXCEPTION WHEN disk_full THEN
END $$;

CREATE FUNCTION without_gaps(index regclass) RETURNS bytea LANGUAGE sql AS $$
SELECT string_agg(substr(page, 1, greatest(get_byte(page, 12) + 256 * get_byte(page, 13), 24))
                  || substr(page, coalesce(nullif(get_byte(page, 14) + 256 * get_byte(page, 15), 0), 8192) + 1),
                  '' ORDER BY block)
FROM generate_series(0, pg_relation_size(index) / 8192 - 1) block,
     pg_read_binary_file(pg_relation_filepath(index), block * 8192, 8192) page
$$;

SELECT step FROM unnest('{12,60,1500}'::int[]) WITH ORDINALITY r (size, n),
unnest(ARRAY['(k)', '(a DESC, b) INCLUDE (c, d)', '(u, f, c)']) WITH ORDINALITY s (columns, shape),
unnest(ARRAY[
    format($$CREATE TABLE t USING mvpbt_heap AS
             SELECT (i ^ 5)::bigint - 99 k, nullif(i / 3, 2) a, repeat('ab', (i = 7)::int * 900) || i b,
                    round(i / 7.0, 3 + i / 40) c, i::smallint d, md5(i::text)::uuid u, i::float8 f
             FROM generate_series(1, %s) i$$, least(size, 1500 / shape ^ 1.7)::int),
    'CREATE INDEX seed ON t USING mvpbt ' || columns,
    $$BEGIN; UPDATE t SET k = -k, a = -a, c = -c WHERE d < 6;
      DO 'BEGIN PERFORM mvpbt_evict(''seed''); END'; COMMIT$$,
    CASE WHEN size > 60 THEN 'CALL merge_one_step()' END,
    'DELETE FROM t WHERE d = 8; UPDATE t SET d = 0, k = k + 1, c = 0 WHERE d IN (7, 9); CHECKPOINT',
    format($$SELECT lpad(to_hex(%s), 2, '0') || encode(without_gaps('seed'), 'hex')$$, shape - 1),
    'DROP TABLE t']) WITH ORDINALITY t (step, m)
ORDER BY n, shape, m \gexec
