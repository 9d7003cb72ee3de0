-- The part of CREATE EXTENSION that takes a superuser. It runs on an administrative connection, with no event trigger.
--
-- An extension's script runs as a superuser, with its schema and those of the extensions that it requires on its path.
-- So it is installed where no tenant has put anything, and the client's own transaction moves it from there.

-- Every database has rolegate_extensions on its path. An operator there that is a closer match than a built-in one, as
-- intarray's @> is for integer[], would change the answers and plans of databases that never asked for it.
CREATE OR REPLACE FUNCTION rolegate_catalog.set_aside_overriding_operators() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    overriding pg_catalog.regoperator;
BEGIN
    FOR overriding IN
        SELECT o.oid FROM pg_operator o JOIN pg_type t ON t.oid = o.oprleft
        JOIN pg_operator built_in ON built_in.oprname = o.oprname AND built_in.oid < 16384
            AND built_in.oprleft IN ('anyarray'::regtype, 'anycompatiblearray'::regtype)
            AND built_in.oprright = built_in.oprleft
        WHERE rolegate_catalog.is_home() AND o.oprnamespace = 'rolegate_extensions'::regnamespace
            AND o.oprright = o.oprleft AND t.oid < 16384 AND t.typcategory = 'A'
    LOOP
        EXECUTE format('ALTER OPERATOR %s SET SCHEMA rolegate_catalog', overriding);
    END LOOP;
END $$;

-- Record the names that the extensions in rolegate_extensions have there.
CREATE OR REPLACE FUNCTION rolegate_catalog.note_members() RETURNS void LANGUAGE sql AS $$
    UPDATE rolegate.allowed_extension e SET members = installed.members
    FROM pg_extension x, LATERAL (SELECT ARRAY(
        SELECT DISTINCT name::name
        FROM pg_depend d
        CROSS JOIN pg_identify_object_as_address(d.classid, d.objid, 0) a
        CROSS JOIN coalesce((SELECT typname::text FROM pg_type WHERE (tableoid, oid) = (d.classid, d.objid)),
            a.object_names[cardinality(a.object_names)]) name
        WHERE d.refclassid = x.tableoid AND d.refobjid = x.oid AND d.deptype = 'e'
            AND (pg_identify_object(d.classid, d.objid, 0)).schema IN ('rolegate_extensions', 'rolegate_catalog')
        ORDER BY 1)) AS installed (members)
    WHERE x.extname = e.name AND rolegate_catalog.is_home() AND e.members <> installed.members
$$;

