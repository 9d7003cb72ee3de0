"""Reading a client's text: split it, translate its names, then analyse what will be sent."""

from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

from policy.admin import AdminStatement, parse_admin, split_statements
from policy.errors import SYNTAX_ERROR, SqlError
from policy.objects import Catalog
from policy.sql import Effect, Statement, analyse
from policy.sql.bulk import thin, up_to_second_row
from policy.sql.tree import RawStatement, parse
from proxy.names import NameMap, Translation, prepare_text, translate
from proxy.parsing.copies import whole_translation

INVALIDATING = Effect.SETTINGS | Effect.RESET_ALL | Effect.DISCARD_ALL | Effect.DDL | Effect.PROCEDURAL
"""After these, the next statement can't be judged without asking PostgreSQL how things stand."""

_QUERIES = frozenset({"SelectStmt", "InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt"})
_MOST_TOGETHER = 1000
"""A longer script runs one statement at a time, so that the worker never holds or judges all of them at once."""


@dataclass(frozen=True, slots=True)
class Piece:
    """One statement of a script. `offset` counts the characters before it."""

    text: str
    offset: int


class Pieces:
    """The statements of a script, each cut out of it when it is wanted."""

    def __init__(self, text: str, spans: Iterable[tuple[int, int]]) -> None:
        self._text = text
        self._bounds = array("I", chain.from_iterable(spans))

    def __len__(self) -> int:
        return len(self._bounds) // 2

    def __iter__(self) -> Iterator[Piece]:
        return (Piece(self._text[start:end], start) for start, end in self.spans())

    def spans(self) -> Iterator[tuple[int, int]]:
        bounds = iter(self._bounds)
        return zip(bounds, bounds, strict=True)


@dataclass(frozen=True, slots=True)
class Sql:
    """A statement for PostgreSQL."""

    source: Piece
    translation: Translation
    statement: Statement
    releases: bool
    """It is RELEASE, which has the same effect flag as SAVEPOINT."""
    prevents_reuse: bool
    """It may define a custom setting, which not even DISCARD ALL removes."""


@dataclass(frozen=True, slots=True)
class Administrative:
    statement: AdminStatement
    offset: int


@dataclass(frozen=True, slots=True)
class Script:
    pieces: Pieces
    together: tuple[Sql, ...] | None
    """The pieces, if all of them are statements for PostgreSQL."""


Compiled = Sql | Administrative | Script


def compile_text(text: str, names: NameMap, catalog: Catalog) -> Compiled:
    """A text with no statement in it is an empty script."""
    thinned = thin(text, lambda value: _reads_literals(value, names, catalog))
    if thinned is None:
        return compile_in_full(text, names, catalog)
    try:
        compiled = compile_in_full(thinned.text, names, catalog)
    except SqlError as error:
        if error.position:
            error.position = thinned.position(error.position - 1) + 1
        raise
    if isinstance(compiled, Script):
        spans = ((thinned.position(start), thinned.position(end)) for start, end in compiled.pieces.spans())
        pieces = Pieces(text, spans)
        return Script(pieces, None) if compiled.together is None else _script(pieces, names, catalog)
    assert isinstance(compiled, Sql), "only an INSERT is thinned"
    return replace(compiled, source=Piece(text, 0), translation=whole_translation(thinned, compiled.translation))


def compile_in_full(text: str, names: NameMap, catalog: Catalog) -> Compiled:
    """`compile_text` without the short cut for a bulk INSERT."""
    try:
        raw = parse(text)
    except SqlError as error:
        if error.sqlstate != SYNTAX_ERROR:
            raise
        return _compile_beyond_postgresql(text, names, catalog)
    if len(raw) != 1:
        return _script(Pieces(text, _tile(text, raw)), names, catalog)
    if _QUERIES.isdisjoint(raw[0].node):
        start, end = (_characters(text, at) for at in (raw[0].start, raw[0].end))
        if administrative := _administrative(Piece(text[start:end], start)):
            return administrative
    return _sql(Piece(text, 0), text, raw[0], names, catalog)


