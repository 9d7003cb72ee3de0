"""The SHOW statements that list things. Each leaves out what the actor's rights don't let them see."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from policy.accounts import is_system
from policy.admin import statements as s
from policy.admin.changes.draft import Draft
from policy.admin.directory import as_object
from policy.admin.scope import Extras
from policy.decision import meets
from policy.login import find_database
from policy.model import Actor
from policy.needs import Need
from policy.objects import CatalogObject
from policy.privileges import PRIVILEGES, ObjectType, Privilege
from policy.rights import active_roles, is_admin
from policy.wording import chain, principal_name

Row = tuple[Any, ...]

_USER_WORK = (Privilege.CREATE_USER, Privilege.ALTER_USER, Privilege.DROP_USER, Privilege.MANAGE_GRANTS)
_ROLE_WORK = (Privilege.CREATE_ROLE, Privilege.ALTER_ROLE, Privilege.DROP_ROLE, Privilege.MANAGE_GRANTS)
_ON_RELATION = {
    ObjectType.TABLE: (*PRIVILEGES[ObjectType.TABLE], Privilege.SHOW_TABLES),
    ObjectType.VIEW: (*PRIVILEGES[ObjectType.VIEW], Privilege.SHOW_TABLES),
}
_RELATION_KINDS = {"r": "table", "p": "partitioned table", "v": "view", "m": "materialized view", "f": "foreign table"}


def has_any(actor: Actor, privileges: tuple[Privilege, ...], target: CatalogObject) -> bool:
    return meets(actor, Need(privileges[0], target, privileges[1:]))


def accounts(draft: Draft, statement: s.ShowAccounts, _: Extras) -> list[Row]:
    visible = {draft.account.id: draft.account}
    if is_system(draft.account) and is_admin(draft.actor):
        visible |= {account.id: account for account in draft.scope.accounts.values()}
    rows = []
    for account in visible.values():
        admins = [user.name for user in account.users.values() if account.admin_role in account.roles_of(user.id)]
        rows.append(
            (account.name, ", ".join(admins) if is_admin(draft.actor) else None, account.status.value, account.comment)
        )
    return _like(rows, statement.like)


def users(draft: Draft, statement: s.ShowUsers, _: Extras) -> list[Row]:
    account = draft.account
    rows = (
        (
            user.name,
            ", ".join(chain(account, account.roles_of(user.id))),
            None if user.default_role is None else principal_name(account, user.default_role),
            user.locked,
            "OBSERVE" if user.observed else "ENFORCE",
            principal_name(account, user.owner),
            user.comment,
        )
        for user in account.users.values()
        if user.id == draft.actor.user or has_any(draft.actor, _USER_WORK, as_object(user))
    )
    return _like(rows, statement.like)


def roles(draft: Draft, statement: s.ShowRoles, _: Extras) -> list[Row]:
    account, active = draft.account, active_roles(draft.actor)
    rows = (
        (
            role.name,
            ", ".join(chain(account, account.roles_of(role.id))),
            principal_name(account, role.owner),
            role.id in active,
        )
        for role in account.roles.values()
        if draft.holds(role.id) or has_any(draft.actor, _ROLE_WORK, as_object(role))
    )
    return _like(rows, statement.like)


def databases(draft: Draft, statement: s.ShowDatabases, _: Extras) -> list[Row]:
    account, active = draft.account, active_roles(draft.actor)
    granted = {g.level.database for g in account.grants if g.role in active and g.type is not ObjectType.ACCOUNT}
    rows = (
        (database.name, principal_name(account, database.owner), database.placement.value)
        for database in account.databases.values()
        if granted & {None, database.id}
        or database.id == draft.actor.database
        or has_any(draft.actor, (Privilege.SHOW_DATABASES,), as_object(database))
    )
    return _like(rows, statement.like, ignore_case=False)


def tables(draft: Draft, statement: s.ShowTables, _: Extras) -> list[Row]:
    account = draft.account
    database = draft.actor.database if statement.database is None else find_database(account, statement.database).id
    rows = (
        (found.name, found.schema, _RELATION_KINDS[found.kind], principal_name(account, found.owner or 0))
        for found in draft.contents(database)
        if found.type in _ON_RELATION and found.kind in _RELATION_KINDS
        if has_any(draft.actor, _ON_RELATION[found.type], found)
    )
    return _like(rows, statement.like, ignore_case=False)


def role(draft: Draft, _statement: s.ShowRole, _: Extras) -> list[Row]:
    return [(principal_name(draft.account, draft.actor.primary),)]


def sessions(draft: Draft, _: s.ShowSessions, extras: Extras) -> list[Row]:
    draft.require_admin("list the account's sessions")
    return [
        (each.pid, each.user, each.role, each.secondary, each.database, each.address, _time(each.started), each.state)
        for each in sorted(extras.sessions, key=lambda each: each.started)
    ]


def denials(draft: Draft, _: s.ShowDenials, extras: Extras) -> list[Row]:
    draft.require_admin("list the account's denials")
    return [
        (_time(d.time), d.decision, d.user, d.role, d.database, d.address, d.command, d.missing, d.statement)
        for d in sorted(extras.denials, key=lambda each: -each.time)
    ]


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _like(rows: Iterable[Row], pattern: str | None, *, ignore_case: bool = True) -> list[Row]:
    """The rows whose first column matches, in its order."""
    ordered = sorted(rows, key=lambda row: (row[0].lower(), row[0], row[1] or ""))
    if pattern is None:
        return ordered
    pieces = [""]
    for escaped, character in re.findall(r"(\\?)(.)", pattern, re.DOTALL):
        if character == "%" and not escaped:
            pieces.append("")
        else:
            pieces[-1] += "." if character == "_" and not escaped else re.escape(character)
    # The first match of each inner piece is as good as any, so no pattern can make the search backtrack for long.
    inner = "".join(f"(?>.*?{piece})" for piece in pieces[1:-1] if piece)
    regex = re.compile(
        pieces[0] + inner + (".*" + pieces[-1] if len(pieces) > 1 else ""),
        re.DOTALL | (re.IGNORECASE if ignore_case else 0),
    )
    return [row for row in ordered if regex.fullmatch(row[0])]
