-- pg_dump writes OWNER TO for everything. For the kinds that the access model can't transfer, the statement is
-- accepted when it would change nothing.

-- `path` is the caller's current_schemas(false). An operator's name stands for all its overloads.
CREATE OR REPLACE FUNCTION rolegate_catalog.confirm_owner(
    kind text, in_schema text, object_name text, role_id bigint, path name[]
) RETURNS void LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here rolegate.database := rolegate_catalog.here();
    catalog pg_catalog.text;
    prefix pg_catalog.text;
    owners pg_catalog.oid[];
    namespace pg_catalog.oid;
BEGIN
    SELECT k.catalog, k.prefix INTO catalog, prefix FROM (VALUES
        ('COLLATION', 'pg_collation', 'coll'),
        ('CONVERSION', 'pg_conversion', 'con'),
        ('OPERATOR', 'pg_operator', 'opr'),
        ('STATISTICS', 'pg_statistic_ext', 'stx'),
        ('TEXT SEARCH CONFIGURATION', 'pg_ts_config', 'cfg'),
        ('TEXT SEARCH DICTIONARY', 'pg_ts_dict', 'dict')
    ) k (kind, catalog, prefix) WHERE k.kind = confirm_owner.kind;
    IF FOUND THEN
        FOR namespace IN
            SELECT to_regnamespace(quote_ident(upstream)) FROM rolegate.schema
            WHERE database_id = here.id AND coalesce(name = in_schema, upstream = ANY (path))
            ORDER BY array_position(path, upstream)
        LOOP
            EXECUTE format(
                'SELECT array_agg(%2$sowner) FROM %1$s WHERE %2$sname = $1 AND %2$snamespace = $2', catalog, prefix)
            INTO owners USING object_name::name, namespace;
            EXIT WHEN owners IS NOT NULL;
        END LOOP;
    ELSIF kind = 'LARGE OBJECT' THEN
        SELECT array_agg(lomowner) INTO owners FROM pg_largeobject_metadata
        WHERE oid = object_name::oid AND lomowner = ANY (rolegate_catalog.owners());
    END IF;

    IF owners IS NULL THEN
        RAISE undefined_object USING MESSAGE = format('%s "%s" does not exist', lower(kind COLLATE "C"), object_name);
    ELSIF EXISTS (
        SELECT FROM unnest(owners) owner
        WHERE rolegate_catalog.client_role(owner) IS DISTINCT FROM rolegate_catalog.role_oid(role_id)
    ) THEN
        RAISE feature_not_supported USING
            MESSAGE = format('%s "%s" can''t be given another owner', lower(kind COLLATE "C"), object_name),
            HINT = 'Create it as the role that should own it, or restore with --no-owner.';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION rolegate.confirm_owner(text, text, text, bigint) RETURNS void LANGUAGE sql
RETURN rolegate_catalog.confirm_owner($1, $2, $3, $4, current_schemas(false));
