"""Defining and altering tables, views, indexes and sequences.

ALTER TABLE, ALTER VIEW and INDEX must not become ways to read. So what shows a table's rows to an expression or quotes
them in an error takes INSPECT, and what changes who can reach the rows takes CONTROL.
"""

from collections.abc import Callable

from policy.objects import Lookup, Space
from policy.privileges import Privilege
from policy.sql.analysis.draft import (
    Draft,
    check_tablespace,
    creation,
    named,
    not_understood,
    options,
    relation,
    server_only,
    unsupported,
)
from policy.sql.analysis.queries import add_query
from policy.sql.asks import Access, Action, Cascade, Replace, Retype
from policy.sql.tree import Node, strings, unwrap

SubCommand = Callable[[Draft, Lookup, Node], None]

INSPECTING_CONSTRAINTS = frozenset(
    {"CONSTR_CHECK", "CONSTR_GENERATED", "CONSTR_PRIMARY", "CONSTR_UNIQUE", "CONSTR_EXCLUSION", "CONSTR_FOREIGN"}
)
READ_ONLY_CLAUSES = frozenset(
    {"distinctClause", "groupClause", "havingClause", "withClause", "limitCount", "limitOffset"}
)
"""A view with one of these is not automatically updatable."""


def add_create_table(draft: Draft, fields: Node) -> None:
    draft.ask(creation(Privilege.CREATE_TABLE, fields["relation"]))
    check_tablespace(fields.get("tablespacename"))
    for parent in fields.get("inhRelations", ()):
        draft.act(Action.CONTROL, relation(parent["RangeVar"]))
    add_query(draft, fields.get("partbound"))
    draft.deferred = True
    add_query(draft, fields.get("partspec"))
    for element in fields.get("tableElts", ()):
        kind, definition = unwrap(element)
        if kind == "TableLikeClause":
            draft.act(Action.COPY_DEFINITION, relation(definition["relation"]))
            continue
        for constraint in [element] if kind == "Constraint" else definition.get("constraints", ()):
            _add_constraint(draft, relation(fields["relation"]), constraint["Constraint"], new_table=True)


def _add_constraint(draft: Draft, table: Lookup, constraint: Node, *, new_table: bool = False) -> None:
    check_tablespace(constraint.get("indexspace"))
    add_query(draft, [constraint.get(part) for part in ("raw_expr", "exclusions", "where_clause")])
    if "pktable" in constraint and not (new_table and relation(constraint["pktable"]) == table):
        draft.act(Action.REFERENCE, relation(constraint["pktable"]))


def add_view(draft: Draft, fields: Node) -> None:
    add_query(draft, fields["query"])
    create = creation(Privilege.CREATE_VIEW, fields["view"])
    if fields.get("replace"):
        reads = tuple(ask.relation for ask in draft.asks if isinstance(ask, Access))
        draft.ask(Replace(relation(fields["view"]), create, reads, _passes_writes(fields["query"]["SelectStmt"])))
    else:
        draft.ask(create)


def _passes_writes(query: Node) -> bool:
    sources = query.get("fromClause", ())
    return len(sources) == 1 and "RangeVar" in sources[0] and READ_ONLY_CLAUSES.isdisjoint(query)


def add_index(draft: Draft, fields: Node) -> None:
    table = relation(fields["relation"])
    check_tablespace(fields.get("tableSpace"))
    draft.act(Action.INDEX, table)
    elements = [element["IndexElem"] for element in fields["indexParams"] + fields.get("indexIncludingParams", [])]
    expressions = [element["expr"] for element in elements if "expr" in element]
    if expressions or "whereClause" in fields or fields.get("unique"):
        draft.act(Action.INSPECT, table)
    add_query(draft, [expressions, fields.get("whereClause")])


def add_create_sequence(draft: Draft, fields: Node) -> None:
    draft.ask(creation(Privilege.CREATE_TABLE, fields["sequence"]))
    _add_owned_by(draft, fields)


def add_alter_sequence(draft: Draft, fields: Node) -> None:
    # OWNED BY decides whose privileges the sequence follows.
    draft.act(Action.CONTROL if _add_owned_by(draft, fields) else Action.ALTER, relation(fields["sequence"]))


