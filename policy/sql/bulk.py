"""Thinning out a bulk INSERT before it is parsed. Its tree would take hundreds of times the memory of its text.

Within one VALUES list, a value needs what another of its column needs if both are the same tokens, or if they differ
only in literals that nothing reads. A row is left out when each of its values is a constant, which needs nothing, or
such a copy of a value in a row that stays. PostgreSQL still gets every row.

The patterns here accept only what is simple to lex. The parser itself vouches for where the list starts, and for the
end of any other row.
"""

import re
from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterator
from itertools import islice

from policy.errors import SqlError
from policy.sql.tokens import tokens
from policy.sql.tree import parse, walk

SHORTEST_TEXT = 1000
_LONGEST_HEAD = 128 * 1024
_CANDIDATES = 3
"""The word may also stand in a comment or be a column's name."""
_NESTING = 6

_WORD = r"A-Za-z_0-9$.\x80-\U0010ffff"
_NUMBER = r"[0-9]++(?:\.[0-9]++)?+(?:[eE][-+]?[0-9]++)?+"
_PLAIN_STRING = r"'[^']*+(?:''[^']*+)*+'"
_ESCAPE_STRING = r"'[^'\\]*+(?:(?:''|\\.)[^'\\]*+)*+'"
# A string that goes on after a line break keeps its kind, so none may follow another.
_STRING = rf"(?: (?<![eE&]) {_PLAIN_STRING} | (?<=[eE])(?<![{_WORD}][eE]) {_ESCAPE_STRING} ) (?!~')"
_NAME = r'(?<!&)"[^"]*+"'
_ATOM = rf"""[^'"$;,()\[\]/\-\x00-\x08\x0b\x0c]++ | {_STRING} | {_NAME} | \$(?=[0-9]) | -(?!-) | /(?!\*)"""
_CONSTANT = rf"""(?> {_PLAIN_STRING} | -?{_NUMBER} | \$[0-9]{{1,5}} | [eE]{_ESCAPE_STRING}
    | (?i: null | true | false ) ) (?:
    :: (?i: bigint | boolean | bytea | date | float[48]? | int(?:eger|erval|[248])? | jsonb? | numeric | smallint
         | text | time(?:stamp)?(?:tz)? | uuid | varchar )
)?"""


def _bracketed(depth: int) -> str:
    inner = f"| {_bracketed(depth - 1)}" if depth else ""
    return rf"[(\[] (?: {_ATOM} | , {inner} )*+ [)\]]"


def _pattern(template: str) -> re.Pattern[str]:
    """`~` stands for optional space."""
    return re.compile(template.replace("~", r"[ \t\n\r]*+"), re.VERBOSE | re.DOTALL | re.ASCII)


_VALUE = rf"(?: {_ATOM} | {_bracketed(_NESTING)} )++"
_LIST = _pattern(r"\b (?i:values) ~ (?=\()")
_SEVERAL_ROWS = _pattern(r"\) ~ , ~ \(")
_TO_NEXT_ROW = _pattern(rf"(?: ~ , ~ \( ~ {_CONSTANT} ~ (?: , ~ {_CONSTANT} ~ )*+ \) )*+ (?P<comma> ~ , ~ (?=\() )?")
_NEXT_VALUE = _pattern(rf"~ (?: {_CONSTANT} ~ | ({_VALUE}) ) [,)]")
# A sign counts as part of a number only where it can't be an operator. The second group tells the kinds apart.
_LITERAL = _pattern(
    rf"""({_NAME}) | (?=(['$]?)) (?:
        {_STRING} | (?<![{_WORD}]) (?: \$[0-9]{{1,5}} | {_NUMBER} ) (?![{_WORD}'])
      | (?<=[(\[,]) ~ -?{_NUMBER} (?=[,)\]])
    )"""
)


class Thinned:
    """`text` is `whole` without some rows. Positions count characters from 0."""

    def __init__(self, whole: str) -> None:
        self.whole = self.text = whole
        self.originals: list[tuple[int, int]] = []
        """The spans, in `whole`, of the values that stand for others. They are in order."""
        self._copies = array("I")
        self._gaps: list[tuple[int, int]] = []
        self._cuts = [0]
        self._removed = [0]

    def position(self, position: int) -> int:
        """From one in `text` to the same in `whole`."""
        return position + self._removed[bisect_right(self._cuts, position) - 1]

    def copies(self) -> Iterator[tuple[int, int, int]]:
        """For each value that was left out and is no constant, in order: its span, and its index in `originals`."""
        numbers = iter(self._copies)
        return zip(numbers, numbers, numbers, strict=True)

    def leave_out(self, start: int, end: int, copies: list[int]) -> None:
        self._copies.extend(copies)
        if self._gaps and self._gaps[-1][1] == start:
            start = self._gaps.pop()[0]
        if start < end:
            self._gaps.append((start, end))

    def finish(self) -> "Thinned | None":
        kept, taken = [], 0
        for start, end in self._gaps:
            kept.append(self.whole[taken:start])
            self._cuts.append(start - self._removed[-1])
            self._removed.append(self._removed[-1] + end - start)
            taken = end
        self.text = "".join([*kept, self.whole[taken:]])
        return self if self._gaps else None


