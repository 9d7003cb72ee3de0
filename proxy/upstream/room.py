"""Keeps one account from taking PostgreSQL's last connections.

PostgreSQL does the counting, so other workers and proxies, pooled and abandoned backends and direct connections are all
included. The more an account holds, the more it must leave free. So a second greedy account leaves some too.
"""

import asyncio
import weakref
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

import asyncpg

from policy.model import SYSTEM_ACCOUNT, Actor, fold
from proxy.store import UNREACHABLE, Store
from proxy.store.store import ROOT

_FOR_THE_STORE = 2
"""Kept free for administrative connections, with one more for each worker. A superuser's reserve counts towards it."""
_FOR_ROOT = 2

# Looking the arriving roles up puts them in this connection's caches. See lock_table.py.
_CENSUS = """
    WITH clients AS (
        SELECT usesysid, count(*) FROM pg_stat_get_activity(NULL)
        WHERE coalesce(backend_type = 'client backend', datid IS NOT NULL AND usesysid IS NOT NULL) GROUP BY usesysid
    )
    SELECT current_setting('max_connections')::integer - current_setting('superuser_reserved_connections')::integer
               - coalesce(current_setting('reserved_connections', true)::integer, 0) - sum(count)::integer,
           current_setting('superuser_reserved_connections')::integer * current_setting('is_superuser')::boolean::int,
           (SELECT greatest(count(*), 1) FROM rolegate.worker WHERE expires_at > now()),
           array_agg(coalesce(pg_get_userbyid(usesysid), '')), array_agg(count),
           (SELECT count(pg_get_userbyid(to_regrole(name))) + count(pg_has_role(to_regrole(name), 'USAGE'))
            FROM unnest($1::text[]) AS name)
    FROM clients
"""


class NoRoom(Exception):
    """The account may not have another backend now."""


@dataclass(frozen=True, slots=True)
class _Census:
    free: int
    """For roles that have no reserve."""
    store_reserve: int
    workers: int
    backends: Mapping[str, int]
    """By upstream role."""
    finished: int
    """How many of this worker's attempts to connect were over when it began."""

    def kept_free(self, held: int, *, root: bool) -> int:
        """How many connections must still be free once an account holds `held`."""
        for_the_store = max(_FOR_THE_STORE + self.workers - self.store_reserve, 0)
        wanted = for_the_store + (0 if root else _FOR_ROOT) + max(held - 1, 0).bit_length()
        # On a small server the whole reserve would leave next to nothing.
        most = max((self.free + sum(self.backends.values())) // 5, 1)
        return min(wanted, most - root)


class Room:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._begun = self._finished = 0
        self._turns: weakref.WeakValueDictionary[int, asyncio.Lock] = weakref.WeakValueDictionary()
        self._arriving: set[str] = set()
        self._counting = asyncio.Lock()
        self._next: asyncio.Task[_Census] | None = None

    @asynccontextmanager
    async def for_one(self, actor: Actor) -> AsyncIterator[None]:
        """Open one backend in the block. Raises NoRoom on entry, or on exit if the backend must be closed again."""
        census = await self._count(actor)
        # The other workers may each be opening as many backends that don't show yet.
        if self._fits(census, actor, (self._begun - census.finished + 1) * census.workers):
            async with self._attempt():
                yield
            return
        async with self._turns.setdefault(actor.account.id, asyncio.Lock()):
            if not self._fits(await self._count(actor), actor, 1):
                raise NoRoom
            async with self._attempt():
                yield
            if not self._fits(await self._count(actor), actor, 0):
                raise NoRoom

    @asynccontextmanager
    async def _attempt(self) -> AsyncIterator[None]:
        self._begun += 1
        try:
            yield
        finally:
            self._finished += 1

    def _fits(self, census: _Census, actor: Actor, more: int) -> bool:
        account = actor.account
        # Root is counted by itself, as applications may run in its account.
        root = fold(account.name) == SYSTEM_ACCOUNT and fold(account.users[actor.user].name) == ROOT
        users = (actor.user,) if root else account.users
        held = sum(count for role, count in census.backends.items() if self._store.naming.user_of(role) in users)
        return census.free - more >= census.kept_free(held + more, root=root)

    async def _count(self, actor: Actor) -> _Census:
        """A census that begins after this call. Logins that wait together share one."""
        self._arriving.add(self._store.naming.user(actor.user))
        if self._next is None:
            self._next = asyncio.create_task(self._take_census())
            # Every login that waited for it may have run out of time.
            self._next.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(self._next)

    async def _take_census(self) -> _Census:
        async with self._counting:
            arriving, self._arriving, self._next = self._arriving, set(), None
            finished = self._finished
            try:
                (row,) = await self._store.standing.fetch(_CENSUS, list(arriving))
            except asyncpg.InsufficientResourcesError as error:
                raise NoRoom from error
            except (*UNREACHABLE, asyncpg.PostgresError) as error:
                raise ConnectionError(f"could not count PostgreSQL's connections: {error}") from error
        free, store_reserve, workers, roles, counts, _ = row
        return _Census(free, store_reserve, workers, dict(zip(roles, counts, strict=True)), finished)
