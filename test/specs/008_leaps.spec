# A merge while a scan leaps, and a row that is rechecked under a row comparison.
setup
{
    CREATE TABLE t USING mvpbt_heap WITH (autovacuum_enabled = off) AS
        SELECT i % 5 AS a, i / 5 AS b, 0 AS v FROM generate_series(0, 9999) i;
    CREATE INDEX t_ab ON t USING mvpbt (a, b) WITH (automerge = off);
    UPDATE t SET b = b + 1 WHERE b % 3 = 0;
    ANALYZE t;
}
teardown { DROP TABLE t; }

session reader
setup { SET enable_seqscan = off; SET enable_bitmapscan = off; }
step begin { BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL mvpbt.stop_points = 'scan_leap:wait'; }
step plans { EXPLAIN (COSTS OFF) SELECT a FROM t WHERE b = 1000; EXPLAIN (COSTS OFF) SELECT DISTINCT a FROM t; }
step skip { SELECT ARRAY(SELECT a FROM t WHERE b = 1000 ORDER BY a) AS by_index,
                   ARRAY(SELECT a FROM t TABLESAMPLE SYSTEM (100) WHERE b = 1000 ORDER BY a) AS by_table; }
step loose { SELECT ARRAY(SELECT DISTINCT a FROM t ORDER BY a) AS by_index,
                    ARRAY(SELECT DISTINCT a FROM t TABLESAMPLE SYSTEM (100) ORDER BY a) AS by_table; }
step end { COMMIT; }
step recheck { UPDATE t SET v = v + (SELECT count(*) FROM t x WHERE (x.a, x.b) > (t.a, t.b))
                            + (SELECT count(DISTINCT x.a) FROM t x WHERE x.b <> t.v - 1)
               WHERE (a, b) > (4, 1996) RETURNING a, b, v; }

session keeper
step hold { DO $$ BEGIN PERFORM pg_advisory_lock(hashtext('scan_leap')); END $$; }
step change { UPDATE t SET a = a + 10 WHERE b < 1500; }
step rewrite { DO $$ BEGIN PERFORM mvpbt_evict('t_ab'), mvpbt_merge('t_ab'); END $$; }
step release { DO $$ BEGIN PERFORM pg_advisory_unlock_all(); END $$; }
step touch { BEGIN; UPDATE t SET v = 100, b = CASE b WHEN 1997 THEN 5 ELSE b END WHERE a = 4 AND b > 1996; }
step commit { COMMIT; }

permutation hold begin plans skip change rewrite change rewrite release end
permutation hold begin loose change rewrite change rewrite release end
permutation touch recheck commit
