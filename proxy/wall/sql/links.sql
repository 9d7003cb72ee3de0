-- What would break the seal around an account's schemas in an adopted database.
--
-- `own` is the account's schemas, `shared` those that any account may only read, and `others` the other accounts' own.

CREATE FUNCTION rolegate_wall.is_user_schema(schema name) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN schema !~ '^(pg_|information_schema$|rolegate(_|$))';

-- Whether an object is of the operator's or a tenant's making, in whatever schema.
CREATE FUNCTION rolegate_wall.is_added(object oid, schema name) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN object >= 16384 AND schema !~ '^(pg_temp|pg_toast|rolegate(_(anchor|catalog|extensions|information|native|wall))?$)';

CREATE FUNCTION rolegate_wall.is_own(class oid, object oid, own name[]) RETURNS boolean LANGUAGE sql STABLE
RETURN coalesce(rolegate_wall.schema_of(class, object) = ANY (own), false) AND NOT rolegate_wall.in_extension(class, object);

-- Whether PostgreSQL, as installed, lets everyone read or call a built-in.
CREATE FUNCTION rolegate_wall.is_open_built_in(class oid, object oid, attribute integer) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT object < 16384 AND class IN ('pg_class'::regclass, 'pg_proc'::regclass) AND coalesce((
        SELECT bool_or(a.grantee = 0) FROM pg_init_privs, aclexplode(initprivs) a
        WHERE (classoid, objoid) = (class, object) AND objsubid IN (0, attribute)), true)
$$;

-- What a view or a table's rules use with an old owner's rights, and is not the account's. This reads the trees, as
-- PostgreSQL records no dependency on its own catalogs. The relations in `leaving` are about to go back to old owners.
CREATE FUNCTION rolegate_wall.exposed_by(relation oid, own name[], leaving oid[] DEFAULT '{}') RETURNS SETOF oid
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE named (id) AS (
        SELECT relation
        UNION
        SELECT entry[1]::oid
        FROM named JOIN pg_class c ON c.oid = id JOIN pg_rewrite w ON w.ev_class = id,
             regexp_matches(concat(w.ev_qual, w.ev_action), ':relid ([1-9][0-9]*) ', 'g') AS entry
        WHERE id >= 16384 AND (id = ANY (leaving) OR NOT starts_with(pg_get_userbyid(c.relowner), rolegate_wall.prefix() || '_'))
    )
    SELECT id FROM named WHERE id <> relation AND NOT rolegate_wall.is_own('pg_class'::regclass, id, own);
END $$;

-- TRUNCATE and MAINTAIN count because they allow LOCK, which goes on through a view with its owner's rights.
CREATE FUNCTION rolegate_wall.may_write(role name, relation oid) RETURNS boolean LANGUAGE sql STABLE
RETURN has_any_column_privilege(role, relation, 'INSERT, UPDATE') OR has_table_privilege(
    role, relation, concat('DELETE, TRUNCATE', CASE WHEN current_setting('server_version_num')::integer >= 170000 THEN ', MAINTAIN' END));

