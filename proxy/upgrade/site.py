"""An installation as pre-upgrade and the rebuilding reach it, which is without a store.

The table `rolegate.upgrading` in the home database keeps workers from their leases. The view `rolegate.taken_apart`
in a database keeps everything else from installing there.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from importlib.resources import files

import asyncpg

from proxy.naming import Naming
from proxy.runner import Authority, TakesSuperuser, unseen
from proxy.store.errors import StartupError
from proxy.store.keys import Keys
from proxy.store.server import installation, migrations
from proxy.store.server.primary import Connection, Primary

# A name may be in any encoding.
_DATABASES = r"""
    SELECT replace(datname, '\', '\\')::bytea,
           datname IN (SELECT upstream FROM rolegate.database) OR starts_with(datname, $1)
    FROM pg_database WHERE datname <> current_database() AND datname <> 'template0' ORDER BY datname
"""


@dataclass(frozen=True, slots=True)
class Site:
    primary: Primary
    naming: Naming
    keys: Keys
    authority: Authority
    home: Connection

    @classmethod
    @asynccontextmanager
    async def open(cls, primary: Primary, home: str, refusal: str) -> AsyncIterator["Site"]:
        """Waits for any other pre-upgrade or rebuilding. `refusal` is for a role that doesn't own Rolegate's SQL."""
        naming, keys, authority = await installation.open_home(primary, home, create=False)
        if authority.closed and not authority.superuser:
            raise TakesSuperuser(refusal)
        primary.is_elevated = lambda database: True
        connection = await primary.connect(home)
        try:
            await connection.execute("SET lock_timeout = 0")
            await connection.execute("SELECT pg_advisory_lock($1)", keys.install_lock ^ 1)
            await connection.execute("RESET lock_timeout")
            yield cls(primary, naming, keys, authority, connection)
        finally:
            connection.terminate()

    async def other_databases(self) -> list[str]:
        """All that this installation is in. A dropped account leaves it in an adopted one that no policy names."""
        found = []
        for spelling, expected in await self.home.fetch(_DATABASES, f"{self.naming.prefix}_"):
            name = spelling.decode(errors="replace")
            try:
                async with self.connect(name) as connection:
                    if await migrations.versions(connection, name) and await connection.fetchval(
                        "SELECT prefix = $1 FROM rolegate.secret", self.naming.prefix
                    ):
                        found.append(name)
            except (asyncpg.PostgresError, StartupError) as error:
                if expected:
                    raise StartupError(f'could not use database "{name}": {error}') from error
        return found

    @asynccontextmanager
    async def connect(self, database: str) -> AsyncIterator[Connection]:
        connection = await self.primary.connect(database)
        try:
            yield connection
        finally:
            connection.terminate()

    @asynccontextmanager
    async def changing(self, database: str) -> AsyncIterator[Connection]:
        """One transaction that no event trigger sees, with the functions of sql/tools.sql."""
        try:
            async with self.connect(database) as connection, connection.transaction():
                await unseen(connection)
                await installation.lock(connection, database, self.keys)
                await connection.execute(script("tools"))
                yield connection
        except asyncpg.PostgresError as error:
            raise StartupError(f'database "{database}" was left as it was: {error}') from error

    async def install(self, connection: Connection, database: str) -> None:
        await installation.install(connection, database, self.naming, self.keys, mend=True)


async def is_upgrading(home: Connection) -> bool:
    return bool(await home.fetchval("SELECT to_regclass('rolegate.upgrading') IS NOT NULL"))


def script(name: str) -> str:
    return files(__package__).joinpath("sql", f"{name}.sql").read_text("utf-8")
