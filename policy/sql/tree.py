"""PostgreSQL's parse tree, as the plain dicts and lists of libpg_query's JSON.

A node is `{"Type": {fields}}` where the grammar allows several types, and the bare fields where it allows one. Fields
that are zero, false or empty are left out. Trees can be thousands of levels deep, so nothing here recurses.
"""

import gc
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import orjson
from pglast.parser import ParseError, parse_sql_json

from policy.errors import SYNTAX_ERROR, SqlError
from policy.sql.growth import REPEATED_TOKENS, check_growth
from policy.sql.tokens import tokens

Node = dict[str, Any]

TOO_COMPLEX = "54001"
OUT_OF_MEMORY = "out of memory"
MAX_DEPTH = 20_000
"""Levels of the tree. A chained UNION takes one and a chained operator two."""
MAX_REPEATED_TOKENS = 1_000_000

_LARGE_TREE = 1 << 20
_HUGE_TREE = 2 << 20
_PIECE_DEPTH = 100
_UP_TO_BRACKET = re.compile(r'(?>(?:[^"\[\]{}]++|"[^"\\]*+(?:\\.[^"\\]*+)*")*)([\[\]{}])')
_SET = re.compile("[sS][eE][tT]\\b")
_LIST_ASSIGNED = re.compile(r"\)\s*+(?:=|/\*|--)")

# The parser reports no SQLSTATE, only the server's message.
_SQLSTATES = {
    "stack depth limit": TOO_COMPLEX,
    "memory exhausted": TOO_COMPLEX,
    OUT_OF_MEMORY: "54000",
    "string buffer exceeds": "54000",
    "invalid byte sequence": "22021",
}


class RawStatement(NamedTuple):
    """One statement of a script. `start` and `end` count bytes of UTF-8, like every location in the tree."""

    node: Node
    start: int
    end: int


def parse(text: str) -> list[RawStatement]:
    """The statements in `text`, without the empty ones."""
    if "\0" in text:
        raise SqlError("22021", 'invalid byte sequence for encoding "UTF8": 0x00')
    try:
        tree = _tree(text)
    except UnicodeError:
        raise SqlError("22021", 'invalid byte sequence for encoding "UTF8"') from None
    statements = []
    copies = []
    for raw in tree["stmts"]:
        start = raw.get("stmt_location", 0)
        end = start + raw["stmt_len"] if "stmt_len" in raw else len(text) if text.isascii() else len(text.encode())
        statements.append(RawStatement(raw["stmt"], start, end))
        if "CopyStmt" in raw["stmt"]:
            copies.append(statements[-1])
    if copies:
        encoded = text.encode()
        for node, start, end in copies:
            if _copies_with_file(encoded[start:end].decode()):
                node["CopyStmt"].setdefault("filename", "")
    return statements


def walk(node: Node | list[Any]) -> Iterator[tuple[str, Node]]:
    """Every dict below `node` with the key that holds it, parents first.

    The key is a type (`"RangeVar"`) or, where the JSON has no wrapper, a field (`"relation"`).
    """
    pending: list[Any] = [node]
    while pending:
        value = pending.pop()
        if type(value) is dict:
            for key, child in value.items():
                if type(child) is dict:
                    yield key, child
                    pending.append(child)
                elif type(child) is list:
                    pending.append(child)
        elif type(value) is list:
            pending.extend(reversed(value))


def unwrap(node: Node) -> tuple[str, Node]:
    """The type and the fields of a wrapped node."""
    return next(iter(node.items()))


def strings(nodes: list[Node]) -> list[str]:
    """The parts of a dotted name. A star becomes `*`."""
    return [node["String"].get("sval", "") if "String" in node else "*" for node in nodes]


def _tree(text: str) -> Any:
    if "," in text and _LIST_ASSIGNED.search(text) and _SET.search(text):
        _limit_repetition(text)
    try:
        return _decode(parse_sql_json(text))
    except ParseError as error:
        raise _refusal(*error.args) from None


def _copies_with_file(copy: str) -> bool:
    """The JSON leaves out an empty file name, which would then pass for STDIN or STDOUT."""
    depth = 0
    rest = tokens(copy)
    for token in rest:
        depth += (token.value == "(") - (token.value == ")")
        if not depth and token.value in ("to", "from"):
            return not next(rest).value
    return False


def _refusal(message: str, index: int | None = None) -> SqlError:
    sqlstate = next((code for start, code in _SQLSTATES.items() if message.startswith(start)), SYNTAX_ERROR)
    if sqlstate == TOO_COMPLEX:
        return _too_deep()
    return SqlError(sqlstate, message, position=None if index is None else index + 1)


def _too_deep() -> SqlError:
    return SqlError(TOO_COMPLEX, "statement is nested too deeply", hint="Split it into smaller statements.")


def _decode(document: str) -> Any:
    # A tree has no cycles, and the collector would go over a large one again and again while it is built.
    pause = len(document) > _LARGE_TREE and gc.isenabled()
    if pause:
        gc.disable()
    try:
        # orjson reserves twelve times the document's size, which would count against a cap on memory.
        return json.loads(document) if len(document) > _HUGE_TREE else orjson.loads(document)
    except (orjson.JSONDecodeError, RecursionError):
        return _decode_deep(document)
    finally:
        if pause:
            gc.enable()


def _decode_deep(document: str) -> Any:
    """Decode in pieces that are shallow enough. In a piece, NaN stands for each piece below it."""
    above: list[tuple[list[str], list[Any]]] = []
    parts: list[str] = []
    below: list[Any] = []
    depth = taken = 0
    for match in _UP_TO_BRACKET.finditer(document):
        if match[1] in "[{":
            depth += 1
            if depth > MAX_DEPTH:
                raise _too_deep()
            if depth % _PIECE_DEPTH == 1:
                parts += (document[taken : match.end() - 1], "NaN")
                above.append((parts, below))
                parts, below, taken = [], [], match.end() - 1
        else:
            if depth % _PIECE_DEPTH == 1:
                parts.append(document[taken : match.end()])
                piece = _decode_piece("".join(parts), iter(below))
                (parts, below), taken = above.pop(), match.end()
                below.append(piece)
            depth -= 1
    return below[0]


def _decode_piece(piece: str, below: Iterator[Any]) -> Any:
    return json.loads(piece, parse_constant=lambda _: next(below))


def _limit_repetition(text: str) -> None:
    """Refuse a text whose tree would be vastly larger than itself.

    The JSON of `SET (a, b, c) = source` repeats the source for each column. Nested, that grows exponentially.
    """
    if len(text) << min(text.count(","), 32) < REPEATED_TOKENS:
        return
    # `copies` is how often the token at hand repeats, and `base` how often the brackets around it do.
    outer: list[tuple[int, int, int, bool]] = []
    base = copies = 1
    commas = closed = repeated = 0
    assigning = False
    for token in tokens(text):
        repeated += copies - 1
        if repeated > MAX_REPEATED_TOKENS:
            raise SqlError(TOO_COMPLEX, "statement assigns too much to lists of columns", hint="Assign them singly.")
        width, closed = closed, 0
        if token.value in ("(", "["):
            outer.append((base, copies, commas, assigning))
            base, commas, assigning = copies, 0, False
        elif token.value in (")", "]") and outer:
            closed = commas + 1
            base, copies, commas, assigning = outer.pop()
        elif token.value in (",", ";"):
            commas += 1
            copies = base
        elif token.value == "set":
            assigning = True
        elif token.value.startswith("=") and width and assigning:
            copies = max(copies, base * width)
    check_growth(repeated, REPEATED_TOKENS)
