"""What all sessions of a worker share."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable
from dataclasses import dataclass, field

from proxy.monitor import Recorder
from proxy.parsing.pool import ParserPool
from proxy.session.judge.cache import AccountCaches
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
    held: Counter[int] = field(default_factory=Counter)
    """Bytes of clients' text, by account."""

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
