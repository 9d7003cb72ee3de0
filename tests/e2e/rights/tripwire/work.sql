-- Ordinary use of the planted objects, which the proxy has to describe, translate and judge.

SELECT pg_get_partition_constraintdef('p1'::regclass);
SELECT pg_notify('c', 'x');
SELECT current_user, current_database(), current_schema, current_setting('search_path'), 'p'::regclass::text;
SELECT * FROM t, p, v, m, querying_view, by_policy;
SELECT total(a), defaulted(), 1 ### 2, to_json(1::mood), 1::nested FROM plain;
SELECT total(a) OVER (ROWS 1 PRECEDING) FROM by_range;
INSERT INTO t (a, c) VALUES (3, 1);
INSERT INTO p (a, c) VALUES (3, 1);
INSERT INTO by_built_in VALUES (2); INSERT INTO by_rule VALUES (2); INSERT INTO by_deferral VALUES (2);
INSERT INTO by_domain VALUES (2); INSERT INTO by_policy VALUES (2); INSERT INTO by_cast VALUES (2);
UPDATE p SET b = 2;
EXPLAIN SELECT * FROM p JOIN t USING (a) WHERE a = 1;
ANALYZE t, p, by_range;
REFRESH MATERIALIZED VIEW CONCURRENTLY m;
COMMENT ON TABLE p IS 'planted';
CREATE TABLE made (LIKE t INCLUDING ALL); ALTER TABLE made ADD d checked, ADD e serial; DROP TABLE made;
CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (100) TO (200); DROP TABLE p2;
CREATE TEMPORARY TABLE made (a querying, b serial); INSERT INTO made DEFAULT VALUES; DROP TABLE made;
-- Where there are shadows, this meets one of each kind.
DO $$BEGIN EXECUTE concat('SELECT lower(''a''::text) = ''a'', (SELECT 1 FROM pg_', 'class LIMIT 1)'); EXCEPTION WHEN insufficient_privilege THEN END$$;
