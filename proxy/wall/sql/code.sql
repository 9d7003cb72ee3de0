-- The code that an object holds, followed through rolegate_wall.reference (see places.py).
--
-- This file and links.sql use nothing else of Rolegate's, so that `adopt` can ask before anything is installed.

CREATE FUNCTION rolegate_wall.schema_of(class oid, object oid) RETURNS name LANGUAGE sql STABLE
RETURN (parse_ident((pg_identify_object(class, object, 0)).schema))[1]::name;

-- An array goes with its element, and a row type with its table.
CREATE FUNCTION rolegate_wall.in_extension(class oid, object oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_depend d WHERE d.classid = class AND d.objid = object AND CASE d.deptype
            WHEN 'i' THEN class = 'pg_type'::regclass AND rolegate_wall.in_extension(d.refclassid, d.refobjid)
            ELSE d.deptype = 'e' END);
END $$;

-- Whether a function is known to run no query and no tenant code, and to use none of its caller's privileges.
-- An extension's functions in SQL or PL/pgSQL are not: they look up names on their caller's path.
CREATE FUNCTION rolegate_wall.is_inert(routine oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_proc p
        WHERE p.oid = routine
          AND (p.oid < 16384
               -- Of Rolegate's own, only what stands in for a built-in, and what the translator writes.
               OR rolegate_wall.schema_of(p.tableoid, p.oid) = 'rolegate_catalog' AND (
                   EXISTS (SELECT FROM pg_proc b WHERE b.proname = p.proname AND b.oid < 16384)
                   OR p.proname IN ('client_schema', 'client_text', 'current_account_name', 'current_catalog', 'current_role',
                                    'system_user', 'upstream_name', 'upstream_namespace', 'upstream_role', 'user'))
               OR p.prolang IN (SELECT oid FROM pg_language WHERE lanname IN ('c', 'internal'))
                  -- A range's constructors are parts of its type.
                  AND EXISTS (SELECT FROM pg_depend d WHERE (d.classid, d.objid) = (p.tableoid, p.oid) AND d.deptype IN ('e', 'i')))
          AND (p.provolatile <> 'v' AND p.proname <> ALL (rolegate_wall.query_functions())
               AND p.proname !~ '^pg_|_validator$|^satisfies_hash_partition$'
               -- A number can name a domain to check, or a table whose definition is then loaded.
               AND (p.provolatile = 'i' OR NOT p.proargtypes::oid[] && '{oid,regclass,regtype}'::regtype[]::oid[])
               -- Only PostgreSQL itself can call these.
               OR 'internal'::regtype::oid = ANY (p.proargtypes) AND p.proname !~ '_recv$'
               OR p.proname IN (
                   'clock_timestamp', 'gen_random_bytes', 'gen_random_uuid', 'gen_salt', 'moddatetime', 'pg_backend_pid',
                   'pg_column_size', 'pg_current_xact_id', 'pg_size_pretty', 'pg_trigger_depth', 'pg_typeof', 'random',
                   'random_normal', 'suppress_redundant_updates_trigger', 'timeofday', 'tsvector_update_trigger',
                   'tsvector_update_trigger_column', 'uuid_generate_v1', 'uuid_generate_v1mc', 'uuid_generate_v4',
                   'uuidv4', 'uuidv7')));
END $$;

CREATE FUNCTION rolegate_wall.steps_sequence(routine oid) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN routine IN ('nextval(regclass)'::regprocedure::oid, 'currval(regclass)'::regprocedure::oid);

