-- CREATE and DROP EXTENSION. In the home database an extension is installed once, in rolegate_extensions, and each
-- database that asks for it sees it in a schema of its own. Elsewhere it is installed where the client says.
--
-- The steward installs a trusted extension in the client's transaction. What takes a superuser is done beforehand, on an
-- administrative connection: see staging.sql.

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

-- The extensions that CREATE EXTENSION adds, required ones first, each with its schema. Raises if it may add none.
-- `path` is the caller's current_schemas(false).
CREATE OR REPLACE FUNCTION rolegate_catalog.additions(extension name, in_schema text, with_cascade boolean, path name[])
RETURNS TABLE (added name, schema_key bigint, schema name, trusted boolean) LANGUAGE plpgsql STABLE AS $$
DECLARE
    here rolegate.database := rolegate_catalog.database_for_extensions();
    control pg_catalog.record;
    target rolegate.schema;
    required pg_catalog.name;
BEGIN
    SELECT v.* INTO control FROM pg_available_extensions a JOIN pg_available_extension_versions v USING (name)
    WHERE a.name = extension AND v.version = a.default_version;
    IF NOT FOUND THEN
        RAISE feature_not_supported USING MESSAGE = format('extension "%s" is not available', extension);
    ELSIF NOT EXISTS (SELECT FROM rolegate.allowed_extension WHERE name = extension AND allowed) THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied to create extension "%s"', extension),
            HINT = 'It is not on the operator''s allow-list. pg_available_extensions shows those that are.';
    END IF;
    SELECT * INTO target FROM rolegate.schema
    WHERE database_id = here.id AND NOT read_only AND coalesce(name = in_schema, upstream = ANY (path))
    ORDER BY array_position(path, upstream) LIMIT 1;
    IF NOT FOUND THEN
        RAISE invalid_schema_name USING MESSAGE = coalesce(
            'schema "' || in_schema || '" does not exist', 'no schema has been selected to create in');
    END IF;
    IF here.adopted AND control.schema <> 'pg_catalog' AND NOT EXISTS (
        SELECT FROM rolegate.schema WHERE database_id = here.id AND upstream = control.schema AND NOT read_only)
    THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('extension "%s" must be in schema "%s", which is not the account''s', extension, control.schema),
            HINT = 'Create that schema first, or ask the operator to create the extension.';
    END IF;
    FOREACH required IN ARRAY coalesce(control.requires, '{}') LOOP
        IF NOT here.translated AND EXISTS (
            SELECT FROM pg_extension x JOIN pg_namespace n ON n.oid = extnamespace JOIN rolegate.schema s ON s.upstream = nspname
            WHERE extname = required AND s.database_id <> here.id AND NOT s.read_only)
        THEN
            RAISE insufficient_privilege USING MESSAGE = format('permission denied for required extension "%s"', required),
                HINT = 'The operator can move it to a shared schema.';
        END IF;
        CONTINUE WHEN rolegate_catalog.has_extension(required) OR rolegate_catalog.is_taken(required, here);
        IF NOT with_cascade THEN
            RAISE undefined_object USING MESSAGE = format('required extension "%s" is not installed', required),
                HINT = 'Use CREATE EXTENSION ... CASCADE to install required extensions too.';
        END IF;
        RETURN QUERY SELECT * FROM rolegate_catalog.additions(required, target.name, true, path);
    END LOOP;
    -- An extension that insists on a schema of its own overrides the one named.
    RETURN QUERY SELECT extension, target.key, coalesce(control.schema, target.upstream), control.trusted;
END $$;

-- Whether a database that is not shared has an extension which the account doesn't see, and can't have a second time.
CREATE OR REPLACE FUNCTION rolegate_catalog.is_taken(extension name, here rolegate.database) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN NOT here.translated AND EXISTS (
        SELECT FROM pg_extension
        WHERE extname = extension AND extnamespace <> 'rolegate_extensions'::regnamespace
            AND (pg_get_userbyid(extowner) <> rolegate_wall.steward(here.account_id)
                OR EXISTS (SELECT FROM rolegate.extension e WHERE e.database_id = here.id AND e.name = extension)));
END $$;

-- What must be staged before create_extension, as pairs of an extension and its schema in JSON.
CREATE OR REPLACE FUNCTION rolegate_catalog.missing_extensions(
    extension text, in_schema text, with_cascade boolean, path name[]
) RETURNS bytea LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
BEGIN
    IF rolegate_catalog.has_extension(extension::name) OR rolegate_catalog.is_taken(extension::name, here) THEN
        RETURN '[]';
    END IF;
    RETURN convert_to(coalesce((
        SELECT jsonb_agg(ARRAY[added, schema])::text FROM rolegate_catalog.additions(extension::name, in_schema, with_cascade, path)
        -- In the home database, and beside a leftover of a CREATE that was rolled back, a trusted one is staged too.
        HAVING here.translated OR bool_or(NOT trusted OR added IN (SELECT extname FROM pg_extension))), '[]'), 'UTF8');
