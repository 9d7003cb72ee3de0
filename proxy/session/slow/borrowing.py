"""Running one statement with the rights of the owner of what it alters. proxy/wall/sql/borrowing.sql is the other half.

The rights are taken on and given back within one client message, so nothing of the client's runs in between.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from dataclasses import replace

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from policy.objects import Known
from policy.privileges import BORROWING, Privilege
from policy.sql import Effect
from proxy.parsing.qualification import qualified
from proxy.session.judge.plan import Plan
from proxy.session.parts import Stage
from proxy.session.relay.link import Ended, Failure, Own
from proxy.session.relay.pending import EXECUTED, Pending
from proxy.session.transaction import Event
from proxy.wire import frontend

_SET = b"SELECT pg_catalog.set_config($1, $2, $3)"
_STATE = Own(b"""
    SELECT pg_catalog.current_setting('transaction_isolation'), pg_catalog.pg_current_xact_id_if_assigned(),
        pg_catalog.array_to_string(
            ARRAY(SELECT pg_catalog.quote_ident(pg_catalog.unnest(pg_catalog.current_schemas(false)))), ',')
""")
"""The last is the schemas in which the user finds names. On the same path, another role might find others."""
_SAFE_PATH = b"pg_catalog, pg_temp"
"""Before PostgreSQL 17, maintenance runs the owner's code on the caller's path."""


class Borrowing(Stage):
    async def run(self, plan: Plan, portal: bytes) -> bytes:
        """Run it in `portal`, and return its closing tag. A transaction that this begins is left open."""
        (part,) = plan.parts
        form = part.statement.borrowing
        assert form is not None
        # What commits by itself must be alone in its transaction, so the settings around it must last longer.
        local = not form.standalone or self._transaction.open
        if local:
            self._transaction.sent(Event.WORK)
        async with nullcontext() if form.maintenance else self._holding_ddl(local):
            plan, known, path = await self._judge_afresh(plan)
            translation = qualified(part, known) if plan.borrows else part.translation
            text = translation.text.encode(self._identity.codec)
            parts = [replace(part, translation=translation)]
            needs = plan.resolutions[0].demands.needs
            altered = {need.object for need in needs if need.privilege in BORROWING}
            read = {need.object for need in needs if need.privilege is Privilege.SELECT}
            blind = plan.borrows and not (form.only_scans and altered <= read)
            outline = replace(plan.outline, parts=parts, translated=True, blind=blind)
            async with (
                self._elevated(plan, _SAFE_PATH if form.maintenance else path, local) if plan.borrows else nullcontext()
            ):
                await self._link.rebind(portal, text)
                return await self._gate.run(frontend.execute(portal), Pending(EXECUTED, None, outline), plan)

    async def _judge_afresh(self, plan: Plan) -> tuple[Plan, Known, bytes]:
        """PostgreSQL won't check it again, so nothing cached will do, and nor will an old snapshot alone."""
        self._transaction.invalidate(Effect.SETTINGS)
        while True:
            await self._gate.confirm(frontend.execute(b""), None)
            ((isolation, writing, path),) = await self._link.ask(_STATE)
            known: Known = {}
            plan = await self._judge.again(plan.parts, known)
            if plan.borrows and isolation in (b"repeatable read", b"serializable"):
                # PostgreSQL will use this transaction's changes with others' newer ones, which no snapshot shows.
                if writing is not None:
                    message = f"a {isolation.decode()} transaction that has written can't alter another role's table"
                    hint = "Use READ COMMITTED, or a transaction of its own."
                    raise SqlError(FEATURE_NOT_SUPPORTED, message, hint=hint)
                if not await self._session.lookups.are_current(known):
                    message = "could not serialize access due to concurrent DDL"
                    raise SqlError("40001", message, hint="Run the transaction again.")
            if self._transaction.admits(frontend.execute(b""), plan, slow=True):
                return plan, known, path or b""

    @asynccontextmanager
    async def _holding_ddl(self, local: bool) -> AsyncIterator[None]:
        """No other DDL of the account's commits meanwhile. A transaction keeps the lock until it ends."""
        async with nullcontext() if local else self._undone_by(self._call("hold_ddl", b"unlock")):
            await self._link.ask(self._call("hold_ddl", b"transaction" if local else b"session"))
            yield

    @asynccontextmanager
    async def _elevated(self, plan: Plan, path: bytes, local: bool) -> AsyncIterator[None]:
        before, codec, flag = self._identity.upstream, self._identity.codec, bytes([local])
        undoing = [Own(_SET, (name.encode(), before[name].encode(codec), flag)) for name in ("role", "search_path")]
        with self._transaction.borrowed(plan, alone=not local):
            async with nullcontext() if local else self._undone_by(*undoing):
                await self._link.ask(Own(_SET, (b"search_path", path, flag)), self._call("borrow", flag))
                yield
            # If anything has failed, the rollback gives the rights back.
            if local:
                await self._link.ask(*undoing)

    @asynccontextmanager
    async def _undone_by(self, *statements: Own) -> AsyncIterator[None]:
        """For what outlasts a transaction. A session in which it can't be undone must end."""
        try:
            yield
        finally:
            try:
                await self._gate.commit()
                await self._link.ask(*statements)
            except (Failure, SqlError):
                raise Ended(SqlError("57P01", "terminating connection: could not give borrowed rights back")) from None

    def _call(self, procedure: str, argument: bytes) -> Own:
        return Own(f"CALL rolegate.{procedure}($1, $2)".encode(), (self._services.store.session_key, argument))
