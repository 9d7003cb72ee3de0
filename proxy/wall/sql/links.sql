-- What would break the seal around an account's schemas in an adopted database.
--
-- `own` is the account's schemas, `shared` those that any account may only read, and `others` the other accounts' own.

CREATE FUNCTION rolegate_wall.is_user_schema(schema name) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN schema !~ '^(pg_|information_schema$|rolegate(_|$))';

-- Whether an old role may do more than the account may. Each does unless the account has the whole database, as each can
-- read the catalog.
CREATE FUNCTION rolegate_wall.is_stronger(role name, own name[]) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    subject pg_catalog.oid := (SELECT oid FROM pg_roles WHERE rolname = role);
    here pg_catalog.oid := (SELECT oid FROM pg_database WHERE datname = current_database());
BEGIN
    IF subject IS NULL THEN
        RETURN false;
    ELSIF EXISTS (
        SELECT FROM pg_namespace n
        WHERE rolegate_wall.is_user_schema(n.nspname) AND n.nspname <> ALL (own) AND (
            -- No account gets a schema that is part of an extension.
            NOT rolegate_wall.in_extension(n.tableoid, n.oid)
            OR EXISTS (SELECT FROM unnest('{USAGE,CREATE}'::text[]) AS privilege
                       WHERE has_schema_privilege(subject, n.oid, privilege) > has_schema_privilege('public', n.oid, privilege))
            OR EXISTS (SELECT FROM pg_class c, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) AS privilege
                       WHERE c.relnamespace = n.oid
                         AND has_table_privilege(subject, c.oid, privilege) > has_table_privilege('public', c.oid, privilege))))
    THEN
        RETURN true;
    END IF;
    RETURN EXISTS (
        WITH held AS MATERIALIZED (
            SELECT * FROM pg_roles
            WHERE rolname !~ '^(pg_database_owner|rg[0-9a-f]{8}_direct[0-9]+)$' AND pg_has_role(subject, oid, 'MEMBER'))
        SELECT FROM held r
        WHERE r.rolsuper OR r.rolcreaterole OR r.rolreplication OR r.rolbypassrls OR starts_with(r.rolname, 'pg_')
           OR EXISTS (SELECT FROM pg_auth_members WHERE member = r.oid AND admin_option)
           OR EXISTS (
               SELECT FROM pg_shdepend d
               WHERE (d.refclassid, d.refobjid) = ('pg_authid'::regclass, r.oid) AND CASE d.dbid
                   -- A grant on a built-in, such as pg_read_file. NOINHERIT roles get the catalog in that way.
                   WHEN here THEN d.objid < 16384 AND d.classid IN ('pg_class'::regclass, 'pg_proc'::regclass) AND r.rolinherit
                   WHEN 0 THEN d.classid <> 'pg_tablespace'::regclass AND (d.classid, d.objid) <> ('pg_database'::regclass, here)
                   ELSE d.objid >= 16384 END
               OFFSET 0));
END $$;

