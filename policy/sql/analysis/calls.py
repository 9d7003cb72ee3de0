"""What a function call asks for."""

import re

from policy.objects import Lookup, Space
from policy.sql.analysis.draft import Draft, named, server_only
from policy.sql.asks import AnyOf, Call, Fields
from policy.sql.builtins import (
    BUILTIN_SCHEMAS,
    OPERATORS,
    PRIVILEGED_FUNCTIONS,
    QUERY_FUNCTIONS,
    SEQUENCE_FUNCTIONS,
    SERVER_FUNCTIONS,
    WRITING_FUNCTIONS,
)
from policy.sql.settings import WATCHED_SETTINGS, check_setting
from policy.sql.statement import UNSEEN_CODE, Effect
from policy.sql.tree import Node, strings

_NAME_PART = re.compile(r'\s*(?:"((?:[^"]|"")+)"|([^\s."][^\s.]*))\s*(\.|\Z)', re.ASCII)
_PLAIN = re.compile("[ -~]+")
"""How PostgreSQL reads any other character in a name depends on its version and the encoding."""
_ASCII_LOWER = {upper: upper + 32 for upper in range(ord("A"), ord("Z") + 1)}
_TRANSPARENT_CASTS = ("text", "regclass")
_MAX_NAME_BYTES = 63
_NOTABLE = QUERY_FUNCTIONS | PRIVILEGED_FUNCTIONS


def add_call(draft: Draft, call: Node) -> None:
    function = named(Space.FUNCTION, strings(call["funcname"]))
    arguments = call.get("args", [])
    _add_query_function(draft, function.name)
    if function.schema is None or function.schema in BUILTIN_SCHEMAS:
        _add_builtin(draft, function.name, arguments)
    if function.schema not in BUILTIN_SCHEMAS:
        count = len(arguments) + (len(call["agg_order"]) if call.get("agg_within_group") else 0)
        draft.ask(Call(function, count, draft.deferred))


def add_operator(draft: Draft, name: list[Node], operands: int) -> None:
    if len(name) > 1 or name[0]["String"]["sval"] not in OPERATORS:
        operator = named(Space.OPERATOR, strings(name))
        if operator.schema not in BUILTIN_SCHEMAS:
            draft.ask(Call(operator, operands, draft.deferred))


def add_fields(draft: Draft, fields: Fields) -> None:
    for name in fields.names & _NOTABLE:
        add_name(draft, name)
    draft.ask(fields)


def add_name(draft: Draft, name: str) -> None:
    """A function that may be called with arguments that aren't known."""
    _add_query_function(draft, name)
    _add_unknown_object(draft, name)


def _add_query_function(draft: Draft, name: str) -> None:
    if name in QUERY_FUNCTIONS:
        draft.opaque = f"a call of {name}"
        draft.effects |= UNSEEN_CODE


def _add_unknown_object(draft: Draft, name: str) -> None:
    """Altering another role's table runs with that role's rights."""
    if name in PRIVILEGED_FUNCTIONS and draft.command.startswith("ALTER") and not draft.deferred:
        draft.opaque = f"a call of {name} on an object that only PostgreSQL can work out"


def _add_builtin(draft: Draft, name: str, arguments: list[Node]) -> None:
    if name in SERVER_FUNCTIONS:
        raise server_only(f"function {name}")
    if name in WRITING_FUNCTIONS:
        draft.grows = True
    if name == "set_config":
        _add_set_config(draft, arguments)
    elif name in PRIVILEGED_FUNCTIONS and arguments:
        named_here = name in SEQUENCE_FUNCTIONS and not draft.deferred
        literal = _literal(draft, arguments[0]) if named_here else None
        sequence = _relation_named(literal)
        if sequence is not None:
            draft.ask(AnyOf(sequence, SEQUENCE_FUNCTIONS[name]))
        # A cast may be to a domain that is called `text`, and that cuts the name short.
        if sequence is None or "TypeCast" in arguments[0] or not _PLAIN.fullmatch(literal or ""):
            _add_unknown_object(draft, name)


def _add_set_config(draft: Draft, arguments: list[Node]) -> None:
    """What isn't a literal here is checked upstream, by the function that replaces set_config."""
    name, value, *_ = [_literal(draft, argument) for argument in arguments] + [None, None]
    if name is not None:
        check_setting(name, value)
    # A cast may be to a tenant's type that is called `text`, and give any name.
    draft.custom_settings |= name is None or "." in name or "TypeCast" in arguments[0]
    if name is None or name.lower() in WATCHED_SETTINGS:
        draft.effects |= Effect.SETTINGS


def _literal(draft: Draft, node: Node) -> str | None:
    while cast := node.get("TypeCast"):
        if strings(cast["typeName"]["names"])[-1] not in _TRANSPARENT_CASTS:
            return None
        node = cast["arg"]
    if "sval" not in node.get("A_Const", ()):
        return None
    draft.reads_literals = True
    return str(node["A_Const"]["sval"].get("sval", ""))


def _relation_named(text: str | None) -> Lookup | None:
    """Read a name as regclass does. None for an OID, or for what PostgreSQL will reject."""
    if text is None or (text.isascii() and text.isdigit()):
        return None
    parts: list[str] = []
    position = 0
    while len(parts) < 3 and (match := _NAME_PART.match(text, position)):
        part = match[1].replace('""', '"') if match[1] else match[2].translate(_ASCII_LOWER)
        parts.append(part.encode()[:_MAX_NAME_BYTES].decode(errors="ignore"))
        if not match[3]:
            return named(Space.RELATION, parts)
        position = match.end()
    return None
