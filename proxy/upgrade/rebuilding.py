"""Puts back what pre-upgrade took apart, on a newer server or on the same one."""

import logging

import asyncpg

from proxy.runner import INIT
from proxy.store.errors import UNREACHABLE
from proxy.store.server.dsn import Dsn
from proxy.store.server.installation import is_taken_apart
from proxy.store.server.primary import Connection, Primary
from proxy.upgrade import memberships
from proxy.upgrade.site import Site, is_upgrading, script
from proxy.wall.delegation import delegate

log = logging.getLogger(__name__)

# Taking a version back has each account converged, which gives its users their logins again.
_RESUME = """
    UPDATE rolegate.account SET converged = least(converged, version - 1) WHERE document IS NOT NULL;
    DROP TABLE rolegate.upgrading
"""
_ENTRUST = "SELECT rolegate_catalog.entrust_extension(key::name, value::bigint) FROM json_each_text($1)"


async def rebuild(dsn: str, home: str) -> None:
    """Does nothing unless pre-upgrade has run. Open the store afterwards."""
    primary = Primary(Dsn.parse(dsn))
    if not await _is_due(primary, home):
        return
    async with Site.open(
        primary, home, f"the upstream is prepared for a major upgrade: to end that, run {INIT}"
    ) as site:
        if not await is_upgrading(site.home):
            return
        log.warning("rebuilding what rolegate pre-upgrade took apart")
        await memberships.restore(site)
        # The home database goes last, so that a store opens only when all are whole.
        for database in (*await site.other_databases(), home):
            async with site.changing(database) as connection:
                if await is_taken_apart(connection):
                    await _put_together(site, connection, database)
                if database == home:
                    await connection.execute(_RESUME)


async def _is_due(primary: Primary, home: str) -> bool:
    try:
        connection = await primary.find(home)
    except (*UNREACHABLE, asyncpg.PostgresError):
        return False  # Opening the store will create the home database, or say what is wrong.
    try:
        return await is_upgrading(connection)
    finally:
        connection.terminate()


async def _put_together(site: Site, connection: Connection, database: str) -> None:
    extensions = await connection.fetchval("SELECT extensions FROM rolegate.taken_apart")
    await connection.execute(script("put_together"))
    await site.install(connection, database)
    await connection.execute(script("old_views"))
    if site.authority.delegated:  # A superuser's proxy does this when an account needs it, but the runner can't.
        await connection.execute(_ENTRUST, extensions)
    if database == site.naming.home:  # From PostgreSQL 16 on, the runner needs a grant for each role that it manages.
        await delegate(connection, is_home=True)
    for dependent, column in await connection.fetch("SELECT * FROM pg_temp.lost_columns()"):
        log.warning('in database "%s", %s reads %s, which this version lacks: it is null', database, dependent, column)
