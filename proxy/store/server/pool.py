"""The administrative connections of one process.

There are two lanes, so that the store's own short statements never queue behind work that waits for a tenant's lock.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import Any

import asyncpg

from proxy.store.server.primary import Connection, Primary

STATEMENT_TIMEOUT = 4.0
"""After this long without an answer to a short statement, the connection is taken for dead."""
_SHORT_LANE = 2
_LONG_LANE = 3
_MAX_IDLE = 2
_IDLE_TIMEOUT = 10.0

fence: ContextVar[Callable[[], Awaitable[None]] | None] = ContextVar("fence", default=None)
"""Called before a connection is lent. It raises if the borrower has lost the lock under which it works."""
_borrower: ContextVar[asyncio.Task[Any] | None] = ContextVar("borrower", default=None)


class Pool:
    def __init__(self, primary: Primary, home: str) -> None:
        self.primary = primary
        self.home = home
        self._short = asyncio.Semaphore(_SHORT_LANE)
        self._long = asyncio.Semaphore(_LONG_LANE)
        self._idle: dict[Connection, tuple[str, asyncio.TimerHandle]] = {}
        self._busy: set[Connection] = set()
        self._closed = False

    async def fetch(self, sql: str, *arguments: object, database: str | None = None) -> list[asyncpg.Record]:
        """Run one short statement, by default in the home database."""
        async with self._short, asyncio.timeout(STATEMENT_TIMEOUT), self._lend(database or self.home) as connection:
            return await connection.fetch(sql, *arguments)

    async def value(self, sql: str, *arguments: object, database: str | None = None) -> Any:
        rows = await self.fetch(sql, *arguments, database=database)
        return rows[0][0] if rows else None

    @asynccontextmanager
    async def connect(self, database: str) -> AsyncIterator[Connection]:
        """A connection for longer work. Nested calls share the outermost one's place in the lane."""
        async with self._place(), self._lend(database) as connection:
            if check := fence.get():
                await check()
            try:
                yield connection
                if not connection.is_closed() and not connection.is_in_transaction():
                    await connection.execute("RESET ROLE; RESET ALL; SELECT pg_advisory_unlock_all()")
            except BaseException:
                connection.terminate()
                raise

    def reset(self, *, busy: bool) -> None:
        """Close the idle connections, and if `busy` those in use too."""
        for connection in list(self._idle):
            self._retire(connection)
        if busy:
            for connection in list(self._busy):
                connection.terminate()

    def close(self) -> None:
        self._closed = True
        self.reset(busy=True)

    @asynccontextmanager
    async def _place(self) -> AsyncIterator[None]:
        if _borrower.get() is asyncio.current_task():
            yield
            return
        async with self._long:
            token = _borrower.set(asyncio.current_task())
            try:
                yield
            finally:
                _borrower.reset(token)

    @asynccontextmanager
    async def _lend(self, database: str) -> AsyncIterator[Connection]:
        if self._closed:
            raise ConnectionError("the policy store is closed")
        address = self.primary.address
        connection = self._take(database) or await self.primary.connect(database)
        self._busy.add(connection)
        try:
            yield connection
        except BaseException as error:
            if not isinstance(error, asyncpg.LockNotAvailableError):
                connection.terminate()
            raise
        finally:
            self._busy.discard(connection)
            outdated = self._closed or address != self.primary.address
            if outdated or connection.is_closed() or connection.is_in_transaction():
                connection.terminate()
            else:
                self._keep(connection, database)

    def _take(self, database: str) -> Connection | None:
        for connection, (its_database, timer) in reversed(list(self._idle.items())):
            if its_database == database:
                timer.cancel()
                del self._idle[connection]
                if not connection.is_closed():
                    return connection
        return None

    def _keep(self, connection: Connection, database: str) -> None:
        timer = asyncio.get_running_loop().call_later(_IDLE_TIMEOUT, self._retire, connection)
        self._idle[connection] = database, timer
        # A change in another upstream database goes back and forth between that one and home.
        alike = [other for other, (name, _) in self._idle.items() if (name == self.home) == (database == self.home)]
        if len(alike) > _MAX_IDLE:
            self._retire(alike[0])

    def _retire(self, connection: Connection) -> None:
        self._idle.pop(connection)[1].cancel()
        connection.terminate()
