"""Brings the second wall to an account's latest policy, one process at a time, so that it never moves backwards."""

import functools
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager

import asyncpg
import orjson

from policy.admin import tasks as admin_tasks
from policy.admin.tasks import Task
from policy.model import Account, AccountStatus
from proxy.store.changes.claims import Claim, Claims
from proxy.store.changes.eviction import Eviction
from proxy.store.errors import ClaimLost
from proxy.store.pauses import attempts
from proxy.store.server.pool import Pool, fence
from proxy.store.workers.lease import LEASE
from proxy.store.workers.replica import Replica

Wall = Callable[[int, Account | None, Sequence[Task]], Awaitable[bool]]

NOT_INSTALLED = (asyncpg.InvalidCatalogNameError, asyncpg.InvalidSchemaNameError, asyncpg.UndefinedTableError)
"""What a query gives in an upstream database that is gone, or not made yet."""

_STATE = """
    SELECT id, version, ticket, document, converged, upstreams,
           ARRAY(SELECT t.id FROM rolegate.task t WHERE t.account_id = a.id ORDER BY t.id) AS task_ids,
           ARRAY(SELECT t.task::text FROM rolegate.task t WHERE t.account_id = a.id ORDER BY t.id) AS tasks
    FROM rolegate.account a WHERE id = $1
"""
_BEHIND = "SELECT EXISTS (SELECT FROM rolegate.worker WHERE revision < $1 AND expires_at > clock_timestamp())"


class Convergence:
    def __init__(self, pool: Pool, claims: Claims, replica: Replica, eviction: Eviction, wall: Wall) -> None:
        self._pool = pool
        self._claims = claims
        self._replica = replica
        self._eviction = eviction
        self._wall = wall

    @asynccontextmanager
    async def hold(self, account_id: int) -> AsyncIterator[Claim]:
        """Keep everyone else from the account's wall. Once the claim is lost, the pool lends no connection."""
        async with self._claims.hold([f"wall:{account_id}"], None) as claim:
            token = fence.set(functools.partial(self._claims.confirm, claim))
            try:
                yield claim
            finally:
                fence.reset(token)

    async def run(self, account_id: int, *, again: bool = False, spared: int = 0) -> int | None:
        """Converge if the wall is behind, or `again` regardless, and announce it.

        Returns the revision that workers must reach, or None if something was locked and this must be called again.
        `spared` is the backend that made the change. Its session ends it, once the client has heard the outcome.
        """
        async with self.hold(account_id) as claim:
            rows = await self._pool.fetch(_STATE, account_id)
            if not rows or (rows[0]["converged"] >= rows[0]["version"] and not again):
                return await self.announce([])
            state = rows[0]
            # DDL that has committed by now is seen by this round, and needs no other.
            ddl = {name: await self._recent_ddl(name, account_id) for name in (self._pool.home, *state["upstreams"])}
            tasks = [admin_tasks.load(orjson.loads(task)) for task in state["tasks"]]
            account = self._replica.parse(state)
            tell_workers = functools.partial(self._tell_workers, account_id)
            evicted = await self._eviction.run(account_id, account, tell_workers, spared)
            # A backend that is slow to end must not keep the account's other revocations waiting.
            if not await self._wall(account_id, account, tasks) or not evicted:
                return None
            # A login that was under way may have got its backend before the wall barred its role.
            barring = account and (
                account.status is AccountStatus.SUSPENDED or any(u.locked for u in account.users.values())
            )
            if barring and not await self._eviction.run(account_id, account, tell_workers, spared):
                return None
            for database, ids in ddl.items():
                await self.forget_ddl(database, ids)
            revision: int | None = await self._pool.value(
                "SELECT rolegate.finish_wall($1, $2, $3, $4)",
                *(claim.ticket, account_id, state["version"], state["task_ids"]),
            )
            claim.release = False
            if revision is None:
                raise ClaimLost("the lock on the account was taken away")
            return revision

    async def announce(self, accounts: Sequence[int]) -> int:
        return int(await self._pool.value("SELECT rolegate.announce($1)", accounts))

    async def wait_for_workers(self, revision: int) -> None:
        # A worker reads the changes after each renewal, so whoever stays silent for a whole lease allows nothing.
        async for _ in attempts(LEASE):
            if not await self._pool.value(_BEHIND, revision):
                return

    async def forget_ddl(self, database: str, ids: Sequence[int]) -> None:
        if ids:
            await self._pool.fetch("DELETE FROM rolegate.recent_ddl WHERE id = ANY ($1)", ids, database=database)

    async def _tell_workers(self, account_id: int) -> None:
        await self.wait_for_workers(await self.announce([account_id]))

    async def _recent_ddl(self, database: str, account_id: int) -> list[int]:
        try:
            ids: list[int] = await self._pool.value(
                "SELECT ARRAY(SELECT id FROM rolegate.recent_ddl WHERE account_id = $1)", account_id, database=database
            )
        except NOT_INSTALLED:
            return []
        return ids
