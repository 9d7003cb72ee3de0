"""What a decision, an idle session and a very large statement cost the proxy."""

import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from statistics import median, quantiles

from bench.figures import Figure, growth, resident
from bench.stack import ROLEGATE, Route, Stack
from tests.support.gate import Gate
from tests.support.wire import WireClient, query, sqlstates

IDLE_SESSIONS = 500
LATENCY = "rolegate_decision_duration_seconds"
DECISIONS = (
    ("known shape", "SELECT abalance FROM pgbench_accounts WHERE aid = {n}", 10_000, 5),
    ("new point query", "SELECT abalance AS c{n} FROM pgbench_accounts WHERE aid = {n}", 1_000, 100),
)


def measure(stack: Stack, rounds: int, seconds: int) -> Iterator[Figure]:
    # A worker of its own, whose heap has no room left over from earlier work.
    with Gate(stack.cluster, "--workers", "1", home=stack.gate.home) as gate:
        dsn = gate.dsn(stack.tenant.login("teller"), stack.tenant.password, "shop")
        route = Route(ROLEGATE, dsn, gate.workers()[0])
        yield _idle(route)
        yield from _decisions(gate, stack.tenant.login("teller"), stack.tenant.password)
        yield from _large(route, rounds, "INSERT", _insert, 1)
        yield from _large(route, max(1, rounds // 5), "ORM-style INSERT", _orm_insert, 3)
        yield _neighbours(route, 10)


def _decisions(gate: Gate, login: str, password: str) -> Iterator[Figure]:
    """The worker's own figure, from its metrics. After a wait for the next statement, its caches are cold."""
    numbers = itertools.count()

    def mean(text: str, count: int, together: int) -> float:
        before = gate.metrics()
        for _ in range(count // together):
            client.send(*(query(text.format(n=next(numbers))) for _ in range(together)))
            for _ in range(together):
                if errors := sqlstates(client.until()):
                    raise RuntimeError(errors)
        after = gate.metrics()
        total, timed = (after.total(LATENCY + part) - before.total(LATENCY + part) for part in ("_sum", "_count"))
        return total / timed * 1e6

    with WireClient(gate.port) as client:
        client.log_in(login, password, "shop")
        for name, text, count, target in DECISIONS:
            client.ask(text.format(n=0))
            for manner, together in ("back to back", 100), ("one at a time", 1):
                taken = median(mean(text, count, together) for _ in range(5))
                yield Figure(f"Decision, {name}, {manner}", f"{taken:.1f} µs", f"under {target} µs", taken < target)


def _idle(route: Route) -> Figure:
    with ExitStack() as sessions:
        sessions.enter_context(route.connect()).execute("SELECT count(*) FROM pgbench_branches")
        before = resident([route.process])
        for _ in range(IDLE_SESSIONS):
            sessions.enter_context(route.connect()).execute("SELECT count(*) FROM pgbench_branches")
        each = (resident([route.process]) - before) / IDLE_SESSIONS / 1000
    return Figure(f"Idle session, at {IDLE_SESSIONS}", f"{each:.0f} kB", "under 50 kB", each < 50)


def _insert(megabytes: int) -> str:
    rows = (f"({n}, 'row number {n} of many')".ljust(39) for n in range(megabytes * 25_000))
    return "INSERT INTO public.sink VALUES " + ",".join(rows)


def _orm_insert(megabytes: int) -> str:
    """Calls, casts, a typed literal, an array and DEFAULT in each row. One call has a name to translate."""
    row = "(abs({0}), concat(now(), CAST('{0}' AS numeric(9)), DATE '2020-01-01', ARRAY[{0}, -1]::int[], current_user))"
    rows = (f"{row.format(n)}, (DEFAULT, lower('Row {n}'))".ljust(199) for n in range(megabytes * 5000))
    return "INSERT INTO public.sink VALUES " + ",".join(rows)


def _large(route: Route, rounds: int, name: str, insert: Callable[[int], str], least: int) -> Iterator[Figure]:
    most = 10 * least
    times: dict[int, list[float]] = {least: [], most: []}
    memory = {}
    with route.connect() as connection:
        connection.execute(_insert(1)[: 100_000 + len("INSERT INTO public.sink VALUES ") - 1])
        # The smaller comes first: memory that the larger has used would hide its growth.
        for size, taken in times.items():
            text = insert(size)
            with growth(route.process) as peak:
                for _ in range(rounds):
                    started = time.perf_counter()
                    connection.execute(text)
                    taken.append(time.perf_counter() - started)
            memory[size] = peak() / 1e6
        connection.execute("TRUNCATE sink")
    small, large = median(times[least]), median(times[most])
    work = f"{most} MB {name} against {least} MB"
    measured = f"{large / small:.1f} times ({large:.2f} s, {small:.2f} s)"
    yield Figure(f"{work}, time", measured, "at most 12 times", large <= 12 * small)
    measured = f"{memory[most] / memory[least]:.1f} times ({memory[most]:.0f} MB, {memory[least]:.0f} MB)"
    yield Figure(f"{work}, memory", measured, "at most 12 times", memory[most] <= 12 * memory[least])


def _neighbours(route: Route, seconds: int) -> Figure:
    text, deadline = _insert(10).encode(), time.monotonic() + seconds

    def send_large() -> None:
        with route.connect() as connection:
            while time.monotonic() < deadline:
                connection.execute(text)
            connection.execute("TRUNCATE sink")

    sender = threading.Thread(target=send_large)
    sender.start()
    waits = []
    with route.connect() as connection:
        while sender.is_alive():
            started = time.perf_counter()
            connection.execute("SELECT abalance FROM pgbench_accounts WHERE aid = 1")
            waits.append((time.perf_counter() - started) * 1000)
            # Paced, so that a stall isn't drowned among thousands of quick answers.
            time.sleep(0.01)
    p99 = quantiles(waits, n=100)[98]
    measured = f"{p99:.1f} ms (worst {max(waits):.0f} ms)"
    return Figure("Others' p99 beside 10 MB statements", measured, "under 50 ms", p99 < 50)
