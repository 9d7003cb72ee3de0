import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from policy.sql.redact import MAX_LENGTH, redact


@pytest.mark.parametrize(
    ("text", "redacted"),
    [
        (
            "SELECT t1.a, $1, \"it's\" FROM t1 WHERE b = 'x''y' AND c > -1.5e-3",
            'SELECT t1.a, $1, "it\'s" FROM t1 WHERE b = ? AND c > -?',
        ),
        ("SELECT E'a\\'b', $q$ $$ $q$, U&'x', x'1F', 0x1F", "SELECT ?, ?, ?, ?, ?"),
        ("SELECT E'a'\n'b\\' secret'", "SELECT ?"),
        ("SELECT /* a /* b */ secret */ 1 -- secret", "SELECT ?"),
        ("SELECT 'never closed", "SELECT ?"),
        ('CREATE USER u IDENTIFIED BY "secret"', "CREATE USER u IDENTIFIED BY ?"),
        ("ALTER ROLE u PASSWORD secret", "ALTER ROLE u PASSWORD ?"),
    ],
)
def test_literals_and_comments_go(text, redacted):
    assert redact(text) == redacted


def test_the_result_is_bounded():
    assert len(redact("SELECT " + "column, " * 100_000)) == MAX_LENGTH
    assert redact("SELECT '" + "secret" * 100_000 + "'") == "SELECT ?..."


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text("'\"$\\/*-\n Ee1\0é"))
def test_any_text_can_be_redacted(text):
    assert "/*" not in redact(text.replace('"', ""))
