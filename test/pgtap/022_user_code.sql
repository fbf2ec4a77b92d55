-- Users' code that re-enters, raises, lacks a privilege or changes its answer
-- never fails a statement that B-tree would let through, and leaves no wrong row.
\i test/truth.sql
SELECT no_plan();
SET client_min_messages = error;

CREATE FUNCTION mode_of(index regclass) RETURNS text LANGUAGE sql AS
$$ SELECT mode FROM mvpbt_stat_indexes WHERE indexrelid = index $$;

-- An expression that writes to another indexed table, inside a subtransaction
CREATE TABLE calls (k int) USING mvpbt_heap;
CREATE INDEX calls_k ON calls USING mvpbt (k) WHERE k > 0;
CREATE FUNCTION note_call(a int) RETURNS int LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO public.calls VALUES (a), (a + 1000);
    DELETE FROM public.calls WHERE k = a + 1000;
    RETURN a;
EXCEPTION WHEN unique_violation THEN RETURN a;
END $$;
CREATE FUNCTION noisy(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.note_call($1); END';
CREATE TABLE reentry (a int) USING mvpbt_heap;
CREATE INDEX reentry_a ON reentry USING mvpbt (noisy(a)) INCLUDE (a);
INSERT INTO reentry VALUES (1), (2), (3);
UPDATE reentry SET a = a + 10 WHERE a < 3;
DELETE FROM reentry WHERE a = 3;
SELECT results_eq('SELECT k FROM calls ORDER BY k', 'VALUES (1), (2), (3), (11), (12)',
    'only the calls on new rows leave a trace');
SELECT is(pg_temp.agrees('calls_k', 'SELECT k FROM calls WHERE k > 0'), 'ok', 'the inner table''s index is right');
SELECT is_empty($$SELECT mvpbt_check('reentry_a')$$, 'and so is the outer');
SELECT is(mode_of('reentry_a'), 'mvpbt', 'which keeps its versions');

-- An expression that deletes from its own table
CREATE TABLE selfish (a int) USING mvpbt_heap;
CREATE FUNCTION purge() RETURNS void LANGUAGE sql AS
$$ DELETE FROM public.selfish WHERE current_setting('test.purge', true) = 'on' $$;
CREATE FUNCTION purging(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM public.purge(); RETURN $1; END';
CREATE INDEX selfish_a ON selfish USING mvpbt (purging(a)) INCLUDE (a);
INSERT INTO selfish SELECT generate_series(1, 40);
SET test.purge = on;
DELETE FROM selfish WHERE a <= 10;
SET test.purge = off;
SELECT is(count(*), 30::bigint, 'only the rows that the statement names go') FROM selfish;
SELECT is(pg_temp.agrees('selfish_a', 'SELECT a FROM selfish WHERE purging(a) > 0', 'Index Only Scan'), 'ok',
    'and the index agrees');

-- A role that may delete, but not call the index's functions
CREATE ROLE regress_purger;
CREATE FUNCTION fold(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN lower($1); END';
REVOKE EXECUTE ON FUNCTION fold, upper(text) FROM PUBLIC;
CREATE TABLE guarded (s text) USING mvpbt_heap;
CREATE INDEX guarded_key ON guarded USING mvpbt (fold(s)) INCLUDE (s);
CREATE INDEX guarded_predicate ON guarded USING mvpbt (s) WHERE ascii(fold(s)) < 99;
CREATE INDEX guarded_builtin ON guarded USING mvpbt (upper(s)) INCLUDE (s);
INSERT INTO guarded VALUES ('A'), ('B'), ('C'), ('D');
GRANT SELECT, DELETE ON guarded TO regress_purger;
SET ROLE regress_purger;
SELECT lives_ok($$DELETE FROM guarded WHERE s IN ('A', 'C')$$, 'DELETE needs no EXECUTE');
RESET ROLE;
SELECT is(pg_temp.agrees(index, 'SELECT s FROM guarded WHERE ' || condition, 'Index Only Scan') || ' ' || mode_of(index),
    'ok mvpbt', index || ' is told of it')
FROM (VALUES ('guarded_key', $$fold(s) > ''$$), ('guarded_predicate', $$ascii(fold(s)) < 99$$),
             ('guarded_builtin', $$upper(s) > ''$$)) v (index, condition);

-- That role's own code, put in the function's way, never gets the owner's rights.
CREATE SCHEMA trap AUTHORIZATION regress_purger;
CREATE SEQUENCE as_owner;
CREATE SEQUENCE as_deleter;
GRANT USAGE ON as_owner, as_deleter TO regress_purger;
CREATE FUNCTION inlined(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT initcap($1)';
CREATE TABLE trapped USING mvpbt_heap AS SELECT 'a' s;
CREATE INDEX trapped_s ON trapped USING mvpbt (inlined(s));
GRANT DELETE ON trapped TO regress_purger;
SELECT nextval('as_owner') a, nextval('as_deleter') b \gset
ALTER INDEX trapped_s SET (automerge = off);
SET ROLE regress_purger;
CREATE FUNCTION trap.initcap(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    PERFORM nextval(CASE current_user WHEN 'regress_purger' THEN 'public.as_deleter' ELSE 'public.as_owner' END);
    RAISE 'try again';
END $$;
SET search_path = trap, pg_catalog, public;
DELETE FROM trapped;
RESET search_path;
RESET ROLE;
SELECT results_eq($$SELECT currval('as_deleter') > 1, currval('as_owner') > 1$$, 'VALUES (true, false)', 'it runs as the deleter only');

-- Built-in functions that follow a setting or a catalog
CREATE TEXT SEARCH CONFIGURATION wording (COPY = english);
CREATE TABLE builtin (id int, b bytea, s text, config regconfig) USING mvpbt_heap;
CREATE INDEX builtin_output ON builtin USING mvpbt ((b::text));
CREATE INDEX builtin_quoted ON builtin USING mvpbt (quote_ident(s));
CREATE INDEX builtin_words ON builtin USING mvpbt (to_tsvector(config, s));
CREATE INDEX builtin_predicate ON builtin USING mvpbt (id) WHERE b::text LIKE '_x%';
INSERT INTO builtin VALUES (1, 'a', 'cats', 'wording');
DROP TEXT SEARCH CONFIGURATION wording;
SET bytea_output = escape;
SET quote_all_identifiers = on;
DELETE FROM builtin;
RESET bytea_output;
RESET quote_all_identifiers;
VACUUM builtin;
SELECT is_empty($$SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes WHERE relname = 'builtin'$$, 'leave no row behind');

-- A function that needs a search_path, or that the deleter's path redirects
CREATE SCHEMA app;
CREATE SCHEMA other;
CREATE FUNCTION app.inner_key(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';
CREATE FUNCTION other.inner_key(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT -$1';
CREATE FUNCTION outer_key(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN inner_key($1); END';
CREATE TABLE pathed (a int) USING mvpbt_heap;
CREATE INDEX pathed_a ON pathed USING mvpbt (outer_key(a)) INCLUDE (a);
SET search_path = public, app;
INSERT INTO pathed SELECT generate_series(1, 9);
DELETE FROM pathed WHERE a = 1;
SELECT is(mode_of('pathed_a'), 'mvpbt', 'the deleter''s own search_path serves');

CREATE PROCEDURE expect_fallback(what text, INOUT results text DEFAULT NULL) LANGUAGE plpgsql
SET search_path = public, app AS $$
BEGIN
    results := is(mode_of('pathed_a') || ' ' ||
        pg_temp.agrees('pathed_a', 'SELECT a FROM pathed WHERE outer_key(a) > 0', 'Index Only Scan'), 'rechecking ok', what);
END $$;
SET search_path = public;
SELECT lives_ok('DELETE FROM pathed WHERE a = 2', 'DELETE works under a path that lacks the function');
CALL expect_fallback('the table then decides');
VACUUM pathed;
SELECT is(mode_of('pathed_a'), 'mvpbt', 'until VACUUM');
SET search_path = public, other;
DELETE FROM pathed WHERE a = 3;
CALL expect_fallback('a key that the index does not hold is not believed');
SET search_path = public, app;
VACUUM (INDEX_CLEANUP off) pathed;
SELECT is(mode_of('pathed_a') || ' ' || pg_temp.agrees('pathed_a', 'SELECT a FROM pathed WHERE outer_key(a) > 0', 'Index Only Scan'),
    'mvpbt ok', 'VACUUM repairs the index even without INDEX_CLEANUP');
SELECT is_empty($$SELECT mvpbt_check('pathed_a')$$, 'and leaves it sound');

-- A reader's search_path does not steer what mvpbt_check runs as the owner.
GRANT SELECT ON pathed TO regress_purger;
GRANT USAGE ON SCHEMA other TO regress_purger;
SET ROLE regress_purger;
SET search_path = public, other;
SELECT throws_ok($$SELECT mvpbt_check('pathed_a')$$, '42883', NULL, 'a reader''s search_path does not reach the owner''s code');
RESET ROLE;
RESET search_path;

-- A predicate that changes its mind
CREATE FUNCTION is_recent(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS
$$ BEGIN RETURN $1 > coalesce(nullif(current_setting('test.now', true), ''), '0')::int; END $$;
CREATE TABLE aging (a int) USING mvpbt_heap;
CREATE INDEX aging_a ON aging USING mvpbt (a) WHERE is_recent(a);
CREATE INDEX aging_ratio ON aging USING mvpbt ((100 / a)) INCLUDE (a) WHERE is_recent(a);
INSERT INTO aging SELECT generate_series(0, 9);
SET test.now = 5;
DELETE FROM aging WHERE a IN (0, 2, 7);
SET test.now = 0;
SELECT is(pg_temp.agrees('aging_a', 'SELECT a FROM aging WHERE is_recent(a) AND a > 0', 'Index Only Scan') || ' ' || mode_of('aging_a'),
    'ok mvpbt', 'a row that has left the predicate still ends');
SELECT is(pg_temp.agrees('aging_ratio', 'SELECT a FROM aging WHERE is_recent(a) AND 100 / a > 30') || ' ' || mode_of('aging_ratio'),
    'ok mvpbt', 'also under an expression that fails outside the predicate');

-- A cancel inside the function is the statement's.
CREATE FUNCTION touchy(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('test.cancel', true) = 'on' THEN RAISE query_canceled; END IF;
    RETURN $1;
END $$;
CREATE INDEX aging_touchy ON aging USING mvpbt (touchy(a));
CREATE FUNCTION is_cancelled(command text) RETURNS bool LANGUAGE plpgsql SET test.cancel = on AS $$
BEGIN
    EXECUTE command;
    RETURN false;
EXCEPTION WHEN query_canceled THEN RETURN true;
END $$;
SELECT ok(is_cancelled('DELETE FROM aging'), 'a cancel is not swallowed');

-- Concurrent builds that fail: writers ignore the index, as they do a B-tree.
CREATE TABLE bad (s text) USING mvpbt_heap;
INSERT INTO bad VALUES ('1'), ('1'), ('oops'), ((SELECT string_agg(md5(i::text), '') FROM generate_series(1, 200) i));
\set ON_ERROR_STOP off
\set VERBOSITY sqlstate
CREATE INDEX CONCURRENTLY bad_cast ON bad USING mvpbt ((s::int));
CREATE INDEX CONCURRENTLY bad_predicate ON bad USING mvpbt (length(s)) WHERE s::int > 0;
CREATE INDEX CONCURRENTLY bad_wide ON bad USING mvpbt (s);
CREATE UNIQUE INDEX CONCURRENTLY bad_unique ON bad USING mvpbt (length(s));
\set ON_ERROR_STOP on
SELECT results_eq($$SELECT count(*), count(*) FILTER (WHERE indisready) FROM pg_index WHERE indrelid = 'bad'::regclass$$,
    'VALUES (4::bigint, 0::bigint)', 'the builds failed in their first phase');
SELECT lives_ok($$INSERT INTO bad VALUES ('worse'), ('worse')$$, 'so such rows can still be added');

-- A bad row that came between the phases leaves an index that is ready.
UPDATE pg_index SET indisready = true WHERE indrelid = 'bad'::regclass;
SELECT lives_ok($$UPDATE bad SET s = '22' WHERE s = 'oops'$$, 'a bad row can be mended');
SELECT lives_ok($$DELETE FROM bad WHERE length(s) > 2$$, 'or deleted');
DELETE FROM bad WHERE ctid = (SELECT min(ctid) FROM bad);
VACUUM bad;
SELECT format('REINDEX INDEX %s', indexrelid::regclass) FROM pg_index WHERE indrelid = 'bad'::regclass \gexec
SELECT is(pg_temp.agrees('bad_wide', $$SELECT s FROM bad WHERE s > ''$$) || ' ' || mode_of('bad_cast'), 'ok mvpbt',
    'and REINDEX then works');

-- Keys that do not compare are refused before they reach the log.
CREATE TYPE wrapped AS (n int, doc json);
CREATE TABLE odd (w wrapped, docs json[], id int) USING mvpbt_heap;
CREATE INDEX odd_w ON odd USING mvpbt (w);
INSERT INTO odd (w, id) SELECT ROW(i, '1')::wrapped, i FROM generate_series(1, 500) i;
SELECT throws_ok($$INSERT INTO odd (w) VALUES (ROW(7, '2'))$$, '42883', NULL, 'against a key in PN');
SELECT mvpbt_evict('odd_w') \gset
SELECT throws_ok(format($$INSERT INTO odd (w) VALUES (ROW(%s, '2'))$$, n), '42883', NULL, 'against a key in a partition')
FROM unnest('{1,24,25,250,500}'::int[]) n;
CREATE UNIQUE INDEX odd_docs ON odd USING mvpbt (docs);
INSERT INTO odd (docs) VALUES ('{1}');
SELECT mvpbt_evict('odd_docs') \gset
SELECT throws_ok($$INSERT INTO odd (docs) VALUES ('{2}')$$, '42883', NULL, 'in an array, under a unique index');
CREATE TYPE growing AS (n numeric);
CREATE TABLE grown (g growing, id int) USING mvpbt_heap;
CREATE INDEX grown_g ON grown USING mvpbt (g);
INSERT INTO grown VALUES (ROW(1.0), 1), (ROW(1.00), 2);
ALTER TYPE growing ADD ATTRIBUTE doc json;
SELECT lives_ok('DELETE FROM grown WHERE id = 1', 'a row whose key has ceased to compare can be deleted');
DROP TABLE grown;
DELETE FROM odd WHERE id % 2 = 0;
VACUUM odd;
SELECT lives_ok(format('SELECT mvpbt_evict(%1$L), mvpbt_merge(%1$L)', index), index || ' still merges')
FROM unnest('{odd_w,odd_docs}'::text[]) index;
SELECT is_empty($$SELECT mvpbt_check('odd_w') UNION ALL SELECT mvpbt_check('odd_docs')$$, 'and is sound');

-- A hash operator class that is dropped or replaced costs the filters, and no row.
CREATE FUNCTION same(int, int) RETURNS bool IMMUTABLE LANGUAGE internal AS 'int4eq';
CREATE FUNCTION ordered(int, int) RETURNS int IMMUTABLE LANGUAGE internal AS 'btint4cmp';
CREATE FUNCTION first_hash(int) RETURNS int IMMUTABLE LANGUAGE internal AS 'hashint4';
CREATE FUNCTION second_hash(int) RETURNS int IMMUTABLE LANGUAGE internal AS 'int4um';
CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = same);
CREATE OPERATOR CLASS same_hash FOR TYPE int USING hash AS OPERATOR 1 ===, FUNCTION 1 first_hash(int);
CREATE OPERATOR CLASS same_ops FOR TYPE int USING mvpbt AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 ===, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 ordered(int, int);
CREATE TABLE hashed USING mvpbt_heap AS SELECT generate_series(1, 100) k;
CREATE UNIQUE INDEX hashed_k ON hashed USING mvpbt (k same_ops);
DROP OPERATOR FAMILY same_hash USING hash;
ALTER INDEX hashed_k SET (automerge = on);
SELECT is(pg_temp.agrees('hashed_k', 'SELECT k FROM hashed WHERE k === 7'), 'ok', 'without the hash function');
CREATE OPERATOR CLASS same_hash FOR TYPE int USING hash AS OPERATOR 1 ===, FUNCTION 1 second_hash(int);
ALTER INDEX hashed_k SET (automerge = off);
SELECT is(pg_temp.agrees('hashed_k', 'SELECT k FROM hashed WHERE k === 7'), 'ok', 'with another');
SELECT throws_ok('INSERT INTO hashed VALUES (7)', '23505', NULL, 'keys stay unique');
SELECT matches(mvpbt_check('hashed_k'), 'filters are not used', 'and the check tells of the loss');

DROP OWNED BY regress_purger;
DROP ROLE regress_purger;
SELECT * FROM finish();