CREATE FUNCTION rolegate_wall.locks_rows(tree text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN strpos(tree, ' :hasForUpdate true ') > 0;

CREATE FUNCTION rolegate_wall.was_granted_more_than_reading(role oid, relation oid) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT EXISTS (
        SELECT FROM (SELECT relacl FROM pg_class WHERE oid = relation
                     UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = relation) AS lists (acl), aclexplode(acl)
        WHERE grantee = role AND privilege_type <> 'SELECT')
$$;

-- Whether what a role owns or was granted in this database is known to give it nothing that the account lacks.
CREATE FUNCTION rolegate_wall.is_harmless(held pg_shdepend, own name[]) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    schema pg_catalog.name := rolegate_wall.schema_of(held.classid, held.objid);
    role pg_catalog.name := pg_get_userbyid(held.refobjid);
    relation boolean := held.classid = 'pg_class'::regclass;
BEGIN
    IF held.classid = ANY ('{pg_default_acl,pg_extension,pg_largeobject,pg_policy}'::regclass[]) OR schema ~ '^pg_temp' THEN
        RETURN true;
    ELSIF held.classid = 'pg_namespace'::regclass THEN
        RETURN EXISTS (SELECT FROM pg_namespace WHERE oid = held.objid AND nspname = ANY (own));
    ELSIF held.objid < 16384 THEN
        -- The seal grants these by name to a role that can't inherit them.
        RETURN held.deptype = 'a' AND rolegate_wall.is_open_built_in(held.classid, held.objid, held.objsubid)
            AND NOT (relation AND rolegate_wall.was_granted_more_than_reading(held.refobjid, held.objid));
    ELSIF rolegate_wall.is_own(held.classid, held.objid, own) THEN
        RETURN NOT relation OR held.deptype = 'o' OR NOT rolegate_wall.may_write(role, held.objid)
            OR NOT EXISTS (SELECT FROM rolegate_wall.exposed_by(held.objid, own));
    END IF;
    -- An extension's member, on which it has no more than PUBLIC.
    RETURN coalesce(CASE held.classid
        WHEN 'pg_proc'::regclass THEN has_function_privilege('public', held.objid, 'EXECUTE')
        WHEN 'pg_type'::regclass THEN has_type_privilege('public', held.objid, 'USAGE')
        WHEN 'pg_class'::regclass THEN has_table_privilege('public', held.objid, 'SELECT')
            AND NOT rolegate_wall.was_granted_more_than_reading(held.refobjid, held.objid) END AND held.deptype <> 'o', false);
END $$;

-- What pg_database_owner owns or was granted. pg_shdepend has no rows for a predefined role, so these stand for them.
CREATE FUNCTION rolegate_wall.held_by_database_owner() RETURNS SETOF pg_shdepend LANGUAGE sql STABLE AS $$
    SELECT 0::oid, class, object, attribute, 'pg_authid'::regclass::oid, role, CASE owner WHEN role THEN 'o' ELSE 'a' END::"char"
    FROM (SELECT tableoid, oid, 0, relowner, relacl FROM pg_class
          UNION ALL SELECT 'pg_class'::regclass, attrelid, attnum, NULL, attacl FROM pg_attribute
                    WHERE attacl IS NOT NULL AND NOT attisdropped
          UNION ALL SELECT tableoid, oid, 0, proowner, proacl FROM pg_proc
          UNION ALL SELECT tableoid, oid, 0, typowner, typacl FROM pg_type
          UNION ALL SELECT tableoid, oid, 0, nspowner, nspacl FROM pg_namespace
          UNION ALL SELECT tableoid, oid, 0, lanowner, lanacl FROM pg_language
          UNION ALL SELECT tableoid, oid, 0, fdwowner, fdwacl FROM pg_foreign_data_wrapper
          UNION ALL SELECT tableoid, oid, 0, srvowner, srvacl FROM pg_foreign_server
          UNION ALL SELECT tableoid, oid, 0, datdba, datacl FROM pg_database WHERE datname <> current_database()
          UNION ALL SELECT tableoid, oid, 0, NULL, paracl FROM pg_parameter_acl
          UNION ALL SELECT tableoid, oid, 0, collowner, NULL FROM pg_collation
          UNION ALL SELECT tableoid, oid, 0, conowner, NULL FROM pg_conversion
          UNION ALL SELECT tableoid, oid, 0, oprowner, NULL FROM pg_operator
          UNION ALL SELECT tableoid, oid, 0, opcowner, NULL FROM pg_opclass
          UNION ALL SELECT tableoid, oid, 0, opfowner, NULL FROM pg_opfamily
          UNION ALL SELECT tableoid, oid, 0, stxowner, NULL FROM pg_statistic_ext
          UNION ALL SELECT tableoid, oid, 0, cfgowner, NULL FROM pg_ts_config
          UNION ALL SELECT tableoid, oid, 0, dictowner, NULL FROM pg_ts_dict
          UNION ALL SELECT tableoid, oid, 0, pubowner, NULL FROM pg_publication
         ) AS o (class, object, attribute, owner, acl), (SELECT 'pg_database_owner'::regrole::oid) AS r (role)
    WHERE owner = role OR acl IS NOT NULL AND role IN (SELECT grantee FROM aclexplode(acl))
$$;

-- No account gets a schema that is part of an extension.
CREATE FUNCTION rolegate_wall.is_whole(own name[]) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT NOT EXISTS (SELECT FROM pg_namespace n WHERE rolegate_wall.is_user_schema(n.nspname) AND n.nspname <> ALL (own)
                       AND NOT rolegate_wall.in_extension(n.tableoid, n.oid))
$$;

-- Whether an old role may do more than the account may. Each does unless the account has the whole database, as each can
-- read the catalog.
CREATE FUNCTION rolegate_wall.is_stronger(role name, own name[]) RETURNS boolean LANGUAGE plpgsql STABLE SET jit = off AS $$
DECLARE
    subject pg_catalog.oid := (SELECT oid FROM pg_roles WHERE rolname = role);
    here pg_catalog.oid := (SELECT oid FROM pg_database WHERE datname = current_database());
    schemas pg_catalog.oid[] := ARRAY(SELECT oid FROM pg_namespace WHERE nspname = ANY (own));
BEGIN
    IF subject IS NULL THEN
        RETURN false;
    ELSIF NOT rolegate_wall.is_whole(own) THEN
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
                   WHEN here THEN CASE
                       WHEN starts_with(r.rolname, rolegate_wall.prefix() || '_') THEN false
                       -- The commonest case, without a call for each.
                       WHEN d.deptype = 'o' AND (
                           SELECT bool_or(p.refclassid = 'pg_namespace'::regclass AND p.refobjid = ANY (schemas))
                                  AND bool_and(p.deptype <> 'e')
                           FROM pg_depend p WHERE (p.classid, p.objid) = (d.classid, d.objid)) THEN false
                       ELSE NOT rolegate_wall.is_harmless(d, own) END
                   WHEN 0 THEN d.classid <> 'pg_tablespace'::regclass AND (d.classid, d.objid) <> ('pg_database'::regclass, here)
                   -- The seal of another adopted database may have granted it built-ins.
                   ELSE d.objid >= 16384 OR r.rolinherit END
               OFFSET 0))
        OR pg_has_role(subject, 'pg_database_owner', 'MEMBER') AND EXISTS (
            SELECT FROM (SELECT d FROM rolegate_wall.held_by_database_owner() d OFFSET 0) AS held (entry)
            WHERE NOT rolegate_wall.is_harmless(entry, own));
