-- A plan made while a table is small must still be good once dead versions have filled it.
SELECT no_plan();

CREATE FUNCTION scan_of(query text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    plan jsonb;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
    RETURN jsonb_path_query_first(plan, '$.**."Node Type" ? (@ like_regex "Scan")') #>> '{}';
END $$;

CREATE TABLE counter (id int PRIMARY KEY, n int);
INSERT INTO counter SELECT generate_series(1, 10), 0;
VACUUM ANALYZE counter;
SELECT is(scan_of('UPDATE counter SET n = n + 1 WHERE id = 1'), 'Seq Scan', 'with B-tree, one page is scanned');

CALL mvpbt_adopt('counter');
SELECT is(scan_of('UPDATE counter SET n = n + 1 WHERE id = 1'), 'Index Scan', 'with mvpbt, a key is looked up');
SELECT is(scan_of('SELECT FROM counter WHERE id = 1 FOR KEY SHARE'), 'Index Scan', 'also for a foreign key');
SELECT is(scan_of('SELECT n FROM counter'), 'Seq Scan', 'but the whole table is still scanned');

SELECT * FROM finish();
