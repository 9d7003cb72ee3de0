-- Giving adopted schemas back. See adoption.sql for stand-ins.

CREATE FUNCTION rolegate_wall.existing_role(VARIADIC candidates name[]) RETURNS name LANGUAGE sql STABLE AS $$
    SELECT candidate
    FROM unnest(candidates || (SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = current_database()))
         WITH ORDINALITY AS listed (candidate, position)
    WHERE to_regrole(quote_ident(candidate)) IS NOT NULL AND NOT rolegate_wall.is_ours(candidate)
    ORDER BY position LIMIT 1
$$;

-- Who gets an object. What was made through the proxy goes to its maker's login, or to its schema's original owner.
CREATE FUNCTION rolegate_wall.heir_of(class oid, object oid, s rolegate.schema) RETURNS name LANGUAGE sql STABLE AS $$
    SELECT rolegate_wall.existing_role(
        rolegate_wall.original_of(rolegate_wall.owner_of(class, object)),
        (SELECT original_owner FROM rolegate.object known
         WHERE class = 'pg_class'::regclass AND relation = object::regclass
            OR class = 'pg_proc'::regclass AND routine = object::regprocedure),
        nullif(s.original_owner, 'pg_database_owner'))
$$;

-- All that release would hand over: what is in the database's schemas, and what the account's roles own outside them.
-- A tenant's materialized view counts even if an old owner has it already.
CREATE FUNCTION rolegate_wall.estate(database bigint) RETURNS TABLE (class oid, object oid, heir name) LANGUAGE sql STABLE AS $$
    SELECT m.class, m.object, rolegate_wall.heir_of(m.class, m.object, s) AS heir
    FROM rolegate.schema s, rolegate_wall.contents(rolegate_wall.namespace(s.upstream)) m
    WHERE s.database_id = database AND NOT s.read_only AND (
        rolegate_wall.is_ours(rolegate_wall.owner_of(m.class, m.object))
        OR EXISTS (SELECT FROM pg_class c WHERE (c.tableoid, c.oid, c.relkind) = (m.class, m.object, 'm'))
           AND (rolegate_wall.is_unrecorded(m.class, m.object) OR rolegate_wall.is_authored(m.class, m.object)))
    UNION
    SELECT m.class, m.object, rolegate_wall.existing_role(rolegate_wall.original_of(p.upstream))
    FROM rolegate.database d JOIN rolegate.principal p USING (account_id), rolegate_wall.possessions(p.upstream) m
    WHERE d.id = database AND rolegate_wall.is_user_schema(rolegate_wall.schema_of(m.class, m.object))
      AND rolegate_wall.schema_of(m.class, m.object) <> ALL ((rolegate_wall.sides(database)).own)
$$;

