"""Slows password guessing. It never refuses, so it can't be used to lock anybody out."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable

_FREE_PER_USER = 5
_FREE_PER_ORIGIN = 100
_FIRST_DELAY = 0.125
_DOUBLINGS = 3
_FORGET_AFTER = 60.0
_VERDICT_GAP = 0.05
"""Throttled logins of one origin get their verdicts this far apart, so guessing in parallel gains little."""
_MAX_RECORDS = 20_000


class Throttle:
    """Counts failures by origin, and by origin and name. Failures elsewhere never delay a user.

    A right password waits as long as a wrong one, or a guesser would simply hang up when the answer is late. It clears
    nothing either, because that would show others at the same address that the name exists.
    """

    def __init__(self, longest_wait: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._longest_wait = longest_wait
        self._clock = clock
        self._failures: OrderedDict[tuple[str, int | None], tuple[int, float]] = OrderedDict()
        self._last_verdict: OrderedDict[str, float] = OrderedDict()

    def delay(self, origin: str, name: str) -> float:
        """Book the time for one verdict, and return how many seconds away it is."""
        excess = max(self._count((origin, hash(name))) - _FREE_PER_USER, self._count((origin, None)) - _FREE_PER_ORIGIN)
        if excess < 0:
            return 0.0
        now = self._clock()
        due = max(now + _FIRST_DELAY * (1 << min(excess, _DOUBLINGS)), self._last_verdict.pop(origin, 0) + _VERDICT_GAP)
        self._last_verdict[origin] = due = min(due, now + self._longest_wait)
        if len(self._last_verdict) > _MAX_RECORDS:
            self._last_verdict.popitem(last=False)
        return due - now

    async def judge(self, origin: str, name: str, right: bool) -> None:
        """Count the attempt at once, so that it slows those beside it, and return when its verdict may be given."""
        delay = self.delay(origin, name)
        if not right:
            self.failed(origin, name)
        if delay:
            await asyncio.sleep(delay)

    def failed(self, origin: str, name: str) -> None:
        for key in (origin, hash(name)), (origin, None):
            self._failures[key] = self._count(key) + 1, self._clock()
            self._failures.move_to_end(key)
        while len(self._failures) > _MAX_RECORDS:
            self._failures.popitem(last=False)

    def _count(self, key: tuple[str, int | None]) -> int:
        count, last = self._failures.get(key, (0, 0.0))
        return count if self._clock() - last < _FORGET_AFTER else 0
