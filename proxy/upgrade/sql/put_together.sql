-- Undoes take_apart.sql, as far as installing doesn't.

DELETE FROM rolegate.object WHERE coalesce(pg_temp.find('pg_class', relation), pg_temp.find('pg_proc', routine)) IS NULL;
ALTER TABLE rolegate.object
    ALTER relation TYPE regclass USING pg_temp.find('pg_class', relation),
    ALTER routine TYPE regprocedure USING pg_temp.find('pg_proc', routine);

DELETE FROM rolegate.authored WHERE catalog IS NULL AND coalesce(
    pg_temp.find('pg_class', relation), pg_temp.find('pg_proc', routine), pg_temp.find('pg_type', type)) IS NULL;
ALTER TABLE rolegate.authored
    ALTER relation TYPE regclass USING pg_temp.find('pg_class', relation),
    ALTER routine TYPE regprocedure USING pg_temp.find('pg_proc', routine),
    ALTER type TYPE regtype USING pg_temp.find('pg_type', type);

SELECT pg_temp.redirect(view, NULL) FROM pg_temp.imitations();
DROP FUNCTION rolegate.original_rows;

DO $$
DECLARE
    prefix pg_catalog.text := (SELECT prefix FROM rolegate.secret);
    before pg_catalog.record;
    old pg_catalog.record;
BEGIN
    SELECT * INTO before FROM rolegate.taken_apart;
    IF to_regrole(prefix || '_was_direct' || before.database) IS NOT NULL THEN
        EXECUTE format('ALTER ROLE %I RENAME TO %I', prefix || '_was_direct' || before.database,
                       prefix || '_direct' || (SELECT oid FROM pg_database WHERE datname = current_database()));
    END IF;
    IF before.major = current_setting('server_version_num')::integer / 10000 THEN
        RETURN;
    END IF;

    -- Another version has other columns, which can't be replaced in place. A view that tenants' objects use steps aside
    -- with them, so that none of theirs has to be defined again.
    PERFORM pg_temp.drop_unused(ARRAY(
        SELECT 'DROP ROUTINE ' || oid::regprocedure FROM pg_proc
        WHERE pronamespace IN (SELECT oid FROM pg_namespace WHERE nspname ~ '^rolegate_(catalog|information|native)$')
        UNION ALL SELECT 'DROP VIEW ' || view FROM pg_temp.imitations()));
    FOR old IN SELECT * FROM pg_temp.imitations() WHERE NOT is_old LOOP
        EXECUTE format('ALTER VIEW %s RENAME TO %I', old.view, format('rg:%s:%s', before.major, old.name));
    END LOOP;
    -- Only dynamic SQL can have tied an object to a function behind such a view. It must not stop the rebuilding.
    FOR old IN
        SELECT oid::regprocedure AS routine, proname FROM pg_proc
        WHERE pronamespace::regnamespace::text ~ '^rolegate_(catalog|native)$' AND proname ~ '^_pg_' AND 't' = ANY (proargmodes)
    LOOP
        EXECUTE format('ALTER FUNCTION %s RENAME TO %I', old.routine, format('rg:%s:%s', before.major, old.proname));
    END LOOP;
END $$;

DROP VIEW rolegate.taken_apart;
CREATE EVENT TRIGGER rolegate_store_ddl ON ddl_command_end EXECUTE FUNCTION rolegate.note_ddl();
