-- Event triggers. They run in the client's transaction, so rollback and savepoints undo their work too.
--
-- Each trigger function runs as the client, only to learn current_user, and passes it to a SECURITY DEFINER function.
-- Those that run after the command are STABLE on purpose: they then see the catalog as it was before the command,
-- which is the only record of who owned a dropped object, and of whether an object is new.

-- The commands that a tenant may run at all. PostgreSQL's own checks and the triggers below narrow them further.
CREATE FUNCTION rolegate_wall.is_tenant_command(tag text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN tag IN ('COMMENT', 'CREATE TABLE AS', 'DROP SCHEMA', 'REFRESH MATERIALIZED VIEW', 'REINDEX', 'SELECT INTO')
    OR regexp_replace(tag, '^(CREATE|ALTER|DROP) ', '') IN (
        'AGGREGATE', 'CAST', 'COLLATION', 'CONVERSION', 'DOMAIN', 'FUNCTION', 'INDEX', 'MATERIALIZED VIEW', 'OPERATOR',
        'POLICY', 'PROCEDURE', 'ROUTINE', 'RULE', 'SEQUENCE', 'STATISTICS', 'TABLE', 'TEXT SEARCH CONFIGURATION',
        'TEXT SEARCH DICTIONARY', 'TRIGGER', 'TYPE', 'VIEW');

-- The DATABASE privileges, any one of which allows creating or dropping a kind of object. ALL always does.
CREATE VIEW rolegate_wall.kind (type, creating, dropping) AS VALUES
    ('table', '{CREATE TABLE}'::text[], '{DROP TABLE}'::text[]),
    ('sequence', '{CREATE TABLE}', '{DROP TABLE}'),
    ('type', '{CREATE TABLE}', '{DROP TABLE}'),
    ('index', '{}', '{DROP TABLE, ALTER TABLE}'),
    ('statistics object', '{CREATE TABLE}', '{DROP TABLE}'),
    ('collation', '{CREATE TABLE}', '{}'),
    ('text search configuration', '{CREATE TABLE}', '{}'),
    ('text search dictionary', '{CREATE TABLE}', '{}'),
    ('view', '{CREATE VIEW}', '{DROP VIEW}'),
    ('materialized view', '{CREATE VIEW}', '{DROP VIEW}'),
    ('function', '{CREATE FUNCTION}', '{}'),
    ('procedure', '{CREATE FUNCTION}', '{}'),
    ('aggregate', '{CREATE FUNCTION}', '{}'),
    ('operator', '{CREATE FUNCTION}', '{}');

-- Before the command

CREATE FUNCTION rolegate_wall.check_command(actor name, tag text) RETURNS void
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT rolegate_wall.is_bound(actor) THEN
        RETURN;
    ELSIF tag IN ('GRANT', 'REVOKE', 'CREATE SCHEMA', 'ALTER SCHEMA', 'CREATE EXTENSION', 'DROP EXTENSION') THEN
        PERFORM rolegate_wall.refuse(tag || ' can''t be run from procedural code', 'Send it as a statement of its own.');
    ELSIF NOT rolegate_wall.is_tenant_command(tag) THEN
        PERFORM rolegate_wall.refuse(tag || ' is not available to accounts');
    ELSIF tag NOT LIKE 'DROP %' THEN
        PERFORM rolegate_wall.refuse_if_restricted();
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.on_start() RETURNS event_trigger
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM rolegate_wall.check_command(current_user, tg_tag);
END $$;

-- After the command

CREATE FUNCTION rolegate_wall.settle_temporary(actor name, class oid, object oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    identified record := pg_identify_object(class, object, 0);
    maker record := rolegate_wall.creator(actor);
    current text := current_setting('rolegate.database', true);
    needed text[] := (SELECT creating FROM rolegate_wall.kind WHERE type = identified.type);
BEGIN
    -- REFRESH MATERIALIZED VIEW CONCURRENTLY makes a table for the difference, as the view's owner.
    IF identified.name ~ '^pg_temp_[0-9]{1,10}_2$' AND EXISTS (
        SELECT FROM pg_class WHERE oid = split_part(identified.name, '_', 3)::oid AND relkind = 'm'
        AND pg_get_userbyid(relowner) = actor)
    THEN
        RETURN;
    END IF;
    IF class <> 'pg_proc'::regclass THEN
        needed := 'TEMPORARY'::text || needed;
    END IF;
    IF NOT rolegate_wall.holds(maker.subject, CASE WHEN current ~ '^[0-9]{1,18}$' THEN current::bigint END, needed) THEN
        PERFORM rolegate_wall.refuse(format('role "%s" lacks %s on the database', maker.name, needed[1]));
    END IF;
    IF maker.subject <> actor OR actor = session_user THEN
        EXECUTE rolegate_wall.giving(class, object, rolegate_wall.upstream_role(maker.id));
    END IF;
END $$;

-- For one who doesn't hold the object's owner. Any later DDL by a holder would give such code the owner's rights there.
CREATE FUNCTION rolegate_wall.refuse_reaching_out(class oid, object oid, d rolegate.database) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF rolegate_wall.reaches_out(class, object, d.id) THEN
        PERFORM rolegate_wall.refuse('only a holder of the owning role can make an object use another database');
    END IF;
END $$;

-- The owner for what a tenant has just made, if its primary role may make it.
CREATE FUNCTION rolegate_wall.first_owner(actor name, class oid, object oid, s rolegate.schema, d rolegate.database)
RETURNS name LANGUAGE plpgsql AS $$
DECLARE
    maker record := rolegate_wall.creator(actor);
    needed text[] := (SELECT creating FROM rolegate_wall.kind WHERE type = (pg_identify_object(class, object, 0)).type);
BEGIN
    IF NOT (rolegate_wall.has_rights_of(maker.subject, rolegate_wall.owner_role(s.owner_id, d.id))
            OR rolegate_wall.holds(maker.subject, d.id, needed)) THEN
        PERFORM rolegate_wall.refuse(
            format('role "%s" lacks %s on database %s', maker.name, coalesce(needed[1], 'ALL'), d.name));
    END IF;
    PERFORM rolegate_wall.let_build(maker.id, d.id);
    IF rolegate_wall.has_rights_of(maker.subject, rolegate_wall.upstream_role(maker.id)) THEN
        RETURN rolegate_wall.owner_for(maker.id, d.id, class, object);
    END IF;
    PERFORM rolegate_wall.refuse_reaching_out(class, object, d);
    RETURN rolegate_wall.owner_role(maker.id, d.id);
END $$;

-- The owner for what a tenant has just changed. Only the upstream role may differ: the owning role stays.
CREATE FUNCTION rolegate_wall.same_owner(actor name, class oid, object oid, owner name, d rolegate.database)
RETURNS name LANGUAGE plpgsql AS $$
DECLARE
    holder rolegate.principal;
BEGIN
    SELECT * INTO holder FROM rolegate.principal WHERE upstream = owner AND NOT details ? 'original';
    IF holder.kind = 'owner' AND holder.database_id <> d.id THEN
        RAISE feature_not_supported USING MESSAGE = 'an object can''t be moved to another database';
    ELSIF holder.kind IN ('owner', 'role') AND rolegate_wall.has_rights_of(actor, rolegate_wall.upstream_role(holder.id))
    THEN
        RETURN rolegate_wall.owner_for(holder.id, d.id, class, object);
    ELSIF holder.kind = 'owner' THEN
        PERFORM rolegate_wall.refuse_reaching_out(class, object, d);
    END IF;
    RETURN owner;
END $$;

-- Check one object that a command made or changed, and give it its owner and its key. `previous` is its owner before.
CREATE FUNCTION rolegate_wall.settle(actor name, class oid, object oid, previous name) RETURNS void
LANGUAGE plpgsql SET rolegate.wall = on AS $$
DECLARE
    bound boolean := rolegate_wall.is_bound(actor);
    schema name := (parse_ident((pg_identify_object(class, object, 0)).schema))[1];
    owner name := rolegate_wall.owner_of(class, object);
    follows boolean := rolegate_wall.follows(class, object);
    rightful name := owner;
    s rolegate.schema;
    d rolegate.database;
BEGIN
    IF schema IS NULL OR owner IS NULL OR schema ~ '^pg_toast' THEN
        RETURN;
    ELSIF bound AND NOT follows AND owner <> coalesce(previous, actor) THEN
        IF previous IS NULL THEN
            RAISE serialization_failure USING MESSAGE = 'could not serialize access due to concurrent DDL';
        END IF;
        PERFORM rolegate_wall.refuse('an owner can''t be changed from procedural code',
                                     'Send ALTER ... OWNER TO as a statement of its own.');
    ELSIF schema ~ '^pg_temp(_[0-9]+)?$' THEN
        IF bound AND previous IS NULL AND NOT follows THEN
            PERFORM rolegate_wall.settle_temporary(actor, class, object);
        END IF;
        PERFORM rolegate_wall.announce(NULL);
        RETURN;
    END IF;

    FOR s IN SELECT * FROM rolegate.schema known WHERE upstream = schema LOOP
        SELECT * INTO d FROM rolegate.database known WHERE id = s.database_id;
        IF bound AND (s.read_only OR NOT rolegate_wall.has_rights_of(session_user, rolegate_wall.account_role(d.account_id)))
        THEN
            PERFORM rolegate_wall.refuse(format('schema %I is not the account''s to change', schema));
        END IF;
        PERFORM rolegate_wall.register(class, object);
        IF d.adopted AND bound AND previous IS NULL THEN
            PERFORM rolegate_wall.note_namesake(class, object, d.id);
        END IF;
        IF d.adopted AND NOT bound THEN
            rightful := rolegate_wall.take_in(class, object, s);
        ELSIF follows THEN
            NULL;
        ELSIF bound AND previous IS NULL THEN
            rightful := rolegate_wall.first_owner(actor, class, object, s, d);
            IF class = 'pg_proc'::regclass THEN
                EXECUTE format('REVOKE ALL ON ROUTINE %s FROM PUBLIC', object::regprocedure);
            END IF;
        ELSIF bound THEN
            rightful := rolegate_wall.same_owner(actor, class, object, owner, d);
        ELSIF previous IS NULL THEN
            rightful := rolegate_wall.rightful_owner(class, object, owner, d);
        END IF;
        IF rightful <> owner THEN
            EXECUTE rolegate_wall.giving(class, object, rightful);
        END IF;
        PERFORM rolegate_wall.announce(d.id);
    END LOOP;
    IF bound AND NOT FOUND THEN
        PERFORM rolegate_wall.refuse(format('schema %I is not the account''s to change', schema));
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.apply_rules(class oid, object oid) RETURNS void
LANGUAGE plpgsql SET rolegate.wall = on AS $$
DECLARE
    schema name := (parse_ident((pg_identify_object(class, object, 0)).schema))[1];
    statement text;
BEGIN
    FOR statement IN
        SELECT fix.repair
        FROM rolegate.schema s, LATERAL (SELECT d FROM rolegate.database d WHERE d.id = s.database_id OFFSET 0) AS d (row),
             rolegate_wall.acl_drift(s, d.row, CASE WHEN class = 'pg_class'::regclass THEN ARRAY[object] END,
                                     CASE WHEN class = 'pg_proc'::regclass THEN ARRAY[object] END) AS fix
        WHERE s.upstream = schema
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;

-- What the command touched, with a table in place of its trigger, rule, policy or constraint. VOLATILE, to see them.
CREATE FUNCTION rolegate_wall.touched() RETURNS TABLE (class oid, object oid) LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    SELECT DISTINCT CASE WHEN relation IS NULL THEN c.classid ELSE 'pg_class'::regclass::oid END,
                    coalesce(relation, c.objid)
    FROM pg_event_trigger_ddl_commands() c, LATERAL (SELECT CASE c.classid::regclass::text
        WHEN 'pg_trigger' THEN (SELECT tgrelid FROM pg_trigger WHERE oid = c.objid)
        WHEN 'pg_rewrite' THEN (SELECT ev_class FROM pg_rewrite WHERE oid = c.objid)
        WHEN 'pg_policy' THEN (SELECT polrelid FROM pg_policy WHERE oid = c.objid)
        WHEN 'pg_constraint' THEN (SELECT nullif(conrelid, 0) FROM pg_constraint WHERE oid = c.objid)
    END) AS parent (relation)
    WHERE c.objid IS NOT NULL AND NOT c.in_extension;
END $$;

CREATE FUNCTION rolegate_wall.settle_command(actor name) RETURNS void
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET enable_seqscan = off AS $$
DECLARE
    t record;
BEGIN
    -- The wall's own DDL. Tenants can set the marker too, but they can't be a superuser.
    IF current_setting('rolegate.wall', true) = 'on' AND rolegate_wall.is_superuser(actor) THEN
        RETURN;
    END IF;
    FOR t IN SELECT * FROM rolegate_wall.touched() LOOP
        IF t.class = 'pg_namespace'::regclass THEN
            PERFORM rolegate_wall.settle_schema(actor, t.object, (SELECT nspname FROM pg_namespace WHERE oid = t.object));
        ELSE
            PERFORM rolegate_wall.settle(actor, t.class, t.object, rolegate_wall.owner_of(t.class, t.object));
        END IF;
    END LOOP;
    -- A sequence's ACL depends on its table's key, so this waits until every object has one.
    PERFORM rolegate_wall.apply_rules(class, object) FROM rolegate_wall.touched()
    WHERE class IN ('pg_class'::regclass, 'pg_proc'::regclass);
END $$;

CREATE FUNCTION rolegate_wall.on_end() RETURNS event_trigger
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM rolegate_wall.settle_command(current_user);
END $$;

-- After a drop

CREATE FUNCTION rolegate_wall.forget_dropped() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    gone record;
BEGIN
    PERFORM rolegate_wall.announce(NULL);
    PERFORM rolegate_wall.announce(s.database_id) FROM rolegate.schema s
    WHERE s.upstream = ANY (ARRAY(
        SELECT DISTINCT coalesce(schema_name, address_names[1])::name FROM pg_event_trigger_dropped_objects()));
    FOR gone IN SELECT * FROM pg_event_trigger_dropped_objects() WHERE objsubid = 0 AND NOT is_temporary LOOP
        IF gone.classid = 'pg_class'::regclass THEN
            DELETE FROM rolegate.object known WHERE relation = gone.objid::regclass;
        ELSIF gone.classid = 'pg_proc'::regclass THEN
            DELETE FROM rolegate.object known WHERE routine = gone.objid::regprocedure;
        ELSIF gone.classid = 'pg_namespace'::regclass THEN
            WITH s AS (DELETE FROM rolegate.schema known WHERE upstream = gone.object_name::name RETURNING *)
            DELETE FROM rolegate.extension e USING s WHERE e.database_id = s.database_id AND e.schema_key = s.key;
        END IF;
    END LOOP;
END $$;

-- PostgreSQL lets a schema's owner drop anything in it, and whoever may create has that role's rights.
CREATE FUNCTION rolegate_wall.check_drop(actor name, tag text) RETURNS void
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET enable_seqscan = off AS $$
DECLARE
    gone record;
    s rolegate.schema;
    owner name;
    needed text[];
BEGIN
    FOR gone IN
        SELECT * FROM pg_event_trigger_dropped_objects()
        WHERE original AND NOT is_temporary AND tag LIKE 'DROP %' AND rolegate_wall.is_bound(actor)
          AND object_type NOT IN ('trigger', 'rule', 'policy', 'cast')
    LOOP
        SELECT * INTO s FROM rolegate.schema known WHERE upstream = coalesce(gone.schema_name, gone.object_name)::name;
        owner := CASE gone.object_type WHEN 'schema' THEN rolegate_wall.owner_role(s.owner_id, s.database_id)
                                       ELSE rolegate_wall.owner_of(gone.classid, gone.objid) END;
        -- DROP INDEX CONCURRENTLY has committed by now. It can't be run from procedural code.
        CONTINUE WHEN gone.object_type = 'index' AND owner IS NULL;
        needed := (SELECT dropping FROM rolegate_wall.kind WHERE type = gone.object_type);
        IF NOT (rolegate_wall.has_rights_of(actor, owner) OR rolegate_wall.holds(actor, s.database_id, needed)) THEN
            PERFORM rolegate_wall.refuse(format(
                'dropping %s %I takes its ownership, or %s on the database', gone.object_type,
                CASE gone.object_type WHEN 'schema' THEN s.name ELSE gone.address_names[2] END, coalesce(needed[1], 'ALL')));
        END IF;
    END LOOP;
    PERFORM rolegate_wall.forget_dropped();
END $$;

CREATE FUNCTION rolegate_wall.on_drop() RETURNS event_trigger
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM rolegate_wall.check_drop(current_user, tg_tag);
END $$;

CREATE EVENT TRIGGER rolegate_1_start ON ddl_command_start EXECUTE FUNCTION rolegate_wall.on_start();
CREATE EVENT TRIGGER rolegate_2_drop ON sql_drop EXECUTE FUNCTION rolegate_wall.on_drop();
CREATE EVENT TRIGGER rolegate_3_end ON ddl_command_end EXECUTE FUNCTION rolegate_wall.on_end();
