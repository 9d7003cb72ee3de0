-- Dependencies that a command may not make, because they would later get past the rules for drops or for code.

-- All whose CASCADE would take an object, however many columns, views and indexes lie between. The attribute -1
-- stands for all columns.
CREATE FUNCTION rolegate_wall.foundations(root_class oid, root oid) RETURNS TABLE (used_class oid, used oid)
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE under (class, object, attribute) AS (
        SELECT root_class, root, -1
        UNION
        SELECT next.* FROM under, LATERAL (
            SELECT d.refclassid, d.refobjid, d.refobjsubid FROM pg_depend d
            WHERE (d.classid, d.objid) = (under.class, under.object)
              AND (under.attribute = -1 OR d.objsubid IN (0, under.attribute))
            UNION ALL
            SELECT d.classid, d.objid, CASE under.attribute WHEN -1 THEN -1 ELSE d.objsubid END FROM pg_depend d
            WHERE (d.refclassid, d.refobjid, d.deptype) = (under.class, under.object, 'i')
              AND (under.attribute = -1 OR d.refobjsubid IN (0, under.attribute))
            OFFSET 0) AS next
        WHERE under.object >= 16384
    )
    SELECT DISTINCT class, object FROM under WHERE object >= 16384;
END $$;

-- Whether a function takes or returns a temporary type. That can't change, so any snapshot that has the function will do.
CREATE FUNCTION rolegate_wall.has_temporary_signature(routine oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    types pg_catalog.oid[] := (SELECT coalesce(proallargtypes, proargtypes::oid[]) || prorettype FROM pg_proc WHERE oid = routine);
BEGIN
    IF types IS NULL THEN
        RAISE serialization_failure USING MESSAGE = 'could not serialize access due to concurrent DDL';
    END IF;
    RETURN EXISTS (SELECT FROM unnest(types) AS type WHERE rolegate_wall.schema_of('pg_type'::regclass, type) ~ '^pg_temp');
END $$;

-- A range and its multirange go together, though each has a schema of its own.
CREATE FUNCTION rolegate_wall.check_range(type oid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF (SELECT (rolegate_wall.schema_of('pg_type'::regclass, rngtypid) ~ '^pg_temp')
            <> (rolegate_wall.schema_of('pg_type'::regclass, rngmultitypid) ~ '^pg_temp') FROM pg_range WHERE rngtypid = type)
    THEN
        RAISE feature_not_supported USING MESSAGE = 'a range type and its multirange must both be temporary, or neither';
    END IF;
    -- No event trigger is told of the multirange, and not every server asks for a right on its schema.
    PERFORM rolegate_wall.refuse('a multirange must be in a schema that the account can change, in its range''s database')
    FROM pg_range, rolegate_wall.schema_of('pg_type'::regclass, rngtypid) AS here,
         rolegate_wall.schema_of('pg_type'::regclass, rngmultitypid) AS there
    WHERE rngtypid = type AND here <> there AND NOT EXISTS (
        SELECT FROM rolegate.schema a JOIN rolegate.schema b USING (database_id)
        WHERE a.upstream = here AND b.upstream = there AND NOT b.read_only);
END $$;

CREATE FUNCTION rolegate_wall.check_ties(actor name, tag text, class oid, object oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    tie pg_catalog.record;
BEGIN
    FOR tie IN
        SELECT * FROM rolegate_wall.foundations(class, object)
        UNION
        -- A foreign key goes with the index that it uses, and a concurrent build that failed was never checked.
        SELECT f.* FROM pg_constraint k, rolegate_wall.foundations('pg_class'::regclass, k.conindid) f
        WHERE class = 'pg_class'::regclass AND k.conrelid = object AND k.contype = 'f'
    LOOP
        -- Temporary objects are dropped with CASCADE and no event trigger. A function on one is as good as temporary.
        IF (rolegate_wall.schema_of(tie.used_class, tie.used) ~ '^pg_temp'
            OR tie.used_class = 'pg_proc'::regclass AND rolegate_wall.has_temporary_signature(tie.used))
            AND NOT (class = 'pg_proc'::regclass AND rolegate_wall.has_temporary_signature(object))
        THEN
            RAISE feature_not_supported USING MESSAGE = 'a permanent object can''t depend on a temporary one',
                DETAIL = format('It uses %s.', pg_describe_object(tie.used_class, tie.used, 0));
        END IF;
    END LOOP;
    -- A key is checked as its tables' owners, with a cast that whoever has ALL on a type's database can replace.
    IF check_ties.class = 'pg_class'::regclass AND EXISTS (
        SELECT FROM pg_trigger g, pg_constraint k, unnest(k.conkey, k.confkey) AS pair (ours, theirs), pg_attribute a, pg_attribute b,
             unnest(ARRAY[a.atttypid, b.atttypid]) AS type, rolegate_wall.reach('pg_type'::regclass, type, '{definition}') r
        WHERE g.tgrelid = check_ties.object AND k.oid = g.tgconstraint AND k.contype = 'f'
          AND (a.attrelid, a.attnum, b.attrelid, b.attnum) = (k.conrelid, pair.ours, k.confrelid, pair.theirs)
          AND a.atttypid <> b.atttypid
          AND (rolegate_wall.is_elsewhere(r.class, r.object, k.conrelid) OR rolegate_wall.is_elsewhere(r.class, r.object, k.confrelid)))
    THEN
        RAISE feature_not_supported USING MESSAGE = 'a foreign key can''t convert to or from a type of another database';
    END IF;
    -- Under a view, a policy reads as that view's owner, who may have rights in the account's other databases.
    IF tag IN ('CREATE POLICY', 'ALTER POLICY') AND EXISTS (
        SELECT FROM pg_event_trigger_ddl_commands() c JOIN pg_depend d USING (classid, objid)
        WHERE CASE WHEN d.refclassid = 'pg_class'::regclass THEN NOT has_table_privilege(actor, d.refobjid, 'SELECT')
            AND substring(rolegate_wall.schema_of(d.refclassid, d.refobjid) FROM '^rg_[0-9]+_')
                <> substring(rolegate_wall.schema_of(class, object) FROM '^rg_[0-9]+_') END)
    THEN
        PERFORM rolegate_wall.refuse('a policy can read a table of another database only if its author may');
    END IF;
    IF tag <> 'CREATE VIEW' OR NOT rolegate_wall.is_borrower(actor)
        OR rolegate_wall.has_rights_of(session_user, rolegate_wall.owner_of(class, object))
    THEN
        RETURN;
    END IF;
    -- Their owners could drop the view with a CASCADE, and make it run their code.
    FOR tie IN
        SELECT f.* FROM rolegate_wall.foundations(class, object) f, LATERAL (
            SELECT p.id FROM rolegate.principal p WHERE p.upstream = rolegate_wall.owner_of(f.used_class, f.used)
                AND f.used_class <> 'pg_namespace'::regclass AND NOT rolegate_wall.in_extension(f.used_class, f.used)
            UNION ALL
            SELECT s.owner_id FROM rolegate.schema s JOIN pg_namespace n ON n.nspname = s.upstream
            WHERE (n.tableoid, n.oid) = (f.used_class, f.used) AND NOT s.read_only
              AND n.nspname <> rolegate_wall.schema_of(class, object)) AS holder (id)
        WHERE rolegate_wall.has_rights_of(rolegate_wall.upstream_role(holder.id), rolegate_wall.owner_of(class, object)) IS NOT TRUE
    LOOP
        PERFORM rolegate_wall.refuse(
            format('another role''s view can''t be made to rest on %s, whose owner doesn''t control the view',
                   pg_describe_object(tie.used_class, tie.used, 0)),
            'This takes control of the view: its ownership, or ALL on its database.');
    END LOOP;
END $$;

-- PostgreSQL picks a cast up by itself, and runs it as the owner of any table that has a foreign key or JSON to make of it.
CREATE FUNCTION rolegate_wall.check_cast(actor name, object oid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_cast WHERE oid = object) OR EXISTS (
        SELECT FROM pg_cast c, unnest(ARRAY[c.castsource, c.casttarget]) AS type
        WHERE c.oid = object AND type >= 16384 AND NOT rolegate_wall.in_extension('pg_type'::regclass, type)
          AND NOT EXISTS (
              SELECT FROM rolegate.schema s
              WHERE s.upstream = rolegate_wall.schema_of('pg_type'::regclass, type) AND NOT s.read_only
                AND rolegate_wall.holds(actor, s.database_id, '{}')
              UNION ALL
              SELECT WHERE rolegate_wall.schema_of('pg_type'::regclass, type) ~ '^pg_temp'
                AND rolegate_wall.holds(actor, (rolegate_wall.session_database()).id, '{}')))
    THEN
        PERFORM rolegate_wall.refuse('a cast takes ALL on the database of each of its types');
    END IF;
END $$;
