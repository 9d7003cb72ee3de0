"""A thousand accounts against ten. Each installation has a server to itself, since roles are server-wide."""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from statistics import median

from bench.figures import Comparison, Figure, interleaved
from bench.stack import Route, Stack, rolegate_route
from bench.throughput import pgbench
from tests.support.cluster import Cluster
from tests.support.gate import Gate
from tests.support.tenant import Tenant

FEW, MANY = 10, 1000
_TABLES = "; ".join(f"CREATE TABLE t{n} (id int PRIMARY KEY, note text)" for n in range(10))
_ROLES = "CREATE ROLE r0, r1, r2, r3, r4; GRANT SELECT ON TABLE shop.* TO r0, r1, r2; GRANT INSERT ON t0 TO r3, r4"
_numbers = itertools.count()


def _populate(gate: Gate, accounts: int) -> Tenant:
    for number in range(accounts):
        tenant = Tenant(gate)
        tenant.admin.execute(f"{_TABLES}; {_ROLES}")
        if number < accounts - 1:
            tenant.close()
    return tenant


def _grant(tenant: Tenant) -> None:
    tenant.admin.execute("GRANT UPDATE ON t1 TO r4")
    tenant.admin.execute("REVOKE UPDATE ON t1 FROM r4")


STEPS: dict[str, Callable[[Tenant], object]] = {
    "login": lambda tenant: tenant.connect().close(),
    "GRANT and REVOKE": _grant,
    "CREATE TABLE": lambda tenant: tenant.admin.execute(f"CREATE TABLE n{next(_numbers)} (id int)"),
    r"\dt": lambda tenant: tenant.psql("-c", r"\dt").check_returncode(),
}


def measure(stack: Stack, rounds: int, seconds: int) -> Iterator[Figure]:
    with ExitStack() as running:
        sides: list[tuple[Tenant, Route]] = []
        for accounts in (FEW, MANY):
            gate = running.enter_context(Gate(running.enter_context(Cluster()), "--workers", "1"))
            tenant = running.enter_context(_populate(gate, accounts))
            sides.append((tenant, replace(rolegate_route(gate, tenant, scale=1), name=str(accounts))))
            with gate.upstream() as upstream:
                upstream.execute("VACUUM ANALYZE")

        comparison = Comparison("", "", str(FEW), 0.9)
        for tenant, route in interleaved(sides, rounds):
            pgbench(tenant.gate.cluster, route, ("-S",), seconds, comparison)
        ratio = comparison.ratio(str(MANY))
        yield Figure(f"{MANY:,} accounts against {FEW}: throughput", f"{ratio:.2f}", "at least 0.9", ratio >= 0.9)

        for name, step in STEPS.items():
            taken: dict[str, list[float]] = {}
            for tenant, route in interleaved(sides, 4 * rounds):
                started = time.perf_counter()
                step(tenant)
                taken.setdefault(route.name, []).append((time.perf_counter() - started) * 1000)
            few, many = median(taken[str(FEW)]), median(taken[str(MANY)])
            measured = f"{many / few:.2f} times ({many:.1f} ms, {few:.1f} ms)"
            yield Figure(f"{MANY:,} accounts against {FEW}: {name}", measured, "at most 2 times", many <= 2 * few)
