"""DROP, RENAME, SET SCHEMA and COMMENT, which take any type of object."""

from enum import Enum, auto

from policy.objects import Lookup, Space
from policy.sql.analysis.draft import Draft, named, not_understood, relation, server_only, unsupported
from policy.sql.asks import Action, Cascade, Move
from policy.sql.tree import Node, strings, unwrap


class Family(Enum):
    RELATION = auto()
    """Takes the ALTER or DROP privilege for its kind. An index takes INDEX on its table."""
    PART = auto()
    """Changing it is altering its relation."""
    CODE_ON_TABLE = auto()
    """Takes control of its table."""
    ROUTINE = auto()
    TYPE = auto()
    PART_OF_TYPE = auto()
    SCHEMA = auto()
    UNGRANTABLE = auto()
    """The access model has no privileges on it, so it takes ALL ON DATABASE."""
    LARGE_OBJECT = auto()
    """PostgreSQL alone knows its owner, and checks."""
    ADMINISTRATIVE = auto()
    SERVER = auto()
    INTERNAL = auto()
    """No statement names one."""


OBJECT_TYPES: dict[str, tuple[str, Family]] = {
    "OBJECT_TABLE": ("TABLE", Family.RELATION),
    "OBJECT_VIEW": ("VIEW", Family.RELATION),
    "OBJECT_MATVIEW": ("MATERIALIZED VIEW", Family.RELATION),
    "OBJECT_SEQUENCE": ("SEQUENCE", Family.RELATION),
    "OBJECT_INDEX": ("INDEX", Family.RELATION),
    "OBJECT_COLUMN": ("TABLE", Family.PART),
    "OBJECT_TABCONSTRAINT": ("TABLE", Family.PART),
    "OBJECT_ATTRIBUTE": ("TYPE", Family.PART),
    "OBJECT_TRIGGER": ("TRIGGER", Family.CODE_ON_TABLE),
    "OBJECT_RULE": ("RULE", Family.CODE_ON_TABLE),
    "OBJECT_POLICY": ("POLICY", Family.CODE_ON_TABLE),
    "OBJECT_FUNCTION": ("FUNCTION", Family.ROUTINE),
    "OBJECT_PROCEDURE": ("PROCEDURE", Family.ROUTINE),
    "OBJECT_ROUTINE": ("ROUTINE", Family.ROUTINE),
    "OBJECT_AGGREGATE": ("AGGREGATE", Family.ROUTINE),
    "OBJECT_TYPE": ("TYPE", Family.TYPE),
    "OBJECT_DOMAIN": ("DOMAIN", Family.TYPE),
    "OBJECT_DOMCONSTRAINT": ("DOMAIN", Family.PART_OF_TYPE),
    "OBJECT_SCHEMA": ("SCHEMA", Family.SCHEMA),
    "OBJECT_CAST": ("CAST", Family.UNGRANTABLE),
    "OBJECT_COLLATION": ("COLLATION", Family.UNGRANTABLE),
    "OBJECT_CONVERSION": ("CONVERSION", Family.UNGRANTABLE),
    "OBJECT_OPERATOR": ("OPERATOR", Family.UNGRANTABLE),
    "OBJECT_STATISTIC_EXT": ("STATISTICS", Family.UNGRANTABLE),
    "OBJECT_TSCONFIGURATION": ("TEXT SEARCH CONFIGURATION", Family.UNGRANTABLE),
    "OBJECT_TSDICTIONARY": ("TEXT SEARCH DICTIONARY", Family.UNGRANTABLE),
    "OBJECT_LARGEOBJECT": ("LARGE OBJECT", Family.LARGE_OBJECT),
    "OBJECT_DATABASE": ("DATABASE", Family.ADMINISTRATIVE),
    "OBJECT_ROLE": ("ROLE", Family.ADMINISTRATIVE),
    "OBJECT_EXTENSION": ("EXTENSION", Family.ADMINISTRATIVE),
    "OBJECT_ACCESS_METHOD": ("ACCESS METHOD", Family.SERVER),
    "OBJECT_EVENT_TRIGGER": ("EVENT TRIGGER", Family.SERVER),
    "OBJECT_FDW": ("FOREIGN DATA WRAPPER", Family.SERVER),
    "OBJECT_FOREIGN_SERVER": ("FOREIGN SERVER", Family.SERVER),
    "OBJECT_FOREIGN_TABLE": ("FOREIGN TABLE", Family.SERVER),
    "OBJECT_USER_MAPPING": ("USER MAPPING", Family.SERVER),
    "OBJECT_LANGUAGE": ("LANGUAGE", Family.SERVER),
    "OBJECT_TRANSFORM": ("TRANSFORM", Family.SERVER),
    "OBJECT_OPCLASS": ("OPERATOR CLASS", Family.SERVER),
    "OBJECT_OPFAMILY": ("OPERATOR FAMILY", Family.SERVER),
    "OBJECT_PUBLICATION": ("PUBLICATION", Family.SERVER),
    "OBJECT_SUBSCRIPTION": ("SUBSCRIPTION", Family.SERVER),
    "OBJECT_TABLESPACE": ("TABLESPACE", Family.SERVER),
    "OBJECT_TSPARSER": ("TEXT SEARCH PARSER", Family.SERVER),
    "OBJECT_TSTEMPLATE": ("TEXT SEARCH TEMPLATE", Family.SERVER),
    "OBJECT_AMOP": ("", Family.INTERNAL),
    "OBJECT_AMPROC": ("", Family.INTERNAL),
    "OBJECT_DEFAULT": ("", Family.INTERNAL),
    "OBJECT_DEFACL": ("", Family.INTERNAL),
    "OBJECT_PARAMETER_ACL": ("", Family.INTERNAL),
    "OBJECT_PUBLICATION_NAMESPACE": ("", Family.INTERNAL),
    "OBJECT_PUBLICATION_REL": ("", Family.INTERNAL),
}

