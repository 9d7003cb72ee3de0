"""Finishes what others left half done. One worker at a time does the rounds, though two at once would do no harm."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Hashable, Iterable
from datetime import datetime
from functools import partial
from typing import Any

from proxy.runner import TakesSuperuser
from proxy.store.changes.claims import Claims
from proxy.store.changes.convergence import NOT_INSTALLED, Convergence
from proxy.store.changes.outbox import Outbox
from proxy.store.changes.pruning import Pruner
from proxy.store.errors import UNREACHABLE, reason
from proxy.store.server.pool import Pool
from proxy.store.workers.backends import Backends

log = logging.getLogger(__name__)

_ROUND = 0.5
_SWEEP_EVERY = 2.0
_PURGE_EVERY = 120.0
_AFTER_FAILURE = 5.0
_MAX_JOBS = 64

# The worker that made a change gets a moment to converge it.
_BEHIND = """
    SELECT id FROM rolegate.account
    WHERE converged < version AND changed_at < now() - $1::float8 * interval '1 s'
      AND NOT EXISTS (SELECT FROM rolegate.claim WHERE 'wall:' || id = ANY (names))
"""
_UNSETTLED = """
    SELECT id, upstreams, converged_at,
           NOT EXISTS (SELECT FROM pg_stat_activity WHERE datname = ANY (upstreams) AND xact_start <= converged_at)
           AND NOT EXISTS (SELECT FROM pg_prepared_xacts WHERE database = ANY (upstreams)) AS quiet
    FROM rolegate.account WHERE unsettled
"""
_RECENT_DDL = "SELECT account_id, min(began), array_agg(id) FROM rolegate.recent_ddl GROUP BY account_id"
_WALLS = "SELECT id, converged_at, converged < version FROM rolegate.account WHERE id = ANY ($1)"
_PURGES = (
    "DELETE FROM rolegate.worker WHERE expires_at < now() - interval '1 min'",
    "DELETE FROM rolegate.message WHERE sent_at < now() - interval '1 min'",
    # A worker that missed the drop has lost its lease since, and then compares all accounts.
    """DELETE FROM rolegate.account
       WHERE document IS NULL AND converged = version AND converged_at < now() - interval '1 min'""",
)


class Janitor:
    def __init__(
        self, pool: Pool, claims: Claims, outbox: Outbox, convergence: Convergence, pruner: Pruner, backends: Backends
    ) -> None:
        self.chores: list[Callable[[], Coroutine[Any, Any, object]]] = [partial(pruner.run, everywhere=True)]
        """Done with each purge."""
        self._pruner = pruner
        self._backends = backends
        self._pool = pool
        self._claims = claims
        self._outbox = outbox
        self._convergence = convergence
        self._jobs: dict[Hashable, asyncio.Task[None]] = {}
        self._swept = self._purged = time.monotonic()

    async def recover(self, outdated: Iterable[int] = ()) -> None:
        """At start. What can't be done now is left to the rounds: one account must not keep the proxy down.

        It waits its turn for the `outdated` accounts, at which an older proxy may be trying in vain.
        """
        for ticket, outboxes in await self._claims.abandoned():
            await _logging_failure(self._claims.take_away(ticket, outboxes))
        for account_id in sorted({*outdated, *(row[0] for row in await self._pool.fetch(_BEHIND, 0))}):
            await _logging_failure(self._convergence.run(account_id))

    async def run(self, on_duty: Callable[[], bool]) -> None:
        try:
            while True:
                await asyncio.sleep(_ROUND)
                if on_duty():
                    await _logging_failure(self.round())
                # Only a worker that uses a database is sure to hear of DDL there, so this is everyone's duty.
                if self._pruner.has_work:
                    self._begin("prune", self._pruner.run)
        finally:
            jobs = list(self._jobs.values())
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)

    async def round(self) -> None:
        for ticket, outboxes in await self._claims.abandoned():
            self._begin(ticket, partial(self._claims.take_away, ticket, outboxes))
        for (account_id,) in await self._pool.fetch(_BEHIND, _ROUND):
            self._begin(account_id, partial(self._convergence.run, account_id))
        await self._check_ddl(self._pool.home)
        self._begin("other databases", self._check_other_databases)
        if time.monotonic() > self._swept + _SWEEP_EVERY:
            self._swept = time.monotonic()
            self._begin("abandoned backends", self._backends.end_abandoned)
        if time.monotonic() > self._purged + _PURGE_EVERY:
            self._purged = time.monotonic()
            self._begin("purge", self.purge)

    async def purge(self) -> None:
        for statement in _PURGES:
            await self._pool.fetch(statement)
        await self._outbox.purge(self._pool.home)
        for (database,) in await self._pool.fetch("SELECT DISTINCT unnest(upstreams) FROM rolegate.account"):
            await _logging_failure(self._purge_in(database))
        for chore in self.chores:
            await _logging_failure(chore())

    async def _purge_in(self, database: str) -> None:
        await self._outbox.purge(database)
        await self._check_ddl(database)

    async def _check_other_databases(self) -> None:
        """Visit a database only until the transactions that overlapped its last change have ended."""
        for account_id, databases, converged_at, quiet in await self._pool.fetch(_UNSETTLED):
            await _logging_failure(self._check_account(account_id, databases, converged_at if quiet else None))

    async def _check_account(self, account_id: int, databases: list[str], quiet_since: datetime | None) -> None:
        raced = [await self._check_ddl(database) for database in databases]
        if quiet_since and not any(raced):
            await self._pool.fetch(
                "UPDATE rolegate.account SET unsettled = false WHERE id = $1 AND converged_at = $2",
                *(account_id, quiet_since),
            )

    async def _check_ddl(self, database: str) -> bool:
        """Converge again where DDL began before the wall last moved. Returns whether there was any."""
        try:
            recent = await self._pool.fetch(_RECENT_DDL, database=database)
        except NOT_INSTALLED:
            return False
        if not recent:
            return False
        walls = {row[0]: row for row in await self._pool.fetch(_WALLS, [row[0] for row in recent])}
        raced = False
        harmless: list[int] = []
        for account_id, began, ids in recent:
            _, converged_at, behind = walls.get(account_id, (None, None, False))
            if behind:
                continue
            if converged_at is not None and began <= converged_at:
                raced = True
                self._begin(account_id, partial(self._convergence.run, account_id, again=True))
            else:
                harmless += ids
        await self._convergence.forget_ddl(database, harmless)
        return raced

    def _begin(self, key: Hashable, job: Callable[[], Coroutine[Any, Any, object]]) -> None:
        """Jobs run side by side, so that one account's trouble holds up no other's."""

        async def run() -> None:
            try:
                if not await _logging_failure(job()):
                    await asyncio.sleep(_AFTER_FAILURE)
            finally:
                del self._jobs[key]

        if key not in self._jobs and len(self._jobs) < _MAX_JOBS:
            self._jobs[key] = asyncio.create_task(run())


async def _logging_failure(work: Coroutine[Any, Any, object]) -> bool:
    """Returns False after a failure that won't pass by itself."""
    try:
        await work
    except UNREACHABLE as error:
        log.info("recovery will be tried again: %s", reason(error))
    except TakesSuperuser as error:
        log.warning("%s", error)
        return False
    except Exception:
        log.exception("recovery failed, and will be tried again")
        return False
    return True
