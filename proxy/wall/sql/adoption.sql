-- Adopted schemas.
--
-- An original owner may own several accounts' schemas, or be a superuser, so no account can be given its rights.
-- Its objects in a database go to a stand-in instead: a role of which both it and the account's admin are members.
-- Schemas go to a second stand-in, so that whoever may create in a schema doesn't come to own the tables in it.

CREATE FUNCTION rolegate_wall.stand_in(database bigint, of_kind text, original name) RETURNS name
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT upstream FROM rolegate.principal
            WHERE database_id = database AND kind = of_kind AND details ? 'original' AND details->>'original' = original);
END $$;

CREATE FUNCTION rolegate_wall.original_of(role name) RETURNS name LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((SELECT (details->>'original')::name FROM rolegate.principal WHERE upstream = role), role);
END $$;

-- An old role, or the stand-in for its objects. In a proxied session, code runs as one only as something's owner.
CREATE FUNCTION rolegate_wall.is_old_owner(role name) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN NOT rolegate_wall.is_ours(role)
        OR EXISTS (SELECT FROM rolegate.principal WHERE upstream = role AND kind = 'owner' AND details ? 'original');
END $$;

-- Before PostgreSQL 16, a NOINHERIT role would get nothing from being a member of a stand-in.
CREATE FUNCTION rolegate_wall.can_inherit(role name) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN current_setting('server_version_num')::integer >= 160000
        OR NOT EXISTS (SELECT FROM pg_roles WHERE rolname = role AND NOT rolinherit AND NOT rolsuper);
END $$;

-- An account's own schemas in this upstream database, those that any account only reads, and the other accounts' own.
CREATE FUNCTION rolegate_wall.sides(database bigint, OUT own name[], OUT shared name[], OUT others name[])
LANGUAGE sql STABLE AS $$
    SELECT coalesce(array_agg(upstream) FILTER (WHERE NOT read_only AND database_id = database), '{}'),
           coalesce(array_agg(upstream) FILTER (WHERE read_only), '{}'),
           coalesce(array_agg(upstream) FILTER (WHERE NOT read_only AND database_id <> database), '{}')
    FROM rolegate.schema
$$;

CREATE FUNCTION rolegate_wall.outranks(role name, database bigint) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT rolegate_wall.is_stronger(role, own) FROM rolegate_wall.sides(database)
$$;

-- Whether a new schema of this name would be searched by a direct connection that has rights beyond the account's. The
-- path that all roles share, and public, are the application's own where the account has every schema. A path from
-- postgresql.conf can't be seen here: each of Rolegate's connections overrides it from the start.
CREATE FUNCTION rolegate_wall.is_on_others_path(d rolegate.database, schema name) RETURNS boolean
LANGUAGE sql STABLE AS $$
    SELECT NOT rolegate_wall.is_ours(schema) AND rolegate_wall.outranks(schema, d.id)
        OR CASE WHEN schema = 'public' THEN partial ELSE EXISTS (
            SELECT FROM (SELECT setrole, setconfig FROM pg_db_role_setting
                         WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
                         UNION ALL SELECT proowner, proconfig FROM pg_proc WHERE prosecdef) AS s (role, settings),
                 unnest(s.settings) AS setting,
                 regexp_matches(substr(setting, length('search_path=') + 1), '"((?:[^"]|"")*)"|([^\s,]+)', 'g') AS entry
            WHERE starts_with(setting, 'search_path=') AND coalesce(replace(entry[1], '""', '"'), lower(entry[2] COLLATE "C")) = schema
              AND CASE s.role WHEN 0 THEN partial ELSE NOT rolegate_wall.is_ours(pg_get_userbyid(s.role))
                                                       AND rolegate_wall.outranks(pg_get_userbyid(s.role), d.id) END) END
    FROM (SELECT EXISTS (SELECT FROM pg_namespace, rolegate_wall.sides(d.id)
                         WHERE rolegate_wall.is_user_schema(nspname) AND nspname <> ALL (own))) AS account (partial)
$$;

