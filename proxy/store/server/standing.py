"""An administrative connection that is kept, for questions that must be answered when no new one could be opened."""

import asyncio

import asyncpg

from proxy.store.server.dsn import Address
from proxy.store.server.pool import STATEMENT_TIMEOUT
from proxy.store.server.primary import Connection, Primary


class StandingConnection:
    def __init__(self, primary: Primary, database: str) -> None:
        self._primary = primary
        self._database = database
        self._connection: Connection | None = None
        self._address: Address | None = None
        self._turn = asyncio.Lock()

    async def fetch(self, sql: str, *arguments: object) -> list[asyncpg.Record]:
        """Run one short statement. An error from PostgreSQL leaves the connection open."""
        async with self._turn, asyncio.timeout(STATEMENT_TIMEOUT):
            if self._connection is None or self._connection.is_closed() or self._address != self._primary.address:
                self.close()
                self._address = self._primary.address
                self._connection = await self._primary.connect(self._database)
            try:
                return await self._connection.fetch(sql, *arguments)
            except BaseException as error:
                if not isinstance(error, asyncpg.PostgresError):
                    self.close()
                raise

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.terminate()
