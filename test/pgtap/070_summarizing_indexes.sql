-- From 16 on, an update that changes only columns of a BRIN index is HOT.
\i test/truth.sql
SELECT no_plan();

CREATE TABLE t (id int PRIMARY KEY WITH (mvpbt), seen int, v int) USING mvpbt_heap WITH (fillfactor = 30);
CREATE INDEX t_seen ON t USING brin (seen);
CREATE INDEX t_v ON t USING mvpbt (v);
INSERT INTO t SELECT i, i, i FROM generate_series(1, 300) i;
SELECT sum(entries) AS entries FROM mvpbt_partitions('t_v') \gset

UPDATE t SET seen = -seen;
SELECT is(sum(entries) = :entries, current_setting('server_version_num')::int >= 160000,
          'mvpbt hears of such an update only if it is not HOT')
FROM mvpbt_partitions('t_v');
SELECT is(pg_temp.agrees('t_seen', 'SELECT id FROM t WHERE seen < 0', 'Bitmap'), 'ok', 'BRIN hears of it');

UPDATE t SET v = -v, seen = 0 WHERE id % 3 = 0;
DELETE FROM t WHERE id % 5 = 0;
SELECT is(pg_temp.agrees('t_v', 'SELECT v FROM t WHERE v < 1000', 'Index Only Scan'), 'ok', 'such a chain can end');
SELECT is(pg_temp.agrees('t_pkey', 'SELECT * FROM t WHERE id > 0', 'Index Scan'), 'ok', 'and leads to its last row');

UPDATE t SET seen = seen + 1;
CREATE INDEX t_late ON t USING mvpbt (seen);
UPDATE t SET seen = seen + 1 WHERE id % 2 = 0;
SELECT is(pg_temp.agrees('t_late', 'SELECT seen FROM t WHERE seen < 1000', 'Index Only Scan'), 'ok',
          'an mvpbt index on that column hears of every change');
SELECT is_empty($$SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes$$, 'all are sound');
SELECT * FROM finish();
