"""One policy change, from taking the accounts' locks to being in force."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from typing import Any

import orjson

from policy import document
from policy.admin import tasks as admin_tasks
from policy.admin.tasks import Task
from policy.errors import SqlError
from policy.model import Account, Placement, fold
from proxy.naming import Naming
from proxy.store.changes.claims import Claim, Claims
from proxy.store.changes.outbox import WRITE, Outbox
from proxy.store.changes.publication import Publisher
from proxy.store.errors import UNREACHABLE, reason, unavailable
from proxy.store.pauses import attempts
from proxy.store.workers.replica import Replica

log = logging.getLogger(__name__)

Documents = Mapping[int, Account | None]
History = Sequence[Mapping[str, Any]]

_LOCK_PATIENCE = 60.0
_COMMIT_GRACE = 5.0
_SETTLE_PATIENCE = 10.0


@dataclass(frozen=True, slots=True)
class Route:
    """What a change passes through."""

    naming: Naming
    replica: Replica
    claims: Claims
    outbox: Outbox
    publisher: Publisher
    may_share: bool
    """False if no superuser has closed the catalog. No tenant then enters the home database."""


class Change:
    def __init__(self, route: Route, account_id: int | None, upstream: str | None, backend: int) -> None:
        self.accounts: dict[str, Account] = {}
        """The latest policy of the locked accounts that exist, by folded name."""
        self.committed = False
        """Known once the block has been left."""
        self._route = route
        self._account_id = account_id
        self._backend = backend
        self._outboxes = [upstream] if upstream else []
        self._names: set[str] = set()
        self._claim = Claim()
        self._direct: bytes | None = None
        self._affected: list[int] = []

    def outbox(self, accounts: Documents, tasks: Iterable[Task], history: History) -> tuple[str, tuple[bytes, ...]]:
        """The statement that makes the change part of a client's transaction, and its bytea parameters."""
        change = self._encode(accounts, tasks, history)
        self._claim.release = False
        return WRITE, self._route.outbox.parameters(self._claim.ticket, self._claim.granted, self._backend, change)

    def write(self, accounts: Documents, tasks: Iterable[Task], history: History) -> None:
        """Make the change without a client's transaction, when the block is left with no exception."""
        if not self._route.may_share:
            accounts = {key: account and _dedicated(account) for key, account in accounts.items()}
        self._direct = self._encode(accounts, tasks, history)

    async def publish(self) -> None:
        """Return once the change, if it committed, is in force in PostgreSQL and on every worker."""
        if self.committed and self._affected:
            await self._route.publisher.publish(self._affected, spared=self._backend)

    @asynccontextmanager
    async def locked(self, named: Iterable[str]) -> AsyncIterator["Change"]:
        async with AsyncExitStack() as stack:
            limit = asyncio.timeout(_LOCK_PATIENCE)
            try:
                async with limit:
                    await self._lock(stack, named)
            except UNREACHABLE as error:
                if limit.expired():
                    raise SqlError("55P03", "timed out waiting for other policy changes in the account") from None
                log.warning("could not begin a policy change: %s", reason(error))
                raise unavailable() from error
            try:
                yield self
            finally:
                if not self._claim.release:
                    await self._settle()
            if self._direct is not None:
                await self._write(self._direct)

    async def _lock(self, stack: AsyncExitStack, named: Iterable[str]) -> None:
        replica = self._route.replica
        self._names = {fold(name) for name in named}
        if self._account_id is not None:
            if self._account_id not in replica.accounts:
                await replica.refresh()
            if (own := replica.accounts.get(self._account_id)) is None:
                raise _dropped()
            self._names.add(fold(own.name))
            self._outboxes = self._outboxes or sorted({self._route.naming.home, *self._upstreams(own)})
        names = [f"policy:{name}" for name in self._names]
        self._claim = await stack.enter_async_context(self._route.claims.hold(names, self._outboxes))
        self.accounts = await replica.latest(self._names)
        if self._account_id is not None and all(account.id != self._account_id for account in self.accounts.values()):
            raise _dropped()

    def _upstreams(self, account: Account) -> list[str]:
        naming = self._route.naming
        return sorted({naming.upstream_database(database) for database in account.databases.values()} - {naming.home})

    def _encode(self, accounts: Documents, tasks: Iterable[Task], history: History) -> bytes:
        before = {account.id: account for account in self.accounts.values()}
        tasks = list(tasks)
        # A task alone makes a version too, as versions are what the wall keeps up with.
        after = {task.account: before.get(task.account) for task in tasks} | dict(accounts)
        final = [fold(account.name) for account in (before | after).values() if account is not None]
        if not self._names.issuperset(final) or len(set(final)) != len(final):
            raise ValueError("a change may write only the accounts that it has locked, one to a name")
        rows = [self._row(key, account, before.get(key)) for key, account in after.items() if account or key in before]
        self._affected = [row["id"] for row in rows]
        steps = [{"account": task.account, "task": admin_tasks.dump(task)} for task in tasks if after[task.account]]
        return orjson.dumps({"account": self._account_id, "accounts": rows, "tasks": steps, "history": list(history)})

    def _row(self, account_id: int, account: Account | None, before: Account | None) -> dict[str, Any]:
        version = before.version + 1 if before else 1
        row: dict[str, Any] = {"id": account_id, "version": version, "upstreams": []}
        if account is not None:
            row["name"] = fold(account.name)
            row["document"] = document.dump(replace(account, version=version))
            row["upstreams"] = self._upstreams(account)
        return row

    async def _settle(self) -> None:
        failure = None
        async for _ in attempts(_SETTLE_PATIENCE, longest=0.25):
            try:
                self.committed = await self._route.claims.settle(self._claim.ticket, self._outboxes, _COMMIT_GRACE)
                return
            except UNREACHABLE as error:
                failure = error
        raise _outcome_unknown() from failure

    async def _write(self, change: bytes) -> None:
        try:
            result = await self._route.claims.write(self._claim.ticket, change)
        except UNREACHABLE as error:
            raise _outcome_unknown() from error
        self._claim.release = False
        if result != "written":
            raise SqlError("40001", "the policy change took too long to commit", hint="Run it again.")
        self.committed = True


def _dedicated(account: Account) -> Account:
    """For the first database of an account that no statement has made."""
    shared = (each for each in account.databases.values() if each.placement is Placement.SHARED)
    moved = {each.id: replace(each, placement=Placement.DEDICATED) for each in shared}
    return replace(account, databases={**account.databases, **moved})


def _dropped() -> SqlError:
    return SqlError("28000", "the account has been dropped")


def _outcome_unknown() -> SqlError:
    return SqlError(
        "08007",
        "lost the policy store while the change was committing",
        detail="It takes effect entirely or not at all, together with the rest of its transaction.",
    )
