-- Borrowing: for one statement, a session takes on a role with the rights of its database's owners.
--
-- No login is a member of that role, so tenant code can't take it on. The proxy's own statement makes the login a member,
-- sets the role and ends the membership again, all in one transaction: PostgreSQL looks only when the role is set.
--
-- Such a statement has no second wall, so what was judged must still be true when it runs. The proxy takes the account's
-- DDL lock before it judges, and no other DDL of the account's can commit while it holds that.

-- Nobody is shown the key, and one account's says nothing of another's.
CREATE FUNCTION rolegate_wall.ddl_lock() RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT ('x' || encode(sha256((secret || ' ddl ' || account_id)::bytea), 'hex'))::bit(64)::bigint
            FROM rolegate.lock_secret, rolegate.principal WHERE upstream = session_user);
END $$;

-- Tenant code may get to see the key, but can't be the statement that the session is running. It could leave a SELECT
-- behind as a cursor for the client to execute, but not a CALL.
CREATE FUNCTION rolegate_wall.check_proxy(key bytea, routine text) RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM rolegate.check_key(
        CASE WHEN current_query() = format('CALL rolegate.%s($1, $2)', routine) THEN key END);
END $$;

-- For the transaction. A statement that commits by itself needs it for the session, until `on_turn` or `unlock`.
CREATE OR REPLACE PROCEDURE rolegate.hold_ddl(key bytea, how text)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM rolegate_wall.check_proxy(key, 'hold_ddl');
    CASE how
        WHEN 'transaction' THEN PERFORM pg_advisory_xact_lock(rolegate_wall.ddl_lock());
        WHEN 'session' THEN PERFORM pg_advisory_lock(rolegate_wall.ddl_lock());
        WHEN 'unlock' THEN PERFORM rolegate_wall.unlock_ddl();
    END CASE;
    -- Locking a relation that we don't hold makes the backend catch up on others' DDL.
    PERFORM pg_relation_size('pg_tablespace');
END $$;

CREATE FUNCTION rolegate_wall.unlock_ddl() RETURNS void LANGUAGE plpgsql SET client_min_messages = error AS $$
BEGIN
    PERFORM pg_advisory_unlock(rolegate_wall.ddl_lock());
END $$;

-- Other DDL takes the lock when it is done. What may be slow takes it first, or it could deadlock with a borrower who
-- waits for its table; but work on temporary tables is not to wait for borrowers.
--
-- A concurrent index build commits its definition early, before any other trigger fires. It then waits for older
-- snapshots, so it would deadlock with DDL that waited for a lock of its session's.
CREATE FUNCTION rolegate_wall.on_turn() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT rolegate_wall.is_ours(session_user) OR pg_my_temp_schema() <> 0 AND current_query() COLLATE "C" !~* 'concurrently' THEN
        RETURN;
    ELSIF NOT rolegate_wall.is_borrower(current_setting('role')::name) THEN
        PERFORM pg_advisory_xact_lock_shared(rolegate_wall.ddl_lock());
    ELSIF current_query() COLLATE "C" ~* 'concurrently' THEN
        PERFORM pg_advisory_xact_lock(rolegate_wall.ddl_lock());
        PERFORM rolegate_wall.unlock_ddl();
    END IF;
END $$;

CREATE EVENT TRIGGER rolegate_0_turn ON ddl_command_start
    WHEN tag IN ('CREATE INDEX', 'DROP INDEX', 'ALTER TABLE', 'REFRESH MATERIALIZED VIEW')
    EXECUTE FUNCTION rolegate_wall.on_turn();

CREATE FUNCTION rolegate_wall.lend(key bytea, lent boolean) RETURNS name
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    login rolegate.principal;
    borrower pg_catalog.name;
BEGIN
    PERFORM rolegate_wall.check_proxy(key, 'borrow');
    SELECT * INTO STRICT login FROM rolegate.principal WHERE upstream = session_user;
    borrower := format('%s_b%s', rolegate_wall.prefix(), login.id);
    PERFORM rolegate_wall.act(login.account_id, format(
        CASE WHEN lent THEN 'GRANT %I TO %I' ELSE 'REVOKE %I FROM %I' END, borrower, session_user));
    RETURN borrower;
END $$;

-- It runs as its caller, since a SECURITY DEFINER function may not set the role.
CREATE OR REPLACE PROCEDURE rolegate.borrow(key bytea, for_transaction boolean)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM set_config('role', rolegate_wall.lend(key, true), for_transaction);
    PERFORM rolegate_wall.lend(key, false);
END $$;
