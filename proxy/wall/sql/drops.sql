-- What a DROP may take. PostgreSQL lets a schema's owner drop anything in it, and whoever may create has that role's
-- rights. For what goes with a CASCADE it asks for no right at all.

-- What dropping an object by name takes, short of control: a privilege on the object or on what it is a part of.
-- The proxy asks the same question through rolegate.describe. All null for what only ever goes with something else.
CREATE FUNCTION rolegate_wall.drop_need(part_class oid, part oid, attribute integer,
                                        OUT class oid, OUT object oid, OUT privilege text)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    kind pg_catalog."char" := (SELECT relkind FROM pg_class WHERE part_class = tableoid AND oid = part);
BEGIN
    IF kind = 't' OR part_class = 'pg_trigger'::regclass AND (SELECT tgisinternal FROM pg_trigger WHERE oid = part)
        -- A foreign key has one of these for each partition that it refers to.
        OR part_class = 'pg_constraint'::regclass AND EXISTS (
            SELECT FROM pg_constraint c JOIN pg_constraint whole ON (whole.oid, whole.conrelid) = (c.conparentid, c.conrelid)
            WHERE c.oid = part)
    THEN
        RETURN;
    ELSIF kind IN ('i', 'I') THEN
        SELECT part_class, indrelid INTO class, object FROM pg_index WHERE indexrelid = part;
    ELSIF kind = 'c' THEN
        SELECT 'pg_type'::regclass, reltype INTO class, object FROM pg_class WHERE oid = part;
    ELSE
        SELECT * INTO class, object FROM rolegate_wall.holder(part_class, part);
    END IF;
    privilege := coalesce((
        SELECT CASE
            WHEN kind IN ('i', 'I') THEN CASE relkind WHEN 'm' THEN 'ALTER VIEW' ELSE 'INDEX' END
            WHEN kind IN ('v', 'm') OR part_class = 'pg_rewrite'::regclass
                AND (SELECT ev_type = '1' FROM pg_rewrite WHERE oid = part) THEN 'DROP VIEW'
            WHEN kind IS NOT NULL AND attribute = 0 THEN 'DROP TABLE'
            WHEN part_class IN ('pg_class'::regclass, 'pg_constraint'::regclass, 'pg_attrdef'::regclass)
                THEN CASE WHEN relkind IN ('v', 'm') THEN 'ALTER VIEW' ELSE 'ALTER TABLE' END END
        FROM pg_class WHERE class = tableoid AND oid = object), 'ALL');
END $$;

