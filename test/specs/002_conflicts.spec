# Unique keys, upserts and write skew between two sessions.
setup
{
    CREATE TABLE t (k int, v int) USING mvpbt_heap;
    CREATE UNIQUE INDEX t_k ON t USING mvpbt (k) INCLUDE (v);
    INSERT INTO t VALUES (1, 1), (2, 1);
}
teardown { DROP TABLE t; }

session a
setup { SET enable_seqscan = off; SET enable_bitmapscan = off; }
step a_begin { BEGIN; }
step a_serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step a_insert { INSERT INTO t VALUES (3, 1); }
step a_evict { DO $$ BEGIN PERFORM mvpbt_evict('t_k'); END $$; }
step a_read2 { SELECT v FROM t WHERE k = 2; }
step a_write1 { UPDATE t SET v = v + 1 WHERE k = 1; }
step a_range { SELECT count(*) FROM t WHERE k > 0; }
step a_delete1 { DELETE FROM t WHERE k = 1; }
step a_commit { COMMIT; }
step a_rollback { ROLLBACK; }

session b
setup { SET enable_seqscan = off; SET enable_bitmapscan = off; }
step b_serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step b_insert { INSERT INTO t VALUES (3, 2); }
step b_upsert { INSERT INTO t VALUES (3, 2) ON CONFLICT (k) DO UPDATE SET v = t.v + 10; }
step b_read1 { SELECT v FROM t WHERE k = 1; }
step b_write1 { UPDATE t SET v = v + 10 WHERE k = 1; }
step b_write2 { UPDATE t SET v = v + 1 WHERE k = 2; }
step b_range { SELECT count(*) FROM t WHERE k > 0; }
step b_absent { SELECT v FROM t WHERE k = 3; }
step b_insert4 { INSERT INTO t VALUES (4, 1); }
step b_commit { COMMIT; }
step b_all { SELECT k, v FROM t ORDER BY k; }

permutation a_begin a_insert a_evict b_insert a_commit b_all
permutation a_begin a_insert b_insert a_rollback b_all
permutation a_begin a_insert b_upsert a_commit b_all
permutation a_begin a_write1 b_write1 a_commit b_all
# Write skew fails, whether the reads or the writes come first.
permutation a_serializable b_serializable a_read2 b_read1 a_write1 b_write2 a_commit b_commit
permutation a_serializable b_serializable a_write1 b_write2 a_read2 b_read1 a_commit b_commit
# So does skew through a phantom, an absent key or a deleted row, across an eviction too.
permutation a_serializable b_serializable a_range b_range a_insert a_evict b_insert4 a_commit b_commit
permutation a_serializable b_serializable b_absent a_read2 a_insert b_write2 a_commit b_commit
permutation a_serializable b_serializable a_read2 b_write2 a_delete1 a_evict a_commit b_range b_commit
# Different keys do not conflict.
permutation a_serializable b_serializable a_write1 b_write2 a_commit b_commit b_all
