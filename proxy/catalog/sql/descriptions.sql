-- Replacements for the built-ins that describe objects and privileges, where a rule in functions.py isn't enough.

-- Definitions are qualified according to the caller's search path, so a definer takes that path for its last statement.
-- pg_catalog goes first: some of the originals run queries, which must not pick up a tenant's operator.
CREATE OR REPLACE FUNCTION rolegate_catalog.take_path(path name[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    database bigint;
BEGIN
    IF 'rolegate_extensions' = ANY (path) THEN
        database := (rolegate_catalog.here()).id;
        IF NOT EXISTS (
            SELECT FROM rolegate.extension e JOIN rolegate.schema s ON s.key = e.schema_key
            WHERE e.database_id = database AND s.upstream = ANY (path)
        ) THEN
            path := array_remove(path, 'rolegate_extensions');
        END IF;
    END IF;
    PERFORM set_config('search_path', concat_ws(',', 'pg_catalog', string_agg(quote_ident(entry), ',')), true)
    FROM unnest(path) entry;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog._format_type(oid, integer, name[]) RETURNS text
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF $1 IS NULL OR $1 < 16384 THEN
        RETURN format_type($1, $2);
    ELSIF NOT rolegate_catalog.reaches('pg_type', $1) THEN
        RETURN '???';
    END IF;
    PERFORM rolegate_catalog.take_path($3);
    RETURN rolegate_catalog.client_text(pg_catalog.format_type($1, $2));
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.format_type(oid, integer) RETURNS text LANGUAGE sql STABLE
RETURN rolegate_catalog._format_type($1, $2, current_schemas(false));

CREATE OR REPLACE FUNCTION rolegate_catalog.oidvectortypes(oidvector) RETURNS text LANGUAGE sql STABLE STRICT
RETURN array_to_string(ARRAY(SELECT rolegate_catalog.format_type(type, NULL) FROM unnest($1) type), ', ');

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_get_userbyid(oid) RETURNS name LANGUAGE sql STABLE
RETURN coalesce(rolegate_catalog.role_name($1), ('unknown (OID=' || $1::text || ')')::name);

CREATE OR REPLACE FUNCTION rolegate_catalog.serial_sequence(regclass, text) RETURNS text
LANGUAGE plpgsql STABLE STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT rolegate_catalog.reaches('pg_class', $1) THEN
        RETURN NULL;
    END IF;
    RETURN rolegate_catalog.client_text(pg_get_serial_sequence($1::text, $2));
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_get_serial_sequence(text, text) RETURNS text LANGUAGE sql STABLE
RETURN rolegate_catalog.serial_sequence(rolegate_catalog.upstream_name($1)::regclass, $2);

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_identify_object(
    classid oid, objid oid, objsubid integer, OUT type text, OUT schema text, OUT name text, OUT identity text
) LANGUAGE plpgsql STABLE STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF rolegate_catalog.lists(classid, objid) THEN
        SELECT o.type, rolegate_catalog.client_text(o.schema), rolegate_catalog.client_text(o.name),
            rolegate_catalog.client_text(o.identity)
        INTO type, schema, name, identity FROM pg_identify_object(classid, objid, objsubid) o;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_identify_object_as_address(
    classid oid, objid oid, objsubid integer, OUT type text, OUT object_names text[], OUT object_args text[]
) LANGUAGE plpgsql STABLE STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF rolegate_catalog.lists(classid, objid) THEN
        SELECT o.type,
            ARRAY(
                SELECT coalesce(
                    nullif(rolegate_catalog.client_schema(part::name), part::name)::text, rolegate_catalog.client_text(part))
                FROM unnest(o.object_names) part),
            ARRAY(SELECT rolegate_catalog.client_text(part) FROM unnest(o.object_args) part)
        INTO type, object_names, object_args FROM pg_identify_object_as_address(classid, objid, objsubid) o;
    END IF;
END $$;

-- PostgreSQL evaluates the constant parts of a partition key when a backend first needs it. The reader is refused a
-- tenant's functions, so the caller loads the keys first, with a built-in that asks for no privilege. It stays on the
-- caller's path, as those functions would.
CREATE OR REPLACE FUNCTION rolegate_catalog.with_keys_loaded(partition oid) RETURNS oid LANGUAGE plpgsql STABLE AS $$
DECLARE
    parent pg_catalog.oid;
BEGIN
    FOR parent IN SELECT relid FROM rolegate_catalog.pg_partition_ancestors(partition::pg_catalog.regclass) OFFSET 1 LOOP
        BEGIN
            PERFORM pg_catalog.satisfies_hash_partition(parent, 1, 0, NULL::integer);
        EXCEPTION WHEN invalid_parameter_value THEN
        END;
    END LOOP;
    RETURN partition;
END $$;

-- Whether the reader could run no code in loading a partition's keys. It is refused a tenant's function, but PostgreSQL
-- would still fold that function's defaults, a domain's checks, a negator, and any function that is open to PUBLIC.
-- A type of the tenant's can bring code that no node shows: hstore's populate_record checks its columns' domains.
CREATE OR REPLACE FUNCTION rolegate_catalog.keys_are_closed(partition oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- Listing a parent's partitions locks them, so this one gets no other ancestors. These built-ins ignore the snapshot.
    IF NOT EXISTS (SELECT FROM pg_partition_tree((SELECT relid FROM pg_partition_ancestors(partition) OFFSET 1 LIMIT 1))
                   WHERE relid = partition) THEN
        RETURN false;
    END IF;
    RETURN NOT EXISTS (
        SELECT FROM pg_partition_ancestors(partition) parent LEFT JOIN pg_partitioned_table k ON k.partrelid = parent.relid
        WHERE parent.relid <> partition AND (k.partrelid IS NULL OR k.partexprs::text ~ '\{COERCETODOMAIN ' OR EXISTS (
            SELECT FROM regexp_matches(k.partexprs::text, ' :\w*type(?:id)? ([0-9]+)', 'g') AS type
            WHERE type[1]::oid >= 16384 AND NOT rolegate_wall.in_extension('pg_type'::regclass, type[1]::oid)
            UNION ALL
            SELECT FROM regexp_matches(k.partexprs::text, ' :(funcid|opfuncid|opno) ([0-9]+)', 'g') AS used
            WHERE CASE used[1]
                WHEN 'opno' THEN rolegate_wall.takes_code('pg_operator'::regclass, used[2]::oid)
                ELSE NOT rolegate_wall.is_inert(used[2]::oid) AND NOT EXISTS (
                    SELECT FROM pg_proc
                    WHERE oid = used[2]::oid AND pronargdefaults = 0 AND NOT has_function_privilege(oid, 'EXECUTE')) END)));
END $$;

-- A Parse message names types by OID, and PostgreSQL asks for no privilege on them. A null of such a type would be
-- enough to read an enum's labels or a table's column names.
CREATE OR REPLACE FUNCTION rolegate_catalog.check_parameter_types(types oid[]) RETURNS void
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    type pg_catalog.oid;
BEGIN
    FOREACH type IN ARRAY types LOOP
        IF NOT rolegate_catalog.reaches('pg_type', type) THEN
            RAISE undefined_object USING MESSAGE = format('type with OID %s does not exist', type);
        END IF;
    END LOOP;
END $$;

-- Comments

-- PostgreSQL's own `public` starts with a comment, and pg_dump remarks on its absence.
CREATE OR REPLACE FUNCTION rolegate_catalog.bare_public_schema() RETURNS SETOF oid
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp ROWS 1 AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
BEGIN
    RETURN QUERY SELECT n.oid FROM rolegate.schema s JOIN pg_namespace n ON n.nspname = s.upstream
    WHERE here.translated AND s.database_id = here.id AND s.name = 'public'
        AND obj_description(n.oid, 'pg_namespace') IS NULL;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.description(object oid, class_name name, part integer) RETURNS text
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    candidate pg_catalog.record;
BEGIN
    FOR candidate IN SELECT classoid, description FROM pg_description WHERE objoid = object AND objsubid = part LOOP
        IF coalesce(candidate.classoid::regclass::text IN (class_name, quote_ident(class_name)), true)
            AND rolegate_catalog.lists(candidate.classoid, object) THEN
            RETURN candidate.description;
        END IF;
    END LOOP;
    IF coalesce(class_name = 'pg_namespace', true) THEN
        RETURN (SELECT 'standard public schema' FROM rolegate_catalog.bare_public_schema() id WHERE id = object);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.obj_description(oid, name) RETURNS text LANGUAGE sql STABLE
RETURN rolegate_catalog.description($1, coalesce($2, ''), 0);

CREATE OR REPLACE FUNCTION rolegate_catalog.obj_description(oid) RETURNS text LANGUAGE sql STABLE
RETURN rolegate_catalog.description($1, NULL, 0);

CREATE OR REPLACE FUNCTION rolegate_catalog.col_description(oid, integer) RETURNS text LANGUAGE sql STABLE
RETURN rolegate_catalog.description($1, 'pg_class', $2);

CREATE OR REPLACE FUNCTION rolegate_catalog.shobj_description(oid, name) RETURNS text LANGUAGE sql STABLE
RETURN NULL::text;

-- Databases

CREATE OR REPLACE FUNCTION rolegate_catalog.database_named(name) RETURNS oid
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    result bigint := (SELECT id FROM rolegate_catalog.own_database WHERE name = $1::text);
BEGIN
    IF result IS NULL THEN
        RAISE invalid_catalog_name USING MESSAGE = format('database "%s" does not exist', $1);
    END IF;
    RETURN rolegate_catalog.database_oid(result);
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.database_with_oid(oid) RETURNS rolegate.database LANGUAGE sql STABLE AS $$
    SELECT * FROM rolegate.database
    WHERE account_id = (SELECT rolegate_catalog.account()) AND rolegate_catalog.database_oid(id) = $1
$$;

-- From here, another upstream database can only be measured whole.
CREATE OR REPLACE FUNCTION rolegate_catalog.dedicated_size(database bigint) RETURNS bigint
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN (SELECT pg_catalog.pg_database_size(upstream) FROM rolegate_catalog.own_database
        WHERE id = database AND upstream = rolegate_catalog.prefix() || '_db' || id::text);

CREATE OR REPLACE FUNCTION rolegate_catalog.size_here(oid) RETURNS bigint
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    database rolegate.database := rolegate_catalog.database_with_oid($1);
BEGIN
    IF database.upstream = current_database() THEN
        RETURN (
            SELECT coalesce(sum(pg_total_relation_size(d.objid)), 0)
            FROM rolegate.schema s
            JOIN pg_depend d ON d.refclassid = 'pg_namespace'::regclass
                AND d.refobjid = to_regnamespace(quote_ident(s.upstream)) AND d.classid = 'pg_class'::regclass
            WHERE s.database_id = database.id
        );
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_database_size(oid) RETURNS bigint LANGUAGE sql STRICT
RETURN coalesce(rolegate_catalog.size_here($1), rolegate_catalog.dedicated_size(
    (SELECT id FROM rolegate_catalog.own_database WHERE rolegate_catalog.database_oid(id) = $1)));

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_database_size(name) RETURNS bigint LANGUAGE sql
RETURN rolegate_catalog.pg_database_size(rolegate_catalog.database_named($1));

-- Privileges

CREATE OR REPLACE FUNCTION rolegate_catalog.database_privilege(asked oid, database_oid oid, privileges text)
RETURNS boolean LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    database bigint := (rolegate_catalog.database_with_oid(database_oid)).id;
BEGIN
    PERFORM has_database_privilege(asked, current_database(), privileges);  -- for its check of the words
    RETURN CASE WHEN database IS NOT NULL THEN EXISTS (
        SELECT FROM regexp_split_to_table(upper(btrim(privileges) COLLATE "C"), '\s*,\s*') word
        WHERE word = 'CONNECT'
            OR word = 'CREATE' AND rolegate_catalog.holds(pg_get_userbyid(asked), database, 'CREATE SCHEMA')
            OR word IN ('TEMP', 'TEMPORARY') AND rolegate_catalog.holds(pg_get_userbyid(asked), database, 'TEMPORARY')
    ) END;
END $$;

-- Privileges on a catalog relation are those on the view that stands in for it.
CREATE OR REPLACE FUNCTION rolegate_catalog.stand_in(relation oid) RETURNS oid LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF relation >= 16384 THEN
        RETURN relation;
    END IF;
    RETURN coalesce((
        SELECT to_regclass(format('%I.%I', CASE relnamespace WHEN 'pg_catalog'::regnamespace
            THEN 'rolegate_catalog' ELSE 'rolegate_information' END, relname))::oid
        FROM pg_class WHERE oid = relation
    ), relation);
END $$;

-- An aclitem prints upstream role names, so clients get ACLs as text.

CREATE OR REPLACE FUNCTION rolegate_catalog.acl_name(oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name pg_catalog.text := rolegate_catalog.role_name($1);
BEGIN
    RETURN CASE WHEN $1 = 0 THEN '' WHEN name ~ '^[A-Za-z0-9_]+$' THEN name
        ELSE '"' || replace(name, '"', '""') || '"' END;
END $$;

-- Upstream, a role's grants are held by its owner role. The admin role's rights need no grant, so they don't show.
CREATE OR REPLACE FUNCTION rolegate_catalog.client_acl(acl aclitem[], owner oid, kind "char") RETURNS text[]
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    client_owner pg_catalog.oid := rolegate_catalog.client_role(owner);
    admin pg_catalog.oid := rolegate_catalog.admin_role();
    granted pg_catalog.text[] := ARRAY(
        SELECT format('%s=%s/%s', CASE WHEN lower(p.name COLLATE "C") <> 'public' THEN rolegate_catalog.acl_name(grantee) END,
            part[2], rolegate_catalog.acl_name(client_owner))
        FROM unnest(acl) WITH ORDINALITY entry (item, position)
        CROSS JOIN regexp_match(item::text, '^(\w+)=([^/]*)/') part
        CROSS JOIN LATERAL (SELECT * FROM rolegate_catalog.own_principal WHERE upstream = part[1]::name OFFSET 0) p
        CROSS JOIN rolegate_catalog.role_oid(p.id) grantee
        WHERE p.kind = 'owner' AND grantee NOT IN (client_owner, admin)
        ORDER BY position
    );
BEGIN
    RETURN CASE WHEN granted <> '{}' THEN
        ARRAY(SELECT item FROM unnest(rolegate_catalog.acldefault(kind, client_owner)) item WHERE item NOT LIKE '=%')
        || granted END;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.acldefault("char", oid) RETURNS text[]
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    owner pg_catalog.text := coalesce(rolegate_catalog.acl_name($2), $2::text);
BEGIN
    RETURN ARRAY(
        SELECT format('%s=%s/%s', CASE WHEN item::text NOT LIKE '=%' THEN owner END,
            substring(item::text FROM '^[^=]*=([^/]*)/'), owner)
        FROM unnest(acldefault($1, rolegate_catalog.database_owner())) item
    );
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.aclexplode(
    acl text[], OUT grantor oid, OUT grantee oid, OUT privilege_type text, OUT is_grantable boolean
) RETURNS SETOF record
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp ROWS 10 AS $$
DECLARE
    item pg_catalog.text;
    part pg_catalog.text[];
BEGIN
    FOREACH item IN ARRAY acl LOOP
        part := regexp_match(item, '^(?:"((?:[^"]|"")*)"|(\w*))=([^/]*)/(?:"((?:[^"]|"")*)"|(\w+))$');
        IF part IS NULL THEN
            RAISE invalid_text_representation USING MESSAGE = format('invalid ACL item "%s"', item);
        END IF;
        grantee := CASE part[2] WHEN '' THEN 0
            ELSE rolegate_catalog.role_named(coalesce(part[2], replace(part[1], '""', '"'))) END;
        grantor := rolegate_catalog.role_named(coalesce(part[5], replace(part[4], '""', '"')));
        RETURN QUERY SELECT aclexplode.grantor, aclexplode.grantee, e.privilege_type, e.is_grantable
        FROM pg_catalog.aclexplode(ARRAY[format('=%s/pg_database_owner', part[3])::aclitem]) e;
    END LOOP;
END $$;

-- key_column_usage calls this for each foreign key. Over the filtered pg_index, every call would list the database.
CREATE OR REPLACE FUNCTION rolegate_information._pg_index_position(oid, smallint) RETURNS integer
LANGUAGE plpgsql STABLE STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE WHEN rolegate_catalog.lists_relation($1) THEN information_schema._pg_index_position($1, $2) END;
END $$;
