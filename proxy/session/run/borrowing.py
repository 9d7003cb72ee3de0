"""Running one statement with the rights of the owner of what it alters. proxy/wall/sql/borrowing.sql is the other half.

The rights are taken on and given back within one client message, so nothing of the client's runs in between.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from policy.sql import Effect
from proxy.session.forwarder import Forwarder
from proxy.session.judge.cache import Known
from proxy.session.judge.judge import Judge
from proxy.session.judge.plan import Plan
from proxy.session.judge.qualification import qualified
from proxy.session.relay import owed
from proxy.session.relay.link import Ended, Failure, Link, Own
from proxy.session.relay.owed import Audience, Owed
from proxy.session.state import State
from proxy.wire import frontend

_SET = b"SELECT pg_catalog.set_config($1, $2, $3)"
_SNAPSHOT = Own(
    b"SELECT pg_catalog.current_setting('transaction_isolation'), pg_catalog.pg_current_xact_id_if_assigned()"
)
_SAFE_PATH = "pg_catalog, pg_temp"
"""Before PostgreSQL 17, maintenance runs the owner's code on the caller's path."""


class Borrowing:
    def __init__(self, key: bytes, link: Link, state: State, judge: Judge, forwarder: Forwarder) -> None:
        self._key = key
        self._link = link
        self._state = state
        self._judge = judge
        self._forwarder = forwarder

    async def run(self, plan: Plan, portal: bytes) -> bytes:
        """Run it in `portal`, and return its closing tag. A transaction that this begins is left open."""
        link, (part,) = self._link, plan.parts
        form = part.statement.borrowing
        assert form is not None
        # What commits by itself must be alone in its transaction, so the settings around it must last longer.
        local = not form.standalone or link.unsynced or link.replies.in_block
        link.unsynced |= local
        async with self._holding_ddl(needed=not form.maintenance, local=local):
            plan, known = await self._judge_afresh(plan)
            translation = qualified(part, known) if plan.borrows else part.translation
            outline = replace(plan.outline, parts=[replace(part, translation=translation)], translated=True)
            settings = {"search_path": _SAFE_PATH} if form.maintenance else {}
            self._forwarder.note(plan)
            async with self._elevated(plan.borrows, settings, local=local):
                await link.rebind(portal, translation.text.encode(self._state.codec))
                link.unsynced = True
                frames = frontend.execute(portal) + frontend.FLUSH_MESSAGE
                return (await link.exchange(frames, [Owed(owed.EXECUTED, outline=outline)], Audience.CLIENT)).tag

    async def _judge_afresh(self, plan: Plan) -> tuple[Plan, Known]:
        """PostgreSQL won't check it again, so nothing cached will do, and nor will an old snapshot alone."""
        self._state.doubt(Effect.SETTINGS)
        await self._state.settle()
        known: Known = {}
        plan = await self._judge.again(plan.parts, known)
        ((isolation, writing),) = await self._link.ask(_SNAPSHOT)
        if plan.borrows and isolation in (b"repeatable read", b"serializable"):
            # PostgreSQL will use this transaction's changes and others' newer ones together, which no snapshot shows.
            if writing is not None:
                message = f"a {isolation.decode()} transaction that has written can't alter another role's table"
                raise SqlError(FEATURE_NOT_SUPPORTED, message, hint="Use READ COMMITTED, or a transaction of its own.")
            if not await self._judge.lookups.are_current(known):
                message = "could not serialize access due to concurrent DDL"
                raise SqlError("40001", message, hint="Run the transaction again.")
        return plan, known

    @asynccontextmanager
    async def _holding_ddl(self, *, needed: bool, local: bool) -> AsyncIterator[None]:
        """No other DDL of the account's commits meanwhile. A transaction keeps the lock until it ends."""
        if not needed:
            yield
        elif local:
            await self._link.ask(self._call("hold_ddl", b"transaction"))
            yield
        else:
            async with self._undone_by(self._call("hold_ddl", b"unlock")):
                await self._link.ask(self._call("hold_ddl", b"session"))
                yield

    @asynccontextmanager
    async def _elevated(self, needed: bool, settings: dict[str, str], *, local: bool) -> AsyncIterator[None]:
        if not needed:
            yield
            return
        taking = [*self._assignments(settings, local), self._call("borrow", bytes([local]))]
        undoing = self._assignments({name: self._state.upstream(name) for name in ("role", *settings)}, local)
        if local:
            # If anything fails, the rollback gives the rights back.
            await self._link.ask(*taking)
            yield
            await self._link.ask(*undoing)
        else:
            async with self._undone_by(*undoing):
                await self._link.ask(*taking)
                yield

    @asynccontextmanager
    async def _undone_by(self, *statements: Own) -> AsyncIterator[None]:
        """For what outlasts a transaction. A session in which it can't be undone must end."""
        try:
            yield
        finally:
            try:
                await self._link.sync()
                await self._link.ask(*statements)
            except Failure:
                raise Ended(SqlError("57P01", "terminating connection: could not give borrowed rights back")) from None

    def _call(self, procedure: str, argument: bytes) -> Own:
        return Own(f"CALL rolegate.{procedure}($1, $2)".encode(), (self._key, argument))

    def _assignments(self, settings: dict[str, str], local: bool) -> list[Own]:
        codec = self._state.codec
        return [Own(_SET, (name.encode(), value.encode(codec), bytes([local]))) for name, value in settings.items()]