-- Each object that uses one on another side of the seal, where that lets rows or code cross.
CREATE FUNCTION rolegate_wall.crossings(own name[], shared name[], others name[]) RETURNS SETOF text
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE used AS MATERIALIZED (
        SELECT DISTINCT class, object, place = 'pg_inherits' AS inherited, used_class, used FROM rolegate_wall.reference
        WHERE used >= 16384 AND NOT (place = 'pg_trigger' AND runs = 'key')
    ), placed AS MATERIALIZED (
        SELECT used.*, rolegate_wall.schema_of(class, object) AS here, rolegate_wall.schema_of(used_class, used) AS there
        FROM used
    ), sided AS MATERIALIZED (
        SELECT class, object, inherited, used_class, used,
               CASE WHEN here = ANY (own) THEN 'own' WHEN here = ANY (others) THEN 'other'
                    WHEN here = ANY (shared) THEN 'shared' ELSE 'outside' END AS user_side,
               CASE WHEN there = ANY (own) THEN 'own' WHEN there = ANY (others) THEN 'other'
                    WHEN there = ANY (shared) THEN 'shared' ELSE 'outside' END AS used_side
        FROM placed
        WHERE coalesce(here, '') !~ '^pg_temp' AND rolegate_wall.is_user_schema(there)
          AND NOT rolegate_wall.in_extension(used_class, used)
    ), chained AS (
        -- What uses an object outside also uses all that that one does.
        SELECT * FROM sided WHERE user_side <> used_side
        UNION
        SELECT c.class, c.object, false, next.used_class, next.used, c.user_side, next.used_side
        FROM chained c JOIN sided next ON (next.class, next.object) = (c.used_class, c.used)
        WHERE c.used_side = 'outside'
    )
    SELECT format(CASE WHEN inherited THEN '%2$s inherits from %1$s' ELSE '%s uses %s' END,
                  pg_describe_object(class, object, 0), pg_describe_object(used_class, used, 0))
    FROM chained
    WHERE user_side <> used_side AND CASE
        -- A parent shows its children's rows, and runs their code.
        WHEN inherited THEN ARRAY[user_side, used_side] && '{own,shared}'
        WHEN EXISTS (SELECT FROM pg_inherits WHERE inhrelid = object AND inhparent = used) THEN false
        WHEN user_side = 'outside' THEN used_side = 'own' AND rolegate_wall.takes_code(used_class, used)
        ELSE used_side IN ('own', 'other') END
    UNION
    -- PostgreSQL records no dependency on its own catalogs, and a view reads them with its owner's rights.
    SELECT format('%s shows the system catalog unfiltered', pg_describe_object(c.tableoid, c.oid, 0))
    FROM pg_rewrite w JOIN pg_class c ON c.oid = w.ev_class JOIN pg_namespace n ON n.oid = c.relnamespace,
         regexp_matches(w.ev_action::text, ':relid ([0-9]+) ', 'g') AS named
    WHERE others <> '{}' AND named[1]::oid BETWEEN 1 AND 16383
      AND (n.nspname = ANY (own || shared || others) OR (c.tableoid, c.oid) IN (SELECT used_class, used FROM chained))
      AND NOT starts_with(pg_get_userbyid(c.relowner), rolegate_wall.prefix() || '_')
      AND NOT rolegate_wall.in_extension(c.tableoid, c.oid)
$$;

-- The functions and relations that an old role owns which is stronger than the account, where PostgreSQL may take on
-- their owner.
CREATE FUNCTION rolegate_wall.strongly_owned(own name[]) RETURNS TABLE (class oid, object oid, kind "char", schema name, owner name)
LANGUAGE sql STABLE AS $$
    WITH candidate AS MATERIALIZED (
        SELECT o.class, o.object, o.kind, n.nspname, pg_get_userbyid(o.owner) AS owner
        FROM (SELECT tableoid, oid, 'f'::"char", proowner, pronamespace FROM pg_proc WHERE prosecdef
              UNION ALL SELECT tableoid, oid, relkind, relowner, relnamespace FROM pg_class WHERE relkind IN ('r', 'p', 'm')
             ) AS o (class, object, kind, owner, namespace)
        JOIN pg_namespace n ON n.oid = o.namespace
        WHERE rolegate_wall.is_user_schema(n.nspname) AND NOT starts_with(pg_get_userbyid(o.owner), rolegate_wall.prefix() || '_')
    ), strong AS MATERIALIZED (
        SELECT owner FROM (SELECT DISTINCT owner FROM candidate OFFSET 0) AS owners WHERE rolegate_wall.is_stronger(owner, own)
    )
    SELECT * FROM candidate WHERE owner IN (TABLE strong)
$$;

