-- Advisory locks, channels and large objects: PostgreSQL keeps one set of each for an upstream database.

-- The current database, if it shares the upstream one with others. Null if it has it to itself.
CREATE OR REPLACE FUNCTION rolegate_catalog.sharer() RETURNS bigint LANGUAGE plpgsql STABLE AS $$
DECLARE
    database bigint;
BEGIN
    IF NOT rolegate_catalog.is_home() THEN
        IF rolegate_catalog.account() IS NULL
            OR (SELECT count(*) FROM rolegate.database WHERE upstream = current_database()) = 1 THEN
            RETURN NULL;
        END IF;
    END IF;
    database := (rolegate_catalog.here()).id;
    IF database IS NULL THEN
        RAISE insufficient_privilege USING MESSAGE = 'the session is in none of its account''s databases';
    END IF;
    RETURN database;
END $$;

-- XOR with this keeps one database's keys distinct, and puts them where no other database can aim.
CREATE OR REPLACE FUNCTION rolegate_catalog.lock_mask() RETURNS bigint LANGUAGE plpgsql STABLE AS $$
DECLARE
    database bigint := rolegate_catalog.sharer();
BEGIN
    RETURN coalesce((
        SELECT ('x' || encode(sha256((secret || database)::bytea), 'hex'))::bit(64)::bigint FROM rolegate.lock_secret
    ), 0);
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.high_half(bigint) RETURNS integer LANGUAGE sql IMMUTABLE RETURN $1 >> 32;
CREATE OR REPLACE FUNCTION rolegate_catalog.low_half(bigint) RETURNS integer LANGUAGE sql IMMUTABLE
RETURN $1 << 32 >> 32;

-- What the session's transaction has used, and whether it has locked rows there. A revocation asks.
CREATE OR REPLACE FUNCTION rolegate_catalog.own_locks() RETURNS TABLE (relation oid, for_update boolean)
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT relation, bool_or(mode = 'RowShareLock') FROM pg_lock_status()
    WHERE pid = pg_backend_pid() AND locktype = 'relation' GROUP BY relation
$$;

-- PostgreSQL's own privileges guard a large object. It belongs to the database of the upstream role that owns it.

CREATE OR REPLACE FUNCTION rolegate_catalog.owners() RETURNS oid[]
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
BEGIN
    RETURN ARRAY(
        SELECT rolegate_catalog.upstream_oid(upstream) FROM rolegate.principal
        WHERE account_id = here.account_id AND (database_id = here.id OR NOT here.translated)
    );
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.own_large_object(object oid, writes boolean) RETURNS oid
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF rolegate_catalog.is_home() AND NOT EXISTS (
        SELECT FROM pg_largeobject_metadata WHERE oid = object AND lomowner = ANY (rolegate_catalog.owners())
    ) THEN
        RAISE undefined_object USING MESSAGE = format('large object %s does not exist', object);
    ELSIF writes THEN
        PERFORM rolegate_wall.refuse_if_restricted();
    END IF;
    RETURN object;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.new_large_object(wanted oid) RETURNS oid
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    d rolegate.database := rolegate_wall.session_database();
    owner pg_catalog.name := rolegate_wall.owner_role((rolegate_wall.creator(rolegate_catalog.active_role())).id, d.id);
    object pg_catalog.oid := rolegate_wall.act(d.account_id, format('SELECT lo_create(%L)', wanted));
BEGIN
    PERFORM rolegate_wall.act(d.account_id, format('ALTER LARGE OBJECT %s OWNER TO %I', object, owner));
    RETURN object;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.lo_create(oid) RETURNS oid
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF rolegate_catalog.account() IS NOT NULL THEN
        RETURN rolegate_catalog.new_large_object($1);
    END IF;
    RETURN pg_catalog.lo_create($1);
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.lo_creat(integer) RETURNS oid LANGUAGE sql STRICT
RETURN rolegate_catalog.lo_create(0);

CREATE OR REPLACE FUNCTION rolegate_catalog.lo_from_bytea(oid, bytea) RETURNS oid
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    id pg_catalog.oid := rolegate_catalog.lo_create($1);
BEGIN
    PERFORM pg_catalog.lo_put(id, 0::bigint, $2);
    RETURN id;
END $$;
