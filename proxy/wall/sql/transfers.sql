-- Changes of owner, and removal. These run on administrative connections, through rolegate_wall.repair.

CREATE FUNCTION rolegate_wall.set_owner(database bigint, type text, wanted bigint, type_oid oid, role bigint, trusted boolean)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    class oid := 'pg_type'::regclass;
    object oid := type_oid;
    owner name;
BEGIN
    IF type = 'SCHEMA' THEN
        UPDATE rolegate.schema known SET owner_id = role WHERE key = wanted AND database_id = database AND NOT read_only;
        RETURN;
    ELSIF type <> 'TYPE' THEN
        SELECT CASE WHEN relation IS NULL THEN 'pg_proc' ELSE 'pg_class' END::regclass, coalesce(relation::oid, routine::oid)
        INTO class, object FROM rolegate.object known WHERE key = wanted;
    END IF;
    IF object IS NULL OR rolegate_wall.follows(class, object) OR NOT EXISTS (
        SELECT FROM rolegate.schema known
        WHERE upstream = (parse_ident((pg_identify_object(class, object, 0)).schema))[1]::name
          AND database_id = database AND NOT read_only)
    THEN
        RETURN;
    END IF;
    owner := rolegate_wall.owner_for(role, database, class, object);
    BEGIN
        EXECUTE rolegate_wall.giving(class, object, owner);
        -- Checked under the lock that the change took, so that no rule or trigger can slip in between.
        IF NOT trusted AND rolegate_wall.runs_as_owner(class, object) THEN
            RAISE restrict_violation;
        END IF;
    EXCEPTION WHEN restrict_violation THEN
        NULL;
    END;
END $$;

-- Leave an upstream role with nothing in this upstream database. What it owns goes to `heir`, or else is dropped.
-- With a `keeper`, that takes whatever runs with its owner's rights.
CREATE FUNCTION rolegate_wall.vacate(role name, heir name, keeper name) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    classes oid[];
    objects oid[];
BEGIN
    IF to_regrole(quote_ident(role)) IS NULL THEN
        RETURN;
    ELSIF to_regprocedure(format('rolegate_anchor.%I()', role)) IS NOT NULL THEN
        EXECUTE format('DROP FUNCTION rolegate_anchor.%I()', role);
    END IF;
    IF heir IS NOT NULL THEN
        SELECT array_agg(classid), array_agg(objid) INTO classes, objects FROM pg_shdepend
        WHERE keeper IS NOT NULL AND refclassid = 'pg_authid'::regclass AND refobjid = to_regrole(quote_ident(role))
          AND deptype = 'o' AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database());
        EXECUTE format('REASSIGN OWNED BY %I TO %I', role, heir);
        FOR position IN 1 .. coalesce(cardinality(objects), 0) LOOP
            IF rolegate_wall.runs_as_owner(classes[position], objects[position]) THEN
                EXECUTE rolegate_wall.giving(classes[position], objects[position], keeper);
            END IF;
        END LOOP;
    END IF;
    EXECUTE format('DROP OWNED BY %I CASCADE', role);
END $$;

-- Tables go one by one, because one transaction can hold only so many locks.
CREATE FUNCTION rolegate_wall.demolition(database bigint) RETURNS TABLE (problem text, repair text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT NULL, format('DROP TABLE IF EXISTS %s CASCADE', c.oid::regclass)
    FROM rolegate.schema s, rolegate_wall.contents(rolegate_wall.namespace(s.upstream)) member, pg_class c
    WHERE s.database_id = database AND member.class = 'pg_class'::regclass AND c.oid = member.object
      AND c.relkind IN ('r', 'p')
    UNION ALL
    SELECT format('schema %I belongs to a dropped database', upstream), format('DROP SCHEMA IF EXISTS %I CASCADE', upstream)
    FROM rolegate.schema known WHERE database_id = database
$$;
