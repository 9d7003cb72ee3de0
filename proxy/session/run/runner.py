"""Seeing one SQL statement through, where the session must know how it went before it does anything else."""

from dataclasses import replace

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from policy.sql import Effect
from proxy.parsing.compiler import Sql
from proxy.session.forwarder import Forwarder
from proxy.session.judge.judge import Judge
from proxy.session.judge.plan import Plan
from proxy.session.relay.link import Link
from proxy.session.relay.owed import Audience, Exchange, Owed
from proxy.session.run.borrowing import Borrowing
from proxy.session.run.journal import Journal
from proxy.session.state import State
from proxy.session.statements import CONFIRMED, Prepared, Statements
from proxy.wire import frontend
from proxy.wire.messages import error_response

_EVEN_IF_ABORTED = ("22021", "26000", "42601")
"""PostgreSQL decodes a text, parses it, and finds a Bind's statement before it looks at the transaction's state."""


class Runner:
    def __init__(
        self,
        link: Link,
        state: State,
        judge: Judge,
        forwarder: Forwarder,
        statements: Statements,
        journal: Journal,
        borrowing: Borrowing,
    ) -> None:
        self.borrowing = borrowing
        self._link = link
        self._state = state
        self._judge = judge
        self._forwarder = forwarder
        self._statements = statements
        self._journal = journal

    async def run(self, plan: Plan, frames: bytes, expected: Owed, muted: bytes | None = None) -> bytes:
        """Send an allowed statement. Returns its closing tag, which the client has yet to be given."""
        if Effect.EXECUTE in plan.effects and not self._link.replies.failed:
            plan = await self._with_prepared(plan.parts[0])
        if Effect.ROLLBACK_TO in plan.effects:
            await self._close_doubtful()
        self._forwarder.note(plan)

        async def send() -> Exchange:
            return await self._link.exchange(frames, [expected], Audience.CLIENT, muted)

        committing = Effect.COMMIT in plan.effects and not self._link.replies.failed
        exchange = await (self._journal.commit(send) if committing else send())
        if plan.parts:
            self._follow(plan.parts[0])
        return exchange.tag

    async def end_unnamed(self) -> None:
        """A Query does this, even one that never reaches PostgreSQL."""
        if b"" in self._statements.confirmed:
            self._statements.remove(b"")
            await self._link.close(frontend.STATEMENT, b"")

    async def refuse(self, error: SqlError, *, unnamed: bool) -> bytes:
        """Fail the transaction with `error`. Returns the ErrorResponse, which the client has yet to be given."""
        error.let_go()
        if unnamed:
            self._statements.remove(b"")
        own_reason = await self._link.abort(unnamed=unnamed)
        if own_reason is not None and error.sqlstate not in _EVEN_IF_ABORTED:
            return own_reason
        return error_response(error, codec=self._state.codec)

    async def _close_doubtful(self) -> None:
        while self._statements.doubtful:
            portal = self._statements.doubtful.pop()
            self._statements.end_portal(portal)
            await self._link.close(frontend.PORTAL, portal)

    async def _with_prepared(self, executing: Sql) -> Plan:
        name = executing.statement.prepared_name
        prepared = self._statements.confirmed.get(self._key(name))
        if prepared is None:
            raise SqlError("26000", f'prepared statement "{name}" does not exist')
        refusal = SqlError(FEATURE_NOT_SUPPORTED, f'prepared statement "{name}" can only be run through the protocol')
        if prepared.administrative or any(part.statement.effects & _NOT_BY_EXECUTE for part in prepared.parts):
            raise refusal
        plan = await self._judge.afresh((executing, *prepared.parts))
        if plan.borrows:
            raise refusal
        plan.tallies = plan.tallies[:1]
        return plan

    def _follow(self, done: Sql) -> None:
        statement = done.statement
        effects, statements, journal = statement.effects, self._statements, self._journal
        if effects & (Effect.COMMIT | Effect.ROLLBACK):
            journal.clear()
        elif Effect.ROLLBACK_TO in effects:
            journal.roll_back_to(statement.savepoint_name)
        elif Effect.SAVEPOINT in effects and self._state.journalled:
            (journal.release if done.releases else journal.savepoint)(statement.savepoint_name)
        elif Effect.PREPARE in effects:
            part = replace(done, statement=replace(statement, command="EXECUTE", effects=statement.prepared_effects))
            statements.add(Prepared(statements, self._key(statement.prepared_name), (part,), None, None, CONFIRMED))
        elif Effect.DISCARD_ALL in effects:
            statements.remove_named()
            self._state.discarded()
        elif Effect.DEALLOCATE in effects:
            if statement.prepared_name is None:
                statements.remove_named()
            else:
                statements.remove(self._key(statement.prepared_name))

    def _key(self, name: str | None) -> bytes:
        return (name or "").encode()[: frontend.NAME_BYTES]


_NOT_BY_EXECUTE = (
    Effect.PREPARE
    | Effect.DEALLOCATE
    | Effect.EXECUTE
    | Effect.DISCARD_ALL
    | Effect.COPY_IN
    | Effect.BEGIN
    | Effect.COMMIT
    | Effect.ROLLBACK
    | Effect.ROLLBACK_TO
    | Effect.SAVEPOINT
)
