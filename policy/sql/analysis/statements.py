"""Every type of statement in PostgreSQL's grammar: how it is analysed, or why it is refused."""

from collections.abc import Callable
from typing import NamedTuple

from policy.errors import SqlError
from policy.privileges import Privilege
from policy.sql.analysis import code, objects, relations, session
from policy.sql.analysis.draft import (
    Draft,
    check_tablespace,
    creation,
    not_understood,
    options,
    server_only,
    unsupported,
)
from policy.sql.analysis.queries import add_query
from policy.sql.asks import Create
from policy.sql.statement import UNSEEN_CODE, Effect
from policy.sql.tree import Node, unwrap

Analyser = Callable[[Draft, Node], None]


class Allowed(NamedTuple):
    command: str
    add: Analyser | None = None
    """None if it needs nothing."""
    effects: Effect = Effect.NONE
    grows: bool = False
    reads_literals: bool = False


class Refused(NamedTuple):
    error: Callable[[str], SqlError]
    what: str


def add_statement(draft: Draft, node: Node) -> None:
    kind, fields = unwrap(node)
    rule = STATEMENTS.get(kind) or Refused(not_understood, kind)
    if isinstance(rule, Refused):
        raise rule.error(rule.what)
    draft.command = rule.command
    if rule.effects:
        draft.effects |= rule.effects
    draft.grows |= rule.grows
    draft.reads_literals |= rule.reads_literals
    if rule.add is not None:
        rule.add(draft, node if rule.add is add_query else fields)


def _explain(draft: Draft, fields: Node) -> None:
    add_statement(draft, fields["query"])
    draft.command = "EXPLAIN"
    if not any(name == "analyze" for name, _ in options(fields.get("options", []))):
        draft.grows = False
    elif _creates(draft):
        # PostgreSQL fires no event trigger for it, so the new table would get no owner and no grants.
        raise unsupported("EXPLAIN ANALYZE of a statement that creates a table or a view", "Explain its query.")


def _prepare(draft: Draft, fields: Node) -> None:
    add_query(draft, fields["query"])
    if _creates(draft):
        raise unsupported("PREPARE of SELECT INTO", "Prepare the query, and use CREATE TABLE ... AS EXECUTE.")
    draft.prepared_name = fields["name"]
    draft.prepared_effects, draft.effects = draft.effects, Effect.PREPARE


def _creates(draft: Draft) -> bool:
    return any(isinstance(ask, Create) for ask in draft.asks)


def _create_as(draft: Draft, fields: Node) -> None:
    view = fields["objtype"] == "OBJECT_MATVIEW"
    check_tablespace(fields["into"].get("tableSpaceName"))
    draft.ask(creation(Privilege.CREATE_VIEW if view else Privilege.CREATE_TABLE, fields["into"]["rel"]))
    add_statement(draft, fields["query"])
    draft.command = "CREATE MATERIALIZED VIEW" if view else "CREATE TABLE"


def _ddl(command: str, add: Analyser, *, grows: bool = True) -> Allowed:
    return Allowed(command, add, Effect.DDL, grows, reads_literals=True)


def _server(what: str) -> Refused:
    return Refused(server_only, what)


def _administrative(command: str) -> Refused:
    """`policy.admin` carries these out. One that gets here must not reach PostgreSQL."""
    return Refused(unsupported, f"this form of {command}")


