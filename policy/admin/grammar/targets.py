"""The grammar of what follows ON: an object, or a level with wildcards."""

from policy.admin.grammar.cursor import Cursor, Kind
from policy.admin.statements import Target
from policy.errors import SqlError
from policy.privileges import ObjectType
from policy.sql.tree import parse, strings
from policy.wording import quote

TYPES = {kind.value: kind for kind in ObjectType}
OTHER_SPELLINGS = {
    "MATERIALIZED VIEW": ObjectType.VIEW,
    "PROCEDURE": ObjectType.FUNCTION,
    "ROUTINE": ObjectType.FUNCTION,
    "AGGREGATE": ObjectType.FUNCTION,
    "DOMAIN": ObjectType.TYPE,
}
_SCHEMA_WIDE = {
    "ALL TABLES IN SCHEMA": ObjectType.TABLE,
    "ALL VIEWS IN SCHEMA": ObjectType.VIEW,
    "ALL SEQUENCES IN SCHEMA": ObjectType.SEQUENCE,
    "ALL FUNCTIONS IN SCHEMA": ObjectType.FUNCTION,
    "ALL ROUTINES IN SCHEMA": ObjectType.FUNCTION,
}
_NO_EQUIVALENT = (
    "ALL PROCEDURES IN SCHEMA",
    "FOREIGN DATA WRAPPER",
    "FOREIGN SERVER",
    "LANGUAGE",
    "LARGE OBJECT",
    "PARAMETER",
    "TABLESPACE",
)
_MOST_PARTS = {ObjectType.ACCOUNT: 1, ObjectType.DATABASE: 1, ObjectType.SCHEMA: 2}


def targets(cursor: Cursor) -> tuple[Target, ...]:
    if phrase := cursor.skip(*_SCHEMA_WIDE):
        kind = _SCHEMA_WIDE[phrase]
        return cursor.separated(lambda: Target(kind, _parts(cursor, 2, wildcards=False), schema_wide=True))
    kind = _type(cursor)
    return cursor.separated(lambda: target(cursor, kind))


def one_target(cursor: Cursor) -> Target:
    return target(cursor, _type(cursor))


def target(cursor: Cursor, kind: ObjectType) -> Target:
    if kind in (ObjectType.USER, ObjectType.ROLE):
        return Target(kind, (None if cursor.skip("*") else cursor.new_name(f"a {kind.lower()} name"),))
    if kind is ObjectType.ACCOUNT:
        cursor.expect("*")
        return Target(kind, (None,))
    if kind is ObjectType.DATABASE and cursor.skip("* . *"):
        return Target(kind, (None,))
    parts = _parts(cursor, _MOST_PARTS.get(kind, 3))
    takes_arguments = kind is ObjectType.FUNCTION and parts[-1] is not None and cursor.at("(")
    return Target(kind, parts, _arguments(cursor) if takes_arguments else None)


def _type(cursor: Cursor) -> ObjectType:
    """With no type it is a table, which may well be called `account` or `language`."""
    for phrase in (*TYPES, *OTHER_SPELLINGS, *_NO_EQUIVALENT):
        after = cursor.peek(len(phrase.split()))
        ends = after.kind is Kind.END or after.key in ("to", "from", ".", ",")
        if cursor.at(phrase) and (not ends or cursor.peek().reserved):
            cursor.skip(phrase)
            if phrase in _NO_EQUIVALENT:
                raise cursor.unsupported(f"a privilege on {phrase}")
            return TYPES.get(phrase) or OTHER_SPELLINGS[phrase]
    return ObjectType.TABLE


def _parts(cursor: Cursor, most: int, *, wildcards: bool = True) -> tuple[str | None, ...]:
    if wildcards and most > 1 and cursor.skip("* . *"):
        return None, None
    parts: list[str | None] = []
    while True:
        if wildcards and cursor.take("*"):
            return (*parts, None)
        parts.append(cursor.identifier("a name", keywords=bool(parts)))
        if len(parts) == most or not cursor.skip("."):
            return tuple(parts)


def _arguments(cursor: Cursor) -> tuple[str, ...]:
    """The input types of a signature. PostgreSQL's own grammar tells them from argument names and modes."""
    first = last = cursor.advance()
    depth = 1
    while depth:
        if cursor.at_end() or cursor.at(";"):
            raise cursor.error('")"')
        last = cursor.advance()
        depth += {"(": 1, ")": -1}.get(last.key, 0)
    source = cursor.text[first.start : last.end]
    for kind in ("FUNCTION", "AGGREGATE"):
        try:
            (statement,) = parse(f"DROP {kind} f{source}")
            types = statement.node["DropStmt"]["objects"][0]["ObjectWithArgs"].get("objargs", [])
        except (SqlError, ValueError):
            continue
        return tuple(
            ".".join(map(quote, strings(name["names"]))) + ("[]" if name.get("arrayBounds") else "")
            for name in (each["TypeName"] for each in types)
        )
    raise SqlError("42601", "syntax error: expected a list of argument types", position=first.start + 1)
