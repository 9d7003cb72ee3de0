"""EXPLAIN PRIVILEGES. A row is: privilege, object type, object, allowed, via."""

from dataclasses import replace

from policy.admin import statements as s
from policy.admin.changes import carry_out
from policy.admin.changes.draft import Draft
from policy.admin.immediate import immediate_demands
from policy.admin.reports.listings import Row
from policy.admin.scope import Scope
from policy.decision import Denied, Verdict, decide
from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from policy.login import holds
from policy.model import Account, AccountStatus, Actor
from policy.needs import Demands
from policy.wording import object_name, principal_name, quote

# Ids that no sequence will reach, for a policy that is thrown away.
_SPARE_IDS = 1 << 62


def explain(actor: Actor, demands: Demands) -> list[Row]:
    """One row for each need, and one for any other ground on which the statement would be denied."""
    decision = decide(actor, demands)
    rows = [_row(actor.account, each) for each in decision.verdicts]
    if decision.allowed:
        return [row if row[3] else (*row[:3], True, "OBSERVE (would be denied)") for row in rows]
    if not decision.missing and decision.error is not None:
        rows.append(_refusal(actor.account, decision.error))
    return rows


def explain_admin(statement: s.AdminStatement, scope: Scope) -> list[Row]:
    """The rights that an administrative statement asks for, up to the first that is missing."""
    if isinstance(statement, s.Immediate):
        return explain(scope.actor, immediate_demands(statement, scope.actor, scope.catalog))
    if isinstance(statement, s.SetRole) and statement.name is not None:
        account, role = scope.actor.account, scope.actor.account.role_named(statement.name)
        held = role is not None and holds(account, scope.actor.user, role.id)
        via = f"{principal_name(account, scope.actor.user)} -> {statement.name}" if held else ""
        return [("MEMBERSHIP", "ROLE", quote(statement.name), held, via)]
    if isinstance(statement, s.SessionStatement):
        return []
    if not isinstance(statement, s.Change):
        raise SqlError(FEATURE_NOT_SUPPORTED, f"EXPLAIN PRIVILEGES does not take {statement.tag}", hint="Just run it.")

    ids = range(_SPARE_IDS, _SPARE_IDS + statement.ids_needed)
    draft = Draft(replace(scope, ids=ids, verifiers=dict.fromkeys(statement.passwords, "")))
    refusal = None
    try:
        carry_out(draft, statement)
    except Denied as error:
        refusal = error
    account = draft.actor.account
    rows = list(dict.fromkeys([*(_row(account, each) for each in draft.verdicts), *draft.checks]))
    if refusal is not None and all(row[3] for row in rows):
        rows.append(_refusal(account, refusal))
    return rows


def _row(account: Account, verdict: Verdict) -> Row:
    need, via = verdict.need, verdict.via
    if need.of_role is not None and not verdict.allowed:
        via = f"asked of {principal_name(account, need.of_role)}"
    return need.privilege.value, need.object.type.value, object_name(account, need.object), verdict.allowed, via


def _refusal(account: Account, error: SqlError) -> Row:
    restricted = account.status is AccountStatus.RESTRICTED
    return "WRITE" if restricted else "RUN", "ACCOUNT", quote(account.name), False, error.message
