"""The statements in the body of a SQL or PL/pgSQL function.

This only has to find them. It is never the ground for allowing anything, and what it can't follow counts as unseen.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from policy.errors import SqlError
from policy.sql.analysis import analyse
from policy.sql.statement import Statement
from policy.sql.tokens import Kind, Token, tokens
from policy.sql.tree import parse

MAX_BODY = 100_000

_SKIPPED_WORDS = frozenset({"begin", "atomic", "declare", "else", "loop", "exception", "not"})
_SKIPPED_STATEMENTS = frozenset({"end", "null", "get", "fetch", "move", "close", "commit", "rollback"})
_HEADS = {
    "if": "then",
    "elsif": "then",
    "elseif": "then",
    "when": "then",
    "case": "when",
    "while": "loop",
    "for": "loop",
    "foreach": "loop",
}
"""The word that ends each control statement's head."""
_QUERY_WORDS = frozenset({"select", "insert", "update", "delete", "merge", "with", "values", "table"})
_NO_EXPRESSION = frozenset({"next", "query", "reverse", "array", "sqlstate"})
_RAISE_LEVELS = frozenset({"debug", "log", "info", "notice", "warning", "exception"})


class Body(NamedTuple):
    statements: tuple[Statement, ...]
    unseen: str | None


class _DynamicError(Exception):
    pass


@lru_cache(maxsize=256)
def read_body(language: str, source: str) -> Body:
    if language not in ("sql", "plpgsql") or len(source) > MAX_BODY:
        return Body((), "code that Rolegate does not read")
    statements: list[Statement] = []
    unseen = None
    for piece, declares in _pieces(list(tokens(source))):
        try:
            if text := _as_sql(source, piece, declares):
                statements += [analyse(raw.node) for raw in parse(text)]
        except _DynamicError:
            unseen = "dynamic SQL"
        except SqlError:
            unseen = unseen or "a statement that Rolegate can't follow"
    return Body(tuple(dict.fromkeys(statements)), unseen)


def _pieces(body: list[Token]) -> Iterator[tuple[list[Token], bool]]:
    """Each statement or head of a control statement, and whether it stands in a DECLARE section."""
    position = 0
    declares = False
    while position < len(body):
        word = body[position].value
        if word in ("<<", "#"):  # A label, or a compiler option.
            position += 3
        elif word in _SKIPPED_WORDS:
            declares = word == "declare"
            position += 1
        else:
            end = _find(body, (";", _HEADS.get(word, ";")), position + (word != ";"))
            if end > position:
                yield body[position:end], declares
            position = end if word == "case" else end + 1


def _find(piece: list[Token], words: tuple[str, ...], start: int = 0) -> int:
    """The place of the first of these words outside brackets, or the end."""
    depth = 0
    for position in range(start, len(piece)):
        value = piece[position].value
        if depth <= 0 and value in words:
            return position
        depth += (value in ("(", "[")) - (value in (")", "]"))
    return len(piece)


def _as_sql(source: str, piece: list[Token], declares: bool) -> str:
    word = piece[0].value
    assignment = _find(piece, (":=", "=", "default", "for", "is") if declares else (":=", "="))
    if declares or (assignment < len(piece) and _is_variable(piece[:assignment])):
        return _expression(source, piece[assignment + 1 :])
    if word in _SKIPPED_STATEMENTS:
        return ""
    if word in ("for", "foreach"):
        over = piece[_find(piece, ("in",)) + 1 :]
        bounds = _find(over, ("..",)) < len(over)
        return _expression(source, over, ("..", "by") if bounds else ())
    if word in ("open", "exit", "continue"):
        return _expression(source, piece[_find(piece, ("for", "when")) + 1 :])
    if word == "raise":
        return _expression(
            source, [token for token in piece[1:2] if token.value not in _RAISE_LEVELS] + piece[2:], ("using",)
        )
    if word in _HEADS or word in ("return", "perform", "assert"):
        return _expression(source, piece[1:])
    if word == "execute":
        raise _DynamicError
    return _text(source, _without_into(piece) if word in _QUERY_WORDS else piece)


def _is_variable(names: list[Token]) -> bool:
    """Whether this is `a`, `a.b` or `a[...]`."""
    return len(names) == 1 or (len(names) > 1 and names[1].value in (".", "["))


def _expression(source: str, piece: list[Token], separators: tuple[str, ...] = ()) -> str:
    while (
        len(piece) > 1
        and piece[0].value in _NO_EXPRESSION
        and not (piece[0].value == "array" and piece[1].value in "[(")
    ):
        piece = piece[1:]
    if piece and piece[0].value in separators:
        piece = piece[1:]
    if not piece:
        return ""
    if piece[0].value == "execute":
        raise _DynamicError
    if piece[0].value in _QUERY_WORDS:
        return _text(source, piece)
    return "SELECT " + _text(source, piece, separators)


def _without_into(piece: list[Token]) -> list[Token]:
    start = 0
    while (start := _find(piece, ("into",), start + 1)) < len(piece):
        if piece[start - 1].value not in ("insert", "merge"):
            end = start + (3 if start + 1 < len(piece) and piece[start + 1].value == "strict" else 2)
            while end < len(piece) and piece[end].value in (",", "."):
                end += 2
            return piece[:start] + piece[end:]
    return piece


def _text(source: str, piece: list[Token], separators: tuple[str, ...] = ()) -> str:
    """The tokens as text again, with a comma for each separator."""
    parts = []
    end = piece[0].start
    for token in piece:
        gap = "" if token.start == end else "\n" if token.kind is Kind.LITERAL else " "
        parts.append(gap + ("," if token.value in separators else source[token.start : token.end]))
        end = token.end
    return "".join(parts)
