"""`rolegate stage-extension`: the superuser's part of a CREATE EXTENSION, where the proxy doesn't run as one."""

from collections.abc import Callable

from policy.errors import SqlError
from policy.wording import quote
from proxy.catalog import staging
from proxy.store import Store

# Required ones first.
_WITH_REQUIRED = """
    WITH RECURSIVE needed (name, depth) AS (
        SELECT $1::name, 0
        UNION
        SELECT unnest(v.requires), depth + 1
        FROM needed JOIN pg_available_extensions a USING (name) JOIN pg_available_extension_versions v USING (name)
        WHERE v.version = a.default_version
    )
    SELECT name FROM needed GROUP BY name ORDER BY max(depth) DESC
"""


async def stage_extension(
    store: Store, account: str, name: str, extension: str, schema: str, report: Callable[[str], None]
) -> None:
    owner = store.account_named(account)
    database = owner.database_named(name) if owner else None
    if database is None:
        raise SqlError("3D000", f'there is no account "{account}" with a database "{name}"')
    async with store.connect(store.naming.upstream_database(database)) as connection:
        if not await connection.fetchval("SELECT allowed FROM rolegate.allowed_extension WHERE name = $1", extension):
            raise SqlError("0A000", f'extension "{extension}" is not available, or not among serve\'s --extensions')
        names = [row[0] for row in await connection.fetch(_WITH_REQUIRED, extension)]
        await staging.stage(connection, database.id, [(each, schema) for each in names])
        await staging.entrust(connection, database.id)
    report(f"Extension {quote(extension)} is staged. The account can now run its statement again.")
