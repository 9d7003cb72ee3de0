"""Where a worker reports what happens. Nothing here waits."""

import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal
from weakref import WeakKeyDictionary

from policy.errors import SqlError
from policy.model import Account, Actor
from policy.needs import Need
from policy.records import DenialRecord
from policy.sql.redact import redact
from policy.wording import need_text, object_name, principal_name
from proxy.monitor.audit import AuditFeed, entry
from proxy.monitor.cells import Cells, Tally
from proxy.monitor.labels import (
    LATENCY_BOUNDS,
    LOGIN_RESULTS,
    NO_PRIVILEGE,
    ORIGINS,
    OTHER,
    Limit,
    Roster,
    command_label,
    lack_labels,
)

DENIALS_KEPT = 100
"""For each account, in each worker. As many would-be denials are kept beside them."""
NEEDS_LISTED = 20
ADDRESSES_KEPT = 32
"""For each observed statement."""
_LONGEST_REMEMBERED = 4096

Recent = deque[tuple[float, DenialRecord]]


@dataclass(frozen=True, slots=True)
class _Denial:
    """All that stays the same when a denial happens again."""

    subject: tuple[Actor, str]
    tallies: list[Tally]
    recent: Recent
    record: DenialRecord
    entry: bytes


class Recorder:
    def __init__(
        self,
        cells: Cells | None = None,
        audit: AuditFeed | None = None,
        *,
        audit_allowed: bool = False,
        labelled_accounts: int = 1000,
    ) -> None:
        self.cells = Cells() if cells is None else cells
        self.audits_allowed = audit is not None and audit_allowed
        self.cache_hits = self.cells["cache", "hit"]
        self.cache_misses = self.cells["cache", "miss"]
        self.open_sessions = 0
        self._audit = audit
        self._roster = Roster(self.cells, labelled_accounts)
        self._latencies = [self.cells["latency", str(bucket)] for bucket in range(len(LATENCY_BOUNDS) + 1)]
        self._latency_sum = self.cells["latency_sum",]
        self._sessions: dict[str, list[Tally]] = {}
        self._denials: dict[int, dict[str, Recent]] = {}
        self._described: WeakKeyDictionary[SqlError, dict[str, _Denial]] = WeakKeyDictionary()

    def policy_loaded(self, accounts: Iterable[Account]) -> None:
        self._roster.load(accounts)

    def policy_changed(self, account_id: int, account: Account | None) -> None:
        self._roster.update(account_id, account)
        if account is None:
            self._denials.pop(account_id, None)

    def tally(self, account_name: str, decision: str, command: str) -> Tally:
        """The counter of such decisions. It may be kept."""
        return self._cell("decisions", account_name, decision, command_label(command))

    def decision_time(self, seconds: float) -> None:
        self._latencies[bisect_left(LATENCY_BOUNDS, seconds)].count += 1
        self._latency_sum.count += int(seconds * 1e9)

    def denied(
        self,
        actor: Actor,
        address: str,
        command: str,
        text: str,
        missing: Sequence[Need],
        error: SqlError,
        observed: bool,
    ) -> None:
        """Count, audit and remember a denial, or one that OBSERVE mode let pass."""
        # The error of an observed statement is cached with its plan, and comes back each time that it runs.
        described = self._described.setdefault(error, {}) if observed else {}
        denial = described.get(address)
        if denial is None or denial.subject != (actor, text):
            if len(described) >= ADDRESSES_KEPT:
                described.clear()
            denial = described[address] = self._describe(actor, address, command, text, missing, error, observed)
        for tally in denial.tallies:
            tally.count += 1
        denial.recent.append((time.time(), denial.record))
        if self._audit is not None:
            (self._audit.write_soon if observed else self._audit.write)(denial.entry)

    def allowed(self, actor: Actor, address: str, command: str, text: str) -> None:
        """Audit an allowed statement. Counting it is the caller's business, with `tally`."""
        if self._audit is not None:
            details = {"command": command, "statement": _redacted(text)}
            self._audit.write_soon(entry("statement", "allow", _who(actor, address) | details))

    def changed(self, actor: Actor, address: str, redacted: str, affected_accounts: Iterable[str]) -> None:
        """Audit a committed change of policy, in each account that it touched."""
        if self._audit is None:
            return
        for name in dict.fromkeys(affected_accounts) or [actor.account.name]:
            who = _who(actor, address)
            if name != actor.account.name:
                who |= {"account": name, "user": f"{actor.account.name}:{who['user']}"}
            self._audit.write(entry("policy_change", "allow", who | {"statement": redacted}))

    def login(self, result: str, account: str | None, user: str | None, address: str) -> None:
        self.cells["logins", result if result in LOGIN_RESULTS else "refused"].count += 1
        if self._audit is not None:
            who = {"account": account, "user": user, "address": address, "result": result}
            self._audit.write(entry("login", "allow" if result == "ok" else "deny", who))

    def limit_reached(self, account_name: str, limit: Limit) -> None:
        self._cell("limits", account_name, limit.value).count += 1

    def stopped(self, event: Literal["session", "statement"], actor: Actor, address: str, limit: Limit) -> None:
        """Count and audit what a limit that all accounts share has ended."""
        self.limit_reached(actor.account.name, limit)
        if self._audit is not None:
            self._audit.write(entry(event, "deny", _who(actor, address) | {"limit": limit.value}))

    def role_switched(self, account_name: str) -> None:
        self._cell("role_switches", account_name).count += 1

    def upstream_refused(self, account_name: str, procedural: bool) -> None:
        self._cell("upstream_refusals", account_name, ORIGINS[procedural]).count += 1

    def session_opened(self, account_name: str) -> None:
        # The account's label can change while the session lasts, so the cell that was raised is kept.
        cell = self._cell("sessions", account_name)
        cell.count += 1
        self._sessions.setdefault(account_name, []).append(cell)
        self.open_sessions += 1

    def session_closed(self, account_name: str) -> None:
        cells = self._sessions[account_name]
        cells.pop().count -= 1
        if not cells:
            del self._sessions[account_name]
        self.open_sessions -= 1

    def recent_denials(self, account_id: int) -> list[DenialRecord]:
        """This worker's, oldest first."""
        kept = (each for recent in self._denials.get(account_id, {}).values() for each in recent)
        return [replace(record, time=at) for at, record in sorted(kept, key=lambda each: each[0])]

    def _describe(
        self,
        actor: Actor,
        address: str,
        command: str,
        text: str,
        missing: Sequence[Need],
        error: SqlError,
        observed: bool,
    ) -> _Denial:
        account, decision = actor.account, "would_deny" if observed else "deny"
        who = _who(actor, address)
        role = who["roles"][0]
        tallies = [self.tally(account.name, decision, command)]
        for lack in {lack_labels(need) for need in missing} or {NO_PRIVILEGE}:
            labels = (self._roster.account(account.name), self._roster.role(account.name, role))
            if self.cells.crowded and ("denials", *labels, decision, *lack) not in self.cells:
                labels = (OTHER, OTHER)
            tallies.append(self.cells["denials", *labels, decision, *lack])

        statement, listed = _redacted(text), missing[:NEEDS_LISTED]
        reason = ", ".join(need_text(account, need) for need in listed) or error.message[:500]
        record = DenialRecord(0, decision, who["user"], role, who["database"], address, command, reason, statement)
        recent = self._denials.setdefault(account.id, {}).setdefault(decision, deque(maxlen=DENIALS_KEPT))
        line = b""
        if self._audit is not None:
            # The error's text is left out: it may quote a literal.
            lacks = [_lack(account, need) for need in listed]
            details = {"command": command, "missing": lacks, "sqlstate": error.sqlstate, "statement": statement}
            line = entry("statement", decision, who | details)
        return _Denial((actor, text), tallies, recent, record, line)

    def _cell(self, name: str, account_name: str, *labels: str) -> Tally:
        key = (name, self._roster.account(account_name), *labels)
        if key not in self.cells and self.cells.crowded:
            key = (name, OTHER, *labels)
        return self.cells[key]


_redact_again = lru_cache(maxsize=1024)(redact)


def _redacted(text: str) -> str:
    return redact(text) if len(text) > _LONGEST_REMEMBERED else _redact_again(text)


def _who(actor: Actor, address: str) -> dict[str, Any]:
    account = actor.account
    roles = dict.fromkeys([actor.primary, *(account.roles_of(actor.user) if actor.secondary else ())])
    database = account.databases.get(actor.database)
    return {
        "account": account.name,
        "user": principal_name(account, actor.user),
        "roles": [principal_name(account, role) for role in roles],
        "database": database.name if database else "",
        "address": address,
    }


def _lack(account: Account, need: Need) -> dict[str, str]:
    target = need.object
    return {"privilege": need.privilege.value, "object_type": target.type.value, "object": object_name(account, target)}