END $$;

-- Each object that uses one on another side of the seal, where that lets rows or code cross.
CREATE FUNCTION rolegate_wall.crossings(own name[], shared name[], others name[]) RETURNS SETOF text
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE used AS MATERIALIZED (
        SELECT DISTINCT class, object, place = 'pg_inherits' AS inherited, used_class, used FROM rolegate_wall.reference
        WHERE used >= 16384 AND NOT (place = 'pg_trigger' AND runs = 'key')
        UNION
        -- What holds no code, such as a collation or a text search configuration, can be changed too.
        SELECT whole.class, whole.object, false, d.refclassid, d.refobjid FROM pg_depend d, rolegate_wall.holder(d.classid, d.objid) whole
        WHERE d.deptype = 'n' AND d.refobjid >= 16384
          AND d.refclassid <> ALL ('{pg_class,pg_type,pg_proc,pg_operator,pg_opclass,pg_opfamily,pg_constraint,pg_namespace}'::regclass[])
    ), placed AS MATERIALIZED (
        SELECT used.*, rolegate_wall.schema_of(class, object) AS here, rolegate_wall.schema_of(used_class, used) AS there
        FROM used
    ), sided AS MATERIALIZED (
        SELECT class, object, inherited, used_class, used,
               CASE WHEN here = ANY (own) THEN CASE WHEN rolegate_wall.in_extension(class, object) THEN 'extension' ELSE 'own' END
                    WHEN here = ANY (others) THEN 'other'
                    WHEN here = ANY (shared) THEN 'shared' ELSE 'outside' END AS user_side,
               CASE WHEN there = ANY (own) THEN 'own' WHEN there = ANY (others) THEN 'other'
                    WHEN there = ANY (shared) THEN 'shared' ELSE 'outside' END AS used_side
        FROM placed
        WHERE coalesce(here, '') !~ '^pg_temp' AND rolegate_wall.is_added(used, there)
          AND (used_class = 'pg_class'::regclass OR NOT rolegate_wall.in_extension(used_class, used))
    ), chained AS (
        -- What uses an object outside, or an extension's, also uses all that that one does.
        SELECT * FROM sided WHERE user_side <> used_side OR rolegate_wall.in_extension(used_class, used)
        UNION
        SELECT c.class, c.object, false, next.used_class, next.used, c.user_side, next.used_side
        FROM chained c JOIN sided next ON (next.class, next.object) = (c.used_class, c.used)
        WHERE c.used_side = 'outside' OR rolegate_wall.in_extension(c.used_class, c.used)
    )
    SELECT format(CASE WHEN inherited THEN '%2$s inherits from %1$s' ELSE '%s uses %s' END,
                  pg_describe_object(class, object, 0), pg_describe_object(used_class, used, 0))
    FROM chained
    WHERE user_side <> used_side AND CASE
        -- A parent shows its children's rows, and runs their code.
        WHEN inherited THEN ARRAY[user_side, used_side] && '{own,shared,extension}'
        WHEN EXISTS (SELECT FROM pg_inherits WHERE inhrelid = object AND inhparent = used) THEN false
        -- What is no account's may use only the account's relations and enums.
        WHEN user_side IN ('outside', 'extension') AND used_side = 'own' THEN used_class <> 'pg_class'::regclass
            AND (used_class <> 'pg_type'::regclass OR rolegate_wall.takes_code(used_class, used))
        ELSE user_side <> 'outside' AND used_side IN ('own', 'other') END
    UNION
    -- A statistics object has a schema and an owner of its own.
    SELECT format('%s is on %s', pg_describe_object(s.tableoid, s.oid, 0), pg_describe_object('pg_class'::regclass, stxrelid, 0))
    FROM pg_statistic_ext s
    WHERE (rolegate_wall.schema_of(s.tableoid, s.oid) = ANY (own)) <> (rolegate_wall.schema_of('pg_class'::regclass, stxrelid) = ANY (own))
    UNION
    -- PostgreSQL picks a family's members by type, for anyone's sort or ANALYZE, and records no dependency. So they must
    -- be for types that nothing outside may use.
    SELECT format('%s uses %s for type %s', pg_describe_object('pg_opfamily'::regclass, family, 0),
                  pg_describe_object(class, object, 0), type::regtype)
    FROM (SELECT amopfamily, 'pg_operator'::regclass::oid, amopopr, amoplefttype, amoprighttype FROM pg_amop
          UNION ALL SELECT amprocfamily, 'pg_proc'::regclass, amproc::oid, amproclefttype, amprocrighttype FROM pg_amproc
         ) AS member (family, class, object, left_type, right_type), unnest(ARRAY[left_type, right_type]) AS type
    WHERE object >= 16384 AND rolegate_wall.is_own(class, object, own)
      AND NOT (rolegate_wall.is_own('pg_type'::regclass, type, own) AND rolegate_wall.takes_code('pg_type'::regclass, type))
    UNION
    -- PostgreSQL records no dependency on its own catalogs, and a view reads them with its owner's rights.
    SELECT format('%s shows the system catalog unfiltered', pg_describe_object(c.tableoid, c.oid, 0))
    FROM pg_rewrite w JOIN pg_class c ON c.oid = w.ev_class JOIN pg_namespace n ON n.oid = c.relnamespace,
         regexp_matches(concat(w.ev_qual, w.ev_action), ':relid ([0-9]+) ', 'g') AS named
    WHERE others <> '{}' AND named[1]::oid BETWEEN 1 AND 16383
      AND (n.nspname = ANY (own || shared || others) OR (c.tableoid, c.oid) IN (SELECT used_class, used FROM chained))
      AND NOT starts_with(pg_get_userbyid(c.relowner), rolegate_wall.prefix() || '_')
      AND NOT rolegate_wall.in_extension(c.tableoid, c.oid)  -- It can't be dropped, so it is among the lenders.
