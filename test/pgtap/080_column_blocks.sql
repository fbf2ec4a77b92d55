-- Column blocks give back what went in, to lookups and to scans in both directions.
\i test/truth.sql
SELECT no_plan();
SELECT setseed(0.80);
SET mvpbt.enable_vector_scan = off;
SET mvpbt.enable_vector_aggregate = off;

CREATE TABLE b (k int, j bigint, wide bigint, price numeric(12,2), mixed numeric, word text, long text, f float8)
USING mvpbt_heap;
CREATE PROCEDURE pg_temp.add_rows(count int) LANGUAGE sql AS $$
INSERT INTO b
SELECT nullif((random() * 3000)::int - 500, 7), nullif((random() * 5)::int, 0),
       CASE WHEN i % 900 = 0 THEN -9223372036854775808 ELSE (random() * 2 ^ (i / 100 % 63))::bigint END,
       CASE WHEN i % 50 > 0 THEN (random() - 0.5) * 10 ^ (i % 10) END,
       CASE WHEN i % 701 = 0 THEN 'NaN' WHEN i % 997 = 0 THEN 1e30 ELSE round((random() * 100)::numeric, i / 2500) END,
       CASE WHEN i % 3 > 0 THEN 'w' || i % 11 END, CASE WHEN i % 200 = 0 THEN repeat(md5(i::text), i % 70) END, random()
FROM generate_series(1, count) i
$$;

CREATE FUNCTION pg_temp.all_agree(moment text) RETURNS SETOF text LANGUAGE sql AS $$
SELECT is(pg_temp.agrees('b_i', query, 'Index Only Scan'), 'ok', moment || ': ' || query)
FROM unnest(ARRAY[
    'SELECT * FROM b',
    'SELECT k, j FROM b ORDER BY k DESC, j',
    'SELECT k, j FROM b WHERE k < 1200 ORDER BY k, j DESC',
    'SELECT k, word, mixed FROM b WHERE price > 0 ORDER BY k DESC, j, word, mixed',
    'SELECT count(*) FROM b WHERE k > 5',
    'SELECT a.long, sum(c.price) FROM b a JOIN b c ON c.k = a.k AND c.f > a.f WHERE a.k < -450 GROUP BY 1',
    'SELECT * FROM b WHERE k IS NULL',
    'SELECT * FROM b WHERE k IN (-500, -1, 0, 207, 208, 256, 2500) AND j > 1',
    'SELECT * FROM b WHERE k = 100 AND j IS NULL',
    'SELECT * FROM b WHERE (k, j) > (2400, 3)']) query
UNION ALL
SELECT is_empty('SELECT mvpbt_check(''b_i'')', moment || ': the check passes')
$$;

CALL pg_temp.add_rows(6000);
CREATE INDEX b_i ON b USING mvpbt (k DESC, j) INCLUDE (wide, price, mixed, word, long, f) WITH (automerge = off);
SELECT pg_temp.all_agree('built');

BEGIN;
CALL pg_temp.add_rows(1500);
UPDATE b SET price = -price WHERE k % 9 = 0;
DELETE FROM b WHERE k BETWEEN 300 AND 900;
DO $$ BEGIN PERFORM mvpbt_evict('b_i'); END $$;
SELECT pg_temp.all_agree('with open ids');
COMMIT;
DO $$ BEGIN PERFORM mvpbt_merge('b_i'); END $$;
SELECT pg_temp.all_agree('merged');

-- Numerics of each scale and length. A long string gives each its own block, so it is a decimal if it can be.
CREATE TABLE d USING mvpbt_heap AS
SELECT row_number() OVER () AS k, round(sign * digits * 10::numeric ^ power, scale) AS x
FROM generate_series(0, 18) scale, generate_series(-18, 19) power,
     unnest('{0,1,9.223372036854775807,9.9999999999999999999}'::numeric[]) digits, unnest('{1,-1}'::int[]) sign