-- Above READ COMMITTED, a row that allows something may be one that another transaction has since changed.
CREATE FUNCTION rolegate_wall.check_current(ended_by xid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    ours bigint;
BEGIN
    IF ended_by <> '0' AND current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        ours := pg_current_xact_id()::text;
        -- A row has only the low 32 bits of the transaction's id.
        IF pg_xact_status((ours + (ended_by::text::bigint - ours)::bit(32)::integer)::text::xid8) = 'committed' THEN
            RAISE serialization_failure USING MESSAGE = 'could not serialize access due to a concurrent change of rights';
        END IF;
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.may_drop(subject name, class oid, object oid, privilege text, s rolegate.schema)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM rolegate_wall.check_current(seen.xmax) FROM (
        SELECT xmax FROM pg_class WHERE (tableoid, oid) = (class, object)
        UNION ALL SELECT xmax FROM pg_proc WHERE (tableoid, oid) = (class, object)
        UNION ALL SELECT xmax FROM pg_type WHERE (tableoid, oid) = (class, object)
        UNION ALL SELECT xmax FROM rolegate.rule WHERE database_id = s.database_id AND rule.privilege = 'INDEX'
            AND may_drop.privilege = 'INDEX' AND rolegate_wall.has_rights_of(subject, grantee)) AS seen (xmax);
    RETURN rolegate_wall.has_rights_of(subject, CASE class
            WHEN 'pg_namespace'::regclass THEN rolegate_wall.owner_role(s.owner_id, s.database_id)
            ELSE rolegate_wall.owner_of(class, object) END)
        OR rolegate_wall.holds(subject, s.database_id, ARRAY[privilege])
        OR privilege = 'INDEX' AND EXISTS (
            SELECT FROM rolegate.rule r
            WHERE r.database_id = s.database_id AND r.privilege = 'INDEX' AND rolegate_wall.has_rights_of(subject, r.grantee)
              AND coalesce(r.schema_key = s.key, true)
              AND (r.object_key IS NULL
                   OR r.object_key = (SELECT key FROM rolegate.object known WHERE relation = object::regclass)));
END $$;

CREATE FUNCTION rolegate_wall.is_concurrent_drop() RETURNS boolean LANGUAGE sql
RETURN current_query() COLLATE "C" ~* replace('^_*drop_+index_+concurrently(_|")', '_', '(\s|--[^\n\r]*[\n\r]|/\*([^*/]|\*(?!/)|/(?!\*))*\*/)');

-- It reads the catalog as it was before the command: see triggers.sql.
CREATE FUNCTION rolegate_wall.check_drop(actor name) RETURNS void LANGUAGE plpgsql STABLE AS $$
DECLARE
    -- A borrower's rights are for what the statement names, and the proxy has judged that.
    subject pg_catalog.name := CASE WHEN rolegate_wall.is_borrower(actor) THEN session_user ELSE actor END;
    account bigint := (SELECT account_id FROM rolegate.principal WHERE upstream = session_user);
    named bigint[] := '{}';
    controlled boolean := true;
    gone pg_catalog.record;
    s rolegate.schema;
    stack pg_catalog.text;
BEGIN
    GET DIAGNOSTICS stack = PG_CONTEXT;
    FOR gone IN
        WITH dropped AS MATERIALIZED (SELECT * FROM pg_event_trigger_dropped_objects())
        SELECT o.*, need.class, need.object, need.privilege, CASE
            WHEN o.object_type = 'schema' THEN o.object_name
            WHEN o.object_type = 'extension' THEN (
                SELECT nspname FROM pg_extension x JOIN pg_namespace n ON n.oid = extnamespace WHERE x.oid = o.objid)
            WHEN o.object_type IN ('trigger', 'rule', 'policy', 'default value') THEN o.address_names[1]
            ELSE o.schema_name END::name AS schema
        FROM dropped o, rolegate_wall.drop_need(o.classid, o.objid, o.objsubid) need
        WHERE need.class IS NOT NULL AND NOT o.is_temporary AND o.schema_name IS DISTINCT FROM 'pg_toast'
          -- A part is not judged when the whole goes, and neither is a row type or an array.
          AND NOT (o.classid = 'pg_type'::regclass AND EXISTS (
              SELECT FROM pg_depend d WHERE (d.classid, d.objid, d.deptype) = (o.classid, o.objid, 'i')))
          AND (o.original OR (need.class, need.object, 0) = (o.classid, o.objid, o.objsubid) OR NOT EXISTS (
              SELECT FROM dropped whole WHERE (whole.classid, whole.objid, whole.objsubid) = (need.class, need.object, 0)))
        ORDER BY NOT o.original
    LOOP
        CONTINUE WHEN gone.schema ~ '^pg_temp(_[0-9]+)?$';
        -- An extension goes with its schema, and its members with it.
        CONTINUE WHEN NOT gone.original AND rolegate_wall.in_extension(gone.class, gone.object)
            AND (gone.class, gone.object) = (gone.classid, gone.objid);
        IF gone.schema IS NULL THEN
            -- A cast takes the ownership of one of its types. Anything else outside the schemas is the server's.
            CONTINUE WHEN NOT gone.original AND (NOT gone.normal OR rolegate_wall.in_extension(gone.classid, gone.objid));
            CONTINUE WHEN gone.object_type = 'cast' AND (gone.original OR controlled AND EXISTS (
                SELECT FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace JOIN rolegate.schema known ON known.upstream = n.nspname
                WHERE (t.tableoid, t.oid) = (gone.class, gone.object)
                  AND (known.database_id = ALL (named) OR rolegate_wall.may_drop(subject, gone.class, gone.object, 'ALL', known))));
            PERFORM rolegate_wall.refuse(format('this would also drop a %s', gone.object_type));
        END IF;
        SELECT known.* INTO s FROM rolegate.schema known JOIN rolegate.database d ON d.id = known.database_id
        WHERE known.upstream = gone.schema AND d.account_id = account AND NOT known.read_only;
        IF NOT FOUND THEN
            PERFORM rolegate_wall.refuse(format('this would drop a %s that is not the account''s', gone.object_type));
        ELSIF gone.original THEN
            named := named || s.database_id;
            controlled := controlled AND rolegate_wall.may_drop(subject, gone.class, gone.object, 'ALL', s);
            -- It has committed by now. Tenant code can run under such a text, but would be on the stack beneath the trigger.
            CONTINUE WHEN gone.object_type = 'index' AND rolegate_wall.is_concurrent_drop()
                AND cardinality(string_to_array(stack, E'\n')) = 3;
            -- So has DETACH CONCURRENTLY. To drop a constraint, PostgreSQL itself asks for its table's owner.
            CONTINUE WHEN gone.class = 'pg_constraint'::regclass;
        ELSE
            -- A constraint trigger goes by itself with the table that its FROM names, which need not be its own.
            CONTINUE WHEN s.database_id = ALL (named) AND named <> '{}'
                AND (controlled OR NOT gone.normal AND NOT (gone.object_type = 'trigger' AND EXISTS (
                    SELECT FROM pg_event_trigger_dropped_objects() WHERE classid = 'pg_class'::regclass AND objsubid = 0)));
        END IF;
        IF NOT rolegate_wall.may_drop(subject, gone.class, gone.object, gone.privilege, s) THEN
            PERFORM rolegate_wall.refuse(
                format('dropping %s %s takes %s', gone.object_type,
                       CASE gone.object_type WHEN 'schema' THEN quote_ident(s.name) ELSE gone.object_identity END,
                       CASE gone.privilege WHEN 'ALL' THEN 'its ownership, or ALL on its database'
                                           ELSE 'its ownership, or ' || gone.privilege END),
                CASE WHEN NOT gone.original THEN 'It would go with what the statement names.' END);
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION rolegate_wall.forget_dropped() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    gone pg_catalog.record;
BEGIN
    PERFORM rolegate_wall.announce(NULL);
    PERFORM rolegate_wall.announce(s.database_id) FROM rolegate.schema s
    WHERE s.upstream = ANY (ARRAY(
        SELECT DISTINCT coalesce(schema_name, address_names[1])::name FROM pg_event_trigger_dropped_objects()));
    FOR gone IN SELECT * FROM pg_event_trigger_dropped_objects() WHERE objsubid = 0 AND NOT is_temporary LOOP
        IF gone.classid = 'pg_class'::regclass THEN
            DELETE FROM rolegate.object known WHERE relation = gone.objid::regclass;
            DELETE FROM rolegate.authored WHERE relation = gone.objid::regclass;
        ELSIF gone.classid = 'pg_proc'::regclass THEN
            DELETE FROM rolegate.object known WHERE routine = gone.objid::regprocedure;
            DELETE FROM rolegate.authored WHERE routine = gone.objid::regprocedure;
        ELSIF gone.classid = 'pg_type'::regclass THEN
            DELETE FROM rolegate.authored WHERE type = gone.objid::regtype;
        ELSIF gone.classid = 'pg_extension'::regclass THEN
            DELETE FROM rolegate.extension WHERE name = gone.object_name;
        ELSIF gone.classid = 'pg_namespace'::regclass THEN
            WITH s AS (DELETE FROM rolegate.schema known WHERE upstream = gone.object_name::name RETURNING *)
            DELETE FROM rolegate.extension e USING s WHERE e.database_id = s.database_id AND e.schema_key = s.key;
        END IF;
    END LOOP;
END $$;
