-- A policy change can't reach an object that is not committed yet, so a new object takes its grants again at commit.
-- What this still misses (an old snapshot, a direct connection, a change at the same instant) the janitor repairs.

CREATE FUNCTION rolegate_wall.on_commit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off SET enable_seqscan = off AS $$
BEGIN
    -- After SET CONSTRAINTS ALL IMMEDIATE this fires at once, before the object has its owner.
    IF current_setting('rolegate.wall', true) IS DISTINCT FROM 'on' THEN
        PERFORM rolegate_wall.apply_rules(
            session_user, CASE WHEN NEW.relation IS NULL THEN 'pg_proc' ELSE 'pg_class' END::regclass,
            coalesce(NEW.relation::oid, NEW.routine::oid));
    END IF;
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER latest_grants AFTER INSERT ON rolegate.object DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW WHEN (rolegate_wall.is_ours(session_user)) EXECUTE FUNCTION rolegate_wall.on_commit();

-- CREATE INDEX CONCURRENTLY commits its index before it builds it, and if the build fails no event trigger follows. REINDEX
-- can bring that index into use. So in an adopted database its author is noted at that first commit.
CREATE FUNCTION rolegate_wall.on_index() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    actor pg_catalog.name := current_setting('rolegate.actor');
BEGIN
    IF current_query() COLLATE "C" ~* '^(?!\s*(do|call)\M).*concurrently' AND rolegate_wall.is_bound(actor) THEN
        SET CONSTRAINTS rolegate.unbuilt_index DEFERRED;
        -- This row only queues the trigger below. Its key is no database's, and no other session's.
        INSERT INTO rolegate.authored (database_id, limited)
        SELECT -pg_backend_pid(), rolegate_wall.is_limited(actor, id) FROM rolegate.database
        WHERE adopted AND upstream = current_database() AND rolegate_wall.stewards_for(account_id, actor);
        IF FOUND THEN
            DELETE FROM rolegate.authored WHERE database_id = -pg_backend_pid();
        END IF;
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.on_index_commit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    stack pg_catalog.text;
BEGIN
    -- A commit has no caller. Code that the statement runs could fire this before the index is there.
    GET DIAGNOSTICS stack = PG_CONTEXT;
    IF strpos(stack, chr(10)) > 0 AND current_query() COLLATE "C" ~* 'concurrently' THEN
        PERFORM rolegate_wall.refuse('SET CONSTRAINTS can''t run within CREATE INDEX CONCURRENTLY');
    END IF;
    INSERT INTO rolegate.authored (relation, limited)
    SELECT indrelid, NEW.limited FROM pg_index WHERE NOT indisready AND xmin = pg_current_xact_id()::xid
    ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;

CREATE EVENT TRIGGER rolegate_8_actor ON ddl_command_start WHEN TAG IN ('CREATE INDEX') EXECUTE FUNCTION rolegate_wall.on_actor();
CREATE EVENT TRIGGER rolegate_9_index ON ddl_command_start WHEN TAG IN ('CREATE INDEX') EXECUTE FUNCTION rolegate_wall.on_index();
CREATE CONSTRAINT TRIGGER unbuilt_index AFTER INSERT ON rolegate.authored DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.database_id < 0) EXECUTE FUNCTION rolegate_wall.on_index_commit();
