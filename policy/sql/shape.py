"""The shape of a statement: its text without the literals. It keys the analysis cache.

Only plain strings and plain decimal numbers are taken out. From the first thing whose lexing takes more care (an E or
U& string, a dollar quote, a nested comment, `1e5`, `.5`, `0x1`) to the end, the text stays as it is. So two texts with
one shape are the same tokens apart from the values of those literals.

This relies on standard_conforming_strings, and on an encoding in which a byte below 128 is always ASCII.
"""

import re

_WORD = rb"A-Za-z_$\x80-\xff"
_SEGMENT = rb"""(?>(?:
    [^'"0-9$/\-\0]++
  | (?<=[%s]) [0-9]++                                     # part of a name, or a parameter
  | (?<!&) "[^"\0]*+"                                     # after U&"..." a literal may be its escape character
  | \$(?=[0-9]) | -(?!-) | /(?!\*)
  | --[^\n\r\0]*+
  | /\* (?:[^*/\0]++ | \*(?!/) | /(?!\*))* \*/
)*)""" % (_WORD,)
_OPENING = rb"(?<![%s0-9&])'" % _WORD
_REST_OF_STRING = rb"(?>[^'\0]*+(?:''[^'\0]*+)*)'"
_NUMBER = rb"(?<![.'])(?>[0-9]++(?:\.[0-9]++)?)(?![%s.'])" % _WORD

# Both run on the text plus a NUL. In the key a string leaves its opening quote, which tells it from a number.
_key_parts = re.compile(
    rb"(%s (?:%s | (?<!')(?=[0-9]) | [^\0]*+)) (?:(?<=')%s | %s | \0)" % (_SEGMENT, _OPENING, _REST_OF_STRING, _NUMBER),
    re.VERBOSE,
).findall
_pairs = re.compile(
    rb"(%s (?:(?=['0-9]) | [^\0]*+)) (?:(%s%s | %s) | \0)" % (_SEGMENT, _OPENING, _REST_OF_STRING, _NUMBER), re.VERBOSE
).findall


def shape(sql: bytes) -> bytes:
    """The cache key. It is `sql` itself if no literal can be taken out."""
    if 0 in sql:
        return b"\0\0" + sql  # No other key starts so: two numbers can't touch.
    return b"\0".join(_key_parts(sql + b"\0"))


def literals(sql: bytes) -> list[bytes]:
    """The literals that `shape` takes out, as written."""
    return [] if 0 in sql else [literal for _, literal in _pairs(sql + b"\0")[:-1]]


def segments(sql: bytes) -> list[bytes]:
    """The text before, between and after the literals: always one more than there are of those."""
    return [sql] if 0 in sql else [segment for segment, _ in _pairs(sql + b"\0")]
