"""The grammar of accounts, users and roles, in Rolegate's spelling and in PostgreSQL's."""

import re
from dataclasses import dataclass

from policy.admin import statements as s
from policy.admin.grammar.cursor import Cursor, Kind
from policy.errors import SYNTAX_ERROR, SqlError
from policy.model import AccountStatus
from policy.privileges import ObjectType

_STATUSES = {"OPEN": AccountStatus.OPEN, "SUSPEND": AccountStatus.SUSPENDED, "RESTRICTED": AccountStatus.RESTRICTED}
_MD5 = re.compile("md5[0-9a-f]{32}")

# PostgreSQL's role options that are true of every user and role.
_ALWAYS_TRUE = ("NOSUPERUSER", "INHERIT", "NOREPLICATION", "NOBYPASSRLS", "CONNECTION LIMIT")
_TRUE_WHEN_NEW = ("NOCREATEDB", "NOCREATEROLE")
_NO_EQUIVALENT = {
    "SUPERUSER": "An admin can grant the account's admin role.",
    "CREATEDB": "Use GRANT CREATE DATABASE ON ACCOUNT * TO a role.",
    "CREATEROLE": "Use GRANT CREATE USER, CREATE ROLE ON ACCOUNT * TO a role.",
    "NOCREATEDB": "Use REVOKE CREATE DATABASE ON ACCOUNT * FROM a role.",
    "NOCREATEROLE": "Use REVOKE CREATE USER, CREATE ROLE ON ACCOUNT * FROM a role.",
    "NOINHERIT": "A role granted to a role is always inherited.",
    "REPLICATION": None,
    "BYPASSRLS": None,
    "SYSID": None,
    "ADMIN": "Use GRANT role TO user WITH GRANT OPTION.",
    "ROLE": "Use GRANT role TO user.",
    "USER": "Use GRANT role TO user.",
    "SET": "Set it in the session, or with the connection's options.",
    "RESET": "Users and roles have no settings of their own.",
    "IN DATABASE": "Users and roles have no settings of their own.",
}


def create_account(cursor: Cursor) -> s.CreateAccount:
    if_not_exists = bool(cursor.take("IF NOT EXISTS"))
    name = cursor.new_name("an account name")
    cursor.expect("ADMIN_NAME")
    admin, password = _admin(cursor)
    status = _STATUSES[cursor.take(*_STATUSES) or "OPEN"]
    return s.CreateAccount(name, admin, password, status, _comment(cursor) or "", if_not_exists)


def alter_account(cursor: Cursor) -> s.AlterAccount:
    if_exists = bool(cursor.take("IF EXISTS"))
    name = cursor.new_name("an account name")
    admin, password = _admin(cursor) if cursor.take("ADMIN_NAME") else (None, None)
    status = _STATUSES.get(cursor.take(*_STATUSES) or "")
    comment = _comment(cursor)
    if admin is None and status is None and comment is None:
        raise cursor.error()
    return s.AlterAccount(name, admin, password, status, comment, if_exists)


def create_user(cursor: Cursor) -> s.CreateUsers:
    if_not_exists = bool(cursor.take("IF NOT EXISTS"))
    name = cursor.new_name("a user name")
    users = []
    if cursor.take("IDENTIFIED"):
        users.append((name, _identified(cursor)))
        while cursor.take(","):
            name = cursor.new_name("a user name")
            cursor.expect("IDENTIFIED")
            users.append((name, _identified(cursor)))
    options = _options(cursor, _Options(password=users[0][1] if users else None), creating=True)
    return _new_users(users or [(name, options.password or s.Password(""))], options, if_not_exists)


def create_role(cursor: Cursor) -> s.CreateRoles | s.CreateUsers:
    if_not_exists = bool(cursor.take("IF NOT EXISTS"))
    names = cursor.separated(lambda: cursor.new_name("a role name"))
    options = _options(cursor, _Options(), creating=True, user=False) if len(names) == 1 else _Options()
    if options.locked is False:  # LOGIN, as createuser writes it.
        return _new_users([(names[0], options.password or s.Password(""))], options, if_not_exists)
    if options.password is not None:
        raise cursor.unsupported("a password for a role", "Only users log in: use CREATE USER, or add LOGIN.")
    return s.CreateRoles(names, options.in_roles or (), if_not_exists)


def alter_user(cursor: Cursor) -> s.Change:
    return _alter(cursor, ObjectType.USER)


def alter_role(cursor: Cursor) -> s.Change:
    return _alter(cursor, ObjectType.ROLE)


def alter_group(cursor: Cursor) -> s.Change:
    name = cursor.new_name("a role name")
    action = cursor.expect("ADD USER", "DROP USER", "RENAME TO")
    if action == "RENAME TO":
        return s.Rename(ObjectType.ROLE, name, cursor.new_name("a new name"))
    members = cursor.separated(lambda: cursor.principal("a user name"))
    return s.GrantRoles((name,), members) if action == "ADD USER" else s.RevokeRoles((name,), members)


