-- CREATE and DROP EXTENSION. In the home database an extension is installed once, in rolegate_extensions, and each
-- database that asks for it sees it in a schema of its own. Elsewhere it is installed where the client says.

CREATE OR REPLACE FUNCTION rolegate_catalog.database_for_extensions() RETURNS rolegate.database
LANGUAGE plpgsql STABLE AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
BEGIN
    IF NOT rolegate_catalog.holds(rolegate_catalog.active_role(), here.id, 'ALL') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied: extensions need ALL ON DATABASE';
    END IF;
    RETURN here;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.has_extension(extension name) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT EXISTS (
        SELECT FROM pg_extension
        WHERE extname = extension AND (oid < 16384 OR oid = ANY (rolegate_catalog.extensions()))
    )
$$;

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_available_extensions(
    OUT name name, OUT default_version text, OUT comment text
) RETURNS SETOF record LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT a.name, a.default_version, a.comment
    FROM pg_available_extensions() a JOIN rolegate.allowed_extension USING (name) WHERE allowed
$$;

CREATE OR REPLACE FUNCTION rolegate_catalog.requirements(extension name) RETURNS name[] LANGUAGE sql STABLE AS $$
    SELECT coalesce(v.requires, '{}')
    FROM pg_available_extensions a JOIN pg_available_extension_versions v USING (name)
    WHERE a.name = extension AND v.version = a.default_version
$$;

-- Every database has rolegate_extensions on its path. An operator there that is a closer match than a built-in one, as
-- intarray's @> is for integer[], would change the answers and plans of databases that never asked for it.
CREATE OR REPLACE FUNCTION rolegate_catalog.set_aside_overriding_operators() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    overriding regoperator;
BEGIN
    FOR overriding IN
        SELECT o.oid FROM pg_operator o JOIN pg_type t ON t.oid = o.oprleft
        JOIN pg_operator built_in ON built_in.oprname = o.oprname AND built_in.oid < 16384
            AND built_in.oprleft IN ('anyarray'::regtype, 'anycompatiblearray'::regtype)
            AND built_in.oprright = built_in.oprleft
        WHERE o.oprnamespace = 'rolegate_extensions'::regnamespace
            AND o.oprright = o.oprleft AND t.oid < 16384 AND t.typcategory = 'A'
    LOOP
        EXECUTE format('ALTER OPERATOR %s SET SCHEMA rolegate_catalog', overriding);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.install_extension(extension name, target name) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = extension) THEN
        -- With CASCADE, an extension that insists on a schema of its own overrides the one named.
        EXECUTE format('CREATE EXTENSION %I SCHEMA %I CASCADE', extension, target);
        PERFORM rolegate_catalog.set_aside_overriding_operators();
    END IF;
EXCEPTION WHEN unique_violation OR duplicate_object THEN
    -- In the home database, another was first.
    IF NOT rolegate_catalog.is_home() THEN
        RAISE;
    END IF;
END $$;

