"""Reaching a session's verdicts: from the cache, from what is already known, or after asking PostgreSQL."""

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from policy.decision import Decision, decide
from policy.errors import FEATURE_NOT_SUPPORTED, INSUFFICIENT_PRIVILEGE, SqlError
from policy.needs import Demands, Need
from policy.objects import Catalog, Known
from policy.sql import Effect, Resolution, resolve
from policy.sql.shape import shape
from policy.sql.stencil import MASK, cut
from policy.sql.tokens import tokens
from proxy.monitor import Limit
from proxy.names import NameMap
from proxy.parsing.compiler import Administrative, Compiled, Script, Sql, parts_of, undecodable
from proxy.parsing.pool import INLINE_BYTES
from proxy.session.judge.cache import ENTRY_BYTES, LARGEST_TEXT, Context
from proxy.session.judge.plan import Plan
from proxy.session.parts import Part

if TYPE_CHECKING:
    from proxy.session.session import Session

_NAMES_ROLES = re.compile(r"(create|alter)\s+policy", re.IGNORECASE)
_UNMASKED = (None, None)
_STENCILS = 128
"""For each plan. Numbers come in a few lengths, but strings with letters in them would never stop making masks."""
_STENCIL_BYTES = 2048
_TIMED_HITS = 63
"""One cache hit in 64 is timed."""


