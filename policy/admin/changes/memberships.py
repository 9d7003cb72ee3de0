"""Granting roles to users and to roles, and revoking them."""

from dataclasses import replace

from policy.admin import statements as s
from policy.admin.changes.cascade import passed_on
from policy.admin.changes.draft import Draft
from policy.admin.changes.guards import refuse_if_admin_role, refuse_if_built_in
from policy.admin.directory import as_object
from policy.decision import Denied, meets
from policy.errors import INSUFFICIENT_PRIVILEGE, INVALID_GRANT_OPERATION, SqlError
from policy.model import Account, Membership, Role, User
from policy.needs import Need
from policy.privileges import Privilege
from policy.reasons import reason_for
from policy.rights import active_roles, inherited, path
from policy.wording import chain, principal_name, quote


def grant_roles(draft: Draft, change: s.GrantRoles) -> None:
    for role in map(draft.role, change.roles):
        for member in map(draft.principal, change.members):
            grant_role(draft, role, member, change.grant_option)


def grant_role(draft: Draft, role: Role, member: User | Role, grant_option: bool = False) -> None:
    account = draft.account
    grantor, _ = _authority(draft, role, member)
    if isinstance(member, Role):
        refuse_if_admin_role(account, role, "granted to a role")
        refuse_if_built_in(account, member, "given a role")
        if member.id in inherited(account, role.id):
            ring = " -> ".join(chain(account, (member.id, *path(account, [role.id], member.id))))
            message = f'granting role "{role.name}" to "{member.name}" would make a cycle'
            raise SqlError(INVALID_GRANT_OPERATION, message, detail=ring)
    if role.id == account.public_role:
        draft.notice(f'"{member.name}" already holds role "{role.name}", like everyone')
        return
    plain = Membership(role.id, member.id, grantor)
    wanted = replace(plain, grant_option=grant_option)
    if wanted in account.memberships or replace(plain, grant_option=True) in account.memberships:
        draft.notice(f'"{member.name}" already holds role "{role.name}"')
    elif plain in account.memberships:
        draft.update(memberships=tuple(wanted if each == plain else each for each in account.memberships))
    else:
        draft.update(memberships=(*account.memberships, wanted))


def revoke_roles(draft: Draft, change: s.RevokeRoles) -> None:
    pairs = []
    for role_name in change.roles:
        for member_name in change.members:
            with draft.skipping_absent(change.if_exists):
                pairs.append((draft.role(role_name), draft.principal(member_name)))
    for role, member in pairs:
        _revoke(draft, role, member, change)
    for role, member in pairs:
        if not change.option_only and role.id in inherited(draft.account, member.id):
            via = " -> ".join(chain(draft.account, path(draft.account, [member.id], role.id)))
            grantors = {m.grantor for m in draft.account.memberships if (m.role, m.member) == (role.id, member.id)}
            by = f", granted by {', '.join(chain(draft.account, sorted(grantors)))}" if grantors else ""
            draft.warn(f'"{member.name}" still holds role "{role.name}", via {via}{by}', sqlstate="01006")


def _revoke(draft: Draft, role: Role, member: User | Role, change: s.RevokeRoles) -> None:
    account = draft.account
    _, full = _authority(draft, role, member)
    if role.id == account.public_role:
        refuse_if_built_in(account, role, "revoked")
    own = {draft.actor.user, *active_roles(draft.actor)}
    held = [m for m in account.memberships if (m.role, m.member) == (role.id, member.id)]
    if not held and not change.if_exists:
        draft.warn(f'role "{role.name}" is not granted to "{member.name}"', sqlstate="01006")
    revoked = [m for m in held if full or m.grantor in own]
    remaining = [
        replace(m, grant_option=False) if m in revoked else m
        for m in account.memberships
        if change.option_only or m not in revoked
    ]
    if change.cascade:
        gone = passed_on(revoked, remaining, lambda option, m: _allows(account, option, m))
        remaining = [m for m in remaining if m not in gone]
    draft.update(memberships=tuple(dict.fromkeys(remaining)))


def _allows(account: Account, option: Membership, membership: Membership) -> bool:
    if membership.role != option.role or membership.member not in account.users:
        return False
    grantor = membership.grantor
    if grantor in account.roles:
        managing = Need(Privilege.MANAGE_GRANTS, as_object(account.roles[option.role]))
        if reason_for(account, inherited(account, grantor), managing):
            return False  # It needed no option.
    return option.member in inherited(account, grantor)


def _authority(draft: Draft, role: Role, member: User | Role) -> tuple[int, bool]:
    """The grantor, and whether its right is more than a grant option."""
    actor, account = draft.actor, draft.actor.account
    if role.id == account.admin_role:
        draft.require_admin(f'grant or revoke role "{role.name}"')
        return account.admin_role, True
    # Asked of the role, MANAGE GRANTS is also met by its owner. Asked of the account, it is not.
    need = Need(Privilege.MANAGE_GRANTS, as_object(role if isinstance(member, User) else account))
    if isinstance(member, User) and not meets(actor, need):
        for option in account.memberships:
            if option.role == role.id and option.grant_option and option.member in {actor.user, *active_roles(actor)}:
                via = f"{principal_name(account, option.member)} -> {role.name} WITH GRANT OPTION"
                draft.checks.append(("GRANT OPTION", "ROLE", quote(role.name), True, via))
                return option.member, False
    try:
        draft.require(need.privilege, need.object)
    except Denied as error:
        detail = "Only MANAGE GRANTS gives a role to a role."
        if isinstance(member, User):
            detail = "The role's owner, and a holder of it WITH GRANT OPTION, may also give it to a user."
        raise Denied(
            INSUFFICIENT_PRIVILEGE, error.message, detail=detail, hint=error.hint, missing=error.missing
        ) from None
    reason = reason_for(account, active_roles(actor), need)
    return reason.role if reason else actor.primary, True
