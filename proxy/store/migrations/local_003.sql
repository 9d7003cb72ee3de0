-- What was made or changed through the proxy in an adopted database. Its code is a tenant's, whoever owns it.
CREATE TABLE rolegate.authored (
    relation regclass,
    routine regprocedure,
    type regtype,
    limited boolean NOT NULL,      -- its author lacked ALL on the database
    -- Other objects have no key that outlasts both a rename and a dump. One row stands for all of a kind in a database.
    catalog regclass,
    database_id bigint,
    UNIQUE NULLS NOT DISTINCT (relation, routine, type, limited, catalog, database_id)
);
CREATE INDEX ON rolegate.authored (routine);
CREATE INDEX ON rolegate.authored (type);

-- The links through which the operator has let an account's code run as a stronger owner.
CREATE TABLE rolegate.accepted (database_id bigint, link text, PRIMARY KEY (database_id, link));

-- Format 2 kept no such record, so anyone may have written anything.
WITH adopted AS (
    SELECT n.oid FROM rolegate.schema s JOIN rolegate.database d ON d.id = s.database_id
    JOIN pg_catalog.pg_namespace n ON n.nspname = s.upstream WHERE d.adopted AND NOT s.read_only
)
INSERT INTO rolegate.authored
SELECT o.relation, o.routine, NULL::regtype, true FROM rolegate.object o
WHERE coalesce((SELECT relnamespace FROM pg_class WHERE oid = o.relation),
               (SELECT pronamespace FROM pg_proc WHERE oid = o.routine)) IN (TABLE adopted)
UNION ALL
SELECT NULL, NULL, oid, true FROM pg_type WHERE typtype = 'd' AND typnamespace IN (TABLE adopted);
INSERT INTO rolegate.authored (catalog, database_id, limited)
SELECT unnest('{pg_cast,pg_conversion,pg_operator}'::regclass[]), id, true FROM rolegate.database
WHERE adopted AND upstream = current_database();

-- As before, but PL/pgSQL may look up a variable's type on its caller's search path.
CREATE OR REPLACE FUNCTION rolegate.write_outbox(terms bytea, sealed bytea, token bytea) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    given pg_catalog.uuid;
BEGIN
    IF length(terms) IS DISTINCT FROM 28
       OR NOT EXISTS (SELECT FROM rolegate.secret
                      WHERE sha256(token) = sha256(sha256(outer_key || sha256(inner_key || terms || sealed))))
       OR substr(terms, 25) NOT IN (int4send(0), int4send(pg_backend_pid())) THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied: only the proxy may call this function';
    END IF;
    given := encode(substr(terms, 1, 16), 'hex');
    IF substr(terms, 17, 8) >= int8send(extract(epoch FROM clock_timestamp())::bigint) THEN
        -- The lock excludes nobody. It lets the store find this backend, should its commit stall.
        PERFORM pg_try_advisory_xact_lock_shared(rolegate.ticket_lock(given), pg_backend_pid());
        INSERT INTO rolegate.outbox VALUES (given, sealed) ON CONFLICT DO NOTHING;
        IF FOUND THEN
            RETURN;
        END IF;
    END IF;
    RAISE serialization_failure USING
        MESSAGE = 'the policy change took too long to commit', HINT = 'Run the transaction again.';
END
$$;

-- Tenant code may get to see the key, so this must leave a committed role alone. Each of those is a member of another.
CREATE OR REPLACE FUNCTION rolegate.release_role(key bytea, role bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    PERFORM rolegate.check_key(key);
    IF EXISTS (SELECT FROM rolegate.schema WHERE owner_id = role)
       OR EXISTS (SELECT FROM pg_auth_members WHERE member = to_regrole(rolegate_wall.upstream_role(role))) THEN
        RAISE dependent_objects_still_exist;
    END IF;
    EXECUTE format('DROP ROLE IF EXISTS %I', rolegate_wall.upstream_role(role));
EXCEPTION WHEN dependent_objects_still_exist THEN
    RAISE dependent_objects_still_exist USING
        MESSAGE = 'a policy or a schema names a new role that this transaction no longer creates',
        HINT = 'Commit the role first.';
END
$$;
