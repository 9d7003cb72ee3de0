"""The fast path. Each method offers a client's message to the gate, and returns False if that takes waiting."""

from proxy.session.judge.plan import Plan
from proxy.session.memory import Charge
from proxy.session.parts import Stage
from proxy.session.prepared import CONFIRMED, Portal, Prepared
from proxy.session.relay.pending import CONTINUATION, DESCRIBED, DESCRIPTION, Pending
from proxy.session.transaction import SYNCED
from proxy.wire import frontend
from proxy.wire.frontend import read_bind, read_execute, read_parse, read_query, read_target

_NO_NAME = b"rolegate_nothing"


class FastPath(Stage):
    def query(self, frame: bytes) -> bool:
        text, context = read_query(frame), self._transaction.fast
        plan = context and self._transaction.pipeline is SYNCED and self._judge.at_once(text, context)
        if not plan or not (plan.plain or self._transaction.takes_whole(plan)):
            return False
        if plan.transactional:
            self._statements.synced()  # A Query may have ended the last transaction.
        sent, pending = (frame, plan.queried) if plan.text is None else plan.query(text)
        return self._gate.admit(sent, pending, plan)

    def parse(self, frame: bytes) -> bool:
        name, text, types = read_parse(frame)
        context, statements = self._transaction.fast, self._statements
        if context is None or (
            name and (name in statements.latest or not name.isascii() or statements.memory.reached())
        ):
            return False
        if len(types) > 2 and not frontend.own_types(types) <= statements.types:
            return False
        plan = self._judge.at_once(text, context)
        if plan is None or len(plan.parts) > 1:
            return False
        last = None if plan.native else statements.latest.get(name)
        if last and last.plan is plan and last.pipeline == CONFIRMED and not (plan.text or self._link.replies.pending):
            # Whether this succeeds or fails, the unnamed statement can't come to be another one.
            return self._gate.admit(frame, plan.parsed, plan)
        prepared = Prepared(name, plan.parts, plan, Charge(statements.memory, len(frame)))
        prepared.native_parse = frame if plan.native and text.isascii() else None
        sent = frame if plan.text is None else frontend.parse(name, plan.text_for(text), types)
        return self._gate.admit(sent, statements.parsing(prepared, text), plan) and statements.expect(prepared)

    def bind(self, frame: bytes) -> bool:
        portal, name = read_bind(frame)
        statements = self._statements
        prepared = statements.latest.get(name)
        if prepared is None or prepared.pipeline not in (CONFIRMED, self._transaction.syncs):
            return False
        plan = self._current_plan(prepared)
        if plan is None or plan.borrows or not (portal + name).isascii() or (portal and statements.memory.reached()):
            return False
        admitted = self._gate.admit(frame, statements.binding(portal, plan), plan)
        return admitted and statements.bind(portal, Portal(prepared))

    def run(self, frames: bytes) -> bool:
        """Take a Bind together with the Execute and Sync that follow it. False leaves them to be taken one by one."""
        statements = self._statements
        end = frames.find(0, 6)
        prepared = statements.latest.get(frames[6:end])
        if prepared is None or frames[5] or end < 0 or statements.portals:
            return False
        plan = prepared.plan
        if plan is None or not plan.plain or plan.executed.reads_rows or prepared.native_parse:
            return False
        if prepared.pipeline != CONFIRMED and prepared.pipeline != self._transaction.syncs:
            return False
        return self._gate.admit(frames, plan.ran, plan)

    def execute(self, frame: bytes) -> bool:
        name, statements = read_execute(frame), self._statements
        portal = statements.portals.get(name)
        if not (name.isascii() and statements.is_sure_of(name, portal.prepared.plan if portal else None)):
            return False
        if portal is None:
            # A portal that goes on, or a cursor. Either was judged when it began, and a revocation would close it.
            return self._gate.admit(frame, CONTINUATION)
        plan = None if portal.started else self._current_plan(portal.prepared)
        if plan is None or plan.awaited or plan.executed.reads_rows:
            return False
        return self._gate.admit(frame, statements.executing(name, plan), plan) and statements.end_portal(name)

    def describe(self, frame: bytes) -> bool:
        return self._gate.admit(frame, DESCRIPTION if read_target(frame)[0] == frontend.PORTAL else Pending(DESCRIBED))

    def close(self, frame: bytes) -> bool:
        kind, name = read_target(frame)
        if not name.isascii() and self._identity.encoding != "UTF8":
            # No name that the session knows can be written so, and upstream it might mean one that it does.
            frame, name = frontend.close(kind, _NO_NAME), _NO_NAME
        return self._gate.admit(frame, self._statements.closing(kind, name))

    def sync(self, frame: bytes) -> bool:
        if len(frame) != 5:
            raise frontend.Violation
        return self._gate.admit(frame, self._statements.syncing())

    def _current_plan(self, prepared: Prepared) -> Plan | None:
        context, plan = self._transaction.fast, prepared.plan
        if context is None or prepared.administrative or (prepared.native_parse and not context.names.native):
            return None
        if plan is None or plan.stamp is not context.stamp:
            plan = self._judge.again_at_once(prepared.parts, context)
            return plan and prepared.judged(plan)
        return plan