def thin(text: str, reads_literals: Callable[[str], bool]) -> Thinned | None:
    """None if no row can be left out. `reads_literals` says whether a value's literals matter to its verdict."""
    first = _first_row(text)
    return None if first is None else _Rows(text, reads_literals).thin(first)


def up_to_second_row(text: str) -> str | None:
    """The start of a bulk INSERT. It lacks a closing bracket if the rows are in a subquery."""
    first = _first_row(text)
    return None if first is None else text[: _end_of_row(text, first)]


def literal_spans(value: str) -> list[tuple[int, int]]:
    """Where a value may differ from its copies."""
    return [found.span() for found in _LITERAL.finditer(value) if not found[1]]


class _Rows:
    def __init__(self, text: str, reads_literals: Callable[[str], bool]) -> None:
        self._text = text
        self._reads_literals = reads_literals
        self._thinned = Thinned(text)
        # Originals are kept by column, because it matters in which one DEFAULT stands.
        self._by_text: dict[tuple[int, str], int] = {}
        self._by_shape: dict[tuple[object, ...], int] = {}
        self._literal: dict[int, bool] = {}

    def thin(self, first: int) -> Thinned | None:
        # The first row always stays: it gives the number of columns.
        end, _ = self._row(first)
        while end and (between := _TO_NEXT_ROW.match(self._text, end)):
            row_end, copies = self._row(between.end()) if between["comma"] else (0, None)
            if copies is not None:
                self._thinned.leave_out(end, row_end, copies)
            else:
                self._thinned.leave_out(end, between.start("comma") if between["comma"] else between.end(), [])
            end = row_end
        return self._thinned.finish()

    def _row(self, start: int) -> tuple[int, list[int] | None]:
        """Where the row ends, or 0 if that is unclear; and its copies, or None if it must stay."""
        text, at, column, stays = self._text, start + 1, 0, False
        copies: list[int] = []
        while found := _NEXT_VALUE.match(text, at):
            if value := found[1]:
                original = self._by_text.get((column, value))
                if original is None:
                    original = self._original(column, value, found.span(1))
                if original is None:
                    stays = True
                else:
                    copies += (*found.span(1), original)
            at, column = found.end(), column + 1
            if text[at - 1] == ")":
                return at, None if stays else copies
        return _end_of_row(text, start), None

    def _original(self, column: int, value: str, span: tuple[int, int]) -> int | None:
        """The earlier value that differs only in literals which nothing reads. If none does, this one is noted."""
        originals = self._thinned.originals
        index = self._by_shape.setdefault((column, *_LITERAL.split(value)), len(originals))
        if index < len(originals):
            if index not in self._literal:
                self._literal[index] = self._reads_literals(value)
            if not self._literal[index]:
                return index
        self._by_text[column, value] = len(originals)
        originals.append(span)
        return None


def _first_row(text: str) -> int | None:
    if len(text) < SHORTEST_TEXT or "\0" in text:
        return None
    for found in islice(_LIST.finditer(text, 0, _LONGEST_HEAD), _CANDIDATES):
        if _SEVERAL_ROWS.search(text, found.end()) and _row_may_follow(text[: found.end()]):
            return found.end()
    return None


def _end_of_row(text: str, start: int) -> int:
    depth = 0
    for token in tokens(text, start):
        depth += (token.value == "(") - (token.value == ")")
        if not depth:
            return token.end if _row_may_follow(f"INSERT INTO t VALUES {text[start : token.end]},", alone=True) else 0
    return 0


def _row_may_follow(head: str, *, alone: bool = False) -> bool:
    """Whether a bracket after `head` opens a row of VALUES, in an INSERT or in a subquery of one."""
    location = len(head.encode()) + 1
    for closing in ("",) if alone else ("", ")"):
        try:
            statements = parse(f"{head}(NULL){closing}")
        except SqlError:
            continue
        if not statements or (alone and len(statements) > 1):
            return False
        lists = (fields.get("valuesLists") for _, fields in walk(statements[-1].node.get("InsertStmt", {})))
        last_rows = (rows[-1]["List"]["items"] for rows in lists if rows)
        return any(row[0].get("A_Const", {}).get("location") == location for row in last_rows)
    return False
