"""The part of the statements on extensions that takes a superuser. See sql/staging.sql."""

from __future__ import annotations

import shlex
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

import asyncpg

from policy.errors import SqlError
from proxy.runner import unseen

if TYPE_CHECKING:
    from proxy.wall.upstream import Connection

# A restore, or an earlier release, leaves a superuser as the owner.
_NOT_ENTRUSTED = """
    SELECT e.name, d.account_id
    FROM rolegate.extension e JOIN rolegate.database d ON d.id = e.database_id JOIN pg_extension x ON x.extname = e.name
    WHERE d.id = $1 AND NOT d.translated AND pg_get_userbyid(x.extowner) <> rolegate_wall.steward(d.account_id)
"""
_STAGE = "SELECT rolegate_catalog.stage_extension($1, $2, $3)"
_DATABASE = "SELECT account_name, name, translated, rolegate_wall.is_closed() FROM rolegate.database WHERE id = $1"


async def stage(connection: Connection, database: int, extensions: Sequence[Sequence[str]]) -> None:
    """Install extensions, each given with the schema that it is meant for, out of the tenant's reach."""
    async with _installing(connection):
        for extension, schema in extensions:
            async with _naming_the_command(connection, database, extension, schema):
                await connection.execute(_STAGE, extension, schema, database)


async def entrust(connection: Connection, database: int) -> None:
    """Have the steward own the extensions that a database's account has created."""
    async with _installing(connection):
        for extension, account in await connection.fetch(_NOT_ENTRUSTED, database):
            async with _naming_the_command(connection, database, extension, None):
                await connection.execute("SELECT rolegate_catalog.entrust_extension($1, $2)", extension, account)


@asynccontextmanager
async def _naming_the_command(
    connection: Connection, database: int, extension: str, schema: str | None
) -> AsyncIterator[None]:
    account, name, shared, closed = (await connection.fetch(_DATABASE, database))[0]
    try:
        yield
    except asyncpg.InsufficientPrivilegeError:
        words = ["--account", account, "--database", name, "--extension", extension]
        words += ["--into", schema] if schema and not shared else []
        advice = f"The operator can run: rolegate stage-extension --upstream SUPERUSER_DSN {shlex.join(words)}"
        hint = advice if closed else "The operator can create or drop it over a direct connection."
        raise SqlError("42501", f'permission denied: extension "{extension}" takes a superuser', hint=hint) from None


@asynccontextmanager
async def _installing(connection: Connection) -> AsyncIterator[None]:
    try:
        async with connection.transaction():
            await unseen(connection)
            await connection.execute("LOCK rolegate.allowed_extension IN SHARE ROW EXCLUSIVE MODE")
            yield
    except asyncpg.PostgresError as error:
        uncommitted = (asyncpg.LockNotAvailableError, asyncpg.InvalidSchemaNameError, asyncpg.UndefinedObjectError)
        hint = "It is installed outside your transaction: commit its schema and the extensions that it requires first."
        raise SqlError(
            error.sqlstate or "XX000",
            f"could not install the extension: {error.message}",
            hint=hint if isinstance(error, uncommitted) else None,
        ) from None
