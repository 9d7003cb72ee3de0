"""Creating, altering and dropping users and roles."""

from dataclasses import replace

from policy.accounts import check_principal_name
from policy.admin import statements as s
from policy.admin.changes.draft import Draft
from policy.admin.changes.guards import protect_admin_user, refuse_if_built_in
from policy.admin.changes.memberships import grant_role
from policy.admin.changes.ownership import pass_on
from policy.errors import DUPLICATE_OBJECT, INVALID_GRANT_OPERATION, SqlError
from policy.login import holds
from policy.model import Role, User
from policy.privileges import ObjectType, Privilege
from policy.wording import quote


def create_users(draft: Draft, change: s.CreateUsers) -> None:
    draft.require(Privilege.CREATE_USER, draft.account, creating=True)
    for name, password in change.users:
        if not _is_free(draft, "user", name, change.if_not_exists):
            continue
        default = None if change.default_role is None else draft.role(change.default_role)
        user = User(
            next(draft.ids),
            name,
            draft.actor.primary,
            draft.verifier(password),
            default_role=default.id if default else None,
            locked=change.locked,
            comment=change.comment,
        )
        draft.put(user)
        for role in [*([default] if default else []), *map(draft.role, change.in_roles)]:
            if role.id != draft.account.public_role:
                grant_role(draft, role, user)
        if not user.verifier:
            draft.notice(f'user "{name}" has no password, and can\'t log in until it is given one')


def alter_user(draft: Draft, change: s.AlterUser) -> None:
    user = None
    with draft.skipping_absent(change.if_exists):
        user = draft.user(change.name)
    if user is None:
        return
    if change.observed is not None:
        draft.require_admin("switch a user between OBSERVE and ENFORCE")
        user = replace(user, observed=change.observed)
    only_password = change == s.AlterUser(change.name, change.password, if_exists=change.if_exists)
    if not (only_password and user.id == draft.actor.user):
        draft.require(Privilege.ALTER_USER, user)
        protect_admin_user(draft, user, "alter")
    if change.password is not None:
        user = replace(user, verifier=draft.verifier(change.password))
    if change.default_role is not None:
        role = draft.role(change.default_role)
        if not holds(draft.account, user, role.id):
            raise SqlError(
                INVALID_GRANT_OPERATION,
                f'role "{role.name}" is not granted to user "{user.name}"',
                hint=f"Run GRANT {quote(role.name)} TO {quote(user.name)} first.",
            )
        user = replace(user, default_role=role.id)
    if change.locked is not None:
        user = replace(user, locked=change.locked)
    if change.comment is not None:
        user = replace(user, comment=change.comment)
    draft.put(user)


def create_roles(draft: Draft, change: s.CreateRoles) -> None:
    draft.require(Privilege.CREATE_ROLE, draft.account, creating=True)
    for name in change.names:
        if _is_free(draft, "role", name, change.if_not_exists):
            role = Role(next(draft.ids), name, draft.actor.primary)
            draft.put(role)
            for parent in change.in_roles:
                grant_role(draft, draft.role(parent), role)


def rename_principal(draft: Draft, change: s.Rename) -> None:
    found = _named(draft, change.type, change.name)
    if isinstance(found, User):
        draft.require(Privilege.ALTER_USER, found)
        protect_admin_user(draft, found, "rename")
    else:
        draft.require(Privilege.ALTER_ROLE, found)
        refuse_if_built_in(draft.account, found, "renamed")
    taken = draft.account.user_named(change.new_name) or draft.account.role_named(change.new_name)
    if taken == found or _is_free(draft, change.type.lower(), change.new_name, False):
        draft.put(replace(found, name=change.new_name))


def drop_principal(draft: Draft, kind: ObjectType, name: str) -> None:
    found = _named(draft, kind, name)
    if isinstance(found, User):
        draft.require(Privilege.DROP_USER, found)
        protect_admin_user(draft, found, "drop")
    else:
        draft.require(Privilege.DROP_ROLE, found)
        refuse_if_built_in(draft.account, found, "dropped")
        pass_on(draft, found)
    _forget(draft, found.id)


def _named(draft: Draft, kind: ObjectType, name: str) -> User | Role:
    """PostgreSQL's tools write ROLE for users too."""
    return draft.user(name) if kind is ObjectType.USER else draft.principal(name, "role")


def _is_free(draft: Draft, kind: str, name: str, if_not_exists: bool) -> bool:
    taken = draft.account.user_named(name) or draft.account.role_named(name)
    if taken is None:
        check_principal_name(kind, name)
        return True
    other = "user" if isinstance(taken, User) else "role"
    draft.exists(DUPLICATE_OBJECT, other, taken.name, if_not_exists and other == kind)
    return False


def _forget(draft: Draft, gone: int) -> None:
    """What it passed on stays, as if an admin had granted it."""
    account, admin = draft.account, draft.account.admin_role
    grants = (replace(g, grantor=admin) if g.grantor == gone else g for g in account.grants if g.role != gone)
    memberships = (
        replace(m, grantor=admin) if m.grantor == gone else m
        for m in account.memberships
        if gone not in (m.role, m.member)
    )
    draft.update(
        users={
            user.id: replace(user, default_role=None) if user.default_role == gone else user
            for user in account.users.values()
            if user.id != gone
        },
        roles={role.id: role for role in account.roles.values() if role.id != gone},
        grants=tuple(dict.fromkeys(grants)),
        memberships=tuple(dict.fromkeys(memberships)),
    )
