CREATE FUNCTION mvpbt_pieces(index regclass)
RETURNS TABLE (partition bigint, kind text, piece bigint, min_key text,
    max_key text, extents int8range[], pages bigint)
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION mvpbt_pieces(regclass) IS
'lists the pieces of the index''s partitions, in key order within each';

CREATE FUNCTION mvpbt_merge_statistics(index oid)
RETURNS TABLE (kind text, inputs bigint, pieces_done bigint, bytes_done bigint,
    bytes_left bigint, failures bigint, last_error text, retry_at timestamptz)
AS 'MODULE_PATHNAME' LANGUAGE C STRICT ROWS 1;
COMMENT ON FUNCTION mvpbt_merge_statistics(oid) IS
'one index''s rows of mvpbt_stat_merges';

CREATE VIEW mvpbt_stat_merges AS
SELECT i.indexrelid, i.schemaname, i.relname, i.indexrelname, m.*
FROM @extschema@.mvpbt_stat_indexes i,
LATERAL @extschema@.mvpbt_merge_statistics(i.indexrelid) m;
COMMENT ON VIEW mvpbt_stat_merges IS 'progress and failures of each unfinished merge';

GRANT SELECT ON mvpbt_stat_merges TO PUBLIC;

