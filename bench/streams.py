"""A large result and COPY both ways, and the proxy's memory meanwhile."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from bench.figures import Comparison, Figure, growth, interleaved
from bench.stack import PGBOUNCER, ROLEGATE, Route, Stack, checked

MEGABYTE = 1_000_000
COPY_ROWS = 10_000_000
"""Of 100 bytes each."""
SELECT_ROWS = 1_000_000


def measure(stack: Stack, rounds: int, seconds: int) -> Iterator[Comparison | Figure]:
    grown, copy_rounds = 0, max(1, rounds // 3)

    def compare(comparison: Comparison, units: float, work: Callable[[Route], object], empty: bool) -> Comparison:
        nonlocal grown
        for route in interleaved(list(stack.routes.values()), rounds if comparison.unit != "MB" else copy_rounds):
            if empty:
                psql(route, "TRUNCATE sink")
            with growth(stack.routes[ROLEGATE].process) as peak:
                cpu, started = route.cpu_seconds(), time.perf_counter()
                work(route)
                comparison.add(route.name, units, time.perf_counter() - started, route.cpu_seconds() - cpu)
            grown = max(grown, peak())
        return comparison

    def psql(route: Route, command: str) -> None:
        checked(stack.cluster.bin("psql"), "-X", "-d", route.dsn, "-c", command)

    def select(route: Route) -> None:
        # The rows vary in length, and libpq takes them in without making Python objects of them.
        with route.connect() as connection:
            text = b"SELECT aid, bid, abalance, repeat('x', aid % 84) FROM pgbench_accounts"
            if connection.pgconn.exec_(text).ntuples != SELECT_ROWS:
                raise RuntimeError(connection.pgconn.get_error_message())

    yield compare(Comparison("million-row SELECT", "thousand rows", PGBOUNCER, 0.9), SELECT_ROWS / 1000, select, False)
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "rows")
        with data.open("w") as file:
            file.writelines(f"{n}\t".ljust(89 + n % 21, "x") + "\n" for n in range(COPY_ROWS))
        size = data.stat().st_size / MEGABYTE
        for way, command in (("in", rf"\copy sink FROM '{data}'"), ("out", rf"\copy sink TO '{os.devnull}'")):
            comparison = Comparison(f"1 GB of COPY {way}", "MB", PGBOUNCER, 0.9)
            yield compare(comparison, size, lambda route, command=command: psql(route, command), way == "in")
    for route in stack.routes.values():
        psql(route, "TRUNCATE sink")
    yield Figure("Memory growth while streaming", f"{grown / MEGABYTE:.1f} MB", "under 20 MB", grown < 20 * MEGABYTE)