STATEMENTS: dict[str, Allowed | Refused] = {
    # Rows
    "SelectStmt": Allowed("SELECT", add_query),
    "InsertStmt": Allowed("INSERT", add_query),
    "UpdateStmt": Allowed("UPDATE", add_query),
    "DeleteStmt": Allowed("DELETE", add_query),
    "MergeStmt": Allowed("MERGE", add_query),
    "CopyStmt": Allowed("COPY", session.add_copy),
    "TruncateStmt": Allowed("TRUNCATE", session.add_truncate),
    "LockStmt": Allowed("LOCK", session.add_lock, Effect.NO_SNAPSHOT),
    "ExplainStmt": Allowed("EXPLAIN", _explain),
    # The session
    "TransactionStmt": Allowed("BEGIN", session.add_transaction, Effect.NO_SNAPSHOT),
    "ConstraintsSetStmt": Allowed("SET CONSTRAINTS", None, Effect.NO_SNAPSHOT),
    "VariableSetStmt": Allowed("SET", session.add_set, Effect.NO_SNAPSHOT),
    "VariableShowStmt": Allowed("SHOW", session.add_show, Effect.NO_SNAPSHOT),
    "DiscardStmt": Allowed("DISCARD", session.add_discard),
    "PrepareStmt": Allowed("PREPARE", _prepare),
    "ExecuteStmt": Allowed("EXECUTE", session.add_execute, Effect.EXECUTE),
    "DeallocateStmt": Allowed("DEALLOCATE", session.add_deallocate, Effect.DEALLOCATE),
    "DeclareCursorStmt": Allowed("DECLARE", session.add_cursor),
    "FetchStmt": Allowed("FETCH", None, Effect.NO_SNAPSHOT),
    "ClosePortalStmt": Allowed("CLOSE"),
    "ListenStmt": Allowed("LISTEN", None, Effect.NO_SNAPSHOT),
    "UnlistenStmt": Allowed("UNLISTEN", None, Effect.NO_SNAPSHOT),
    "NotifyStmt": Allowed("NOTIFY", None, Effect.NO_SNAPSHOT),
    # Maintenance
    "VacuumStmt": Allowed("VACUUM", session.add_vacuum, reads_literals=True),
    "ClusterStmt": Allowed("CLUSTER", session.add_cluster, reads_literals=True),
    "ReindexStmt": _ddl("REINDEX", session.add_reindex, grows=False),
    "RefreshMatViewStmt": Allowed("REFRESH MATERIALIZED VIEW", session.add_refresh, grows=True),
    # Relations
    "CreateStmt": _ddl("CREATE TABLE", relations.add_create_table),
    "CreateTableAsStmt": _ddl("CREATE TABLE", _create_as),
    "ViewStmt": _ddl("CREATE VIEW", relations.add_view),
    "IndexStmt": _ddl("CREATE INDEX", relations.add_index),
    "CreateSeqStmt": _ddl("CREATE SEQUENCE", relations.add_create_sequence),
    "AlterSeqStmt": _ddl("ALTER SEQUENCE", relations.add_alter_sequence),
    "AlterTableStmt": _ddl("ALTER TABLE", relations.add_alter_table),
    "CreateStatsStmt": _ddl("CREATE STATISTICS", relations.add_statistics),
    # Any type of object
    "DropStmt": _ddl("DROP", objects.add_drop, grows=False),
    "RenameStmt": _ddl("ALTER", objects.add_rename),
    "AlterObjectSchemaStmt": _ddl("ALTER", objects.add_set_schema),
    "CommentStmt": Allowed("COMMENT", objects.add_comment, grows=True, reads_literals=True),
    # Code
    "DoStmt": Allowed("DO", code.add_do, UNSEEN_CODE, grows=True, reads_literals=True),
    "CallStmt": Allowed("CALL", code.add_procedure_call, UNSEEN_CODE),
    "CreateFunctionStmt": _ddl("CREATE FUNCTION", code.add_create_function),
    "AlterFunctionStmt": _ddl("ALTER FUNCTION", code.add_alter_function),
    "CreateTrigStmt": _ddl("CREATE TRIGGER", code.add_trigger),
    "RuleStmt": _ddl("CREATE RULE", code.add_rule),
    "CreatePolicyStmt": _ddl("CREATE POLICY", code.add_policy),
    "AlterPolicyStmt": _ddl("ALTER POLICY", code.add_policy),
    # Types, operators and text search
    "CompositeTypeStmt": _ddl("CREATE TYPE", code.add_composite_type),
    "CreateEnumStmt": _ddl("CREATE TYPE", code.add_create_type),
    "CreateRangeStmt": _ddl("CREATE TYPE", code.add_create_type),
    "CreateDomainStmt": _ddl("CREATE DOMAIN", code.add_create_type),
    "AlterEnumStmt": _ddl("ALTER TYPE", code.add_alter_type),
    "AlterDomainStmt": _ddl("ALTER DOMAIN", code.add_alter_type),
    "DefineStmt": _ddl("CREATE", code.add_definition),
    "CreateCastStmt": _ddl("CREATE CAST", code.add_cast),
    "CreateConversionStmt": _ddl("CREATE CONVERSION", code.add_conversion),
    "AlterCollationStmt": _ddl("ALTER COLLATION", code.add_ungrantable),
    "AlterOperatorStmt": _ddl("ALTER OPERATOR", code.add_ungrantable),
    "AlterStatsStmt": _ddl("ALTER STATISTICS", code.add_ungrantable),
    "AlterTSConfigurationStmt": _ddl("ALTER TEXT SEARCH CONFIGURATION", code.add_ungrantable),
    "AlterTSDictionaryStmt": _ddl("ALTER TEXT SEARCH DICTIONARY", code.add_ungrantable),
    # The policy's own statements
    "GrantStmt": _administrative("GRANT or REVOKE"),
    "GrantRoleStmt": _administrative("GRANT or REVOKE"),
    "AlterDefaultPrivilegesStmt": _administrative("ALTER DEFAULT PRIVILEGES"),
    "AlterOwnerStmt": _administrative("OWNER TO"),
    "ReassignOwnedStmt": _administrative("REASSIGN OWNED"),
    "DropOwnedStmt": _administrative("DROP OWNED"),
    "CreateRoleStmt": _administrative("CREATE ROLE"),
    "AlterRoleStmt": _administrative("ALTER ROLE"),
    "AlterRoleSetStmt": _administrative("ALTER ROLE"),
    "DropRoleStmt": _administrative("DROP ROLE"),
    "CreatedbStmt": _administrative("CREATE DATABASE"),
    "AlterDatabaseStmt": _administrative("ALTER DATABASE"),
    "AlterDatabaseSetStmt": _administrative("ALTER DATABASE"),
    "AlterDatabaseRefreshCollStmt": _administrative("ALTER DATABASE"),
    "DropdbStmt": _administrative("DROP DATABASE"),
    "CreateSchemaStmt": _administrative("CREATE SCHEMA"),
    "CreateExtensionStmt": _administrative("CREATE EXTENSION"),
    # The server
    "AlterSystemStmt": _server("the server's configuration"),
    "CheckPointStmt": _server("checkpoints"),
    "LoadStmt": _server("shared libraries"),
    "SecLabelStmt": _server("security labels"),
    "AlterExtensionStmt": _server("the definitions of extensions"),
    "AlterExtensionContentsStmt": _server("the definitions of extensions"),
    "AlterObjectDependsStmt": _server("the definitions of extensions"),
    "CreateEventTrigStmt": _server("event triggers"),
    "AlterEventTrigStmt": _server("event triggers"),
    "CreateTableSpaceStmt": _server("tablespaces"),
    "AlterTableSpaceOptionsStmt": _server("tablespaces"),
    "AlterTableMoveAllStmt": _server("tablespaces"),
    "DropTableSpaceStmt": _server("tablespaces"),
    "CreateFdwStmt": _server("foreign servers"),
    "AlterFdwStmt": _server("foreign servers"),
    "CreateForeignServerStmt": _server("foreign servers"),
    "AlterForeignServerStmt": _server("foreign servers"),
    "CreateForeignTableStmt": _server("foreign servers"),
    "ImportForeignSchemaStmt": _server("foreign servers"),
    "CreateUserMappingStmt": _server("foreign servers"),
    "AlterUserMappingStmt": _server("foreign servers"),
    "DropUserMappingStmt": _server("foreign servers"),
    "CreatePublicationStmt": _server("replication"),
    "AlterPublicationStmt": _server("replication"),
    "CreateSubscriptionStmt": _server("replication"),
    "AlterSubscriptionStmt": _server("replication"),
    "DropSubscriptionStmt": _server("replication"),
    "CreatePLangStmt": _server("the definitions of languages"),
    "CreateTransformStmt": _server("the definitions of languages"),
    "CreateAmStmt": _server("access methods"),
    "CreateOpClassStmt": _server("operator classes"),
    "CreateOpFamilyStmt": _server("operator classes"),
    "AlterOpFamilyStmt": _server("operator classes"),
    "AlterTypeStmt": _server("base types"),
    # Parts of other statements
    "RawStmt": Refused(not_understood, "RawStmt"),
    "ReturnStmt": Refused(not_understood, "ReturnStmt"),
    "PLAssignStmt": Refused(not_understood, "PLAssignStmt"),
    "ReplicaIdentityStmt": Refused(not_understood, "ReplicaIdentityStmt"),
    "SetOperationStmt": Refused(not_understood, "SetOperationStmt"),
}
