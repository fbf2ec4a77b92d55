CREATE FUNCTION mvpbt_evict(index regclass) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION mvpbt_evict(regclass) IS
'turns the index''s PN into a partition now';

CREATE FUNCTION mvpbt_merge(index regclass) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION mvpbt_merge(regclass) IS
'merges the index''s main partitions, and drops expired history';

CREATE FUNCTION mvpbt_partitions(index regclass)
RETURNS TABLE (partition bigint, kind text, entries bigint, matter bigint,
    anti_matter bigint, pages bigint, leaf_pages bigint, bloom_pages bigint,
    prefix_bloom_pages bigint, min_key text, max_key text, min_xid xid8,
    max_xid xid8, unsettled integer, extents int8range[])
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION mvpbt_partitions(regclass) IS
'lists the index''s partitions, oldest first';

CREATE FUNCTION mvpbt_records(index regclass)
RETURNS TABLE (partition bigint, kind text, record text, half text, key text,
    payload text, tid tid, xid xid8, status text, visible boolean)
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION mvpbt_records(regclass) IS
'lists the matter and anti-matter in the index';

CREATE FUNCTION mvpbt_check(index regclass) RETURNS SETOF text
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION mvpbt_check(regclass) IS
'verifies the index and compares it with its table; one row for each problem';