END $$;

CREATE OR REPLACE FUNCTION rolegate.missing_extensions(text, text, boolean) RETURNS bytea LANGUAGE sql
RETURN rolegate_catalog.missing_extensions($1, $2, $3, current_schemas(false));

CREATE OR REPLACE FUNCTION rolegate_catalog.create_extension(
    extension text, in_schema text, if_not_exists boolean, with_cascade boolean, path name[]
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
    next pg_catalog.record;
    staged_in pg_catalog.name;
BEGIN
    IF rolegate_catalog.has_extension(extension::name) OR rolegate_catalog.is_taken(extension::name, here) THEN
        IF NOT if_not_exists THEN
            RAISE duplicate_object USING MESSAGE = format('extension "%s" already exists', extension);
        END IF;
        RAISE NOTICE 'extension "%" already exists, skipping', extension USING ERRCODE = 'duplicate_object';
        RETURN;
    END IF;
    FOR next IN SELECT * FROM rolegate_catalog.additions(extension::name, in_schema, with_cascade, path) LOOP
        CONTINUE WHEN rolegate_catalog.has_extension(next.added);
        IF next.added <> extension THEN
            RAISE NOTICE 'installing required extension "%"', next.added;
        END IF;
        staged_in := (SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = next.added);
        IF staged_in IS NULL AND (here.translated OR NOT next.trusted) THEN
            RAISE serialization_failure USING HINT = 'Send CREATE EXTENSION as a statement of its own, in a new transaction.',
                MESSAGE = format('extension "%s" is not ready for this transaction', next.added);
        ELSIF staged_in IS NULL OR staged_in = 'rolegate_extensions' AND NOT here.translated THEN
            PERFORM rolegate_wall.act(here.account_id, format(
                CASE WHEN staged_in IS NULL THEN 'CREATE EXTENSION %I SCHEMA %I' ELSE 'ALTER EXTENSION %I SET SCHEMA %I' END,
                next.added, next.schema));
        END IF;
        INSERT INTO rolegate.extension VALUES (here.id, next.added, next.schema_key)
        ON CONFLICT (database_id, name) DO UPDATE SET schema_key = excluded.schema_key;
    END LOOP;
    PERFORM rolegate_wall.announce(here.id);
END $$;

CREATE OR REPLACE FUNCTION rolegate.create_extension(text, text, boolean, boolean) RETURNS void LANGUAGE sql
RETURN rolegate_catalog.create_extension($1, $2, $3, $4, current_schemas(false));

-- The viewer's objects that use an extension's members, as the statements that would drop them.
CREATE OR REPLACE FUNCTION rolegate_catalog.dependents(extension name) RETURNS TABLE (description text, removal text)
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE member (class, id) AS (
        SELECT tableoid, oid FROM pg_extension WHERE extname = extension AND rolegate_catalog.has_extension(extension)
        UNION
        SELECT d.classid, d.objid FROM member m
        JOIN pg_depend d ON (d.refclassid, d.refobjid) = (m.class, m.id) AND d.deptype IN ('e', 'i')
        WHERE d.objsubid = 0
    ), dependent AS (
        SELECT DISTINCT d.classid, d.objid, d.objsubid FROM member m
        JOIN pg_depend d ON (d.refclassid, d.refobjid) = (m.class, m.id) AND d.deptype = 'n'
        WHERE (d.classid, d.objid) IN (SELECT * FROM rolegate_catalog.objects())
            AND (d.classid, d.objid) NOT IN (SELECT * FROM member)
            AND NOT rolegate_wall.in_extension((rolegate_wall.holder(d.classid, d.objid)).class,
                (rolegate_wall.holder(d.classid, d.objid)).object)
            AND d.classid NOT IN ('pg_amop'::regclass, 'pg_amproc'::regclass)
    )
    SELECT rolegate_catalog.client_text(pg_describe_object(classid, objid, objsubid)), CASE
        WHEN o.type = 'extension' THEN format('SELECT rolegate.drop_extension(%L, true, true, true)', a.object_names[1])
        WHEN o.type = 'composite type column' THEN
            format('ALTER TYPE %I.%I DROP ATTRIBUTE %I CASCADE', VARIADIC a.object_names)
        WHEN o.type = 'table column' AND EXISTS (  -- A partition key takes its table with it.
            SELECT FROM pg_depend k
            WHERE (k.classid, k.objid, k.objsubid, k.deptype) = (dependent.classid, dependent.objid, dependent.objsubid, 'i'))
            THEN format('DROP TABLE %s CASCADE', objid::regclass)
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
    -- What is inherited goes with its parent's.
    ORDER BY EXISTS (SELECT FROM pg_attribute WHERE (attrelid, attnum) = (objid, objsubid) AND attinhcount > 0
                     UNION ALL SELECT FROM pg_constraint WHERE oid = objid AND coninhcount > 0
                     UNION ALL SELECT FROM pg_class WHERE oid = objid AND relispartition),
        dependent.objid, dependent.objsubid
$$;

-- The staged extensions that require this one, and so must go with it.
CREATE OR REPLACE FUNCTION rolegate_catalog.staged_on(extension name) RETURNS SETOF name LANGUAGE sql STABLE AS $$
    WITH RECURSIVE requiring (id, name) AS (
        SELECT oid, extname FROM pg_extension WHERE extname = extension
        UNION
        SELECT x.oid, x.extname FROM requiring JOIN pg_depend d ON d.refobjid = requiring.id
        JOIN pg_extension x ON (x.tableoid, x.tableoid, x.oid) = (d.refclassid, d.classid, d.objid)
        WHERE x.extnamespace = 'rolegate_extensions'::regnamespace
    )
    SELECT name FROM requiring WHERE name <> extension
$$;

-- With `restorable`, an extension that takes a superuser goes back to where it was staged, so that the same transaction
-- can create it again.
CREATE OR REPLACE FUNCTION rolegate_catalog.remove_extension(extension name, restorable boolean) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.database_for_extensions();
    in_the_way pg_catalog.text := (
        SELECT string_agg(format('%s depends on extension %s', description, extension), E'\n')
        FROM rolegate_catalog.dependents(extension));
BEGIN
    DELETE FROM rolegate.extension e WHERE e.database_id = here.id AND e.name = extension;
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = format('must be owner of extension %s', extension);
    ELSIF in_the_way IS NOT NULL THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('cannot drop extension %s because other objects depend on it', extension),
            DETAIL = in_the_way, HINT = 'Use DROP ... CASCADE to drop the dependent objects too.';
    ELSIF NOT here.translated THEN
        restorable := restorable AND NOT here.adopted AND EXISTS (
            SELECT FROM pg_extension x JOIN pg_available_extension_versions v ON (v.name, v.version) = (x.extname, x.extversion)
            WHERE x.extname = extension AND x.extrelocatable AND NOT v.trusted);
        BEGIN
            PERFORM rolegate_wall.act(here.account_id, format(
                CASE WHEN restorable THEN 'ALTER EXTENSION %I SET SCHEMA rolegate_extensions' ELSE 'DROP EXTENSION %I%s' END,
                extension, (SELECT string_agg(format(', %I', staged), '') FROM rolegate_catalog.staged_on(extension) AS staged)));
        EXCEPTION WHEN dependent_objects_still_exist THEN  -- PostgreSQL's detail would name them.
            RAISE dependent_objects_still_exist USING
                MESSAGE = format('cannot drop extension %s because objects that the account can''t see depend on it', extension);
        END;
    END IF;
    PERFORM rolegate_wall.announce(here.id);
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.sees_extension(extension name) RETURNS boolean
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN rolegate_catalog.has_extension(extension);

-- It runs as its caller, so what the cascade takes is dropped with the caller's rights, and held to the policy.
DROP FUNCTION IF EXISTS rolegate.drop_extension(text, boolean, boolean) CASCADE;
CREATE OR REPLACE FUNCTION rolegate.drop_extension(extension text, if_exists boolean, with_cascade boolean, restorable boolean)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    next_removal pg_catalog.text;
BEGIN
    IF NOT rolegate_catalog.sees_extension(extension::name) THEN
        IF NOT if_exists THEN
            RAISE undefined_object USING MESSAGE = format('extension "%s" does not exist', extension);
        END IF;
        RAISE NOTICE 'extension "%" does not exist, skipping', extension;
        RETURN;
    END IF;
    -- One at a time, since each drop may take others with it.
    WHILE with_cascade LOOP
        SELECT removal INTO next_removal FROM rolegate_catalog.dependents(extension::name) LIMIT 1;
        EXIT WHEN NOT FOUND;
        EXECUTE next_removal;
    END LOOP;
    PERFORM rolegate_catalog.remove_extension(extension::name, restorable);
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
        PERFORM rolegate_wall.act(here.account_id, format('COMMENT ON EXTENSION %I IS %L', extension, comment));
    ELSIF comment IS DISTINCT FROM (SELECT obj_description(oid, 'pg_extension') FROM pg_extension WHERE extname = extension) THEN
        RAISE WARNING 'extension "%" keeps its comment, because it is not this database''s alone', extension;
    END IF;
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
