-- Names that are only known when a statement runs. These follow proxy/names, which handles those in its text.
-- They run with their caller's rights.

-- Other sessions get PostgreSQL's own answers, before anything is read. A restore runs tables' checks in such a session,
-- and only then gives Rolegate's views and SECURITY DEFINER functions their rights.
CREATE OR REPLACE FUNCTION rolegate_catalog.is_tenant() RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN starts_with(session_user, rolegate_catalog.prefix() || '_u');

CREATE OR REPLACE FUNCTION rolegate_catalog.short_hash(words text, length integer) RETURNS text LANGUAGE sql STABLE
RETURN left(encode(sha256(convert_to(words, 'UTF8')), 'hex'), length);

CREATE OR REPLACE FUNCTION rolegate_catalog.is_system_schema(text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN $1 ~ '^(pg_catalog|information_schema|pg_toast|pg_temp(_[0-9]+)?)$';

CREATE OR REPLACE FUNCTION rolegate_catalog.is_own_schema(text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN $1 ~ '^rolegate(_(catalog|information|native|extensions|wall|anchor))?$';

-- Rolegate's own schemas get a name that no schema has.
CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_schema(d rolegate.database, schema text) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN rolegate_catalog.is_system_schema(schema) THEN schema
    WHEN rolegate_catalog.is_home() OR rolegate_catalog.is_own_schema(schema)
        THEN format('rg_%s_%s', d.id, rolegate_catalog.short_hash(schema, 16))
    ELSE schema END;

-- The schema in which a database sees the shared extension that has a member of this name.
CREATE OR REPLACE FUNCTION rolegate_catalog.schema_with_member(database bigint, member name) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT (SELECT s.name FROM rolegate_catalog.own_schema s WHERE s.key = e.schema_key)
        FROM rolegate_catalog.own_extension e
        WHERE e.database_id = database AND e.members && ARRAY[member, regexp_replace(member, '^_', '')::name]
        LIMIT 1
    );
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_qualifier(here rolegate.database, parts text[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home rolegate.database := here;
    schema pg_catalog.text := parts[cardinality(parts) - 1];
BEGIN
    IF cardinality(parts) = 3 THEN
        SELECT * INTO home FROM rolegate_catalog.own_database WHERE name = parts[1] AND upstream = here.upstream;
        IF NOT FOUND THEN
            RAISE feature_not_supported USING MESSAGE = format(
                'cross-database references are not implemented: "%s"', array_to_string(parts, '.'));
        END IF;
    ELSIF NOT rolegate_catalog.is_system_schema(schema)
        AND NOT EXISTS (SELECT FROM rolegate_catalog.own_schema s
                        WHERE s.upstream = rolegate_catalog.upstream_schema(here, schema)::name AND s.database_id = here.id) THEN
        SELECT * INTO home FROM rolegate_catalog.own_database WHERE name = schema AND upstream = here.upstream;
        IF FOUND THEN
            schema := 'public';
        ELSE
            home := here;
        END IF;
    END IF;
    IF home.translated AND rolegate_catalog.schema_with_member(home.id, parts[cardinality(parts)]::name) = schema THEN
        RETURN 'rolegate_extensions';
    END IF;
    RETURN quote_ident(rolegate_catalog.upstream_schema(home, schema));
END $$;

-- The input of a reg* type, such as `sales.orders` or `public.f(public.t)`, with upstream schemas.
CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_name(text) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    word constant pg_catalog.text := '(?:"(?:[^"]|"")+"|[^\s."(),[\]]+)';
    here rolegate.database;
    token pg_catalog.text[];
    result pg_catalog.text := '';
BEGIN
    IF strpos($1, '.') = 0 OR $1 ~ '^pg_catalog\.\w+$' OR NOT rolegate_catalog.is_tenant() THEN
        RETURN $1;
    END IF;
    here := rolegate_catalog.here();
    FOR token IN SELECT regexp_matches($1, format('(%1$s(?:\s*\.\s*%1$s)?)\s*\.\s*(%1$s)|(%1$s|.)', word), 'g') LOOP
        result := result || coalesce(token[3], '');
        CONTINUE WHEN token[3] IS NOT NULL;
        result := result || rolegate_catalog.upstream_qualifier(here, ARRAY(
            SELECT rolegate_catalog.identifier(part[1])
            FROM regexp_matches(token[1] || '.' || token[2], word, 'g') part
        )) || '.' || token[2];
    END LOOP;
    RETURN result;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.identifier(written text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN (CASE WHEN written ~ '^".*"$' THEN replace(left(right(written, -1), -1), '""', '"')
    ELSE lower(written COLLATE "C") END)::name;

CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_namespace(text) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT rolegate_catalog.is_tenant() THEN
        RETURN $1;
    END IF;
    RETURN CASE WHEN $1 ~ '^([0-9]+|-)$' THEN $1 ELSE quote_ident(
        rolegate_catalog.upstream_schema(rolegate_catalog.here(), rolegate_catalog.identifier(btrim($1)))) END;
END $$;

-- A name that the account lacks must not find one of the server's roles.
CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_role(text) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    role_name pg_catalog.text := rolegate_catalog.identifier(btrim($1));
BEGIN
    IF NOT rolegate_catalog.is_tenant() THEN
        RETURN $1;
    END IF;
    RETURN CASE WHEN $1 ~ '^([0-9]+|-)$' THEN $1 ELSE coalesce(
        rolegate_catalog.role_named(role_name, true)::regrole::text,
        quote_ident(role_name || CASE WHEN to_regrole(quote_ident(role_name)) IS NULL THEN '' ELSE ' ' END)) END;
END $$;

-- The translator doesn't know an argument's type, and an OID needs nothing done.
CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_name(anyelement) RETURNS anyelement
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS 'SELECT $1';
CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_namespace(anyelement) RETURNS anyelement
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS 'SELECT $1';
CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_role(anyelement) RETURNS anyelement
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS 'SELECT $1';

CREATE OR REPLACE FUNCTION rolegate_catalog.upstream_channel(channel text) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    database bigint := rolegate_catalog.sharer();
    result pg_catalog.text := format('rg_%s:%s', database, channel);
BEGIN
    -- An empty or overlong name is left for PostgreSQL to refuse.
    IF database IS NULL OR coalesce(octet_length(channel), 0) NOT BETWEEN 1 AND 63 THEN
        RETURN channel;
    END IF;
    RETURN CASE WHEN octet_length(result) <= 63 THEN result
        ELSE format('rg_%s#%s', database, rolegate_catalog.short_hash(channel, 32)) END;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.pg_listening_channels() RETURNS SETOF text LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT regexp_replace(channel, '^rg_[0-9]+:', '') FROM pg_listening_channels() channel;
END;

-- From upstream names to the client's

CREATE OR REPLACE FUNCTION rolegate_catalog.client_schema(upstream_schema name) RETURNS name
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    database bigint;
BEGIN
    IF NOT rolegate_catalog.is_tenant() THEN
        RETURN $1;
    END IF;
    database := (rolegate_catalog.here()).id;
    RETURN coalesce(
        (SELECT name::name FROM rolegate_catalog.own_schema WHERE upstream = upstream_schema AND database_id = database),
        CASE upstream_schema WHEN 'rolegate_information' THEN 'information_schema' ELSE upstream_schema END);
END $$;

-- The translator ends a body that it changed with a comment that holds the original.
CREATE OR REPLACE FUNCTION rolegate_catalog.client_body(body text) RETURNS text LANGUAGE sql STABLE
RETURN coalesce(convert_from(decode(substring(body FROM '\n--rg:((?:[0-9a-f]{2})*)$'), 'hex'), 'UTF8'), body);

-- Takes out the calls that the translator puts around values of the reg* types.
CREATE OR REPLACE FUNCTION rolegate_catalog.unwrapped(definition text) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wrapper constant pg_catalog.text := 'rolegate_catalog\."?(?:upstream_(?:name|namespace|role)|client_text)"?\(';
    token pg_catalog.text;
    result pg_catalog.text := '';
    inside pg_catalog.text;
    before pg_catalog.text[] := '{}';   -- for each open bracket, the text that precedes it
    openers pg_catalog.text[] := '{}';
    depth integer := 0;
BEGIN
    IF definition !~ wrapper THEN
        RETURN definition;
    END IF;
    FOR token IN
        SELECT m[1] FROM regexp_matches(definition, wrapper || $re$|'[^']*'|"[^"]*"|\)::|\w+|\s+|.$re$, 'g') m
    LOOP
        IF token = '(' OR token ~ ('^' || wrapper) THEN
            depth := depth + 1;
            before[depth] := result;
            openers[depth] := token;
            result := '';
        ELSIF token IN (')', ')::') AND depth > 0 THEN
            inside := result;
            -- The pretty form relies on the call's brackets to hold an operator's operands together under a cast.
            result := before[depth] || CASE
                WHEN openers[depth] = '(' OR token = ')::' AND inside ~ '\s' THEN '(' || inside || token
                ELSE inside || substr(token, 2) END;
            depth := depth - 1;
        ELSE
            result := result || token;
        END IF;
    END LOOP;
    -- A query's text may have been cut short.
    FOR level IN REVERSE depth..1 LOOP
        result := before[level] || '(' || result;
    END LOOP;
    RETURN result;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.client_text(text) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    result pg_catalog.text := $1 COLLATE "C";
    here rolegate.database;
    found_name pg_catalog.text;
    client_name pg_catalog.text;
BEGIN
    IF result !~ ('rg[_:]|rolegate_|' || rolegate_catalog.prefix()) COLLATE "C" OR NOT rolegate_catalog.is_tenant() THEN
        RETURN result;
    END IF;
    result := regexp_replace(result, '\n--rg:[0-9a-f]*', '', 'g');
    IF strpos(result, '"r') > 0 THEN  -- as under quote_all_identifiers, which quotes the client's names again below
        result := regexp_replace(result, '"(rg_[0-9]+_[0-9a-f]{16}|rolegate_(?:catalog|extensions)|'
            || rolegate_catalog.prefix() || '_[uro][0-9_]+)"', '\1', 'g');
    END IF;
    here := rolegate_catalog.here();
    IF strpos(result, 'rolegate_') > 0 THEN
        result := regexp_replace(result, '"rg:[0-9]+:(\w+)"', '\1', 'g');  -- A view from before a major upgrade
        FOR found_name IN
            SELECT DISTINCT m[1] FROM regexp_matches(result, 'rolegate_extensions\.("[^"]+"|\w+|[-+*/<>=~!@#%^&|`?]+)', 'g') m
        LOOP
            client_name := rolegate_catalog.schema_with_member(here.id, rolegate_catalog.identifier(found_name)::name);
            result := regexp_replace(
                result, 'rolegate_extensions\.(?=' || regexp_replace(found_name, '\W', '\\\&', 'g') || '(\W|$))',
                replace(quote_ident(coalesce(client_name, 'public')), '\', '\\') || '.', 'g');
        END LOOP;
        FOREACH found_name IN ARRAY '{current_user,session_user,current_role,user,current_catalog}'::text[] LOOP
            result := replace(result, format('rolegate_catalog."%s"()', found_name), upper(found_name COLLATE "C"));
        END LOOP;
        result := replace(rolegate_catalog.unwrapped(result), 'rolegate_catalog.', '');
        result := regexp_replace(replace(result, 'rolegate_native.pg_', 'pg_'), 'rolegate_(information|native)', 'information_schema', 'g');
    END IF;
    FOR found_name IN
        SELECT DISTINCT m[1] FROM regexp_matches(
            result, '\m(rg_[0-9]+_[0-9a-f]{16}|' || rolegate_catalog.prefix() || '_[uro][0-9_]+)\M', 'g') m
    LOOP
        client_name := coalesce((
            SELECT CASE WHEN s.database_id = here.id THEN quote_ident(s.name) ELSE format(
                '%I.%I', (SELECT d.name FROM rolegate_catalog.own_database d WHERE d.id = s.database_id), s.name) END
            FROM rolegate_catalog.own_schema s WHERE s.upstream = found_name::name
        ), (
            SELECT quote_ident(name) FROM rolegate_catalog.own_principal WHERE upstream = found_name::name
        ));
        CONTINUE WHEN client_name IS NULL;
        result := replace(result, '''' || found_name || '.', '''' || replace(client_name, '''', '''''') || '.');
        result := regexp_replace(result, '\m' || found_name || '\M', replace(client_name, '\', '\\'), 'g');
    END LOOP;
    RETURN result;
END $$;

-- The session's own names. A role that connects directly to an adopted database gets PostgreSQL's answers.

-- The names of an owner role's role, database and account. The reader's, and only for the role's members.
CREATE OR REPLACE FUNCTION rolegate_catalog.names_of_owner(owner name) RETURNS name[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT ARRAY[p.name, d.name, d.account_name] FROM rolegate.principal p JOIN rolegate.database d ON d.id = p.database_id
        WHERE p.upstream = owner AND NOT d.adopted AND pg_has_role(session_user, rolegate_catalog.upstream_oid(owner), 'MEMBER')
    );
END $$;

-- A restore ends by filling each materialized view as its owner.
CREATE OR REPLACE FUNCTION rolegate_catalog.restored_names() RETURNS name[] LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN starts_with(current_user, rolegate_catalog.prefix() || '_o') THEN rolegate_catalog.names_of_owner(current_user) END;

CREATE OR REPLACE FUNCTION rolegate_catalog.user_name() RETURNS name
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT rolegate_catalog.is_tenant() THEN
        RETURN (rolegate_catalog.restored_names())[1];
    END IF;
    RETURN (SELECT name FROM rolegate_catalog.own_principal WHERE upstream = session_user);
END $$;

-- The reader's, because it asks about the login's memberships and not the caller's.
CREATE OR REPLACE FUNCTION rolegate_catalog.claimed_role_name() RETURNS name
LANGUAGE plpgsql STABLE PARALLEL SAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    claimed pg_catalog.name := rolegate_catalog.prefix() || '_r' || split_part(current_setting('rolegate.role', true), ' ', 1);
BEGIN
    RETURN (
        SELECT name FROM rolegate.principal
        WHERE upstream = claimed AND pg_has_role(session_user, rolegate_catalog.upstream_oid(upstream), 'MEMBER')
    );
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.primary_role_name() RETURNS name
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE WHEN rolegate_catalog.is_tenant() THEN rolegate_catalog.claimed_role_name() ELSE rolegate_catalog.user_name() END;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog."current_user"() RETURNS name LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(rolegate_catalog.user_name(), current_user);

CREATE OR REPLACE FUNCTION rolegate_catalog."user"() RETURNS name LANGUAGE sql STABLE PARALLEL SAFE
RETURN rolegate_catalog."current_user"();

CREATE OR REPLACE FUNCTION rolegate_catalog.getpgusername() RETURNS name LANGUAGE sql STABLE PARALLEL SAFE
RETURN rolegate_catalog."current_user"();

CREATE OR REPLACE FUNCTION rolegate_catalog."session_user"() RETURNS name LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(rolegate_catalog.user_name(), session_user);

CREATE OR REPLACE FUNCTION rolegate_catalog."current_role"() RETURNS name LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(rolegate_catalog.primary_role_name(), current_user);

CREATE OR REPLACE FUNCTION rolegate_catalog."system_user"() RETURNS text LANGUAGE sql STABLE PARALLEL SAFE
RETURN 'scram-sha-256:' || rolegate_catalog."session_user"()::text;

CREATE OR REPLACE FUNCTION rolegate_catalog.current_account_name() RETURNS name
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT rolegate_catalog.is_tenant() THEN
        RETURN (rolegate_catalog.restored_names())[3];
    END IF;
    RETURN (rolegate_catalog.here()).account_name;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.current_database() RETURNS name
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT rolegate_catalog.is_tenant() THEN
        RETURN coalesce((rolegate_catalog.restored_names())[2], current_database());
    END IF;
    RETURN coalesce((rolegate_catalog.here()).name::name, current_database());
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog."current_catalog"() RETURNS name LANGUAGE sql STABLE PARALLEL SAFE
RETURN rolegate_catalog.current_database();

CREATE OR REPLACE FUNCTION rolegate_catalog.current_schemas(boolean) RETURNS name[] LANGUAGE sql STABLE STRICT
RETURN ARRAY(
    SELECT rolegate_catalog.client_schema(entry) FROM unnest(current_schemas($1)) entry
    WHERE entry <> 'rolegate_extensions'
);

CREATE OR REPLACE FUNCTION rolegate_catalog."current_schema"() RETURNS name LANGUAGE sql STABLE
RETURN rolegate_catalog.client_schema(nullif(current_schema(), 'rolegate_extensions'));

CREATE OR REPLACE FUNCTION rolegate_catalog.current_query() RETURNS text LANGUAGE sql
RETURN rolegate_catalog.client_text(current_query());
