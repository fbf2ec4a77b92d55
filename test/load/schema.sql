-- The tables and the random changes of the concurrent load.

-- Each index leads with a column of its own, so a condition picks the index.
CREATE TABLE items (
    id int PRIMARY KEY,
    score int,
    amount int,
    shelf int,
    title text,
    serial int,
    due int,
    pending boolean,
    code text,
    weight int,
    lot int,
    touches int DEFAULT 0,
    doomed boolean DEFAULT false
) USING mvpbt_heap WITH (fillfactor = 80);

-- A row for each transaction. A doomed row, here or above, is rolled back.
CREATE TABLE receipts (ticket bigint, doomed boolean) USING mvpbt_heap;
CREATE INDEX receipts_ticket ON receipts USING mvpbt (ticket) INCLUDE (doomed);

CREATE FUNCTION pick(n int) RETURNS int
    RETURN floor(random() * n);

CREATE FUNCTION pick_or_null(n int) RETURNS int
    RETURN nullif(pick(n), 0);

CREATE FUNCTION random_title() RETURNS text
    RETURN repeat(md5(pick_or_null(200)::text), 1 + pick(6));

CREATE PROCEDURE add_items(low int, high int) LANGUAGE sql AS $$
    INSERT INTO items
    SELECT id, pick_or_null(500), pick(1000), pick(50), random_title(), pick_or_null(20000),
        pick(500), pick(3) = 0, 'Code' || pick(500), pick_or_null(500), pick(500)
    FROM generate_series(low, high) id
    ON CONFLICT DO NOTHING
$$;

-- While it refuses, its index misses the ends of rows, which VACUUM repairs.
CREATE FUNCTION fickle(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('load.refuse', true) = 'on' THEN
        RAISE 'refused';
    END IF;
    RETURN n;
END $$;

CREATE PROCEDURE delete_unheard(low int, high int) LANGUAGE sql SET load.refuse = on AS $$
    DELETE FROM items WHERE id BETWEEN low AND high
$$;

CREATE UNIQUE INDEX items_unique ON items USING mvpbt (serial);
CALL add_items(0, 1999);
CREATE INDEX items_include ON items USING mvpbt (score) INCLUDE (amount, doomed);
CREATE INDEX items_columns ON items USING mvpbt (shelf, title DESC);
CREATE INDEX items_partial ON items USING mvpbt (due) WHERE pending;
CREATE INDEX items_expression ON items USING mvpbt (lower(code));
CREATE INDEX items_fickle ON items USING mvpbt (fickle(lot)) INCLUDE (lot);
CREATE INDEX items_pbt ON items USING mvpbt (weight) WITH (version_aware = off);
CALL add_items(2000, 2999);
ANALYZE items;

CREATE PROCEDURE change_once() LANGUAGE plpgsql AS $$
DECLARE
    -- A few rows get long chains of versions, and writers that wait for them.
    low int := CASE WHEN pick(8) = 0 THEN pick(20) ELSE pick(4000) END;
    high int := low + CASE WHEN pick(4) = 0 THEN pick(60) ELSE pick(3) END;
    key int := pick(500);
BEGIN
    CASE pick(14)
    WHEN 0, 1, 2 THEN
        CALL add_items(low, high);
    WHEN 3, 4 THEN
        UPDATE items SET touches = touches + 1 WHERE id BETWEEN low AND high;
    WHEN 5 THEN
        UPDATE items SET amount = pick(1000) WHERE id BETWEEN low AND high;
    WHEN 6 THEN
        UPDATE items SET score = pick_or_null(500), shelf = pick(50), title = random_title()
        WHERE id BETWEEN low AND high;
    WHEN 7 THEN
        UPDATE items SET pending = NOT pending, code = 'CODE' || pick(500),
            weight = pick_or_null(500), lot = pick(500)
        WHERE id BETWEEN low AND high;
    WHEN 8 THEN
        UPDATE items SET serial = pick_or_null(20000) WHERE id BETWEEN low AND low + 2;
    WHEN 9 THEN
        UPDATE items SET score = pick(500), due = pick(500) WHERE score = key;
    WHEN 10 THEN
        IF pick(100) = 0 THEN
            CALL delete_unheard(low, high);
        ELSE
            DELETE FROM items WHERE id BETWEEN low AND high;
        END IF;
    WHEN 11 THEN
        DELETE FROM items WHERE id = (SELECT id FROM items WHERE pending AND due >= key
                                      ORDER BY due LIMIT 1 FOR UPDATE SKIP LOCKED);
    WHEN 12 THEN
        PERFORM FROM items WHERE id BETWEEN low AND high FOR KEY SHARE;
    WHEN 13 THEN
        PERFORM FROM items WHERE weight = key FOR SHARE;
    END CASE;
END $$;

CREATE PROCEDURE doom() LANGUAGE plpgsql AS $$
DECLARE
    victim int := pick(4000);
BEGIN
    INSERT INTO receipts VALUES (txid_current(), true);
    UPDATE items SET doomed = true WHERE id = victim;
END $$;

-- Makes changes in nested subtransactions, and rolls some of them back.
CREATE PROCEDURE change_in_savepoints(depth int) LANGUAGE plpgsql AS $$
BEGIN
    FOR step IN 0 .. pick(3) LOOP
        BEGIN
            CALL change_once();
            IF depth > 0 AND pick(3) = 0 THEN
                CALL change_in_savepoints(depth - 1);
            END IF;
            IF pick(5) = 0 THEN
                CALL doom();
                RAISE SQLSTATE 'UNDO1';
            END IF;
        EXCEPTION WHEN SQLSTATE 'UNDO1' OR unique_violation OR serialization_failure THEN
        END;
    END LOOP;
END $$;

-- Makes one transaction's changes, and returns its ticket.
CREATE FUNCTION change_items() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    victim int := pick(4000);
BEGIN
    INSERT INTO receipts VALUES (txid_current(), false);
    UPDATE items SET amount = pick(1000) WHERE id = victim;
    CALL change_in_savepoints(2);
    RETURN txid_current();
END $$;

-- Leaves the merge of one index unfinished, for whoever comes next.
CREATE PROCEDURE merge_one_step(skip int) LANGUAGE plpgsql
SET mvpbt.stop_points = 'merge_published:error' AS $$
BEGIN
    PERFORM mvpbt_merge(index) FROM (SELECT index::regclass FROM probes OFFSET skip LIMIT 1) p;
EXCEPTION WHEN disk_full THEN
END $$;

-- pgbench prints notices, which is how its clients report to the test.
CREATE PROCEDURE report(event text, number bigint) LANGUAGE plpgsql AS $$
BEGIN
    RAISE NOTICE '% %', event, number;
END $$;