-- What would lend its heir's rights to an account that remains here. See lenders.
CREATE FUNCTION rolegate_wall.future_lenders(database bigint) RETURNS TABLE (neighbour bigint, account text, link text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH member AS MATERIALIZED (
        SELECT m.*, c.relkind AS kind
        FROM (SELECT * FROM rolegate_wall.estate(database)
              -- The account's extensions go to the administrative connection's role. See vacate.
              UNION SELECT held.*, session_user
              FROM rolegate.database d, rolegate_wall.possessions(rolegate_wall.steward(d.account_id)) held
              WHERE d.id = database AND rolegate_wall.in_extension(held.class, held.object)
                AND rolegate_wall.schema_of(held.class, held.object) <> 'rolegate_extensions'
             ) AS m LEFT JOIN pg_class c ON (c.tableoid, c.oid) = (m.class, m.object)
        WHERE c.relkind IN ('r', 'p', 'm', 'f', 'v')
           OR EXISTS (SELECT FROM pg_proc p WHERE (p.tableoid, p.oid) = (m.class, m.object) AND p.prosecdef)
    ), outranked AS MATERIALIZED (
        SELECT d.id, d.account_name, own, heir
        FROM rolegate.database d, rolegate_wall.sides(d.id), LATERAL (SELECT DISTINCT heir FROM member OFFSET 0) AS heirs
        WHERE d.adopted AND d.upstream = current_database() AND d.id <> database
          AND rolegate_wall.is_stronger(heir, own)
    )
    SELECT o.id, o.account_name::text, lent
    FROM outranked o JOIN member m USING (heir),
         rolegate_wall.lending(m.class, m.object, m.kind, heir, own, (SELECT array_agg(object) FROM member WHERE kind IS NOT NULL)) AS lent
$$;

-- The tenant code that release would let run with more rights than its author had. A function runs as the owner of any
-- table that uses it, so one heir who is stronger than the account is enough.
CREATE FUNCTION rolegate_wall.promoted_code(database bigint) RETURNS SETOF text
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH member AS MATERIALIZED (
        SELECT * FROM rolegate_wall.estate(database)
    ), authored AS MATERIALIZED (
        SELECT m.class, m.object, m.heir, bool_or(a.limited) AS limited
        FROM rolegate.authored a JOIN member m ON m.object = coalesce(a.relation::oid, a.routine::oid, a.type::oid)
        GROUP BY m.class, m.object, m.heir
        UNION ALL
        SELECT *, true FROM member WHERE rolegate_wall.is_unrecorded(class, object)
        UNION ALL
        SELECT m.*, a.limited FROM rolegate.authored a JOIN member m ON m.class = a.catalog WHERE a.database_id = database
        UNION ALL
        -- A cast goes with its types. The one from a range to its multirange is PostgreSQL's own.
        SELECT c.tableoid, c.oid, m.heir, a.limited
        FROM rolegate.authored a JOIN pg_cast c ON c.tableoid = a.catalog AND c.oid >= 16384
        JOIN pg_type t ON t.oid IN (c.castsource, c.casttarget) LEFT JOIN pg_type element ON element.oid = t.typelem
        LEFT JOIN pg_range r ON r.rngmultitypid IN (t.oid, t.typelem)
        JOIN member m ON m.class = t.tableoid AND m.object IN (t.oid, t.typelem, r.rngtypid)
                      OR m.class = 'pg_class'::regclass AND m.object IN (t.typrelid, element.typrelid)
        WHERE a.database_id = database
          AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = (c.tableoid, c.oid, 'i'))
    )
    SELECT DISTINCT format('%s, to %I', pg_describe_object(class, object, 0), heir)
    FROM authored
    WHERE (limited OR EXISTS (SELECT FROM (SELECT DISTINCT heir FROM member OFFSET 0) AS heirs
                              WHERE rolegate_wall.outranks(heirs.heir, database)))
      AND CASE WHEN class = ANY ('{pg_collation,pg_ts_config,pg_ts_dict}'::regclass[]) THEN false
               WHEN class = ANY ('{pg_class,pg_type}'::regclass[]) THEN EXISTS (SELECT FROM pg_rewrite WHERE ev_class = object)
                   OR EXISTS (SELECT FROM rolegate_wall.code_in(class, object, '{definition,query,write}'))
               ELSE true END
$$;

CREATE FUNCTION rolegate_wall.unaccepted_code(database bigint) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT rolegate_wall.promoted_code(database)
    UNION
    SELECT format('for account %s, which remains: %s', account, link) FROM rolegate_wall.future_lenders(database)
    WHERE (neighbour, link) NOT IN (SELECT database_id, link FROM rolegate.accepted)
    ORDER BY 1
$$;

-- The operator has read that code, and takes it on.
CREATE FUNCTION rolegate_wall.accept_code(database bigint) RETURNS void LANGUAGE sql AS $$
    INSERT INTO rolegate.accepted SELECT neighbour, link FROM rolegate_wall.future_lenders(database) ON CONFLICT DO NOTHING;
    WITH member AS (SELECT * FROM rolegate_wall.estate(database)), forgotten AS (
        DELETE FROM rolegate.authored
        WHERE database_id = database OR coalesce(relation::oid, routine::oid, type::oid) IN (SELECT object FROM member)
    )
    INSERT INTO rolegate.object (relation, original_owner)
    SELECT object, heir FROM member JOIN pg_class c ON (c.tableoid, c.oid, c.relkind) = (class, object, 'm')
    ON CONFLICT (relation) DO UPDATE SET original_owner = excluded.original_owner
$$;

