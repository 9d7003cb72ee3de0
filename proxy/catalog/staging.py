"""The part of the statements on extensions that takes a superuser. See sql/staging.sql."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

import asyncpg

from policy.errors import SqlError

if TYPE_CHECKING:
    from proxy.wall.upstream import Connection

# A restore, or an earlier release, leaves a superuser as the owner.
_ENTRUST = """
    SELECT rolegate_catalog.entrust_extension(e.name, d.account_id)
    FROM rolegate.extension e JOIN rolegate.database d ON d.id = e.database_id WHERE d.id = $1 AND NOT d.translated
"""


async def stage(connection: Connection, database: int, extensions: Sequence[Sequence[str]]) -> None:
    """Install extensions, each given with the schema that it is meant for, out of the tenant's reach."""
    async with _installing(connection):
        for extension, schema in extensions:
            await connection.execute("SELECT rolegate_catalog.stage_extension($1, $2, $3)", extension, schema, database)


async def entrust(connection: Connection, database: int) -> None:
    """Have the steward own the extensions that a database's account has created."""
    async with _installing(connection):
        await connection.execute(_ENTRUST, database)


@asynccontextmanager
async def _installing(connection: Connection) -> AsyncIterator[None]:
    try:
        async with connection.transaction():
            await connection.execute("SET LOCAL session_replication_role = replica")
            await connection.execute("LOCK rolegate.allowed_extension IN SHARE ROW EXCLUSIVE MODE")
            yield
    except asyncpg.PostgresError as error:
        unseen = (asyncpg.LockNotAvailableError, asyncpg.InvalidSchemaNameError, asyncpg.UndefinedObjectError)
        hint = "It is installed outside your transaction: commit its schema and the extensions that it requires first."
        raise SqlError(
            error.sqlstate or "XX000",
            f"could not install the extension: {error.message}",
            hint=hint if isinstance(error, unseen) else None,
        ) from None
