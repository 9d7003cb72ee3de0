"""What all sessions of a worker share."""

import asyncio
import logging
from collections.abc import Awaitable
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from policy.model import Account
from proxy.monitor import Recorder
from proxy.parsing.pool import ParserPool
from proxy.session.judge.cache import AccountCaches
from proxy.session.memory import AccountMemory, Memory
from proxy.settings import Settings
from proxy.store import Store

log = logging.getLogger(__name__)

# The questions that workers ask one another.
SESSIONS = "sessions"
DENIALS = "denials"


@dataclass(frozen=True, slots=True)
class Services:
    store: Store
    settings: Settings
    recorder: Recorder
    caches: AccountCaches
    parsers: ParserPool
    crowded: set[str] = field(default_factory=set)
    """The upstream databases from which several databases were adopted."""
    background: set[asyncio.Future[None]] = field(default_factory=set)
    _memory: WeakValueDictionary[int, AccountMemory] = field(default_factory=WeakValueDictionary)

    def memory(self, account: Account) -> Memory:
        """For a new session."""
        shared = self._memory.setdefault(account.id, AccountMemory(account.name))
        return Memory(shared, self.recorder, self.settings.max_prepared_bytes)

    def in_background(self, work: Awaitable[None]) -> asyncio.Future[None]:
        """Run work that must finish even if its session doesn't."""
        task = asyncio.ensure_future(work)
        self.background.add(task)
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: asyncio.Future[None]) -> None:
        self.background.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.warning("background work failed: %r", error)
