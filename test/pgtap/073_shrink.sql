-- Without a worker, VACUUM makes the file follow its contents down.
\i test/truth.sql
SELECT no_plan();

CREATE TABLE t USING mvpbt_heap WITH (autovacuum_enabled = off) AS
SELECT i, md5(i::text) AS k FROM generate_series(1, 100000) i;
CREATE INDEX t_k ON t USING mvpbt (k);
SELECT pg_relation_size('t_k') AS size \gset
DELETE FROM t WHERE i % 20 > 0;
VACUUM t;
SELECT cmp_ok(pg_relation_size('t_k'), '<', :size / 5::bigint, 'a twentieth of the rows need under a fifth of the file');
SELECT is(pg_temp.agrees('t_k', 'SELECT k FROM t ORDER BY k'), 'ok', 'and are all there');
INSERT INTO t SELECT i, md5(i::text) FROM generate_series(100001, 130000) i;
SELECT is(pg_temp.agrees('t_k', 'SELECT k FROM t ORDER BY k'), 'ok', 'the file grows again');
SELECT is_empty($$SELECT mvpbt_check('t_k')$$, 'and is sound');

-- So many pieces that the extent table has pages near the end of the file.
SET mvpbt.merge_step_size = '8kB';
CREATE TEMPORARY TABLE w USING mvpbt_heap AS
SELECT i, (SELECT string_agg(md5((i * g)::text), '') FROM generate_series(1, 8) g) AS note
FROM generate_series(1, 36000) i;
CREATE INDEX w_i ON w USING mvpbt (i) INCLUDE (note);
SELECT mvpbt_merge('w_i');
SELECT cmp_ok(sum(cardinality(extents)), '>', 520::bigint, 'the extents fill more than a page') FROM mvpbt_pieces('w_i');
RESET mvpbt.merge_step_size;
DELETE FROM w WHERE i <= 35000;
VACUUM w;
SELECT cmp_ok(pg_relation_size('w_i'), '<', 100 * 8192::bigint, 'the table of extents holds up no truncation');
SELECT is(pg_temp.agrees('w_i', 'SELECT i, note FROM w ORDER BY i'), 'ok', 'the rest is there');
SELECT is_empty($$SELECT mvpbt_check('w_i')$$, 'and sound');
SELECT * FROM finish();
