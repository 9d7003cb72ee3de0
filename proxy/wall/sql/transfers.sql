-- Changes of owner, and removal. Administrative connections call these, through rolegate_wall.run_repairs.

CREATE FUNCTION rolegate_wall.set_owner(database bigint, type text, wanted bigint, type_oid oid, role bigint, trusted boolean)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    class pg_catalog.oid := 'pg_type'::regclass;
    object pg_catalog.oid := type_oid;
    owner pg_catalog.name;
BEGIN
    IF type = 'SCHEMA' THEN
        UPDATE rolegate.schema known SET owner_id = role WHERE key = wanted AND database_id = database AND NOT read_only;
        RETURN;
    ELSIF type <> 'TYPE' THEN
        SELECT CASE WHEN relation IS NULL THEN 'pg_proc' ELSE 'pg_class' END::regclass, coalesce(relation::oid, routine::oid)
        INTO class, object FROM rolegate.object known WHERE key = wanted;
    END IF;
    IF object IS NULL OR rolegate_wall.follows(class, object) OR NOT EXISTS (
        SELECT FROM rolegate.schema known
        WHERE upstream = rolegate_wall.schema_of(class, object)
          AND database_id = database AND NOT read_only)
    THEN
        RETURN;
    END IF;
    owner := rolegate_wall.owner_for(role, database, class, object);
    BEGIN
        IF rolegate_wall.stewards_for((SELECT account_id FROM rolegate.database known WHERE id = database),
                                      rolegate_wall.owner_of(class, object)) THEN
            PERFORM rolegate_wall.give(class, object, owner);
        ELSE
            EXECUTE rolegate_wall.giving(class, object, owner);  -- An adopted object that had kept its owner.
        END IF;
        -- Checked under the lock that the change took, so that no rule or trigger can slip in between.
        IF NOT trusted AND rolegate_wall.runs_as_owner(class, object) THEN
            RAISE restrict_violation;
        END IF;
    EXCEPTION WHEN restrict_violation THEN
        NULL;
    END;
END $$;

-- What a role owns in this upstream database, less what changes owner with something else.
CREATE FUNCTION rolegate_wall.possessions(role name) RETURNS TABLE (class oid, object oid) LANGUAGE sql STABLE AS $$
    SELECT classid, objid FROM pg_shdepend
    WHERE refclassid = 'pg_authid'::regclass AND refobjid = to_regrole(quote_ident(role)) AND deptype = 'o'
      AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
      AND NOT rolegate_wall.follows(classid, objid)
    ORDER BY objid
$$;

-- Pass on what a role that is going has made. With a `custodian`, that takes whatever runs with its owner's rights.
-- Temporary objects stay: their session goes on, and must not come to run them with the heir's rights.
CREATE FUNCTION rolegate_wall.bequeath(role name, heir name, custodian name) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    owned pg_catalog.record;
BEGIN
    FOR owned IN SELECT * FROM rolegate_wall.possessions(role) LOOP
        CONTINUE WHEN rolegate_wall.owner_of(owned.class, owned.object) IS DISTINCT FROM role
            OR rolegate_wall.schema_of(owned.class, owned.object) ~ '^(pg_temp|rolegate_anchor$)';
        PERFORM rolegate_wall.give(owned.class, owned.object, heir);
        IF custodian IS NOT NULL AND rolegate_wall.runs_as_owner(owned.class, owned.object) THEN
            PERFORM rolegate_wall.give(owned.class, owned.object, custodian);
        END IF;
    END LOOP;
END $$;

-- DROP OWNED passes over the privileges that a role has from anyone but the object's owner, such as from the runner.
CREATE FUNCTION rolegate_wall.revoke_as_grantors(role name) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    before pg_catalog.text := current_setting('role');
    holder pg_catalog.oid := to_regrole(quote_ident(role));
    given pg_catalog.record;
