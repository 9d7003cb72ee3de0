-- A definer is for anybody to call. Of the rest, only the tools of the installer need closing: they change things.
REVOKE ALL ON FUNCTION
    rolegate_catalog.seal, rolegate_catalog.allow_extensions, rolegate_catalog.member_names,
    rolegate_catalog.install_extension, rolegate_catalog.set_aside_overriding_operators
FROM PUBLIC;
