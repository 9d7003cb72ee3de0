-- Bodies written through the proxy go back to the client's own text, which needs none of what is dropped below.
DO $$
DECLARE
    translated pg_catalog.oid[] := ARRAY(
        SELECT oid FROM pg_proc WHERE oid >= 16384 AND pronamespace::regnamespace::text NOT LIKE 'rolegate%'
            AND (prosrc LIKE '%--rg:%' OR proconfig::text LIKE '%"rg:%'));
BEGIN
    IF current_setting('is_superuser')::boolean THEN
        UPDATE pg_proc
        SET prosrc = rolegate_catalog.client_body(prosrc), proconfig = rolegate_catalog.client_config(proconfig)
        WHERE oid = ANY (translated);
    ELSIF translated <> '{}' THEN
        RAISE dependent_objects_still_exist USING MESSAGE = format(
            'functions made through the proxy still use its catalog: %s. Define them again over a direct connection, or drop them',
            array_to_string(translated::regprocedure[], '; '));
    END IF;
END $$;

DROP FUNCTION rolegate.missing_extensions, rolegate.create_extension, rolegate.drop_extension,
    rolegate.comment_on_extension, rolegate.confirm_owner;
SELECT rolegate_catalog.drop_staged(extname) FROM pg_extension ORDER BY oid DESC;
DROP SCHEMA rolegate_information, rolegate_catalog CASCADE;
DROP SCHEMA rolegate_extensions;
DROP TABLE rolegate.backend, rolegate.lock_secret, rolegate.sealed, rolegate.allowed_extension;
