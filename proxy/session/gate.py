"""The one way upstream for a client's messages, and the one way to commit on its behalf."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from policy.errors import SqlError
from policy.sql import Effect
from proxy.session.judge.plan import Plan
from proxy.session.parts import Part
from proxy.session.relay.link import Failure, Own
from proxy.session.relay.pending import RUNS, Audience, Exchange, Pending
from proxy.session.transaction import Event, Illegal, Phase, Pipeline
from proxy.wire import frontend

_JUDGED = frozenset({frontend.QUERY, frontend.PARSE, frontend.BIND})


class Gate(Part):
    reusable = True
    """False once the session may have left something upstream that a reset won't remove."""

    def admit(self, frame: bytes, pending: Pending, plan: Plan | None = None, slow: bool = False) -> bool:
        """Send a message if its verdict still holds and nothing must come first. Otherwise do nothing."""
        transaction = self._transaction
        context = transaction.fast
        current = context is not None and (plan is None or plan.stamp is context.stamp)
        if not (current or transaction.admits(frame, plan, slow=slow)):
            return False
        if plan is None:
            if frame[0] in _JUDGED:
                raise Illegal("a statement without a verdict")
        elif pending.ends in RUNS:
            if plan.plain or (plan.bare and not (slow or transaction.dirty)):
                plan.tallies[0].count += 1
            else:
                self._session.judge.record(plan)
                transaction.runs(plan.effects)
                self._identity.listens(plan.parts)
                self.reusable &= not any(part.prevents_reuse for part in plan.parts)
        self._link.forward(frame, pending)
        return True

    async def send(self, frame: bytes, pending: Pending, plan: Plan | None = None) -> None:
        """Do whatever `admit` needs, and send. Raises the refusal if the verdict no longer holds."""
        if not self.admit(frame, pending, await self.confirm(frame, plan), slow=True):
            raise Illegal("a message that was confirmed, and then not admitted")
        self._link.flush()

    async def confirm(self, frame: bytes, plan: Plan | None) -> Plan | None:
        """The plan as it is admitted now. Returns without a pause after the last check."""
        transaction, revocation = self._transaction, self._session.revocation

        def ready() -> bool:
            # An inert statement needn't wait for a revocation, but SQL may have put another under its name.
            early = transaction.behind and not transaction.failed and plan is not None and plan.inert
            doubted = early and self._session.statements.goes_by_name(frame) and revocation.wider()
            return transaction.admits(frame, plan, slow=True) and not doubted

        self._identity.check_lease()
        while not ready():
            context = await self._identity.refresh()
            if plan is not None and plan.stamp is not context.stamp:
                plan = await self._session.judge.afresh(plan.parts)
            elif not ready():
                await revocation.catch_up()
        return plan

    async def run(self, frame: bytes, pending: Pending, plan: Plan, muted: bytes | None = None) -> bytes:
        """Send a statement and wait for it. Returns its closing tag, which the client has yet to be given."""
        exchange = Exchange(Audience.CLIENT, muted)

        async def see_through() -> None:
            await self.send(frame, exchange.watching(pending), plan)
            await self._link.finish(exchange)

        await (self.commit(see_through) if Effect.COMMIT in plan.effects else see_through())
        self._transaction.ran(plan.effects, last=True)
        return exchange.tag

    async def commit(self, statement: Callable[[], Awaitable[None]] | None = None) -> None:
        """End the transaction with the client's COMMIT, or else end an implicit one. Policy changes go with it."""
        transaction, end = self._transaction, statement or self._link.commit
        if statement is None and transaction.in_block and not transaction.hidden:
            return await end()
        # Deferred triggers and held cursors have yet to run.
        while transaction.can_commit and transaction.behind and transaction.phase is Phase.NORMAL:
            await self._identity.refresh()
            await self._session.revocation.catch_up(to_commit=True)
        return await (self._session.journal.commit(end) if transaction.can_commit and transaction.changes else end())

    @asynccontextmanager
    async def implicit_transaction(self) -> AsyncIterator[Callable[[], Awaitable[None]]]:
        """Around the statements of one Query. It gives the means to begin a hidden block, which ends with it."""
        transaction = self._transaction

        async def begin() -> None:
            if not transaction.in_block:
                transaction.move(Event.HIDE)
                await self._link.ask(Own(b"BEGIN"))

        try:
            yield begin
            if transaction.hidden or transaction.pipeline is Pipeline.WORKING:
                await self.commit()
        except (SqlError, Failure):
            if transaction.hidden:
                await self._link.roll_back()
            raise
