"""Runs the `sql` blocks of the manual's pages on the model, and compares each answer with the comment under it."""

import re
from contextlib import ExitStack
from pathlib import Path

import psycopg
import pytest

from tests.support.gate import ROOT_PASSWORD, Gate

DOCS = Path(__file__).parents[3] / "docs"
STEP = re.compile(r"^-- as (\S+)(?: in (\S+))?$|^([^-\n].*;)\n((?:-- (?!as ).*\n)*)", re.MULTILINE)


def answer(session: psycopg.Connection, statement: str) -> list[str]:
    lines = []

    def warned(notice):
        lines.append(f"{notice.severity}: {notice.message_primary}")

    session.add_notice_handler(warned)
    try:
        cursor = session.execute(statement)
        lines += [" | ".join(map(str, row)).rstrip() for row in (cursor if cursor.description else ())]
    except psycopg.Error as error:
        lines.append(f"ERROR: {error.diag.message_primary}")
        lines += [f"HINT: {error.diag.message_hint}"] if error.diag.message_hint else []
    session.remove_notice_handler(warned)
    return lines


@pytest.fixture(scope="module")
def gate(cluster):
    """A new installation, as the reader has: the examples list accounts."""
    with Gate(cluster, "--workers", "1") as gate:
        yield gate


@pytest.mark.parametrize("page", ["access-model.md", "statements.md"])
def test_the_examples_give_the_answers_shown(gate, page):
    script = "".join(re.findall(r"```sql\n(.*?)```", (DOCS / page).read_text(), re.DOTALL))
    assert not STEP.sub("", script).strip(), "these lines would not be run"
    with ExitStack() as cleanup:
        for login, database, statement, comments in STEP.findall(script):
            if login:
                session = gate.connect(login, ROOT_PASSWORD if login == "root" else "secret", database or "postgres")
                cleanup.callback(session.close)
                continue
            shown, given = [line[3:] for line in comments.splitlines()], answer(session, statement)
            assert len(given) == len(shown), (statement, given)
            for expected, actual in zip(shown, given, strict=True):
                assert actual.startswith(expected[:-3]) if expected.endswith("...") else actual == expected, statement
