-- Who is looking. Everything starts from session_user and the `role` setting, which tenant code can't forge.
--
-- In all these files, a SECURITY DEFINER function must be safe with any arguments. proxy/trust gives it an owner who may
-- do no more than it needs, and lets a tenant call only what the proxy's own statements and the views lead to.

-- The account's own rows of the copy of the policy, so that what translates names needs no rights. A condition on a
-- bare name could use its index and statistics, which cover every account.

CREATE OR REPLACE VIEW rolegate_catalog.own_principal WITH (security_barrier) AS
SELECT upstream, account_id, kind, id, CASE WHEN name IS NOT NULL THEN name END AS name, database_id
FROM rolegate.principal
WHERE account_id = (SELECT account_id FROM rolegate.principal WHERE upstream = session_user AND kind = 'user');

CREATE OR REPLACE VIEW rolegate_catalog.own_database WITH (security_barrier) AS
SELECT id, account_id, CASE WHEN name IS NOT NULL THEN account_name END AS account_name,
    CASE WHEN name IS NOT NULL THEN name END AS name, owner_id, CASE WHEN name IS NOT NULL THEN upstream END AS upstream,
    translated, adopted, admin_id, restricted
FROM rolegate.database
WHERE account_id = (SELECT account_id FROM rolegate.principal WHERE upstream = session_user AND kind = 'user');

CREATE OR REPLACE VIEW rolegate_catalog.own_schema WITH (security_barrier) AS
SELECT key, upstream, database_id, CASE WHEN name IS NOT NULL THEN name END AS name FROM rolegate.schema
WHERE database_id = ANY (ARRAY(SELECT id FROM rolegate_catalog.own_database));

CREATE OR REPLACE VIEW rolegate_catalog.own_extension WITH (security_barrier) AS
SELECT database_id, schema_key, (SELECT members FROM rolegate.allowed_extension a WHERE a.name = e.name) AS members
FROM rolegate.extension e WHERE database_id = ANY (ARRAY(SELECT id FROM rolegate_catalog.own_database));

GRANT SELECT ON rolegate_catalog.own_principal, rolegate_catalog.own_database, rolegate_catalog.own_schema,
    rolegate_catalog.own_extension TO PUBLIC;

CREATE OR REPLACE FUNCTION rolegate_catalog.account() RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT account_id FROM rolegate_catalog.own_principal WHERE upstream = session_user);
END $$;

-- The current database. All null if the setting names one that isn't the user's, or doesn't live here.
CREATE OR REPLACE FUNCTION rolegate_catalog.here() RETURNS rolegate.database
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    claimed pg_catalog.text := current_setting('rolegate.database', true);
    claimed_id bigint := CASE WHEN claimed ~ '^[0-9]{1,18}$' THEN claimed END;
    result rolegate.database;
BEGIN
    SELECT d.* INTO result FROM rolegate_catalog.own_database d WHERE d.id = claimed_id AND d.upstream = current_database();
    RETURN result;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.database() RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (rolegate_catalog.here()).id;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.active_role() RETURNS name LANGUAGE sql STABLE
RETURN CASE current_setting('role') WHEN 'none' THEN session_user ELSE current_setting('role')::name END;

CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_oid(upstream name) RETURNS oid LANGUAGE sql STABLE
RETURN to_regrole(quote_ident(upstream));

CREATE OR REPLACE FUNCTION rolegate_catalog.role_oid(role_id bigint) RETURNS oid LANGUAGE sql STABLE
RETURN rolegate_catalog.upstream_oid((rolegate_catalog.prefix() || '_r' || role_id::text)::name);

-- Databases have no OID of their own upstream. This keeps clear of real ones and fits a signed integer.
CREATE OR REPLACE FUNCTION rolegate_catalog.database_oid(database_id bigint) RETURNS oid LANGUAGE sql IMMUTABLE
RETURN 2000000000 + database_id;

-- pg_database_owner
CREATE OR REPLACE FUNCTION rolegate_catalog.database_owner() RETURNS oid LANGUAGE sql IMMUTABLE RETURN 6171;

CREATE OR REPLACE FUNCTION rolegate_catalog.admin_role() RETURNS oid
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN rolegate_catalog.role_oid((rolegate_catalog.here()).admin_id);
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.is_admin() RETURNS boolean LANGUAGE sql STABLE
RETURN coalesce(pg_has_role(rolegate_catalog.active_role(), rolegate_catalog.admin_role(), 'USAGE'), false);

CREATE OR REPLACE FUNCTION rolegate_catalog.holds(holder name, in_database bigint, wanted text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM rolegate.rule
        WHERE database_id = in_database AND object_type = 'DATABASE' AND privilege IN (wanted, 'ALL')
            AND pg_has_role(holder, rolegate_catalog.upstream_oid(grantee), 'USAGE')
    );
END $$;

-- The account's users and roles, and the two built-in roles that own what no tenant does.
CREATE OR REPLACE FUNCTION rolegate_catalog.roles() RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY[10, rolegate_catalog.database_owner()]::oid[] || ARRAY(
        SELECT rolegate_catalog.upstream_oid(upstream) FROM rolegate_catalog.own_principal WHERE kind IN ('user', 'role')
    );
END $$;

-- The user or role that an upstream role stands for. Anything foreign to the account is the server's (OID 10).
CREATE OR REPLACE FUNCTION rolegate_catalog.client_role(upstream_role oid) RETURNS oid
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    role_name pg_catalog.name := btrim(upstream_role::regrole::text, '"');
BEGIN
    RETURN coalesce((
        SELECT CASE WHEN kind = 'owner' THEN rolegate_catalog.role_oid(id) ELSE upstream_role END
        FROM rolegate_catalog.own_principal WHERE upstream = role_name AND kind IN ('user', 'role', 'owner')
    ), 10);
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.role_name(upstream_role oid) RETURNS name
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    role_name pg_catalog.name := btrim(upstream_role::regrole::text, '"');
BEGIN
    IF upstream_role = 10 THEN
        RETURN 'pg_server';
    ELSIF role_name = 'pg_database_owner' THEN
        RETURN role_name;
    END IF;
    RETURN (SELECT name FROM rolegate_catalog.own_principal WHERE upstream = role_name);
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.role_named(client_name text, missing_ok boolean DEFAULT false) RETURNS oid
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    result pg_catalog.oid := (
        SELECT rolegate_catalog.upstream_oid(upstream) FROM rolegate_catalog.own_principal
        -- ASCII goes first: a Turkish locale would not make I an i.
        WHERE kind IN ('user', 'role')
            AND lower(lower(name COLLATE "C") COLLATE "default") = lower(lower(client_name COLLATE "C") COLLATE "default")
    );
BEGIN
    result := coalesce(result, CASE client_name
        WHEN 'pg_server' THEN 10::oid WHEN 'pg_database_owner' THEN rolegate_catalog.database_owner() END);
    IF result IS NULL AND NOT missing_ok THEN
        RAISE undefined_object USING MESSAGE = format('role "%s" does not exist', client_name);
    END IF;
    RETURN result;
END $$;

-- The upstream role to ask about, when a client asks about this one. Null if it is none of the client's business.
CREATE OR REPLACE FUNCTION rolegate_catalog.subject(asked oid) RETURNS oid LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF asked = rolegate_catalog.database_owner() THEN
        RETURN rolegate_catalog.role_oid((rolegate_catalog.here()).owner_id);
    ELSIF pg_has_role(session_user, asked, 'MEMBER') OR rolegate_catalog.client_role(asked) <> 10 THEN
        RETURN asked;
    END IF;
    RETURN NULL;
END $$;
