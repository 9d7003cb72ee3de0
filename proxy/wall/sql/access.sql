-- Who may call what. The event triggers run as whoever runs the DDL, direct connections included.

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA rolegate_wall FROM PUBLIC;
GRANT USAGE ON SCHEMA rolegate_wall TO PUBLIC;
GRANT EXECUTE ON FUNCTION
    rolegate_wall.check_command, rolegate_wall.settle_command, rolegate_wall.check_drop,
    rolegate_wall.sequence_owner, rolegate_wall.current_role_setting, rolegate_wall.role_to_resume,
    rolegate_wall.take_turn, rolegate_wall.pins, rolegate_wall.hold_pins, rolegate_wall.check_pins
TO PUBLIC;

REVOKE ALL ON FUNCTION rolegate.create_schema, rolegate.rename_schema, rolegate.login_altered FROM PUBLIC;

DO $$
DECLARE
    tenant name := rolegate_wall.prefix() || '_tenant';
BEGIN
    IF to_regrole(quote_ident(tenant)) IS NULL THEN
        EXECUTE format('CREATE ROLE %I', tenant);
    END IF;
    EXECUTE format('GRANT USAGE ON SCHEMA rolegate TO %I', tenant);
    EXECUTE format(
        'GRANT EXECUTE ON FUNCTION rolegate.create_schema, rolegate.rename_schema, rolegate.login_altered TO %I', tenant);
END $$;
