-- mvpbt_adopt and mvpbt_revert: what they keep, what they leave, and whom they refuse.
\i test/truth.sql
\i test/moves.sql
SELECT no_plan();
SET client_min_messages = warning;

CREATE TABLE account (
    id int PRIMARY KEY WITH (fillfactor = 70),
    boss int REFERENCES account,
    login name,
    seat int CONSTRAINT one_seat UNIQUE DEFERRABLE INITIALLY DEFERRED,
    mail text,
    tags int[],
    UNIQUE NULLS NOT DISTINCT (login) INCLUDE (mail));
CREATE UNIQUE INDEX account_mail ON account (mail);
CREATE INDEX account_lower ON account (lower(mail) COLLATE "C" text_pattern_ops DESC NULLS LAST, (1 + 1))
    WITH (deduplicate_items = off) WHERE seat > 2 * 5;
CREATE INDEX account_tags ON account USING gin (tags);
CREATE TABLE post (
    author int REFERENCES account ON DELETE CASCADE,
    mail text REFERENCES account (mail) ON UPDATE CASCADE);
COMMENT ON INDEX account_lower IS 'it''s kept';
COMMENT ON CONSTRAINT account_pkey ON account IS 'so is this';
ALTER INDEX account_lower ALTER COLUMN 1 SET STATISTICS 7;
ALTER INDEX account_lower DEPENDS ON EXTENSION pgtap;
ALTER EXTENSION pgtap ADD TABLE account;
INSERT INTO account SELECT i, 1, 'user' || i, i, 'Mail' || i FROM generate_series(1, 500) i;
INSERT INTO post VALUES (2, NULL), (3, 'Mail3');
ANALYZE account;
SELECT pg_temp.description('account') AS before, pg_relation_filenode('account') AS file \gset

CALL mvpbt_adopt('account');
SELECT is(pg_temp.methods('account'), '{gin,mvpbt,mvpbt_heap}', 'the table and its B-trees move');
SELECT is(pg_relation_filenode('account'), :file::oid, 'without a rewrite');
SELECT is(pg_temp.in_btree_terms(pg_temp.description('account')), :'before', 'and keep all else');
SELECT is(array_agg(DISTINCT mode), '{mvpbt}', 'the indexes are version-aware') FROM mvpbt_stat_indexes;
SELECT is_empty($$SELECT indexrelid::regclass FROM pg_index, unnest(indclass) class
    WHERE indexrelid IN (SELECT indexrelid FROM mvpbt_stat_indexes)
      AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = indexrelid AND refobjid = class)$$,
    'each depends on its operator classes');
SELECT isnt_empty($$SELECT FROM pg_depend JOIN pg_am a ON a.oid = refobjid WHERE objid = 'account'::regclass$$,
    'and the table on its method');

