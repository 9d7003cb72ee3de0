"""Puts the wall's SQL into an upstream database, and takes it out again."""

import hashlib
from functools import cache
from importlib.resources import files

from policy.sql.builtins import QUERY_FUNCTIONS
from proxy.naming import Naming
from proxy.runner import SILENCE_TRIGGERS, unseen
from proxy.wall import places
from proxy.wall.plan import tenant_role
from proxy.wall.upstream import Connection, identifier, literal

_SCRIPTS = (
    *("roles", "objects", "stewards", "adoption", "runner", "drift", "strays", "schemas", "transfers", "release"),
    *("drops", "ties", "triggers", "commit", "sequences", "borrowing"),
)

_CURRENT = """
    SELECT obj_description(to_regnamespace('rolegate_wall'), 'pg_namespace') IS NOT DISTINCT FROM $1
       AND (SELECT count(*) FROM pg_event_trigger WHERE evtname ~ '^rolegate_[0-9]_' AND evtenabled = 'O') = $2
"""


def self_contained(prefix: str) -> str:
    """The part that uses nothing else of Rolegate's: where objects hold code, and what links schemas."""
    constants = f"""
        CREATE FUNCTION rolegate_wall.prefix() RETURNS text LANGUAGE sql IMMUTABLE RETURN {literal(prefix)};
        CREATE FUNCTION rolegate_wall.query_functions() RETURNS name[] LANGUAGE sql IMMUTABLE
        RETURN '{{{",".join(sorted(QUERY_FUNCTIONS))}}}'::name[];
    """
    return "\n".join((constants, places.definitions(), _script("code"), _script("links")))


def _script(name: str) -> str:
    return files(__package__).joinpath("sql", f"{name}.sql").read_text("utf-8")


@cache
def _source(prefix: str) -> str:
    start = f"""
        SET LOCAL search_path = pg_catalog, pg_temp;
        DROP SCHEMA IF EXISTS rolegate_wall CASCADE;
        CREATE SCHEMA rolegate_wall;
        CREATE SCHEMA IF NOT EXISTS rolegate_anchor;
        CREATE FUNCTION rolegate_wall.silence_triggers() RETURNS void LANGUAGE plpgsql AS $$ {SILENCE_TRIGGERS} $$;
    """
    return "\n".join((start, self_contained(prefix), *map(_script, _SCRIPTS)))


def _digest(naming: Naming) -> str:
    return hashlib.sha256(_source(naming.prefix).encode()).hexdigest()


async def is_installed(connection: Connection, naming: Naming) -> bool:
    """Whether this version is in place, with every event trigger enabled."""
    triggers = _source(naming.prefix).count("CREATE EVENT TRIGGER")
    return bool(await connection.fetchval(_CURRENT, _digest(naming), triggers))


async def install(connection: Connection, naming: Naming) -> None:
    """Install or replace the wall's functions and event triggers, in one transaction. See also `proxy.trust`."""
    if await is_installed(connection, naming):
        return
    async with connection.transaction():
        await unseen(connection)
        await connection.execute(_source(naming.prefix))
        await connection.execute(f"COMMENT ON SCHEMA rolegate_wall IS {literal(_digest(naming))}")
        if await connection.fetchval("SELECT current_database()") == naming.home:
            # One entry serves all accounts. The event triggers decide who may make temporary objects.
            home, tenant = identifier(naming.home), identifier(tenant_role(naming))
            await connection.execute(f"REVOKE ALL ON DATABASE {home} FROM PUBLIC")
            if await connection.fetchval("SELECT rolegate_wall.is_closed()"):
                await connection.execute(f"GRANT CONNECT, TEMPORARY ON DATABASE {home} TO {tenant}")


async def uninstall(connection: Connection) -> None:
    """Remove the wall from a database that has been released."""
    await connection.execute("DROP SCHEMA IF EXISTS rolegate_wall, rolegate_anchor CASCADE")
