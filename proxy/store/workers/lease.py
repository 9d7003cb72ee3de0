"""A worker's lease: its right to decide from its own copy of the policy.

A worker records a renewal, then reads the changes, and only then uses the new lease. A change is written first, and
then waits for the recorded leases. So either the change waits for the worker, or the worker has read the change.
Notifications only make that quicker.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

import asyncpg

from proxy.store.errors import UNREACHABLE, StartupError, reason
from proxy.store.server import migrations
from proxy.store.server.pool import STATEMENT_TIMEOUT, Pool
from proxy.store.server.primary import Connection
from proxy.store.workers.replica import Replica, tell

log = logging.getLogger(__name__)

LEASE = 5.0
_MARGIN = 0.1
"""A worker stops this much early: clocks drift, and a decision takes a moment to reach PostgreSQL."""
_RENEW_EVERY = 1.0
_RECONNECT_PAUSE = 0.25

# This commit is flushed and replicated, so the lease is known after a crash or a failover.
_RENEW = f"""
    INSERT INTO rolegate.worker AS w
    SELECT $1::text, 0, clock_timestamp() + interval '{LEASE} s' WHERE to_regclass('rolegate.upgrading') IS NULL
    ON CONFLICT (name) DO UPDATE
    SET expires_at = excluded.expires_at, revision = CASE WHEN $2 THEN 0 ELSE w.revision END
    RETURNING rolegate.channel(), (SELECT version FROM rolegate.format WHERE part = 'home'),
              NOT EXISTS (SELECT FROM rolegate.worker WHERE name < $1 AND expires_at > now() + interval '3 s')
"""
_ACKNOWLEDGE = """
    UPDATE rolegate.worker SET revision = $2 WHERE name = $1 RETURNING set_config('synchronous_commit', 'off', true)
"""


class Lease:
    def __init__(self, pool: Pool, replica: Replica, channel: str) -> None:
        self.until = 0.0
        self.confirmed = time.monotonic()
        """When the copy of the policy was last known to be current."""
        self.connected = False
        self.on_duty = False
        """Whether this is the first of the healthy workers, who does the janitor's rounds."""
        self.on_hint: list[Callable[[str], None]] = []
        self.on_connect: list[Callable[[None], None]] = []
        """Hints may have been missed."""
        self._pool = pool
        self._replica = replica
        self._channel = channel
        self._woken = asyncio.Event()
        self._renewed = asyncio.Event()
        self._complaint = ""
        self._major: int | None = None

    @property
    def valid(self) -> bool:
        return time.monotonic() < self.until

    async def wait(self, timeout: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not self.valid:
                    self._renewed.clear()
                    await self._renewed.wait()
        return self.valid

    async def keep(self) -> None:
        """Hold the lease until cancelled, through restarts and failovers."""
        self._replica.followed = True
        primary = self._pool.primary
        while True:
            connection = None
            try:
                address = primary.address
                connection = await primary.find(self._pool.home)
                if primary.address != address:
                    log.warning("the primary is now %s:%d", *primary.address)
                    self._pool.reset(busy=True)
                await self._follow(connection)
            except Exception as error:
                if reason(error) != self._complaint:
                    expected = isinstance(error, (*UNREACHABLE, StartupError, asyncpg.PostgresError))
                    log.warning("lost the policy store: %s", reason(error), exc_info=not expected)
                self._complaint = reason(error)
                # Where one connection has gone silent, the others would wait for ever.
                self._pool.reset(busy=isinstance(error, TimeoutError))
            finally:
                self.connected = self.on_duty = False
                if connection is not None:
                    connection.terminate()
            await asyncio.sleep(_RECONNECT_PAUSE)

    async def give_up(self) -> None:
        """Stop allowing, and then spare changes the wait. `keep` must have ended, or be the caller."""
        self.until = 0.0
        with suppress(*UNREACHABLE, asyncpg.PostgresError):
            async with asyncio.timeout(1):
                await self._pool.fetch("DELETE FROM rolegate.worker WHERE name = $1", self._pool.primary.name)

    async def _follow(self, connection: Connection) -> None:
        async def fetch(sql: str, *arguments: object) -> list[asyncpg.Record]:
            async with asyncio.timeout(STATEMENT_TIMEOUT):
                return await connection.fetch(sql, *arguments)

        name = self._pool.primary.name
        major = connection.get_server_version().major
        self._major = self._major or major
        if major != self._major:  # What this process knows of the built-ins is another version's.
            self.until = 0.0
            raise StartupError(f"the upstream is now PostgreSQL {major}: restart this proxy")
        connection.add_termination_listener(lambda _: self._woken.set())
        async with asyncio.timeout(STATEMENT_TIMEOUT):
            await connection.add_listener(self._channel, self._hear)
        tell(self.on_connect, None)
        renewed = float("-inf")
        acknowledged = None
        while True:
            self._woken.clear()
            began = time.monotonic()
            if began >= renewed + _RENEW_EVERY:
                if not (renewal := await fetch(_RENEW, name, not self.connected)):
                    await self.give_up()
                    raise StartupError("rolegate pre-upgrade has run: nothing is served until the next rolegate serve")
                channel, version, self.on_duty = renewal[0]
                self._check(channel, version)
                renewed = began
            after_gap = not (self.connected and self.valid)
            await self._replica.catch_up(fetch, compare_all=after_gap)
            self.until, self.confirmed, self.connected = renewed + LEASE - _MARGIN, began, True
            self._renewed.set()
            if after_gap or acknowledged != self._replica.revision:
                acknowledged = self._replica.revision
                await fetch(_ACKNOWLEDGE, name, acknowledged)
            if self._complaint:
                log.warning("the policy store is back")
                self._complaint = ""
            with suppress(TimeoutError):
                async with asyncio.timeout(renewed + _RENEW_EVERY - time.monotonic()):
                    await self._woken.wait()

    def _check(self, channel: str, version: int) -> None:
        try:
            if channel != self._channel:
                raise StartupError(f'database "{self._pool.home}" now holds another installation: restart this proxy')
            migrations.require_known(migrations.HOME, version, self._pool.home)
        except StartupError:
            self.until = 0.0
            raise

    def _hear(self, _connection: object, _pid: int, _channel: str, payload: object) -> None:
        if payload == "policy":
            self._woken.set()
        else:
            tell(self.on_hint, str(payload))
