-- Settings. Upstream, each entry x of the client's search path is followed by the marker "rg:x".

CREATE OR REPLACE FUNCTION rolegate_catalog.path_entries(path text) RETURNS TABLE (entry text, "position" bigint)
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
    SELECT coalesce(replace(m[1], '""', '"'), lower(m[2] COLLATE "C")), n
    FROM regexp_matches(path, '"((?:[^"]|"")*)"|([^\s,]+)', 'g') WITH ORDINALITY matches (m, n);
END;

CREATE OR REPLACE FUNCTION rolegate_catalog.client_entries(path text) RETURNS text[] LANGUAGE sql IMMUTABLE
RETURN ARRAY(
    SELECT regexp_replace(entry, '^rg:', '')
    FROM (SELECT *, lead(entry, 1, '') OVER (ORDER BY position) AS next FROM rolegate_catalog.path_entries(path)) e
    WHERE entry LIKE 'rg:%' OR next NOT LIKE 'rg:%' AND entry <> 'rolegate_extensions'
    ORDER BY position
);

CREATE OR REPLACE FUNCTION rolegate_catalog.client_path(path text) RETURNS text LANGUAGE sql IMMUTABLE STRICT
RETURN array_to_string(ARRAY(SELECT quote_ident(e) FROM unnest(rolegate_catalog.client_entries(path)) e), ', ');

-- The same as upstream_entries in proxy/names/paths.py.
CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_path(path text) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
    written pg_catalog.text;
    schema pg_catalog.text;
    result pg_catalog.text[] := '{}';
    has_own boolean := false;
BEGIN
    IF path !~ format('^\s*(%1$s\s*(,\s*%1$s\s*)*)?$', '("([^"]|"")*"|[^\s,"][^\s,]*)') THEN
        RAISE invalid_parameter_value USING DETAIL = 'List syntax is invalid.',
            MESSAGE = format('invalid value for parameter "search_path": "%s"', path);
    END IF;
    FOR written IN SELECT entry::name FROM rolegate_catalog.path_entries(path) LOOP
        schema := CASE written WHEN '$user' THEN rolegate_catalog."session_user"()::text ELSE written END;
        IF schema = 'information_schema' THEN
            result := result || 'rolegate_information'::text;
        ELSIF rolegate_catalog.is_system_schema(schema) OR schema ~ '^pg_(toast_)?temp' THEN
            result := result || quote_ident(schema);
        -- Upstream, `$user` would stand for whichever role is current.
        ELSIF schema <> '' AND (here.translated OR NOT (rolegate_catalog.is_own_schema(schema) OR schema ~ '^(\$user$|rg:)')) THEN
            result := result || quote_ident(rolegate_catalog.upstream_schema(here, schema));
            has_own := true;
        END IF;
        result := result || quote_ident('rg:' || written);
    END LOOP;
    RETURN array_to_string(result || CASE WHEN has_own AND here.translated THEN 'rolegate_extensions' END, ', ');
END $$;

-- A function's SET clauses
CREATE OR REPLACE FUNCTION rolegate_catalog.client_config(config text[]) RETURNS text[] LANGUAGE sql IMMUTABLE STRICT
RETURN ARRAY(
    SELECT CASE WHEN starts_with(item, 'search_path=')
        THEN 'search_path=' || rolegate_catalog.client_path(substr(item, length('search_path=') + 1)) ELSE item END
    FROM unnest(config) item
);

