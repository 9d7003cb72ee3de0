-- One object of the catalog as `policy.objects.CatalogObject` has it, or null if the account may not know of it.
-- These functions run only under rolegate.describe, with its search path.

CREATE OR REPLACE FUNCTION rolegate.describe_place(account bigint, namespace oid, owner oid) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    upstream_name pg_catalog.name := (SELECT nspname FROM pg_namespace WHERE oid = namespace);
    role bigint;
    place pg_catalog.record;
BEGIN
    IF upstream_name IN ('pg_catalog', 'rolegate_catalog', 'rolegate_native', 'rolegate_extensions') THEN
        RETURN '{"schema": "pg_catalog"}';
    ELSIF upstream_name IN ('information_schema', 'rolegate_information') THEN
        RETURN '{"schema": "information_schema"}';
    END IF;
    SELECT id INTO role FROM rolegate.principal
    WHERE upstream = pg_get_userbyid(owner) AND account_id = account AND kind IN ('role', 'owner');
    IF namespace = pg_my_temp_schema() THEN
        RETURN jsonb_build_object('schema', 'pg_temp', 'temporary', true, 'owner', role, 'database', (
            SELECT id FROM rolegate.database WHERE account_id = account
            ORDER BY id::text = current_setting('rolegate.database', true) DESC LIMIT 1));
    END IF;
    SELECT s.*, d.admin_id INTO place
    FROM rolegate.schema s JOIN rolegate.database d ON d.id = s.database_id
    WHERE s.upstream = upstream_name AND d.account_id = account LIMIT 1;
    IF NOT FOUND THEN
        RETURN NULL;
    ELSIF place.read_only THEN
        RETURN jsonb_build_object('schema', place.name, 'schema_key', place.key);
    END IF;
    RETURN jsonb_build_object(
        'schema', place.name, 'schema_key', place.key, 'database', place.database_id,
        'owner', CASE WHEN owner IS NULL THEN place.owner_id ELSE coalesce(role, place.admin_id) END);
END $$;

-- The same for an object in a schema. A member of an extension counts as built in, and so does a range's constructor.
CREATE OR REPLACE FUNCTION rolegate.describe_home(account bigint, class regclass, object oid, namespace oid, owner oid)
RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    place pg_catalog.jsonb := rolegate.describe_place(account, namespace, owner);
BEGIN
    IF place ? 'database' AND EXISTS (
        SELECT FROM pg_depend WHERE classid = class AND objid = object
        AND (deptype = 'e' OR deptype = 'i' AND class = 'pg_proc'::regclass))
    THEN
        RETURN place - 'database' - 'owner';
    END IF;
    RETURN place;
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_schema(account bigint, namespace oid) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    place pg_catalog.jsonb := rolegate.describe_place(account, namespace, NULL);
BEGIN
    RETURN place - 'schema' - 'schema_key'
        || jsonb_build_object('type', 'SCHEMA', 'name', place -> 'schema', 'key', place -> 'schema_key', 'oid', namespace::bigint);
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_relation(account bigint, object oid, detailed boolean) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    c pg_catalog.record;
    result pg_catalog.jsonb;
    parent pg_catalog.oid;
    calls boolean;
BEGIN
    SELECT relname, relnamespace, relowner, relkind, reloptions, relhasrules, relhastriggers, relrowsecurity,
           relhassubclass
    INTO c FROM pg_class WHERE oid = object;
    result := rolegate.describe_home(account, 'pg_class', object, c.relnamespace, c.relowner) || jsonb_build_object(
        'type', CASE WHEN c.relkind IN ('v', 'm') THEN 'VIEW' WHEN c.relkind = 'S' THEN 'SEQUENCE'
                     WHEN c.relkind = 'c' THEN 'TYPE' ELSE 'TABLE' END,
        'name', c.relname, 'oid', object::bigint, 'kind', c.relkind);
    IF result IS NULL THEN
        RETURN NULL;
    ELSIF detailed THEN
        result := result || jsonb_build_object('columns', ARRAY(
            SELECT attname FROM pg_attribute WHERE attrelid = object AND attnum > 0 AND NOT attisdropped));
    END IF;
    IF NOT result ? 'database' THEN
        RETURN result;
    END IF;

    IF c.relkind IN ('i', 'I') THEN
        SELECT indrelid INTO parent FROM pg_index WHERE indexrelid = object;
    ELSIF c.relkind = 'S' THEN
        SELECT refobjid INTO parent FROM pg_depend
        WHERE classid = 'pg_class'::regclass AND objid = object AND refclassid = 'pg_class'::regclass
          AND refobjsubid > 0 AND deptype IN ('a', 'i');
    END IF;
    IF parent IS NOT NULL THEN
        result := result || jsonb_build_object('parent', rolegate.describe_relation(account, parent, detailed));
    END IF;

    calls := EXISTS (
        SELECT FROM (SELECT 'pg_class'::regclass::oid, object
                     UNION ALL SELECT classid, objid FROM pg_depend
                     WHERE refclassid = 'pg_class'::regclass AND refobjid = object AND deptype IN ('a', 'i')
                    ) AS part (classid, objid),
             LATERAL (SELECT * FROM pg_depend WHERE classid = part.classid AND objid = part.objid OFFSET 0) AS d
        WHERE d.refclassid = 'pg_proc'::regclass AND NOT EXISTS (
            SELECT FROM pg_depend e WHERE e.classid = d.refclassid AND e.objid = d.refobjid AND e.deptype = 'e' OFFSET 0));
    result := result || jsonb_build_object('key', (SELECT key FROM rolegate.object o WHERE relation = object::regclass));
    IF NOT detailed THEN
        RETURN result;
    END IF;

    RETURN result || jsonb_build_object('traits', jsonb_build_object(
        'linked', c.relhasrules OR c.relrowsecurity OR calls
            OR c.relhassubclass AND c.relkind IN ('r', 'p')
            OR EXISTS (SELECT FROM pg_attrdef WHERE adrelid = object AND adbin::text LIKE '%{FUNCEXPR%')
            OR EXISTS (SELECT FROM pg_constraint WHERE conrelid = object AND conbin::text LIKE '%{FUNCEXPR%')
            OR c.relhastriggers AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = object),
        'row_security', c.relrowsecurity,
        'check_option', EXISTS (SELECT FROM pg_options_to_table(c.reloptions) WHERE option_name = 'check_option'),
        'invoker', EXISTS (SELECT FROM pg_options_to_table(c.reloptions)
                           WHERE CASE WHEN option_name = 'security_invoker' THEN option_value::boolean END),
        'instead', CASE WHEN c.relkind <> 'v' THEN '{}' ELSE ARRAY(
            SELECT command FROM (VALUES ('INSERT', 4, '3'), ('UPDATE', 16, '2'), ('DELETE', 8, '4')) AS e (command, bit, code)
            WHERE EXISTS (SELECT FROM pg_trigger WHERE tgrelid = object AND tgtype & (64 | bit) = (64 | bit))
               OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = object AND ev_type::text = code AND is_instead)) END));
