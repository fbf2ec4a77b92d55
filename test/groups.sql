-- One of a few texts, of which one is stored compressed.
CREATE FUNCTION pg_temp.word(n int) RETURNS text LANGUAGE sql IMMUTABLE
RETURN 'w' || n || CASE WHEN n = 4 THEN repeat('long', 150) ELSE '' END;

-- Makes table g anew, with an index g_i on those columns. They have few values, gaps, NULLs,
-- and equal numbers that differ in their bytes. The rows lie in two partitions and PN.
CREATE PROCEDURE pg_temp.fill_groups(columns text) LANGUAGE plpgsql AS $$
BEGIN
    SET LOCAL client_min_messages = warning;
    DROP TABLE IF EXISTS g;
    CREATE TABLE g (a int, b text, c numeric, d int, other int) USING mvpbt_heap;
    EXECUTE format('CREATE INDEX g_i ON g USING mvpbt (%s) WITH (automerge = off)', columns);
    FOR round IN 1..3 LOOP
        INSERT INTO g
        SELECT nullif(floor(random() * 12) - 6, 2), pg_temp.word(nullif(floor(random() ^ 2 * 7), 5)::int),
               round(nullif(floor(random() * 6), 3)::numeric * 2, i % 3), nullif(floor(random() * 400), 7), i
        FROM generate_series(1, 6000 / (round * round)) i;
        DELETE FROM g WHERE a = round - 4 OR other % 23 = round;
        UPDATE g SET d = d + 1 WHERE other % 19 = round;
        COMMIT;
        PERFORM mvpbt_evict('g_i') WHERE round < 3;
    END LOOP;
    ANALYZE g;
END $$;
