"""Stops the sessions that fill PostgreSQL's lock table, which all accounts share.

Once it is full nobody can log in or write, so the workers can't confer. Each looks for itself, comes to the same
verdict, and stops the sessions that are its own.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from policy.errors import SqlError
from proxy.catalog.locks import HOLDERS_IF_NEARLY_FULL, SIZE
from proxy.store import UNREACHABLE, Store
from proxy.store.errors import reason

log = logging.getLogger(__name__)

_BUSY_PAUSE = 0.2
_IDLE_PAUSE = 1.0
_ROUNDS_FOR_OWNER = 3
"""A backend that is still there after so many verdicts has no worker that would stop it."""

_STOPPED = SqlError(
    "53200",
    "terminating connection because the account's sessions hold too many locks",
    detail="PostgreSQL's lock table, which all accounts share, was nearly full.",
    hint="Take fewer locks at a time, or ask the operator to raise max_locks_per_transaction.",
)

# With a full table, a backend can neither plan a statement for sure nor look up a role that it has not cached. So this
# one statement both looks and ends backends, and it keeps every role that has a backend in the caches.
_ROUND = f"""
    WITH backend AS MATERIALIZED (
        SELECT pid, coalesce(leader_pid, pid) AS leader, usesysid FROM pg_stat_get_activity(NULL)
    ), holder AS (
        SELECT coalesce(b.leader, h.pid, 0) AS pid, b.usesysid, sum(h.locks)::integer AS locks
        FROM ({HOLDERS_IF_NEARLY_FULL}) AS h LEFT JOIN backend b USING (pid) GROUP BY 1, 2
    )
    SELECT {SIZE}, array_agg(pid), array_agg(coalesce(pg_get_userbyid(usesysid), '')), array_agg(locks),
           (SELECT count(pg_terminate_backend(pid)) FROM unnest($1::integer[]) AS pid),
           (SELECT count(pg_get_userbyid(usesysid)) + count(pg_has_role(usesysid, 'USAGE')) FROM backend)
    FROM holder
"""


@dataclass(frozen=True, slots=True)
class Holder:
    pid: int
    party: int | str
    """An account's id, or the role of a connection that is no account's."""
    locks: int


def culprits(holders: Sequence[Holder], size: int) -> list[int]:
    """The backends to stop when the table is nearly full: the largest of the account that holds most.

    There are none if that is a direct connection, or if no account stands out and the table is simply too small.
    """
    totals: Counter[int | str] = Counter()
    for holder in sorted(holders, key=lambda holder: holder.pid):
        totals[holder.party] += holder.locks
    party, most = max(totals.items(), key=lambda total: total[1], default=("", 0))
    if isinstance(party, str) or most < size / 10:
        return []
    chosen, freed = [], 0
    for holder in sorted((each for each in holders if each.party == party), key=lambda each: (-each.locks, each.pid)):
        # Half, so that the account's ordinary sessions are never reached.
        if freed < most / 2:
            chosen.append(holder.pid)
            freed += holder.locks
    return chosen


class LockWatch:
    def __init__(self, store: Store, stop: Callable[[int, SqlError], bool]) -> None:
        """`stop` ends the session on a backend, and says whether this worker had it."""
        self._store = store
        self._stop = stop
        self._verdicts: dict[int, int] = {}

    async def run(self) -> None:
        ending: list[int] = []
        complaint = ""
        while True:
            try:
                ending = await self._round(ending)
                complaint = ""
            except Exception as error:
                ending = []
                if complaint != reason(error):
                    complaint, expected = reason(error), isinstance(error, UNREACHABLE)
                    log.warning("could not look at PostgreSQL's lock table: %s", complaint, exc_info=not expected)
            if not ending:
                await asyncio.sleep(_BUSY_PAUSE if self._verdicts or self._store.backends.held() else _IDLE_PAUSE)

    async def _round(self, ending: list[int]) -> list[int]:
        """End these backends, or else find the next ones to end."""
        ((size, pids, roles, counts, *_),) = await self._store.standing.fetch(_ROUND, ending)
        if ending or not pids:
            # Backends that were just told to end still hold their locks, and would distort a verdict.
            self._verdicts = {}
            return []
        accounts = {user: account.id for account in self._store.accounts.values() for user in account.users}
        parties = [accounts.get(self._store.naming.user_of(role) or 0, role) for role in roles]
        guilty = culprits(list(map(Holder, pids, parties, counts)), size)
        self._verdicts = {pid: self._verdicts.get(pid, 0) + 1 for pid in guilty}
        ending = [pid for pid in guilty if self._stop(pid, _STOPPED) or self._verdicts[pid] > _ROUNDS_FOR_OWNER]
        if ending:
            log.warning("PostgreSQL's lock table is nearly full: ending the backends %s", ending)
        return ending
