-- Makes values of every type. A recipe is an expression of three variables:
--   i  any bigint
--   n  a length; the value's size grows in step with it, if it can grow
--   p  the period with which the content repeats; a short one compresses well

CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad');
ALTER TYPE mood ADD VALUE 'tense' BEFORE 'calm';
CREATE TYPE pair AS (amount numeric, label text);
CREATE DOMAIN label AS text CHECK (VALUE <> 'forbidden');
CREATE DOMAIN search AS tsquery;
CREATE TYPE textrange AS RANGE (subtype = text, collation = "C");

-- These types have no input function, so their values are made in other ways.
CREATE CAST (text AS pg_node_tree) WITHOUT FUNCTION;
CREATE TABLE analyzed AS SELECT g % 7 AS a, g % 14 AS b FROM generate_series(1, 100) g;
CREATE STATISTICS of_analyzed ON a, b FROM analyzed;
ANALYZE analyzed;

CREATE TABLE noise (digits text);
ALTER TABLE noise ALTER digits SET STORAGE PLAIN;
INSERT INTO noise SELECT string_agg(md5(g::text), '') FROM generate_series(1, 250) g;

-- n hexadecimal digits. Many values differ only in their last few.
CREATE FUNCTION filler(i bigint, n int, p int) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT left(repeat(substr(digits, 1 + (i & 1)::int, p), n / p + 1), greatest(n - 4, 0))
                || left(md5(i::text), least(n, 4)) FROM noise);
END $$;

CREATE FUNCTION digits(i bigint, n int, p int) RETURNS text LANGUAGE sql STABLE
RETURN '1' || translate(filler(i, n, p), 'abcdef', '135790');

CREATE FUNCTION numbers(i bigint, n int, p int) RETURNS TABLE (j bigint) LANGUAGE sql STABLE AS $$
    SELECT hashint8extended(CASE WHEN g = n THEN i ELSE g % p END, i & 1) FROM generate_series(1, n) g
$$;

CREATE FUNCTION spot(i bigint) RETURNS point LANGUAGE sql RETURN point(i / 7.0::float8, i % 999983);

CREATE FUNCTION moment(i bigint) RETURNS timestamp LANGUAGE sql
RETURN timestamp '2000-01-01' + i % 100000000000000000 * interval '1 microsecond';