-- `path` is the caller's current_schemas(false).
CREATE OR REPLACE FUNCTION rolegate_catalog.create_extension(
    extension text, in_schema text, if_not_exists boolean, with_cascade boolean, path name[]
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database;
    target rolegate.schema;
    required name;
BEGIN
    IF rolegate_catalog.has_extension(extension::name) THEN
        IF NOT if_not_exists THEN
            RAISE duplicate_object USING MESSAGE = format('extension "%s" already exists', extension);
        END IF;
        RAISE NOTICE 'extension "%" already exists, skipping', extension USING ERRCODE = 'duplicate_object';
        RETURN;
    END IF;
    here := rolegate_catalog.database_for_extensions();
    IF NOT EXISTS (SELECT FROM pg_available_extensions WHERE name = extension) THEN
        RAISE feature_not_supported USING MESSAGE = format('extension "%s" is not available', extension);
    ELSIF NOT EXISTS (SELECT FROM rolegate.allowed_extension WHERE name = extension AND allowed) THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied to create extension "%s"', extension),
            HINT = 'It is not on the operator''s allow-list. pg_available_extensions shows those that are.';
    ELSIF NOT here.translated AND EXISTS (SELECT FROM pg_extension WHERE extname = extension) THEN
        IF NOT if_not_exists THEN
            RAISE duplicate_object USING MESSAGE = format('extension "%s" already exists', extension);
        END IF;
        RETURN;
    END IF;

    SELECT * INTO target FROM rolegate.schema
    WHERE database_id = here.id AND NOT read_only AND coalesce(name = in_schema, upstream = ANY (path))
    ORDER BY array_position(path, upstream) LIMIT 1;
    IF NOT FOUND THEN
        RAISE invalid_schema_name USING MESSAGE = coalesce(
            'schema "' || in_schema || '" does not exist', 'no schema has been selected to create in');
    END IF;

    FOREACH required IN ARRAY rolegate_catalog.requirements(extension::name) LOOP
        CONTINUE WHEN rolegate_catalog.has_extension(required);
        IF NOT with_cascade THEN
            RAISE undefined_object USING MESSAGE = format('required extension "%s" is not installed', required),
                HINT = 'Use CREATE EXTENSION ... CASCADE to install required extensions too.';
        END IF;
        RAISE NOTICE 'installing required extension "%"', required;
        PERFORM rolegate_catalog.create_extension(required, target.name, true, true, path);
    END LOOP;

    PERFORM rolegate_catalog.install_extension(
        extension::name, CASE WHEN here.translated THEN 'rolegate_extensions' ELSE target.upstream END);
    INSERT INTO rolegate.extension VALUES (here.id, extension, target.key)
    ON CONFLICT (database_id, name) DO UPDATE SET schema_key = excluded.schema_key;
END $$;

CREATE OR REPLACE FUNCTION rolegate.create_extension(text, text, boolean, boolean) RETURNS void LANGUAGE sql
RETURN rolegate_catalog.create_extension($1, $2, $3, $4, current_schemas(false));

-- The viewer's objects that use an extension's members, as the statements that would drop them.
CREATE OR REPLACE FUNCTION rolegate_catalog.dependents(extension name) RETURNS TABLE (description text, removal text)
LANGUAGE sql AS $$
    WITH RECURSIVE member (class, id) AS (
        SELECT tableoid, oid FROM pg_extension WHERE extname = extension
        UNION
        SELECT d.classid, d.objid FROM member m
        JOIN pg_depend d ON (d.refclassid, d.refobjid) = (m.class, m.id) AND d.deptype IN ('e', 'i')
    ), dependent AS (
        SELECT DISTINCT d.classid, d.objid, d.objsubid FROM member m
        JOIN pg_depend d ON (d.refclassid, d.refobjid) = (m.class, m.id) AND d.deptype = 'n'
        WHERE (d.classid, d.objid) IN (SELECT * FROM rolegate_catalog.objects())
            AND (d.classid, d.objid) NOT IN (SELECT * FROM member)
            AND (d.classid = 'pg_extension'::regclass
                OR rolegate_catalog.extension_schema(d.classid, d.objid) IS NULL)
            AND d.classid NOT IN ('pg_amop'::regclass, 'pg_amproc'::regclass)
    )
    SELECT rolegate_catalog.client_text(pg_describe_object(classid, objid, objsubid)), CASE
        WHEN o.type = 'extension' THEN format('SELECT rolegate.drop_extension(%L, true, true)', a.object_names[1])
        WHEN o.type = 'composite type column' THEN
            format('ALTER TYPE %I.%I DROP ATTRIBUTE %I CASCADE', VARIADIC a.object_names)
        WHEN o.type = 'table column' THEN format('ALTER TABLE %I.%I DROP COLUMN %I CASCADE', VARIADIC a.object_names)
        WHEN o.type LIKE '%view column' THEN
            format('DROP %s %s CASCADE', left(o.type, -length(' column')), objid::regclass)
        WHEN o.type = 'default value' THEN (
            SELECT format(CASE attgenerated WHEN '' THEN 'ALTER TABLE %I.%I ALTER COLUMN %I DROP DEFAULT'
                ELSE 'ALTER TABLE %I.%I DROP COLUMN %I CASCADE' END, VARIADIC a.object_names)
            FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum) WHERE pg_attrdef.oid = objid)
        WHEN o.type = 'table constraint' THEN
            format('ALTER TABLE %I.%I DROP CONSTRAINT %I CASCADE', VARIADIC a.object_names)
        WHEN o.type = 'domain constraint' THEN
            format('ALTER DOMAIN %s DROP CONSTRAINT %I', a.object_names[1], a.object_args[1])
        WHEN o.type = 'rule' AND a.object_names[3] = '_RETURN' THEN (
            SELECT format('DROP %s %s CASCADE', v.type, v.identity)
            FROM pg_rewrite r, pg_identify_object('pg_class'::regclass, r.ev_class, 0) v WHERE r.oid = objid)
        ELSE format('DROP %s %s CASCADE', replace(o.type, 'statistics object', 'statistics'), o.identity)
    END
    FROM dependent, pg_identify_object(classid, objid, objsubid) o,
        pg_identify_object_as_address(classid, objid, objsubid) a
    ORDER BY objid, objsubid
