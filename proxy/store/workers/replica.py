"""This process's copy of every account's policy."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar
from uuid import UUID

import asyncpg
import orjson

from policy import document
from policy.model import Account, fold
from proxy.store.server.pool import Pool

log = logging.getLogger(__name__)

T = TypeVar("T")
Fetch = Callable[..., Awaitable[list[asyncpg.Record]]]

# One statement, so that the revision and the accounts come from one snapshot.
_CHANGED = """
    SELECT r.latest, a.id, a.ticket, a.revision, a.converged
    FROM rolegate.revision r LEFT JOIN rolegate.account a ON a.revision > $1
"""
_DOCUMENTS = "SELECT id, version, ticket, document FROM rolegate.account WHERE id = ANY ($1)"
_NAMED = "SELECT name, id, version, ticket, document FROM rolegate.account WHERE name = ANY ($1)"
_BATCH = 200


def tell(callbacks: Sequence[Callable[[T], None]], news: T) -> None:
    for callback in list(callbacks):
        try:
            callback(news)
        except Exception:
            log.exception("a listener of the policy store failed")


class Replica:
    def __init__(self, pool: Pool) -> None:
        self.accounts: dict[int, Account] = {}
        self.by_name: dict[str, Account] = {}
        self.converged: dict[int, int] = {}
        """The version of each account that the second wall has followed."""
        self.on_policy: list[Callable[[int], None]] = []
        self.revision = 0
        self.followed = False
        """Whether a lease keeps this copy current."""
        self._pool = pool
        self._seen: dict[int, tuple[UUID, int]] = {}
        self._reading = asyncio.Lock()

    async def refresh(self) -> None:
        await self.catch_up(self._pool.fetch, compare_all=not self.followed)

    async def catch_up(self, fetch: Fetch, *, compare_all: bool) -> None:
        """Read the accounts that changed. After a gap, `compare_all`: the store may be another, or an older one."""
        async with self._reading:
            rows = await fetch(_CHANGED, -1 if compare_all else self.revision)
            listed = {row["id"]: (row["ticket"], row["revision"]) for row in rows if row["id"] is not None}
            self.converged.update((row["id"], row["converged"]) for row in rows if row["id"] is not None)
            moved = [key for key, state in listed.items() if self._seen.get(key) != state]
            rewritten = [key for key in moved if key not in self._seen or self._seen[key][0] != listed[key][0]]
            for key in self._seen.keys() - listed.keys() if compare_all else ():
                del self._seen[key]
                self._install(key, None)
            for start in range(0, len(rewritten), _BATCH):
                for row in await fetch(_DOCUMENTS, rewritten[start : start + _BATCH]):
                    self._install(row["id"], self._parse_or_shut_out(row))
                    self._seen[row["id"]] = row["ticket"], listed[row["id"]][1]
                    if row["document"] is None:
                        del self._seen[row["id"]]
            for key in set(moved).difference(rewritten):
                self._seen[key] = listed[key]
                tell(self.on_policy, key)
            self.revision = rows[0]["latest"]

    async def latest(self, names: Iterable[str]) -> dict[str, Account]:
        """Read accounts from the store itself, by folded name."""
        rows = await self._pool.fetch(_NAMED, list(names))
        return {row["name"]: account for row in rows if (account := self.parse(row))}

    def parse(self, row: asyncpg.Record) -> Account | None:
        if row["document"] is None:
            return None
        if row["id"] in self.accounts and self._seen[row["id"]][0] == row["ticket"]:
            return self.accounts[row["id"]]
        return replace(document.load(orjson.loads(row["document"])), version=row["version"])

    def _parse_or_shut_out(self, row: asyncpg.Record) -> Account | None:
        try:
            return self.parse(row)
        except Exception as error:
            log.error("account %d is shut out: its policy can't be read (%s)", row["id"], type(error).__name__)
            return None

    def _install(self, key: int, account: Account | None) -> None:
        old = self.accounts.pop(key, None)
        if old is not None and self.by_name.get(fold(old.name)) is old:
            del self.by_name[fold(old.name)]
        if account is not None:
            self.accounts[key] = self.by_name[fold(account.name)] = account
        if old or account:
            tell(self.on_policy, key)
