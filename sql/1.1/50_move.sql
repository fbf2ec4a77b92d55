CREATE PROCEDURE mvpbt_adopt(relation regclass)
AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON PROCEDURE mvpbt_adopt(regclass) IS
'moves a table to mvpbt_heap and its B-tree indexes to mvpbt, while reads and writes go on';

CREATE PROCEDURE mvpbt_revert(relation regclass)
AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON PROCEDURE mvpbt_revert(regclass) IS
'moves a table back to heap and its mvpbt indexes to B-tree, while reads and writes go on';

-- Views and grants refer to this form, so it keeps its OID and its signature.
CREATE OR REPLACE FUNCTION mvpbt_convert(relation regclass, dry_run boolean DEFAULT false)
RETURNS SETOF text AS 'MODULE_PATHNAME' LANGUAGE C STRICT;

-- A default here would make calls of the first form ambiguous.
CREATE FUNCTION mvpbt_convert(relation regclass, dry_run boolean, keys boolean)
RETURNS SETOF text AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION mvpbt_convert(regclass, boolean, boolean) IS
'moves a table to mvpbt_heap and its B-tree indexes to mvpbt, keys too if asked; returns the SQL';

-- This form serves "keys => true" without dry_run. Its argument needs a type of
-- its own, and an unnamed argument still goes to the first form.
CREATE DOMAIN mvpbt_flag AS boolean;
COMMENT ON DOMAIN mvpbt_flag IS 'a boolean that tells two forms of mvpbt_convert apart';

CREATE FUNCTION mvpbt_convert(relation regclass, keys @extschema@.mvpbt_flag)
RETURNS SETOF text AS 'MODULE_PATHNAME', 'mvpbt_convert_keys' LANGUAGE C STRICT;
COMMENT ON FUNCTION mvpbt_convert(regclass, @extschema@.mvpbt_flag) IS
'moves a table to mvpbt_heap and its B-tree indexes to mvpbt, keys too if asked; returns the SQL';

CREATE FUNCTION mvpbt_convert_one(relation regclass) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION mvpbt_convert_one(regclass) IS
'one step of mvpbt_convert: moves a table without its indexes, or one index';

