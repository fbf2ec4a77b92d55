# Changes that come while a concurrent build is writing its rows.
setup
{
    CREATE TABLE t USING mvpbt_heap AS SELECT i k, i v FROM generate_series(1, 5) i;
}
teardown { DROP TABLE t; }

session builder
setup { SET mvpbt.stop_points = 'build_scanned:wait'; }
step build { CREATE UNIQUE INDEX CONCURRENTLY t_k ON t USING mvpbt (k) INCLUDE (v); }
step built { }

session writer
step hold { DO $$ BEGIN PERFORM pg_advisory_lock(hashtext('build_scanned')); END $$; }
step change { DELETE FROM t WHERE k = 1; UPDATE t SET v = 0 WHERE k = 2; UPDATE t SET k = 7 WHERE k = 3; }
step duplicate { INSERT INTO t VALUES (4, 0); }
step rewrite { DO $$ BEGIN PERFORM mvpbt_evict('t_k'), mvpbt_merge('t_k'); END $$; }
step release { DO $$ BEGIN PERFORM pg_advisory_unlock_all(); END $$; }
step by_table { SELECT k, v FROM t ORDER BY k + 0; }
step plan { SET enable_seqscan = off; SET enable_bitmapscan = off; EXPLAIN (COSTS OFF) SELECT k, v FROM t ORDER BY k; }
step by_index { SELECT k, v FROM t ORDER BY k; }

permutation hold build(release) change rewrite by_table release built plan by_index
permutation hold build(release) duplicate release
