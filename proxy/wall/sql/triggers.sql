-- Event triggers. They run in the client's transaction, so rollback and savepoints undo their work too.
--
-- The keeper's triggers can't see who ran the command, so one that runs as the client notes that just before. No tenant
-- code runs between two triggers, and nobody may call either kind as a function.
--
-- Those that run after the command are STABLE on purpose: they then see the catalog as it was before the command,
-- which is the only record of who owned a dropped object, and of whether an object is new.

-- The commands that a tenant may run at all. PostgreSQL's own checks and the triggers below narrow them further.
CREATE FUNCTION rolegate_wall.is_tenant_command(tag text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN tag IN ('COMMENT', 'CREATE TABLE AS', 'DROP SCHEMA', 'REFRESH MATERIALIZED VIEW', 'REINDEX', 'SELECT INTO')
    OR regexp_replace(tag, '^(CREATE|ALTER|DROP) ', '') IN (
        'AGGREGATE', 'CAST', 'COLLATION', 'CONVERSION', 'DOMAIN', 'FUNCTION', 'INDEX', 'MATERIALIZED VIEW', 'OPERATOR',
        'POLICY', 'PROCEDURE', 'ROUTINE', 'RULE', 'SEQUENCE', 'STATISTICS', 'TABLE', 'TEXT SEARCH CONFIGURATION',
        'TEXT SEARCH DICTIONARY', 'TRIGGER', 'TYPE', 'VIEW');

-- The DATABASE privilege that allows creating a kind of object. ALL always does.
CREATE VIEW rolegate_wall.kind (type, creating) AS VALUES
    ('table', '{CREATE TABLE}'::text[]),
    ('sequence', '{CREATE TABLE}'),
    ('type', '{CREATE TABLE}'),
    ('statistics object', '{CREATE TABLE}'),
    ('collation', '{CREATE TABLE}'),
    ('text search configuration', '{CREATE TABLE}'),
    ('text search dictionary', '{CREATE TABLE}'),
    ('view', '{CREATE VIEW}'),
    ('materialized view', '{CREATE VIEW}'),
    ('function', '{CREATE FUNCTION}'),
    ('procedure', '{CREATE FUNCTION}'),
    ('aggregate', '{CREATE FUNCTION}'),
    ('operator', '{CREATE FUNCTION}');

CREATE FUNCTION rolegate_wall.on_actor() RETURNS event_trigger
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM set_config('rolegate.actor', current_user, true);
END $$;

-- Before the command

CREATE FUNCTION rolegate_wall.check_command(actor name, tag text) RETURNS void
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT rolegate_wall.is_bound(actor) THEN
        RETURN;
    ELSIF tag IN ('GRANT', 'REVOKE', 'CREATE SCHEMA') AND NOT rolegate_wall.is_service(actor)
          AND (rolegate_wall.own_database()).id IS NOT NULL THEN
        NULL;  -- What they did is checked afterwards.
    ELSIF tag IN ('GRANT', 'REVOKE', 'CREATE SCHEMA', 'ALTER SCHEMA', 'CREATE EXTENSION', 'DROP EXTENSION') THEN
        PERFORM rolegate_wall.refuse(tag || ' can''t be run from procedural code', 'Send it as a statement of its own.'
            || CASE WHEN tag IN ('GRANT', 'REVOKE', 'CREATE SCHEMA')
                    THEN ' In a DEDICATED database, code may create schemas and grant on its temporary tables.' ELSE '' END);
    ELSIF NOT rolegate_wall.is_tenant_command(tag) OR rolegate_wall.is_service(actor) THEN
        PERFORM rolegate_wall.refuse(tag || ' is not available to accounts');
    ELSIF tag NOT LIKE 'DROP %' THEN
        PERFORM rolegate_wall.refuse_if_restricted();
    END IF;
    -- These commit as they go, so a refusal at the end would leave them half done.
    IF tag IN ('ALTER TABLE', 'CREATE INDEX', 'DROP INDEX', 'REINDEX')
       AND current_query() COLLATE "C" ~* '\m(index|table|detach\M.*)\s+concurrently\M' THEN
        PERFORM rolegate_wall.check_isolation();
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
    identified pg_catalog.record := pg_identify_object(class, object, 0);
    maker pg_catalog.record := rolegate_wall.creator(actor);
    current pg_catalog.text := current_setting('rolegate.database', true);
    needed pg_catalog.text[] := (SELECT creating FROM rolegate_wall.kind WHERE type = identified.type);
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
        PERFORM rolegate_wall.give(class, object, rolegate_wall.upstream_role(maker.id));
    END IF;
    IF class = 'pg_proc'::regclass THEN
        PERFORM rolegate_wall.act(maker.account_id, format(
            'REVOKE ALL ON ROUTINE %1$s FROM PUBLIC; GRANT EXECUTE ON ROUTINE %1$s TO %2$I',
            object::regprocedure, rolegate_wall.account_role(maker.account_id)));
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
    maker pg_catalog.record := rolegate_wall.creator(actor);
    needed pg_catalog.text[] := (SELECT creating FROM rolegate_wall.kind WHERE type = (pg_identify_object(class, object, 0)).type);
BEGIN
    IF NOT (rolegate_wall.has_rights_of(maker.subject, rolegate_wall.owner_role(s.owner_id, d.id))
            OR rolegate_wall.holds(maker.subject, d.id, needed)) THEN
        PERFORM rolegate_wall.refuse(
            format('role "%s" lacks %s on database %s', maker.name, coalesce(needed[1], 'ALL'), d.name));
    END IF;
    PERFORM rolegate_wall.let_build(maker.id, d);
    IF rolegate_wall.has_rights_of(maker.subject, rolegate_wall.upstream_role(maker.id)) THEN
        RETURN rolegate_wall.owner_for(maker.id, d.id, class, object);
    END IF;
    PERFORM rolegate_wall.refuse_reaching_out(class, object, d);
    RETURN rolegate_wall.owner_role(maker.id, d.id);
END $$;

-- The owner for what a tenant has just changed. Only the upstream role may differ: the owning role stays.
CREATE FUNCTION rolegate_wall.same_owner(actor name, tag text, class oid, object oid, owner name, d rolegate.database)
RETURNS name LANGUAGE plpgsql AS $$
DECLARE
    holder rolegate.principal;
BEGIN
    SELECT * INTO holder FROM rolegate.principal WHERE upstream = owner AND NOT details ? 'original';
    IF holder.kind = 'owner' AND holder.database_id <> d.id THEN
        RAISE feature_not_supported USING MESSAGE = 'an object can''t be moved to another database';
    ELSIF holder.kind IN ('owner', 'role') AND rolegate_wall.has_rights_of(actor, rolegate_wall.upstream_role(holder.id))
    THEN
        IF tag = 'CREATE RULE' AND rolegate_wall.kind_of(class, object) IN ('r', 'p') AND rolegate_wall.reaches_out(class, object, d.id) THEN
            RAISE feature_not_supported USING MESSAGE = 'a table''s rule can''t use another database',
                HINT = 'Use a trigger, or a rule on a view.';
        END IF;
        -- A materialized view's query never changes, and EXPLAIN ANALYZE may have made it unchecked.
        RETURN CASE WHEN rolegate_wall.kind_of(class, object) = 'm' THEN owner
                    ELSE rolegate_wall.owner_for(holder.id, d.id, class, object) END;
    ELSIF holder.kind = 'owner' THEN
        PERFORM rolegate_wall.refuse_reaching_out(class, object, d);
    END IF;
    RETURN owner;
END $$;

-- Check one object that a command made or changed, and give it its owner and its key. `previous` is its owner before.
-- Returns the change of owner that is left to an old role.
CREATE FUNCTION rolegate_wall.settle(actor name, tag text, class oid, object oid, previous name) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    bound boolean := rolegate_wall.is_bound(actor);
    schema pg_catalog.name := rolegate_wall.schema_of(class, object);
    owner pg_catalog.name := rolegate_wall.owner_of(class, object);
    follows boolean := rolegate_wall.follows(class, object);
    old boolean := bound AND rolegate_wall.is_old_owner(actor);
    rightful pg_catalog.name := owner;
    s rolegate.schema;
    d rolegate.database;
BEGIN
    -- A domain's owner may change while this waits for a borrower, since a new check doesn't lock it.
    IF bound AND schema !~ '^pg_(temp|toast)' AND rolegate_wall.is_ours(session_user) THEN
        PERFORM pg_advisory_xact_lock_shared(rolegate_wall.ddl_lock());
        PERFORM rolegate_wall.check_current(xmax) FROM pg_type WHERE (tableoid, oid) = (class, object);
        owner := rolegate_wall.owner_of(class, object);
        rightful := owner;
    END IF;
    IF bound AND tag <> 'REFRESH MATERIALIZED VIEW' AND (tag = 'CREATE CAST' OR schema !~ '^pg_(temp|toast)') THEN
        PERFORM rolegate_wall.check_isolation();
    END IF;
    -- The schema is looked up in the latest catalog, and the owner in the transaction's snapshot.
    IF bound AND schema IS NOT NULL AND owner IS NULL AND rolegate_wall.has_owners(class) THEN
        RAISE serialization_failure USING MESSAGE = 'could not serialize access due to concurrent DDL';
    END IF;
    IF bound AND tag = 'CREATE TYPE' THEN
        PERFORM rolegate_wall.check_range(object);
    END IF;
    IF bound AND tag = 'CREATE CAST' THEN
        PERFORM rolegate_wall.announce((rolegate_wall.session_database()).id);
        PERFORM rolegate_wall.check_cast(actor, object);
        PERFORM rolegate_wall.note_author(actor, class, object, known) FROM rolegate.database known
        WHERE known.adopted AND known.upstream = current_database() AND rolegate_wall.stewards_for(known.account_id, actor);
        RETURN NULL;
    ELSIF schema IS NULL OR owner IS NULL OR schema ~ '^pg_toast' THEN
        RETURN NULL;
    ELSIF old AND tag = 'REFRESH MATERIALIZED VIEW' THEN
        RETURN NULL;
    -- An old owner's code may make relations, and change what has been handed over.
    ELSIF old AND (CASE WHEN previous IS NULL THEN class <> 'pg_class'::regclass
                        ELSE NOT rolegate_wall.is_ours(owner) AND schema !~ '^pg_temp' END) THEN
        PERFORM rolegate_wall.refuse(format('code that runs as an adopted object''s owner can''t make or change %s',
                                            pg_describe_object(class, object, 0)));
    ELSIF bound AND NOT follows AND owner <> coalesce(previous, actor)
          AND NOT (old AND previous IS NOT DISTINCT FROM actor AND rolegate_wall.is_old_owner(owner)
                   AND rolegate_wall.original_of(owner) = actor) THEN
        IF previous IS NULL THEN
            RAISE serialization_failure USING MESSAGE = 'could not serialize access due to concurrent DDL';
        END IF;
        PERFORM rolegate_wall.refuse('an owner can''t be changed from procedural code',
                                     'Send ALTER ... OWNER TO as a statement of its own.');
    ELSIF schema ~ '^pg_temp(_[0-9]+)?$' THEN
        -- What is temporary skips the checks and the lock below, so it may be no part of what is permanent.
        IF bound AND (SELECT rolegate_wall.schema_of(h.class, h.object) !~ '^pg_temp' FROM rolegate_wall.holder(class, object) h) THEN
            RAISE feature_not_supported USING MESSAGE = 'a permanent object can''t have a temporary part';
        END IF;
        IF bound AND NOT old AND previous IS NULL AND NOT follows AND rolegate_wall.is_ours(session_user) THEN
            PERFORM rolegate_wall.settle_temporary(actor, class, object);
        END IF;
        PERFORM rolegate_wall.announce(NULL);
        RETURN NULL;
    ELSIF bound AND NOT rolegate_wall.is_ours(session_user) THEN
        PERFORM rolegate_wall.refuse('an account''s code can change its objects only in a session through the proxy');
    END IF;

    FOR s IN SELECT * FROM rolegate.schema known WHERE upstream = schema LOOP
        SELECT * INTO d FROM rolegate.database known WHERE id = s.database_id;
        IF bound AND (s.read_only OR NOT rolegate_wall.has_rights_of(session_user, rolegate_wall.account_role(d.account_id)))
        THEN
            PERFORM rolegate_wall.refuse(format('schema %I is not the account''s to change', schema));
        ELSIF bound THEN
            PERFORM rolegate_wall.check_ties(actor, tag, class, object);
        END IF;
        PERFORM rolegate_wall.register(class, object, previous IS NULL AND tag = 'CREATE MATERIALIZED VIEW');
        IF d.adopted AND bound AND previous IS NULL THEN
            PERFORM rolegate_wall.note_namesake(class, object, d.id);
        END IF;
        IF d.adopted AND bound AND tag IN ('CREATE POLICY', 'ALTER POLICY') THEN
            PERFORM rolegate_wall.check_policies(object, d);
        END IF;
        IF d.adopted AND bound THEN
            PERFORM rolegate_wall.check_old_owners(tag, owner, d);
        END IF;
        IF d.adopted AND NOT bound THEN
            rightful := rolegate_wall.take_in(class, object, s);
        ELSIF follows THEN
            NULL;
        ELSIF old AND previous IS NULL THEN
            rightful := coalesce(rolegate_wall.stand_in(d.id, 'owner', rolegate_wall.original_of(actor)), owner);
        ELSIF bound AND previous IS NULL THEN
            rightful := rolegate_wall.first_owner(actor, class, object, s, d);
            IF class = 'pg_proc'::regclass THEN
                PERFORM rolegate_wall.act(d.account_id, format('REVOKE ALL ON ROUTINE %s FROM PUBLIC', object::regprocedure));
            END IF;
        ELSIF bound THEN
            rightful := rolegate_wall.same_owner(actor, tag, class, object, owner, d);
        ELSIF previous IS NULL THEN
            rightful := rolegate_wall.rightful_owner(class, object, owner, d);
        END IF;
        IF bound AND NOT old AND rightful <> owner THEN
            PERFORM rolegate_wall.give(class, object, rightful);
        END IF;
        IF d.adopted AND bound AND tag NOT IN ('COMMENT', 'REFRESH MATERIALIZED VIEW', 'REINDEX') THEN
            PERFORM rolegate_wall.note_author(actor, whole.class, whole.object, d) FROM rolegate_wall.drop_need(class, object, 0) whole;
        END IF;
        PERFORM rolegate_wall.announce(d.id);
    END LOOP;
    IF bound AND NOT FOUND THEN
        PERFORM rolegate_wall.refuse(format('schema %I is not the account''s to change', schema));
    END IF;
    RETURN CASE WHEN (old OR NOT bound) AND rightful <> owner THEN rolegate_wall.giving(class, object, rightful)
                WHEN d.adopted AND NOT bound AND NOT rolegate_wall.is_ours(owner) THEN rolegate_wall.delegating(class, object, s) END;
END $$;

-- Returns the grants that are left to a direct connection.
CREATE FUNCTION rolegate_wall.apply_rules(actor name, class oid, object oid) RETURNS SETOF text
LANGUAGE plpgsql AS $$
DECLARE
    schema pg_catalog.name := rolegate_wall.schema_of(class, object);
    wanted pg_catalog.record;
BEGIN
    FOR wanted IN
        SELECT fix.repair, fix.owned_by, (d.row).account_id
        FROM rolegate.schema s, LATERAL (SELECT d FROM rolegate.database d WHERE d.id = s.database_id OFFSET 0) AS d (row),
             rolegate_wall.acl_drift(s, d.row, CASE WHEN class = 'pg_class'::regclass THEN ARRAY[object] END,
                                     CASE WHEN class = 'pg_proc'::regclass THEN ARRAY[object] END) AS fix
        WHERE s.upstream = schema
    LOOP
        IF rolegate_wall.stewards_for(wanted.account_id, wanted.owned_by) THEN
            PERFORM rolegate_wall.act(wanted.account_id, wanted.repair);
        ELSIF NOT rolegate_wall.is_bound(actor) AND rolegate_wall.has_rights_of(actor, wanted.owned_by) THEN
            RETURN NEXT wanted.repair;
        END IF;
    END LOOP;
END $$;

-- What the command touched, with a table in place of its trigger, rule, policy or constraint. VOLATILE, to see them.
CREATE FUNCTION rolegate_wall.touched() RETURNS TABLE (class oid, object oid) LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    SELECT DISTINCT CASE WHEN relation IS NULL THEN c.classid ELSE 'pg_class'::regclass::oid END,
                    coalesce(relation, c.objid)
    FROM pg_event_trigger_ddl_commands() c, LATERAL (SELECT CASE c.classid
        WHEN 'pg_trigger'::regclass THEN (SELECT tgrelid FROM pg_trigger WHERE oid = c.objid)
        WHEN 'pg_rewrite'::regclass THEN (SELECT ev_class FROM pg_rewrite WHERE oid = c.objid)
        WHEN 'pg_policy'::regclass THEN (SELECT polrelid FROM pg_policy WHERE oid = c.objid)
        WHEN 'pg_constraint'::regclass THEN (SELECT nullif(conrelid, 0) FROM pg_constraint WHERE oid = c.objid)
    END) AS parent (relation)
    WHERE c.objid IS NOT NULL AND NOT c.in_extension;
END $$;

-- The relations' and columns' rows that are no older than this transaction.
CREATE VIEW rolegate_wall.recent_acl (catalog, place, writer, relation, acl) AS
SELECT tableoid, ctid, xmin, oid, relacl FROM pg_class WHERE age(xmin) <= 0
UNION ALL
SELECT tableoid, ctid, xmin, attrelid, attacl FROM pg_attribute WHERE age(xmin) <= 0;

-- PostgreSQL doesn't say which objects a GRANT or REVOKE named. They are those whose rows it wrote: `before` has the
-- rows that were there already. A row that is visible while its transaction is in progress is this transaction's.
CREATE FUNCTION rolegate_wall.check_grant(tag text, before text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    account bigint := (rolegate_wall.own_database()).account_id;
    ours bigint := pg_current_xact_id()::text;
BEGIN
    IF tag = 'CREATE SCHEMA'
       OR EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE object_type NOT IN ('TABLE', 'SEQUENCE'))
       OR EXISTS (
           WITH written AS MATERIALIZED (
               SELECT *, (writer::text::bigint - ours) & 4294967295 AS later FROM rolegate_wall.recent_acl
               WHERE concat(catalog, place) NOT IN (SELECT unnest(before)))
           SELECT FROM written
           WHERE CASE WHEN later < 2147483648 THEN pg_xact_status((ours + later)::text::xid8) = 'in progress' END
             AND (NOT EXISTS (SELECT FROM pg_class WHERE oid = relation AND relnamespace = pg_my_temp_schema())
                  OR EXISTS (SELECT FROM aclexplode(acl)
                             WHERE grantee <> 0 AND NOT rolegate_wall.stewards_for(account, pg_get_userbyid(grantee)))))
    THEN
        PERFORM rolegate_wall.refuse(
            'GRANT and REVOKE can''t be run from procedural code, except on its temporary tables and within the account',
            'Send it as a statement of its own.');
    END IF;
END $$;

-- The wall's own DDL. Tenants can set the marker too, but they can't be a superuser or the runner.
CREATE FUNCTION rolegate_wall.is_own_ddl(actor name) RETURNS boolean LANGUAGE sql STABLE
RETURN rolegate_wall.is_steward(actor)
    OR current_setting('rolegate.wall', true) IS NOT DISTINCT FROM 'on'
       AND (rolegate_wall.is_superuser(actor) OR NOT rolegate_wall.is_ours(session_user) AND actor IS NOT DISTINCT FROM rolegate_wall.runner());

CREATE FUNCTION rolegate_wall.on_end() RETURNS event_trigger
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET enable_seqscan = off SET quote_all_identifiers = off AS $$
DECLARE
    actor pg_catalog.name := current_setting('rolegate.actor');
    grants pg_catalog.text[];
    others pg_catalog.text[] := '{}';
    t pg_catalog.record;
BEGIN
    -- Tenant code can write this setting too, so it is overwritten whoever ran the command.
    PERFORM set_config('rolegate.left', '{}', true);
    IF rolegate_wall.is_own_ddl(actor) THEN
        RETURN;
    END IF;
    IF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE command_tag IN ('GRANT', 'REVOKE'))
       AND rolegate_wall.is_bound(actor) THEN
        PERFORM rolegate_wall.check_grant(tg_tag, ARRAY(SELECT concat(catalog, place) FROM rolegate_wall.recent_acl));
    END IF;
    PERFORM set_config('rolegate.wall', 'on', true);  -- For on_commit.
    FOR t IN SELECT * FROM rolegate_wall.touched() ORDER BY class <> 'pg_namespace'::regclass LOOP
        others := others || CASE WHEN t.class = 'pg_namespace'::regclass
            THEN rolegate_wall.settle_schema(actor, t.object, (SELECT nspname FROM pg_namespace WHERE oid = t.object))
            ELSE rolegate_wall.settle(actor, tg_tag, t.class, t.object, rolegate_wall.owner_of(t.class, t.object)) END;
    END LOOP;
    -- A sequence's ACL depends on its table's key, so this waits until every object has one.
    grants := ARRAY(SELECT rolegate_wall.apply_rules(actor, class, object) FROM rolegate_wall.touched()
                    WHERE class IN ('pg_class'::regclass, 'pg_proc'::regclass));
    PERFORM set_config('rolegate.wall', '', true);
    PERFORM set_config('rolegate.left', array_remove(grants || others, NULL)::text, true);
