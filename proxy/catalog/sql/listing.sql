-- What the viewer may list. Built-in objects have OIDs below 16384, and the views test for those themselves.
--
-- pg_class, pg_type and pg_proc have no index on their namespace, but pg_depend has. Going through it makes the cost
-- follow the size of the viewer's database, not the number of tenants. A plan that is denied a sequential scan
-- looks dear enough to compile, so that goes with jit = off. A custom plan would estimate each element of a long list.

CREATE OR REPLACE FUNCTION rolegate_catalog.schemas() RETURNS oid[]
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    database bigint := (rolegate_catalog.here()).id;
BEGIN
    RETURN array_remove(pg_my_temp_schema() || ARRAY(
        SELECT coalesce(to_regnamespace(quote_ident(upstream))::oid, 0)
        FROM rolegate.schema WHERE database_id = database
    ), 0);
END $$;

-- PostgreSQL tests the cheapest condition first. This makes an expression look dearer than any view's filter.
CREATE OR REPLACE FUNCTION rolegate_catalog.ballast() RETURNS boolean LANGUAGE plpgsql STABLE COST 20
AS 'BEGIN RETURN false; END';

-- One row that the planner takes for many.
CREATE OR REPLACE FUNCTION rolegate_catalog.many() RETURNS SETOF boolean LANGUAGE plpgsql STABLE ROWS 20
AS 'BEGIN RETURN NEXT true; END';

CREATE OR REPLACE FUNCTION rolegate_catalog.system_schemas() RETURNS oid[] LANGUAGE sql STABLE
RETURN ARRAY['pg_catalog'::regnamespace, 'pg_toast'::regnamespace, 'information_schema'::regnamespace]::oid[];

CREATE OR REPLACE FUNCTION rolegate_catalog.extensions() RETURNS oid[]
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
    schemas pg_catalog.oid[];
BEGIN
    IF here.translated THEN
        RETURN ARRAY(
            SELECT x.oid FROM rolegate.extension e JOIN pg_extension x ON x.extname = e.name
            WHERE e.database_id = here.id
        );
    END IF;
    schemas := rolegate_catalog.schemas();
    RETURN ARRAY(SELECT oid FROM pg_extension WHERE extnamespace = ANY (schemas));
END $$;

-- The schema in which the viewer sees a shared extension, or one of its members.
CREATE OR REPLACE FUNCTION rolegate_catalog.extension_schema(class regclass, member oid) RETURNS oid
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    database bigint := (rolegate_catalog.here()).id;
    next_class pg_catalog.oid;
    next_member pg_catalog.oid;
BEGIN
    WHILE class <> 'pg_extension'::regclass LOOP
        SELECT refclassid, refobjid INTO next_class, next_member FROM pg_depend
        -- A column of a partition key is an internal part of its own table.
        WHERE classid = class AND objid = member AND objsubid = 0 AND deptype IN ('e', 'i') ORDER BY deptype LIMIT 1;
        class := next_class;
        member := next_member;
    END LOOP;
    RETURN (
        SELECT to_regnamespace(quote_ident(s.upstream))
        FROM pg_extension x
        JOIN rolegate.extension e ON e.name = x.extname AND e.database_id = database
        JOIN rolegate.schema s ON s.key = e.schema_key
        WHERE x.oid = member
    );
END $$;

