CREATE FUNCTION mvpbt_index_statistics(index oid)
RETURNS TABLE (mode text, partitions bigint, history_partitions bigint,
    live_bytes bigint, history_bytes bigint, pn_bytes bigint, log_bytes bigint,
    evictions bigint, merges bigint, records_collected bigint,
    partitions_searched bigint, skipped_by_range bigint,
    skipped_by_timestamp bigint, skipped_by_bloom bigint,
    skipped_by_prefix_bloom bigint, bloom_false_positives bigint,
    prefix_bloom_false_positives bigint, versions_stepped_over bigint,
    bytes_inserted bigint, bytes_written bigint)
AS 'MODULE_PATHNAME' LANGUAGE C STRICT ROWS 1;
COMMENT ON FUNCTION mvpbt_index_statistics(oid) IS
'one row of mvpbt_stat_indexes';

CREATE VIEW mvpbt_stat_indexes AS
SELECT i.oid AS indexrelid, n.nspname AS schemaname, t.relname,
       i.relname AS indexrelname, s.*
FROM pg_catalog.pg_class i
JOIN pg_catalog.pg_am a ON a.oid = i.relam AND a.amname = 'mvpbt'::pg_catalog.name
JOIN pg_catalog.pg_index x ON x.indexrelid = i.oid
JOIN pg_catalog.pg_class t ON t.oid = x.indrelid
JOIN pg_catalog.pg_namespace n ON n.oid = i.relnamespace,
LATERAL @extschema@.mvpbt_index_statistics(
    CASE WHEN a.amname = 'mvpbt'::pg_catalog.name THEN i.oid END) s;
COMMENT ON VIEW mvpbt_stat_indexes IS 'sizes and counters of each mvpbt index';

CREATE FUNCTION mvpbt_buffer_statistics()
RETURNS TABLE (size_bytes bigint, used_bytes bigint, evict_threshold_bytes bigint,
    indexes bigint, writer_stalls bigint, discards bigint, private_copies bigint,
    io_method text)
AS 'MODULE_PATHNAME' LANGUAGE C ROWS 1;
COMMENT ON FUNCTION mvpbt_buffer_statistics() IS 'the row of mvpbt_stat_buffer';

CREATE VIEW mvpbt_stat_buffer AS SELECT * FROM @extschema@.mvpbt_buffer_statistics();
COMMENT ON VIEW mvpbt_stat_buffer IS 'use and counters of the MV-PBT buffer';

GRANT SELECT ON mvpbt_stat_indexes, mvpbt_stat_buffer TO PUBLIC;