WHERE scale + power IN (0, 1, 4, 14, 15, 16, 17, 18, 19);
ALTER TABLE d ADD pad bytea;
UPDATE d SET pad = (SELECT string_agg(sha512(int8send(k * 100 + i)), '') FROM generate_series(1, 44) i);
CREATE INDEX d_i ON d USING mvpbt (pad) INCLUDE (x);
SELECT cmp_ok(pg_relation_size('d_i') / 8192, '>', count(*), 'a block for each numeric') FROM d;
SELECT is(pg_temp.agrees('d_i', 'SELECT md5(pad), numeric_send(x) FROM d', 'Index Only Scan'), 'ok', 'which comes back whole');

-- Integers that rise, or share a unit, until one entry or a NULL breaks the pattern.
CREATE TABLE u USING mvpbt_heap AS
SELECT i::bigint * 1000 + i / 2500 AS k, nullif(i * 1000000000::bigint - 7, 2048999999993) AS seconds,
       (hashint4(i) % 50) * 10::bigint * (10 ^ (i / 1000))::bigint - (i = 4000)::int AS coarse, i - i / 1500 * 2 AS falls,
       (-9223372036854775808 + (i - 1) * 2049638230000000::numeric)::bigint AS wide
FROM generate_series(1, 9000) i;
CREATE INDEX u_i ON u USING mvpbt (k) INCLUDE (seconds, coarse, falls, wide);
SELECT is(pg_temp.agrees('u_i', 'SELECT * FROM u ORDER BY k', 'Index Only Scan'), 'ok', 'units and rises');
SELECT is_empty('SELECT mvpbt_check(''u_i'')', 'keep within their bounds');
SET mvpbt.enable_vector_scan = on;
SELECT is(pg_temp.agrees('u_i', 'SELECT * FROM u', 'Vector Scan.*Scan'), 'ok', 'and are unpacked as vectors');

-- Keys that share their starts, some of them longer than a byte can say.
SET mvpbt.enable_vector_scan = off;
CREATE TABLE pages USING mvpbt_heap AS
SELECT i / 7000 AS site, md5(i::text)::uuid AS tag, i % 100 AS n,
       'https://example.com/' || repeat(md5((i / 300)::text), 1 + (i < 300)::int * 9) || '/item-' || i AS url
FROM generate_series(1, 20000) i;
CREATE INDEX in_rows ON pages USING mvpbt (site, url, n);
CREATE INDEX in_blocks ON pages USING mvpbt (site, url) INCLUDE (n);
SELECT cmp_ok(pg_relation_size('in_blocks'), '<=', pg_relation_size('in_rows') * 11 / 10, 'take about as much room as in rows');
DROP INDEX in_rows;
CREATE INDEX by_tag ON pages USING mvpbt (tag DESC) INCLUDE (url);
SELECT is(pg_temp.agrees(index, query, 'Index Only Scan'), 'ok', query)
FROM (VALUES ('in_blocks', 'SELECT site, url, n FROM pages ORDER BY site DESC, url DESC'),
             ('in_blocks', 'SELECT n FROM pages WHERE site = 1 AND url > ''https://example.com/c'' AND n > 0'),
             ('by_tag', 'SELECT url FROM pages WHERE tag IN (md5(''7'')::uuid, md5(''-7'')::uuid)')) cases (index, query);
SELECT is_empty('SELECT mvpbt_check(''in_blocks'') UNION ALL SELECT mvpbt_check(''by_tag'')', 'and pass the check');

CREATE TABLE sales USING mvpbt_heap AS
SELECT i::bigint AS k, i % 12 AS kind, (random() * 1000)::int AS n, (random() * 1000)::numeric(10,2) AS price,
       timestamptz '2024-01-01' + i * interval '1 s' AS at
FROM generate_series(1, 50000) i;
CREATE INDEX by_columns ON sales USING mvpbt (k) INCLUDE (kind, n, price, at);
CREATE INDEX by_btree ON sales (k) INCLUDE (kind, n, price, at);
SELECT cmp_ok(3 * pg_relation_size('by_columns'), '<', pg_relation_size('by_btree'), 'under a third of B-tree''s size');

SELECT * FROM finish();
