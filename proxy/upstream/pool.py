"""Idle upstream connections, reset and waiting for their user's next login."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from policy.errors import SqlError
from proxy.upstream.connection import UpstreamConnection, UpstreamError
from proxy.upstream.endpoint import Endpoint
from proxy.wire.messages import message, query

_ANSWER_TIMEOUT = 2.0
_SYNC = message(b"S")
_DISCARD = query("DISCARD ALL")


@dataclass(frozen=True, slots=True)
class Purpose:
    """A connection serves only logins of an equal purpose, because a reset returns to its startup packet."""

    account: int
    user: int
    database: int
    endpoint: Endpoint
    packet: bytes


@dataclass(frozen=True, slots=True)
class _Idle:
    purpose: Purpose
    reset: asyncio.Task[bool]
    expiry: asyncio.TimerHandle


class Pool:
    def __init__(self, capacity: int, idle_timeout: float) -> None:
        self.capacity = capacity
        self._idle_timeout = idle_timeout
        self._idle: dict[UpstreamConnection, _Idle] = {}  # oldest first

    def put(self, purpose: Purpose, connection: UpstreamConnection, is_clean: Callable[[], Awaitable[bool]]) -> None:
        """Start the reset at once, since the last session's locks and temporary tables must go now.

        `is_clean` answers for what a reset can't undo and the backend can't report.
        """
        loop = asyncio.get_running_loop()
        if self.capacity <= 0:
            connection.terminate()
            return
        while len(self._idle) >= self.capacity:
            self._drop(next(iter(self._idle)))
        self._idle[connection] = _Idle(
            purpose,
            loop.create_task(self._reset(connection, is_clean)),
            loop.call_later(self._idle_timeout, self._drop, connection),
        )

    async def take(self, purpose: Purpose) -> UpstreamConnection | None:
        """A clean connection that has just answered, if there is one."""
        while connection := next((one for one in reversed(self._idle) if self._idle[one].purpose == purpose), None):
            idle = self._idle.pop(connection)
            idle.expiry.cancel()
            try:
                if await idle.reset and await _exchange(connection, _SYNC, 1) is not None:
                    connection.stream.on_unasked = None
                    connection.turn += 1
                    return connection
            except asyncio.CancelledError:
                connection.close()
                raise
            connection.close()
            # What killed one has probably killed the others, and a login can't wait for each to time out.
            self.drop_where(lambda other: other == purpose)
        return None

    def drop_where(self, stale: Callable[[Purpose], bool]) -> None:
        for connection in [one for one, idle in self._idle.items() if stale(idle.purpose)]:
            self._drop(connection)

    async def _reset(self, connection: UpstreamConnection, is_clean: Callable[[], Awaitable[bool]]) -> bool:
        # DISCARD ALL leaves the seed of random() as the last session set it. It also leaves the backend's temporary
        # schema, which fixes temp_buffers and shows in current_schemas, so a connection that has one is given up.
        seed = secrets.randbits(52) / (1 << 52)
        rest = query(f"SELECT pg_catalog.pg_my_temp_schema(), pg_catalog.setseed('{seed!r}')")
        if (
            await _exchange(connection, _DISCARD + rest, 2) != [b"0"]
            or not await is_clean()
            or connection.stream.unread
        ):
            self._drop(connection)
            return False
        # All that an idle backend ever sends is its last words.
        connection.stream.on_unasked = lambda: self._drop(connection)
        return True

    def _drop(self, connection: UpstreamConnection) -> None:
        if idle := self._idle.pop(connection, None):
            idle.expiry.cancel()
            idle.reset.cancel()
            connection.terminate()


async def _exchange(connection: UpstreamConnection, request: bytes, replies: int) -> list[bytes] | None:
    """The values in the last of the replies, or None if the connection is of no more use."""
    try:
        async with asyncio.timeout(_ANSWER_TIMEOUT):
            connection.stream.write(request)
            for _ in range(replies - 1):
                await connection.until_ready()
            return await connection.until_ready()
    except (OSError, UpstreamError, SqlError):
        return None
