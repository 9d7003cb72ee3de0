"""SHOW SUGGESTED GRANTS: the least that would have let an observed user's work pass.

Observations hold every need, met or not, with those of the triggers, defaults and functions that the work set off.
They are judged against the policy as it is now, so a suggestion goes away once it has been followed.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import count

from policy.admin import statements as s
from policy.admin.changes.draft import Draft
from policy.admin.directory import as_object
from policy.admin.reports.listings import Row
from policy.admin.scope import Extras
from policy.decision import meets
from policy.login import holds, login_role
from policy.model import Account, Actor, Grant, Level, Membership, Role, User
from policy.needs import Need
from policy.objects import CatalogObject
from policy.privileges import ALL_ON_DATABASE, PRIVILEGES, ObjectType, Privilege
from policy.records import Observation
from policy.wording import grant_clause, granted_on, need_text, quote

# A body is read when it runs. Whatever in it could not be is an observation of its own.
_READ_CODE = re.compile(r"a DO block|a procedure|a function's body|function [^,]*")
_NEW_ROLE = -1

_Wish = tuple[Actor, Need, Observation]


@dataclass(slots=True)
class _Suggestion:
    count: int
    last_seen: datetime
    reason: str

    def add(self, seen: Observation) -> None:
        self.count += seen.count
        self.last_seen = max(self.last_seen, seen.last_seen)


def suggested_grants(draft: Draft, statement: s.ShowSuggestedGrants, extras: Extras) -> list[Row]:
    user = draft.user(statement.user)
    if user.id != draft.actor.user:
        draft.require(Privilege.MANAGE_GRANTS, draft.account)
    account, setup = _with_a_role(draft.account, user)
    wishes = [
        (actor, need, seen)
        for seen in extras.observations
        if seen.need is not None
        for actor in [_actor(account, user, seen)]
        for need in _present(draft, seen.need, actor)
    ]
    suggestions = dict(sorted(_least(account, wishes).items()))
    if suggestions and setup:
        total = _Suggestion(0, max(each.last_seen for each in suggestions.values()), "the user has no role")
        suggestions = dict.fromkeys(setup, total) | suggestions
    for seen in extras.observations:
        if seen.opaque and not _READ_CODE.fullmatch(seen.opaque):
            flag = "-- can't see what this needs: " + " ".join(seen.opaque.split())
            suggestions.setdefault(flag, _Suggestion(0, seen.last_seen, "review it by hand")).add(seen)
    return [(text, each.count, each.last_seen, each.reason) for text, each in suggestions.items()]


def _least(account: Account, wishes: list[_Wish]) -> dict[str, _Suggestion]:
    """By statement. A grant that may cover other needs is considered first."""

    def order(wish: _Wish) -> tuple[bool, bool, bool, str]:
        need = wish[1]
        flexible = bool(need.alternatives) or need.object.type is ObjectType.SEQUENCE
        return not grant_clause(account, need).startswith("ALL "), flexible, bool(need.overloads), need.object.name

    suggestions: dict[str, _Suggestion] = {}
    granted = account
    for actor, need, seen in sorted((wish for wish in wishes if not meets(*wish[:2])), key=order):
        role = actor.primary if need.of_role is None else need.of_role
        met = meets(replace(actor, account=granted), need)
        for target in (need.object, *need.overloads):  # The text of a call doesn't say which overload it means.
            one = replace(need, object=target)
            text = f"GRANT {grant_clause(account, one)} TO {quote(account.roles[role].name)}"
            if not met and text not in suggestions:
                suggestions[text] = _Suggestion(0, seen.last_seen, seen.opaque or f"needs {need_text(account, one)}")
                granted = replace(granted, grants=(*granted.grants, *_grants(role, one)))
            if text in suggestions:
                suggestions[text].add(seen)
    return suggestions


def _with_a_role(account: Account, user: User) -> tuple[Account, list[str]]:
    """Granting to PUBLIC would grant to everyone, so a user who has no role is given one."""
    if account.roles_of(user.id):
        return account, []
    stem = user.name.encode()[:50].decode(errors="ignore")
    names = (f"{stem}_role{number or ''}" for number in count())
    name = next(name for name in names if not account.role_named(name) and not account.user_named(name))
    account = replace(
        account,
        roles={**account.roles, _NEW_ROLE: Role(_NEW_ROLE, name, account.admin_role)},
        memberships=(*account.memberships, Membership(_NEW_ROLE, user.id, account.admin_role)),
    )
    return account, [f"CREATE ROLE {quote(name)}", f"GRANT {quote(name)} TO {quote(user.name)}"]


def _actor(account: Account, user: User, seen: Observation) -> Actor:
    choices = (seen.primary or account.public_role, login_role(account, user), *account.roles_of(user.id))
    primary = next(role for role in choices if role != account.public_role and holds(account, user, role))
    return Actor(account, user.id, primary, seen.secondary, 0)


def _present(draft: Draft, need: Need, actor: Actor) -> Iterator[Need]:
    """The need on today's object, if a grant can still be made for it."""
    target = need.object
    if target.kind in ("i", "I") and target.parent is not None:
        target = target.parent
    database = draft.account.databases.get(target.database or 0)
    if database is None or target.temporary or need.of_role not in (None, *draft.account.roles):
        return
    found = [present for each in (target, *need.overloads) if (present := _find(draft, each))]
    if found:
        yield replace(need, object=found[0], overloads=tuple(found[1:]))
    elif granted_on(need.privilege, target) is ObjectType.DATABASE and not meets(actor, replace(need, object=target)):
        yield replace(need, object=as_object(database))


def _find(draft: Draft, target: CatalogObject) -> CatalogObject | None:
    """By key, which follows a rename. Failing that by name: the application will use what has the name now."""
    database = target.database or 0
    if target.type is ObjectType.DATABASE:
        return as_object(draft.account.databases[database])
    if found := draft.keyed(database).get(target.key):
        return found
    name = (target.type, target.schema, target.name, target.arguments)
    return next((o for o in draft.contents(database) if (o.type, o.schema, o.name, o.arguments) == name), None)


def _grants(role: int, need: Need) -> list[Grant]:
    target = need.object
    kind = granted_on(need.privilege, target)
    if need.privilege is Privilege.OWNERSHIP:
        return []
    if need.privilege not in PRIVILEGES.get(kind, ()):
        return [Grant(role, privilege, each, Level(target.database), role) for each, privilege in ALL_ON_DATABASE]
    level = Level(target.database, None, None if kind is ObjectType.DATABASE else target.key)
    return [Grant(role, need.privilege, kind, level, role)]
