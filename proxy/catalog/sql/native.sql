-- Who may read the originals in a database of the account's own. See native.py.

CREATE OR REPLACE FUNCTION rolegate_catalog.own_schemas() RETURNS oid[] LANGUAGE sql STABLE PARALLEL SAFE
RETURN array_remove(ARRAY[
    to_regnamespace('rolegate'), to_regnamespace('rolegate_catalog'), to_regnamespace('rolegate_information'),
    to_regnamespace('rolegate_native'), to_regnamespace('rolegate_extensions'), to_regnamespace('rolegate_wall'),
    to_regnamespace('rolegate_anchor')]::oid[], NULL);

-- What those schemas hold of one catalog. It goes by indexes, so its cost doesn't follow the size of the database.
CREATE OR REPLACE FUNCTION rolegate_catalog.own_objects(class regclass) RETURNS SETOF oid
LANGUAGE plpgsql STABLE PARALLEL SAFE ROWS 10 SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    schemas pg_catalog.oid[] := rolegate_catalog.own_schemas();
    members pg_catalog.oid[];
    relations pg_catalog.oid[];
    composites pg_catalog.oid[];
BEGIN
    SELECT array_agg(objid) FILTER (WHERE classid = class), array_agg(objid) FILTER (WHERE classid = 'pg_class'::regclass),
        array_agg(objid) FILTER (WHERE classid = 'pg_type'::regclass)
    INTO members, relations, composites
    FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = ANY (schemas);
    CASE class
    WHEN 'pg_class'::regclass THEN
        members := members || ARRAY(SELECT reltoastrelid FROM pg_class WHERE oid = ANY (members) AND reltoastrelid <> 0);
        RETURN QUERY SELECT indexrelid FROM pg_index WHERE indrelid = ANY (members)
            UNION ALL SELECT typrelid FROM pg_type WHERE oid = ANY (composites) AND typrelid <> 0;
    WHEN 'pg_type'::regclass THEN RETURN QUERY SELECT reltype FROM pg_class WHERE oid = ANY (relations);
    WHEN 'pg_rewrite'::regclass THEN RETURN QUERY SELECT oid FROM pg_rewrite WHERE ev_class = ANY (relations);
    WHEN 'pg_constraint'::regclass THEN RETURN QUERY SELECT oid FROM pg_constraint WHERE conrelid = ANY (relations);
    ELSE NULL;
    END CASE;
    RETURN QUERY SELECT unnest(members);
END $$;

-- The closed built-ins that tell only of the database in which they are used.
CREATE OR REPLACE FUNCTION rolegate_catalog.native_built_ins() RETURNS TABLE (privilege text, id oid)
LANGUAGE sql STABLE AS $$
    SELECT 'SELECT', oid FROM pg_class
    WHERE oid < 16384 AND NOT has_table_privilege('public', oid, 'SELECT') AND CASE
        WHEN relnamespace <> 'pg_catalog'::regnamespace THEN relkind = 'v' AND relname !~ '^(_|transforms$)'
        WHEN relkind = 'r' THEN NOT relisshared AND relname <> ALL (rolegate_catalog.unreadable())
        ELSE relname = ANY (rolegate_catalog.open_views()) END
    UNION ALL
    SELECT 'EXECUTE', oid FROM pg_proc
    WHERE proname = ANY (rolegate_catalog.open_functions()) AND oid < 16384
        AND NOT has_function_privilege('public', oid, 'EXECUTE')
$$;

-- For an administrative connection. It covers every account here, since one's arrival closes the catalog to another.
CREATE OR REPLACE FUNCTION rolegate_catalog.native_drift() RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH resident AS MATERIALIZED (
        SELECT d.id, d.id IS NOT DISTINCT FROM (SELECT (rolegate_wall.own_database()).id) AS own,
            to_regrole(rolegate_wall.catalog_role(d.id)) AS readers, to_regrole(rolegate_wall.schema_owner(d.id)) AS builders
        FROM rolegate.database d WHERE d.upstream = current_database() AND NOT d.translated
    ), due AS MATERIALIZED (
        SELECT readers AS role, b.privilege, b.id FROM resident, rolegate_catalog.native_built_ins() b WHERE own
        UNION ALL
        SELECT builders, 'CREATE', 0 FROM resident WHERE own
    ), held AS MATERIALIZED (
        SELECT a.grantee::regrole AS role, a.privilege_type AS privilege, o.id, a.grantor, o.class
        FROM (SELECT tableoid, oid, relacl FROM pg_class WHERE oid < 16384
              UNION ALL SELECT tableoid, oid, proacl FROM pg_proc WHERE oid < 16384 AND proacl IS NOT NULL
              UNION ALL SELECT tableoid, 0, datacl FROM pg_database WHERE datname = current_database()
             ) AS o (class, id, acl), aclexplode(o.acl) a
        WHERE a.grantee IN (SELECT CASE o.id WHEN 0 THEN builders ELSE readers END FROM resident)
    ), differing AS (
        SELECT *, NULL::oid AS grantor FROM (TABLE due EXCEPT SELECT role, privilege, id FROM held) AS missing
        UNION ALL
        SELECT role, privilege, id, grantor FROM held WHERE (role, privilege, id) NOT IN (TABLE due)
    ), batch AS (
        SELECT role, privilege, grantor, CASE
            WHEN id = 0 THEN 'DATABASE' WHEN privilege = 'EXECUTE' THEN 'FUNCTION' ELSE 'TABLE' END AS kind,
            string_agg(CASE WHEN id = 0 THEN quote_ident(current_database())
                WHEN privilege = 'EXECUTE' THEN id::regprocedure::text ELSE id::regclass::text END, ', ' ORDER BY id) AS names
        FROM differing GROUP BY 1, 2, 3, 4
    )
    -- A REVOKE passes over what another role granted, and says nothing.
    SELECT fix.problem, CASE WHEN grantor IS NULL OR pg_get_userbyid(grantor) = current_user THEN fix.repair
        ELSE format('SET LOCAL ROLE %s; %s; SET LOCAL ROLE %I', grantor::regrole, fix.repair, current_user) END
    FROM batch, rolegate_wall.regrant(grantor IS NULL, privilege, kind || ' ' || names, pg_get_userbyid(role)) AS fix
$$;