$$;

-- The columns at both ends of a foreign key. PostgreSQL casts between them as the owner of the table referred to.
CREATE FUNCTION rolegate_wall.key_columns(key pg_constraint) RETURNS TABLE (type oid) LANGUAGE sql STABLE AS $$
    SELECT a.atttypid
    FROM (SELECT key.conrelid, unnest(key.conkey) UNION ALL SELECT key.confrelid, unnest(key.confkey)) AS part (attrelid, attnum)
    LEFT JOIN pg_attribute a USING (attrelid, attnum)
$$;

CREATE FUNCTION rolegate_wall.is_keyed_by_own_type(relation oid, own name[]) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_depend d JOIN pg_constraint k ON (k.tableoid, k.oid) = (d.classid, d.objid), rolegate_wall.key_columns(k) c
        WHERE (d.refclassid, d.refobjid) = ('pg_class'::regclass, relation) AND k.confrelid = relation
          AND rolegate_wall.is_own('pg_type'::regclass, c.type, own));
END $$;

-- The functions and relations that an old role owns which is stronger than the account, where PostgreSQL may use their
-- owner's rights. `kind` is null for a function.
CREATE FUNCTION rolegate_wall.strongly_owned(own name[]) RETURNS TABLE (class oid, object oid, kind "char", schema name, owner name)
LANGUAGE sql STABLE AS $$
    WITH candidate AS MATERIALIZED (
        SELECT o.class, o.object, o.kind, n.nspname, pg_get_userbyid(o.owner) AS owner
        FROM (SELECT tableoid, oid, NULL::"char", proowner, pronamespace FROM pg_proc WHERE prosecdef
              UNION ALL SELECT tableoid, oid, relkind, relowner, relnamespace FROM pg_class WHERE relkind IN ('r', 'p', 'm', 'f', 'v')
             ) AS o (class, object, kind, owner, namespace)
        JOIN pg_namespace n ON n.oid = o.namespace
        WHERE rolegate_wall.is_added(o.object, n.nspname) AND NOT starts_with(pg_get_userbyid(o.owner), rolegate_wall.prefix() || '_')
    ), strong AS MATERIALIZED (
        SELECT owner FROM (SELECT DISTINCT owner FROM candidate OFFSET 0) AS owners WHERE rolegate_wall.is_stronger(owner, own)
    )
    SELECT * FROM candidate WHERE owner IN (TABLE strong)
