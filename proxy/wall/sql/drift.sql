-- How PostgreSQL differs from the copy of the policy. Each difference comes with the statement that repairs it, so
-- the event triggers, convergence and the doctor share one account of what is right.
--
-- The planner settings keep every lookup on an index, so that the cost doesn't depend on other accounts' objects.

-- Which upstream privilege a rule confers. A table's privileges reach its columns' sequences.
CREATE VIEW rolegate_wall.conferred (kind, source, privilege, upstream) AS VALUES
    ('TABLE', 'TABLE', 'SELECT', 'SELECT'),
    ('TABLE', 'TABLE', 'INSERT', 'INSERT'),
    ('TABLE', 'TABLE', 'UPDATE', 'UPDATE'),
    ('TABLE', 'TABLE', 'DELETE', 'DELETE'),
    ('TABLE', 'TABLE', 'TRUNCATE', 'TRUNCATE'),
    ('TABLE', 'TABLE', 'REFERENCES', 'REFERENCES'),
    ('VIEW', 'VIEW', 'SELECT', 'SELECT'),
    ('VIEW', 'VIEW', 'INSERT', 'INSERT'),
    ('VIEW', 'VIEW', 'UPDATE', 'UPDATE'),
    ('VIEW', 'VIEW', 'DELETE', 'DELETE'),
    ('SEQUENCE', 'SEQUENCE', 'USAGE', 'USAGE'),
    ('SEQUENCE', 'SEQUENCE', 'SELECT', 'SELECT'),
    ('SEQUENCE', 'SEQUENCE', 'UPDATE', 'UPDATE'),
    ('SEQUENCE', 'TABLE', 'INSERT', 'USAGE'),
    ('SEQUENCE', 'TABLE', 'UPDATE', 'USAGE'),
    ('SEQUENCE', 'TABLE', 'SELECT', 'SELECT'),
    ('SEQUENCE', 'TABLE', 'UPDATE', 'UPDATE'),
    ('FUNCTION', 'FUNCTION', 'EXECUTE', 'EXECUTE');

CREATE FUNCTION rolegate_wall.grantee_name(role oid) RETURNS name
LANGUAGE sql STABLE RETURN CASE role WHEN 0 THEN 'public' ELSE pg_get_userbyid(role) END;

CREATE FUNCTION rolegate_wall.regrant(wanted boolean, privileges text, target text, grantee name,
                                      OUT problem text, OUT repair text)
LANGUAGE sql STABLE AS $$
    SELECT format(CASE WHEN wanted THEN '%3$s lacks %1$s on %2$s' ELSE '%3$s has %1$s on %2$s without a grant' END,
                  privileges, target, grantee),
           format(CASE WHEN wanted THEN 'GRANT %s ON %s TO %I' ELSE 'REVOKE %s ON %s FROM %I CASCADE' END,
                  privileges, target, grantee)
$$;

-- The ACLs of some relations and routines in one schema. Among adopted objects only Rolegate's roles are compared,
-- less the two that stand for PUBLIC on a function: see rolegate_wall.note_author.
CREATE FUNCTION rolegate_wall.acl_drift(s rolegate.schema, d rolegate.database, relations oid[], routines oid[])
RETURNS TABLE (problem text, repair text, owned_by name) LANGUAGE plpgsql STABLE
SET jit = off SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_hashjoin = off SET enable_mergejoin = off AS $$
DECLARE
    admin pg_catalog.name := rolegate_wall.owner_role(d.admin_id, d.id);
    direct pg_catalog.oid := CASE WHEN d.adopted THEN to_regrole(rolegate_wall.direct_role()) END;
