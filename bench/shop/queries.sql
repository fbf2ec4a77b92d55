-- One query a line, under the name of its family. plans.py fills in the braces.
-- points
SELECT * FROM orders WHERE id = {order}
SELECT id FROM orders WHERE token = md5('{order}')::uuid
SELECT * FROM customers WHERE email = 'c{customer}@example.org'
SELECT * FROM regions WHERE id = {region}
SELECT sum(amount) FROM lines WHERE order_id = {order}
-- ranges
SELECT sum(total) FROM orders WHERE placed BETWEEN moment({order}) AND moment({order} + {span})
SELECT max(note) FROM orders WHERE id BETWEEN {order} AND {order} + {span}
SELECT count(*) FROM lines WHERE product BETWEEN {product} AND {product} + {span} / 100
SELECT avg(value) FROM readings WHERE device = {device} AND at > moment({order})
SELECT id FROM customers WHERE name LIKE '{hex}%'
SELECT title FROM products WHERE category = {category} AND price < {span} % 1000
SELECT id FROM orders WHERE customer = {customer} OR id = {order} OR placed < moment({span})
-- growing end
SELECT * FROM orders WHERE placed > moment({newest} - {span})
SELECT count(*) FROM orders o JOIN lines ON order_id = o.id WHERE o.id > {newest} - {span}
SELECT c.region, sum(total) FROM orders JOIN customers c ON c.id = customer WHERE placed > moment({newest} - {span}) GROUP BY 1
SELECT max(id), min(placed) FROM orders
SELECT count(*) FROM readings WHERE device = {device} AND at > moment({newest} - {span})
-- keysets
SELECT * FROM orders WHERE (customer, placed) > ({customer}, moment({order})) ORDER BY customer, placed LIMIT {limit}
SELECT order_id, n FROM lines WHERE (order_id, n) < ({order}, 3) ORDER BY 1 DESC, 2 DESC LIMIT {limit}
SELECT id FROM orders WHERE (status, id) > ('paid', {order}) ORDER BY status, id LIMIT {limit}
SELECT count(*) FROM readings WHERE (device, at) > (199, moment({order})) OR (device, at) < (0, moment({span}))
SELECT r.id, x.at FROM regions r, LATERAL (SELECT at FROM readings WHERE (device, at) > (r.id, moment({order})) ORDER BY device, at LIMIT 3) x
-- lists
SELECT * FROM orders WHERE id IN ({orders})
SELECT count(*) FROM lines WHERE product IN ({products})
SELECT count(*) FROM lines WHERE order_id IN ({orders}) AND n IN (1, 2, 4)
SELECT count(*) FROM readings WHERE kind IN (0, 2, 5) AND device IN ({devices}) AND value IN ({devices})
SELECT id FROM orders WHERE status IN ('open', 'returned') AND id > {order}
SELECT count(*) FROM orders WHERE id = ANY (ARRAY(SELECT generate_series({order}, {order} + {span}, 3)))
-- limits
SELECT * FROM orders ORDER BY placed DESC LIMIT {limit}
SELECT * FROM orders WHERE customer = {customer} ORDER BY placed DESC LIMIT 5
SELECT id FROM orders WHERE status = 'open' ORDER BY id LIMIT {limit}
SELECT id, total FROM orders WHERE total > 990 ORDER BY id OFFSET {limit} LIMIT 10
SELECT id FROM customers WHERE region = {region} ORDER BY since LIMIT {limit}
-- joins
SELECT * FROM orders o JOIN lines ON order_id = o.id JOIN products p ON p.id = product WHERE customer = {customer}
SELECT sum(quantity) FROM products p JOIN lines ON product = p.id WHERE category = {category}
SELECT count(*), sum(total) FROM customers c JOIN orders ON customer = c.id WHERE region = {region}
SELECT count(*) FROM orders o JOIN lines ON order_id = o.id WHERE status = 'returned' AND o.id > {order}
SELECT o.id FROM orders o LEFT JOIN customers c ON c.id = customer WHERE o.id < {span}
SELECT count(*) FROM orders a JOIN orders b ON b.id = a.id + 1 WHERE a.id BETWEEN {order} AND {order} + {span}
SELECT c.id, x.id FROM customers c, LATERAL (SELECT id FROM orders WHERE customer = c.id ORDER BY placed DESC LIMIT 2) x WHERE c.id BETWEEN {customer} AND {customer} + {limit}
SELECT r.name, count(*) FROM regions r JOIN customers ON region = r.id WHERE since > moment(-{span}) GROUP BY 1
SELECT count(*) FROM orders o JOIN lines ON order_id = o.id WHERE o.id < {order}
-- exists
SELECT count(*) FROM customers c WHERE region = {region} AND EXISTS (SELECT FROM orders WHERE customer = c.id AND status = 'open')
SELECT count(*) FROM customers c WHERE id < {span} AND NOT EXISTS (SELECT FROM orders WHERE customer = c.id AND placed > moment({order}))
SELECT id FROM products p WHERE category = {category} AND EXISTS (SELECT FROM lines WHERE product = p.id AND quantity > 8)
SELECT count(*) FROM orders WHERE id IN (SELECT order_id FROM lines WHERE product = {product})
-- groups
SELECT status, count(*) FROM orders WHERE id > {order} GROUP BY 1
SELECT customer, count(*) FROM orders WHERE customer < {customer} GROUP BY 1
SELECT device, count(*), sum(value) FROM readings WHERE kind = {region} % 6 GROUP BY 1
SELECT product, sum(quantity) FROM lines WHERE product > {product} GROUP BY 1
SELECT count(*) FROM readings
SELECT sum(value) FROM readings WHERE device >= {device} / 20
SELECT date_trunc('month', placed), sum(total) FROM orders GROUP BY 1
-- skips
SELECT DISTINCT status FROM orders
SELECT device, max(at) FROM readings GROUP BY 1
SELECT DISTINCT ON (device) * FROM readings WHERE device < {device} ORDER BY device DESC, at DESC
SELECT count(*) FROM readings WHERE at BETWEEN moment({order}) AND moment({order} + {limit})
SELECT order_id FROM lines WHERE n = 5 AND order_id < {order}
SELECT address FROM customers JOIN (VALUES (moment(-{customer})), (moment(-{span}))) v (since) USING (since)
