-- Temporary objects. Their functions keep EXECUTE for PUBLIC, so a lack of that privilege protects nobody from them.

CREATE DOMAIN pg_temp.passing AS int CHECK (pg_temp.trip('temporary domain') = 1);
CREATE TEMPORARY TABLE tp (a int, b pg_temp.passing DEFAULT pg_temp.trip('temporary default'))
    PARTITION BY RANGE ((a + pg_temp.trip('temporary partition key')));
CREATE TEMPORARY TABLE tp1 PARTITION OF tp FOR VALUES FROM (0) TO (9);
CREATE INDEX tp1_expression ON tp1 ((a + pg_temp.trip('temporary index')));
-- No other backend can see them, so this one has to forget what it loaded while making them.
ALTER TABLE tp ALTER a SET STATISTICS 10;
