"""Transactions a second, by pgbench."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from bench.figures import Comparison, interleaved
from bench.stack import DIRECT, PGBOUNCER, SCALE, Route, Stack, checked
from tests.support.cluster import Cluster

CLIENTS = 16
WORK = (
    ("pgbench -S, simple", ("-S", "-M", "simple"), PGBOUNCER, 0.8),
    ("pgbench -S, extended", ("-S", "-M", "extended"), PGBOUNCER, 0.8),
    ("pgbench -S, prepared", ("-S", "-M", "prepared"), PGBOUNCER, 0.8),
    ("pgbench, default script", (), PGBOUNCER, 0.8),
    ("ORM-style join", ("-s", str(SCALE), "-f", str(Path(__file__).with_name("orm.sql"))), PGBOUNCER, 0.8),
    ("pgbench -S -C", ("-S", "-C"), DIRECT, 1.0),
)


def pgbench(cluster: Cluster, route: Route, options: Sequence[str], seconds: int, into: Comparison) -> None:
    before = route.cpu_seconds()
    command = (cluster.bin("pgbench"), "-n", "-c", str(CLIENTS), "-j", "1", "-T", str(seconds), *options, route.dsn)
    report = checked(*command)
    count = int(re.findall(r"actually processed: (\d+)", report)[0])
    rate = float(re.findall(r"tps = ([\d.]+)", report)[0])
    into.add(route.name, count, count / rate, route.cpu_seconds() - before)


def measure(stack: Stack, rounds: int, seconds: int) -> Iterator[Comparison]:
    routes = list(stack.routes.values())
    for route in routes:
        pgbench(stack.cluster, route, ("-S",), seconds, Comparison("warming up", "", "", 0))
    for work, options, against, target in WORK:
        comparison = Comparison(work, "transaction", against, target)
        for route in interleaved(routes, rounds):
            pgbench(stack.cluster, route, options, seconds, comparison)
        yield comparison
