"""Gathering what SHOW and EXPLAIN PRIVILEGES report on."""

from collections.abc import Sequence
from dataclasses import replace

from policy import admin
from policy.errors import SYNTAX_ERROR, SqlError
from policy.model import Actor, fold
from policy.objects import Known
from policy.records import DenialRecord, SessionRecord
from proxy.parsing.compiler import Script, Sql, shifted
from proxy.session.parts import Stage
from proxy.session.services import DENIALS, SESSIONS
from proxy.session.slow.journal import acting_in

Rows = Sequence[Sequence[object]]


class Reports(Stage):
    async def show(self, statement: admin.Show) -> Rows:
        """A transaction is shown its own changes."""
        listed = self._services.store.accounts.values() if isinstance(statement, admin.ShowAccounts) else ()
        draft = await self._journal.draft(tuple(fold(each.name) for each in listed))
        actor = acting_in(draft, self._identity.actor)
        extras = await self._extras(statement, actor)
        scope = admin.Scope(actor, accounts=draft.accounts, pending=tuple(draft.tasks))
        return await self._session.lookups.consult(
            lambda catalog: admin.show(statement, replace(scope, catalog=catalog), extras), {}
        )

    async def explain(self, statement: admin.ExplainPrivileges) -> Rows:
        known: Known = {}
        try:
            compiled = await self._judge.compile(statement.statement, known)
        except SqlError as error:
            raise shifted(error, statement.offset) from None
        actor = self._identity.actor
        if isinstance(compiled, Script):
            raise SqlError(SYNTAX_ERROR, "EXPLAIN PRIVILEGES takes one statement")
        if isinstance(compiled, Sql):
            return admin.explain(actor, (await self._judge.resolve(compiled, known)).demands)
        inner = compiled.statement
        draft = await self._journal.draft(inner.accounts_named if isinstance(inner, admin.Change) else ())
        return await self._session.lookups.consult(
            lambda catalog: admin.explain_admin(inner, admin.Scope(actor, catalog, draft.accounts)), known
        )

    async def _extras(self, statement: admin.Show, actor: Actor) -> admin.Extras:
        question = {"account": actor.account.id}
        if isinstance(statement, admin.ShowSessions):
            answers = await self._services.store.peers.ask(SESSIONS, question)
            return admin.Extras(sessions=[SessionRecord(**each) for answer in answers for each in answer["records"]])
        if isinstance(statement, admin.ShowDenials):
            answers = await self._services.store.peers.ask(DENIALS, question)
            return admin.Extras(denials=[DenialRecord(**each) for answer in answers for each in answer["records"]])
        if isinstance(statement, admin.ShowSuggestedGrants) and (user := actor.account.user_named(statement.user)):
            return admin.Extras(observations=await self._services.store.observations.fetch(actor.account.id, user.id))
        return admin.Extras()
