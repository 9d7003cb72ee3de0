"""Ends users' backends. Closing its connection doesn't stop one that is at work, and tenant code can catch a cancel."""

import asyncio
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from proxy.naming import Naming
from proxy.store.errors import UNREACHABLE
from proxy.store.pauses import attempts
from proxy.store.server.pool import Pool, fence
from proxy.store.workers.lease import LEASE
from proxy.store.workers.peers import Peers

_KIND = "backends"
_PATIENCE = 2.0

# A worker knows of a backend before it sends the first query, so one that has had a query is past its login.
_OF_USERS = """
    SELECT a.pid, a.backend_start FROM pg_stat_activity a JOIN rolegate.principal p ON p.upstream = a.usename
    WHERE p.kind = 'user' AND a.backend_type = 'client backend' AND a.query_start IS NOT NULL
      AND a.datname IN (SELECT upstream FROM rolegate.database d WHERE d.account_id = p.account_id)
"""
_OF_ACCOUNT = f"{_OF_USERS} AND p.account_id = $1"
# An idle one leaves by itself once its connection is closed.
_LONG_AT_WORK = f"{_OF_USERS} AND a.state NOT LIKE 'idle%' AND a.query_start < now() - interval '1 s'"
_WORKERS = """
    SELECT name FROM rolegate.worker WHERE expires_at > now() OR $1 AND EXISTS (SELECT FROM rolegate.backends_of(name))
"""

_END = "SELECT count(pg_terminate_backend(pid)) FROM pg_stat_get_activity(NULL) WHERE "
_END_OF_ROLES = _END + "usesysid = ANY ($1::oid[]) AND pid <> $2"
_END_STARTED = _END + "(pid, backend_start) IN (SELECT * FROM unnest($1::integer[], $2::timestamptz[]))"
_END_LOGGED_IN = _END + "(pid, pg_get_userbyid(usesysid)) IN (SELECT * FROM unnest($1::integer[], $2::name[]))"


class Backends:
    def __init__(self, pool: Pool, peers: Peers, naming: Naming) -> None:
        self.held: Callable[[], Collection[int]] = frozenset
        """Gives the process ids of the backends to which this worker has a connection."""
        self._pool = pool
        self._peers = peers
        self._naming = naming
        self._connected = time.monotonic()
        self._dropped: dict[int, str] = {}
        self._ending: asyncio.Task[None] | None = None
        peers.handle(_KIND, self._report)

    def end_soon(self, pid: int, user: int) -> None:
        """For a backend whose connection this worker has just dropped."""
        self._dropped[pid] = self._naming.user(user)
        if self._ending is None or self._ending.done():
            self._ending = asyncio.create_task(self._end_dropped())

    async def close(self) -> None:
        if self._ending is not None:
            await asyncio.wait([self._ending], timeout=1)

    async def end_of_roles(self, roles: Collection[int], spared: int) -> bool:
        """End the backends of these upstream roles, given by OID, but for one. Returns whether all have gone."""
        return await self._until_gone(_END_OF_ROLES, list(roles), spared)

    async def end_unheld_of(self, account_id: int) -> bool:
        """End the account's backends that no worker with a lease holds. Returns whether all have gone."""
        return await self._end_unheld(await self._pool.fetch(_OF_ACCOUNT, account_id), spare_stalled=False)

    async def end_abandoned(self) -> None:
        """End the backends that work on for nobody, as after their worker was killed."""
        if time.monotonic() > self._connected + LEASE:
            await self._end_unheld(await self._pool.fetch(_LONG_AT_WORK), spare_stalled=True)

    def note_connection(self, _: None) -> None:
        """After an outage of the store, the other workers may not be back yet, and would pass for dead."""
        self._connected = time.monotonic()

    async def _end_unheld(self, backends: Collection[Any], *, spare_stalled: bool) -> bool:
        own = self.held()
        started = {pid: start for pid, start in backends if pid not in own}
        if not started:
            return True
        answers = await self._peers.ask(_KIND, {"pids": list(started)})
        workers = {name for (name,) in await self._pool.fetch(_WORKERS, spare_stalled)}
        if workers - {answer["worker"] for answer in answers}:
            return True  # Any of them may be the silent worker's.
        for pid in {pid for answer in answers for pid in answer["held"]}:
            del started[pid]
        return not started or await self._until_gone(_END_STARTED, list(started), list(started.values()))

    async def _until_gone(self, ending: str, *arguments: object) -> bool:
        async for _ in attempts(_PATIENCE):
            # Whoever has lost the account's lock may be acting on an outdated policy.
            if check := fence.get():
                await check()
            if not await self._pool.value(ending, *arguments):
                return True
        return False

    async def _end_dropped(self) -> None:
        while self._dropped:
            dropped, self._dropped = self._dropped, {}
            with suppress(*UNREACHABLE):  # They are then found as abandoned.
                await self._pool.fetch(_END_LOGGED_IN, list(dropped), list(dropped.values()))

    async def _report(self, question: dict[str, Any]) -> dict[str, Any]:
        return {"worker": self._pool.primary.name, "held": list(set(question["pids"]).intersection(self.held()))}