CREATE OR REPLACE FUNCTION rolegate_catalog.path_clause(entries text[]) RETURNS text LANGUAGE sql STABLE
RETURN format(' SET %I TO ', 'search_path')
    || array_to_string(ARRAY(SELECT '''' || replace(e, '''', '''''') || '''' FROM unnest(entries) e), ', ') || E'\n';

CREATE OR REPLACE FUNCTION rolegate_catalog.client_function(definition text, routine oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    path pg_catalog.text := (
        SELECT substr(item, length('search_path=') + 1) FROM pg_proc, unnest(proconfig) item
        WHERE oid = routine AND starts_with(item, 'search_path=')
    );
    body pg_catalog.text := (SELECT prosrc FROM pg_proc WHERE oid = routine AND prosqlbody IS NULL AND prosrc <> '');
    -- Only the closing quote comes after the body.
    body_start integer := length(definition) - strpos(reverse(definition), reverse(body)) - length(body) + 2;
BEGIN
    RETURN rolegate_catalog.client_text(replace(coalesce(left(definition, body_start - 1), definition),
            rolegate_catalog.path_clause(ARRAY(SELECT entry FROM rolegate_catalog.path_entries(path))),
            rolegate_catalog.path_clause(rolegate_catalog.client_entries(path))))
        || coalesce(rolegate_catalog.client_body(body) || substr(definition, body_start + length(body)), '');
END $$;

-- These two can't pin their own path: it is among the things that they read and set. So every name in them is qualified.

CREATE OR REPLACE FUNCTION rolegate_catalog.current_setting(text, boolean) RETURNS text LANGUAGE plpgsql STABLE STRICT
PARALLEL SAFE AS $$
DECLARE
    key pg_catalog.text := pg_catalog.lower($1 COLLATE pg_catalog."C");
BEGIN
    IF key OPERATOR(pg_catalog.=) 'search_path' THEN
        RETURN rolegate_catalog.client_path(pg_catalog.current_setting($1));
    ELSIF key OPERATOR(pg_catalog.=) 'default_text_search_config' THEN
        RETURN rolegate_catalog.client_text(pg_catalog.current_setting($1));
    ELSIF key OPERATOR(pg_catalog.=) 'role' THEN
        RETURN rolegate_catalog."current_role"();
    ELSIF key OPERATOR(pg_catalog.=) 'session_authorization' THEN
        RETURN rolegate_catalog."session_user"();
    ELSIF NOT pg_catalog.starts_with(key, 'rolegate.') THEN
        RETURN pg_catalog.current_setting($1, $2);
    ELSIF NOT $2 THEN
        RAISE undefined_object USING MESSAGE = pg_catalog.format('unrecognized configuration parameter "%s"', $1);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.current_setting(text) RETURNS text LANGUAGE sql STABLE PARALLEL SAFE
RETURN rolegate_catalog.current_setting($1, false);

-- The rule is policy.sql.settings, which the installer copies into setting_rules().
CREATE OR REPLACE FUNCTION rolegate_catalog.check_setting(name text, value text) RETURNS void
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rules constant pg_catalog.jsonb := rolegate_catalog.setting_rules();
    key pg_catalog.text := lower(name COLLATE "C");
BEGIN
    IF rules->'refused' ? key OR starts_with(key, rules->>'reserved') THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied to set parameter "%s"', name);
    ELSIF key = 'client_encoding' AND NOT rules->'encodings' ? lower(regexp_replace(value, '[^A-Za-z0-9]', '', 'g') COLLATE "C") THEN
        RAISE feature_not_supported USING MESSAGE = format('client_encoding "%s" is not supported', value);
    ELSIF NOT rules->'pinned'->key ? lower(value COLLATE "C") THEN
        IF key = 'standard_conforming_strings' THEN
            RAISE feature_not_supported USING MESSAGE = key || ' must stay on';
        END IF;
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied to set parameter "%s" to a tablespace', name);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.set_config(text, text, boolean) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    key pg_catalog.text := pg_catalog.lower($1 COLLATE pg_catalog."C");
BEGIN
    PERFORM rolegate_catalog.check_setting($1, $2);
    IF key OPERATOR(pg_catalog.=) 'search_path' THEN
        RETURN rolegate_catalog.client_path(pg_catalog.set_config($1, rolegate_catalog.upstream_path($2), $3));
    ELSIF key OPERATOR(pg_catalog.=) 'default_text_search_config' THEN
        RETURN rolegate_catalog.client_text(pg_catalog.set_config($1, rolegate_catalog.upstream_name($2), $3));
    -- pg_dump forbids itself views, and here the catalog is made of them.
    ELSIF key OPERATOR(pg_catalog.=) 'restrict_nonsystem_relation_kind' THEN
        RETURN $2;
    END IF;
    RETURN pg_catalog.set_config($1, $2, $3);
END $$;
