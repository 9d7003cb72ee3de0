"""CREATE, ALTER and DROP ACCOUNT."""

from dataclasses import replace

from policy.accounts import is_system, new_account
from policy.admin import statements as s
from policy.admin.changes.draft import Draft
from policy.decision import Denied
from policy.errors import DUPLICATE_OBJECT, INSUFFICIENT_PRIVILEGE, UNDEFINED_OBJECT, SqlError
from policy.model import Account, AccountStatus, fold


def create_account(draft: Draft, change: s.CreateAccount) -> None:
    require_system_admin(draft, "create accounts")
    if _find(draft, change.name):
        draft.exists(DUPLICATE_OBJECT, "account", change.name, change.if_not_exists)
        return
    verifier = draft.verifier(change.password)
    account = new_account(draft.ids, change.name, change.admin_name, verifier, draft.scope.placement)
    draft.others[account.id] = replace(account, status=change.status, comment=change.comment)


def alter_account(draft: Draft, change: s.AlterAccount) -> None:
    require_system_admin(draft, "alter accounts")
    account = None
    with draft.skipping_absent(change.if_exists):
        account = _existing(draft, change.name)
    if account is None:
        return
    if change.admin_name is not None and change.password is not None:
        user = account.user_named(change.admin_name)
        if user is None or account.admin_role not in account.roles_of(user.id):
            raise SqlError(UNDEFINED_OBJECT, f'account "{account.name}" has no admin user "{change.admin_name}"')
        user = replace(user, verifier=draft.verifier(change.password))
        account = replace(account, users={**account.users, user.id: user})
    if change.status is not None:
        if is_system(account) and change.status is not AccountStatus.OPEN:
            raise Denied(INSUFFICIENT_PRIVILEGE, "the system account can't be suspended or restricted")
        account = replace(account, status=change.status)
    if change.comment is not None:
        account = replace(account, comment=change.comment)
    if is_system(account):
        draft.account = account
    else:
        draft.others[account.id] = account


def drop_account(draft: Draft, name: str) -> None:
    require_system_admin(draft, "drop accounts")
    account = _existing(draft, name)
    if is_system(account):
        raise Denied(INSUFFICIENT_PRIVILEGE, "the system account can't be dropped")
    draft.others[account.id] = None


def require_system_admin(draft: Draft, action: str) -> None:
    if not is_system(draft.account):
        draft.checks.append(("MEMBERSHIP", "ROLE", "moadmin", False, ""))
        raise Denied(INSUFFICIENT_PRIVILEGE, f"permission denied: only an admin of the system account can {action}")
    draft.require_admin(action)


def _find(draft: Draft, name: str) -> Account | None:
    if fold(name) == fold(draft.account.name):
        return draft.account
    account = draft.scope.accounts.get(fold(name))
    return account and draft.others.get(account.id, account)


def _existing(draft: Draft, name: str) -> Account:
    account = _find(draft, name)
    if account is None:
        raise SqlError(UNDEFINED_OBJECT, f'account "{name}" does not exist')
    draft.pin("account", fold(name), account.id)
    return account
