# What other sessions' snapshots see through an index-only scan, while the row
# of the paper's example changes. "same" compares it with a table scan.
setup
{
    CREATE TABLE r (a int, z text, note text) USING mvpbt_heap WITH (autovacuum_enabled = off);
    CREATE INDEX r_a ON r USING mvpbt (a) INCLUDE (z) WITH (automerge = off);
    INSERT INTO r VALUES (7, 'v0'), (8, 'other');
    CREATE FUNCTION by_index() RETURNS text STABLE LANGUAGE sql SET enable_seqscan = off
        SET enable_bitmapscan = off AS $$ SELECT string_agg(a || z, ' ' ORDER BY a) FROM r WHERE a <= 10 $$;
    CREATE FUNCTION by_table() RETURNS text STABLE LANGUAGE sql SET enable_indexscan = off
        SET enable_bitmapscan = off AS $$ SELECT string_agg(a || z, ' ' ORDER BY a) FROM r WHERE a <= 10 $$;
    CREATE VIEW seen AS SELECT by_index(), by_index() IS NOT DISTINCT FROM by_table() AS same;
}
teardown { DROP TABLE r CASCADE; DROP FUNCTION by_index, by_table CASCADE; }

session writer
step begin { BEGIN; }
step hot { UPDATE r SET note = 'hot'; }
step update { UPDATE r SET z = 'v1' WHERE a = 7; }
step new_key { UPDATE r SET a = 1, z = 'v2' WHERE a = 7; }
step delete { DELETE FROM r WHERE a = 1; }
step commit { COMMIT; }
step rollback { ROLLBACK; }

session keeper
step evict { DO $$ BEGIN PERFORM mvpbt_evict('r_a'); END $$; }
step merge { DO $$ BEGIN PERFORM mvpbt_merge('r_a'); END $$; }
step vacuum { VACUUM r; }
step reindex { REINDEX INDEX r_a; }
step kinds { SELECT kind, sum(entries) FROM mvpbt_partitions('r_a') GROUP BY 1 ORDER BY 1; }

session old
setup { SET enable_seqscan = off; SET enable_bitmapscan = off; }
step plan { EXPLAIN (COSTS OFF) SELECT string_agg(a || z, ' ' ORDER BY a) FROM r WHERE a <= 10; }
step repeatable { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1 AS snapshot; }
step serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1 AS snapshot; }
step old_sees { TABLE seen; }
step old_ends { COMMIT; }

session middle
step middle_begins { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1 AS snapshot; }
step middle_sees { TABLE seen; }
step middle_ends { COMMIT; }

session new
step new_sees { TABLE seen; }

# A partition for each step; then history, which goes when the snapshots do.
permutation plan evict repeatable update evict middle_begins new_key evict new_sees delete evict
    old_sees middle_sees new_sees merge vacuum kinds old_sees middle_sees new_sees
    old_ends middle_ends merge new_sees
# Changes of a running transaction, in PN and evicted.
permutation begin update new_key new_sees evict new_sees serializable commit old_sees new_sees old_ends
permutation begin update new_key evict rollback new_sees vacuum new_sees merge new_sees
# A build is right for snapshots that are older than it.
permutation repeatable hot update middle_begins new_key delete reindex old_sees middle_sees new_sees
    old_ends middle_ends
