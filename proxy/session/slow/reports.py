"""Gathering what SHOW and EXPLAIN PRIVILEGES report on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from policy.admin import (
    Change,
    ExplainPrivileges,
    Extras,
    Scope,
    Show,
    ShowAccounts,
    ShowDenials,
    ShowSessions,
    ShowSuggestedGrants,
    explain,
    explain_admin,
    show,
)
from policy.errors import SYNTAX_ERROR, SqlError
from policy.model import Actor, fold
from policy.records import DenialRecord, SessionRecord
from proxy.parsing.compiler import Script, Sql, shifted
from proxy.session.identity import Identity
from proxy.session.judge.cache import Known
from proxy.session.judge.judge import Judge
from proxy.session.services import DENIALS, SESSIONS
from proxy.session.slow.journal import Journal, acting_in
from proxy.store import Store

Rows = Sequence[Sequence[object]]


@dataclass(slots=True, eq=False)
class Reports:
    _store: Store
    _identity: Identity
    _judge: Judge
    _journal: Journal

    async def show(self, statement: Show) -> Rows:
        """A transaction is shown its own changes."""
        names = [fold(each.name) for each in self._store.accounts.values() if isinstance(statement, ShowAccounts)]
        draft = await self._journal.draft(tuple(names))
        actor = acting_in(draft, self._identity.actor)
        extras = await self._extras(statement, actor)
        scope = Scope(actor, accounts=draft.accounts, pending=tuple(draft.tasks))
        return await self._judge.lookups.consult(
            lambda catalog: show(statement, replace(scope, catalog=catalog), extras), {}
        )

    async def explain(self, statement: ExplainPrivileges) -> Rows:
        known: Known = {}
        try:
            compiled = await self._judge.compile(statement.statement, known)
        except SqlError as error:
            raise shifted(error, statement.offset) from None
        actor = self._identity.actor
        if isinstance(compiled, Script):
            raise SqlError(SYNTAX_ERROR, "EXPLAIN PRIVILEGES takes one statement")
        if isinstance(compiled, Sql):
            return explain(actor, (await self._judge.resolve(compiled, known)).demands)
        inner = compiled.statement
        draft = await self._journal.draft(inner.accounts_named if isinstance(inner, Change) else ())
        return await self._judge.lookups.consult(
            lambda catalog: explain_admin(inner, Scope(actor, catalog, draft.accounts)), known
        )

    async def _extras(self, statement: Show, actor: Actor) -> Extras:
        question = {"account": actor.account.id}
        if isinstance(statement, ShowSessions):
            answers = await self._store.peers.ask(SESSIONS, question)
            return Extras(sessions=[SessionRecord(**each) for answer in answers for each in answer["records"]])
        if isinstance(statement, ShowDenials):
            answers = await self._store.peers.ask(DENIALS, question)
            return Extras(denials=[DenialRecord(**each) for answer in answers for each in answer["records"]])
        if isinstance(statement, ShowSuggestedGrants) and (user := actor.account.user_named(statement.user)):
            return Extras(observations=await self._store.observations.fetch(actor.account.id, user.id))
        return Extras()
