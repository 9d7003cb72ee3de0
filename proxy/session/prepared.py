"""The session's prepared statements and portals, as PostgreSQL has them.

A name must never stand for one statement here and for another upstream. So a statement counts as there only once
PostgreSQL has confirmed it, or within its own pipeline, where a failure skips whatever uses it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from proxy.parsing.compiler import Administrative, Sql
from proxy.session.judge.plan import Plan
from proxy.session.memory import Charge, Memory
from proxy.session.relay import pending
from proxy.session.relay.link import Link
from proxy.session.relay.pending import Outcome, Pending
from proxy.session.transaction import Event, Transaction
from proxy.wire import frontend

CONFIRMED = -1


@dataclass(slots=True, eq=False)
class Prepared:
    name: bytes
    parts: Sequence[Sql]
    plan: Plan | None
    charge: Charge
    administrative: Administrative | None = None
    pipeline: int = CONFIRMED
    """Until PostgreSQL has confirmed it, how many Syncs came before its Parse."""
    native_parse: bytes | None = None
    """The client's Parse, if it was translated for PostgreSQL's own catalog and reads alike in any encoding."""

    def judged(self, plan: Plan) -> Plan:
        self.plan = plan
        return plan


@dataclass(slots=True)
class Portal:
    prepared: Prepared
    started: bool = False
    """Only one whose rows are rewritten is kept after its first Execute."""
    formats: tuple[int, ...] = ()
    rows: list[bytes] | None = None
    """What is left to send of an administrative statement's result, once it has run."""
    charge: Charge | None = None


