-- A statement that borrows the owners' rights has no second wall, so its names must still mean what the proxy judged.
-- The proxy lists them in rolegate.pinned. This trigger runs before PostgreSQL looks them up, and holds them still.

-- Only a borrowed statement can rename another role's table into the way of a name, so those take turns.
CREATE FUNCTION rolegate_wall.take_turn() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended(rolegate_wall.prefix() || ' borrows', account_id))
    FROM rolegate.principal WHERE upstream = session_user;
    -- Locking a relation that we don't hold makes the backend catch up on others' DDL.
    PERFORM pg_relation_size('pg_tablespace');
END $$;

CREATE FUNCTION rolegate_wall.pins(acting name) RETURNS TABLE (schema text, name text, relation oid, has_rows boolean)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT pin ->> 0, pin ->> 1, (pin ->> 2)::oid, (pin ->> 3)::boolean
    FROM (SELECT nullif(current_setting('rolegate.pinned', true), '')::jsonb) AS setting (pinned),
         jsonb_array_elements(pinned -> acting::text) AS pin
$$;

CREATE FUNCTION rolegate_wall.hold_pins() RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    pin record;
BEGIN
    IF NOT EXISTS (SELECT FROM rolegate_wall.pins(current_user)) THEN
        RETURN false;
    END IF;
    PERFORM rolegate_wall.take_turn();
    FOR pin IN SELECT * FROM rolegate_wall.pins(current_user) WHERE has_rows LOOP
        -- Unlike LOCK, this takes a materialized view too.
        EXECUTE format('EXPLAIN SELECT FROM ONLY %s', pin.relation::regclass);
    END LOOP;
    RETURN true;
EXCEPTION WHEN undefined_table OR syntax_error THEN
    RAISE serialization_failure USING MESSAGE = 'a table was renamed or dropped just now', HINT = 'Try again.';
END $$;

-- A cast sees the catalog as the statement will. A query would see it as of the transaction's snapshot.
CREATE FUNCTION rolegate_wall.check_pins(path name[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    pin record;
    candidate text;
    meant oid;
BEGIN
    FOR pin IN SELECT * FROM rolegate_wall.pins(current_user) LOOP
        meant := 0;
        FOREACH candidate IN ARRAY CASE WHEN pin.schema IS NULL THEN path::text[] ELSE ARRAY[pin.schema] END LOOP
            BEGIN
                meant := format('%I.%I', candidate, pin.name)::regclass;
                EXIT;
            EXCEPTION WHEN undefined_table OR invalid_schema_name THEN
            END;
        END LOOP;
        IF meant <> pin.relation THEN
            RAISE serialization_failure USING HINT = 'Try again.',
                MESSAGE = format('"%s" has just come to mean another relation', pin.name);
        END IF;
    END LOOP;
END $$;

-- It runs under the client's search path, so that it can pass that on. Every name in it must be qualified.
CREATE FUNCTION rolegate_wall.on_borrowed_start() RETURNS event_trigger LANGUAGE plpgsql AS $$
BEGIN
    IF rolegate_wall.hold_pins() THEN
        PERFORM rolegate_wall.check_pins(pg_catalog.current_schemas(true));
    END IF;
END $$;

CREATE EVENT TRIGGER rolegate_0_borrowed ON ddl_command_start EXECUTE FUNCTION rolegate_wall.on_borrowed_start();