def _add_owned_by(draft: Draft, fields: Node) -> bool:
    owners = [
        strings(value["List"]["items"]) for name, value in options(fields.get("options", [])) if name == "owned_by"
    ]
    for column in owners:
        if len(column) > 1:
            draft.act(Action.CONTROL, named(Space.RELATION, column[:-1]))
    return bool(owners)


def add_statistics(draft: Draft, fields: Node) -> None:
    for table in fields["relations"]:
        if "RangeVar" not in table:
            raise unsupported("CREATE STATISTICS on anything but a table")
        draft.act(Action.CONTROL, relation(table["RangeVar"]))
    add_query(draft, fields["exprs"])


def add_alter_table(draft: Draft, fields: Node) -> None:
    if fields["objtype"] == "OBJECT_FOREIGN_TABLE":
        raise server_only("foreign tables")
    draft.command = _ALTER_COMMANDS[fields["objtype"]]
    table = relation(fields["relation"])
    draft.act(Action.ALTER, table)
    for entry in fields["cmds"]:
        command = entry["AlterTableCmd"]
        SUB_COMMANDS.get(command["subtype"], _internal)(draft, table, command)


def _plain(draft: Draft, table: Lookup, command: Node) -> None:
    """Needs no more than the right to alter the relation."""


def _control(draft: Draft, table: Lookup, command: Node) -> None:
    draft.act(Action.CONTROL, table)


def _inspect(draft: Draft, table: Lookup, command: Node) -> None:
    draft.act(Action.INSPECT, table)


def _set_options(draft: Draft, table: Lookup, command: Node) -> None:
    draft.act(Action.SET_OPTIONS, table)


def _drop_part(draft: Draft, table: Lookup, command: Node) -> None:
    if command["behavior"] == "DROP_CASCADE":
        part = "column" if command["subtype"] == "AT_DropColumn" else "constraint"
        draft.ask(Cascade((table,), (part, command["name"])))


def _add_column(draft: Draft, table: Lookup, command: Node) -> None:
    for entry in command["def"]["ColumnDef"].get("constraints", ()):
        constraint = entry["Constraint"]
        # A key on the new column can quote only the new column.
        if constraint["contype"] in ("CONSTR_CHECK", "CONSTR_GENERATED"):
            draft.act(Action.INSPECT, table)
        _add_constraint(draft, table, constraint)


def _add_table_constraint(draft: Draft, table: Lookup, command: Node) -> None:
    constraint = command["def"]["Constraint"]
    if constraint["contype"] in INSPECTING_CONSTRAINTS:
        draft.act(Action.INSPECT, table)
    _add_constraint(draft, table, constraint)


def _set_default(draft: Draft, table: Lookup, command: Node) -> None:
    before, draft.deferred = draft.deferred, True
    add_query(draft, command.get("def"))
    draft.deferred = before


def _set_expression(draft: Draft, table: Lookup, command: Node) -> None:
    draft.act(Action.INSPECT, table)
    add_query(draft, command["def"])


def _change_type(draft: Draft, table: Lookup, command: Node) -> None:
    column = command["def"]["ColumnDef"]
    if "raw_default" in column:
        draft.act(Action.INSPECT, table)
        add_query(draft, column["raw_default"])
    draft.ask(Retype(table, named(Space.TYPE, strings(column["typeName"]["names"]))))


def _alter_constraint(draft: Draft, table: Lookup, command: Node) -> None:
    if command["def"]["ATAlterConstraint"].get("is_enforced"):
        draft.act(Action.INSPECT, table)


def _inherit(draft: Draft, table: Lookup, command: Node) -> None:
    """Rows of a child are read through its parent, and rows for a parent are routed to its partitions."""
    kind, other = unwrap(command["def"])
    draft.act(Action.CONTROL, table)
    draft.act(Action.CONTROL, relation(other if kind == "RangeVar" else other["name"]))
    add_query(draft, other.get("bound"))


def _detach(draft: Draft, table: Lookup, command: Node) -> None:
    draft.act(Action.DETACH, table)


