"""What creating, altering and dropping needs, by the kind of object that a name turns out to be."""

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from policy.needs import Need
from policy.objects import CatalogObject, Lookup, Space, Via
from policy.privileges import ObjectType, Privilege
from policy.sql.asks import Act, Action, Create, Move, Replace, Retype
from policy.sql.resolution.ledger import Ledger, read_only
from policy.sql.resolution.rows import Use, add_query_of, add_uses

NEEDS_BY_TYPE: dict[Action, dict[ObjectType, Privilege]] = {
    Action.ALTER: {
        ObjectType.TABLE: Privilege.ALTER_TABLE,
        ObjectType.SEQUENCE: Privilege.ALTER_TABLE,
        ObjectType.VIEW: Privilege.ALTER_VIEW,
    },
    Action.DROP: {
        ObjectType.TABLE: Privilege.DROP_TABLE,
        ObjectType.SEQUENCE: Privilege.DROP_TABLE,
        ObjectType.VIEW: Privilege.DROP_VIEW,
    },
    Action.INDEX: {ObjectType.TABLE: Privilege.INDEX, ObjectType.VIEW: Privilege.ALTER_VIEW},
    Action.INSPECT: {ObjectType.TABLE: Privilege.SELECT, ObjectType.VIEW: Privilege.SELECT},
    Action.REFRESH: {ObjectType.VIEW: Privilege.ALTER_VIEW},
    Action.REFERENCE: {ObjectType.TABLE: Privilege.REFERENCES},
    Action.CONTROL: {},
}
"""Any other type of object takes ALL."""

CREATE_PRIVILEGES = {ObjectType.VIEW: Privilege.CREATE_VIEW, ObjectType.FUNCTION: Privilege.CREATE_FUNCTION}
"""Any other type of object takes CREATE TABLE."""

QUIET_TYPES = frozenset(
    """
    bool int2 int4 int8 numeric float4 float8 money text varchar bpchar bytea bit varbit uuid inet cidr json jsonb
    date time timetz timestamp timestamptz interval
    """.split()  # noqa: SIM905
)
"""A cast to one of these doesn't quote the value when it fails, as one to regclass does."""


def add_create(ledger: Ledger, create: Create) -> CatalogObject | None:
    """Returns the schema that is created in."""
    schemas = () if create.temporary else ledger.find(Lookup(Space.SCHEMA, create.schema or ""))
    schema = schemas[0] if schemas else None
    if create.temporary or create.schema == "pg_temp" or (schema is not None and schema.temporary):
        _need_to_create(ledger, Privilege.TEMPORARY, ledger.database, Privilege.CREATE_TABLE)
        if create.privilege in (Privilege.CREATE_FUNCTION, Privilege.ALL):
            _need_to_create(ledger, create.privilege, ledger.database)
        return None
    if schema is not None and schema.database is None:
        raise read_only(schema)
    _need_to_create(ledger, create.privilege, schema or ledger.database)
    return schema


def _need_to_create(ledger: Ledger, privilege: Privilege, place: CatalogObject, *others: Privilege) -> None:
    ledger.needs[Need(privilege, place, others, primary_only=True, of_role=ledger.role)] = None


def add_act(ledger: Ledger, act: Act) -> None:
    if act.target is None:
        ledger.need(Privilege.ALL, ledger.database)
        return
    for target in ledger.find(act.target):
        _act_on(ledger, act.action, target)


