-- Answers to `policy.objects.Lookup`. An answer is an array of objects, with a null for each that is sealed off.

-- The type that `written` names on a client's path. Nothing here may look up a function or an operator on that path.
CREATE OR REPLACE FUNCTION rolegate.describe_argument(written text, path text) RETURNS oid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM pg_catalog.set_config('search_path', path, true);
    RETURN pg_catalog.to_regtype(written);
EXCEPTION WHEN syntax_error_or_access_rule_violation OR data_exception OR feature_not_supported OR invalid_schema_name THEN
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_arguments(written jsonb, database bigint, path name[]) RETURNS oid[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    argument pg_catalog.text;
    parts pg_catalog.text[];
    types pg_catalog.oid[] := '{}';
BEGIN
    path := path || ARRAY(SELECT upstream FROM rolegate.schema WHERE database_id = database AND name = 'public');
    FOR argument IN SELECT jsonb_array_elements_text(written) LOOP
        parts := regexp_match(argument, '^\s*("(?:[^"]|"")+"|[[:alpha:]_][[:alnum:]_$]*)\s*(\..*)$');
        IF database IS NOT NULL AND parts IS NOT NULL THEN
            argument := coalesce((SELECT quote_ident(upstream) || parts[2] FROM rolegate.schema
                                  WHERE database_id = database AND name = (parse_ident(parts[1]))[1]), argument);
        END IF;
        types := types || rolegate.describe_argument(
            argument, array_to_string(ARRAY(SELECT quote_ident(unnest(path))), ','));
    END LOOP;
    RETURN types;
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_contents(account bigint, database bigint) RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    WITH own AS MATERIALIZED (
        SELECT n.oid FROM rolegate.schema s JOIN pg_namespace n ON n.nspname = s.upstream WHERE s.database_id = database
    ), contents (object) AS MATERIALIZED (
        SELECT rolegate.describe_schema(account, oid) FROM own
        UNION ALL
        SELECT CASE d.classid
            WHEN 'pg_proc'::regclass THEN rolegate.describe_function(account, d.objid, false)
            WHEN 'pg_class'::regclass THEN rolegate.describe_relation(account, d.objid, false)
            WHEN 'pg_type'::regclass THEN (
                SELECT rolegate.describe_type(account, d.objid) FROM pg_type WHERE oid = d.objid AND typtype <> 'm') END
        FROM own, LATERAL (
            SELECT classid, objid FROM pg_depend
            WHERE refclassid = 'pg_namespace'::regclass AND refobjid = own.oid AND deptype = 'n' OFFSET 0) AS d
    )
    SELECT object FROM contents WHERE object ? 'database' AND NOT (object ->> 'type' = 'TYPE' AND object ? 'key');
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_member(member name, namespace oid) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN member = '' AND EXISTS (SELECT FROM pg_extension WHERE extnamespace = namespace)
        OR EXISTS (SELECT FROM pg_class WHERE relname = member AND relnamespace = namespace)
        OR EXISTS (SELECT FROM pg_type WHERE typname = member AND typnamespace = namespace)
        OR EXISTS (SELECT FROM pg_proc WHERE proname = member AND pronamespace = namespace)
        OR EXISTS (SELECT FROM pg_operator WHERE oprname = member AND oprnamespace = namespace)
        OR EXISTS (SELECT FROM pg_opclass WHERE opcname = member AND opcnamespace = namespace)
        OR EXISTS (SELECT FROM pg_opfamily WHERE opfname = member AND opfnamespace = namespace)
        OR EXISTS (SELECT FROM pg_collation WHERE collname = member AND collnamespace = namespace)
        OR EXISTS (SELECT FROM pg_ts_config WHERE cfgname = member AND cfgnamespace = namespace)
        OR EXISTS (SELECT FROM pg_ts_dict WHERE dictname = member AND dictnamespace = namespace)
        OR EXISTS (SELECT FROM pg_ts_parser WHERE prsname = member AND prsnamespace = namespace)
        OR EXISTS (SELECT FROM pg_ts_template WHERE tmplname = member AND tmplnamespace = namespace);
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_name(account bigint, lookup jsonb, path name[], creating name)
RETURNS SETOF jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    space pg_catalog.text := lookup ->> 0;
    wanted pg_catalog.name := lookup ->> 1;
    schema pg_catalog.text := lookup ->> CASE space WHEN 'schema' THEN 1 ELSE 2 END;
    database bigint := lookup ->> 3;
    namespaces pg_catalog.oid[];
    types pg_catalog.oid[];
BEGIN
    IF database IS NOT NULL THEN
        namespaces := ARRAY(SELECT n.oid FROM rolegate.schema s JOIN pg_namespace n ON n.nspname = s.upstream
                            WHERE s.database_id = database AND s.name = coalesce(schema, 'public'));
    ELSIF schema = 'pg_temp' THEN
        namespaces := array_remove(ARRAY[pg_my_temp_schema()], 0::oid);
    ELSIF schema = '' AND creating = 'rolegate_extensions' THEN
        RETURN NEXT NULL;  -- It ends every shared path, and is first only when the client's path is empty.
        RETURN;
    ELSE
        namespaces := ARRAY(
            SELECT (SELECT oid FROM pg_namespace WHERE nspname = entry)
            FROM unnest(CASE WHEN schema IS NULL THEN path WHEN schema = '' THEN ARRAY[creating] ELSE ARRAY[schema::name] END)
                 AS entry);
        namespaces := array_remove(namespaces, NULL);
        IF schema IS NOT NULL AND namespaces <> '{}' AND rolegate.describe_place(account, namespaces[1], NULL) IS NULL THEN
            RETURN NEXT NULL;
            RETURN;
        END IF;
    END IF;

    CASE space
    WHEN 'schema' THEN
        RETURN QUERY SELECT rolegate.describe_schema(account, unnest(namespaces));
    WHEN 'relation' THEN
        RETURN QUERY SELECT rolegate.describe_relation(account, oid, true)
            || jsonb_build_object('upstream_schema', rolegate_wall.schema_of('pg_class'::regclass, oid)) FROM (
            SELECT oid FROM pg_class WHERE relname = wanted AND relnamespace = ANY (namespaces)
            ORDER BY array_position(namespaces, relnamespace) LIMIT 1) AS first;
    WHEN 'type' THEN
        RETURN QUERY SELECT rolegate.describe_type(account, oid)
            || jsonb_build_object('upstream_schema', rolegate_wall.schema_of('pg_type'::regclass, oid)) FROM (
            SELECT oid FROM pg_type WHERE typname = wanted AND typnamespace = ANY (namespaces)
            ORDER BY array_position(namespaces, typnamespace) LIMIT 1) AS first;
    WHEN 'member' THEN
        RETURN QUERY SELECT jsonb_build_object('type', 'TYPE', 'name', wanted)
        FROM unnest(namespaces) AS namespace WHERE rolegate.describe_member(wanted, namespace);
    WHEN 'code by name' THEN
        RETURN QUERY SELECT * FROM rolegate.describe_named_code(
            account, lookup -> 4 ->> 0, wanted, namespaces, (lookup -> 4 ->> 1)::oid) LIMIT 1;
    WHEN 'operator' THEN
        RETURN QUERY SELECT rolegate.describe_function(account, oprcode, true) FROM pg_operator
        WHERE oprname = wanted AND oprnamespace = ANY (namespaces) AND oprcode::oid <> 0 ORDER BY oid;
    WHEN 'function', 'signature' THEN
        IF schema IS NULL THEN
            namespaces := array_remove(namespaces, pg_my_temp_schema());
        END IF;
        IF jsonb_typeof(lookup -> 4) = 'array' THEN
            types := rolegate.describe_arguments(lookup -> 4, database, path);
        END IF;
        RETURN QUERY SELECT rolegate.describe_function(account, oid, true) FROM (
            SELECT DISTINCT ON (proargtypes) oid FROM pg_proc
            WHERE proname = wanted AND pronamespace = ANY (namespaces)
              AND (types IS NULL OR ARRAY(SELECT unnest(proargtypes)) = types OR prokind = 'p' AND proallargtypes = types)
            ORDER BY proargtypes, array_position(namespaces, pronamespace)) AS visible;
    END CASE;
END $$;

-- Whether the database or the relation that a lookup names by number, if any, is not another account's.
CREATE OR REPLACE FUNCTION rolegate.describe_is_own(account bigint, lookup jsonb) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF lookup ->> 0 IN ('uses', 'locked', 'referrers', 'sequences', 'inlets', 'code', 'runs as owner') THEN
        RETURN (SELECT rolegate.describe_place(account, relnamespace, NULL) FROM pg_class WHERE oid = (lookup ->> 1)::oid) IS NOT NULL;
    END IF;
    RETURN NOT EXISTS (SELECT FROM rolegate.database WHERE id = (lookup ->> 3)::bigint AND account_id <> account);
END $$;

-- The proxy calls this on the client's own connection, to see the catalog as the client's transaction does.
CREATE OR REPLACE FUNCTION rolegate.describe(key bytea, request bytea, path name[], explicit_path name[]) RETURNS bytea
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET enable_seqscan = off SET enable_indexscan = on
SET plan_cache_mode = force_generic_plan SET quote_all_identifiers = off SET array_nulls = on
SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
    asked pg_catalog.jsonb;
    account bigint;
    lookup pg_catalog.jsonb;
    answer pg_catalog.jsonb[];
    answers pg_catalog.jsonb[] := '{}';
BEGIN
    PERFORM rolegate.check_key(key);
    asked := convert_from(request, 'UTF8');
    account := asked ->> 'account';
    -- Tenant code can get PostgreSQL to print a statement's parameters, so the key alone must not open other accounts.
    IF NOT EXISTS (SELECT FROM rolegate.principal WHERE upstream = session_user AND account_id = account)
       AND NOT (SELECT rolsuper OR rolcreaterole FROM pg_roles WHERE rolname = session_user) THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied: this is not the session''s account';
    END IF;
    FOR lookup IN SELECT jsonb_array_elements(asked -> 'lookups') LOOP
        CASE (CASE WHEN rolegate.describe_is_own(account, lookup) THEN lookup ->> 0 ELSE 'foreign' END)
        WHEN 'foreign' THEN
            answer := '{}';
        WHEN 'uses' THEN
            answer := array_remove(ARRAY(SELECT rolegate.describe_uses(
                account, (lookup ->> 1)::oid, ARRAY(SELECT jsonb_array_elements_text(asked -> 'watched')::name))), NULL);
        WHEN 'locked' THEN
            answer := array_remove(ARRAY(SELECT rolegate.describe_locked(account, (lookup ->> 1)::oid)), NULL);
        WHEN 'referrers' THEN
            answer := ARRAY(SELECT rolegate.describe_referrers(account, (lookup ->> 1)::oid));
        WHEN 'sequences' THEN
            answer := ARRAY(SELECT rolegate.describe_sequences(account, (lookup ->> 1)::oid));
        WHEN 'inlets' THEN
            answer := array_remove(ARRAY(SELECT rolegate.describe_inlets(account, (lookup ->> 1)::oid)), NULL);
        WHEN 'code' THEN
            answer := ARRAY(SELECT rolegate.describe_code(account, code)
                            FROM rolegate.describe_held_code((lookup ->> 1)::oid, lookup -> 4 ->> 0) AS code LIMIT 1);
        WHEN 'runs as owner' THEN
            answer := ARRAY(SELECT rolegate.describe_relation(account, (lookup ->> 1)::oid, false)
                            WHERE rolegate_wall.runs_as_owner('pg_class'::regclass, (lookup ->> 1)::oid));
        WHEN 'dependents' THEN
            answer := ARRAY(SELECT rolegate.describe_dependents(account, (lookup ->> 1)::bigint, lookup -> 4));
        WHEN 'contents' THEN
            answer := ARRAY(SELECT rolegate.describe_contents(account, (lookup ->> 3)::bigint));
        ELSE
            answer := ARRAY(SELECT rolegate.describe_name(account, lookup, path, explicit_path[1]));
        END CASE;
        answers := answers || jsonb_build_object('lookup', lookup, 'objects', answer);
    END LOOP;
    RETURN convert_to(jsonb_build_object(
        'answers', answers,
        'private', coalesce(current_setting('rolegate.ddl', true), '') <> ''
            OR current_setting('transaction_isolation') IN ('repeatable read', 'serializable')
            OR pg_my_temp_schema() <> 0 AND EXISTS (
                SELECT FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = pg_my_temp_schema())
    )::text, 'UTF8');
END $$;
