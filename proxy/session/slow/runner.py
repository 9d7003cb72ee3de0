"""Seeing one SQL statement through, where the session must know how it went before it does anything else."""

from dataclasses import replace

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from policy.sql import Effect
from proxy.parsing.compiler import Sql
from proxy.session.judge.plan import Plan
from proxy.session.memory import Charge
from proxy.session.parts import Stage
from proxy.session.prepared import Prepared
from proxy.session.relay.pending import Pending
from proxy.session.slow.borrowing import Borrowing
from proxy.session.transaction import CONTROL
from proxy.wire import frontend

_NOT_BY_EXECUTE = CONTROL | Effect.PREPARE | Effect.DEALLOCATE | Effect.EXECUTE | Effect.DISCARD_ALL | Effect.COPY_IN


class Runner(Stage):
    async def run(self, frame: bytes, pending: Pending, plan: Plan, portal: bytes, muted: bytes | None = None) -> bytes:
        """Returns the closing tag, which the client has yet to be given. A borrowed statement is bound to `portal`."""
        if Effect.ROLLBACK_TO in plan.effects:
            await self._statements.close_lost()
        elif self._transaction.failed:
            pass  # PostgreSQL refuses all but the way out.
        elif plan.borrows:
            return await Borrowing(self._session).run(plan, portal)
        elif Effect.EXECUTE in plan.effects:
            plan = await self._with_prepared(plan.parts[0])
        elif Effect.PREPARE in plan.effects or (self._transaction.changes and _makes_savepoint(plan)):
            self._statements.check_room()
        tag = await self._gate.run(frame, pending, plan, muted)
        if plan.parts:
            self._follow(plan.parts[0])
        return tag

    async def _with_prepared(self, executing: Sql) -> Plan:
        name = executing.statement.prepared_name
        prepared = self._statements.confirmed.get(_key(name))
        if prepared is None:
            raise SqlError("26000", f'prepared statement "{name}" does not exist')
        refusal = SqlError(FEATURE_NOT_SUPPORTED, f'prepared statement "{name}" can only be run through the protocol')
        if prepared.administrative or any(part.statement.effects & _NOT_BY_EXECUTE for part in prepared.parts):
            raise refusal
        plan = await self._judge.afresh((executing, *prepared.parts))
        if plan.borrows:
            raise refusal
        return plan

    def _follow(self, done: Sql) -> None:
        statement, statements, changes = done.statement, self._statements, self._transaction.changes
        effects = statement.effects
        if changes and Effect.ROLLBACK_TO in effects:
            self._transaction.journal(changes.rolled_back_to(statement.savepoint_name))
        elif changes and done.releases:
            changes.release(statement.savepoint_name)
        elif changes and Effect.SAVEPOINT in effects:
            changes.savepoint(statement.savepoint_name, Charge(statements.memory, 0))
        elif Effect.PREPARE in effects:
            part = replace(done, statement=replace(statement, command="EXECUTE", effects=statement.prepared_effects))
            charge = Charge(statements.memory, len(done.source.text))
            statements.add(Prepared(_key(statement.prepared_name), (part,), None, charge))
        elif Effect.DISCARD_ALL in effects:
            statements.deallocate(None)
            self._identity.discarded()
        elif Effect.DEALLOCATE in effects:
            statements.deallocate(None if statement.prepared_name is None else _key(statement.prepared_name))


def _makes_savepoint(plan: Plan) -> bool:
    return Effect.SAVEPOINT in plan.effects and not plan.parts[0].releases


def _key(name: str | None) -> bytes:
    return (name or "").encode()[: frontend.NAME_BYTES]
