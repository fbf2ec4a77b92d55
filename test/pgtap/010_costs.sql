-- The planner's choice between mvpbt, B-tree and the table, with no setting changed.
\i test/truth.sql
SELECT no_plan();

CREATE TABLE t USING mvpbt_heap WITH (autovacuum_enabled = off) AS
SELECT i AS k, i % 100 AS v, i AS other, repeat('x', 100) AS pad
FROM generate_series(1, 100000) i ORDER BY hashint4(i);
CREATE INDEX t_mvpbt ON t USING mvpbt (k) INCLUDE (v);
CREATE INDEX t_btree ON t (k) INCLUDE (v);
CREATE INDEX t_other ON t (other);
UPDATE t SET v = v + 1 WHERE k % 10 = 0;

CREATE FUNCTION pg_temp.choices(moment text) RETURNS SETOF text LANGUAGE sql AS $$
SELECT matches(pg_temp.plan_of(query), plan, moment || ': ' || query)
FROM (VALUES
    ('SELECT v FROM t WHERE k = 7', 'Index Only Scan using t_mvpbt'),
    ('SELECT sum(v) FROM t WHERE k < 30000', 'Index Only Scan using t_mvpbt'),
    ('SELECT pad FROM t ORDER BY k LIMIT 5', 'Index Scan using t_(mvpbt|btree)'),
    ('SELECT pad FROM t WHERE k BETWEEN 1 AND 2000', 'Bitmap Index Scan on t_(mvpbt|btree)'),
    ('SELECT pad FROM t WHERE other = 7 AND k > 5', 'Scan (on|using) t_other'),
    ('SELECT pad FROM t WHERE k IS NOT NULL', 'Seq Scan'),
    ('SELECT count(other) FROM t', 'Seq Scan')) c (query, plan)
$$;

SELECT pg_temp.choices('before ANALYZE');
ANALYZE t;
SELECT pg_temp.choices('after ANALYZE');
SELECT matches(pg_temp.plan_of('SELECT pad FROM t WHERE k > 1000'), 'Seq Scan',
               'with statistics, a range of nearly all rows reads the table');
REINDEX INDEX t_other;
SELECT matches(pg_temp.plan_of('SELECT count(other) FROM t'), 'Seq Scan', 'a B-tree gains nothing from its neighbour');
VACUUM t;
SELECT matches(pg_temp.plan_of('SELECT count(other) FROM t'), 'Index Only Scan using t_other',
               'but from VACUUM');

CREATE TABLE filled (k int, v int) USING mvpbt_heap WITH (autovacuum_enabled = off);
CREATE UNIQUE INDEX filled_k ON filled USING mvpbt (k);
INSERT INTO filled SELECT i, i FROM generate_series(1, 20000) i;
SELECT matches(pg_temp.plan_of('SELECT v FROM filled WHERE k = 7'), 'Index Scan using filled_k',
               'an index that was built empty is used before any ANALYZE');

SELECT * FROM finish();
