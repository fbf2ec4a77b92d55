# VACUUM takes the mark of a missed end off an index only once every snapshot
# sees that end, also if a subtransaction made it or another is missed meanwhile.

setup
{
	CREATE FUNCTION fickle(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
	$$ BEGIN RETURN $1 / (current_setting('test.refuse', true) IS DISTINCT FROM 'on')::int; END $$;
	CREATE TABLE t (a int) USING mvpbt_heap;
	CREATE INDEX t_a ON t USING mvpbt (fickle(a)) INCLUDE (a);
	INSERT INTO t VALUES (1), (2), (3);
}

teardown
{
	DROP TABLE t;
	DROP FUNCTION fickle;
}

session writer
setup { SET client_min_messages = error; SET enable_seqscan = off; SET enable_bitmapscan = off; }
step w_begin { BEGIN; DO $$ BEGIN PERFORM pg_current_xact_id(); END $$; }
step w_miss { SAVEPOINT s; SET LOCAL test.refuse = on; DELETE FROM t WHERE a = (SELECT max(a) FROM t); COMMIT; }
step w_read
{
	EXPLAIN (COSTS OFF) SELECT a FROM t WHERE fickle(a) > 0;
	SELECT array_agg(a), (SELECT mode FROM mvpbt_stat_indexes) FROM t WHERE fickle(a) > 0;
}

session other
step o_begin { BEGIN; DO $$ BEGIN PERFORM pg_current_xact_id(); END $$; }
step o_commit { COMMIT; }
step o_hold { DO $$ BEGIN PERFORM pg_advisory_lock(hashtext('repair_checked')); END $$; }
step o_release { DO $$ BEGIN PERFORM pg_advisory_unlock_all(); END $$; }

session vacuum
setup { SET mvpbt.stop_points = 'repair_checked:wait'; }
step vacuum { VACUUM t; }

# The horizon stands between the transaction's id and its subtransaction's.
permutation w_begin o_begin w_miss vacuum o_commit w_read vacuum w_read

permutation w_begin w_miss o_hold vacuum w_begin w_miss o_release w_read vacuum w_read
