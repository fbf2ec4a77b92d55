# Races in which a scan must not take the word of the index or of the visibility map.

setup
{
	CREATE TABLE t (id int, k int, v int) USING mvpbt_heap;
	CREATE INDEX t_k ON t USING mvpbt (k);
	INSERT INTO t VALUES (1, 1, 0);
	CREATE TABLE refs (k int);

	CREATE TABLE go ();
	CREATE RULE twice AS ON INSERT TO go DO INSTEAD (
		UPDATE t SET v = v + 1 WHERE id = 1;
		UPDATE t SET v = v + 10 WHERE k = 2;
		SELECT k FROM t WHERE k = 2);

	CREATE TABLE purge ();
	CREATE RULE purge AS ON INSERT TO purge DO INSTEAD (
		DELETE FROM t WHERE k = 1;
		SELECT k FROM t WHERE k = 1 UNION ALL SELECT -k FROM t WHERE k + 0 = 1);

	CREATE TABLE twins (k int, v int) USING mvpbt_heap;
	INSERT INTO twins VALUES (1, 1), (1, 2);

	CREATE TABLE plain (k int, pad text) WITH (vacuum_truncate = off);
	INSERT INTO plain SELECT i, repeat('x', 200) FROM generate_series(1, 300) i;
	CREATE INDEX plain_k ON plain USING mvpbt (k) WITH (version_aware = off);
	DELETE FROM plain WHERE k > 3;
}

teardown
{
	DROP TABLE go, purge, t, refs, twins, plain;
}

session reader
setup { SET enable_seqscan = off; SET enable_bitmapscan = off; }
step plans
{
	EXPLAIN (COSTS OFF) SELECT k FROM t WHERE k = 2;
	EXPLAIN (COSTS OFF) SELECT count(*) FROM plain;
}
step r_serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step r_refer { SELECT k FROM t WHERE k = 1; INSERT INTO refs VALUES (1); }
step r_commit { COMMIT; }
step r_rule { INSERT INTO go DEFAULT VALUES; }
step r_purge { INSERT INTO purge DEFAULT VALUES; }
step r_parallel
{
	SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
	SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0;
	SET parallel_leader_participation = off;
}
step r_table { TABLE t; }
step r_snapshot { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1 AS snapshot; }
step r_twins
{
	EXPLAIN (COSTS OFF) SELECT v FROM twins WHERE k = 1;
	SELECT v FROM twins WHERE k = 1 ORDER BY v;
}
step r_open { BEGIN; DECLARE c NO SCROLL CURSOR FOR SELECT 1 AS one FROM plain; FETCH c; }
step r_rest { FETCH ALL c; }

session writer
step w_count { BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM refs; }
step w_truncate { TRUNCATE t; }
step w_move { BEGIN; UPDATE t SET k = 2; }
step w_hot { BEGIN; UPDATE t SET v = 1; }
step w_commit { COMMIT; }
step w_unique { DELETE FROM twins WHERE v = 2; }
step w_index { CREATE UNIQUE INDEX twins_k ON twins USING mvpbt (k); }
step w_vacuum { VACUUM plain; }

# Write skew between an index-only reader and TRUNCATE
permutation plans w_count r_serializable r_refer r_commit w_truncate w_commit

# A rule's later actions see its HOT update of a row that their snapshot does not.
permutation w_move r_rule w_commit r_table

# They also go on seeing an early version of a chain that the rule has ended.
permutation w_hot r_purge w_commit

# A snapshot from before a key was made unique sees it twice.
permutation r_snapshot w_unique w_index r_twins r_commit

# VACUUM frees TIDs that a plain PBT's scan has read, and marks their pages visible.
permutation r_open w_vacuum r_rest r_commit

# The rule again, with a plan for parallel workers
permutation r_parallel w_move r_rule w_commit r_table
