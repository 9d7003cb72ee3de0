"""PostgreSQL's rules for writing and reading identifiers and strings."""

import re
import string

from pglast.keywords import COL_NAME_KEYWORDS, RESERVED_KEYWORDS, TYPE_FUNC_NAME_KEYWORDS

MAX_NAME_BYTES = 63
QUOTED_NAME = r'"(?>[^"]*+(?:""[^"]*+)*)"'
BARE_NAME = r"[A-Za-z_\x80-\U0010ffff][A-Za-z_0-9$\x80-\U0010ffff]*+"

_NEEDS_NO_QUOTES = re.compile(r"[a-z_][a-z_0-9]*")
_KEYWORDS = frozenset().union(COL_NAME_KEYWORDS, RESERVED_KEYWORDS, TYPE_FUNC_NAME_KEYWORDS)
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def quote_name(name: str) -> str:
    if _NEEDS_NO_QUOTES.fullmatch(name) and name not in _KEYWORDS:
        return name
    return '"' + name.replace('"', '""') + '"'


def quote_string(value: str) -> str:
    """Relies on standard_conforming_strings, which the session turns on again before each statement."""
    return "'" + value.replace("'", "''") + "'"


def read_name(written: str) -> str:
    """The name that a bare or double-quoted identifier stands for."""
    return truncate(written[1:-1].replace('""', '"') if written.startswith('"') else written.translate(_ASCII_LOWER))


def truncate(name: str) -> str:
    if len(name) * 4 <= MAX_NAME_BYTES:
        return name
    return name[:MAX_NAME_BYTES].encode()[:MAX_NAME_BYTES].decode(errors="ignore")
