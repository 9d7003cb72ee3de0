"""What a worker says of its own state. Times are on the monotonic clock, which all processes share.

A worker reports moments and not verdicts, so that one which is frozen goes stale by itself.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from proxy.monitor.cells import Cells

BEAT_SECONDS = 0.2
SILENCE_SECONDS = 3.0
"""A worker that has not reported for this long is not taking connections."""


def beat(cells: Cells, *, ready_until: float, policy_age: float, upstream_up: bool) -> None:
    now = time.monotonic()
    cells["ready_until",].count = _microseconds(ready_until)
    cells["upstream_up",].count = upstream_up
    if math.isfinite(policy_age):
        cells["policy_at",].count = _microseconds(now - policy_age)
    cells["beat_at",].count = _microseconds(now)


def bury(cells: Cells) -> None:
    """Clear what ended with a worker. Its counters stay, and the next worker goes on with them."""
    for key in cells.values():
        if key[0] in ("sessions", "beat_at", "audit_sent"):
            cells[key].count = 0


@dataclass(frozen=True, slots=True)
class Health:
    workers: int
    responsive: int
    ready: int
    upstream_up: bool
    policy_age: float

    @classmethod
    def of(cls, workers: Sequence[Cells]) -> "Health":
        now = _microseconds(time.monotonic())
        silent_since = max(0, now - _microseconds(SILENCE_SECONDS))
        responsive = [cells for cells in workers if cells.read("beat_at") > silent_since]
        ready = sum(cells.read("ready_until") > now for cells in responsive)
        upstream_up = bool(responsive) and all(cells.read("upstream_up") for cells in responsive)
        oldest = min((at for cells in workers if (at := cells.read("policy_at"))), default=now)
        return cls(len(workers), len(responsive), ready, upstream_up, max(0, now - oldest) / 1e6)

    @property
    def obstacle(self) -> str | None:
        """Why a new connection might not be served. A dead or frozen worker takes none, so it is no obstacle."""
        if not self.responsive:
            return "no worker is running"
        if not self.upstream_up:
            return "the upstream is down"
        if self.ready < self.responsive:
            return "a worker has no lease on the policy"
        return None


def _microseconds(seconds: float) -> int:
    return int(seconds * 1e6) if math.isfinite(seconds) else 0
