"""What a new account holds, and the rules for names in it."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from policy.errors import INVALID_NAME, SqlError
from policy.model import (
    FIRST_DATABASE,
    SYSTEM_ACCOUNT,
    Account,
    Database,
    Grant,
    Level,
    Membership,
    Placement,
    Role,
    User,
    fold,
)
from policy.privileges import ObjectType, Privilege

SYSTEM_ADMIN_ROLE = "moadmin"
ADMIN_ROLE = "accountadmin"
PUBLIC_ROLE = "public"
MAX_NAME_BYTES = 63
IDS_PER_ACCOUNT = 5

_RESERVED = {SYSTEM_ADMIN_ROLE, ADMIN_ROLE, PUBLIC_ROLE, "none", "current_user", "current_role", "session_user"}


def new_account(
    ids: Iterator[int], name: str, admin_name: str, verifier: str, placement: Placement = Placement.SHARED
) -> Account:
    """An account with its admin user, its two roles and an empty database. It takes IDS_PER_ACCOUNT ids."""
    check_name("account", name)
    check_principal_name("user", admin_name)
    account, admin, public, user, database = (next(ids) for _ in range(IDS_PER_ACCOUNT))
    admin_role_name = SYSTEM_ADMIN_ROLE if fold(name) == SYSTEM_ACCOUNT else ADMIN_ROLE
    return Account(
        id=account,
        name=name,
        admin_role=admin,
        public_role=public,
        users={user: User(user, admin_name, admin, verifier, default_role=admin)},
        roles={admin: Role(admin, admin_role_name, admin), public: Role(public, PUBLIC_ROLE, admin)},
        databases={database: Database(database, FIRST_DATABASE, admin, placement)},
        grants=(Grant(public, Privilege.CONNECT, ObjectType.ACCOUNT, Level(), admin),),
        memberships=(Membership(admin, user, admin),),
    )


def is_system(account: Account) -> bool:
    return fold(account.name) == SYSTEM_ACCOUNT


def check_name(kind: str, name: str) -> None:
    """Refuse an account, user or role name that could not be part of a login."""
    if not name:
        raise SqlError(INVALID_NAME, f"{kind} name must not be empty")
    if len(name.encode()) > MAX_NAME_BYTES:
        raise SqlError("42622", f"{kind} name is longer than {MAX_NAME_BYTES} bytes")
    if ":" in name or "#" in name:
        raise SqlError(
            INVALID_NAME, f'invalid {kind} name "{name}"', detail='":" and "#" separate the parts of a login.'
        )


def check_principal_name(kind: str, name: str) -> None:
    check_name(kind, name)
    if fold(name) in _RESERVED or fold(name).startswith("pg_"):
        raise SqlError("42939", f'{kind} name "{name}" is reserved')


def granted_keys(account: Account, database: int) -> frozenset[int]:
    """The keys of the schemas and objects in a database that grants name."""
    levels = {grant.level for grant in account.grants if grant.level.database == database}
    return frozenset(key for level in levels for key in (level.schema, level.object) if key is not None)


def without_grants_on(account: Account, database: int, dropped: Collection[int]) -> Account:
    """Forget the grants on schemas and objects that no longer exist."""
    kept = tuple(
        grant
        for grant in account.grants
        if grant.level.database != database or (grant.level.schema not in dropped and grant.level.object not in dropped)
    )
    return account if len(kept) == len(account.grants) else replace(account, grants=kept)
