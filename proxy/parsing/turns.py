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
    """An account may compile for one slice in each pass of the event loop. Then the loop sees to everything else.

    If it has more waiting while another account compiles too, it also rests for as long as it worked. The loop is
    never left idle on behalf of nobody, so a lone account loses no time.
    """

    def __init__(self) -> None:
        self._spent: dict[int, float] = {}
        self._renewals: dict[int, asyncio.Event] = {}
        self._lines: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()
        self._latest = (0, -math.inf)
        self._other_seen = -math.inf
        """When an account other than the latest was last seen."""

    def seen(self, account: int) -> None:
        if account != self._latest[0]:
            self._other_seen = self._latest[1]
        self._latest = account, time.monotonic()

    def has_time(self, account: int) -> bool:
        return self._spent.get(account, 0) < SLICE_SECONDS

    def charge(self, account: int, seconds: float) -> None:
        self.seen(account)
        if account not in self._spent:
            asyncio.get_running_loop().call_soon(self._end_pass, account)
        self._spent[account] = self._spent.get(account, 0) + seconds

    async def wait(self, account: int) -> None:
        """Returns when it is the caller's turn, which lasts until it next awaits."""
        async with self._lines.setdefault(account, asyncio.Lock()):
            if not self.has_time(account):
                await self._renewals.setdefault(account, asyncio.Event()).wait()

    def _end_pass(self, account: int) -> None:
        other_seen = self._other_seen if account == self._latest[0] else self._latest[1]
        if account in self._lines and not self.has_time(account) and time.monotonic() < other_seen + _COMPANY_SECONDS:
            asyncio.get_running_loop().call_later(self._spent[account], self._renew, account)
        else:
            self._renew(account)

    def _renew(self, account: int) -> None:
        del self._spent[account]
        if renewal := self._renewals.pop(account, None):
            renewal.set()
