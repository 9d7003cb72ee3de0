"""Hears of DDL, from the event triggers' notifications.

Those don't leave their database. So a worker listens in another upstream database too, for as long as it is in use.
"""

import asyncio
import time
import weakref
from collections.abc import Callable
from contextlib import suppress

import asyncpg

from proxy.naming import Naming
from proxy.store.errors import UNREACHABLE
from proxy.store.server.pool import STATEMENT_TIMEOUT, Pool
from proxy.store.server.primary import Connection
from proxy.store.workers.replica import Replica, tell

_ROUND = 1.0
_LINGER = 15.0
_IN_USE = "SELECT DISTINCT datname FROM pg_stat_activity WHERE datname = ANY ($1) AND starts_with(usename, $2)"


class DdlNews:
    def __init__(self, pool: Pool, replica: Replica, naming: Naming, channel: str) -> None:
        self.on_catalog: list[Callable[[int | None], None]] = []
        self._pool = pool
        self._replica = replica
        self._naming = naming
        self._channel = channel
        self._used: dict[str, float] = {}
        self._listeners: dict[str, Connection] = {}
        self._opening: weakref.WeakValueDictionary[str, asyncio.Lock] = weakref.WeakValueDictionary()

    def hear(self, payload: str) -> None:
        """The payload is a database's id, or empty for any."""
        if not payload or payload.isdecimal():
            tell(self.on_catalog, int(payload) if payload else None)

    def start_over(self, _: None = None) -> None:
        """After a lost connection, the listeners may be deaf or on a former primary."""
        self._close_listeners()
        tell(self.on_catalog, None)

    async def watch(self, upstream: str) -> None:
        if upstream == self._naming.home:
            return
        self._used[upstream] = time.monotonic()
        async with self._opening.setdefault(upstream, asyncio.Lock()):
            if upstream not in self._listeners or self._listeners[upstream].is_closed():
                with suppress(*UNREACHABLE, asyncpg.PostgresError):  # The next round tries again.
                    self._listeners[upstream] = await self._listen(upstream)
                self._forget(upstream)

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_ROUND)
                if self._used:
                    with suppress(*UNREACHABLE, asyncpg.PostgresError):
                        await self._round()
        finally:
            self._close_listeners()

    async def _round(self) -> None:
        for (upstream,) in await self._pool.fetch(_IN_USE, list(self._used), f"{self._naming.prefix}_"):
            await self.watch(upstream)
        for upstream, used in list(self._used.items()):
            if time.monotonic() > used + _LINGER:
                del self._used[upstream]
                if listener := self._listeners.pop(upstream, None):
                    listener.terminate()
                self._forget(upstream)

    async def _listen(self, upstream: str) -> Connection:
        connection = await self._pool.primary.connect(upstream)
        try:
            async with asyncio.timeout(STATEMENT_TIMEOUT):
                await connection.add_listener(self._channel, self._notified)
        except BaseException:
            connection.terminate()
            raise
        return connection

    def _notified(self, _connection: object, _pid: int, _channel: str, payload: object) -> None:
        self.hear(str(payload))

    def _forget(self, upstream: str) -> None:
        """Report DDL in every database there, as some may have gone unheard."""
        for account in list(self._replica.accounts.values()):
            for database in account.databases.values():
                if self._naming.upstream_database(database) == upstream:
                    tell(self.on_catalog, database.id)

    def _close_listeners(self) -> None:
        while self._listeners:
            self._listeners.popitem()[1].terminate()
