-- mvpbt_convert: its forms, the SQL that it returns, and calls written for 1.0.
\i test/truth.sql
\i test/moves.sql
SELECT no_plan();
SET client_min_messages = warning;

DROP EXTENSION mvpbt;
CREATE EXTENSION mvpbt VERSION '1.0';
CREATE TABLE t (id int PRIMARY KEY, tags int[]);
CREATE INDEX t_tagged ON t (id) WHERE tags @> '{1}';
CREATE TABLE kid (id int REFERENCES t);
INSERT INTO t SELECT i, ARRAY[i % 2, NULL] FROM generate_series(1, 500) i;
CREATE VIEW script AS SELECT mvpbt_convert('t', true) AS line;
CREATE ROLE convert_allowed;
CREATE ROLE convert_denied;
REVOKE EXECUTE ON FUNCTION mvpbt_convert(regclass, boolean) FROM PUBLIC;
GRANT EXECUTE ON FUNCTION mvpbt_convert(regclass, boolean) TO convert_allowed;
ALTER EXTENSION mvpbt UPDATE;

SELECT isnt_empty('TABLE script', 'a view from 1.0 works');
SET ROLE convert_allowed;
SELECT lives_ok($$SELECT mvpbt_convert('t', 'true'), mvpbt_convert(relation => 't', dry_run => true),
    mvpbt_convert('t', true, true), mvpbt_convert('t', keys => true, dry_run => true)$$, 'and so does a grant');
SELECT throws_ok($$SELECT mvpbt_convert('t')$$, '42501', 'must be owner of table t', 'a real run needs the owner');
SELECT throws_ok($$SELECT mvpbt_convert_one('t_pkey')$$, '42501', 'must be owner of table t', 'as each step does');
SET ROLE convert_denied;
SELECT throws_ok(call, '42501', 'permission denied for function mvpbt_convert', 'a revocation covers ' || call)
FROM unnest(ARRAY[$$SELECT mvpbt_convert('t', true)$$, $$SELECT mvpbt_convert('t', true, true)$$,
    $$SELECT mvpbt_convert('t', keys => true)$$, $$SELECT mvpbt_convert_one('t')$$]) call;
RESET ROLE;
DROP OWNED BY convert_allowed;
DROP ROLE convert_allowed, convert_denied;
SELECT is(pg_temp.methods('t'), '{btree,heap}', 'dry runs change nothing');

-- Parsed again, the predicate would take this extension's @>, which refuses nulls.
CREATE EXTENSION intarray;
SELECT pg_temp.description('t') AS before, pg_relation_filenode('t') AS file \gset
BEGIN;
SELECT count(*) FROM mvpbt_convert('t', keys => true) \gset
SELECT pg_temp.methods('t') AS methods, pg_temp.description('t') AS converted \gset
ROLLBACK;
SELECT is(:'methods'::text, '{mvpbt,mvpbt_heap}', 'keys move when asked for');
SELECT is(pg_temp.in_btree_terms(:'converted'), :'before', 'definitions keep their meaning');
SELECT is(pg_temp.description('t'), :'before', 'a rollback undoes it');

SELECT count(*) FROM mvpbt_convert('t') \gset
SELECT is(pg_temp.methods('t'), '{btree,mvpbt,mvpbt_heap}', 'by default a key stays');
SELECT is(pg_relation_filenode('t'), :file::oid, 'the table is not rewritten');
CALL mvpbt_revert('t');

SELECT string_agg(line, E'\n') AS script FROM mvpbt_convert('t', true, true) line \gset
SET search_path = '';
\o /dev/null
:script
\o
RESET search_path;
SELECT is(pg_temp.description('t'), :'converted', 'the returned SQL does the same, under any search path');
DELETE FROM t WHERE id % 3 = 0;
SELECT is(pg_temp.agrees('t_tagged', 'SELECT id FROM t WHERE tags OPERATOR(pg_catalog.@>) ''{1}'' AND id > 0'),
    'ok', 'the index answers');
SELECT throws_ok('INSERT INTO kid VALUES (3)', '23503', NULL, 'the foreign key holds');

CREATE TABLE U&"it's\000Aodd" (U&"a\000Ab" int UNIQUE);
CREATE INDEX ON U&"it's\000Aodd" (U&"a\000Ab");
SELECT lives_ok(string_agg(line, E'\n'), 'odd names are quoted, and stay within comments')
FROM mvpbt_convert(E'"it''s\nodd"', true) line;

CREATE TABLE busy (k int PRIMARY KEY);
BEGIN;
INSERT INTO busy SELECT generate_series(1, 100);
DELETE FROM busy WHERE k < 10;
SELECT throws_ok($$SELECT mvpbt_convert('busy') FROM busy$$, '55006', NULL, 'a table in use is refused');
SELECT count(*) FROM mvpbt_convert('busy', keys => true) \gset
DELETE FROM busy WHERE k > 90;
COMMIT;
SELECT is(pg_temp.agrees('busy_pkey', 'SELECT k FROM busy WHERE k > 0'), 'ok', 'its own transaction may write around it');

SELECT is_empty('SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes', 'all indexes are sound');
SELECT * FROM finish();
