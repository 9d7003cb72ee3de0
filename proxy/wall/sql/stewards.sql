-- The keeper has no right on anything of a tenant's. It hands each statement on an account's objects to the account's
-- steward: a role that nobody logs in as, which is a member of all that account's roles and of no other's. Should such
-- a statement ever set off tenant code, that code would get nothing outside its own account.

CREATE FUNCTION rolegate_wall.steward(account bigint) RETURNS name
LANGUAGE sql IMMUTABLE RETURN (rolegate_wall.prefix() || '_k' || account)::name;

CREATE FUNCTION rolegate_wall.is_steward(role name) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN role ~ ('^' || rolegate_wall.prefix() || '_k[0-9]');

-- The statements that put a role's function into rolegate_anchor. Only a superuser could hand it over there, where no
-- account's role may create, so that is done in a schema of the role's own.
--
-- A backend remembers one role's memberships. After each event trigger it would list the runner's again, which is slow.
CREATE FUNCTION rolegate_wall.planting(role name, arguments text, definition text) RETURNS text LANGUAGE sql STABLE
RETURN format('SELECT rolegate_wall.silence_triggers();
               DROP FUNCTION IF EXISTS rolegate_anchor.%1$I(%3$s); CREATE SCHEMA %2$I AUTHORIZATION %1$I;
               CREATE FUNCTION %2$I.%1$I(%3$s) %4$s; ALTER FUNCTION %2$I.%1$I OWNER TO %1$I;
               ALTER FUNCTION %2$I.%1$I SET SCHEMA rolegate_anchor; DROP SCHEMA %2$I',
              role, 'rolegate_' || role, arguments, definition);

-- A function that the steward owns is the way to become it. Unlike SET ROLE, nothing inside can undo that.
CREATE FUNCTION rolegate_wall.stewards_body() RETURNS text LANGUAGE sql IMMUTABLE RETURN $body$
        DECLARE
            result pg_catalog.text;
        BEGIN
            IF starts_with($1, 'SELECT ') THEN
                EXECUTE $1 INTO result;
            ELSE
                EXECUTE $1;
            END IF;
            RETURN result;
        END $body$;

CREATE FUNCTION rolegate_wall.is_stewards_function(f pg_proc) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT coalesce(f.prosrc = rolegate_wall.stewards_body() AND f.prosecdef AND f.pronargs = 1 AND f.pronargdefaults = 0
        AND f.proargtypes[0] = 'text'::regtype AND f.prorettype = 'text'::regtype
        AND f.proconfig = ARRAY['search_path=pg_catalog, pg_temp'], false)
$$;

CREATE FUNCTION rolegate_wall.steward_drift(account bigint) RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('%s has no function of its own', steward),
           rolegate_wall.planting(steward, 'text', format(
               'RETURNS text LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS %L',
               rolegate_wall.stewards_body()))
           || format('; REVOKE ALL ON FUNCTION rolegate_anchor.%1$I FROM PUBLIC%3$s;
                      GRANT EXECUTE ON FUNCTION rolegate_anchor.%1$I TO %1$I, %2$I', steward, keeper,
                     -- Those who would get it by default privileges.
                     (SELECT string_agg(DISTINCT ', ' || a.grantee::regrole, '')
                      FROM pg_default_acl, aclexplode(defaclacl) a
                      WHERE defaclobjtype = 'f' AND a.grantee NOT IN (0, defaclrole)))
    FROM rolegate_wall.steward(account) AS steward, concat(rolegate_wall.prefix(), '_keeper') AS keeper
    WHERE to_regrole(quote_ident(steward)) IS NOT NULL AND NOT EXISTS (
        SELECT FROM pg_proc f
        WHERE f.proname = steward AND f.pronamespace = 'rolegate_anchor'::regnamespace
          AND rolegate_wall.is_stewards_function(f) AND pg_get_userbyid(f.proowner) = steward
          AND ARRAY(SELECT pg_get_userbyid(grantee) FROM aclexplode(f.proacl) WHERE grantee <> f.proowner) = ARRAY[keeper::name])
$$;

CREATE FUNCTION rolegate_wall.act(account bigint, statement text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    result pg_catalog.text;
BEGIN
    EXECUTE format('SELECT rolegate_anchor.%I($1)', rolegate_wall.steward(account)) INTO result USING statement;
    RETURN result;
END $$;

-- The same, as a repair.
CREATE FUNCTION rolegate_wall.acting(account bigint, statement text) RETURNS text LANGUAGE sql STABLE
RETURN format('SELECT rolegate_wall.act(%s, %L)', account, statement);

CREATE FUNCTION rolegate_wall.stewards_for(account bigint, role name) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM rolegate.principal WHERE upstream = role AND account_id = account);
END $$;

-- A role that comes to own something needs rights on the schemas, to index or rename it.
CREATE FUNCTION rolegate_wall.let_build(role bigint, d rolegate.database) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    holder pg_catalog.name := rolegate_wall.owner_role(role, d.id);
BEGIN
    -- A role from this same transaction doesn't exist upstream yet, and becomes a member at commit.
    IF to_regrole(quote_ident(holder)) IS NOT NULL
       AND NOT rolegate_wall.has_rights_of(holder, rolegate_wall.schema_owner(d.id)) THEN
        BEGIN
            PERFORM rolegate_wall.act(d.account_id, format('GRANT %I TO %I', rolegate_wall.schema_owner(d.id), holder));
        EXCEPTION WHEN unique_violation THEN
            NULL;  -- Another session has just done the same.
        END;
    END IF;
END $$;

-- Hand an object from one of an account's roles to another.
CREATE FUNCTION rolegate_wall.give(class oid, object oid, owner name) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    heir rolegate.principal;
BEGIN
    SELECT * INTO STRICT heir FROM rolegate.principal WHERE upstream = owner;
    PERFORM rolegate_wall.let_build(heir.id, d)
    FROM rolegate.schema s, LATERAL (SELECT * FROM rolegate.database WHERE id = s.database_id OFFSET 0) known,
         LATERAL (SELECT ROW(known.*)::rolegate.database) AS place (d)
    WHERE s.upstream = rolegate_wall.schema_of(class, object) AND known.account_id = heir.account_id;
    PERFORM rolegate_wall.act(heir.account_id, rolegate_wall.giving(class, object, owner));
    -- The statement goes by name, and the name may have passed to another object while it waited for its lock.
    IF rolegate_wall.owner_of(class, object) IS DISTINCT FROM owner THEN
        RAISE serialization_failure USING MESSAGE = 'could not serialize access due to concurrent DDL';
    END IF;
END $$;
