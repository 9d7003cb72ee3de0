"""The workers' cells, added up as Prometheus metrics."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, chain, islice, product

from proxy.monitor import labels
from proxy.monitor.cells import Key
from proxy.monitor.health import Health

ZERO_DENIAL_SERIES = 50_000
"""So many series of rolegate_denials_total are shown before their first denial: enough for about 1,000 roles."""


@dataclass(frozen=True, slots=True)
class Snapshot:
    """One proxy at one moment."""

    workers: Sequence[Mapping[Key, int]]
    health: Health
    restarts: int = 0
    audit_lost: int = 0

    def render(self) -> bytes:
        """The text format. prometheus-client's writer needs a second of CPU for the series of 1,000 accounts."""
        return "".join(self._families()).encode()

    def _families(self) -> Iterator[str]:
        sums, accounts, roles = self._merge()

        def counter(name: str, text: str, names: Sequence[str], cells: str, zeros: Iterable[Key]) -> str:
            values = dict.fromkeys(zeros, 0)
            for key, value in sums[cells].items():
                if names[0] != "account" or key[0] in accounts or key[0] == labels.OTHER:
                    values[key] = value
            return _family(f"{name}_total", "counter", text, names, values)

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
        yield counter(
            "limits_reached",
            "Statements, replies, logins and sessions that a limit refused, cut or ended.",
            ("account", "limit"),
            "limits",
            product(accounts, labels.Limit),
        )
        yield counter("role_switches", "Changes of active roles.", ("account",), "role_switches", product(accounts))
        yield counter("logins", "Login attempts.", ("result",), "logins", product(labels.LOGIN_RESULTS))
        yield counter(
            "cache_lookups", "Lookups in the cache of statements.", ("result",), "cache", [("hit",), ("miss",)]
        )

        sessions = dict.fromkeys(product(accounts), 0) | +sums["sessions"]
        yield _family("sessions", "gauge", "Open sessions.", ("account",), sessions)
        yield _latencies(sums["latency"], sums["latency_sum"][()] / 1e9)

        health, lost = self.health, self.audit_lost + sums["audit_lost"][()]
        for name, kind, text, value in (
            ("audit_lost_lines_total", "counter", "Audit lines that could not be written.", lost),
            ("worker_restarts_total", "counter", "Workers that ended and were replaced.", self.restarts),
            ("policy_age_seconds", "gauge", "Time since the stalest worker confirmed its policy.", health.policy_age),
            ("upstream_up", "gauge", "Whether every responsive worker reaches PostgreSQL.", int(health.upstream_up)),
            ("workers", "gauge", "Workers that the proxy should have.", health.workers),
            ("workers_ready", "gauge", "Workers that respond and hold a lease.", health.ready),
        ):
            yield f"{_heading(name, kind, text)}rolegate_{name} {value}\n"

    def _merge(self) -> tuple[dict[str, Counter[Key]], dict[str, None], dict[Key, int]]:
        sums: dict[str, Counter[Key]] = defaultdict(Counter)
        accounts: dict[str, None] = {}
        roles: dict[Key, int] = {}
        for raw, value in chain.from_iterable(worker.items() for worker in self.workers):
            key = _escaped(raw)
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


@lru_cache(maxsize=1 << 16)
def _escaped(key: Key) -> Key:
    return tuple(part.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n") for part in key)


def _heading(name: str, kind: str, text: str) -> str:
    return f"# HELP rolegate_{name} {text}\n# TYPE rolegate_{name} {kind}\n"


def _family(name: str, kind: str, text: str, names: Sequence[str], values: Mapping[Key, int]) -> str:
    series = f"rolegate_{name}{{" + ",".join(f'{label}="%s"' for label in names) + "}"
    return _heading(name, kind, text) + "".join([f"{series % key} {value}\n" for key, value in values.items()])


def _latencies(buckets: Counter[Key], seconds: float) -> str:
    name = "decision_duration_seconds"
    bounds = [*map(str, labels.LATENCY_BOUNDS), "+Inf"]
    counts = list(accumulate(buckets[str(bucket),] for bucket in range(len(bounds))))
    lines = [f'_bucket{{le="{bound}"}} {count}' for bound, count in zip(bounds, counts, strict=True)]
    lines += [f"_count {counts[-1]}", f"_sum {seconds}"]
    heading = _heading(
        name, "histogram", "Time to judge a statement without asking PostgreSQL. Cache hits are sampled."
    )
    return heading + "".join(f"rolegate_{name}{line}\n" for line in lines)