-- The account's objects that may run code with the rights of a stronger owner. Adoption takes them from that owner.
CREATE FUNCTION rolegate_wall.overpowered(own name[]) RETURNS TABLE (class oid, object oid, owner name) LANGUAGE sql STABLE AS $$
    SELECT class, object, owner FROM rolegate_wall.strongly_owned(own)
    WHERE CASE WHEN schema = ANY (own) AND NOT rolegate_wall.in_extension(class, object)
               THEN rolegate_wall.lends_owner(class, object)
                    OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = object AND NOT tgisinternal) END
$$;

-- Whatever runs code as a stronger role, and is not the account's to take. Such code can use the account's objects by name,
-- and so come to run the account's code, so none is ruled out as unreachable. The operator may accept these.
CREATE FUNCTION rolegate_wall.lenders(own name[]) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT format('%s %s; its owner %I has rights beyond the account''s', pg_describe_object(class, object, 0), how, owner)
    FROM rolegate_wall.strongly_owned(own) o, LATERAL (SELECT CASE
        WHEN rolegate_wall.in_extension(class, object) THEN (
            SELECT 'is SECURITY DEFINER' FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang
            WHERE (p.tableoid, p.oid) = (class, object) AND l.lanname NOT IN ('c', 'internal'))
        WHEN schema = ANY (own) THEN NULL
        WHEN kind = 'f' THEN 'is SECURITY DEFINER'
        WHEN kind = 'm' THEN 'is filled from a query that runs as its owner'
        WHEN EXISTS (SELECT FROM pg_constraint WHERE conrelid = object AND contype = 'f'
                     AND rolegate_wall.schema_of(class, confrelid) = ANY (own))
            THEN 'has a foreign key to a table of the account''s'
        -- A key is looked up as the owner of the table that it refers to, after any cast.
        WHEN EXISTS (SELECT FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
                     WHERE confrelid = object AND rolegate_wall.schema_of('pg_type'::regclass, atttypid) = ANY (own))
            THEN 'is referred to by a foreign key of a type of the account''s'
        -- A foreign key's action writes as the table's owner, and maintenance evaluates its definition as that role.
        WHEN EXISTS (SELECT FROM rolegate_wall.code_in(class, object, CASE WHEN EXISTS (
                SELECT FROM pg_constraint WHERE conrelid = object AND ARRAY[confdeltype, confupdtype] && '{c,n,d}')
            THEN '{definition,write}' ELSE '{definition}' END::text[]))
            THEN 'runs code as its owner' END OFFSET 0) AS found (how)
    WHERE how IS NOT NULL
    UNION
    SELECT format('subscription %I writes with the rights of %I', subname, pg_get_userbyid(subowner))
    FROM pg_subscription WHERE subdbid = (SELECT oid FROM pg_database WHERE datname = current_database())
    UNION
    SELECT format('event trigger %I runs %s, also for Rolegate''s own roles', evtname, evtfoid::regprocedure)
    FROM pg_event_trigger JOIN pg_proc p ON p.oid = evtfoid
    WHERE evtenabled <> 'D' AND rolegate_wall.is_user_schema(rolegate_wall.schema_of(p.tableoid, p.oid)) AND p.probin IS NULL
$$;

CREATE FUNCTION rolegate_wall.links(own name[], shared name[], others name[]) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT rolegate_wall.crossings(own, shared, others)
    UNION
    SELECT format('%s can run code as its owner %I, who is NOINHERIT and has rights beyond the account''s',
                  pg_describe_object(class, object, 0), owner)
    FROM rolegate_wall.strongly_owned(own) JOIN pg_roles ON rolname = owner
    WHERE current_setting('server_version_num')::integer < 160000 AND NOT (rolinherit OR rolsuper) AND schema = ANY (own)
      AND NOT rolegate_wall.in_extension(class, object)
    UNION
    SELECT format('PUBLIC has %s on schema %I', privilege, nspname)
    FROM pg_namespace, unnest('{USAGE,CREATE}'::text[]) AS privilege
    WHERE others <> '{}' AND nspname = ANY (own || others) AND has_schema_privilege('public', oid, privilege)
$$;