class Judge(Part):
    def __init__(self, session: "Session") -> None:
        super().__init__(session)
        self._largest = min(LARGEST_TEXT, self._services.settings.max_statement_bytes)
        self._hits = self._services.recorder.cache_hits

    def at_once(self, text: bytes, context: Context) -> Plan | None:
        """The plan, if it takes no waiting. A refusal always does: it never rests on remembered answers."""
        hits = self._hits
        started = 0.0 if hits.count & _TIMED_HITS else time.perf_counter()
        plan = context.texts.get(text)
        if plan is None:
            if len(text) > self._largest:
                return None
            mask = text.translate(MASK)
            stencil, plan = context.masks.get(mask, _UNMASKED)
            if stencil is None or (stencil.other_digits and stencil.other_digits(text) != stencil.expected):
                plan = context.shapes.get(shape(text))
                if plan is None:
                    return self._first_sight(text, context)
                if stencil is None and len(plan.stencils) < _STENCILS and len(text) <= _STENCIL_BYTES:
                    plan.stencils[mask] = cut(text)
                    context.masks[mask] = plan.stencils[mask], plan
                    self._services.caches.charge(context.actor.account.id, ENTRY_BYTES // 2 + 8 * len(text))
        hits.count += 1
        if started:
            self._services.recorder.decision_time(time.perf_counter() - started)
        return plan

    def again_at_once(self, parts: Sequence[Sql], context: Context) -> Plan | None:
        """Judge compiled statements under the present context, if it takes no waiting."""
        resolutions, decisions = [], []
        for part in parts:
            allowed = context.allowed.get(part.statement) or self._allow(part, context)
            if allowed is None:
                return None
            resolutions.append(allowed[0])
            decisions.append(allowed[1])
        return self._plan(parts, resolutions, decisions, context)

    def _allow(self, part: Sql, context: Context) -> tuple[Resolution, Decision] | None:
        catalog = Catalog(context.known)
        try:
            resolution = resolve(part.statement, catalog, context.database)
        except SqlError:
            return None
        if catalog.missing or catalog.absent or not (decision := decide(context.actor, resolution.demands)).allowed:
            return None
        if len(part.source.text) <= INLINE_BYTES:
            context.allowed[part.statement] = resolution, decision
            self._services.caches.charge(context.actor.account.id, ENTRY_BYTES + len(part.source.text))
        return resolution, decision

    def _first_sight(self, text: bytes, context: Context) -> Plan | None:
        if len(text) > INLINE_BYTES:
            return None
        started = time.perf_counter()
        catalog = Catalog(context.known)
        try:
            compiled = self._services.parsers.compile_at_once(text.decode(self._identity.codec), context.names, catalog)
            parts = parts_of(compiled)
        except (SqlError, UnicodeError):
            return None
        if parts is None or catalog.missing or (plan := self.again_at_once(parts, context)) is None:
            return None
        self._remember(text, plan, context)
        self._services.recorder.decision_time(time.perf_counter() - started)
        return plan

    async def judge(self, text: bytes) -> Plan | Administrative | Script:
        """No reply may be pending. Raises the refusal. A script that comes back must be run piece by piece."""
        identity = self._identity
        if len(text) > self._services.settings.max_statement_bytes:
            raise self.too_long(len(text))
        context = await identity.refresh()
        # The cache is shared, and what this transaction means by a role's name is its own affair.
        drafted = self._transaction.changes and _NAMES_ROLES.search(text.decode("latin-1"))
        plan = None if drafted else self.at_once(text, context)
        if plan and not (self._transaction.failed and len(plan.parts) > 1):
            return plan
        known: Known = {}
        cache = self._services.caches.of(identity.actor.account.id)
        source = self.decode(text)
        if self._transaction.failed and (script := await self._as_script(source)):
            return script
        try:
            compiled = await self.compile(source, known)
        except SqlError as error:
            raise self.refusal(error, "OTHER", source) from None
        if isinstance(compiled, Administrative):
            return compiled
        parts = parts_of(compiled)
        if isinstance(compiled, Script) and len(compiled.pieces) > 1:
            # Statements that follow a refused one must not keep those before it from running.
            try:
                plan = None if parts is None else await self.again(parts, known, quietly=True)
            except SqlError as error:
                error.let_go()
                plan = None
            if plan is None:
                return compiled
        else:
            plan = await self.again(parts or (), known)
        if self._services.caches.of(identity.actor.account.id) is cache and not (self._transaction.failed or drafted):
            self._remember(text, plan, identity.current_context())
        return plan

    async def _as_script(self, source: str) -> Script | None:
        """A failed transaction answers no question, but the first statement of a script may end it."""
        with suppress(SqlError):
            compiled = await self._compile(source, self._identity.names(), Catalog())
            if isinstance(compiled, Script) and len(compiled.pieces) > 1:
                return compiled
        return None

    async def compile(self, source: str, known: Known) -> Compiled:
        names, changes = self._identity.names(), self._transaction.changes
        if changes and not self._transaction.failed and _NAMES_ROLES.search(source):
            names = replace(names, account=replace(names.account, roles=await changes.roles()))
        early = [token.value for token in islice(tokens(source[:INLINE_BYTES]), 1)] == ["lock"]
        return await self._session.lookups.consult(partial(self._compile, source, names), known, early=early)

    async def _compile(self, source: str, names: NameMap, catalog: Catalog) -> Compiled:
        parsers = self._services.parsers
        compiled = parsers.compile_at_once(source, names, catalog)
        return compiled or await self._link.cancellable(parsers.compile(source, names, catalog))

    async def resolve(self, part: Sql, known: Known) -> Resolution:
        rule = partial(resolve, part.statement, database=self._identity.current_context().database)
        return await self._session.lookups.consult(rule, known, early=Effect.NO_SNAPSHOT in part.statement.effects)

    async def again(self, parts: Sequence[Sql], known: Known, *, quietly: bool = False) -> Plan:
        """Judge compiled statements on fresh answers. Raises the refusal, which is recorded unless `quietly`."""
        resolutions = []
        for part in parts:
            try:
                resolutions.append(await self.resolve(part, known))
            except SqlError as error:
                raise error if quietly else self.refusal(error, part.statement.command, part.source.text) from None
        context = await self._identity.refresh()
        decisions = [decide(context.actor, resolution.demands) for resolution in resolutions]
        for part, decision in zip(parts, decisions, strict=True):
            if not decision.allowed and decision.error:
                command, source = part.statement.command, part.source.text
                raise decision.error if quietly else self.refusal(decision.error, command, source, decision.missing)
        return self._plan(parts, resolutions, decisions, context)

    async def afresh(self, parts: Sequence[Sql]) -> Plan:
        """Judge prepared statements as things stand now."""
        return self.again_at_once(parts, await self._identity.refresh()) or await self.again(parts, {})

    async def require(self, demands: Demands) -> None:
        decision = decide((await self._identity.refresh()).actor, demands)
        if not decision.allowed and decision.error:
            raise decision.error

    def too_long(self, length: int) -> SqlError:
        limit = self._services.settings.max_statement_bytes
        self._services.recorder.limit_reached(self._identity.actor.account.name, Limit.STATEMENT_SIZE)
        hint = "Send the data as parameters or with COPY, or ask the operator to raise max_statement_bytes."
        return SqlError("54000", f"the statement is too long: {length} bytes, and the limit is {limit}", hint=hint)

    def refusal(self, error: SqlError, command: str, text: str, missing: Sequence[Need] = ()) -> SqlError:
        """Record a refusal as a denial, unless the statement is merely wrong or would have failed anyway."""
        if error.sqlstate in (INSUFFICIENT_PRIVILEGE, FEATURE_NOT_SUPPORTED) and not self._transaction.failed:
            self._services.recorder.denied(self._identity.actor, self._address, command, text, missing, error, False)
        return error

    def record(self, plan: Plan) -> None:
        """Account for an allowed plan that is about to run."""
        recorder, actor = self._services.recorder, self._identity.actor
        for tally in plan.tallies:
            tally.count += 1
        for part, decision in zip(plan.parts, plan.decisions, strict=True):
            command, text = part.statement.command, part.source.text
            if decision.would_deny and decision.error:
                recorder.denied(actor, self._address, command, text, decision.missing, decision.error, True)
            elif recorder.audits_allowed:
                recorder.allowed(actor, self._address, command, text)
        if actor.account.users[actor.user].observed:
            for resolution in plan.resolutions:
                for demands in (resolution.demands, resolution.implied):
                    self._services.store.observations.record(actor, demands.needs, demands.opaque)

    def decode(self, text: bytes) -> str:
        try:
            return text.decode(self._identity.codec)
        except UnicodeDecodeError as error:
            raise undecodable(text[error.start :], self._identity.encoding) from None

    def _plan(
        self, parts: Sequence[Sql], resolutions: Sequence[Resolution], decisions: Sequence[Decision], context: Context
    ) -> Plan:
        recorder, actor = self._services.recorder, context.actor
        tallies = [
            recorder.tally(actor.account.name, "allow", part.statement.command)
            for part, decision in zip(parts, decisions, strict=True)
            if not decision.would_deny
        ]
        if parts and Effect.EXECUTE in parts[0].statement.effects:
            del tallies[1:]  # The rest is what it executes.
        recorded = recorder.audits_allowed or actor.account.users[actor.user].observed
        return Plan(parts, resolutions, decisions, tallies, self._identity.codec, context.stamp, recorded=recorded)

    def _remember(self, text: bytes, plan: Plan, context: Context) -> None:
        self._services.recorder.cache_misses.count += 1
        if len(text) > LARGEST_TEXT or plan.stamp is not context.stamp:
            return
        key = shape(text)
        if key != text and plan.generalise(text):
            context.shapes[key] = plan
        else:
            context.texts[text] = plan
        self._services.caches.charge(context.actor.account.id, ENTRY_BYTES + 6 * len(text))