def _set_tablespace(draft: Draft, table: Lookup, command: Node) -> None:
    check_tablespace(command["name"])


def _change_owner(draft: Draft, table: Lookup, command: Node) -> None:
    raise unsupported("OWNER TO among other actions", "Make it a statement of its own.")


def _foreign(draft: Draft, table: Lookup, command: Node) -> None:
    raise server_only("foreign tables")


def _internal(draft: Draft, table: Lookup, command: Node) -> None:
    raise not_understood(command["subtype"])


_ALTER_COMMANDS = {
    "OBJECT_TABLE": "ALTER TABLE",
    "OBJECT_VIEW": "ALTER VIEW",
    "OBJECT_MATVIEW": "ALTER MATERIALIZED VIEW",
    "OBJECT_INDEX": "ALTER INDEX",
    "OBJECT_SEQUENCE": "ALTER SEQUENCE",
    "OBJECT_TYPE": "ALTER TYPE",
}

SUB_COMMANDS: dict[str, SubCommand] = {
    "AT_AddColumn": _add_column,
    "AT_DropColumn": _drop_part,
    "AT_ColumnDefault": _set_default,
    "AT_AlterColumnType": _change_type,
    "AT_SetExpression": _set_expression,
    "AT_DropExpression": _plain,
    "AT_SetNotNull": _plain,
    "AT_DropNotNull": _plain,
    "AT_AddIdentity": _plain,
    "AT_SetIdentity": _plain,
    "AT_DropIdentity": _plain,
    "AT_SetStatistics": _plain,
    "AT_SetOptions": _plain,
    "AT_ResetOptions": _plain,
    "AT_SetStorage": _plain,
    "AT_SetCompression": _plain,
    # Constraints
    "AT_AddConstraint": _add_table_constraint,
    "AT_AlterConstraint": _alter_constraint,
    "AT_ValidateConstraint": _inspect,
    "AT_DropConstraint": _drop_part,
    # Storage
    "AT_ClusterOn": _plain,
    "AT_DropCluster": _plain,
    "AT_SetLogged": _plain,
    "AT_SetUnLogged": _plain,
    "AT_DropOids": _plain,
    "AT_SetAccessMethod": _plain,
    "AT_SetTableSpace": _set_tablespace,
    "AT_ReplicaIdentity": _plain,
    "AT_SetRelOptions": _set_options,
    "AT_ResetRelOptions": _set_options,
    # Triggers, rules and row-level security
    "AT_EnableTrig": _control,
    "AT_EnableAlwaysTrig": _control,
    "AT_EnableReplicaTrig": _control,
    "AT_EnableTrigAll": _control,
    "AT_EnableTrigUser": _control,
    "AT_DisableTrig": _control,
    "AT_DisableTrigAll": _control,
    "AT_DisableTrigUser": _control,
    "AT_EnableRule": _control,
    "AT_EnableAlwaysRule": _control,
    "AT_EnableReplicaRule": _control,
    "AT_DisableRule": _control,
    "AT_EnableRowSecurity": _control,
    "AT_DisableRowSecurity": _control,
    "AT_ForceRowSecurity": _control,
    "AT_NoForceRowSecurity": _control,
    # Inheritance and partitions
    "AT_AddInherit": _inherit,
    "AT_DropInherit": _plain,
    "AT_AttachPartition": _inherit,
    "AT_DetachPartition": _detach,
    "AT_DetachPartitionFinalize": _plain,
    "AT_AddOf": _control,
    "AT_DropOf": _plain,
    # Refused
    "AT_ChangeOwner": _change_owner,
    "AT_GenericOptions": _foreign,
    "AT_AlterColumnGenericOptions": _foreign,
    # The server makes these for itself. The grammar never does.
    "AT_AddColumnToView": _internal,
    "AT_CookedColumnDefault": _internal,
    "AT_AddIndex": _internal,
    "AT_AddIndexConstraint": _internal,
    "AT_ReAddIndex": _internal,
    "AT_ReAddConstraint": _internal,
    "AT_ReAddDomainConstraint": _internal,
    "AT_ReAddComment": _internal,
    "AT_ReAddStatistics": _internal,
    "AT_ReplaceRelOptions": _internal,
}