END $$;

-- A steward has no right on what a direct connection has made, so on_end leaves that connection the statements to run
-- itself. Where it lacks the right too, the object stays as it is.
CREATE FUNCTION rolegate_wall.on_left() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    statement pg_catalog.text;
BEGIN
    FOREACH statement IN ARRAY current_setting('rolegate.left')::text[] LOOP
        BEGIN
            EXECUTE statement;
        EXCEPTION WHEN insufficient_privilege THEN
            NULL;
        END;
    END LOOP;
END $$;

-- After a drop

CREATE FUNCTION rolegate_wall.on_drop() RETURNS event_trigger
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET enable_seqscan = off SET quote_all_identifiers = off AS $$
DECLARE
    actor pg_catalog.name := current_setting('rolegate.actor');
BEGIN
    IF rolegate_wall.is_bound(actor) THEN
        IF tg_tag LIKE 'DROP %' AND EXISTS (
            SELECT FROM pg_event_trigger_dropped_objects()
            WHERE original AND NOT is_temporary AND address_names[1] IS DISTINCT FROM 'pg_temp')
        THEN
            PERFORM rolegate_wall.check_isolation();
        END IF;
        PERFORM rolegate_wall.check_drop(actor);
    END IF;
    PERFORM rolegate_wall.forget_dropped();
END $$;

-- They fire in the order of their names.
CREATE EVENT TRIGGER rolegate_1_start ON ddl_command_start EXECUTE FUNCTION rolegate_wall.on_start();
CREATE EVENT TRIGGER rolegate_3_actor ON sql_drop EXECUTE FUNCTION rolegate_wall.on_actor();
CREATE EVENT TRIGGER rolegate_4_drop ON sql_drop EXECUTE FUNCTION rolegate_wall.on_drop();
CREATE EVENT TRIGGER rolegate_5_actor ON ddl_command_end EXECUTE FUNCTION rolegate_wall.on_actor();
CREATE EVENT TRIGGER rolegate_6_end ON ddl_command_end EXECUTE FUNCTION rolegate_wall.on_end();
CREATE EVENT TRIGGER rolegate_7_left ON ddl_command_end EXECUTE FUNCTION rolegate_wall.on_left();