BEGIN
    RETURN QUERY
    WITH target AS MATERIALIZED (
        SELECT c.oid, CASE WHEN c.relkind = 'S' THEN 'SEQUENCE' WHEN c.relkind IN ('v', 'm') THEN 'VIEW' ELSE 'TABLE' END
                   AS kind,
               pg_get_userbyid(c.relowner) AS owner, c.relacl AS acl,
               acldefault(CASE c.relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", c.relowner) AS initial,
               o.key, o.original_owner,
               CASE c.relkind WHEN 'S' THEN (
                   SELECT t.key FROM rolegate.object t WHERE t.relation = rolegate_wall.table_of(c.oid)::regclass)
               END AS table_key,
               -- A write would go on, with an old owner's rights, to what is not the account's.
               CASE WHEN d.adopted AND c.relhasrules THEN EXISTS (
                   SELECT FROM rolegate_wall.exposed_by(c.oid, (rolegate_wall.sides(d.id)).own)) ELSE false END AS exposing
        FROM unnest(relations) AS listed (oid) JOIN pg_class c USING (oid)
        LEFT JOIN rolegate.object o ON o.relation = c.oid::regclass
        WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm', 'S')
        UNION ALL
        SELECT p.oid, 'FUNCTION', pg_get_userbyid(p.proowner), p.proacl, acldefault('f', p.proowner),
               o.key, o.original_owner, NULL, false
        FROM unnest(routines) AS listed (oid) JOIN pg_proc p USING (oid)
        LEFT JOIN rolegate.object o ON o.routine = p.oid::regprocedure
    )
    SELECT fix.problem, fix.repair, t.owner
    FROM target t
    CROSS JOIN LATERAL (
        SELECT grantee, wanted, string_agg(privilege, ', ' ORDER BY privilege) AS privileges
        FROM (
            SELECT grantee, privilege, bool_or(wanted) AS wanted
            FROM (
                SELECT rolegate_wall.grantee_name(a.grantee), a.privilege_type, a.is_grantable, false
                FROM aclexplode(coalesce(t.acl, t.initial)) a
                UNION ALL
                SELECT r.grantee, c.upstream, false, true
                FROM (VALUES (t.kind, t.key), ('TABLE', t.table_key)) AS source (kind, key)
                CROSS JOIN LATERAL (
                    SELECT grantee, privilege FROM rolegate.rule WHERE database_id = d.id AND object_key = source.key
                    UNION ALL
                    SELECT grantee, privilege FROM rolegate.rule
                    WHERE database_id = d.id AND object_key IS NULL AND object_type = source.kind
                      AND (schema_key IS NULL OR schema_key = s.key)
                      -- The admin's owner role is a member of the other owner roles, and needs no entry of its own.
                      AND (grantee <> admin OR NOT starts_with(t.owner, rolegate_wall.prefix() || '_o'))
                ) r
                JOIN rolegate_wall.conferred c ON (c.kind, c.source, c.privilege) = (t.kind, source.kind, r.privilege)
                WHERE source.key IS NOT NULL
                  AND (NOT s.read_only OR c.upstream IN ('SELECT', 'EXECUTE'))
                  AND (NOT d.restricted OR c.upstream IN ('SELECT', 'EXECUTE', 'DELETE', 'TRUNCATE'))
                UNION ALL
                SELECT t.owner, a.privilege_type, false, true
                FROM aclexplode(t.initial) a
                WHERE a.grantee <> 0
                  AND (NOT d.restricted OR a.privilege_type IN ('SELECT', 'EXECUTE', 'DELETE', 'TRUNCATE', 'MAINTAIN')
                       -- A DELETE checks foreign keys as the owner, with a row lock that takes UPDATE.
                       OR a.privilege_type = 'UPDATE' AND EXISTS (
                           SELECT FROM pg_trigger g WHERE g.tgrelid = t.oid AND g.tgconstrrelid <> 0))
                UNION ALL
                -- An adopted object's original owner keeps its privileges, whoever owns the object now.
                SELECT p.upstream, a.privilege_type, false, true
                FROM rolegate.principal p, aclexplode(t.initial) a
                WHERE t.original_owner IS NOT NULL AND a.grantee <> 0 AND p.database_id = d.id AND p.kind = 'owner'
                  AND p.details ? 'original' AND p.details->>'original' = t.original_owner
                UNION ALL
                -- Stand-ins are in neither of the roles that stand for PUBLIC, and run their tables' code.
                SELECT p.upstream, 'EXECUTE', false, true
                FROM rolegate.principal p, aclexplode(t.acl) a
                WHERE d.adopted AND t.kind = 'FUNCTION' AND a.grantee = direct AND p.database_id = d.id AND p.kind = 'owner'
                  AND p.details ? 'original'
            ) AS entry (grantee, privilege, grantable, wanted)
            WHERE NOT d.adopted OR (
                (grantee <> t.owner OR NOT rolegate_wall.is_stand_in(grantee))
                AND NOT (wanted AND t.exposing AND privilege <> 'SELECT')
                AND rolegate_wall.is_ours(grantee) AND (t.kind <> 'FUNCTION' OR grantee !~ '_(a|direct)[0-9]+$')
                AND (NOT s.read_only OR grantee ~ format('_o[0-9]+_%s$', d.id)))
            GROUP BY grantee, privilege, grantable HAVING bool_or(wanted) = bool_and(wanted)
        ) AS differing
        GROUP BY grantee, wanted
    ) AS change
    CROSS JOIN LATERAL rolegate_wall.regrant(
        change.wanted, change.privileges,
        CASE t.kind WHEN 'FUNCTION' THEN 'ROUTINE ' || t.oid::regprocedure WHEN 'SEQUENCE' THEN 'SEQUENCE ' || t.oid::regclass
                    ELSE 'TABLE ' || t.oid::regclass END,
        change.grantee) AS fix
    ORDER BY change.wanted;
END $$;

CREATE FUNCTION rolegate_wall.schema_acl_drift(s rolegate.schema, d rolegate.database)
RETURNS TABLE (problem text, repair text) LANGUAGE plpgsql STABLE AS $$
DECLARE
    everyone pg_catalog.name := rolegate_wall.account_role(d.account_id);
    -- PostgreSQL leaves a schema off the search path of a role that lacks USAGE, and definitions are printed by that path.
    reader pg_catalog.name := rolegate_wall.prefix() || '_reader';
BEGIN
    RETURN QUERY
    SELECT fix.problem, fix.repair
    FROM pg_namespace n
    CROSS JOIN LATERAL (
        SELECT grantee, privilege, bool_or(wanted) AS wanted
        FROM (
            SELECT rolegate_wall.grantee_name(a.grantee), a.privilege_type, a.is_grantable, false
            FROM aclexplode(coalesce(n.nspacl, acldefault('n', n.nspowner))) a
            UNION ALL VALUES (everyone, 'USAGE', false, true), (reader, 'USAGE', false, true),
                             (pg_get_userbyid(n.nspowner), 'USAGE', false, true),
                             (pg_get_userbyid(n.nspowner), 'CREATE', false, true)
        ) AS entry (grantee, privilege, grantable, wanted)
        WHERE NOT d.adopted OR grantee IN (everyone, reader)
           OR NOT s.read_only AND rolegate_wall.is_ours(grantee) AND NOT rolegate_wall.is_stand_in(grantee)
        GROUP BY grantee, privilege, grantable HAVING bool_or(wanted) = bool_and(wanted)
    ) AS change
    CROSS JOIN LATERAL rolegate_wall.regrant(
        change.wanted, change.privilege, format('SCHEMA %I', n.nspname), change.grantee) AS fix
    WHERE n.nspname = s.upstream
    ORDER BY change.wanted;
END $$;

CREATE FUNCTION rolegate_wall.anchoring(role name) RETURNS text LANGUAGE sql STABLE
RETURN rolegate_wall.planting(role, '', 'RETURNS void LANGUAGE sql AS ''''');

-- Owners and keys. These come first, because the right ACL depends on both.
CREATE FUNCTION rolegate_wall.ownership_drift(database bigint) RETURNS TABLE (problem text, repair text)
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET enable_hashjoin = off SET enable_mergejoin = off AS $$
DECLARE
    d rolegate.database;
    s rolegate.schema;
    namespace pg_catalog.oid;
BEGIN
    SELECT * INTO d FROM rolegate.database known WHERE id = database;

    -- REASSIGN OWNED fires no event trigger. It fails for a role that owns something which it can't hand over.
    RETURN QUERY
    SELECT format('%s has no anchor', p.upstream), rolegate_wall.anchoring(p.upstream)
    FROM rolegate.principal p
    WHERE p.account_id = d.account_id AND to_regrole(quote_ident(p.upstream)) IS NOT NULL
      AND (p.kind = 'role' OR p.kind IN ('owner', 'schema_owner') AND p.database_id = d.id)
      -- A role that has none of the account's users and roles as a member is on its way out.
      AND (p.kind = 'schema_owner' OR p.id = d.admin_id OR EXISTS (
          SELECT FROM pg_auth_members m WHERE m.roleid = to_regrole(quote_ident(p.upstream))
          AND pg_get_userbyid(m.member) ~ ('^' || rolegate_wall.prefix() || '_[bour][0-9]') OFFSET 0))
      AND NOT EXISTS (
          SELECT FROM pg_proc f
          WHERE f.proname = p.upstream AND f.pronamespace = 'rolegate_anchor'::regnamespace
            AND pg_get_userbyid(f.proowner) = p.upstream OFFSET 0);

    IF d.adopted THEN
        RETURN QUERY SELECT * FROM rolegate_wall.confinement_drift(d);
    END IF;

    FOR s IN SELECT * FROM rolegate.schema known WHERE database_id = database LOOP
        namespace := rolegate_wall.namespace(s.upstream);
        IF namespace IS NULL THEN
            RETURN QUERY SELECT format('schema %I is recorded but does not exist', s.upstream),
                                format('DELETE FROM rolegate.schema known WHERE key = %s AND upstream = %L', s.key, s.upstream);
            CONTINUE;
        END IF;
        IF NOT d.adopted AND rolegate_wall.owner_of('pg_namespace'::regclass, namespace) <> rolegate_wall.schema_owner(d.id)
        THEN
            RETURN QUERY SELECT format('schema %I has the wrong owner', s.upstream),
                                format('ALTER SCHEMA %I OWNER TO %I', s.upstream, rolegate_wall.schema_owner(d.id));
        END IF;

        RETURN QUERY
        WITH member AS MATERIALIZED (
            SELECT c.class, c.object, CASE c.class
                WHEN 'pg_class'::regclass THEN (SELECT pg_get_userbyid(relowner) FROM pg_class WHERE oid = c.object)
                ELSE rolegate_wall.owner_of(c.class, c.object) END AS owner
            FROM rolegate_wall.contents(namespace) c
        ), doubtful AS MATERIALIZED (
            SELECT m.*, rolegate_wall.rightful_owner(m.class, m.object, m.owner, d) AS rightful
            FROM member m
            WHERE NOT s.read_only AND m.owner NOT LIKE format('%s\_o%%\_%s', rolegate_wall.prefix(), d.id)
        )
        SELECT format('%s has no key', pg_describe_object(m.class, m.object, 0)),
               format('SELECT rolegate_wall.register(%s, %s)', m.class, m.object)
        FROM member m
        WHERE CASE m.class
            WHEN 'pg_class'::regclass THEN NOT EXISTS (
                SELECT FROM rolegate.object o WHERE o.relation = m.object::regclass OFFSET 0)
            WHEN 'pg_proc'::regclass THEN NOT EXISTS (
                SELECT FROM rolegate.object o WHERE o.routine = m.object::regprocedure OFFSET 0) END
        UNION ALL
        SELECT format('%s is owned by %s, not by %s', pg_describe_object(class, object, 0), owner, rightful),
               CASE WHEN rolegate_wall.stewards_for(d.account_id, owner)
                    THEN format('SELECT rolegate_wall.give_rightfully(%s, %s, %L, %s)', class, object, owner, d.id)
                    ELSE rolegate_wall.giving(class, object, rightful) END
        FROM doubtful WHERE rightful <> owner;
    END LOOP;
END $$;

-- Privileges. A row without a `problem` is tidying that isn't worth a report.
CREATE FUNCTION rolegate_wall.grant_drift(database bigint) RETURNS TABLE (problem text, repair text)
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET enable_bitmapscan = off SET enable_hashjoin = off SET enable_mergejoin = off AS $$
DECLARE
    d rolegate.database;
    s rolegate.schema;
    builders pg_catalog.name := rolegate_wall.schema_owner(database);
    relations pg_catalog.oid[];
    routines pg_catalog.oid[];
    delegated boolean;
BEGIN
    SELECT * INTO d FROM rolegate.database known WHERE id = database;
    delegated := d.adopted AND rolegate_wall.delegate() IS NOT NULL;

    RETURN QUERY
    SELECT fix.*
    FROM to_regrole(quote_ident(rolegate_wall.account_role(d.account_id))) AS everyone,
         unnest(ARRAY['CONNECT', 'TEMPORARY']) AS privilege,
         rolegate_wall.regrant(true, privilege, format('DATABASE %I', d.upstream), pg_get_userbyid(everyone)) AS fix
    WHERE NOT d.translated AND NOT has_database_privilege(everyone::oid, d.upstream::text, privilege);

    -- PostgreSQL wants rights on the schema from whoever creates, indexes, renames, or drops what others own.
    RETURN QUERY
    SELECT CASE WHEN NOT rolegate_wall.has_rights_of(upstream, builders)
                THEN format('%s is not a member of %s', upstream, builders) END,
           CASE WHEN builds THEN format('GRANT %I TO %I', builders, upstream)
                WHEN current_setting('server_version_num')::integer < 160000 THEN format('REVOKE %I FROM %I', builders, upstream)
                ELSE format('REVOKE %I FROM %I GRANTED BY %s', builders, upstream, grantor::regrole) END
    FROM (
        SELECT p.upstream,
               (SELECT m.grantor FROM pg_auth_members m
                WHERE m.member = role AND m.roleid = to_regrole(quote_ident(builders)) LIMIT 1) AS grantor,
               EXISTS (SELECT FROM rolegate.rule r
                       WHERE r.database_id = d.id AND r.object_key IS NULL AND r.object_type = 'DATABASE'
                         AND r.grantee = p.upstream AND r.privilege ~ '^(CREATE|DROP|ALL)' OFFSET 0)
               OR EXISTS (SELECT FROM rolegate.schema known WHERE database_id = d.id AND owner_id = p.id OFFSET 0)
               OR EXISTS (SELECT FROM pg_shdepend  -- The first is its anchor.
                          WHERE refclassid = 'pg_authid'::regclass AND refobjid = role AND deptype = 'o' OFFSET 1)
               AS builds
        FROM rolegate.principal p, to_regrole(quote_ident(p.upstream)) AS role
        WHERE p.account_id = d.account_id AND p.database_id = d.id AND p.kind = 'owner' AND NOT p.details ? 'original'
          AND role IS NOT NULL
        OFFSET 0
    ) AS owners
    WHERE builds <> (grantor IS NOT NULL);

    IF d.adopted THEN
        RETURN QUERY SELECT * FROM rolegate_wall.stand_in_drift(d);
    END IF;

    FOR s IN SELECT * FROM rolegate.schema known WHERE database_id = database LOOP
        SELECT array_agg(object) FILTER (WHERE class = 'pg_class'::regclass),
               array_agg(object) FILTER (WHERE class = 'pg_proc'::regclass)
        INTO relations, routines FROM rolegate_wall.contents(rolegate_wall.namespace(s.upstream));
        RETURN QUERY SELECT * FROM rolegate_wall.schema_acl_drift(s, d);
        CONTINUE WHEN relations IS NULL AND routines IS NULL;
        RETURN QUERY
        SELECT fix.problem, CASE WHEN rolegate_wall.stewards_for(d.account_id, fix.owned_by)
                                 THEN rolegate_wall.acting(d.account_id, fix.repair) ELSE fix.repair END
            || CASE WHEN delegated AND starts_with(fix.repair, 'REVOKE')
                    THEN format('; SELECT rolegate_wall.as_runner(%L)', fix.repair) ELSE '' END
        FROM rolegate_wall.acl_drift(s, d, relations, routines) fix;
        -- The policy has no column privileges.
        RETURN QUERY
        SELECT fix.*
        FROM unnest(relations) AS listed (attrelid) JOIN pg_attribute c USING (attrelid),
             aclexplode(c.attacl) a, rolegate_wall.grantee_name(a.grantee) AS holder,
             rolegate_wall.regrant(false, format('%s (%I)', a.privilege_type, c.attname),
                                   'TABLE ' || c.attrelid::regclass, holder) AS fix
        WHERE c.attacl IS NOT NULL AND NOT c.attisdropped
          AND (NOT d.adopted OR rolegate_wall.is_ours(holder) AND NOT rolegate_wall.is_stand_in(holder));
    END LOOP;
END $$;

-- Run repairs, and return the errors of those that had to be left for later. One that waits on a client doesn't
-- hold up the others, and only the first wait is a long one. It has no rights but its caller's.
--
-- Releases that know no steward call `repair`. They must find none, or they would put their own roles back.
CREATE FUNCTION rolegate_wall.run_repairs(statements text[], patience text) RETURNS text[] LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET lock_timeout = 0 AS $$
DECLARE
    postponed pg_catalog.text[] := '{}';
    statement pg_catalog.text;
BEGIN
    PERFORM set_config('lock_timeout', patience, true);
    -- An adopted database may have event triggers of its own, which write to tables that tenants can add triggers to.
    PERFORM rolegate_wall.silence_triggers() FROM rolegate.database
    WHERE upstream = current_database() AND NOT translated AND adopted LIMIT 1;
    FOREACH statement IN ARRAY statements LOOP
        BEGIN
            EXECUTE statement;
        EXCEPTION
            WHEN lock_not_available OR deadlock_detected THEN
                postponed := postponed || sqlerrm;
                PERFORM set_config('lock_timeout', '5ms', true);
            -- Another session changed or dropped the object meanwhile ("tuple concurrently updated" is XX000).
            WHEN internal_error OR undefined_table OR undefined_function OR undefined_object OR invalid_schema_name
                OR unique_violation OR dependent_objects_still_exist OR invalid_grant_operation
                OR serialization_failure THEN
                postponed := postponed || sqlerrm;
            WHEN insufficient_privilege THEN
                postponed := postponed || ('denied: ' || sqlerrm);
        END;
    END LOOP;
    RETURN postponed;
END $$;
