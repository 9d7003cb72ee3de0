-- Schemas. The session calls the two functions at the end of this file. Only in a database of the account's own does
-- PostgreSQL let a tenant create one, as dynamic SQL must.

CREATE FUNCTION rolegate_wall.catalog_role(database_id bigint) RETURNS name
LANGUAGE sql IMMUTABLE RETURN (rolegate_wall.prefix() || '_c' || database_id)::name;

-- The database that has this upstream one to itself: it is dedicated, or adopted whole and by no other account.
CREATE FUNCTION rolegate_wall.own_database() RETURNS rolegate.database LANGUAGE sql STABLE AS $$
    SELECT * FROM rolegate.database d
    WHERE upstream = current_database() AND NOT translated
      AND EXISTS (SELECT FROM rolegate.principal WHERE upstream = rolegate_wall.catalog_role(d.id))
      AND NOT EXISTS (SELECT FROM rolegate.database WHERE upstream = d.upstream AND NOT translated AND id <> d.id)
$$;

-- As proxy.naming.upstream_schema.
CREATE FUNCTION rolegate_wall.upstream_schema(d rolegate.database, schema text) RETURNS name
LANGUAGE sql STABLE
RETURN CASE WHEN d.translated THEN format('rg_%s_%s', d.id, left(encode(sha256(convert_to(schema, 'UTF8')), 'hex'), 16))
            ELSE schema END::name;

-- The statements that make a schema the account's.
CREATE FUNCTION rolegate_wall.taking_schema(d rolegate.database, upstream name) RETURNS text LANGUAGE sql STABLE
RETURN format('ALTER SCHEMA %1$I OWNER TO %2$I; GRANT USAGE ON SCHEMA %1$I TO %3$I, %4$I', upstream,
              rolegate_wall.schema_owner(d.id), rolegate_wall.account_role(d.account_id), rolegate_wall.prefix() || '_reader');

