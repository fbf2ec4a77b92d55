-- Every operator class against the table, and equal values with unequal bytes.
\i test/truth.sql
SELECT no_plan();
CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad');
CREATE TYPE pair AS (x int, y text);
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE EXTENSION citext;
SELECT mvpbt_add_opclass('citext_ops');
CREATE TABLE samples (type text, class text, vals text[]);
INSERT INTO samples VALUES
 ('int2', '', '{-32768,-1,0,207,208,32767}'), ('int4', '', '{-2147483648,-257,-256,0,256,2147483647}'),
 ('int8', '', '{-9223372036854775808,-1,4294967296,9223372036854775807}'), ('positive', '', '{1,2,300}'),
 ('float4', '', '{-Infinity,-0,0,1.5,NaN}'), ('float8', '', '{-1e300,-0,0,Infinity,NaN}'),
 ('numeric', '', '{-1,1,1.0,1.00,NaN,1e40}'), ('money', '', '{-5,0,7.5}'), ('bool', '', '{t,f}'),
 ('"char"', '', '{a,z,"\\351"}'), ('name', '', '{a,ab,b}'), ('oid', '', '{1,4000000000}'),
 ('text', '', ARRAY['', 'a', 'é', repeat('ab', 40000), repeat('ab', 40000) || 'c']),
 ('text', 'text_pattern_ops', '{a,B,é}'), ('varchar', 'varchar_ops', '{a,b}'),
 ('varchar', 'varchar_pattern_ops', '{a,b}'), ('bpchar', '', '{a,"a  ",b}'),
 ('bpchar', 'bpchar_pattern_ops', '{a,"a ",b}'), ('citext', '', '{abc,ABC,b}'),
 ('bytea', '', '{"","\\x00","\\x0000","\\xff"}'), ('bit(3)', '', '{001,100}'), ('varbit', '', '{1,10,011}'),
 ('date', '', '{-infinity,1970-01-01,2030-01-01,infinity}'), ('time', '', '{00:00,12:00,24:00}'),
 ('timetz', '', '{12:00+01,11:00+00,13:00+00}'), ('timestamp', '', '{-infinity,1999-01-01,2020-01-01}'),
 ('timestamptz', '', '{1999-01-01,infinity}'), ('interval', '', '{"1 day","24 hours","-1 mon"}'),
 ('uuid', '', ARRAY[md5('a'), md5('b'), repeat('f', 32), repeat('0', 32)]),
 ('inet', '', '{10.0.0.1,10.0.0.0/8,::1}'), ('cidr', 'cidr_ops', '{10.0.0.0/8,10.1.0.0/16}'),
 ('macaddr', '', '{00:00:00:00:00:01,ff:00:00:00:00:00}'),
 ('macaddr8', '', '{00:00:00:00:00:00:00:01,ff:00:00:00:00:00:00:00}'),
 ('pg_lsn', '', '{0/1,FFFFFFFF/0}'), ('tid', '', '{"(0,1)","(70000,2)"}'), ('xid8', '', '{1,99999999999}'),
 ('oidvector', '', '{"1 2",3}'), ('jsonb', '', '{1,1.0,"[1]",null}'), ('tsvector', '', '{a,"a b"}'),
 ('tsquery', '', '{a,a&b}'), ('mood', '', '{sad,glad}'), ('int[]', '', '{"{}","{1}","{1,NULL}"}'),
 ('pair', '', '{"(1,a)","(1,b)"}'), ('int4range', '', '{empty,"[1,5)","[2,)"}'),
 ('int4multirange', '', '{"{}","{[1,2),[4,5)}"}');

SELECT count(*) > 0 AS has_icu FROM pg_collation WHERE collname = 'en-x-icu' \gset
\if :has_icu
CREATE COLLATION english FROM "en-x-icu";
CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
INSERT INTO samples VALUES
 ('text COLLATE english', '', '{a,B,b,é,Z}'), ('text COLLATE any_case', '', '{abc,ABC,abd}');
\else
CREATE COLLATION english FROM "C";
SELECT skip('this server has no ICU', 4);
\endif
-- The server's own provider, from 17 on
INSERT INTO samples SELECT 'text COLLATE ' || quote_ident(collname), '', '{a,B,b,é,ß,Z}'
FROM pg_collation WHERE collprovider = 'b';

CREATE FUNCTION pg_temp.try(type text, class text, vals text[], sort text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    ops text[] := CASE WHEN class ~ 'pattern' THEN '{~<~,~<=~,=,~>=~,~>~}' ELSE '{<,<=,=,>=,>}' END;
    verdicts text;
BEGIN
    EXECUTE format('CREATE TABLE t (k %s) USING mvpbt_heap', type);
    FOR round IN 1..3 LOOP
        EXECUTE format('INSERT INTO t SELECT v::%s FROM unnest($1 || NULL::text) v', type) USING vals;
        IF round = 1 THEN
            EXECUTE format('CREATE INDEX t_k ON t USING mvpbt (k %s %s)', class, sort);
        ELSIF round = 2 THEN
            PERFORM mvpbt_evict('t_k');
        END IF;
    END LOOP;
    DELETE FROM t WHERE ctid IN ('(0,1)', '(0,2)');
    SELECT string_agg(DISTINCT pg_temp.agrees('t_k', format('SELECT k FROM t WHERE k %s %L::%s', op, v, type),
                                              'Index Only Scan'), '; ')
    INTO verdicts FROM unnest(vals) v, unnest(ops) op WHERE v IS NOT NULL;
    DROP TABLE t;
    RETURN verdicts;
END $$;
SELECT is(pg_temp.try(type, class, vals, sort), 'ok', concat_ws(' ', type, class, sort))
FROM samples, unnest('{ASC,DESC}'::text[]) sort;

CREATE TABLE words (w text COLLATE english, flag bool) USING mvpbt_heap;
INSERT INTO words SELECT md5(i::text), i % 100 = 0 FROM generate_series(1, 3000) i;
CREATE INDEX words_w ON words USING mvpbt (w text_pattern_ops);
CREATE INDEX words_flag ON words USING mvpbt (flag);
ANALYZE words;
SELECT matches(pg_temp.plan_of($$SELECT w FROM words WHERE w LIKE 'abc%'$$), 'Index Cond: .*~>=~', 'LIKE is a range');
SELECT is(pg_temp.agrees('words_w', $$SELECT w FROM words WHERE w LIKE 'ab%'$$), 'ok', 'and finds its rows');
SELECT matches(pg_temp.plan_of('SELECT flag FROM words WHERE flag'), 'Index Cond', 'a bare boolean is a condition');
SELECT * FROM finish();
