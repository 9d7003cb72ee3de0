"""Takes grants on dropped objects out of the documents. A key is never used again, so they allow nothing meanwhile."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from policy.accounts import granted_keys, without_grants_on
from policy.model import Account, fold
from proxy.naming import Naming
from proxy.store.changes.change import Change
from proxy.store.changes.convergence import NOT_INSTALLED
from proxy.store.server.pool import Pool
from proxy.store.workers.replica import Replica

# A key above the sequence was never given out here: the database is being restored, and its objects are to come.
_DROPPED = """
    SELECT k FROM unnest($1::bigint[]) k
    WHERE k <= (SELECT last_value FROM rolegate.key WHERE is_called)
      AND NOT EXISTS (SELECT FROM rolegate.object WHERE key = k)
      AND NOT EXISTS (SELECT FROM rolegate.schema WHERE key = k)
"""

Lock = Callable[[None, list[str]], AbstractAsyncContextManager[Change]]


class Pruner:
    def __init__(self, pool: Pool, replica: Replica, naming: Naming, lock: Lock) -> None:
        self._pool = pool
        self._replica = replica
        self._naming = naming
        self._lock = lock
        self._touched: set[int] = set()

    def note_ddl(self, database: int | None) -> None:
        if database is not None:
            self._touched.add(database)

    @property
    def has_work(self) -> bool:
        return bool(self._touched)

    async def run(self, *, everywhere: bool = False) -> None:
        """Look in the databases that have had DDL since the last time, or in all."""
        touched, self._touched = self._touched, set()
        # The documents are read first. An object that one of them names had committed by then.
        named: dict[str, list[tuple[Account, int, frozenset[int]]]] = defaultdict(list)
        for account in self._replica.accounts.values():
            for database in account.databases.values():
                if (everywhere or database.id in touched) and (keys := granted_keys(account, database.id)):
                    named[self._naming.upstream_database(database)].append((account, database.id, keys))
        for upstream, places in named.items():
            try:
                rows = await self._pool.fetch(_DROPPED, [key for *_, keys in places for key in keys], database=upstream)
            except NOT_INSTALLED:
                continue
            dropped = {row[0] for row in rows}
            for account, database_id, keys in places:
                if keys & dropped:
                    await self._prune(account.name, database_id, keys & dropped)

    async def _prune(self, name: str, database: int, dropped: frozenset[int]) -> None:
        async with self._lock(None, [name]) as change:
            latest = change.accounts.get(fold(name))
            if latest is not None and (pruned := without_grants_on(latest, database, dropped)) is not latest:
                change.write({latest.id: pruned}, (), ())
        await change.publish()
