"""Parse, Bind, Execute and Sync, where the fast path would not take them. No reply is pending when these begin."""

from policy.admin import columns
from policy.errors import FEATURE_NOT_SUPPORTED, SYNTAX_ERROR, SqlError
from policy.sql import Effect
from proxy.parsing.compiler import Administrative, Script
from proxy.session.judge.plan import Plan
from proxy.session.memory import Charge
from proxy.session.parts import Stage
from proxy.session.prepared import Portal, Prepared
from proxy.session.relay.link import Own
from proxy.session.relay.pending import CONTINUATION, DESCRIBED, Audience, Exchange, Pending
from proxy.session.slow.administration import Administration
from proxy.session.slow.runner import Runner
from proxy.session.transaction import Event
from proxy.wire import backend, frontend


class Extended(Stage):
    async def parse(self, frame: bytes, exchange: Exchange | None = None) -> None:
        name, text, types = frontend.read_parse(frame)
        await self._check_new_name(b"" if exchange else name)
        await self._check_types(types)
        verdict = await self._judge.judge(text)
        if isinstance(verdict, Script) or (isinstance(verdict, Plan) and len(verdict.parts) > 1):
            raise SqlError(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement")
        statements, charge = self._statements, Charge(self._statements.memory, len(frame))
        if isinstance(verdict, Administrative):
            prepared, sent = Prepared(name, (), None, charge, verdict), _stand_in(verdict)
        else:
            prepared, sent = Prepared(name, verdict.parts, verdict, charge), verdict.text_for(text)
            prepared.native_parse = frame if verdict.native and text.isascii() else None
        plan = await self._plan(prepared)
        pending = statements.parsing(prepared, text)
        await self._gate.send(
            frontend.parse(name, sent, types), exchange.watching(pending) if exchange else pending, plan
        )
        statements.expect(prepared)

    async def bind(self, frame: bytes) -> None:
        (portal, name), statements = frontend.read_bind(frame), self._statements
        await self._check_new_name(portal)
        await self._check_name(name)
        prepared = statements.latest.get(name)
        if prepared is None:
            shown = name.decode(self._identity.codec, "replace")
            missing = f'prepared statement "{shown}"' if name else "unnamed prepared statement"
            raise SqlError("26000", f"{missing} does not exist")
        if prepared.native_parse and not ((await self._identity.refresh()).names.native or self._transaction.failed):
            prepared = await self._parse_again(name, prepared.native_parse)
        own = prepared.administrative
        formats = frontend.read_result_formats(frame)[: len(columns(own.statement))] if own else ()
        plan = await self._plan(prepared)
        await self._gate.send(frame, statements.binding(portal, plan), plan)
        statements.bind(portal, Portal(prepared, formats=formats))

    async def _parse_again(self, name: bytes, frame: bytes) -> Prepared:
        await self._gate.confirm(frame, await self._plan(self._statements.latest[name]))  # A refusal leaves it there.
        before, exchange = await self._link.columns(frontend.STATEMENT, name), Exchange(Audience.PROXY)
        await self._statements.close(name)
        await self.parse(frame, exchange)
        await self._link.finish(exchange)
        if await self._link.columns(frontend.STATEMENT, name) != before:
            await self._statements.close(name)
            raise SqlError(FEATURE_NOT_SUPPORTED, "cached plan must not change result type")
        return self._statements.latest[name]

    async def describe(self, frame: bytes) -> None:
        (kind, name), statements = frontend.read_target(frame), self._statements
        portal = statements.portals.get(name)
        prepared = (portal and portal.prepared) if kind == frontend.PORTAL else statements.latest.get(name)
        plan = prepared.plan if prepared and prepared.plan and prepared.plan.inert else None
        await self._gate.send(frame, Pending(DESCRIBED), plan)

    async def execute(self, frame: bytes) -> None:
        name, statements = frontend.read_execute(frame), self._statements
        await self._check_name(name)
        await statements.close_lost(name)
        own = statements.portals[name].prepared.administrative if name in statements.portals else None
        if own and columns(own.statement):
            await self._gate.confirm(frame, None)  # A revocation closes a report that is under way.
        portal = statements.portals.get(name)
        if portal is None or await self._has_become_a_cursor(name, portal.prepared):
            statements.end_portal(name)
            return await self._gate.send(frame, CONTINUATION)
        prepared = portal.prepared
        if prepared.administrative:
            return await self._execute_own(name, portal, prepared.administrative, frontend.read_row_limit(frame))
        if portal.started and prepared.plan:
            return await self._gate.send(frame, prepared.plan.executed)
        plan = await self._plan(prepared)
        may_end = self._transaction.implicit and any(part.statement.command in ("DO", "CALL") for part in plan.parts)
        if may_end and self._transaction.changes:
            raise SqlError(FEATURE_NOT_SUPPORTED, "DO or CALL can't follow a change of policy in one pipeline")
        # Until the gate has let it run, the portal must not pass for one that goes on.
        if plan.awaited or (self._transaction.changes and plan.transactional):
            self._link.replies.write(
                await Runner(self._session).run(frame, statements.executing(name, plan), plan, name)
            )
        else:
            await self._gate.send(frame, statements.executing(name, plan), plan)
        statements.end_portal(name)
        if plan.executed.reads_rows:
            statements.bind(name, Portal(prepared, started=True))
        return None

    async def sync(self, frame: bytes) -> None:
        await self._gate.commit()
        self._statements.synced()
        self._link.replies.write(backend.ready(self._transaction.status))

    async def _has_become_a_cursor(self, name: bytes, prepared: Prepared) -> bool:
        """SQL can put one in a portal's place, and the session would then act on what the client never ran."""
        plan, own = prepared.plan, prepared.administrative
        acted_on = plan is not None and (plan.awaited or plan.transactional) and Effect.EXECUTE not in plan.effects
        gives_rows = bool(own or acted_on) and await self._link.columns(frontend.PORTAL, name) is not None
        return gives_rows and not (own and columns(own.statement))

    async def _check_new_name(self, name: bytes) -> None:
        if name:
            self._statements.check_room()
            await self._check_name(name)

    async def _check_name(self, name: bytes) -> None:
        """PostgreSQL converts a name before it looks it up, so the same bytes could come to mean another."""
        if not name.isascii():
            await self._identity.refresh()
            if self._identity.encoding != "UTF8":
                message = "a statement's or portal's name must be ASCII, unless client_encoding is UTF8"
                raise SqlError(FEATURE_NOT_SUPPORTED, message)

    async def _check_types(self, types: bytes) -> None:
        """PostgreSQL takes any type's OID for a parameter, and a neighbour's would show its labels or columns."""
        if unchecked := frontend.own_types(types) - self._statements.types:
            listed = ",".join(map(str, unchecked)).encode()
            await self._link.ask(Own(b"SELECT rolegate_catalog.check_parameter_types('{%b}')" % listed))
            self._statements.types.update(unchecked)

    async def _plan(self, prepared: Prepared) -> Plan:
        context = await self._identity.refresh()
        if prepared.plan is not None and prepared.plan.stamp is context.stamp:
            return prepared.plan
        return prepared.judged(await self._judge.afresh(prepared.parts))

    async def _execute_own(self, name: bytes, portal: Portal, own: Administrative, limit: int) -> None:
        self._transaction.sent(Event.WORK)
        if portal.rows is None:
            rows = await Administration(self._session).run(own)
            portal.rows = [backend.data_row(row, portal.formats, self._identity.codec) for row in rows]
            portal.charge = Charge(self._statements.memory, sum(map(len, portal.rows)))
        elif not columns(own.statement):
            raise SqlError("55000", f'portal "{name.decode(self._identity.codec, "replace")}" cannot be run')
        sent = portal.rows[: limit or None]
        del portal.rows[: len(sent)]
        suspended = limit and len(sent) == limit
        end = backend.PORTAL_SUSPENDED_MESSAGE if suspended else backend.command_complete(own.statement.tag)
        self._link.replies.write(b"".join(sent) + end)


def _stand_in(own: Administrative) -> bytes:
    """What PostgreSQL prepares, binds and describes in place of a statement of Rolegate's. It is never executed."""
    described = [f'NULL::pg_catalog.{column.type} AS "{column.name}"' for column in columns(own.statement)]
    return f"SELECT {', '.join(described)} WHERE false".encode() if described else b"SET LOCAL rolegate.nothing = ''"