$$;

-- The account's objects that may run code with the rights of a stronger owner. Adoption takes them from that owner.
CREATE FUNCTION rolegate_wall.overpowered(own name[]) RETURNS TABLE (class oid, object oid, owner name) LANGUAGE sql STABLE AS $$
    SELECT class, object, owner FROM rolegate_wall.strongly_owned(own)
    WHERE CASE WHEN kind IN ('f', 'v') THEN false WHEN rolegate_wall.is_own(class, object, own)
               THEN rolegate_wall.lends_owner(class, object) OR rolegate_wall.is_keyed_by_own_type(object, own)
                    OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = object AND NOT tgisinternal) END
$$;

-- Whether a table or a domain has an expression, which may cast. A table's defaults, rules and triggers count for writes.
CREATE FUNCTION rolegate_wall.holds_expression(class oid, object oid, written boolean) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT CASE class WHEN 'pg_type'::regclass THEN EXISTS (
        SELECT FROM pg_constraint WHERE contypid = object AND conbin IS NOT NULL
        UNION ALL SELECT FROM pg_type WHERE oid = object AND typdefaultbin IS NOT NULL)
    WHEN 'pg_class'::regclass THEN EXISTS (
        SELECT FROM pg_constraint WHERE conrelid = object AND conbin IS NOT NULL
        UNION ALL SELECT FROM pg_index WHERE indrelid = object AND coalesce(indexprs, indpred) IS NOT NULL
        UNION ALL SELECT FROM pg_statistic_ext WHERE stxrelid = object AND stxexprs IS NOT NULL
        UNION ALL SELECT FROM pg_partitioned_table WHERE partrelid = object AND partexprs IS NOT NULL
        UNION ALL SELECT FROM pg_attribute WHERE attrelid = object AND atthasdef AND (written OR attgenerated <> '')
        UNION ALL SELECT FROM pg_rewrite WHERE ev_class = object AND written
        UNION ALL SELECT FROM pg_publication_rel WHERE prrelid = object AND prqual IS NOT NULL AND written
        UNION ALL SELECT FROM pg_trigger WHERE tgrelid = object AND tgqual IS NOT NULL AND written)
    ELSE false END
$$;

