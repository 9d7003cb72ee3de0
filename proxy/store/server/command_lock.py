"""A lock that an operator's command holds from start to end, on a connection of its own."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from policy.errors import SqlError
from proxy.store.errors import UNREACHABLE
from proxy.store.server.pool import STATEMENT_TIMEOUT, Pool, fence

Confirm = Callable[[], Awaitable[None]]
"""Raises SqlError unless the lock is still held."""

_POLL = 0.1


@asynccontextmanager
async def hold(pool: Pool, key: int, on_wait: Callable[[], None]) -> AsyncIterator[Confirm]:
    """Once the lock is lost, the pool's connections in use are closed and it lends no more."""
    connection, turn = await pool.primary.connect(pool.home), asyncio.Lock()

    async def confirm() -> None:
        with suppress(*UNREACHABLE):
            async with turn:
                await connection.execute("SELECT", timeout=STATEMENT_TIMEOUT)
                return
        raise _lost()

    def stop_work(_: object) -> None:
        pool.reset(busy=True)

    token = fence.set(confirm)
    try:
        await connection.execute("SET ROLE NONE")
        # A statement that waited would keep a snapshot, and so hold up tenants' concurrent index builds.
        if not await connection.fetchval("SELECT pg_try_advisory_lock($1)", key):
            on_wait()
            while not await connection.fetchval("SELECT pg_try_advisory_lock($1)", key):
                await asyncio.sleep(_POLL)
        connection.add_termination_listener(stop_work)
        yield confirm
    except UNREACHABLE as error:
        if connection.is_closed():
            raise _lost() from error
        raise
    finally:
        fence.reset(token)
        connection.remove_termination_listener(stop_work)
        connection.terminate()


def _lost() -> SqlError:
    return SqlError("08006", "the connection that held this command's lock was lost", hint="run the same command again")
