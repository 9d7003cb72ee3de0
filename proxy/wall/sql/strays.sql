-- What only the doctor looks for, because it takes a pass over every account.

CREATE FUNCTION rolegate_wall.stray_drift() RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    -- Privileges of an account's roles on what is not the account's.
    SELECT fix.*
    FROM rolegate.principal p
    JOIN pg_shdepend d ON d.refclassid = 'pg_authid'::regclass AND d.refobjid = to_regrole(quote_ident(p.upstream))
    CROSS JOIN pg_identify_object(d.classid, d.objid, 0) AS o
    CROSS JOIN rolegate_wall.regrant(false, 'ALL', CASE d.classid::regclass::text
        WHEN 'pg_class' THEN 'TABLE' WHEN 'pg_proc' THEN 'ROUTINE' WHEN 'pg_parameter_acl' THEN 'PARAMETER'
        WHEN 'pg_foreign_server' THEN 'FOREIGN SERVER' ELSE replace(upper(o.type COLLATE "C"), '-', ' ') END || ' ' || o.identity,
        p.upstream) AS fix
    WHERE d.deptype = 'a' AND d.classid <> ALL ('{pg_largeobject,pg_default_acl,pg_auth_members}'::regclass[])
      AND d.dbid IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
      AND (d.dbid <> 0 OR to_regclass('rolegate.installation') IS NOT NULL)
      AND coalesce(o.schema, '') !~ '^pg_temp'
      -- rolegate_catalog.native_drift compares these.
      AND NOT EXISTS (
          SELECT FROM rolegate.database db WHERE db.id = p.database_id AND NOT db.translated AND CASE p.kind
              WHEN 'catalog' THEN db.upstream = current_database() AND d.objid < 16384 AND d.objsubid = 0
                  AND d.classid IN ('pg_class'::regclass, 'pg_proc'::regclass)
              WHEN 'schema_owner' THEN d.classid = 'pg_database'::regclass AND quote_ident(db.upstream) = o.identity END)
      AND NOT EXISTS (
          SELECT FROM rolegate.database db LEFT JOIN rolegate.schema s ON s.database_id = db.id
          WHERE db.account_id = p.account_id AND CASE d.classid
              WHEN 'pg_database'::regclass THEN p.kind = 'account' AND NOT db.translated
                  AND quote_ident(db.upstream) = o.identity
                  AND NOT has_database_privilege(d.refobjid, d.objid, 'CREATE') OR db.adopted AND p.kind = 'account'
              ELSE quote_ident(s.upstream) = coalesce(o.schema, o.identity) END)
    UNION ALL
    -- Nobody but its owner may touch the policy store.
    SELECT fix.*
    FROM pg_class c, aclexplode(c.relacl) a,
         rolegate_wall.regrant(false, a.privilege_type, 'TABLE ' || c.oid::regclass, rolegate_wall.grantee_name(a.grantee)) fix
    WHERE c.relnamespace = 'rolegate'::regnamespace
      AND (a.grantee = 0 OR rolegate_wall.grantee_name(a.grantee) = rolegate_wall.prefix() || '_tenant')
    UNION ALL
    SELECT fix.*
    FROM pg_database db, aclexplode(db.datacl) a, rolegate_wall.grantee_name(a.grantee) AS holder,
         rolegate_wall.regrant(false, a.privilege_type, format('DATABASE %I', db.datname), holder) fix
    WHERE db.datname = current_database() AND to_regclass('rolegate.installation') IS NOT NULL
      AND (a.grantee = 0 OR holder = rolegate_wall.prefix() || '_tenant'
                           AND (a.privilege_type = 'CREATE' OR NOT rolegate_wall.is_closed()))
    UNION ALL
    SELECT fix.*
    FROM unnest(ARRAY['CONNECT', 'TEMPORARY']) AS privilege, concat(rolegate_wall.prefix(), '_tenant') AS tenant,
         rolegate_wall.regrant(true, privilege, format('DATABASE %I', current_database()), tenant::name) fix
    WHERE to_regclass('rolegate.installation') IS NOT NULL AND rolegate_wall.is_closed()
      AND NOT has_database_privilege(tenant::name, current_database()::text, privilege)
    UNION ALL
    SELECT format('key %s belongs to a dropped object', key), format('DELETE FROM rolegate.object WHERE key = %s', key)
    FROM rolegate.object o
    WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = o.relation) AND NOT EXISTS (SELECT FROM pg_proc WHERE oid = o.routine)
    UNION ALL
    SELECT format('schema %I is owned by a role that does not exist', s.upstream),
           format('UPDATE rolegate.schema SET owner_id = %s WHERE key = %s', d.admin_id, s.key)
    FROM rolegate.schema s JOIN rolegate.database d ON d.id = s.database_id
    WHERE NOT EXISTS (
        SELECT FROM rolegate.principal p WHERE p.upstream = rolegate_wall.upstream_role(s.owner_id) AND p.account_id = d.account_id)
$$;

-- Roles are the cluster's, so this is asked of the home database only.
CREATE FUNCTION rolegate_wall.stray_roles() RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT format('role %s belongs to no account', r.rolname), format('DROP ROLE %I', r.rolname)
    FROM pg_roles r
    WHERE r.rolname ~ ('^' || rolegate_wall.prefix() || '_[abcdknoru][0-9]')
      AND NOT EXISTS (SELECT FROM rolegate.principal WHERE upstream = r.rolname)
    UNION ALL
    SELECT format('role %s has the wrong attributes', rolname),
           format('ALTER ROLE %I NOLOGIN NOSUPERUSER NOCREATEROLE NOCREATEDB NOREPLICATION NOBYPASSRLS', rolname)
    FROM pg_roles
    WHERE rolegate_wall.is_stand_in(rolname)
      AND (rolcanlogin OR rolsuper OR rolcreaterole OR rolcreatedb OR rolreplication OR rolbypassrls)
$$;