-- Null means PostgreSQL's trusted extensions, and vector. This reads their control files, and loads none of them.
CREATE OR REPLACE FUNCTION rolegate_catalog.allow_extensions(names name[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    names := coalesce(names, 'vector'::name || ARRAY(SELECT name FROM pg_available_extension_versions WHERE trusted));
    UPDATE rolegate.allowed_extension SET allowed = NOT allowed WHERE allowed <> (name = ANY (names));
    INSERT INTO rolegate.allowed_extension
    SELECT a.name, a.default_version, true, '{}' FROM pg_available_extensions() a
    WHERE a.name = ANY (names)
        AND (a.name, a.default_version) NOT IN (SELECT name, version FROM rolegate.allowed_extension)
    ON CONFLICT (name) DO UPDATE SET version = excluded.version;
    -- A restore or an update changes these.
    PERFORM rolegate_catalog.note_members();
    PERFORM rolegate_catalog.set_aside_overriding_operators();
END $$;

-- Let the steward move and drop an extension. No statement changes an extension's owner.
CREATE OR REPLACE FUNCTION rolegate_catalog.entrust_extension(extension name, account bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    steward pg_catalog.name := rolegate_wall.steward(account);
    id pg_catalog.oid;
    member pg_catalog.record;
BEGIN
    UPDATE pg_extension SET extowner = steward::text::regrole
    WHERE extname = extension AND extowner <> steward::text::regrole RETURNING oid INTO id;
    IF NOT FOUND THEN
        RETURN;
    END IF;
    DELETE FROM pg_shdepend USING pg_database d
    WHERE d.datname = current_database() AND (dbid, classid, objid, deptype) = (d.oid, 'pg_extension'::regclass, id, 'o');
    INSERT INTO pg_shdepend SELECT oid, 'pg_extension'::regclass, id, 0, 'pg_authid'::regclass, steward::text::regrole, 'o'
    FROM pg_database WHERE datname = current_database();
    FOR member IN
        SELECT d.classid, d.objid FROM pg_depend d
        WHERE (d.refclassid, d.refobjid, d.deptype) = ('pg_extension'::regclass, id, 'e') AND NOT EXISTS (
            SELECT FROM pg_depend part WHERE (part.classid, part.objid, part.objsubid, part.deptype) = (d.classid, d.objid, 0, 'i'))
    LOOP
        IF rolegate_wall.owner_of(member.classid, member.objid) <> steward
            AND NOT rolegate_wall.follows(member.classid, member.objid) THEN
            EXECUTE rolegate_wall.giving(member.classid, member.objid, steward);
        END IF;
    END LOOP;
END $$;

-- A script that names its own schema says that it can't be moved, but each one here ends where it was installed.
CREATE OR REPLACE FUNCTION rolegate_catalog.move_extension(extension name, schema name) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE pg_extension SET extrelocatable = true WHERE extname = extension AND NOT extrelocatable;
    EXECUTE format('ALTER EXTENSION %I SET SCHEMA %I', extension, schema);
END $$;

-- What is staged outside the home database is left from a transaction that was rolled back, or that dropped it.
CREATE OR REPLACE FUNCTION rolegate_catalog.drop_staged(extension name) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT rolegate_catalog.is_home() AND EXISTS (
        SELECT FROM pg_extension WHERE extname = extension AND extnamespace = 'rolegate_extensions'::regnamespace) THEN
        EXECUTE format('DROP EXTENSION %I', extension);
    END IF;
EXCEPTION WHEN dependent_objects_still_exist THEN
    NULL;  -- Another leftover requires it, and it serves as it is.
END $$;

-- The name is put back before the commit. From 15.20 on, ALTER SCHEMA would wait for the client's own transaction.
CREATE OR REPLACE FUNCTION rolegate_catalog.rename_for_now(schema name, new_name name) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE pg_namespace SET nspname = new_name WHERE oid = quote_ident(schema)::regnamespace AND nspname = schema;
    IF NOT FOUND THEN
        RAISE serialization_failure USING MESSAGE = 'could not serialize access due to concurrent DDL';
    END IF;
END $$;

-- `target` is the schema that it is meant for.
CREATE OR REPLACE FUNCTION rolegate_catalog.stage_extension(extension name, target name, database bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    d rolegate.database := (SELECT known FROM rolegate.database known WHERE id = database);
    control pg_catalog.record;
    place pg_catalog.name;
    lodgers pg_catalog.jsonb;
    rooms pg_catalog.name[];
    room pg_catalog.name;
    required pg_catalog.name;
BEGIN
    -- The runner keeps what a superuser has staged for it.
    IF current_setting('is_superuser')::boolean AND NOT d.translated THEN
        -- An open transaction may be taking one over, and then it is no leftover.
        PERFORM FROM pg_extension WHERE extnamespace = 'rolegate_extensions'::regnamespace
            AND (extname = extension OR extname IN (SELECT rolegate_catalog.staged_on(extension))) FOR UPDATE;
        -- A neighbour's leftovers would keep this one, which that neighbour's steward owns.
        PERFORM rolegate_catalog.drop_staged(extname) FROM pg_extension
        WHERE extname IN (SELECT rolegate_catalog.staged_on(extension))
            AND pg_get_userbyid(extowner) <> rolegate_wall.steward(d.account_id)
        ORDER BY oid DESC;
        PERFORM rolegate_catalog.drop_staged(extension);
    END IF;
    IF EXISTS (SELECT FROM pg_extension WHERE extname = extension) THEN
        RETURN;
    END IF;
    SELECT v.* INTO STRICT control FROM pg_available_extensions a JOIN pg_available_extension_versions v USING (name)
    WHERE a.name = extension AND v.version = a.default_version;
    IF d.translated THEN
        EXECUTE format('CREATE EXTENSION %I SCHEMA %I', extension, coalesce(control.schema, 'rolegate_extensions'));
        PERFORM rolegate_catalog.note_members();
        PERFORM rolegate_catalog.set_aside_overriding_operators();
        RETURN;
    ELSIF NOT current_setting('is_superuser')::boolean THEN
        -- The steward installs a trusted one, in the client's transaction.
        IF control.trusted THEN
            RETURN;
        END IF;
        RAISE insufficient_privilege;
    ELSIF NOT d.adopted AND rolegate_wall.namespace(control.schema) IS NULL AND control.schema IS NOT NULL THEN
        PERFORM rolegate_wall.add_schema(d.id, control.schema, d.admin_id);
    END IF;

    -- Their schemas will be on the script's path, so none of them may arrive or move from here on.
    FOREACH required IN ARRAY coalesce(control.requires, '{}') LOOP
        PERFORM FROM pg_extension WHERE extname = required FOR UPDATE;
        IF NOT FOUND THEN
            RAISE undefined_object USING MESSAGE = format('required extension "%s" is not installed', required);
        END IF;
    END LOOP;
    -- Each tenant's schema that the script would see steps aside for an empty one of the same name.
    SELECT coalesce(jsonb_agg(jsonb_build_object('name', extname, 'home', extnamespace::bigint,
        'room', CASE nspname WHEN 'rolegate_extensions' THEN target ELSE nspname END)), '[]') INTO lodgers
    FROM pg_extension x JOIN pg_namespace n ON n.oid = extnamespace
    WHERE extname = ANY (control.requires)
        AND (nspname = 'rolegate_extensions' OR nspname IN (SELECT upstream FROM rolegate.schema WHERE NOT read_only));
    place := CASE WHEN control.relocatable AND control.requires IS NULL THEN 'rolegate_extensions' ELSE target END;
    rooms := ARRAY(
        SELECT lodger ->> 'room' FROM jsonb_array_elements(lodgers) lodger
        UNION SELECT place WHERE control.schema IS NULL AND place <> 'rolegate_extensions'
            OR place IN (SELECT upstream FROM rolegate.schema WHERE NOT read_only)
            -- A tenant may yet make one that is missing.
            OR NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = place));
    FOREACH room IN ARRAY rooms LOOP
        PERFORM rolegate_catalog.rename_for_now(room, ('rolegate_' || array_position(rooms, room))::name);
        EXECUTE format('CREATE SCHEMA %I', room);
    END LOOP;
    PERFORM rolegate_catalog.move_extension((lodger ->> 'name')::name, (lodger ->> 'room')::name)
    FROM jsonb_array_elements(lodgers) lodger;

    EXECUTE format('CREATE EXTENSION %I SCHEMA %I', extension, place);

    PERFORM rolegate_catalog.move_extension(extension, 'rolegate_extensions') WHERE place = ANY (rooms);
    PERFORM rolegate_catalog.move_extension((lodger ->> 'name')::name, nspname)
    FROM jsonb_array_elements(lodgers) lodger JOIN pg_namespace n ON n.oid = (lodger ->> 'home')::oid;
    FOREACH room IN ARRAY rooms LOOP
        EXECUTE format('DROP SCHEMA %I', room);
        PERFORM rolegate_catalog.rename_for_now(('rolegate_' || array_position(rooms, room))::name, room);
    END LOOP;
    PERFORM rolegate_catalog.entrust_extension(extension, d.account_id);
END $$;
