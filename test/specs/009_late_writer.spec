# A writer that began before a concurrent build's index was ready ends rows which
# a later writer has put into that index.
setup
{
    CREATE TABLE t USING mvpbt_heap AS SELECT i k, i v FROM generate_series(1, 5) i;
}
teardown { DROP TABLE t; }

session builder
setup { SET mvpbt.stop_points = 'build_first_row:wait'; }
step build { CREATE UNIQUE INDEX CONCURRENTLY t_k ON t USING mvpbt (k) INCLUDE (v); }
step built { }

# With its locks held and its plans made, it hears of no change to the catalog.
session early
setup { SET plan_cache_mode = force_generic_plan; }
step begin
{
    BEGIN;
    PREPARE remove (int) AS DELETE FROM t WHERE k + 0 = $1;
    PREPARE change (int) AS UPDATE t SET v = -v WHERE k + 0 = $1;
    EXECUTE remove(1);
    EXECUTE change(2);
}
step end_rows { EXECUTE remove(6); EXECUTE change(7); }
step commit { COMMIT; }

session late
step hold { DO $$ BEGIN PERFORM pg_advisory_lock(hashtext('build_first_row')); END $$; }
step release { DO $$ BEGIN PERFORM pg_advisory_unlock_all(); END $$; }
step add_rows { INSERT INTO t VALUES (6, 6), (7, 7), (8, 8); }
step by_table { SELECT k, v FROM t ORDER BY k + 0; }
step plan { SET enable_seqscan = off; SET enable_bitmapscan = off; EXPLAIN (COSTS OFF) SELECT k, v FROM t ORDER BY k; }
step by_index { SELECT k, v FROM t ORDER BY k; }
step check { SELECT mvpbt_check('t_k'); }

permutation hold build begin release add_rows end_rows commit built by_table plan by_index check