CREATE FUNCTION rolegate_wall.give_back(schema_key bigint, class oid, object oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    s rolegate.schema;
    o rolegate.object;
    owner pg_catalog.name := rolegate_wall.owner_of(class, object);
    holder pg_catalog.name;
    word pg_catalog.text := CASE class WHEN 'pg_proc'::regclass THEN 'ROUTINE' ELSE 'TABLE' END;
    runner pg_catalog.name := rolegate_wall.delegate();
    revoking pg_catalog.text;
    superuser boolean := current_setting('is_superuser');
BEGIN
    SELECT * INTO s FROM rolegate.schema known WHERE key = schema_key;
    SELECT * INTO o FROM rolegate.object known
    WHERE class = 'pg_class'::regclass AND relation = object::regclass
       OR class = 'pg_proc'::regclass AND routine = object::regprocedure;
    IF NOT s.read_only AND rolegate_wall.is_ours(owner) AND NOT rolegate_wall.follows(class, object) THEN
        EXECUTE rolegate_wall.giving(class, object, rolegate_wall.heir_of(class, object, s));
        -- The statement goes by name, and the name may have passed to another object while it waited for its lock.
        IF rolegate_wall.is_ours(rolegate_wall.owner_of(class, object)) THEN
            RAISE serialization_failure USING MESSAGE = 'could not serialize access due to concurrent DDL';
        END IF;
    END IF;
    DELETE FROM rolegate.authored WHERE relation = object::regclass OR routine = object::regprocedure OR type = object::regtype;
    IF o.key IS NULL THEN
        RETURN;
    END IF;
    IF NOT s.read_only AND EXISTS (
        SELECT FROM pg_proc, aclexplode(proacl) a WHERE oid = o.routine AND a.grantee = to_regrole(rolegate_wall.direct_role()))
    THEN
        EXECUTE format('GRANT EXECUTE ON ROUTINE %1$s TO PUBLIC; REVOKE ALL ON ROUTINE %1$s FROM %2$I, %3$I',
                       o.routine, rolegate_wall.direct_role(),
                       (SELECT rolegate_wall.account_role(account_id) FROM rolegate.database WHERE id = s.database_id));
        -- PUBLIC's entry comes first in an ACL that began as the default one.
        IF superuser THEN
            UPDATE pg_proc SET proacl = proacl[cardinality(proacl)] || proacl[:cardinality(proacl) - 1]
            WHERE oid = o.routine AND starts_with(proacl[cardinality(proacl)]::text, '=');
        END IF;
    END IF;
    FOR holder IN
        SELECT DISTINCT p.upstream
        FROM aclexplode(coalesce((SELECT relacl FROM pg_class WHERE oid = o.relation),
                                 (SELECT proacl FROM pg_proc WHERE oid = o.routine))) a
        JOIN rolegate.principal p ON p.upstream = pg_get_userbyid(a.grantee) AND p.database_id = s.database_id
    LOOP
        revoking := format('REVOKE ALL ON %s %s FROM %I CASCADE', word, coalesce(o.relation::text, o.routine::text), holder);
        EXECUTE revoking;
        PERFORM rolegate_wall.as_runner(revoking) WHERE runner IS NOT NULL;
    END LOOP;
    IF runner <> rolegate_wall.owner_of(class, object) AND NOT EXISTS (
        SELECT FROM rolegate.schema known WHERE upstream = s.upstream AND key <> s.key)
    THEN
        EXECUTE format('REVOKE ALL ON %s %s FROM %I CASCADE', word, coalesce(o.relation::text, o.routine::text), runner);
    END IF;
    -- No statement makes an ACL implicit again. One that equals the default has no dependencies to tidy.
    IF superuser AND NOT o.had_acl THEN
        UPDATE pg_class SET relacl = NULL
        WHERE oid = o.relation AND relacl = acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner);
        UPDATE pg_proc SET proacl = NULL
        WHERE oid = o.routine AND proacl::text[] @> acldefault('f', proowner)::text[] AND cardinality(proacl) = 2;
    END IF;
    -- A materialized view's row goes with the schema's. Without it, a release that is resumed would take it for a tenant's.
    IF NOT EXISTS (SELECT FROM rolegate.schema known WHERE upstream = s.upstream AND key <> s.key
                   UNION ALL SELECT FROM pg_class WHERE oid = o.relation AND relkind = 'm') THEN
        DELETE FROM rolegate.object known WHERE key = o.key;
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.give_back_schema(schema_key bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    s rolegate.schema;
    holder pg_catalog.name;
    owner pg_catalog.name;
BEGIN
    DELETE FROM rolegate.schema known WHERE key = schema_key RETURNING * INTO s;
    DELETE FROM rolegate.authored WHERE database_id = s.database_id AND NOT EXISTS (
        SELECT FROM rolegate.schema known WHERE known.database_id = s.database_id);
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
    IF rolegate_wall.namespace(s.upstream) IS NOT NULL AND NOT EXISTS (SELECT FROM rolegate.schema WHERE upstream = s.upstream) THEN
        EXECUTE format('REVOKE ALL ON SCHEMA %I FROM %I', s.upstream, rolegate_wall.prefix() || '_reader');
        DELETE FROM rolegate.object known USING pg_class c
        WHERE c.oid = known.relation AND c.relkind = 'm' AND c.relnamespace = rolegate_wall.namespace(s.upstream);
    END IF;
    IF current_setting('is_superuser')::boolean AND NOT s.had_acl THEN
        UPDATE pg_namespace SET nspacl = NULL WHERE nspname = s.upstream AND nspacl = acldefault('n', nspowner);
    END IF;
END $$;

-- Drop a stand-in once its schemas are given back. It may still own what has been moved out of them.
CREATE FUNCTION rolegate_wall.dismiss(role name) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM rolegate_wall.vacate(role, rolegate_wall.existing_role(rolegate_wall.original_of(role)));
    EXECUTE format('DROP ROLE IF EXISTS %I', role);
    DELETE FROM rolegate.principal WHERE upstream = role;
END $$;

-- The steps that release a database, in five rounds. A round starts only when the one before is complete.
CREATE FUNCTION rolegate_wall.restitution(database bigint, round integer) RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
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
