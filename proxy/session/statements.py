"""The session's prepared statements and portals, as PostgreSQL has them.

A name must never stand for one statement here and for another upstream. So a statement counts as there only once
PostgreSQL has confirmed it, or within its own pipeline, where a failure skips whatever uses it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from proxy.parsing.compiler import Administrative, Sql
from proxy.session.judge.cache import Context
from proxy.session.judge.plan import Plan
from proxy.session.relay.owed import Fate

CONFIRMED = -1


@dataclass(slots=True, eq=False)
class Prepared:
    statements: "Statements"
    name: bytes
    parts: Sequence[Sql]
    plan: Plan | None
    context: Context | None
    """What the plan was judged under."""
    pipeline: int
    """How many Syncs came before its Parse, until it is CONFIRMED."""
    administrative: Administrative | None = None

    def parsed(self, fate: Fate) -> None:
        statements, name = self.statements, self.name
        if fate is Fate.DONE:
            self.pipeline = CONFIRMED
            statements.confirmed[name] = self
            return
        if fate is Fate.FAILED and not name:
            statements.confirmed.pop(name, None)
        if statements.latest.get(name) is self:
            statements.restore(name)


@dataclass(slots=True)
class OwnPortal:
    """A portal whose statement the proxy runs itself, or whose rows it rewrites."""

    prepared: Prepared
    formats: tuple[int, ...] = ()
    rows: list[bytes] | None = None
    """What is left to send, once it has run."""


@dataclass(slots=True)
class Statements:
    latest: dict[bytes, Prepared] = field(default_factory=dict)
    """As they will be if everything sent so far succeeds."""
    confirmed: dict[bytes, Prepared] = field(default_factory=dict)
    portals: dict[bytes, Prepared] = field(default_factory=dict)
    """Bound, and not yet executed."""
    own_portals: dict[bytes, OwnPortal] = field(default_factory=dict)
    doubtful: set[bytes] = field(default_factory=set)
    """Portals of which an error has made us lose track. They are closed before ROLLBACK TO lets anything run again."""
    types: set[int] = field(default_factory=set)
    """The parameter types that are known to be the account's own."""

    def add(self, prepared: Prepared) -> None:
        self.latest[prepared.name] = self.confirmed[prepared.name] = prepared

    def restore(self, name: bytes) -> None:
        if name in self.confirmed:
            self.latest[name] = self.confirmed[name]
        else:
            self.latest.pop(name, None)

    def remove(self, name: bytes) -> None:
        removed = self.confirmed.pop(name, None)
        if removed is not None and self.latest.get(name) is removed:
            del self.latest[name]

    def remove_named(self) -> None:
        for name in [name for name in self.confirmed if name]:
            self.remove(name)

    def clear(self) -> None:
        """The session has ended. Its texts may be huge, so they don't wait for the garbage collector."""
        self.latest.clear()
        self.confirmed.clear()
        self.end_portals()

    def bound(self, portal: bytes, fate: Fate) -> None:
        if fate is Fate.DONE:
            self.doubtful.discard(portal)
        else:
            self.doubtful.add(portal)

    def end_portal(self, portal: bytes) -> None:
        self.portals.pop(portal, None)
        self.own_portals.pop(portal, None)

    def end_portals(self) -> None:
        self.doubtful.clear()
        self.portals.clear()
        self.own_portals.clear()