CREATE FUNCTION rolegate_wall.record_schema(d rolegate.database, schema text, owner bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO rolegate.schema (upstream, database_id, name, owner_id)
    VALUES (rolegate_wall.upstream_schema(d, schema), d.id, schema, owner);
    PERFORM rolegate_wall.announce(d.id);
END $$;

-- For an administrative connection. The schema may be there already, as `public` is in a new upstream database.
CREATE FUNCTION rolegate_wall.add_schema(database bigint, schema text, owner bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    d rolegate.database;
    upstream pg_catalog.name;
BEGIN
    SELECT * INTO d FROM rolegate.database known WHERE id = database;
    upstream := rolegate_wall.upstream_schema(d, schema);
    PERFORM rolegate_wall.silence_triggers();  -- See planting.
    IF rolegate_wall.namespace(upstream) IS NULL THEN
        EXECUTE format('CREATE SCHEMA %I', upstream);
    END IF;
    EXECUTE rolegate_wall.taking_schema(d, upstream);
    PERFORM rolegate_wall.record_schema(d, schema, owner);
END $$;

-- A tenant's own CREATE SCHEMA ends as create_schema would.
CREATE FUNCTION rolegate_wall.accept_schema(actor name, namespace oid, schema name) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    d rolegate.database := rolegate_wall.session_database();
    maker pg_catalog.record := rolegate_wall.creator(actor);
BEGIN
    PERFORM rolegate_wall.check_isolation();
    IF rolegate_wall.is_old_owner(actor) THEN
        PERFORM rolegate_wall.refuse('code that runs as an adopted object''s owner can''t make a schema');
    ELSIF NOT rolegate_wall.holds(maker.subject, d.id, '{CREATE SCHEMA}') THEN
        PERFORM rolegate_wall.refuse(format('role "%s" lacks CREATE SCHEMA on database %s', maker.name, d.name));
    ELSIF rolegate_wall.owner_of('pg_namespace'::regclass, namespace) <> actor THEN
        PERFORM rolegate_wall.refuse('dynamic SQL can''t give a schema another owner', 'Send it as a statement of its own.');
    END IF;
    PERFORM rolegate_wall.check_schema_name(d, schema, true);
    PERFORM rolegate_wall.record_schema(d, schema, maker.id);
    PERFORM rolegate_wall.act(d.account_id, rolegate_wall.taking_schema(d, schema));
    PERFORM rolegate_wall.let_build(maker.id, d);
END $$;

-- After a command on a schema. `previous` is its name before the command. Returns what is left to a direct connection.
CREATE FUNCTION rolegate_wall.settle_schema(actor name, namespace oid, previous name) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    d rolegate.database;
    schema pg_catalog.name := (SELECT nspname FROM pg_namespace WHERE oid = namespace);
BEGIN
    IF rolegate_wall.is_bound(actor) AND previous IS NULL THEN
        PERFORM rolegate_wall.accept_schema(actor, namespace, schema);
    ELSIF rolegate_wall.is_bound(actor) THEN
        IF NOT EXISTS (
            SELECT FROM rolegate.schema s WHERE s.upstream = schema AND NOT s.read_only
            AND rolegate_wall.has_rights_of(actor, rolegate_wall.owner_role(s.owner_id, s.database_id)))
        THEN
            PERFORM rolegate_wall.refuse('changing a schema takes its ownership, or ALL on the database');
        END IF;
    ELSIF previous <> schema THEN
        UPDATE rolegate.schema known SET upstream = schema, name = schema WHERE upstream = previous AND name = previous;
    ELSIF previous IS NULL AND schema !~ '^rolegate(_|$)' THEN
        -- Everything in a dedicated database is its account's.
        FOR d IN SELECT * FROM rolegate.database WHERE upstream = current_database() AND NOT translated AND NOT adopted LOOP
            PERFORM rolegate_wall.record_schema(d, schema, d.admin_id);
            RETURN rolegate_wall.taking_schema(d, schema::name);
        END LOOP;
    END IF;
    PERFORM rolegate_wall.announce(database_id) FROM rolegate.schema known WHERE upstream = schema;
    RETURN NULL;
END $$;

CREATE FUNCTION rolegate_wall.session_database() RETURNS rolegate.database LANGUAGE plpgsql STABLE AS $$
DECLARE
    claimed pg_catalog.text := current_setting('rolegate.database', true);
    d rolegate.database;
BEGIN
    IF claimed ~ '^[0-9]{1,18}$' THEN
        SELECT db.* INTO d FROM rolegate.database db JOIN rolegate.principal p USING (account_id)
        WHERE db.id = claimed::bigint AND db.upstream = current_database() AND p.upstream = session_user;
    END IF;
    IF d.id IS NULL THEN
        PERFORM rolegate_wall.refuse('the session is in no database of its account');
    END IF;
    PERFORM rolegate_wall.refuse_if_restricted();
    RETURN d;
END $$;

CREATE FUNCTION rolegate_wall.check_schema_name(d rolegate.database, schema text, made boolean DEFAULT false)
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF schema IS NULL OR schema = '' OR octet_length(schema) > 63 THEN
        RAISE invalid_name USING MESSAGE = 'a schema''s name has 1 to 63 bytes';
    ELSIF schema ~ '^(pg_|rolegate(_|$)|rg:)' THEN
        RAISE reserved_name USING MESSAGE = format('unacceptable schema name "%s"', schema),
            DETAIL = 'Names that start with "pg_", "rolegate_" or "rg:", and "rolegate", are reserved.';
    ELSIF d.adopted AND (made OR rolegate_wall.namespace(schema::name) IS NULL)
          AND rolegate_wall.is_on_others_path(d, schema::name) THEN
        RAISE reserved_name USING MESSAGE = format('unacceptable schema name "%s"', schema),
            DETAIL = 'It would be on the search path of others who connect to the upstream database.';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION rolegate.create_schema(name text, if_not_exists boolean, owner bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    d rolegate.database := rolegate_wall.session_database();
    maker pg_catalog.record := rolegate_wall.creator(session_user);
BEGIN
    IF NOT rolegate_wall.holds(maker.subject, d.id, '{CREATE SCHEMA}') THEN
        PERFORM rolegate_wall.refuse(format('role "%s" lacks CREATE SCHEMA on database %s', maker.name, d.name));
    -- A role that this transaction has made is not in the copy of the policy yet.
    ELSIF owner IS NOT NULL AND (to_regrole(rolegate_wall.upstream_role(owner)) IS NULL OR EXISTS (
        SELECT FROM rolegate.principal WHERE upstream = rolegate_wall.upstream_role(owner) AND account_id <> d.account_id))
    THEN
        RAISE undefined_object USING MESSAGE = 'the schema''s owner does not exist';
    END IF;
    PERFORM rolegate_wall.check_schema_name(d, name);
    IF name = 'information_schema' OR rolegate_wall.namespace(rolegate_wall.upstream_schema(d, name)) IS NOT NULL THEN
        IF NOT if_not_exists THEN
            RAISE duplicate_schema USING MESSAGE = format('schema "%s" already exists', name);
        END IF;
        RAISE NOTICE USING ERRCODE = 'duplicate_schema', MESSAGE = format('schema "%s" already exists, skipping', name);
        RETURN;
    END IF;
    PERFORM rolegate_wall.act(d.account_id, format('CREATE SCHEMA %I; ', rolegate_wall.upstream_schema(d, name))
        || rolegate_wall.taking_schema(d, rolegate_wall.upstream_schema(d, name)));
    PERFORM rolegate_wall.record_schema(d, name, coalesce(owner, maker.id));
    PERFORM rolegate_wall.let_build(coalesce(owner, maker.id), d);
END $$;

CREATE OR REPLACE FUNCTION rolegate.rename_schema(name text, new_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    d rolegate.database := rolegate_wall.session_database();
    renamed pg_catalog.name := rolegate_wall.upstream_schema(d, new_name);
    s rolegate.schema;
BEGIN
    SELECT * INTO s FROM rolegate.schema known WHERE known.database_id = d.id AND known.name = rename_schema.name;
    IF NOT FOUND THEN
        RAISE invalid_schema_name USING MESSAGE = format('schema "%s" does not exist', name);
    ELSIF s.read_only OR NOT rolegate_wall.has_rights_of(session_user, rolegate_wall.owner_role(s.owner_id, d.id)) THEN
        PERFORM rolegate_wall.refuse('changing a schema takes its ownership, or ALL on the database');
    END IF;
    PERFORM rolegate_wall.check_schema_name(d, new_name);
    IF new_name = 'information_schema' OR rolegate_wall.namespace(renamed) IS NOT NULL THEN
        RAISE duplicate_schema USING MESSAGE = format('schema "%s" already exists', new_name);
    END IF;
    PERFORM rolegate_wall.act(d.account_id, format('ALTER SCHEMA %I RENAME TO %I', s.upstream, renamed));
    UPDATE rolegate.schema known SET upstream = renamed, name = new_name WHERE key = s.key;
    PERFORM rolegate_wall.announce(d.id);
END $$;
