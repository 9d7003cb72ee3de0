-- For the same user: what can't run in a transaction block, and what leaves work for the commit.

REINDEX TABLE {table};
REINDEX INDEX {table}_expression;
VACUUM {table};
VACUUM (FULL, ANALYZE) {table};
CLUSTER {table} USING {table}_expression;
REINDEX TABLE CONCURRENTLY t;
CREATE INDEX CONCURRENTLY ON t (c);
DECLARE c CURSOR WITH HOLD FOR SELECT * FROM v; COMMENT ON INDEX plain_b IS '';
DECLARE c CURSOR WITH HOLD FOR SELECT * FROM querying_view; ALTER TABLE plain ALTER b SET STATISTICS 5;
DECLARE c CURSOR WITH HOLD FOR SELECT a::querying FROM plain; COMMENT ON INDEX plain_b IS '';
DECLARE c CURSOR WITH HOLD FOR SELECT * FROM by_policy; CREATE INDEX ON plain (b);
INSERT INTO by_deferral VALUES (1); COMMENT ON INDEX plain_b IS '';
INSERT INTO by_deferral VALUES (1); ALTER TABLE plain ALTER b SET STATISTICS 5;
BEGIN; INSERT INTO by_deferral VALUES (1); CREATE INDEX ON plain (b); COMMIT;
