-- CREATE SEQUENCE ... OWNED BY wants the new sequence to have the table's owner before the hand-over can happen, so
-- that one command runs as the table's owner. The text only suggests the role: PostgreSQL checks the SET ROLE.

CREATE FUNCTION rolegate_wall.sequence_owner(actor name, path name[]) RETURNS name
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    word constant pg_catalog.text := '(?:"(?:[^"]|"")+"|[[:alpha:]_][[:alnum:]_$]*)';
    owners pg_catalog.name[];
BEGIN
    SELECT array_agg(DISTINCT owner) INTO owners
    FROM regexp_matches(current_query(),
                        format('create\s[^;]*sequence\s[^;]*owned\s+by\s+(%1$s(?:\s*\.\s*%1$s)+)', word), 'gi') AS clause,
         parse_ident(clause[1]) AS parts,
         LATERAL (
             SELECT pg_get_userbyid(c.relowner)
             FROM unnest(CASE WHEN cardinality(parts) > 2 THEN ARRAY[parts[cardinality(parts) - 2]::name] ELSE path END)
                  WITH ORDINALITY AS schema (name, position)
             JOIN pg_class c ON c.relnamespace = rolegate_wall.namespace(schema.name)
                            AND c.relname = parts[cardinality(parts) - 1]::name
             ORDER BY schema.position LIMIT 1
         ) AS owning (owner);
    IF cardinality(owners) = 1 AND owners[1] <> actor AND rolegate_wall.is_ours(owners[1])
       AND rolegate_wall.has_rights_of(actor, owners[1]) AND rolegate_wall.has_rights_of(session_user, owners[1]) THEN
        RETURN owners[1];
    END IF;
    RETURN NULL;
END $$;

-- It runs with the client's rights and on the client's path, which it needs to find the table.
CREATE FUNCTION rolegate_wall.on_sequence_start() RETURNS event_trigger LANGUAGE plpgsql AS $$
DECLARE
    owner pg_catalog.name := rolegate_wall.sequence_owner(current_user, pg_catalog.current_schemas(true));
BEGIN
    IF owner IS NOT NULL THEN
        EXECUTE pg_catalog.format('SET LOCAL rolegate.resume = %L; SET LOCAL role = %L',
                                  pg_catalog.current_setting('role'), owner);
    END IF;
END $$;

CREATE FUNCTION rolegate_wall.on_sequence_end() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    resumed pg_catalog.text := nullif(current_setting('rolegate.resume', true), '');
BEGIN
    IF resumed IS NOT NULL THEN
        EXECUTE format('SET LOCAL rolegate.resume = %L; SET LOCAL role = %L', '', resumed);
    END IF;
END $$;

CREATE EVENT TRIGGER rolegate_2_sequence_start ON ddl_command_start WHEN tag IN ('CREATE SEQUENCE')
    EXECUTE FUNCTION rolegate_wall.on_sequence_start();
CREATE EVENT TRIGGER rolegate_8_sequence_end ON ddl_command_end WHEN tag IN ('CREATE SEQUENCE')
    EXECUTE FUNCTION rolegate_wall.on_sequence_end();
