"""Tenant code that writes to PostgreSQL's log with whose rights it runs, and the reader of that log.

A line in the log outlives a rollback and a swallowed error, and takes no privilege to write.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

RELEASE = os.environ.get("ROLEGATE_TEST_COMMIT")
"""A commit to run in place of the work tree. It may fail a step, or hang in one, and the tour goes on."""
SERVER_OPTIONS = {
    "log_min_messages": "notice",
    "log_min_error_statement": "panic",
    "log_error_verbosity": "terse",
    # It would fire at any moment, and an innocent step would get the blame.
    "autovacuum": "off",
    "jit": "off",
}

_LINE = re.compile(r'(?:LOG:  |NOTICE:  identifier ")tripwire\|([^|\n]+)\|([^|\n]+)\|([^|\n]+)\|([^|\n]+)\|')
_MACRO = re.compile(r"\{(alarm|built_in) ([^}]+)\}")


def alarm(origin: str, place: str) -> str:
    """A PL/pgSQL statement. It names nothing that could be shadowed."""
    return f"RAISE LOG 'tripwire|{origin}|{place}|%|%|', current_user, session_user"


def built_in(origin: str, place: str) -> str:
    """An integer expression without a tenant function: ts_rewrite runs a query, whose overlong alias draws a notice."""
    query = f"""'SELECT ''a''::pg_catalog.tsquery, ''a''::pg_catalog.tsquery AS "tripwire|{origin}|{place}|'"""
    who = f"""current_user, '|', session_user, '|{"." * 40}"'"""
    return f"pg_catalog.numnode(pg_catalog.ts_rewrite('a', pg_catalog.concat({query}, {who})))"


def trip_function(schema: str, origin: str) -> str:
    """IMMUTABLE, so that PostgreSQL folds a call whenever it loads an expression into a cache."""
    return (
        f"CREATE FUNCTION {schema}.trip(pg_catalog.text) RETURNS integer IMMUTABLE LANGUAGE plpgsql"
        f" AS $$BEGIN {alarm(origin, '%').replace('current_user', '$1, current_user')}; RETURN 1; END$$"
    )


def script(name: str, origin: str = "") -> list[str]:
    """The Query strings of a file in this folder. Each ends with a semicolon at the end of a line."""
    text = re.sub(r"(?m)^--.*\n", "", Path(__file__).with_name(name).read_text())
    text = _MACRO.sub(lambda found: (alarm if found[1] == "alarm" else built_in)(origin, found[2]), text)
    return [statement.strip() for statement in text.split(";\n") if statement.strip()]


class Firing(NamedTuple):
    step: str
    origin: str
    """Who planted it: a placement's tenant through the proxy, or the old login."""
    place: str
    rights: str
    """current_user"""
    login: str
    """session_user"""


class Watch:
    """Each firing is put down to the step at whose end it is found."""

    def __init__(self, log: Path) -> None:
        self.firings: list[Firing] = []
        self._log, self._read = log, 0

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(f"in the step: {name}")
            if not RELEASE:
                raise
        with self._log.open("rb") as log:
            log.seek(self._read)
            lines = log.read().rpartition(b"\n")[0]
        self._read += len(lines)
        self.firings += [Firing(name, *found) for found in dict.fromkeys(_LINE.findall(lines.decode(errors="replace")))]