-- "edges" are literals: extremes, and equal values that have different bytes.
CREATE TABLE recipes (type regtype PRIMARY KEY, expression text, edges text[] DEFAULT '{}');
INSERT INTO recipes VALUES
    ('bool', 'i & 1 = 0', '{}'),
    ('"char"', '(i % 128)::int', '{"","\\200","\\377"}'),
    ('int2', 'i % 32768', '{-32768,32767}'),
    ('int4', 'i % 2147483648', '{-2147483648,2147483647}'),
    ('int8', 'i', '{-9223372036854775808,9223372036854775807}'),
    ('float4', 'i / 7.0', '{0,-0,NaN,-NaN,Infinity,-Infinity,1e-45}'),
    ('float8', 'i / 7.0', '{0,-0,NaN,-NaN,Infinity,-Infinity,5e-324}'),
    ('numeric', $$digits(i, n, p) || left('.000', (i & 3)::int)$$,
     '{1,1.0,1.00,0,0.0,-1,NaN,Infinity,-Infinity,1e1000,1e-1000}'),
    ('money', 'i / 100.0', '{-92233720368547758.08,92233720368547758.07}'),
    ('bytea', $$decode(filler(i, 2 * n, p), 'hex')$$, '{"","\\x00","\\x0000","\\xff"}'),
    ('bit', $$('x' || filler(i, 2 * n, p))::"bit"$$, '{"",0,00,1}'),
    ('varbit', $$('x' || filler(i, 2 * n, p))::varbit$$, '{"",0,00,1,10}'),
    ('date', $$date '2000-01-01' + (i % 2000000)::int$$, '{infinity,-infinity}'),
    ('time', 'moment(i)', '{00:00,24:00}'),
    ('timetz', $$moment(i)::time || '+' || (i & 7)$$, '{12:00+01,11:00+00,24:00-15}'),
    ('timestamp', 'moment(i)', '{infinity,-infinity}'),
    ('timestamptz', 'moment(i)', '{infinity,-infinity}'),
    ('interval', 'make_interval(months => (i % 5)::int, days => (i % 61)::int, secs => i % 99991)',
     '{"1 mon","30 days","720 hours",0,"1 day -24 hours","-178000000 years"}'),
    ('uuid', 'md5(i::text)', ARRAY[repeat('0', 32), repeat('f', 32)]),
    ('inet', $$inet '::' + (i & 9223372036854775807)$$, '{10.0.0.1,10.0.0.1/8,10.0.0.0/8,::/0}'),
    ('cidr', $$inet '0.0.0.0' + (i & 4294967295)$$, '{10.0.0.0/8,10.0.0.0/16,::/0}'),
    ('macaddr', 'left(md5(i::text), 12)', '{000000000000,ffffffffffff}'),
    ('macaddr8', 'left(md5(i::text), 16)', '{0000000000000000,ffffffffffffffff}'),
    ('pg_lsn', $$pg_lsn '0/0' + abs(i::numeric)$$, '{FFFFFFFF/FFFFFFFF}'),
    ('tid', $$format('(%s,%s)', i >> 16 & 4294967295, i & 65535)$$, '{"(0,0)"}'),
    ('xid', '(i & 4294967295)::text', '{}'),
    ('cid', '(i & 4294967295)::text', '{}'),
    ('xid8', 'abs(i::numeric)::text', '{18446744073709551615}'),
    ('aclitem', $$makeaclitem(0, 10, 'SELECT', i & 1 = 0)$$, '{}'),
    ('int2vector', $$array_to_string(ARRAY(SELECT j % 32768 FROM numbers(i, n, p)), ' ')$$, '{0}'),
    ('oidvector', $$array_to_string(ARRAY(SELECT j & 4294967295 FROM numbers(i, n, p)), ' ')$$, '{"",0}'),
    ('point', 'spot(i)', '{"(NaN,-0)"}'),
    ('lseg', 'lseg(spot(i), spot(i / 2))', '{}'),
    ('box', 'box(spot(i), spot(i / 2))', '{}'),
    ('line', $$format('{1,%s,2}', i)$$, '{}'),
    ('circle', 'circle(spot(i), i & 255)', '{}'),
    ('path', $$(SELECT string_agg(spot(j)::text, ',') FROM numbers(i, n + 1, p))$$, '{"[(0,0),(1,1)]"}'),
    ('polygon', $$(SELECT string_agg(spot(j)::text, ',') FROM numbers(i, n + 1, p))$$, '{}'),
    ('json', 'to_json(filler(i, n, p))', '{null,"[1,  2]"}'),
    ('jsonb', 'jsonb_build_array(filler(i, n, p), i & 1)', '{null,1,1.0,[],"{}",[1.0],[1.00]}'),
    ('jsonpath', $$format('$."%s"', filler(i, n, p))$$, '{$}'),
    ('xml', 'filler(i, n, p)', '{}'),
    ('tsvector', $$array_to_tsvector(ARRAY(SELECT filler(i, 8, p) || lpad(to_hex(CASE WHEN p < 9
         THEN row_number() OVER () ELSE j END), 16, '0') FROM numbers(i, n, p)))$$, '{"",a,a:1,a:1A}'),
    ('tsquery', $$(SELECT string_agg(lpad(to_hex(j), 16, '0'), '|') FROM numbers(i, n + 1, p))$$,
     '{a,a:*,!a,a&b,b&a,a<->b}'),
    ('pg_snapshot', $$'1:9223372036854775807:' || array_to_string(ARRAY(SELECT 3 + CASE WHEN p < 9
         THEN row_number() OVER () ELSE j >> 2 & 2305843009213693951 END
         FROM numbers(i, n, p) ORDER BY 1), ',')$$, '{}'),
    ('pg_node_tree', 'filler(i, n, p)', '{}'),
    ('pg_ndistinct', '(SELECT stxdndistinct FROM pg_statistic_ext_data)', '{}'),
    ('pg_dependencies', '(SELECT stxddependencies FROM pg_statistic_ext_data)', '{}'),
    ('pg_mcv_list', '(SELECT stxdmcv FROM pg_statistic_ext_data)', '{}'),
    -- Only GiST and BRIN make values of these, and never hand one out.
    ('gtsvector', 'NULL', '{}'),
    ('pg_brin_bloom_summary', 'NULL', '{}'),
    ('pg_brin_minmax_multi_summary', 'NULL', '{}'),
    ('mood', '(enum_range(NULL::mood))[1 + (i & 3)]', '{}'),
    ('pair', 'ROW(i & 1, filler(i, n, p))', '{"(1.0,a)","(1.00,a)","(,a)","(1,)","(,)"}'),
    ('int4range', 'int4range((i % 1e9)::int, (i % 1e9)::int + 1)', '{empty,"(,)","[1,2]","[1,3)"}'),
    ('int8range', 'int8range(i / 2, i / 2 + 1)', '{empty,"(,)","(,0)"}'),
    ('numrange', $$numrange(i & 1, digits(i, n, p)::numeric, '[]')$$, '{empty,"[1.0,2)","[1.00,2)"}'),
    ('daterange', 'daterange(moment(i)::date, moment(i)::date + 1)', '{empty,"(,)","(,infinity]"}'),
    ('tsrange', $$tsrange(moment(i), moment(i), '[]')$$, '{empty,"(,)"}'),
    ('tstzrange', $$tstzrange(moment(i), moment(i), '[]')$$, '{empty,"(,)"}'),
    ('textrange', $$textrange(filler(i, n, p), 'z')$$, '{empty,"(,)"}');