def _act_on(ledger: Ledger, action: Action, target: CatalogObject) -> None:
    if target.kind in ("i", "I") and target.parent is not None:
        if action in (Action.ALTER, Action.DROP):
            action = Action.INDEX
        target = target.parent
    match action:
        case Action.SET_OPTIONS:
            # security_invoker, security_barrier and check_option decide what a view lets through.
            if target.kind == "v":
                ledger.need(Privilege.ALL, target)
        case Action.DETACH:
            # It fails while a row is still referred to, and the error quotes that row's key.
            if ledger.catalog.related(Space.REFERRERS, target):
                _act_on(ledger, Action.INSPECT, target)
        case Action.INSPECT if target.traits.row_security:
            ledger.need(Privilege.ALL, target)
        case Action.COPY_DEFINITION:
            if target.database is not None and target.type is not ObjectType.TYPE:
                ledger.need(Privilege.SELECT, target)
        case Action.TRUNCATE | Action.TRUNCATE_CASCADE:
            tables = _truncated(ledger, target, action is Action.TRUNCATE_CASCADE)
            add_uses(ledger, [Use(table, Privilege.TRUNCATE) for table in tables])
        case Action.RESTART_IDENTITY | Action.RESTART_IDENTITY_CASCADE:
            for table in _truncated(ledger, target, action is Action.RESTART_IDENTITY_CASCADE):
                if ledger.catalog.related(Space.SEQUENCES, table):
                    ledger.need(Privilege.ALL, table)
        case _:
            ledger.need(NEEDS_BY_TYPE[action].get(target.type, Privilege.ALL), target)
            if action is Action.REFRESH and target.kind == "m":
                add_query_of(ledger, target)


def _truncated(ledger: Ledger, table: CatalogObject, cascade: bool) -> tuple[CatalogObject, ...]:
    return (table, *ledger.catalog.related(Space.REFERRERS, table)) if cascade else (table,)


def add_replace(ledger: Ledger, replace: Replace) -> None:
    existing = _replaced(ledger, replace)
    if not existing or replace.target.space is Space.SIGNATURE:
        add_create(ledger, replace.create)
    for target in existing:
        if target.type is not ObjectType.VIEW:
            # Without the arguments' types it isn't known whether this overload is the one replaced.
            if replace.target.arguments is not None:
                ledger.need(Privilege.ALL, target)
            continue
        ledger.need(Privilege.ALTER_VIEW, target)
        # The view keeps its owner and its readers, who may see other rows there than the caller does.
        past_policies = any(_depends_on_reader(ledger, lookup) for lookup in replace.reads)
        # It keeps its grants too, and writes through it would reach the new rows with the owner's rights.
        written = replace.passes_writes and ledger.catalog.related(Space.INLETS, target)
        if past_policies or written or _is_guarded(ledger, target):
            ledger.need(Privilege.ALL, target)


def _replaced(ledger: Ledger, replace: Replace) -> list[CatalogObject]:
    """What has the name in the schema that is created in, whatever comes earlier on the search path."""
    target = replace.target
    if replace.create.temporary:
        return list(ledger.find(target._replace(schema="pg_temp")))
    if target.schema is None:
        target = target._replace(schema="")
    return list(ledger.find(target))


def _depends_on_reader(ledger: Ledger, lookup: Lookup) -> bool:
    """The catalog is made of views too."""
    return any(
        each.traits.row_security or (each.type is ObjectType.VIEW and each.kind != "m") for each in ledger.find(lookup)
    )


def _is_guarded(ledger: Ledger, view: CatalogObject) -> bool:
    """Whether triggers or rules of the view, which act with more rights than the caller's, would get other rows."""
    uses = ledger.catalog.related(Space.USES, view) if view.traits.linked else ()
    return any(used.link is not None and used.link.via in (Via.RULE, Via.TRIGGER) for used in uses)


def add_move(ledger: Ledger, move: Move) -> None:
    for target in ledger.find(move.target):
        for schema in ledger.find(Lookup(Space.SCHEMA, move.schema)):
            if schema.database is not None and schema.database != target.database:
                raise SqlError(FEATURE_NOT_SUPPORTED, f'cannot move "{target.name}" to another database')
            ledger.need(CREATE_PRIVILEGES.get(target.type, Privilege.CREATE_TABLE), schema)


def add_retype(ledger: Ledger, retype: Retype) -> None:
    if any(found.database is not None or found.name not in QUIET_TYPES for found in ledger.find(retype.type)):
        add_act(ledger, Act(Action.INSPECT, retype.table))