BEGIN
    FOR given IN
        SELECT pg_get_userbyid(a.grantor) AS grantor, format('REVOKE %s %s ON %s %s FROM %I CASCADE',
                   a.privilege_type, '(' || quote_ident(o.part) || ')', o.kind, string_agg(o.name, ', '), role) AS statement
        FROM pg_shdepend d, LATERAL (
            SELECT 'TABLE', oid::regclass::text, attname, relowner, CASE d.objsubid WHEN 0 THEN relacl ELSE attacl END
            FROM pg_class c LEFT JOIN pg_attribute ON (attrelid, attnum) = (c.oid, d.objsubid)
            WHERE (c.tableoid, c.oid) = (d.classid, d.objid)
            UNION ALL SELECT 'ROUTINE', oid::regprocedure::text, NULL, proowner, proacl FROM pg_proc
            WHERE (tableoid, oid) = (d.classid, d.objid)
            UNION ALL SELECT 'TYPE', oid::regtype::text, NULL, typowner, typacl FROM pg_type
            WHERE (tableoid, oid) = (d.classid, d.objid)
            UNION ALL SELECT 'SCHEMA', quote_ident(nspname), NULL, nspowner, nspacl FROM pg_namespace
            WHERE (tableoid, oid) = (d.classid, d.objid)
            UNION ALL SELECT 'DATABASE', quote_ident(datname), NULL, datdba, datacl FROM pg_database
            WHERE (tableoid, oid) = (d.classid, d.objid)
        ) AS o (kind, name, part, owner, acl), aclexplode(o.acl) a
        WHERE (d.refclassid, d.refobjid, d.deptype) = ('pg_authid'::regclass, holder, 'a')
          AND d.dbid IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
          AND a.grantee = holder AND a.grantor <> o.owner
        GROUP BY a.grantor, a.privilege_type, o.kind, o.part
    LOOP
        BEGIN
            PERFORM set_config('role', given.grantor, true);
            EXECUTE given.statement;
            PERFORM set_config('role', before, true);
        EXCEPTION WHEN insufficient_privilege THEN
            NULL;  -- DROP ROLE will name what is left.
        END;
    END LOOP;
END $$;

-- Leave an upstream role with nothing in this upstream database. What it still owns goes to `heir`, or else is dropped.
CREATE FUNCTION rolegate_wall.vacate(role name, heir name) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF to_regrole(quote_ident(role)) IS NULL THEN
        RETURN;
    END IF;
    EXECUTE (SELECT coalesce(string_agg('DROP FUNCTION ' || oid::regprocedure, ';'), '') FROM pg_proc
             WHERE proname = role AND pronamespace = 'rolegate_anchor'::regnamespace);
    IF rolegate_wall.is_steward(role) THEN
        -- It owns only extensions. DROP OWNED would end the memberships that it has granted in other databases.
        EXECUTE format('REASSIGN OWNED BY %I TO CURRENT_USER', role);
        RETURN;
    ELSIF heir IS NOT NULL THEN
        EXECUTE format('REASSIGN OWNED BY %I TO %I', role, heir);
    END IF;
    PERFORM rolegate_wall.revoke_as_grantors(role);
    EXECUTE format('DROP OWNED BY %I CASCADE', role);
END $$;

-- Tables go one by one, because one transaction can hold only so many locks. The steward drops as the schema's owner.
CREATE FUNCTION rolegate_wall.demolition(d rolegate.database) RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT NULL, format('ALTER SCHEMA %I OWNER TO %I', upstream, rolegate_wall.steward(d.account_id))
    FROM rolegate.schema known JOIN pg_namespace ON nspname = upstream
    WHERE database_id = d.id AND NOT rolegate_wall.has_rights_of(rolegate_wall.steward(d.account_id), pg_get_userbyid(nspowner))
    UNION ALL
    SELECT NULL, rolegate_wall.acting(d.account_id, format('DROP TABLE IF EXISTS %s CASCADE', c.oid::regclass))
    FROM rolegate.schema s, rolegate_wall.contents(rolegate_wall.namespace(s.upstream)) member, pg_class c
    WHERE s.database_id = d.id AND member.class = 'pg_class'::regclass AND c.oid = member.object
      AND c.relkind IN ('r', 'p')
    UNION ALL
    SELECT format('schema %I belongs to a dropped database', upstream),
           rolegate_wall.acting(d.account_id, format('DROP SCHEMA IF EXISTS %I CASCADE', upstream))
    FROM rolegate.schema known WHERE database_id = d.id
$$;

-- It asks again under the lock that the change took, so that no code can slip in between.
CREATE FUNCTION rolegate_wall.give_rightfully(class oid, object oid, former name, database bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    d rolegate.database;
    owner pg_catalog.name;
BEGIN
    SELECT * INTO d FROM rolegate.database known WHERE id = database;
    FOR pass IN 1..2 LOOP
        owner := rolegate_wall.rightful_owner(class, object, former, d);
        IF owner <> rolegate_wall.owner_of(class, object) THEN
            PERFORM rolegate_wall.give(class, object, owner);
        END IF;
    END LOOP;
END $$;
