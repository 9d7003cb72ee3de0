"""Reading a client's text: split it, translate its names, then analyse what will be sent."""

import gc
import re
from dataclasses import dataclass, replace

from policy.admin import AdminStatement, parse_admin, split_statements
from policy.errors import SYNTAX_ERROR, SqlError
from policy.objects import Catalog, CatalogObject, Lookup
from policy.sql import Effect, Statement, analyse
from policy.sql.tree import RawStatement, parse
from proxy.names import NameMap, Translation, prepare_text, translate

INVALIDATING = Effect.SETTINGS | Effect.RESET_ALL | Effect.DISCARD_ALL | Effect.DDL | Effect.PROCEDURAL
"""After these, the next statement can't be judged without asking PostgreSQL how things stand."""

_QUERIES = frozenset({"SelectStmt", "InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt"})
_CUSTOM_SETTING = re.compile(r"set_config|^\s*(?:re)?set\s[^=]*\.", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Piece:
    """One statement of a script. `offset` counts the characters before it."""

    text: str
    offset: int


@dataclass(frozen=True, slots=True)
class Sql:
    """A statement for PostgreSQL."""

    source: Piece
    translation: Translation
    statement: Statement
    releases: bool
    """It is RELEASE, which has the same effect flag as SAVEPOINT."""
    lingers: bool
    """It may define a custom setting, which not even DISCARD ALL removes."""


@dataclass(frozen=True, slots=True)
class Administrative:
    statement: AdminStatement
    offset: int


@dataclass(frozen=True, slots=True)
class Script:
    pieces: tuple[Piece, ...]
    together: tuple[Sql, ...] | None
    """The pieces, if all of them are statements for PostgreSQL."""


Compiled = Sql | Administrative | Script


def compile_text(text: str, names: NameMap, catalog: Catalog) -> Compiled:
    """A text with no statement in it is an empty script."""
    try:
        raw = parse(text)
    except SqlError as error:
        if error.sqlstate != SYNTAX_ERROR:
            raise
        return _compile_beyond_postgresql(text, names, catalog)
    if len(raw) != 1:
        return _script(_tile(text, raw), names, catalog)
    if _QUERIES.isdisjoint(raw[0].node):
        start, end = (_characters(text, at) for at in (raw[0].start, raw[0].end))
        if administrative := _administrative(Piece(text[start:end], start)):
            return administrative
    return _sql(Piece(text, 0), text, raw[0], names, catalog)


def compile_apart(
    text: str, names: NameMap, known: dict[Lookup, tuple[CatalogObject, ...]]
) -> tuple[Compiled | SqlError, set[Lookup]]:
    """`compile_text` for another process, which can't note what is missing in the caller's catalog."""
    catalog = Catalog(known)
    gc.disable()  # It would walk the growing tree again and again.
    try:
        return compile_text(text, names, catalog), catalog.missing
    except SqlError as error:
        return error, catalog.missing
    finally:
        gc.enable()


def shifted(error: SqlError, offset: int) -> SqlError:
    if error.position:
        error.position += offset
    return error


def _compile_beyond_postgresql(text: str, names: NameMap, catalog: Catalog) -> Compiled:
    """Text that PostgreSQL's parser rejects may still be Rolegate's. One syntax error stops all of it."""
    pieces = tuple(Piece(text[start:end], start) for start, end in split_statements(text))
    if len(pieces) > 1:
        for piece in pieces:
            _check_syntax(piece)
        return Script(pieces, None)
    if pieces and (administrative := _administrative(pieces[0])):
        return administrative
    parsable = prepare_text(text)
    raw = parse(parsable)
    if len(raw) != 1:
        raise SqlError(SYNTAX_ERROR, "syntax error: the statements in this text can't be told apart")
    return _sql(Piece(text, 0), parsable, raw[0], names, catalog)


def _check_syntax(piece: Piece) -> None:
    try:
        if parse_admin(piece.text) is None:
            parse(prepare_text(piece.text))
    except SqlError as error:
        if error.sqlstate == SYNTAX_ERROR:
            raise shifted(error, piece.offset) from None


def _administrative(piece: Piece) -> Administrative | None:
    try:
        statement = parse_admin(piece.text)
    except SqlError as error:
        raise shifted(error, piece.offset) from None
    return None if statement is None else Administrative(statement, piece.offset)


def _sql(source: Piece, text: str, raw: RawStatement, names: NameMap, catalog: Catalog) -> Sql:
    translation = translate(text, raw.node, names, catalog)
    if translation.text != text:
        (raw,) = parse(translation.text)
    statement = analyse(raw.node)
    releases = raw.node.get("TransactionStmt", {}).get("kind") == "TRANS_STMT_RELEASE"
    lingers = Effect.PROCEDURAL in statement.effects or _CUSTOM_SETTING.search(text, 0, 4096) is not None
    return Sql(source, translation, statement, releases, lingers)


def _script(pieces: tuple[Piece, ...], names: NameMap, catalog: Catalog) -> Script:
    together = []
    for piece in pieces:
        try:
            compiled = compile_text(piece.text, names, catalog)
        except SqlError:
            # It is raised again in its turn, after the statements before it have run.
            return Script(pieces, None)
        if not isinstance(compiled, Sql) or (compiled.statement.effects & INVALIDATING and piece is not pieces[-1]):
            return Script(pieces, None)
        together.append(replace(compiled, source=piece))
    return Script(pieces, tuple(together))


def _tile(text: str, raw: list[RawStatement]) -> tuple[Piece, ...]:
    """Cut the text at the semicolon after each statement but the last, so that `;` joins the pieces again."""
    encoded = text.encode()
    pieces = []
    start = offset = 0
    for statement in raw:
        end = len(encoded) if statement is raw[-1] else encoded.index(b";", statement.end)
        pieces.append(Piece(encoded[start:end].decode(), offset))
        start = end + 1
        offset += len(pieces[-1].text) + 1
    return tuple(pieces)


def _characters(text: str, byte_offset: int) -> int:
    return byte_offset if text.isascii() else len(text.encode()[:byte_offset].decode())
