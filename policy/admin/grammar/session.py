"""The grammar of the statements that set a session's roles, and of SHOW."""

from policy.admin import statements as s
from policy.admin.grammar.cursor import Cursor
from policy.admin.grammar.databases import database_name
from policy.admin.grammar.targets import one_target
from policy.model import fold

_LISTS = {"ACCOUNTS": s.ShowAccounts, "USERS": s.ShowUsers, "ROLES": s.ShowRoles, "DATABASES": s.ShowDatabases}
SHOWN = (*_LISTS, "TABLES", "GRANTS", "SUGGESTED", "SESSIONS", "DENIALS")


def set_role(cursor: Cursor) -> s.SetRole:
    local = cursor.skip("LOCAL", "SESSION") == "LOCAL"
    cursor.advance()  # ROLE, perhaps quoted.
    cursor.skip("=", "TO")
    name = "none" if cursor.skip("DEFAULT") else cursor.new_name("a role name or NONE")
    return s.SetRole(None if fold(name) == "none" else name, local)


def reset_role(cursor: Cursor) -> s.SetRole:
    cursor.advance()
    return s.SetRole(None, reset=True)


def show_role(cursor: Cursor) -> s.ShowRole:
    cursor.advance()
    return s.ShowRole()


def set_secondary_role(cursor: Cursor) -> s.SetSecondaryRole:
    if not cursor.skip("ROLES"):
        cursor.expect("ROLE")
    return s.SetSecondaryRole(cursor.expect("ALL", "NONE") == "ALL")


def use(cursor: Cursor) -> s.Use:
    return s.Use(database_name(cursor))


def show(cursor: Cursor) -> s.Show:
    word = cursor.expect(*SHOWN)
    if word in _LISTS:
        listing: s.Show = _LISTS[word](_like(cursor))
        return listing
    if word == "TABLES":
        return s.ShowTables(database_name(cursor) if cursor.take("FROM") or cursor.skip("IN") else None, _like(cursor))
    if word == "SUGGESTED":
        cursor.expect("GRANTS")
        cursor.expect("FOR")
        return s.ShowSuggestedGrants(cursor.new_name("a user name"))
    if word == "GRANTS":
        return _show_grants(cursor)
    return s.ShowSessions() if word == "SESSIONS" else s.ShowDenials()


def _show_grants(cursor: Cursor) -> s.Show:
    if cursor.take("FOR"):
        role_only = bool(cursor.take("ROLE"))
        cursor.skip("USER")
        return s.ShowGrantsFor(cursor.principal("a role name" if role_only else "a user name"), role_only)
    if cursor.take("OF ROLE"):
        return s.ShowGrantsOf(cursor.principal("a role name"))
    return s.ShowGrantsOn(one_target(cursor)) if cursor.take("ON") else s.ShowGrantsFor()


def _like(cursor: Cursor) -> str | None:
    return cursor.string("a pattern in single quotes") if cursor.take("LIKE") else None