CREATE FUNCTION pg_temp.keys_work(victim int) RETURNS SETOF text LANGUAGE plpgsql AS $$
BEGIN
    RETURN NEXT throws_like('INSERT INTO account VALUES (1, 1, ''new'')', '%"account_pkey"', 'the key holds');
    RETURN NEXT throws_ok('INSERT INTO account VALUES (-1), (-2)', '23505', NULL, 'NULLs are not distinct');
    RETURN NEXT throws_ok('INSERT INTO post VALUES (-1)', '23503', NULL, 'the foreign key holds');
    RETURN NEXT lives_ok('UPDATE account SET seat = 501 - seat; SET CONSTRAINTS one_seat IMMEDIATE',
        'a deferred key allows a passing duplicate');
    RETURN NEXT throws_ok('UPDATE account SET seat = 1', '23505', NULL, 'but not a lasting one');
    RETURN NEXT lives_ok('INSERT INTO account VALUES (1, 1, ''x'') ON CONFLICT ON CONSTRAINT account_pkey
        DO UPDATE SET tags = ''{1}''', 'an upsert finds the key');
    DELETE FROM account WHERE id = victim;
    RETURN NEXT is_empty(format('SELECT FROM post WHERE author = %s', victim), 'a delete cascades');
    RETURN NEXT is(pg_temp.agrees('account_pkey', 'SELECT id FROM account WHERE id > 0 ORDER BY id'), 'ok',
        'the index answers');
END $$;
SELECT pg_temp.keys_work(2);
SELECT is_empty('SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes', 'all are sound');

SELECT 'account_pkey'::regclass::oid AS key \gset
CALL mvpbt_adopt('account');
SELECT is('account_pkey'::regclass::oid, :key::oid, 'a second adoption has nothing to do');
ALTER INDEX account_mail SET (bloom_bits_per_key = 4);
CALL mvpbt_revert('account');
SELECT is(pg_temp.description('account'), :'before', 'reverting gives back the old definitions');
SELECT is(pg_relation_filenode('account'), :file::oid, 'without a rewrite');
SELECT pg_temp.keys_work(3);
CREATE EXTENSION amcheck;
SELECT lives_ok($$SELECT bt_index_parent_check(c.oid, true) FROM pg_class c JOIN pg_index ON indexrelid = c.oid
    WHERE indrelid = 'account'::regclass AND relname <> 'account_tags'$$, 'the B-trees are sound');

-- Other kinds of table, from a loop that commits.
CREATE UNLOGGED TABLE unlogged (k int PRIMARY KEY);
CREATE TEMP TABLE scratch (k int PRIMARY KEY);
CREATE TABLE booking (k int, EXCLUDE (k WITH =));
CREATE TABLE bare (k int);
CREATE MATERIALIZED VIEW summary AS SELECT id AS k FROM account;
CREATE INDEX ON summary (k);
CREATE TABLE kinds AS SELECT t, pg_temp.description(t) AS before
FROM unnest('{unlogged,scratch,booking,bare,summary}'::regclass[]) t;
DO $$ DECLARE t regclass; BEGIN FOR t IN SELECT kinds.t FROM kinds LOOP CALL mvpbt_adopt(t); END LOOP; END $$;
SELECT ok(pg_temp.methods(t) <@ '{mvpbt,mvpbt_heap}', t || ' is adopted') FROM kinds;
SELECT throws_ok('INSERT INTO booking VALUES (1), (1)', '23P01', NULL, 'an exclusion constraint holds');
REFRESH MATERIALIZED VIEW summary;
SELECT is(pg_temp.agrees('summary_k_idx', 'SELECT k FROM summary WHERE k > 0'), 'ok', 'a view is refreshed');
DO $$ DECLARE t regclass; BEGIN FOR t IN SELECT kinds.t FROM kinds LOOP CALL mvpbt_revert(t); END LOOP; END $$;
SELECT is(pg_temp.description(t), before, t || ' is reverted') FROM kinds;

-- The catalog's counts of rows are out of date.
CREATE TABLE grown (k int PRIMARY KEY);
CREATE INDEX grown_even ON grown (k) WHERE k % 2 = 0;
INSERT INTO grown SELECT generate_series(1, 2000);
ANALYZE grown;
INSERT INTO grown SELECT generate_series(2001, 20000);
CALL mvpbt_adopt('grown');
SELECT ok(reltuples / relpages * pg_relation_size(oid) / 8192 / n BETWEEN 0.5 AND 2,
          'the planner still knows the size of ' || relname)
FROM pg_class JOIN (VALUES ('grown', 20000), ('grown_even', 10000)) truth (relname, n) USING (relname);

-- Statements that need a B-tree on some server versions go on working.
CREATE TABLE ordered (k int PRIMARY KEY, r int NOT NULL UNIQUE);
ALTER TABLE ordered CLUSTER ON ordered_pkey, REPLICA IDENTITY USING INDEX ordered_r_key;
CREATE UNIQUE INDEX ON summary (k);
SELECT pg_temp.description('ordered') AS before \gset
CALL mvpbt_adopt('ordered');
CALL mvpbt_adopt('summary');
SELECT is(pg_temp.in_btree_terms(pg_temp.description('ordered')), :'before',
    'the clustered mark and the replica identity stay');
SELECT lives_ok('CLUSTER ordered', 'CLUSTER works');
SELECT lives_ok('REFRESH MATERIALIZED VIEW CONCURRENTLY summary', 'and so does a concurrent refresh');

-- mvpbt indexes that are there already.
CREATE TABLE mixed (k int, v int);
CREATE INDEX mixed_k ON mixed USING mvpbt (k) WITH (bloom_bits_per_key = 5);
CREATE INDEX mixed_v ON mixed USING mvpbt (v) WITH (version_aware = off);
CALL mvpbt_adopt('mixed');
SELECT results_eq($$SELECT mode, reloptions::text COLLATE "default" FROM mvpbt_stat_indexes s
    JOIN pg_class c ON c.oid = indexrelid WHERE s.relname = 'mixed' ORDER BY indexrelname$$,
    $$VALUES ('mvpbt', '{bloom_bits_per_key=5}'), ('pbt', '{version_aware=off}')$$,
    'a plain PBT becomes version-aware unless its option says otherwise');

\set ON_ERROR_STOP off
-- A version-aware index whose table has lost the hook must not be trusted again.
UPDATE pg_class SET relam = (SELECT oid FROM pg_am WHERE amname = 'heap') WHERE relname = 'mixed';
CALL mvpbt_adopt('mixed');
SELECT is(:'SQLSTATE'::text, '55000', 'an index that may have missed deletes stops an adoption');
SELECT throws_ok($$SELECT mvpbt_convert('mixed')$$, '55000', NULL, 'and a conversion');
REINDEX INDEX mixed_k;
CALL mvpbt_adopt('mixed');
SELECT is(pg_temp.methods('mixed'), '{mvpbt,mvpbt_heap}', 'until it is rebuilt');

-- Duplicates that a damaged index has let in are found, in either direction.
CREATE TABLE twice (k int);
INSERT INTO twice VALUES (1), (1);
CREATE INDEX twice_k ON twice (k);
UPDATE pg_index SET indisunique = true WHERE indexrelid = 'twice_k'::regclass;
CALL mvpbt_adopt('twice');
SELECT is(:'SQLSTATE'::text, '23505', 'duplicates stop an adoption');
UPDATE pg_index SET indisunique = false WHERE indexrelid = 'twice_k'::regclass;
CALL mvpbt_adopt('twice');
UPDATE pg_index SET indisunique = true WHERE indexrelid = 'twice_k'::regclass;
CALL mvpbt_revert('twice');
SELECT is(:'SQLSTATE'::text, '23505', 'and a reversion');

-- An invalid index stays a B-tree, and keeps a table from going back.
CREATE TABLE failed AS SELECT 1 AS k FROM generate_series(1, 2);
CREATE UNIQUE INDEX CONCURRENTLY ON failed (k);
CALL mvpbt_adopt('failed');
SELECT is(pg_temp.methods('failed'), '{btree,mvpbt_heap}', 'an invalid B-tree stays');
CREATE UNIQUE INDEX CONCURRENTLY ON failed USING mvpbt (k);
CALL mvpbt_revert('failed');
SELECT is(:'SQLSTATE'::text, '55000', 'an invalid mvpbt index stops a reversion');

-- A copy has another OID, which a view's regclass constant would not follow.
CREATE TABLE watched (k int PRIMARY KEY, v int);
CREATE INDEX watched_v ON watched USING mvpbt (v);
CREATE VIEW sizes AS SELECT pg_relation_size('watched_pkey') AS key, pg_relation_size('watched_v') AS v;
CALL mvpbt_adopt('watched');
SELECT ok(key > 0 AND v > 0, 'indexes that a view refers to stay') FROM sizes;
CALL mvpbt_revert('watched');
SELECT is(:'SQLSTATE'::text, '55000', 'and stop a reversion');

CREATE TABLE decoded (k int PRIMARY KEY) WITH (user_catalog_table);
CALL mvpbt_adopt('decoded');
SELECT is(pg_temp.methods('decoded'), '{btree,mvpbt_heap}', 'a user catalog table keeps its B-trees');

CALL mvpbt_adopt('account_pkey');
SELECT is(:'SQLSTATE'::text, '42809', 'an index is refused');
CALL mvpbt_adopt(0);
SELECT is(:'SQLSTATE'::text, '42809', 'and an OID of nothing');
CALL mvpbt_adopt(NULL);
SELECT is(:'SQLSTATE'::text, '22004', 'and a null');
CALL mvpbt_adopt('pg_class');
SELECT is(:'SQLSTATE'::text, '0A000', 'and a system catalog');
SELECT throws_ok($$CALL mvpbt_adopt('bare')$$, '25001', NULL, 'and a call that cannot commit');
SET default_transaction_read_only = on;
CALL mvpbt_adopt('bare');
\set state :SQLSTATE
RESET default_transaction_read_only;
SELECT is(:'state'::text, '25006', 'and a read-only session');

-- The owner may move a table, and its code runs as the owner whoever does.
CREATE ROLE adopt_owner;
CREATE ROLE adopt_other;
CREATE FUNCTION as_owner(k int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    ASSERT current_user = 'adopt_owner';
    RETURN k;
END $$;
CREATE TABLE owned AS SELECT 1 AS k;
ALTER TABLE owned OWNER TO adopt_owner;
GRANT ALL ON owned TO adopt_other;
CREATE INDEX ON owned (as_owner(k)) WHERE k > as_owner(0);
SET ROLE adopt_other;
CALL mvpbt_adopt('owned');
\set state :SQLSTATE
SET ROLE adopt_owner;
SET default_transaction_isolation = serializable;
CALL mvpbt_adopt('owned');
RESET default_transaction_isolation;
RESET ROLE;
SELECT is(:'state'::text, '42501', 'privileges on a table are not enough');
SELECT is(pg_temp.methods('owned'), '{mvpbt,mvpbt_heap}', 'its owner may adopt it');
CALL mvpbt_revert('owned');
SELECT is(pg_temp.methods('owned'), '{btree,heap}', 'expressions do not run as the caller');
SELECT is_empty($$SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND mode ~ 'Update'$$, 'no lock is left');
\set ON_ERROR_STOP on
DROP TABLE owned;
DROP ROLE adopt_owner, adopt_other;
SELECT * FROM finish();
