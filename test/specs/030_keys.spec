# mvpbt keys between two sessions: upserts through a parent, foreign keys, a
# deferred check, and CLUSTER under an older snapshot.
setup
{
    CREATE TABLE p (k int PRIMARY KEY WITH (mvpbt), v int) PARTITION BY RANGE (k);
    CREATE TABLE p1 PARTITION OF p DEFAULT;
    CREATE TABLE kid (k int REFERENCES p) USING mvpbt_heap;
    -- 18 has another name for the partition's share of that key.
    UPDATE pg_constraint SET conname = 'kid_k_fkey1' WHERE conrelid = 'kid'::regclass AND conparentid <> 0;
    CREATE TABLE d (k int PRIMARY KEY WITH (mvpbt) DEFERRABLE INITIALLY DEFERRED) USING mvpbt_heap;
    INSERT INTO p VALUES (2, 0), (1, 0);
}
teardown { DROP TABLE p, kid, d; }

session a
setup { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step a_upsert { INSERT INTO p VALUES (3, 1) ON CONFLICT (k) DO UPDATE SET v = p.v + 1; }
step a_refer { INSERT INTO kid VALUES (1); }
step a_delete { DELETE FROM p WHERE k = 1; }
step a_defer { INSERT INTO d VALUES (1); }
step a_snapshot { SELECT FROM kid; }
step a_read { SELECT * FROM p1 ORDER BY ctid; }
step a_commit { COMMIT; }
step a_rollback { ROLLBACK; }

session b
step b_upsert { INSERT INTO p VALUES (3, 10) ON CONFLICT (k) DO UPDATE SET v = p.v + 10 RETURNING *; }
step b_refer { INSERT INTO kid VALUES (1); }
step b_delete { DELETE FROM p WHERE k = 1; }
step b_defer { INSERT INTO d VALUES (1); }
step b_cluster { CLUSTER p1 USING p1_pkey; }

permutation a_upsert b_upsert a_commit
permutation a_upsert b_upsert a_rollback
permutation a_refer b_delete a_commit
permutation a_delete b_refer a_commit
permutation a_delete b_refer a_rollback
permutation a_defer b_defer a_commit
permutation a_defer b_defer a_rollback
permutation a_snapshot b_delete b_cluster a_read a_commit
