"""The live table of decisions, from the same counters as /metrics."""

import sys
import time
from collections import Counter, deque

from proxy.monitor.labels import DECISIONS
from proxy.monitor.metrics import Snapshot

WINDOW = 5
"""Rates are over this many readings."""


class Board:
    def __init__(self, accounts: list[str]) -> None:
        self._accounts = accounts
        self._readings: deque[tuple[float, Counter[tuple[str, ...]]]] = deque(maxlen=WINDOW + 1)
        self._lines_shown = 0

    def show(self, snapshot: Snapshot) -> None:
        totals: Counter[tuple[str, ...]] = Counter()
        for worker in snapshot.workers:
            for key, value in worker.items():
                if key[0] == "decisions":
                    totals[key[1:3]] += value
        now = time.monotonic()
        self._readings.append((now, totals))
        then, earlier = self._readings[0]
        if then == now:
            return
        lines = [f"{'account':<10}{'allowed/s':>12}{'denied/s':>12}{'would deny/s':>14}{'denied in all':>15}"]
        for account in self._accounts:
            allow, deny, would = ((totals[account, each] - earlier[account, each]) / (now - then) for each in DECISIONS)
            lines.append(f"{account:<10}{allow:>12.1f}{deny:>12.1f}{would:>14.1f}{totals[account, 'deny']:>15}")
        # On a terminal the table is drawn over the last one.
        back = f"\x1b[{self._lines_shown}F\x1b[J" if self._lines_shown and sys.stdout.isatty() else ""
        print(back + "\n".join(lines) + "\n", flush=True)
        self._lines_shown = len(lines) + 1
