-- Afterwards nothing of Rolegate's in this database is tied to the server's version or to an OID.
-- Tenants' objects are not touched. The functions that they call stay, since loading a dump runs their checks.

DO $$
DECLARE
    prefix pg_catalog.text := (SELECT prefix FROM rolegate.secret);
    database pg_catalog.oid := (SELECT oid FROM pg_database WHERE datname = current_database());
    statement pg_catalog.text;
BEGIN
    -- A dump repeats each change to a built-in's privileges, and fails on one that the newer version lacks.
    FOR statement IN
        SELECT DISTINCT format('REVOKE ALL ON %s %s FROM %s CASCADE', kind, identity, grantee::regrole)
        FROM rolegate_catalog.built_in_acls(), aclexplode(acl)
        WHERE starts_with(pg_get_userbyid(grantee), prefix || '_') OR pg_get_userbyid(grantee) = rolegate_wall.delegate()
    LOOP
        EXECUTE statement;
    END LOOP;
    PERFORM rolegate_catalog.seal('{}', (
        SELECT array_agg(grantee::regrole) FROM pg_class, aclexplode(relacl)
        WHERE oid = 'pg_class'::regclass AND grantee >= 16384 AND grantee::regrole::text NOT IN (
            SELECT old.grantee::regrole::text FROM rolegate.sealed, aclexplode(acl::aclitem[]) old WHERE identity = 'pg_class')));

    -- This role is named after the database's OID. After a dump, that may be another database's.
    IF to_regrole(prefix || '_direct' || database) IS NOT NULL THEN
        EXECUTE format('ALTER ROLE %I RENAME TO %I', prefix || '_direct' || database, prefix || '_was_direct' || database);
    END IF;
    -- Neither route keeps an extension's owner.
    EXECUTE format('CREATE VIEW rolegate.taken_apart (major, database, extensions) AS VALUES (%s, %s::oid, %L::json)',
        current_setting('server_version_num')::integer / 10000, database, (
            SELECT json_object_agg(extname, substring(owner FROM '[0-9]+$'))
            FROM pg_extension, pg_get_userbyid(extowner) AS owner WHERE rolegate_wall.is_steward(owner)));
END $$;

DROP SCHEMA rolegate_wall CASCADE;
-- A restore can give an event trigger to nobody but a superuser.
DROP EVENT TRIGGER IF EXISTS rolegate_store_ddl;

-- The rows of one of PostgreSQL's relations, in a view's columns. They are for the checks that a restore runs as the
-- superuser. It fills a materialized view as its owner, who must not get other accounts' rows.
CREATE FUNCTION rolegate.original_rows(original text, view text) RETURNS SETOF record
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF to_regclass(original) IS NOT NULL AND (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
        RETURN QUERY EXECUTE (
            SELECT format('SELECT %s FROM %s', string_agg(format('%s::%s',
                CASE WHEN new.attname IS NULL THEN 'NULL'
                     ELSE quote_ident(new.attname) || CASE WHEN new.atttypid = old.atttypid THEN '' ELSE '::text' END END,
                format_type(old.atttypid, old.atttypmod)), ', ' ORDER BY old.attnum), original::regclass)
            FROM pg_attribute old LEFT JOIN pg_attribute new ON (new.attrelid, new.attname) = (original::regclass, old.attname)
            WHERE old.attrelid = view::regclass);
    END IF;
END $$;

-- Tenants' objects may depend on these views, so they stay.
SELECT pg_temp.pass_through(view, format('%s.%I', CASE WHEN name ~ '^pg_' THEN 'pg_catalog' ELSE 'information_schema' END, name))
FROM pg_temp.imitations();
COMMENT ON SCHEMA rolegate_catalog IS NULL;

-- pg_upgrade refuses regprocedure, and a dump may load a regclass before it has made the relation.
DELETE FROM rolegate.object WHERE coalesce(pg_temp.identity('pg_class', relation), pg_temp.identity('pg_proc', routine)) IS NULL;
ALTER TABLE rolegate.object
    ALTER relation TYPE text[] USING pg_temp.identity('pg_class', relation),
    ALTER routine TYPE text[] USING pg_temp.identity('pg_proc', routine);

DELETE FROM rolegate.authored WHERE catalog IS NULL AND coalesce(
    pg_temp.identity('pg_class', relation), pg_temp.identity('pg_proc', routine), pg_temp.identity('pg_type', type)) IS NULL;
ALTER TABLE rolegate.authored
    ALTER relation TYPE text[] USING pg_temp.identity('pg_class', relation),
    ALTER routine TYPE text[] USING pg_temp.identity('pg_proc', routine),
    ALTER type TYPE text[] USING pg_temp.identity('pg_type', type);
