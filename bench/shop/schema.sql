-- A shop, with :orders orders. The same seed gives the same rows.
SELECT setseed(0.14);
CREATE FUNCTION moment(n numeric) RETURNS timestamp IMMUTABLE LANGUAGE sql
RETURN timestamp '2024-01-01' + n * interval '1 minute';

CREATE TABLE regions (id int PRIMARY KEY, name text UNIQUE);
CREATE TABLE customers (id int PRIMARY KEY, region int REFERENCES regions, name text,
                        email text UNIQUE, since timestamp, address text);
CREATE TABLE products (id int PRIMARY KEY, category int, price numeric, title text);
CREATE TABLE orders (id bigint PRIMARY KEY, customer int REFERENCES customers, status text,
                     placed timestamp, total numeric, token uuid UNIQUE, note text);
CREATE TABLE lines (order_id bigint, n int, product int, quantity int, amount numeric,
                    PRIMARY KEY (order_id, n));
CREATE TABLE readings (device int, kind int, at timestamp, value int);

CREATE PROCEDURE add_orders(first int, last int) LANGUAGE sql AS $$
INSERT INTO orders
SELECT i, 1 + abs(hashint4(i)) % (:orders / 8),
       CASE WHEN i > :orders * 0.99 THEN 'open' WHEN i % 50 = 0 THEN 'returned'
            WHEN i % 7 = 0 THEN 'paid' ELSE 'shipped' END,
       moment(i), abs(hashint4(-i)) % 100000 / 100.0, md5(i::text)::uuid, repeat('n', i % 90)
FROM generate_series(first, last) i;
INSERT INTO lines
SELECT i, n, 1 + abs(hashint4(i * 5 + n)) % (:orders / 40), 1 + (i + n) % 9, (i * n) % 5000 / 100.0
FROM generate_series(first, last) i, generate_series(1, 1 + i % 5) n;
INSERT INTO readings
SELECT abs(hashint4(i)) % 200, i % 6, moment(i / 2.0), nullif(abs(hashint4(i + 1)) % 1000, 0)
FROM generate_series(2 * first - 1, 2 * last) i;
$$;

-- One step of work: so many orders are added, as many change, and a quarter of those go.
CREATE PROCEDURE work(step int, size int) LANGUAGE plpgsql AS $$
DECLARE
    newest int := (SELECT max(id) FROM orders);
    chosen int[] := ARRAY(SELECT 1 + abs(hashint4(step * 100000 + i)) % newest
                          FROM generate_series(1, size) i);
BEGIN
    CALL add_orders(newest + 1, newest + size);
    UPDATE orders SET status = 'paid' WHERE id = ANY (chosen[:size / 2]);
    UPDATE orders SET total = total + 1 WHERE id = ANY (chosen[size / 2 + 1:]);
    UPDATE lines SET quantity = quantity + 1 WHERE order_id = ANY (chosen) AND n = 1;
    UPDATE customers SET address = md5(address) WHERE id = ANY (chosen);
    UPDATE products SET price = price + 1 WHERE id = ANY (chosen);
    DELETE FROM lines WHERE order_id = ANY (chosen[:size / 4]);
    DELETE FROM orders WHERE id = ANY (chosen[:size / 4]);
END $$;

INSERT INTO regions SELECT i, 'region ' || i FROM generate_series(1, 20) i;
INSERT INTO customers
SELECT i, 1 + floor(20 * random() ^ 2), md5(i::text), 'c' || i || '@example.org', moment(-i),
       repeat('a', 60)
FROM generate_series(1, :orders / 8) i;
INSERT INTO products
SELECT i, floor(50 * random()), round((1000 * random())::numeric, 2), md5((-i)::text)
FROM generate_series(1, :orders / 40) i;
CALL add_orders(1, :orders);

CREATE INDEX ON customers (region, since);
CREATE INDEX ON customers (name text_pattern_ops);
CREATE INDEX ON products (category, price);
CREATE INDEX ON orders (customer, placed);
CREATE INDEX ON orders (placed) INCLUDE (total);
CREATE INDEX ON orders (status, id);
CREATE INDEX ON orders (customer) WHERE status = 'open';
CREATE INDEX ON lines (product) INCLUDE (quantity);
CREATE INDEX ON readings (device, at);
CREATE INDEX ON readings (kind, device, value);
