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
