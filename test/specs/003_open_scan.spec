# An eviction, a move to history and a merge in the middle of an open scan,
# with its extents reused; then history is skipped, and dropped.
setup
{
    CREATE TABLE t USING mvpbt_heap WITH (autovacuum_enabled = off) AS
        SELECT i k, i v FROM generate_series(1, 6000) i;
    CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (v) WITH (automerge = off);
    UPDATE t SET v = -v WHERE k % 3 = 0;
    CREATE VIEW counts AS SELECT * FROM mvpbt_stat_indexes WHERE indexrelname = 't_k';
    CREATE TABLE before (stepped bigint, skipped bigint);
}
teardown { DROP TABLE t, before; DROP VIEW counts; }

session reader
setup { SET enable_seqscan = off; SET enable_bitmapscan = off; }
step begin { BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL mvpbt.stop_points = 'scan_refill:wait'; }
step plan { EXPLAIN (COSTS OFF) SELECT k, v FROM t WHERE k > 0 ORDER BY k; }
step forward { SELECT count(*), ARRAY(SELECT v FROM t WHERE k > 0 ORDER BY k) = array_agg(v ORDER BY k) AS same
               FROM t TABLESAMPLE SYSTEM (100); }
step backward { SELECT count(*), ARRAY(SELECT v FROM t WHERE k > 0 ORDER BY k DESC) = array_agg(v ORDER BY k DESC) AS same
                FROM t TABLESAMPLE SYSTEM (100); }
step end { COMMIT; }

session keeper
setup { SET enable_seqscan = off; SET enable_bitmapscan = off; }
step hold { DO $$ BEGIN PERFORM pg_advisory_lock(hashtext('scan_refill')); END $$; }
step change { UPDATE t SET v = v + 1; }
step rewrite { DO $$ BEGIN PERFORM mvpbt_evict('t_k'), mvpbt_merge('t_k'); END $$; }
step release { DO $$ BEGIN PERFORM pg_advisory_unlock_all(); END $$; }
step note { INSERT INTO before SELECT versions_stepped_over, skipped_by_timestamp FROM counts; }
step new_reader { SELECT count(v) FROM t WHERE k > 0; }
step skipped { SELECT history_partitions > 0 AS has_history, versions_stepped_over - stepped AS stepped,
               skipped_by_timestamp - skipped = history_partitions AS all_skipped FROM counts, before; }
step history { SELECT history_partitions FROM counts; }

permutation hold begin plan forward change rewrite change rewrite release end
permutation hold begin backward change rewrite change rewrite release end
permutation begin forward change rewrite change rewrite note new_reader skipped end rewrite history