END $$;

-- A type's name as the client writes it.
CREATE OR REPLACE FUNCTION rolegate.describe_type_name(type oid) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    written pg_catalog.text := format_type(type, NULL);
    upstream_name pg_catalog.name := (SELECT nspname FROM pg_type t JOIN pg_namespace n ON n.oid = typnamespace WHERE t.oid = type);
    client pg_catalog.text := (SELECT name FROM rolegate.schema WHERE upstream = upstream_name LIMIT 1);
BEGIN
    IF NOT starts_with(written, quote_ident(upstream_name) || '.') THEN
        RETURN written;
    END IF;
    RETURN coalesce(quote_ident(nullif(client, 'public')) || '.', '') || substr(written, length(quote_ident(upstream_name)) + 2);
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_function(account bigint, object oid, detailed boolean) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    p pg_catalog.pg_proc;
    result pg_catalog.jsonb;
    traits pg_catalog.jsonb;
    passed integer;
BEGIN
    SELECT * INTO p FROM pg_proc WHERE oid = object;
    -- CALL passes a value for each OUT parameter too.
    passed := CASE WHEN p.prokind = 'p' THEN coalesce(cardinality(p.proallargtypes), p.pronargs) ELSE p.pronargs END;
    traits := jsonb_build_object(
        'fewest_arguments', passed - p.pronargdefaults, 'most_arguments', CASE WHEN p.provariadic = 0 THEN passed END);
    result := rolegate.describe_home(account, 'pg_proc', object, p.pronamespace, p.proowner) || jsonb_build_object(
        'type', 'FUNCTION', 'name', p.proname, 'oid', object::bigint, 'kind', p.prokind, 'traits', traits);
    IF detailed AND (p.proargmodes IS NOT NULL OR result ? 'database') THEN
        result := result || jsonb_build_object('columns', ARRAY(
            SELECT name FROM unnest(p.proargnames, p.proargmodes) AS a (name, mode) WHERE mode IN ('o', 'b', 't') AND name <> ''
            UNION SELECT attname FROM pg_attribute
            WHERE attrelid = (SELECT typrelid FROM pg_type WHERE oid = p.prorettype) AND attnum > 0 AND NOT attisdropped));
    END IF;
    IF result IS NULL OR NOT result ? 'database' THEN
        RETURN result;
    END IF;
    traits := traits || jsonb_build_object('invoker', NOT p.prosecdef);
    IF detailed THEN
        traits := traits || jsonb_build_object(
            'takes_row', (SELECT typtype IN ('c', 'd', 'p') FROM pg_type WHERE oid = p.proargtypes[0]) IS TRUE,
            'language', (SELECT lanname FROM pg_language WHERE oid = p.prolang),
            'source', left(CASE WHEN p.prosqlbody IS NULL THEN p.prosrc ELSE pg_get_function_sqlbody(object) END, 100001));
    END IF;
    RETURN result || jsonb_build_object(
        'key', (SELECT key FROM rolegate.object o WHERE routine = object::regprocedure), 'traits', traits,
        'arguments', array_to_string(ARRAY(SELECT rolegate.describe_type_name(unnest(p.proargtypes))), ', '));
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_type(account bigint, object oid) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT rolegate.describe_home(account, 'pg_type', object, typnamespace, typowner)
                   || jsonb_build_object('type', 'TYPE', 'name', typname, 'oid', object::bigint, 'kind', typtype)
            FROM pg_type WHERE oid = object);
END $$;
