"""How accounts take turns: at a lane of the parser processes, and in the worker's event loop."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from weakref import WeakValueDictionary

SLICE_SECONDS = 0.01
_COMPANY_SECONDS = 5.0


class Turns:
    """One holder at a time. Only the first in line of each account waits with the others, so accounts alternate."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._lines: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()

    @asynccontextmanager
    async def take(self, account: int) -> AsyncIterator[None]:
        async with self._lines.setdefault(account, asyncio.Lock()), self._lock:
            yield


class LoopShares:
    """An account runs up a debt while it compiles, and pays it off while it doesn't.

    At a slice of debt it must let the event loop make a pass. If it has more waiting while another account compiles
    too, it also rests until the debt is paid. The loop is never left idle for nobody, so a lone account loses no time.
    """

    def __init__(self) -> None:
        self._paid_at: dict[int, float] = {}
        self._paused: dict[int, asyncio.Event] = {}
        self._lines: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()
        self._latest = (0, -math.inf)
        self._other_seen = -math.inf
        """When an account other than the latest was last seen."""

    def seen(self, account: int, now: float) -> None:
        if account != self._latest[0]:
            self._other_seen = self._latest[1]
        self._latest = account, now

    def has_time(self, account: int) -> bool:
        return account not in self._paused

    def charge(self, account: int, started: float) -> None:
        """For the work since `started`, by `time.monotonic`."""
        now = time.monotonic()
        self.seen(account, now)
        debt = max(0, self._paid_at.get(account, started) - started) + now - started
        self._paid_at[account] = now + debt
        if debt >= SLICE_SECONDS and account not in self._paused:
            self._paused[account] = asyncio.Event()
            asyncio.get_running_loop().call_soon(self._after_pass, account)

    async def wait(self, account: int) -> None:
        """Returns when it is the caller's turn, which lasts until it next awaits."""
        async with self._lines.setdefault(account, asyncio.Lock()):
            if pause := self._paused.get(account):
                await pause.wait()

    def _after_pass(self, account: int) -> None:
        now, other_seen = time.monotonic(), self._other_seen if account == self._latest[0] else self._latest[1]
        if account in self._lines and now < other_seen + _COMPANY_SECONDS:
            asyncio.get_running_loop().call_later(max(0, self._paid_at[account] - now), self._resume, account)
        else:
            self._resume(account)

    def _resume(self, account: int) -> None:
        del self._paid_at[account]
        self._paused.pop(account).set()
