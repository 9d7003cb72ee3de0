"""Administrative statements: their grammar, their effect on the policy, and what they report."""

from policy.admin.changes import apply
from policy.admin.grammar import parse_admin, split_statements
from policy.admin.immediate import confirmed_owner, immediate_demands, schema_owner
from policy.admin.reports import Column, columns, show
from policy.admin.reports.explain import explain, explain_admin
from policy.admin.scope import Extras, Outcome, Scope
from policy.admin.statements import (
    AdminStatement,
    Change,
    CommentOnExtension,
    ConfirmOwner,
    CreateExtension,
    CreateSchema,
    DropExtension,
    ExplainPrivileges,
    Immediate,
    RenameSchema,
    SessionStatement,
    SetRole,
    SetSecondaryRole,
    Show,
    ShowAccounts,
    ShowDenials,
    ShowSessions,
    ShowSuggestedGrants,
    Use,
)
from policy.admin.tasks import Reassign, SetOwner, Task
from policy.decision import Denied

__all__ = [
    "AdminStatement",
    "Change",
    "Column",
    "CommentOnExtension",
    "ConfirmOwner",
    "CreateExtension",
    "CreateSchema",
    "Denied",
    "DropExtension",
    "ExplainPrivileges",
    "Extras",
    "Immediate",
    "Outcome",
    "Reassign",
    "RenameSchema",
    "Scope",
    "SessionStatement",
    "SetOwner",
    "SetRole",
    "SetSecondaryRole",
    "Show",
    "ShowAccounts",
    "ShowDenials",
    "ShowSessions",
    "ShowSuggestedGrants",
    "Task",
    "Use",
    "apply",
    "columns",
    "confirmed_owner",
    "explain",
    "explain_admin",
    "immediate_demands",
    "parse_admin",
    "schema_owner",
    "show",
    "split_statements",
]
