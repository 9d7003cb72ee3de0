"""Puts the wall's SQL into an upstream database, and takes it out again."""

import hashlib
from functools import cache
from importlib.resources import files

from proxy.naming import Naming
from proxy.wall.plan import tenant_role
from proxy.wall.upstream import Connection, identifier, literal

_SCRIPTS = (
    *("roles", "objects", "drift", "strays", "schemas", "transfers", "adoption", "release"),
    *("triggers", "commit", "sequences", "borrowing", "access"),
)

_CURRENT = """
    SELECT obj_description(to_regnamespace('rolegate_wall'), 'pg_namespace') IS NOT DISTINCT FROM $1
       AND (SELECT count(*) FROM pg_event_trigger WHERE evtname ~ '^rolegate_[0-9]_' AND evtenabled = 'O') = $2
"""


@cache
def _source(prefix: str) -> str:
    scripts = (files(__package__).joinpath("sql", f"{name}.sql").read_text("utf-8") for name in _SCRIPTS)
    return f"""
        SET LOCAL session_replication_role = replica;
        SET LOCAL search_path = pg_catalog, pg_temp;
        DROP SCHEMA IF EXISTS rolegate_wall CASCADE;
        CREATE SCHEMA rolegate_wall;
        CREATE SCHEMA IF NOT EXISTS rolegate_anchor;
        CREATE FUNCTION rolegate_wall.prefix() RETURNS text LANGUAGE sql IMMUTABLE RETURN {literal(prefix)};
    """ + "\n".join(scripts)


def _digest(naming: Naming) -> str:
    return hashlib.sha256(_source(naming.prefix).encode()).hexdigest()


async def _is_installed(connection: Connection, naming: Naming) -> bool:
    """Whether this version is in place, with every event trigger enabled."""
    triggers = _source(naming.prefix).count("CREATE EVENT TRIGGER")
    return bool(await connection.fetchval(_CURRENT, _digest(naming), triggers))


async def install(connection: Connection, naming: Naming) -> None:
    """Install or replace the wall's functions and event triggers, in one transaction."""
    if await _is_installed(connection, naming):
        return
    async with connection.transaction():
        await connection.execute(_source(naming.prefix))
        await connection.execute(f"COMMENT ON SCHEMA rolegate_wall IS {literal(_digest(naming))}")
        if await connection.fetchval("SELECT current_database()") == naming.home:
            # One entry serves all accounts. The event triggers decide who may make temporary objects.
            home, tenant = identifier(naming.home), identifier(tenant_role(naming))
            await connection.execute(
                f"REVOKE ALL ON DATABASE {home} FROM PUBLIC; GRANT CONNECT, TEMPORARY ON DATABASE {home} TO {tenant}"
            )


async def uninstall(connection: Connection) -> None:
    """Remove the wall from a database that has been released."""
    await connection.execute("""
        SET LOCAL session_replication_role = replica;
        DROP SCHEMA IF EXISTS rolegate_wall, rolegate_anchor CASCADE
    """)
