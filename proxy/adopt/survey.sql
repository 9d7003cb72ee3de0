-- Questions about a database that is to be adopted. They change nothing, and need nothing of Rolegate's installed.
-- $1 is the schemas that the account takes, and $2 the prefix of Rolegate's roles.

-- name: schemas
SELECT nspname FROM pg_namespace n
WHERE nspname !~ '^(pg_|information_schema$|rolegate(_|$))'
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = n.tableoid AND objid = n.oid AND deptype = 'e')
ORDER BY nspname

-- name: contents
SELECT n.nspname, (pg_identify_object(d.classid, d.objid, 0)).type, count(*)
FROM pg_namespace n JOIN pg_depend d ON d.refclassid = n.tableoid AND d.refobjid = n.oid AND d.deptype = 'n'
WHERE n.nspname = ANY ($1::name[]) AND d.classid <> 'pg_extension'::regclass
  AND NOT EXISTS (SELECT FROM pg_depend e WHERE (e.classid, e.objid, e.deptype) = (d.classid, d.objid, 'e'))
GROUP BY 1, 2 ORDER BY 1, 2

-- name: logins
WITH item AS (
    SELECT c.relowner AS owner, c.relkind IN ('r', 'p') AS is_table,
           c.relacl || ARRAY(SELECT unnest(attacl) FROM pg_attribute WHERE attrelid = c.oid) AS acl
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE n.nspname = ANY ($1::name[])
    UNION ALL
    SELECT proowner, false, proacl FROM pg_proc JOIN pg_namespace n ON n.oid = pronamespace WHERE n.nspname = ANY ($1)
    UNION ALL
    SELECT nspowner, false, nspacl FROM pg_namespace WHERE nspname = ANY ($1)
), holder AS (
    SELECT owner AS role, is_table FROM item
    UNION SELECT (aclexplode(acl)).grantee, false FROM item WHERE cardinality(acl) > 0
    UNION VALUES ('pg_read_all_data'::regrole::oid, false), ('pg_write_all_data'::regrole::oid, false)
)
SELECT r.rolname, nullif(r.rolpassword, '********'), coalesce(r.rolvaliduntil < now(), false) AS expired, r.rolsuper,
       NOT EXISTS (SELECT FROM holder h WHERE h.is_table AND NOT pg_has_role(r.oid, h.role, 'MEMBER')) AS owns_all,
       stored.settings,
       ARRAY(SELECT lower(name COLLATE "C") FROM pg_settings WHERE context <> 'user'
             INTERSECT SELECT lower(split_part(unnest(stored.settings), '=', 1) COLLATE "C")) AS privileged_settings
FROM {roles} r, pg_database db, LATERAL (SELECT ARRAY(
    -- PostgreSQL gives a database's own settings to proxied sessions too, but the proxy always sets the search path.
    SELECT setting FROM pg_db_role_setting s, unnest(s.setconfig) AS setting
    WHERE s.setdatabase IN (0, db.oid) AND (s.setrole = r.oid OR s.setrole = 0 AND setting ^@ 'search_path=')
    ORDER BY s.setrole <> 0, s.setdatabase <> 0)) AS stored (settings)
WHERE db.datname = current_database() AND r.rolcanlogin AND NOT starts_with(r.rolname, $2 || '_')
  AND has_database_privilege(r.oid, db.oid, 'CONNECT') AND EXISTS (
    -- A superuser is a member of everything, and so is the runner. Only tables of its own show that an application connects as it.
    SELECT FROM holder h WHERE h.role <> 0 AND CASE
        WHEN r.rolsuper OR pg_has_role(r.oid, to_regrole($2 || '_runner'), 'MEMBER') THEN h.is_table AND (h.role = r.oid OR EXISTS (
            SELECT FROM pg_auth_members m
            WHERE m.member = r.oid AND to_jsonb(m)->>'inherit_option' IS DISTINCT FROM 'false'
              AND m.roleid = h.role AND pg_get_userbyid(h.role) ~ ('^' || $2 || '_s[0-9]')))
        ELSE pg_has_role(r.oid, h.role, 'MEMBER') END)
ORDER BY r.rolname