_CASCADING = (Family.RELATION, Family.ROUTINE, Family.TYPE, Family.SCHEMA)
"""Dropping anything else takes control, and what it takes from another database is left to PostgreSQL to refuse."""


def add_drop(draft: Draft, fields: Node) -> None:
    family = _family(draft, "DROP", fields["removeType"])
    targets = [_target(family, {"object": name}) for name in fields["objects"]]
    for target in targets:
        draft.act(Action.DROP if family is Family.RELATION else Action.CONTROL, target)
    if fields["behavior"] == "DROP_CASCADE" and family in _CASCADING:
        draft.ask(Cascade(tuple(filter(None, targets))))


def add_rename(draft: Draft, fields: Node) -> None:
    family = _family(draft, "ALTER", fields["renameType"])
    if family is Family.SCHEMA:
        raise unsupported("ALTER SCHEMA in this place")
    _alter(draft, family, fields)


def add_comment(draft: Draft, fields: Node) -> None:
    family = _family(draft, "COMMENT ON", fields["objtype"])
    draft.command = "COMMENT"
    if family is not Family.LARGE_OBJECT:
        _alter(draft, family, fields)


def add_set_schema(draft: Draft, fields: Node) -> None:
    # Wildcard grants go by schema, so a move changes who can reach the object.
    target = _target(_family(draft, "ALTER", fields["objectType"]), fields)
    draft.act(Action.CONTROL, target)
    if target is not None:
        draft.ask(Move(target, fields["newschema"]))


def signature(function: Node) -> Lookup:
    """The function that an ObjectWithArgs names."""
    lookup = named(Space.SIGNATURE, strings(function["objname"]))
    if function.get("args_unspecified"):
        return lookup
    return with_arguments(lookup, [argument.get("TypeName", {}) for argument in function.get("objargs", ())])


def with_arguments(function: Lookup, types: list[Node]) -> Lookup:
    if any(not name or name.get("pct_type") for name in types):
        return function
    return function._replace(arguments=tuple(_type_text(name) for name in types))


def _type_text(name: Node) -> str:
    quoted = ('"' + part.replace('"', '""') + '"' for part in strings(name["names"])[-2:])
    return ".".join(quoted) + ("[]" if "arrayBounds" in name else "")


def _family(draft: Draft, verb: str, object_type: str) -> Family:
    noun, family = OBJECT_TYPES.get(object_type, ("", Family.INTERNAL))
    draft.command = f"{verb} {noun}"
    if family is Family.INTERNAL:
        raise not_understood(object_type)
    if family is Family.SERVER:
        raise server_only(draft.command)
    if family is Family.ADMINISTRATIVE:
        raise unsupported(f"this form of {draft.command}")
    return family


def _alter(draft: Draft, family: Family, fields: Node) -> None:
    draft.act(Action.ALTER if family in (Family.RELATION, Family.PART) else Action.CONTROL, _target(family, fields))


def _target(family: Family, fields: Node) -> Lookup | None:
    """The object that decides. None is the database."""
    if family is Family.UNGRANTABLE:
        return None
    if "relation" in fields:
        return relation(fields["relation"])
    kind, name = unwrap(fields["object"])
    if family is Family.ROUTINE:
        return signature(name)
    if family is Family.SCHEMA:
        return Lookup(Space.SCHEMA, name["sval"])
    if kind == "List" and "TypeName" in name["items"][0]:
        kind, name = unwrap(name["items"][0])
    parts = strings(name["names" if kind == "TypeName" else "items"])
    if family in (Family.TYPE, Family.PART_OF_TYPE):
        return named(Space.TYPE, parts)
    if family is not Family.RELATION and len(parts) > 1:
        parts.pop()
    return named(Space.RELATION, parts)