$$;

CREATE OR REPLACE FUNCTION rolegate.drop_extension(extension text, if_exists boolean, with_cascade boolean) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.database_for_extensions();
    in_the_way text;
    next_removal text;
BEGIN
    IF NOT rolegate_catalog.has_extension(extension::name) THEN
        IF NOT if_exists THEN
            RAISE undefined_object USING MESSAGE = format('extension "%s" does not exist', extension);
        END IF;
        RAISE NOTICE 'extension "%" does not exist, skipping', extension;
        RETURN;
    ELSIF NOT EXISTS (SELECT FROM rolegate.extension e WHERE e.database_id = here.id AND e.name = extension) THEN
        RAISE insufficient_privilege USING MESSAGE = format('must be owner of extension %s', extension);
    END IF;

    IF NOT here.translated THEN
        -- Where other accounts live too, a cascade could reach their objects.
        EXECUTE format('DROP EXTENSION %I %s', extension,
            CASE WHEN with_cascade AND rolegate_catalog.sharer() IS NULL THEN 'CASCADE' END);
    ELSIF with_cascade THEN
        -- One at a time, since each drop may take others with it.
        LOOP
            SELECT removal INTO next_removal FROM rolegate_catalog.dependents(extension::name) LIMIT 1;
            EXIT WHEN NOT FOUND;
            EXECUTE next_removal;
        END LOOP;
    ELSE
        SELECT string_agg(format('%s depends on extension %s', description, extension), E'\n') INTO in_the_way
        FROM rolegate_catalog.dependents(extension::name);
        IF in_the_way IS NOT NULL THEN
            RAISE dependent_objects_still_exist USING
                MESSAGE = format('cannot drop extension %s because other objects depend on it', extension),
                DETAIL = in_the_way, HINT = 'Use DROP ... CASCADE to drop the dependent objects too.';
        END IF;
    END IF;
    DELETE FROM rolegate.extension e WHERE e.database_id = here.id AND e.name = extension;
END $$;