INSERT INTO recipes
SELECT type, 'filler(i, n, p)', ARRAY['', ' ', 'a', 'a ', 'A', 'ab', 'B', U&'\00E9', U&'e\0301', U&'\+01F600']
FROM unnest('{text,varchar,bpchar,name,refcursor}'::regtype[]) type;

INSERT INTO recipes
SELECT oid, '(i & 4294967295)::oid' FROM pg_type
WHERE typtype = 'b' AND (typname = 'oid' OR typname LIKE 'reg%');

INSERT INTO recipes
SELECT 'txid_snapshot', expression FROM recipes WHERE type = 'pg_snapshot'::regtype;

-- Domains, multiranges and arrays follow from the types that they are made of.
INSERT INTO recipes
SELECT t.oid, expression, edges FROM pg_type t JOIN recipes ON type = typbasetype;

INSERT INTO recipes
SELECT rngmultitypid, format('(SELECT coalesce(range_agg(%s), ''{}'')
        FROM (SELECT j, 12, 99 FROM numbers(i, n, p)) e (i, n, p))', expression), '{"{}","{(,)}"}'
FROM pg_range JOIN recipes ON type = rngtypid;

INSERT INTO recipes
SELECT typarray, format('ARRAY(SELECT (%s)::%s FROM (SELECT j, 3, 99 FROM numbers(i, n, p)) e (i, n, p))',
        expression, format_type(type, -1)),
    '{"{}","{NULL}","[0:0]={NULL}","{{NULL}}"}'::text[]
        || ARRAY(SELECT ARRAY[edge]::text FROM unnest(edges[:3]) edge)
FROM pg_type t JOIN recipes ON type = t.oid WHERE typarray <> 0;

-- ARRAY() would join vectors into a matrix of their elements.
UPDATE recipes SET expression = 'ARRAY(SELECT j & 32767 FROM numbers(i, n, p))::text'
WHERE type IN ('int2vector[]'::regtype, 'oidvector[]'::regtype);

-- Every type that a column can have, but for the row types of tables.
CREATE VIEW column_types AS
SELECT t.oid::regtype AS type, t.typcollation <> 0 AS collatable
FROM pg_type t LEFT JOIN pg_type element ON element.typarray = t.oid
WHERE t.typnamespace IN ('pg_catalog'::regnamespace, 'public'::regnamespace)
  AND coalesce(element.typtype, t.typtype) <> 'p'
  AND NOT EXISTS (SELECT FROM pg_class WHERE oid IN (t.typrelid, element.typrelid) AND relkind <> 'c')
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_type'::regclass AND objid = t.oid
                  AND deptype = 'e');

-- A server that was built without XML has no such values.
DO $$
BEGIN
    PERFORM 'a'::text::xml;
EXCEPTION WHEN feature_not_supported THEN
    UPDATE recipes SET expression = 'NULL' WHERE type IN ('xml'::regtype, 'xml[]'::regtype);
END $$;
