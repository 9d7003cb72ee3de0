"""Thinning out a bulk INSERT before it is parsed. Its tree would take a hundred times the memory of its text.

A row of nothing but constants and parameters needs nothing and holds no name, so the first can stand for those that
follow it. The text is matched from its very start, so a row is never part of a string, a comment or another construct.
PostgreSQL still gets every row.
"""

import re

_SPACE = rb"[ \t\n\r]*+"
_NAME = rb'(?:[A-Za-z_\x80-\xff][A-Za-z_0-9$\x80-\xff]*+|"[^"]++")'
_CONSTANT = rb"""(?:
    '[^']*+(?:''[^']*+)*'
  | -?[0-9]++(?:\.[0-9]++)?(?:e[-+]?[0-9]++)?
  | \$[0-9]{1,5} | null | true | false
  | e'[^'\\]*+(?:(?:''|\\.)[^'\\]*+)*'
)(?:
    :: (?: bigint | boolean | bytea | date | float[48]? | int(?:eger|erval|[248])? | jsonb? | numeric | smallint
         | text | time(?:stamp)?(?:tz)? | uuid | varchar )
)?"""


def _pattern(template: bytes) -> re.Pattern[bytes]:
    """`~` stands for optional space."""
    row = rb"\( ~ CONSTANT ~ (?: , ~ CONSTANT ~ )* \)"
    for word, meaning in ((b"ROW", row), (b"CONSTANT", _CONSTANT), (b"NAME", _NAME), (b"~", _SPACE)):
        template = template.replace(word, meaning)
    return re.compile(template, re.VERBOSE | re.IGNORECASE | re.DOTALL)


_UP_TO_FIRST_ROW = _pattern(
    rb"~ insert [ \t\n\r]++ into [ \t\n\r]++ NAME (?: \. NAME ){0,2} ~ (?: \( ~ NAME ~ (?: , ~ NAME ~ )* \) ~ )?"
    rb"values ~ ROW"
)
# A few at a time, because the matcher keeps a note of each repetition.
_MORE_ROWS = _pattern(rb"(?: ~ , ~ (?>ROW) ){1,100}")


def without_constant_rows(text: bytes) -> bytes:
    """`text` with spaces in place of the constant rows after the first, so that every location stays as it is."""
    first = _UP_TO_FIRST_ROW.match(text)
    if first is None:
        return text
    start = end = first.end()
    while more := _MORE_ROWS.match(text, end):
        end = more.end()
    return b"".join((text[:start], b" " * (end - start), text[end:]))
