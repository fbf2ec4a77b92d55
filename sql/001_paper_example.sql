-- The paper's example: one row is inserted, updated, given a new key and
-- deleted, with a partition for each step. A cursor keeps each step's snapshot.
CREATE TABLE r (a int, z text) USING mvpbt_heap WITH (autovacuum_enabled = off);
CREATE INDEX r_a ON r USING mvpbt (a) INCLUDE (z) WITH (automerge = off);
SET enable_seqscan = off;
SET enable_bitmapscan = off;
EXPLAIN (COSTS OFF) SELECT a, z FROM r WHERE a <= 10;

BEGIN;
DECLARE before_insert CURSOR FOR SELECT a, z FROM r WHERE a <= 10;
INSERT INTO r VALUES (7, 'v0');
SELECT mvpbt_evict('r_a');
DECLARE after_insert CURSOR FOR SELECT a, z FROM r WHERE a <= 10;
UPDATE r SET z = 'v1';
SELECT mvpbt_evict('r_a');
DECLARE after_update CURSOR FOR SELECT a, z FROM r WHERE a <= 10;
UPDATE r SET a = 1, z = 'v2';
SELECT mvpbt_evict('r_a');
DECLARE after_new_key CURSOR FOR SELECT a, z FROM r WHERE a <= 10;
DELETE FROM r;
SELECT mvpbt_evict('r_a');
DECLARE after_delete CURSOR FOR SELECT a, z FROM r WHERE a <= 10;

SELECT dense_rank() OVER (ORDER BY partition) - 1 AS p, record, half, key,
       payload, tid, status
FROM mvpbt_records('r_a') ORDER BY p, tid;
FETCH ALL before_insert;
FETCH ALL after_insert;
FETCH ALL after_update;
FETCH ALL after_new_key;
FETCH ALL after_delete;
COMMIT;

SELECT kind, matter, anti_matter, min_key, max_key, unsettled
FROM mvpbt_partitions('r_a');
DROP TABLE r;
