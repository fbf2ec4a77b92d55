\echo Use "CREATE EXTENSION mvpbt" to load this file. \quit

CREATE FUNCTION mvpbt_handler(internal) RETURNS index_am_handler
AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION mvpbt_handler(internal) IS
'handler of the mvpbt index access method';

CREATE ACCESS METHOD mvpbt TYPE INDEX HANDLER mvpbt_handler;
COMMENT ON ACCESS METHOD mvpbt IS 'multi-version partitioned B-tree';

CREATE FUNCTION mvpbt_heap_handler(internal) RETURNS table_am_handler
AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION mvpbt_heap_handler(internal) IS
'handler of the mvpbt_heap table access method';

CREATE ACCESS METHOD mvpbt_heap TYPE TABLE HANDLER mvpbt_heap_handler;
COMMENT ON ACCESS METHOD mvpbt_heap IS
'heap that tells its mvpbt indexes of updates and deletes';

