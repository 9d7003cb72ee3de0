-- For one transaction. All of these read only the catalog, and change only Rolegate's own objects.

CREATE FUNCTION pg_temp.type_identity(type oid) RETURNS text[] LANGUAGE sql STABLE AS $$
    -- A restore may give an array type another name.
    SELECT ARRAY[nspname::text, t.typname::text, CASE WHEN t.oid = type THEN '' ELSE '[]' END]
    FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace
    WHERE t.oid = coalesce((SELECT e.oid FROM pg_type a JOIN pg_type e ON (e.oid, e.typarray) = (a.typelem, a.oid)
                            WHERE a.oid = type), type)
$$;

-- What an object is known by while its OID can't be kept. It holds no syntax, so versions can't read it differently.
CREATE FUNCTION pg_temp.identity(class regclass, object oid) RETURNS text[] LANGUAGE sql STABLE STRICT AS $$
    SELECT ARRAY[nspname, relname]::text[] FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE class = 'pg_class'::regclass AND c.oid = object
    UNION ALL
    -- The arguments' types are hashed, as a hundred of them would not fit in an index.
    SELECT ARRAY[nspname, proname]::text[] || (
        SELECT encode(sha256(convert_to(coalesce(string_agg(quote_literal(part), ',' ORDER BY n, m), ''), getdatabaseencoding())), 'hex')
        FROM unnest(proargtypes) WITH ORDINALITY AS a (type, n), unnest(pg_temp.type_identity(type)) WITH ORDINALITY AS b (part, m))
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace WHERE class = 'pg_proc'::regclass AND p.oid = object
    UNION ALL
    SELECT pg_temp.type_identity(oid) FROM pg_type WHERE class = 'pg_type'::regclass AND oid = object
$$;

CREATE FUNCTION pg_temp.find(class regclass, identity text[]) RETURNS oid LANGUAGE sql STABLE STRICT AS $$
    SELECT oid FROM (
        SELECT oid FROM pg_class WHERE class = 'pg_class'::regclass AND relname = identity[2]::name
            AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = identity[1]::name)
        UNION ALL SELECT oid FROM pg_proc WHERE class = 'pg_proc'::regclass AND proname = identity[2]::name
            AND pronamespace = (SELECT oid FROM pg_namespace WHERE nspname = identity[1]::name)
        UNION ALL SELECT unnest(ARRAY[oid, typarray]) FROM pg_type WHERE class = 'pg_type'::regclass AND typname = identity[2]::name
            AND typnamespace = (SELECT oid FROM pg_namespace WHERE nspname = identity[1]::name)
        OFFSET 0) AS namesake
    WHERE pg_temp.identity(class, oid) = identity
$$;

-- The views that are shaped by the server's own, or were by an earlier server's. Those are named "rg:16:pg_class".
CREATE FUNCTION pg_temp.imitations() RETURNS TABLE (view regclass, namespace oid, name name, is_old boolean)
LANGUAGE sql AS $$
    SELECT c.oid, n.oid, regexp_replace(relname, '^rg:[0-9]+:', '')::name, relname ~ '^rg:'
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE nspname ~ '^rolegate_(catalog|information|native)$' AND relkind = 'v'
      AND (relname ~ '^(rg:|pg_)' OR nspname <> 'rolegate_catalog')
$$;

CREATE FUNCTION pg_temp.is_imitation(class oid, object oid) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT coalesce(CASE class WHEN 'pg_proc'::regclass THEN (SELECT pronamespace FROM pg_proc WHERE oid = object)
                               WHEN 'pg_class'::regclass THEN (SELECT relnamespace FROM pg_class WHERE oid = object)
                    END::regnamespace::text ~ '^rolegate_(catalog|information|native)$', false)
$$;

-- Gives a view another query, and keeps its columns. They come from `source`, or are null if that lacks them.
CREATE FUNCTION pg_temp.redirect(view regclass, source regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('CREATE OR REPLACE VIEW %s WITH (security_invoker) AS SELECT %s %s', view, (
        SELECT string_agg(format('%s::%s %s AS %I',
            CASE WHEN new.attname IS NULL THEN 'NULL'
                 ELSE quote_ident(new.attname) || CASE WHEN new.atttypid = old.atttypid THEN '' ELSE '::text' END END,
            format_type(old.atttypid, old.atttypmod), 'COLLATE ' || nullif(old.attcollation, 0)::regcollation, old.attname),
            ', ' ORDER BY old.attnum)
        FROM pg_attribute old LEFT JOIN pg_attribute new ON (new.attrelid, new.attname) = (source, old.attname)
        WHERE old.attrelid = view
    ), coalesce('FROM ' || source, 'WHERE false'));
END $$;

-- Has a view read PostgreSQL's own relation, and depend on nothing of it. See rolegate.original_rows in take_apart.sql.
CREATE FUNCTION pg_temp.pass_through(view regclass, original text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE (
        SELECT format('CREATE OR REPLACE VIEW %s WITH (security_invoker) AS SELECT * FROM rolegate.original_rows(%L, %L) AS (%s)',
            view, original, view, string_agg(concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                'COLLATE ' || nullif(attcollation, 0)::regcollation), ', ' ORDER BY attnum))
        FROM pg_attribute WHERE attrelid = view);
END $$;

-- Runs those of the DROP statements that nothing stands in the way of, other than what the rest drop.
CREATE FUNCTION pg_temp.drop_unused(drops text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    statement pg_catalog.text;
    kept pg_catalog.text[] := '{}';
BEGIN
    FOREACH statement IN ARRAY drops LOOP
        BEGIN
            EXECUTE statement;
        EXCEPTION WHEN dependent_objects_still_exist THEN
            kept := kept || statement;
        END;
    END LOOP;
    PERFORM pg_temp.drop_unused(kept) WHERE kept <> drops;
END $$;

-- Who reads a column that this server's catalog has lost. The text is ASCII, as it may be in any encoding.
CREATE FUNCTION pg_temp.lost_columns() RETURNS TABLE (dependent text, "column" text) LANGUAGE sql AS $$
    SELECT encode(convert_to(pg_describe_object(d.classid, d.objid, 0), getdatabaseencoding()), 'escape'),
           i.name || '.' || old.attname
    FROM pg_temp.imitations() i
    JOIN pg_depend d ON (d.refclassid, d.refobjid, d.deptype) = ('pg_class'::regclass, i.view, 'n')
    JOIN pg_attribute old ON (old.attrelid, old.attnum) = (i.view, d.refobjsubid)
    WHERE i.is_old AND NOT EXISTS (
        SELECT FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
        WHERE (relnamespace, relname, attname) = (i.namespace, i.name, old.attname))
    ORDER BY 1, 2
$$;