@dataclass(slots=True, eq=False)
class Statements:
    """A method that ends in -ing gives what is pending for a message. Those that return True follow the gate's."""

    _transaction: Transaction
    _link: Link
    memory: Memory
    latest: dict[bytes, Prepared] = field(default_factory=dict)
    """As they will be if everything sent so far succeeds."""
    confirmed: dict[bytes, Prepared] = field(default_factory=dict)
    portals: dict[bytes, Portal] = field(default_factory=dict)
    types: set[int] = field(default_factory=set)
    """The parameter types that are known to be the account's own."""
    _lost: dict[bytes, Charge] = field(default_factory=dict)
    """Portals of which an error has made us lose track. Each is closed before it could run."""
    _last_bind: tuple[bytes, object] = (b"", False)

    def check_room(self) -> None:
        if limit := self.memory.reached():
            raise self.memory.refusal(limit)

    def parsing(self, prepared: Prepared, source: bytes) -> Pending:
        outline = prepared.plan.outline if prepared.plan else None
        return Pending(pending.PARSED, partial(self._parsed, prepared), outline, source)

    def expect(self, prepared: Prepared) -> Literal[True]:
        """If the name is taken, the Parse fails and skips whatever follows it up to Sync."""
        prepared.pipeline = self._transaction.syncs
        self.latest[prepared.name] = prepared
        return True

    def add(self, prepared: Prepared) -> None:
        self.latest[prepared.name] = self.confirmed[prepared.name] = prepared

    def _parsed(self, prepared: Prepared, outcome: Outcome) -> None:
        name = prepared.name
        if outcome is Outcome.DONE:
            prepared.pipeline = CONFIRMED
            self.confirmed[name] = prepared
            return
        if outcome is Outcome.FAILED and not name:
            self.confirmed.pop(name, None)
        if self.latest.get(name) is prepared:
            del self.latest[name]
            if name in self.confirmed:
                self.add(self.confirmed[name])

    def remove(self, name: bytes, outcome: Outcome = Outcome.DONE) -> None:
        removed = self.confirmed.pop(name, None) if outcome is Outcome.DONE else None
        if removed is not None and self.latest.get(name) is removed:
            del self.latest[name]

    def deallocate(self, name: bytes | None) -> None:
        """None stands for all that have a name."""
        for each in [each for each in self.confirmed if each] if name is None else [name]:
            self.remove(each)

    async def close(self, name: bytes) -> None:
        if name in self.confirmed:
            self.remove(name)
            await self._link.close(frontend.STATEMENT, name)

    def binding(self, portal: bytes, plan: Plan) -> Pending:
        form = plan.parts[0].statement.borrowing if plan.borrows else None
        ends = pending.BOUND_FOR_LATER if form and form.standalone else pending.BOUND
        self._last_bind = portal, (bound := partial(self._changed, portal))
        return Pending(ends, bound, plan.outline)

    def is_sure_of(self, portal: bytes, plan: Plan | None) -> bool:
        """Whether an Execute now would meet what the proxy thinks. An error may skip a message, and SQL may CLOSE."""
        queue = self._link.replies.pending
        if not queue:
            return not (self._lost or (plan and plan.transactional))
        last = queue[-2] if len(queue) > 1 and queue[-1] is pending.DESCRIPTION else queue[-1]
        return self._last_bind == (portal, last.on_outcome)

    def goes_by_name(self, frame: bytes) -> bool:
        """SQL can't replace the unnamed statement, or the unnamed portal."""
        if frame[0] == frontend.BIND:
            return bool(frontend.read_bind(frame)[1])
        if frame[0] == frontend.DESCRIBE and frame[5] != frontend.PORTAL:
            return bool(frame[6])
        if frame[0] not in (frontend.DESCRIBE, frontend.EXECUTE):
            return False
        portal = self.portals.get(b"")
        return bool(frame[5 + (frame[0] == frontend.DESCRIBE)] or portal is None or portal.prepared.name)

    def bind(self, name: bytes, portal: Portal) -> Literal[True]:
        self.portals[name] = portal
        if name:
            portal.charge = Charge(self.memory, 0)
        return True

    def executing(self, portal: bytes, plan: Plan) -> Pending:
        executed = partial(self._executed, portal, plan)
        return Pending(pending.EXECUTED, executed, plan.outline, None, plan.executed.reads_rows)

    def closing(self, kind: int, name: bytes) -> Pending:
        if kind == frontend.STATEMENT:
            return Pending(pending.CLOSED, partial(self.remove, name))
        return Pending(pending.CLOSED, partial(self._changed, name) if self.portals.pop(name, None) else None)

    def syncing(self) -> Pending:
        return Pending(pending.SYNCED, self.synced) if self.portals or self._lost else pending.SYNC

    def synced(self, _: Outcome = Outcome.DONE) -> None:
        if (self.portals or self._lost) and not self._transaction.open and not self._link.replies.pending:
            self._lost.clear()
            self.portals.clear()

    def end_portal(self, portal: bytes) -> Literal[True]:
        self.portals.pop(portal, None)
        return True

    async def close_lost(self, only: bytes | None = None) -> None:
        for portal in [each for each in self._lost if only in (None, each)]:
            del self._lost[portal]
            self.end_portal(portal)
            await self._link.close(frontend.PORTAL, portal)

    async def close_reports(self) -> list[bytes]:
        """Close the portals that hold the rest of a SHOW."""
        names = [name for name, portal in self.portals.items() if portal.rows]
        for name in names:
            self._changed(name, Outcome.FAILED)
            await self.close_lost(name)
        return names

    def clear(self) -> None:
        """The session has ended. Its texts may be huge, so they don't wait for the garbage collector."""
        self.latest.clear()
        self.confirmed.clear()
        self.portals.clear()
        self._lost.clear()

    def _changed(self, portal: bytes, outcome: Outcome) -> None:
        if outcome is Outcome.DONE:
            self._lost.pop(portal, None)
        else:
            self._lost[portal] = Charge(self.memory, 0)

    def _executed(self, portal: bytes, plan: Plan, outcome: Outcome) -> None:
        if outcome is Outcome.SKIPPED:
            self._changed(portal, outcome)
        elif plan.transactional and outcome is Outcome.DONE:
            later = (pending.EVENTS[each.ends] is Event.WORK for each in self._link.replies.pending)
            self._transaction.ran(plan.effects, last=not any(later))
