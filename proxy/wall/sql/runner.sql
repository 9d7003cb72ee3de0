-- The ordinary role as which Rolegate may run. See proxy/runner.py.

CREATE FUNCTION rolegate_wall.runner() RETURNS name LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT pg_get_userbyid(min(member)) FROM pg_auth_members
            WHERE roleid = to_regrole(rolegate_wall.prefix() || '_runner'));
END $$;

-- Whether a superuser installed Rolegate. If not, the catalog is open, and tenants stay out of the home database.
CREATE FUNCTION rolegate_wall.is_closed() RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN rolegate_wall.is_superuser(rolegate_wall.owner_of('pg_namespace'::regclass, 'rolegate'::regnamespace));
END $$;

-- The runner, if it has its rights from `rolegate init`.
CREATE FUNCTION rolegate_wall.delegate() RETURNS name LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN CASE WHEN rolegate_wall.is_closed() THEN rolegate_wall.runner() END;
END $$;

-- The migrations' versions of the next three know only a superuser. No tenant has CREATEROLE.

CREATE OR REPLACE FUNCTION rolegate.backends_of(holder text) RETURNS SETOF integer LANGUAGE sql AS $$
    SELECT a.pid FROM pg_stat_get_activity(NULL) a JOIN pg_roles r ON r.oid = a.usesysid
    WHERE a.application_name = holder AND (r.rolsuper OR r.rolcreaterole)
$$;

CREATE OR REPLACE FUNCTION rolegate.note_ddl() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('application_name') LIKE 'rolegate store %'
       AND (SELECT rolsuper OR rolcreaterole FROM pg_roles WHERE rolname = session_user) THEN
        RETURN;
    END IF;
    INSERT INTO rolegate.recent_ddl (account_id, began)
    SELECT DISTINCT d.account_id, now()
    FROM pg_event_trigger_ddl_commands() c
    JOIN rolegate.schema s ON s.upstream = coalesce(c.schema_name, c.object_identity)::name
    JOIN rolegate.database d ON d.id = s.database_id;
END $$;

