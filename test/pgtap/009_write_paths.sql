-- Changes that reach a table by other ways than a plain statement.
\i test/truth.sql
SELECT no_plan();
CREATE TABLE owner (id int PRIMARY KEY) USING mvpbt_heap;
CREATE TABLE item (owner int REFERENCES owner ON DELETE CASCADE ON UPDATE CASCADE, v int) USING mvpbt_heap;
CREATE INDEX item_owner ON item USING mvpbt (owner) INCLUDE (v);
CREATE FUNCTION pg_temp.sound(what text) RETURNS text LANGUAGE sql AS
$$ SELECT is(pg_temp.agrees('item_owner', 'SELECT * FROM item WHERE owner > 0', 'Index Only Scan'), 'ok', what) $$;
INSERT INTO owner SELECT generate_series(1, 50);
\copy item FROM PROGRAM 'seq 5000 | awk ''{ print $1 % 50 + 1 "\t" $1 }'''
SELECT pg_temp.sound('COPY');
DELETE FROM owner WHERE id < 10;
UPDATE owner SET id = id + 100 WHERE id < 20;
SELECT pg_temp.sound('cascading foreign keys');
CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM item WHERE owner = NEW.owner AND v = NEW.v - 1;
    BEGIN
        UPDATE item SET v = -v WHERE owner = NEW.owner;
        PERFORM 1 / (NEW.v % 2);
    EXCEPTION WHEN division_by_zero THEN NULL;
    END;
    RETURN NEW;
END $$;
CREATE TRIGGER early BEFORE INSERT ON item FOR EACH ROW EXECUTE FUNCTION meddle();
CREATE TRIGGER late AFTER INSERT ON item FOR EACH ROW EXECUTE FUNCTION meddle();
INSERT INTO item SELECT 30, generate_series(1, 20);
SELECT pg_temp.sound('row triggers, some rolled back');

SET allow_in_place_tablespaces = on;
CREATE TABLESPACE regress_elsewhere LOCATION '';
BEGIN;
ALTER INDEX item_owner SET TABLESPACE regress_elsewhere;
DELETE FROM item WHERE owner = 40;
ROLLBACK;
SELECT pg_temp.sound('SET TABLESPACE, rolled back');
ALTER INDEX item_owner SET TABLESPACE regress_elsewhere;
DELETE FROM item WHERE owner = 41;
SELECT pg_temp.sound('SET TABLESPACE');

CREATE MATERIALIZED VIEW summary USING mvpbt_heap AS SELECT owner, count(*) n FROM item GROUP BY 1;
CREATE INDEX summary_n ON summary USING mvpbt (n);
CREATE UNIQUE INDEX summary_owner ON summary USING mvpbt (owner);
DELETE FROM item WHERE v % 7 = 0;
REFRESH MATERIALIZED VIEW CONCURRENTLY summary;
SELECT is(pg_temp.agrees('summary_n', 'SELECT n FROM summary WHERE n > 0'), 'ok', 'a materialized view');
DROP INDEX CONCURRENTLY item_owner;
DROP TABLESPACE regress_elsewhere;

CREATE TABLE whole (k int) PARTITION BY RANGE (k);
CREATE TABLE low PARTITION OF whole FOR VALUES FROM (0) TO (100) USING mvpbt_heap;
CREATE TABLE high PARTITION OF whole DEFAULT USING mvpbt_heap;
CREATE INDEX ON whole USING mvpbt (k);
INSERT INTO whole SELECT generate_series(0, 199);
UPDATE whole SET k = 199 - k WHERE k % 3 = 0;
SELECT is(pg_temp.agrees('low_k_idx', 'SELECT k FROM whole WHERE k > 5 ORDER BY k'), 'ok', 'rows that move between partitions');
SELECT * FROM finish();
