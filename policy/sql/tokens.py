"""A lexer for text that may not be valid SQL. It finds literals and comments as PostgreSQL does, and never fails."""

import re
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

_LETTER = r"A-Za-z_\x80-\U0010ffff"
# A string goes on after a line break, and keeps its kind.
_CONTINUED = r"'(?:[ \t\f\v]|--[^\n\r]*+)*[\n\r](?>(?:[ \t\n\r\f\v]|--[^\n\r]*+)*)'"
_TOKEN = re.compile(
    rf"""[ \t\n\r\f\v]*+(?:
        (?P<LITERAL>
            [eE]'(?>(?:[^'\\]++|\\.?|''|{_CONTINUED})*)'?
          | (?:[bBxXnN]|[uU]&)?'(?>(?:[^']++|'')*)'?
          | (?P<tag>\$(?:[{_LETTER}][{_LETTER}0-9]*+)?\$) .*? (?:(?P=tag)|\Z)
          | \.?[0-9](?:[eE][-+][0-9]|[0-9A-Za-z_]|\.(?!\.))*
        )
      | (?P<NAME> (?:[uU]&)?"(?>(?:[^"]++|"")*)"? )
      | (?P<WORD> [{_LETTER}][{_LETTER}0-9$]*+ )
      | (?P<line> --[^\n\r]*+ )
      | (?P<block> /\* )
      | (?P<SYMBOL> \$[0-9]++ | := | :: | \.\. | << | >> | . )
      | (?P<end> \Z )
    )""",
    re.VERBOSE | re.DOTALL,
)
_COMMENT_MARK = re.compile(r"/\*|\*/")


class Kind(Enum):
    WORD = "word"
    NAME = "quoted name"
    LITERAL = "literal"
    SYMBOL = "symbol"


class Token(NamedTuple):
    kind: Kind
    value: str
    """As written, but a word is in lower case and a literal is empty."""
    start: int
    end: int


def tokens(text: str, position: int = 0) -> Iterator[Token]:
    """The tokens of `text`, without comments. What is never closed runs to the end."""
    while (match := _TOKEN.match(text, position)) and (group := match.lastgroup or "end") != "end":
        start, position = match.span(group)
        if group == "block":
            position = _comment_end(text, position)
        elif group == "WORD":
            yield Token(Kind.WORD, match[group].lower(), start, position)
        elif group != "line":
            yield Token(Kind[group], "" if group == "LITERAL" else match[group], start, position)


def _comment_end(text: str, position: int) -> int:
    depth = 1
    for mark in _COMMENT_MARK.finditer(text, position):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return mark.end()
    return len(text)
