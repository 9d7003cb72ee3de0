-- Other sessions: those of the viewer's account exist, and no others.

CREATE OR REPLACE FUNCTION rolegate_catalog.register_backend() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
BEGIN
    IF NOT here.translated OR here.id IS NULL OR current_setting('transaction_read_only')::boolean THEN
        RETURN;
    END IF;
    IF pg_backend_pid() % 64 = 0 THEN
        DELETE FROM rolegate.backend WHERE pid IN (
            SELECT pid FROM rolegate.backend
            WHERE pid NOT IN (SELECT pid FROM pg_stat_get_activity(NULL)) FOR UPDATE SKIP LOCKED
        );
    END IF;
    INSERT INTO rolegate.backend VALUES (pg_backend_pid(), session_user, here.id)
    ON CONFLICT (pid) DO UPDATE SET login = excluded.login, database_id = excluded.database_id;
END $$;

-- `open` says whether the viewer may read the session's query and signal it.
CREATE OR REPLACE FUNCTION rolegate_catalog.backends()
RETURNS TABLE (pid integer, user_name name, database_id bigint, database_name name, open boolean)
LANGUAGE plpgsql AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
    admin boolean := rolegate_catalog.is_admin();
BEGIN
    RETURN QUERY
    SELECT a.pid, p.name::name, d.id, d.name::name, admin OR p.upstream = session_user
    FROM pg_stat_get_activity(NULL) a
    JOIN rolegate.principal p ON p.upstream = pg_get_userbyid(a.usesysid) AND p.account_id = here.account_id
    LEFT JOIN rolegate.backend b ON b.pid = a.pid AND b.login = p.upstream
    LEFT JOIN LATERAL (
        SELECT * FROM rolegate.database c
        WHERE c.account_id = here.account_id AND c.upstream = (SELECT datname FROM pg_database WHERE oid = a.datid)
            AND CASE WHEN a.pid = pg_backend_pid() THEN c.id = here.id ELSE NOT c.translated OR c.id = b.database_id END
        LIMIT 1
    ) d ON true
    WHERE p.kind = 'user';
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.may_signal(target integer) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    allowed boolean;
BEGIN
    -- Statistics are frozen for the transaction, and by now the pid could be another session's.
    PERFORM pg_stat_clear_snapshot();
    allowed := (SELECT open FROM rolegate_catalog.backends() WHERE pid = target);
    IF allowed IS NULL THEN
        RAISE WARNING 'PID % is not a PostgreSQL backend process', target;
    ELSIF NOT allowed THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied to signal the session of another user',
            HINT = 'Only that user or an admin of the account may cancel or end it.';
    END IF;
    RETURN allowed IS TRUE;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_cancel_backend(integer) RETURNS boolean
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE WHEN rolegate_catalog.may_signal($1) THEN pg_cancel_backend($1) ELSE false END;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_terminate_backend(pid integer, timeout bigint DEFAULT 0) RETURNS boolean
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE WHEN rolegate_catalog.may_signal(pid) THEN pg_terminate_backend(pid, timeout) ELSE false END;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_blocking_pids(integer) RETURNS integer[]
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    known integer[] := ARRAY(SELECT pid FROM rolegate_catalog.backends());
BEGIN
    RETURN ARRAY(SELECT pid FROM unnest(pg_blocking_pids($1)) pid WHERE $1 = ANY (known) AND pid = ANY (known));
END $$;

-- The statements that the proxy runs for itself show as empty.
CREATE OR REPLACE FUNCTION rolegate_catalog.client_query(query text) RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN query ~ '\mrolegate\.|register_backend\(|^SELECT pg_catalog\.pg_my_temp_schema\(\), pg_catalog\.setseed'
    THEN '' ELSE rolegate_catalog.client_text(query) END;
