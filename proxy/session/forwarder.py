"""The fast path. Each method takes a client's message and returns what goes upstream, or None if that takes waiting."""

from functools import partial

from policy.sql import Effect
from proxy.parsing.compiler import INVALIDATING
from proxy.session.judge.judge import Judge
from proxy.session.judge.plan import Plan
from proxy.session.relay import owed
from proxy.session.relay.link import Link
from proxy.session.relay.owed import Fate, Owed
from proxy.session.state import State
from proxy.session.statements import CONFIRMED, Prepared, Statements
from proxy.wire import frontend
from proxy.wire.frontend import read_bind, read_execute, read_parse, read_query, read_target

_NO_NAME = b"rolegate_nothing"


class Forwarder:
    def __init__(self, link: Link, state: State, judge: Judge, statements: Statements) -> None:
        self.lingering = False
        """The session may have left something upstream that a reset won't remove."""
        self._link = link
        self._replies = link.replies
        self._expect = link.replies.owed.append
        self._state = state
        self._judge = judge
        self._statements = statements

    def query(self, frame: bytes) -> bytes | None:
        text = read_query(frame)
        context = self._state.context
        if context is None:
            return None
        plan = self._judge.at_once(text, context)
        if plan is None or not (plan.plain or self.runs_whole(plan)):
            return None
        return self.allowed_query(plan, text, frame)

    def runs_whole(self, plan: Plan) -> bool:
        """Whether a Query can be sent as it is, with nothing for the proxy to do between or after its statements."""
        if plan.awaited or plan.separable or self._state.journalled:
            return False
        return len(plan.parts) < 2 or not (self._replies.failed or (plan.transactional and self._state.touched))

    def allowed_query(self, plan: Plan, text: bytes, frame: bytes) -> bytes:
        if plan.plain or (plan.bare and self._state.touched is Effect.NONE):
            plan.tallies[0].count += 1
        else:
            self.note(plan)
        if self._state.fragile:
            self._state.doubt(self._state.touched)
        self._link.unsynced = False
        expected = plan.queried
        if plan.text is None:
            self._expect(expected)
            return frame
        self._expect(Owed(owed.QUERIED, None, None, expected.watched, expected.reads_rows, plan.outline, text))
        return frontend.query(plan.text_for(text))

    def parse(self, frame: bytes) -> bytes | None:
        name, text, types = read_parse(frame)
        context = self._state.context
        if context is None or (name and (name in self._statements.latest or not name.isascii())):
            return None
        if len(types) > 2 and not frontend.own_types(types) <= self._statements.types:
            return None
        plan = self._judge.at_once(text, context)
        if plan is None or len(plan.parts) > 1:
            return None
        last = self._statements.latest.get(name)
        if last and last.plan is plan and last.pipeline == CONFIRMED and not (plan.text or self._replies.owed):
            # Whether this succeeds or fails, the unnamed statement can't come to be another one.
            self._expect(plan.parsed)
            return frame
        prepared = self._statements.latest[name] = Prepared(
            self._statements, name, plan.parts, plan, context, self._link.syncs
        )
        self._expect(Owed(owed.PARSED, prepared.parsed, None, False, False, plan.outline, text))
        return frame if plan.text is None else frontend.parse(name, plan.text_for(text), types)

    def bind(self, frame: bytes) -> bytes | None:
        portal, name = read_bind(frame)
        prepared = self._statements.latest.get(name)
        if prepared is None or (prepared.pipeline != CONFIRMED and prepared.pipeline != self._link.syncs):
            return None
        if not (portal + name).isascii():
            return None
        plan = prepared.plan if prepared.context is self._state.context else self.current_plan(prepared)
        if plan is None or plan.borrows or prepared.context is None:
            return None
        self.allowed_bind(portal, prepared, plan)
        return frame

    def run(self, frame: bytes) -> bool:
        """Take a Bind together with the Execute and Sync that follow it. False leaves them to be taken one by one."""
        statements, state, link = self._statements, self._state, self._link
        end = frame.find(0, 6)
        prepared = statements.latest.get(frame[6:end])
        if prepared is None or frame[5] or end < 0 or state.fragile or statements.portals or statements.own_portals:
            return False
        plan, context = prepared.plan, prepared.context
        if plan is None or context is None or context is not state.context or not plan.plain or plan.executed.watched:
            return False
        if prepared.pipeline != CONFIRMED and prepared.pipeline != link.syncs:
            return False
        plan.tallies[0].count += 1
        link.syncs += 1
        link.unsynced = False
        self._expect(plan.ran)
        return True

    def allowed_bind(self, portal: bytes, prepared: Prepared, plan: Plan | None) -> None:
        statements = self._statements
        statements.portals[portal] = prepared
        if statements.own_portals:
            statements.own_portals.pop(portal, None)
        self._link.unsynced = True
        self._expect(
            Owed(owed.BOUND, partial(statements.bound, portal), None, False, False, plan.outline if plan else None)
        )

    def execute(self, frame: bytes) -> bytes | None:
        portal = read_execute(frame)
        if not portal.isascii():
            return None
        statements = self._statements
        prepared = statements.portals.get(portal)
        if prepared is None:
            # A portal that goes on, or a cursor: either was judged when it began.
            if self._state.context is None or portal in statements.own_portals:
                return None
            self._link.unsynced = True
            self._expect(owed.CONTINUATION)
            return frame
        plan = prepared.plan if prepared.context is self._state.context else self.current_plan(prepared)
        if plan is None or plan.awaited or plan.executed.reads_rows or prepared.context is None:
            return None
        del statements.portals[portal]
        self._link.unsynced = True
        if plan.plain:
            plan.tallies[0].count += 1
        else:
            self.note(plan)
        self._expect(self.execution(portal, plan))
        return frame

    def execution(self, portal: bytes, plan: Plan) -> Owed:
        settled = partial(self._executed, portal, plan)
        return Owed(owed.EXECUTED, settled, None, plan.executed.watched, plan.executed.reads_rows, plan.outline)

    def describe(self, frame: bytes) -> bytes | None:
        read_target(frame)
        self._expect(owed.DESCRIPTION)
        return frame

    def close(self, frame: bytes) -> bytes | None:
        kind, name = read_target(frame)
        if not name.isascii() and self._state.encoding != "UTF8":
            # No name that the session knows can be written so, and upstream it might mean one that it does.
            frame, name = frontend.close(kind, _NO_NAME), _NO_NAME
        if kind == frontend.PORTAL:
            self._expect(Owed(owed.CLOSED, partial(self._closed_portal, name, self._statements.portals.get(name))))
            self._statements.end_portal(name)
        else:
            self._expect(Owed(owed.CLOSED, partial(self._closed_statement, name)))
        return frame

    def sync(self, frame: bytes) -> bytes | None:
        state, link = self._state, self._link
        if len(frame) != 5:
            raise frontend.Violation
        if state.context is None and state.journalled:
            return None
        if state.fragile:
            state.doubt(state.touched)
        link.syncs += 1
        link.unsynced = self._replies.skipping = False
        statements = self._statements
        tracked = statements.portals or statements.own_portals or statements.doubtful
        self._expect(Owed(owed.SYNCED, self._synced) if tracked else owed.SYNC)
        return frame

    def current_plan(self, prepared: Prepared) -> Plan | None:
        """Judge a prepared statement again, if that takes no waiting."""
        context = self._state.context
        if context is None or prepared.administrative:
            return None
        plan = self._judge.again_at_once(prepared.parts, context)
        if plan is not None:
            prepared.plan, prepared.context = plan, context
        return plan

    def note(self, plan: Plan) -> None:
        """A plan is about to run: record it, and doubt whatever it may change."""
        self._judge.record(plan)
        state = self._state
        if plan.unsettling:
            state.doubt(plan.effects & INVALIDATING)
        if plan.transactional and state.touched:
            state.doubt(state.touched)
        for part in plan.parts:
            self.lingering |= part.lingers
            if part.statement.command == "LISTEN":
                state.long_channels.update(part.translation.long_channels)

    def _executed(self, portal: bytes, plan: Plan, fate: Fate) -> None:
        if fate is Fate.SKIPPED:
            self._statements.doubtful.add(portal)
        elif plan.transactional:
            self._follow_transaction(plan.effects, fate)

    def _follow_transaction(self, effects: Effect, fate: Fate) -> None:
        """Within a pipeline there is no ReadyForQuery to tell whether a transaction is open."""
        replies = self._replies
        if effects & (Effect.COMMIT | Effect.ROLLBACK):
            replies.in_block = fate is Fate.DONE and Effect.CHAIN in effects
            replies.failed = False
        elif fate is Fate.DONE and effects & (Effect.BEGIN | Effect.ROLLBACK_TO):
            replies.in_block = True
            replies.failed = False

    def _closed_portal(self, name: bytes, unexecuted: Prepared | None, fate: Fate) -> None:
        if unexecuted and fate is not Fate.DONE:
            self._statements.doubtful.add(name)

    def _closed_statement(self, name: bytes, fate: Fate) -> None:
        if fate is Fate.DONE:
            self._statements.remove(name)

    def _synced(self, fate: Fate) -> None:
        if not self._replies.in_block and not self._replies.owed:
            self._statements.end_portals()