-- The objects of one class that are directly in the viewer's schemas and extensions, whatever the privileges.
CREATE OR REPLACE FUNCTION rolegate_catalog.contents(class regclass) RETURNS oid[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    schemas pg_catalog.oid[] := rolegate_catalog.schemas();
    extensions pg_catalog.oid[] := rolegate_catalog.extensions();
BEGIN
    -- The + 0 keeps the planner off the index on classid, which covers every tenant.
    RETURN ARRAY(
        SELECT objid FROM pg_depend
        WHERE refclassid = 'pg_namespace'::regclass AND refobjid = ANY (schemas) AND classid::bigint + 0 = class::bigint
        UNION
        SELECT objid FROM pg_depend
        WHERE refclassid = 'pg_extension'::regclass AND refobjid = ANY (extensions) AND deptype = 'e'
            AND classid::bigint + 0 = class::bigint
    );
END $$;

-- For the classes that take no privileges.
CREATE OR REPLACE FUNCTION rolegate_catalog.members(class regclass) RETURNS oid[]
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE WHEN class NOT IN ('pg_class'::regclass, 'pg_proc'::regclass) THEN rolegate_catalog.contents(class) END;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.lists_everything() RETURNS boolean LANGUAGE sql STABLE
RETURN rolegate_catalog.holds(rolegate_catalog.active_role(), (rolegate_catalog.here()).id, 'SHOW TABLES');

CREATE OR REPLACE FUNCTION rolegate_catalog.has_some_privilege(relation pg_class) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    viewer pg_catalog.name := rolegate_catalog.active_role();
    database bigint;
BEGIN
    IF relation.relnamespace = pg_my_temp_schema() THEN
        RETURN true;
    ELSIF relation.relkind = 'S' THEN
        RETURN has_sequence_privilege(viewer, relation.oid, 'USAGE, SELECT, UPDATE');
    ELSIF has_table_privilege(viewer, relation.oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES') THEN
        RETURN true;
    END IF;
    -- INDEX has no counterpart upstream.
    database := (rolegate_catalog.here()).id;
    RETURN relation.relkind IN ('r', 'p') AND EXISTS (
        SELECT FROM rolegate.rule r
        WHERE r.database_id = database AND r.privilege = 'INDEX'
            AND pg_has_role(viewer, rolegate_catalog.upstream_oid(r.grantee), 'USAGE')
            AND CASE
                WHEN r.object_key IS NOT NULL THEN
                    (SELECT o.relation FROM rolegate.object o WHERE o.key = r.object_key) = relation.oid
                WHEN r.schema_key IS NOT NULL THEN
                    (SELECT to_regnamespace(quote_ident(s.upstream)) FROM rolegate.schema s WHERE s.key = r.schema_key)
                        = relation.relnamespace
                ELSE true
            END
    );
END $$;

-- Tables, views and sequences by privilege, with their TOAST tables and indexes; and composite types.
CREATE OR REPLACE FUNCTION rolegate_catalog.relations() RETURNS oid[]
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    result pg_catalog.oid[] := rolegate_catalog.contents('pg_class');
    types pg_catalog.oid[] := rolegate_catalog.contents('pg_type');
BEGIN
    IF NOT rolegate_catalog.lists_everything() THEN
        result := ARRAY(SELECT oid FROM pg_class c WHERE oid = ANY (result) AND rolegate_catalog.has_some_privilege(c));
    END IF;
    result := result || ARRAY(SELECT reltoastrelid FROM pg_class WHERE oid = ANY (result) AND reltoastrelid <> 0);
    RETURN result
        || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = ANY (result))
        || ARRAY(
            SELECT typrelid FROM pg_type
            WHERE oid = ANY (types) AND (SELECT relkind FROM pg_class WHERE oid = typrelid) = 'c'
        );
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.types() RETURNS oid[]
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    relations pg_catalog.oid[] := rolegate_catalog.relations();
    result pg_catalog.oid[] := rolegate_catalog.contents('pg_type');
BEGIN
    result := result
        || ARRAY(SELECT reltype FROM pg_class WHERE oid = ANY (relations) AND reltype <> 0)
        || ARRAY(SELECT rngmultitypid FROM pg_range WHERE rngtypid = ANY (result));
    RETURN result || ARRAY(SELECT typarray FROM pg_type WHERE oid = ANY (result) AND typarray <> 0);
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.routines() RETURNS oid[]
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    result pg_catalog.oid[] := rolegate_catalog.contents('pg_proc');
BEGIN
    IF rolegate_catalog.lists_everything() THEN
        RETURN result;
    END IF;
    RETURN ARRAY(
        SELECT routine FROM unnest(result) routine
        WHERE has_function_privilege(rolegate_catalog.active_role(), routine, 'EXECUTE')
    );
END $$;

-- Everything listed that isn't built in, for the catalogs that describe objects of any class.
CREATE OR REPLACE FUNCTION rolegate_catalog.objects() RETURNS TABLE (class oid, id oid)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan ROWS 100 AS $$
DECLARE
    schemas pg_catalog.oid[] := rolegate_catalog.schemas();
    extensions pg_catalog.oid[] := rolegate_catalog.extensions();
    relations pg_catalog.oid[] := rolegate_catalog.relations();
    types pg_catalog.oid[] := rolegate_catalog.types();
    families pg_catalog.oid[] := rolegate_catalog.contents('pg_opfamily');
    owners pg_catalog.oid[] := rolegate_catalog.owners();
BEGIN
    RETURN QUERY
    SELECT 'pg_namespace'::regclass::oid, unnest(schemas)
    UNION SELECT 'pg_class'::regclass::oid, unnest(relations)
    UNION SELECT 'pg_type'::regclass::oid, unnest(types)
    UNION SELECT 'pg_proc'::regclass::oid, unnest(rolegate_catalog.routines())
    UNION SELECT 'pg_extension'::regclass::oid, unnest(extensions)
    UNION SELECT tableoid, oid FROM pg_attrdef WHERE adrelid = ANY (relations)
    UNION SELECT tableoid, oid FROM pg_constraint WHERE conrelid = ANY (relations) OR contypid = ANY (types)
    UNION SELECT tableoid, oid FROM pg_trigger WHERE tgrelid = ANY (relations)
    UNION SELECT tableoid, oid FROM pg_rewrite WHERE ev_class = ANY (relations)
    UNION SELECT tableoid, oid FROM pg_policy WHERE polrelid = ANY (relations)
    UNION SELECT tableoid, oid FROM pg_statistic_ext WHERE stxrelid = ANY (relations)
    UNION SELECT tableoid, oid FROM pg_amop WHERE amopfamily = ANY (families)
    UNION SELECT tableoid, oid FROM pg_amproc WHERE amprocfamily = ANY (families)
    UNION SELECT tableoid, oid FROM pg_cast
        WHERE oid >= 16384 AND (castsource < 16384 OR castsource = ANY (types))
            AND (casttarget < 16384 OR casttarget = ANY (types))
    UNION SELECT classid, objid FROM pg_shdepend
        WHERE refclassid = 'pg_authid'::regclass AND refobjid = ANY (owners) AND deptype = 'o'
            AND classid = 'pg_largeobject'::regclass
            AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
    UNION SELECT classid, objid FROM pg_depend
        WHERE (refclassid = 'pg_namespace'::regclass AND refobjid = ANY (schemas)
                OR refclassid = 'pg_extension'::regclass AND refobjid = ANY (extensions) AND deptype = 'e')
            AND classid NOT IN ('pg_class'::regclass, 'pg_proc'::regclass, 'pg_statistic_ext'::regclass,
                'pg_default_acl'::regclass, 'pg_publication_namespace'::regclass);
END $$;

-- The same questions about a single object, for the functions that describe one.

-- Whether the account may name things in this schema.
CREATE OR REPLACE FUNCTION rolegate_catalog.reaches(namespace oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    schema pg_catalog.name := (SELECT nspname FROM pg_namespace WHERE oid = namespace);
BEGIN
    IF namespace = ANY (rolegate_catalog.system_schemas() || pg_my_temp_schema())
        OR schema = 'rolegate_extensions' AND rolegate_catalog.is_home() THEN
        RETURN true;
    END IF;
    RETURN coalesce(
        (SELECT bool_or((SELECT account_id FROM rolegate.database WHERE id = s.database_id)
                = (SELECT account_id FROM rolegate.principal WHERE upstream = session_user))
            FROM rolegate.schema s WHERE s.upstream = schema),
        -- An adopted database may keep extensions' types in a schema that nobody adopted.
        NOT rolegate_catalog.is_home() AND schema !~ '^pg_' AND NOT rolegate_catalog.is_own_schema(schema)
            AND has_schema_privilege(session_user, namespace, 'USAGE'),
        false);
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.reaches(class regclass, object oid) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF object < 16384 THEN
        RETURN true;
    ELSIF class = 'pg_type'::regclass THEN
        RETURN rolegate_catalog.reaches((SELECT typnamespace FROM pg_type WHERE oid = object));
    ELSIF class = 'pg_proc'::regclass THEN
        RETURN rolegate_catalog.reaches((SELECT pronamespace FROM pg_proc WHERE oid = object));
    END IF;
    RETURN rolegate_catalog.reaches((SELECT nullif(relnamespace, 'pg_toast'::regnamespace) FROM pg_class WHERE oid = object));
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.lists_relation(id oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    relation pg_catalog.pg_class;
BEGIN
    IF id < 16384 THEN
        RETURN true;
    END IF;
    SELECT * INTO relation FROM pg_class WHERE oid = id;
    IF NOT FOUND THEN
        RETURN false;
    ELSIF relation.relkind IN ('i', 'I') THEN
        RETURN rolegate_catalog.lists_relation((SELECT indrelid FROM pg_index WHERE indexrelid = id));
    ELSIF relation.relkind = 't' THEN
        RETURN rolegate_catalog.lists_relation((
            SELECT refobjid FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = id AND deptype = 'i'
        ));
    ELSIF relation.relnamespace = 'rolegate_extensions'::regnamespace THEN
        RETURN rolegate_catalog.extension_schema('pg_class', id) IS NOT NULL;
    END IF;
    RETURN relation.relnamespace = ANY (rolegate_catalog.schemas()) AND (
        relation.relkind = 'c' OR rolegate_catalog.has_some_privilege(relation) OR rolegate_catalog.lists_everything()
    );
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.lists(class regclass, object oid) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    parent pg_catalog.oid;
BEGIN
    IF object < 16384 AND class NOT IN ('pg_namespace'::regclass, 'pg_largeobject'::regclass,
            'pg_authid'::regclass, 'pg_database'::regclass) THEN
        RETURN true;
    END IF;
    CASE class
    WHEN 'pg_class'::regclass THEN parent := object;
    WHEN 'pg_attrdef'::regclass THEN parent := (SELECT adrelid FROM pg_attrdef WHERE oid = object);
    WHEN 'pg_trigger'::regclass THEN parent := (SELECT tgrelid FROM pg_trigger WHERE oid = object);
    WHEN 'pg_rewrite'::regclass THEN parent := (SELECT ev_class FROM pg_rewrite WHERE oid = object);
    WHEN 'pg_policy'::regclass THEN parent := (SELECT polrelid FROM pg_policy WHERE oid = object);
    WHEN 'pg_statistic_ext'::regclass THEN parent := (SELECT stxrelid FROM pg_statistic_ext WHERE oid = object);
    WHEN 'pg_constraint'::regclass THEN
        parent := (SELECT conrelid FROM pg_constraint WHERE oid = object);
        IF parent = 0 THEN
            RETURN rolegate_catalog.reaches('pg_type', (SELECT contypid FROM pg_constraint WHERE oid = object));
        END IF;
    WHEN 'pg_namespace'::regclass THEN
        RETURN object = ANY (rolegate_catalog.schemas() || rolegate_catalog.system_schemas());
    WHEN 'pg_proc'::regclass THEN
        RETURN rolegate_catalog.reaches(class, object) AND (
            has_function_privilege(rolegate_catalog.active_role(), object, 'EXECUTE')
            OR rolegate_catalog.lists_everything()
                AND (SELECT pronamespace FROM pg_proc WHERE oid = object) = ANY (rolegate_catalog.schemas())
        );
    WHEN 'pg_type'::regclass THEN
        RETURN rolegate_catalog.reaches(class, object)
            AND rolegate_catalog.lists_relation((SELECT typrelid FROM pg_type WHERE oid = object));
    ELSE
        RETURN EXISTS (SELECT FROM rolegate_catalog.objects() o WHERE o.class = lists.class AND o.id = object);
    END CASE;
    RETURN rolegate_catalog.lists_relation(parent);
END $$;