CREATE OR REPLACE FUNCTION rolegate.reserve_role(key bytea, role bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM rolegate.check_key(key);
    EXECUTE format('CREATE ROLE %I %s', rolegate_wall.upstream_role(role), 'ADMIN ' || quote_ident(rolegate_wall.runner()));
END $$;

-- What a superuser has made, and the runner can't manage until it is handed over. Roles and databases are the cluster's.
CREATE FUNCTION rolegate_wall.delegation_drift() RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH given AS MATERIALIZED (
        SELECT rolname AS runner, oid AS id, rolegate_wall.prefix() AS prefix FROM pg_roles WHERE rolname = rolegate_wall.delegate()
    ), managed AS MATERIALIZED (
        SELECT r.oid, r.rolname, r.rolname ~ '_[dk][0-9]+$' AS inherited,  -- See proxy/wall/roles.py.
               current_setting('server_version_num')::integer >= 160000 AS needs_option  -- Before, CREATEROLE is enough.
        FROM given, pg_roles r
        WHERE r.rolname ~ ('^' || prefix || '_([a-z]+[0-9][0-9_]*|tenant|stewards)$')
    )
    SELECT format('database %I is not owned by %s', datname, runner), format('ALTER DATABASE %I OWNER TO %I', datname, runner)
    FROM given, pg_database
    WHERE (datname = current_database() OR datname ~ ('^' || prefix || '_db[0-9]+$')) AND datdba <> id
    UNION ALL
    SELECT format('%s may not set %s', runner, name), format('GRANT SET ON PARAMETER %s TO %I', name, runner)
    FROM given, unnest('{session_replication_role,log_parameter_max_length,log_error_verbosity}'::text[]) AS name
    WHERE NOT has_parameter_privilege(id, name, 'SET')
    UNION ALL
    SELECT format('%s may not manage role %s', runner, rolname),
           format('GRANT %I TO %I %s', rolname, runner,
                  CASE WHEN needs_option THEN format('WITH ADMIN TRUE, INHERIT %1$s, SET %1$s', inherited::text) END)
    FROM given, managed r
    WHERE (needs_option OR inherited) AND NOT EXISTS (
        SELECT FROM pg_auth_members WHERE (roleid, member) = (r.oid, id) AND (admin_option OR NOT needs_option))
    UNION ALL
    -- A membership can be ended only by its grantor, and a superuser's are recorded as the first superuser's.
    SELECT format('%s may not end the membership of %s in %s', runner, holder, rolname),
           format('GRANT %1$I TO %2$I WITH ADMIN %3$s, INHERIT %4$s, SET %5$s GRANTED BY %6$I; REVOKE %1$I FROM %2$I GRANTED BY %7$s',
                  rolname, holder, options->'admin_option', options->'inherit_option', options->'set_option', runner,
                  m.grantor::regrole)
    FROM given, managed r JOIN pg_auth_members m ON m.roleid = r.oid, pg_get_userbyid(m.member) AS holder, to_jsonb(m) AS options
    WHERE needs_option AND m.grantor = 10 AND rolegate_wall.is_ours(holder) AND NOT rolegate_wall.is_service(holder)
$$;

-- An adopted object that stays with its owner is out of the stewards' reach. The runner gets the grant option instead.

CREATE FUNCTION rolegate_wall.granting_on(class oid, object oid, s rolegate.schema, OUT target text, OUT privileges text[])
LANGUAGE sql STABLE AS $$
    SELECT 'ROUTINE ' || object::regprocedure, '{EXECUTE}'::text[] WHERE class = 'pg_proc'::regclass
    UNION ALL
    SELECT CASE relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || object::regclass,
           -- A write would go on with the owner's rights. A superuser's view may come to read the catalog at any time.
           CASE WHEN s.read_only OR relhasrules AND (rolegate_wall.is_superuser(pg_get_userbyid(relowner)) OR EXISTS (
                         SELECT FROM rolegate_wall.exposed_by(object, (rolegate_wall.sides(s.database_id)).own))) THEN '{SELECT}'
                WHEN relkind = 'S' THEN '{SELECT,UPDATE,USAGE}'
                ELSE '{SELECT,INSERT,UPDATE,DELETE,TRUNCATE,REFERENCES}' END::text[]
    FROM pg_class WHERE (tableoid, oid) = (class, object) AND relkind IN ('r', 'p', 'f', 'v', 'm', 'S')
$$;

-- Null if there is nothing to give. VOLATILE, to see an object that the command has just made.
CREATE FUNCTION rolegate_wall.delegating(class oid, object oid, s rolegate.schema) RETURNS text LANGUAGE sql AS $$
    SELECT CASE WHEN privileges = '{SELECT}' AND starts_with(target, 'TABLE')
                THEN format('REVOKE INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES ON %s FROM %I CASCADE; ', target, runner) ELSE '' END
        || format('GRANT %s ON %s TO %I WITH GRANT OPTION', array_to_string(privileges, ', '), target, runner)
    FROM rolegate_wall.granting_on(class, object, s), rolegate_wall.delegate() AS runner
    WHERE runner <> rolegate_wall.owner_of(class, object) AND target IS NOT NULL
$$;

-- A privilege can be revoked only by its grantor. A superuser's REVOKE counts as the owner's.
CREATE FUNCTION rolegate_wall.as_runner(statement text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    before pg_catalog.text := current_setting('role');
BEGIN
    PERFORM set_config('role', rolegate_wall.runner(), true);
    EXECUTE statement;
    PERFORM set_config('role', before, true);
EXCEPTION WHEN insufficient_privilege THEN
    NULL;  -- It has no right on the object, and so has granted none.
END $$;

CREATE FUNCTION rolegate_wall.kept_object_drift() RETURNS TABLE (problem text, repair text)
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH kept AS MATERIALIZED (
        SELECT DISTINCT ON (m.class, m.object) m.class, m.object, s, runner, held.*, g.*
        FROM rolegate_wall.delegate() AS runner, rolegate.database d JOIN rolegate.schema s ON s.database_id = d.id,
             rolegate_wall.contents(rolegate_wall.namespace(s.upstream)) m,
             LATERAL (SELECT relowner, relacl::text FROM pg_class WHERE (tableoid, oid) = (m.class, m.object)
                      UNION ALL SELECT proowner, proacl::text FROM pg_proc WHERE (tableoid, oid) = (m.class, m.object)
                     ) AS held (owner, acl),
             rolegate_wall.granting_on(m.class, m.object, s) g
        WHERE d.adopted AND g.target IS NOT NULL AND pg_get_userbyid(owner) <> runner
          AND NOT rolegate_wall.is_ours(pg_get_userbyid(owner))
    )
    SELECT format('%s may not grant on %s', runner, target), rolegate_wall.delegating(class, object, s)
    FROM kept
    WHERE NOT privileges <@ ARRAY(
        SELECT privilege_type FROM aclexplode(acl::aclitem[]) WHERE pg_get_userbyid(grantee) = runner AND is_grantable)
    UNION ALL
    -- The owner's own DDL makes such grants too, and they are in nobody's way until the policy takes them back.
    SELECT NULL, format('REVOKE %1$s ON %2$s FROM %3$I; SELECT rolegate_wall.as_runner(%4$L)', a.privilege_type, target, holder,
                        format('GRANT %s ON %s TO %I', a.privilege_type, target, holder))
    FROM kept, aclexplode(acl::aclitem[]) a, pg_get_userbyid(a.grantee) AS holder
    WHERE a.grantor = owner AND a.privilege_type = ANY (privileges) AND holder ~ ('^' || rolegate_wall.prefix() || '_o[0-9]')
      AND current_setting('is_superuser')::boolean
$$;

-- The runner must not get code of its own to run in a superuser's session, where Rolegate's event triggers fire too. It owns
-- no function that they lead to but the stewards', which therefore stay as they are made. And should it get code to run as
-- the owner of the others, that code can run no DDL. proxy/trust makes the event trigger.
CREATE FUNCTION rolegate_wall.check_guard(actor name) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF rolegate_wall.is_service(actor) OR EXISTS (
        SELECT FROM pg_event_trigger_ddl_commands() c
        WHERE (c.schema_name = 'rolegate_anchor' OR c.classid = 'pg_extension'::regclass AND EXISTS (
                   SELECT FROM pg_extension WHERE oid = c.objid AND extnamespace = 'rolegate_anchor'::regnamespace))
          AND NOT EXISTS (SELECT FROM pg_proc f WHERE (f.tableoid, f.oid) = (c.classid, c.objid)
                          AND (f.pronargs = 0 OR rolegate_wall.is_stewards_function(f))))
    THEN
        PERFORM rolegate_wall.refuse('only a superuser may change the code that Rolegate''s event triggers run');
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.on_guard() RETURNS event_trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM rolegate_wall.check_guard(current_user) WHERE NOT current_setting('is_superuser')::boolean OR current_user <> session_user;
END $$;
