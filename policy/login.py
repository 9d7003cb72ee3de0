"""Who may start a session, in which role, and when it must end. Checking the password comes before all of this."""

import re
from dataclasses import replace

from policy.errors import INSUFFICIENT_PRIVILEGE, INVALID_AUTHORIZATION, UNDEFINED_DATABASE, SqlError
from policy.model import FIRST_DATABASE, Account, AccountStatus, Actor, Database, User
from policy.rights import held_roles
from policy.wording import quote

ADMIN_SHUTDOWN = "57P01"
CANNOT_CONNECT_NOW = "57P03"
DATABASE_DROPPED = "57P04"


def split_login(text: str, default_account: str) -> tuple[str, str, str | None]:
    """The account, user and role of a login name. A malformed one gives names that match nothing."""
    parts = re.split("[:#]", text, maxsplit=2)
    if len(parts) == 1:
        return default_account, text, None
    return parts[0], parts[1], parts[2] if len(parts) == 3 else None


def holds(account: Account, user: User | int, role: int) -> bool:
    """Whether the role can be the user's primary role: it is PUBLIC, or granted to the user directly."""
    return role == account.public_role or role in account.roles_of(user if isinstance(user, int) else user.id)


def login_role(account: Account, user: User) -> int:
    """The default role if still held, else the longest-held role, else PUBLIC."""
    if user.default_role is not None and holds(account, user, user.default_role):
        return user.default_role
    return next(iter(account.roles_of(user.id)), account.public_role)


def admit(account: Account, user: User, role_name: str | None, database_name: str, login_text: str) -> Actor:
    """The state in which a user who gave the right password starts."""
    if reason := _barred(account, user):
        raise SqlError(INVALID_AUTHORIZATION, reason)
    primary = login_role(account, user)
    if role_name is not None:
        role = account.role_named(role_name)
        if role is None or not holds(account, user, role.id):
            raise SqlError(INVALID_AUTHORIZATION, f'role "{role_name}" is not granted to user "{user.name}"')
        primary = role.id
    # psql sends the login name when it is given no database. A bare user's database of that name is still reachable.
    if database_name in ("", login_text) and account.database_named(database_name) is None:
        database_name = FIRST_DATABASE
    database = find_database(account, database_name)
    if database.adopting:
        hint = "Try again when rolegate adopt has ended. If it was interrupted, the operator must run it again."
        raise SqlError(CANNOT_CONNECT_NOW, f'database "{database.name}" is being adopted', hint=hint)
    return Actor(account, user.id, primary, False, database.id)


def find_database(account: Account, name: str) -> Database:
    database = account.database_named(name)
    if database is None:
        raise SqlError(UNDEFINED_DATABASE, f'database "{name}" does not exist')
    return database


def switch_role(actor: Actor, name: str) -> Actor:
    """SET ROLE. A role that doesn't exist is refused like one that isn't held, so that it reveals no names."""
    account = actor.account
    role = account.role_named(name)
    if role is not None and holds(account, actor.user, role.id):
        return replace(actor, primary=role.id, secondary=False)
    choices = ", ".join(
        quote(account.roles[each].name) for each in (*account.roles_of(actor.user), account.public_role)
    )
    inherits = role is not None and role.id in held_roles(account, actor.user)
    raise SqlError(
        INSUFFICIENT_PRIVILEGE,
        f'permission denied to set role "{name}"',
        detail="You inherit it, but SET ROLE needs a role that is granted to the user directly." if inherits else None,
        hint=f"Your roles are: {choices}.",
    )


def eviction(account: Account | None, user_id: int, database_id: int) -> SqlError | None:
    """Why an open session must end, if it must."""
    if account is None:
        reason = "the account was dropped"
    elif user_id not in account.users:
        reason = "the user was dropped"
    else:
        reason = _barred(account, account.users[user_id])
        if not reason and database_id not in account.databases:
            return SqlError(DATABASE_DROPPED, "terminating connection because the database was dropped")
        reason = reason or ("the database is being adopted" if account.databases[database_id].adopting else "")
    return SqlError(ADMIN_SHUTDOWN, f"terminating connection because {reason}") if reason else None


def _barred(account: Account, user: User) -> str:
    if account.status is AccountStatus.SUSPENDED:
        return f'account "{account.name}" is suspended'
    return f'user "{user.name}" is locked' if user.locked else ""
