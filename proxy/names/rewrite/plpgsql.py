"""The SQL in a PL/pgSQL body, cut out where PL/pgSQL's own parser would cut it.

pglast can parse a body, but it gives no positions and rejects the types that it doesn't know.
"""

from collections.abc import Iterator
from typing import NamedTuple

from policy.sql.tokens import Kind
from proxy.names.rewrite.grammar import REG_TYPES
from proxy.names.rewrite.source import Source, Span

EXPRESSION = "SELECT "
_TYPE = "DROP FUNCTION f("
_LEVELS = frozenset({"debug", "exception", "info", "log", "notice", "warning"})
_ASSIGN = (":=", "=")


class Fragment(NamedTuple):
    """The text at `span` parses as SQL between `prefix` and `suffix`, once `gap` is blanked."""

    span: Span
    prefix: str = ""
    suffix: str = ""
    gap: Span | None = None


def fragments(source: Source) -> Iterator[Fragment]:
    return _Reader(source).fragments()


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source

    def fragments(self) -> Iterator[Fragment]:
        source = self._source
        index = 0
        declaring = False
        while index < len(source.tokens):
            word = source.value(index)
            if word in ("#", "<<"):  # an option, or a label
                index += 3
            elif word in ("declare", "begin"):
                declaring = word == "declare"
                index += 1
            elif declaring or self._assigns(index):
                end = self._until(index)
                yield from self._declaration(index, end) if declaring else self._assignment(index, end)
                index = end + 1
            elif word in ("else", "loop", "exception", "then", ";"):
                index += 1
            elif word in ("if", "elsif", "elseif", "when", "while", "case"):
                end = self._until(index + 1, {"while": "loop", "case": "when"}.get(word, "then"))
                yield from self._fragment(index + 1, end, EXPRESSION)
                index = end
            elif word in ("for", "foreach"):
                end = self._until(index, "loop")
                yield from self._loop(self._until(index, "in") + 1, end)
                index = max(end, index + 1)
            else:
                end = self._until(index)
                yield from self._statement(index, end)
                index = end + 1

    def _declaration(self, index: int, end: int) -> Iterator[Fragment]:
        source = self._source
        index += 1
        if source.value(index) in ("cursor", "scroll", "no"):
            query = self._until(index, "for", "is")
            if source.value(query - 1) == ")":
                yield from self._fragment(source.enclosing(query - 2) + 1, query - 1, _TYPE, ")")
            yield from self._fragment(query + 1, end)
        elif source.value(index) != "alias":
            index += source.value(index) == "constant"
            value = self._until(index, *_ASSIGN, "default")
            collation = min(self._until(index, "collate", "not"), value)
            yield from self._type(index, collation)
            if source.value(collation) == "collate":
                yield from self._fragment(collation, min(self._until(collation, "not"), value), "SELECT '' ")
            # A lone string is read as the variable's type.
            named = source.value(index) in REG_TYPES and collation == index + 1 and end == value + 2
            literal = named and source.token(value + 1).kind is Kind.LITERAL
            yield from self._fragment(value + 1, end, EXPRESSION, f"::{source.value(index)}" if literal else "")

    def _type(self, index: int, end: int) -> Iterator[Fragment]:
        percent = min(self._until(index, "%"), end)
        if self._source.value(percent + 1) == "rowtype" and percent < end:
            return self._fragment(index, percent, "TABLE ")
        return self._fragment(index, min(percent + 2, end), _TYPE, ")")

    def _assigns(self, index: int) -> bool:
        source = self._source
        index += 1
        while source.value(index) in (".", "["):
            index = index + 2 if source.value(index) == "." else source.closing(index) + 1
        return source.value(index) in _ASSIGN

    def _assignment(self, index: int, end: int) -> Iterator[Fragment]:
        sign = self._until(index, *_ASSIGN)
        if sign > index + 1:  # Subscripts are expressions.
            yield from self._fragment(index, sign, EXPRESSION)
        yield from self._fragment(sign + 1, end, EXPRESSION)

    def _loop(self, index: int, end: int) -> Iterator[Fragment]:
        word = self._source.value(index)
        if word == "execute":
            yield from self._list(index + 1, end, "using")
        elif word in ("array", "reverse") or self._until(index, "..", "loop") < end:
            yield from self._list(index + (word in ("array", "reverse")), end, "..", "by")
        elif word in (
            "select",
            "with",
            "values",
            "table",
            "insert",
            "update",
            "delete",
            "merge",
            "explain",
            "show",
            "(",
        ):
            yield from self._fragment(index, end)
        else:  # a cursor, with its arguments
            yield from self._fragment(index, end, EXPRESSION)

    def _statement(self, index: int, end: int) -> Iterator[Fragment]:
        source = self._source
        word, following = source.value(index), source.value(index + 1)
        if word == "return" and following == "query":
            yield from self._query(index + 2, end)
        elif word == "open":
            query = self._until(index, "for")
            yield from self._query(query + 1, end) if query < end else self._fragment(index + 1, end, EXPRESSION)
        elif word in ("return", "perform", "assert"):
            yield from self._fragment(index + 1 + (word == "return" and following == "next"), end, EXPRESSION)
        elif word in ("exit", "continue"):
            yield from self._fragment(self._until(index, "when") + 1, end, EXPRESSION)
        elif word == "raise":
            options = self._until(index, "using")
            yield from self._fragment(index + 1 + (following in _LEVELS), options, EXPRESSION)
            while options < end:
                start, options = options + 3, self._until(options + 1, ",")
                yield from self._fragment(start, options, EXPRESSION)
        elif word in ("fetch", "move"):
            counted = following in ("absolute", "relative", "forward", "backward")
            yield from self._fragment(index + 1 + counted, self._until(index, "from", "in", "into"), EXPRESSION)
        elif word not in ("end", "null", "close", "get", "commit", "rollback"):
            yield from self._query(index, end)

    def _query(self, index: int, end: int) -> Iterator[Fragment]:
        source = self._source
        if source.value(index) == "execute":
            yield from self._list(index + 1, end, "into", "using")
            return
        into = self._until(index, "into")
        while into < end and source.value(into - 1) in ("insert", "merge", "."):
            into = self._until(into + 1, "into")
        gap = None
        if into < end and source.value(index) != "import":
            last = into + 1 + (source.value(into + 1) == "strict")
            while source.value(last + 1) in (".", ","):
                last += 2
            gap = source.span(into, min(last, end - 1))
        yield from (fragment._replace(gap=gap) for fragment in self._fragment(index, end))

    def _list(self, index: int, end: int, *separators: str) -> Iterator[Fragment]:
        while index < end:
            stop = min(self._until(index, *separators, "loop"), end)
            yield from self._fragment(index, stop, EXPRESSION)
            index = stop + 1

    def _fragment(self, index: int, end: int, prefix: str = "", suffix: str = "") -> Iterator[Fragment]:
        if index < end:
            yield Fragment(self._source.span(index, end - 1), prefix, suffix)

    def _until(self, index: int, *words: str) -> int:
        """The first of `words` outside brackets, or else the end of the statement."""
        source = self._source
        blocks = 0
        while index < len(source.tokens):
            word = source.tokens[index].value
            if not blocks and (word == ";" or word in words):
                return index
            if word == "atomic" and source.value(index - 1) == "begin":
                blocks += 1
            elif blocks and word in ("case", "end"):
                blocks += 1 if word == "case" else -1
            index = source.closing(index) + 1 if word in ("(", "[") else index + 1
        return len(source.tokens)