def require_first_answers(text: str, names: NameMap, catalog: Catalog) -> None:
    """Raise a void error if a bulk INSERT's first row has questions for the catalog, to spare a void pass over all."""
    if start := up_to_second_row(text):
        trial = Catalog(catalog.known)
        for closing in "", ")":
            with suppress(SqlError):
                if isinstance(compile_in_full(start + closing, names, trial), Sql) and trial.missing:
                    catalog.missing |= trial.missing
    if catalog.missing:
        raise SqlError("XX000", "the catalog must be asked first")


def shifted(error: SqlError, offset: int) -> SqlError:
    if error.position:
        error.position += offset
    return error


def undecodable(rest: bytes, encoding: str) -> SqlError:
    """In PostgreSQL's words. For UTF-8 it shows as many bytes as the first one announces."""
    announced = 8 - (rest[0] ^ 0xFF).bit_length()
    shown = rest[: announced if encoding == "UTF8" and 2 <= announced <= 4 else 1]
    found = " ".join(f"0x{byte:02x}" for byte in shown)
    return SqlError("22021", f'invalid byte sequence for encoding "{encoding}": {found}')


def parts_of(compiled: Compiled | None) -> tuple[Sql, ...] | None:
    """Its statements for PostgreSQL, if they can be judged together."""
    if isinstance(compiled, Sql):
        return (compiled,)
    return compiled.together if isinstance(compiled, Script) else None


def _reads_literals(value: str, names: NameMap, catalog: Catalog) -> bool:
    try:
        row = compile_in_full(f"INSERT INTO t VALUES ({value})", names, catalog)
    except SqlError:
        return True
    return not isinstance(row, Sql) or row.statement.reads_literals or row.translation.reads_literals


def _compile_beyond_postgresql(text: str, names: NameMap, catalog: Catalog) -> Compiled:
    """Text that PostgreSQL's parser rejects may still be Rolegate's. One syntax error stops all of it."""
    pieces = Pieces(text, split_statements(text))
    if len(pieces) > 1:
        for piece in pieces:
            _check_syntax(piece)
        return Script(pieces, None)
    if pieces and (administrative := _administrative(next(iter(pieces)))):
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
    # No worker hears of DDL that is rolled back, and what it made may have run.
    unseen = (statement.effects | statement.prepared_effects) & (Effect.PROCEDURAL | Effect.DDL)
    prevents_reuse = statement.custom_settings or bool(unseen)
    return Sql(source, translation, statement, releases, prevents_reuse)


def _script(pieces: Pieces, names: NameMap, catalog: Catalog) -> Script:
    if len(pieces) > _MOST_TOGETHER:
        return Script(pieces, None)
    together = []
    for number, piece in enumerate(pieces, 1):
        try:
            compiled = compile_text(piece.text, names, catalog)
        except SqlError:
            # It is raised again in its turn, after the statements before it have run.
            return Script(pieces, None)
        if not isinstance(compiled, Sql) or (compiled.statement.effects & INVALIDATING and number < len(pieces)):
            return Script(pieces, None)
        together.append(replace(compiled, source=piece))
    return Script(pieces, tuple(together))


def _tile(text: str, raw: list[RawStatement]) -> Iterator[tuple[int, int]]:
    """Cut the text at the semicolon after each statement but the last, so that `;` joins the pieces again."""
    encoded = text.encode()
    start = offset = 0
    for statement in raw:
        end = len(encoded) if statement is raw[-1] else encoded.index(b";", statement.end)
        length = len(encoded[start:end].decode())
        yield offset, offset + length
        start, offset = end + 1, offset + length + 1


def _characters(text: str, byte_offset: int) -> int:
    return byte_offset if text.isascii() else len(text.encode()[:byte_offset].decode())
