-- Descriptions, and the counters of the two views.
SELECT no_plan();

SELECT isnt(obj_description(objid, classid::regclass::name), NULL,
            pg_describe_object(classid, objid, 0) || ' has a description')
FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
WHERE extname = 'mvpbt' AND classid = ANY ('{pg_proc,pg_class,pg_am}'::regclass[]);
SELECT ok(bool_and(short_desc ~ '^[A-Z].*\.$'), 'so has every setting')
FROM pg_settings WHERE name LIKE 'mvpbt.%';

CREATE TABLE t USING mvpbt_heap AS SELECT 2 * i AS a, 0 AS b FROM generate_series(1, 20000) i;
CREATE INDEX t_ab ON t USING mvpbt (a, b);
CREATE VIEW stat AS SELECT * FROM mvpbt_stat_indexes WHERE indexrelname = 't_ab';
SELECT is((mode, partitions, pn_bytes, evictions, merges)::text, '(mvpbt,1,0,0,0)', 'a new index') FROM stat;

SET enable_seqscan = off;
SELECT count((SELECT b FROM t WHERE a = 2 * i + 1 AND b = 0)), count((SELECT b FROM t WHERE a = 2 * i + 1))
FROM generate_series(1, 10000) i \gset
SELECT is(skipped_by_bloom + bloom_false_positives, 10000::bigint, 'each absent key is counted') FROM stat;
SELECT ok(bloom_false_positives BETWEEN 1 AND 200, 'with at most 2% false positives') FROM stat;
SELECT is(skipped_by_prefix_bloom + prefix_bloom_false_positives, 10000::bigint, 'and each prefix') FROM stat;

UPDATE t SET b = 1 WHERE a <= 200;
SELECT ok(pn_bytes > 0 AND bytes_inserted > 0 AND bytes_written = bytes_inserted, 'a write goes to PN') FROM stat;
SELECT mvpbt_evict('t_ab'), mvpbt_merge('t_ab') \gset
SELECT is((partitions, pn_bytes, evictions, merges, records_collected)::text, '(1,0,1,1,100)',
          'an eviction and a merge') FROM stat;
SELECT cmp_ok(bytes_written, '>', bytes_inserted + live_bytes, 'both write pages') FROM stat;

SELECT writer_stalls AS stalls FROM mvpbt_stat_buffer \gset
INSERT INTO t SELECT i, 2 FROM generate_series(1, 100000) i;
SELECT cmp_ok(writer_stalls, '>', :stalls::bigint, 'with no worker, a writer stalls') FROM mvpbt_stat_buffer;

SELECT * FROM finish();
