-- Run by each sample account's admin, in its database `shop`.
CREATE TABLE orders (id serial PRIMARY KEY, item text NOT NULL, quantity integer NOT NULL);
CREATE TABLE payroll (person text PRIMARY KEY, salary integer NOT NULL);
INSERT INTO orders (item, quantity) SELECT 'item ' || n, n % 7 + 1 FROM generate_series(1, 100) AS n;
INSERT INTO payroll VALUES ('ann', 61000), ('bob', 58000);

CREATE ROLE reader, writer;
GRANT SELECT ON TABLE orders TO reader, writer;
GRANT INSERT, UPDATE ON TABLE orders TO writer;

GRANT reader TO ann, legacy;
GRANT writer TO ann, bob;
ALTER USER legacy OBSERVE;
