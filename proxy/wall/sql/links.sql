-- What would break the seal around an account's schemas in an adopted database.
--
-- `own` is the account's schemas, `shared` those that any account may only read, and `others` the other accounts' own.

CREATE FUNCTION rolegate_wall.is_user_schema(schema name) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN schema !~ '^(pg_|information_schema$|rolegate(_|$))';

-- Whether a role may do more in this database than the account may.
CREATE FUNCTION rolegate_wall.is_stronger(role name, own name[], shared name[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    writing constant pg_catalog.text := 'INSERT, UPDATE, DELETE, TRUNCATE';
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_roles r
        WHERE r.rolname = role AND (
            r.rolsuper OR r.rolcreaterole OR r.rolreplication OR r.rolbypassrls
            OR EXISTS (SELECT FROM pg_roles g WHERE starts_with(g.rolname, 'pg_') AND g.rolname <> 'pg_database_owner'
                       AND pg_has_role(r.oid, g.oid, 'USAGE'))
            OR EXISTS (
                SELECT FROM pg_namespace n
                WHERE rolegate_wall.is_user_schema(n.nspname) AND n.nspname <> ALL (own) AND (
                    has_schema_privilege(r.oid, n.oid, 'CREATE') AND NOT has_schema_privilege('public', n.oid, 'CREATE')
                    OR EXISTS (
                        SELECT FROM pg_class c
                        WHERE c.relnamespace = n.oid AND c.relkind IN ('r', 'p', 'f', 'v', 'm') AND (
                            has_table_privilege(r.oid, c.oid, writing) AND NOT has_table_privilege('public', c.oid, writing)
                            OR n.nspname <> ALL (shared) AND has_any_column_privilege(r.oid, c.oid, 'SELECT, INSERT, UPDATE')
                               AND NOT (has_schema_privilege('public', n.oid, 'USAGE')
                                        AND has_table_privilege('public', c.oid, 'SELECT'))))))));
END $$;

-- Each object that uses one on another side of the seal, where that lets rows or code cross.
CREATE FUNCTION rolegate_wall.crossings(own name[], shared name[], others name[]) RETURNS SETOF text
LANGUAGE sql STABLE AS $$
    WITH used AS MATERIALIZED (
        SELECT DISTINCT class, object, place = 'pg_inherits' AS inherited, used_class, used FROM rolegate_wall.reference
        WHERE used >= 16384 AND NOT (place = 'pg_trigger' AND runs = 'key')
    ), placed AS MATERIALIZED (
        SELECT used.*, rolegate_wall.schema_of(class, object) AS here, rolegate_wall.schema_of(used_class, used) AS there
        FROM used
    ), sided AS (
        SELECT placed.*,
               CASE WHEN here = ANY (own) THEN 'own' WHEN here = ANY (others) THEN 'other'
                    WHEN here = ANY (shared) THEN 'shared' ELSE 'outside' END AS user_side,
               CASE WHEN there = ANY (own) THEN 'own' WHEN there = ANY (others) THEN 'other'
                    WHEN there = ANY (shared) THEN 'shared' ELSE 'outside' END AS used_side
        FROM placed
        WHERE here IS DISTINCT FROM there AND coalesce(here, '') !~ '^pg_temp' AND rolegate_wall.is_user_schema(there)
          AND NOT rolegate_wall.in_extension(used_class, used)
    )
    SELECT format(CASE WHEN inherited THEN '%2$s inherits from %1$s' ELSE '%s uses %s' END,
                  pg_describe_object(class, object, 0), pg_describe_object(used_class, used, 0))
    FROM sided
    WHERE user_side <> used_side AND CASE
        -- A parent shows its children's rows, and runs their code.
        WHEN inherited THEN ARRAY[user_side, used_side] && '{own,shared}'
        WHEN EXISTS (SELECT FROM pg_inherits WHERE inhrelid = object AND inhparent = used) THEN false
        WHEN user_side = 'outside' THEN used_side = 'own' AND rolegate_wall.takes_code(used_class, used)
        ELSE used_side IN ('own', 'other') END
$$;

-- The objects in some schemas that may run tenant code with the rights of an owner who is stronger than the account.
CREATE FUNCTION rolegate_wall.overpowered(schemas name[], own name[], shared name[])
RETURNS TABLE (class oid, object oid, owner name) LANGUAGE sql STABLE AS $$
    WITH candidate AS MATERIALIZED (
        SELECT o.class, o.object, pg_get_userbyid(o.owner) AS owner
        FROM (SELECT tableoid, oid, proowner, pronamespace FROM pg_proc WHERE prosecdef
              UNION ALL SELECT tableoid, oid, relowner, relnamespace FROM pg_class WHERE relkind IN ('r', 'p', 'm')
             ) AS o (class, object, owner, namespace)
        JOIN pg_namespace n ON n.oid = o.namespace
        WHERE n.nspname = ANY (schemas) AND NOT starts_with(pg_get_userbyid(o.owner), rolegate_wall.prefix() || '_')
    ), strong AS MATERIALIZED (
        SELECT owner FROM (SELECT DISTINCT owner FROM candidate OFFSET 0) AS owners
        WHERE rolegate_wall.is_stronger(owner, own, shared)
    )
    SELECT * FROM candidate
    WHERE CASE WHEN owner IN (TABLE strong)
               THEN NOT rolegate_wall.in_extension(class, object) AND rolegate_wall.lends_owner(class, object) END
$$;

-- Code outside the account that runs as a stronger role, and that the account can lead to its own. No search path prevents
-- that: a trigger, a policy or a cast to JSON will do. The operator may accept these.
CREATE FUNCTION rolegate_wall.lenders(own name[], shared name[]) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT format(CASE o.class WHEN 'pg_proc'::regclass THEN '%s is SECURITY DEFINER, and the account can set it off'
                               ELSE '%s is filled from the account''s objects' END
                  || '; its owner %I has rights beyond the account''s', pg_describe_object(o.class, o.object, 0), o.owner)
    FROM rolegate_wall.overpowered(
        ARRAY(SELECT nspname FROM pg_namespace WHERE rolegate_wall.is_user_schema(nspname) AND nspname <> ALL (own)),
        own, shared) o
    WHERE CASE o.class WHEN 'pg_proc'::regclass THEN EXISTS (
            SELECT FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
            WHERE p.oid = o.object AND has_function_privilege('public', p.oid, 'EXECUTE') AND p.prorettype <> 'event_trigger'::regtype
              AND (n.nspname = ANY (shared) OR has_schema_privilege('public', n.oid, 'USAGE'))
            UNION ALL
            SELECT FROM rolegate_wall.reference r
            WHERE (r.used_class, r.used) = (o.class, o.object) AND rolegate_wall.schema_of(r.class, r.object) = ANY (own))
        ELSE (SELECT relkind = 'm' FROM pg_class WHERE oid = o.object) AND EXISTS (
            SELECT FROM rolegate_wall.reach(o.class, o.object, '{definition,query}') r
            WHERE rolegate_wall.schema_of(r.class, r.object) = ANY (own) AND NOT rolegate_wall.in_extension(r.class, r.object)) END
    UNION
    SELECT format('event trigger %I runs %s, also for Rolegate''s own roles', evtname, evtfoid::regprocedure)
    FROM pg_event_trigger JOIN pg_proc p ON p.oid = evtfoid
    WHERE evtenabled <> 'D' AND rolegate_wall.is_user_schema(rolegate_wall.schema_of(p.tableoid, p.oid)) AND p.probin IS NULL
$$;

CREATE FUNCTION rolegate_wall.links(own name[], shared name[], others name[]) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT rolegate_wall.crossings(own, shared, others)
    UNION
    SELECT format('%s is SECURITY DEFINER, and its owner %I has rights beyond the account''s',
                  pg_describe_object(class, object, 0), owner)
    FROM rolegate_wall.overpowered(own, own, shared) WHERE class = 'pg_proc'::regclass
    UNION
    SELECT format('%s runs code as its owner %I, who is NOINHERIT and has rights beyond the account''s',
                  pg_describe_object(class, object, 0), owner)
    FROM rolegate_wall.overpowered(own, own, shared) JOIN pg_roles ON rolname = owner
    WHERE class = 'pg_class'::regclass AND NOT (rolinherit OR rolsuper)
      AND current_setting('server_version_num')::integer < 160000
    UNION
    SELECT format('PUBLIC has %s on schema %I', privilege, nspname)
    FROM pg_namespace, unnest('{USAGE,CREATE}'::text[]) AS privilege
    WHERE others <> '{}' AND nspname = ANY (own || others) AND has_schema_privilege('public', oid, privilege)
    UNION
    -- PostgreSQL records no dependency on its own catalogs, and a view reads them with its owner's rights.
    SELECT format('%s shows the system catalog unfiltered', pg_describe_object(c.tableoid, c.oid, 0))
    FROM pg_rewrite w JOIN pg_class c ON c.oid = w.ev_class JOIN pg_namespace n ON n.oid = c.relnamespace,
         regexp_matches(w.ev_action::text, ':relid ([0-9]+) ', 'g') AS used
    WHERE others <> '{}' AND n.nspname = ANY (own || shared || others) AND used[1]::oid BETWEEN 1 AND 16383
      AND NOT starts_with(pg_get_userbyid(c.relowner), rolegate_wall.prefix() || '_')
      AND NOT rolegate_wall.in_extension(c.tableoid, c.oid)
$$;