-- EXPLAIN ANALYZE can make a materialized view with no event trigger, also as an old owner. Whatever else is in an
-- adopted schema has a record of its origin.
CREATE FUNCTION rolegate_wall.is_unrecorded(class oid, object oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN class = 'pg_class'::regclass AND EXISTS (
        SELECT FROM pg_class WHERE oid = object AND relkind = 'm'
        AND NOT EXISTS (SELECT FROM rolegate.object known WHERE relation = object::regclass
                            AND (original_owner IS NOT NULL OR NOT rolegate_wall.is_ours(pg_get_userbyid(relowner)))
                        UNION ALL SELECT FROM rolegate.authored WHERE relation = object::regclass));
END $$;

CREATE FUNCTION rolegate_wall.is_authored(class oid, object oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN CASE class
        WHEN 'pg_class'::regclass THEN EXISTS (SELECT FROM rolegate.authored WHERE relation = object::regclass)
        WHEN 'pg_proc'::regclass THEN EXISTS (SELECT FROM rolegate.authored WHERE routine = object::regprocedure)
        ELSE class = 'pg_type'::regclass AND EXISTS (SELECT FROM rolegate.authored WHERE type = object::regtype) END;
END $$;

-- Whether an author lacks ALL on the database.
CREATE FUNCTION rolegate_wall.is_limited(actor name, database bigint) RETURNS boolean LANGUAGE sql STABLE
RETURN rolegate_wall.is_borrower(actor) OR NOT rolegate_wall.holds(actor, database, '{}');

-- A tenant has made or changed an object. A function that PUBLIC may call stays open to direct connections and to the
-- account, but Rolegate's own roles must not be able to run what a tenant wrote.
CREATE FUNCTION rolegate_wall.note_author(actor name, class oid, object oid, d rolegate.database) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    WITH RECURSIVE changed (id) AS (
        SELECT object UNION SELECT inhrelid FROM changed JOIN pg_inherits ON inhparent = id AND class = 'pg_class'::regclass
    )
    INSERT INTO rolegate.authored (relation, routine, type, catalog, database_id, limited)
    SELECT CASE class WHEN 'pg_class'::regclass THEN id END, CASE class WHEN 'pg_proc'::regclass THEN id END,
           CASE class WHEN 'pg_type'::regclass THEN id END, CASE WHEN other THEN class END, CASE WHEN other THEN d.id END,
           rolegate_wall.is_limited(actor, d.id)
    FROM changed, LATERAL (SELECT class <> ALL ('{pg_class,pg_proc,pg_type}'::regclass[])) AS kind (other)
    ON CONFLICT DO NOTHING;
    IF class = 'pg_proc'::regclass AND has_function_privilege('public', object, 'EXECUTE') THEN
        PERFORM rolegate_wall.act(d.account_id, format(
            'REVOKE ALL ON ROUTINE %1$s FROM PUBLIC; GRANT EXECUTE ON ROUTINE %1$s TO %2$I, %3$I',
            object::regprocedure, rolegate_wall.account_role(d.account_id), rolegate_wall.direct_role()));
    END IF;
END $$;

-- Under a view, PostgreSQL reads and locks what a table's policies name with the rights of the view's owner, who may be an
-- old role. Even a lock on a view of the account's passes on to what that reads.
CREATE FUNCTION rolegate_wall.check_policies(relation oid, d rolegate.database) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (
        SELECT FROM pg_policy p JOIN pg_event_trigger_ddl_commands() c ON (c.classid, c.objid) = (p.tableoid, p.oid)
        WHERE rolegate_wall.locks_rows(concat(polqual, polwithcheck)))
    THEN
        PERFORM rolegate_wall.refuse('a policy in an adopted database can''t lock rows');
    END IF;
    IF EXISTS (
        SELECT FROM pg_policy, regexp_matches(concat(polqual, polwithcheck), ' :relid ([1-9][0-9]*) ', 'g') AS named,
             rolegate_wall.schema_of('pg_class'::regclass, named[1]::oid) AS place
        WHERE pg_policy.oid IN (SELECT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_policy'::regclass)
          AND polrelid = relation AND NOT CASE
              WHEN place IN ('rolegate_catalog', 'rolegate_information') THEN has_table_privilege('public', named[1]::oid, 'SELECT')
              ELSE NOT rolegate_wall.in_extension('pg_class'::regclass, named[1]::oid) AND EXISTS (
                  SELECT FROM rolegate.schema, pg_class c
                  WHERE upstream = place AND database_id = d.id AND c.oid = named[1]::oid
                    AND NOT (read_only AND (c.relrowsecurity OR c.relkind NOT IN ('r', 'p', 'm')))) END)
    THEN
        PERFORM rolegate_wall.refuse('a policy can read only the account''s tables');
    END IF;
END $$;

-- The checks in an adopted database rest on which schemas, owners and grants there are now. An old snapshot hides that.
CREATE FUNCTION rolegate_wall.check_isolation() RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable')
       AND EXISTS (SELECT FROM rolegate.database WHERE adopted AND upstream = current_database()) THEN
        RAISE feature_not_supported USING MESSAGE = 'DDL in an adopted database can''t run at this isolation level',
            HINT = 'Use READ COMMITTED.';
    END IF;
END $$;

-- A command may attach nothing of the account's to a stronger owner's table, which would run it as that owner.
CREATE FUNCTION rolegate_wall.check_old_owners(tag text, owner name, d rolegate.database) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    own pg_catalog.name[] := (rolegate_wall.sides(d.id)).own;
    key pg_catalog.pg_constraint;
    referee pg_catalog.name;
BEGIN
    IF NOT rolegate_wall.is_ours(owner) AND rolegate_wall.is_stronger(owner, own) THEN
        PERFORM rolegate_wall.refuse('an object whose owner has rights beyond the account''s takes a direct connection to change');
    END IF;
    -- Every key as new as this transaction, since a change of type remakes those of children and typed tables too.
    FOR key IN
        SELECT * FROM pg_constraint WHERE tag IN ('CREATE TABLE', 'ALTER TABLE', 'ALTER TYPE') AND contype = 'f' AND age(xmin) <= 0
    LOOP
        referee := rolegate_wall.owner_of('pg_class'::regclass, key.confrelid);
        CONTINUE WHEN rolegate_wall.stewards_for(d.account_id, referee) OR rolegate_wall.schema_of(key.tableoid, key.oid) <> ALL (own);
        IF EXISTS (SELECT FROM rolegate_wall.key_columns(key) WHERE rolegate_wall.is_own('pg_type'::regclass, type, own))
           AND rolegate_wall.is_stronger(referee, own) THEN
            PERFORM rolegate_wall.refuse(
                format('a foreign key to %s can''t use a type of the account''s', key.confrelid::regclass),
                'A cast would run as that table''s owner, who has rights beyond the account''s. Use a built-in type.');
        END IF;
    END LOOP;
END $$;

-- The server's own roles are members of this one. See proxy/catalog/seal.py.
CREATE FUNCTION rolegate_wall.direct_role() RETURNS name LANGUAGE sql STABLE
RETURN (SELECT rolegate_wall.prefix() || '_direct' || oid FROM pg_database WHERE datname = current_database())::name;

-- Whether a relation's code seems to use the catalog, which stand-ins lack. Bodies are followed by the words in them.
-- A wrong guess costs no safety: only an owner that is no stronger than the account keeps anything by it.
CREATE FUNCTION rolegate_wall.may_use_catalog(relation oid) RETURNS boolean LANGUAGE plpgsql STABLE SET jit = off AS $$
BEGIN
    RETURN EXISTS (
        WITH RECURSIVE used (class, object) AS (
            SELECT 'pg_class'::regclass::oid, relation
            UNION
            SELECT next.* FROM used, LATERAL (
                SELECT * FROM rolegate_wall.reach(used.class, used.object, '{definition,query,write}')
                UNION ALL
                SELECT CASE entry[1] WHEN 'relid' THEN 'pg_class'::regclass ELSE used.class END, entry[2]::oid
                FROM pg_proc p, regexp_matches(p.prosqlbody::text, ' :(funcid|relid) ([1-9][0-9]*) ', 'g') AS entry
                WHERE (p.tableoid, p.oid) = (used.class, used.object)
                UNION ALL
                SELECT named.* FROM pg_proc p, regexp_split_to_table(p.prosrc, '\W+') AS word, LATERAL (
                    SELECT tableoid, oid FROM pg_proc WHERE proname IN (word::name, lower(word COLLATE "C")::name)
                    UNION ALL
                    SELECT tableoid, oid FROM pg_class
                    WHERE relname IN (word::name, lower(word COLLATE "C")::name) AND relnamespace <> 'information_schema'::regnamespace
                    OFFSET 0) AS named
                WHERE (p.tableoid, p.oid) = (used.class, used.object)) AS next
            WHERE used.object >= 16384
        )
        SELECT FROM used WHERE CASE class
            WHEN 'pg_class'::regclass THEN object < 16384
            WHEN 'pg_proc'::regclass THEN (
                SELECT CASE WHEN oid < 16384 THEN NOT has_function_privilege('public', oid, 'EXECUTE')
                            ELSE prosrc COLLATE "C" ~* '\m(execute|information_schema)\M' END
                FROM pg_proc WHERE oid = object) END);
END $$;

-- Why an object would miss its original owner: it runs with rights that a stand-in wouldn't have.
CREATE FUNCTION rolegate_wall.need_of_owner(class oid, object oid, original name, database bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    schemas pg_catalog.name[] := ARRAY(SELECT upstream FROM rolegate.schema known WHERE database_id = database AND NOT read_only);
    reason pg_catalog.text;
BEGIN
    IF NOT rolegate_wall.can_inherit(original) THEN
        RETURN 'its owner is NOINHERIT';
    ELSIF class = 'pg_proc'::regclass THEN
        RETURN (SELECT 'it is SECURITY DEFINER' FROM pg_proc WHERE oid = object AND prosecdef);
    ELSIF class <> 'pg_class'::regclass THEN
        RETURN NULL;
    ELSIF EXISTS (SELECT FROM pg_class WHERE oid = object AND relkind = 'f') THEN
        RETURN 'it is a foreign table';
    -- PostgreSQL records no dependency on its own catalogs, whose OIDs are below 10000.
    ELSIF EXISTS (SELECT FROM pg_rewrite WHERE ev_class = object AND concat(ev_qual, ev_action) ~ ':relid [1-9][0-9]{0,3} ') THEN
        RETURN 'it reads the system catalog';
    ELSIF EXISTS (SELECT FROM rolegate_wall.uses(class, object) u JOIN pg_class c ON c.oid = u.used
                  WHERE u.used_class = class AND u.used <> object AND c.relforcerowsecurity) THEN
        RETURN 'row-level security applies to its owner';
    ELSIF EXISTS (
        SELECT FROM rolegate_wall.uses(class, object) u
        WHERE u.used_class = class AND u.used <> object
          AND rolegate_wall.owner_of(class, u.used) IS DISTINCT FROM rolegate_wall.stand_in(database, 'owner', original))
    THEN
        RETURN 'it reads tables or views that are not its own to hand over';
    ELSIF EXISTS (SELECT FROM pg_class WHERE oid = object AND relkind = 'm')
          AND (EXISTS (SELECT FROM rolegate_wall.code_in(class, object, '{definition,query}'))
               OR rolegate_wall.may_use_catalog(object)) THEN
        reason := 'refreshing it runs functions as its owner';
    ELSIF EXISTS (SELECT FROM pg_constraint WHERE conrelid = object AND contype = 'f'
                  AND (confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd')))
          AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = object AND NOT tgisinternal) THEN
        reason := 'a cascading foreign key runs its triggers as its owner';
    END IF;
    -- Such code can miss only the catalog, or a table that the stand-in doesn't get.
    IF reason IS NULL OR EXISTS (
        SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p') AND n.nspname !~ '^(pg_|information_schema$|rolegate(_|$))'
          AND (n.nspname <> ALL (schemas) OR rolegate_wall.original_of(pg_get_userbyid(c.relowner)) <> original))
        OR rolegate_wall.may_use_catalog(object)
    THEN
        RETURN reason;
    END IF;
    RETURN NULL;
END $$;

-- A stronger owner keeps no table and no SECURITY DEFINER function. The account can change what they run, and a
-- foreign key can run a cast as any table's owner.
CREATE FUNCTION rolegate_wall.reason_to_stay(class oid, object oid, original name, database bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    reason pg_catalog.text := rolegate_wall.need_of_owner(class, object, original, database);
BEGIN
    IF reason IS NOT NULL AND EXISTS (
        SELECT FROM pg_class WHERE (tableoid, oid) = (class, object) AND relkind IN ('r', 'p', 'm')
        UNION ALL SELECT FROM pg_proc WHERE (tableoid, oid) = (class, object) AND prosecdef)
    THEN
        RETURN CASE WHEN NOT rolegate_wall.outranks(original, database) THEN reason END;
    END IF;
    RETURN reason;
END $$;

-- Record who owns an object outside Rolegate, and how its ACL was found.
CREATE FUNCTION rolegate_wall.note_original(class oid, object oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    original pg_catalog.name := rolegate_wall.original_of(rolegate_wall.owner_of(class, object));
BEGIN
    IF rolegate_wall.is_unrecorded(class, object) THEN
        INSERT INTO rolegate.authored (relation, limited) VALUES (object, true);
    END IF;
    IF rolegate_wall.is_ours(original) THEN
        RETURN;
    ELSIF class = 'pg_class'::regclass THEN
        UPDATE rolegate.object known
        SET original_owner = original, had_acl = coalesce(had_acl, (SELECT relacl IS NOT NULL FROM pg_class WHERE oid = object))
        WHERE relation = object::regclass AND original_owner IS DISTINCT FROM original;
    ELSIF class = 'pg_proc'::regclass THEN
        UPDATE rolegate.object known
        SET original_owner = original, had_acl = coalesce(had_acl, (SELECT proacl IS NOT NULL FROM pg_proc WHERE oid = object))
        WHERE routine = object::regprocedure AND original_owner IS DISTINCT FROM original;
    END IF;
END $$;

-- What an adopted user makes through the proxy is its upstream login's too, as if made over a direct connection: that
-- keeps its privileges on it, and gets it on release.
CREATE FUNCTION rolegate_wall.note_namesake(class oid, object oid, database bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    original pg_catalog.name;
BEGIN
    SELECT stand_in.details->>'original' INTO original
    FROM rolegate.principal maker, pg_roles login, rolegate.principal stand_in
    WHERE maker.upstream = session_user AND login.rolname = maker.name
      AND stand_in.database_id = database AND stand_in.details ? 'original' AND stand_in.kind = 'owner'
      AND (stand_in.details->>'original' = login.rolname
           OR NOT login.rolsuper AND pg_has_role(login.oid, stand_in.upstream, 'MEMBER'))
    ORDER BY stand_in.details->>'original' <> login.rolname, 1 LIMIT 1;
    UPDATE rolegate.object known SET original_owner = original, had_acl = false
    WHERE class = 'pg_class'::regclass AND relation = object::regclass
       OR class = 'pg_proc'::regclass AND routine = object::regprocedure;
END $$;

-- Who should own an adopted object, or one that DDL on a direct connection has just made or changed.
CREATE FUNCTION rolegate_wall.take_in(class oid, object oid, s rolegate.schema) RETURNS name LANGUAGE plpgsql AS $$
DECLARE
    owner pg_catalog.name := rolegate_wall.owner_of(class, object);
    original pg_catalog.name := rolegate_wall.original_of(owner);
    stand_in pg_catalog.name := rolegate_wall.stand_in(s.database_id, 'owner', original);
BEGIN
    PERFORM rolegate_wall.note_original(class, object);
    IF s.read_only OR rolegate_wall.is_ours(original) OR rolegate_wall.follows(class, object)
       OR owner <> original AND rolegate_wall.is_authored(class, object) THEN
        RETURN owner;
    ELSIF stand_in IS NULL OR rolegate_wall.reason_to_stay(class, object, original, s.database_id) IS NOT NULL THEN
        RETURN original;
    END IF;
    RETURN stand_in;
END $$;

CREATE FUNCTION rolegate_wall.stand_in_drift(d rolegate.database) RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE AS $$
    SELECT format('%s is not a member of %s', member, p.upstream),
           format('GRANT %I TO %I %s', p.upstream, member,
                  CASE WHEN current_setting('server_version_num')::integer >= 160000 THEN 'WITH INHERIT TRUE' END)
    FROM rolegate.principal p, unnest(ARRAY[
        rolegate_wall.steward(d.account_id),
        CASE p.kind WHEN 'owner' THEN rolegate_wall.owner_role(d.admin_id, d.id) ELSE rolegate_wall.schema_owner(d.id) END,
        CASE p.details->>'original'
            WHEN 'pg_database_owner' THEN (SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = d.upstream)
            ELSE (p.details->>'original')::name END]) AS listed (member)
    WHERE p.database_id = d.id AND p.details ? 'original' AND to_regrole(quote_ident(member)) IS NOT NULL
      -- A superuser is made a member too, so that it keeps its objects if it stops being one.
      AND (NOT EXISTS (SELECT FROM pg_auth_members m
                       WHERE pg_get_userbyid(m.member) = listed.member AND m.roleid = to_regrole(quote_ident(p.upstream)))
           OR rolegate_wall.can_inherit(listed.member) AND NOT rolegate_wall.has_rights_of(listed.member, p.upstream))
    UNION ALL
    -- Foreign keys are checked as a table's owner, by name, and only one who may create in a schema can be given objects.
    SELECT NULL, format('GRANT %s ON SCHEMA %I TO %I', privilege, s.upstream, p.upstream)
    FROM rolegate.principal p JOIN pg_roles original ON original.rolname = p.details->>'original',
         rolegate.schema s JOIN pg_namespace n ON n.nspname = s.upstream, unnest('{USAGE, CREATE}'::text[]) AS privilege
    WHERE p.database_id = d.id AND p.kind = 'owner' AND s.database_id = d.id AND (NOT s.read_only OR privilege = 'USAGE')
      AND has_schema_privilege(original.oid, n.oid, privilege)
      AND NOT has_schema_privilege(to_regrole(quote_ident(p.upstream))::oid, n.oid, privilege)
    UNION ALL
    -- Its code goes on reading the shared schemas, as the account may.
    SELECT NULL, format('GRANT SELECT ON TABLE %s TO %I', c.oid::regclass, p.upstream)
    FROM rolegate.principal p JOIN pg_roles original ON original.rolname = p.details->>'original',
         rolegate.schema s, rolegate_wall.contents(rolegate_wall.namespace(s.upstream)) m
         JOIN pg_class c ON (c.tableoid, c.oid) = (m.class, m.object)
    WHERE p.database_id = d.id AND p.kind = 'owner' AND s.database_id = d.id AND s.read_only
      AND c.relkind IN ('r', 'p', 'f', 'v', 'm') AND has_table_privilege(original.oid, c.oid, 'SELECT')
      AND NOT has_table_privilege(to_regrole(quote_ident(p.upstream))::oid, c.oid, 'SELECT')
$$;

-- What has come to run code with the rights of an owner who is stronger than the account.
CREATE FUNCTION rolegate_wall.confinement_drift(d rolegate.database) RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE AS $$
    SELECT format('%s runs as %s, who has rights beyond the account''s', pg_describe_object(o.class, o.object, 0), o.owner),
           format('SELECT rolegate_wall.adopt_object(%s, %s, %s)', s.key, o.class, o.object)
    FROM rolegate_wall.sides(d.id), rolegate_wall.overpowered(own) o, rolegate.schema s
    WHERE s.database_id = d.id AND s.upstream = rolegate_wall.schema_of(o.class, o.object)
$$;

-- The steps of adoption. Each can be repeated.

CREATE FUNCTION rolegate_wall.make_stand_in(d rolegate.database, of_kind text, original name) RETURNS name
LANGUAGE plpgsql AS $$
DECLARE
    role pg_catalog.name := rolegate_wall.stand_in(d.id, of_kind, original);
    statement pg_catalog.text;
BEGIN
    IF role IS NULL THEN
        role := format('%s_s%s_%s', rolegate_wall.prefix(), d.id, nextval('rolegate.key'));
        EXECUTE format('CREATE ROLE %I ROLE %I; ', role, rolegate_wall.steward(d.account_id)) || rolegate_wall.anchoring(role);
        INSERT INTO rolegate.principal (upstream, account_id, kind, id, name, database_id, details)
        SELECT role, d.account_id, of_kind, d.admin_id, admin.name, d.id, jsonb_build_object('original', original)
        FROM rolegate.principal admin WHERE admin.upstream = rolegate_wall.upstream_role(d.admin_id);
    END IF;
    FOR statement IN SELECT repair FROM rolegate_wall.stand_in_drift(d) LOOP
        EXECUTE statement;
    END LOOP;
    RETURN role;
END $$;

CREATE FUNCTION rolegate_wall.adopt_schema(database bigint, schema name, shared boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    d rolegate.database;
    n pg_catalog.pg_namespace;
    original pg_catalog.name;
    is_new boolean;
BEGIN
    SELECT * INTO d FROM rolegate.database known WHERE id = database;
    SELECT * INTO STRICT n FROM pg_namespace WHERE nspname = schema;
    original := pg_get_userbyid(n.nspowner);
    -- Another account may have written its grant into a shared schema's ACL already.
    INSERT INTO rolegate.schema (upstream, database_id, name, owner_id, read_only, original_owner, had_acl)
    VALUES (schema, d.id, schema, d.admin_id, shared, original,
            coalesce((SELECT bool_and(had_acl) FROM rolegate.schema known WHERE upstream = schema), n.nspacl IS NOT NULL))
    ON CONFLICT DO NOTHING;
    is_new := FOUND;
    -- Everything is recorded in this transaction, before any convergence can add to its ACL.
    PERFORM rolegate_wall.register(class, object, is_new), rolegate_wall.note_original(class, object)
    FROM rolegate_wall.contents(n.oid);
    IF NOT shared AND NOT rolegate_wall.is_ours(original) THEN
        EXECUTE format(CASE WHEN rolegate_wall.can_inherit(original) THEN 'ALTER SCHEMA %I OWNER TO %I'
                            ELSE 'GRANT ALL ON SCHEMA %I TO %I' END,
                       schema, rolegate_wall.make_stand_in(d, 'schema_owner', original));
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.adopt_object(schema_key bigint, class oid, object oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    s rolegate.schema;
    d rolegate.database;
    owner pg_catalog.name := rolegate_wall.owner_of(class, object);
    rightful pg_catalog.name;
BEGIN
    IF owner IS NULL OR rolegate_wall.is_ours(rolegate_wall.original_of(owner)) THEN
        RETURN;
    END IF;
    SELECT * INTO s FROM rolegate.schema known WHERE key = schema_key;
    SELECT * INTO d FROM rolegate.database known WHERE id = s.database_id;
    PERFORM rolegate_wall.register(class, object);
    IF NOT s.read_only THEN
        PERFORM rolegate_wall.make_stand_in(d, 'owner', rolegate_wall.original_of(owner));
    END IF;
    rightful := rolegate_wall.take_in(class, object, s);
    IF rightful <> owner THEN
        EXECUTE rolegate_wall.giving(class, object, rightful);
    END IF;
END $$;

-- What adoption has yet to hand over, and why it can't if so. Views wait until what they read has been handed over.
-- An account that had the whole database until now may have left code with old owners, which can't keep it any longer.
CREATE FUNCTION rolegate_wall.left_to_adopt(database bigint) RETURNS TABLE (name text, repair text, reason text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT found.*, NULL FROM rolegate.database d, rolegate_wall.confinement_drift(d) AS found
    WHERE d.adopted AND d.upstream = current_database() AND d.id <> database
    UNION ALL
   (SELECT pg_describe_object(m.class, m.object, 0),
           format('SELECT rolegate_wall.adopt_object(%s, %s, %s)', s.key, m.class, m.object),
           rolegate_wall.reason_to_stay(m.class, m.object, owner, database)
    FROM rolegate.schema s, rolegate_wall.contents(rolegate_wall.namespace(s.upstream)) m,
         rolegate_wall.owner_of(m.class, m.object) AS owner
    WHERE s.database_id = database AND NOT s.read_only AND NOT rolegate_wall.is_ours(owner)
      AND NOT rolegate_wall.follows(m.class, m.object)
    ORDER BY m.object)
$$;
