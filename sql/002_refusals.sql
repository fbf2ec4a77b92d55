-- What is not supported is refused, and loses nothing.
CREATE TABLE t (a int, b text, p point) USING mvpbt_heap;
CREATE UNIQUE INDEX t_a ON t USING mvpbt (a);
CREATE INDEX t_b ON t USING mvpbt (b);
CREATE INDEX t_btree ON t (a);
INSERT INTO t VALUES (1, 'one');
\set VERBOSITY terse
INSERT INTO t VALUES (1, 'again');
INSERT INTO t SELECT 2, string_agg(encode(sha256(i::text::bytea), 'base64'), '')
FROM generate_series(1, 200) i;
CREATE INDEX ON t USING mvpbt (p);
CREATE INDEX ON t USING mvpbt (a) WITH (bloom_bits_per_key = 99);
SELECT mvpbt_evict('t_btree');
SELECT mvpbt_evict('t');
SELECT mvpbt_add_opclass('no_such_ops');
SET mvpbt.stop_points = 'evict_sealed:dance';

CREATE ROLE regress_stranger;
SET ROLE regress_stranger;
SELECT mvpbt_evict('t_a');
SELECT mvpbt_merge('t_a');
SELECT * FROM mvpbt_records('t_a');
RESET ROLE;
GRANT SELECT ON t TO regress_stranger;
ALTER TABLE t ENABLE ROW LEVEL SECURITY;
SET ROLE regress_stranger;
SELECT * FROM mvpbt_partitions('t_a');
RESET ROLE;
SELECT a, b FROM t;

\set VERBOSITY default
CREATE TABLE plain (a int);
CREATE INDEX ON plain USING mvpbt (a);
DROP TABLE t, plain;
DROP ROLE regress_stranger;