-- name: warnings
WITH schema AS (
    SELECT *, nspname = ANY ($1::name[]) AS taken FROM pg_namespace
    WHERE nspname !~ '^(pg_|information_schema$|rolegate(_|$))'
), relation AS (
    SELECT c.*, s.taken, pg_describe_object(c.tableoid, c.oid, 0) AS name
    FROM pg_class c JOIN schema s ON s.oid = c.relnamespace
    WHERE NOT EXISTS (SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')
), routine AS (
    SELECT p.*, s.taken, pg_describe_object(p.tableoid, p.oid, 0) AS name,
           has_function_privilege('public', p.oid, 'EXECUTE') AS open,
           has_schema_privilege('public', s.oid, 'USAGE') AS reachable,
           EXISTS (SELECT FROM pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e') AS in_extension
    FROM pg_proc p JOIN schema s ON s.oid = p.pronamespace
)
SELECT format('PUBLIC has %s on %s, so PostgreSQL itself won''t refuse that to proxied sessions',
              string_agg(DISTINCT a.privilege_type, ', '), r.name)
FROM relation r, aclexplode(r.relacl || ARRAY(SELECT unnest(attacl) FROM pg_attribute WHERE attrelid = r.oid)
                            || acldefault('r', r.relowner)) a
WHERE a.grantee = 0 AND (r.taken OR has_schema_privilege('public', r.relnamespace, 'USAGE')) GROUP BY r.name
UNION ALL
SELECT format('PUBLIC has USAGE on schema %I, so other accounts in this database can reach what PUBLIC may use in it',
              nspname)
FROM schema s WHERE taken AND has_schema_privilege('public', oid, 'USAGE') AND EXISTS (
    SELECT FROM relation WHERE NOT taken)
UNION ALL
SELECT format('PUBLIC has CREATE on schema %I', nspname) FROM schema WHERE has_schema_privilege('public', oid, 'CREATE')
UNION ALL
SELECT format('default privileges of role %s grant to PUBLIC', defaclrole::regrole)
FROM pg_default_acl, aclexplode(defaclacl) a WHERE a.grantee = 0 AND defaclobjtype IN ('r', 'S') GROUP BY defaclrole
UNION ALL
SELECT format('%s is SECURITY DEFINER: it runs with the rights of %s %I', f.name,
              CASE WHEN o.rolsuper THEN 'the superuser' ELSE 'role' END, o.rolname)
FROM routine f JOIN pg_roles o ON o.oid = f.proowner
WHERE f.prosecdef AND (f.taken OR f.open AND f.reachable) AND NOT starts_with(o.rolname, $2 || '_')
UNION ALL
SELECT format('%s is written in %s, which PostgreSQL can''t hold to privileges', f.name, l.lanname)
FROM routine f JOIN pg_language l ON l.oid = f.prolang
WHERE NOT l.lanpltrusted AND NOT f.in_extension AND f.prokind <> 'a' AND (f.taken OR f.open AND f.reachable)
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = f.oid AND deptype = 'i')
UNION ALL
SELECT format('PUBLIC has EXECUTE on %s of the functions, as is PostgreSQL''s default, so only the proxy refuses them',
              count(*))
FROM routine WHERE taken AND open AND NOT in_extension HAVING count(*) > 0
UNION ALL
SELECT DISTINCT format('%s reads %s, which is outside the adopted schemas', v.name, used.name)
FROM relation v JOIN pg_rewrite w ON w.ev_class = v.oid
JOIN pg_depend d ON d.classid = w.tableoid AND d.objid = w.oid AND d.refclassid = 'pg_class'::regclass
JOIN relation used ON used.oid = d.refobjid
WHERE v.taken AND NOT used.taken
UNION ALL
SELECT DISTINCT format('%s reads the system catalog, and shows it unfiltered to whoever may read it', v.name)
FROM relation v JOIN pg_rewrite w ON w.ev_class = v.oid, regexp_matches(w.ev_action::text, ':relid ([0-9]+) ', 'g') AS used
WHERE v.taken AND used[1]::oid BETWEEN 1 AND 16383
UNION ALL
SELECT format('%s seems to read the system catalog, which PostgreSQL refuses to proxied sessions. Define it again '
              'through the proxy', name)
FROM routine f WHERE taken AND NOT in_extension AND NOT prosecdef
  AND prosrc COLLATE "C" ~* '\m(information_schema\.|(from|join)\s+(pg_catalog\.)?pg_\w+\M(?!\s*\())'
UNION ALL
SELECT format('%s uses current_user or session_user, which in a proxied session is one of Rolegate''s upstream roles', name)
FROM (SELECT name, coalesce(pg_get_function_sqlbody(oid), prosrc) FROM routine WHERE taken AND NOT in_extension
      UNION ALL
      SELECT 'a default of ' || name, pg_get_expr(adbin, adrelid) FROM relation r JOIN pg_attrdef ON adrelid = r.oid
      WHERE taken AND adbin::text ~ 'SQLVALUEFUNCTION|:funcid 74[56] '
      UNION ALL
      SELECT name, pg_get_viewdef(r.oid) FROM relation r JOIN pg_rewrite ON ev_class = r.oid
      WHERE taken AND ev_action::text ~ 'SQLVALUEFUNCTION|:funcid 74[56] ') AS code (name, source)
WHERE source COLLATE "C" ~* '\m(current_user|session_user|current_role)\M' GROUP BY name
UNION ALL
SELECT format('extension %I is in schema %I, which the account will not see. Name it with --shared-schema', extname, nspname)
FROM pg_extension JOIN schema s ON s.oid = extnamespace WHERE NOT taken
UNION ALL
SELECT format('%s reaches outside the database', name) FROM relation WHERE taken AND relkind = 'f'
UNION ALL
SELECT format('%s has row-level security: users in OBSERVE mode pass it as its owner does, and policies that name '
              'existing roles don''t apply to proxied sessions', name)
FROM relation WHERE taken AND relrowsecurity

-- name: links
SELECT * FROM pg_temp.links($1, $2, $3) ORDER BY 1

-- name: lenders
SELECT * FROM pg_temp.lenders($1) ORDER BY 1

-- name: weakened
SELECT format('%s is SECURITY DEFINER, and its owner %I has rights beyond the account''s',
              pg_describe_object(class, object, 0), owner)
FROM pg_temp.overpowered($1)
WHERE class = 'pg_proc'::regclass AND EXISTS (
    -- A table that the owner's stand-in doesn't get.
    SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p') AND pg_temp.is_user_schema(n.nspname) AND NOT pg_temp.in_extension(c.tableoid, c.oid)
      AND (n.nspname <> ALL ($1) OR pg_get_userbyid(c.relowner) <> owner
           AND NOT starts_with(pg_get_userbyid(c.relowner), pg_temp.prefix() || '_')))
ORDER BY 1

-- name: confined
SELECT format('%s runs code as its owner, and will have of the rights of %I only those on its own objects in the '
              'account''s schemas', pg_describe_object(class, object, 0), owner)
FROM pg_temp.overpowered($1) ORDER BY 1
