"""The decision on a statement, with its reasons and, for a denial, what to do next."""

from dataclasses import dataclass

from policy.errors import INSUFFICIENT_PRIVILEGE, SqlError
from policy.model import Account, AccountStatus, Actor
from policy.needs import Demands, Need
from policy.privileges import PRIVILEGES, ObjectType, Privilege
from policy.reasons import Ground, borrows, reason_for
from policy.rights import active_roles, inherited, path
from policy.wording import chain, grant_clause, need_text, principal_name, quote

_TAKES_CONTROL = "This takes control of the table: its ownership, or ALL on its database."


class Denied(SqlError):
    """A refusal for want of a right. `missing` is empty if no single privilege would have changed it."""

    def __init__(
        self,
        sqlstate: str,
        message: str,
        *,
        detail: str | None = None,
        hint: str | None = None,
        missing: tuple[Need, ...] = (),
    ) -> None:
        super().__init__(sqlstate, message, detail=detail, hint=hint)
        self.missing = missing


@dataclass(frozen=True, slots=True)
class Verdict:
    need: Need
    allowed: bool
    via: str
    """The path that allows it, as in `analyst -> reader -> SELECT ON TABLE shop.*`. Empty if there is none."""


@dataclass(frozen=True, slots=True)
class Decision:
    actor: Actor
    demands: Demands
    allowed: bool
    would_deny: bool = False
    """It is allowed only because the user is in OBSERVE mode."""
    borrows: bool = False
    """Upstream it needs the rights of the owner of what it alters or indexes."""
    missing: tuple[Need, ...] = ()
    error: SqlError | None = None
    """The denial; with `would_deny`, the one that enforcement would give."""

    @property
    def verdicts(self) -> tuple[Verdict, ...]:
        return tuple(verdict(self.actor, need) for need in dict.fromkeys(self.demands.needs))


def decide(actor: Actor, demands: Demands) -> Decision:
    account = actor.account
    if demands.grows and account.status is AccountStatus.RESTRICTED:
        return Decision(actor, demands, False, error=restricted(account))

    missing: list[Need] = []
    borrowing = False
    for need in demands.needs:
        roles = _roles_for(actor, need)
        reason = reason_for(account, roles, need)
        if reason is None:
            missing.append(need)
        elif need.of_role is None and not need.cascade and borrows(account, roles, reason):
            borrowing = True
    lacking = tuple(dict.fromkeys(missing))

    user = account.users.get(actor.user)
    observed = user is not None and user.observed
    if enforced := [need for need in lacking if not (observed and _observable(account, need))]:
        return Decision(actor, demands, False, missing=lacking, error=denial(actor, tuple(enforced)))
    if lacking:
        return Decision(actor, demands, True, would_deny=True, missing=lacking, error=denial(actor, lacking))
    return Decision(actor, demands, True, borrows=borrowing and not observed)


def meets(actor: Actor, need: Need) -> bool:
    return reason_for(actor.account, _roles_for(actor, need), need) is not None


def verdict(actor: Actor, need: Need) -> Verdict:
    account = actor.account
    reason = reason_for(account, _roles_for(actor, need), need)
    if reason is None:
        return Verdict(need, False, "")
    if need.of_role is not None:
        starts = [need.of_role]
    else:
        starts = [actor.primary, *(account.roles_of(actor.user) if actor.secondary and not need.primary_only else ())]
    steps = [] if reason.ground is Ground.BUILT_IN else chain(account, path(account, starts, reason.role))
    if reason.ground is not Ground.ADMIN:
        steps.append(reason.text(account))
    return Verdict(need, True, " -> ".join(steps))


def denial(actor: Actor, missing: tuple[Need, ...]) -> Denied:
    account, need = actor.account, missing[0]
    role = principal_name(account, actor.primary if need.of_role is None else need.of_role)
    details = []
    if need.of_role is not None:
        details.append("That role owns something that the statement uses, which runs with its owner's rights.")
    if need.cascade:
        details.append("It, or a part of it, would go with what the statement drops.")
    if need.obstacle:
        details.append(f"The statement can't borrow the owner's rights, as {need.obstacle}.")
    elif need.privilege is Privilege.ALL:
        details.append("This takes ownership of the object, or ALL on its database.")
    if others := [need_text(account, other) for other in missing[1:]]:
        details.append(f"Also missing: {listing(others)}.")
    return Denied(
        INSUFFICIENT_PRIVILEGE,
        f'permission denied: role "{role}" lacks {need_text(account, need)}',
        detail=" ".join(details) or None,
        hint=" ".join(filter(None, (_TAKES_CONTROL if need.obstacle else None, _hint(actor, missing)))) or None,
        missing=missing,
    )


def restricted(account: Account) -> Denied:
    return Denied(
        INSUFFICIENT_PRIVILEGE,
        f'permission denied: account "{account.name}" is restricted to reading and deleting',
        hint="An admin of the system account can open it again.",
    )


def listing(items: list[str], limit: int = 10) -> str:
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def _roles_for(actor: Actor, need: Need) -> frozenset[int]:
    if need.of_role is not None:
        return inherited(actor.account, need.of_role)
    return inherited(actor.account, actor.primary) if need.primary_only else active_roles(actor)


def _observable(account: Account, need: Need) -> bool:
    """OBSERVE opens the account's own databases to the user, and nothing else."""
    return (
        need.of_role is None
        and need.object.database in account.databases
        and need.privilege not in PRIVILEGES[ObjectType.ACCOUNT]
        and not (need.privilege is Privilege.OWNERSHIP and need.object.type is ObjectType.DATABASE)
    )


def _hint(actor: Actor, missing: tuple[Need, ...]) -> str | None:
    account, need = actor.account, missing[0]
    if need.object.database not in account.databases and need.object.type not in _PRINCIPALS:
        return None
    if need.of_role is None:
        able = [role for role in account.roles_of(actor.user) if reason_for(account, inherited(account, role), need)]
        if able:
            # Of the roles that have it, name the one that leaves the least missing.
            role = max(
                able, key=lambda each: sum(bool(reason_for(account, inherited(account, each), n)) for n in missing)
            )
            name = account.roles[role].name
            if need.primary_only:
                return f'Your role "{name}" has it, and only the primary role can create: SET ROLE {quote(name)}.'
            return f'Your role "{name}" has it: SET ROLE {quote(name)}, or SET SECONDARY ROLE ALL.'
    if need.object.temporary:
        return None
    grantee = actor.primary if need.of_role is None else need.of_role
    if grantee == account.public_role:
        return f"Ask an admin for a role that has {grant_clause(account, need)}."
    return f"An admin can allow it: GRANT {grant_clause(account, need)} TO {quote(principal_name(account, grantee))}."


_PRINCIPALS = (ObjectType.ACCOUNT, ObjectType.USER, ObjectType.ROLE)
