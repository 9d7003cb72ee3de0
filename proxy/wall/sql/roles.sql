-- Upstream roles, and what they hold. The names follow proxy/naming.py.

CREATE FUNCTION rolegate_wall.upstream_role(role_id bigint) RETURNS name
LANGUAGE sql IMMUTABLE RETURN (rolegate_wall.prefix() || '_r' || role_id)::name;

CREATE FUNCTION rolegate_wall.owner_role(role_id bigint, database_id bigint) RETURNS name
LANGUAGE sql IMMUTABLE RETURN (rolegate_wall.prefix() || '_o' || role_id || '_' || database_id)::name;

CREATE FUNCTION rolegate_wall.schema_owner(database_id bigint) RETURNS name
LANGUAGE sql IMMUTABLE RETURN (rolegate_wall.prefix() || '_d' || database_id)::name;

CREATE FUNCTION rolegate_wall.account_role(account_id bigint) RETURNS name
LANGUAGE sql IMMUTABLE RETURN (rolegate_wall.prefix() || '_a' || account_id)::name;

CREATE FUNCTION rolegate_wall.is_ours(role name) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN starts_with(role, rolegate_wall.prefix() || '_');

-- A stand-in owns adopted objects for their original owner. See adoption.sql.
CREATE FUNCTION rolegate_wall.is_stand_in(role name) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN role ~ ('^' || rolegate_wall.prefix() || '_s[0-9]');

CREATE FUNCTION rolegate_wall.is_borrower(role name) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN role ~ ('^' || rolegate_wall.prefix() || '_b[0-9]');

CREATE FUNCTION rolegate_wall.has_rights_of(subject name, role name) RETURNS boolean
LANGUAGE sql STABLE RETURN coalesce(pg_has_role(subject, to_regrole(quote_ident(role))::oid, 'USAGE'), false);

CREATE FUNCTION rolegate_wall.is_superuser(role name) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_roles WHERE rolname = role AND rolsuper);
END $$;

-- Whether the policy binds `actor`. In the proxy's sessions it binds all but a steward and a superuser, as whom extensions
-- are installed. Elsewhere it binds code that runs as one of an account's roles, and code that runs as an old owner for no
-- client, as under autovacuum.
CREATE FUNCTION rolegate_wall.is_bound(actor name) RETURNS boolean
LANGUAGE sql STABLE
RETURN CASE WHEN rolegate_wall.is_ours(actor)
    THEN actor !~ ('^' || rolegate_wall.prefix() || '_k[0-9]')
        AND (rolegate_wall.is_ours(session_user) OR actor <> current_setting('role'))
    ELSE (rolegate_wall.is_ours(session_user) OR actor <> session_user AND current_query() IS NULL)
        AND NOT rolegate_wall.is_superuser(actor) END;

-- The roles of proxy/trust, which serve every account.
CREATE FUNCTION rolegate_wall.is_service(role name) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN role ~ ('^' || rolegate_wall.prefix() || '_[a-z]+$');

CREATE FUNCTION rolegate_wall.refuse(what text, hint text DEFAULT NULL) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF hint IS NULL THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied: ' || what;
    END IF;
    RAISE insufficient_privilege USING MESSAGE = 'permission denied: ' || what, HINT = hint;
END $$;

-- Whether an upstream role has one of these DATABASE privileges, or ALL.
CREATE FUNCTION rolegate_wall.holds(subject name, database bigint, privileges text[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM rolegate_wall.check_current(r.xmax) FROM rolegate.rule r
    WHERE r.database_id = database AND r.object_key IS NULL AND r.object_type = 'DATABASE'
      AND r.privilege = ANY (privileges || 'ALL'::text) AND rolegate_wall.has_rights_of(subject, r.grantee);
    RETURN FOUND;
END $$;

-- The role that owns what `actor` creates, and the upstream role whose rights must allow it.
CREATE FUNCTION rolegate_wall.creator(actor name, OUT id bigint, OUT name text, OUT account_id bigint, OUT subject name)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    claimed pg_catalog.text := split_part(current_setting('rolegate.role', true), ' ', 1);
BEGIN
    SELECT p.id, p.name, p.account_id, p.upstream INTO id, name, account_id, subject
    FROM rolegate.principal p WHERE p.upstream = actor AND p.kind IN ('role', 'owner');
    IF FOUND THEN
        RETURN;
    END IF;
    -- The session is in several roles at once. Tenant code can set the setting, so it is only a claim.
    IF claimed ~ '^[0-9]{1,18}$' THEN
        SELECT p.id, p.name, p.account_id, p.upstream INTO id, name, account_id, subject
        FROM rolegate.principal p
        WHERE p.upstream = rolegate_wall.upstream_role(claimed::bigint)
          AND rolegate_wall.has_rights_of(session_user, p.upstream);
    END IF;
    IF id IS NULL THEN
        PERFORM rolegate_wall.refuse('the session has no primary role to create with');
    END IF;
    IF EXISTS (SELECT FROM rolegate.principal p WHERE p.upstream = session_user AND p.details->'observed' = 'true') THEN
        subject := session_user;
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.refuse_if_restricted() RETURNS void LANGUAGE plpgsql STABLE AS $$
DECLARE
    account pg_catalog.text;
BEGIN
    SELECT d.account_name INTO account
    FROM rolegate.principal p JOIN rolegate.database d USING (account_id)
    WHERE p.upstream = session_user AND d.restricted LIMIT 1;
    IF FOUND THEN
        PERFORM rolegate_wall.refuse(format('account "%s" is restricted to reading and deleting', account));
    END IF;
END $$;

-- A user can give their own login settings from inside DO. The proxy asks once for each new connection.
CREATE OR REPLACE FUNCTION rolegate.login_altered() RETURNS boolean
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    unsafe pg_catalog.text := (SELECT min(name) FROM rolegate_wall.safe_settings() WHERE current_setting(name, true) <> ALL (safe));
    opened pg_catalog.text := (SELECT min(what) FROM rolegate_wall.open_settings() AS what);
BEGIN
    IF EXISTS (SELECT FROM pg_db_role_setting WHERE setrole = to_regrole(quote_ident(session_user))) THEN
        RETURN true;
    ELSIF unsafe IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('%s = %s turns off checks that the second wall needs', unsafe, current_setting(unsafe));
    ELSIF opened IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = opened || ', and so turn off checks that the second wall needs';
    END IF;
    RETURN false;
END $$;

-- Whether this database's encoding has a name that is given in UTF8. See proxy/wall/mirror.py.
CREATE FUNCTION rolegate_wall.can_spell(name bytea) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN convert_to(convert_from(name, 'UTF8'), 'UTF8') = name;
EXCEPTION WHEN untranslatable_character OR character_not_in_repertoire THEN
    RETURN false;
END $$;