-- Whether a table runs code as its owner, or reaches something that the account can put code into. A foreign key's
-- action writes as that role, and maintenance evaluates the table's definition as it. An enum can be given only a cast.
CREATE FUNCTION rolegate_wall.may_run_code(relation oid, own name[]) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    written boolean := EXISTS (
        SELECT FROM pg_constraint WHERE conrelid = relation AND ARRAY[confdeltype, confupdtype] && '{c,n,d}');
    occasions pg_catalog.text[] := CASE WHEN written THEN '{definition,write}' ELSE '{definition}' END;
BEGIN
    RETURN EXISTS (
        WITH reached AS MATERIALIZED (SELECT * FROM rolegate_wall.reach('pg_class'::regclass, relation, occasions))
        SELECT FROM reached r WHERE CASE
            WHEN r.class = 'pg_proc'::regclass AND NOT rolegate_wall.is_inert(r.object) THEN true
            WHEN r.object < 16384 OR NOT rolegate_wall.is_own(r.class, r.object, own) THEN false
            WHEN r.class <> 'pg_type'::regclass OR rolegate_wall.takes_code(r.class, r.object) THEN true
            ELSE EXISTS (SELECT FROM reached e WHERE rolegate_wall.holds_expression(e.class, e.object, written)) END);
END $$;

-- How an object lends the account the rights of a stronger `owner`, if it does. Consent is recorded in these words.
CREATE FUNCTION rolegate_wall.lending(class oid, object oid, kind "char", owner name, own name[], leaving oid[])
RETURNS SETOF text LANGUAGE sql STABLE AS $$
    SELECT format('%s %s; its owner %I has rights beyond the account''s', pg_describe_object(class, object, 0), how, owner)
    FROM (SELECT CASE
        WHEN kind = 'f' THEN 'is a foreign table, which ANALYZE reads as its owner'
        WHEN rolegate_wall.may_write('public', object) AND EXISTS (SELECT FROM rolegate_wall.exposed_by(object, own, leaving))
            THEN 'lets PUBLIC write to what is not the account''s'
        WHEN kind = 'v' THEN (
            SELECT CASE WHEN bool_or(exposed < 16384 AND NOT rolegate_wall.is_open_built_in(class, exposed, 0))
                        THEN 'shows a catalog that ordinary roles can''t read'
                        WHEN bool_or(exposed < 16384) AND rolegate_wall.in_extension(class, object) AND NOT rolegate_wall.is_whole(own)
                        THEN 'shows the system catalog unfiltered'
                        WHEN count(*) > 0 AND EXISTS (
                            SELECT FROM pg_rewrite WHERE ev_class = object AND rolegate_wall.locks_rows(ev_action::text))
                        THEN 'locks rows that are not the account''s' END
            FROM rolegate_wall.exposed_by(object, own, leaving) AS exposed)
        WHEN rolegate_wall.is_own(class, object, own) THEN NULL
        WHEN kind IS NULL THEN (
            SELECT 'is SECURITY DEFINER' FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang
            WHERE p.oid = object AND NOT (l.lanname IN ('c', 'internal') AND rolegate_wall.in_extension(class, object)))
        -- A command may run what it attaches before an event trigger can refuse it.
        WHEN has_any_column_privilege('public', object, 'REFERENCES') OR has_table_privilege('public', object, 'TRIGGER')
            THEN 'takes foreign keys or triggers from PUBLIC'
        WHEN kind = 'm' THEN 'is filled from a query that runs as its owner'
        WHEN EXISTS (SELECT FROM pg_constraint WHERE conrelid = object AND contype = 'f'
                     AND rolegate_wall.is_own(class, confrelid, own))
            THEN 'has a foreign key to a table of the account''s'
        WHEN rolegate_wall.is_keyed_by_own_type(object, own) THEN 'is referred to by a foreign key of a type of the account''s'
        WHEN rolegate_wall.may_run_code(object, own) THEN 'runs code as its owner' END OFFSET 0) AS found (how)
    WHERE how IS NOT NULL
$$;