-- pg_dump writes this statement for every extension, with the comment that the extension came with.
CREATE OR REPLACE FUNCTION rolegate.comment_on_extension(extension text, comment text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.database_for_extensions();
BEGIN
    IF NOT rolegate_catalog.has_extension(extension::name) THEN
        RAISE undefined_object USING MESSAGE = format('extension "%s" does not exist', extension);
    ELSIF rolegate_catalog.sharer() IS NULL
        AND EXISTS (SELECT FROM rolegate.extension e WHERE e.database_id = here.id AND e.name = extension) THEN
        EXECUTE format('COMMENT ON EXTENSION %I IS %L', extension, comment);
    ELSIF comment IS DISTINCT FROM (SELECT obj_description(oid, 'pg_extension') FROM pg_extension WHERE extname = extension) THEN
        RAISE WARNING 'extension "%" keeps its comment, because it is not this database''s alone', extension;
    END IF;
END $$;

GRANT EXECUTE ON FUNCTION rolegate.create_extension, rolegate.drop_extension, rolegate.comment_on_extension TO PUBLIC;

-- The names that an extension would bring, found by installing it and rolling back.
CREATE OR REPLACE FUNCTION rolegate_catalog.member_names(extension name) RETURNS name[]
LANGUAGE plpgsql SET client_min_messages = error AS $$
DECLARE
    result name[] := '{}';
BEGIN
    PERFORM rolegate_catalog.install_extension(extension, 'rolegate_extensions');
    result := ARRAY(
        SELECT DISTINCT name::name
        FROM pg_extension x
        JOIN pg_depend d ON d.refclassid = x.tableoid AND d.refobjid = x.oid AND d.deptype = 'e'
        CROSS JOIN pg_identify_object_as_address(d.classid, d.objid, 0) a
        CROSS JOIN coalesce((SELECT typname::text FROM pg_type WHERE (tableoid, oid) = (d.classid, d.objid)),
            a.object_names[cardinality(a.object_names)]) name
        WHERE x.extname = extension AND (pg_identify_object(d.classid, d.objid, 0)).schema = 'rolegate_extensions'
    );
    RAISE SQLSTATE 'RG000';
EXCEPTION
    WHEN SQLSTATE 'RG000' THEN RETURN result;
    -- A broken extension must not keep the proxy from starting. Whoever creates it gets the error.
    WHEN OTHERS THEN RETURN '{}';
END $$;

-- Null means PostgreSQL's trusted extensions, and vector.
CREATE OR REPLACE FUNCTION rolegate_catalog.allow_extensions(names name[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    names := coalesce(names, 'vector'::name || ARRAY(SELECT name FROM pg_available_extension_versions WHERE trusted));
    UPDATE rolegate.allowed_extension SET allowed = NOT allowed WHERE allowed <> (name = ANY (names));
    INSERT INTO rolegate.allowed_extension
    SELECT a.name, a.default_version, true,
        CASE WHEN rolegate_catalog.is_home() THEN rolegate_catalog.member_names(a.name) ELSE '{}' END
    FROM pg_available_extensions() a
    WHERE a.name = ANY (names)
        AND (a.name, a.default_version) NOT IN (SELECT name, version FROM rolegate.allowed_extension)
    ON CONFLICT (name) DO UPDATE SET version = excluded.version, members = excluded.members;
    PERFORM rolegate_catalog.set_aside_overriding_operators();  -- A restore or an update brings them back.
END $$;

-- The functions behind the views of the same names. Some GUIs call them directly.
CREATE OR REPLACE FUNCTION rolegate_catalog.pg_available_extensions(
    OUT name name, OUT default_version text, OUT comment text
) RETURNS SETOF record LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT e.name, e.default_version, e.comment
    FROM pg_available_extensions() e JOIN rolegate.allowed_extension a USING (name) WHERE a.allowed
$$;

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_available_extension_versions(
    OUT name name, OUT version text, OUT superuser boolean, OUT trusted boolean, OUT relocatable boolean,
    OUT schema name, OUT requires name[], OUT comment text
) RETURNS SETOF record LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT e.name, e.version, e.superuser, e.trusted, e.relocatable, e.schema, e.requires, e.comment
    FROM pg_available_extension_versions() e JOIN rolegate.allowed_extension a USING (name) WHERE a.allowed
$$;
