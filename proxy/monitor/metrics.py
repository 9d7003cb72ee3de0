"""The workers' cells, added up as Prometheus metrics."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, islice, product

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from proxy.monitor import labels
from proxy.monitor.cells import Key
from proxy.monitor.health import Health

ZERO_DENIAL_SERIES = 50_000
"""So many series of rolegate_denials_total are shown before their first denial: enough for about 1,000 roles."""


@dataclass(frozen=True, slots=True)
class Snapshot(Collector):
    """One proxy at one moment."""

    workers: Sequence[Mapping[Key, int]]
    health: Health
    restarts: int = 0
    audit_lost: int = 0

    def collect(self) -> Iterator[Metric]:
        sums, accounts, roles = self._merge()

        def counter(name: str, text: str, names: Sequence[str], cells: str, zeros: Iterable[Key]) -> Metric:
            family = CounterMetricFamily(f"rolegate_{name}", text, labels=names)
            for key, value in (dict.fromkeys(zeros, 0) | sums[cells]).items():
                if names[0] != "account" or key[0] in accounts or key[0] == labels.OTHER:
                    family.add_metric(key, value)
            return family

        yield counter(
            "decisions",
            "Statements judged.",
            ("account", "decision", "command"),
            "decisions",
            product(accounts, labels.DECISIONS, labels.COMMANDS),
        )
        yield counter(
            "denials",
            "Privileges that denied statements lacked, by the session's primary role.",
            ("account", "role", "decision", "privilege", "object_type"),
            "denials",
            islice(_denial_keys(roles), ZERO_DENIAL_SERIES),
        )
        yield counter(
            "upstream_refusals",
            "Statements that the proxy allowed and PostgreSQL refused for want of a privilege.",
            ("account", "origin"),
            "upstream_refusals",
            product(accounts, labels.ORIGINS),
        )
        yield counter("role_switches", "Changes of active roles.", ("account",), "role_switches", product(accounts))
        yield counter("logins", "Login attempts.", ("result",), "logins", product(labels.LOGIN_RESULTS))
        yield counter(
            "cache_lookups", "Lookups in the cache of statements.", ("result",), "cache", [("hit",), ("miss",)]
        )

        sessions = GaugeMetricFamily("rolegate_sessions", "Open sessions.", labels=("account",))
        for key in dict.fromkeys(chain(product(accounts), (key for key, open_ in sums["sessions"].items() if open_))):
            sessions.add_metric(key, sums["sessions"][key])
        yield sessions

        bounds = [*map(str, labels.LATENCY_BOUNDS), "+Inf"]
        counts = accumulate(sums["latency"][str(bucket),] for bucket in range(len(bounds)))
        yield HistogramMetricFamily(
            "rolegate_decision_duration_seconds",
            "Time to judge a statement: every cache miss, and a sample of the hits.",
            buckets=list(zip(bounds, counts, strict=True)),
            sum_value=sums["latency_sum"][()] / 1e9,
        )
        lost = self.audit_lost + sums["audit_lost"][()]
        yield CounterMetricFamily("rolegate_audit_lost_lines", "Audit lines that could not be written.", lost)
        yield CounterMetricFamily("rolegate_worker_restarts", "Workers that ended and were replaced.", self.restarts)
        yield from _health(self.health)

    def _merge(self) -> tuple[dict[str, Counter[Key]], dict[str, None], dict[Key, int]]:
        sums: dict[str, Counter[Key]] = defaultdict(Counter)
        accounts: dict[str, None] = {}
        roles: dict[Key, int] = {}
        for key, value in chain.from_iterable(worker.items() for worker in self.workers):
            if key[0] not in ("account", "role"):
                sums[key[0]][key[1:]] += value
            elif value != labels.GONE and key[0] == "account":
                accounts[key[1]] = None
            elif value != labels.GONE:
                roles[key[1:]] = max(value, roles.get(key[1:], value))
        return sums, accounts, roles


def _denial_keys(roles: Mapping[Key, int]) -> Iterator[Key]:
    for role, state in roles.items():
        for decision in ("deny", "would_deny") if state == labels.OBSERVING else ("deny",):
            yield from ((*role, decision, *lack) for lack in labels.LACKS)


def _health(health: Health) -> Iterator[Metric]:
    for name, text, value in (
        ("policy_age_seconds", "Time since the stalest worker last confirmed its policy.", health.policy_age),
        ("upstream_up", "Whether every responsive worker reaches PostgreSQL.", health.upstream_up),
        ("workers", "Workers that the proxy should have.", health.workers),
        ("workers_ready", "Workers that respond and hold a lease.", health.ready),
    ):
        yield GaugeMetricFamily(f"rolegate_{name}", text, float(value))
