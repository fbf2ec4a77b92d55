-- What stays a B-tree under mvpbt.replace_btree, as docs/keys.md lists it, and
-- the notices that say so.
CREATE EXTENSION citext;
SET default_table_access_method = mvpbt_heap;
CREATE TABLE old (a int PRIMARY KEY) PARTITION BY LIST (a);
SET mvpbt.replace_btree = on;

-- An operator class that mvpbt lacks
CREATE TABLE t (a citext PRIMARY KEY, b text UNIQUE, c int UNIQUE);
ALTER TABLE t ADD UNIQUE (a, c) WITH (mvpbt);
ALTER TABLE t ALTER b TYPE citext;

-- A partition's index, if its parent is a B-tree
CREATE TABLE old_1 PARTITION OF old FOR VALUES IN (1);
CREATE TABLE old_2 (a int PRIMARY KEY);
ALTER TABLE old ATTACH PARTITION old_2 FOR VALUES IN (2);

-- By choice, without a notice
CREATE INDEX t_chosen ON t (c) WITH (mvpbt = false);
CREATE TABLE on_heap (a int PRIMARY KEY) USING heap;

-- A key does not go back by losing its option.
ALTER INDEX t_c_key RESET (mvpbt);

SELECT relname, amname FROM pg_class c JOIN pg_am a ON a.oid = relam
WHERE relnamespace = 'public'::regnamespace AND amtype = 'i' AND relname ~ '^(t|old|on_heap)_'
ORDER BY relname COLLATE "C";
DROP TABLE t, old, on_heap;
DROP EXTENSION citext;