-- Whether a table's defaults step no sequence but those of its own columns. Each must be named by a constant.
CREATE FUNCTION rolegate_wall.steps_only_its_own(relation oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN NOT EXISTS (
        SELECT FROM pg_attrdef a WHERE a.adrelid = relation AND (
            EXISTS (SELECT FROM regexp_matches(a.adbin::text, ' :funcid ([0-9]+) [^{]*\{(?!CONST )', 'g') AS called
                    WHERE rolegate_wall.steps_sequence(called[1]::oid))
            OR EXISTS (
                SELECT FROM pg_depend d
                WHERE (d.classid, d.objid, d.refclassid, d.deptype) = (a.tableoid, a.oid, 'pg_class'::regclass, 'n')
                  AND d.refobjid <> relation AND NOT EXISTS (
                      SELECT FROM pg_depend own
                      WHERE (own.classid, own.objid, own.refclassid, own.refobjid, own.deptype)
                          = (d.refclassid, d.refobjid, d.refclassid, relation, 'a')))));
END $$;

-- An object, and all that it brings into play on these occasions. The way ends at a function, unless that is a range's
-- constructor, which leads to its type. It also ends at what is built in or an extension's, which no tenant can add to,
-- unless that is a domain, whose checks may be written in SQL.
CREATE FUNCTION rolegate_wall.reach(root_class oid, root oid, occasions text[]) RETURNS TABLE (class oid, object oid)
LANGUAGE plpgsql STABLE
SET jit = off SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_hashjoin = off
SET enable_mergejoin = off AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE reached (class, object) AS (
        SELECT root_class, root
        UNION
        SELECT next.* FROM reached, LATERAL (
            SELECT r.used_class, r.used FROM rolegate_wall.reference r
            WHERE r.class = reached.class AND r.object = reached.object AND r.runs = ANY (occasions)
              AND CASE WHEN r.place = 'pg_attrdef' AND r.used_class = 'pg_proc'::regclass AND rolegate_wall.steps_sequence(r.used)
                       THEN NOT rolegate_wall.steps_only_its_own(r.object) ELSE true END
            UNION ALL
            -- A whole row can be cast too.
            SELECT 'pg_type'::regclass::oid, c.reltype FROM pg_class c
            WHERE reached.class = 'pg_class'::regclass AND c.oid = reached.object AND c.reltype <> 0
            UNION ALL
            SELECT 'pg_type'::regclass::oid, t.typarray FROM pg_type t
            WHERE reached.class = 'pg_type'::regclass AND t.oid = reached.object AND t.typarray <> 0
            OFFSET 0) AS next
        WHERE reached.object >= 16384
          AND (reached.class <> 'pg_proc'::regclass OR EXISTS (
              SELECT FROM pg_depend d WHERE (d.classid, d.objid, d.deptype) = (reached.class, reached.object, 'i')))
          AND (NOT rolegate_wall.in_extension(reached.class, reached.object) OR reached.class = 'pg_class'::regclass
               OR reached.class = 'pg_type'::regclass
                  AND (SELECT t.typtype = 'd' FROM pg_type t WHERE t.oid = reached.object))
    )
    TABLE reached;
END $$;

-- The functions among those that may run tenant code, or use their caller's privileges. Null stands for something
-- temporary, which can be given code past the DDL lock.
CREATE FUNCTION rolegate_wall.code_in(root_class oid, root oid, occasions text[]) RETURNS SETOF oid
LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN class = 'pg_proc'::regclass THEN object END FROM rolegate_wall.reach(root_class, root, occasions)
    WHERE CASE WHEN class = 'pg_proc'::regclass THEN NOT rolegate_wall.is_inert(object)
               ELSE object >= 16384 AND rolegate_wall.schema_of(class, object) ~ '^pg_temp' END
$$;

-- Whether a tenant can put code into an object. An enum can be given only a cast, which takes ALL on its database.
CREATE FUNCTION rolegate_wall.takes_code(class oid, object oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN object >= 16384 AND NOT rolegate_wall.in_extension(class, object) AND CASE class
        WHEN 'pg_type'::regclass THEN (
            SELECT CASE WHEN typcategory = 'A' AND typtype = 'b' THEN rolegate_wall.takes_code(class, typelem)
                        ELSE typtype <> 'e' END
            FROM pg_type WHERE oid = object)
        ELSE class IN ('pg_proc'::regclass, 'pg_operator'::regclass) END;
END $$;

-- Whether a type or an operator is in another of the account's databases than a table, and so in other hands.
CREATE FUNCTION rolegate_wall.is_elsewhere(class oid, object oid, relation oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN object >= 16384 AND class IN ('pg_type'::regclass, 'pg_operator'::regclass)
        AND NOT rolegate_wall.in_extension(class, object)
        AND substring(rolegate_wall.schema_of(class, object) FROM '^rg_[0-9]+_')
            IS DISTINCT FROM substring(rolegate_wall.schema_of('pg_class'::regclass, relation) FROM '^rg_[0-9]+_');
END $$;

-- Whether code can run with the rights of the object's owner, now or after a change that takes no right on the object.
-- PostgreSQL takes on a table's owner to index and analyse it, and to carry out its foreign keys' actions.
CREATE FUNCTION rolegate_wall.runs_as_owner(class oid, object oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN class = 'pg_proc'::regclass OR class = 'pg_class'::regclass AND (
        EXISTS (SELECT FROM pg_rewrite WHERE ev_class = object)
        -- An index on a parent is built as each partition's owner, and a parent's foreign key writes to them as its own.
        OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = object)
        OR EXISTS (SELECT FROM pg_inherits WHERE inhparent = object)
        -- Whoever can change the table that a key refers to has queries run as this one's owner, on either table.
        OR EXISTS (SELECT FROM pg_constraint WHERE conrelid = object AND contype = 'f')
        OR EXISTS (
            SELECT FROM rolegate_wall.reach(class, object, '{definition,query,write}') r
            WHERE rolegate_wall.is_elsewhere(r.class, r.object, runs_as_owner.object) OR CASE r.class
                WHEN 'pg_proc'::regclass THEN NOT rolegate_wall.is_inert(r.object)
                WHEN 'pg_type'::regclass THEN rolegate_wall.takes_code(r.class, r.object) AND NOT EXISTS (
                    SELECT FROM pg_class c JOIN pg_type t ON t.oid = c.reltype
                    WHERE c.oid = runs_as_owner.object AND r.object IN (t.oid, t.typarray))
                ELSE rolegate_wall.takes_code(r.class, r.object) END));
END $$;

-- The same for an object that tenants can use but not change. A view lends only its rights on the tables that it names.
CREATE FUNCTION rolegate_wall.lends_owner(class oid, object oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN CASE class
        WHEN 'pg_proc'::regclass THEN (SELECT prosecdef FROM pg_proc WHERE oid = object)
        WHEN 'pg_class'::regclass THEN (SELECT relkind IN ('r', 'p', 'm') FROM pg_class WHERE oid = object)
            AND rolegate_wall.runs_as_owner(class, object)
        ELSE false END;
END $$;
