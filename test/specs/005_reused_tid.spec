# Two history partitions hold one (key, TID): that of a row that VACUUM removed,
# and that of the row which took its place. Merged, the later one must stay.
setup
{
    CREATE TABLE t (k int, v text) USING mvpbt_heap WITH (autovacuum_enabled = off);
    CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (v) WITH (automerge = off);
    INSERT INTO t VALUES (1, 'first'), (2, 'other');
}
teardown { DROP TABLE t; }

session reader
setup { SET enable_seqscan = off; SET enable_bitmapscan = off; }
step begin { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT ctid, v FROM t WHERE k = 1; }
step read { EXPLAIN (COSTS OFF) SELECT v FROM t WHERE k = 1; }
step compare { SELECT (SELECT v FROM t WHERE k = 1) AS by_index, v AS by_table FROM t TABLESAMPLE SYSTEM (100) WHERE k = 1; }
step end { COMMIT; }

session writer
step delete { DELETE FROM t WHERE k = 1; }
step evict { DO $$ BEGIN PERFORM mvpbt_evict('t_k'); END $$; }
step vacuum { VACUUM (INDEX_CLEANUP on) t; }
step insert { INSERT INTO t VALUES (1, 'second'); }
step history { SELECT tid, payload FROM mvpbt_records('t_k') WHERE kind = 'history' AND half = 'matter' AND key = '(1)'; }
step crowd
{
    DO $$ BEGIN
        FOR i IN 1..40 LOOP
            UPDATE t SET v = i WHERE k = 2;
            COMMIT;
            PERFORM mvpbt_evict('t_k');
        END LOOP;
    END $$;
}

permutation begin delete evict end vacuum insert begin delete evict history crowd history read compare end
