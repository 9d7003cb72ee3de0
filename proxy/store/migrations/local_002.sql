-- The policy store's share of every upstream database.

CREATE TABLE rolegate.format (
    part text PRIMARY KEY,         -- local or home
    version integer NOT NULL
);

-- One row, derived from the installation's secret.
CREATE TABLE rolegate.secret (
    prefix text PRIMARY KEY,
    session_digest bytea NOT NULL,
    inner_key bytea NOT NULL,
    outer_key bytea NOT NULL,
    channel text NOT NULL
);

CREATE FUNCTION rolegate.channel() RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
AS 'SELECT channel FROM rolegate.secret';

-- Guards the functions that the proxy calls on a client's connection, and that the client itself may not.
CREATE FUNCTION rolegate.check_key(key bytea) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM rolegate.secret WHERE session_digest = sha256(key)) THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied: only the proxy may call this function';
    END IF;
    RETURN true;
END
$$;

-- A policy change commits here, with the client's transaction. The primary key makes a ticket good for one row.
CREATE TABLE rolegate.outbox (
    ticket uuid PRIMARY KEY,
    sealed bytea,                  -- null: the ticket was closed before any change committed
    written_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

CREATE FUNCTION rolegate.ticket_lock(ticket uuid) RETURNS integer
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp
AS $$ SELECT ('x' || left(ticket::text, 7))::bit(28)::integer $$;

-- `terms` is the ticket (16 bytes), its last second (8) and the backend that may use it (4, or 0 for any).
CREATE FUNCTION rolegate.write_outbox(terms bytea, sealed bytea, token bytea) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    given uuid;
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

-- Decides a ticket for good, and returns the change if one committed. A commit in flight raises lock_not_available.
CREATE FUNCTION rolegate.close_outbox(given uuid) RETURNS bytea
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '20ms'
AS $$
BEGIN
    INSERT INTO rolegate.outbox VALUES (given, NULL) ON CONFLICT DO NOTHING;
    RETURN (SELECT sealed FROM rolegate.outbox WHERE ticket = given);
END
$$;

-- A role that is created in an open transaction gets its upstream role at once, in that transaction, so that a policy
-- can name it. It holds nothing until the wall finds it there after the commit.
CREATE FUNCTION rolegate.reserve_role(key bytea, role bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    PERFORM rolegate.check_key(key);
    EXECUTE format('CREATE ROLE %I', rolegate_wall.upstream_role(role));
END
$$;

-- For a reserved role that the transaction doesn't commit after all.
CREATE FUNCTION rolegate.release_role(key bytea, role bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    PERFORM rolegate.check_key(key);
    IF EXISTS (SELECT FROM rolegate.schema WHERE owner_id = role) THEN
        RAISE dependent_objects_still_exist;
    END IF;
    EXECUTE format('DROP ROLE IF EXISTS %I', rolegate_wall.upstream_role(role));
EXCEPTION WHEN dependent_objects_still_exist THEN
    RAISE dependent_objects_still_exist USING
        MESSAGE = 'a policy or a schema names a new role that this transaction no longer creates',
        HINT = 'Commit the role first.';
END
$$;

-- DDL takes its grants from the copy of the policy that its transaction sees, and the wall can't see the new object
-- before that commits. These rows tell the janitor which transactions overlapped a policy change.
CREATE TABLE rolegate.recent_ddl (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    account_id bigint NOT NULL,
    began timestamptz NOT NULL
);
CREATE INDEX ON rolegate.recent_ddl (account_id);

CREATE FUNCTION rolegate.note_ddl() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    IF current_setting('application_name') LIKE 'rolegate store %'
       AND (SELECT rolsuper FROM pg_roles WHERE rolname = session_user) THEN
        RETURN;
    END IF;
    INSERT INTO rolegate.recent_ddl (account_id, began)
    SELECT DISTINCT d.account_id, now()
    FROM pg_event_trigger_ddl_commands() c
    JOIN rolegate.schema s ON s.upstream = coalesce(c.schema_name, c.object_identity)::name
    JOIN rolegate.database d ON d.id = s.database_id;
END
$$;

REVOKE ALL ON FUNCTION rolegate.channel, rolegate.check_key, rolegate.ticket_lock, rolegate.write_outbox,
    rolegate.close_outbox, rolegate.reserve_role, rolegate.release_role, rolegate.note_ddl FROM PUBLIC;

CREATE EVENT TRIGGER rolegate_store_ddl ON ddl_command_end EXECUTE FUNCTION rolegate.note_ddl();
