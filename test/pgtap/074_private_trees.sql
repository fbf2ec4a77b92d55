-- A user's comparison reads more indexes than a backend keeps private trees for,
-- while one of those trees is being searched. Temporary indexes have no others.
\i test/truth.sql
SELECT no_plan();

SELECT format($$CREATE TEMP TABLE other%1$s USING mvpbt_heap AS SELECT 0 AS k;
                CREATE INDEX ON other%1$s USING mvpbt (k);
                INSERT INTO other%1$s SELECT generate_series(1, 300)$$, i)
FROM generate_series(1, 9) i \gexec

CREATE FUNCTION reading_compare(a int, b int) RETURNS int IMMUTABLE LANGUAGE plpgsql
SET enable_seqscan = off AS $$
DECLARE
    found bigint;
BEGIN
    FOR i IN 1 .. current_setting('test.tables')::int LOOP
        EXECUTE format('SELECT count(*) FROM other%s WHERE k > 290', i) INTO found;
        ASSERT found = 10;
    END LOOP;
    RETURN btint4cmp(a, b);
END $$;
CREATE OPERATOR CLASS reading_ops FOR TYPE int USING mvpbt AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 reading_compare(int, int);

SET test.tables = 0;
CREATE TEMP TABLE t (k int) USING mvpbt_heap;
CREATE INDEX t_k ON t USING mvpbt (k reading_ops);
INSERT INTO t SELECT generate_series(1000, 1400);
SET test.tables = 9;
SELECT is(pg_temp.agrees('t_k', 'SELECT k FROM t WHERE k BETWEEN 1200 AND 1203'), 'ok', 'the search keeps its tree');
SELECT * FROM finish();
