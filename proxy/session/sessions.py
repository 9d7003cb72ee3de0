"""A worker's open sessions, and bringing them the news of the policy and the catalog."""

import asyncio
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from policy.errors import SqlError
from policy.login import ADMIN_SHUTDOWN
from proxy.login.admission import Admission
from proxy.monitor import Limit, Recorder
from proxy.names import crowded_upstreams
from proxy.parsing.pool import ParserPool
from proxy.session.judge.cache import AccountCaches
from proxy.session.services import DENIALS, SESSIONS, Services
from proxy.session.session import Session
from proxy.settings import Settings
from proxy.store import Store

_SHUTDOWN = SqlError(ADMIN_SHUTDOWN, "terminating connection because Rolegate is shutting down")


class Sessions:
    def __init__(self, store: Store, settings: Settings, recorder: Recorder) -> None:
        caches, parsers = AccountCaches(self._forget), ParserPool(settings, recorder)
        self._services = Services(store, settings, recorder, caches, parsers)
        self._by_account: dict[int, set[Session]] = {}
        self._account_of: dict[int, int] = {}
        self._drained: asyncio.Event | None = None
        store.on_policy.append(self._policy_changed)
        store.on_catalog.append(self._catalog_changed)
        store.peers.handle(SESSIONS, self._report_sessions)
        store.peers.handle(DENIALS, self._report_denials)
        for account in store.accounts:
            self._policy_changed(account)

    def start(self, admission: Admission) -> Session:
        account = admission.actor.account
        session = Session(self._services, admission, self._ended)
        self._by_account.setdefault(account.id, set()).add(session)
        self._services.recorder.session_opened(account.name)
        session.start()
        if self._drained is not None:
            session.leave(_SHUTDOWN)
        return session

    def stop(self, pid: int, reason: SqlError, limit: Limit) -> bool:
        """End the session on a backend for its excess, if this worker has it."""
        session = next((each for each in self._all() if each.link.pid == pid), None)
        if session is not None:
            self._services.recorder.stopped("session", session.identity.actor, session.address, limit)
            session.end(reason)
        return session is not None

    async def drain(self, timeout: float) -> None:
        """End each session once its transaction has ended, and all of them at the deadline."""
        self._drained = asyncio.Event()
        for session in self._all():
            session.leave(_SHUTDOWN)
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._by_account:
                    self._drained.clear()
                    await self._drained.wait()
        for session in self._all():
            session.end(_SHUTDOWN)
        self._services.parsers.close()
        if self._services.background:
            await asyncio.wait(self._services.background, timeout=2)

    def _all(self) -> list[Session]:
        return [session for sessions in self._by_account.values() for session in sessions]

    def _ended(self, session: Session) -> None:
        account = session.identity.actor.account
        self._services.recorder.session_closed(account.name)
        sessions = self._by_account[account.id]
        sessions.remove(session)
        if not sessions:
            del self._by_account[account.id]
        if self._drained is not None:
            self._drained.set()

    def _forget(self, account: int) -> None:
        for session in self._by_account.get(account, ()):
            session.identity.forget()

    def _policy_changed(self, account: int) -> None:
        self._services.caches.drop(account)
        if latest := self._services.store.accounts.get(account):
            self._account_of.update(dict.fromkeys(latest.databases, account))
        else:
            self._account_of = {database: owner for database, owner in self._account_of.items() if owner != account}
        if self._services.crowded or (latest and any(each.adopted_from for each in latest.databases.values())):
            self._count_adoptions()
        for session in list(self._by_account.get(account, ())):
            session.policy_changed()

    def _count_adoptions(self) -> None:
        crowded = crowded_upstreams(self._services.store.accounts.values())
        if crowded != self._services.crowded:
            self._services.crowded.clear()
            self._services.crowded.update(crowded)
            self._catalog_changed(None)

    def _catalog_changed(self, database: int | None) -> None:
        caches = self._services.caches
        if database is None:
            for each in {*caches.accounts(), *self._by_account}:
                caches.drop(each)
        elif (account := self._account_of.get(database)) is not None:
            caches.drop(account)

    async def _report_sessions(self, question: dict[str, Any]) -> dict[str, Any]:
        return {"records": [asdict(session.record()) for session in self._by_account.get(question["account"], ())]}

    async def _report_denials(self, question: dict[str, Any]) -> dict[str, Any]:
        return {"records": [asdict(record) for record in self._services.recorder.recent_denials(question["account"])]}
