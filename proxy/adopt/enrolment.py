"""What adoption adds to an account's policy, and what release takes out of it. No I/O."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from policy.accounts import MAX_NAME_BYTES, check_principal_name
from policy.errors import SqlError
from policy.model import FIRST_DATABASE, Account, Database, Grant, Level, Membership, Placement, Role, User
from policy.privileges import ObjectType, Privilege
from policy.sql.settings import check_setting
from policy.wording import quote
from proxy.adopt.survey import Login
from proxy.login.scram import Verifier

IDS_PER_LOGIN = 2
_ADOPTED = "adopted from an upstream login"


def adopted_database(account: Account, upstream: str) -> Database | None:
    return next((database for database in account.databases.values() if database.adopted_from == upstream), None)


def with_database(account: Account, database_id: int, upstream: str) -> Account:
    """It takes the place of a database of the same name, which the caller has found to be empty."""
    if namesake := account.database_named(upstream):
        account = _without_database(account, namesake)
    database = Database(database_id, upstream, account.admin_role, Placement.ADOPTED, upstream)
    return replace(account, databases={**account.databases, database_id: database})


def adopting(account: Account, database: int, state: bool) -> Account:
    marked = replace(account.databases[database], adopting=state)
    return replace(account, databases={**account.databases, database: marked})


def whole(account: Account, database: int) -> Account:
    marked = replace(account.databases[database], whole=True)
    return replace(account, databases={**account.databases, database: marked})


def with_readable_schemas(account: Account, database: int, keys: Collection[int]) -> Account:
    grants = (
        Grant(account.public_role, Privilege.SELECT, kind, Level(database, key), account.admin_role)
        for key in keys
        for kind in (ObjectType.TABLE, ObjectType.VIEW)
    )
    return replace(account, grants=tuple(dict.fromkeys((*account.grants, *grants))))


def with_users(
    account: Account, database: int, logins: Sequence[Login], ids: Iterator[int]
) -> tuple[Account, list[str]]:
    """Make each login a user in OBSERVE mode, with an empty role. Also returns what to tell the operator."""
    lines = []
    names = {login.name.lower() for login in logins}
    for login in logins:
        try:
            check_principal_name("user", login.name)
        except SqlError as error:
            lines.append(f"warning: login {quote(login.name)} is left out: {error.message}")
            continue
        if user := account.user_named(login.name):
            mode = "OBSERVE" if user.observed else "ENFORCE"
            lines.append(f"user {quote(user.name)} exists already, and keeps its password and its {mode} mode")
        elif account.role_named(login.name):
            lines.append(f"warning: login {quote(login.name)} is left out: the account has a role of that name")
            continue
        else:
            admin = account.admin_role
            role = Role(next(ids), _role_name(account, login.name, names), admin)
            verifier = login.password if login.password and Verifier.parse(login.password) else ""
            user = User(next(ids), login.name, admin, verifier, role.id, login.expired, observed=True, comment=_ADOPTED)
            account = replace(
                account,
                roles={**account.roles, role.id: role},
                memberships=(*account.memberships, Membership(role.id, user.id, admin)),
            )
            lines.append(f"user {quote(user.name)}, in OBSERVE mode, with the empty role {quote(role.name)}")
            lines.extend(f"warning: login {quote(login.name)} {caveat}" for caveat in _caveats(login, verifier))
        settings, refused = _settings(login)
        kept = [each for each in user.settings if each[0] != database]
        user = replace(user, settings=(*kept, *((database, name, value) for name, value in settings.items())))
        account = replace(account, users={**account.users, user.id: user})
        if settings:
            lines.append(f"user {quote(user.name)} takes over the login's settings: {', '.join(settings)}")
        if refused:
            lines.append(f"warning: login {quote(login.name)} has settings that no user may: {', '.join(refused)}")
    return account, lines


def _caveats(login: Login, verifier: str) -> Iterator[str]:
    if not verifier:
        reason = "has an MD5 password, which can't be carried over" if login.password else "has no password"
        yield f"{reason}. Give the user one: ALTER USER {quote(login.name)} IDENTIFIED BY '...'"
    if login.expired:
        yield "has an expired password, so the user is locked"
    if login.superuser:
        yield "is a superuser. Through the proxy it is an ordinary user"
    if not login.owns_all:
        yield "doesn't own every table, but in OBSERVE mode it can read and change them all through the proxy"


def _settings(login: Login) -> tuple[dict[str, str], list[str]]:
    """The login's stored settings that a proxied session may start with, and the names of the others."""
    settings = {name.lower(): value for name, _, value in (each.partition("=") for each in login.settings)}
    refused = set(login.privileged_settings)
    for name, value in settings.items():
        try:
            check_setting(name, value)
        except SqlError:
            refused.add(name)
    return {name: value for name, value in sorted(settings.items()) if name not in refused}, sorted(refused)


def _role_name(account: Account, user: str, reserved: Collection[str]) -> str:
    number = 1
    while True:
        suffix = "_role" if number == 1 else f"_role{number}"
        name = user.encode()[: MAX_NAME_BYTES - len(suffix)].decode(errors="ignore") + suffix
        if not (account.user_named(name) or account.role_named(name) or name.lower() in reserved):
            return name
        number += 1


def released(account: Account, database: Database, spare_id: int) -> Account:
    """The account without the database, and without the adopted users and roles for which it has no other use."""
    account = _without_database(account, database)
    if database.name == FIRST_DATABASE:
        first = Database(spare_id, FIRST_DATABASE, account.admin_role)
        account = replace(account, databases={**account.databases, first.id: first})
    if any(other.placement is Placement.ADOPTED for other in account.databases.values()):
        return account
    for user in list(account.users.values()):
        role = user.default_role
        if user.comment == _ADOPTED and role is not None and _serves_only(account, role, user.id):
            account = replace(
                account,
                users={key: each for key, each in account.users.items() if key != user.id},
                roles={key: each for key, each in account.roles.items() if key != role},
                memberships=tuple(each for each in account.memberships if each.member != user.id),
            )
    return account


def _serves_only(account: Account, role: int, user: int) -> bool:
    """Whether nothing in the policy refers to the role but that it is this user's only one."""
    owned: list[User | Role | Database] = [
        *account.users.values(),
        *account.roles.values(),
        *account.databases.values(),
    ]
    return (
        role not in (account.admin_role, account.public_role)
        and account.roles_of(user) == (role,)
        and all(
            each.member == user or role not in (each.role, each.member, each.grantor) for each in account.memberships
        )
        and all(each.id == user or each.default_role != role for each in account.users.values())
        and all(role not in (grant.role, grant.grantor) for grant in account.grants)
        and all(each.owner != role for each in owned)
    )


def _without_database(account: Account, database: Database) -> Account:
    return replace(
        account,
        users={
            key: replace(user, settings=tuple(each for each in user.settings if each[0] != database.id))
            for key, user in account.users.items()
        },
        databases={key: each for key, each in account.databases.items() if key != database.id},
        grants=tuple(grant for grant in account.grants if grant.level.database != database.id),
    )
