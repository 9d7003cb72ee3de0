"""Applying a change to the policy. It is pure, so a transaction's changes can be applied again at COMMIT."""

from collections.abc import Callable
from typing import Any

from policy.admin import statements as s
from policy.admin.changes import accounts, databases, memberships, ownership, principals, privileges
from policy.admin.changes.draft import Draft
from policy.admin.changes.guards import keep_an_admin
from policy.admin.scope import Outcome, Scope
from policy.decision import restricted
from policy.model import AccountStatus
from policy.privileges import ObjectType


def apply(change: s.Change, scope: Scope) -> Outcome:
    """Raises SqlError to refuse. Result and error alike are void while `scope.catalog.missing` is not empty."""
    draft = Draft(scope)
    carry_out(draft, change)
    return draft.outcome()


def carry_out(draft: Draft, change: s.Change) -> None:
    if isinstance(change, s.Refused):
        raise change.error
    if draft.account.status is AccountStatus.RESTRICTED and not isinstance(change, _DELETING):
        raise restricted(draft.account)
    _RULES[type(change)](draft, change)
    keep_an_admin(draft.actor.account, draft.account)


def _drop(draft: Draft, change: s.Drop) -> None:
    for name in change.names:
        with draft.skipping_absent(change.if_exists):
            if change.type is ObjectType.ACCOUNT:
                accounts.drop_account(draft, name)
            elif change.type is ObjectType.DATABASE:
                databases.drop_database(draft, name)
            else:
                principals.drop_principal(draft, change.type, name)


def _rename(draft: Draft, change: s.Rename) -> None:
    with draft.skipping_absent(change.if_exists):
        if change.type is ObjectType.DATABASE:
            databases.rename_database(draft, change)
        else:
            principals.rename_principal(draft, change)


_DELETING = (s.Drop, s.RevokePrivileges, s.RevokeRoles)
_RULES: dict[type[s.Change], Callable[[Draft, Any], None]] = {
    s.CreateAccount: accounts.create_account,
    s.AlterAccount: accounts.alter_account,
    s.CreateUsers: principals.create_users,
    s.AlterUser: principals.alter_user,
    s.CreateRoles: principals.create_roles,
    s.CreateDatabase: databases.create_database,
    s.Rename: _rename,
    s.Drop: _drop,
    s.GrantPrivileges: privileges.grant_privileges,
    s.RevokePrivileges: privileges.revoke_privileges,
    s.GrantRoles: memberships.grant_roles,
    s.RevokeRoles: memberships.revoke_roles,
    s.GrantOwnership: ownership.grant_ownership,
}