-- Whatever runs code as a stronger role, and is not the account's to take. Such code can use the account's objects by name,
-- and so come to run the account's code, so none is ruled out as unreachable. The operator may accept these.
CREATE FUNCTION rolegate_wall.lenders(own name[]) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT link FROM rolegate_wall.strongly_owned(own), rolegate_wall.lending(class, object, kind, owner, own, '{}') AS link
    UNION
    SELECT format('%s locks rows, under a view with the rights of that view''s owner', pg_describe_object(tableoid, oid, 0))
    FROM pg_policy
    WHERE rolegate_wall.locks_rows(concat(polqual, polwithcheck))
      AND rolegate_wall.is_added(polrelid, rolegate_wall.schema_of('pg_class'::regclass, polrelid))
    UNION
    SELECT format('subscription %I writes with the rights of %I', subname, pg_get_userbyid(subowner))
    FROM pg_subscription WHERE subdbid = (SELECT oid FROM pg_database WHERE datname = current_database())
    UNION
    SELECT format('event trigger %I runs %s, also for Rolegate''s own roles', evtname, evtfoid::regprocedure)
    FROM pg_event_trigger JOIN pg_proc p ON p.oid = evtfoid
    WHERE evtenabled <> 'D' AND rolegate_wall.is_added(p.oid, rolegate_wall.schema_of(p.tableoid, p.oid)) AND p.probin IS NULL
    UNION
    SELECT format('function %s is LEAKPROOF, so it may see rows before a filter does', p.oid::regprocedure)
    FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang
    WHERE proleakproof AND lanname NOT IN ('c', 'internal') AND rolegate_wall.is_added(p.oid, rolegate_wall.schema_of(p.tableoid, p.oid))
$$;

-- With other values, PostgreSQL fires no event trigger, or lets anyone at any large object.
CREATE FUNCTION rolegate_wall.safe_settings() RETURNS TABLE (name text, safe text[]) LANGUAGE sql IMMUTABLE AS $$
    VALUES ('session_replication_role', '{origin,local}'::text[]), ('event_triggers', '{on}'), ('lo_compat_privileges', '{off}')
$$;

-- Those that every tenant could change. Such a grant holds in all of the server's databases.
CREATE FUNCTION rolegate_wall.open_settings() RETURNS SETOF text LANGUAGE sql STABLE AS $$
    SELECT format('PUBLIC may set the parameter %s', name) FROM rolegate_wall.safe_settings()
    WHERE has_parameter_privilege('public', name, 'SET')
$$;

CREATE FUNCTION rolegate_wall.links(own name[], shared name[], others name[]) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT rolegate_wall.crossings(own, shared, others)
    UNION
    SELECT format('the database has the setting %s', setting)
    FROM rolegate_wall.safe_settings(), LATERAL (
        -- The database's own overrides that of ALTER ROLE ALL. A value is stored as it was written.
        SELECT setting, lower(split_part(setting, '=', 2) COLLATE "C") AS value
        FROM pg_db_role_setting, unnest(setconfig) AS setting
        WHERE setrole = 0 AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
          AND split_part(setting, '=', 1) = name
        ORDER BY setdatabase DESC LIMIT 1) AS stored
    WHERE CASE WHEN safe <@ '{on,off}' THEN value::boolean <> safe[1]::boolean ELSE value <> ALL (safe) END
    UNION
    SELECT rolegate_wall.open_settings()
    UNION
    SELECT format('%s can run code as its owner %I, who is NOINHERIT and has rights beyond the account''s',
                  pg_describe_object(class, object, 0), owner)
    FROM rolegate_wall.strongly_owned(own) JOIN pg_roles ON rolname = owner
    WHERE current_setting('server_version_num')::integer < 160000 AND NOT (rolinherit OR rolsuper)
      AND coalesce(kind NOT IN ('f', 'v'), true) AND rolegate_wall.is_own(class, object, own)
    UNION
    SELECT format('PUBLIC has %s on schema %I', privilege, nspname)
    FROM pg_namespace, unnest('{USAGE,CREATE}'::text[]) AS privilege
    WHERE others <> '{}' AND nspname = ANY (own || others) AND has_schema_privilege('public', oid, privilege)
    UNION
    -- Some objects are made with no event trigger: a multirange, a shell operator, a table under EXPLAIN ANALYZE.
    SELECT format('PUBLIC has CREATE on schema %I', nspname) FROM pg_namespace
    WHERE nspname <> ALL (own) AND nspname !~ '^pg_(toast_)?temp_' AND has_schema_privilege('public', oid, 'CREATE')
$$;
