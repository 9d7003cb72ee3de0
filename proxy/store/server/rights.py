"""The rights that a role needs in order to run Rolegate, if it is no superuser."""

import asyncpg

from proxy.runner import INIT
from proxy.store.errors import StartupError
from proxy.store.server.primary import Connection

_ORDINARY = """
    SELECT name FROM pg_roles r, LATERAL (VALUES
        ('LOGIN', rolcanlogin), ('INHERIT', rolinherit), ('CREATEROLE', rolcreaterole), ('CREATEDB', rolcreatedb),
        ('membership in pg_signal_backend', pg_has_role(r.oid, 'pg_signal_backend', 'USAGE'))) AS needed (name, held)
    WHERE rolname = $1 AND NOT held
"""
# It gives these to the role that runs the functions on sessions. Before PostgreSQL 16, CREATEROLE is enough.
_GRANTING = """
    SELECT 'ADMIN OPTION on ' || name FROM unnest('{pg_read_all_stats,pg_signal_backend}'::text[]) AS name
    WHERE current_setting('server_version_num')::integer >= 160000 AND NOT pg_has_role(name, 'USAGE WITH ADMIN OPTION')
"""
# No catalog tells of this right: each service has its own way to lend it.
_TRIAL = """
    CREATE FUNCTION pg_temp.rolegate_trial() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
    CREATE EVENT TRIGGER rolegate_trial ON sql_drop EXECUTE FUNCTION pg_temp.rolegate_trial()
"""


async def check_runner(connection: Connection, role: str) -> None:
    """For a role that `rolegate init` has prepared the server for, or is to."""
    _refuse(role, [row[0] for row in await connection.fetch(_ORDINARY, role)])


async def check_installer(connection: Connection, role: str) -> None:
    """For the connection's own role, where no superuser has installed anything."""
    missing = [row[0] for row in await connection.fetch(_ORDINARY, role)]
    own = [row[0] for row in await connection.fetch(_GRANTING)]
    trial = connection.transaction()
    await trial.start()
    try:
        await connection.execute(_TRIAL)
    except asyncpg.InsufficientPrivilegeError:
        own.append("the right to create event triggers")
    finally:
        await trial.rollback()
    _refuse(role, missing + own, f" (with a superuser at hand, run {INIT})" if own else "")


def _refuse(role: str, missing: list[str], advice: str = "") -> None:
    if missing:
        raise StartupError(f'role "{role}" lacks {", ".join(missing)}{advice}')
