"""Statements about the session, and those that work on whole tables without changing their definition."""

from policy.objects import Lookup, Space
from policy.privileges import Privilege
from policy.sql.analysis.draft import Draft, check_tablespace, options, relation, server_only, unsupported
from policy.sql.analysis.queries import EVERY_COLUMN, add_filter, add_query
from policy.sql.asks import Access, Action, AnyOf
from policy.sql.settings import RESERVED_PREFIX, WATCHED_SETTINGS, check_setting, depends_on_value
from policy.sql.statement import Effect
from policy.sql.tree import Node, strings, unwrap

TRANSACTION_KINDS: dict[str, tuple[str, Effect] | None] = {
    "TRANS_STMT_BEGIN": ("BEGIN", Effect.BEGIN),
    "TRANS_STMT_START": ("BEGIN", Effect.BEGIN),
    "TRANS_STMT_COMMIT": ("COMMIT", Effect.COMMIT),
    "TRANS_STMT_ROLLBACK": ("ROLLBACK", Effect.ROLLBACK),
    "TRANS_STMT_SAVEPOINT": ("SAVEPOINT", Effect.SAVEPOINT),
    "TRANS_STMT_RELEASE": ("RELEASE", Effect.SAVEPOINT),
    "TRANS_STMT_ROLLBACK_TO": ("ROLLBACK", Effect.ROLLBACK_TO),
    # A prepared transaction's name is shared by the whole server, and its locks outlive the session.
    "TRANS_STMT_PREPARE": None,
    "TRANS_STMT_COMMIT_PREPARED": None,
    "TRANS_STMT_ROLLBACK_PREPARED": None,
}

DISCARD_TARGETS = {
    "DISCARD_ALL": Effect.DISCARD_ALL | Effect.SETTINGS | Effect.DDL,
    "DISCARD_TEMP": Effect.DDL,
    "DISCARD_PLANS": Effect.NONE,
    "DISCARD_SEQUENCES": Effect.NONE,
}

_ACCESS_SHARE, _ROW_EXCLUSIVE = 1, 3


def add_transaction(draft: Draft, fields: Node) -> None:
    kind = TRANSACTION_KINDS[fields["kind"]]
    if kind is None:
        raise unsupported("two-phase commit")
    draft.command = kind[0]
    draft.effects |= kind[1] | (Effect.CHAIN if fields.get("chain") else Effect.NONE)
    draft.savepoint_name = fields.get("savepoint_name")


def add_set(draft: Draft, fields: Node) -> None:
    if fields["kind"] in ("VAR_RESET", "VAR_RESET_ALL"):
        draft.command = "RESET"
    if fields["kind"] == "VAR_RESET_ALL":
        draft.effects |= Effect.RESET_ALL | Effect.SETTINGS
        return
    check_set(draft, fields)
    name = fields.get("name", "").lower()
    draft.reads_literals = depends_on_value(name)
    if name in WATCHED_SETTINGS:
        draft.effects |= Effect.SETTINGS


def check_set(draft: Draft, fields: Node) -> None:
    """Check a SET statement or a function's SET clause."""
    name = fields.get("name", "")
    check_setting(name, None)
    draft.custom_settings |= "." in name
    if depends_on_value(name):
        for argument in fields.get("args", ()):
            constant = argument.get("A_Const", {})
            kind = next((kind for kind in ("sval", "ival", "fval") if kind in constant), None)
            check_setting(name, str(constant[kind].get(kind, 0 if kind == "ival" else "")) if kind else "?")


def add_show(draft: Draft, fields: Node) -> None:
    if fields["name"].lower().startswith(RESERVED_PREFIX):
        raise server_only(f'parameter "{fields["name"]}"')


def add_discard(draft: Draft, fields: Node) -> None:
    draft.effects |= DISCARD_TARGETS[fields["target"]]


def add_execute(draft: Draft, fields: Node) -> None:
    draft.prepared_name = fields["name"]
    add_query(draft, fields.get("params"))


def add_deallocate(draft: Draft, fields: Node) -> None:
    draft.prepared_name = fields.get("name")


def add_cursor(draft: Draft, fields: Node) -> None:
    add_query(draft, fields["query"])


def add_copy(draft: Draft, fields: Node) -> None:
    if "filename" in fields or fields.get("is_program"):
        raise server_only("the server's files and programs; use STDIN or STDOUT, as psql's \\copy does")
    if "query" in fields:
        add_query(draft, fields["query"])
    elif fields.get("is_from"):
        given = frozenset(strings(fields["attlist"])) if "attlist" in fields else EVERY_COLUMN
        draft.ask(Access(relation(fields["relation"]), Privilege.INSERT, given=given, copies=True))
        draft.effects |= Effect.COPY_IN
        draft.grows = True
        if "whereClause" in fields:
            add_filter(draft, fields["relation"], fields["whereClause"])
    else:
        draft.ask(Access(relation(fields["relation"]), Privilege.SELECT))


def add_lock(draft: Draft, fields: Node) -> None:
    privileges: tuple[Privilege, ...] = (Privilege.UPDATE, Privilege.DELETE, Privilege.TRUNCATE)
    if fields["mode"] <= _ROW_EXCLUSIVE:
        privileges = (Privilege.INSERT, *privileges)
    if fields["mode"] == _ACCESS_SHARE:
        privileges = (Privilege.SELECT, *privileges)
    for table in fields["relations"]:
        draft.ask(AnyOf(relation(table["RangeVar"]), privileges))


def add_truncate(draft: Draft, fields: Node) -> None:
    cascade = fields["behavior"] == "DROP_CASCADE"
    for table in fields["relations"]:
        draft.act(Action.TRUNCATE_CASCADE if cascade else Action.TRUNCATE, relation(table["RangeVar"]))
        if fields.get("restart_seqs"):
            action = Action.RESTART_IDENTITY_CASCADE if cascade else Action.RESTART_IDENTITY
            draft.act(action, relation(table["RangeVar"]))


def add_vacuum(draft: Draft, fields: Node) -> None:
    draft.command = "VACUUM" if fields.get("is_vacuumcmd") else "ANALYZE"
    for table in fields.get("rels", ()):
        target = relation(table["VacuumRelation"]["relation"])
        # vacuumdb names the catalogs too. No tenant owns them, so PostgreSQL skips them with a warning.
        if target.schema not in ("rolegate_catalog", "information_schema"):
            draft.act(Action.ALTER, target)
    if "rels" not in fields:
        draft.effects |= Effect.SWEEPS


def add_cluster(draft: Draft, fields: Node) -> None:
    if "relation" in fields:
        draft.act(Action.ALTER, relation(fields["relation"]))
    else:
        draft.effects |= Effect.SWEEPS


def add_reindex(draft: Draft, fields: Node) -> None:
    for name, value in options(fields.get("params", [])):
        if name == "tablespace" and value:
            check_tablespace(unwrap(value)[1].get("sval", ""))
    if "relation" in fields:
        draft.act(Action.INDEX, relation(fields["relation"]))
    elif fields["kind"] == "REINDEX_OBJECT_SCHEMA":
        draft.act(Action.CONTROL, Lookup(Space.SCHEMA, fields["name"]))
    else:
        raise server_only("the system's indexes; reindex a schema or a table")


def add_refresh(draft: Draft, fields: Node) -> None:
    draft.act(Action.ALTER if fields.get("skipData") else Action.REFRESH, relation(fields["relation"]))
