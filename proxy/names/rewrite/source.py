"""A statement's text, for finding where the things in its tree start and end. The tree gives only some starts."""

import re
from bisect import bisect_left
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from policy.sql.tokens import Kind, Token, tokens
from policy.sql.tree import parse
from proxy.names.quoting import BARE_NAME, QUOTED_NAME, quote_string, read_name

Span = tuple[int, int]

_BLOCK = 256
_CONTINUATION_BYTES = bytes(range(0x80, 0xC0))
_NAME_AND_DOT = re.compile(rf"({BARE_NAME}|{QUOTED_NAME})\.")
_CURRENT_ROLE = re.compile("current_role", re.IGNORECASE)
_PAST_THE_END = Token(Kind.SYMBOL, ";", 0, 0)


class Part(NamedTuple):
    """One identifier of a dotted name."""

    name: str
    start: int
    end: int


class Source:
    """Positions count characters, locations (from the tree) bytes, and indexes tokens.

    Most names are found without tokens, which cost a lot for a long text.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._ascii = text.isascii()

    def position(self, location: int) -> int:
        if self._ascii:
            return location
        data, characters_before = self._blocks
        block = location // _BLOCK
        return characters_before[block] + _count_characters(data[block * _BLOCK : location])

    @cached_property
    def tokens(self) -> list[Token]:
        """As PostgreSQL's parser sees them: a continued string, or one with its UESCAPE clause, is one."""
        merged: list[Token] = []
        escape_follows = False
        for token in tokens(self.text):
            if merged and (escape_follows or self._continues(merged[-1], token)):
                escape_follows = token.kind is Kind.WORD
                merged[-1] = merged[-1]._replace(end=token.end)
            else:
                merged.append(token)
        return merged

    def token(self, index: int) -> Token:
        return self.tokens[index] if 0 <= index < len(self.tokens) else _PAST_THE_END

    def value(self, index: int) -> str:
        return self.token(index).value

    def index(self, location: int) -> int:
        return bisect_left(self.tokens, self.position(location), key=lambda token: token.start)

    def span(self, first: int, last: int) -> Span:
        return self.tokens[first].start, self.tokens[last].end

    def closing(self, index: int) -> int:
        """The bracket that closes the one at `index`."""
        return self._brackets[1].get(index, len(self.tokens) - 1)

    def enclosing(self, index: int) -> int:
        """The opening bracket around a token, or -1. A bracket is not inside itself."""
        return self._brackets[0][index]

    def name(self, index: int) -> str | None:
        token = self.token(index)
        if token.kind not in (Kind.WORD, Kind.NAME):
            return None
        written = self.text[token.start : token.end]
        if written[1:2] == "&":
            return str(parse(f"SELECT 1 AS {written}")[0].node["SelectStmt"]["targetList"][0]["ResTarget"]["name"])
        return read_name(written)

    def dotted(self, index: int) -> list[Part]:
        """The identifiers of the dotted name that starts at `index`."""
        parts = []
        while (name := self.name(index)) is not None:
            parts.append(Part(name, *self.span(index, index)))
            if self.value(index + 1) != ".":
                break
            index += 2
        return parts

    def qualifiers(self, location: int, expected: list[str]) -> Span | None:
        """The span of the first parts of the name at `location`, if they are the expected ones."""
        start = position = self.position(location)
        for name in expected:
            match = _NAME_AND_DOT.match(self.text, position)
            if match is None or read_name(match[1]) != name:
                parts = self.dotted(self.index(location))[: len(expected)]
                return (parts[0].start, parts[-1].end) if [part.name for part in parts] == expected else None
            position = match.end()
        return start, position - 1

    def string(self, location: int, value: str) -> Span:
        start = self.position(location)
        plain = quote_string(value)
        if self.text.startswith(plain, start):
            return start, start + len(plain)
        index = self.index(location)
        return self.span(index, index)

    def last(self) -> int:
        """The index of the statement's last token."""
        index = len(self.tokens) - 1
        while index > 0 and self.value(index) == ";":
            index -= 1
        return index

    def find(self, *words: str, start: int = 0) -> int:
        """The index of the first token that is one of `words`."""
        return next(index for index in range(start, len(self.tokens)) if self.tokens[index].value in words)

    def _continues(self, previous: Token, token: Token) -> bool:
        if token.value == "uescape":
            return self.text[previous.start + 1 : previous.start + 2] == "&" and previous.kind is not Kind.SYMBOL
        return (
            token.kind is previous.kind is Kind.LITERAL and self.text[previous.end - 1] == self.text[token.start] == "'"
        )

    @cached_property
    def _blocks(self) -> tuple[bytes, list[int]]:
        data = self.text.encode()
        counts = (_count_characters(data[at : at + _BLOCK]) for at in range(0, len(data), _BLOCK))
        return data, list(accumulate(counts, initial=0))

    @cached_property
    def _brackets(self) -> tuple[list[int], dict[int, int]]:
        enclosing = []
        closing = {}
        opened = [-1]
        for index, token in enumerate(self.tokens):
            if token.value in (")", "]") and len(opened) > 1:
                closing[opened.pop()] = index
            enclosing.append(opened[-1])
            if token.value in ("(", "["):
                opened.append(index)
        return enclosing, closing


def _count_characters(data: bytes) -> int:
    return len(data.translate(None, _CONTINUATION_BYTES))


def prepare_text(text: str) -> str:
    """Blank the brackets of `current_role()`, which PostgreSQL's grammar lacks. Every position stays as it is."""
    if not _CURRENT_ROLE.search(text):
        return text
    source = Source(text)
    pieces: list[str] = []
    taken = 0
    for index, token in enumerate(source.tokens):
        called = token.value == "current_role" and (source.value(index + 1), source.value(index + 2)) == ("(", ")")
        if called and source.value(index - 1) != ".":
            for bracket in source.tokens[index + 1 : index + 3]:
                pieces += (text[taken : bracket.start], " ")
                taken = bracket.end
    return "".join(pieces) + text[taken:]
