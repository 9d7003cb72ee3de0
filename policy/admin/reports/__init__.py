"""The statements that return rows: their columns, and who makes the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

from policy.admin import statements as s
from policy.admin.changes.draft import Draft
from policy.admin.reports import grants, listings, suggestions
from policy.admin.reports.listings import Row
from policy.admin.scope import Extras, Scope


class Column(NamedTuple):
    name: str
    type: str = "text"
    """text, bool, int8 or timestamptz."""


def _columns(names: str) -> tuple[Column, ...]:
    return tuple(Column(*each.split(":")) for each in names.split())


_GRANTS = _columns("privilege object_type object grantee grant_option:bool via")
_EXPLAIN = _columns("privilege object_type object allowed:bool via")
_REPORTS: dict[type[s.AdminStatement], tuple[Callable[[Draft, Any, Extras], list[Row]], tuple[Column, ...]]] = {
    s.ShowAccounts: (listings.accounts, _columns("account admins status comment")),
    s.ShowUsers: (listings.users, _columns("user roles default_role locked:bool mode owner comment")),
    s.ShowRoles: (listings.roles, _columns("role inherits owner active:bool")),
    s.ShowDatabases: (listings.databases, _columns("database owner placement")),
    s.ShowTables: (listings.tables, _columns("table schema type owner")),
    s.ShowRole: (listings.role, _columns("role")),
    s.ShowSessions: (
        listings.sessions,
        _columns("pid:int8 user role secondary:bool database address started:timestamptz state"),
    ),
    s.ShowDenials: (
        listings.denials,
        _columns("time:timestamptz decision user role database address command missing statement"),
    ),
    s.ShowGrantsFor: (grants.grants_for, _GRANTS),
    s.ShowGrantsOf: (grants.grants_of, _GRANTS),
    s.ShowGrantsOn: (grants.grants_on, _GRANTS),
    s.ShowSuggestedGrants: (
        suggestions.suggested_grants,
        _columns("statement count:int8 last_seen:timestamptz reason"),
    ),
}


def columns(statement: s.AdminStatement) -> tuple[Column, ...]:
    if isinstance(statement, s.ExplainPrivileges):
        return _EXPLAIN
    return _REPORTS[type(statement)][1] if isinstance(statement, s.Show) else ()


def show(statement: s.Show, scope: Scope, extras: Extras | None = None) -> list[Row]:
    """Result and error alike are void while `scope.catalog.missing` is not empty."""
    return _REPORTS[type(statement)][0](Draft(scope), statement, extras or Extras())
