"""The store's format. File N of a part takes that part from version N - 1 to N, and is never edited once released."""

from functools import cache
from importlib.resources import files

from proxy.runner import unseen
from proxy.store.errors import StartupError
from proxy.store.server.primary import Connection, has_own_schemas

LOCAL = "local"
"""The part that every upstream database has."""
HOME = "home"


@cache
def scripts(part: str) -> tuple[str, ...]:
    found = (file for file in (files("proxy.store") / "migrations").iterdir() if file.name.startswith(f"{part}_"))
    return tuple(file.read_text("utf-8") for file in sorted(found, key=lambda file: file.name))


def require_known(part: str, version: int, database: str) -> None:
    if version > len(scripts(part)):
        raise StartupError(
            f'database "{database}" was written by a newer Rolegate ({part} format {version}; '
            f"this one knows up to {len(scripts(part))}): upgrade this proxy"
        )


async def versions(connection: Connection, database: str) -> dict[str, int]:
    """The version of each installed part. Refuses a schema that isn't Rolegate's, and a newer format."""
    if not await has_own_schemas(connection, database):
        return {}
    installed = {row[0]: row[1] for row in await connection.fetch("SELECT part, version FROM rolegate.format")}
    for part, version in installed.items():
        require_known(part, version, database)
    return installed


async def migrate(connection: Connection, part: str, installed: int) -> None:
    """Bring a part up to date. The caller has a transaction open, and holds the installation lock."""
    missing = scripts(part)[installed:]
    if not missing:
        return
    # Event triggers, Rolegate's own among them, must not see tables that are half made.
    await unseen(connection)
    for script in missing:
        await connection.execute(script)
    await connection.execute(
        "INSERT INTO rolegate.format VALUES ($1, $2) ON CONFLICT (part) DO UPDATE SET version = excluded.version",
        part,
        len(scripts(part)),
    )
