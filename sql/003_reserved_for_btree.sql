-- Each row of the table "What stays B-tree" in docs/usage.md: the refusal, and
-- then the way round. The server's versions word refusals differently.
\set VERBOSITY sqlstate
CREATE TABLE t (a int NOT NULL, b int) USING mvpbt_heap;
CREATE UNIQUE INDEX t_a ON t USING mvpbt (a);
INSERT INTO t VALUES (2, 0), (1, 0);

-- Primary keys and unique constraints
ALTER TABLE t ADD PRIMARY KEY USING INDEX t_a;
ALTER TABLE t ADD UNIQUE USING INDEX t_a;
INSERT INTO t VALUES (1, 1);

-- The target of a foreign key
CREATE TABLE child (a int REFERENCES t (a)) USING mvpbt_heap;
CREATE TABLE target (a int PRIMARY KEY) USING mvpbt_heap;
CREATE TABLE child (a int REFERENCES target) USING mvpbt_heap;
CREATE INDEX ON child USING mvpbt (a);
INSERT INTO target VALUES (1);
INSERT INTO child VALUES (1);
DELETE FROM target;

-- A unique index on a partitioned table
CREATE TABLE parent (a int) PARTITION BY RANGE (a);
CREATE TABLE leaf PARTITION OF parent DEFAULT USING mvpbt_heap;
CREATE UNIQUE INDEX ON parent USING mvpbt (a);
CREATE UNIQUE INDEX ON leaf USING mvpbt (a);
INSERT INTO parent VALUES (1), (1);

-- ON CONFLICT through a parent
\set VERBOSITY terse
INSERT INTO parent VALUES (1) ON CONFLICT DO NOTHING;
\set VERBOSITY sqlstate
INSERT INTO leaf VALUES (1), (1) ON CONFLICT DO NOTHING;
TABLE parent;

-- REFRESH MATERIALIZED VIEW CONCURRENTLY
CREATE MATERIALIZED VIEW m USING mvpbt_heap AS TABLE t;
CREATE UNIQUE INDEX ON m USING mvpbt (a);
UPDATE t SET b = a;
REFRESH MATERIALIZED VIEW CONCURRENTLY m;
CREATE UNIQUE INDEX ON m (a);
REFRESH MATERIALIZED VIEW CONCURRENTLY m;
SELECT * FROM m ORDER BY a;

-- CLUSTER
CLUSTER t USING t_a;
CREATE INDEX t_btree ON t (a);
CLUSTER t USING t_btree;
SELECT ctid, a FROM t;

SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes;
DROP MATERIALIZED VIEW m;
DROP TABLE t, child, target, parent;
