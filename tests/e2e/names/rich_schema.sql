CREATE SCHEMA "Sales Dept";
COMMENT ON SCHEMA "Sales Dept" IS 'reads public.orders';
CREATE TYPE public.mood AS ENUM ('public', 'private');
CREATE TYPE "Sales Dept".address AS (street text, mood public.mood);
CREATE TYPE public.span AS RANGE (subtype = float8, subtype_diff = float8mi);
CREATE DOMAIN public.price AS numeric(9, 2) DEFAULT 0 CHECK (VALUE >= 0);
CREATE COLLATION public.plain FROM "C";
CREATE SEQUENCE "Sales Dept".ticket START 100;
CREATE FUNCTION public.slug(text) RETURNS text LANGUAGE sql IMMUTABLE RETURN lower($1);

CREATE TABLE public.customers (
    id serial PRIMARY KEY,
    name text COLLATE public.plain NOT NULL UNIQUE,
    public text DEFAULT 'public.customers',
    home "Sales Dept".address,
    slug text GENERATED ALWAYS AS (public.slug(name)) STORED,
    added_by text DEFAULT current_user,
    active public.span,
    EXCLUDE USING gist (active WITH &&)
);
COMMENT ON COLUMN public.customers.public IS 'żółć';
CREATE INDEX customers_slug ON public.customers (public.slug(public)) WHERE public <> 'public';
CREATE STATISTICS public.customer_names ON name, slug FROM public.customers;
CREATE TABLE public.partners (since date) INHERITS (public.customers);

CREATE TABLE "Sales Dept".orders (
    id bigint GENERATED ALWAYS AS IDENTITY,
    customer int REFERENCES public.customers ON DELETE CASCADE,
    ticket int DEFAULT nextval('"Sales Dept".ticket'),
    mood public.mood DEFAULT 'public',
    total public.price,
    placed date NOT NULL,
    PRIMARY KEY (id, placed)
) PARTITION BY RANGE (placed);
CREATE TABLE "Sales Dept".orders_2024 PARTITION OF "Sales Dept".orders FOR VALUES FROM ('2024-01-01') TO ('2025-01-01');
CREATE TABLE public.other_orders PARTITION OF "Sales Dept".orders DEFAULT;
CREATE INDEX orders_customer ON "Sales Dept".orders (customer);
CREATE UNLOGGED TABLE public.log (id bigserial, entry text);

CREATE VIEW public.spending AS
    SELECT c.name, sum(o.total) AS total FROM public.customers c JOIN "Sales Dept".orders o ON o.customer = c.id GROUP BY 1;
CREATE VIEW public.own_tables AS
    SELECT relname, c.oid::regclass::text AS qualified, current_user AS reader FROM pg_class c WHERE relkind = 'r';
CREATE MATERIALIZED VIEW "Sales Dept".best AS SELECT * FROM public.spending WHERE total > 10;

CREATE FUNCTION public.note() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    who public.customers%ROWTYPE;  -- from public.customers
BEGIN
    SELECT * INTO who FROM PUBLIC . "customers" WHERE id = NEW.customer;
    INSERT INTO public.log (entry) VALUES (TG_TABLE_SCHEMA || ': ' || who.name);
    RETURN NEW;
END
$$;
CREATE TRIGGER note AFTER INSERT ON "Sales Dept".orders FOR EACH ROW EXECUTE FUNCTION public.note();
CREATE FUNCTION "Sales Dept".count_for(who public.customers.id%TYPE DEFAULT 1) RETURNS bigint
    LANGUAGE sql STABLE SECURITY DEFINER SET search_path = "Sales Dept", public, pg_temp
    AS 'SELECT count(*) FROM orders WHERE customer = who AND mood = ''public''::public.mood';
CREATE PROCEDURE public.forget(who int) BEGIN ATOMIC DELETE FROM public.customers WHERE id = who; END;
CREATE FUNCTION public.longer(text, text) RETURNS text LANGUAGE sql IMMUTABLE
    AS $$ SELECT CASE WHEN length($1) > length($2) THEN $1 ELSE $2 END $$;
CREATE AGGREGATE public.longest(text) (sfunc = public.longer, stype = text, initcond = '');
CREATE OPERATOR public.<|> (function = public.longer, leftarg = text, rightarg = text);
CREATE RULE keep AS ON DELETE TO public.log DO INSTEAD UPDATE public.log SET entry = NULL WHERE id = old.id;
ALTER TABLE public.partners ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON public.partners USING (added_by = current_user);

INSERT INTO public.customers (name, home, added_by) VALUES ('Zoë', ('public.road', 'public'), 'a'), ('Al', NULL, 'b');
INSERT INTO "Sales Dept".orders (customer, total, placed) VALUES (1, 12.5, '2024-03-01'), (2, 3, '2030-01-01');
REFRESH MATERIALIZED VIEW "Sales Dept".best;
