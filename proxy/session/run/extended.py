"""Parse, Bind, Execute and Sync, where the fast path would not take them. Nothing is owed when these begin."""

from policy.admin import columns
from policy.errors import FEATURE_NOT_SUPPORTED, SYNTAX_ERROR, SqlError
from proxy.parsing.compiler import Administrative, Script, shifted
from proxy.session.forwarder import Forwarder
from proxy.session.judge.judge import Judge
from proxy.session.judge.plan import Plan
from proxy.session.relay import owed
from proxy.session.relay.link import Failure, Link, Own
from proxy.session.relay.owed import Owed
from proxy.session.run.administration import Administration
from proxy.session.run.journal import Journal
from proxy.session.run.runner import Runner
from proxy.session.state import State
from proxy.session.statements import OwnPortal, Prepared, Statements
from proxy.wire import backend, frontend
from proxy.wire.messages import error_response


class Extended:
    def __init__(
        self,
        link: Link,
        state: State,
        judge: Judge,
        forwarder: Forwarder,
        runner: Runner,
        administration: Administration,
        journal: Journal,
        statements: Statements,
    ) -> None:
        self._link = link
        self._replies = link.replies
        self._state = state
        self._judge = judge
        self._forwarder = forwarder
        self._runner = runner
        self._administration = administration
        self._journal = journal
        self._statements = statements

    async def parse(self, frame: bytes) -> None:
        name, text, types = frontend.read_parse(frame)
        await self._check_name(name)
        await self._check_types(types)
        verdict = await self._judge.judge(text)
        if isinstance(verdict, Script) or (isinstance(verdict, Plan) and len(verdict.parts) > 1):
            raise SqlError(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement")
        statements, syncs = self._statements, self._link.syncs
        if isinstance(verdict, Administrative):
            prepared = Prepared(statements, name, (), None, None, syncs, verdict)
            expected = Owed(owed.PARSED, prepared.parsed)
            sent = _stand_in(verdict)
        else:
            prepared = Prepared(statements, name, verdict.parts, verdict, self._state.context, syncs)
            expected = Owed(owed.PARSED, prepared.parsed, outline=verdict.outline, source=text)
            sent = verdict.text_for(text)
        # If the name is taken, this fails and skips whatever follows it up to Sync.
        statements.latest[name] = prepared
        self._link.send(frontend.parse(name, sent, types), expected)

    async def bind(self, frame: bytes) -> None:
        portal, name = frontend.read_bind(frame)
        await self._check_name(portal + name)
        prepared = self._statements.latest.get(name)
        if prepared is None:
            shown = name.decode(self._state.codec, "replace")
            missing = f'prepared statement "{shown}"' if name else "unnamed prepared statement"
            raise SqlError("26000", f"{missing} does not exist")
        if prepared.administrative:
            await self._state.settle()
            formats = frontend.read_result_formats(frame)
            self._forwarder.allowed_bind(portal, prepared, None)
            self._statements.own_portals[portal] = OwnPortal(self._statements.portals.pop(portal), formats)
        else:
            plan = await self._judge_again(prepared)
            unsynced = self._link.unsynced
            self._forwarder.allowed_bind(portal, prepared, plan)
            if plan.borrows:
                self._link.unsynced = unsynced  # Binding it runs nothing, and Execute binds it again.
        self._link.send(frame)

    async def execute(self, frame: bytes) -> None:
        name = frontend.read_execute(frame)
        await self._check_name(name)
        statements = self._statements
        own = statements.own_portals.get(name)
        if own is not None and own.prepared.administrative:
            await self._execute_own(name, own, own.prepared.administrative, frontend.read_row_limit(frame))
            return
        prepared = statements.portals.get(name)
        if prepared is None:
            await self._state.settle()
            self._link.unsynced = True
            plan = own.prepared.plan if own else None
            self._link.send(frame, plan.executed if plan else owed.CONTINUATION)
            return
        if prepared.plan and prepared.plan.borrows:
            await self._link.expect_portal(name)
        plan = await self._judge_again(prepared)
        statements.portals.pop(name, None)
        if plan.executed.reads_rows:
            statements.own_portals[name] = OwnPortal(prepared)
        if plan.borrows and not self._replies.failed:
            # No second wall is behind this, so it must not rest on our idea of what the portal holds.
            self._replies.write(await self._runner.borrowing.run(plan, name))
            return
        self._link.unsynced = True
        expected = self._forwarder.execution(name, plan)
        if plan.awaited or (self._state.journalled and plan.transactional):
            self._replies.write(await self._runner.run(plan, frame + frontend.FLUSH_MESSAGE, expected))
        else:
            self._forwarder.note(plan)
            self._link.send(frame, expected)

    async def sync(self) -> None:
        """Outside a block, Sync commits: policy changes go with it."""
        replies, report = self._replies, b""
        try:
            if replies.skipping or replies.in_block:
                await self._link.sync()
            else:
                await self._state.settle()
                await self._journal.commit(self._link.sync)
        except SqlError as error:
            await self._link.roll_back()
            report = error_response(error, codec=self._state.codec)
        except Failure as failure:
            await self._link.sync()
            report = failure.frame
        if not replies.in_block:
            self._journal.clear()
            self._statements.end_portals()
            self._state.doubt(self._state.touched)
        replies.write(report + backend.ready(replies.status))

    async def _check_name(self, name: bytes) -> None:
        """PostgreSQL converts a name before it looks it up, so the same bytes could come to mean another."""
        if not name.isascii():
            await self._state.settle()
            if self._state.encoding != "UTF8":
                message = "a statement's or portal's name must be ASCII, unless client_encoding is UTF8"
                raise SqlError(FEATURE_NOT_SUPPORTED, message)

    async def _check_types(self, types: bytes) -> None:
        """PostgreSQL takes any type's OID for a parameter, and a neighbour's would show its labels or columns."""
        if unchecked := frontend.own_types(types) - self._statements.types:
            listed = ",".join(map(str, unchecked)).encode()
            await self._link.ask(Own(b"SELECT rolegate_catalog.check_parameter_types('{%b}')" % listed))
            self._statements.types |= unchecked

    async def _judge_again(self, prepared: Prepared) -> Plan:
        await self._state.settle()
        if prepared.plan is None or prepared.context is not self._state.current_context():
            prepared.plan = await self._judge.afresh(prepared.parts)
            prepared.context = self._state.context
        return prepared.plan

    async def _execute_own(self, name: bytes, portal: OwnPortal, own: Administrative, limit: int) -> None:
        await self._link.expect_portal(name)
        self._link.unsynced = True
        if portal.rows is None:
            try:
                rows = await self._administration.run(own.statement)
            except SqlError as error:
                raise shifted(error, own.offset) from None
            portal.rows = [backend.data_row(row, portal.formats, self._state.codec) for row in rows]
        elif not columns(own.statement):
            raise SqlError("55000", f'portal "{name.decode(self._state.codec, "replace")}" cannot be run')
        sent = portal.rows[: limit or None]
        del portal.rows[: len(sent)]
        suspended = limit and len(sent) == limit
        end = backend.PORTAL_SUSPENDED_MESSAGE if suspended else backend.command_complete(own.statement.tag)
        self._replies.write(b"".join(sent) + end)


def _stand_in(own: Administrative) -> bytes:
    """What PostgreSQL prepares, binds and describes in place of a statement of Rolegate's. It is never executed."""
    described = [f'NULL::pg_catalog.{column.type} AS "{column.name}"' for column in columns(own.statement)]
    return f"SELECT {', '.join(described)} WHERE false".encode() if described else b"SET LOCAL rolegate.nothing = ''"
