-- Installing again replaces definitions in place: tenants' views and defaults may depend on them.

CREATE SCHEMA IF NOT EXISTS rolegate_catalog;
CREATE SCHEMA IF NOT EXISTS rolegate_information;
CREATE SCHEMA IF NOT EXISTS rolegate_extensions;
GRANT USAGE ON SCHEMA rolegate_catalog, rolegate_information TO PUBLIC;

-- What an earlier release installed. Only dynamic SQL could have made anything depend on these.
DROP FUNCTION IF EXISTS rolegate_catalog.member_names, rolegate_catalog.install_extension CASCADE;

-- The database that each backend works in. PostgreSQL knows only the upstream one.
CREATE UNLOGGED TABLE IF NOT EXISTS rolegate.backend (
    pid integer PRIMARY KEY,
    login name NOT NULL,
    database_id bigint NOT NULL
);

-- Keeps one tenant from working out the advisory lock keys of another.
CREATE TABLE IF NOT EXISTS rolegate.lock_secret AS SELECT gen_random_uuid()::text AS secret;

-- The built-ins that PUBLIC lost, with the ACL that each had before.
CREATE TABLE IF NOT EXISTS rolegate.sealed (
    kind text NOT NULL,            -- TABLE or FUNCTION; or DATABASE, for the one that proxy/trust adds to
    identity text NOT NULL,
    column_name name NOT NULL,     -- empty for the object as a whole
    acl text,
    PRIMARY KEY (kind, identity, column_name)
);

-- A row outlives its place on the allow-list, since databases may still be using the extension.
CREATE TABLE IF NOT EXISTS rolegate.allowed_extension (
    name name PRIMARY KEY,
    version text NOT NULL,
    allowed boolean NOT NULL,
    members name[] NOT NULL        -- the names that it has in rolegate_extensions, once it is installed there
);
