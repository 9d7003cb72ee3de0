-- Prints one line for each step; test_drivers.py knows what they must say.
BEGIN;
INSERT INTO orders VALUES (1, 'refused');
\echo denied :SQLSTATE
ROLLBACK;

\set ON_ERROR_STOP on
SET ROLE writer;
SELECT 'role ' || current_role;
BEGIN \; INSERT INTO orders VALUES (1, 'item 1') \; INSERT INTO orders VALUES (2, 'item 2') \; COMMIT;
INSERT INTO orders SELECT id, 'item ' || id FROM generate_series(3, 19) AS id;
COPY orders FROM STDIN;
20	item 20
\.

BEGIN;
INSERT INTO orders VALUES (21, 'undone');
ROLLBACK;

RESET ROLE;
SELECT 'batch ' || max(id) FROM orders;
PREPARE find (int) AS SELECT 'prepared ' || item FROM public.orders WHERE id = $1;
EXECUTE find (7);
\set FETCH_COUNT 3
SELECT 'count ' || count(*) FROM orders;
