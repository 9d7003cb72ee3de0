"""What adoption and release ask of the DSN's user."""

import asyncpg

from policy.errors import SqlError
from proxy.runner import TakesSuperuser, unseen
from proxy.store import Store

_FOREIGN_OWNERS = """
    SELECT string_agg(DISTINCT owner::regrole::text, ', '), quote_ident(current_user) FROM (
        SELECT datdba FROM pg_database WHERE datname = current_database()
        UNION ALL
        SELECT refobjid FROM pg_shdepend JOIN pg_database d ON d.oid = dbid AND datname = current_database()
        WHERE deptype = 'o' AND NOT EXISTS (
            SELECT FROM pg_depend p
            WHERE (p.classid, p.objid, p.deptype) = (pg_shdepend.classid, pg_shdepend.objid, 'e'))
    ) AS owners (owner) WHERE NOT pg_has_role(owner, 'USAGE')
"""


def take_up(store: Store, command: str, database: str) -> None:
    """Where a superuser has closed the catalog, only a superuser can close or open another database's."""
    if store.authority.closed and not store.authority.superuser:
        raise TakesSuperuser(f"this takes a superuser: run rolegate {command} --upstream SUPERUSER_DSN ...")
    if database != store.naming.home:
        store.elevate(database)


async def check_without_superuser(store: Store, database: str, *, whole: bool) -> None:
    if store.authority.closed:
        return
    if not whole:
        raise SqlError("0A000", "without a superuser the catalog stays open, so a database can be adopted only whole")
    async with store.connect(database) as connection, connection.transaction():
        owners, runner = (await connection.fetch(_FOREIGN_OWNERS))[0]
        if owners:
            hint = f"first run: GRANT {owners} TO {runner}"
            raise SqlError("42501", "without a superuser, adoption takes the rights of all the owners there", hint=hint)
        try:
            await unseen(connection)
        except asyncpg.InsufficientPrivilegeError as error:
            raise SqlError("42501", str(error), hint="drop or disable those triggers") from None