def drop(cursor: Cursor, kind: ObjectType) -> s.Drop:
    if_exists = bool(cursor.take("IF EXISTS"))
    return s.Drop(kind, cursor.separated(lambda: cursor.new_name("a name")), if_exists)


@dataclass
class _Options:
    password: s.Password | None = None
    default_role: s.Name | None = None
    in_roles: tuple[s.Name, ...] | None = None
    locked: bool | None = None
    observed: bool | None = None
    comment: str | None = None


def _new_users(users: list[tuple[str, s.Password]], options: _Options, if_not_exists: bool) -> s.CreateUsers:
    return s.CreateUsers(
        tuple(users),
        options.default_role,
        options.in_roles or (),
        bool(options.locked),
        options.comment or "",
        if_not_exists,
    )


def _alter(cursor: Cursor, kind: ObjectType) -> s.Change:
    if_exists = bool(cursor.take("IF EXISTS"))
    if cursor.at("ALL"):
        raise cursor.unsupported(f"ALTER {kind} ALL")
    name = cursor.principal(f"a {kind.lower()} name")
    if isinstance(name, str) and cursor.take("RENAME TO"):
        return s.Rename(kind, name, cursor.new_name("a new name"), if_exists)
    before = cursor.peek()
    options = _options(cursor, _Options(), creating=False, user=kind is ObjectType.USER)
    if cursor.peek() == before:
        raise cursor.error()
    return s.AlterUser(
        name, options.password, options.default_role, options.locked, options.observed, options.comment, if_exists
    )


def _options(cursor: Cursor, options: _Options, *, creating: bool, user: bool = True) -> _Options:
    cursor.skip("WITH")
    while True:
        position = cursor.peek().start + 1
        found = (_own_option(cursor, creating) if user else None) or _postgres_option(cursor, creating)
        if found is None:
            return options
        field, value = found
        if field:
            if getattr(options, field) is not None:
                raise SqlError(SYNTAX_ERROR, "conflicting or redundant options", position=position)
            setattr(options, field, value)


def _own_option(cursor: Cursor, creating: bool) -> tuple[str, object] | None:
    if not creating and cursor.take("IDENTIFIED"):
        return "password", _identified(cursor)
    if cursor.take("DEFAULT ROLE"):
        return "default_role", cursor.principal("a role name")
    if word := cursor.take("LOCK", "UNLOCK"):
        return "locked", word == "LOCK"
    if not creating and (word := cursor.take("OBSERVE", "ENFORCE")):
        return "observed", word == "OBSERVE"
    comment = _comment(cursor)
    return None if comment is None else ("comment", comment)


def _postgres_option(cursor: Cursor, creating: bool) -> tuple[str, object] | None:
    if cursor.skip("PASSWORD", "ENCRYPTED PASSWORD"):
        return "password", s.Password("") if cursor.take("NULL") else _password(cursor)
    if word := cursor.skip("LOGIN", "NOLOGIN"):
        return "locked", word == "NOLOGIN"
    if creating and cursor.skip("IN ROLE", "IN GROUP"):
        return "in_roles", cursor.separated(lambda: cursor.principal("a role name"))
    if cursor.skip("VALID UNTIL"):
        if cursor.string("a time in single quotes").lower() != "infinity":
            raise cursor.unsupported("VALID UNTIL", "Use ALTER USER ... LOCK when the time comes.")
        return "", None
    if word := cursor.skip(*_ALWAYS_TRUE, *(_TRUE_WHEN_NEW if creating else ())):
        if word == "CONNECTION LIMIT" and cursor.value() != "-1":
            raise cursor.unsupported("CONNECTION LIMIT", "The proxy limits connections for each account.")
        return "", None
    if word := cursor.skip(*_NO_EQUIVALENT):
        raise cursor.unsupported(f"{word} on a user or a role", _NO_EQUIVALENT[word])
    return None


def _admin(cursor: Cursor) -> tuple[str, s.Password]:
    cursor.take("=")
    name = cursor.new_name("a user name")
    cursor.expect("IDENTIFIED")
    return name, _identified(cursor)


def _identified(cursor: Cursor) -> s.Password:
    cursor.expect("BY")
    password = _password(cursor)
    if not password.text:
        raise SqlError("22023", "the password must not be empty")
    return password


def _password(cursor: Cursor) -> s.Password:
    if cursor.peek().kind is not Kind.STRING and cursor.peek().key.startswith("$"):
        raise cursor.error("a password in single quotes", "This statement takes no parameters. Quote it in the client.")
    text = cursor.string("a password in single quotes")
    if _MD5.fullmatch(text):
        raise cursor.unsupported("an MD5 password hash", "Give the password itself, or a SCRAM-SHA-256 verifier.")
    return s.Password(text)


def _comment(cursor: Cursor) -> str | None:
    return cursor.string("a comment in single quotes") if cursor.take("COMMENT") else None
