"""What keeps the built-in roles whole, and keeps everyone but an admin away from the admin role."""

from policy.admin.changes.draft import Draft
from policy.decision import Denied
from policy.errors import INSUFFICIENT_PRIVILEGE
from policy.model import Account, Role, User


def holds_admin(account: Account, user: User) -> bool:
    return account.admin_role in account.roles_of(user.id)


def refuse_if_built_in(account: Account, role: Role, action: str) -> None:
    if role.id in (account.admin_role, account.public_role):
        raise Denied(INSUFFICIENT_PRIVILEGE, f'built-in role "{role.name}" can\'t be {action}')


def refuse_if_admin_role(account: Account, role: Role, action: str) -> None:
    if role.id == account.admin_role:
        refuse_if_built_in(account, role, action)


def protect_admin_user(draft: Draft, user: User, action: str) -> None:
    """Whoever can set an admin's password can become that admin."""
    if holds_admin(draft.account, user):
        draft.require_admin(f'{action} user "{user.name}", who holds the admin role')


def keep_an_admin(before: Account, after: Account) -> None:
    if _has_admin(before) and not _has_admin(after):
        name = after.roles[after.admin_role].name
        raise Denied(
            INSUFFICIENT_PRIVILEGE,
            f'the last unlocked holder of role "{name}" can\'t lose it, be locked or be dropped',
            hint=f"Grant {name} to another user who can log in first.",
        )


def _has_admin(account: Account) -> bool:
    """A user without a password is as good as locked."""
    return any(holds_admin(account, user) and user.verifier and not user.locked for user in account.users.values())
