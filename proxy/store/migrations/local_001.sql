-- What every upstream database holds: the home database, dedicated ones and adopted ones.

CREATE SCHEMA rolegate;

-- A copy of the policy, for event triggers and catalog views. The wall rewrites it after each change.

CREATE TABLE rolegate.principal (
    upstream name PRIMARY KEY,
    account_id bigint NOT NULL,
    kind text NOT NULL,            -- user, role, owner, schema_owner, or one that clients never see
    id bigint,                     -- the user's or the role's id; for an owner, its role's
    name text,                     -- the client's name for that user or role
    database_id bigint,            -- for an owner or a schema_owner
    details jsonb NOT NULL DEFAULT '{}'  -- a user's "locked" and "observed"; the "original" of a stand-in
);
CREATE INDEX ON rolegate.principal (account_id);
CREATE INDEX ON rolegate.principal (database_id) WHERE details ? 'original';

-- All of an account's databases, wherever they live.
CREATE TABLE rolegate.database (
    id bigint PRIMARY KEY,
    account_id bigint NOT NULL,
    account_name text NOT NULL,
    name text NOT NULL,
    owner_id bigint NOT NULL,
    upstream name NOT NULL,
    translated boolean NOT NULL,   -- whether its schemas have other names upstream
    adopted boolean NOT NULL DEFAULT false,
    admin_id bigint,               -- the account's admin role, which owns whatever no other role does
    restricted boolean NOT NULL DEFAULT false
);
CREATE INDEX ON rolegate.database (upstream) WHERE NOT translated;
CREATE INDEX ON rolegate.database (account_id);

-- One row for each privilege that an upstream role holds in a database that lives here.
CREATE TABLE rolegate.rule (
    database_id bigint NOT NULL,
    schema_key bigint,             -- null: any schema
    object_key bigint,             -- null: any object
    object_type text NOT NULL,     -- DATABASE, TABLE, VIEW, SEQUENCE or FUNCTION
    privilege text NOT NULL,       -- as in GRANT; ALL on a DATABASE is full development access
    grantee name NOT NULL
);
CREATE INDEX ON rolegate.rule (database_id, object_key, object_type);

-- The rest is recorded only here, in the transaction that makes the object.

CREATE SEQUENCE rolegate.key;

CREATE TABLE rolegate.schema (
    key bigint PRIMARY KEY DEFAULT nextval('rolegate.key'),
    upstream name NOT NULL,
    database_id bigint NOT NULL,
    name text NOT NULL,
    owner_id bigint NOT NULL,
    read_only boolean NOT NULL DEFAULT false,  -- an adopted schema that several accounts may read
    original_owner name,           -- of an adopted schema
    had_acl boolean,               -- whether it had an explicit ACL when it was adopted
    UNIQUE (database_id, name)
);
CREATE INDEX ON rolegate.schema (upstream);

-- The reg types are dumped as names, so a key finds its object again after a restore.
CREATE TABLE rolegate.object (
    key bigint PRIMARY KEY DEFAULT nextval('rolegate.key'),
    relation regclass UNIQUE,
    routine regprocedure UNIQUE,
    original_owner name,           -- as for a schema
    had_acl boolean
);

-- The extensions that a database has asked for. In the home database each is installed once, for all.
CREATE TABLE rolegate.extension (
    database_id bigint NOT NULL,
    name name NOT NULL,
    schema_key bigint NOT NULL,    -- the schema in which the client sees it
    PRIMARY KEY (database_id, name)
);
