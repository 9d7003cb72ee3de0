-- One of each kind of object. Tests replace `zz` with a word of their own, in names, definitions, comments and rows.
CREATE SCHEMA "Zz sales";
COMMENT ON SCHEMA "Zz sales" IS 'about zz';
CREATE TYPE zz_mood AS ENUM ('zz_sad', 'zz_glad');
CREATE TYPE "Zz sales".zz_pair AS (zz_left int, zz_right text);
CREATE TYPE zz_span AS RANGE (subtype = float8);
CREATE DOMAIN zz_code AS text DEFAULT 'zz' CONSTRAINT zz_short CHECK (VALUE <> 'zz_long');
CREATE COLLATION zz_bytes (locale = 'C');
CREATE SEQUENCE "Zz sales".zz_numbers START 5;
CREATE TABLE zz_customers (
    zz_id serial PRIMARY KEY,
    zz_name text COLLATE zz_bytes NOT NULL UNIQUE CHECK (zz_name <> 'zz_nobody'),
    zz_mood zz_mood DEFAULT 'zz_glad',
    zz_code zz_code,
    zz_by name DEFAULT current_user,
    zz_loud text GENERATED ALWAYS AS (upper(zz_name)) STORED
);
COMMENT ON TABLE zz_customers IS 'zz customers';
COMMENT ON COLUMN zz_customers.zz_name IS 'a zz name';
COMMENT ON CONSTRAINT zz_customers_pkey ON zz_customers IS 'a zz key';
CREATE TABLE "Zz sales".zz_orders (
    zz_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    zz_number bigint DEFAULT nextval('"Zz sales".zz_numbers'),
    zz_customer int REFERENCES public.zz_customers ON DELETE CASCADE,
    zz_pair "Zz sales".zz_pair,
    zz_moods public.zz_mood[]
);
ALTER TABLE "Zz sales".zz_orders ADD COLUMN zz_late text DEFAULT 'zz missing';
CREATE INDEX zz_partial ON "Zz sales".zz_orders (lower(zz_late)) WHERE zz_late <> 'zz';
CREATE STATISTICS zz_together ON zz_name, zz_code, lower(zz_name) FROM zz_customers;
CREATE TABLE zz_events (zz_kind text, zz_at date) PARTITION BY LIST (zz_kind);
CREATE TABLE "Zz sales".zz_events_a PARTITION OF zz_events FOR VALUES IN ('zz_a');
CREATE TABLE zz_events_rest PARTITION OF zz_events DEFAULT;
CREATE INDEX zz_when ON zz_events (zz_at);
CREATE TABLE zz_parent (zz_a int);
CREATE TABLE zz_child (zz_b int) INHERITS (zz_parent);
CREATE VIEW zz_report AS
    SELECT c.zz_name, o.zz_number, 'zz'::text AS zz_word
    FROM zz_customers c JOIN "Zz sales".zz_orders o ON o.zz_customer = c.zz_id;
CREATE VIEW zz_tables AS SELECT DISTINCT relname FROM pg_class WHERE relname LIKE 'zz%';
CREATE MATERIALIZED VIEW "Zz sales".zz_totals AS SELECT count(*) AS zz_count FROM zz_customers;
CREATE FUNCTION zz_touch() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM 'zz' FROM PUBLIC.zz_parent, pg_class LIMIT 1;  -- a zz remark
    RETURN NEW;
END $$;
CREATE TRIGGER zz_touched BEFORE UPDATE ON zz_customers FOR EACH ROW WHEN (NEW.zz_name <> 'zz')
    EXECUTE FUNCTION zz_touch('zz_argument');
CREATE FUNCTION "Zz sales".zz_count(zz_wanted public.zz_mood DEFAULT 'zz_sad') RETURNS bigint
    LANGUAGE sql STABLE SET search_path = public, "Zz sales"
    AS 'SELECT count(*) FROM "public".zz_customers WHERE zz_mood = zz_wanted';
COMMENT ON FUNCTION "Zz sales".zz_count IS 'counts zz';
CREATE FUNCTION zz_add(int, int) RETURNS int LANGUAGE sql IMMUTABLE RETURN $1 + $2 + length('zz');
CREATE PROCEDURE zz_clear() LANGUAGE sql BEGIN ATOMIC DELETE FROM "Zz sales".zz_orders; END;
CREATE AGGREGATE zz_sum(int) (sfunc = zz_add, stype = int, initcond = '0');
CREATE OPERATOR #+# (function = zz_add, leftarg = int, rightarg = int);
CREATE FUNCTION zz_rank(zz_mood) RETURNS int LANGUAGE sql IMMUTABLE RETURN 1;
CREATE CAST (zz_mood AS int) WITH FUNCTION zz_rank(zz_mood);
CREATE RULE zz_keep AS ON DELETE TO zz_parent WHERE old.zz_a = length('zz') DO INSTEAD NOTHING;
ALTER TABLE zz_child ENABLE ROW LEVEL SECURITY;
CREATE POLICY zz_mine ON zz_child USING (current_user <> 'zz');
CREATE TEXT SEARCH DICTIONARY zz_words (template = simple);
CREATE TEXT SEARCH CONFIGURATION zz_search (copy = simple);
INSERT INTO zz_customers (zz_name, zz_code, zz_by) SELECT 'zz ' || n, 'zz', 'zz' FROM generate_series(1, 20) n;
ANALYZE zz_customers;
