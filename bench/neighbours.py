"""A noisy neighbour: while one account overdoes something, another logs in and runs a query, again and again.

Each excess gets a proxy of its own, on a server that nothing else uses. A watchdog kills that proxy if it takes too
much memory or time, so this is safe to run on code that lacks the limits.
"""

import itertools
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import psutil

from bench.excesses import EXCESSES, Run
from bench.figures import Figure, family, resident
from bench.stack import Stack
from tests.support.cluster import Cluster
from tests.support.gate import Gate
from tests.support.tenant import Tenant
from tests.support.wire import WireClient, first_values

TARGET_SECONDS, TARGET_BYTES = 2, 1_500_000_000
MOST_SECONDS, MOST_BYTES = 180, 2_000_000_000
MOST_SERVER_BYTES = 8_000_000_000
"""PostgreSQL needs gigabytes of its own for three million rows of VALUES."""
PATIENCE_SECONDS = 15
_numbers = itertools.count()


def measure(stack: Stack, rounds: int, seconds: int) -> Iterator[Figure]:
    """ROLEGATE_BENCH_EXCESS picks the rows whose title contains it."""
    for title, excess in EXCESSES.items():
        if os.environ.get("ROLEGATE_BENCH_EXCESS", "") in title:
            with Cluster(options={"max_connections": "100"}) as cluster, Gate(cluster, "--workers", "1") as gate:
                yield _beside(title, excess, gate)


def _beside(title: str, excess: Callable[[Run], None], gate: Gate) -> Figure:
    with Tenant(gate) as noisy, Tenant(gate) as quiet:
        noisy.user("nobody")
        noisy.admin.execute("CREATE UNLOGGED TABLE sink (n int)")
        quiet.admin.execute("CREATE TABLE t AS SELECT 1 AS a")
    with gate.upstream() as upstream:
        server = psutil.Process(upstream.info.backend_pid).parent()
    run, done = Run(noisy), threading.Event()
    with ThreadPoolExecutor(2) as threads:
        visits = threads.submit(_visit_until, done, quiet)
        overdoing = threads.submit(excess, run)
        try:
            peak, overrun = _watch(overdoing, psutil.Process(gate.process.pid), server)
            if overrun:
                _kill(gate)
        finally:
            done.set()
            run.stop()
    run.close()
    with suppress(OSError):
        overdoing.result()
    times, failures = visits.result()
    told = ", ".join(f"{what} ({count})" if count > 1 else what for what, count in run.told.items()) or "nothing"
    measured = f"worst {max(times):.2f} s, {failures} of {len(times)} failed, {peak / 1e9:.2f} GB. It was told: {told}"
    met = not overrun and not failures and max(times) < TARGET_SECONDS and peak < TARGET_BYTES
    target = f"{TARGET_SECONDS} s, no failure, {TARGET_BYTES / 1e9} GB"
    return Figure(title, f"{measured}. Stopped for {overrun}" if overrun else measured, target, met)


def _watch(overdoing: Future[None], proxy: psutil.Process, server: psutil.Process) -> tuple[int, str | None]:
    """The proxy's peak memory, and the cap that was passed, if any."""
    peak, deadline = 0, time.monotonic() + MOST_SECONDS
    while not overdoing.done():
        peak = max(peak, resident(family(proxy)))
        if peak > MOST_BYTES:
            return peak, "the proxy's memory"
        if resident(family(server)) > MOST_SERVER_BYTES:
            return peak, "PostgreSQL's memory"
        if time.monotonic() > deadline:
            return peak, "time"
        time.sleep(0.05)
    return peak, None


def _kill(gate: Gate) -> None:
    """The proxy with its parser processes, then the backends, which would not notice until their statements end."""
    for process in family(psutil.Process(gate.process.pid)):
        with suppress(psutil.Error):
            process.kill()
    gate.process.wait()
    with suppress(Exception), gate.upstream() as upstream:
        upstream.execute(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
            " WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
        )


def _visit_until(done: threading.Event, tenant: Tenant) -> tuple[list[float], int]:
    times, failures = [], 0
    while not times or not done.wait(0.1):
        started = time.perf_counter()
        failures += not _visit(tenant)
        times.append(time.perf_counter() - started)
    return times, failures


def _visit(tenant: Tenant) -> bool:
    """The label makes the query new to every cache."""
    text = f"SELECT a AS c{next(_numbers)} FROM t WHERE a IN (" + "123456, " * 2500 + "1)"
    with suppress(OSError), WireClient(tenant.gate.port) as client:
        client.socket.settimeout(PATIENCE_SECONDS)
        client.log_in(tenant.login(), tenant.password, "shop")
        return first_values(client.ask(text)) == [b"1"]
    return False
