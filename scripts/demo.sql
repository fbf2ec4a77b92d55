-- The session that scripts/demo runs.
\pset footer off
CREATE EXTENSION mvpbt;
CREATE EXTENSION dblink;

-- Runs a query seven times, and reports its answer and the median run.
CREATE FUNCTION measure(query text) RETURNS TABLE (line bigint, figure text, value text)
LANGUAGE plpgsql AS $$
DECLARE
	runs jsonb[];
	run jsonb;
	scan jsonb;
	answer text;
BEGIN
	FOR i IN 1..7 LOOP
		EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) ' || query INTO run;
		runs := runs || (run -> 0);
	END LOOP;
	SELECT r INTO run FROM unnest(runs) r ORDER BY (r ->> 'Execution Time')::float OFFSET 3 LIMIT 1;
	scan := jsonb_path_query_first(run, 'strict $.** ? (exists (@."Relation Name"))');
	EXECUTE query INTO answer;

	RETURN QUERY VALUES
		(1::bigint, 'plan', scan ->> 'Node Type'),
		(2, 'heap fetches', coalesce(scan ->> 'Heap Fetches', 'every row')),
		(3, 'pages requested',
			((scan ->> 'Shared Hit Blocks')::int + (scan ->> 'Shared Read Blocks')::int)::text),
		(4, 'time (ms)', run ->> 'Execution Time'),
		(5, 'answer', answer);
END $$;

-- %I in the query stands for the table.
CREATE FUNCTION compare(query text) RETURNS TABLE (" " text, "B-tree" text, mvpbt text)
LANGUAGE sql AS $$
	SELECT figure, b.value, m.value
	FROM measure(format(query, 'with_btree')) b
	JOIN measure(format(query, 'with_mvpbt')) m USING (line, figure)
	ORDER BY line
$$;

\echo Loading 500,000 rows into each of two ordinary tables, in an order unrelated to the primary key
CREATE TABLE with_btree AS
	SELECT id, id % 100 AS amount, repeat('x', 96) AS note
	FROM generate_series(1, 500000) id ORDER BY hashint4(id);
CREATE TABLE with_mvpbt AS TABLE with_btree;
ALTER TABLE with_btree ADD PRIMARY KEY (id) INCLUDE (amount);
ALTER TABLE with_mvpbt ADD PRIMARY KEY (id) INCLUDE (amount);
VACUUM ANALYZE with_btree, with_mvpbt;

\echo Moving one of them over, with its key
\set ECHO queries
CALL mvpbt_adopt('with_mvpbt');
\set ECHO none

\echo Opening a second session, which takes a snapshot and keeps it
SELECT dblink_connect('report', format('host=''%s'' port=%s user=%s dbname=%s',
	:'HOST', :'PORT', :'USER', :'DBNAME')) \gset
SELECT dblink_exec('report', 'BEGIN ISOLATION LEVEL REPEATABLE READ') \gset
SELECT * FROM dblink('report', 'SELECT 1') AS report(started int) \gset

\echo Updating a tenth of the rows once, and one row 2,000 times
UPDATE with_btree SET amount = amount + 1 WHERE id % 10 = 0;
UPDATE with_mvpbt SET amount = amount + 1 WHERE id % 10 = 0;
DO $$
BEGIN
	FOR i IN 1..2000 LOOP
		UPDATE with_btree SET amount = amount + 1 WHERE id = 250001;
		UPDATE with_mvpbt SET amount = amount + 1 WHERE id = 250001;
		COMMIT;
	END LOOP;
END $$;

\echo Evicting the new records of the mvpbt index, as its worker does in time
SELECT mvpbt_evict('with_mvpbt_pkey') \gset

\set range 'SELECT sum(amount) FROM %I WHERE id <= 125000'
\set point 'SELECT amount FROM %I WHERE id = 250001'
\echo
\pset title 'A sum over a quarter of the keys'
SELECT * FROM compare(:'range');
\pset title 'The row with 2,000 versions'
SELECT * FROM compare(:'point');
\pset title 'The same row, from the old snapshot'
SELECT * FROM dblink('report', format('SELECT * FROM compare(%L)', :'point'))
	AS report(" " text, "B-tree" text, mvpbt text);
