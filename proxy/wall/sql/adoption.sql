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

-- Why an object must stay with its original owner: it runs with rights that a stand-in wouldn't have.
CREATE FUNCTION rolegate_wall.reason_to_stay(class oid, object oid, original name, database bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    schemas name[] := ARRAY(SELECT upstream FROM rolegate.schema known WHERE database_id = database AND NOT read_only);
    reason text;
BEGIN
    IF class = 'pg_proc'::regclass THEN
        RETURN (SELECT 'it is SECURITY DEFINER' FROM pg_proc WHERE oid = object AND prosecdef);
    ELSIF class <> 'pg_class'::regclass THEN
        RETURN NULL;
    ELSIF EXISTS (SELECT FROM pg_class WHERE oid = object AND relkind = 'f') THEN
        RETURN 'it is a foreign table';
    ELSIF EXISTS (
        SELECT FROM rolegate_wall.uses(class, object) u
        WHERE u.used_class = class AND u.used <> object
          AND rolegate_wall.owner_of(class, u.used) IS DISTINCT FROM rolegate_wall.stand_in(database, 'owner', original))
    THEN
        RETURN 'it reads tables or views that are not its own to hand over';
    ELSIF EXISTS (SELECT FROM pg_class WHERE oid = object AND relkind = 'm')
          AND EXISTS (SELECT FROM rolegate_wall.uses(class, object) u WHERE u.used_class <> class) THEN
        reason := 'refreshing it runs functions as its owner';
    ELSIF EXISTS (SELECT FROM pg_constraint WHERE conrelid = object AND contype = 'f'
                  AND (confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd')))
          AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = object AND NOT tgisinternal) THEN
        reason := 'a cascading foreign key runs its triggers as its owner';
    END IF;
    -- Such code can only miss a right if there is a table that the stand-in doesn't get.
    IF reason IS NOT NULL AND EXISTS (
        SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p') AND n.nspname !~ '^(pg_|information_schema$|rolegate(_|$))'
          AND (n.nspname <> ALL (schemas) OR rolegate_wall.original_of(pg_get_userbyid(c.relowner)) <> original))
    THEN
        RETURN reason;
    END IF;
    RETURN NULL;
END $$;

-- Record who owns an object outside Rolegate, and how its ACL was found.
CREATE FUNCTION rolegate_wall.note_original(class oid, object oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    original name := rolegate_wall.original_of(rolegate_wall.owner_of(class, object));
BEGIN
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

-- Who should own an adopted object, or one that DDL on a direct connection has just made or changed.
CREATE FUNCTION rolegate_wall.take_in(class oid, object oid, s rolegate.schema) RETURNS name LANGUAGE plpgsql AS $$
DECLARE
    owner name := rolegate_wall.owner_of(class, object);
    original name := rolegate_wall.original_of(owner);
BEGIN
    PERFORM rolegate_wall.note_original(class, object);
    IF s.read_only OR rolegate_wall.is_ours(original) OR rolegate_wall.follows(class, object) THEN
        RETURN owner;
    ELSIF rolegate_wall.reason_to_stay(class, object, original, s.database_id) IS NOT NULL THEN
        RETURN original;
    END IF;
    RETURN coalesce(rolegate_wall.stand_in(s.database_id, 'owner', original), original);
END $$;

CREATE FUNCTION rolegate_wall.stand_in_drift(d rolegate.database) RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE AS $$
    SELECT format('%s is not a member of %s', member, p.upstream), format('GRANT %I TO %I', p.upstream, member)
    FROM rolegate.principal p, unnest(ARRAY[
        CASE p.kind WHEN 'owner' THEN rolegate_wall.owner_role(d.admin_id, d.id) ELSE rolegate_wall.schema_owner(d.id) END,
        CASE p.details->>'original'
            WHEN 'pg_database_owner' THEN (SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = d.upstream)
            ELSE (p.details->>'original')::name END]) AS member
    WHERE p.database_id = d.id AND p.details ? 'original' AND to_regrole(quote_ident(member)) IS NOT NULL
      AND NOT rolegate_wall.has_rights_of(member, p.upstream)
$$;

-- The steps of adoption. Each can be repeated.

CREATE FUNCTION rolegate_wall.make_stand_in(d rolegate.database, of_kind text, original name) RETURNS name
LANGUAGE plpgsql AS $$
DECLARE
    role name := rolegate_wall.stand_in(d.id, of_kind, original);
    statement text;
BEGIN
    IF role IS NULL THEN
        role := format('%s_s%s_%s', rolegate_wall.prefix(), d.id, nextval('rolegate.key'));
        EXECUTE format('CREATE ROLE %I', role);
        INSERT INTO rolegate.principal (upstream, account_id, kind, id, name, database_id, details)
        SELECT role, d.account_id, of_kind, d.admin_id, admin.name, d.id, jsonb_build_object('original', original)
        FROM rolegate.principal admin WHERE admin.upstream = rolegate_wall.upstream_role(d.admin_id);
        FOR statement IN SELECT repair FROM rolegate_wall.stand_in_drift(d) LOOP
            EXECUTE statement;
        END LOOP;
    END IF;
    RETURN role;
END $$;

CREATE FUNCTION rolegate_wall.adopt_schema(database bigint, schema name, shared boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    d rolegate.database;
    n pg_namespace;
    original name;
BEGIN
    SELECT * INTO d FROM rolegate.database known WHERE id = database;
    SELECT * INTO STRICT n FROM pg_namespace WHERE nspname = schema;
    original := pg_get_userbyid(n.nspowner);
    -- Another account may have written its grant into a shared schema's ACL already.
    INSERT INTO rolegate.schema (upstream, database_id, name, owner_id, read_only, original_owner, had_acl)
    VALUES (schema, d.id, schema, d.admin_id, shared, original,
            coalesce((SELECT bool_and(had_acl) FROM rolegate.schema known WHERE upstream = schema), n.nspacl IS NOT NULL))
    ON CONFLICT DO NOTHING;
    -- Everything is recorded in this transaction, before any convergence can add to its ACL.
    PERFORM rolegate_wall.register(class, object), rolegate_wall.note_original(class, object)
    FROM rolegate_wall.contents(n.oid);
    IF NOT shared AND NOT rolegate_wall.is_ours(original) THEN
        EXECUTE format('ALTER SCHEMA %I OWNER TO %I', schema, rolegate_wall.make_stand_in(d, 'schema_owner', original));
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.adopt_object(schema_key bigint, class oid, object oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    s rolegate.schema;
    d rolegate.database;
    owner name := rolegate_wall.owner_of(class, object);
    stand_in name;
    rightful name;
BEGIN
    IF owner IS NULL OR rolegate_wall.is_ours(rolegate_wall.original_of(owner)) THEN
        RETURN;
    END IF;
    SELECT * INTO s FROM rolegate.schema known WHERE key = schema_key;
    SELECT * INTO d FROM rolegate.database known WHERE id = s.database_id;
    PERFORM rolegate_wall.register(class, object);
    IF NOT s.read_only THEN
        stand_in := rolegate_wall.make_stand_in(d, 'owner', rolegate_wall.original_of(owner));
        -- Foreign keys are checked as a table's owner, by name, and CREATE SEQUENCE ... OWNED BY runs as it.
        IF NOT has_schema_privilege(stand_in, s.upstream::text, 'USAGE') THEN
            EXECUTE format('GRANT %s ON SCHEMA %I TO %I',
                           CASE WHEN has_schema_privilege(owner, s.upstream::text, 'CREATE') THEN 'ALL' ELSE 'USAGE' END,
                           s.upstream, stand_in);
        END IF;
    END IF;
    rightful := rolegate_wall.take_in(class, object, s);
    IF rightful <> owner THEN
        EXECUTE rolegate_wall.giving(class, object, rightful);
    END IF;
END $$;

-- Release

CREATE FUNCTION rolegate_wall.existing_role(VARIADIC candidates name[]) RETURNS name LANGUAGE sql STABLE AS $$
    SELECT candidate
    FROM unnest(candidates || (SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = current_database()))
         WITH ORDINALITY AS listed (candidate, position)
    WHERE to_regrole(quote_ident(candidate)) IS NOT NULL AND NOT rolegate_wall.is_ours(candidate)
    ORDER BY position LIMIT 1
$$;

-- Give one object back. What was made through the proxy goes to its schema's original owner.
CREATE FUNCTION rolegate_wall.give_back(schema_key bigint, class oid, object oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    s rolegate.schema;
    o rolegate.object;
    owner name := rolegate_wall.owner_of(class, object);
    holder name;
    word text := CASE class WHEN 'pg_proc'::regclass THEN 'ROUTINE' ELSE 'TABLE' END;
BEGIN
    SELECT * INTO s FROM rolegate.schema known WHERE key = schema_key;
    SELECT * INTO o FROM rolegate.object known
    WHERE class = 'pg_class'::regclass AND relation = object::regclass
       OR class = 'pg_proc'::regclass AND routine = object::regprocedure;
    IF NOT s.read_only AND rolegate_wall.is_ours(owner) AND NOT rolegate_wall.follows(class, object) THEN
        EXECUTE rolegate_wall.giving(class, object, rolegate_wall.existing_role(
            rolegate_wall.original_of(owner), o.original_owner, nullif(s.original_owner, 'pg_database_owner')));
    END IF;
    IF o.key IS NULL THEN
        RETURN;
    END IF;
    FOR holder IN
        SELECT DISTINCT p.upstream
        FROM aclexplode(coalesce((SELECT relacl FROM pg_class WHERE oid = o.relation),
                                 (SELECT proacl FROM pg_proc WHERE oid = o.routine))) a
        JOIN rolegate.principal p ON p.upstream = pg_get_userbyid(a.grantee) AND p.database_id = s.database_id
    LOOP
        EXECUTE format('REVOKE ALL ON %s %s FROM %I CASCADE', word, coalesce(o.relation::text, o.routine::text), holder);
    END LOOP;
    -- No statement makes an ACL implicit again. One that equals the default has no dependencies to tidy.
    IF NOT o.had_acl THEN
        UPDATE pg_class SET relacl = NULL
        WHERE oid = o.relation AND relacl = acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner);
        UPDATE pg_proc SET proacl = NULL WHERE oid = o.routine AND proacl = acldefault('f', proowner);
    END IF;
    IF NOT EXISTS (SELECT FROM rolegate.schema known WHERE upstream = s.upstream AND key <> s.key) THEN
        DELETE FROM rolegate.object known WHERE key = o.key;
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.give_back_schema(schema_key bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    s rolegate.schema;
    holder name;
    owner name;
BEGIN
    DELETE FROM rolegate.schema known WHERE key = schema_key RETURNING * INTO s;
    owner := rolegate_wall.owner_of('pg_namespace'::regclass, rolegate_wall.namespace(s.upstream));
    IF NOT s.read_only AND rolegate_wall.is_ours(owner) THEN
        EXECUTE format('ALTER SCHEMA %I OWNER TO %I', s.upstream,
                       rolegate_wall.existing_role(rolegate_wall.original_of(owner), s.original_owner));
    END IF;
    FOR holder IN
        SELECT DISTINCT p.upstream
        FROM pg_namespace n, aclexplode(n.nspacl) a, rolegate.principal p, rolegate.database d
        WHERE n.nspname = s.upstream AND p.upstream = pg_get_userbyid(a.grantee)
          AND d.id = s.database_id AND p.account_id = d.account_id
    LOOP
        EXECUTE format('REVOKE ALL ON SCHEMA %I FROM %I CASCADE', s.upstream, holder);
    END LOOP;
    UPDATE pg_namespace SET nspacl = NULL WHERE nspname = s.upstream AND NOT s.had_acl AND nspacl = acldefault('n', nspowner);
END $$;

-- Drop a stand-in once its schemas are given back. It may still own what has been moved out of them.
CREATE FUNCTION rolegate_wall.dismiss(role name) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM rolegate_wall.vacate(role, rolegate_wall.existing_role(rolegate_wall.original_of(role)), NULL);
    EXECUTE format('DROP ROLE IF EXISTS %I', role);
    DELETE FROM rolegate.principal WHERE upstream = role;
END $$;

-- The steps that release a database, in five rounds. A round starts only when the one before is complete.
CREATE FUNCTION rolegate_wall.restitution(database bigint, round integer) RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    (SELECT NULL, format('SELECT rolegate_wall.give_back(%s, %s, %s)', s.key, member.class, member.object)
     FROM rolegate.schema s, rolegate_wall.contents(rolegate_wall.namespace(s.upstream)) member
     -- Views go first: they can read their tables as the original owner, but not as a stand-in that has let them go.
     WHERE s.database_id = database AND round = CASE
         WHEN EXISTS (SELECT FROM pg_rewrite WHERE ev_class = member.object) THEN 1
         WHEN rolegate_wall.follows(member.class, member.object) THEN 3 ELSE 2 END
     ORDER BY member.object DESC)
    UNION ALL
    SELECT format('schema %I belongs to a released database', upstream), format('SELECT rolegate_wall.give_back_schema(%s)', key)
    FROM rolegate.schema known WHERE database_id = database AND round = 4
    UNION ALL
    SELECT NULL, format('SELECT rolegate_wall.dismiss(%L)', upstream)
    FROM rolegate.principal WHERE database_id = database AND details ? 'original' AND round = 5
$$;

-- What adoption has yet to hand over, and why it can't if so. Views wait until what they read has been handed over.
CREATE FUNCTION rolegate_wall.left_to_adopt(database bigint) RETURNS TABLE (name text, repair text, reason text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT pg_describe_object(m.class, m.object, 0),
           format('SELECT rolegate_wall.adopt_object(%s, %s, %s)', s.key, m.class, m.object),
           rolegate_wall.reason_to_stay(m.class, m.object, owner, database)
    FROM rolegate.schema s, rolegate_wall.contents(rolegate_wall.namespace(s.upstream)) m,
         rolegate_wall.owner_of(m.class, m.object) AS owner
    WHERE s.database_id = database AND NOT s.read_only AND NOT rolegate_wall.is_ours(owner)
      AND NOT rolegate_wall.follows(m.class, m.object)
    ORDER BY m.object
$$;
